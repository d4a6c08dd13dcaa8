"""The normal interval that the information matrix gives."""

from __future__ import annotations

import numpy as np
from scipy import special

from bvc._classical import methods
from bvc._classical.intervals.limits import Limits, Request
from bvc._classical.likelihood.information import likelihood_covariance
from bvc._support.errors import EstimateWarning, MethodError


def estimate_and_error(request: Request, based_on: str, information: str = "expected") -> tuple[float, float]:
    """The target's estimate and its standard error by the delta method."""
    likelihood, optimum = methods.optimum(request.design, based_on)
    target, variances = request.target, optimum.variances
    covariance = np.nan_to_num(likelihood_covariance(likelihood, variances, information, hold_zeros=True))
    gradient = target.gradient(variances)
    is_finite = np.isfinite(gradient).all()
    error = float(np.sqrt(max(gradient @ covariance @ gradient, 0.0))) if is_finite else 0.0
    value = abs(float(target.value(variances)))
    if not error > 1e-14 * value or (target.quantity == "correlation" and value == 1):
        raise MethodError(
            f"The estimate for {target.component} is on the boundary, where large-sample theory fails. "
            "Use profile."
        )
    return float(target.value(variances)), error


def _size(request: Request, based_on: str, estimate: float) -> float:
    """What a standard error is judged against. A covariance may well be near zero, so it takes its SDs."""
    if request.target.quantity != "covariance":
        return abs(estimate)
    correlation = request.design.quantities.target("correlation", request.target.component)
    variances = np.asarray(correlation.bottom) @ methods.optimum(request.design, based_on)[1].variances
    return float(np.sqrt(variances.prod()))


def large_sample(request: Request, based_on: str = "reml", information: str = "expected") -> Limits:
    """The estimate plus and minus a normal quantile times its standard error."""
    estimate, error = estimate_and_error(request, based_on, information)
    margin = -special.ndtri(request.tail) * error
    cautions = []
    if request.target.quantity == "correlation":
        # Fisher's transformation keeps the limits inside the range, and is far closer to normal.
        centre, spread = np.arctanh(estimate), error / (1 - estimate**2)
        lower, upper = np.tanh(centre + np.array([1, -1]) * special.ndtri(request.tail) * spread)
        text = (
            f"The large-sample interval for {request.target.component} is rough, since the correlation is "
            "poorly known. Use profile."
        )
        return Limits(estimate, lower, upper, cautions=(EstimateWarning(text),) * bool(spread > 0.2))
    if error > 0.2 * _size(request, based_on, estimate):
        cautions.append(
            EstimateWarning(
                f"The large-sample interval for {request.target.component} covers too seldom, since its "
                "standard error is over a fifth of the estimate. Use profile."
            )
        )
    return Limits(estimate, estimate - margin, estimate + margin, cautions=tuple(cautions))
