"""Integrals over the variances by adaptive importance sampling, with the chains' own kind of proposal."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from bvc._bayes.evidence import kernels
from bvc._bayes.evidence.integrands import Integrand
from bvc._bayes.evidence.likelihoods import BatchLikelihood
from bvc._bayes.mcmc import proposals
from bvc._bayes.mcmc.steps.metropolis import KNOT_STEP, Proposal
from bvc._bayes.mcmc.steps.randomness import stream_of
from bvc._bayes.modes.search import Mode
from bvc._support.arrays import Array
from bvc._support.progress import Progress

# Costs are in nanoseconds, by operation counts.
_CHEAP_BATCH, _MOST_WORK = 2e8, 1e11
_FEWEST_DRAWS, _USUAL_DRAWS, _LARGEST_BATCH = 250, 1200, 40_000
_COST_OF_A_PARAMETER = 500.0
_MOST_ROUNDS = 12
_EFFECTIVE_DRAWS_A_PARAMETER = 25
# The relative variance of the weights at which a proposal needs no more fitting: at first, and once fitted.
_NEARLY_EXACT, _GOOD = 0.15, 0.6
# A draw with this many times the mean weight shows a place that the proposal lacks.
_OUTLYING_WEIGHT, _MOST_ADDED_PARTS = 150.0, 5
_LEAST_DF, _FLARE = 12, 2.0


class Integrals(NamedTuple):
    """The log of each integral, up to the design's constant, and the standard error of that log."""

    logs: Array
    errors: Array


@dataclass(frozen=True, eq=False)
class _Batch:
    """Draws in the coordinates of `Parameters.unconstrain`, and a row of log weights for each integrand."""

    free: Array
    log_weights: Array

    @property
    def shares(self) -> Array:
        """The weights of all integrands together, each with an equal part."""
        return special.softmax(self.log_weights, axis=1).mean(axis=0)

    @property
    def spread(self) -> float:
        """The largest relative variance of an integrand's weights."""
        return float(
            (len(self.free) * (special.softmax(self.log_weights, axis=1) ** 2).sum(axis=1)).max() - 1
        )

    def resampled(self, effective: float, rng: np.random.Generator) -> Array:
        """Draws of equal weight. Weights that leave under this many `effective` draws are flattened first."""
        shares = self.shares
        for _ in range(30):
            if (shares**2).sum() * effective < 1:
                break
            shares = shares**0.7 / (shares**0.7).sum()
        steps = (np.arange(len(shares)) + rng.random()) / len(shares)
        return self.free[np.minimum(shares.cumsum().searchsorted(steps), len(shares) - 1)]


