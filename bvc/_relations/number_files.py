"""Read a table of numbers with labels on both sides: a matrix, or markers."""

from __future__ import annotations

import codecs
import csv
import io
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bvc._relations.files import open_file, origin_in
from bvc._support.arrays import Array
from bvc._support.errors import DataError
from bvc._support.files import identify
from bvc._tables.column import take_column
from bvc._tables.convert import as_parsed_numbers
from bvc._tables.frames import with_origin
from bvc._tables.grid import Grid, is_number
from bvc._tables.headings import Headings
from bvc._tables.layout import rows_in_use
from bvc._tables.missing import USUAL_MISSING
from bvc._tables.origin import Origin
from bvc._tables.reader import Opened
from bvc._tables.source import read_source, source_name
from bvc._tables.unpacking import unpack

_WIDE_FROM = 100  # columns


def open_maybe_wide(source: Any, read: Mapping[str, Any] | None) -> Opened | pd.DataFrame:
    """The file's cells; or at once its numbers, if it is wide and plain.

    The careful reader spends milliseconds on every column, and a table of markers has many thousands.
    """
    if read:
        return open_file(source, read)
    content = unpack(read_source(source)[0])
    if (table := _plain_numbers(content.removeprefix(codecs.BOM_UTF8))) is None:
        return replace(open_file(io.BytesIO(content), None), source=source)
    origin = Origin(source_name(source), identify(source), None, (1,), 2, len(table) + 1, (), (), (), ())
    return with_origin(table, origin, [])


def _plain_numbers(content: bytes) -> pd.DataFrame | None:
    """One row of labels, and then rows that each have a label and nothing but numbers; or else None."""
    first = content[: max(content.find(b"\n"), 0)].rstrip(b"\r")
    delimiter = max("\t;, ", key=lambda mark: first.count(mark.encode()) * (1 if mark == " " else 3))
    if first.count(delimiter.encode()) < _WIDE_FROM or not content.isascii() or b"\0" in first:
        return None
    try:
        names = next(csv.reader([first.decode()], delimiter=delimiter))
        layout: dict[str, Any] = {"sep": delimiter, "header": None, "skiprows": 1, "keep_default_na": False}
        labels = pd.read_csv(io.BytesIO(content), usecols=[0], dtype=str, **layout)[0]
        gaps = ["", *USUAL_MISSING]
        table = pd.read_csv(io.BytesIO(content), index_col=0, na_values=gaps, low_memory=False, **layout)
    except (ValueError, csv.Error):
        return None
    has_no_labels = len(table) == len(names) == table.shape[1] + 1
    is_regular = len(names) - table.shape[1] in (0, 1) and all(names[1:]) and not has_no_labels
    if (
        not is_regular
        or any(dtype.kind not in "if" for dtype in table.dtypes)
        or {"sire", "dam"} <= set(map(str.casefold, names))
    ):
        return None
    return pd.DataFrame(table.to_numpy(dtype=float), labels.tolist(), names[-table.shape[1] :], copy=False)


def labelled_numbers(opened: Opened) -> pd.DataFrame:
    """The table below a row of labels. A column of labels at its left becomes the index."""
    grid, options = opened.grid, opened.options
    if opened.headings is not None:
        table = _typed_table(grid, opened.headings)
        return with_origin(table, origin_in(opened, (), grid.cells.index, ()), opened.cautions)
    cells = rows_in_use(grid.cells, options)
    is_filled = cells.ne("").to_numpy(dtype=bool)
    is_used = is_filled.any(axis=0)
    cells, filled = cells.loc[:, is_used], is_filled.sum(axis=1)
    start = int(np.argmax(filled >= is_used.sum() - 1))
    start = int(cells.index.searchsorted(options.header)) if options.header else start
    if start + 1 >= len(cells):
        raise DataError("There are no rows of numbers below the row of labels.")
    names, body = cells.iloc[start].tolist(), cells.iloc[start + 1 :]
    if names[0] and not names[-1]:  # R's write.table gives the column of labels no name
        names = ["", *names[:-1]]
    has_labels = len(body) != len(names) or not names[0] or _holds_labels(body.iloc[:, 0], names)
    numbers = _numbers(
        replace(grid, cells=body), dict(list(zip(body.columns, names, strict=True))[has_labels:]), opened
    )
    index = pd.Index(body.iloc[:, 0].tolist(), dtype=object) if has_labels else None
    table = pd.DataFrame(numbers, index, pd.Index(names[has_labels:], dtype=object), copy=False)
    return with_origin(table, origin_in(opened, [int(cells.index[start])], body.index, ()), opened.cautions)


def _typed_table(grid: Grid, headings: Headings) -> pd.DataFrame:
    """The frame that was saved, with its index if the file has one."""
    table = grid.cells[list(headings.names)].set_axis(list(headings.names.values()), axis=1)
    if headings.read_index is None:
        return table.reset_index(drop=True)
    index = headings.read_index()
    if index.name is None and index.equals(pd.RangeIndex(len(index))):  # only row numbers
        return table.reset_index(drop=True)
    labels = index[table.index - 1]  # rows count from 1, and some may have been skipped
    is_also_a_column = not isinstance(index, pd.RangeIndex) and index.name in table.columns
    return (table.drop(columns=index.name) if is_also_a_column else table).set_axis(labels)


def _holds_labels(first: pd.Series, names: list[str]) -> bool:
    """In a square table, the first column is either labels or the first of a matrix that has none."""
    texts = first.tolist()
    return not all(map(is_number, texts)) or (
        all(text.isdigit() for text in texts) and first.is_unique and len(names) > 2
    )


def _numbers(grid: Grid, names: dict[int, str], opened: Opened) -> Array:
    """The columns as floats. Arrow reads plain ones, which is far quicker on millions of cells."""
    import pyarrow as pa
    from pyarrow import compute

    options, values = opened.options, np.empty((len(grid.cells), len(names)), order="F")
    gaps, others = pa.array(["", *(USUAL_MISSING if options.missing is None else options.missing)]), []
    for number, place in enumerate(names):
        texts = pa.array(grid.cells[place].array)
        try:
            plain = compute.if_else(compute.is_in(texts, gaps), None, texts).cast(pa.float64())
            values[:, number] = plain.to_numpy(zero_copy_only=False)
        except pa.ArrowInvalid:
            others.append(number)
    if options.decimal == "," or options.thousands or grid.stored:
        others = list(range(len(names)))
    if others:
        column = take_column(grid, names, np.array(list(names))[others].tolist())
        read = as_parsed_numbers(column, options, grid.delimiter == ";", opened.cautions)
        values[:, others] = read.to_numpy(dtype=float).reshape(len(others), -1).T
    return values
