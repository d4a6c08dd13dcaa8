"""Notice a number such as 999 that stands for an unknown level, and would join unrelated rows."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd

from bvc._support.errors import DataError
from bvc._tables.codes import CODES, NINES
from bvc._tables.grid import is_number
from bvc._tables.names import name_key
from bvc._tables.options import Options, missing_in, option
from bvc._tables.summaries.evidence import Array

_FEWEST_OTHERS = 4
_FEWEST_ROWS = 12  # fewer may stand together by chance


def may_hold_a_code(name: Hashable, options: Options) -> bool:
    """Whether a column is a grouping whose labels the user has not vouched for."""
    key = name_key(name)
    is_settled = key in map(name_key, options.shared_labels) or options.of(name).trusts_the_rest
    return key in map(name_key, options.groupings) and not is_settled


def refuse_level_codes(frame: pd.DataFrame, options: Options) -> None:
    """Refuse the first grouping that seems to hold one."""
    for name, column in frame.items() if options.groupings else ():
        if may_hold_a_code(name, options) and any(is_number(str(cell)) for cell in column.array[:100]):
            levels, labels = pd.factorize(column)
            levels = levels[levels >= 0]
            refuse_level_code(name, pd.Series(np.bincount(levels), labels), levels)


def refuse_level_code(name: Hashable, sizes: pd.Series, levels: Array | None = None) -> None:
    """`sizes` has the rows of each label, and `levels` the place in it of each row, if that is known."""
    if sizes.index.dtype.kind in "bmM":
        return
    labels = sizes.index.to_numpy()
    numbers = np.asarray(pd.to_numeric(labels, errors="coerce"), dtype=float)
    if suspect := _code_among(numbers, sizes.to_numpy(), levels):
        label = str(labels[suspect[0]]).removesuffix(".0")
        raise DataError(
            f"{name} has the label {label}, which may be a code for unknown: {suspect[1]}. If it is, use "
            f"{missing_in(name, label)}; if it is one level, say so with "
            f"{option('shared_labels', str(name))}."
        )


def _code_among(numbers: Array, sizes: Array, levels: Array | None) -> tuple[int, str] | None:
    negative = np.flatnonzero(numbers < 0)
    if len(negative) == 1 and -numbers[negative[0]] in (9, *NINES):
        return int(negative[0]), "it is the only negative one"
    is_listed = np.isin(numbers, list(CODES))
    if not (numbers % 1 == 0).all() or (~is_listed).sum() < _FEWEST_OTHERS:
        return None
    is_outside = (numbers < numbers[~is_listed].min()) | (numbers > numbers[~is_listed].max())
    is_suspect = is_listed & is_outside
    for place in dict.fromkeys([*np.flatnonzero(is_suspect), numbers.argmin(), numbers.argmax()]):
        is_other = ~is_suspect & (np.arange(len(numbers)) != place)
        code, others = numbers[place], np.sort(numbers[is_other])
        gap, span = max(others[0] - code, code - others[-1]), others[-1] - others[0]
        if code == 0 or not is_listed[place]:
            is_apart = gap > span
        else:
            is_apart = gap > 3 * np.diff(others).max() or code < 0 < others[0]
            is_apart &= code + 1 not in numbers or abs(code) > 9  # -1 beside 0 is a step of the scale
        if not (is_apart or code in (0, -1, *NINES)):
            continue
        runs, are_together = _runs(levels, int(place), is_other)
        if are_together and runs > (1 if is_apart else 2):
            return int(place), "its rows are scattered, while those of each other level stand together"
        is_usual_size = sizes[is_other].min() <= sizes[place] <= sizes[is_other].max()
        # Where the order shows nothing, 999 is still no likely name, unless the design has a place for it.
        is_in_place = runs == 1 or code == 0 or sizes[place] == np.median(sizes[is_other]) == sizes.max()
        if is_apart and is_listed[place] and not (is_usual_size and is_in_place):
            return int(place), f"the others run from {others[0]:.0f} to {others[-1]:.0f}"
    return None


def _runs(levels: Array | None, place: int, is_other: Array) -> tuple[int, bool]:
    """The runs of rows that a level has, and whether each of the others has one run of several rows."""
    if levels is None:
        return 0, False
    rest = levels[is_other[levels]]
    changes = np.count_nonzero(np.diff(rest))
    are_together = changes < 1.1 * is_other.sum() and changes < len(rest) / 1.5 and len(rest) >= _FEWEST_ROWS
    return int((np.diff(np.flatnonzero(levels == place)) > 1).sum()) + 1, bool(are_together)
