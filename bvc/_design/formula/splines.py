"""The bases of R's bs() and ns(), without the intercept. `knots` has the boundary knots at its ends."""

from __future__ import annotations

from typing import Any

import numpy as np

from bvc._support.arrays import Array
from bvc._support.errors import DataError, listing


def b_spline(x: Array, width: Array, knots: Array) -> Array:
    """Beyond the boundary its last pieces go on."""
    return _basis(knots, degree=int(width) - len(knots) + 2)(x)


def natural_spline(x: Array, _: Array, knots: Array) -> Array:
    """The cubic splines that have no curvature at the boundary, and are straight beyond it."""
    basis, ends = _basis(knots, degree=3), knots[[0, -1]]
    straight_at_ends = np.linalg.qr(basis(ends, nu=2).T, mode="complete").Q[:, 2:]
    inside = np.clip(x, *ends)
    return (basis(inside) + (x - inside)[..., None] * basis(inside, nu=1)) @ straight_at_ends


def _basis(knots: Array, degree: int) -> Any:
    from scipy.interpolate import BSpline

    knots = np.r_[knots[0], np.sort(knots[1:-1]), knots[-1]]
    if not (np.isfinite(knots).all() and (np.diff(knots) > 0).all()):
        raise DataError(
            "The knots of a spline must all differ and lie between its boundaries, but with those they are "
            f"{listing(f'{knot:g}' for knot in knots)}. Give a smaller df, or other knots."
        )
    return BSpline(np.pad(knots, degree, mode="edge"), np.eye(len(knots) + degree - 1)[:, 1:], degree)
