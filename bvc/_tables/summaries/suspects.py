"""The rows that may be summaries, by their labels and places, and the blocks that they may summarise."""

from __future__ import annotations

import functools
import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bvc._tables.grid import is_number
from bvc._tables.missing import USUAL_MISSING
from bvc._tables.summaries.evidence import Array
from bvc._tables.summaries.words import Word, summary_word

# How far a sign speaks for a summary, on the scale of the numbers' evidence.
STRAY, UNLABELLED, SET_OFF = 1.0, 1.5, 2.0
LONGEST_FOOT = 12
_MOST_IN_A_RUN = 4
_MOST_LABELS = 20
_MOST_GROUPINGS = 6


@dataclass(frozen=True, eq=False)
class Suspects:
    """Rows that stand or fall together.

    Attributes
    ----------
    standing : how far their labels and places set them apart; 0 if they look like any other row
    word : the summary that their label names
    after : rows that follow them in their group, and so are no part of their blocks
    """

    rows: Array
    standing: float
    word: Word | None = None
    after: Array | None = None

    @property
    def suspicion(self) -> float:
        """What speaks for a summary before any number is read."""
        return self.standing + (0 if self.word is None else 1 + self.word.plain)


class Labels:
    """One column of text beside the readings."""

    def __init__(self, texts: Sequence[str]) -> None:
        self.codes, distinct = pd.factorize(np.asarray(texts, dtype=object))
        self.texts: list[str] = list(distinct)
        self.counts = np.bincount(self.codes)
        self.is_blank = np.array([not text for text in self.texts])
        self.is_number = np.array([is_number(text) for text in self.texts])
        blank, rows = self.is_blank[self.codes], len(self.codes)
        self.is_sparse = bool(blank.mean() >= 0.5)
        # A label that is written once holds for the empty cells below it.
        self.filled = self.codes[np.maximum.accumulate(np.where(blank, 0, np.arange(rows)))]
        runs = self.filled if self.is_sparse else self.codes
        same = runs[1:] == runs[:-1]
        self.in_run = np.append(same, False) | np.append(False, same)
        by_chance = ((np.bincount(runs) / rows) ** 2).sum()
        self.is_grouping = bool(
            self.in_run.mean() >= 0.4 and same.mean() > by_chance + 0.05 * (1 - by_chance) and by_chance < 1
        )
        self.is_replicated = bool((self.counts[self.codes] > 1).mean() >= 0.5)

    def suspects(self, columns: Sequence[Labels]) -> Iterator[Suspects]:
        """The rows with a summary's name, or with a label unlike the others. `columns` are the table's."""
        standings, named = self._standings(), defaultdict(list)
        for code in np.flatnonzero(~self.is_number):
            if word := summary_word(self.texts[code]):
                named[word].append(code)
        for word, codes in named.items():
            standing = standings[codes].min() or STRAY * (self.is_sparse and word.plain)
            yield Suspects(np.flatnonzero(np.isin(self.codes, codes)), standing, word)
            standings[codes] = 0.0
        for code in np.flatnonzero((standings == STRAY) & (self.counts == 1)):
            # In half a diallel, one parent stands only once in a column, and often in the other.
            if any(self.texts[code] in other._code_of for other in columns):
                standings[code] = 0.0
        odd = np.flatnonzero(standings)
        if len(odd) > 1:
            yield Suspects(np.flatnonzero(standings[self.codes]), standings[odd].min())
        for code in odd[-_MOST_LABELS:]:
            yield Suspects(np.flatnonzero(self.codes == code), standings[code])

    def _standings(self) -> Array:
        standings, rows = np.zeros(len(self.texts)), len(self.codes)
        is_word = ~self.is_number & ~self.is_blank & np.array([t not in USUAL_MISSING for t in self.texts])
        numbered = self.counts[self.is_number].sum()
        if numbered >= 0.4 * rows:
            # Only trials and parts are numbered; a gap or a remark among measurements marks nothing.
            numbers = [self.texts[code].removesuffix(".0") for code in np.flatnonzero(self.is_number)]
            if not _are_ordinals(numbers, numbered):
                return standings
            standings[is_word] = SET_OFF
        elif not self.is_sparse:
            in_run = np.bincount(self.codes, self.in_run) > 0
            alone_at_foot = (self.counts == 1) & np.isin(np.arange(len(in_run)), self.codes[-LONGEST_FOOT:])
            is_regular = self.is_replicated or "w" not in self._usual_shape
            strays = (self.is_grouping & ~in_run) | (is_regular & alone_at_foot)
            for code in np.flatnonzero(is_word & strays).tolist():
                standings[code] = 0.0 if self.is_code(code) else STRAY
        if not self.is_sparse:
            standings[self.is_blank] = UNLABELLED
        return standings

    def is_code(self, code: int) -> bool:
        """Whether a label is one more of the column's kind, as G is after A to F, or L7 after L6."""
        shape = _shape(self.texts[code])
        if "9" in shape and self._usual_letters not in (None, _without_digits(self.texts[code])):
            return False
        return shape == self._usual_shape and ("9" in shape or "w" not in shape)

    @cached_property
    def _usual_shape(self) -> str:
        return str(pd.Series([_shape(self.texts[code]) for code in self.codes[:50]]).mode().iloc[0])

    @cached_property
    def _usual_letters(self) -> str | None:
        """What most labels have beside their digits, if they agree in that."""
        letters = Counter(_without_digits(self.texts[code]) for code in self.codes[:50])
        usual, count = letters.most_common(1)[0]
        return usual if count > 0.6 * letters.total() else None

    def has_unique_word(self, row: int) -> bool:
        """Whether the row's label is a word that no other row has, and no code like the others."""
        code = self.codes[row]
        return self.counts[code] == 1 and not (self.is_number[code] or self.is_sparse or self.is_code(code))

    def counts_on_at(self, row: int) -> bool:
        """Whether the row's number follows that of the row above, as a trial's or a part's does."""
        above, here = (self.texts[self.codes[at]] for at in (row - 1, row))
        is_count = row > 0 and not self.is_grouping and above.isdecimal() and here.isdecimal()
        return is_count and int(here) == int(above) + 1

    def share_a_label(self, rows: Array) -> bool:
        """Whether these rows all have the same label."""
        return not self.is_blank[self.codes[rows[0]]] and np.ptp(self.codes[rows]) == 0

    def groups_named_by(self, row: int) -> list[int]:
        """The levels that a row's label is, or mentions, as "Mean of A" does."""
        words = {self.texts[self.codes[row]], *self.texts[self.codes[row]].split()} - {""}
        return [self._code_of[word] for word in words if word in self._code_of]

    @cached_property
    def _code_of(self) -> dict[str, int]:
        return {text: code for code, text in enumerate(self.texts) if self.counts[code] > 1}


