"""The cells of a file, before any is taken for a name, a label or a number."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

import pandas as pd

from bvc._support.errors import listing

TEXT = "string[pyarrow]"
HEAD_ROWS = 200
UNCALCULATED = "#UNCALCULATED!"
_PADDING = " \t\n\r\v\f\u00a0\u2002\u2003\u2007\u2009\u200b\u200e\u200f\u202f\u2060\u3000\ufeff"

_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,']*(?:[eE][-+]?\d+)?")

TextRows = dict[int, list[str]]  # trimmed cells, by the file's row number


@dataclass(frozen=True)
class Grid:
    """Cells by the file's row number (from 1) and column position (from 0).

    Attributes
    ----------
    cells
        Trimmed text, and "" where empty. Only a `typed` file has columns of other types.
    stored
        By column, the cells that the file holds as numbers, which no decimal mark can change.
    merged
        By column, the rows that took their value from a merged cell above them.
    spans
        By the (row, column) of a cell that is merged with those to its right, the last of their columns.
    sheet
        The title of a workbook's sheet.
    hidden_times
        The columns whose dates were read without a time that the sheet hides.
    hidden_rows
        The rows that the sheet hides or filters out.
    fields
        The number of fields in each row of a text file.
    delimiter
        What separates those fields.
    quotes_text
        Whether all text is in quotation marks, as R writes it.
    bare_na
        Whether, in such a file, every NA is without them.
    typed
        Whether the file states each column's type.
    """

    cells: pd.DataFrame
    stored: dict[int, pd.Series] = field(default_factory=dict)
    merged: dict[int, list[int]] = field(default_factory=dict)
    spans: dict[tuple[int, int], int] = field(default_factory=dict)
    sheet: str | None = None
    hidden_times: frozenset[int] = frozenset()
    hidden_rows: tuple[int, ...] = ()
    fields: pd.Series | None = None
    delimiter: str | None = None
    quotes_text: bool = False
    bare_na: bool = False
    typed: bool = False


def is_number(text: str) -> bool:
    """Say loosely whether a cell is a number, under any convention."""
    return _NUMBER.fullmatch(text) is not None


def trim(text: str) -> str:
    return text.strip(_PADDING)


def trim_column(column: pd.Series) -> pd.Series:
    return column.astype(TEXT).fillna("").str.strip(_PADDING)


def as_rows(cells: pd.DataFrame) -> TextRows:
    return dict(zip(cells.index.tolist(), cells.to_numpy(dtype=object).tolist(), strict=True))


def name_rows(rows: Iterable[int], most: int = 5) -> str:
    """Word a few row numbers for a message."""
    numbers = list(rows)
    return f"row{'s' * (len(numbers) > 1)} {listing(numbers, most)}"


def quote_row(cells: Iterable[str]) -> str:
    text = ", ".join(filter(None, cells))
    return repr(text if len(text) <= 60 else text[:57] + "...")
