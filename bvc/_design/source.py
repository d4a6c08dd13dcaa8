"""From whatever the user passes as data to a design."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from bvc._design.build import design_from_cells, design_from_rows
from bvc._design.formula import parse_formula
from bvc._design.partitions import design_from_partitions, is_dask_frame
from bvc._design.record import Design
from bvc._errors import BvcError, BvcWarning, DataError, DataWarning, distinct
from bvc._tables.origin import Origin
from bvc._tables.reader import load_table
from bvc._tables.summaries.removal import frame_cautions
from bvc._tables.typed import from_other_column, from_other_library
from bvc._threads import serial_blas

_ORIGIN = "bvc origin"


def as_frame(data: Any, read: Mapping[str, Any] | None, **roles: Any) -> pd.DataFrame:
    """A DataFrame from a file, a mapping of columns or another library's table.

    `roles` are the labels, numbers and columns for `read_table`. Its cautions, and the frame's origin,
    stay in the frame's attrs.
    """
    if isinstance(data, str | os.PathLike) or (hasattr(data, "read") and not hasattr(data, "columns")):
        loaded = load_table(data, {**roles, **(read or {})})
        if loaded.objection:
            raise DataError(loaded.objection)
        loaded.frame.attrs[_ORIGIN] = loaded.origin
        return loaded.frame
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


def _reading_cautions(frame: pd.DataFrame) -> list[DataWarning]:
    """What `read_table` said about the file."""
    said = frame.attrs.get("warnings", [])
    return [DataWarning(text) for text in said] if isinstance(said, list) else []


def row_cautions(frame: pd.DataFrame, measured: Sequence[object]) -> list[BvcWarning]:
    """What reading the file said; or, of the user's own table, whether it holds rows of summaries."""
    if (said := _reading_cautions(frame)) or origin_of(frame):
        return [*said]
    return [DataWarning(text) for text in frame_cautions(frame, measured)]


def origin_of(frame: pd.DataFrame) -> Origin | None:
    """The part of a file that `as_frame` read, if it read one."""
    return frame.attrs.get(_ORIGIN)


def pass_origin(frame: pd.DataFrame, made: pd.DataFrame) -> None:
    """Let a table that was made from `frame` remember its file, so that no result is saved over that."""
    if origin := origin_of(frame):
        made.attrs[_ORIGIN] = origin


def declare(
    text: str,
    data: Any,
    restricted: bool,
    read: Mapping[str, Any] | None,
    summaries: tuple[str, float | str | None] | None = None,
) -> Design:
    """The design for rows, or for cell means with these (count, within_ss)."""
    formula = parse_formula(text)
    if not isinstance(restricted, bool):
        raise BvcError(f"restricted must be True or False, not {restricted!r}.")
    with serial_blas():
        if is_dask_frame(data) and summaries is None and not read:
            return design_from_partitions(formula, data, restricted)
        extra = [name for name in summaries or () if isinstance(name, str)]
        numbers, columns = [*formula.number_columns, *extra], [*formula.columns, *extra]
        frame = as_frame(data, read, labels=formula.label_columns, numbers=numbers, columns=columns)
        said = _reading_cautions(frame)
        try:
            if summaries is None:
                design = design_from_rows(formula, frame, restricted)
            else:
                design = design_from_cells(formula, frame, *summaries, restricted)
        except DataError as error:
            if not said:
                raise
            # The cause may lie in how the file was read, and an error would lose those cautions.
            raise DataError(f"{error} On reading the file: {' '.join(map(str, said))}") from None
    response = [design.coding.binding.source[name] for name in formula.response.expression.columns()]
    cautions, origin = row_cautions(frame, response), origin_of(frame)
    if not cautions and not origin:
        return design
    return replace(design, cautions=distinct([*cautions, *design.cautions]), origin=origin)