def _are_ordinals(numbers: list[str], rows: int) -> bool:
    if not all(number.isdecimal() for number in numbers):
        return False
    values = [int(number) for number in numbers]
    return len(values) <= rows / 3 or max(values) - min(values) < 1.5 * len(values)


def _without_digits(label: str) -> str:
    return re.sub(r"\d+", "", label)


def _shape(label: str) -> str:
    """Digits become 9, one or two Latin letters a, and a word w."""
    letters = re.sub(r"[^\W\d_]+", lambda run: "a" if len(run[0]) < 3 and run[0].isascii() else "w", label)
    return re.sub(r"\d+", "9", letters)


def _groupings(columns: Sequence[Labels]) -> list[Labels]:
    return [column for column in columns if column.is_grouping][:_MOST_GROUPINGS]


def below_a_gap(columns: Sequence[Labels], gaps: Array, marked: Sequence[Suspects]) -> list[Suspects]:
    """The last rows, if each has a label of its own and the table's first empty row is above them."""
    rows, first = len(gaps), int(np.argmax(gaps))
    if not gaps.any() or first < max(rows - LONGEST_FOOT, rows / 2):
        return []
    words = {int(each.rows[0]): each.word for each in marked if each.word and len(each.rows) == 1}
    suspects = []
    for row in range(first, rows):
        if any(column.has_unique_word(row) for column in columns):
            suspects.append(Suspects(np.array([row]), SET_OFF, words.get(row)))
        elif any(column.is_replicated and column.counts[column.codes[row]] == 1 for column in columns):
            suspects.append(Suspects(np.array([row]), STRAY, words.get(row)))
    return suspects


