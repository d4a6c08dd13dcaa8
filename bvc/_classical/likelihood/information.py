"""The information matrix of a likelihood, and its inverse."""

from __future__ import annotations

import numpy as np

from bvc._classical.likelihood.cone import Chart, Cone
from bvc._design.record import Design
from bvc._likelihood.deviance import Likelihood
from bvc._support.arrays import Array
from bvc._support.errors import MethodError, check_choice


def likelihood_information(likelihood: Likelihood, variances: Array, kind: str) -> Array:
    """The expected or observed information at scaled variances."""
    check_choice("information", kind, ("expected", "observed"))
    key, results = (
        ("information", likelihood.is_reml, kind, variances.tobytes()),
        likelihood.design.results,
    )
    if key not in results:
        results[key] = getattr(likelihood.at(variances), kind) / 2
    return np.array(results[key])


def on_boundary(design: Design, variances: Array) -> int:
    """How many parameters lie on the boundary: m (m + 1) / 2 for a matrix with m eigenvalues of zero."""
    parameters, count = design.parameters, 0
    for place in parameters.components:
        if place == (places := parameters.matrix_at(place))[0, 0]:
            values = np.linalg.eigvalsh(variances[places])
            zeros = int((values <= 1e-10 * max(values[-1], design.residual.guess)).sum())
            count += zeros * (zeros + 1) // 2
    return count


def errors_and_df(likelihood: Likelihood, variances: Array) -> tuple[Array, Array]:
    """Each estimated parameter's standard error, even on the boundary, and the degrees of freedom behind it.

    Those are Satterthwaite's for its score, tr(P V_k)^2 / tr(P V_k P V_k). A covariance has the fewer of its
    variances'.
    """
    parameters = likelihood.design.parameters
    own = slice(parameters.estimated)
    information = likelihood_information(likelihood, variances, "expected")[own]
    diagonal = information[:, own].diagonal()
    df = np.maximum(2 * (information @ variances) ** 2 / diagonal, 1.0)
    inverse = np.linalg.pinv(information[:, own] / np.sqrt(np.outer(diagonal, diagonal)), hermitian=True)
    return np.sqrt(inverse.diagonal() / diagonal), df[parameters.pairs[:, own]].min(axis=0)


def likelihood_covariance(likelihood: Likelihood, variances: Array, kind: str, hold_zeros: bool) -> Array:
    """The inverse information. With `hold_zeros`, what is on the boundary stays there; a zero gets NaN."""
    design = likelihood.design
    directions, bending = np.eye(len(variances))[:, : design.parameters.estimated], np.zeros(())
    if hold_zeros and design.is_structured:
        # The singular matrices form a curved surface. Where the likelihood still rises across it, that
        # curvature is part of what is observed along it.
        cone = Cone.of(design)
        gradient = likelihood.at(variances).gradient if kind == "observed" else np.zeros(len(variances))
        chart = Chart(cone, cone.nearest(variances), gradient)
        directions, bending = (
            chart.directions[:, chart.is_inside],
            np.diag(chart.bending[chart.is_inside]) / 2,
        )
    elif hold_zeros:
        directions = directions[:, variances > 0]
    information = directions.T @ likelihood_information(likelihood, variances, kind) @ directions + bending
    scaling = np.outer(*[1 / np.sqrt(np.abs(np.diag(information)))] * 2)
    if np.linalg.eigvalsh(information * scaling).min(initial=1.0) < 1e-11:
        raise MethodError(
            f"The {kind} information is singular here, so it gives no standard errors. Use profile."
        )
    matrix = directions @ (np.linalg.inv(information * scaling) * scaling) @ directions.T
    is_held = ~directions.any(axis=1)
    matrix[is_held], matrix[:, is_held] = np.nan, np.nan
    return matrix
