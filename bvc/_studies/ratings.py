"""Ratings in long or wide form, as one table of target, rater and rating."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bvc._design.columns import as_numbers
from bvc._design.source import as_frame, reading_cautions
from bvc._errors import BvcError, BvcWarning, DataError, DataWarning
from bvc._tables import match_column

_IDENTIFIER = re.compile(
    r"(.*[\s_.])?(id|no|nr|number)|unnamed.*|index|row|targets?|subjects?|patients?|participants?|items?"
    r"|samples?|parts?|cases?|raters?|judges?",
    re.IGNORECASE,
)


def long_ratings(
    data: Any,
    targets: str | None,
    raters: str | Sequence[str] | None,
    ratings: str | None,
    read: Mapping[str, Any] | None,
) -> tuple[pd.DataFrame, list[BvcWarning]]:
    """The table has no rater column if the data name no raters. Missing ratings are simply absent."""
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
    cautions: list[BvcWarning] = [*reading_cautions(frame)]
    if absent := int(np.isnan(values).sum()):
        cautions.append(
            DataWarning(f"{absent:,} of {len(table):,} ratings are missing; all the others are used.")
        )
    return table[~np.isnan(values)] if absent else table, cautions


def _from_wide(
    data: Any, targets: str | None, raters: str | Sequence[str] | None, read: Mapping[str, Any] | None
) -> tuple[pd.DataFrame, list[BvcWarning]]:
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
    if len(set(columns)) < max(len(columns), 2):
        raise DataError("Wide data need two or more columns of ratings, each with its own name.")
    values = np.column_stack([as_numbers(frame[column], str(column)) for column in columns])
    rows, places = np.nonzero(~np.isnan(values))
    target = rows if identifier is None else frame[identifier].array.take(rows)
    rater = pd.Categorical.from_codes(places, [str(column) for column in columns])
    cautions: list[BvcWarning] = [*reading_cautions(frame)]
    if absent := values.size - len(rows):
        cautions.append(
            DataWarning(f"{absent:,} of {values.size:,} ratings are missing; all the others are used.")
        )
    return pd.DataFrame({"target": target, "rater": rater, "rating": values[rows, places]}), cautions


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
