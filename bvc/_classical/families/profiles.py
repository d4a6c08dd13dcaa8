"""Profile-likelihood intervals of the named quantities, on either scale."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bvc._classical.families.cautions import few_levels_cautions, fit_cautions
from bvc._classical.families.maximum import Maximum, checked_nodes, maximum_of, require_ml
from bvc._classical.intervals.by_name import INTERVALS
from bvc._classical.intervals.limits import Limits
from bvc._classical.intervals.result import Interval, finished, tail_of
from bvc._classical.likelihood.region import Span
from bvc._design.composition import At
from bvc._design.families.scales import is_response_scale, response_values, response_weights
from bvc._design.record import Design
from bvc._support.arrays import Array
from bvc._support.errors import BvcError, check_choice, distinct, unknown
from bvc._support.quantities import Target
from bvc._support.threads import blas_for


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
    require_ml(design, options.get("based_on"))
    peak = maximum_of(design, checked_nodes(design, options.get("quadrature")))
    found = interval_about(peak, measure_of(peak, quantity, component, *where), tail, level, side)
    return replace(found, scale=where[1], warnings=distinct([*fit_cautions(peak), *found.warnings]))


def interval_about(peak: Maximum, measure: Measure, tail: float, level: float, side: str) -> Interval:
    """The same, about a given maximum."""
    target, estimate = measure.target, float(measure.values(peak.point[None])[0])
    with blas_for(peak.surface.width):
        # Without a random term, a count's link variance still follows the coefficients.
        can_vary = peak.surface.roots or peak.slopes(measure.values).any()
        span = _span(peak, measure, tail) if can_vary else Span(estimate, estimate, True)
    is_at_edge = span.lower == target.bounds[0] or span.upper == target.bounds[1]
    limits = Limits(
        estimate,
        span.lower,
        span.upper,
        None,
        is_at_edge,
        0,
        (*span.cautions(target.component), *few_levels_cautions(peak.surface.design)),
    )
    return finished(target, limits, 1.0, "profile", level, side, estimator="ml")


def _span(peak: Maximum, measure: Measure, tail: float) -> Span:
    region, target = peak.region(tail), measure.target
    if target.quantity in ("variance", "sd") and target.component in peak.surface.design.components:
        return region.variance_span(target.top)
    if target.quantity == "correlation" and any(
        not region.variance_span(row).lower for row in np.asarray(target.bottom)
    ):
        return Span(-1.0, 1.0, True)  # beside a variance of 0 it can be anything
    if target.quantity == "ratio":  # a count's link variance shrinks exponentially as the others grow
        logs = region.span(lambda points: np.log1p(measure.values(points)), target.bounds, measure.key)
        return replace(logs, lower=float(np.expm1(logs.lower)), upper=float(np.expm1(logs.upper)))
    return region.span(measure.values, target.bounds, measure.key)
