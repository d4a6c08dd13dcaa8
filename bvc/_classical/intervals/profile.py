"""Profile-likelihood intervals."""

from __future__ import annotations

from dataclasses import replace

from bvc._classical import methods
from bvc._classical.intervals.limits import Limits, Request
from bvc._classical.maximise import bartlett
from bvc._classical.profile.targets import region_of, span_of, value_of
from bvc._support.quantities import PAIR_QUANTITIES


def profile(request: Request, based_on: str = "reml") -> Limits:
    """The values at which the deviance has risen by the square of the normal quantile."""
    target, (likelihood, optimum) = (
        request.target,
        methods.optimum(request.design, based_on, request.quadrature),
    )
    span = span_of(region_of(likelihood, optimum, request.tail), target)
    span = replace(span, converged=span.converged and optimum.converged)
    is_at_edge = span.lower == target.bounds[0] or span.upper == target.bounds[1] == 1
    cautions = (*likelihood.cautions(optimum.values), *span.cautions(target.component))
    return Limits(
        float(value_of(likelihood, target, optimum.values)),
        span.lower,
        span.upper,
        clipped=is_at_edge,
        cautions=cautions,
    )


def bartlett_profile(request: Request) -> Limits:
    """REML's profile, with its cut-off raised by Bartlett's factor."""
    return profile(replace(request, tail=bartlett.widened_tail(request.tail, bartlett_factor(request))))


def bartlett_factor(request: Request) -> float:
    """It is 1 where the plain profile holds its level, and for glmer's fit."""
    design, target = request.design, request.target
    if target.quantity in PAIR_QUANTITIES:
        factor = bartlett.factor_of_correlation(design, design.parameters.names.index(target.component))
        is_corrected = target.quantity == "correlation" and request.quadrature != 1
        return max(factor if is_corrected else 1.0, bartlett.factor_of_residual_groups(design, None))
    return bartlett.factor_of_residual_groups(design, target.single if target.bottom is None else None)
