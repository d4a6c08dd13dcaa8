"""Maximise a likelihood over variances that are not negative, under one linear constraint if asked.

Each step minimises a quadratic model exactly under the bounds, so a variance on the boundary is exactly
zero. Far from the optimum the model is Fisher's, which moves across orders of magnitude in one step.
"""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize
from scipy.linalg import lapack

from bvc._design.description import is_balanced
from bvc._design.record import Design
from bvc._likelihood.deviance import Likelihood, Point
from bvc._likelihood.start import rough_variances, within_level_starts
from bvc._support.arrays import Array
from bvc._support.errors import MethodError, listing

_MOST_STEPS = 200
# On balanced data Fisher's step lands on the optimum, and Newton's has no digit to add.
_GAIN_OF_ROUNDING = 1e-22
_STEP_LENGTHS = (0.4 ** np.arange(25)).tolist()


@dataclass(frozen=True)
class Optimum:
    """Scaled variances and their deviance.

    Attributes
    ----------
    gradient, curvature : those of the last quadratic model there, if the search ended in one
    rivals : the deviances of other local optima
    has_spike : whether the likelihood also rises without bound, or nearly, as the residual vanishes
    """

    variances: Array
    deviance: float
    converged: bool
    gradient: Array | None = None
    curvature: Array | None = None
    rivals: tuple[float, ...] = ()
    has_spike: bool = False


def has_few_levels(design: Design) -> Array:
    """The variances with so few degrees of freedom that the likelihood may be far from concave in them."""
    return design.parameters.join(design.free_levels <= 60, False)


def maximise(likelihood: Likelihood, zero: Array | None = None) -> Optimum:
    """The best optimum from several starts, with the variances marked in `zero` held there."""
    design = likelihood.design
    if design.confounded:
        raise MethodError(
            f"The likelihood cannot tell apart the variances of {listing(design.confounded)}. "
            "Remove one of these terms."
        )
    free = np.ones(len(design.components), dtype=bool) if zero is None else ~zero
    rough = rough_variances(design)
    found = [descend(likelihood, rough * free, free)]
    for start in within_level_starts(design):
        with contextlib.suppress(np.linalg.LinAlgError):
            found.append(descend(likelihood, start * free, free, known=found))
    # Few levels and unequal sizes can give several optima, so also start from the corners of the region.
    doubtful = has_few_levels(design) & free
    if likelihood.is_small and doubtful.any() and not (design.fixed.is_mean_only and is_balanced(design)):
        best = min(found, key=lambda optimum: optimum.deviance).variances
        high = np.where(doubtful, 10 * np.maximum(best, best[design.parameters.residual]), best)
        corners = [best * ~doubtful, high]
        if doubtful.sum() > 1:
            for one in np.eye(len(free), dtype=bool)[doubtful]:
                corners += [np.where(one, high, best * ~doubtful), np.where(one, 0.0, high)]
        for corner in dict.fromkeys(map(tuple, corners)):
            found.append(descend(likelihood, np.array(corner), free, known=found))
    return best_of(found)


def best_of(found: list[Optimum]) -> Optimum:
    """The one with the least deviance, and the others as its rivals."""
    best = min(found, key=lambda optimum: optimum.deviance + 1e-7 * (not optimum.converged))
    others = {round(o.deviance, 4) for o in found if o.converged and o.deviance > best.deviance + 1e-3}
    return replace(best, rivals=tuple(sorted(others)))


