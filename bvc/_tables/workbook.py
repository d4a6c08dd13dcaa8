"""Read one sheet of an xlsx workbook."""

from __future__ import annotations

import datetime
import io
import itertools
import re
import warnings
import zipfile
from collections import defaultdict
from typing import Any

import openpyxl
import pandas as pd

from bvc._errors import DataError, listing, unknown
from bvc._tables import limits
from bvc._tables.grid import HEAD_ROWS, TEXT, UNCALCULATED, Grid, name_rows, trim
from bvc._tables.header import holds_names
from bvc._tables.names import name_key
from bvc._tables.options import Options, option
from bvc._tables.sheet_marks import SheetMarks, read_marks

_PADDED_FORMAT = re.compile(r"(0+)(?:\.(0+))?")


def read_workbook(content: bytes, options: Options, cautions: list[str]) -> Grid:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive, warnings.catch_warnings():
            # openpyxl warns of the styles and extensions that it would lose on saving.
            warnings.filterwarnings("ignore", module="openpyxl")
            unpacked = sum(member.file_size for member in archive.infolist())
            limits.check_bytes("The unpacked workbook", unpacked, limits.WORKBOOK_UNPACKED_BYTES)
            book = openpyxl.load_workbook(
                io.BytesIO(content), read_only=True, data_only=True, keep_links=False
            )
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some programs record too small an extent, which would cut rows off
            sheet = _choose_sheet({sheet.title: sheet for sheet in book.worksheets}, options)
            with archive.open(sheet._worksheet_path) as xml:
                marks = read_marks(xml)
            grid = _read_sheet(sheet, marks)
    except (DataError, MemoryError):
        raise
    except Exception as error:  # a damaged archive fails in zipfile, zlib, expat or anywhere in openpyxl
        raise DataError(
            f"The file is damaged, or is an archive other than an xlsx workbook ({error}). "
            "Open it in a spreadsheet program and save it as xlsx or CSV."
        ) from error
    if hidden := [row for row in marks.hidden_rows if row in grid.cells.index]:
        cautions.append(
            f"Sheet {sheet.title!r} hides or filters out {name_rows(hidden)}. Hidden rows are read like "
            "the others; delete them to leave them out."
        )
    return grid


def _choose_sheet(sheets: dict[str, Any], options: Options) -> Any:
    if options.sheet is not None:
        wanted = str(options.sheet)
        by_name = {name_key(title): sheet for title, sheet in sheets.items()}
        by_number = {str(number): sheet for number, sheet in enumerate(sheets.values(), 1)}
        known = by_number | by_name if isinstance(options.sheet, str) else by_name | by_number
        if (sheet := known.get(name_key(wanted))) is None:
            raise DataError(f"{unknown('sheet', options.sheet, sheets)} Or give its number, counted from 1.")
        return sheet
    if len(sheets) == 1:
        return next(iter(sheets.values()))
    heads = {title: head for title, sheet in sheets.items() if (head := _head(sheet))}
    fitting = [
        title for title, head in heads.items() if any(holds_names(row, options.expected) for row in head)
    ]
    titles = fitting or list(heads) or list(sheets)[:1]
    if len(titles) > 1:
        raise DataError(
            f"The workbook has several sheets with {'these columns' if fitting else 'data'}: "
            f"{listing(map(repr, titles))}. Choose one, as in {option('sheet', titles[0])}."
        )
    return sheets[titles[0]]


def _head(sheet: Any) -> list[list[str]]:
    rows = ([_text(value) for value in row if value is not None] for row in sheet.iter_rows(values_only=True))
    return list(itertools.islice(filter(any, rows), HEAD_ROWS))


def _read_sheet(sheet: Any, marks: SheetMarks) -> Grid:
    texts: dict[int, dict[int, str]] = defaultdict(dict)
    stored: dict[int, dict[int, float]] = defaultdict(dict)
    for row, cells in enumerate(sheet.iter_rows(), 1):
        for column, cell in enumerate(cells):
            if (value := cell.value) is None:
                continue
            if type(value) in (int, float):
                stored[column][row] = value
                texts[column][row] = _as_shown(value, cell.number_format)
            else:
                texts[column][row] = _text(value)
    for row, column in marks.uncalculated:
        texts[column][row] = UNCALCULATED
    rows = pd.Index(sorted(set().union(*texts.values())), dtype="int64")
    limits.check_shape(len(rows), len(texts))
    merged: dict[int, list[int]] = defaultdict(list)
    for column, top, bottom in marks.merged:
        if top in texts.get(column, ()):
            below = rows[rows.searchsorted(top + 1) : rows.searchsorted(bottom + 1)].tolist()
            merged[column] += below
            texts[column].update(dict.fromkeys(below, texts[column][top]))
            if top in stored[column]:
                stored[column].update(dict.fromkeys(below, stored[column][top]))
    columns = {
        column: pd.Series(texts[column], dtype=TEXT).reindex(rows, fill_value="") for column in sorted(texts)
    }
    numbers = {column: pd.Series(values, dtype=float) for column, values in stored.items() if values}
    return Grid(pd.DataFrame(columns), stored=numbers, merged=dict(merged))


def _text(value: object) -> str:
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    if isinstance(value, bool):
        return str(value).upper()
    return trim(str(value))


def _as_shown(value: float, number_format: str | None) -> str:
    """Keep the zeros that the sheet shows, since lots 01 and 1, or 1.10 and 1.1, differ by them alone."""
    if padded := _PADDED_FORMAT.fullmatch(number_format or ""):
        decimals = len(padded[2] or "")
        shown = f"{value:0{len(padded[0])}.{decimals}f}"
        if float(shown) == value:
            return shown
    return repr(value).removesuffix(".0")
