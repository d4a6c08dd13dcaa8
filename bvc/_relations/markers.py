"""`genomic_matrix`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import blas

from bvc._relations.files import checked_options, for_a_file
from bvc._relations.marker_table import marker_calls
from bvc._relations.matrices import distinct_labels, numbers_of, refuse_too_many
from bvc._relations.number_files import labelled_numbers, open_maybe_wide
from bvc._support.arrays import Array
from bvc._support.errors import DataError, DataWarning, emit, listing
from bvc._tables.frames import as_frame, is_file, is_numeral, origin_of, reading_cautions, with_origin
from bvc._tables.reader import Opened

_CALLS_AT_ONCE = 20_000_000
_BLUPF90_MISSING = 5
_NAME_CODE = 'read={{"missing": {code}}} (--related-read missing={code})'


def genomic_matrix(markers: Any, *, read: Mapping[str, Any] | None = None) -> pd.DataFrame:
    """Compute genomic relationships from markers, for ``Model(related=...)``.

    Each marker is centred on its mean, which also stands for its missing calls. With W the centred
    markers, the matrix is W W' divided by the mean of its diagonal. So it does not depend on whether the
    calls are 0, 1, 2 or -1, 0, 1, and its variance component is on the scale of the individuals given.

    Parameters
    ----------
    markers : DataFrame or path
        One row for each individual and one column for each marker, with counts or dosages of one allele.
        The individuals' labels are the index, or else the first column. Other columns, such as PLINK's or a
        trait, are left out. Markers in rows and BLUPF90's strings of calls are read too.
    read : mapping, optional
        Options of `bvc.read_table`, if `markers` is a path. For a table too, `missing` lists codes for a
        missing call, such as -9.

    Returns
    -------
    pandas.DataFrame
        With the individuals' labels on both sides. It is singular, which a model allows.

    Warns
    -----
    DataWarning
        If calls are missing, or a column is unlike the markers.

    Examples
    --------
    >>> genomic_matrix(pd.DataFrame({"m1": [0, 1, 2], "m2": [2, 0, 1]}, index=["a", "b", "c"]))
          a     b     c
    a  1.50 -0.75 -0.75
    b -0.75  0.75  0.00
    c -0.75  0.00  0.75
    """
    options = checked_options(read)
    table = open_maybe_wide(markers, options) if is_file(markers) else as_frame(markers, for_a_file(options))
    table = labelled_numbers(table) if isinstance(table, Opened) else table
    cautions, origin = list(map(str, reading_cautions(table))), origin_of(table)
    missing = [float(code) for code in options.get("missing", ()) if is_numeral(code)]
    table = marker_calls(table, missing, cautions)
    refuse_too_many(len(table))
    labels = distinct_labels(table.index, "row")

    products, called = np.zeros((len(table),) * 2, order="F"), np.zeros(len(table), dtype=int)
    step = max(_CALLS_AT_ONCE // len(table), 1)
    for first in range(0, table.shape[1], step):
        part = table.iloc[:, first : first + step]
        calls = _without_fives(numbers_of(part))
        is_called = ~np.isnan(calls)
        _refuse_codes(calls[is_called], calls, part)
        called += is_called.sum(axis=1)
        means = np.nansum(calls, axis=0) / np.maximum(is_called.sum(axis=0), 1)
        products = blas.dsyrk(1.0, np.where(is_called, calls - means, 0.0), 1.0, products, overwrite_c=True)
    if not called.all():
        raise DataError(
            f"Every call is missing for {listing(labels.texts[called == 0], 6)}. Remove those rows."
        )
    if not products.diagonal().mean() > 1e-12:
        raise DataError("No marker varies among the individuals, so they say nothing of relationships.")
    if called.sum() < table.size:
        cautions.append(
            f"{table.size - called.sum():,} of {table.size:,} marker calls are missing, and were set to the "
            "marker's mean. That draws relationships towards zero, most for "
            f"{labels.texts[called.argmin()]}, which lacks {1 - called.min() / table.shape[1]:.1%}."
        )
    products += np.triu(products, 1).T
    products /= products.diagonal().mean()
    matrix = pd.DataFrame(products, table.index, table.index.rename(None), copy=False)
    emit(map(DataWarning, cautions))
    return with_origin(matrix, origin, cautions)


def _without_fives(calls: Array) -> Array:
    """Beside counts of 0, 1 and 2, a 5 is BLUPF90's missing call."""
    is_five = calls == _BLUPF90_MISSING
    if is_five.any() and ((calls > 2) == is_five).all():
        return np.where(is_five, np.nan, calls)
    return calls


def _is_triploid(calls: Array) -> bool:
    """A rare or a common genotype goes with its marker's frequency. A code for a missing call does not."""
    frame = pd.DataFrame(calls)
    with np.errstate(invalid="ignore", divide="ignore"):
        top, bottom = ((frame == end).mean().corr(frame.mask(frame == end).mean()) for end in (3, 0))
    return bool(top > 0.3 and bottom < -0.3)


def _refuse_codes(called: Array, calls: Array, part: pd.DataFrame) -> None:
    """A code for a missing call, such as -9, would count as a dosage and swamp the rest."""
    if not len(called) or np.ptp(called) <= 2:
        return
    values = np.unique(called)
    usual = float(np.median(called))
    is_run = np.diff(values).max() <= 1 and (values[0] >= 0 or values[0] == -values[-1])
    if values.tolist() == [0, 1, 2, 3] and not _is_triploid(calls):
        raise DataError(
            "The marker calls are 0, 1, 2 and 3, and one of those seems to mark a missing call. Name it, as "
            f"in {_NAME_CODE.format(code=3)}. If they are a triploid's, divide them by 1.5."
        )
    is_fractional = np.isfinite(values).all() and (values != np.round(values)).mean() > 0.5 and values[0] >= 0
    # Dosages of a polyploid can have gaps, but not one that is wider than all the rest.
    if is_fractional and values[-1] - values[-2] <= max(values[-2] - values[0], 1):
        return
    if not is_run:
        odd = values[0] if values[0] < 0 or abs(values[0] - usual) > abs(values[-1] - usual) else values[-1]
        odd = values[np.abs(values).argmax()] if np.abs(values).max() > 2 else odd
        row, column = np.argwhere(calls == odd)[0]
        raise DataError(
            f"The marker {part.columns[column]} has the value {odd:g} for {part.index[row]}, which is no "
            "count of an allele beside the others. If it marks a missing call, say so with "
            f"{_NAME_CODE.format(code=f'{odd:g}')}."
        )
