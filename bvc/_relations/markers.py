"""`genomic_matrix`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import blas

from bvc._relations.matrices import distinct_labels, numbers_of, refuse_too_many
from bvc._relations.number_files import labelled_numbers, open_maybe_wide
from bvc._support.arrays import Array
from bvc._support.errors import DataError, DataWarning, emit, listing
from bvc._tables.frames import as_frame, is_file, origin_of, reading_cautions, with_origin
from bvc._tables.names import name_key
from bvc._tables.reader import Opened

_CALLS_AT_ONCE = 20_000_000
_ID_NAMES = (
    "id",
    "iid",
    "gid",
    "line",
    "animal",
    "individual",
    "genotype",
    "sample",
    "taxa",
    "name",
    "unnamed: 0",
)


def genomic_matrix(markers: Any, *, read: Mapping[str, Any] | None = None) -> pd.DataFrame:
    """Compute genomic relationships from markers, for ``Model(related=...)``.

    Each marker is centred on its mean, which also stands for its missing calls. With W the centred
    markers, the matrix is W W' divided by the mean of its diagonal. So it does not depend on whether the
    calls are 0, 1, 2 or -1, 0, 1, and its variance component is on the scale of the individuals given.

    Parameters
    ----------
    markers : DataFrame or path
        One row for each individual and one column for each marker, with counts or dosages of one allele.
        The individuals' labels are the index, or else the first column.
    read : mapping, optional
        Options of `bvc.read_table`, if `markers` is a path.

    Returns
    -------
    pandas.DataFrame
        With the individuals' labels on both sides. It is singular, which a model allows.

    Warns
    -----
    DataWarning
        If calls are missing.

    Examples
    --------
    >>> genomic_matrix(pd.DataFrame({"m1": [0, 1, 2], "m2": [2, 0, 1]}, index=["a", "b", "c"]))
          a     b     c
    a  1.50 -0.75 -0.75
    b -0.75  0.75  0.00
    c -0.75  0.00  0.75
    """
    table = open_maybe_wide(markers, read) if is_file(markers) else as_frame(markers, read)
    table = labelled_numbers(table) if isinstance(table, Opened) else table
    cautions, origin = list(map(str, reading_cautions(table))), origin_of(table)
    table = _with_labels(table)
    refuse_too_many(len(table))
    labels = distinct_labels(table.index, "row")

    products, called = np.zeros((len(table),) * 2, order="F"), np.zeros(len(table), dtype=int)
    step = max(_CALLS_AT_ONCE // len(table), 1)
    for first in range(0, table.shape[1], step):
        part = table.iloc[:, first : first + step]
        calls = numbers_of(part)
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


def _with_labels(table: pd.DataFrame) -> pd.DataFrame:
    if len(table) < 2 or not table.shape[1]:
        raise DataError(
            "The markers need a row for each of two individuals or more, and a column for each marker."
        )
    if table.index.name is not None or table.index.dtype.kind not in "iu":
        return table
    # Sorting or filtering leaves row numbers in the index, so a column of labels comes before those.
    first = table.iloc[:, 0]
    are_ids = first.dtype.kind in "iu" and first.is_unique and len(table) > 3
    if first.dtype.kind not in "iufb" or are_ids or name_key(first.name) in _ID_NAMES:
        return table.iloc[:, 1:].set_axis(pd.Index(first))
    if not table.index.equals(pd.RangeIndex(len(table))):
        return table
    raise DataError(
        "The markers have no labels for their rows, and levels are never matched by position. Put the "
        "individuals' labels in the index or in the first column."
    )


def _refuse_codes(called: Array, calls: Array, part: pd.DataFrame) -> None:
    """A code for a missing call, such as -9, would count as a dosage and swamp the rest."""
    if not len(called) or np.ptp(called) <= 2:
        return
    values = np.unique(called)
    usual = float(np.median(called))
    is_run = np.diff(values).max() <= 1 and (values[0] >= 0 or values[0] == -values[-1])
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
            "count of an allele beside the others. If it marks a missing call, leave those cells empty or "
            "write NA."
        )
