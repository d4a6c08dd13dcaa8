"""Split CSV, TSV and whitespace-separated text into cells."""

from __future__ import annotations

import csv
import io
import itertools
import re
from collections.abc import Iterator
from statistics import mode

import numpy as np
import pandas as pd

from bvc._support.errors import DataError
from bvc._tables import limits
from bvc._tables.grid import HEAD_ROWS, TEXT, Grid, TextRows, is_number, trim, trim_column
from bvc._tables.header import guess_header, names_occur
from bvc._tables.options import WHITESPACE, Options

# Commas and spaces also occur inside values, so they lose a tie.
_DELIMITERS = ("\t", ";", "|", ",", WHITESPACE)
_NO_DELIMITER = "\x1f"
_EXCEL_HINT = re.compile(rb'"?sep=([^\n"])"?[,;\t]*\n', re.IGNORECASE)
_QUOTES_TEXT = re.compile(rb'"[^"\n]*"(?:[^"\n]"[^"\n]*")*\n[^"]{0,4096}"')
_END = "\0"  # no decoded file holds it
_BULK_BYTES = 2**18
_EDGE_BYTES = 2**15
_BATCH_ROWS = 50_000

Block = tuple[pd.DataFrame, pd.Series]  # cells, and the number of fields in each row


def read_delimited(content: bytes, options: Options) -> Grid:
    """Split UTF-8 `content` with plain line ends. Rows are numbered as the lines of the file."""
    delimiter = options.delimiter
    if hint := _EXCEL_HINT.match(content):
        delimiter, content = delimiter or hint[1].decode(), content[hint.end() - 1 :]
    if content.startswith(b"```"):
        content = re.sub(rb"(?m)^```\w*[ \t]*$", b"", content)
    delimiter = delimiter or _detect_delimiter(content, options)
    blocks = _split_in_bulk(content, delimiter) or list(_split(content, delimiter))
    if not blocks:
        return Grid(pd.DataFrame())
    fields = pd.concat([counts for _, counts in blocks])
    width = int(fields.max())
    limits.check_shape(len(fields), width)
    padded = [cells.reindex(columns=range(width), fill_value="").astype(TEXT) for cells, _ in blocks]
    quotes_text = _QUOTES_TEXT.match(content) is not None
    bare_na = quotes_text and b'"NA"' not in content
    return Grid(
        pd.concat(padded), fields=fields, delimiter=delimiter, quotes_text=quotes_text, bare_na=bare_na
    )


def _detect_delimiter(content: bytes, options: Options) -> str:
    lines = content[: 2**20].decode(errors="ignore").split("\n")[: HEAD_ROWS + (options.header or 0)]
    lines = [line for line in lines[(options.header or 1) - 1 :] if line.strip()]

    def merit(delimiter: str) -> tuple[bool, bool, bool, bool]:
        try:
            records = _reader(iter(lines), delimiter)
            rows: TextRows = {row: list(map(trim, cells)) for row, cells in enumerate(records) if any(cells)}
        except csv.Error:
            rows = {}
        if not rows:
            return False, False, False, False
        names = rows[guess_header(rows)]
        split = sum(len(cells) > 1 for cells in rows.values()) > len(rows) / 2
        fits = sum(map(bool, names)) > 1 and not any(map(is_number, names))
        return (
            split and names_occur(list(rows.values()), options.expected),
            split and fits and len(names) == mode(map(len, rows.values())),
            split,
            split and all(map(is_number, names)),  # without names, 1 51,2 is not split at its comma
        )

    merits = {delimiter: merit(delimiter) for delimiter in _DELIMITERS}
    best = max(merits, key=merits.__getitem__)
    one_name = bool(lines) and not any(mark in lines[0] for mark in "\t;|,")
    if one_name and (not any(merits[best]) or (not any(merits[best][:2]) and all(map(is_number, lines[1:])))):
        return _NO_DELIMITER
    return best if any(merits[best]) else max(_DELIMITERS[:-1], key="".join(lines).count)


