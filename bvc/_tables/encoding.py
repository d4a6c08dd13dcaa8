"""Turn text in any encoding into UTF-8 with plain line ends."""

from __future__ import annotations

import codecs
import re

from bvc._support.errors import DataError
from bvc._tables.names import name_key
from bvc._tables.options import option

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_WESTERN = "cp1252"
_CODE_PAGES = [_WESTERN, "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"]
_CODE_PAGES += ["cp932", "gb18030", "cp949", "cp950", "mac_roman", "cp850"]
_SAMPLE_BYTES = 2**16
_UTF8_ACCENTED_LETTER = re.compile(rb"\xc3[\x80-\xbf]")
_NOT_ASCII = re.compile(rb"[\x80-\xff]")


def to_utf8(content: bytes, encoding: str | None, expected: frozenset[str], cautions: list[str]) -> bytes:
    """Decode `content`. The `expected` column names help to choose among code pages."""
    encoding = _marked(content) or encoding or _unmarked_utf16(content)
    if encoding is not None:
        content = _recode(content, encoding)
    if b"\0" in content:
        raise DataError(
            "The file holds binary data: it is in a format that bvc does not know, or it is damaged. "
            f"If it is text, name its encoding, as in {option('encoding', 'utf-16-le')}."
        )
    if encoding is None and not _is_utf8(content):
        content = _recode_by_guess(content, expected, cautions)
    # DOS programs end a file with Ctrl-Z.
    content = content.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")
    return content.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in content else content


def _marked(content: bytes) -> str | None:
    return next((name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), None)


def _unmarked_utf16(content: bytes) -> str | None:
    """Digits and separators have a zero byte in UTF-16, always on the same side."""
    even, odd = content[:4096:2], content[1:4096:2]
    for name, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if high.count(0) > len(high) / 3 and low.count(0) < len(low) / 10:
            return name
    return None


def _is_utf8(content: bytes) -> bool:
    try:
        return content.isascii() or bool(content.decode())
    except UnicodeDecodeError:
        return False


def _recode(content: bytes, encoding: str) -> bytes:
    try:
        return content.decode(encoding).encode()
    except UnicodeDecodeError as error:
        row = content.count(b"\n", 0, error.start) + 1
        raise DataError(
            f"Row {row} is not valid {encoding}. Save the file again as UTF-8, or name its encoding, "
            f"as in {option('encoding', _WESTERN)}."
        ) from None
    except (LookupError, TypeError, ValueError):
        raise DataError(
            f"Unknown encoding {encoding!r}. Use a name such as utf-8, utf-16 or cp1252."
        ) from None


def _recode_by_guess(content: bytes, expected: frozenset[str], cautions: list[str]) -> bytes:
    first = _NOT_ASCII.search(content)
    start = content.rfind(b"\n", 0, first.start() if first else 0) + 1
    end = content.find(b"\n", start + _SAMPLE_BYTES)
    lines = [line for line in content[start : end if end > 0 else None].splitlines() if not line.isascii()]
    encoding = _guess_code_page(b"\n".join(lines), expected)
    if encoding == _WESTERN and (mixed := _UTF8_ACCENTED_LETTER.search(content)):
        # One name in two encodings would become two levels.
        row = content.count(b"\n", 0, mixed.start()) + 1
        raise DataError(
            f"The file mixes encodings: row {row} is UTF-8 and other rows are not. Retype the accented "
            f"names and save it as UTF-8, or force one encoding with {option('encoding', _WESTERN)}."
        )
    recoded = _recode(content, encoding)
    cautions.append(
        f"The file is not UTF-8 and was read as {encoding}, which gives "
        f"{lines[0].decode(encoding, 'replace')[:80]!r}. If that looks right, confirm it with "
        f"{option('encoding', encoding)}; if not, name the right encoding."
    )
    return recoded


def _guess_code_page(sample: bytes, expected: frozenset[str]) -> str:
    readings = {page: sample.decode(page, "replace") for page in _CODE_PAGES}
    readings = {page: text for page, text in readings.items() if "\ufffd" not in text}
    if telling := [name for name in expected if not name.isascii()]:
        for page, text in readings.items():
            if all(name in name_key(text) for name in telling):
                return page
    # A few accents are too little for statistics, and other scripts show as long runs of high bytes.
    if _WESTERN in readings and not re.search(rb"[\x80-\xff]{4}", sample):
        return _WESTERN
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=list(readings)).best()
    return best.encoding if best else next(iter(readings))
