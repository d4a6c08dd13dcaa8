"""Newton's method for a function with an exact gradient, whose Hessian is differenced and then updated."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bvc._support.arrays import Array

Objective = Callable[[Array], tuple[float, Array]]

_MOST_STEPS, _STEPS_PER_HESSIAN = 300, 12
_LEAST_GAIN, _ROUNDING_GAIN = 1e-12, 1e-6
_RISE_IN_A_STEP = 1e-6
_LONGEST_STEP = 1.0  # on the link's scale, or times the present value if that is more


class Minimum(NamedTuple):
    """A point, with the value and the Hessian there."""

    point: Array
    value: float
    hessian: Array
    converged: bool


def minimise(function: Objective, start: Array, difference: Callable[[Array], Array]) -> Minimum:
    """`difference` gives each coordinate's step for the Hessian. A value may be infinite."""
    point, (value, gradient) = start, function(start)
    if not len(point) or not np.isfinite(value):
        return Minimum(point, value, np.eye(len(point)), not len(point))
    hessian, age = np.empty((0, 0)), _STEPS_PER_HESSIAN
    for _ in range(_MOST_STEPS):
        if age >= _STEPS_PER_HESSIAN:
            hessian, age = differenced(function, point, gradient, difference(point)), 0
        step, has_way_down = _newton_step(hessian, gradient)
        gain = -gradient @ step
        found = None
        if gain > _LEAST_GAIN or has_way_down:
            step /= max((np.abs(step) / np.maximum(np.abs(point), 1.0)).max() / _LONGEST_STEP, 1.0)
            found = _line_search(function, point, value, gradient, step)
        if found is None and not age:
            return Minimum(point, value, hessian, bool(gain < _ROUNDING_GAIN or has_way_down))
        if found is None:
            age = _STEPS_PER_HESSIAN
            continue
        moved, change = found[0] - point, found[2] - gradient
        point, value, gradient = found
        if has_way_down or moved @ change <= 0:
            age = _STEPS_PER_HESSIAN
        else:  # Broyden, Fletcher, Goldfarb and Shanno's update
            image, age = hessian @ moved, age + 1
            hessian = (
                hessian
                + np.outer(change, change) / (moved @ change)
                - np.outer(image, image) / (moved @ image)
            )
    return Minimum(point, value, hessian, False)


def differenced(function: Objective, point: Array, gradient: Array, steps: Array) -> Array:
    """Large counts make some directions far stiffer than others. Those then get steps of their own."""
    directions = np.diag(steps)
    for _ in range(3):
        changes = np.array([function(point + step)[1] - gradient for step in directions]) @ directions.T
        changes, back = (changes + changes.T) / 2, np.linalg.inv(directions)
        values, vectors = np.linalg.eigh(changes)
        if values[-1] < 100 * _RISE_IN_A_STEP:
            break
        directions = (vectors / np.sqrt(np.maximum(values / _RISE_IN_A_STEP, 1.0))).T @ directions
    return back @ changes @ back.T


def axes_of(hessian: Array) -> tuple[Array, Array]:
    """The eigenvalues once the diagonal is scaled to 1, and the directions, in the point's own units."""
    sizes = np.sqrt(np.maximum(np.abs(hessian.diagonal()), 1e-6))
    values, vectors = np.linalg.eigh(hessian / np.outer(sizes, sizes))
    return np.where(np.abs(values) < 1e-13, 1e-13, values), vectors / sizes[:, None]


def _newton_step(hessian: Array, gradient: Array) -> tuple[Array, bool]:
    """The step, and whether the function curves down somewhere. A root of 0 is a saddle, with no slope."""
    values, axes = axes_of(hessian)
    along = -(gradient @ axes) / np.abs(values)
    has_way_down = bool(values[0] < -1e-3)
    if has_way_down:
        along[0] += np.copysign(0.5, along[0])
    return axes @ along, has_way_down


def _line_search(
    function: Objective, point: Array, value: float, gradient: Array, step: Array
) -> tuple[Array, float, Array] | None:
    """A lower point. Where the gain is below the value's rounding, a smaller slope shows it."""
    slope = gradient @ step
    for length in 0.4 ** np.arange(12):
        found, new_gradient = function(point + length * step)
        is_lower = found < value + 1e-4 * length * slope - 1e-13 * (1 + abs(value))
        is_level = found < value + 1e-10 * (1 + abs(value)) and abs(new_gradient @ step) < -0.5 * slope
        if is_lower or is_level:
            return point + length * step, found, new_gradient
    return None
