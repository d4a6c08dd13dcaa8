"""From whatever the user passes as data to a design."""

from __future__ import annotations

import inspect
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from bvc._design.build import design_from_cells, design_from_rows
from bvc._design.formula import parse_formula
from bvc._design.partitions import design_from_partitions, is_dask_frame
from bvc._design.record import Design
from bvc._errors import BvcError, DataError, DataWarning, distinct, muted, unknown
from bvc._tables import read_table
from bvc._threads import serial_blas


def as_frame(data: Any, read: Mapping[str, Any] | None, **roles: Any) -> pd.DataFrame:
    """A DataFrame from a file, a mapping of columns or another library's table.

    `roles` are the labels, numbers and columns for `read_table`. Its cautions stay in the frame's attrs.
    """
    if isinstance(data, str | os.PathLike) or (hasattr(data, "read") and not hasattr(data, "columns")):
        known = list(inspect.signature(read_table).parameters)[1:]
        for option in read or {}:
            if option not in known:
                raise BvcError(unknown("option for reading", option, known))
        with muted():
            return read_table(data, **{**roles, **(read or {})})
    if read:
        raise BvcError("read= holds options for reading a file, but the data are already a table.")
    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(data, "to_pandas"):
        return data.to_pandas()
    if not isinstance(data, Mapping):
        raise DataError(f"The data must be a DataFrame or the path of a file, not {type(data).__name__}.")
    try:
        return pd.DataFrame(dict(data))
    except ValueError as error:
        raise DataError(f"These columns do not make a table: {error}.") from None


def reading_cautions(frame: pd.DataFrame) -> list[DataWarning]:
    """What `read_table` said about the file."""
    said = frame.attrs.get("warnings", [])
    return [DataWarning(text) for text in said] if isinstance(said, list) else []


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
        if summaries is None:
            design = design_from_rows(formula, frame, restricted)
        else:
            design = design_from_cells(formula, frame, *summaries, restricted)
    said = reading_cautions(frame)
    return replace(design, cautions=distinct([*said, *design.cautions])) if said else design
