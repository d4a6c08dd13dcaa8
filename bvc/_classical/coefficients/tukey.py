"""The studentised range, for many pairs at once. scipy's takes some milliseconds for each value."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
from scipy import special

from bvc._support.arrays import Array

_WIDEST, _MOST_DF, _AT_ONCE = 45.0, 1e9, 5_000


@functools.cache
def _log_range_tail(count: int) -> Callable[[Array], Array]:
    """The log of the chance that the range of `count` standard normals exceeds w, as a spline in w."""
    from scipy.interpolate import CubicSpline

    widths, largest = np.linspace(0, np.sqrt(_WIDEST), 500)[:, None] ** 2, np.arange(-9, 32, 0.05)
    below = special.log_ndtr(largest)
    with np.errstate(divide="ignore"):
        is_wide = -np.expm1((count - 1) * np.log1p(-np.exp(special.log_ndtr(largest - widths) - below)))
    heights = np.exp((count - 1) * below - largest**2 / 2)
    return CubicSpline(widths[:, 0], np.log(is_wide @ heights / heights.sum()))


def range_tail(statistics: Array, count: int, df: Array) -> Array:
    """The chance that the range of `count` means exceeds this many estimated standard errors of one."""
    steps, parts = np.linspace(-4.6, 3.2, 200), []
    for first in range(0, len(statistics), _AT_ONCE):
        ranges = statistics[first : first + _AT_ONCE, None]
        freedom = np.minimum(df[first : first + _AT_ONCE, None], _MOST_DF)
        # The integral is over the log of the estimated SD, about the place that contributes most.
        width = 1 / np.sqrt(2 * freedom)
        logs = (
            width * np.sinh(steps)
            - np.log1p(np.maximum(ranges**2 / 2 - 2 * np.log(count), 0.0) / freedom) / 2
        )

        def weights(places: Array, freedom: Array = freedom) -> Array:
            return np.exp(freedom * (places - np.expm1(2 * places) / 2)) * np.cosh(steps)

        widths = ranges * np.exp(logs)
        tails = np.exp(_log_range_tail(count)(np.minimum(widths, _WIDEST))) * (widths < _WIDEST)
        parts.append((weights(logs) * tails).sum(axis=1) / weights(width * np.sinh(steps)).sum(axis=1))
    return np.minimum(np.concatenate([np.empty(0), *parts]), 1.0)


def range_quantile(level: float, count: int, df: Array) -> Array:
    """The inverse. It is nearly linear in 1 / df on a log scale, so many values are interpolated."""
    wanted = 1 / np.minimum(df, _MOST_DF)
    nodes = np.unique(wanted)
    nodes = nodes if len(nodes) <= 200 else np.geomspace(nodes[0], nodes[-1], 200)
    low, high = np.full(len(nodes), -5.0), np.full(len(nodes), 25.0)
    for _ in range(40):
        middle = (low + high) / 2
        is_low = range_tail(np.exp(middle), count, 1 / nodes) > 1 - level
        low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
    return np.exp(np.interp(wanted, nodes, low)) if len(nodes) else wanted
