"""Weigh the labels and the numbers together, and say of each suspect row what to do with it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from bvc._tables.summaries.evidence import COMMON, EVERY, Array, Readings, Tally
from bvc._tables.summaries.suspects import (
    LONGEST_FOOT,
    SET_OFF,
    STRAY,
    UNLABELLED,
    Blocks,
    Labels,
    Suspects,
    by_place,
)

Verdict = Literal["summary", "doubtful", "apart"]

# Suspicion plus evidence. Rows that nothing marks are many, so they must reach further.
_STRONG, _WEAK, _UNMARKED = 4.5, 2.5, 1.5
_HOPELESS, _PROBES = -2.0, (2, 4, 8, 16, 64, 256)
_LEAST_EVIDENCE_A_CELL, _LEAST_HIT_RATE = 0.4, 0.75
_COMPANY = 1.0  # summaries inside a table seldom come alone
# A mean with no more digits than the readings. In nlme's Rail data, every third reading is just that.
_LIKE_A_READING = 3.0
_EACH_ROW_UP_TO = 100


@dataclass(frozen=True)
class Finding:
    """A summary on strong evidence, a doubtful row, or one that only stands apart; and the reason."""

    verdict: Verdict
    reason: str


def find_summaries(
    values: Array, labels: Sequence[Sequence[str]], gaps: Array | None = None
) -> dict[int, Finding]:
    """Judge the rows of `values`, given the columns of text beside them.

    `gaps` marks the rows that follow an empty one.
    """
    rows = len(values)
    if rows < 3 or not values.shape[1]:
        return {}
    search = _Search(values, labels, np.zeros(rows, dtype=bool) if gaps is None else gaps)
    while search.confirm_more():
        pass
    search.judge_neighbours()
    return dict(sorted(search.findings.items()))


class _Search:
    def __init__(self, values: Array, labels: Sequence[Sequence[str]], gaps: Array) -> None:
        self.readings, self.columns = Readings(values), [Labels(texts) for texts in labels]
        # Where most rows follow an empty one, that is only the file's spacing.
        self.gaps = gaps & (gaps.mean() < 0.4)
        self.is_data = np.ones(len(values), dtype=bool)
        self.has_numbers = np.asarray(np.isfinite(values).any(axis=1))
        self.findings: dict[int, Finding] = {}
        self.marked = [each for column in self.columns for each in column.suspects()]
        self.marked += self._below_a_gap()
        self.marked.sort(key=lambda suspects: -suspects.suspicion)
        self.suspicion = np.zeros(len(values))
        for suspects in reversed(self.marked):
            self.suspicion[suspects.rows] = suspects.suspicion

    def _below_a_gap(self) -> list[Suspects]:
        """Rows with labels of their own, below the table's only empty row."""
        rows, gaps = len(self.gaps), np.flatnonzero(self.gaps)
        if not len(gaps) or gaps[0] < max(rows - LONGEST_FOOT, rows / 2):
            return []
        words = {int(each.rows[0]): each.word for each in self.marked if each.word and len(each.rows) == 1}
        return [
            Suspects(np.array([row]), SET_OFF if self._has_own_label(row) else STRAY, words.get(row))
            for row in range(gaps[0], rows)
            if any(column.is_replicated and column.counts[column.codes[row]] == 1 for column in self.columns)
            or self._has_own_label(row)
        ]

    def _has_own_label(self, row: int) -> bool:
        """Whether a label of the row is a word that no other row has, and no code like the others."""
        return any(
            column.counts[code] == 1
            and not (column.is_number[code] or column.is_sparse or column.is_code(code))
            for column in self.columns
            for code in [column.codes[row]]
        )

    def _is_numbered(self, row: int) -> bool:
        """Whether the row has a trial's or a part's number, as a reading would."""
        numbering = [c for c in self.columns if c.is_number[c.codes].mean() > 0.5 and not c.is_grouping]
        counting = [
            c for c in numbering if all(c.texts[code].isdecimal() for code in c.codes[row - 1 : row + 1])
        ]
        return any(int(c.texts[c.codes[row]]) == int(c.texts[c.codes[row - 1]]) + 1 for c in counting if row)

    def _suspects(self) -> Iterator[Suspects]:
        yield from self.marked
        kept = np.flatnonzero(self.is_data)
        if len(kept) >= 3:
            yield from by_place(self.columns, self.gaps, kept)
        if len(kept) <= _EACH_ROW_UP_TO and self.readings.values.shape[1] >= 4:
            yield from (Suspects(np.array([row]), 0.0) for row in kept)

    def confirm_more(self) -> bool:
        """One pass. A summary that is taken out lays bare the block of the next, so doubts start afresh."""
        self.findings = {row: found for row, found in self.findings.items() if found.verdict == "summary"}
        before = self.is_data.sum()
        for suspects in self._suspects():
            rows = suspects.rows[self.is_data[suspects.rows]]
            for row, finding in self._judge(suspects, rows).items() if len(rows) else ():
                self._record(row, finding)
        return bool(self.is_data.sum() < before)

    def _record(self, row: int, finding: Finding) -> None:
        if finding.verdict == "summary" or self.findings.get(row, finding).verdict == "apart":
            self.findings[row] = finding
        self.findings.setdefault(row, finding)
        self.is_data[row] &= finding.verdict != "summary"

    def _judge(self, suspects: Suspects, rows: Array) -> dict[int, Finding]:
        if not self.has_numbers[rows].any():
            certain = suspects.suspicion >= SET_OFF + 2
            return (
                dict.fromkeys(rows.tolist(), Finding("summary", "it is labelled as one")) if certain else {}
            )
        pool = self.is_data.copy()
        pool[rows if suspects.after is None else np.append(rows, suspects.after)] = False
        tally = self._tally(suspects, rows, pool)
        if tally is None and suspects.suspicion and (beside := self._marked_beside(rows, pool)):
            pool[beside] = False
            tally = self._tally(suspects, rows, pool)
        verdict = None if tally is None else self._verdict(suspects, tally, np.flatnonzero(pool))
        if tally is None or verdict is None:
            return self._without_a_match(suspects, rows, np.flatnonzero(pool))
        found = {
            row: Finding(verdict, f"it equals the {match.statistic} of others")
            for row, match in tally.best.items()
            if match.hits > match.cells / 2
        }
        if verdict == "summary" and (suspects.word or suspects.standing == SET_OFF):
            # The same label on a group of one, or on a slip of the pen, is still no reading.
            labelled = Finding("summary", "it is labelled like the other summaries")
            return (
                dict.fromkeys(rows[self._shares_a_label(rows, list(found), suspects)].tolist(), labelled)
                | found
            )
        return found

    def _shares_a_label(self, rows: Array, proven: list[int], suspects: Suspects) -> Array:
        if suspects.word:
            return np.ones(len(rows), dtype=bool)
        return np.any(
            [
                np.isin(c.codes[rows], c.codes[proven]) & ~c.is_number[c.codes[rows]] & ~c.is_grouping
                for c in self.columns
            ]
            + [np.zeros(len(rows), dtype=bool)],
            axis=0,
        )

    def _marked_beside(self, rows: Array, pool: Array) -> list[int]:
        """The marked rows that adjoin these: summaries of an unknown kind would spoil their blocks."""
        beside = []
        for row in rows:
            for step in (-1, 1):
                other = row + step
                while 0 <= other < len(pool) and pool[other] and self.suspicion[other]:
                    beside.append(int(other))
                    other += step
        return beside

    def _tally(self, suspects: Suspects, rows: Array, in_pool: Array) -> Tally | None:
        """The evidence of the numbers, if most of them fit."""
        if len(pool := np.flatnonzero(in_pool)) < 2:
            return None
        blocks = Blocks(self.columns, self.gaps, pool, rows)
        if len(rows) == 1 and suspects.suspicion < SET_OFF and not blocks.ends_a_group(rows[0]):
            return None
        follows_a_summary = rows[0] > 0 and not self.is_data[rows - 1].any()
        unnamed = EVERY if suspects.standing == SET_OFF or follows_a_summary else COMMON
        tally = Tally(
            self.readings, pool, suspects.word.statistics if suspects.word else unnamed, bool(suspects.word)
        )
        for count, row in enumerate(rows[self.has_numbers[rows]].tolist(), 1):
            tally.add(row, blocks.of(row, anywhere=suspects.suspicion > 0 or len(rows) == 1))
            if count in _PROBES and suspects.suspicion < _WEAK and tally.evidence < _HOPELESS:
                return None
        return tally if tally.hit_rate > 0.5 else None

    def _verdict(self, suspects: Suspects, tally: Tally, pool: Array) -> Verdict | None:
        first, weight = next(iter(tally.best)), suspects.suspicion + tally.evidence
        if suspects.suspicion >= SET_OFF + 2:
            return "summary"
        in_company = bool(suspects.suspicion) and (~self.is_data).sum() > 1
        weight += _COMPANY * in_company
        if suspects.suspicion + _COMPANY * in_company >= SET_OFF + 1:
            return "summary" if weight >= _STRONG else "doubtful"
        # In coarse data, small coincidences add up without meaning anything.
        if tally.evidence < _LEAST_EVIDENCE_A_CELL * tally.cells:
            return None
        if tally.cells > 2 and not suspects.word and tally.hit_rate < _LEAST_HIT_RATE:
            return None
        if (
            len(tally.best) == 1
            and not (suspects.word or in_company)
            and first < len(self.gaps) - LONGEST_FOOT
        ):
            weight -= _COMPANY
        if suspects.suspicion:
            return "summary" if weight >= _STRONG else "doubtful" if weight >= _WEAK else None
        if tally.cells == 1:
            # One reading may well equal a mean, but hardly a total or an SD that is far from all others.
            return "doubtful" if weight >= _WEAK and self.readings.outlying(first, pool) else None
        if not tally.has_more_digits and tally.best[first].statistic == "mean":
            weight -= _LIKE_A_READING
        weight -= _UNMARKED + (np.log10(len(pool)) if suspects.after is None else 0.0)
        if weight >= _STRONG and not self._is_numbered(first):
            return "summary"
        return "doubtful" if weight >= _WEAK else None

    def _without_a_match(self, suspects: Suspects, rows: Array, pool: Array) -> dict[int, Finding]:
        """What the labels and the place say alone."""
        readings, first = pool[self.suspicion[pool] == 0], int(rows[0])
        if suspects.standing < UNLABELLED or not len(readings) or (np.diff(rows) == 1).any():
            return {}  # nothing marks them, or they come together as a level's readings do
        at_foot = first > readings[-1]
        if suspects.word and suspects.standing == SET_OFF:
            if suspects.word.plain and at_foot:
                return dict.fromkeys(rows.tolist(), Finding("summary", "it is labelled as one"))
            in_each_group = len(rows) > 1 and np.ptp(np.diff(rows)) == 0
            if suspects.word.plain or in_each_group or self.readings.outlying(first, readings):
                reason = "it is labelled as one, but its numbers do not show that"
                return dict.fromkeys(rows.tolist(), Finding("doubtful", reason))
        if len(rows) == 1 and at_foot and self.readings.outlying(first, readings):
            return {first: Finding("doubtful", "it stands apart, and lies far from the readings")}
        if len(rows) == 1 and at_foot and self.gaps[readings[-1] + 1 : first + 1].any():
            return {first: Finding("apart", "it stands apart at the foot")}
        return {}

    def judge_neighbours(self) -> None:
        """A marked row that follows a summary is likely another, of a kind that is not known here."""
        rows = len(self.is_data)
        proven = [row for row, finding in self.findings.items() if finding.verdict == "summary"]
        follows = Finding("summary", "it follows a summary, and has no reading's label")
        if proven and rows - max(proven) <= min(LONGEST_FOOT, rows / 2):
            foot = [row for row in range(max(proven), rows) if self.is_data[row]]
            if all(self.suspicion[row] or self._has_own_label(row) for row in foot):
                for row in foot:
                    self._record(row, follows)
        for suspects in self.marked if proven else []:
            left = suspects.rows[self.is_data[suspects.rows]]
            following = left[(left > 0) & ~self.is_data[left - 1]]
            if len(left) and len(following) == len(left) and suspects.suspicion >= STRAY:
                codes = [
                    column.codes[left]
                    for column in self.columns
                    if not column.is_blank[column.codes[left[0]]]
                ]
                recurs = len(left) > 1 and (
                    suspects.standing >= UNLABELLED or any(np.ptp(c) == 0 for c in codes)
                )
                if recurs or suspects.suspicion >= UNLABELLED:
                    certain = recurs or suspects.suspicion >= SET_OFF + 1
                    for row in left.tolist():
                        self._record(row, follows if certain else Finding("doubtful", follows.reason))
