"""Open any file that `read_table` takes, and find a pedigree's columns in it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from bvc._relations.pedigree_columns import (
    WIDEST,
    PedigreeColumns,
    choose_columns,
    has_no_names,
    named_columns,
)
from bvc._relations.unknown_parents import is_unknown
from bvc._support.errors import BvcError, DataError, unknown
from bvc._support.files import identify
from bvc._tables.column import as_text
from bvc._tables.grid import as_rows, is_number
from bvc._tables.layout import check_field_counts, find_table, rows_in_use
from bvc._tables.options import as_texts
from bvc._tables.origin import Origin
from bvc._tables.reader import Opened, open_cells
from bvc._tables.source import source_name

_OPTIONS = ("sheet", "encoding", "delimiter", "decimal", "thousands", "header", "missing", "skip_rows")
_LISTS = ("missing", "columns")
_TITLE_ROWS = 20


def checked_options(read: Mapping[str, Any] | None) -> dict[str, Any]:
    """The options for reading. The command line gives a list as one text with commas."""
    for name in read or {}:
        if name not in (*_OPTIONS, "columns"):
            raise BvcError(
                unknown("option for reading a pedigree or a matrix:", name, (*_OPTIONS, "columns"))
            )
    return {
        name: as_texts(value.split(",") if isinstance(value, str) else value) if name in _LISTS else value
        for name, value in (read or {}).items()
    }


def for_a_file(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options but those that apply to a DataFrame too."""
    return {name: value for name, value in options.items() if name not in _LISTS}


def open_file(source: Any, options: Mapping[str, Any]) -> Opened:
    """The file's cells."""
    return open_cells(source, {name: value for name, value in options.items() if name != "columns"})


def head_of(opened: Opened) -> list[list[str]]:
    """The first rows as text, with any names that the file keeps apart from its cells."""
    if opened.headings is None:
        return list(
            as_rows(rows_in_use(opened.grid.cells.iloc[:200], replace(opened.options, skip_rows=()))).values()
        )
    body = opened.grid.cells.iloc[:200].apply(as_text)
    return [list(opened.headings.names.values()), *as_rows(body).values()]


def names_parents(head: list[list[str]]) -> bool:
    """Whether one of the first rows has a usual name for each of two of a pedigree's columns."""
    return any(len(named_columns(row[:WIDEST])) > 1 for row in head[:_TITLE_ROWS])


def origin_in(opened: Opened, header: Sequence[int], rows: pd.Index, columns: Sequence[object]) -> Origin:
    name, identity, ends = source_name(opened.source), identify(opened.source), (int(rows[0]), int(rows[-1]))
    used = tuple(map(str, columns))
    return Origin(name, identity, opened.grid.sheet, tuple(header), *ends, (), used, (), ())


def pedigree_in(opened: Opened, given: Sequence[str] | None) -> tuple[pd.DataFrame, PedigreeColumns, Origin]:
    """The table, by the file's row, and the columns of the individual and its parents."""
    grid, headings, options, cautions = opened.grid, opened.headings, opened.options, opened.cautions
    header: tuple[int, ...] = ()
    may_lack_names = headings is None and not options.header and has_no_names(given or ())
    if may_lack_names and (options.header is False or _starts_with_data(opened)):
        cells = rows_in_use(grid.cells, options)
        grid = replace(grid, cells=cells[~cells.iloc[:, 0].str.startswith("#")])  # WOMBAT's comments
        names = {place: f"column_{place + 1}" for place in grid.cells.columns}
    else:
        if headings is None:
            named = next((row for row in head_of(opened)[:_TITLE_ROWS] if names_parents([row])), [])
            expected = tuple(map(str, given or named_columns(named).values()))
            grid, headings = find_table(grid, replace(options, labels=expected), cautions)
        names, header = dict(headings.names), headings.rows
        if not grid.typed and names.get(0) == "column_1" and _starts_with_row_numbers(names):
            del names[0]
    if grid.cells.empty:
        raise DataError("The pedigree is empty.")
    table = grid.cells[list(names)].set_axis(list(names.values()), axis=1)
    columns = choose_columns(table, given)
    if not grid.typed:
        needed = [list(names)[place] for place in columns.places]
        check_field_counts(grid, header[-1] if header else None, needed, cautions)
    return table, columns, origin_in(opened, header, table.index, table.columns[columns.places].tolist())


def _starts_with_row_numbers(names: dict[int, str]) -> bool:
    """R and pandas give no name to a first column of row numbers, nor to one of IDs that were row names."""
    if len(names) <= 3:
        return False
    named = named_columns(list(names.values()))
    return "individual" in named or list(names.values())[1] not in named.values()


def _starts_with_data(opened: Opened) -> bool:
    """Breeders' programs write no names. A first row of data has numbers, gaps, or IDs that come again."""
    if names_parents(head_of(opened)):
        return False
    cells = rows_in_use(opened.grid.cells, opened.options).iloc[:, :4]
    first = cells.iloc[0].tolist()
    if any(is_number(cell) or (cell and is_unknown(cell)) for cell in first) or (first[0] and not all(first)):
        return True
    return bool(cells.iloc[1:].isin(list(filter(None, first))).any(axis=None))
