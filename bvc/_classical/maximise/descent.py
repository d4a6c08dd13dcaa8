"""From a start to a local maximum of a likelihood, within a `Cone`.

Each step minimises a quadratic model exactly under the bounds of a `Chart`, so a variance on the boundary is
exactly zero. Far from the optimum the model is Fisher's, which moves across orders of magnitude in one step.
"""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import optimize
from scipy.linalg import lapack

from bvc._classical.maximise.cone import Chart, Cone
from bvc._likelihood.objective import Likelihood
from bvc._support.arrays import Array

_MOST_STEPS = 300
# The exact information takes a pass for each parameter. Past this cost a search starts on the average one.
_EXACT_UP_TO = 1e5  # nanoseconds
_CHEAP_STEPS, _CHEAP_STEPS_UNLESS_LINEAR = 10, 40
_FAR = 10.0  # in the deviance that a step would gain
_SECANTS = 4
# On balanced data Fisher's step lands on the optimum, and Newton's has no digit to add.
_GAIN_OF_ROUNDING = 1e-22
_LEAST_GAIN = 1e-11
_SAME_PEAK = 2.0  # twice the deviance by the quadratic model
_STEP_LENGTHS = (0.4 ** np.arange(25)).tolist()


@dataclass(frozen=True, eq=False)
class Optimum:
    """A likelihood's values and their deviance.

    Attributes
    ----------
    gradient, curvature : those of the last quadratic model there, if the search ended in one
    variances : `Likelihood.parameters` there. Only `highest_peak` gives this and the rest.
    rivals : the other local optima, the highest first
    has_spike : whether the likelihood also rises without bound, or nearly, as the residual vanishes
    """

    values: Array
    deviance: float
    converged: bool
    gradient: Array | None = None
    curvature: Array | None = None
    variances: Array = field(default_factory=lambda: np.empty(0))
    rivals: tuple[Optimum, ...] = ()
    has_spike: bool = False


class _Penalised:
    """The deviance at `through` @ values, plus (penalty @ values)^2, at one point."""

    def __init__(self, likelihood: Likelihood, values: Array, penalty: Array, through: Array) -> None:
        self.point = likelihood.at(through @ values)
        self.values = values
        self.penalty = penalty
        self.through = through
        self.value = self.point.deviance + float(penalty @ values) ** 2

    @cached_property
    def gradient(self) -> Array:
        return self.point.gradient @ self.through + 2 * (self.penalty @ self.values) * self.penalty

    def curvature(self, kind: str) -> Array:
        """With the Hessian of this name."""
        return self.through.T @ getattr(self.point, kind) @ self.through + 2 * np.outer(
            self.penalty, self.penalty
        )


def descend(
    likelihood: Likelihood,
    cone: Cone,
    start: Array,
    *,
    known: Sequence[Optimum] = (),
    penalty: Array | None = None,
    through: Array | None = None,
) -> Optimum:
    """A local optimum. It stops early next to a `known` one.

    The deviance includes any `penalty`. The cone may be a simpler model's, with this map to the values.
    """
    penalty = np.zeros(len(start)) if penalty is None else penalty
    here = _Penalised(likelihood, start, penalty, np.eye(len(start)) if through is None else through)
    is_exact = likelihood.is_linear and likelihood.system.layout.cost * len(start) <= _EXACT_UP_TO
    cheap_steps = _CHEAP_STEPS if likelihood.is_linear else _CHEAP_STEPS_UNLESS_LINEAR
    gain, earlier_gain, path = np.inf, np.inf, list[tuple[Array, Array]]()
    for count in range(_MOST_STEPS):
        chart = Chart(cone, here.values, here.gradient)
        if not len(chart.bending) or likelihood.has_run_off(here.point.values):
            return Optimum(here.values, here.value, True, here.gradient)
        is_slow = likelihood.is_linear and likelihood.is_small and 0.05 * earlier_gain < gain < 1
        is_exact = is_exact or is_slow or count >= cheap_steps
        path = [*path[-_SECANTS:] * (gain < _FAR), (here.values, here.gradient)]
        if is_exact:
            curvature = here.curvature("scoring")
        else:
            curvature = _with_secants(here.curvature("average" if gain < _FAR else "far_average"), path)
        step = _best_step(chart, here.gradient, curvature, np.ones(len(chart.bending), dtype=bool))
        if step is None:  # at its floor a residual's curvature may be only rounding, and is not needed
            free = chart.is_inside | (here.gradient @ chart.directions < 0)
            step = _best_step(chart, here.gradient, curvature, free)
        if step is None:
            if is_exact:
                break
            is_exact = True
            continue
        earlier_gain, gain = gain, step.gain(here.gradient)
        for optimum in known:
            if _leads_to(step.end(), optimum):
                return optimum
        if is_exact and _GAIN_OF_ROUNDING < abs(gain) < 1:
            # Near a saddle the Hessian is not convex. As much of it as can be is mixed into the model.
            for share in (1.0, 0.9, 0.6):
                mixed = share * here.curvature("observed") + (1 - share) * curvature
                if (
                    newton := _best_step(chart, here.gradient, mixed, chart.is_inside | (step.step > 0))
                ) is not None:
                    step, gain = newton, newton.gain(here.gradient)
                    break
        if gain < likelihood.resolution or _is_last(likelihood, step, gain, earlier_gain):
            return Optimum(step.end(), here.value - gain / 2, True, here.gradient, curvature)
        following = _line_search(likelihood, here, step, gain)
        if following is None and (is_exact or (gain < 1e-7 and not likelihood.is_linear)):
            return Optimum(
                here.values,
                here.value,
                bool(gain < 1e-4 + 5 * likelihood.resolution),
                here.gradient,
                curvature,
            )
        is_exact, here = is_exact or following is None, following or here
    return Optimum(here.values, here.value, bool(gain < 1e-6))


