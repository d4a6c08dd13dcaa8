"""Maximise the likelihood of a structured model over its `Cone`, with a pull on one quantity if asked.

The steps are those of `optimiser`: a quadratic model, minimised exactly under the bounds of a `Chart`.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import optimize
from scipy.linalg import lapack

from bvc._classical.likelihood.cone import Chart, Cone
from bvc._classical.likelihood.optimiser import Optimum, best_of
from bvc._design.record import Design
from bvc._likelihood.deviance import Likelihood, Point
from bvc._likelihood.factored_precision import LEAST_RESIDUAL
from bvc._likelihood.start import rough_variances, within_level_starts
from bvc._support.arrays import Array
from bvc._support.covariances import without_negatives
from bvc._support.errors import MethodError
from bvc._support.quantities import Target

_MOST_STEPS = 300
_MOST_PULLED_STEPS = 60
# The exact information takes a pass for each parameter. Past this cost a search starts on the average one.
_EXACT_UP_TO = 1e5  # nanoseconds
_CHEAP_STEPS = 10
_FEW_LEVELS_FOR_EACH = 8
_FEW_ROWS = 20
_MOST_DOUBTFUL_PLACES = 20
_SPIKE = 0.5  # the deviance's slope in the log of a residual variance; it is 1 for each singular direction
_SAME_PEAK = 2.0  # twice the deviance by the quadratic model


@dataclass(frozen=True)
class Pull:
    """Adds ((quantity - centre) / width)^2 to the deviance. The optimum then lies on its profile."""

    target: Target
    centre: float
    width: float


class _Objective:
    """The deviance and the pull at one point."""

    def __init__(self, point: Point, pull: Pull | None) -> None:
        self.point, self.pull, self.variances = point, pull, point.variances
        self._gap = (float(pull.target.value(point.variances)) - pull.centre) / pull.width if pull else 0.0
        self.value = point.deviance + self._gap**2

    @cached_property
    def _slope(self) -> Array:
        return (
            self.pull.target.gradient(self.variances) / self.pull.width if self.pull else 0 * self.variances
        )

    @cached_property
    def gradient(self) -> Array:
        return self.point.gradient + 2 * self._gap * self._slope

    def convex_curvature(self, is_exact: bool, is_far: bool) -> Array:
        point = self.point
        curvature = point.expected if is_exact else point.average
        if is_far and not is_exact:
            # Rescaled to be Fisher's for a lone mean square, it moves across orders of magnitude in one step.
            pairs = point.design.parameters.pairs
            ratios = point.traces[pairs] / np.maximum(point.squares[pairs], 1e-6 * point.traces[pairs])
            curvature = curvature * np.outer(*[np.abs(ratios.prod(axis=0)) ** 0.25] * 2)
        if self.pull and self.pull.target.quantity == "correlation":
            # Beside a small variance it bends so sharply that its slope alone is no guide.
            units = np.outer(*[np.sqrt(np.abs(curvature.diagonal()))] * 2)
            curvature = curvature + without_negatives(self._bending / units) * units
        return curvature + 2 * np.outer(self._slope, self._slope)

    def is_foreseen(self, step: _Step) -> bool:
        """Whether the pulled quantity ends where its slope says, so that the end need not be evaluated."""
        if not self.pull:
            return True
        gap = (float(self.pull.target.value(step.end())) - self.pull.centre) / self.pull.width
        return bool(abs(gap - self._gap - self._slope @ step.chart.directions @ step.step) < 1e-3)

    @cached_property
    def _bending(self) -> Array:
        if not self.pull:
            return np.zeros(())
        return 2 * self._gap / self.pull.width * self.pull.target.hessian(self.variances)

    @cached_property
    def hessian(self) -> Array:
        return self.point.observed + 2 * np.outer(self._slope, self._slope) + self._bending


def doubtful_places(design: Design) -> list[Array]:
    """The matrices and lone variances with so little data that the likelihood may have several peaks."""
    parameters, found = design.parameters, []
    for index, term in enumerate(design.terms):
        own = design.variances_of(index)
        if design.free_levels[index] <= _FEW_LEVELS_FOR_EACH * max(len(own), 2):
            found += [parameters.matrix_at(own[0])] if term.within.is_correlated else list(own[:, None, None])
    if design.formula.residual_by:
        found += list(parameters.residual_variances[design.groups.rows_of_variance <= _FEW_ROWS, None, None])
    return found


def maximise_on(likelihood: Likelihood, cone: Cone | None = None) -> Optimum:
    """The best optimum from several starts, in the whole cone or in this part of it."""
    design, whole = likelihood.design, Cone.of(likelihood.design)
    cone, rough = cone or whole, rough_variances(design)
    found = [descend_on(likelihood, cone, cone.nearest(rough))]
    for start in (*within_level_starts(design), *_far_starts(likelihood, found[0].variances, rough)):
        with contextlib.suppress(np.linalg.LinAlgError):
            found.append(descend_on(likelihood, cone, cone.nearest(start), known=found))
    regular = _without_spikes(likelihood, cone, found) if design.formula.related else found
    best, has_spike = best_of(regular), len(regular) < len(found)
    lowered, deviance = whole.lowered(best.variances), best.deviance
    if best.gradient is not None:
        deviance += best.gradient @ (lowered - best.variances)
    return replace(best, variances=lowered, deviance=deviance, has_spike=has_spike)


def _without_spikes(likelihood: Likelihood, cone: Cone, found: list[Optimum]) -> list[Optimum]:
    """Leave out the searches that ran into a singular V, where the likelihood is infinite and says nothing.

    Centred markers do that to ML: their matrix has no variance along the mean, which X fits exactly.
    """
    design, places = likelihood.design, likelihood.design.parameters.residual_variances
    if not cone.floors.any() or cone.held[places].any():
        return found
    slopes = np.array([0.0 if each.gradient is None else each.gradient[places].sum() for each in found])
    # A matrix that is singular but for rounding gives a finite spike, which is as empty.
    is_steep = slopes > (_SPIKE / LEAST_RESIDUAL if likelihood.is_reml else 1e3 + 10 * design.n)
    if not is_steep.all():
        return [each for each, steep in zip(found, is_steep, strict=True) if not steep]
    if slopes.min() < _SPIKE / LEAST_RESIDUAL:
        return found
    remedy = "Check for duplicated rows, or use the posterior." if likelihood.is_reml else "Use reml."
    raise MethodError(
        f"The {'REML' if likelihood.is_reml else 'ML'} likelihood has no maximum: the matrix of related "
        "levels is singular, and the likelihood rises without limit as the residual variance falls to zero. "
        f"{remedy}"
    )


def without_covariance(likelihood: Likelihood, pair: str) -> Optimum:
    """The best optimum with this covariance of the formula at zero, to which ever narrower pulls lead."""
    design, cone, found = likelihood.design, Cone.of(likelihood.design), []
    target, rough = design.quantities.target("covariance", pair), rough_variances(design)
    sds = np.sqrt(np.asarray(design.quantities.target("correlation", pair).bottom) @ rough)
    best = cone.nearest(maximise_on(likelihood).variances)
    for start in (best, rough, *_far_starts(likelihood, best, rough)):
        with contextlib.suppress(np.linalg.LinAlgError):
            for width in (1e-1, 1e-2, 1e-3, 1e-5):
                pull = Pull(target, 0.0, width * sds.prod())
                optimum = descend_on(likelihood, cone, cone.nearest(start), pull)
                start = optimum.variances
            found.append(optimum)
    return min(found, key=lambda optimum: optimum.deviance + 1e-5 * (not optimum.converged))


def _far_starts(likelihood: Likelihood, best: Array, rough: Array) -> Iterator[Array]:
    """Corners of the region. One source of variation can stand in for another, and each way is a peak."""
    design, parameters = likelihood.design, likelihood.design.parameters
    if not likelihood.is_small:
        return
    doubtful = doubtful_places(design)
    if not (doubtful or design.formula.known_variance or design.formula.weights or design.formula.related):
        return
    is_term = parameters.is_of_term
    high = np.where(is_term & parameters.is_variance, _tenfold(design, best, rough), rough)
    # With the terms at zero, each residual variance is the mean square of its own rows.
    low = np.where(is_term, 0.0, rough)
    squares = np.bincount(design.groups.variance_of_row, design.y**2) / design.groups.rows_of_variance
    low[parameters.residual_variances] = np.maximum(squares, design.groups.guesses)[
        : len(parameters.residual_variances)
    ]
    yield from (low, high)
    if not design.groups.has_spare_rows.all():  # the terms alone can then stand in for the residual
        is_spare = np.isin(
            np.arange(len(parameters)), parameters.residual_variances[design.groups.has_spare_rows]
        )
        yield np.where(is_term | is_spare, high, 1e-3 * rough)
    for places in doubtful[:_MOST_DOUBTFUL_PLACES]:
        own = np.isin(np.arange(len(parameters)), places)
        if not is_term[places[0, 0]]:
            yield np.where(own, rough, low)
            yield np.where(own, 10 * low, best)
        elif own.sum() < is_term.sum():
            yield from (np.where(own, high, low), np.where(own, 0.0, high))
        yield from _lines(best, np.maximum(best, rough), places)


def _tenfold(design: Design, variances: Array, rough: Array) -> Array:
    return 10 * np.maximum(variances, np.maximum(rough, design.residual.guess))


def _lines(variances: Array, sizes: Array, places: Array) -> Iterator[Array]:
    """The parameters with one matrix at correlations of 1, and of -1 with its first column."""
    for sign in (1, -1) if len(places) > 1 else ():
        axis, start = np.sqrt(sizes[places.diagonal()]), variances.copy()
        axis[1:] *= sign
        start[places] = np.outer(axis, axis)
        yield start


def ridge_starts(likelihood: Likelihood, best: Array, slopes: Array, faint: list[Array]) -> Iterator[Array]:
    """Starts for a pull on a quantity with these slopes, which can move through any of its parts.

    However many its levels, a `faint` matrix can grow with either sign of its correlations.
    """
    design = likelihood.design
    high = _tenfold(design, best, rough_variances(design))
    doubtful = list({places[0, 0]: places for places in [*doubtful_places(design), *faint]}.values())
    for places in doubtful[:_MOST_DOUBTFUL_PLACES] if likelihood.is_small else []:
        others = np.delete(slopes, places.ravel())
        if slopes[places.diagonal()].max() > 0 and (len(places) > 1 or others.any()):
            start, sizes = best.copy(), np.where(slopes > 0, high, 1e-3 * high)
            start[places] = np.diag(sizes[places.diagonal()])
            yield start
            yield from _lines(best, high, places)


def descend_on(
    likelihood: Likelihood,
    cone: Cone,
    start: Array,
    pull: Pull | None = None,
    known: list[Optimum] | None = None,
    tolerance: float = 1e-11,
) -> Optimum:
    """A local optimum; its deviance includes the pull.

    Stops once a step would lower that by less than about `tolerance`, or next to a `known` optimum.
    """
    here, gain, earlier_gain = _Objective(likelihood.at(start), pull), np.inf, np.inf
    is_exact = likelihood.system.analysis.cost * len(start) <= _EXACT_UP_TO
    for count in range(_MOST_PULLED_STEPS if pull else _MOST_STEPS):
        chart = Chart(cone, here.variances, here.gradient)
        if not len(chart.bending):
            return Optimum(here.variances, here.value, True, here.gradient)
        is_slow = likelihood.is_small and gain < 1 and gain > 0.05 * earlier_gain
        is_exact = is_exact or is_slow or count >= _CHEAP_STEPS
        curvature = here.convex_curvature(is_exact, is_far=gain > 10 and not pull)
        found = _best_step(chart, here.gradient, curvature, np.ones(len(chart.bending), dtype=bool))
        if found is None:  # at its floor a residual's curvature may be only rounding, and is not needed
            free = chart.is_inside | (here.gradient @ chart.directions < 0)
            found = _best_step(chart, here.gradient, curvature, free)
        if found is None:
            if is_exact:
                break
            is_exact = True
            continue
        earlier_gain, gain = gain, -here.gradient @ chart.directions @ found.step
        for optimum in known or []:
            if _leads_to(found.end(), optimum):
                return optimum
        if is_exact and gain < 1:
            free = chart.is_inside | (found.step > 0)
            # Near a saddle the Hessian is not convex. As much of it as can be is mixed into the model.
            for share in (1.0, 0.9, 0.6):
                mixed = share * here.hessian + (1 - share) * curvature
                if (newton := _best_step(chart, here.gradient, mixed, free)) is not None:
                    found, gain = newton, -here.gradient @ chart.directions @ newton.step
                    break
        # What remains after this step follows from the rate at which the gains shrink.
        is_last = gain < 1e5 * tolerance and gain * gain < tolerance * earlier_gain < np.inf
        if gain < tolerance or (is_last and here.is_foreseen(found)):
            return Optimum(found.end(), here.value - gain / 2, True, here.gradient, curvature)
        following = _line_search(likelihood, here, found, gain)
        if following is None and is_exact:
            return Optimum(here.variances, here.value, bool(gain < 1e-4), here.gradient, curvature)
        is_exact, here = is_exact or following is None, following or here
    return Optimum(here.variances, here.value, bool(gain < 1e-6))


def _leads_to(end: Array, optimum: Optimum) -> bool:
    """Whether a step ends so near a known optimum, on the same face, that no other peak could lie between."""
    if not optimum.converged or optimum.curvature is None:
        return False
    gap = end - optimum.variances
    return gap @ optimum.curvature @ gap < _SAME_PEAK and np.array_equal(end == 0, optimum.variances == 0)


@dataclass(frozen=True, eq=False)
class _Step:
    chart: Chart
    step: Array
    is_straight: bool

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


def _line_search(likelihood: Likelihood, here: _Objective, step: _Step, gain: float) -> _Objective | None:
    rounding = 1e-14 * (abs(here.value) + likelihood.df)
    for length in 0.4 ** np.arange(25):
        with contextlib.suppress(np.linalg.LinAlgError):
            trial = _Objective(likelihood.at(step.end(length)), here.pull)
            if trial.value <= here.value - 0.1 * length * gain + rounding:
                return trial
    return None
