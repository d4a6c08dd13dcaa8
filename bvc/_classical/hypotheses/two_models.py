"""The test of a simpler normal model against one that holds it.

ML's likelihood ratio rejects a fixed term far too often with few levels, so coefficients get Kenward and
Roger's F test, and variances get REML's likelihood ratio.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import optimize, special

from bvc._classical import methods
from bvc._classical.coefficients.spread import is_within_limits
from bvc._classical.hypotheses import likelihood_ratio, wald
from bvc._classical.hypotheses.result import TestResult
from bvc._classical.likelihood.roots import RootSurface
from bvc._design.embedding import Embedding, embedding, held_coefficients
from bvc._design.record import Design
from bvc._likelihood.deviance import dense_order
from bvc._support.arrays import Array
from bvc._support.threads import blas_for

# Beyond the size at which F can be had, ML serves if every variance has this many df for each coefficient.
_ML_FROM_DF = 30


def test_of_two_models(design: Design, simpler: Design, based_on: str | None) -> TestResult:
    """`Model.test_against`."""
    found = embedding(design, simpler)
    if based_on is not None or found.has_same_fixed_part:
        return likelihood_ratio.against_simpler(design, simpler, found, based_on or "reml")
    fewest = design.free_levels.min(initial=design.n)
    is_ml_close = fewest >= _ML_FROM_DF and design.n >= _ML_FROM_DF * design.fixed.rank
    if is_ml_close and not is_within_limits(design):
        return likelihood_ratio.against_simpler(design, simpler, found, "ml")
    hypothesis = likelihood_ratio.simpler_holds(simpler)
    method = "welch" if wald.default_wald_test(design) == "welch" else "kenward_roger"
    of_coefficients = wald.f_test(design, method, *held_coefficients(design, simpler), hypothesis)
    of_coefficients = replace(of_coefficients, method=method)
    if design.parameters.estimated == simpler.parameters.estimated:
        return of_coefficients
    return _with_variances(design, simpler, found, of_coefficients)


def _with_variances(design: Design, simpler: Design, found: Embedding, f_test: TestResult) -> TestResult:
    """REML's statistic does not depend on the coefficients, so F adds to it as a chi-square of the same p."""
    with blas_for(dense_order(design)):
        rise, at_null, converged = _rise_to_simpler_variances(design, simpler, found.matrix)
    count = f_test.df[0]
    rise += special.chdtri(count, f_test.p) if f_test.p else count * f_test.statistic
    df = likelihood_ratio.parameters_beyond(design, simpler)
    result = likelihood_ratio.nested_result(design, simpler, found, df, rise, at_null, converged, "reml")
    return replace(result, method=f"{result.method} with {f_test.method}")


def _rise_to_simpler_variances(design: Design, simpler: Design, matrix: Array) -> tuple[float, Array, bool]:
    """The fuller model's REML deviance, maximised over the variances that the simpler one allows."""
    (likelihood, full), (own, null) = (methods.optimum(each, "reml") for each in (design, simpler))
    surface = RootSurface(own, null.variances)
    # Nothing has a slope in a root that is 0, so the search starts beside it.
    units = 1e4 * surface.step_sizes(surface.start)
    start = np.where(surface.is_diagonal, 1.0, surface.start / units)

    def variances(point: Array) -> Array:
        return design.parameters.truncated(matrix @ surface.variances(point * units))

    def rise(point: Array) -> tuple[float, Array]:
        at, steps = likelihood.at(variances(point)), 1e-3 * np.eye(len(point))
        up, down = (surface.variances((point + sign * steps) * units) for sign in (1, -1))
        return at.deviance - full.deviance, (up - down) / 2e-3 @ matrix.T @ at.gradient

    floors = np.where(surface.is_diagonal, 1e-3, -np.inf)
    best = optimize.minimize(rise, start, jac=True, method="L-BFGS-B", bounds=optimize.Bounds(floors, np.inf))
    at_null = variances(np.where(best.x <= floors, 0.0, best.x))
    return max(float(best.fun), 0.0), at_null, full.converged and best.status != 1