def by_place(columns: Sequence[Labels], gaps: Array, kept: Array) -> Iterator[Suspects]:
    """The rows that end the table or each of its groups, since a summary may have no label of its own."""
    changes = [column.filled[kept][1:] != column.filled[kept][:-1] for column in _groupings(columns)]
    changes += [np.any(changes, axis=0)] if len(changes) > 1 else []
    changes += [gaps[kept][1:], np.zeros(len(kept) - 1, dtype=bool)]
    for change in {change.tobytes(): change for change in changes}.values():
        ends = np.flatnonzero(np.append(change, True))
        sizes = np.diff(ends, prepend=-1)
        for back in range(_MOST_IN_A_RUN):
            long_enough = ends[sizes >= back + 3]
            if len(long_enough) > len(ends) / 2:
                after = (long_enough[:, None] - np.arange(back)).ravel()
                yield Suspects(kept[long_enough - back], 0.0, after=kept[after])


class Blocks:
    """The groups of rows in `pool` that another row could summarise."""

    def __init__(self, columns: Sequence[Labels], gaps: Array, pool: Array, suspects: Array) -> None:
        self.columns, self.pool = columns, pool
        changes = [np.diff(column.filled[pool]) != 0 for column in _groupings(columns)]
        self.is_grouped = bool(changes)
        changes.append(np.diff(np.cumsum(gaps)[pool]) > 0)
        self.group_edges = [np.flatnonzero(change) + 1 for change in changes]
        self.edges = [
            *self.group_edges,
            np.flatnonzero(np.diff(pool) > 1) + 1,
            np.searchsorted(pool, suspects),
        ]
        self._members: dict[tuple[int, int], Array] = {}

    def ends_a_group(self, row: int) -> bool:
        """Whether a row stands between two groups, or the table has none."""
        at = int(np.searchsorted(self.pool, row))
        return (
            not self.is_grouped or at in (0, len(self.pool)) or any(at in edges for edges in self.group_edges)
        )

    def of(self, row: int, anywhere: bool) -> dict[Hashable, Array]:
        """By kind, the groups above a row; with `anywhere` also those below, those that it names, and all."""
        at, size = int(np.searchsorted(self.pool, row)), len(self.pool)
        blocks: dict[Hashable, Array] = {"all": self.pool} if anywhere else {}
        for kind, edges in enumerate(self.edges):
            before, after = np.searchsorted(edges, at), np.searchsorted(edges, at, side="right")
            blocks["above", kind] = self.pool[edges[before - 1] if before else 0 : at]
            if anywhere and (after > before or not at):
                blocks["below", kind] = self.pool[at : edges[after] if after < len(edges) else size]
        named = {
            ("named", place): self._rows_with(place, code)
            for place, column in enumerate(self.columns[:_MOST_GROUPINGS] if anywhere else [])
            for code in column.groups_named_by(row)
        }
        groups = [rows for rows in named.values() if len(rows)]
        if len(groups) > 1:
            blocks["named by all"] = functools.reduce(np.intersect1d, groups)
        # A group of one has a mean too, which proves nothing but must not count against the others.
        alone = {("above", kind) for kind in range(len(self.group_edges) - 1)}
        return {kind: rows for kind, rows in (blocks | named).items() if len(rows) > (kind not in alone)}

    def _rows_with(self, place: int, code: int) -> Array:
        if (place, code) not in self._members:
            self._members[place, code] = self.pool[self.columns[place].filled[self.pool] == code]
        return self._members[place, code]
