"""Importance weights on plain arrays."""

from __future__ import annotations

import numpy as np

from bvc._support.arrays import Array


def normalised(log_weights: Array) -> Array:
    """Weights that add up to 1 along the last axis."""
    weights = np.exp(log_weights - log_weights.max(axis=-1, keepdims=True))
    return weights / weights.sum(axis=-1, keepdims=True)


def effective_size(weights: Array) -> Array:
    """Kish's, along the last axis."""
    return 1 / np.einsum("...i,...i", weights, weights)


def resampled(weights: Array, count: int) -> Array:
    """The places of so many draws, at even steps through the weights."""
    totals = weights.cumsum()
    return totals.searchsorted((np.arange(count) + 0.5) / count * totals[-1])


def log_mixture(logs: Array, counts: Array) -> Array:
    """The log density of a pool of draws, from those of its K laws at every draw (K, S), up to constants.

    `counts` says how many draws each law gave, in order. Each constant is that at which the law's share of
    the pool is its share of the draws: Geyer's (1994) reverse logistic regression. A factor that all the laws
    have, such as a likelihood, may be left out.
    """
    if len(logs) == 1:
        return logs[0]
    from scipy import optimize

    # To start with, each law is matched to the first one at its own draws.
    gaps = np.array(
        [
            np.median(logs[0, mine] - row[mine])
            for row, mine in zip(logs, np.split(np.arange(counts.sum()), counts.cumsum()[:-1]), strict=True)
        ]
    )
    matched, shares = logs + np.where(np.isfinite(gaps), gaps, 0.0)[:, None], counts / counts.sum()
    top = matched.max(axis=0)
    matched -= top

    def mixture(constants: Array) -> tuple[Array, Array]:
        shifted = matched + constants[:, None]
        largest = shifted.max(axis=0)
        parts = np.exp(shifted - largest)
        return largest + np.log(parts.sum(axis=0)), parts / parts.sum(axis=0)

    def objective(constants: Array) -> tuple[float, Array]:
        total, parts = mixture(constants)
        return total.mean() - shares @ constants, parts.mean(axis=1) - shares

    return top + mixture(optimize.minimize(objective, np.zeros(len(logs)), jac=True).x)[0]
