"""What the arguments of `Model` add to a parsed formula: the residual, the family and related levels."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

from bvc._design.formula.parser import parse_formula, parse_grouping, parse_measure
from bvc._design.formula.parts import Formula, quoted
from bvc._structures.families.registry import family_named
from bvc._support.errors import FormulaError
from bvc._support.names import is_same_name
from bvc._tables.names import name_key


def with_residual(formula: Formula, by: object, weights: object, known_variance: object) -> Formula:
    """The formula with the arguments of `Model` that describe the residual."""
    given = {"residual_by": by, "weights": weights, "known_variance": known_variance}
    named = {argument: value for argument, value in given.items() if value is not None}
    for argument, value in named.items():
        if not isinstance(value, str) or not value:
            kind = "empty text" if isinstance(value, str) else f"a {type(value).__name__}"
            raise FormulaError(
                f"{argument} takes the name of one column, not {kind}. Add the values to the data, and name "
                "their column."
            )
    if "known_variance" in named and len(named) > 1:
        raise FormulaError(
            "known_variance gives each row's whole residual variance, so it cannot go with "
            f"{next(iter(named))}. Keep one of them."
        )
    if len(formula.traits) > 1 and (refused := [argument for argument in named if argument != "weights"]):
        raise FormulaError(
            f"{refused[0]} does not work with several traits, whose residuals have one covariance matrix. "
            "Fit one trait at a time."
        )
    return replace(
        formula,
        residual_grouping=parse_grouping(by) if isinstance(by, str) else None,
        weights=parse_measure(weights) if isinstance(weights, str) else None,
        known_variance=parse_measure(known_variance) if isinstance(known_variance, str) else None,
    )


def related_groupings(formula: Formula, names: Iterable[object]) -> dict[str, str]:
    """The grouping that each key of `related` stands for. Keys that stand for none are left out.

    A key is a grouping as the formula writes it, or else one of the columns of an overlay.
    """
    groupings: dict[str, str] = {}
    for name in names:
        bars = [bar for bar in formula.random if is_same_name(bar.name, name)]
        bars = bars or [bar for bar in formula.random if name_key(bar.name) == name_key(name)]
        overlays = (bar for bar in formula.random if bar.parts == (bar.overlay,) and name in bar.factors)
        if bar := next(iter(bars or overlays), None):
            groupings[str(name)] = next(each.name for each in formula.random if each.grouping == bar.grouping)
    return groupings


def with_family(formula: Formula, family: object, link: object) -> Formula:
    """The formula with its family. For the binomial, cbind() is one response: successes and failures."""
    law = family_named(family, link)
    if law is None:
        return formula
    instead = {
        "residual_by": "It has no residual variance. For extra variation, add a term such as (1|row).",
        "weights": "For several trials a row, write cbind(successes, failures)."
        if law.has_trials
        else "For an exposure, add offset(log(exposure)) to the formula.",
        "known_variance": "A row's variance follows from its mean.",
    }
    for argument in (argument for argument in instead if getattr(formula, argument)):
        raise FormulaError(f"{argument} does not work with a {law.title} response. {instead[argument]}")
    if len(formula.traits) > 1 + law.has_trials:
        raise FormulaError(
            f"Several traits do not work with a {law.title} response. Fit one trait at a time."
            + " Here cbind() takes two columns: the successes and the failures." * law.has_trials
        )
    return replace(formula, traits=(formula.response,), family=law)


def with_all_terms_random(text: str) -> str:
    """A formula without bars, with every factor as a random term. That is how R's VCA reads y ~ (a + b)/c."""
    formula = parse_formula(text)
    if computed := [part.name for part in formula.variables if part.expression.head != "column"]:
        raise FormulaError(
            f"Every term of a precision study is a random factor, and {computed[0]} is computed. Name "
            "columns of labels only; for a covariate, use bvc.Model."
        )
    if not formula.fixed:
        return text
    if formula.offsets:
        raise FormulaError("A precision study has only random intercepts. For other terms, use bvc.Model.")
    groupings = [[part.expression.value for part in term] for term in formula.fixed]
    terms = (f"(1|{':'.join(map(quoted, names))})" for names in groupings)
    return f"{formula.text.partition('~')[0].strip()} ~ {' + '.join(terms)}"
