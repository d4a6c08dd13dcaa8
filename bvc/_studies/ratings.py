"""Ratings in long or wide form, as one table of target, rater and rating."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bvc._support.arrays import Array
from bvc._support.errors import BvcError, BvcWarning, DataError, DataWarning, listing
from bvc._tables import match_column
from bvc._tables.frames import as_frame, as_numbers, origin_of, pass_origin, reading_cautions, refuse_codes_in
from bvc._tables.summaries.removal import settle_columns, summary_columns
from bvc._tables.summaries.verdicts import Finding
from bvc._tables.summaries.words import summary_word

_IDENTIFIER = re.compile(
    r"(.*[\s_.])?(id|no|nr|number)|unnamed.*|index|row|targets?|subjects?|patients?|participants?|items?"
    r"|samples?|parts?|cases?|raters?|judges?",
    re.IGNORECASE,
)
_NOT_A_RATER = re.compile(
    r"(?i)(age|sex|gender|weight|height|bmi|year|date|time|group|site|visit)(\W.*|_.*)?"
)


@dataclass(frozen=True)
class Ratings:
    """A table of target, rating, and rater if the data name any; and lines on where it came from."""

    table: pd.DataFrame
    cautions: list[BvcWarning]
    lines: list[tuple[str, str]]


def long_ratings(
    data: Any,
    targets: str | None,
    raters: str | Sequence[str] | None,
    ratings: str | None,
    read: Mapping[str, Any] | None,
) -> Ratings:
    """Missing ratings are simply absent from the table."""
    if isinstance(data, np.ndarray | list):
        data = pd.DataFrame(data).rename(columns=str)
        raters = list(data.columns) if targets is None and raters is None else raters
    if ratings is None:
        return _from_wide(data, targets, raters, read)
    if targets is None or not (raters is None or isinstance(raters, str)):
        raise BvcError(
            "Long data need one column each for targets= and ratings=, and may have one for raters=."
        )
    given = {"target": targets, "rater": raters, "rating": ratings}
    names = {role: name for role, name in given.items() if name is not None}
    frame = as_frame(
        data, read, labels=list(names.values())[:-1], numbers=[ratings], columns=list(names.values())
    )
    columns = {role: match_column(name, frame.columns) for role, name in names.items()}
    if len(set(columns.values())) < len(columns):
        raise BvcError("targets, raters and ratings must be different columns.")
    values = as_numbers(frame[columns.pop("rating")], ratings)
    labels = {role: frame[column].reset_index(drop=True) for role, column in columns.items()}
    table = pd.DataFrame({**labels, "rating": values}, copy=False)
    pass_origin(frame, table)
    cautions = list[BvcWarning](reading_cautions(frame))
    if absent := int(np.isnan(values).sum()):
        cautions.append(
            DataWarning(f"{absent:,} of {len(table):,} ratings are missing; all the others are used.")
        )
    return Ratings(table[~np.isnan(values)] if absent else table, cautions, _file_line(frame))


def _file_line(frame: pd.DataFrame) -> list[tuple[str, str]]:
    return [("File", origin.describe())] if (origin := origin_of(frame)) else []


def _from_wide(
    data: Any, targets: str | None, raters: str | Sequence[str] | None, read: Mapping[str, Any] | None
) -> Ratings:
    if isinstance(raters, str):
        raise BvcError("For long data name ratings= too; for wide data give raters= as a list of columns.")
    labels = [] if targets is None else [targets]
    wanted = {} if raters is None else {"numbers": list(raters), "columns": [*labels, *raters]}
    frame = as_frame(data, read, labels=labels, **wanted)
    identifier = None if targets is None else match_column(targets, frame.columns)
    if raters is None:
        columns = [column for column in frame.columns if column != identifier]
        for column in columns:
            _refuse_identifier(frame, column)
    else:
        columns = [match_column(name, frame.columns) for name in raters]
    if identifier is not None and identifier in columns:
        raise BvcError(f"{targets} names the targets, so it cannot be one of the raters too.")
    if len(set(columns)) < max(len(columns), 2):
        raise DataError("Wide data need two or more columns of ratings, each with its own name.")
    values = np.column_stack([as_numbers(frame[column], str(column)) for column in columns])
    cautions, names = list[BvcWarning](reading_cautions(frame)), [str(column) for column in columns]
    used = _rater_columns(values, names, raters is not None, (read or {}).get("summaries", "auto"), cautions)
    refuse_codes_in(frame, [columns[place] for place in used])
    values, names = values[:, used], [names[place] for place in used]
    rows, places = np.nonzero(~np.isnan(values))
    target = rows if identifier is None else frame[identifier].array.take(rows)
    rater = pd.Categorical.from_codes(places, names)
    if absent := values.size - len(rows):
        cautions.append(
            DataWarning(f"{absent:,} of {values.size:,} ratings are missing; all the others are used.")
        )
    table = pd.DataFrame({"target": target, "rater": rater, "rating": values[rows, places]})
    pass_origin(frame, table)
    return Ratings(table, cautions, [*_file_line(frame), ("Raters", listing(names, 20))])


def _rater_columns(
    values: Array, names: list[str], named: bool, summaries: str, cautions: list[BvcWarning]
) -> list[int]:
    """The columns that are not summaries of the others. Those that the user `named` all stay."""
    findings, said = {} if summaries == "keep" else summary_columns(values, names), list[str]()
    if named:
        said += [
            f"Column {names[place]!r} was used as a rater, but may be a summary: {finding.reason}."
            for place, finding in findings.items()
        ]
        left_out = []
    else:
        for place, name in enumerate(names):
            if summaries != "keep" and (word := summary_word(name)) and word.plain:
                findings.setdefault(place, Finding("doubtful", "it is labelled as one"))
        remedy = "List the raters in raters= (--raters) to settle that."
        left_out = settle_columns(findings, names, summaries == "auto", remedy, said)
    used = [place for place in range(len(names)) if place not in left_out]
    # Columns that are all called so, as visit_1 and visit_2 are, hold the ratings of a retest.
    is_retest = len({re.sub(r"[\W_].*", "", names[place]).casefold() for place in used}) == 1
    for place in [] if named else used:
        has_other_name = not is_retest and _NOT_A_RATER.fullmatch(names[place])
        if has_other_name or _is_on_another_scale(values[:, used], used.index(place)):
            raise DataError(
                f"Column {names[place]!r} looks like something else than a rater's ratings. List the raters "
                "in raters= (--raters) to leave it out, or to confirm it."
            )
    cautions += map(DataWarning, said)
    return used


def _is_on_another_scale(values: Array, place: int) -> bool:
    """Whether a column's typical value lies far outside all that the other columns hold."""
    if not 3 <= values.shape[1] <= 50:
        return False
    median = pd.Series(values[:1000, place]).median()
    others = pd.Series(np.delete(values[:1000], place, 1).ravel())
    return bool(max(others.min() - median, median - others.max()) > others.max() - others.min())


def _refuse_identifier(frame: pd.DataFrame, column: Any) -> None:
    """An identifier taken for a rater would give a wrong ICC with no sign of it."""
    values = frame[column]
    if isinstance(values, pd.DataFrame):
        return
    numeric = pd.api.types.is_numeric_dtype(values)
    counts_up = numeric and len(values) > 4 and bool((values.diff().iloc[1:] == 1).fillna(False).all())
    is_text = not numeric and pd.to_numeric(values, errors="coerce").isna().all()
    if counts_up or is_text or _IDENTIFIER.fullmatch(str(column).strip()):
        raise DataError(
            f"Column {column!r} looks like an identifier, not like one rater's ratings. For wide data, "
            "name it "
            "as targets= (--targets) or list the rating columns in raters= (--raters). For long data, name "
            "targets=, raters= and ratings=."
        )
