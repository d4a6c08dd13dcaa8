"""Read a table of numbers with labels on both sides: a matrix, or markers."""

from __future__ import annotations

import codecs
import csv
import io
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bvc._relations.files import for_a_file, open_file, origin_in
from bvc._relations.labels import is_fraction
from bvc._relations.marker_table import LEADING, is_label_column
from bvc._relations.matrices import UNNAMED
from bvc._relations.programs import file_of_strings, refuse_genotype_formats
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
_MAY_BE_TEXT = ("pat", "mat", "sire", "dam", "chr", "chrom", "chromosome")


def open_maybe_wide(source: Any, options: Mapping[str, Any]) -> Opened | pd.DataFrame:
    """The file's cells; or at once its numbers, if it is wide and plain.

    The careful reader spends milliseconds on every column, and a table of markers has many thousands.
    """
    content = unpack(read_source(source)[0])
    plain = content.removeprefix(codecs.BOM_UTF8)
    refuse_genotype_formats(plain)
    table = file_of_strings(plain)
    if table is None and not for_a_file(options):
        table = _plain_numbers(plain, options.get("missing", ()))
    if table is None:
        return replace(open_file(io.BytesIO(content), options), source=source)
    origin = Origin(source_name(source), identify(source), None, (1,), 2, len(table) + 1, (), (), (), ())
    return with_origin(table, origin, [])


def _are_values(cells: list[str]) -> bool:
    """Whether a first row holds calls or covariances. As names, numbers would be whole and distinct."""
    numerals = [cell for cell in cells if cell and cell not in USUAL_MISSING]
    if len(numerals) < 2 or not all(map(is_number, numerals)):
        return False
    if any(map(is_fraction, numerals)):
        return all(
            len(cell.lstrip("-").replace(",", ".").partition(".")[0]) < 2
            for cell in numerals[LEADING:] or numerals
        )
    return len(set(numerals)) <= 0.75 * len(numerals)


def _unnamed(count: int) -> pd.Index:
    return pd.Index([f"column_{place + 2}" for place in range(count)], name=UNNAMED)


def _plain_numbers(content: bytes, missing: Sequence[str]) -> pd.DataFrame | None:
    """Rows that each have a label and then numbers, but for a few columns at the left; or else None."""
    first = content[: max(content.find(b"\n"), 0)].strip(b"\r ")
    delimiter = max("\t;, ", key=lambda mark: first.count(mark.encode()) * (1 if mark == " " else 3))
    if first.count(delimiter.encode()) < _WIDE_FROM or not content.isascii() or b"\0" in first:
        return None
    try:
        names = next(csv.reader([first.decode()], delimiter=delimiter, skipinitialspace=True))
        has_header = not _are_values(names[LEADING:])
        layout: dict[str, Any] = {"header": None, "skiprows": int(has_header), "keep_default_na": False}
        layout["sep"] = r"\s+" if delimiter == " " else delimiter
        texts = pd.read_csv(io.BytesIO(content), usecols=range(LEADING), dtype=str, **layout)
        gaps = ["", *USUAL_MISSING, *missing]
        table = pd.read_csv(io.BytesIO(content), index_col=0, na_values=gaps, low_memory=False, **layout)
    except (ValueError, csv.Error):
        return None
    has_no_labels = len(table) == len(names) == table.shape[1] + 1 and not is_label_column(names[0])
    is_regular = (
        len(names) - table.shape[1] in (0, 1) and not has_no_labels and (all(names[1:]) or not has_header)
    )
    is_text = np.array([dtype.kind not in "if" for dtype in table.dtypes])
    if not is_regular or is_text[LEADING - 1 :].any() or {"sire", "dam"} <= set(map(str.casefold, names[:3])):
        return None
    columns = pd.Index(names[-table.shape[1] :]) if has_header else _unnamed(table.shape[1])
    corner = names[0] if has_header and len(names) > len(columns) else ""
    is_text[: LEADING - 1] |= list(map(is_label_column, columns[: LEADING - 1]))
    numbers = table.loc[:, ~is_text].to_numpy(dtype=float)
    return _assembled(numbers, texts, is_text, columns, corner)


