"""Likelihood-ratio tests: of one parameter, or against a simpler model.

A variance of zero lies on the boundary, so the statistic is a mixture of chi-squares (Self and Liang 1987).
With one parameter on the boundary, the mixture is half df - 1 and half df. With more, its weights depend on
the layout, and that same mixture bounds the p-value from above (Kodde and Palm 1986).
"""

from __future__ import annotations

import functools
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np
from scipy import special

from bvc._classical import methods
from bvc._classical.coefficients.spread import is_within_limits
from bvc._classical.coefficients.tables import df_under_hypothesis
from bvc._classical.hypotheses.result import Tested, TestResult
from bvc._classical.intervals.bootstrap import refit, replicate, without_failures
from bvc._classical.maximise import bartlett
from bvc._classical.maximise.descent import Optimum
from bvc._classical.maximise.information import on_boundary
from bvc._classical.maximise.search import at_variances, highest_peak
from bvc._design.embedding import Embedding, held_coefficients
from bvc._design.overlap import free_levels
from bvc._design.record import Design
from bvc._likelihood.assembly import dense_order
from bvc._likelihood.objective import Likelihood
from bvc._likelihood.projection import projection_of
from bvc._quantities.margins import hypothesis_of
from bvc._support.arrays import Array
from bvc._support.errors import BvcWarning, ConvergenceWarning, EstimateWarning, MethodError, check_choice
from bvc._support.threads import blas_for

# A smaller rise in the deviance is only the optimiser's own error.
NO_RISE = 1e-7
_FEW_LEVELS = 30


def unsettled(converged: bool, rise: float) -> list[BvcWarning]:
    """A caution unless both fits converged. A null fit that beats the full one shows that one did not."""
    text = "A fit in this test did not converge, so its p-value may be wrong."
    return [] if converged and rise > -1e-4 else [ConvergenceWarning(text)]


def mixture_p(statistic: float, df: int, on_boundary: int) -> float:
    """The p-value when `on_boundary` of the `df` parameters that are held lie on the boundary."""
    if not statistic:
        return 1.0
    if not on_boundary:
        return float(special.chdtrc(df, statistic))
    return float(special.chdtrc(df, statistic) + (special.chdtrc(df - 1, statistic) if df > 1 else 0.0)) / 2


def _statistic(design: Design, place: int, full: Optimum, null: Optimum) -> float:
    is_zero = design.to_formula[place] @ full.variances == 0
    rise = null.deviance - full.deviance
    return 0.0 if is_zero or rise < NO_RISE else float(rise)


def _refitted(is_reml: bool, place: int, design: Design) -> float:
    full, null = refit(design, is_reml), refit(design, is_reml, place)
    return np.nan if full is None or null is None else _statistic(design, place, full, null)


def of_parameter(
    design: Design,
    tested: Tested,
    based_on: str = "reml",
    replicates: int | None = None,
    seed: int | None = None,
    executor: Executor | None = None,
    quadrature: int | None = None,
) -> TestResult:
    """That a covariance is zero; or that a variance is, and with it its covariances."""
    if tested.is_fixed and design.formula.family:
        return _of_coefficients(design, tested, based_on, quadrature)
    place = tested.term(design, "likelihood_ratio") if design.has_mean_squares else tested.place(design)
    is_variance = bool(design.parameters.is_variance[place])
    df = len(design.parameters.matrix_at(place)) if is_variance else 1
    with blas_for(dense_order(design)):
        likelihood, full = methods.optimum(design, based_on, quadrature)
        null = highest_peak(likelihood, place)
    statistic, cautions = _statistic(design, place, full, null), tuple(likelihood.cautions(full.values))
    if replicates is None:
        factor = 1.0 if is_variance or quadrature == 1 else bartlett.factor_of_correlation(design, place)
        p = mixture_p(statistic / factor, df, is_variance)
        if seed is not None or executor is not None:
            cautions += (
                EstimateWarning("Without replicates= nothing is simulated, so no seed or executor is used."),
            )
        if on_boundary(design, null.variances) > is_variance:
            text = (
                "Another variance is on the boundary too, so the 50:50 mixture is rough."
                if is_variance
                else "A variance is on the boundary, so the chi-square is rough."
            )
            cautions += (EstimateWarning(text + " Simulate with replicates=." * likelihood.is_linear),)
    else:
        task = functools.partial(_refitted, likelihood.is_reml, place)
        values, failures = without_failures(
            replicate(design, null.variances, task, replicates, seed, executor)
        )
        cautions += failures
        p = (1 + (values >= statistic).sum()) / (1 + len(values))
    cautions += (*unsettled(full.converged and null.converged, null.deviance - full.deviance),)
    hypothesis = tested.null if is_variance else f"the correlation {tested.name} is 0"
    return TestResult(statistic, (df,), float(p), False, hypothesis, warnings=cautions)


