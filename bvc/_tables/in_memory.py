"""Give a DataFrame the care that a file gets. It keeps its types and its index."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bvc._support.errors import DataError
from bvc._tables.codes import refuse_codes
from bvc._tables.column import Column, as_text, mask
from bvc._tables.convert import as_parsed_numbers
from bvc._tables.grid import trim_column
from bvc._tables.levels import settle_levels
from bvc._tables.missing import SPREADSHEET_ERRORS, refuse_spreadsheet_errors
from bvc._tables.names import match_column
from bvc._tables.options import Options, as_texts
from bvc._tables.repeats import DITTO_MARKS, without_ditto_marks, written_once
from bvc._tables.selection import Role, to_fill
from bvc._tables.summaries import removal
from bvc._tables.summaries.screen import gives_cause
from bvc._tables.summaries.verdicts import Finding
from bvc._tables.typed import label_counts, relabelled

Roles = dict[Hashable, Role]

_LABELS_WITHIN = 30


def tidy_frame(
    given: pd.DataFrame, options: Options, stated: Mapping[str, Any], cautions: list[str]
) -> pd.DataFrame:
    """The table without its summary rows, and with its labels settled. The user `stated` some options."""
    frame, roles = given.copy(deep=False), roles_in(given, options)
    if not len(frame):
        return frame
    counts = {name: label_counts(frame[name]) for name, role in roles.items() if role != "number"}
    for name in (name for name in counts if any(mark in counts[name] for mark in DITTO_MARKS)):
        text = without_ditto_marks(str(name), trim_column(frame[name]), cautions)
        frame[name] = text.mask(text.eq("")).to_numpy(dtype=object, na_value=np.nan)
    findings = {} if options.summaries == "keep" else summary_findings(frame, roles, counts, options)
    left_out = removal.settle_rows(findings, frame, options, cautions) if findings else []
    # Before any row goes, since a group's only label may stand beside its mean.
    for name in to_fill(frame.columns, roles, options, lambda name: frame[name].dtype.kind in "OU"):
        frame[name] = frame[name].mask(mask(trim_column(frame[name]).eq(""))).ffill()
    if left_out:
        frame = frame.take(np.delete(np.arange(len(frame)), left_out))
    is_changed = bool(cautions or options.fill_down)
    for name, role in roles.items():
        column, column_options = frame[name], options.of(name)
        if role == "number" or column.dtype.kind in "iuf":
            settled = _as_numbers(column, column_options, bool(stated) and role == "number")
        else:
            labels = label_counts(column) if is_changed else counts[name]
            settled = relabelled(
                column, label_changes(str(name), column.copy, labels, column_options, role, cautions)
            )
        if role == "label" and not column_options.trusts_the_rest:
            _refuse_written_once(settled)
        if settled is not column:
            frame[name] = settled.array
    for name in (match_column(name, frame.columns) for name in as_texts(stated.get("labels"))):
        if frame[name].dtype.kind in "iuf":
            frame[name] = frame[name].astype("category")
    refuse_codes(frame, roles, options, frame.index)
    return frame


def roles_in(frame: Any, options: Options) -> Roles:
    """The columns that were asked for, or else all that have a name of their own."""
    known = frame.columns.tolist()
    if options.columns is None:
        wanted = frame.columns[~frame.columns.duplicated(keep=False)].tolist()
    else:
        wanted = [match_column(name, known) for name in options.columns]
        wanted += [name for name in options.if_present if name in known]
    labels, numbers = (
        {match_column(name, known) for name in each} for each in (options.labels, options.numbers)
    )
    return {
        name: "number" if name in numbers else "label" if name in labels else "inferred" for name in wanted
    }


def label_changes(
    name: str,
    column: Callable[[], pd.Series],
    counts: Mapping[str, int],
    options: Options,
    role: Role,
    cautions: list[str],
) -> dict[str, str]:
    """`settle_levels` for a DataFrame's column, which is fetched only if a message points into it."""
    cells = functools.cache(lambda: Column((name,), as_text(column().astype(object)), None))
    errors = [
        error for error in SPREADSHEET_ERRORS if error in counts and error not in (options.missing or ())
    ]
    if errors and (role == "label" or options.columns is not None):
        refuse_spreadsheet_errors(cells(), mask(cells().text.isin(errors)))
    return settle_levels(
        name, counts, options, lambda labels: cells().point_to(labels), cautions, is_label=role == "label"
    )


