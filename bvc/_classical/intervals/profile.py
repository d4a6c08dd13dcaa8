"""Profile-likelihood intervals."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from bvc._classical import methods
from bvc._classical.intervals.limits import Limits, Request
from bvc._classical.likelihood import bartlett
from bvc._classical.likelihood.cone_profiling import ConeProfile
from bvc._classical.likelihood.profiling import Profile
from bvc._support.errors import ConvergenceWarning
from bvc._support.quantities import PAIR_QUANTITIES


def profile(request: Request, based_on: str = "reml") -> Limits:
    """The values at which the deviance has risen by the square of the normal quantile."""
    likelihood, optimum = methods.optimum(request.design, based_on)
    if request.design.is_structured and np.isinf(request.target.value(optimum.variances)):
        return _of_infinite_ratio(request, based_on)
    kind = ConeProfile if request.design.is_structured else Profile
    curve = kind(likelihood, optimum, request.target, -float(special.ndtri(request.tail)))
    least, most = request.target.bounds
    lower, upper = curve.limit(least), curve.limit(most)
    is_at_edge = (lower == least or upper == most == 1) if request.design.is_structured else lower == 0
    cautions = []
    if not curve.converged:
        text = (
            f"A fit in the profile of {request.target.component} did not converge; the limits may be "
            "too narrow."
        )
        cautions.append(ConvergenceWarning(text))
    return Limits(curve.estimate, lower, upper, clipped=bool(is_at_edge), cautions=tuple(cautions))


def bartlett_profile(request: Request) -> Limits:
    """REML's profile, with its cut-off raised by Bartlett's factor."""
    return profile(replace(request, tail=bartlett.widened_tail(request.tail, bartlett_factor(request))))


def bartlett_factor(request: Request) -> float:
    """It is 1 where the plain profile holds its level."""
    design, target = request.design, request.target
    if target.quantity in PAIR_QUANTITIES:
        factor = bartlett.factor_of_correlation(design, design.parameters.names.index(target.component))
        return max(
            factor if target.quantity == "correlation" else 1.0,
            bartlett.factor_of_residual_groups(design, None),
        )
    return bartlett.factor_of_residual_groups(design, target.single if target.bottom is None else None)


def _of_infinite_ratio(request: Request, based_on: str) -> Limits:
    """The residual is estimated as zero, so the limits come from those of ratio / (1 + ratio)."""
    target = request.target
    bounded = replace(target, quantity="share", bottom=target.top + target.bottom)
    limits = profile(replace(request, target=bounded), based_on)
    return replace(limits, estimate=np.inf, lower=limits.lower / (1 - limits.lower), upper=np.inf)
