"""Profile-likelihood intervals, on either scale.

A limit is the most extreme value of the quantity among the points whose deviance has risen by no more than
the square of the normal quantile. That is one constrained search, whatever the quantity.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from scipy import optimize, special

from bvc._classical.families.cautions import fit_cautions
from bvc._classical.families.maximum import Maximum, checked_nodes, maximum_of
from bvc._classical.families.newton import axes_of
from bvc._classical.intervals.by_name import INTERVALS, Interval, finished, tail_of
from bvc._classical.intervals.limits import Limits
from bvc._design.composition import At
from bvc._design.families.scales import is_response_scale, response_values, response_weights
from bvc._design.record import Design
from bvc._support.arrays import Array
from bvc._support.errors import BvcError, ConvergenceWarning, check_choice, distinct, unknown
from bvc._support.quantities import Target
from bvc._support.threads import blas_for

# Added to the curvature of the deviance, so that a flat direction gets an SE of 2 on the link's scale.
_LEAST_CURVATURE = 0.5
_AT_THE_EDGE = 1e-7  # of the quantity's own range within the region
_LARGEST_ROOT = 1e4


@dataclass(frozen=True, eq=False)
class Measure:
    """A quantity as a function of many points at once. `key` is the same for two that are equal."""

    target: Target
    values: Callable[[Array], Array]
    key: object


def measure_of(peak: Maximum, quantity: str, component: str | list[str], at: At, scale: str) -> Measure:
    """Look a quantity up. An SD is measured by its variance."""
    surface = peak.surface
    design = surface.design
    if is_response_scale(scale, design.law):
        weights = response_weights(design.quantities, quantity, component)

        def values(points: Array) -> Array:
            return (
                response_values(design, surface.variances(points), surface.coefficients(points), at) @ weights
            )

        return Measure(design.quantities.target(quantity, component), values, (weights.tobytes(), repr(at)))
    target = design.quantities_at(at).target(quantity, component)
    plain = replace(target, quantity="variance") if quantity == "sd" else target
    key = (target.top.tobytes(), None if target.bottom is None else target.bottom.tobytes())
    return Measure(target, lambda points: plain.value(surface.variances(points)), key)


def profile_interval(
    design: Design,
    quantity: str,
    component: str | list[str],
    method: str | None,
    level: float,
    side: str,
    where: tuple[At, str],
    options: dict[str, Any],
) -> Interval:
    """`Model.interval`, at these values and on this scale."""
    tail = tail_of(level, side)
    check_choice("interval method", method or "profile", INTERVALS)
    if method not in (None, "profile"):
        design.require_intercepts(str(method), "")
    for option in options.keys() - {"quadrature", "based_on"}:
        raise BvcError(unknown("option for profile:", option, ["quadrature"]))
    check_choice("likelihood", options.get("based_on", "ml"), ("ml", "reml"))
    peak = maximum_of(design, checked_nodes(design, options.get("quadrature")))
    found = interval_about(peak, measure_of(peak, quantity, component, *where), tail, level, side)
    return replace(found, scale=where[1], warnings=distinct([*fit_cautions(peak), *found.warnings]))


def interval_about(peak: Maximum, measure: Measure, tail: float, level: float, side: str) -> Interval:
    """The same, about a given maximum."""
    design, target = peak.surface.design, measure.target
    key = ("region", peak.surface.nodes, tail)
    region = cast(_Region, design.results.setdefault(key, _Region(peak, -float(special.ndtri(tail)))))
    with blas_for(peak.surface.width):
        limits = region.limits(measure)
    return finished(target, limits, 1.0, "profile", level, side, estimator="ml")


class _Region:
    """The points whose deviance lies within `critical` squared of the least."""

    def __init__(self, peak: Maximum, critical: float) -> None:
        self.peak, self.critical = peak, critical
        self._found: dict[object, tuple[float, Array, bool]] = {}
        self._has_higher_peak = False
        values, vectors = axes_of(peak.hessian + _LEAST_CURVATURE * np.eye(len(peak.point)))
        # In these coordinates the region is roughly the unit ball.
        self._axes = critical * vectors * np.sqrt(2 / np.abs(values))

    def limits(self, measure: Measure) -> Limits:
        """Before any clipping."""
        target, estimate = measure.target, float(measure.values(self.peak.point[None])[0])
        least, most = target.bounds
        if not self.peak.surface.roots and measure.target.quantity == "share":
            return Limits(estimate, estimate, estimate)
        if target.quantity == "correlation" and any(
            self._may_vanish(row) for row in np.asarray(target.bottom)
        ):
            return Limits(estimate, least, most, clipped=True)
        (lower, _, has_lower), (upper, _, has_upper) = (self._extreme(measure, sign) for sign in (-1, 1))
        slack = _AT_THE_EDGE * min(upper - lower, abs(estimate) + 1.0)
        lower, upper = least if lower < least + slack else lower, most if upper > most - slack else upper
        text = (
            f"A search in the profile of {target.component} did not converge; the limits may be too narrow."
        )
        cautions = () if has_lower and has_upper else (ConvergenceWarning(text),)
        return Limits(estimate, lower, upper, clipped=lower == least or upper == most, cautions=cautions)

    def _variance(self, loadings: Array) -> Measure:
        target = Target("variance", "", loadings, None)
        return Measure(
            target, lambda points: self.peak.surface.variances(points) @ loadings, (loadings.tobytes(), None)
        )

    def _may_vanish(self, loadings: Array) -> bool:
        return self.limits(self._variance(loadings)).lower == 0

    def _extreme(self, measure: Measure, sign: int) -> tuple[float, Array, bool]:
        """The limit, its point, and whether the search ended well."""
        if (measure.key, sign) not in self._found:
            best = self._search(measure, sign, self._first_guess(measure, sign))
            # The region has an arm along each variance, and a function of several has a peak in each arm.
            design = self.peak.surface.design
            if measure.target.involved[:-1].sum() > 1 and measure.key not in self._keys_of_variances():
                arms = design.quantities.to_formula[design.parameters.components]
                for tip in (self._extreme(self._variance(row), 1)[1] for row in arms):
                    if not best[2] or sign * (measure.values(tip[None])[0] - best[0]) > -0.1 * abs(best[0]):
                        other = self._search(measure, sign, self._off_zero(tip, 0.1))
                        best = max(best, other, key=lambda found: (found[2], sign * found[0]))
            self._found[measure.key, sign] = best
        return self._found[measure.key, sign]

    def _keys_of_variances(self) -> list[object]:
        design = self.peak.surface.design
        return [self._variance(row).key for row in design.quantities.to_formula[design.parameters.components]]

    def _off_zero(self, point: Array, reach: float) -> Array:
        """Nothing has a slope in a root that is 0, so a search would never leave it."""
        sizes = reach * np.linalg.norm(self._axes, axis=1)
        return np.where(self.peak.surface.is_diagonal & (np.abs(point) < sizes / 5), sizes, point)

    def _first_guess(self, measure: Measure, sign: int) -> Array:
        start = self._off_zero(self.peak.point, 0.3)
        slope = np.nan_to_num(self.peak.slopes(measure.values, start) @ self._axes)
        return start + 0.7 * sign * self._axes @ slope / (np.linalg.norm(slope) or 1.0)

    def _search(self, measure: Measure, sign: int, start: Array) -> tuple[float, Array, bool]:
        peak, last = self.peak, dict[bytes, tuple[float, Array]]()

        def point_at(place: Array) -> Array:
            return np.clip(peak.point + self._axes @ place, -_LARGEST_ROOT, _LARGEST_ROOT)

        def room(place: Array) -> tuple[float, Array]:
            """Zero on the region's edge. It is nearly linear in the distance, which suits the search."""
            if place.tobytes() not in last:
                deviance, gradient = peak.surface(point_at(place))
                self._has_higher_peak |= deviance < peak.deviance - 0.01
                radius = np.sqrt(max(min(deviance - peak.deviance, 1e12) / self.critical**2, 0.0) + 0.25)
                last[place.tobytes()] = (
                    np.sqrt(1.25) - radius,
                    -gradient @ self._axes / (2 * radius * self.critical**2),
                )
            return last[place.tobytes()]

        def slope(place: Array) -> Array:
            return np.nan_to_num(peak.slopes(measure.values, point_at(place)) @ self._axes)

        place, is_settled = np.linalg.solve(self._axes, start - peak.point), False
        for _ in range(4):  # a search that ends far from its start had the wrong unit, and is repeated
            unit = float(np.linalg.norm(slope(place))) or 1.0
            value = float(
                np.nan_to_num(measure.values(point_at(place)[None])[0])
            )  # its rounding limits the search
            found = optimize.minimize(
                lambda own, unit=unit: (
                    -sign * float(np.nan_to_num(measure.values(point_at(own)[None])[0])) / unit
                ),
                place,
                jac=lambda own, unit=unit: -sign * slope(own) / unit,
                method="SLSQP",
                constraints={
                    "type": "ineq",
                    "fun": lambda own: room(own)[0],
                    "jac": lambda own: room(own)[1],
                },
                options={"ftol": max(1e-9, min(1e-11 * abs(value) / unit, 1e-3)), "maxiter": 80},
            )
            place, is_settled = found.x, bool(found.success) and room(found.x)[0] > -1e-5
            if is_settled and (room(place)[0] > 1e-3 or np.linalg.norm(slope(place)) > unit / 100):
                break
            while room(place)[0] < -0.5:
                place = place / 2
        return (
            float(measure.values(point_at(place)[None])[0]),
            point_at(place),
            is_settled and not self._has_higher_peak,
        )
