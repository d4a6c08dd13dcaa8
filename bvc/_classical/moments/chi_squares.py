"""Sums of independent chi-squares: exact tail probabilities, and Satterthwaite's degrees of freedom."""

from __future__ import annotations

import functools
import itertools

import numpy as np
from scipy import optimize, special

from bvc._support.arrays import Array

_EVEN_POINTS, _EXACT_QUANTILES = 2**15, 2**10


def probability_positive(values: Array, freedom: Array) -> float:
    """P(sum_j values[j] * chi2(freedom[j]) > 0).

    The characteristic function is inverted along the line through its saddle point, where the integrand
    does not oscillate, so a tiny probability keeps its relative accuracy.
    """
    used = (np.abs(values) > 1e-12 * np.abs(values).max(initial=0.0)) & (freedom > 0)
    values, freedom = values[used], freedom[used]
    if not (values > 0).any() or not (values < 0).any():
        return float((values > 0).any())
    if values @ freedom > 0:
        return 1 - probability_positive(-values, freedom)
    values = values / values.max()
    saddle = optimize.brentq(lambda c: freedom @ (values / (1 - 2 * c * values)) - 1 / c, 1e-300, 0.5 - 1e-16)
    tilted = 2 * values / (1 - 2 * saddle * values)
    width = 1 / np.sqrt(freedom @ tilted**2 / 2 + saddle**-2)
    step = 0.04
    grid = np.arange(step / 2, 45, step)
    heights = 1j * width * np.sinh(grid)
    logs = -np.log(1 - np.outer(heights, tilted)) @ freedom / 2 - np.log(1 + heights / saddle)
    integral = step * width * (np.exp(logs).real @ np.cosh(grid)) / (np.pi * saddle)
    return float(np.clip(integral * np.exp(-freedom @ np.log1p(-2 * saddle * values) / 2), 0.0, 1.0))


def satterthwaite_df(parts: Array, freedom: Array) -> float:
    """The degrees of freedom of a sum of weighted mean squares."""
    used = parts != 0
    if used.sum() == 1:
        return float(freedom[used][0])
    return float(parts.sum() ** 2 / (parts[used] ** 2 / freedom[used]).sum()) if used.any() else np.nan


def chi2_quantile(probability: float | Array, df: float | Array) -> Array:
    """The lower-tail quantile of chi-square."""
    return 2 * special.gammaincinv(np.divide(df, 2), probability)


def f_quantile(probability: float, first: float | Array, second: float | Array = np.inf) -> Array:
    """The lower-tail quantile of F; the second degrees of freedom may be infinite."""
    if np.all(np.isinf(second)):
        return chi2_quantile(probability, first) / first
    return special.fdtri(first, second, probability)


def even_sample(df: Array) -> Array:
    """Independent chi-squares, (points, len(df)), spread far more evenly than random ones, and with no seed.

    Each column holds the quantiles at equal steps, in the order of the multiples of a prime's root.
    scipy.stats.qmc would serve, but its import adds over a third to a short command.
    """
    primes = (n for n in itertools.count(2) if all(n % divisor for divisor in range(2, n)))
    return np.column_stack([_even_column(float(each), next(primes)) for each in df])


@functools.lru_cache(maxsize=64)
def _even_column(df: float, prime: int) -> Array:
    """The log of a quantile is so smooth in its normal score that a few exact ones give five digits."""
    scores = _even_normals(prime)
    nodes = np.linspace(scores.min(), scores.max(), _EXACT_QUANTILES)
    return np.exp(np.interp(scores, nodes, np.log(chi2_quantile(special.ndtr(nodes), df))))


@functools.lru_cache(maxsize=16)
def _even_normals(prime: int) -> Array:
    ranks = (np.arange(_EVEN_POINTS) * np.sqrt(prime) % 1).argsort().argsort()
    return special.ndtri((ranks + 0.5) / _EVEN_POINTS)
