"""Labels as text, so that 12 in one table is "12" in another."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bvc._support.arrays import Array
from bvc._support.errors import DataError
from bvc._tables.grid import is_number, trim
from bvc._tables.names import name_key

# A whole number as pandas writes it beside a gap (12.0), and as R writes a round one (1e+05).
_RESPELLED_INTEGER = re.compile(r"-?\d+\.0+|\d(\.\d+)?e\+\d\d")


@dataclass(frozen=True, eq=False)
class LabelTexts:
    """Texts, with "" for a gap. Labels that `were_numbers` have lost any leading zeros."""

    texts: Array
    were_numbers: bool

    @classmethod
    def of(cls, values: Any) -> LabelTexts:
        """From a column, an index or a list."""
        codes, distinct = pd.factorize(
            values if hasattr(values, "dtype") else pd.Series(values, dtype=object)
        )
        _refuse_long_floats(np.asarray(distinct))
        values = distinct.tolist()
        texts = np.array([*map(_text, values), ""], dtype=object)
        return cls(texts[codes], all(isinstance(value, int | float | np.number) for value in values))

    def __len__(self) -> int:
        return len(self.texts)

    @cached_property
    def index(self) -> pd.Index:
        """The texts, to look up."""
        return pd.Index(self.texts, dtype=object)

    def find(self, wanted: LabelTexts) -> Array:
        """The place of each wanted label among these distinct ones, or -1."""
        places = self.index.get_indexer(pd.Index(wanted.texts, dtype=object))
        lost = np.flatnonzero((places < 0) & (wanted.texts != ""))
        if len(lost) and (self.were_numbers or wanted.were_numbers):
            numerals = pd.Series(np.arange(len(self)), [text.lstrip("0") for text in self.texts])
            numerals = numerals[~numerals.index.duplicated(keep=False)]
            by_numeral = numerals.index.get_indexer([text.lstrip("0") for text in wanted.texts[lost]])
            places[lost] = np.append(numerals.to_numpy(), -1)[by_numeral]
        return places

    def lookalikes(self, texts: Array) -> list[tuple[str, str]]:
        """Pairs of one of these texts and a label that differs only in case, spacing or leading zeros."""
        known = {_loosely(text): text for text in self.texts} if len(texts) else {}
        return [(text, known[_loosely(text)]) for text in texts if _loosely(text) in known]


def within_families(families: Array, ids: Array) -> Array:
    """The labels that the grouping family:ID has. A gap stays one."""
    return np.where(ids == "", "", families + ":" + ids)


def has_fractions(column: pd.Series) -> bool:
    """Whether it holds measurements, and so no labels. A sample of the rows decides."""
    return any(is_fraction(str(cell)) for cell in column.iloc[:: len(column) // 500 + 1])


def is_fraction(cell: str) -> bool:
    """Whether a cell is a number that is not whole."""
    decimals = cell.replace(",", ".").partition(".")[2]
    return is_number(cell) and not _RESPELLED_INTEGER.fullmatch(cell) and bool(decimals.strip("0"))


def _text(label: object) -> str:
    if type(label) is int:
        return str(label)
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return f"{label:.0f}"
    text = trim(label.decode(errors="replace") if isinstance(label, bytes) else str(label))
    if _RESPELLED_INTEGER.fullmatch(text) and Decimal(text) == int(Decimal(text)):
        return str(int(Decimal(text)))
    return text if text.isascii() else unicodedata.normalize("NFC", text)


def _loosely(text: str) -> str:
    return re.sub(r"\s|(?<=\d)[.,'](?=\d{3}\b)", "", name_key(text)).lstrip("0")


def _refuse_long_floats(values: Array) -> None:
    if values.dtype.kind == "f" and (is_long := np.spacing(np.abs(values)) > 1).any():
        raise DataError(
            f"The label {values[is_long][0]:.0f} is a float that is too long to hold every digit, so it "
            "cannot be matched. Load the IDs as text, or give the path of the file."
        )
