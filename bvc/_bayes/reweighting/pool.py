"""The draws of one model under several priors, as one importance sample for any other prior.

The likelihood cancels, so a weight is the new prior over the mixture of the sampled ones, each divided by its
evidence (the balance heuristic of Veach and Guibas 1995). A wide prior in the pool bounds every weight.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bvc._bayes.priors.density import Density
from bvc._bayes.results import arviz_bridge
from bvc._bayes.results.backing import Live
from bvc._bayes.results.posterior import Posterior
from bvc._support.arrays import Array
from bvc._support.importance import effective_size, log_mixture, normalised

# ArviZ's limit of 0.7 asks only that a mean converges. The limits of an interval lie in the very tail that
# such weights lack, and there k is estimated too low.
_LARGEST_K = 0.35
_HARMLESS_WEIGHT = (
    8.0  # times that of one posterior's own draws; k says nothing of weights that are this level
)
# A variance with no more moments than this has five levels or fewer. There an estimate of k passes by chance
# in just the runs whose draws lack the tail, and an upper limit is then far too low.
_FEW_MOMENTS = 2.0
_BATCHES = 40


class Weighting(NamedTuple):
    """Weights that add up to 1, the equal draws that they are worth, and Pareto's k if it was needed."""

    weights: Array
    size: float
    k: float = np.nan

    def is_good(self, least_size: float) -> bool:
        """Whether they can stand for a posterior."""
        return self.size >= least_size and not self.k > _LARGEST_K


def live_of(post: Posterior) -> Live:
    """Its design, its density and its draws."""
    return post._live("Reweighting")


@dataclass(frozen=True, eq=False)
class Pool:
    """Posteriors that have the same prior on the coefficients, which therefore cancels too."""

    posteriors: tuple[Posterior, ...]

    def plus(self, *others: Posterior) -> Pool:
        """A larger pool."""
        return Pool((*self.posteriors, *others))

    def values(self, draws_of: Callable[[Posterior], Array]) -> Array:
        """A function's draws from all the posteriors, in one row."""
        return np.concatenate([np.ravel(draws_of(post)) for post in self.posteriors])

    @cached_property
    def counts(self) -> Array:
        """The number of draws of each posterior."""
        return np.array([len(post._parameter_draws) for post in self.posteriors])

    @cached_property
    def parameters(self) -> Array:
        """The working parameters in the user's units, (S, P)."""
        return np.concatenate([post._parameter_draws for post in self.posteriors])

    def log_prior(self, density: Density, places: Array | slice = slice(None)) -> Array:
        """That of the variances alone, at these draws."""
        variances, design = self.parameters[places], live_of(self.posteriors[0]).design
        with np.errstate(all="ignore"):
            logs = replace(density, statements=()).log_prior(design, variances, variances[:, :0])
        return np.where(np.isnan(logs), -np.inf, logs)

    @cached_property
    def _log_mixture(self) -> Array:
        return log_mixture(
            np.array([self.log_prior(live_of(post).density) for post in self.posteriors]), self.counts
        )

    def log_ratios(self, density: Density) -> Array:
        """The logs of the raw weights for this prior, up to a constant."""
        return self.log_prior(density) - self._log_mixture

    def weighting(self, log_ratios: Array) -> Weighting:
        """The weights, smoothed if some are large."""
        if not np.isfinite(log_ratios.max()):
            return Weighting(np.zeros(len(log_ratios)), 0.0)
        weights = normalised(log_ratios)
        size = float(effective_size(weights))
        if weights.max() * self.counts[0] <= _HARMLESS_WEIGHT:
            return Weighting(weights, size)
        live = live_of(self.posteriors[0])
        if live.outcome.limits[live.design.parameters.components].min(initial=np.inf) <= _FEW_MOMENTS:
            return Weighting(weights, size, np.inf)
        smoothed, k = arviz_bridge.smoothed_weights(log_ratios)
        return Weighting(np.exp(smoothed), size, float(k))

    @cached_property
    def _batches(self) -> Array:
        """Each batch has one stretch of each posterior, so it is a small copy of the whole pool."""
        return np.concatenate([np.arange(count) * _BATCHES // count for count in self.counts])

    def errors(self, events: Array, weights: Array) -> Array:
        """Monte Carlo errors (..., W) of events (..., S) under each row of weights (W, S), by batch means."""
        starts = np.flatnonzero(np.diff(self._batches, prepend=-1))
        inside, whole = (
            np.add.reduceat(each, starts, axis=-1) @ np.eye(_BATCHES)[self._batches[starts]]
            for each in (weights * events, weights)
        )
        gaps = inside - whole * inside.sum(axis=-1, keepdims=True)
        # An event that no draw shows may still have the probability of about one draw.
        return np.maximum(np.sqrt((gaps**2).sum(axis=-1) / (1 - 1 / _BATCHES)), 1 / effective_size(weights))
