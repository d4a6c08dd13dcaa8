"""What all workbook formats share: choosing a sheet, and reading its cells as the sheet shows them."""

from __future__ import annotations

import datetime
import functools
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from bvc._support.errors import DataError, listing, unknown
from bvc._tables import limits
from bvc._tables.grid import HEAD_ROWS, TEXT, Grid, trim
from bvc._tables.header import names_occur
from bvc._tables.names import name_key
from bvc._tables.options import Options, option

_PADDED_FORMAT = re.compile(r"(0+)(?:\.(0+))?")


@dataclass(frozen=True)
class Merge:
    """A merged range. Rows count from 1 and columns from 0, and both ends belong to it."""

    top: int
    bottom: int
    left: int
    right: int


@dataclass
class Sheet:
    """The cells of one sheet, by column and then by row."""

    title: str
    merges: list[Merge] = field(default_factory=list)
    hidden_rows: list[int] = field(default_factory=list)
    texts: dict[int, dict[int, str]] = field(default_factory=lambda: defaultdict(dict))
    stored: dict[int, dict[int, float]] = field(default_factory=lambda: defaultdict(dict))
    shown_times: dict[int, dict[int, str]] = field(default_factory=lambda: defaultdict(dict))

    def put(self, row: int, column: int, value: object, number_format: str | None = None) -> None:
        """Store a number, a date or a text."""
        if isinstance(value, int | float) and not isinstance(value, bool):
            self.stored[column][row] = value
            self.texts[column][row] = _as_shown(value, number_format)
            return
        self.texts[column][row] = cell_text(value)
        if isinstance(value, datetime.datetime):
            self.shown_times[column][row] = cell_text(value.replace(**_hidden_fields(number_format or "")))

    def put_text(self, row: int, column: int, text: str) -> None:
        """Replace a cell's value by a text, such as that of an error."""
        self.stored[column].pop(row, None)
        self.texts[column][row] = text

    def grid(self) -> Grid:
        """A merged cell fills the rows below it."""
        texts, stored = {column: cells for column, cells in self.texts.items() if cells}, self.stored
        rows = pd.Index(sorted(set().union(*texts.values())), dtype="int64")
        limits.check_shape(len(rows), len(texts))
        hidden_times = [column for column in self.shown_times if self._show_times_if_they_merge(column)]
        merged: dict[int, list[int]] = defaultdict(list)
        for merge in self.merges:
            column, top = merge.left, merge.top
            if top in texts.get(column, ()):
                below = rows[rows.searchsorted(top + 1) : rows.searchsorted(merge.bottom + 1)].tolist()
                merged[column] += below
                texts[column].update(dict.fromkeys(below, texts[column][top]))
                if top in stored[column]:
                    stored[column].update(dict.fromkeys(below, stored[column][top]))
        columns = {at: pd.Series(texts[at], dtype=TEXT).reindex(rows, fill_value="") for at in sorted(texts)}
        return Grid(
            pd.DataFrame(columns),
            stored={column: pd.Series(values, dtype=float) for column, values in stored.items() if values},
            merged=dict(merged),
            spans={(each.top, each.left): each.right for each in self.merges if each.right > each.left},
            sheet=self.title,
            hidden_times=frozenset(hidden_times),
            hidden_rows=tuple(self.hidden_rows),
        )

    def _show_times_if_they_merge(self, column: int) -> bool:
        """A time that the format hides must not split what the sheet shows as one date."""
        shown = self.shown_times[column]
        merges = len(set(shown.values())) < len({self.texts[column][row] for row in shown})
        if merges:
            self.texts[column].update(shown)
        return merges


@functools.cache
def _hidden_fields(number_format: str) -> dict[str, Any]:
    """The parts of a moment that are finer than its format shows, at their least values."""
    codes = re.sub(r'"[^"]*"|\[[^]]*\]|\\.', "", number_format.lower().partition(";")[0])
    hidden = {"microsecond": 0}
    for code, fields in (("s", {"second": 0}), ("h", {"minute": 0, "hour": 0}), ("d", {"day": 1})):
        if code in codes:
            break
        hidden |= fields
    return hidden if "y" in codes or "d" in codes else {}


def cell_text(value: object) -> str:
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    if isinstance(value, bool):
        return str(value).upper()
    return repr(value).removesuffix(".0") if isinstance(value, float) else trim(str(value))


def _as_shown(value: float, number_format: str | None) -> str:
    """Keep the zeros that the sheet shows, since lots 01 and 1, or 1.10 and 1.1, differ by them alone."""
    if padded := _PADDED_FORMAT.fullmatch(number_format or ""):
        decimals = len(padded[2] or "")
        shown = f"{value:0{len(padded[0])}.{decimals}f}"
        if float(shown) == value:
            return shown
    return cell_text(value)


def choose_sheet(
    titles: Sequence[str], rows_of: Callable[[str], Iterable[Iterable[object]]], options: Options
) -> str:
    """The sheet that was asked for, or the only one that could hold the table."""
    if options.sheet is not None:
        by_name = {name_key(title): title for title in titles}
        by_number = {str(number): title for number, title in enumerate(titles, 1)}
        known = by_number | by_name if isinstance(options.sheet, str) else by_name | by_number
        if (title := known.get(name_key(options.sheet))) is None:
            raise DataError(f"{unknown('sheet', options.sheet, titles)} Or give its number, counted from 1.")
        return title
    if len(titles) == 1:
        return titles[0]
    heads = {title: head for title in titles if (head := _head(rows_of(title)))}
    fitting = [title for title, head in heads.items() if names_occur(head, options.expected)]
    candidates = fitting or list(heads) or list(titles[:1])
    if len(candidates) > 1:
        raise DataError(
            f"The workbook has several sheets with {'these columns' if fitting else 'data'}: "
            f"{listing(map(repr, candidates))}. Choose one, as in {option('sheet', candidates[0])}."
        )
    return candidates[0]


def _head(rows: Iterable[Iterable[object]]) -> list[list[str]]:
    head = []
    for row in rows:
        if any(texts := [cell_text(value) for value in row if value is not None]):
            head.append(texts)
        if len(head) == HEAD_ROWS:
            break
    return head
