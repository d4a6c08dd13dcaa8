"""Read one sheet of an OpenDocument spreadsheet (.ods)."""

from __future__ import annotations

import io
import re
import zipfile
from dataclasses import dataclass, field
from typing import IO
from xml.etree import ElementTree

from bvc._support.errors import DataError
from bvc._tables import limits
from bvc._tables.formats import damaged, optional_library, refuse_format
from bvc._tables.options import Options
from bvc._tables.sheet import Merge, Sheet, choose_sheet

_ZERO_PADDED = re.compile(r"0\d+|\d+[.,]\d*0")
_DATE_ALONE = re.compile(r"[^:]+")


@dataclass
class _Marks:
    """What calamine passes over: merges, hidden rows, errors, and how numbers and dates are shown."""

    merges: list[Merge] = field(default_factory=list)
    hidden_rows: list[int] = field(default_factory=list)
    errors: dict[tuple[int, int], str] = field(default_factory=dict)
    formats: dict[tuple[int, int], str] = field(default_factory=dict)


def read_ods(content: bytes, options: Options) -> Sheet:
    calamine = optional_library("python_calamine", "an OpenDocument spreadsheet (.ods)")
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            limits.check_workbook(archive)
            if b"encryption-data" in archive.read("META-INF/manifest.xml"):
                refuse_format("a password-protected workbook")
            with archive.open("content.xml") as xml:
                marks = _read_marks(xml)
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        title = choose_sheet(book.sheet_names, lambda name: book.get_sheet_by_name(name).to_python(), options)
        rows, sheet_marks = book.get_sheet_by_name(title).to_python(skip_empty_area=False), marks[title]
    except (DataError, MemoryError):
        raise
    except Exception as error:  # a damaged archive fails in zipfile, zlib, expat or calamine
        raise damaged("OpenDocument spreadsheet", error) from error
    sheet = Sheet(title, sheet_marks.merges, sheet_marks.hidden_rows)
    for row, values in enumerate(rows, 1):
        for column, value in enumerate(values):
            if value != "":
                sheet.put(row, column, value, sheet_marks.formats.get((row, column)))
    for (row, column), text in sheet_marks.errors.items():
        sheet.put_text(row, column, text)
    return sheet


def _read_marks(xml: IO[bytes]) -> dict[str, _Marks]:
    """By sheet. One element can stand for millions of cells, so this also holds each to the size limit."""
    sheets, marks, row, width = {}, _Marks(), 1, 0
    for _, element in ElementTree.iterparse(xml):
        tag, attributes = element.tag.rpartition("}")[2], _attributes(element)
        if tag == "table":
            sheets[attributes["name"]], marks, row, width = marks, _Marks(), 1, 0
        elif tag == "table-row":
            rows, column = range(row, row + int(attributes.get("number-rows-repeated", 1))), 0
            for cell in element:
                of_cell = _attributes(cell)
                columns = range(column, column + int(of_cell.get("number-columns-repeated", 1)))
                if "value-type" in of_cell or len(cell):
                    width = max(width, columns.stop)
                    limits.check_shape(rows.stop - 1, width)
                    _mark_cell(marks, of_cell, "".join(cell.itertext()), rows, columns)
                    if (
                        attributes.get("visibility", "visible") != "visible"
                        and rows[-1] not in marks.hidden_rows[-1:]
                    ):
                        marks.hidden_rows += rows
                column = columns.stop
            row = rows.stop
            element.clear()
    return sheets


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    """Without their namespaces. LibreOffice gives a cell a second value-type, which tells an error."""
    attributes = {name.rpartition("}")[2]: value for name, value in element.attrib.items()}
    return attributes | (
        {"value-type": "error"} if "error" in element.attrib.values() and "formula" in attributes else {}
    )


def _mark_cell(marks: _Marks, attributes: dict[str, str], shown: str, rows: range, columns: range) -> None:
    down, across = (int(attributes.get(f"number-{way}-spanned", 1)) for way in ("rows", "columns"))
    if down * across > 1:
        marks.merges.append(Merge(rows[0], rows[0] + down - 1, columns[0], columns[0] + across - 1))
    kind, places = attributes.get("value-type"), ((row, column) for row in rows for column in columns)
    if kind == "error":
        marks.errors |= dict.fromkeys(places, shown)
    elif kind == "float" and _ZERO_PADDED.fullmatch(shown):
        marks.formats |= dict.fromkeys(places, re.sub(r"\d", "0", shown).replace(",", "."))
    elif kind == "date" and _DATE_ALONE.fullmatch(shown):
        marks.formats |= dict.fromkeys(places, "yyyy-mm-dd")
