"""The normal approximations to a family's likelihood that a chain samples through: one for each mode."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from bvc._bayes.mcmc.steps import split_hmc
from bvc._bayes.mcmc.steps.target import BlockDensity
from bvc._bayes.mcmc.stretch import Stretch, Stretched
from bvc._bayes.modes.search import Mode
from bvc._design.rows.family_rows import event_rows, unweighted_design
from bvc._likelihood.assembly import build_system
from bvc._likelihood.families.equations import Linearisation
from bvc._likelihood.system import System
from bvc._solver.products import SparseRows, as_indices, sparse_rows
from bvc._structures.covariances.alternatives import Alternatives
from bvc._support.arrays import Array

if TYPE_CHECKING:
    from bvc._likelihood.families.likelihood import IntegratedFamily

_FIRST_STEPS, _MOST_STEPS = 4, 48
_FEWEST_FOR_A_FIT = 16


@dataclass(frozen=True, eq=False)
class NormalApproximation:
    """Each is used where its mode is the nearest.

    Attributes
    ----------
    columns, transposed : M and M', without weights
    leapfrog_steps : those of split HMC, which corrects for the approximation
    stretch : how a lone approximation follows the variances, if it does
    """

    likelihood: IntegratedFamily
    modes: list[Mode]
    linearisations: list[Linearisation]
    columns: SparseRows
    transposed: SparseRows
    leapfrog_steps: int = _FIRST_STEPS
    stretch: Stretch | None = None

    @classmethod
    def at(cls, likelihood: IntegratedFamily, modes: list[Mode]) -> NormalApproximation:
        """Laplace's, to start with."""
        centres = (likelihood.design.parameters.constrain(mode.centre) for mode in modes)
        linearisations = [likelihood.mode(each).linearisation for each in centres]
        residual = likelihood.system.residual
        return cls(
            likelihood, modes, linearisations, sparse_rows(residual.columns), sparse_rows(residual.transposed)
        )

    def refitted(self, sums: Array, acceptance: float, other_evaluations: float) -> NormalApproximation:
        """To each row's mean eta, score and curvature over some draws, whose `FamilyRows.sums` these are."""
        linearisations = [
            Linearisation(*(means[1:] / means[0]))
            if means[0, 0] >= _FEWEST_FOR_A_FIT and np.isfinite(means).all()
            else old
            for old, means in zip(self.linearisations, sums, strict=True)
        ]
        # The error in the energy is normal, with an SD that falls as the square of the steps.
        steps = np.arange(max(self.leapfrog_steps // 2, 1), min(3 * self.leapfrog_steps, _MOST_STEPS) + 1)
        error = special.ndtri(np.clip(acceptance, 1e-3, 1 - 1e-6) / 2) * (self.leapfrog_steps / steps) ** 2
        # Rejections come in runs, so they cost more than their number shows.
        best = steps[np.argmax((2 * special.ndtr(error)) ** 3 / (steps + other_evaluations))]
        return replace(self, linearisations=linearisations, leapfrog_steps=int(best))

    @cached_property
    def whitened(self) -> tuple[Array, Array]:
        """`Linearisation.whitened` for each, (K, n) twice."""
        roots, working = zip(*(each.whitened(self.offset) for each in self.linearisations), strict=True)
        return np.array(roots), np.array(working)

    @property
    def response(self) -> Array:
        """That of the `system`."""
        roots, working = self.whitened
        return np.append(working, -roots * self.offset) if self.stretch else working.ravel()

    @property
    def offset(self) -> Array:
        """The part of eta that the equations do not hold."""
        return self.likelihood.offset

    @cached_property
    def system(self) -> System:
        """Every term is scaled, so that interweaving can hold the unknowns."""
        design, prior = unweighted_design(self.likelihood.design), self.likelihood.prior
        places, count = design.parameters.components, len(design.parameters)
        centres, sds = np.array([(mode.centre[places], mode.sds[places]) for mode in self.modes]).swapaxes(
            0, 1
        )
        return build_system(
            design,
            range(len(design.terms)),
            design.fixed.basis,
            prior and prior.rows,
            other_residual=lambda columns: (
                Stretched(columns, self.whitened[0].repeat(2, axis=0), self.stretch, count)
                if self.stretch
                else Alternatives(columns, self.whitened[0], places, centres, sds, count)
            ),
            scale_all=True,
        )

    @property
    def cost(self) -> float:
        """Roughly the nanoseconds that the correction adds to an evaluation of the density."""
        return 2.0 * len(self.columns.values) + 15.0 * (len(self.offset) + self.system.analysis.size)

    @property
    def rough(self) -> Array:
        """The variances at the main mode, with the noise of an average row in the residual's place."""
        design = self.likelihood.design
        variances = design.parameters.constrain(self.modes[0].centre)
        variances[-1] = min(
            design.n / self.linearisations[0].weights.sum(), 4.0 * design.n / design.sizes.max(initial=1)
        )
        return variances

    def for_chain(
        self, density: BlockDensity, normals: Array, effects: Array, adapt: bool, moves: int = 0
    ) -> split_hmc.FamilyRows:
        """With a chain's own density and state, and room for the curvatures after so many `moves`."""
        rows, shear, (roots, working) = event_rows(self.likelihood.design), self.system.shear, self.whitened
        return split_hmc.FamilyRows(
            pattern=density.pattern,
            storage=density.storage,
            half_mean=density.vector,
            entries=density.structure.factors,
            chosen=density.structure.weights,
            family=rows.family.row_address,
            responses=rows.prepared,
            offset=self.offset,
            roots=roots,
            working=working,
            columns=self.columns,
            transposed=self.transposed,
            shear_rows=as_indices(shear.rows),
            shear_positions=as_indices(self.system.analysis.position[shear.targets]),
            shear_places=as_indices(shear.places),
            leapfrog_steps=self.leapfrog_steps,
            is_stretched=self.stretch is not None,
            normals=normals,
            vectors=np.zeros((4, len(normals))),
            effects=effects,
            at_rows=np.zeros((4, len(self.offset))),
            chances=np.zeros(2),
            sums=np.zeros((len(roots), 4, len(self.offset) * adapt)),
            curvatures=np.zeros(1 + moves * adapt),
        )