def _assembled(
    numbers: Array, cells: pd.DataFrame, is_text: Array, names: pd.Index, corner: str
) -> pd.DataFrame:
    """The numbers, with the first of the `cells` as their index, and the columns of text in their places."""
    index = pd.Index(cells.iloc[:, 0].tolist(), dtype=object, name=corner or None)
    table = pd.DataFrame(numbers, index, names[~is_text], copy=False)
    for place in np.flatnonzero(is_text).tolist():
        table.insert(place, names[place], cells.iloc[:, place + 1].tolist(), allow_duplicates=True)
    return table


def labelled_numbers(opened: Opened) -> pd.DataFrame:
    """The table below any row of labels. A column of labels at its left becomes the index."""
    grid, options = opened.grid, opened.options
    if opened.headings is not None:
        table = typed_table(grid, opened.headings)
        return with_origin(table, origin_in(opened, (), grid.cells.index, ()), opened.cautions)
    cells = rows_in_use(grid.cells, options)
    is_filled = cells.ne("").to_numpy(dtype=bool)
    is_used = is_filled.any(axis=0)
    cells, filled = cells.loc[:, is_used], is_filled.sum(axis=1)
    start = int(np.argmax(filled >= is_used.sum() - 1))
    start = int(cells.index.searchsorted(options.header)) if options.header else start
    if options.header is False or (options.header is None and _are_values(cells.iloc[0, 1:].tolist())):
        header, body = [], cells
        corner, names = "", _unnamed(cells.shape[1] - 1)
    else:
        if start + 1 >= len(cells):
            raise DataError("There are no rows of numbers below the row of labels.")
        header, first, body = [int(cells.index[start])], cells.iloc[start].tolist(), cells.iloc[start + 1 :]
        if first[0] and not first[-1]:  # R's write.table gives the column of labels no name
            first = ["", *first[:-1]]
        corner, names = first[0], pd.Index(first[1:], dtype=object)
        if len(body) == len(first) and corner and not _holds_labels(body.iloc[:, 0], first):
            numbers = numbers_in(body, dict(zip(body.columns, first, strict=True)), opened)
            table = pd.DataFrame(numbers, columns=pd.Index(first, dtype=object), copy=False)
            return with_origin(table, origin_in(opened, header, body.index, ()), opened.cautions)
    is_text = np.array(
        [_is_text(name, body[at]) for name, at in zip(names, body.columns[1:], strict=True)], bool
    )
    numeric = dict(zip(body.columns[1:][~is_text], names[~is_text], strict=True))
    table = _assembled(numbers_in(body, numeric, opened), body, is_text, names, corner)
    return with_origin(table, origin_in(opened, header, body.index, ()), opened.cautions)


def _is_text(name: str, column: pd.Series) -> bool:
    """Labels, parents, a sex or alleles, beside the markers."""
    if is_label_column(name) or name.casefold() in _MAY_BE_TEXT:
        return True
    cells = [cell for cell in column.iloc[:20] if cell and cell not in USUAL_MISSING]
    return bool(cells) and not any(map(is_number, cells))


def typed_table(grid: Grid, headings: Headings) -> pd.DataFrame:
    """The frame that was saved, with its index if the file has one."""
    table = grid.cells[list(headings.names)].set_axis(list(headings.names.values()), axis=1)
    index = headings.read_index() if headings.read_index else pd.RangeIndex(0)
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


def numbers_in(cells: pd.DataFrame, names: dict[int, str], opened: Opened) -> Array:
    """The columns as floats. Arrow reads plain ones, which is far quicker on millions of cells."""
    import pyarrow as pa
    from pyarrow import compute

    grid, options = replace(opened.grid, cells=cells), opened.options
    values = np.empty((len(cells), len(names)), order="F")
    gaps, others = pa.array(["", *USUAL_MISSING, *(options.missing or ())]), []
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
        options = replace(options, missing=tuple(gaps.to_pylist()[1:]))
        read = as_parsed_numbers(column, options, grid.delimiter == ";")
        values[:, others] = read.to_numpy(dtype=float).reshape(len(others), -1).T
    return values
