"""Whatever the user passes as data, as a DataFrame; and its columns as numbers."""

from __future__ import annotations

import numbers
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from bvc._support.arrays import Array
from bvc._support.errors import DataError, DataWarning
from bvc._tables.codes import refuse_codes
from bvc._tables.labels import is_date
from bvc._tables.names import name_key
from bvc._tables.options import as_texts
from bvc._tables.origin import Origin
from bvc._tables.reader import as_options, load_frame, load_table
from bvc._tables.source import is_file as is_file
from bvc._tables.typed import as_pandas, without_arrow_dictionary

_SETTLED = "bvc settled"
_ORIGIN = "bvc origin"


class _HeldOrigin(str):
    """pandas writes a frame's attrs into a Parquet file as JSON, so the origin must pass for text there."""

    origin: Origin
    rows: pd.Index | None = None

    def __deepcopy__(self, _: object) -> _HeldOrigin:
        return self


def as_frame(data: Any, read: Mapping[str, Any] | None, **roles: Any) -> pd.DataFrame:
    """A DataFrame of readings from a file, a mapping of columns or any library's table.

    `roles` are the labels, numbers and columns for `read_table`. Its cautions, and the frame's origin,
    stay in the frame's attrs. Without roles or options, a table in memory is taken as it is.
    """
    if is_file(data):
        loaded = load_table(data, with_roles(read or {}, roles))
        if loaded.objection:
            raise DataError(loaded.objection)
        frame = with_origin(loaded.frame, loaded.origin, [])
        frame.attrs[_ORIGIN].rows = loaded.rows
    else:
        frame = as_pandas(data)
        if not read and (not roles or frame.attrs.get(_SETTLED)):
            return frame
        frame = load_frame(frame, with_roles(read or {}, roles), read or {})
    if "columns" in roles:
        frame.attrs[_SETTLED] = True
    return frame


def with_roles(read: Mapping[str, Any], roles: Mapping[str, Any]) -> dict[str, Any]:
    """The user's labels and numbers add to those that the formula implies, and overrule them."""
    options = {**roles, **read}
    named = {name_key(name) for role in ("labels", "numbers") for name in as_texts(read.get(role))}
    for role in ("labels", "numbers"):
        implied = [name for name in as_texts(roles.get(role)) if name_key(name) not in named]
        options[role] = [*as_texts(read.get(role)), *implied]
    return options


def reading_cautions(frame: pd.DataFrame) -> list[DataWarning]:
    """What `read_table` said about the file."""
    said = frame.attrs.get("warnings", [])
    return [DataWarning(text) for text in said] if isinstance(said, list) else []


def refuse_codes_in(frame: pd.DataFrame, columns: Sequence[Hashable]) -> None:
    """Refuse a code for missing in columns that proved to be readings only after `as_frame`."""
    options = as_options({**frame.attrs.get("read", {}), "responses": columns})
    rows = getattr(frame.attrs.get(_ORIGIN), "rows", None)
    refuse_codes(frame, dict.fromkeys(columns, "number"), options, frame.index if rows is None else rows)


def shared_labels(frame: pd.DataFrame) -> set[str]:
    """The keys of the columns in which a label is known to mean one level, wherever it stands."""
    return set(map(name_key, frame.attrs.get("read", {}).get("shared_labels", ())))


def with_file_rows(message: str, frame: pd.DataFrame) -> str:
    """A message about the frame, with the file's rows in place of its index if it came from one."""
    rows = getattr(frame.attrs.get(_ORIGIN), "rows", None)
    if rows is None:
        return message
    return re.sub(r"at index (\d+)", lambda match: f"in row {rows[int(match[1])]}", message)


def origin_of(frame: pd.DataFrame) -> Origin | None:
    """The part of a file that `as_frame` read, if it read one."""
    return getattr(frame.attrs.get(_ORIGIN), "origin", None)


def pass_origin(frame: pd.DataFrame, made: pd.DataFrame) -> None:
    """Let a table that was made from `frame` remember its file, so that no result is saved over that."""
    as_settled(with_origin(made, origin_of(frame), []))


def as_settled(made: pd.DataFrame) -> pd.DataFrame:
    """Mark a table that bvc made itself, so that a model takes its rows and labels as they are."""
    made.attrs |= {_SETTLED: True, "read": {"shared_labels": list(map(str, made.columns))}}
    return made


def with_origin(made: pd.DataFrame, origin: Origin | None, cautions: list[str]) -> pd.DataFrame:
    """The same, for a table that also keeps the cautions about how it was made."""
    if origin:
        made.attrs[_ORIGIN] = held = _HeldOrigin("a file")
        held.origin = origin
    if cautions:
        made.attrs["warnings"] = cautions
    return made


def as_numbers(column: pd.Series, name: str) -> Array:
    """The column as floats, with NaN for missing; text is refused, never guessed at."""
    if types.is_complex_dtype(column.dtype):
        raise DataError(f"Column {name!r} holds complex numbers; it must hold real ones.")
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":  # its only gap is NaN already
        return column.to_numpy(dtype=float)
    if types.is_numeric_dtype(column.dtype):
        return column.to_numpy(dtype=float, na_value=np.nan)
    column = without_arrow_dictionary(column)
    present = column.dropna()
    others = [(row, value) for row, value in present.items() if not _is_real(value)]
    if others:
        row, value = next((pair for pair in others if not is_numeral(pair[1])), others[0])
        if is_date(value):
            raise DataError(
                f"Column {name!r} must hold numbers, but has a date at index {row}. Write days({name})."
            )
        raise DataError(
            f"Column {name!r} must hold numbers, but has the text {str(value)!r} at index {row}. "
            "Correct the value, or convert the column with pandas.to_numeric."
        )
    return np.array([np.nan if pd.isna(value) else float(value) for value in column])


def _is_real(value: object) -> bool:
    return isinstance(value, numbers.Number | np.bool_) and not isinstance(value, complex)


def is_numeral(label: object) -> bool:
    """Whether a label reads as a finite number."""
    try:
        return bool(np.isfinite(float(str(label))))
    except ValueError:
        return False
