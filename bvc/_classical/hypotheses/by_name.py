"""Tests of a component, or of a fixed term, by name."""

from __future__ import annotations

import contextlib
import functools
import numbers
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from bvc._classical import methods
from bvc._classical.given import Variances, check_options, scaled_variances
from bvc._classical.hypotheses import f_tests, likelihood_ratio
from bvc._classical.hypotheses.power import rejection_rate
from bvc._classical.hypotheses.result import Tested, TestResult
from bvc._classical.hypotheses.wald import WALD_TESTS, default_test, wald
from bvc._classical.intervals.heterogeneity import cochran_q, is_meta_analysis
from bvc._classical.intervals.imbalance import inflation
from bvc._classical.intervals.one_way import OneWay
from bvc._classical.intervals.pivot import pivot, residual_squares
from bvc._classical.moments import oktaba
from bvc._classical.moments.chi_squares import probability_positive, satterthwaite_df
from bvc._classical.moments.equations import Table
from bvc._design.compressed import MAX_COMPRESSED
from bvc._design.formula.parts import term_name
from bvc._design.overlap import shared_with_fixed
from bvc._design.record import Design
from bvc._quantities.lookup import component_index, term_index
from bvc._quantities.totals import quantities_of
from bvc._support.arrays import dense
from bvc._support.errors import (
    BvcError,
    BvcWarning,
    EstimateWarning,
    MethodError,
    check_choice,
    check_level,
    unknown,
)
from bvc._support.names import PAIR_QUANTITIES, is_same_name

_RESIDUAL = Tested("residual", is_fixed=False)
# At this excess in the variance of a mean square, a 5% test rejects about 7% of the time.
_MOST_INFLATION = 1.3


def _from_table(
    build: Callable[[Table, int], f_tests.Ratio], design: Design, tested: Tested, based_on: str = "sequential"
) -> TestResult:
    table = methods.table(design, based_on)
    ratio = build(table, tested.row(table))
    sides = (f_tests.spelled(table, ratio.top), f_tests.spelled(table, ratio.bottom))
    result = TestResult(ratio.statistic, ratio.df, ratio.p, ratio.is_exact, tested.null, "", *sides)
    if build is f_tests.conventional and not result.exact:
        text = (
            "On these data the conventional ratio is not exact: its sides differ in expectation or "
            "are not chi-square. Use satterthwaite."
        )
        result = replace(result, warnings=(EstimateWarning(text),))
    return result


def _number(name: str, value: object, below: float = np.inf) -> float:
    if not isinstance(value, numbers.Real) or not 0 <= float(value) < below:
        raise BvcError(f"{name} must be a number from 0 to below {below:g}, not {value!r}.")
    return float(value)


def _tail(upper: float, lower: float, alternative: str) -> float:
    check_choice("alternative", alternative, ("greater", "less", "two-sided"))
    return float({"greater": upper, "less": lower, "two-sided": min(1.0, 2 * min(upper, lower))}[alternative])


def _exact_table(design: Design, tested: Tested) -> str | None:
    """The analysis of variance in which the row has an exact F test, if there is one."""
    for based_on in ("partial", "weighted_means"):
        with contextlib.suppress(MethodError):
            if _from_table(f_tests.synthesized_denominator, design, tested, based_on).exact:
                return based_on
    return None


def _exact_f(
    design: Design,
    tested: Tested,
    ratio: float | None = None,
    icc: float | None = None,
    alternative: str = "greater",
) -> TestResult:
    if (
        ratio is None
        and icc is None
        and alternative == "greater"
        and (tested.is_fixed or design.nested[:, term_index(design, tested.name)].any())
    ):
        if based_on := _exact_table(design, tested):
            return _from_table(f_tests.synthesized_denominator, design, tested, based_on)
        raise MethodError(f"There is no exact F test of {tested.name} in this layout. Use satterthwaite.")
    wald_pivot, hypothesis = pivot(design, tested.term(design, "A test of a ratio")), tested.null
    if icc is not None:
        if ratio is not None or len(design.terms) > 1:
            raise MethodError("An ICC has an exact test only if there is one random term. Give ratio= alone.")
        ratio, hypothesis = _number("icc", icc, 1) / (1 - icc), f"the ICC of {tested.name} is {icc:g}"
    elif ratio is not None:
        hypothesis = f"the ratio of {tested.name} is {_number('ratio', ratio):g}"
    statistic = wald_pivot.statistic(ratio or 0.0)
    p = _tail(special.fdtrc(*wald_pivot.df, statistic), special.fdtr(*wald_pivot.df, statistic), alternative)
    return TestResult(statistic, wald_pivot.df, p, True, hypothesis, "", tested.name, "residual")


def _chi_square(
    design: Design, tested: Tested, variance: float | None = None, alternative: str = "greater"
) -> TestResult:
    if tested != _RESIDUAL:
        raise MethodError("chi_square tests a claimed residual variance. Use exact_f or satterthwaite.")
    if variance is None or not _number("variance", variance):
        raise BvcError("Give the claimed residual variance, a positive number, as variance=.")
    squares, df = residual_squares(design)
    statistic = squares * design.scale**2 / variance
    p = _tail(special.chdtrc(df, statistic), special.chdtr(df, statistic), alternative)
    return TestResult(statistic, (df,), p, True, f"the residual variance is {variance:g}")


