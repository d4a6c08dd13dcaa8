"""Where a function passes through infinity, as a ratio does when its denominator changes sign, or ends.

If the data leave room for that, the confidence set has no bounds (Fieller 1954).
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bvc._support.arrays import Array
from bvc._support.errors import BvcWarning, EstimateWarning

_FIRST_STEP = 1e-3
_HALVINGS = 30
_LEAST_GROWTH = 1e3


def crosses_a_pole(function: Callable[[Array], Array], centre: Array, points: Array) -> Array:
    """For the line from the centre to each point, 1 if the function leaves by +inf, -1 by -inf, or else 0.

    Its change from the centre then turns sign while it grows in size, and halving the line shows that.
    """
    steps, base = points - centre, function(centre[None])[0]

    def change(lines: Array, fractions: Array) -> Array:
        with np.errstate(invalid="ignore"):
            return function(centre + fractions[:, None] * steps[lines]) - base

    lines = np.arange(len(points))
    fractions = np.outer([_FIRST_STEP, 1.0], np.ones(len(lines)))
    changes = np.array([change(lines, fraction) for fraction in fractions])
    far_sizes, is_open = np.abs(changes[1]), np.sign(changes).prod(axis=0) < 0
    for _ in range(_HALVINGS):
        lines, fractions, changes = lines[is_open], fractions[:, is_open], changes[:, is_open]
        if not len(lines):
            break
        middle, each = fractions.mean(axis=0), np.arange(len(lines))
        value = change(lines, middle)
        end = 1 * (np.sign(value) != np.sign(changes[0]))
        is_open = np.abs(value) >= np.abs(changes[end, each]) / 2
        fractions[end, each], changes[end, each] = middle, value
    sides = np.zeros(len(points))
    sides[lines] = np.sign(changes[0]) * (np.abs(changes).min(axis=0) > _LEAST_GROWTH * far_sizes[lines])
    return sides


def values_at_edge(function: Callable[[Array], Array], centre: Array, points: Array) -> Array:
    """What the function tends to where it stops being defined, on the line to each of these points.

    A root settles there. A logarithm keeps falling by equal steps, and so tends to minus infinity.
    """

    def along(fractions: Array) -> Array:
        return function(centre + fractions[:, None] * (points - centre))

    defined, undefined = np.zeros(len(points)), np.ones(len(points))
    for _ in range(50):
        middle = (defined + undefined) / 2
        is_undefined = np.isnan(along(middle))
        defined = np.where(is_undefined, defined, middle)
        undefined = np.where(is_undefined, middle, undefined)
    far, near, nearest = (along(defined * (1 - gap)) for gap in (1e-4, 1e-8, 1e-12))
    is_settling = np.abs(nearest - near) <= np.abs(near - far) / 2
    return np.where(is_settling, along(defined), np.copysign(np.inf, nearest - near))


def unbounded_caution(name: str) -> BvcWarning:
    """Why the limits are infinite."""
    return EstimateWarning(
        f"The interval for {name} is unbounded (Fieller's case): it divides by something that the data "
        "cannot tell from zero, so values of any size and either sign fit them."
    )