def _of_coefficients(design: Design, tested: Tested, based_on: str, quadrature: int | None) -> TestResult:
    """That a family's marginal means are equal, by ML."""
    weights, texts = hypothesis_of(design, tested.name)
    with blas_for(dense_order(design)):
        likelihood, full = methods.optimum(design, "ml", quadrature)
        null = highest_peak(held := likelihood.holding(weights))
    rise = null.deviance - full.deviance
    is_corrected = based_on != "ml" and needs_f(likelihood, quadrature)
    cautions = [
        *map(EstimateWarning, texts),
        *likelihood.cautions(full.values),
        *ratio_doubts(design, False, is_corrected),
    ]
    cautions += unsettled(full.converged and null.converged, rise)
    statistic = float(rise) if rise > NO_RISE else 0.0
    p = mixture_p(statistic, len(weights), 0)
    result = TestResult(statistic, (len(weights),), p, False, tested.null, warnings=tuple(cautions))
    return _referred_to_f(result, held, null, weights) if is_corrected else result


def needs_f(likelihood: Likelihood, quadrature: int | None) -> bool:
    """Whether the ratio stands in for Wald's F under separation, and so must allow for few levels itself."""
    is_separated, design = likelihood.lost_coefficients.size, likelihood.design
    return bool(is_separated and design.terms and quadrature != 1 and is_within_limits(design))


def _referred_to_f(result: TestResult, held: Likelihood, null: Optimum, weights: Array) -> TestResult:
    """In a normal model of df + q + 1 units, the ratio is their number times log(1 + q F / df)."""
    count, df = len(weights), df_under_hypothesis(held, null.values, weights)
    statistic = np.expm1(min(result.statistic / (df + count + 1), 600)) * df / count
    return replace(result, df=(float(count), df), p=float(special.fdtrc(count, df, statistic)))


def of_separated(design: Design, simpler: Design, nesting: Embedding, quadrature: int | None) -> TestResult:
    """ML's ratio against a model that lacks only coefficients, referred to F."""
    result = against_simpler(design, simpler, nesting, "ml", quadrature, allows_for_coefficients=True)
    weights = held_coefficients(design, simpler)[0]
    with blas_for(dense_order(design)):
        held = methods.optimum(design, "ml", quadrature)[0].holding(weights)
        return _referred_to_f(result, held, highest_peak(held), weights)


def against_simpler(
    design: Design,
    simpler: Design,
    nesting: Embedding,
    based_on: str,
    quadrature: int | None = None,
    allows_for_coefficients: bool = False,
) -> TestResult:
    """That the simpler model holds. For REML the fixed parts must agree."""
    check_choice("likelihood", based_on, methods.LIKELIHOODS)
    if based_on == "reml" and not nesting.has_same_fixed_part:
        raise MethodError(
            "REML cannot compare models whose fixed parts differ. Leave based_on out, or use based_on='ml'."
        )
    parameters_beyond(design, simpler)  # it refuses before the fits
    with blas_for(dense_order(design)):
        likelihood, full = methods.optimum(design, based_on, quadrature)
        if not likelihood.is_reml:
            other, null = methods.optimum(simpler, "ml", quadrature if simpler.terms else None)
            rise = 2 * (likelihood.log_likelihood(full.deviance) - other.log_likelihood(null.deviance))
            at_null, converged = design.parameters.truncated(nesting.matrix @ null.variances), null.converged
            if likelihood.probes or other.probes:  # their errors cancel only within one model
                at_null = design.parameters.truncated(nesting.matrix @ null.values[: len(null.variances)])
                rise = (
                    _deviance_under(likelihood, at_null, *held_coefficients(design, simpler)) - full.deviance
                )
        else:  # its constant depends on how X is coded, so one model must give both values
            null = methods.optimum(simpler, "reml", quadrature if simpler.terms else None)[1]
            at_null = design.parameters.truncated(nesting.matrix @ null.values[: len(null.variances)])
            held = at_variances(likelihood, at_null)
            rise, converged = held.deviance - full.deviance, null.converged and held.converged
    converged = converged and full.converged
    result = nested_result(
        design, simpler, nesting, rise, at_null, converged, likelihood.is_reml, allows_for_coefficients
    )
    return replace(result, warnings=(*likelihood.cautions(full.values), *result.warnings))