def summary_findings(
    frame: pd.DataFrame, roles: Roles, counts: Mapping[Hashable, Mapping[str, int]], options: Options
) -> dict[int, Finding]:
    """By the place of the row. Labels count in any column, and in the index."""
    named = [name for name, role in roles.items() if role == "number"]
    guessed = (name for name, role in roles.items() if role == "inferred" and frame[name].dtype.kind in "iuf")
    measured = [frame.columns.get_loc(name) for name in named or guessed]
    if len(frame) < 3 or not measured:
        return {}
    asked_for = [name for name in counts if roles[name] == "label" or options.columns is not None]
    suspects = {name: words for name in asked_for if (words := removal.summary_labels(counts[name]))}
    # Labels stand at the left of a sheet, and a table may have thousands of other columns.
    if frame.shape[1] > _LABELS_WITHIN:
        asked = [frame.columns.get_loc(name) for name in roles if options.columns is not None]
        asked += map(frame.columns.get_loc, suspects)
        places = sorted({*range(_LABELS_WITHIN), *measured[:_LABELS_WITHIN], *asked})
        frame, measured = frame.iloc[:, places], [places.index(at) for at in measured if at in places]
    ends = [frame]
    if len(frame) > removal.ALWAYS_SEARCHED:
        ends = [frame.iloc[: removal.HEAD_ROWS], frame.iloc[-removal.HEAD_ROWS :]]
    if not suspects and not any(_gives_cause(part, measured) for part in ends):
        return {}
    cells = frame.copy(deep=False)
    cells.index, cells.columns = map(pd.RangeIndex, frame.shape)
    if frame.index.dtype.kind in "OU":
        for level in range(frame.index.nlevels):
            cells[cells.shape[1]] = frame.index.get_level_values(level)
    unmeasured = cells.take(np.flatnonzero(cells[measured[0]].isna()))
    if len(empty := unmeasured.index[unmeasured.isna().all(axis=1)]):
        cells = cells.drop(index=empty)  # they set rows apart, as in a file
    if len(cells) < 3:
        return {}
    labels = [place for place in cells.columns if place not in measured and _can_label(cells[place])]
    by_place = {frame.columns.get_loc(name): words for name, words in suspects.items()}
    return removal.summary_rows(cells, measured, labels, options, by_place)


def _can_label(column: pd.Series | pd.Index) -> bool:
    """Lists, records and bytes cannot."""
    cells = column.array[:20] if column.dtype.kind in "OS" else []
    return all(pd.api.types.is_hashable(cell) and not isinstance(cell, bytes) for cell in cells)


def _gives_cause(frame: pd.DataFrame, measured: list[int]) -> bool:
    columns = [column for _, column in frame.items()]
    values = [pd.to_numeric(columns[place], errors="coerce") for place in measured]
    labels = [
        each for place, each in enumerate(columns) if place not in measured and each.dtype.kind in "OUiuf"
    ]
    if frame.index.dtype.kind in "OU":
        labels += [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    return gives_cause(
        [each.to_numpy(dtype=float, na_value=np.nan) for each in values if each.dtype.kind in "iuf"],
        [_as_array(each) for each in labels if _can_label(each)],
    )


def _as_array(column: Any) -> Any:
    return column.to_numpy(float, na_value=np.nan) if column.dtype.kind in "iuf" else column.to_numpy(object)


def _as_numbers(column: pd.Series, options: Options, may_parse: bool) -> pd.Series:
    if column.dtype.kind in "iuf" or not may_parse or not label_counts(column):
        return without_codes(column, options.missing or ())
    stored = pd.to_numeric(column.astype(object).map(lambda cell: None if isinstance(cell, str) else cell))
    cells = Column((str(column.name),), trim_column(column), stored.to_numpy(dtype=float))
    return as_parsed_numbers(cells, options, False)


def without_codes(column: pd.Series, spellings: tuple[str, ...]) -> pd.Series:
    """A column of numbers, with the values that are stated to be missing left out."""
    if not spellings:
        return column
    # pandas would round a long number otherwise than Python did in writing it.
    is_numeral = pd.to_numeric(pd.Series(spellings), errors="coerce").notna()
    is_code = column.isin([float(spelling) for spelling in np.array(spellings)[is_numeral]])
    return column.mask(is_code) if is_code.any() else column


def _refuse_written_once(column: pd.Series) -> None:
    has_gaps = pd.isna(column.array[: removal.HEAD_ROWS]).any() and _can_label(column)
    if has_gaps and (objection := written_once(str(column.name), as_text(column))):
        raise DataError(objection)
