"""Likelihood-ratio tests: of a variance, a correlation or a fixed term, or against a simpler model."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from bvc._classical.families.cautions import dispersion_cautions, separation_cautions
from bvc._classical.families.maximum import Maximum, checked_nodes, maximum_of, require_ml
from bvc._classical.families.surface import Restriction
from bvc._classical.hypotheses import likelihood_ratio
from bvc._classical.hypotheses.by_name import TESTS, tested_by_name
from bvc._classical.hypotheses.result import TestResult
from bvc._classical.likelihood.information import on_boundary
from bvc._design.embedding import embedding
from bvc._design.formula import term_name
from bvc._design.record import Design
from bvc._support.errors import (
    BvcError,
    BvcWarning,
    EstimateWarning,
    MethodError,
    check_choice,
    unknown,
)


def test_of_term(design: Design, name: str, method: str | None, options: dict[str, Any]) -> TestResult:
    """`Model.test`."""
    check_choice("test", method or "likelihood_ratio", TESTS)
    if method not in (None, "likelihood_ratio"):
        design.require_intercepts(str(method), "")
    for option in options.keys() - {"quadrature", "based_on"}:
        raise BvcError(unknown(f"option for a {design.law.title} response:", option, ["quadrature"]))
    require_ml(design, options.get("based_on"))
    (tested, cautions), nodes = tested_by_name(design, name), checked_nodes(design, options.get("quadrature"))
    if tested.is_fixed:
        restriction = Restriction(coefficients=_coefficients_of(design, tested.name))
        df, is_variance, hypothesis = len(restriction.coefficients), False, tested.null
    else:
        restriction = Restriction(place := tested.place(design))
        is_variance = bool(design.parameters.is_variance[place])
        df = len(design.parameters.matrix_at(place)) if is_variance else 1
        hypothesis = tested.null if is_variance else f"the correlation {tested.name} is 0"
    full, null = maximum_of(design, nodes), maximum_of(design, nodes, restriction)
    rise = null.deviance - full.deviance
    statistic = rise if rise > likelihood_ratio.NO_RISE else 0.0
    doubts = [*cautions, *_about_the_model(full)]
    if on_boundary(design, null.variances) > is_variance and not tested.is_fixed:
        doubts.append(EstimateWarning("Another variance is on the boundary too, so the p-value is rough."))
    doubts += likelihood_ratio.ratio_doubts(design, False, not tested.is_fixed)
    doubts += likelihood_ratio.unsettled(full.converged and null.converged, rise)
    p = likelihood_ratio.mixture_p(statistic, df, is_variance)
    return TestResult(statistic, (df,), p, False, hypothesis, "likelihood_ratio", warnings=tuple(doubts))


def _coefficients_of(design: Design, name: str) -> tuple[int, ...]:
    formula, fixed = design.formula, design.fixed
    term = next(each for each in formula.fixed if term_name(each) == name)
    if within := [each for each in formula.fixed if set(term) < set(each)]:
        raise MethodError(
            f"{name} is part of {term_name(within[0])}, so its own coefficients depend "
            "on the coding. Test that term, or use model.test_against(simpler_model)."
        )
    places = np.flatnonzero([fixed.columns[index].term == term for index in fixed.kept])
    if not len(places):
        raise MethodError(f"The other fixed terms already span {name}, so there is nothing to test.")
    return tuple(places.tolist())


def test_of_simpler(design: Design, simpler: Design, based_on: str | None) -> TestResult:
    """`Model.test_against`."""
    found, df = embedding(design, simpler), likelihood_ratio.parameters_beyond(design, simpler)
    require_ml(design, based_on)
    full, null = maximum_of(design, 1), maximum_of(simpler, 1)
    rise, at_null = 2 * (full.log_likelihood - null.log_likelihood), found.matrix @ null.variances
    converged = full.converged and null.converged
    result = likelihood_ratio.nested_result(design, simpler, found, df, rise, at_null, converged, "ml")
    return replace(result, warnings=(*_about_the_model(full), *result.warnings))


def _about_the_model(full: Maximum) -> list[BvcWarning]:
    """Both make a p-value too small or too rough."""
    return [*separation_cautions(full), *dispersion_cautions(full)]
