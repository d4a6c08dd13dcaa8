"""Tell a file's format from its content: exports often carry the wrong extension, and a pipe has none."""

from __future__ import annotations

import importlib
import io
import re
import zipfile
from types import ModuleType
from typing import Literal, NoReturn

from bvc._support.errors import DataError

Format = Literal[
    "text", "xlsx", "xls", "ods", "parquet", "stata", "spss", "spss portable", "sas", "sas transport"
]

ZIP_SIGNATURE = b"PK\x03\x04"
_OLE_SIGNATURE = b"\xd0\xcf\x11\xe0"
_READ: dict[Format, bytes] = {
    "stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01[\x00\x01]",
    "spss": rb"\$FL[23]",
    "spss portable": rb".{0,200}ASCII SPSS PORT FILE",
    "sas": rb"\x00{12}\xc2\xea\x81\x60",
    "sas transport": rb"HEADER RECORD\*{7}LIB",
}
_NOT_READ = {
    rb"\x00{12}\xc2\xea\x81\x63": "a SAS format catalogue",
    rb"%PDF-": "a PDF document",
    rb"\x89HDF|CDF[\x01\x02\x05]": "an HDF5 or netCDF file",
    rb"\{\\rtf": "a rich text document",
    rb"(?i)\s*<(?:!doctype|html|table|head|body|meta)\b": "a web page",
    rb"(?i)\s*<\?xml": "an XML document",
    rb'\s*(?:\[\s*[{\[]|\{\s*"[^"\n]*"\s*:)': "a JSON document",
    rb"RD[AXB][23]\n|[XB]\n\x00\x00\x00[\x02\x03]|A\n[23]\n\d{6}\n": "an R data file (.rds or .RData)",
    rb"ARROW1|FEA1|\xff{4}.\x00?.?\x00\x00": "an Arrow or Feather file",
    rb"ORC[\x00-\x08\x0b\x0e-\x1f]": "an ORC file",
    rb"Obj\x01": "an Avro file",
    rb"SQLite format 3": "an SQLite database",
    rb".{4}Standard (?:Jet|ACE) DB": "an Access database",
    rb"MATLAB \d\.\d MAT-file": "a MATLAB file",
    rb"\x93NUMPY": "a NumPy array file",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"\xff\xff\x00\x00[\x03-\x07]\x00\x00\x00": "a JMP data table",
    rb"MTB\d\d.*\x00": "a Minitab worksheet",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\x00|MM\x00\*": "a picture",
    rb"7z\xbc\xaf\x27\x1c": "a 7-Zip archive",
    rb"Rar!\x1a\x07": "a RAR archive",
    rb"\x04\x22\x4d\x18": "an LZ4 archive",
    rb".{257}ustar[\x00 ]": "a tar archive",
}
_NOT_READ_IN_ZIP = {
    "xl/workbook.bin": "a binary Excel workbook (.xlsb)",
    "word/document.xml": "a Word document",
    "ppt/presentation.xml": "a PowerPoint presentation",
    "Index/Document.iwa": "an Apple Numbers or Pages document",
    "project_metadata.json": "a Minitab project",
    "sheet_metadata_20.json": "a Minitab worksheet",
}
_NOT_READ_IN_OLE = {
    "EncryptedPackage": "a password-protected workbook",
    "WordDocument": "a Word document",
    "PowerPoint Document": "a PowerPoint presentation",
}


def detect_format(content: bytes) -> Format:
    """The format of unpacked `content`. One that bvc does not read is refused by its name."""
    if content.startswith(ZIP_SIGNATURE):
        return zipped_format(content) or "xlsx"
    if content.startswith(_OLE_SIGNATURE):
        return _compound_format(content)
    if content.startswith(b"PAR1") and (content.endswith(b"PAR1") or b"\0" in content[:256]):
        return "parquet"
    head = content[:1024].removeprefix(b"\xef\xbb\xbf")
    for kind, signature in _READ.items():
        if re.match(signature, head, re.DOTALL):
            return kind
    for signature, name in _NOT_READ.items():
        if re.match(signature, head, re.DOTALL):
            refuse_format(name)
    return "text"


def zipped_format(content: bytes) -> Format | None:
    """The format of a document that is a zip archive inside; None for an archive of ordinary files."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            names = archive.namelist()
            media_type = archive.open("mimetype").read(100) if "mimetype" in names else b""
    except (zipfile.BadZipFile, RuntimeError, ValueError, OSError) as error:
        raise damaged("workbook or zip archive", error) from error
    for member, name in _NOT_READ_IN_ZIP.items():
        if member in names:
            refuse_format(name)
    if b"opendocument.spreadsheet" in media_type:
        return "ods"
    if b"opendocument" in media_type:
        refuse_format("an OpenDocument text, drawing or presentation")
    return "xlsx" if "[Content_Types].xml" in names else None


def _compound_format(content: bytes) -> Format:
    def has_stream(name: str) -> bool:
        return f"{name}\0".encode("utf-16-le") in content

    for stream, name in _NOT_READ_IN_OLE.items():
        if has_stream(stream):
            refuse_format(name)
    if not (has_stream("Workbook") or has_stream("Book")):
        refuse_format("a damaged old Excel workbook (.xls), or another program's file such as Minitab's")
    return "xls"


def refuse_format(name: str) -> NoReturn:
    raise DataError(f"The file is {name}, which bvc does not read. Save the table as CSV or xlsx.")


def damaged(name: str, error: Exception) -> DataError:
    return DataError(f"The {name} is damaged or cut short ({error}). Copy or save it again.")


def optional_library(module: str, name: str) -> ModuleType:
    """Import a reader that the base install lacks."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise DataError(
            f'The file is {name}, for which bvc needs the extra "formats" (bvc[formats]). Install that, or '
            f"just the package {module.replace('_', '-')}; or save the table as CSV or xlsx."
        ) from None
