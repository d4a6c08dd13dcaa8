"""Profile-likelihood intervals."""

from __future__ import annotations

from scipy import special

from bvc._classical import methods
from bvc._classical.intervals.limits import Limits, Request
from bvc._classical.likelihood.profiling import Profile
from bvc._support.errors import ConvergenceWarning


def profile(request: Request, based_on: str = "reml") -> Limits:
    """The values at which the deviance has risen by the square of the normal quantile."""
    likelihood, optimum = methods.optimum(request.design, based_on)
    curve = Profile(likelihood, optimum, request.target, -float(special.ndtri(request.tail)))
    lower, upper = (curve.limit(bound) for bound in request.target.bounds)
    cautions = []
    if not curve.converged:
        text = (
            f"A fit in the profile of {request.target.component} did not converge; the limits may be "
            "too narrow."
        )
        cautions.append(ConvergenceWarning(text))
    return Limits(curve.estimate, lower, upper, clipped=lower == 0, cautions=tuple(cautions))
