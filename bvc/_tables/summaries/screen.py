"""A quick look at a DataFrame for any cause to search it. The search takes longer than most fits do."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bvc._tables.summaries.evidence import Array
from bvc._tables.summaries.suspects import LONGEST_FOOT
from bvc._tables.summaries.verdicts import LEAST_HIT_RATE
from bvc._tables.summaries.words import summary_word

_MOST_COLUMNS = 6
_RARE = 0.05
_STEPS = 10.0 ** -np.arange(7)


def gives_cause(measured: Sequence[Array], labels: Sequence[Array]) -> bool:
    """Whether a label names a summary, or groups often end in their mean or total."""
    texts = (label for column in labels if column.dtype == object for label in set(column.tolist()))
    if any(summary_word(label.strip()) for label in texts if isinstance(label, str) and label[1:]):
        return True
    codes = [
        pd.factorize(column)[0] if column.dtype == object else column for column in labels[:_MOST_COLUMNS]
    ]
    changes = [column[1:] != column[:-1] for column in codes]
    changes = [change for change in changes if change.mean() < 0.7]
    changes += [np.any(changes, axis=0)] if len(changes) > 1 else []
    edges = [np.flatnonzero(np.concatenate([[True], change, [True]])) for change in changes]
    return any(_sums_up(values, edges) for values in measured[:_MOST_COLUMNS])


def _sums_up(values: Array, groupings: list[Array]) -> bool:
    present = np.isfinite(values)
    values = np.where(present, values, np.nan)  # an infinite value is refused later
    if present.sum() < 3:
        return False
    multiples = values[present][:50, None] / _STEPS
    on_grid = (np.abs(multiples - np.round(multiples)) < 1e-6).mean(axis=0) > 0.5
    step = _STEPS[on_grid.argmax()] if on_grid.any() else _STEPS[-1]
    totals, counts = (
        np.concatenate([[0], np.cumsum(each)]) for each in (np.where(present, values, 0), present)
    )

    def fits(starts: Array, ends: Array, rows: Array) -> Array:
        total, count = totals[ends] - totals[starts], counts[ends] - counts[starts]
        off = np.fmin(np.abs(values[rows] - total / np.maximum(count, 1)), np.abs(values[rows] - total))
        return np.asarray((count > 1) & (off <= step) & (values[rows] != values[rows - 1]))

    # A range or an SD may come between a block and its mean.
    lags = np.arange(3)[:, None, None]
    foot = np.arange(max(len(values) - LONGEST_FOOT, 2), len(values))
    # In coarse data many readings lie within a step of the mean, and one more says nothing.
    is_rare = (np.abs(values - values[foot, None]) <= step).sum(axis=1) - 1 <= _RARE * len(values)
    has_more_digits = np.abs(values / step - np.round(values / step)) > 1e-6
    is_telling = is_rare | has_more_digits[foot]
    if (fits(np.zeros_like(foot), foot - lags, foot) & is_telling).any() or _lies_apart(values[present]):
        return True
    for edges in groupings:
        long = np.diff(edges) > 1
        starts, ends = edges[:-1][long], edges[1:][long]
        if not len(starts):
            continue
        # A summary has its group's label and is among its last rows, or follows it under another.
        rows = np.clip(ends + np.arange(-3, 3)[:, None], starts, len(values) - 1)
        matches, groups = fits(starts, np.clip(rows - lags, starts, ends), rows), len(starts)
        hits = matches.sum(axis=-1).max()
        means = np.diff(totals[edges]) / np.maximum(np.diff(counts[edges]), 1)
        is_near = (np.abs(values - np.repeat(means, np.diff(edges))) <= step) & np.repeat(
            long, np.diff(edges)
        )
        chance = np.clip((is_near.sum() - hits) / max((ends - starts).sum() - groups, 1), 0, 1)
        by_chance = groups * chance + 3 * np.sqrt(groups * chance * (1 - chance))
        is_regular = hits >= LEAST_HIT_RATE * groups and hits > by_chance
        if is_regular or (hits > 0.4 * groups and (matches & has_more_digits[rows]).any()):
            return True
        # The means of all groups may stand at the foot.
        if (fits(starts, ends, foot[-2:, None]).any(axis=1) & (is_telling[-2:] | (chance <= _RARE))).all():
            return True
    return False


def _lies_apart(values: Array) -> bool:
    """Whether the last value is further outside the others than they are wide."""
    least, most = values[:-1].min(), values[:-1].max()
    return bool(max(least - values[-1], values[-1] - most) > most - least)
