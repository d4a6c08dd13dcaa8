"""Labels that stand for several rows: written once for a group, or repeated by ditto marks."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bvc._support.errors import DataError
from bvc._tables.column import mask
from bvc._tables.grid import name_rows
from bvc._tables.options import option

_DITTO_WORDS = ("ditto", "do.", "dito", "dto.", "idem", "same as above")
_DITTO_SIGNS = """ " "" '' ’’ ,, “ ” „ ″ 〃 同上 ↑ ↓ » -"- -„- -//- -do- -II- """
DITTO_MARKS = (
    *_DITTO_SIGNS.split(),
    *(spelling for word in _DITTO_WORDS for spelling in (word, word.capitalize(), word.upper())),
)


def without_ditto_marks(name: str, text: pd.Series, cautions: list[str]) -> pd.Series:
    """Replace each mark by the label above it."""
    marks = mask(text.isin(DITTO_MARKS))
    if not marks.any():
        return text
    filled = text.mask(marks).ffill()
    if (orphans := marks & ~mask(filled.ne(""))).any():
        raise DataError(
            f"Column {name!r}, row {text.index[np.argmax(orphans)]}: the ditto mark has no label above it. "
            "Write the label out."
        )
    cautions.append(
        f"Column {name!r} has ditto marks in {name_rows(text.index[marks])}. Each was read as the label "
        "above it."
    )
    return filled


def filled_down(text: pd.Series) -> pd.Series:
    """Give each empty cell the label above it."""
    return text.mask(text.eq("")).ffill().fillna("")


def _start_groups(labels: pd.Series, lengths: NDArray[np.int64]) -> bool:
    """Whether the labels before gaps differ from both neighbours, as labels lost at random would not."""
    codes = pd.factorize(labels)[0]
    differs = np.concatenate([[True], codes[1:] != codes[:-1], [True]])
    before_a_gap = lengths > 1
    is_alone = (differs[:-1] & differs[1:])[before_a_gap]
    return bool(len(is_alone) > 1 and is_alone.mean() > 0.9 and (differs[1:] & ~before_a_gap).mean() < 0.25)


def written_once(name: str, text: pd.Series) -> str | None:
    """Word the refusal of a column whose empty cells plainly mean "as above", if it is one."""
    written = mask(text.ne(""))
    starts = np.flatnonzero(written)
    if not written[0] or len(starts) < 2 or len(starts) > 2 / 3 * len(text):
        return None
    lengths = np.diff(starts, append=len(text))
    if (lengths > 1).sum() < min(len(starts) / 2, 3):
        return None  # one stretch of lost labels
    if np.ptp(lengths) and not text[written].is_unique and not _start_groups(text[written], lengths):
        return None
    return (
        f"Column {name!r} has a label only in the first row of each group, so that {(~written).sum():,} of "
        f"{len(text):,} rows have none, first row {text.index[np.argmin(written)]}. If empty means the same "
        f"as above, use {option('fill_down', name)}; if those labels are unknown, say so with "
        f"{option('missing', '')}."
    )
