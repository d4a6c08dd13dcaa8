"""The normal interval that the information matrix gives."""

from __future__ import annotations

import numpy as np
from scipy import special

from bvc._classical import methods
from bvc._classical.intervals.costs import is_profile_bearable
from bvc._classical.intervals.limits import Limits, Request
from bvc._classical.maximise.information import errors_and_df, likelihood_covariance, slopes_in_values
from bvc._classical.moments.chi_squares import chi2_quantile
from bvc._classical.profile.targets import value_of
from bvc._likelihood.objective import Likelihood
from bvc._quantities.totals import Target, quantities_of
from bvc._support.arrays import Array
from bvc._support.errors import EstimateWarning, MethodError

# Both are those of a mean square on 50 degrees of freedom, whose normal 95% interval covers 93.3%.
_MOST_RELATIVE_ERROR, _MOST_GROWTH = 0.2, 1.55


def estimate_and_error(request: Request, based_on: str, information: str = "expected") -> tuple[float, float]:
    """The target's estimate and its standard error by the delta method."""
    likelihood, optimum = methods.optimum(request.design, based_on, request.quadrature)
    target, estimate = request.target, float(value_of(likelihood, request.target, optimum.values))
    covariance = np.nan_to_num(
        likelihood_covariance(likelihood, optimum.values, information, hold_zeros=True)
    )
    gradient = _gradient(likelihood, target, optimum.values)
    is_finite = np.isfinite(gradient).all()
    error = float(np.sqrt(max(gradient @ covariance @ gradient, 0.0))) if is_finite else 0.0
    value = abs(estimate)
    if not error > 1e-14 * value or (target.quantity == "correlation" and value == 1):
        raise MethodError(
            f"The estimate for {target.component} is on the boundary, where large-sample theory fails. "
            "Use profile."
        )
    return estimate, error


def _gradient(likelihood: Likelihood, target: Target, values: Array) -> Array:
    if likelihood.is_linear:
        return target.gradient(values)
    return slopes_in_values(values, lambda each: value_of(likelihood, target, each))


def _size(request: Request, variances: Array, estimate: float) -> float:
    """What a standard error is judged against. A covariance may well be near zero, so it takes its SDs."""
    if request.target.quantity != "covariance":
        return abs(estimate)
    correlation = quantities_of(request.design).target("correlation", request.target.component)
    return float(np.sqrt((np.asarray(correlation.bottom) @ variances).prod()))


def rests_on_few_levels(likelihood: Likelihood, values: Array, gradient: Array) -> bool:
    """Whether a function's standard error could be far larger, with each variance at its own upper limit."""
    errors, df = errors_and_df(likelihood, values)
    parts = np.nan_to_num(gradient[: len(df)]) * errors
    growth = df / chi2_quantile(0.025, df)
    return bool(np.linalg.norm(parts * growth) > _MOST_GROWTH * np.linalg.norm(parts))


def large_sample(request: Request, based_on: str = "reml", information: str = "expected") -> Limits:
    """The estimate plus and minus a normal quantile times its standard error."""
    target = request.target
    likelihood, optimum = methods.optimum(request.design, based_on, request.quadrature)
    estimate, error = estimate_and_error(request, based_on, information)
    quantiles = special.ndtri(request.tail) * np.array([1, -1])
    if target.quantity == "correlation":
        # Fisher's transformation keeps the limits inside the range, and is far closer to normal.
        relative_error = error / (1 - estimate**2)
        lower, upper = np.tanh(np.arctanh(estimate) + quantiles * relative_error)
    else:
        relative_error = error / (_size(request, optimum.variances, estimate) or 1e-300)
        lower, upper = estimate + quantiles * error
    # A variance that is small beside the noise has a large relative error, and yet may rest on many levels.
    is_rough = rests_on_few_levels(
        likelihood, optimum.values, _gradient(likelihood, target, optimum.values)
    ) or (relative_error > _MOST_RELATIVE_ERROR and is_profile_bearable(request.design))
    text = (
        f"The large-sample interval for {target.component} covers too seldom, since it is poorly known or "
        "rests on few levels. Use profile."
    )
    return Limits(estimate, lower, upper, cautions=(EstimateWarning(text),) * bool(is_rough))
