"""Read one sheet of an xlsx workbook."""

from __future__ import annotations

import io
import re
import warnings
import zipfile

from openpyxl.reader.excel import ExcelReader
from openpyxl.utils.escape import unescape

from bvc._support.errors import DataError
from bvc._tables import limits
from bvc._tables.grid import UNCALCULATED
from bvc._tables.options import Options
from bvc._tables.sheet import Sheet, choose_sheet
from bvc._tables.xlsx_marks import read_marks

# "Strict Open XML" is the same format under other namespaces, which openpyxl does not know.
_STRICT = b"http://purl.oclc.org/ooxml/"
_USUAL_NAMESPACES = {
    _STRICT + b"spreadsheetml/main": b"http://schemas.openxmlformats.org/spreadsheetml/2006/main",
    _STRICT + b"officeDocument/": b"http://schemas.openxmlformats.org/officeDocument/2006/",
}
_AWAITS_CALCULATION = re.compile(rb'fullCalcOnLoad="(?:1|true)"')


def read_xlsx(content: bytes, options: Options) -> Sheet:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive, warnings.catch_warnings():
            # openpyxl warns of the styles and extensions that it would lose on saving.
            warnings.filterwarnings("ignore", module="openpyxl")
            limits.check_workbook(archive)
            settings = b"".join(
                archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml")
            )
            usual = _in_usual_namespaces(archive) if _STRICT in settings else io.BytesIO(content)
            reader = ExcelReader(usual, read_only=True, data_only=True, keep_links=False)
            reader.read()
            book = reader.wb
            paths = {entry.name: relation.target for entry, relation in reader.parser.find_sheets()}
            for each in book.worksheets:
                each.reset_dimensions()  # some programs record too small an extent, which would cut rows off
            titles = [each.title for each in book.worksheets]
            chosen = book[
                choose_sheet(titles, lambda title: book[title].iter_rows(values_only=True), options)
            ]
            sheet = Sheet(chosen.title)
            with archive.open(paths[chosen.title]) as xml:
                uncalculated = read_marks(xml, sheet, bool(_AWAITS_CALCULATION.search(settings)))
            for row, cells in enumerate(chosen.iter_rows(), 1):
                for column, cell in enumerate(cells):
                    if isinstance(value := cell.value, str):
                        sheet.put(row, column, unescape(value))
                    elif value is not None:
                        sheet.put(row, column, value, cell.number_format)
    except (DataError, MemoryError):
        raise
    except Exception as error:  # a damaged archive fails in zipfile, zlib, expat or anywhere in openpyxl
        raise DataError(
            f"The file is damaged, or is an archive other than an xlsx workbook ({error}). "
            "Open it in a spreadsheet program and save it as xlsx or CSV."
        ) from error
    for row, column in uncalculated:
        sheet.put_text(row, column, UNCALCULATED)
    return sheet


def _in_usual_namespaces(archive: zipfile.ZipFile) -> io.BytesIO:
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as copy:
        for name in archive.namelist():
            part = archive.read(name)
            for strict, usual in _USUAL_NAMESPACES.items():
                part = part.replace(strict, usual)
            copy.writestr(name, part)
    return stream
