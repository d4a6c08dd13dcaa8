"""The test of a simpler model against one that holds it.

ML's likelihood ratio rejects a fixed term far too often with few levels, so coefficients get Kenward and
Roger's F test, and variances get REML's likelihood ratio.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg, special

from bvc._classical import methods
from bvc._classical.coefficients.spread import is_within_limits
from bvc._classical.hypotheses import likelihood_ratio, wald
from bvc._classical.hypotheses.result import TestResult
from bvc._classical.maximise.cone import Cone
from bvc._classical.maximise.descent import descend
from bvc._design.embedding import Embedding, embedding, held_coefficients
from bvc._design.overlap import free_levels
from bvc._design.record import Design
from bvc._likelihood.assembly import dense_order
from bvc._support.arrays import Array
from bvc._support.threads import blas_for

# Beyond the size at which F can be had, ML serves if every variance has this many df for each coefficient.
_ML_FROM_DF = 30


def test_of_two_models(
    design: Design, simpler: Design, based_on: str | None, quadrature: int | None
) -> TestResult:
    """`Model.test_against`."""
    nesting = embedding(design, simpler)
    if based_on is not None or nesting.has_same_fixed_part:
        return likelihood_ratio.against_simpler(design, simpler, nesting, based_on or "reml", quadrature)
    fewest = free_levels(design).min(initial=design.n)
    is_ml_close = fewest >= _ML_FROM_DF and design.n >= _ML_FROM_DF * design.fixed.rank
    is_too_large = is_ml_close and not is_within_limits(design)
    has_same_variances = design.parameters.estimated == simpler.parameters.estimated
    if is_too_large or (method := wald.default_test(design, None, quadrature)) == "likelihood_ratio":
        if has_same_variances and likelihood_ratio.needs_f(
            methods.optimum(design, "ml", quadrature)[0], quadrature
        ):
            return likelihood_ratio.of_separated(design, simpler, nesting, quadrature)
        return likelihood_ratio.against_simpler(design, simpler, nesting, "ml", quadrature)
    hypothesis = likelihood_ratio.simpler_holds(simpler)
    method = "welch" if method == "welch" else "kenward_roger"
    of_coefficients = wald.f_test(design, method, *held_coefficients(design, simpler), hypothesis, quadrature)
    of_coefficients = replace(of_coefficients, method=method)
    if has_same_variances:
        return of_coefficients
    return _with_variances(design, simpler, nesting, of_coefficients, quadrature)


def _with_variances(
    design: Design, simpler: Design, nesting: Embedding, f_test: TestResult, quadrature: int | None
) -> TestResult:
    """REML's statistic does not depend on the coefficients, so F adds to it as a chi-square of the same p."""
    with blas_for(dense_order(design)):
        rise, at_null, converged = _rise_to_simpler_variances(design, simpler, nesting.matrix, quadrature)
    count = f_test.df[0]
    rise += special.chdtri(count, f_test.p) if f_test.p else count * f_test.statistic
    result = likelihood_ratio.nested_result(design, simpler, nesting, rise, at_null, converged, is_reml=True)
    return replace(result, method=f"{result.method} with {f_test.method}")


def _rise_to_simpler_variances(
    design: Design, simpler: Design, matrix: Array, quadrature: int | None
) -> tuple[float, Array, bool]:
    """The fuller model's REML deviance, maximised over the variances that the simpler one allows."""
    likelihood, full = methods.optimum(design, "reml", quadrature)
    other, null = methods.optimum(simpler, "reml")
    cone = Cone.of(other)
    start = cone.nearest(null.values[: cone.parameters])
    reals = likelihood.start(matrix @ start)[len(matrix) :]
    through = linalg.block_diag(matrix, np.eye(len(reals)))
    best = descend(likelihood, cone, np.append(start, reals), through=through)
    at_null = design.parameters.truncated(matrix @ best.values[: cone.parameters])
    return max(best.deviance - full.deviance, 0.0), at_null, full.converged and best.converged
