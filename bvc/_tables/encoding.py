"""Turn a text file into UTF-8 with plain line ends."""

from __future__ import annotations

import codecs
import math
import re

from bvc._support.errors import DataError
from bvc._tables.options import option

_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)
_UNICODE = ["ascii", "utf_8", "utf_16", "utf_32"]
GUESSED = "The file is not UTF-8 and was read as"
_UTF8_ACCENTED_LETTER = re.compile(rb"\xc3[\x80-\xbf]")


def to_utf8(content: bytes, encoding: str | None, cautions: list[str]) -> bytes:
    """Decode `content`. One option may serve several files, so it yields to a byte-order mark."""
    is_named = encoding and not content.startswith(_MARKS)
    chosen = encoding if encoding and is_named else _detected(content)
    recoded = _recoded(content, chosen)
    if b"\0" in recoded:
        raise DataError(
            "The file holds binary data: it is in a format that bvc does not know, or it is damaged. "
            f"If it is text, name its encoding, as in {option('encoding', 'utf-16-le')}."
        )
    if not is_named and chosen not in _UNICODE:
        _refuse_mixture(content)
        line = next(line for line in recoded.splitlines() if not line.isascii())
        cautions.append(
            f"{GUESSED} {chosen}, which gives {line.decode()[:80]!r}. If that "
            f"looks right, confirm it with {option('encoding', chosen)}; if not, name the right encoding."
        )
    # DOS programs end a file with Ctrl-Z.
    recoded = recoded.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")
    return recoded.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in recoded else recoded


def _detected(content: bytes) -> str:
    from charset_normalizer import from_bytes

    # A table is no prose, and the library's scores of its letters would overrule even valid UTF-8.
    # With nothing to score, the first encoding that decodes every byte wins.
    best = from_bytes(
        content,
        cp_isolation=[*_UNICODE, "cp1252"],
        steps=1,
        chunk_size=1,
        threshold=math.inf,
        preemptive_behaviour=False,
    ).best()
    if best is None:
        raise DataError(
            "The file is neither Unicode nor Windows-1252 text. Unless it holds binary data, name its "
            f"encoding, as in {option('encoding', 'mac_roman')}."
        )
    return best.encoding


def _recoded(content: bytes, encoding: str) -> bytes:
    try:
        return content.decode(encoding).encode()
    except UnicodeDecodeError as error:
        raise DataError(
            f"Row {_row(content, error.start)} is not valid {encoding}. Save the file again as UTF-8, or "
            f"name its encoding, as in {option('encoding', 'cp1252')}."
        ) from None
    except (LookupError, TypeError, ValueError):
        raise DataError(
            f"Unknown encoding {encoding!r}. Use a name such as utf-8, utf-16 or cp1252."
        ) from None


def _refuse_mixture(content: bytes) -> None:
    """One name in two encodings would become two levels."""
    if mixed := _UTF8_ACCENTED_LETTER.search(content):
        raise DataError(
            f"The file mixes encodings: row {_row(content, mixed.start())} is UTF-8 and other rows are not. "
            "Retype the accented names and save it as UTF-8, or force one encoding with "
            f"{option('encoding', 'cp1252')}."
        )


def _row(content: bytes, place: int) -> int:
    return content.count(b"\n", 0, place) + 1
