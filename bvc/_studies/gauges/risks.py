"""The chances that a gauge passes a bad part or fails a good one.

A part's true value is normal with the parts' variance, and its reading adds the gauge's. Near each limit, a
mistake is an integral over the true values within nine of the gauge's SDs.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from bvc._support.arrays import Array

RISKS = {
    "pass_if_bad": "a bad part passes",
    "fail_if_good": "a good part fails",
    "bad_and_passed": "a part is bad and passes",
    "good_and_failed": "a part is good and fails",
}
_REACH = 9.0
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_FARTHEST = 1e4  # in the parts' SDs; the square of more would lose all its digits


def risk(name: str, limits: tuple[float, float], mean: Array, parts: Array, gauge: Array) -> Array:
    """One of `RISKS`, at these means and variances. One limit may be infinite."""
    nearest = np.minimum(np.abs(limits[0] - mean), np.abs(limits[1] - mean))
    sd = np.maximum(np.sqrt(parts), np.maximum(nearest, np.sqrt(gauge)) / _FARTHEST + 1e-300)
    low, high, noise = (limits[0] - mean) / sd, (limits[1] - mean) / sd, np.maximum(np.sqrt(gauge) / sd, 1e-9)
    is_of_bad = "bad" in name
    log_given = 0.0 if "_and_" in name else _log_bad(low, high) if is_of_bad else _log_good(low, high)
    total = np.zeros_like(sd)
    for limit, other, edge in ((limits[1], low, high), (limits[0], -high, -low)):  # the lower one is mirrored
        if np.isfinite(limit):
            total += (_passes_above if is_of_bad else _fails_above)(other, edge, noise, log_given)
    return total.clip(0, 1)


def _log_bad(low: Array, high: Array) -> Array:
    return np.logaddexp(special.log_ndtr(low), special.log_ndtr(-high))


def _log_good(low: Array, high: Array) -> Array:
    near, far = special.log_ndtr(np.minimum(high, -low)), special.log_ndtr(np.minimum(low, -high))
    return near + np.log(-np.expm1(far - near))


def _normal_nodes(start: Array, stop: Array, log_given: Array | float) -> tuple[Array, Array]:
    """Nodes and weights, on a first axis, for the standard normal law between these ends."""
    reach = np.hypot(np.clip(0.0, start, stop), 6.5)
    start, stop = np.maximum(start, -reach), np.minimum(stop, reach)
    nodes = (start + stop) / 2 + np.multiply.outer(_NODES, (stop - start) / 2)
    weights = np.multiply.outer(_WEIGHTS, (stop - start) / 2)
    return nodes, weights * np.exp(-(nodes**2) / 2 - log_given) / np.sqrt(2 * np.pi)


def _passes_above(low: Array, high: Array, noise: Array, log_given: Array | float) -> Array:
    """The true value is above `high`, and the reading between the limits."""
    true, weights = _normal_nodes(high, high + _REACH * noise, log_given)
    return (weights * (special.ndtr((high - true) / noise) - special.ndtr((low - true) / noise))).sum(axis=0)


def _fails_above(low: Array, high: Array, noise: Array, log_given: Array | float) -> Array:
    """The true value is between the limits, and the reading above `high`."""
    true, weights = _normal_nodes(np.maximum(low, high - _REACH * noise), high, log_given)
    return (weights * special.ndtr((true - high) / noise)).sum(axis=0)
