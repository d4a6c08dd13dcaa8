"""Notice a number such as 0 or -999 that stands for a missing record."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Mapping

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bvc._support.errors import DataError
from bvc._tables.names import name_key
from bvc._tables.options import Options, missing_in

Values = NDArray[np.float64]

_NINES = [10.0**digits - 1 for digits in range(2, 10)]
# Surveys tell kinds of missing apart by the last digit, or use eights and sevens.
_LARGE = [*_NINES, *(nines - step for nines in _NINES[:4] for step in (1, 2)), 777, 888, 7777, 8888]
_LARGE += [99.9, 999.9, 9999.9, 99.99, 999.99, 9999.99]
CODES = frozenset([0, 9, -1, -2, -7, -8, -9, -9.9, -9.99, -77, -88, *_LARGE, *(-code for code in _LARGE)])
_FEWEST_OTHERS = 5
_MOST_LEVELS = 30
_SAMPLE = 2_000


def refuse_codes(
    frame: pd.DataFrame, roles: Mapping[Hashable, str], options: Options, rows: pd.Index
) -> None:
    """Refuse the first column of numbers that seems to hold a code. `rows` names the frame's rows."""
    responses = {name_key(name) for name in options.responses}
    for name, role in roles.items():
        is_asked_for = role == "number" or (role == "inferred" and options.columns is not None)
        if not is_asked_for or options.of(name).trusts_the_rest:
            continue
        column = frame[name]
        if role == "number" and column.dtype.kind == "O":
            column = pd.to_numeric(column.astype(object), errors="coerce")  # text is refused later
        if column.dtype.kind not in "iuf":
            continue
        values = column.to_numpy(dtype=float, na_value=np.nan)
        groupings = [frame[other] for other in roles if roles[other] != "number" and other != name]
        for code, others in _codes(values, name_key(name) in responses, groupings):
            is_code = values == code
            factors = (frame[other] for other in roles if roles[other] == "inferred" and other != name)
            if code == 0 and _fill_whole_levels(is_code, factors):
                continue
            raise DataError(
                f"Column {name!r} has {code:.10g} in {is_code.sum():,} row(s), first row "
                f"{rows[int(is_code.argmax())]}, far outside its other values ({others.min():.6g} to "
                f"{others.max():.6g}). If that is a code for a missing record, use "
                f"{missing_in(name, f'{code:.10g}')}; if it is real, say so with {missing_in(name, '')}."
            )


def _codes(values: Values, is_response: bool, groupings: list[pd.Series]) -> Iterator[tuple[float, Values]]:
    """Each code at an end of the values that lies far from the others, with those."""
    ends = np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)
    if CODES.isdisjoint(ends):
        return
    places = np.flatnonzero(np.isin(values, list(CODES)))
    found, counts = np.unique(values[places], return_counts=True)
    for code, count in sorted(
        zip(found.tolist(), counts.tolist(), strict=True), key=lambda pair: -abs(pair[0])
    ):
        if abs(code) <= 2 and (not is_response or code - 1 in found or code + 1 in found):
            continue  # a covariate may well be 0 for the controls, and a score -1 beside 0
        if code == 9 and (count < 3 or not is_response):
            continue  # only scores of 1 to 5 have that code, and counts have such a tail
        # Larger codes would hide this one. Smaller ones may be real, as 0 is beside -9.
        is_kin = (np.abs(found) >= abs(code)) | ((np.abs(found - code) <= 2) & (abs(code) > 2))
        is_other = np.isfinite(values)
        is_other[places] = ~np.isin(values[places], found[is_kin])
        others = values[is_other]
        if _is_far(code, count, others) or (
            is_response and _is_far_in_each_level(code, values, is_other, groupings)
        ):
            yield code, others


def _is_far_in_each_level(
    code: float, values: Values, is_other: NDArray[np.bool_], groupings: list[pd.Series]
) -> bool:
    """Samples at 10, 50 and 200 are widely spread together, though none comes near 0."""
    places = np.flatnonzero(is_other)
    places = places[:: len(places) // (10 * _SAMPLE) + 1]
    others = values[places]
    nearest = np.unique(np.abs(others - code))[:_FEWEST_OTHERS]
    if (
        len(nearest) < _FEWEST_OTHERS
        or nearest[0] < 2 * np.ptp(nearest)
        or others.min() < code < others.max()
    ):
        return False
    for grouping in groupings:
        levels, labels = pd.factorize(grouping.iloc[places].astype(str))
        if len(labels) <= _MOST_LEVELS and all(
            _is_far(code, 1, others[levels == k]) for k in range(len(labels))
        ):
            return True
    return False


def _is_far(code: float, count: int, others: Values) -> bool:
    if len(others) < _FEWEST_OTHERS:
        return False
    least, most = float(others.min()), float(others.max())
    gap, sample = max(least - code, code - most), others[:: len(others) // _SAMPLE + 1]
    if gap <= 0 or least == most:
        return False
    distinct, sd = np.unique(sample), float(others.std(ddof=1))
    if len(distinct) < 4 and (abs(code) <= 2 or gap < 3 * (most - least)):
        return False
    # A few values show little of how far the next may lie.
    unit = sd * (1 + _FEWEST_OTHERS / len(others))
    distance = abs(code - float(others.mean())) / unit
    if code == 0:
        could_be_counts = least > 0 and sd**2 < 2 * others.mean() < 100 and (sample % 1 == 0).all()
        if count == 1 or could_be_counts:
            return distance > 6 and gap > 3 * unit
        return distance > 4 and gap > unit
    if code < 0 <= least and (count > 1 or code <= -9):  # the only value of its sign
        return code <= -99 or gap > 2 * (distinct[:5].max() - least) or distance > 4
    if count == 1:
        return gap > (most - least) * (1 if abs(code) < 100 else 0.5) and distance > 6
    return distance > 4 and gap > 2 * unit


def _fill_whole_levels(is_code: NDArray[np.bool_], factors: Iterable[pd.Series]) -> bool:
    """Whether a fixed term explains the zeros, as it does those of blanks or of a baseline."""
    for factor in factors:
        levels = factor[is_code].unique()
        if 2 * len(levels) <= is_code.sum() and not factor[~is_code].isin(levels).any():
            return True
    return False


def telling_values(column: pd.Series) -> pd.Series:
    """A part of a long column of numbers on which `refuse_codes` judges nearly as on the whole."""
    column = column.dropna() if column.hasnans else column
    if len(column) <= _SAMPLE:
        return column
    codes = column.iloc[:0]
    if not CODES.isdisjoint((column.min(), column.max())):
        is_code = column.isin(list(CODES))
        codes, column = column[is_code].groupby(column[is_code].to_numpy()).head(_SAMPLE), column[~is_code]
    ends = [column.argmin(), column.argmax()] if len(column) else []
    return pd.concat([codes, column.iloc[[*ends, *range(0, len(column), len(column) // _SAMPLE + 1)]]])
