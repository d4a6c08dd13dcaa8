"""Read text as numbers, with the decimal and thousands marks that the column itself proves."""

from __future__ import annotations

import contextlib
import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bvc._support.errors import DataError
from bvc._tables.column import Column, Mask, as_text, mask
from bvc._tables.grid import is_number
from bvc._tables.missing import find_missing, refuse_spreadsheet_errors
from bvc._tables.options import Options, option

_OTHER_MARK = {".": ",", ",": "."}
_EXPONENT = r"(?:[eE][-+]?[0-9]+)?"
_PROBE_ROWS = 1000
_SAMPLE_ROWS = 20_000


def _pattern(decimal: str, groupers: str) -> str:
    point = re.escape(decimal)
    grouped = [rf"[1-9][0-9]{{0,2}}(?:[{mark}][0-9]{{3}})+" for mark in groupers]
    if "," in groupers:
        grouped.append(r"[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}")  # Indian grouping: 1,23,456
    return rf"(?:[-+]?(?:(?:{'|'.join(['[0-9]+', *grouped])})(?:{point}[0-9]*)?|{point}[0-9]+){_EXPONENT})"


def _two_way(mark: str) -> str:
    """Match what reads as a number whether `mark` is for decimals or for thousands."""
    return rf"[-+]?[1-9][0-9]{{0,2}}{re.escape(mark)}[0-9]{{3}}"


def _matches(text: pd.Series, pattern: str) -> Mask:
    return mask(text.str.fullmatch(pattern))


def _plain_characters(text: pd.Series) -> pd.Series:
    """Replace full-width digits, typographic minus signs and the many kinds of space."""
    if not text.str.contains("[^ -~]").any():
        return text
    # Not NFKC, which would turn 10² into 102.
    plain = {code: code - 0xFEE0 for code in range(0xFF0B, 0xFF1A)}
    plain |= str.maketrans("−–’\u00a0\u202f\u2009", "--'   ")
    return text.str.translate(plain)