def _deviance_under(likelihood: Likelihood, variances: Array, weights: Array, claimed: Array) -> float:
    """ML's least at these variances, if these combinations of the coefficients have the claimed values."""
    if not likelihood.is_linear:
        return at_variances(likelihood.holding(weights, claimed), variances).deviance
    design, point = likelihood.design, likelihood.at(variances)
    gaps = (weights @ point.coefficients - claimed) / design.scale
    covariance = projection_of(design, variances).coefficient_covariance(weights @ design.fixed.to_raw)
    return float(point.deviance + gaps @ np.linalg.solve(covariance, gaps))


def parameters_beyond(design: Design, simpler: Design) -> int:
    """How many more the fuller model has. Refuses two that are the same."""
    df = design.parameters.estimated - simpler.parameters.estimated + design.fixed.rank - simpler.fixed.rank
    if df <= 0:
        raise MethodError("These are the same model, so there is nothing to test. Leave a term out of one.")
    return df


def nested_result(
    design: Design,
    simpler: Design,
    nesting: Embedding,
    rise: float,
    at_null: Array,
    converged: bool,
    is_reml: bool,
    allows_for_coefficients: bool = False,
) -> TestResult:
    """The test, from the rise in the deviance and the simpler model's estimate in the fuller one's terms."""
    df, based_on = parameters_beyond(design, simpler), "reml" if is_reml else "ml"
    statistic = float(rise) if rise > NO_RISE else 0.0
    held = on_boundary(design, nesting.matrix @ (simpler.parameters.is_variance * simpler.residual.guess))
    allows_for_coefficients |= nesting.has_same_fixed_part or is_reml
    cautions = ratio_doubts(design, on_boundary(design, at_null) > held, allows_for_coefficients)
    cautions += unsettled(converged, rise)
    # On the boundary the mixture is conservative with few levels, and needs no correction.
    factor = bartlett.factor_of_models(design, simpler, df) if is_reml and not held else 1.0
    return TestResult(
        statistic,
        (df,),
        mixture_p(statistic / factor, df, held),
        False,
        simpler_holds(simpler),
        f"likelihood_ratio ({based_on}{', Bartlett-corrected' * (factor > 1)})",
        warnings=tuple(cautions),
        conservative=held > 1,
    )


def ratio_doubts(
    design: Design, is_null_on_boundary: bool, allows_for_coefficients: bool
) -> list[BvcWarning]:
    messages = []
    if is_null_on_boundary:
        messages.append(
            "The simpler model's own estimate is on the boundary, so the p-value is rough. Also compare the "
            "two models without the variance or correlation that its fit warns of."
        )
    fewest = int(free_levels(design).min(initial=design.n - design.fixed.rank))
    if not allows_for_coefficients and fewest < _FEW_LEVELS:
        messages.append(
            f"A variance rests on only {fewest} degrees of freedom, and with so few the likelihood ratio "
            "gives fixed effects a p-value that is too small. If it is close, see the coefficients' "
            "posterior."
        )
    return [EstimateWarning(text) for text in messages]


def simpler_holds(design: Design) -> str:
    """The hypothesis, in words."""
    columns = design.composition.residual_column if design.composition else {}
    options = (f"{role}={name!r}" for role, name in columns.items())
    return f"the simpler model holds: {', '.join([design.formula.text, *options])}"
