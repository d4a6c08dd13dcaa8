"""The profile limits of any function, as its extremes within a contour of the deviance.

The coordinates are the entries of the variances' Cholesky factors, and then any coefficients. They need no
bounds, so each limit is one search with one constraint.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy import optimize

from bvc._classical.likelihood.newton import axes_of
from bvc._classical.likelihood.poles import crosses_a_pole, unbounded_caution, values_at_edge
from bvc._design.record import Design
from bvc._support.arrays import Array
from bvc._support.errors import BvcWarning, ConvergenceWarning

OfPoints = Callable[[Array], Array]

# Added to the curvature of the deviance, so that a flat direction gets an SE of 2.
_LEAST_CURVATURE = 0.5
_AT_THE_EDGE = 1e-7  # of the function's own range within the region
_LARGEST_ROOT = 1e4
_PROBES = 200
_ENDLESS = 1e100  # stands for infinity in a search
_MOST_BOXES, _MOST_RETRIES = 24, 4


class Smooth(Protocol):
    """A deviance with its gradient, and the working parameters at many points at once."""

    design: Design

    def __call__(self, point: Array) -> tuple[float, Array]: ...

    def variances(self, points: Array) -> Array: ...

    def step_sizes(self, point: Array) -> Array: ...

    @property
    def is_diagonal(self) -> Array: ...


def slopes_of(function: OfPoints, surface: Smooth, point: Array) -> Array:
    """The derivatives of a cheap function of many points at once."""
    steps = surface.step_sizes(point)
    up, down = np.split(function(point + np.vstack([np.diag(steps), -np.diag(steps)])), 2)
    with np.errstate(invalid="ignore"):
        return (up - down).T / (2 * steps)


def _is_tangent(rise: Array, room: float, inward: Array) -> bool:
    """Whether a point is on the edge, and the function rises straight out of it.

    Rounding, as in a share of nearly 1, can stall a search that has arrived.
    """
    return abs(room) < 2e-3 and bool(-rise @ inward > 0.9999 * np.linalg.norm(rise) * np.linalg.norm(inward))


class _Extreme(NamedTuple):
    value: float
    point: Array
    converged: bool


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
    """The points whose deviance lies within `critical` squared of that at `centre`, which is the least."""

    def __init__(
        self, surface: Smooth, centre: Array, deviance: float, hessian: Array, critical: float
    ) -> None:
        self.surface, self.centre, self.deviance, self.critical = surface, centre, deviance, critical
        values, axes = axes_of(hessian + _LEAST_CURVATURE * np.eye(len(centre)))
        # In these coordinates the region is roughly the unit ball.
        self._axes = critical * axes * np.sqrt(2 / np.abs(values))
        self._nearest: dict[object, _Extreme] = {}
        self._farthest: dict[object, _Extreme] = {}
        self._has_higher_peak = False

    def span(
        self, function: OfPoints, bounds: tuple[float, float], key: object, has_arms: bool = True
    ) -> Span:
        """Of a smooth function with this range. It is remembered under `key`, unless that is None.

        The region has an arm along each variance, and a function that `has_arms` may peak in each.
        """
        key = object() if key is None else key
        extreme = self._farthest_extreme if has_arms else self._nearest_extreme
        low, high = extreme(function, key, -1), extreme(function, key, 1)
        slack = _AT_THE_EDGE * min(high.value - low.value, abs(function(self.centre[None])[0]) + 1.0)
        lower = bounds[0] if low.value < bounds[0] + slack else low.value
        upper = bounds[1] if high.value > bounds[1] - slack else high.value
        return Span(lower, upper, low.converged and high.converged and not self._has_higher_peak)

    def variance_span(self, loadings: Array) -> Span:
        """That of one variance of the formula. Through a correlation it can grow in another's arm."""
        has_arms = bool(self.surface.design.parameters.matrices)
        return self.span(self._variance(loadings), (0.0, np.inf), loadings.tobytes(), has_arms)

    def any_span(self, function: OfPoints, is_positive: bool | None = None) -> Span:
        """Of a user's function. One that is not known to be positive may have a pole."""
        near, key = self._off_zero(self.centre, 0.3), object()
        if is_positive:
            return self._positive_span(function, near, key)
        directions = np.random.default_rng(0).standard_normal((_PROBES, len(near)))
        if (function(near + 2 * directions @ self._axes.T) < 0).any():
            span = self.span(function, (-np.inf, np.inf), key)
        else:
            span = self._positive_span(function, near, key)
        # A search that is drawn to a pole ends just short of it, or beyond it.
        ends = [found[key, sign].point for found in (self._nearest, self._farthest) for sign in (-1, 1)]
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

    def _positive_span(self, function: OfPoints, near: Array, key: object) -> Span:
        """A positive function may be a root, or divide by a variance that can vanish."""
        unit = float(function(near[None])[0])
        if not 0 < unit < np.inf:
            return self.span(function, (-np.inf, np.inf), key)

        def bounded(points: Array) -> Array:
            with np.errstate(divide="ignore", over="ignore"):
                return 1 / (1 + (unit / function(points)) ** 2)

        found = self.span(bounded, (0.0, 1.0), key)
        lower, upper = (
            unit * np.sqrt(end / (1 - end)) if end < 1 else np.inf for end in (found.lower, found.upper)
        )
        return Span(float(lower), float(upper), found.converged)

    def _variance(self, loadings: Array) -> OfPoints:
        return lambda points: self.surface.variances(points) @ loadings

    def _nearest_extreme(self, function: OfPoints, key: object, sign: int) -> _Extreme:
        """The one that a search from the centre comes to."""
        if (key, sign) not in self._nearest:
            start = self._off_zero(self.centre, 0.3)
            slope = self._slope(function, start)
            start = start + 0.7 * sign * self._axes @ slope / (np.linalg.norm(slope) or 1.0)
            self._nearest[key, sign] = self._search(function, sign, start)
        return self._nearest[key, sign]

    def _farthest_extreme(self, function: OfPoints, key: object, sign: int) -> _Extreme:
        """The best of the nearest one, and of searches from the tips of the arms that come close to it."""
        if (key, sign) not in self._farthest:
            design, best = self.surface.design, self._nearest_extreme(function, key, sign)
            reach = abs(best.value - function(self.centre[None])[0])
            arms = design.quantities.to_formula[design.parameters.components]
            for row in arms if len(arms) > 1 else ():
                tip = self._nearest_extreme(self._variance(row), row.tobytes(), 1)
                comes_close = sign * (function(tip.point[None])[0] - best.value) > -reach / 2
                if tip is not best and (comes_close or not best.converged):
                    other = self._search(function, sign, self._off_zero(tip.point, 0.1))
                    best = max(best, other, key=lambda found: (found.converged, sign * found.value))
            self._farthest[key, sign] = best
        return self._farthest[key, sign]

    def _off_zero(self, point: Array, reach: float) -> Array:
        """Nothing has a slope in a root that is 0, so a search would never leave it."""
        sizes = reach * np.linalg.norm(self._axes, axis=1)
        return np.where(self.surface.is_diagonal & (np.abs(point) < sizes / 5), sizes, point)

    def _slope(self, function: OfPoints, point: Array) -> Array:
        return np.nan_to_num(slopes_of(function, self.surface, point), posinf=0.0, neginf=0.0) @ self._axes

    def _point_at(self, place: Array) -> Array:
        return np.clip(self.centre + self._axes @ place, -_LARGEST_ROOT, _LARGEST_ROOT)

    def _room(self, place: Array) -> tuple[float, Array]:
        """Zero on the region's edge, with its slope. It is nearly linear, to suit the search."""
        deviance, gradient = self.surface(self._point_at(place))
        self._has_higher_peak |= deviance < self.deviance - 0.01
        radius = np.sqrt(np.clip(deviance - self.deviance, 0.0, 1e12) / self.critical**2 + 0.25)
        return float(np.sqrt(1.25) - radius), -gradient @ self._axes / (2 * radius * self.critical**2)

    def _search(self, function: OfPoints, sign: int, start: Array) -> _Extreme:
        rooms: dict[bytes, tuple[float, Array]] = {}
        at_centre = float(np.nan_to_num(function(self.centre[None])[0]))  # what is undefined is no extreme

        def room(place: Array) -> tuple[float, Array]:
            if place.tobytes() not in rooms:
                rooms[place.tobytes()] = self._room(place)
            return rooms[place.tobytes()]

        def value(place: Array) -> float:
            found = function(self._point_at(place)[None])[0]
            return float(np.nan_to_num(found, nan=at_centre, posinf=_ENDLESS, neginf=-_ENDLESS))

        def slope(place: Array) -> Array:
            return self._slope(function, self._point_at(place))

        place, converged, retries = np.linalg.solve(self._axes, start - self.centre), False, 0
        for _ in range(_MOST_BOXES):
            # Far outside, a variance outgrows the deviance and would draw the search on. A box holds it.
            middle, half_width = place, 2 * max(np.abs(place).max(), 1.0)
            unit = float(np.linalg.norm(slope(place))) or 1.0
            rounding = min(1e-11 * abs(value(place)) / unit, 1e-3)
            found = optimize.minimize(
                lambda own, factor=-sign / unit: factor * value(own),
                place,
                jac=lambda own, factor=-sign / unit: factor * slope(own),
                method="SLSQP",
                bounds=optimize.Bounds(middle - half_width, middle + half_width),
                constraints={
                    "type": "ineq",
                    "fun": lambda own: room(own)[0],
                    "jac": lambda own: room(own)[1],
                },
                options={"ftol": max(1e-9, rounding), "maxiter": 80},
            )
            place = np.nan_to_num(found.x)
            is_inside, is_held = room(place)[0] > -1e-5, np.abs(place - middle).max() > 0.999 * half_width
            converged = bool(found.success) and is_inside and not is_held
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
        return _Extreme(extreme, self._point_at(place), converged)
