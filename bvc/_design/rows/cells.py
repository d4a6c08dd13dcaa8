"""The table of filled cells: all that is kept of the rows. Tables of partitions merge into one."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bvc._support.arrays import Array, group_rows
from bvc._support.covariances import triangle_of
from bvc._support.errors import DataError

# Sampling covariances are fourth powers of the data, and must stay within float64.
LARGEST_VALUE = 1e60
SMALLEST_VALUE = 1e-50


@dataclass(frozen=True)
class Cells:
    """Summaries of [covariate columns, y] over the C combinations of all factors that occur.

    Attributes
    ----------
    codes : for each factor, the level of each cell, (C,)
    counts : rows in each cell, (C,)
    shift : a central value of each column, taken off before any sum, (q + 1,)
    means : cell means less the shift, (C, q + 1)
    within : R, where R'R is the pooled cross-product of deviations from the cell means, (., q + 1)
    response_ss : each cell's sum of squares of y about its mean, (C,); None if only their total is known
    """

    codes: dict[str, Array]
    counts: Array
    shift: Array
    means: Array
    within: Array
    response_ss: Array | None


def refuse_huge(values: Array) -> None:
    """Their squares must stay finite."""
    if max(values.max(), -values.min()) > LARGEST_VALUE:
        raise DataError(f"A value is larger than {LARGEST_VALUE:g}. Check it, or use larger units.")


def tabulate(
    codes: dict[str, Array], sizes: dict[str, int], values: Array, weights: Array | None = None
) -> tuple[Cells, Array]:
    """Reduce rows to cells, and return each row's cell too. `values` (N, q + 1) is overwritten."""
    rows, width = values.shape
    refuse_huge(values)
    cell, members = group_rows(list(codes.values()), [sizes[name] for name in codes], rows)
    counts = np.bincount(cell, weights).astype(float)
    shift = np.array([values[:, column].mean() for column in range(width)])
    values -= shift
    means = np.zeros((len(counts), width), order="F")
    for column in range(width):
        deviations = values[:, column]
        # Starting from a member makes the deviations of a constant cell exactly zero.
        start = deviations[members]
        deviations -= start[cell]
        rest = np.bincount(cell, deviations if weights is None else weights * deviations) / counts
        deviations -= rest[cell]
        means[:, column] = start + rest
    if weights is not None:
        values *= np.sqrt(weights)[:, None]
    response_ss = np.bincount(cell, values[:, -1] ** 2)
    within = np.sqrt([[response_ss.sum()]]) if width == 1 else triangle_of(values)
    cell_codes = {name: column[members] for name, column in codes.items()}
    return Cells(cell_codes, counts, shift, means, within, response_ss), cell


def merge(tables: list[Cells | None], sizes: dict[str, int]) -> Cells | None:
    """The cells of the union of the partitions' rows. None stands for an empty partition."""
    parts = [table for table in tables if table is not None]
    if len(parts) < 2:
        return parts[0] if parts else None
    origin = parts[0].shift
    codes = {name: np.concatenate([part.codes[name] for part in parts]) for name in parts[0].codes}
    means = np.vstack([part.means + (part.shift - origin) for part in parts])
    pooled, cell = tabulate(codes, sizes, means, np.concatenate([part.counts for part in parts]))
    assert pooled.response_ss is not None
    earlier = np.concatenate([part.response_ss for part in parts if part.response_ss is not None])
    return replace(
        pooled,
        shift=origin,
        means=pooled.means + pooled.shift,
        within=triangle_of(np.vstack([pooled.within, *(part.within for part in parts)])),
        response_ss=pooled.response_ss + np.bincount(cell, earlier),
    )