def descend(
    likelihood: Likelihood,
    start: Array,
    free: Array,
    normal: Array | None = None,
    known: list[Optimum] | None = None,
    tolerance: float = 1e-11,
) -> Optimum:
    """A local optimum on which normal @ s keeps its starting value.

    Stops once a step would lower the deviance by less than about `tolerance`, or next to a `known` optimum.
    """
    point, earlier_gain = likelihood.at(start), 0.0
    for _ in range(_MOST_STEPS):
        here = point.variances
        curvature = point.expected if likelihood.is_small else _scaled_average(point)
        target = _minimise_model(curvature, point, free, normal)
        if target is None:
            return Optimum(here, point.deviance, False)
        gain = point.gradient @ (here - target)
        for optimum in known or []:
            gap = target - optimum.variances
            same_face = np.array_equal(target > 0, optimum.variances > 0)
            if optimum.converged and same_face and gain < 0.5 and gap @ curvature @ gap < 0.05:
                return optimum
        if likelihood.is_small and gain < 1 and abs(gain) > _GAIN_OF_ROUNDING:
            newton = _minimise_model(point.observed, point, (here > 0) | (target > 0), normal)
            if newton is not None:
                target, gain, curvature = newton, point.gradient @ (here - newton), point.observed
        if gain < tolerance or (not likelihood.is_small and _is_last_step(point, target, gain, earlier_gain)):
            gradient = point.gradient + curvature @ (target - here)
            return Optimum(target, point.deviance - gain / 2, True, gradient, curvature)
        following = _line_search(likelihood, point, target, gain)
        if following is None:
            return Optimum(here, point.deviance, bool(gain < 1e-4))
        point, earlier_gain = following, gain
    return Optimum(point.variances, point.deviance, bool(gain < 1e-6))


def _is_last_step(point: Point, target: Array, gain: float, earlier_gain: float) -> bool:
    """Whether what would remain after this step is negligible, at the rate at which the steps shrink."""
    rate = min(10 * np.sqrt(gain / earlier_gain), 1.0) if earlier_gain else 1.0  # tenfold, to be safe
    here, residual = point.variances, point.design.parameters.residual
    remaining = rate * np.abs(target - here)
    return bool(gain * rate**2 < 1e-6 and np.all(remaining <= 1e-4 * here + 1e-6 * here[residual]))


def _scaled_average(point: Point) -> Array:
    """The average information, rescaled so that it is Fisher's for a lone mean square."""
    scaling = np.sqrt(point.traces / np.maximum(point.squares, 1e-12 * point.traces))
    matrix = point.average * np.outer(scaling, scaling)
    # Fisher's diagonal is at least t^2 / levels, which keeps a term with no variation from a zero row.
    floor = point.traces**2 / point.design.parameters.join(point.design.sizes, point.design.n)
    return matrix + np.diag(np.maximum(0.5 * floor - np.diag(matrix), 1e-9 * floor))


def _line_search(likelihood: Likelihood, point: Point, target: Array, gain: float) -> Point | None:
    for length in _STEP_LENGTHS:
        variances = target if length == 1 else point.variances + length * (target - point.variances)
        try:
            trial = likelihood.at(variances)
        except np.linalg.LinAlgError:
            continue
        # So near the optimum the deviance's rounding exceeds the gain, and the gradient is the better guide.
        if trial.deviance <= point.deviance - 0.1 * length * gain + 1e-14 * (
            abs(point.deviance) + likelihood.df
        ):
            return trial
    return None


def _minimise_model(curvature: Array, point: Point, free: Array, normal: Array | None) -> Array | None:
    """The minimum of the quadratic model, by non-negative least squares; None if it is not convex."""
    floor = np.zeros(len(free))
    residual = point.design.parameters.residual
    floor[residual] = 0.01 * point.variances[residual]  # s_e must stay positive
    gradient, room = point.gradient, point.variances - floor
    if not free.all():
        curvature, gradient, room = curvature[free][:, free], gradient[free], room[free]
    diagonal = curvature.diagonal()
    if not diagonal.min() > 0:
        return None
    unit = 1 / np.sqrt(diagonal)
    matrix, gradient, room = curvature * unit * unit[:, None], gradient * unit, room / unit
    matrix.flat[:: len(unit) + 1] += 1e-13
    root, failed = lapack.dpotrf(matrix)
    if failed or not np.isfinite(root).all():
        return None
    position = room - lapack.dpotrs(root, gradient)[0]
    if normal is not None or not position.min() > 0:
        rows, right = root, root @ room - lapack.dtrtrs(root, gradient, trans=1)[0]
        if normal is not None:
            across = normal[free] * unit / np.linalg.norm(normal[free] * unit)
            rows, right = np.vstack([rows, 1e5 * across]), np.append(right, 1e5 * across @ room)
        position = optimize.nnls(rows, right, maxiter=50 * len(right))[0]
    if normal is not None:
        # The heavy row found which bounds hold; now meet the constraint exactly, in proportion to size.
        slack = across**2 @ position
        position = position * (1 - across * (across @ (position - room)) / slack) if slack else room
    result = floor.copy()
    result[free] += np.maximum(position, 0.0) * unit
    return result
