"""Successes out of a known number of trials. Each link is a class of its own."""

from __future__ import annotations

import functools
from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np
from scipy import linalg, special

from bvc._structures.families.base import Family
from bvc._structures.families.row_spread import RowSpread
from bvc._support.arrays import Array

# Gauss-Hermite nodes for each unit of variance, over the link's. They give about five digits.
_NODES_PER_RATIO, _FEWEST_NODES, _MOST_NODES = 20.0, 16, 1024
_ROWS_FOR_MANY_POINTS, _MANY_POINTS = 400, 500


class Binomial(Family):
    """A trial succeeds if eta exceeds a latent error, whose law is the link and has `link_variance`."""

    name, title, has_trials = "binomial", "binomial", True
    laplace_needs = 2.6  # ten even trials have 2.5
    link_variance: ClassVar[float]

    @abstractmethod
    def failure(self, eta: Array) -> Array:
        """1 - `mean`, with all its digits."""

    @abstractmethod
    def predictor(self, mean: Array) -> Array:
        """The link function."""

    @abstractmethod
    def log_chances_in_pymc(self, eta: Any) -> tuple[Any, Any]:
        """The logs of `mean` and of `failure`, as tensors."""

    def log_constant(self, events: Array, trials: Array) -> Array:
        return -np.log1p(trials) - special.betaln(events + 1, trials - events + 1)

    def variance(self, eta: Array) -> Array:
        return self.mean(eta) * self.failure(eta)

    def excess_kurtosis(self, eta: Array, trials: Array) -> Array:
        return (1 / self.variance(eta) - 6) / trials

    def rough_predictor(self, events: Array, trials: Array) -> Array:
        return self.predictor((events + 0.5) / (trials + 1))

    def sides(self, events: Array, trials: Array) -> Array:
        return 1.0 * (events == trials) - (events == 0)

    def cdf(self, eta: Array, events: Array, trials: Array) -> Array:
        return special.bdtr(events, trials.astype(np.int64), self.mean(eta))

    def draw(self, eta: Array, trials: Array, rng: np.random.Generator) -> Array:
        return rng.binomial(trials.astype(np.int64), self.mean(eta)).astype(float)

    def latent_variance(self, spread: RowSpread, variances: Array, beta: Array) -> float:
        return self.link_variance

    def correlations(self, spread: RowSpread, common: Array, variances: Array, beta: Array) -> Array:
        """Every draw on every row would take long. An even spread of the rows then stands for them all, and
        is scaled so that it agrees with them at the middle of the draws."""
        if len(spread.shares) <= _ROWS_FOR_MANY_POINTS or len(beta) <= _MANY_POINTS:
            return self._by_mehler(spread, common, variances, beta)
        totals = variances @ (spread.loadings @ spread.shares)
        inner = np.argsort(totals)[len(totals) // 4 : -len(totals) // 4]
        middle, centre = variances[inner].mean(axis=0, keepdims=True), np.median(beta, axis=0, keepdims=True)
        order = np.argsort(spread.named @ centre[0] + spread.offset, kind="stable")
        steps = (np.arange(_ROWS_FOR_MANY_POINTS) + 0.5) / _ROWS_FOR_MANY_POINTS
        chosen = order[np.searchsorted(np.cumsum(spread.shares[order]), steps)]
        some = spread.of_rows(chosen, np.full(len(chosen), 1 / len(chosen)))
        of_all, of_some = (self._by_mehler(each, common, middle, centre) for each in (spread, some))
        ratios = np.divide(of_all, of_some, out=np.ones_like(of_all), where=of_some > 0)
        return np.minimum(self._by_mehler(some, common, variances, beta) * ratios, 1.0)

    def _by_mehler(self, spread: RowSpread, common: Array, variances: Array, beta: Array) -> Array:
        """By Mehler's formula, Hermite coefficients a_k give the covariance sum a_k^2 rho^k."""
        widest = np.abs(variances) @ np.abs(spread.loadings).max(axis=1)
        wanted = np.clip(_NODES_PER_RATIO * widest / self.link_variance + 8, _FEWEST_NODES, _MOST_NODES)
        counts = np.ceil(2 ** (np.ceil(2 * np.log2(wanted)) / 2)).astype(int)
        result = np.zeros((len(beta), len(common)))
        for count in np.unique(counts).tolist():
            points, (nodes, to_coefficients) = np.flatnonzero(counts == count), _hermite_basis(count)
            for batch, eta in spread.batches(beta[points], count):
                parameters = variances[points[batch]]
                total = np.maximum(parameters @ spread.loadings, 1e-300)
                # Successes and failures have the same correlation, and the rarer of them keeps its digits.
                chances, is_rare = np.sqrt(total)[..., None] * nodes + eta[..., None], eta < 0
                chances[is_rare], chances[~is_rare] = (
                    self.mean(chances[is_rare]),
                    self.failure(chances[~is_rare]),
                )
                coefficients = chances @ to_coefficients
                mean, squares = coefficients[..., 0], np.moveaxis(coefficients[..., :0:-1] ** 2, -1, 0).copy()
                variance = np.maximum((mean * (1 - mean)) @ spread.shares, 1e-300)
                for number in np.flatnonzero(common.any(axis=1)):
                    rho, covariance = (parameters * common[number]) @ spread.loadings / total, 0.0
                    for square in squares:
                        covariance = (covariance + square) * rho
                    result[points[batch], number] = covariance @ spread.shares / variance
        return result

    def log_kernel_in_pymc(self, eta: Any, events: Array, trials: Array) -> Any:
        log_success, log_failure = self.log_chances_in_pymc(eta)
        return events * log_success + (trials - events) * log_failure

    def mean_in_pymc(self, eta: Any) -> Any:
        return self.log_chances_in_pymc(eta)[0].exp()

    def observe_in_pymc(self, name: str, eta: Any, trials: Array, **given: Any) -> None:
        import pymc as pm

        log_success, log_failure = self.log_chances_in_pymc(eta)
        pm.Binomial(name, trials.astype(np.int64), logit_p=log_success - log_failure, **given)

    def latent_variance_in_pymc(self, spread: RowSpread, variances: Any, eta: Any) -> Any:
        return self.link_variance


@functools.cache
def _hermite_basis(count: int) -> tuple[Array, Array]:
    """The nodes, and the matrix from a function's values there to its orthonormal Hermite coefficients."""
    nodes, vectors = linalg.eigh_tridiagonal(np.zeros(count), np.sqrt(np.arange(1.0, count)))
    return nodes, (vectors * vectors[0]).T
