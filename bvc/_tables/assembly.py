"""From the table's cells to the DataFrame: give each wanted column its type, and stack the wide ones."""

from __future__ import annotations

import functools

import numpy as np
import pandas as pd

from bvc._support.errors import DataError
from bvc._tables.column import take_column
from bvc._tables.convert import (
    EXACT_INTEGERS,
    as_categories,
    as_inferred,
    as_labels,
    as_parsed_numbers,
    as_stored_text,
)
from bvc._tables.grid import HEAD_ROWS, TEXT, Grid
from bvc._tables.numbers import proves_decimal_point
from bvc._tables.options import Options
from bvc._tables.selection import Role, Selection


def typed_frame(
    table: Grid, names: dict[int, str], selection: Selection, options: Options, cautions: list[str]
) -> pd.DataFrame:
    # Between semicolons a point may separate thousands, unless the numbers elsewhere show otherwise.
    labelling = [
        position for name, position in selection.positions.items() if selection.roles[name] == "label"
    ]
    semicolons = table.delimiter == ";" and not proves_decimal_point(
        table.cells.iloc[:HEAD_ROWS].drop(columns=labelling)
    )
    convert = functools.partial(_convert, table, names, semicolons, cautions)
    columns = {
        name: convert([position], selection.roles[name], options.of(name))
        for name, position in selection.positions.items()
    }
    frame = pd.DataFrame(columns, pd.RangeIndex(len(table.cells)), copy=False)
    if not selection.stacked:
        return frame
    *label_names, number = options.wide_names
    frame = pd.concat([frame] * len(selection.stacked), ignore_index=True)
    for name, labels in zip(label_names, zip(*selection.stacked.values(), strict=True), strict=True):
        frame[name] = np.repeat(labels, len(table.cells))
    frame[number] = convert(list(selection.stacked), "number", options.of(number))
    return frame[list(selection.roles)]


def _convert(
    table: Grid,
    names: dict[int, str],
    semicolons: bool,
    cautions: list[str],
    positions: list[int],
    role: Role,
    options: Options,
) -> pd.Series:
    cells, name = table.cells[positions[0]], names[positions[0]]
    if (
        len(positions) == 1
        and cells.dtype != TEXT
        and (typed := _in_stored_type(cells, role, options)) is not None
    ):
        return typed
    if role != "number" and positions[0] in table.hidden_times:
        cautions.append(
            f"Column {name!r} holds times of day that its format hides. Dates that look alike in the sheet "
            "were read as one; show the times in the sheet to tell them apart."
        )
    if role != "number" and isinstance(cells.dtype, pd.CategoricalDtype):
        return as_categories(name, cells, options, cautions, role == "label")
    column = take_column(table, names, positions)
    if role == "label":
        return as_labels(column, options, cautions, is_label=True)
    if role == "inferred" and table.typed and cells.dtype == TEXT:
        return as_stored_text(column, options, cautions)
    if role == "inferred":
        return as_inferred(column, options, semicolons, cautions)
    for position in positions:
        if len(copies := table.cells.index.intersection(table.merged.get(position, []))):
            raise DataError(
                f"Column {names[position]!r}, row {copies[0]}: the cell is merged with the one above, so one "
                "measurement would count twice. Unmerge the cells."
            )
    return as_parsed_numbers(column, options, semicolons)


def _in_stored_type(cells: pd.Series, role: Role, options: Options) -> pd.Series | None:
    """A typed column as it is, if it needs no reading."""
    if role == "label" or options.missing or isinstance(cells.dtype, pd.CategoricalDtype):
        return None
    if cells.dtype.kind not in "iuf":
        return cells.reset_index(drop=True) if role == "inferred" else None
    values = cells.to_numpy(dtype=float, na_value=np.nan) if cells.hasnans else cells.to_numpy()
    if cells.hasnans and cells.dtype.kind in "iu" and np.nanmax(np.abs(values), initial=0) >= EXACT_INTEGERS:
        return cells.reset_index(drop=True)
    return None if np.isinf(values).any() else pd.Series(values)
