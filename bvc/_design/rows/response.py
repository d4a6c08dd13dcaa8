"""The response, taken from a table and checked: readings, or a family's events and trials."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bvc._design.formula.expression import Expression, evaluate
from bvc._design.formula.parts import Formula, quoted
from bvc._design.rows.columns import Binding, Columns, as_factor, extract, holds_numbers, label_texts
from bvc._design.rows.success import NAMES_FAILURES, success_among
from bvc._design.rows.trials import sign_of_trials
from bvc._support.arrays import Array
from bvc._support.errors import BvcWarning, DataError, DataWarning, listing
from bvc._tables import match_column
from bvc._tables.frames import as_numbers

# A float holds every whole number up to about 9e15, and the likelihood multiplies a count by its log.
_LARGEST_COUNT = 1e12


@dataclass(frozen=True)
class Response:
    """The complete rows. A family's response is its events, and `success` is the label that counts as one."""

    columns: Columns
    cautions: list[BvcWarning]
    trials: Array | None = None
    success: str | None = None
    without_trials: int = 0

    @property
    def as_normal(self) -> Columns:
        """A family has the terms and the X of a normal model whose variances are known to be 1, and no y."""
        if self.trials is None:
            return self.columns
        return replace(self.columns, response=np.zeros(len(self.trials)), offset=None)


def read_response(binding: Binding, frame: pd.DataFrame, learned: dict[Expression, Array]) -> Response:
    """`extract`, with the checks of the response."""
    formula, success, cautions = binding.formula, None, list[BvcWarning]()
    if formula.family is None:
        columns = extract(binding, frame, learned)
        return Response(columns, _two_value_cautions(formula, columns.response))
    if formula.may_have_labels:
        frame, success = _with_zeros_and_ones(binding, frame)
    columns = extract(binding, frame, learned)
    is_empty = ~columns.response.any(axis=1) if columns.response.ndim == 2 else np.zeros(0, dtype=bool)
    if is_empty.any():
        if is_empty.all():
            raise DataError(f"No rows are left to fit: {formula.response.name} has no trial in any row.")
        cautions.append(DataWarning(f"Dropped {is_empty.sum():,} row(s) with no trials, which say nothing."))
        used = columns.complete.copy()
        used[used] = ~is_empty
        columns = replace(extract(binding, frame[used], learned), complete=used, missing=columns.missing)
    values, index = columns.response, frame.index[columns.complete]
    _refuse_impossible(formula, values, index)
    values = np.round(values)
    events, trials = (
        (values[:, 0], values.sum(axis=1)) if values.ndim == 2 else (values, np.ones(len(values)))
    )
    if len(events):
        _refuse_constant(formula, events, trials, columns.offset)
        if values.ndim == 2:
            _refuse_doubtful_cbind(formula, values)
    return Response(replace(columns, response=events), cautions, trials, success, int(is_empty.sum()))


def _with_zeros_and_ones(binding: Binding, frame: pd.DataFrame) -> tuple[pd.DataFrame, str | None]:
    """The frame with a response of two labels as 0 and 1, and the label of the success."""
    name = binding.formula.response.expression.value
    column = frame[binding.source[name]]
    if holds_numbers(column) or column.isna().all():
        return frame, None
    factor = as_factor(column, name)
    labels = label_texts(factor.labels)
    if len(labels) > 2:
        counts = np.bincount(factor.codes[factor.codes >= 0])
        tally = listing((f"{labels[k]!r} in {counts[k]:,}" for k in np.argsort(-counts, kind="stable")), 6)
        raise DataError(
            f"A binomial response has two labels, and {name} has {len(labels):,}: {tally} row(s). Correct "
            "the others, make them missing, or merge them into two."
        )
    if len(labels) == 1:
        raise DataError(
            f"The response {name} never varies: it is {labels[0]!r} in every row, so there is no variation "
            "to split."
        )
    coded, success = frame.copy(deep=False), success_among(labels) if labels else 1
    coded[binding.source[name]] = np.where(factor.codes < 0, np.nan, factor.codes == success)
    return coded, labels[success] if labels else None


def _refuse_impossible(formula: Formula, values: Array, index: pd.Index) -> None:
    assert formula.family is not None
    name, table = formula.response.name, values.reshape(len(index), values.ndim)

    def refuse(is_wrong: Array, rule: str, remedy: str) -> None:
        if is_wrong.any():
            row = int(is_wrong.argmax())
            shown = " and ".join(f"{value:.10g}" for value in table[row])
            raise DataError(
                f"{rule} in {is_wrong.sum():,} row(s), first at index {index[row]} ({shown}). {remedy}"
            )

    is_fraction = np.abs(table - np.round(table)).max(axis=1) > 1e-8
    if formula.family.has_trials and values.ndim == 1:
        is_wrong = is_fraction | (values < 0) | (values > 1)
        if is_wrong.any():
            refuse(
                is_wrong, f"The binomial response {name} is not 0 or 1", _remedy_for_one_column(name, values)
            )
        return
    refuse(table[:, 0] < 0, f"The count {name} is negative", "Correct those rows, or make them missing.")
    refuse(
        table[:, -1] < 0,
        f"{name} has more successes than trials, and so a negative number of failures,",
        "Correct those rows.",
    )
    remedy = "Give the numbers of successes and of failures, and not a proportion."
    if not formula.family.has_trials:
        remedy = "For a rate, give the count itself, and add offset(log(exposure)) to the formula."
    refuse(is_fraction, f"The count {name} is fractional, and not a whole number,", remedy)
    remedy = "Fit its logarithm with the normal family."
    refuse(table.max(axis=1) > _LARGEST_COUNT, f"The count {name} is above {_LARGEST_COUNT:g}", remedy)


