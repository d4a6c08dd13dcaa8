"""Give a column its type: labels, numbers, or whichever its values call for."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bvc._support.errors import DataError
from bvc._tables.column import Column, as_text, mask
from bvc._tables.levels import settle_levels
from bvc._tables.missing import SPREADSHEET_ERRORS, find_missing, refuse_spreadsheet_errors
from bvc._tables.numbers import read_numbers, share_of_numbers
from bvc._tables.options import Options, listed, option
from bvc._tables.typed import label_counts, relabelled

EXACT_INTEGERS = 2**53
_PROBE_ROWS = 10_000
_LABELS, _NUMBERS = listed("labels"), listed("numbers")
_IF_LABELS = f"If the column holds labels, name it in {_LABELS}, or write C(...) around it in the formula."


def as_labels(column: Column, options: Options, cautions: list[str], is_label: bool = False) -> pd.Series:
    """Keep the text. Missing are the empty cells, and the spellings that are given or cannot be levels."""
    counts, empty = label_counts(column.text), mask(column.text.eq(""))
    if any(error in counts for error in SPREADSHEET_ERRORS):
        refuse_spreadsheet_errors(column, ~find_missing(column, options.missing or ()))
    changes = settle_levels(
        column.name, counts, options, column.point_to, cautions, is_label=is_label, bare_na=column.bare_na
    )
    text = relabelled(column.text, changes).fillna("")
    if not empty[0] and empty.sum() >= max(len(empty) / 3, 2) and not options.trusts_the_rest:
        cautions.append(
            f"Column {column.name!r} has no label in {empty.sum():,} of {len(empty):,} rows, first in row "
            f"{column.text.index[np.argmax(empty)]}. If empty means the same as above, fill the labels down "
            f"with {option('fill_down', column.name)}."
        )
    return _native_text(text.reset_index(drop=True), mask(text.eq("")))


def as_categories(
    name: str, cells: pd.Series, options: Options, cautions: list[str], is_label: bool
) -> pd.Series:
    """Keep a file's categories, in their order."""
    if cells.cat.categories.dtype.kind in "OU":
        point_to = Column((name,), as_text(cells), None).point_to
        cells = relabelled(
            cells, settle_levels(name, label_counts(cells), options, point_to, cautions, is_label=is_label)
        )
    spellings = as_text(cells.cat.categories.to_series()).tolist()
    absent = cells.cat.categories[np.isin(spellings, options.missing or [])]
    return cells.cat.remove_categories(absent).reset_index(drop=True)


def as_stored_text(column: Column, options: Options, cautions: list[str]) -> pd.Series:
    """A column that a typed file stores as text: codes such as "1" stay labels, and "7.5" is a number."""
    present = column.text[~find_missing(column, options.missing)]
    if not len(present) or not mask(present.str.isdigit()).all():
        return as_inferred(column, options, False, cautions)
    cautions.append(
        f"Column {column.name!r} is stored as text, so its digits were read as labels. If they are amounts, "
        f"name it in {_NUMBERS}, or write I(...) around it in the formula."
    )
    return as_labels(column, options, cautions)


def _native_text(text: pd.Series, absent: NDArray[np.bool_]) -> pd.Series:
    """Use the type that this version of pandas gives text: `str` from version 3, `object` before."""
    text = text.astype(pd.Series(["text"]).dtype)
    return text.mask(absent, np.nan) if absent.any() else text


def as_parsed_numbers(column: Column, options: Options, semicolons: bool) -> pd.Series:
    values = read_numbers(column, options, semicolons)
    whole = (values == np.trunc(values)).all() and np.abs(values).max() < EXACT_INTEGERS
    return pd.Series(values.astype(np.int64) if whole else values)


def as_inferred(column: Column, options: Options, semicolons: bool, cautions: list[str]) -> pd.Series:
    """Take a column that is mostly numbers for numbers. Faults stop the read only if it was asked for."""
    mostly_numbers = share_of_numbers(column, options) > 0.5
    try:
        if not mostly_numbers:
            return as_labels(column, options, cautions)
        numbers = as_parsed_numbers(column, options, semicolons)
    except DataError as error:
        if options.columns is not None:
            raise DataError(f"{error} {_IF_LABELS}" if mostly_numbers else str(error)) from None
        cautions.append(f"{error} The column was kept as text.")
        return _native_text(column.text.reset_index(drop=True), find_missing(column, options.missing))
    groups = _spellings_of_one_value(column, numbers)
    # Leading zeros and very long digit strings mark codes; trailing zeros may be only precision.
    codes = [group for group in groups if all(spelling.isdigit() for spelling in group)]
    if codes := codes or _sublots(column, groups):
        doubt = f"In column {column.name!r}, {codes[0][0]!r} and {codes[0][1]!r} would be one number."
        if options.columns is not None:
            raise DataError(f"{doubt} {_IF_LABELS} If it holds numbers, use {_NUMBERS} or I(...).")
        cautions.append(f"{doubt} It was kept as text; name it in {_LABELS} or {_NUMBERS} to settle that.")
        return as_labels(column, options, cautions)
    if groups:
        cautions.append(
            f"Column {column.name!r} was read as numbers, so {groups[0][0]!r} and {groups[0][1]!r} are "
            f"the same. {_IF_LABELS}"
        )
    return numbers


def _sublots(column: Column, groups: list[list[str]]) -> list[list[str]]:
    """Pairs such as 1.1 and 1.10, if the column's values come in replicates, as labels do."""
    pairs = [group for group in groups if all(re.fullmatch(r"\d+[.,][1-9]0?", each) for each in group)]
    if not pairs:
        return []
    counts = column.text.value_counts()
    is_numbered = not column.text.str.contains(r"[.,]0\d").any()  # no lot is called 1.05
    return pairs if is_numbered and counts.median() > 1 else []


def _spellings_of_one_value(column: Column, numbers: pd.Series) -> list[list[str]]:
    probe = numbers.iloc[:_PROBE_ROWS].dropna()
    if probe.nunique() > _PROBE_ROWS / 2 and (probe % 1 != 0).any():
        return []  # measurements, and slow to tally
    first = ~mask(column.text.duplicated()) & mask(numbers.notna())
    values, spellings = numbers[first], column.text[first]
    shared = mask(values.duplicated(keep=False))
    groups: dict[float, list[str]] = {}
    for value, spelling in zip(values[shared], spellings[shared], strict=True):
        groups.setdefault(value, []).append(spelling)
    return [group for group in groups.values() if "".join(group).isascii()]
