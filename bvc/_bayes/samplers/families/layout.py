"""A model, a prior and a stand-in, laid out as the compiled code reads them."""

from __future__ import annotations

import numpy as np

from bvc._bayes.priors.density import Density
from bvc._bayes.samplers.families.start import Start
from bvc._bayes.samplers.gibbs import structure_layout
from bvc._bayes.samplers.gibbs.slices import Moves
from bvc._bayes.samplers.gibbs.stand_in import LINKS, StandIn
from bvc._bayes.samplers.gibbs.target import BlockDensity
from bvc._design.families.rows import event_rows
from bvc._design.record import Design
from bvc._solver.elimination import new_storage
from bvc._solver.products import SparseRows, as_indices, from_entries, sparse_rows
from bvc._support.arrays import Array

_FIRST_WIDTH = 2.0


class StandInLayout:
    """All that stays while the stand-in is refitted.

    Attributes
    ----------
    origin : the coefficients from which the chain's are measured, so that their squares stay small
    products : the solver's coefficients are the products of two entries of T; these are their places, (3, J)
    cost : roughly the nanoseconds of an evaluation of the density
    """

    def __init__(self, design: Design, density: Density, start: Start) -> None:
        system, rows, prior = start.system, event_rows(design), density.coefficients
        self._design, self._density, self.system, self.scalings = design, density, system, system.scalings
        shift = np.zeros(system.size)
        shift[system.fixed] = start.mode.unknowns[system.fixed]
        self.origin = shift[system.fixed] + (0.0 if prior is None else prior.centre)
        self._prior_side, self._offset = -(system.precision @ shift), rows.offset + rows.basis @ self.origin

        length = system.root_length
        self._of_matrix = np.append(
            system.first * length + system.second, np.full(system.constant.nnz, length**2 - 1)
        )
        self._of_side = np.append(
            system.shear.places * length + length - 1, np.full(system.size, length**2 - 1)
        )
        self._keys = np.union1d(self._of_matrix, self._of_side)
        self.products = np.array([np.zeros_like(self._keys), *np.divmod(self._keys, length)])
        self._places = system.analysis.places(
            np.append(system.rows, system.constant.row), np.append(system.targets, system.constant.col)
        )
        self._columns = sparse_rows(system.columns)
        self.cost = (
            system.analysis.cost + 2.0 * len(self._columns.values) + 15.0 * (len(rows.events) + system.size)
        )

    def _by_product(self, keys: Array, places: Array, values: Array) -> SparseRows:
        order = np.argsort(keys, kind="stable")
        order = order[values[order] != 0]
        return from_entries(
            np.append(keys[order].searchsorted(self._keys), len(order)), places[order], values[order]
        )

    def density(self, centres: Array, slopes: Array, weights: Array) -> BlockDensity:
        """With this stand-in. `for_one_chain` gives it scratch space."""
        design, system, rows = self._design, self.system, event_rows(self._design)
        position, nothing = system.analysis.position, np.empty(0)
        entries = np.append(system.grams(weights)[system.cells], system.constant.data)
        totals = system.totals @ (slopes + weights * (centres - self._offset))
        sides = np.append(totals[system.shear_rows], self._prior_side)
        loadings, *numbers = map(np.array, zip(*self._density.of_logs(design.parameters), strict=True))
        summand_weights, powers, offsets = (each.astype(float) for each in numbers)
        shear = map(as_indices, (system.shear_rows, position[system.shear.targets], system.shear.places))
        rows_and_fit = (rows.events, rows.trials, self._offset, centres, weights, slopes)
        return BlockDensity(
            pattern=system.analysis.pattern,
            matrices=self._by_product(self._of_matrix, self._places, entries),
            right_sides=self._by_product(
                self._of_side, np.append(position[system.shear.targets], position), sides
            ),
            forms=sparse_rows(loadings),
            offsets=offsets,
            weights=summand_weights,
            powers=powers,
            storage=new_storage(system.analysis.pattern),
            precisions=np.empty(len(self._keys)),
            vector=np.empty(system.size + 1),
            residual=design.parameters.residual,
            structure=structure_layout.structure_of(design, self, self._density, {}),
            stand_in=StandIn(
                LINKS.index(design.law.link), *rows_and_fit, self._columns, *shear, *[nothing] * 4
            ),
            uncorrected=np.empty(1),
        )

    def moves(self, weights: Array) -> Moves:
        """A slice for each parameter. Its floor is the SD that the data can hardly tell from zero."""
        design, floors = self._design, np.zeros(self._design.parameters.estimated)
        for index, term in enumerate(design.terms):
            levels = len(term.recorded)
            floors[design.variances_of(index)] = np.sqrt(
                min(levels / weights.sum(), 4.0) * np.sqrt(2 / levels)
            )
        own = np.arange(len(floors))
        return Moves(own, np.full(len(own), -1), floors, np.full(len(own), _FIRST_WIDTH))


def for_one_chain(density: BlockDensity, normals: Array) -> BlockDensity:
    """A copy with this e, which shares all that no chain writes to."""
    assert density.stand_in is not None and density.structure is not None
    unknowns, effects = np.zeros((2, len(normals)))
    eta = np.zeros(len(density.stand_in.events))
    return density._replace(
        storage=new_storage(density.pattern),
        precisions=density.precisions.copy(),
        vector=density.vector.copy(),
        structure=structure_layout.own_copy(density.structure),
        stand_in=density.stand_in._replace(normals=normals, unknowns=unknowns, effects=effects, eta=eta),
        uncorrected=np.empty(1),
    )