def _remedy_for_one_column(name: str, values: Array) -> str:
    """What the values seem to be, and how to write that."""
    distinct, counts = np.unique(values, return_counts=True)
    is_whole = np.array_equal(distinct, np.round(distinct))
    if (is_whole and len(distinct) == 2 and distinct[0] > 0) or distinct.tolist() == [-1, 1]:
        low, high = distinct
        codes = [f"{name} - {low:g}".replace("- -", "+ "), f"{high:g} - {name}"]
        up, down = (code if high - low == 1 else f"({code}) / {high - low:g}" for code in codes)
        return f"If {high:g} is the success, write I({up}); if {low:g} is, write I({down})."
    if counts[np.isin(distinct, (0, 1))].sum() > 0.8 * len(values) and len(distinct) <= 4:
        return "Correct those rows, or make them missing. For several trials a row, write cbind(k, n - k)."
    if is_whole and distinct[0] >= 0:
        return f"For successes out of n trials, write cbind({name}, n - {name})."
    if distinct[0] >= 0 and distinct[-1] <= 100:
        kind = "proportion" if distinct[-1] <= 1 else "percentage or a rate"
        return (
            f"A {kind} does not say how many trials it rests on. For k successes of n, write cbind(k, n - k)."
        )
    return "For a measurement, leave the family out."


def _refuse_constant(formula: Formula, events: Array, trials: Array, offset: Array | None) -> None:
    assert formula.family is not None
    if not formula.family.has_trials and events.any() and offset is not None and np.ptp(offset):
        return  # counting up to a preset number puts all the variation in the exposure
    if formula.family.has_trials and (not events.any() or np.array_equal(events, trials)):
        same = f"every trial is a {'success' if events.any() else 'failure'}"
    elif not np.ptp(events) and not np.ptp(trials):
        same = f"it is {events[0]:g}{f' of {trials[0]:g}' * formula.family.has_trials} in every row"
    else:
        return
    raise DataError(
        f"The response {formula.response.name} never varies: {same}, so there is no variation to split."
    )


def _refuse_doubtful_cbind(formula: Formula, values: Array) -> None:
    first, second = formula.response.expression.arguments
    if second.head != "column" or NAMES_FAILURES.fullmatch(second.value):
        return
    events, other = values.T
    successes, name = quoted(first.value) if first.head == "column" else "successes", quoted(second.value)
    confirm = f"If {name} holds the failures, say so with cbind({successes}, I({name}))."
    if sign := sign_of_trials(events, other, (first.value, second.value)):
        raise DataError(
            f"cbind() takes the successes and the failures, but {name} looks like the number of trials: "
            f"{sign}. If it is, write cbind({successes}, {name} - {successes}). {confirm}"
        )
    if values.max() == 1 and (values.sum(axis=1) == 2).any():
        raise DataError(
            f"Both columns of {formula.response.name} hold only 0 and 1. Several traits do not work with a "
            f"binomial response: if these are two, fit one at a time. {confirm}"
        )


def new_trials(formula: Formula, data: pd.DataFrame) -> Array:
    """The trials of rows to predict. In cbind(y, n - y) they follow from n alone, so y need not be there."""
    response = formula.response.expression
    if response.head != "cbind":
        return np.ones(len(data))
    successes = response.arguments[0].columns()
    others = [name for name in response.columns() if name not in successes]

    def trials_at(values: dict[str, Array]) -> Array:
        return np.asarray(evaluate(response, values, {}).sum(axis=1))

    def read(names: list[str]) -> dict[str, Array]:
        try:
            return {name: as_numbers(data[match_column(name, data.columns)], name) for name in names}
        except ValueError as error:
            raise DataError(
                f"The new rows need their trials, from {formula.response.name}. {error}"
            ) from None

    known = read(others)
    trials, moved = (trials_at(known | dict.fromkeys(successes, np.full(len(data), y))) for y in (0.0, 1.0))
    if not np.allclose(trials, moved, rtol=0, atol=1e-8):
        trials = trials_at(known | read(successes))
    if not (np.all(trials >= 0) and np.allclose(trials, np.round(trials), rtol=0, atol=1e-8)):
        raise DataError(f"In the new rows, the trials of {formula.response.name} must be whole numbers.")
    return np.round(trials)


def _two_value_cautions(formula: Formula, response: Array) -> list[BvcWarning]:
    """For the normal family: a response with only two values is seldom a measurement."""
    cautions = []
    for trait, values in zip(formula.traits, np.atleast_2d(response.T), strict=True):
        if len(np.unique(values[:100][~np.isnan(values[:100])])) > 2:
            continue
        distinct = np.unique(values[~np.isnan(values)])
        if len(distinct) == 2:
            cautions.append(
                f"{trait.name} has only the two values {distinct[0]:g} and {distinct[1]:g}, and is fitted as "
                "normal, so its intervals and tests are rough. For an outcome such as pass or fail, use "
                "family='binomial' (--family binomial)."
            )
    return [DataWarning(text) for text in cautions]
