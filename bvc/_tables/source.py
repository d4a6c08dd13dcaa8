"""Get the bytes of a path, a stream or standard input, and tell their format."""

from __future__ import annotations

import os
import sys
from typing import IO, Any, Literal

from bvc._errors import DataError
from bvc._tables import limits

Source = str | os.PathLike[str] | IO[bytes] | IO[str]

_CHUNK = 2**24
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old Excel (.xls) or a password-protected workbook",
    b"\x1f\x8b": "a gzip archive",
    b"\xfd7zXZ": "an xz archive",
    b"%PDF-": "a PDF document",
    b"\x89HDF": "an HDF5 or netCDF file",
    b"{\\rtf": "a rich text document",
    b"<?xml": "an XML document",
    b"<!doctype": "a web page",
    b"<html": "a web page",
}


def read_source(source: Source) -> tuple[bytes, bool]:
    """Return the content, and whether it came as text and is therefore UTF-8 by now."""
    name = "The input"
    try:
        if isinstance(source, str) and source == "-":
            if sys.stdin is None or sys.stdin.isatty():
                raise DataError('"-" means standard input, but nothing is piped in. Give the name of a file.')
            return _drain(getattr(sys.stdin, "buffer", sys.stdin))
        if isinstance(source, str | os.PathLike):
            path = os.path.expanduser(source)
            name = f"The file {path!r}"
            size = os.stat(path).st_size
            limits.check_bytes(name, size, limits.FILE_BYTES)
            with open(path, "rb") as stream:
                return _drain(stream, max(size, _CHUNK))
        if hasattr(source, "read"):
            return _drain(source)
    except DataError:
        raise
    except FileNotFoundError:
        raise DataError(f"{name} does not exist. Check its name and folder.") from None
    except UnicodeError as error:
        raise DataError(
            f"{name} cannot be decoded ({error}). Pass its path, or open it in binary mode."
        ) from None
    except (OSError, ValueError) as error:
        raise DataError(f"{name} cannot be read: {getattr(error, 'strerror', None) or error}.") from None
    raise DataError(f'A table is read from a path, "-" or an open file, not from a {type(source).__name__}.')


def _drain(stream: IO[Any], step: int = _CHUNK) -> tuple[bytes, bool]:
    chunks, size, was_text = [], 0, False
    while chunk := stream.read(step):
        was_text = isinstance(chunk, str)
        chunks.append(chunk.encode() if was_text else chunk)
        size += len(chunks[-1])
        limits.check_bytes("The input", size, limits.FILE_BYTES)
    return b"".join(chunks), was_text


def detect_format(content: bytes) -> Literal["xlsx", "parquet", "text"]:
    """Go by the content alone: exports often carry the wrong extension, and a pipe has none."""
    if content.startswith(b"PK\x03\x04"):
        return "xlsx"
    if content.startswith(b"PAR1") and (content.endswith(b"PAR1") or b"\0" in content[:256]):
        return "parquet"
    for signature, kind in _OTHER_FORMATS.items():
        if content[: len(signature)].lower() == signature.lower():
            raise DataError(f"The file is {kind}, which bvc does not read. Save the table as CSV or xlsx.")
    return "text"
