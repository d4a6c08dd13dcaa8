"""Whatever the user passes as data, as a DataFrame; and its columns as numbers."""

from __future__ import annotations

import numbers
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from bvc._support.arrays import Array
from bvc._support.errors import BvcError, BvcWarning, DataError, DataWarning
from bvc._tables.labels import is_date
from bvc._tables.names import name_key
from bvc._tables.options import as_texts
from bvc._tables.origin import Origin
from bvc._tables.reader import load_table
from bvc._tables.summaries.removal import frame_cautions
from bvc._tables.typed import from_other_column, from_other_library, without_arrow_dictionary

_ORIGIN = "bvc origin"


class _HeldOrigin(str):
    """pandas writes a frame's attrs into a Parquet file as JSON, so the origin must pass for text there."""

    origin: Origin

    def __deepcopy__(self, _: object) -> _HeldOrigin:
        return self


def is_file(source: object) -> bool:
    """Whether this is a path or an open file, and not a table."""
    is_open = hasattr(source, "read") and not hasattr(source, "columns")
    return isinstance(source, str | os.PathLike) or is_open


def as_frame(data: Any, read: Mapping[str, Any] | None, **roles: Any) -> pd.DataFrame:
    """A DataFrame from a file, a mapping of columns or another library's table.

    `roles` are the labels, numbers and columns for `read_table`. Its cautions, and the frame's origin,
    stay in the frame's attrs.
    """
    if is_file(data):
        loaded = load_table(data, _with_roles(read or {}, roles))
        if loaded.objection:
            raise DataError(loaded.objection)
        return with_origin(loaded.frame, loaded.origin, [])
    if read:
        raise BvcError("read= holds options for reading a file, but the data are already a table.")
    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(data, "to_pandas"):
        return from_other_library(data)
    if not isinstance(data, Mapping):
        lazy = " Call its collect() first." if hasattr(data, "collect") else ""
        raise DataError(
            f"The data must be a DataFrame or the path of a file, not {type(data).__name__}.{lazy}"
        )
    try:
        return pd.DataFrame({name: from_other_column(name, values) for name, values in data.items()})
    except ValueError as error:
        raise DataError(f"These columns do not make a table: {error}.") from None


def _with_roles(read: Mapping[str, Any], roles: dict[str, Any]) -> dict[str, Any]:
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


def row_cautions(frame: pd.DataFrame, measured: Sequence[object]) -> list[BvcWarning]:
    """What reading the file said; or, of the user's own table, whether it holds rows of summaries."""
    if (said := reading_cautions(frame)) or origin_of(frame):
        return [*said]
    return [DataWarning(text) for text in frame_cautions(frame, measured)]


def origin_of(frame: pd.DataFrame) -> Origin | None:
    """The part of a file that `as_frame` read, if it read one."""
    return getattr(frame.attrs.get(_ORIGIN), "origin", None)


def pass_origin(frame: pd.DataFrame, made: pd.DataFrame) -> None:
    """Let a table that was made from `frame` remember its file, so that no result is saved over that."""
    with_origin(made, origin_of(frame), [])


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
