"""Unpack a compressed file, within the limit on its size."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from typing import Any

from bvc._support.errors import DataError, listing
from bvc._tables.formats import ZIP_SIGNATURE, damaged, refuse_format, zipped_format
from bvc._tables.source import drain


def _open_zstandard(stream: io.BytesIO) -> Any:
    import pyarrow as pa

    return pa.CompressedInputStream(stream, "zstd")


def _open_only_member(stream: io.BytesIO) -> Any:
    archive = zipfile.ZipFile(stream)
    # macOS adds hidden files of its own to an archive.
    files = [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX/|(^|/)\.", name)]
    if len(files) != 1:
        raise DataError(
            f"The zip archive holds {len(files)} files ({listing(files, 5)}). Unpack it, and name the table."
        )
    if archive.getinfo(files[0]).flag_bits & 1:
        refuse_format("a password-protected zip archive")
    return archive.open(files[0])


_PACKERS: dict[str, tuple[bytes, Callable[[io.BytesIO], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9](?:1AY&SY|\x17rE8P)", bz2.open),
    "xz": (rb"\xfd7zXZ", lzma.open),
    "Zstandard": (rb"\x28\xb5\x2f\xfd", _open_zstandard),
    "zip": (ZIP_SIGNATURE, _open_only_member),
}


def _packer(content: bytes) -> str | None:
    name = next((name for name, (signature, _) in _PACKERS.items() if re.match(signature, content)), None)
    return None if name == "zip" and zipped_format(content) else name


def unpack(content: bytes) -> bytes:
    """The file inside a compressed one; any other content as it is."""
    if (name := _packer(content)) is None:
        return content
    try:
        with _PACKERS[name][1](io.BytesIO(content)) as stream:
            content, _ = drain(stream, "The unpacked file")
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise damaged(f"{name} archive", error) from error
    if _packer(content):
        refuse_format("an archive within an archive")
    return content
