"""Go through a table's suspect rows until no more of them prove to be summaries."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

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
    below_a_gap,
    by_place,
)
from bvc._tables.summaries.verdicts import CERTAIN, WEAK, Finding, Setting, verdict_on

# A set of rows is given up if its evidence is this low after so many of them.
_HOPELESS, _CHECKED_AFTER = -2.0, (2, 4, 8, 16, 64, 256)
# Groups of equal readings all equal their mean, which says nothing for or against however many they are.
_MANY, _LEAST_A_ROW = 64, 0.1
# In a small, wide table each row has numbers enough to be tried by itself.
_EACH_ROW_UP_TO, _EACH_ROW_FROM_WIDTH = 100, 4
_LABELLED = Finding("summary", "it is labelled as one")
NAMED_ONLY = Finding("doubtful", "it is labelled as one, but its numbers do not show that")
_FOLLOWS = "it follows a summary, and has no reading's label"


def find_summaries(
    values: Array, labels: Sequence[Sequence[str]], gaps: Array | None = None
) -> dict[int, Finding]:
    """Judge the rows of `values`, given the columns of text beside them and the rows that follow a gap."""
    if len(values) < 3 or not values.shape[1]:
        return {}
    search = _Search(values, labels, np.zeros(len(values), dtype=bool) if gaps is None else gaps)
    while search.confirm_more():
        pass
    if not search.is_data.all():
        search.judge_the_foot()
        search.judge_the_followers()
    return dict(sorted(search.findings.items()))


class _Search:
    def __init__(self, values: Array, labels: Sequence[Sequence[str]], gaps: Array) -> None:
        self.readings, self.columns = Readings(values), [Labels(texts) for texts in labels]
        # Where most rows follow an empty one, that is only the file's spacing.
        self.gaps = gaps & (gaps.mean() < 0.4)
        self.is_data = np.ones(len(values), dtype=bool)
        self.has_numbers = np.asarray(np.isfinite(values).any(axis=1))
        self.findings: dict[int, Finding] = {}
        self.marked = [each for column in self.columns for each in column.suspects(self.columns)]
        self.marked += below_a_gap(self.columns, self.gaps, self.marked)
        self.marked.sort(key=lambda suspects: -suspects.suspicion)
        self.suspicion = np.zeros(len(values))
        for suspects in reversed(self.marked):
            self.suspicion[suspects.rows] = suspects.suspicion

    def confirm_more(self) -> bool:
        """One pass. A summary that is taken out lays bare the block of the next, so doubts start afresh."""
        self.findings = {
            row: finding for row, finding in self.findings.items() if finding.verdict == "summary"
        }
        before = self.is_data.sum()
        for suspects in self._suspects():
            if len(rows := suspects.rows[self.is_data[suspects.rows]]):
                self._record(self._judge(suspects, rows))
        return bool(self.is_data.sum() < before)

    def _suspects(self) -> Iterator[Suspects]:
        yield from self.marked
        kept = np.flatnonzero(self.is_data)
        if len(kept) >= 3:
            yield from by_place(self.columns, self.gaps, kept)
        if len(kept) <= _EACH_ROW_UP_TO and self.readings.values.shape[1] >= _EACH_ROW_FROM_WIDTH:
            yield from (Suspects(np.array([row]), 0.0) for row in kept)

    def _record(self, findings: dict[int, Finding]) -> None:
        """The stronger verdict on a row stands."""
        for row, finding in findings.items():
            earlier = self.findings.get(row)
            if earlier is None or earlier.verdict == "apart" or finding.verdict == "summary":
                self.findings[row] = finding
            self.is_data[row] &= finding.verdict != "summary"

    def _judge(self, suspects: Suspects, rows: Array) -> dict[int, Finding]:
        if not self.has_numbers[rows].any():
            return dict.fromkeys(rows.tolist(), _LABELLED) if suspects.suspicion >= CERTAIN else {}
        in_pool = self.is_data.copy()
        in_pool[rows if suspects.after is None else np.append(rows, suspects.after)] = False
        tally = self._tally(suspects, rows, np.flatnonzero(in_pool))
        if tally is None and suspects.suspicion and (beside := self._marked_beside(rows, in_pool)):
            in_pool[beside] = False
            tally = self._tally(suspects, rows, np.flatnonzero(in_pool))
        pool = np.flatnonzero(in_pool)
        verdict = tally and verdict_on(suspects, tally, self._setting(next(iter(tally.best)), pool))
        if tally is None or not verdict:
            return self._without_a_match(suspects, rows, pool)
        matched = {
            row: Finding(verdict, f"it equals the {match.statistic} of others")
            for row, match in tally.best.items()
            if match.hits > match.cells / 2
        }
        if verdict != "summary":
            return matched
        # The same label on a group of one, or on a slip of the pen, is still no reading.
        alike = Finding("summary", "it is labelled like the other summaries")
        return dict.fromkeys(self._labelled_alike(suspects, rows, list(matched)).tolist(), alike) | matched

    def _setting(self, row: int, pool: Array) -> Setting:
        return Setting(
            others=len(pool),
            in_company=bool((~self.is_data).sum() > 1),
            near_foot=row >= len(self.is_data) - LONGEST_FOOT,
            outlying=self.readings.outlying(row, pool),
            numbered=any(column.counts_on_at(row) for column in self.columns),
        )

    def _labelled_alike(self, suspects: Suspects, rows: Array, proven: list[int]) -> Array:
        alike = np.full(len(rows), suspects.word is not None)
        for column in self.columns if suspects.standing == SET_OFF else []:
            if not column.is_grouping:
                codes = column.codes[rows]
                alike |= np.isin(codes, column.codes[proven]) & ~column.is_number[codes]
        return rows[alike]

    def _marked_beside(self, rows: Array, in_pool: Array) -> list[int]:
        """The marked rows that adjoin these: summaries of an unknown kind would spoil their blocks."""
        beside = []
        for row in rows:
            for step in (-1, 1):
                other = row + step
                while 0 <= other < len(in_pool) and in_pool[other] and self.suspicion[other]:
                    beside.append(int(other))
                    other += step
        return beside

    def _tally(self, suspects: Suspects, rows: Array, pool: Array) -> Tally | None:
        """The evidence of the numbers, if most of them fit."""
        if len(pool) < 2:
            return None
        blocks = Blocks(self.columns, self.gaps, pool, rows)
        if len(rows) == 1 and suspects.suspicion < SET_OFF and not blocks.ends_a_group(rows[0]):
            return None
        follows_a_summary = rows[0] > 0 and not self.is_data[rows - 1].any()
        unnamed = EVERY if suspects.standing == SET_OFF or follows_a_summary else COMMON
        statistics = suspects.word.statistics if suspects.word else unnamed
        tally = Tally(self.readings, pool, statistics, named=suspects.word is not None)
        for count, row in enumerate(rows[self.has_numbers[rows]].tolist(), 1):
            # Any term of a sum is the difference of the others, so an unmarked row only sums up those above.
            tally.add(row, blocks.of(row, anywhere=suspects.suspicion > 0))
            least = _HOPELESS if count < _MANY else _LEAST_A_ROW * count
            if count in _CHECKED_AFTER and suspects.suspicion < WEAK and tally.evidence < least:
                return None
        return tally if tally.hit_rate > 0.5 else None

    def _without_a_match(self, suspects: Suspects, rows: Array, pool: Array) -> dict[int, Finding]:
        """What the labels and the place say alone."""
        readings, first = pool[self.suspicion[pool] == 0], int(rows[0])
        is_named = suspects.word is not None and (suspects.word.plain or "total" in suspects.word.statistics)
        if is_named and len(rows) == 1 and len(readings) and first > readings[-1]:
            # A last level may really be called Total, but it would hardly lie far off, or among summaries.
            is_clear = self.readings.outlying(first, readings) or not self.is_data[readings[-1] :].all()
            return {first: _LABELLED if is_clear else NAMED_ONLY}
        if suspects.standing < UNLABELLED or not len(readings) or (np.diff(rows) == 1).any():
            return {}  # nothing marks them, or they come together as a level's readings do
        at_foot, in_each_group = first > readings[-1], len(rows) > 1 and np.ptp(np.diff(rows)) == 0
        is_set_off = suspects.word is not None and suspects.standing == SET_OFF
        if is_set_off and (is_named or in_each_group or self.readings.outlying(first, readings)):
            return dict.fromkeys(rows.tolist(), NAMED_ONLY)
        far_in_each_group = (
            in_each_group and suspects.standing == SET_OFF and self.readings.outlying(rows[-1], readings)
        )
        if (far_in_each_group or (len(rows) == 1 and at_foot)) and self.readings.outlying(first, readings):
            return dict.fromkeys(
                rows.tolist(), Finding("doubtful", "it stands apart, and lies far from the readings")
            )
        if len(rows) == 1 and at_foot and self.gaps[readings[-1] + 1 : first + 1].any():
            return {first: Finding("apart", "it stands apart at the foot")}
        return {}

    def judge_the_foot(self) -> None:
        """The last rows, if they follow a summary and none has a reading's label, are summaries too."""
        rows, last = len(self.is_data), int(np.flatnonzero(~self.is_data)[-1])
        foot = range(last + 1, rows)
        if rows - last <= min(LONGEST_FOOT, rows / 2) and all(
            self.suspicion[row] or any(column.has_unique_word(row) for column in self.columns) for row in foot
        ):
            self._record(dict.fromkeys(foot, Finding("summary", _FOLLOWS)))
            above = int(np.flatnonzero(self.is_data)[-1])
            if self.suspicion[above]:
                self._record(
                    {above: Finding("apart", "its label is unlike the others, and summaries follow it")}
                )

    def judge_the_followers(self) -> None:
        """Marked rows that each follow a summary are likely others, of a kind that is not known here."""
        for suspects in self.marked:
            rows = suspects.rows[self.is_data[suspects.rows]]
            if not len(rows) or not rows[0] or self.is_data[rows - 1].any() or suspects.suspicion < STRAY:
                continue
            one_label = any(column.share_a_label(rows) for column in self.columns)
            recurs = len(rows) > 1 and (suspects.standing >= UNLABELLED or one_label)
            if recurs or suspects.suspicion >= SET_OFF + 1:
                self._record(dict.fromkeys(rows.tolist(), Finding("summary", _FOLLOWS)))
            elif suspects.suspicion >= UNLABELLED:
                self._record(dict.fromkeys(rows.tolist(), Finding("doubtful", _FOLLOWS)))
