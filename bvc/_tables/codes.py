"""Notice a number such as 0 or -999 that stands for a missing record."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Mapping

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bvc._support.errors import DataError
from bvc._tables.names import name_key
from bvc._tables.options import Options

Values = NDArray[np.float64]

_NINES = [10.0**digits - 1 for digits in range(2, 10)]
# Surveys tell kinds of missing apart by the last digit, or use eights and sevens.
_LARGE = [*_NINES, *(nines - step for nines in _NINES[:4] for step in (1, 2)), 777, 888, 7777, 8888]
_LARGE += [99.9, 999.9, 9999.9, 99.99, 999.99, 9999.99]
CODES = frozenset([0, -1, -2, -7, -8, -9, -9.9, -9.99, -77, -88, *_LARGE, *(-code for code in _LARGE)])
_FEWEST_OTHERS = 5
_SAMPLE = 2_000


def refuse_codes(
    frame: pd.DataFrame, roles: Mapping[Hashable, str], options: Options, rows: pd.Index
) -> None:
    """Refuse the first column of numbers that seems to hold a code. `rows` names the frame's rows."""
    responses = {name_key(name) for name in options.responses}
    for name, role in roles.items():
        is_asked_for = role == "number" or (role == "inferred" and options.columns is not None)
        if not is_asked_for or frame[name].dtype.kind not in "iuf" or options.of(name).trusts_the_rest:
            continue
        values = frame[name].to_numpy(dtype=float, na_value=np.nan)
        for code, others in _codes(values, name_key(name) in responses):
            is_code = values == code
            factors = (frame[other] for other in roles if roles[other] == "inferred" and other != name)
            if code == 0 and _fill_whole_levels(is_code, factors):
                continue
            raise DataError(
                f"Column {name!r} has {code:.10g} in {is_code.sum():,} row(s), first row "
                f"{rows[int(is_code.argmax())]}, far outside its other values ({others.min():.6g} to "
                f"{others.max():.6g}). If that is a code for a missing record, use "
                f"{_missing_in(name, f'{code:.10g}')}; if it is real, say so with {_missing_in(name, '')}."
            )


def _missing_in(name: Hashable, spelling: str) -> str:
    flag = f"{name}={spelling}"
    return f'missing={{"{name}": "{spelling}"}} (--missing-in {repr(flag) if " " in flag else flag})'


def _codes(values: Values, is_response: bool) -> Iterator[tuple[float, Values]]:
    """Each code at an end of the values that lies far from the others, with those."""
    ends = np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)
    if CODES.isdisjoint(ends):
        return
    values = values[np.isfinite(values)]
    found = np.unique(values[np.isin(values, list(CODES))])
    for code in found[np.argsort(-np.abs(found), kind="stable")].tolist():
        # Larger codes would hide this one. Smaller ones may be real, as 0 is beside -9, or 97 beside 99.
        is_kin = (np.abs(found) >= abs(code)) | ((np.abs(found - code) <= 2) & (abs(code) > 2))
        others = values[~np.isin(values, found[is_kin])]
        is_in_a_run = abs(code) <= 2 and {code - 1, code + 1} & set(found.tolist())
        if not is_in_a_run and _is_far(code, int((values == code).sum()), others, is_response):
            yield code, others


def _is_far(code: float, count: int, others: Values, is_response: bool) -> bool:
    if len(others) < _FEWEST_OTHERS or (abs(code) <= 2 and not is_response):
        return False  # a covariate may well be 0 or -1 for the controls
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
    is_code = column.isin(list(CODES))
    others = column[~is_code].dropna()
    codes = column[is_code].groupby(column[is_code].to_numpy()).head(_SAMPLE)
    if len(others) <= _SAMPLE:
        return pd.concat([codes, others])
    return pd.concat(
        [codes, others.iloc[[others.argmin(), others.argmax()]], others.iloc[:: len(others) // _SAMPLE]]
    )
