"""The information matrix of a likelihood, and the normal interval that it gives."""

from __future__ import annotations

import numpy as np
from scipy import special

from bvc._classical import methods
from bvc._classical.intervals.limits import Limits, Request
from bvc._likelihood.deviance import Likelihood
from bvc._support.arrays import Array
from bvc._support.errors import EstimateWarning, MethodError, check_choice


def likelihood_information(likelihood: Likelihood, variances: Array, kind: str) -> Array:
    """The expected or observed information at scaled variances."""
    check_choice("information", kind, ("expected", "observed"))
    key, results = (
        ("information", likelihood.restricted, kind, variances.tobytes()),
        likelihood.design.results,
    )
    if key not in results:
        results[key] = getattr(likelihood.at(variances), kind) / 2
    return np.array(results[key])


def likelihood_covariance(likelihood: Likelihood, variances: Array, kind: str, hold_zeros: bool) -> Array:
    """The inverse information. With `hold_zeros`, a variance at zero is taken as known and gets NaN."""
    free = np.flatnonzero((variances > 0) | (not hold_zeros))
    information = likelihood_information(likelihood, variances, kind)[np.ix_(free, free)]
    scaling = np.outer(*[1 / np.sqrt(np.abs(np.diag(information)))] * 2)
    if np.linalg.eigvalsh(information * scaling)[0] < 1e-11:
        raise MethodError(
            f"The {kind} information is singular here, so it gives no standard errors. Use profile."
        )
    matrix = np.full((len(variances), len(variances)), np.nan)
    matrix[np.ix_(free, free)] = np.linalg.inv(information * scaling) * scaling
    return matrix


def estimate_and_error(request: Request, based_on: str, information: str = "expected") -> tuple[float, float]:
    """The target's estimate and its standard error by the delta method."""
    likelihood, optimum = methods.optimum(request.design, based_on)
    target, variances = request.target, optimum.variances
    covariance = np.nan_to_num(likelihood_covariance(likelihood, variances, information, hold_zeros=True))
    gradient = target.gradient(variances)
    error = float(np.sqrt(max(gradient @ covariance @ gradient, 0.0)))
    if error <= 1e-14 * abs(target.value(variances)):
        raise MethodError(
            f"The estimate for {target.component} is on the boundary, where large-sample theory fails. "
            "Use profile."
        )
    return float(target.value(variances)), error


def large_sample(request: Request, based_on: str = "reml", information: str = "expected") -> Limits:
    """The estimate plus and minus a normal quantile times its standard error."""
    estimate, error = estimate_and_error(request, based_on, information)
    margin = -special.ndtri(request.tail) * error
    cautions = []
    if error > 0.2 * abs(estimate):
        cautions.append(
            EstimateWarning(
                f"The large-sample interval for {request.target.component} covers too seldom, since its "
                "standard error is over a fifth of the estimate. Use profile."
            )
        )
    return Limits(estimate, estimate - margin, estimate + margin, cautions=tuple(cautions))
