"""Open any file that `read_table` takes, and find a pedigree's columns in it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from bvc._relations.pedigree_table import choose_columns, is_unknown, named_columns
from bvc._support.errors import BvcError, DataError, unknown
from bvc._support.files import identify
from bvc._tables.column import as_text
from bvc._tables.grid import Grid, as_rows, is_number
from bvc._tables.layout import check_field_counts, find_table, rows_in_use
from bvc._tables.origin import Origin
from bvc._tables.reader import Opened, open_cells
from bvc._tables.source import source_name

_OPTIONS = ("sheet", "encoding", "delimiter", "decimal", "thousands", "header", "missing", "skip_rows")
_TITLE_ROWS, _NAMED_WITHIN = 20, 60


def open_file(source: Any, read: Mapping[str, Any] | None) -> Opened:
    """The file's cells."""
    for name in read or {}:
        if name not in _OPTIONS:
            raise BvcError(unknown("option for reading a pedigree or a matrix:", name, _OPTIONS))
    return open_cells(source, dict(read or {}))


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
    return any(len(named_columns(row[:_NAMED_WITHIN])) > 1 for row in head[:_TITLE_ROWS])


def origin_in(opened: Opened, header: Sequence[int], rows: pd.Index, columns: Sequence[object]) -> Origin:
    name, identity, ends = source_name(opened.source), identify(opened.source), (int(rows[0]), int(rows[-1]))
    used = tuple(map(str, columns))
    return Origin(name, identity, opened.grid.sheet, tuple(header), *ends, (), used, (), ())


def pedigree_columns(opened: Opened, given: Sequence[str] | None) -> tuple[pd.DataFrame, str, Origin]:
    """The columns of the individual and its parents, by the file's row; and how they were found."""
    grid, headings, options, cautions = opened.grid, opened.headings, opened.options, opened.cautions
    header: tuple[int, ...] = ()
    if headings is None and not (given or options.header) and _starts_with_data(opened):
        grid = replace(grid, cells=rows_in_use(grid.cells, options))
        names = {place: f"column {place + 1}" for place in grid.cells.columns}
    else:
        if headings is None:
            named = next((row for row in head_of(opened)[:_TITLE_ROWS] if names_parents([row])), [])
            expected = tuple(map(str, given or named_columns(named).values()))
            grid, headings = find_table(grid, replace(options, labels=expected), cautions)
        names, header = dict(headings.names), headings.rows
        if not grid.typed and names.get(0) == "column_1" and _starts_with_row_numbers(names):
            del names[0]
    chosen, words = choose_columns(list(names.values()), given, cautions)
    places = [next(place for place, own in names.items() if own == name) for name in chosen]
    if grid.cells.empty:
        raise DataError("The pedigree is empty.")
    if not grid.typed:
        check_field_counts(grid, header[-1] if header else _fullest_row(grid), places, cautions)
    return grid.cells[places], words, origin_in(opened, header, grid.cells.index, chosen)


def _starts_with_row_numbers(names: dict[int, str]) -> bool:
    """R and pandas give no name to a first column of row numbers, nor to one of IDs that were row names."""
    if len(names) <= 3:
        return False
    named = named_columns(list(names.values()))
    return "individual" in named or list(names.values())[1] not in named.values()


def _fullest_row(grid: Grid) -> int:
    return int(grid.cells.index[0] if grid.fields is None else grid.fields.loc[grid.cells.index].idxmax())


def _starts_with_data(opened: Opened) -> bool:
    """Breeders' programs write no names. A first row of data has numbers, gaps, or IDs that come again."""
    if names_parents(head_of(opened)):
        return False
    cells = rows_in_use(opened.grid.cells, opened.options).iloc[:, :3]
    first = cells.iloc[0].tolist()
    if any(is_number(cell) or (cell and is_unknown(cell)) for cell in first) or (first[0] and not all(first)):
        return True
    return bool(cells.iloc[1:].isin(list(filter(None, first))).any(axis=None))