def _locally_best(design: Design, tested: Tested) -> TestResult:
    term = design.terms[tested.term(design, "locally_best")]
    if len(design.terms) > 1 or term.size > MAX_COMPRESSED:
        raise MethodError(
            f"locally_best needs one random term of at most {MAX_COMPRESSED:,} levels. Use exact_f."
        )
    total = design.n - design.fixed.rank
    statistic = float(((term.totals @ design.y) ** 2).sum() / total)
    totals = dense(design.fixed_totals(0)) @ design.fixed.whitener
    free = term.size - shared_with_fixed(design, 0).shape[1]
    values = np.linalg.eigvalsh(np.diag(term.counts) - totals @ totals.T)[-free:]
    p = probability_positive(np.append(values, 0.0) - statistic, np.append(np.ones(free), total - free))
    return TestResult(statistic, (), p, True, tested.null)


def _jeyaratnam_othman(design: Design, tested: Tested) -> TestResult:
    tested.term(design, "jeyaratnam_othman")
    one = OneWay(design, "jeyaratnam_othman", "exact_f or satterthwaite")
    if design.residual.cell_ss is None or one.sizes.min() < 2:
        raise MethodError(
            "jeyaratnam_othman needs each group's own variance, from two rows or more. Use exact_f."
        )
    errors, groups = design.residual.cell_ss / (one.sizes * (one.sizes - 1)), len(one.sizes)
    first = ((groups - 1) * errors.mean()) ** 2 / (errors.mean() ** 2 + (groups - 2) * (errors**2).mean())
    df, statistic = (float(first), satterthwaite_df(errors, one.sizes - 1)), one.spread / errors.mean()
    return TestResult(float(statistic), df, float(special.fdtrc(*df, statistic)), False, tested.null)


def _oktaba(plug_in: bool, design: Design, tested: Tested) -> TestResult:
    table, weights, value, df = oktaba.denominator(design, plug_in)
    if tested.name != table.rows[0].name:
        raise MethodError(f"Oktaba's test is of the fixed factor, {table.rows[0].name}. Use satterthwaite.")
    if value <= 0:
        raise MethodError(
            "The rows do not vary across columns, so Oktaba's test is undefined. Use satterthwaite."
        )
    statistic, both = float(table.mean_squares[0] / value), (float(table.df[0]), float(df))
    below = "plug-in of the column covariance" if weights is None else f_tests.spelled(table, weights)
    cautions = []
    if weights is None and not plug_in:
        cautions.append(EstimateWarning("Oktaba's denominator was not positive, so this is oktaba_plug_in."))
    p = float(special.fdtrc(*both, statistic))
    return TestResult(statistic, both, p, False, tested.null, "", tested.name, below, tuple(cautions))


_denominator = functools.partial(_from_table, f_tests.synthesized_denominator)
TESTS: dict[str, Callable[..., TestResult]] = {
    "exact_f": _exact_f,
    "chi_square": _chi_square,
    "satterthwaite": _denominator,
    "satterthwaite_denominator": _denominator,
    "tietjen_moore": _denominator,
    "satterthwaite_numerator": functools.partial(_from_table, f_tests.synthesized_numerator),
    "satterthwaite_both": functools.partial(_from_table, f_tests.synthesized_both),
    "conventional": functools.partial(_from_table, f_tests.conventional),
    "unweighted_means": lambda design, tested: _denominator(design, tested, "unweighted_means"),
    "weighted_means": lambda design, tested: _denominator(design, tested, "weighted_means"),
    "locally_best": _locally_best,
    "jeyaratnam_othman": _jeyaratnam_othman,
    "likelihood_ratio": likelihood_ratio.of_parameter,
    **{name: functools.partial(wald, df_method) for name, df_method in WALD_TESTS.items()},
    "oktaba": functools.partial(_oktaba, False),
    "oktaba_plug_in": functools.partial(_oktaba, True),
}