class ImportanceSampler:
    """Of integrands that differ only in their priors, and so share the draws and their likelihoods."""

    def __init__(
        self, integrands: Sequence[Integrand], modes: list[Mode], rng: np.random.Generator, bar: Progress
    ) -> None:
        modes = integrands[len(integrands) // 2].with_shoulders(modes)
        self.integrands, self.modes, self.rng, self.bar = integrands, modes, rng, bar
        self.parameters, self.proposal = integrands[0].parameters, proposals.from_modes(modes)
        near_modes = self._variances(self._propose(self.proposal, _FEWEST_DRAWS)[0])
        self.likelihood = BatchLikelihood.of(integrands[0].likelihood, near_modes).tuned(near_modes, rng)
        self.work = 0.0
        self._adapt()
        self.log_weights = np.empty((len(integrands), 0))

    @property
    def cost(self) -> float:
        """That of one draw."""
        return self.likelihood.cost + _COST_OF_A_PARAMETER * self.parameters.estimated

    @property
    def _usual_size(self) -> int:
        return int(np.clip(_CHEAP_BATCH / self.cost, _FEWEST_DRAWS, _USUAL_DRAWS))

    def _variances(self, free: Array) -> Array:
        return self.integrands[0].variances(self.parameters.constrain(free))

    def _propose(self, proposal: Proposal, size: int) -> tuple[Array, Array]:
        """Draws, and their log density with its constant."""
        count, df = self.parameters.estimated, proposal.df
        positives, log_densities = np.empty((size, count)), np.empty(size)
        kernels.fill_proposals(proposal, positives, log_densities, np.empty(count), stream_of(self.rng))
        constant = math.lgamma((df + count) / 2) - math.lgamma(df / 2) - count / 2 * math.log(df * math.pi)
        return np.log(np.clip(positives, 1e-150, 1e150)), log_densities + constant + count * math.log(
            KNOT_STEP
        )

    def _draw(self, proposal: Proposal, size: int) -> _Batch:
        self.bar.total += size
        free, log_proposal = self._propose(proposal, size)
        values = self.parameters.constrain(free)
        shared = self.likelihood(self.integrands[0].variances(values), self.rng) - log_proposal
        shared += self.parameters.log_jacobian(free)
        log_weights = np.array([integrand.log_prior(values) + shared for integrand in self.integrands])
        self.work += size * self.cost
        self.bar.tick(size)
        return _Batch(free, np.where(np.isfinite(log_weights), log_weights, -1e300))

    def _adapt(self) -> None:
        """Fit the proposal to its own weighted draws, until that gains nothing more."""
        count, proposal, least = self.parameters.estimated, self.proposal, np.inf
        effective = max(_EFFECTIVE_DRAWS_A_PARAMETER * count, _FEWEST_DRAWS // 2)
        size = max(self._usual_size, 2 * effective)
        for number in range(_MOST_ROUNDS):
            batch = self._draw(proposal, size)
            spread = batch.spread
            has_enough = size / (1 + spread) > effective
            has_stalled = has_enough and spread > 0.8 * least
            if spread < least or not has_enough:
                self.proposal, least = proposal, spread
            if has_stalled or spread < (_GOOD if number else _NEARLY_EXACT) or self.work > _MOST_WORK / 3:
                return
            free = batch.resampled(effective, self.rng)
            proposal = proposals.from_draws(self.modes, free, max(_LEAST_DF, 2 * count), _FLARE)
            self.likelihood = self.likelihood.tuned(self._variances(free), self.rng)
            if number and not has_enough:
                size = min(3 * size // 2, _LARGEST_BATCH)
            # Uneven weights will take many more draws than these, so a better fit pays at any cost.
            size = max(size, int(_USUAL_DRAWS * min(spread, 1.0)))

    def integrals(self, error: float) -> Integrals:
        """Draw until each log has at most this standard error, or the work is past its limit."""
        wanted, added = 2 * self._usual_size, 0
        is_exact = self.likelihood.plan.approximation is None  # else an outlier may be only noise
        while True:
            if (lacking := wanted - self.log_weights.shape[1]) > 0:
                batch = self._draw(self.proposal, min(lacking, _LARGEST_BATCH))
                self.log_weights = np.hstack([self.log_weights, batch.log_weights])
            size, tops = self.log_weights.shape[1], self.log_weights.max(axis=1)
            weights = np.exp(self.log_weights - tops[:, None])
            errors = weights.std(axis=1, ddof=1) / weights.mean(axis=1) / np.sqrt(size)
            if errors.max() <= error or self.work > _MOST_WORK:
                return Integrals(tops + np.log(weights.mean(axis=1)), errors)
            wanted = math.ceil(size * min(1.1 * (errors.max() / error) ** 2, 3))
            latest = (weights / weights.mean(axis=1, keepdims=True))[:, -len(batch.free) :].max(axis=0)
            if latest.max() > _OUTLYING_WEIGHT and added < _MOST_ADDED_PARTS and is_exact:
                self._start_again_with(batch.free[latest.argmax()])
                wanted, added = 2 * self._usual_size, added + 1

    def _start_again_with(self, centre: Array) -> None:
        """Give the proposal a part at this point."""
        self.modes = [*self.modes, Mode(centre, np.diag(self.modes[0].sds), 0.05)]
        self.proposal = proposals.from_modes(self.modes)
        self._adapt()
        self.log_weights = self.log_weights[:, :0]
