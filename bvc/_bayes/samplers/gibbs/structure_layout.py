"""The parts of a block that only a structured model has."""

from __future__ import annotations

from typing import Protocol

import numpy as np
from scipy import sparse

from bvc._bayes.priors.density import Density
from bvc._bayes.samplers.gibbs.equal_levels import Pooled
from bvc._bayes.samplers.gibbs.structure import Structure
from bvc._design.record import Design
from bvc._likelihood.factored_system import FactoredSystem, Sides
from bvc._solver.products import SparseRows, as_indices, from_entries
from bvc._support.arrays import Array, Matrix


def largest_ratio(design: Design) -> float:
    """Cross-products cancel, so past this ratio to a residual variance the computed density is noise.

    With related levels the likelihood can stay high as the residual vanishes, so there the noise must be
    small.
    """
    if design.formula.law:
        return 1e10
    return 1e14 / design.n if design.formula.related and not design.groups.has_spare_rows.all() else 1e14


class Sheared(Protocol):
    """Equations whose coefficients are products, as those of a `FactoredSystem` are."""

    @property
    def products(self) -> Array: ...

    @property
    def scalings(self) -> Array: ...


def structure_of(design: Design, system: Sheared, density: Density, drawn: dict[int, int]) -> Structure:
    """`drawn` has the number of the first effect of each term whose effects the block draws."""
    parameters, groups = design.parameters, design.groups
    orders = np.array([order for _, order in parameters.correlated], dtype=np.int64)
    largest = orders.max(initial=1)
    places = np.zeros((len(orders), largest, largest), dtype=np.int64)
    scale_roots = np.zeros(places.shape)
    first_effects, levels = np.zeros((2, len(orders)), dtype=np.int64)
    term_at = {parameters.of_term(term): term for term in drawn}
    for number, (matrix, order) in enumerate(zip(density.matrices, orders, strict=True)):
        places[number, :order, :order] = matrix.places
        scale_roots[number, :order, :order] = 0.0 if matrix.scale_root is None else matrix.scale_root
        if (term := term_at.get(matrix.places[0, 0])) is not None:
            first_effects[number], levels[number] = drawn[term], design.terms[term].size
    return Structure(
        orders=orders,
        places=places,
        scale_roots=scale_roots,
        first_effects=first_effects,
        levels=levels,
        odds_weights=density.odds_weights(parameters),
        components=parameters.components.astype(np.int64),
        group_places=np.where(groups.places >= 0, parameters.residual + groups.places, -1).astype(
            np.int64, "C"
        ),
        group_counts=groups.counts.astype(float),
        products=as_indices(system.products),
        scalings=system.scalings,
        largest_ratio=largest_ratio(design),
        repeated=np.empty(0, dtype=np.int64),
        repeats=np.empty(0),
        parameters=np.full(len(parameters), parameters.known_residual or 1.0),
        factors=np.ones(len(parameters) + 1),
        inverses=np.ones(groups.places.size + 1),
        root=np.zeros((largest + 1, largest)),
    )


def with_repeats(structure: Structure, system: FactoredSystem, pooled: Pooled) -> Structure:
    """The structure of a pooled design's system, with the levels that count again."""
    count = pooled.design.terms[pooled.terms[0]].size
    firsts = np.concatenate(
        [np.arange(system.analysis.size)[system.spans[term]][::count] for term in pooled.terms]
    )
    positions = system.analysis.position[(firsts[:, None] + pooled.levels).ravel()]
    return structure._replace(
        repeated=positions.astype(np.int64), repeats=np.tile(pooled.repeats, len(firsts))
    )


def own_copy(structure: Structure) -> Structure:
    """A copy for one chain."""
    written = ("parameters", "factors", "inverses", "root")
    return structure._replace(**{name: getattr(structure, name).copy() for name in written})


def by_coefficient(system: FactoredSystem, sides: Sides, values: Array) -> SparseRows:
    """The right-hand sides, with a row for each of the solver's coefficients."""
    starts = np.searchsorted(sides.products, np.arange(system.products.shape[1] + 1))
    return from_entries(starts, sides.places, values)


def totals_and_terms(design: Design, with_squares: bool) -> tuple[Matrix, Matrix]:
    """W' for `Outside`, and the map from its `totals` to what `Sides.weights` multiplies.

    The totals are the reduced rows themselves. The compiled code only squares them, so the product of two
    traits a and b comes from one more total, as ((a + b)^2 - a^2 - b^2) / 2.
    """
    partners, count = design.groups.partners, len(design.y)
    rows, others = np.tile(np.arange(count), len(partners)), partners.ravel()
    unit = sparse.eye_array(count, format="csr")
    if not with_squares:
        totals = sparse.eye_array(count + 3, format="csr")
        return unit, sparse.vstack([totals[:count], sparse.csr_array((len(rows), count + 3)), totals[[-1]]])
    is_first = rows < others
    keys = np.minimum(rows, others) * count + np.maximum(rows, others)
    pairs = np.sort(keys[is_first])
    sums = sparse.vstack([unit, unit[pairs // count] + unit[pairs % count]], format="csr")
    totals = sparse.eye_array(2 * sums.shape[0] + 3, format="csr")
    squares = totals[sums.shape[0] :]
    is_pair = sparse.diags_array(1.0 * (rows != others))
    of_sums = squares[count + np.searchsorted(pairs, keys)]
    products = squares[rows] + is_pair @ (of_sums - 3 * squares[rows] - squares[others]) / 2
    return sums, sparse.vstack([totals[:count], products, totals[[-1]]])
