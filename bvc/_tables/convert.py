"""Give a column its type: labels, numbers, or whichever its values call for."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bvc._support.errors import DataError
from bvc._tables.column import Column, as_text, mask
from bvc._tables.grid import TEXT
from bvc._tables.labels import label_cautions
from bvc._tables.missing import (
    SPREADSHEET_ERRORS,
    USUAL_MISSING,
    find_missing,
    missing_among_labels,
    refuse_spreadsheet_errors,
)
from bvc._tables.numbers import read_numbers, share_of_numbers
from bvc._tables.options import Options, option
from bvc._tables.summaries.words import SUMMARY

EXACT_INTEGERS = 2**53
_PROBE_ROWS = 10_000
_NARROW = str.maketrans("０１２３４５６７８９\u00a0", "0123456789 ")
_IF_LABELS = "If the column holds labels, name it in labels=, or write C(...) around it in the formula."


def as_labels(column: Column, options: Options, cautions: list[str]) -> pd.Series:
    """Keep the text. Missing are the empty cells, and the spellings that are given or cannot be levels."""
    distinct = column.text.unique().tolist()
    absent = find_missing(column, options.missing) if options.missing else mask(column.text.eq(""))
    if not set(SPREADSHEET_ERRORS).isdisjoint(distinct):
        refuse_spreadsheet_errors(column, ~absent)
    if not (joined := "\n".join(distinct)).isascii() and _normal_form(joined) != joined:
        column = replace(column, text=column.text.map(_normal_form).astype(TEXT))
        distinct = column.text.unique().tolist()
    present, empty = set(distinct).difference(["", *(options.missing or ())]), mask(column.text.eq(""))
    if options.missing is None and (spellings := missing_among_labels(present, column.bare_na)):
        spelled = mask(column.text.isin(spellings))
        absent, present = absent | spelled, present.difference(spellings)
        cautions.append(
            f"{column.point_at(spelled)} was read as missing. If it is a label, use {option('missing', '')}."
        )
    cautions += label_cautions(column.name, list(present))
    cautions += _doubtful_labels(column, present, options)
    if not empty[0] and empty.sum() >= max(len(empty) / 3, 2) and "" not in (options.missing or ()):
        cautions.append(
            f"Column {column.name!r} has no label in {empty.sum():,} of {len(empty):,} rows, first in row "
            f"{column.text.index[np.argmax(empty)]}. If empty means the same as above, fill the labels down "
            f"with {option('fill_down', column.name)}."
        )
    return _native_text(column.text.reset_index(drop=True), absent)


def as_categories(name: str, cells: pd.Series, options: Options, cautions: list[str]) -> pd.Series:
    """Keep a file's categories, in their order. They are declared, so only `missing=` takes one away."""
    text = cells.cat.categories.dtype.kind == "O"
    spellings = as_text(cells.cat.categories.to_series()).tolist()
    cautions += label_cautions(name, spellings if text else [])
    absent = cells.cat.categories[np.isin(spellings, options.missing or [])]
    return cells.cat.remove_categories(absent).reset_index(drop=True)


def as_stored_text(column: Column, options: Options, cautions: list[str]) -> pd.Series:
    """A column that a typed file stores as text: codes such as "1" stay labels, and "7.5" is a number."""
    present = column.text[~find_missing(column, options.missing)]
    if not len(present) or not mask(present.str.isdigit()).all():
        return as_inferred(column, options, False, cautions)
    cautions.append(
        f"Column {column.name!r} is stored as text, so its digits were read as labels. If they are amounts, "
        "name it in numbers=, or write I(...) around it in the formula."
    )
    return as_labels(column, options, cautions)


def _normal_form(text: str) -> str:
    """Undo what the keyboard chose: how an accent is encoded, and the width of digits and spaces."""
    return unicodedata.normalize("NFC", text).translate(_NARROW)


def _doubtful_labels(column: Column, present: set[str], options: Options) -> Iterator[str]:
    def kept(labels: list[str]) -> str:
        return f"{column.point_at(mask(column.text.isin(labels)))} was kept as a label."

    like_missing = sorted(present & USUAL_MISSING) if options.missing is None else []
    for label in like_missing:
        yield (
            f"{kept([label])} If it means missing, use {option('missing', label)}; "
            f"to keep it without this warning, use {option('missing', '')}."
        )
    words = [label for label in present if not label.isdigit()]
    if options.summaries != "keep" and (summaries := [label for label in words if SUMMARY.fullmatch(label)]):
        yield f"{kept(summaries)} If such rows summarise other rows, delete them."
    elif len(words) == 1 and len(present) > 2 and words[0] not in USUAL_MISSING:
        # In a column of replicated numbers, a lone word is more likely a slip than a level.
        counts = column.text.value_counts()
        if counts[words[0]] == 1 and counts.median() > 1:
            yield f"{kept(words)} All the other labels are numbers; correct it if it is a slip."


def _native_text(text: pd.Series, absent: NDArray[np.bool_]) -> pd.Series:
    """Use the type that this version of pandas gives text: `str` from version 3, `object` before."""
    text = text.astype(pd.Series(["text"]).dtype)
    return text.mask(absent, np.nan) if absent.any() else text


def as_parsed_numbers(column: Column, options: Options, semicolons: bool, cautions: list[str]) -> pd.Series:
    values = read_numbers(column, options, semicolons, cautions)
    whole = (values == np.trunc(values)).all() and np.abs(values).max() < EXACT_INTEGERS
    return pd.Series(values.astype(np.int64) if whole else values)


def as_inferred(column: Column, options: Options, semicolons: bool, cautions: list[str]) -> pd.Series:
    """Take a column that is mostly numbers for numbers. Faults stop the read only if it was asked for."""
    mostly_numbers = share_of_numbers(column, options) > 0.5
    try:
        if not mostly_numbers:
            return as_labels(column, options, cautions)
        numbers = as_parsed_numbers(column, options, semicolons, cautions)
    except DataError as error:
        if options.columns is not None:
            raise DataError(f"{error} {_IF_LABELS}" if mostly_numbers else str(error)) from None
        cautions.append(f"{error} The column was kept as text.")
        return _native_text(column.text.reset_index(drop=True), find_missing(column, options.missing))
    groups = _spellings_of_one_value(column, numbers)
    # Leading zeros and very long digit strings mark codes; trailing zeros may be only precision.
    if codes := [group for group in groups if all(spelling.isdigit() for spelling in group)]:
        cautions.append(
            f"Column {column.name!r} was kept as text, since {codes[0][0]!r} and {codes[0][1]!r} would be "
            "one number. Name it in labels= or numbers= to settle that."
        )
        return as_labels(column, options, cautions)
    if groups:
        cautions.append(
            f"Column {column.name!r} was read as numbers, so {groups[0][0]!r} and {groups[0][1]!r} are "
            f"the same. {_IF_LABELS}"
        )
    return numbers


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
