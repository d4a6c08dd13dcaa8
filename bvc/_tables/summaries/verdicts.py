"""Add what the labels say of some rows to the evidence of their numbers, and give a verdict."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from bvc._tables.summaries.evidence import Tally
from bvc._tables.summaries.suspects import SET_OFF, Suspects

Verdict = Literal["summary", "doubtful", "apart"]

# All on the scale of the evidence, the log10 of a likelihood ratio.
_STRONG, WEAK = 4.5, 2.5
CERTAIN = SET_OFF + 2  # a plain word such as "Mean", in a row that is set off too
_COMPANY = 1.0  # summaries inside a table seldom come alone
_UNMARKED = 1.5  # rows that nothing marks are many, so they must reach further
_LIKE_A_READING = 3.0  # a mean with no more digits than the readings, as each third one in nlme's Rail data
_LEAST_EVIDENCE_A_CELL = 0.4  # in coarse data, small coincidences add up without meaning anything
LEAST_HIT_RATE = 0.75


@dataclass(frozen=True)
class Finding:
    """A summary on strong evidence, a doubtful row, or one that only stands apart; and the reason."""

    verdict: Verdict
    reason: str


@dataclass(frozen=True)
class Setting:
    """Where the first of some suspect rows stands.

    Attributes
    ----------
    others : the number of rows that they were compared with
    in_company : whether the table has proven summaries already
    near_foot : whether it is among the last rows
    outlying : whether its numbers lie far outside the others
    numbered : whether it has the next trial's or part's number, as a reading would
    """

    others: int
    in_company: bool
    near_foot: bool
    outlying: bool
    numbered: bool


def verdict_on(suspects: Suspects, tally: Tally, setting: Setting) -> Verdict | None:
    """For rows most of whose numbers fit a statistic. None says that they are readings."""
    if suspects.suspicion >= CERTAIN:
        return "summary"
    is_plain = suspects.word is not None and suspects.word.plain and "mean" in suspects.word.statistics
    if is_plain and setting.near_foot and len(suspects.rows) == 1:
        return "summary"  # a last row called Mean or Total, which is one
    suspicion = suspects.suspicion + _COMPANY * (setting.in_company and suspects.suspicion > 0)
    weight = suspicion + tally.evidence
    if suspicion >= SET_OFF + 1:
        return _by_weight(max(weight, WEAK))
    if tally.evidence < _LEAST_EVIDENCE_A_CELL * tally.cells:
        return None
    if suspects.word:
        return _by_weight(weight)
    if tally.cells > 2 and tally.hit_rate < LEAST_HIT_RATE:
        return None
    if len(tally.best) == 1 and not setting.near_foot and suspicion == suspects.suspicion:
        weight -= _COMPANY
    return _by_weight(weight) if suspicion else _on_unmarked(suspects, tally, setting, weight)


def _on_unmarked(suspects: Suspects, tally: Tally, setting: Setting, weight: float) -> Verdict | None:
    if tally.cells == 1:
        # One reading may well equal a mean, but hardly a total or an SD that is far from all others.
        return "doubtful" if weight >= WEAK and setting.outlying else None
    weight -= _UNMARKED
    if suspects.after is None:  # not picked by its place, but one of all the rows that were tried
        weight -= np.log10(setting.others)
    if not tally.has_more_digits and next(iter(tally.best.values())).statistic == "mean":
        weight -= _LIKE_A_READING
    return _by_weight(min(weight, WEAK) if setting.numbered else weight)


def _by_weight(weight: float) -> Verdict | None:
    return "summary" if weight >= _STRONG else "doubtful" if weight >= WEAK else None
