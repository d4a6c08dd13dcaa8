"""The profile limits of any function, as its extremes within a contour of the deviance.

The coordinates of `RootSurface` need no bounds, so each limit is one search with one constraint.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize

from bvc._classical.profile.poles import crosses_a_pole, unbounded_caution, values_at_edge
from bvc._classical.profile.roots import RootSurface
from bvc._support.arrays import Array
from bvc._support.errors import BvcWarning, ConvergenceWarning

OfPoints = Callable[[Array], Array]
IsEndless = Callable[[Array, int], bool]

# Added to the curvature of the deviance, so that a flat direction gets an SE of 1.
_LEAST_CURVATURE = 2.0
_AT_THE_EDGE = 1e-7  # of the function's own range within the region, or of its usual size
# A positive function is searched in its log, which levels off this far from its usual size.
_KNEE = 0.02
_STEP, _ROUNDING = 1e-5, 1e-14
# Of a limit, as a share of its distance from the estimate. The last digits take half of the evaluations.
_TOLERANCE, _TOLERANCE_OF_INTEGRALS = 1e-9, 1e-5
_PROBES = 200
_ENDLESS = 1e100  # stands for infinity in a search
_MOST_BOXES, _MOST_RETRIES = 12, 4


def _is_tangent(rise: Array, room: float, inward: Array) -> bool:
    """Whether a point is on the edge, and the function rises straight out of it.

    Rounding, as in a share of nearly 1, can stall a search that has arrived.
    """
    return abs(room) < 2e-3 and bool(-rise @ inward > 0.9999 * np.linalg.norm(rise) * np.linalg.norm(inward))


class _EndlessError(Exception):
    """A search has come to a point within the region at which its function counts as infinite, or as 0."""


class _Goal(NamedTuple):
    """The greatest value of `sign` times the function, which is remembered under `key`."""

    function: OfPoints
    key: object
    sign: int
    is_endless: IsEndless | None = None


class _Extreme(NamedTuple):
    value: float
    point: Array
    converged: bool
    room: float = 0.0


@dataclass(frozen=True)
class Span:
    """The least and the greatest value, and whether both searches ended well."""

    lower: float
    upper: float
    converged: bool
    has_pole: bool = False

    def cautions(self, name: str) -> tuple[BvcWarning, ...]:
        """One if this quantity has no bounds, or a search for its limits did not converge."""
        if self.has_pole:
            return (unbounded_caution(name),)
        text = f"A search in the profile of {name} did not converge; the limits may be too narrow."
        return () if self.converged else (ConvergenceWarning(text),)


class Region:
    """The points whose deviance lies within `critical` squared of that at the surface's centre.

    It may have an arm along each of the variances in `arms`, and a part about each of the other `peaks`.
    """

    def __init__(self, surface: RootSurface, critical: float, arms: Array, peaks: list[Array]) -> None:
        self.surface, self.centre, self.critical = surface, surface.centre, critical
        self._arms, self._peaks = arms, peaks
        sizes = np.sqrt(np.abs(surface.hessian.diagonal()) + _LEAST_CURVATURE)
        values, vectors = np.linalg.eigh(
            (surface.hessian + _LEAST_CURVATURE * np.eye(len(sizes))) / np.outer(sizes, sizes)
        )
        # In these coordinates the region is roughly the unit ball.
        self._axes = critical * vectors / sizes[:, None] * np.sqrt(2 / np.maximum(np.abs(values), 1e-13))
        self._steps = _STEP * np.vstack([np.eye(len(sizes)), -np.eye(len(sizes))])
        self._nearest: dict[object, _Extreme] = {}
        self._farthest: dict[object, _Extreme] = {}
        self._has_higher_peak = False
        self._tolerance = _TOLERANCE if surface.likelihood.is_linear else _TOLERANCE_OF_INTEGRALS

    def span(self, function: OfPoints, bounds: tuple[float, float], key: object) -> Span:
        """Of a smooth function with this range. It is remembered under `key`."""
        low, high = (self._farthest_extreme(_Goal(function, key, sign)) for sign in (-1, 1))
        middle = float(function(self.centre[None])[0])
        lower, upper = float(np.fmin(low.value, middle)), float(np.fmax(high.value, middle))
        slack = max(_AT_THE_EDGE * min(upper - lower, abs(middle) + 1.0), _ROUNDING * abs(middle))
        lower = bounds[0] if lower < bounds[0] + slack else lower
        upper = bounds[1] if upper > bounds[1] - slack else upper
        return Span(lower, upper, low.converged and high.converged and not self._has_higher_peak)

    def ratio_span(self, top: Array, bottom: Array | None = None) -> Span:
        """That of a sum of variances, or of one sum over another."""
        design, key = self.surface.design, (top.tobytes(), None if bottom is None else bottom.tobytes())
        held_up = np.flatnonzero(design.parameters.is_residual_variance)[design.groups.has_spare_rows]
        can_vanish = bottom is not None and not bottom[held_up].any()
        is_lone = bottom is None and np.count_nonzero(top) == 1 and not design.parameters.matrices
        ratio, is_endless = self._ratio(top, bottom)
        return self._positive_span(ratio, key, _KNEE * can_vanish, not is_lone, is_endless)

    def _ratio(self, top: Array, bottom: Array | None) -> tuple[OfPoints, IsEndless]:
        surface = self.surface

        def ratio(points: Array, stretch: float = 1.0) -> Array:
            variances = surface.likelihood.parameters(surface.values(points, stretch))
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                return np.maximum(variances @ top, 0.0) / (
                    1.0 if bottom is None else np.maximum(variances @ bottom, 0.0)
                )

        def is_endless(point: Array, sign: int) -> bool:
            """Where an SD counts as infinite, the ratio may follow it."""
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                return (
                    surface.has_run_off(point)
                    and (ratio(point[None], 1e4) / ratio(point[None]))[0] ** sign > 1e4
                )

        return ratio, is_endless

    def any_span(self, function: OfPoints, is_positive: bool) -> Span:
        """Of a user's function. One that is not known to be positive may have a pole."""
        near, key = self._off_zero(self.centre, 0.3), object()
        directions = np.random.default_rng(0).standard_normal((_PROBES, len(near)))
        if not is_positive and (function(near + 2 * directions @ self._axes.T) < 0).any():
            span = self.span(function, (-np.inf, np.inf), key)
        else:  # it may be a root, whose square is smooth
            with np.errstate(over="ignore"):
                squared = self._positive_span(lambda points: function(points) ** 2, key, _KNEE)
            span = Span(float(np.sqrt(squared.lower)), float(np.sqrt(squared.upper)), squared.converged)
        if is_positive or (key, 1) not in self._farthest:
            return span
        # A search that is drawn to a pole ends just short of it, or beyond it.
        ends = [extremes[key, sign].point for extremes in (self._nearest, self._farthest) for sign in (-1, 1)]
        to_edge = directions / np.linalg.norm(directions, axis=1, keepdims=True) @ self._axes.T
        steps = np.vstack([np.array(ends) - self.centre, to_edge])
        points = self.centre + np.vstack([steps * fraction for fraction in (0.25, 0.5, 0.75, 1.001)])
        if len(self._some_inside(points[crosses_a_pole(function, self.centre, points) != 0])):
            return Span(-np.inf, np.inf, True, has_pole=True)
        if not len(undefined := self._some_inside(points[np.isnan(function(points))])):
            return span
        edges = values_at_edge(function, self.centre, undefined)
        lower, upper = min(span.lower, edges.min()), max(span.upper, edges.max())
        # The search that ran into the edge is not needed, and that is the one that fails.
        return Span(lower, upper, True)

    def _some_inside(self, points: Array) -> Array:
        """The first of these points that lies in the region, as a row; or no row."""
        places = np.linalg.solve(self._axes, (points - self.centre).T).T
        first = next((at for at, place in enumerate(places) if self._room(place)[0] > -0.01), len(points))
        return points[first : first + 1]

    def _in_logs(self, function: OfPoints, upper_knee: float) -> tuple[OfPoints, float]:
        """A positive function's log, finite at 0 and with an `upper_knee` at infinity; and its unit."""
        unit = float(function(self._off_zero(self.centre, 0.3)[None])[0])

        def logs(points: Array) -> Array:
            relative = np.minimum(function(points) / unit, _ENDLESS)
            return np.log((relative + _KNEE) / (1 + upper_knee * relative))

        return logs, unit

    def _positive_span(
        self,
        function: OfPoints,
        key: object,
        upper_knee: float,
        has_arms: bool = True,
        is_endless: IsEndless | None = None,
    ) -> Span:
        logs, unit = self._in_logs(function, upper_knee)
        if not 0 < unit < np.inf:  # it has no room to move
            return Span(unit, unit, True)
        ends = [self._farthest_extreme(_Goal(logs, key, sign, is_endless), has_arms) for sign in (-1, 1)]
        relative = np.array(
            [
                np.exp(end.value) if np.isinf(end.value) else function(end.point[None])[0] / unit
                for end in ends
            ]
        )
        relative[relative < _AT_THE_EDGE] = 0.0
        relative[relative > (1 / _AT_THE_EDGE if upper_knee else _ENDLESS / 2)] = np.inf
        converged = all(end.converged for end in ends) and not self._has_higher_peak
        return Span(unit * float(relative[0]), unit * float(relative[1]), converged)

    def _tip(self, loadings: Array) -> _Extreme:
        """Where the arm along a variance ends."""
        ratio, is_endless = self._ratio(loadings, None)
        return self._nearest_extreme(
            _Goal(self._in_logs(ratio, 0.0)[0], (loadings.tobytes(), None), 1, is_endless)
        )

    def _nearest_extreme(self, goal: _Goal) -> _Extreme:
        """The one that a search from the centre comes to."""
        if (goal.key, goal.sign) not in self._nearest:
            start = self._off_zero(self.centre, 0.3)
            slope = self._slope(goal.function, start)
            start = start + 0.7 * goal.sign * self._axes @ slope / (np.linalg.norm(slope) or 1.0)
            self._nearest[goal.key, goal.sign] = self._search(goal, start)
        return self._nearest[goal.key, goal.sign]

    def _farthest_extreme(self, goal: _Goal, has_arms: bool = True) -> _Extreme:
        """The best of the nearest one, and of searches from other peaks and from tips that come close."""
        function, key, sign, _ = goal
        if (key, sign) not in self._farthest:
            best, starts = self._nearest_extreme(goal), list(self._peaks)
            reach = abs(best.value - function(self.centre[None])[0])
            is_final = np.isinf(best.value) or (
                best.converged and best.room > 1e-3
            )  # the contour did not stop it
            for tip in (
                map(self._tip, self._arms) if has_arms and len(self.centre) > 1 and not is_final else ()
            ):
                comes_close = sign * (function(tip.point[None])[0] - best.value) > -reach / 2
                starts += [tip.point] * bool(tip is not best and (comes_close or not best.converged))
            for start in starts:
                if not np.isinf(best.value):
                    other = self._search(goal, self._off_zero(start, 0.1))
                    best = max(best, other, key=lambda extreme: (extreme.converged, sign * extreme.value))
            self._farthest[key, sign] = best
        return self._farthest[key, sign]

    def _off_zero(self, point: Array, reach: float) -> Array:
        """Nothing has a slope in a root that is 0, so a search would never leave it."""
        sizes = reach * np.linalg.norm(self._axes, axis=1)
        return np.where(self.surface.is_diagonal & (np.abs(point) < sizes / 5), sizes, point)

    def _slope(self, function: OfPoints, point: Array) -> Array:
        up, down = function(point + self._steps).reshape(2, -1)
        with np.errstate(invalid="ignore"):
            slopes = (up - down) / (2 * _STEP)
        return np.where(np.isfinite(slopes), slopes, 0.0) @ self._axes

    def _point_at(self, place: Array) -> Array:
        return self.centre + self._axes @ place

    def _room(self, place: Array) -> tuple[float, Array]:
        """Zero on the region's edge, with its slope. It is nearly linear, to suit the search."""
        deviance, gradient = self.surface(self._point_at(place))
        self._has_higher_peak |= deviance < self.surface.deviance - 0.01
        radius = np.sqrt(min(max(deviance - self.surface.deviance, 0.0), 1e12) / self.critical**2 + 0.25)
        return float(np.sqrt(1.25) - radius), -gradient @ self._axes / (2 * radius * self.critical**2)

    def _search(self, goal: _Goal, start: Array) -> _Extreme:
        try:
            return self._search_within(goal, start)
        except _EndlessError as error:
            return _Extreme(goal.sign * np.inf, error.args[0], True)

    def _search_within(self, goal: _Goal, start: Array) -> _Extreme:
        function, _, sign, is_endless = goal
        rooms: dict[bytes, tuple[float, Array]] = {}
        at_centre = float(np.nan_to_num(function(self.centre[None])[0]))  # what is undefined is no extreme

        def room(place: Array) -> tuple[float, Array]:
            if place.tobytes() not in rooms:
                rooms[place.tobytes()] = self._room(place)
                if (
                    is_endless
                    and rooms[place.tobytes()][0] > -1e-3
                    and is_endless(self._point_at(place), sign)
                ):
                    raise _EndlessError(self._point_at(place))
            return rooms[place.tobytes()]

        def value(place: Array) -> float:
            height = float(function(self._point_at(place)[None])[0])
            return at_centre if np.isnan(height) else min(max(height, -_ENDLESS), _ENDLESS)

        def slope(place: Array) -> Array:
            return self._slope(function, self._point_at(place))

        if not len(start):
            return _Extreme(at_centre, start, True)
        place, converged, retries = np.linalg.solve(self._axes, start - self.centre), False, 0
        for _ in range(_MOST_BOXES):
            # Far outside, a variance outgrows the deviance and would draw the search on. A box holds it.
            middle, half_width = place, 2 * max(np.abs(place).max(), 1.0)
            unit = float(np.linalg.norm(slope(place))) or 1.0
            rounding = min(1e-11 * abs(value(place)) / unit, 1e-3)
            solution = optimize.minimize(
                lambda trial, factor=-sign / unit: factor * value(trial),
                place,
                jac=lambda trial, factor=-sign / unit: factor * slope(trial),
                method="SLSQP",
                bounds=optimize.Bounds(middle - half_width, middle + half_width),
                constraints={
                    "type": "ineq",
                    "fun": lambda trial: room(trial)[0],
                    "jac": lambda trial: room(trial)[1],
                },
                options={"ftol": max(self._tolerance, rounding), "maxiter": 80},
            )
            place = np.nan_to_num(solution.x)
            is_inside, is_held = room(place)[0] > -1e-5, np.abs(place - middle).max() > 0.999 * half_width
            converged = bool(solution.success) and is_inside and not is_held
            converged = converged or _is_tangent(sign * slope(place), *room(place))
            # A search that ends far from its start had the wrong unit, and is repeated.
            if converged and (room(place)[0] > 1e-3 or np.linalg.norm(slope(place)) > unit / 100):
                break
            retries += not (is_inside and is_held)
            while room(place)[0] < -0.5:
                place = place / 2
            if retries == _MOST_RETRIES:
                break
        extreme = value(place)
        if abs(extreme) == _ENDLESS:
            return _Extreme(extreme * np.inf, self._point_at(place), True)
        return _Extreme(extreme, self._point_at(place), converged, room(place)[0])