def _reader(lines: Iterator[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == WHITESPACE:
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _records(content: bytes, delimiter: str, row: int) -> Iterator[tuple[int, list[str]]]:
    lines = io.TextIOWrapper(io.BytesIO(content), encoding="utf-8", newline="\n")
    # A quote that never closes swallows the extra last line, which gives it away.
    try:
        for cells in _reader(itertools.chain(lines, [_END]), delimiter):
            joined = "".join(cells)
            if cells == [_END]:
                return
            if _END in joined or ("\n" in joined and _swallows_rows(cells, delimiter)):
                raise csv.Error
            if joined:
                yield row, cells
            row += 1 + joined.count("\n")
    except csv.Error:
        raise DataError(
            f'Row {row} has a quotation mark (") that is not closed in that row, or a cell of more than '
            f"{csv.field_size_limit():,} characters. Remove or close the quotation mark; for a ditto mark, "
            "write the label out."
        ) from None


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    """Tell two stray quotes, such as ditto marks, from a note with a line break."""
    lines = delimiter.join(cells).split("\n")
    return len(cells) > 1 and all(line.count(delimiter) >= len(cells) - 1 for line in lines if line)


def _split(content: bytes, delimiter: str, first_row: int = 1) -> Iterator[Block]:
    records = _records(content, delimiter, first_row)
    while batch := dict(itertools.islice(records, _BATCH_ROWS)):
        first, last = min(batch), max(batch)
        rows = range(first, last + 1) if last - first < len(batch) else list(batch)
        fields = pd.Series(list(map(len, batch.values())), index=rows, dtype=np.int32)
        limits.check_shape(last, int(fields.max()))
        columns = itertools.zip_longest(*batch.values(), fillvalue="")
        cells = {position: pd.array(column, dtype=TEXT) for position, column in enumerate(columns)}
        yield pd.DataFrame(cells, index=fields.index).apply(trim_column), fields


def _split_in_bulk(content: bytes, delimiter: str) -> list[Block] | None:
    """Let Arrow split the middle of a large file, between any title and footer, if it is regular."""
    if len(content) < _BULK_BYTES or not delimiter.isascii() or (b'"' in content and b' "' in content):
        return None
    if delimiter == WHITESPACE and any(gap in content for gap in (b"  ", b"\t", b"\n ", b" \n")):
        return None
    import pyarrow as pa
    from pyarrow import csv as arrow_csv

    start = content.find(b"\n", _EDGE_BYTES) + 1
    end = content.rfind(b"\n", 0, -_EDGE_BYTES) + 1
    if not 0 < start < end:
        return None
    first_row, count = content.count(b"\n", 0, start) + 1, content.count(b"\n", start, end)
    try:
        top = list(_split(content[:start], delimiter))
        bottom = list(_split(content[end:], delimiter, first_row + count))
        names = [str(position) for position in range(top[-1][1].iloc[-1])]
        limits.check_shape(count, len(names))
        table = arrow_csv.read_csv(
            pa.BufferReader(pa.py_buffer(content).slice(start, end - start)),
            arrow_csv.ReadOptions(column_names=names),
            arrow_csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False, newlines_in_values=True),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except (DataError, IndexError, pa.ArrowInvalid):
        return None  # the careful path reads it, or names the row
    if table.num_rows != count or content.count(b'"', content.rfind(b"\n", 0, end - 1), end) % 2:
        return None
    rows = pd.RangeIndex(first_row, first_row + count)
    cells = {position: pd.arrays.ArrowStringArray(column) for position, column in enumerate(table.columns)}
    middle = pd.DataFrame(cells, index=rows)
    gaps = (gap.encode() for gap in " \t\v\f" if gap != delimiter)
    if not content.isascii() or any(content.find(gap, start, end) >= 0 for gap in gaps) or b'"' in content:
        middle = middle.apply(trim_column)
    return [*top, (middle, pd.Series(len(names), index=rows, dtype=np.int32)), *bottom]
