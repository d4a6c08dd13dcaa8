"""Wald tests of the coefficients, at the REML variances."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from bvc._classical import methods
from bvc._classical.coefficients.tables import default_df_method, from_likelihood
from bvc._classical.hypotheses.result import Tested, TestResult
from bvc._design.record import Design
from bvc._likelihood.assembly import dense_order
from bvc._quantities.margins import hypothesis_of
from bvc._support.arrays import Array
from bvc._support.errors import ConvergenceWarning, EstimateWarning, MethodError
from bvc._support.threads import blas_for

WALD_TESTS = {"wald_satterthwaite": "satterthwaite", "kenward_roger": "kenward_roger", "welch": "welch"}


def wald(df_method: str, design: Design, tested: Tested, quadrature: int | None = None) -> TestResult:
    """That the term's marginal means are equal."""
    if not tested.is_fixed:
        raise MethodError(
            f"A Wald test is for a fixed term, and {tested.name} is a variance. Use likelihood_ratio."
        )
    weights, texts = hypothesis_of(design, tested.name)
    result = f_test(design, df_method, weights, np.zeros(len(weights)), tested.null, quadrature)
    return replace(result, warnings=(*map(EstimateWarning, texts), *result.warnings))


def default_test(design: Design, tested: Tested | None = None, quadrature: int | None = None) -> str:
    """The name of the test of a fixed term that holds its level at this fit.

    Wald's says nothing of coefficients that run off. For glmer's fit it is the likelihood ratio, as in drop1.
    """
    with blas_for(dense_order(design)):
        likelihood, optimum = methods.optimum(design, "reml", quadrature)
    df_method, lost = default_df_method(likelihood, optimum.variances), likelihood.lost_coefficients
    if lost.size and (
        tested is None
        or np.abs(hypothesis_of(design, tested.name)[0] @ lost).max() > 1e-7 * np.abs(lost).max()
    ):
        return "likelihood_ratio"
    return next((name for name, each in WALD_TESTS.items() if each == df_method), "likelihood_ratio")


def f_test(
    design: Design,
    df_method: str,
    weights: Array,
    claimed: Array,
    hypothesis: str,
    quadrature: int | None = None,
) -> TestResult:
    """That `weights` times the named coefficients are as `claimed`."""
    with blas_for(dense_order(design)):
        likelihood, optimum = methods.optimum(design, "reml", quadrature)
        uncertainty = from_likelihood(likelihood, optimum.values, df_method)
        statistic, df = uncertainty.f_test(weights, weights @ uncertainty.beta - claimed)
    cautions = likelihood.cautions(optimum.values)
    if not optimum.converged:
        cautions.append(ConvergenceWarning("REML did not converge, so this test may be wrong."))
    if df_method == "satterthwaite" and not optimum.variances[design.parameters.components].all():
        text = (
            "REML puts a variance at zero, and the degrees of freedom take it as known to be zero, so the "
            "p-value may be too small. kenward_roger allows for it."
        )
        cautions.append(EstimateWarning(text))
    p = special.fdtrc(len(weights), min(df, 1e12), statistic)
    return TestResult(
        statistic, (float(len(weights)), df), float(p), False, hypothesis, warnings=tuple(cautions)
    )