def tested_by_name(design: Design, name: str) -> tuple[Tested, tuple[BvcWarning, ...]]:
    """Look a name up. variance(x) and coef(x) settle one that is both, which otherwise means the variance."""
    fixed = [term_name(term) for term in design.formula.fixed]
    estimated = design.parameters.names[: design.parameters.estimated]
    pairs = [each for each in estimated if each not in design.components]
    tagged = re.fullmatch(r"(variance|coef|correlation|covariance)\((.+)\)", str(name))
    if tagged and name not in (*fixed, *design.components):
        inner = tagged[2].strip("` ")
        if tagged[1] in PAIR_QUANTITIES:
            return Tested(quantities_of(design).target(tagged[1], inner).component, is_fixed=False), ()
        if tagged[1] == "variance":
            return Tested(design.parameters.names[component_index(design, inner)], is_fixed=False), ()
        inner = next((known for known in fixed if is_same_name(known, inner)), inner)
        check_choice("fixed term", inner, fixed)
        return Tested(inner, is_fixed=True), ()
    if name in fixed and name in design.components:
        text = (
            f"{name} names both a variance and a fixed term, and was taken as the variance. Write "
            f"variance({name}) or coef({name})."
        )
        return Tested(name, is_fixed=False), (EstimateWarning(text),)
    if name in fixed:
        return Tested(name, is_fixed=True), ()
    if pairs and quantities_of(design).spelled(name) in pairs:
        return Tested(quantities_of(design).spelled(name), is_fixed=False), ()
    try:
        return Tested(design.parameters.names[component_index(design, name)], is_fixed=False), ()
    except BvcError:
        # C(dose) may also be called by its column, as in `means`.
        bare = [
            ":".join(str(part.expression.value) if part.as_factor else part.name for part in term)
            for term in design.formula.fixed
        ]
        spellings = zip([*fixed, *bare], fixed * 2, strict=True)
        if respelled := next((known for spelled, known in spellings if is_same_name(spelled, name)), None):
            return Tested(respelled, is_fixed=True), ()
        raise BvcError(unknown("term", name, [*design.components, *pairs, *fixed])) from None


def run_test(design: Design, name: str, method: str | None, options: dict[str, Any]) -> TestResult:
    """The named test; by default an exact one if there is one, else Satterthwaite's."""
    tested, cautions = tested_by_name(design, name)
    result = (_run if design.has_mean_squares else _run_by_likelihood)(design, tested, method, options)
    return replace(result, warnings=(*cautions, *result.warnings))


def _run_by_likelihood(
    design: Design, tested: Tested, method: str | None, options: dict[str, Any]
) -> TestResult:
    """Cochran's exact test in a meta-analysis, else the likelihood ratio; Wald's for a fixed term."""
    if tested.is_fixed and method is None:
        is_ml = options.get("based_on") == "ml" and design.formula.family
        method = "likelihood_ratio" if is_ml else default_test(design, tested, options.get("quadrature"))
    if tested.is_fixed and (method in WALD_TESTS or (method == "likelihood_ratio" and design.formula.family)):
        return _run(design, tested, method, options)
    if method is None:
        method = "chi_square" if is_meta_analysis(design) and not options else "likelihood_ratio"
    check_choice("test", method, TESTS)
    tested.place(design)
    if method == "chi_square" and is_meta_analysis(design):
        check_options(method, cochran_q, options)
        statistic, df = cochran_q(design, 0.0), design.n - design.fixed.rank
        return TestResult(statistic, (df,), float(special.chdtrc(df, statistic)), True, tested.null, method)
    if method != "likelihood_ratio":
        design.require_mean_squares(method, "Use likelihood_ratio, or model.test_against(simpler_model).")
    check_options(method, TESTS[method], options)
    return replace(TESTS[method](design, tested, **options), method=method)


def _is_nearly_f(design: Design, tested: Tested) -> bool:
    """Whether Satterthwaite's mean squares stay near chi-square, however large the other terms are."""
    table = methods.table(design, "partial")
    ratio = f_tests.synthesized_denominator(table, tested.row(table))
    variances = design.parameters.join(np.ones(len(design.terms)), 1e-6)
    if not tested.is_fixed:
        variances[term_index(design, tested.name)] = 0.0
    used = np.flatnonzero((ratio.top != 0) | (ratio.bottom != 0))
    return all(inflation(table, int(place), variances) <= _MOST_INFLATION for place in used)


def _run(design: Design, tested: Tested, method: str | None, options: dict[str, Any]) -> TestResult:
    if method is None and tested != _RESIDUAL and not options:
        with contextlib.suppress(MethodError):
            return _run(design, tested, "exact_f", {})
        try:
            if design.residual.is_zero or _is_nearly_f(design, tested):
                return _run(design, tested, "satterthwaite", {"based_on": "partial"})
        except MethodError:
            if design.residual.is_zero or (not tested.is_fixed and design.confounded):
                raise
        return _run(design, tested, default_test(design) if tested.is_fixed else "likelihood_ratio", {})
    if method is None:
        method = (
            "chi_square" if tested == _RESIDUAL else "satterthwaite" if "based_on" in options else "exact_f"
        )
    check_choice("test", method, TESTS)
    if tested == _RESIDUAL and method != "chi_square":
        raise MethodError(
            "The residual variance is never 0. Test a claimed value: method='chi_square', variance=."
        )
    check_options(method, TESTS[method], options)
    return replace(TESTS[method](design, tested, **options), method=method)


def power(design: Design, name: str, variances: Variances, alpha: float, based_on: str | None) -> float:
    """The probability that the F test of a random term rejects, at these true variances."""
    check_level(alpha, "alpha")
    design.require_mean_squares(
        "power", "Draw responses with model.simulate, and count how often test rejects."
    )
    tested, _ = tested_by_name(design, name)
    term = tested.term(design, "power")
    if based_on is None and design.nested[:, term].any():
        based_on = _exact_table(design, tested)
    table = methods.table(design, based_on or "partial")
    return rejection_rate(table, tested.row(table), scaled_variances(design, variances, "variances"), alpha)
