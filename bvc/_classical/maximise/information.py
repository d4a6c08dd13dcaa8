"""The information matrix of a likelihood, and its inverse."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bvc._classical.maximise.cone import Chart, Cone
from bvc._design.record import Design
from bvc._likelihood.objective import Likelihood
from bvc._support.arrays import Array
from bvc._support.errors import MethodError, check_choice
from bvc._support.memory import remembered


def likelihood_information(likelihood: Likelihood, values: Array, kind: str) -> Array:
    """The expected or observed information."""
    check_choice("information", kind, ("expected", "observed"))
    kind = kind if likelihood.is_linear else "observed"
    key = ("information", likelihood.key, kind, values.tobytes())
    return np.array(remembered(likelihood.design, key, lambda: getattr(likelihood.at(values), kind) / 2))


def slopes_in_values(values: Array, function: Callable[[Array], Array]) -> Array:
    """The derivatives of a cheap function of many values at once, along the last axis."""
    steps = 1e-6 * np.diag(np.maximum(np.abs(values), 1e-3))
    up, further = np.split(function(values + np.vstack([steps, 2 * steps])), 2)  # a variance may be zero
    return (2 * up - further / 2 - 1.5 * function(values[None])).T / steps.diagonal()


def coefficient_covariance(likelihood: Likelihood, values: Array) -> Array:
    """That of the named coefficients, where those are among the values. It allows for the variances."""
    slopes = likelihood.coefficients(np.eye(len(values))).T - likelihood.coefficients(0 * values)[:, None]
    return slopes @ np.nan_to_num(likelihood_covariance(likelihood, values, "observed", True)) @ slopes.T


def on_boundary(design: Design, variances: Array) -> int:
    """How many parameters lie on the boundary: m (m + 1) / 2 for a matrix with m eigenvalues of zero."""
    parameters, count = design.parameters, 0
    for place in parameters.components:
        if place == (places := parameters.matrix_at(place))[0, 0]:
            values = np.linalg.eigvalsh(variances[places])
            zeros = int((values <= 1e-10 * max(values[-1], design.residual.guess)).sum())
            count += zeros * (zeros + 1) // 2
    return count


def errors_and_df(likelihood: Likelihood, values: Array) -> tuple[Array, Array]:
    """Each estimated parameter's standard error, even on the boundary, and the degrees of freedom behind it.

    Those are Satterthwaite's for its score, tr(P V_k)^2 / tr(P V_k P V_k). A covariance has the fewer of its
    variances'.
    """
    likelihood, variances = likelihood.linearised(values)
    parameters = likelihood.design.parameters
    estimated = slice(parameters.estimated)
    information = likelihood_information(likelihood, variances, "expected")[estimated]
    diagonal = information[:, estimated].diagonal()
    df = np.maximum(2 * (information @ variances) ** 2 / diagonal, 1.0)
    inverse = np.linalg.pinv(
        information[:, estimated] / np.sqrt(np.outer(diagonal, diagonal)), hermitian=True
    )
    return np.sqrt(inverse.diagonal() / diagonal), df[parameters.pairs[:, estimated]].min(axis=0)


def likelihood_covariance(likelihood: Likelihood, values: Array, kind: str, hold_zeros: bool) -> Array:
    """The inverse information. With `hold_zeros`, what is on the boundary stays there; a zero gets NaN."""
    parameters, bending = likelihood.design.parameters, np.zeros(())
    directions = np.delete(np.eye(len(values)), slice(parameters.estimated, len(parameters)), axis=1)
    if hold_zeros:
        # The singular matrices form a curved surface. Where the likelihood still rises across it, that
        # curvature is part of what is observed along it.
        is_curved = parameters.matrices and (kind == "observed" or not likelihood.is_linear)
        cone = Cone.of(likelihood)
        chart = Chart(cone, cone.nearest(values), likelihood.at(values).gradient if is_curved else 0 * values)
        directions = chart.directions[:, chart.is_inside]
        bending = np.diag(chart.bending[chart.is_inside]) / 2
    information = directions.T @ likelihood_information(likelihood, values, kind) @ directions + bending
    scaling = np.outer(*[1 / np.sqrt(np.abs(np.diag(information)))] * 2)
    if np.linalg.eigvalsh(information * scaling).min(initial=1.0) < 1e-11:
        raise MethodError(
            f"The {kind} information is singular here, so it gives no standard errors. Use profile."
        )
    matrix = directions @ (np.linalg.inv(information * scaling) * scaling) @ directions.T
    is_held = ~directions.any(axis=1)
    matrix[is_held], matrix[:, is_held] = np.nan, np.nan
    return matrix
