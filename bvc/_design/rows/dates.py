"""Dates as numbers of days, for a trend over time."""

from __future__ import annotations

import datetime

import numpy as np
import pandas as pd
from pandas.api import types

from bvc._support.arrays import Array
from bvc._support.errors import DataError

_NUMERIC = [
    f"{a}{mark}{b}{mark}{year}"
    for mark in "/.-"
    for year in ("%Y", "%y")
    for a, b in (("%d", "%m"), ("%m", "%d"))
]
_SPELLINGS = (
    *_NUMERIC,
    "%y/%m/%d",
    "%y-%m-%d",
    "%d %b %Y",
    "%d-%b-%Y",
    "%d-%b-%y",
    "%d%b%Y",
    "%d %B %Y",
    "%b %d, %Y",
    "%B %d, %Y",
)
_TIMES = ("", " %H:%M", " %H:%M:%S")


def as_days(column: pd.Series, name: str) -> Array:
    """Days since 1 January 1970, with NaN for missing. A text that could be two dates is refused.

    A duration is its own length in days.
    """
    if column.dtype.kind == "m":
        return np.asarray((column / pd.Timedelta(days=1)).to_numpy(float, na_value=np.nan))
    codes, distinct = pd.factorize(column)
    values = pd.Series(distinct.tolist(), dtype=object)
    if all(isinstance(value, datetime.date) for value in values):
        moments = pd.to_datetime(values, utc=True)
    else:
        whole = types.is_float_dtype(column.dtype)
        texts = values.map(lambda value: str(value).removesuffix(".0" * whole).strip())
        moments = _parsed(texts[texts != ""], name).reindex(values.index)
    days = (moments - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)
    return np.append(days.to_numpy(dtype=float, na_value=np.nan), np.nan)[codes]


def _parsed(texts: pd.Series, name: str) -> pd.Series:
    standard = pd.to_datetime(texts.where(texts.str.len() >= 7), format="ISO8601", errors="coerce", utc=True)
    if standard.notna().all():
        return standard
    time = _TIMES[min(texts.iloc[0].count(":"), 2)]
    spellings = [spelling + time for spelling in _SPELLINGS]
    readings = [pd.to_datetime(texts, format=spelling, errors="coerce", utc=True) for spelling in spellings]
    whole = [reading for reading in readings if reading.notna().all()]
    if not whole:
        best = max([standard, *readings], key=lambda reading: reading.count())
        raise DataError(
            f"days({name}) needs dates that are spelled alike, such as 2024-03-01, but the column has "
            f"{texts[best.isna()].iloc[0]!r}."
        )
    for other in whole[1:]:
        if (differ := other != whole[0]).any():
            raise DataError(
                f"In days({name}), {texts[differ].iloc[0]!r} could be read in two orders of day, month and "
                "year. Write the dates as 2024-03-01, or convert the column with pandas.to_datetime."
            )
    return whole[0]
