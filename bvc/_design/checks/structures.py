"""Whether the data can support slopes, groups of residuals and several traits."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bvc._design.checks.support import SMALLEST_RESIDUAL, dependent_parameters
from bvc._design.formula.parts import Formula, term_name
from bvc._design.record import Design
from bvc._design.rows.cells import CellRows
from bvc._design.rows.coding import CodedColumn, distinct_slopes
from bvc._design.rows.success import NAMES_FAILURES
from bvc._design.terms import Residual, Term
from bvc._support.errors import BvcWarning, DataError, DataWarning, listing
from bvc._support.residuals import residual_and_rank

_FEW_DEGREES = 5
_NEARLY_COPIES = 3e-3  # the root of 1 less the residual correlation
_NOT_BINOMIAL = (
    "If they are successes and failures, this is the wrong model: that needs family='binomial' (--family "
    "binomial)."
)


def refuse_constant_slopes(
    formula: Formula, table: CellRows, of_terms: list[list[CodedColumn]], groupings: list[Term]
) -> None:
    """Refuse a slope beside an intercept, on a column that never varies within a level."""
    names, ones = [column.name for column in distinct_slopes(of_terms)], table.values[:, 0]
    # With memberships, rows of different groups share effects, and so a slope can show between them.
    with_intercept = [
        term.name
        for bar, term in zip(formula.random, groupings, strict=True)
        if bar.intercept and term.memberships is None
    ]
    for columns, term in zip(of_terms, groupings, strict=True):
        level = term.codes[table.cell]
        for column in (column for column in columns if column.term and term.name in with_intercept):
            place = 1 + names.index(column.name)
            values = table.values[:, place]
            means = np.bincount(level, ones * values) / np.bincount(level, ones**2)
            size = np.linalg.norm(values) + 1e-5 * abs(table.shift[place]) * np.linalg.norm(ones)
            if np.linalg.norm(values - ones * means[level]) <= 1e-10 * size:
                written = term_name(column.term)
                other = (
                    ""
                    if column.covariates
                    else f" For a variance in each of its groups, write (0 + {written}||{term.name})."
                )
                raise DataError(
                    f"{column.name} is constant within every level of {term.name}, so its random slope "
                    f"cannot be told from the intercept. Keep {written} in the fixed part, with "
                    f"(1|{term.name}).{other}"
                )


def refuse_unidentified(design: Design) -> None:
    """Refuse parameters that the data cannot tell apart."""
    parameters = design.parameters
    # A single trial has no variance of its own to show, so an effect of its row alone only changes the unit.
    is_single = design.formula.family is not None and design.family.has_trials and _has_single_trials(design)
    involved = dependent_parameters(design, parameters.estimated + is_single)
    if not len(involved):
        return
    names = listing((parameters.names[place] for place in involved), 6)
    if not parameters.is_variance[involved].any() and involved.max() >= parameters.residual:
        raise DataError(
            f"These data cannot identify the correlation {names}: no row has both traits. Stack the traits "
            "in one column, and write (0 + trait|group) with residual_by='trait'."
        )
    if not parameters.is_variance[involved].any():
        raise DataError(
            f"These data cannot identify the correlation {names}: no level has rows of both effects. Write "
            "|| in place of |, which fits the variances without a correlation."
        )
    of_terms = involved[parameters.is_of_term[involved]]
    owners = [design.terms[k] for k in parameters.owners[of_terms]]
    if is_single and parameters.residual in involved and not any(term.related for term in owners):
        raise DataError(
            f"A response of 0 and 1 cannot identify {listing(parameters.names[k] for k in of_terms)}: "
            "single trials show no overdispersion, so a level needs more rows than it has effects. Remove "
            "the term or a slope; or, if rows hold several trials, write cbind(successes, failures)."
        )
    if related := next((term for term in owners if term.related), None):
        raise DataError(
            f"These data cannot tell apart {names}: the relationships among the recorded levels of "
            f"{related.name} only repeat what the other terms and the residual say. Remove a term, or add "
            "records of other kinds of relatives."
        )
    if involved.max() >= parameters.residual:
        raise DataError(
            f"These data cannot tell apart {names}. A level needs more rows than it has effects, or else "
            "they are the residual. Remove the term or a slope, or add repeated readings."
        )
    raise DataError(
        f"These data cannot tell apart {names}. Remove one of these terms or slopes, or write || in place of "
        "|."
    )


def _has_single_trials(design: Design) -> bool:
    return design.rows is not None and design.rows.trials is not None and design.rows.trials.max() == 1


def judge_traits(design: Design, are_two_counts: bool) -> list[BvcWarning]:
    """Refuse a trait that is, but for the effects, a combination of the others; warn if it nearly is."""
    groups, traits, cautions = design.groups, design.traits, list[BvcWarning]()
    has = np.asarray(np.diagonal(groups.places, axis1=1, axis2=2) >= 0)
    for together in has[has.sum(axis=1) > 1]:
        present = np.flatnonzero(together)
        rows = np.flatnonzero((groups.trait == present[0]) & has[groups.group][:, present].all(axis=1))
        values = design.response()[groups.partners[present][:, rows]].T
        everything = design.all_columns()[rows]
        untouched = np.asarray(abs(everything).sum(axis=1)).ravel() == 0
        if untouched.sum() >= len(present):
            residuals = values[untouched]
        else:
            fits = [residual_and_rank(everything, column) for column in values.T]
            if len(rows) - fits[0][1] < len(present):
                continue
            residuals = np.column_stack([residual for residual, _ in fits])
        lengths = np.linalg.norm(residuals, axis=0)
        if lengths.min() > SMALLEST_RESIDUAL:
            _, strengths, directions = np.linalg.svd(residuals / lengths, full_matrices=False)
            names = listing(traits[trait].name for trait in present[np.abs(directions[-1]) > 1e-2])
            if strengths[-1] < 10 * SMALLEST_RESIDUAL:
                raise DataError(
                    f"The traits {names} are copies of each other: apart from the terms of the model, one is "
                    "computed from the rest, so their residual correlation is exact. Remove one from cbind()."
                    + f" {_NOT_BINOMIAL}"
                    * (are_two_counts)
                )
            if strengths[-1] < _NEARLY_COPIES and len(rows) > _FEW_DEGREES * len(present):
                text = (
                    f"The traits {names} are nearly copies of each other, so rounding can spoil the results. "
                    "Replace one by what sets it apart, as in cbind(a, I(b - a))."
                )
                cautions = [DataWarning(text)]
    return cautions


def judged_residual(design: Design) -> Residual:
    """The residual with a guess at each variance, and with what its own rows can say of it."""
    groups, floor = design.groups, SMALLEST_RESIDUAL**2
    if groups.known is not None:
        return replace(
            design.residual, guess=groups.known, groups=replace(groups, guesses=np.array([groups.known]))
        )
    count, variance_of, is_pure = len(groups.guesses), groups.variance_of_row, groups.is_pure
    squares = np.bincount(variance_of, is_pure * design.y**2, count)
    df = groups.rows_of_variance - np.bincount(variance_of, ~is_pure, count)
    unsure = np.flatnonzero((df < _FEW_DEGREES) | (squares <= floor * df))
    columns = design.all_columns() if len(unsure) else np.empty((0, 0))
    for number in unsure:
        rows = np.flatnonzero((variance_of == number) & ~is_pure)
        residual, rank = residual_and_rank(columns[rows], design.y[rows])
        squares[number], df[number] = squares[number] + residual @ residual, df[number] + len(rows) - rank
    is_tied = (df > 0) & (squares <= floor * df)
    if is_tied.any() and (is_tied.all() or not design.formula.residual_by):
        raise DataError(
            f"There is no residual variation: the terms of the model fit "
            f"{design.traits[int(is_tied.argmax()) * (not design.formula.residual_by)].name} exactly, or to "
            f"within {SMALLEST_RESIDUAL:g} of its spread. Remove the finest term, or check for duplicated "
            "rows and for readings that were rounded too coarsely."
        )
    is_shown = (df > 0) & ~is_tied
    guesses = squares / np.maximum(df, 1)
    usual = float(np.median(guesses[is_shown])) if is_shown.any() and design.formula.residual_by else 0.5
    guesses = np.where(is_shown, guesses, usual)
    groups = replace(groups, guesses=guesses, has_spare_rows=df > 0, is_tied=is_tied)
    return replace(design.residual, guess=float(guesses.mean()), groups=groups)


def _refuse_successes_as_traits(formula: Formula) -> None:
    first, second = (trait.expression for trait in formula.traits)
    is_remainder = second.head == "-" and second.arguments[-1] == first
    if is_remainder or (second.head == "column" and NAMES_FAILURES.fullmatch(second.value)):
        raise DataError(
            f"{formula.response.name} would be fitted as two normal traits. {_NOT_BINOMIAL} If two traits "
            "are meant, write I(...) around the second."
        )


def structure_cautions(design: Design, are_two_counts: bool) -> list[BvcWarning]:
    """Signs that the data can hardly bear the model, or that another one was meant."""
    groups, messages = design.groups, []
    if are_two_counts:
        _refuse_successes_as_traits(design.formula)
        messages.append(
            f"{design.formula.response.name} is fitted as two normal traits, but both hold counts. "
            f"{_NOT_BINOMIAL}"
        )
    for term in design.terms:
        count, levels = len(term.within.parameters(term.name)), len(term.recorded)
        if term.within.is_correlated and count > levels:
            messages.append(
                f"The term {term.name} has {count} variances and covariances and only {levels} levels, so "
                "its correlations are barely known. Consider || in place of |."
            )
    if groups.is_tied.any():
        messages.append(design.tied_rows_text())
    if (least := groups.guesses.min()) < 1e-9:
        messages.append(
            f"A residual SD is only about {np.sqrt(least):.0e} of the total, so rounding can reach the "
            "leading digits of REML and of the posterior. Take the known part of the variation out of the "
            "response."
        )
    return [DataWarning(text) for text in messages]