def _with_secants(curvature: Array, path: list[tuple[Array, Array]]) -> Array:
    """Broyden, Fletcher, Goldfarb and Shanno's update, for each step between these values and gradients."""
    for (before, earlier_gradient), (after, gradient) in pairwise(path):
        step, change = after - before, gradient - earlier_gradient
        image = curvature @ step
        if 0.02 * (step @ image) < step @ change < 50 * (step @ image):
            curvature = (
                curvature
                + np.outer(change, change) / (step @ change)
                - np.outer(image, image) / (step @ image)
            )
    return curvature


def _is_last(likelihood: Likelihood, step: _Step, gain: float, earlier_gain: float) -> bool:
    """Whether what would remain after this step is negligible, at the rate at which the gains shrink."""
    if not 0 < earlier_gain < np.inf:
        return False
    if likelihood.is_small:  # if it is linear too, one more step is cheap and gives every digit
        return not likelihood.is_linear and gain < 1e5 * _LEAST_GAIN and gain**2 < _LEAST_GAIN * earlier_gain
    rate = min(10 * np.sqrt(gain / earlier_gain), 1.0)  # tenfold, to be safe
    cone, here = step.chart.cone, step.chart.variances
    sizes = np.abs(here) + 0.01 * likelihood.design.residual.guess
    for places in cone.matrices:
        sizes[places] = np.sqrt(np.outer(*[sizes[places.diagonal()]] * 2))
    sizes[cone.parameters :] = 1.0
    return bool(gain * rate**2 < 1e-6 and np.all(rate * np.abs(step.end() - here) <= 1e-4 * sizes))


def _leads_to(end: Array, optimum: Optimum) -> bool:
    """Whether a step ends so near a known optimum, on the same face, that no other peak could lie between."""
    if not optimum.converged or optimum.curvature is None:
        return False
    gap = end - optimum.values
    return gap @ optimum.curvature @ gap < _SAME_PEAK and np.array_equal(end == 0, optimum.values == 0)


@dataclass(frozen=True, eq=False)
class _Step:
    chart: Chart
    step: Array
    is_straight: bool

    def gain(self, gradient: Array) -> float:
        return -float(gradient @ self.chart.directions @ self.step)

    def end(self, length: float = 1.0) -> Array:
        if self.is_straight:
            return self.chart.variances + self.chart.directions @ (length * self.step)
        return self.chart.curved(length * self.step)


def _best_step(chart: Chart, gradient: Array, curvature: Array, free: Array) -> _Step | None:
    """The minimum of the quadratic model in the free coordinates; None if it is not convex."""
    step, directions = np.zeros(len(free)), chart.directions[:, free]
    if not free.any():
        return _Step(chart, step, False)
    matrix, slopes = directions.T @ curvature @ directions, gradient @ directions
    bending = chart.bending[free]
    if not (matrix.diagonal() + bending).min() > 0:
        return None
    unit = 1 / np.sqrt(matrix.diagonal() + bending)
    matrix, slopes = matrix * unit * unit[:, None] + 1e-13 * np.eye(len(unit)), slopes * unit
    if free.all():
        root, failed = lapack.dpotrf(matrix)
        if not failed and chart.straight(plain := -unit * lapack.dpotrs(root, slopes)[0]) is not None:
            return _Step(chart, plain, True)
    root, failed = lapack.dpotrf(matrix + np.diag(bending * unit**2))
    if failed or not (np.isfinite(root).all() and np.isfinite(slopes).all()):
        return None
    # The turns come first, so the last rows of the root are the model with the turns at their best.
    turns, right = chart.turns, -lapack.dtrtrs(root, slopes, trans=1)[0]
    room, bounded = chart.room[free[turns:]], root[turns:, turns:]
    if len(room):
        above = optimize.nnls(
            bounded, right[turns:] + bounded @ (room / unit[turns:]), maxiter=50 * len(room)
        )[0]
        moves = above * unit[turns:] - room
        step[turns:][free[turns:]], right[turns:] = moves, bounded @ (moves / unit[turns:])
    step[:turns] = (unit * lapack.dtrtrs(root, right)[0])[:turns]
    return _Step(chart, step, False)


def _line_search(likelihood: Likelihood, here: _Penalised, step: _Step, gain: float) -> _Penalised | None:
    # So near the optimum the deviance's rounding exceeds the gain, and the gradient is the better guide.
    rounding = 1e-14 * (abs(here.value) + likelihood.design.n)
    for length in _STEP_LENGTHS:
        with contextlib.suppress(np.linalg.LinAlgError):
            trial = _Penalised(likelihood, step.end(length), here.penalty, here.through)
            if trial.value <= here.value - 0.1 * length * gain + rounding:
                return trial
            # A family's integrals have no more digits.
            if length * gain < max(1e-9, likelihood.resolution / 10) and not likelihood.is_linear:
                break
    return None
