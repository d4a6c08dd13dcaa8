"""One column's cells, with what a message needs to point at any of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bvc._tables.grid import TEXT, Grid

Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Column:
    """Text cells indexed by the file's row: one of its columns, or several end to end.

    `stored` has the cells that the file holds as numbers, and NaN elsewhere. In a file that quotes
    its text, `bare_na` says whether it sets its NA apart from that, as R does.
    """

    sources: tuple[str, ...]
    text: pd.Series
    stored: NDArray[np.float64] | None
    bare_na: bool | None = None

    @property
    def name(self) -> str:
        return ", ".join(self.sources)

    def first(self, chosen: Mask) -> str:
        return str(self.text.iloc[int(np.argmax(chosen))])

    def point_at(self, chosen: Mask) -> str:
        """Start a message about the first chosen cell."""
        position, others = int(np.argmax(chosen)), int(chosen.sum()) - 1
        source = self.sources[position * len(self.sources) // len(self.text)]
        more = f" (and {others:,} more like it)" if others else ""
        return f"Column {source!r}, row {self.text.index[position]}: {self.first(chosen)[:60]!r}{more}"

    def point_to(self, labels: Sequence[str]) -> str:
        """Start a message about the first cell that holds one of these."""
        return self.point_at(mask(self.text.isin(labels)))


def take_column(grid: Grid, names: dict[int, str], positions: Sequence[int]) -> Column:
    texts, numbers = [], []
    for position in positions:
        cells, stored = grid.cells[position], grid.stored.get(position)
        if cells.dtype.kind in "iuf":
            stored = pd.Series(cells.to_numpy(dtype=float, na_value=np.nan), index=cells.index)
        texts.append(as_text(cells))
        numbers.append(None if stored is None else stored.reindex(cells.index).to_numpy())
    blank, joined = np.broadcast_to(np.nan, len(grid.cells)), None
    if any(each is not None for each in numbers):
        joined = np.concatenate([blank if each is None else each for each in numbers])
    sources = tuple(names[position] for position in positions)
    return Column(sources, pd.concat(texts), joined, grid.bare_na if grid.quotes_text else None)


def as_text(cells: pd.Series) -> pd.Series:
    if cells.dtype == TEXT:
        return cells
    codes, distinct = pd.factorize(cells)
    spellings = [
        value if isinstance(value, str) else text.removesuffix(".0")
        for value, text in zip(distinct, distinct.astype(str), strict=True)
    ]
    # The code of a missing value, -1, picks the last spelling.
    return pd.Series(pd.array([*spellings, ""], dtype=TEXT).take(codes), index=cells.index)


def mask(flags: pd.Series) -> Mask:
    return flags.to_numpy(dtype=bool, na_value=False, copy=True)
