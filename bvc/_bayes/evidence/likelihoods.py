"""The likelihood of many sets of variances, with the effects and the coefficients integrated out.

It is the chains' compiled density under a flat prior. Its constant is the same for all variances of a design.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from bvc._bayes.draws.records import batch_size
from bvc._bayes.evidence import annealing, kernels
from bvc._bayes.mcmc.approximation import NormalApproximation
from bvc._bayes.mcmc.blocks import first_effects
from bvc._bayes.mcmc.plan import EVALUATIONS_PER_SLICE, Plan, joint_plan
from bvc._bayes.mcmc.steps.randomness import stream_of
from bvc._bayes.mcmc.steps.shelf import shelf_for, shelved_call
from bvc._bayes.mcmc.steps.split_hmc import FamilyRows
from bvc._bayes.mcmc.steps.target import Correction
from bvc._bayes.modes.search import WIDE, Mode
from bvc._bayes.priors.density import Density, MatrixPrior
from bvc._design.record import Design
from bvc._likelihood.families.likelihood import IntegratedFamily
from bvc._likelihood.objective import Likelihood
from bvc._structures.parameters import Parameters
from bvc._support.arrays import Array, spread_out

# The chains' coordinates have no zero. These keep a variance and a correlation just inside the boundary.
_NEXT_TO_ZERO, _NEXT_TO_SINGULAR = 1e-30, 1e-12
# On a link's scale, all variances below this have nearly the same normal approximation.
_SMALL_VARIANCE = 0.02
_ANCHOR_SPACING, _MOST_ANCHORS = 0.7, 16  # the spacing is in the log variances
_DRAWS_AN_ANCHOR, _DRAWS_FOR_NOISE = 24, 60
# The variance that annealing may leave in a log weight. More stages lower it in proportion.
_MOST_NOISE, _WANTED_NOISE = 0.9, 0.5
# Heavy tails in the weights hardly show in that variance, so a value this cheap gets more stages.
_CHEAP_VALUE, _SLIGHT_NOISE = 4e4, 0.08
_FEW_STAGES, _MOST_STAGES = 12, 500
_COST_OF_A_QUADRATURE = 600.0  # for each row
_EVALUATIONS_A_SLICE = 2.5


def _inside_boundary(parameters: Parameters, variances: Array) -> Array:
    """Parameters that give the same likelihood, with no variance of 0 and no singular matrix."""
    is_variance = parameters.is_variance & parameters.is_of_term
    return variances + is_variance * (_NEXT_TO_ZERO + _NEXT_TO_SINGULAR * np.abs(variances))


@dataclass(frozen=True, eq=False)
class BatchLikelihood:
    """Exact for a normal response. For a family each value is random, and unbiased before its log is taken.

    Attributes
    ----------
    stages : those of a family's annealing
    by_quadrature : the term, if any, that a family's annealing leaves to quadrature
    """

    likelihood: Likelihood
    plan: Plan
    stages: int = 1
    by_quadrature: int | None = None

    @classmethod
    def of(cls, likelihood: Likelihood, variances: Array) -> BatchLikelihood:
        """For values like these rows of working parameters."""
        parameters = likelihood.design.parameters
        matrices = tuple(MatrixPrior(places, (), 0.0, None, 1.0) for places in parameters.matrices)
        flat = Density((), "flat", coefficients=likelihood.prior, matrices=matrices)
        anchors = _anchors(parameters, variances)
        return cls(likelihood, joint_plan(likelihood, flat, [anchors[len(anchors) // 3]]))

    @cached_property
    def cost(self) -> float:
        """Roughly the nanoseconds of one value."""
        of_one = self.plan.cost / (EVALUATIONS_PER_SLICE * self.likelihood.design.parameters.estimated)
        if (approximation := self.plan.approximation) is None:
            return of_one
        if self.by_quadrature is None:
            return of_one * (1 + (self.stages - 1) * (1 + approximation.leapfrog_steps))
        of_one += _COST_OF_A_QUADRATURE * len(approximation.offset)
        return of_one * (1 + (self.stages - 1) * _EVALUATIONS_A_SLICE)

    def __call__(self, variances: Array, rng: np.random.Generator) -> Array:
        """The log-likelihood at each row of working parameters."""
        return self._evaluate(variances, rng, adapt=False)[0]

    def _evaluate(
        self, variances: Array, rng: np.random.Generator, adapt: bool
    ) -> tuple[Array, FamilyRows | None]:
        parameters, plan, rows = self.likelihood.design.parameters, self.plan, None
        positives = np.exp(parameters.unconstrain(_inside_boundary(parameters, variances)))
        density = plan.blocks[0].for_chain(plan.moves[0].widths).density
        # Even a flat prior has the Jacobian of the chains' coordinates.
        structure = density.structure._replace(odds_weights=np.zeros(len(parameters)))
        density = density._replace(weights=np.empty(0), structure=structure)
        if plan.approximation:
            normals, effects = np.zeros((2, plan.levels + plan.coefficients))
            rows = plan.approximation.for_chain(density, normals, effects, adapt)
            run, record = self._annealing(rows)
            shelf = shelf_for([record])[0]
            addresses = shelved_call(run, record, shelf)
            density = density._replace(correction=Correction(*addresses, np.zeros(1), np.empty(0)))
        values, step = np.empty(len(positives)), batch_size(0, self.cost)
        for first in range(0, len(values), step):
            part = slice(first, first + step)
            kernels.fill_likelihoods(density, positives[part], values[part], self.stages, stream_of(rng))
        return values, rows

    def _annealing(self, rows: FamilyRows) -> tuple[object, object]:
        design, index = self.likelihood.design, self.by_quadrature
        if index is None:
            return annealing.anneal_effects, rows
        first = int(first_effects(design)[index])
        return annealing.anneal_other_effects, annealing.levels_of(design, index, first, rows)

    def tuned(self, variances: Array, rng: np.random.Generator) -> BatchLikelihood:
        """With a family's approximations and stages fitted to these draws, unless they serve already."""
        if self.plan.approximation is None:
            return self
        design, rows = self.likelihood.design, spread_out(len(variances), _DRAWS_FOR_NOISE)
        anchors, variances = _anchors(design.parameters, variances), variances[rows]
        if self._reaches(anchors) and self._serves(self._noise(variances, rng)):
            return self
        approximation = NormalApproximation.at(cast(IntegratedFamily, self.likelihood), anchors)
        start = BatchLikelihood(self.likelihood, self.plan.with_approximation(approximation))
        plain, noise = start._refitted(rng)._with_stages(variances, rng, _FEW_STAGES)
        term = _term_for_quadrature(design, variances)
        if term is not None and (noise > _MOST_NOISE or plain.stages > _FEW_STAGES // 2):
            other = replace(plain, stages=1, by_quadrature=term)._refitted(rng)
            other, other_noise = other._refitted(rng)._with_stages(variances, rng, _FEW_STAGES)
            # Its weights have the lighter tails, which is worth some work.
            is_cheaper = other.cost * math.exp(other_noise - noise) < max(3 * plain.cost, 4 * _CHEAP_VALUE)
            if other_noise < _MOST_NOISE and (is_cheaper or noise > _MOST_NOISE):
                return other
        return plain if noise < _MOST_NOISE else plain._with_stages(variances, rng, _MOST_STAGES)[0]

    def _reaches(self, anchors: list[Mode]) -> bool:
        """Whether it has an approximation near each of these."""
        assert self.plan.approximation is not None
        places = self.likelihood.design.parameters.components
        present, wanted = (
            np.maximum([mode.centre[places] for mode in modes], np.log(_SMALL_VARIANCE))
            for modes in (self.plan.approximation.modes, anchors)
        )
        return bool(np.abs(wanted[:, None] - present).max(axis=2).min(axis=1).max() < 2 * _ANCHOR_SPACING)

    def _serves(self, noise: float) -> bool:
        return noise < (_SLIGHT_NOISE if self.cost < _CHEAP_VALUE else _MOST_NOISE)

    def _with_stages(
        self, variances: Array, rng: np.random.Generator, most: int
    ) -> tuple[BatchLikelihood, float]:
        """With stages enough, or the `most` that are allowed; and the noise that is left."""
        tuned = self
        while not tuned._serves(noise := tuned._noise(variances, rng)) and tuned.stages < most:
            growth = float(np.clip(noise / _WANTED_NOISE, 2, 16))
            tuned = replace(tuned, stages=min(math.ceil(tuned.stages * growth), most))
        return tuned, noise

    def _refitted(self, rng: np.random.Generator) -> BatchLikelihood:
        """With each approximation fitted to the true likelihood at its own anchor."""
        approximation, parameters = self.plan.approximation, self.likelihood.design.parameters
        assert approximation is not None
        variances = parameters.constrain(np.array([mode.centre for mode in approximation.modes]))
        rows = self._evaluate(variances.repeat(_DRAWS_AN_ANCHOR, axis=0), rng, adapt=True)[1]
        assert rows is not None
        trajectories, chances = rows.chances
        approximation = approximation.refitted(rows.sums, (chances + 0.5) / (trajectories + 1), 1.0)
        return replace(self, plan=self.plan.with_approximation(approximation))

    def _noise(self, variances: Array, rng: np.random.Generator) -> float:
        """The variance of a value, from two at each row."""
        first, second = self(variances.repeat(2, axis=0), rng).reshape(-1, 2).T
        is_finite = np.isfinite(first) & np.isfinite(second)
        return float(((first[is_finite] - second[is_finite]) ** 2).sum() / (2 * max(is_finite.sum(), 1)))


def _anchors(parameters: Parameters, variances: Array) -> list[Mode]:
    """Where a family gets its normal approximations: along the axis on which the variances differ most.

    They reach past the largest, since a weight grows without bound where an approximation is too narrow.
    """
    free, places = parameters.unconstrain(_inside_boundary(parameters, variances)), parameters.components
    positives = np.exp(free[:, places])
    logs = np.log(positives + np.minimum(np.median(positives, axis=0), _SMALL_VARIANCE))
    centred = logs - np.median(logs, axis=0)
    axis = np.linalg.svd(centred, full_matrices=False)[2][0]
    axis = axis * np.sign(axis.sum() or 1.0)
    along, steps = centred @ axis, np.zeros(1)
    if (spread := along.std()) > WIDE / 2:
        lowest, highest = np.quantile(along, (0.02, 0.995))
        count = math.ceil((highest + spread - lowest) / _ANCHOR_SPACING) + 1
        steps = np.linspace(lowest, highest + spread, min(count, _MOST_ANCHORS))
    rows = ((centred[:, None] - steps[:, None] * axis) ** 2).sum(axis=2).argmin(axis=0)
    centres = free[rows]
    centres[:, places] += (steps - along[rows])[:, None] * axis
    return [Mode(centre, np.eye(len(centre)), 1 / len(centres)) for centre in centres]


def _term_for_quadrature(design: Design, variances: Array) -> int | None:
    """Of those with one independent effect a level, the one with the most levels and a variance to match."""
    sizes = {
        index: term.size * min(float(np.median(variances[:, design.parameters.of_term(index)])), 1.0)
        for index, term in enumerate(design.terms)
        if len(term.within) == 1 and term.among.is_independent and term.memberships is None
    }
    best = max(sizes, key=sizes.__getitem__, default=None)
    return best if best is not None and sizes[best] > _SMALL_VARIANCE else None
