"""Notice a number such as 0 or -999 that stands for a missing record."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterable, Iterator, Mapping

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bvc._support.errors import DataError
from bvc._tables.names import name_key
from bvc._tables.options import Options, missing_in

Values = NDArray[np.float64]

NINES = [10.0**digits - 1 for digits in range(2, 10)]
# Surveys tell kinds of missing apart by the last digit, or use eights and sevens.
_LARGE = [*NINES, *(nines - step for nines in NINES[:4] for step in (1, 2)), 777, 888, 7777, 8888]
_LARGE += [99.9, 999.9, 9999.9, 99.99, 999.99, 9999.99]
# Instruments write the end of their range, and well logs -999.25.
_LARGE += [999.25, 2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 1e20, 1e30, 9.9e37, 9.91e37]
CODES = frozenset([0, 9, -1, -2, -7, -8, -9, -9.9, -9.99, -77, -88, *_LARGE, *(-code for code in _LARGE)])
_FEWEST_OTHERS = 5
_MOST_LEVELS = 30
_MOST_AT_AN_END = 3
_SAMPLE = 2_000


def refuse_codes(
    frame: pd.DataFrame, roles: Mapping[Hashable, str], options: Options, rows: pd.Index
) -> None:
    """Refuse the first column of numbers that seems to hold a code. `rows` names the frame's rows."""
    responses = {name_key(name) for name in options.responses}
    fixed = {name_key(name) for name in options.fixed}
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
        factors = [
            frame[other]
            for other in roles
            if (roles[other] == "inferred" or name_key(other) in fixed) and other != name
        ]
        is_response = name_key(name) in responses
        for code, others in itertools.chain(
            _codes(values, is_response, groupings), _repeated_far_out(values, is_response, groupings, factors)
        ):
            is_code = values == code
            if code == 0 and _fill_whole_levels(is_code, factors):
                continue
            if not is_response and abs(code) < 100 and _is_planned(values, code, groupings):
                continue
            text = repr(code).removesuffix(".0")
            raise DataError(
                f"Column {name!r} has {text} in {is_code.sum():,} row(s), first row "
                f"{rows[int(is_code.argmax())]}, far outside its other values ({others.min():.6g} to "
                f"{others.max():.6g}). If that is a code for a missing record, use "
                f"{missing_in(name, text)}; if it is real, say so with {missing_in(name, '')}."
            )


def _repeated_far_out(
    values: Values, is_response: bool, groupings: list[pd.Series], factors: list[pd.Series]
) -> Iterator[tuple[float, Values]]:
    """The same as `_codes` for any digits. Outliers differ from one another, and a code does not."""
    ordered = np.sort(values[np.isfinite(values)])
    starts = np.flatnonzero(np.diff(ordered, prepend=-np.inf))
    distinct, counts = ordered[starts], np.diff(starts, append=len(ordered))
    # One code may hide another, so up to a few values are set aside at each end.
    for low, high in itertools.product(range(_MOST_AT_AN_END + 1), repeat=2):
        stop = len(distinct) - high
        if stop - low < _FEWEST_OTHERS:
            continue
        least, most = distinct[low], distinct[stop - 1]
        others, span = ordered[starts[low] : starts[stop - 1] + counts[stop - 1]], most - least
        gaps = [least - distinct[low - 1] if low else np.inf, distinct[stop] - most if high else np.inf]
        is_alone_below_zero = low == 1 and distinct[0] <= -9 and least >= 0
        if is_alone_below_zero and not high and len(others) >= 20:
            span = distinct[len(distinct) // 2] - least  # a long upper tail says nothing of this side
        # A few values show little of how far the next may lie, and a covariate may well be that skewed.
        reach = span * (1 + 2 * _FEWEST_OTHERS / (stop - low))
        reach *= 1 if is_response or (is_alone_below_zero and not high) else 100
        if min(gaps) <= reach:
            continue
        for place in (*range(low), *range(stop, len(distinct))):
            code, nearest = float(distinct[place]), np.diff(distinct[max(place - 1, 0) : place + 2]).min()
            # Readings of a distant sample have close neighbours, which are seldom all repeated.
            is_among_readings = nearest <= span and (
                len(others) > 1.2 * (stop - low) or (counts[:low] == 1).any() or (counts[stop:] == 1).any()
            )
            if counts[place] == 1 or code == 0 or is_among_readings:
                continue
            # A baseline may be 100 by definition, and a coarse gauge may read one part alike each time.
            explaining = [*factors, *(groupings if len(others) > 1.2 * (stop - low) else [])]
            is_within_reason = min(gaps) < 10 * reach and not (code < 0 <= least)
            if not (is_within_reason and _fill_whole_levels(values == code, explaining)):
                yield code, others


def _is_planned(values: Values, code: float, groupings: list[pd.Series]) -> bool:
    """Whether the code is one more value of a schedule that most subjects follow, as a visit on day 99 is."""
    for grouping in groupings:
        cells = pd.DataFrame({"level": pd.factorize(grouping)[0], "value": values}).value_counts()
        levels, visits = grouping.nunique(), cells.index.get_level_values("value")
        is_shared = visits.map(visits.value_counts()).to_numpy() >= max(levels / 2, 2)
        at_code = cells[visits == code]
        is_regular = (at_code == at_code.max()).all() and (cells == at_code.max()).mean() >= 0.8
        if is_regular and is_shared[visits == code].all() and is_shared.mean() >= 0.7:
            return True
    return False


def _codes(values: Values, is_response: bool, groupings: list[pd.Series]) -> Iterator[tuple[float, Values]]:
    """Each code at an end of the values that lies far from the others, with those."""
    ends = np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)
    if CODES.isdisjoint(ends):
        return
    places = np.flatnonzero(np.isin(values, list(CODES)))
    present, counts = np.unique(values[places], return_counts=True)
    for code, count in sorted(
        zip(present.tolist(), counts.tolist(), strict=True), key=lambda pair: -abs(pair[0])
    ):
        if abs(code) <= 2 and (not is_response or code - 1 in present or code + 1 in present):
            continue  # a covariate may well be 0 for the controls, and a score -1 beside 0
        if code == 9 and (count < 3 or not is_response):
            continue  # only scores of 1 to 5 have that code, and counts have such a tail
        # Larger codes would hide this one. Smaller ones may be real, as 0 is beside -9.
        is_kin = (np.abs(present) >= abs(code)) | ((np.abs(present - code) <= 2) & (abs(code) > 2))
        is_other = np.isfinite(values)
        is_other[places] = ~np.isin(values[places], present[is_kin])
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
    # Two rows at each end show whether its value is repeated.
    ends = [np.flatnonzero(column == end)[:2] for end in (column.min(), column.max()) if len(column)]
    spread = np.arange(0, len(column), len(column) // _SAMPLE + 1)
    return pd.concat([codes, column.iloc[np.unique(np.concatenate([*ends, spread]))]])
