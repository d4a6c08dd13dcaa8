"""Get the bytes of a path, a stream or standard input."""

from __future__ import annotations

import os
import sys
from typing import IO, Any

from bvc._support.errors import DataError
from bvc._tables import limits

Source = str | os.PathLike[str] | IO[bytes] | IO[str]

_CHUNK = 2**24


def is_file(source: object) -> bool:
    """Whether this is a path or an open file, and not a table."""
    is_open = hasattr(source, "read") and not hasattr(source, "columns")
    return isinstance(source, str | os.PathLike) or is_open


def read_source(source: Source) -> tuple[bytes, bool]:
    """Return the content, and whether it came as text and is therefore UTF-8 by now."""
    name = "The input"
    try:
        if isinstance(source, str) and source == "-":
            if sys.stdin is None or sys.stdin.isatty():
                raise DataError('"-" means standard input, but nothing is piped in. Give the name of a file.')
            return drain(getattr(sys.stdin, "buffer", sys.stdin), name)
        if isinstance(source, str | os.PathLike):
            path = os.path.expanduser(source)
            name = f"The file {path!r}"
            size = os.stat(path).st_size
            limits.check_bytes(name, size, limits.FILE_BYTES)
            with open(path, "rb") as stream:
                return drain(stream, name, max(size, _CHUNK))
        if hasattr(source, "read"):
            return drain(source, name)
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


def drain(stream: IO[Any], name: str, step: int = _CHUNK) -> tuple[bytes, bool]:
    """Read a stream to its end, but not past the limit."""
    chunks, size, was_text = [], 0, False
    while chunk := stream.read(step):
        was_text = isinstance(chunk, str)
        chunks.append(chunk.encode() if was_text else chunk)
        size += len(chunks[-1])
        limits.check_bytes(name, size, limits.FILE_BYTES)
    return b"".join(chunks), was_text


def source_name(source: Source) -> str:
    """What to call the source in a description: a file's name, without its folder."""
    if isinstance(source, str) and source == "-":
        return "standard input"
    path = source if isinstance(source, str | os.PathLike) else getattr(source, "name", None)
    return os.path.basename(path) if isinstance(path, str | os.PathLike) else "an open file"