def share_of_numbers(column: Column, options: Options) -> float:
    """Estimate the share of the values that are numbers under some convention; 1 if there are none."""
    present = np.flatnonzero(~find_missing(column, options.missing))
    text = column.text.iloc[present[:: len(present) // _SAMPLE_ROWS + 1]]
    if _cast(text) is not None:
        return 1.0
    counts = text.value_counts()
    distinct = _plain_characters(counts.index.to_series())
    numeric = _matches(distinct, _pattern(".", ", '")) | _matches(distinct, _pattern(",", ". '"))
    return float(counts[numeric].sum() / len(text))


def numbers_if_any(cells: pd.Series, options: Options) -> NDArray[np.float64]:
    """Read what can be read, with NaN for the rest and no complaint, to compare rows with each other."""
    text = as_text(cells)
    text = text.mask(text.isin(["", *(options.missing or ())]))
    stated = options.decimal or _OTHER_MARK.get(options.thousands or "")
    values = None if stated == "," else _cast(text)
    if values is None:
        text = _plain_characters(text).str.rstrip("% ")
        fits = {mark: _matches(text, _pattern(mark, other + " '")) for mark, other in _OTHER_MARK.items()}
        decimal = stated or ("," if fits[","].sum() > fits["."].sum() else ".")
        values = _without_grouping(text.where(fits[decimal]), decimal)
    return np.where(np.isfinite(values), values, np.nan)


def _without_grouping(text: pd.Series, decimal: str) -> NDArray[np.float64]:
    text = text.str.replace(f"[{_OTHER_MARK[decimal]} ']", "", regex=True).str.replace(",", ".", regex=False)
    return text.astype("float64[pyarrow]").to_numpy(dtype=float, na_value=np.nan)


def read_numbers(column: Column, options: Options, semicolons: bool) -> NDArray[np.float64]:
    """Return the column's values, NaN where missing, or refuse the first cell that is in doubt."""
    absent = find_missing(column, options.missing)
    if all(is_number(spelling) for spelling in options.missing or () if spelling):
        absent |= find_missing(column, None)  # a code such as -999 comes beside NA, not in its place
    values = np.full(len(absent), np.nan) if column.stored is None else column.stored.copy()
    typed = ~absent & np.isnan(values)
    if typed.any():
        values[typed] = _parse(column, typed, options, semicolons)
    if (unbounded := ~absent & ~np.isfinite(values)).any():
        raise _not_a_number(column, unbounded, "a finite number")
    for spelling in options.missing or ():
        with contextlib.suppress(ValueError):
            absent |= values == float(spelling)  # -999 also means -999.0
    values[absent] = np.nan
    return values


def _cast(text: pd.Series) -> NDArray[np.float64] | None:
    try:
        text.iloc[:_PROBE_ROWS].astype("float64[pyarrow]")  # failing is slow on a long column
        return text.astype("float64[pyarrow]").to_numpy(dtype=float, na_value=np.nan)
    except ValueError:
        return None


def _parse(column: Column, typed: Mask, options: Options, semicolons: bool) -> NDArray[np.float64]:
    def spread(chosen: Mask) -> Mask:
        everywhere = typed.copy()
        everywhere[typed] = chosen
        return everywhere

    text = column.text if typed.all() else column.text[typed]
    stated = options.decimal or _OTHER_MARK.get(options.thousands or "")
    values = None if stated == "," else _cast(text)
    if values is not None:
        if stated is None and (doubt := _points_in_doubt(text, values, semicolons)).any():
            raise DataError(
                f"{column.point_at(spread(doubt))} is ambiguous. Use {option('thousands', '.')} if the '.' "
                f"separates thousands, or {option('decimal', '.')} if it marks decimals."
            )
        return values

    refuse_spreadsheet_errors(column, typed)
    text = _plain_characters(text)
    fits = {mark: _matches(text, _pattern(mark, other + " '")) for mark, other in _OTHER_MARK.items()}
    if (neither := ~fits["."] & ~fits[","]).any():
        raise _not_a_number(column, spread(neither), "a number")
    decimal = stated or ("," if fits[","].sum() > fits["."].sum() else ".")
    grouper = _OTHER_MARK[decimal]
    if not fits[decimal].all():
        reason = "was asked for" if stated else "the other values use"
        raise DataError(
            f"{column.point_at(spread(~fits[decimal]))} does not have the decimal mark {decimal!r} that "
            f"{reason}. Write all values alike, or use {option('decimal', grouper)} if that mark is meant."
        )
    grouped = mask(text.str.contains(grouper, regex=False))
    # Only a value such as 1,234.5 or 1,234,567 proves that the mark separates thousands.
    if options.thousands != grouper and grouped.any() and _matches(text[grouped], _two_way(grouper)).all():
        raise DataError(
            f"{column.point_at(spread(grouped))} is ambiguous. Use {option('thousands', grouper)} if the "
            f"{grouper!r} separates thousands, or {option('decimal', grouper)} if it marks decimals."
        )
    return _without_grouping(text, decimal)


def _points_in_doubt(text: pd.Series, values: NDArray[np.float64], semicolons: bool) -> Mask:
    """Mark values like 1.234 where they may be thousands: between semicolons, or beside values like 987."""
    either = rf"(?:{_two_way('.')}|[-+]?[0-9]{{1,3}})"
    if not (_matches(text.iloc[:_PROBE_ROWS], either).all() and _matches(text, either).all()):
        return np.zeros(len(text), dtype=bool)
    pointed, size = mask(text.str.contains(".", regex=False)), np.abs(values)
    return pointed & (semicolons or size[~pointed].max(initial=0) > 10 * size[pointed].min(initial=np.inf))


def proves_decimal_point(cells: pd.DataFrame) -> bool:
    """Whether some column has values like 7.25 or 0.125, and none has a decimal comma."""
    columns = [as_text(column) for _, column in cells.items()]
    if any(_matches(text, r"[-+]?[0-9.]*,[0-9]+").any() for text in columns):
        return False
    return any(
        _matches(text, r"[-+]?(?:0\.[0-9]+|[0-9]+\.(?:[0-9]{1,2}|[0-9]{4,}))").any() for text in columns
    )


def _not_a_number(column: Column, chosen: Mask, kind: str) -> DataError:
    value = column.first(chosen)
    censored = " Leaving out values beyond a limit biases the variances." if value[0] in "<>≤≥" else ""
    not_data = (
        f" If the row is not data, use {option('skip_rows', int(column.text.index[np.argmax(chosen)]))}."
    )
    return DataError(
        f"{column.point_at(chosen)} is not {kind}. Correct it, or count it as missing with "
        f"{option('missing', value[:60])}.{censored or not_data}"
    )
