"""Read one sheet of an old Excel workbook (.xls)."""

from __future__ import annotations

import io
from typing import Any

from bvc._support.errors import DataError
from bvc._tables import limits
from bvc._tables.formats import damaged, optional_library, refuse_format
from bvc._tables.options import Options
from bvc._tables.sheet import Merge, Sheet, choose_sheet


def read_xls(content: bytes, options: Options) -> Sheet:
    xlrd = optional_library("xlrd", "an old Excel workbook (.xls)")
    limits.check_bytes("The workbook", len(content), limits.WORKBOOK_UNPACKED_BYTES)
    try:
        book = xlrd.open_workbook(
            file_contents=content, formatting_info=True, ragged_rows=True, logfile=io.StringIO()
        )
        rows_of = {each.name: map(each.row_values, range(each.nrows)) for each in book.sheets()}
        return _read_sheet(
            xlrd, book, book.sheet_by_name(choose_sheet(list(rows_of), rows_of.__getitem__, options))
        )
    except (DataError, MemoryError):
        raise
    except Exception as error:  # a damaged record fails anywhere in xlrd
        if "encrypted" in str(error):
            refuse_format("a password-protected workbook")
        raise damaged("old Excel workbook (.xls)", error) from error


def _read_sheet(xlrd: Any, book: Any, source: Any) -> Sheet:
    merges = [Merge(top + 1, end, left, stop - 1) for top, end, left, stop in source.merged_cells]
    sheet = Sheet(
        source.name, merges, sorted(row + 1 for row, info in source.rowinfo_map.items() if info.hidden)
    )
    for row, cells in enumerate(source.get_rows(), 1):
        for column, cell in enumerate(cells):
            value = cell.value
            if cell.ctype == xlrd.XL_CELL_DATE:
                value = xlrd.xldate_as_datetime(value, book.datemode)
                value = value.time() if cell.value < 1 else value
            elif cell.ctype == xlrd.XL_CELL_BOOLEAN:
                value = bool(value)
            elif cell.ctype == xlrd.XL_CELL_ERROR:
                value = xlrd.error_text_from_code[value]
            if value != "":
                style = book.format_map.get(book.xf_list[cell.xf_index].format_key)
                sheet.put(row, column, value, style and style.format_str)
    return sheet
