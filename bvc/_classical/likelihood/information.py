"""The information matrix of a likelihood, and its inverse."""

from __future__ import annotations

import numpy as np

from bvc._classical.likelihood.cone import Chart, Cone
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
