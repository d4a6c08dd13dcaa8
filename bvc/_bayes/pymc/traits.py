"""The joint normal distribution of a row's traits, of which some may be missing."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bvc._bayes.pymc.coordinates import entries
from bvc._support.arrays import Array
from bvc._support.covariances import entry_places


def joint_normal(
    name: str, mean: Any, residual: Any, weights: Array, y: Array, dims: tuple[str, str]
) -> None:
    """Observe `y` (rows, traits). A row's density is that of the traits it has, and a draw has all of them.

    `residual` holds the variances and then the covariances, at a weight of 1.
    """
    has, whole = ~np.isnan(y), entry_places(y.shape[1])
    patterns, group = np.unique(has, axis=0, return_inverse=True)
    places, group = np.where(patterns[:, :, None] & patterns[:, None, :], whole, -1), group.ravel()
    constants = has.sum(axis=1) * np.log(2 * np.pi / weights)

    def log_density(value: Any, mean: Any, residual: Any) -> Any:
        errors = (pt.where(has, value, 0.0) - mean) * has
        log_determinants, squares = normal_parts(residual.ravel(), places, group, errors)
        return -0.5 * (constants + log_determinants[group] + weights * squares)

    def draw(mean: Any, residual: Any, size: Any) -> Any:
        covariances = entries(residual.ravel(), whole) / weights[:, None, None]
        return pm.MvNormal.dist(mean, covariances, size=size)

    # PyMC would make a free variable of each NaN in an array. In a constant it leaves them alone.
    pm.CustomDist(
        name,
        mean,
        residual,
        dist=draw,
        logp=log_density,
        signature="(t),(k)->(t)",
        observed=pt.constant(y),
        dims=dims,
    )


def normal_parts(residual: Any, places: Array, group: Array, errors: Any) -> tuple[Any, Any]:
    """log |R| for each group, and e' R^-1 e for each row of `errors`, which is zero where a trait is missing.

    `places` are as in `ResidualGroups`. Gaussian elimination, written out, takes all the groups at once.
    """
    has, count = places >= 0, places.shape[1]
    rest = entries(residual, places * has) * has + np.eye(count) * ~has
    log_determinants, squares = 0.0, 0.0
    for left in range(count - 1, -1, -1):
        pivots = rest[:, 0, 0]
        log_determinants = log_determinants + pt.log(pivots)
        squares = squares + errors[:, 0] ** 2 / pivots[group]
        if left:
            slopes = rest[:, 1:, 0] / pivots[:, None]
            errors = errors[:, 1:] - slopes[group] * errors[:, :1]
            rest = rest[:, 1:, 1:] - slopes[:, :, None] * rest[:, :1, 1:]
    return log_determinants, squares
