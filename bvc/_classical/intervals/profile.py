"""Profile-likelihood intervals."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np

from bvc._classical import methods
from bvc._classical.intervals.limits import Limits, Request
from bvc._classical.maximise import bartlett
from bvc._classical.moments.chi_squares import chi2_quantile
from bvc._classical.profile.targets import region_of, span_of, value_of
from bvc._support.names import PAIR_QUANTITIES
from bvc._support.residuals import residual_and_rank

_TINY_DF = 3
# The cut-off of the lower limit grows by this for a group without any. It was found by simulation.
_WITHOUT_PURE_ERROR = 2.0


def profile(request: Request, based_on: str = "reml") -> Limits:
    """The values at which the deviance has risen by the square of the normal quantile."""
    target = request.target
    likelihood, optimum = methods.optimum(request.design, based_on, request.quadrature)
    span = span_of(region_of(likelihood, optimum, request.tail), target)
    span = replace(span, converged=span.converged and optimum.converged)
    is_at_edge = span.lower == target.bounds[0] or span.upper == target.bounds[1] == 1
    cautions = (*likelihood.cautions(optimum.values), *span.cautions(target.component))
    estimate = float(value_of(likelihood, target, optimum.values))
    return Limits(estimate, span.lower, span.upper, clipped=is_at_edge, cautions=cautions)


def bartlett_profile(request: Request) -> Limits:
    """REML's profile, with its cut-off raised by Bartlett's factor."""
    factor = bartlett_factor(request)
    limits = profile(replace(request, tail=bartlett.widened_tail(request.tail, factor)))
    if not limits.lower or (pure_error := _scarce_pure_error(request)) is None:
        return limits
    squares, df = pure_error
    if df:
        return replace(limits, lower=min(limits.lower, float(squares / chi2_quantile(1 - request.tail, df))))
    lower = profile(
        replace(request, tail=bartlett.widened_tail(request.tail, _WITHOUT_PURE_ERROR * factor))
    ).lower
    return replace(limits, lower=lower, clipped=lower == 0)


def _scarce_pure_error(request: Request) -> tuple[float, float] | None:
    """Its sum of squares and df, for a tiny residual group that has fewer than Bartlett's factor assumes.

    The rest of what such a group says of its variance is mixed with the other groups' errors. If it is far
    more precise than they are, those pass for its own, and the profile's lower limit is too high.
    """
    design, place = request.design, request.target.single
    is_group_variance = request.target.bottom is None and place in design.parameters.residual_variances
    if not (design.formula.residual_by and is_group_variance):
        return None
    if (assumed := bartlett.degrees_of_freedom(design)[place]) >= _TINY_DF:
        return None
    groups, number = design.groups, cast(int, place) - design.parameters.residual
    is_here = groups.variance_of_row == number
    rows = np.flatnonzero(is_here & ~groups.is_pure)
    residual, rank = residual_and_rank(design.all_columns()[rows], design.y[rows])
    squares = residual @ residual + (design.y[is_here & groups.is_pure] ** 2).sum()
    df = float(groups.rows_of_variance[number] - rank)
    return (float(squares), df) if df < assumed and not groups.is_tied[number] else None


def bartlett_factor(request: Request) -> float:
    """It is 1 where the plain profile holds its level, and for glmer's fit."""
    design, target = request.design, request.target
    if target.quantity in PAIR_QUANTITIES:
        factor = bartlett.factor_of_correlation(design, design.parameters.names.index(target.component))
        is_corrected = target.quantity == "correlation" and request.quadrature != 1
        return max(factor if is_corrected else 1.0, bartlett.factor_of_residual_groups(design, None))
    return bartlett.factor_of_residual_groups(design, target.single if target.bottom is None else None)
