"""A few weighted draws that stand for all of a posterior's."""

from __future__ import annotations

import numpy as np
from scipy import special

from bvc._structures.parameters import Parameters
from bvc._support.arrays import Array

_DRAWS_A_MOMENT, _MOST_STEPS = 6, 20
_LARGEST_ODDS = 25.0


def coordinates(parameters: Parameters, variances: Array) -> Array:
    """Standardised ones in which a likelihood is smooth, also where a variance is nearly zero, (S, P)."""
    values = variances[:, : parameters.estimated].T.copy()
    first, second = parameters.pairs[:, : parameters.estimated]
    is_variance = parameters.is_variance[: parameters.estimated]
    values[~is_variance] /= np.sqrt(values[first] * values[second])[~is_variance]
    lows = np.exp(np.log(values[is_variance]).mean(axis=1, keepdims=True)) / 4
    values[is_variance] = np.log(values[is_variance] + lows)
    values -= values.mean(axis=1, keepdims=True)
    return (values / np.maximum(values.std(axis=1, keepdims=True), 1e-300)).T


def free_coordinates(parameters: Parameters, variances: Array) -> Array:
    """`Parameters.unconstrain`, kept finite."""
    with np.errstate(all="ignore"):
        return np.nan_to_num(parameters.unconstrain(variances), posinf=_LARGEST_ODDS, neginf=-_LARGEST_ODDS)


def compressed(points: Array, count: int) -> tuple[Array, Array]:
    """About `count` of these `coordinates`, and weights with which they have the moments of all.

    The outer points are taken more often, since leaving out moves the weight there.
    """
    total, size = points.shape
    if total <= count or not size:
        chosen = np.arange(min(total, count))
        return chosen, np.full(len(chosen), 1 / len(chosen))
    radii = np.einsum("sp,sp->s", points, points) / size
    chances = 1 + radii**2
    for _ in range(4):
        chances = np.minimum(chances * count / chances.sum(), 1.0)
    # A systematic sample, in an order that keeps each orthant's points together from the centre outwards.
    orthants = (points[:, :4] > 0) @ 2 ** np.arange(min(size, 4))
    order = np.argsort(orthants + radii / (1 + radii))
    chosen = np.sort(order[np.diff(np.floor(0.5 + chances[order].cumsum()), prepend=0) > 0])

    first, second = np.triu_indices(size)
    moments = [points[chosen], points[chosen][:, first] * points[chosen][:, second]]
    moments[1] -= (points.T @ points / total)[first, second]
    moments[1:] = [moments[1][:, first == second], moments[1][:, first != second]]
    is_affordable = np.cumsum([each.shape[1] for each in moments]) * _DRAWS_A_MOMENT <= len(chosen)
    gaps = np.hstack([np.empty((len(chosen), 0)), *moments[: is_affordable.sum()]])
    return chosen, _calibrated(-np.log(chances[chosen]), gaps)


def _calibrated(log_weights: Array, gaps: Array) -> Array:
    """The nearest weights under which each column has a mean of zero (Deville and Särndal 1992)."""
    tilt = np.zeros(gaps.shape[1])
    for _ in range(_MOST_STEPS):
        weights = special.softmax(log_weights + gaps @ tilt)
        means = weights @ gaps
        if np.abs(means).max(initial=0.0) < 1e-5:
            return weights
        step = np.linalg.lstsq((gaps - means).T * weights @ (gaps - means), means, rcond=1e-10)[0]
        tilt -= step / max(np.sqrt(abs(step @ means)), 1.0)
    return special.softmax(log_weights)
