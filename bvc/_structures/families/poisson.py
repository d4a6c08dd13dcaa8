"""Counts, with the log link."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import special

from bvc._structures.families.base import Family, Words
from bvc._structures.families.row_spread import RowSpread
from bvc._support.arrays import Array

# Past this, a count's mean would overflow on its way through a sum of squares.
_LARGEST_LOG = 300.0
# numpy draws no larger count. Its spread is then far below the precision of a float.
_LARGEST_DRAWN = 1e18


class Poisson(Family):
    """The variance equals the mean."""

    name, link, title, has_trials, is_canonical = "poisson", "log", "Poisson", False, True
    laplace_needs = 1.0
    words = Words(
        "expected count",
        "counts",
        "that of the log of the expected count, where the counting noise has the variance "
        "log(1 + 1/the mean count)",
        "log(1 + 1/the mean count)",
        "the rate typically differs",
    )

    @staticmethod
    def row(eta: float, response: Array) -> tuple[float, float, float]:
        """The kernel is 0 at its peak, to keep its digits however large the count."""
        events, excess = response[0], min(eta, _LARGEST_LOG) - response[1]
        relative = math.exp(excess)
        rise = math.expm1(excess) if events > 1e4 else relative - 1.0
        if events == 0.0:
            return -relative, -relative, relative
        return events * (excess - rise), -events * rise, events * relative

    def prepared(self, events: Array, trials: Array) -> Array:
        """The count, and the eta at which that is the mean; for a count of 0, at which 1 is."""
        return np.column_stack([events, np.log(np.where(events > 0, events, 1.0) / trials)])

    def log_constant(self, events: Array, trials: Array) -> Array:
        return special.xlogy(events, events) - events - special.gammaln(events + 1)

    def mean(self, eta: Array) -> Array:
        return np.exp(np.minimum(eta, _LARGEST_LOG))

    def variance(self, eta: Array) -> Array:
        return self.mean(eta)

    def excess_kurtosis(self, eta: Array, trials: Array) -> Array:
        return 1 / (trials * self.mean(eta))

    def rough_predictor(self, events: Array, trials: Array) -> Array:
        return np.log((events + 0.5) / trials)

    def sides(self, events: Array, trials: Array) -> Array:
        return -1.0 * (events == 0)

    def cdf(self, eta: Array, events: Array, trials: Array) -> Array:
        return special.pdtr(events, trials * self.mean(eta))

    def draw(self, eta: Array, trials: Array, rng: np.random.Generator) -> Array:
        means = trials * self.mean(eta)
        return np.where(means < _LARGEST_DRAWN, rng.poisson(np.minimum(means, _LARGEST_DRAWN)), means)

    def latent_variance(self, spread: RowSpread, variances: Array, beta: Array) -> Array:
        """log(1 + 1 / lambda), where lambda is the expected count, averaged over the rows."""
        result = np.empty(len(beta))
        for batch, eta in spread.batches(beta):
            eta += variances[batch] @ spread.loadings / 2
            largest = eta.max(axis=1)
            log_mean = largest + np.log(np.exp(eta - largest[:, None]) @ spread.shares)
            result[batch] = np.logaddexp(0.0, -np.minimum(log_mean, _LARGEST_LOG))
        return result

    def correlations(self, spread: RowSpread, common: Array, variances: Array, beta: Array) -> Array:
        result = np.empty((len(beta), len(common)))
        for batch, eta in spread.batches(beta):
            total = variances[batch] @ spread.loadings
            log_mean = eta + total / 2
            # The moments of a lognormal overflow early, so all are taken over the largest second one.
            largest = np.maximum(2 * log_mean + total, log_mean).max(axis=1, keepdims=True)
            parts = [*((variances[batch] * each) @ spread.loadings for each in common), total]
            *covariances, between = (
                (np.exp(2 * log_mean + part - largest) * -np.expm1(-part)) @ spread.shares for part in parts
            )
            result[batch] = (covariances / (between + np.exp(log_mean - largest) @ spread.shares)).T
        return result

    def log_kernel_in_pymc(self, eta: Any, events: Array, trials: Array) -> Any:
        import pymc as pm

        return events * eta - trials * pm.math.exp(eta)

    def mean_in_pymc(self, eta: Any) -> Any:
        return eta.exp()

    def observe_in_pymc(self, name: str, eta: Any, trials: Array, **given: Any) -> None:
        import pymc as pm

        pm.Poisson(name, pm.math.exp(eta), **given)

    def latent_variance_in_pymc(self, spread: RowSpread, variances: Any, eta: Any) -> Any:
        import pytensor.tensor as pt

        logs = eta + pt.dot(variances, spread.loadings) / 2 + np.log(spread.shares)
        return pt.softplus(-pt.logsumexp(logs))
