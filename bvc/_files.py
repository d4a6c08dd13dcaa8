"""Writing a file whole or not at all."""

from __future__ import annotations

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bvc._errors import BvcError


def check_writable(path: str | os.PathLike[str]) -> Path:
    """The full path, if a file can be put there."""
    if not isinstance(path, str | os.PathLike):
        raise BvcError(f"Give the path of the file to write, not {path!r}.")
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise BvcError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    if target.exists() and not target.is_file():
        raise BvcError(f"Cannot write {path}: it exists and is not an ordinary file. Give a file name.")
    return target


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path beside `path`, and move it into place if the block succeeds."""
    target = check_writable(path)
    temporary = target.with_name(f".bvc-{secrets.token_hex(6)}{target.suffix}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except OSError as error:
        raise BvcError(
            f"Cannot write {path}: {os.strerror(error.errno) if error.errno else error}."
        ) from error
    finally:
        temporary.unlink(missing_ok=True)
