"""The table of filled cells: all that is kept of the rows. Tables of partitions merge into one.

The rows of a cell share their levels and their residual covariance. They are weighted and then rotated, so
that Z is zero on all but a few: one for the cell's mean, and one for each slope that varies within it. The
other rows of all the cells in a residual group pool into one triangle.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bvc._support.arrays import Array, group_rows
from bvc._support.covariances import triangle_of
from bvc._support.errors import DataError

# Sampling covariances are fourth powers of the data, and must stay within float64.
LARGEST_VALUE = 1e60
SMALLEST_VALUE = 1e-50
# The key of the residual group among the codes. No column can have this name.
GROUP = ""
_ROUNDING = 1e-10


@dataclass(frozen=True)
class Cells:
    """One response's [covariate columns, y], as its fixed part reads them.

    Attributes
    ----------
    codes : for each factor, the level of each cell, (C,)
    counts : the weight of each cell, (C,)
    shift : a central value of each column, taken off before any sum, (q + 1,)
    means : cell means less the shift, (C, q + 1)
    within : R, where R'R is the pooled cross-product of deviations from the cell means, (., q + 1)
    """

    codes: dict[str, Array]
    counts: Array
    shift: Array
    means: Array
    within: Array


@dataclass(frozen=True)
class CellRows:
    """The columns [r slopes, covariates, traits] less their `centres`, over the C cells.

    Attributes
    ----------
    codes, counts, weights : the levels, the number of rows and the total weight of each cell, (C,)
    means : weighted, (C, columns)
    slope_cell, slope_rows : the rotated rows on which a slope varies within its cell, and their cells
    pooled : for each residual group, the triangle of the other rows
    unweighted : for each residual group, the triangle of [1, slopes] without weights
    response_ss : each cell's sum of squares of the last trait about its mean; None if that is not known
    log_weights : the sum of the log weights over all observed values
    are_two_counts : whether there are two traits, and both are whole and not negative
    """

    codes: dict[str, Array]
    counts: Array
    weights: Array
    centres: Array
    means: Array
    slope_cell: Array
    slope_rows: Array
    pooled: dict[int, Array]
    unweighted: dict[int, Array]
    response_ss: Array | None
    log_weights: float
    are_two_counts: bool

    @property
    def leading(self) -> int:
        """1 + r."""
        return int(next(iter(self.unweighted.values())).shape[1])

    @property
    def factor_codes(self) -> dict[str, Array]:
        """`codes` without the residual group."""
        return {name: levels for name, levels in self.codes.items() if name != GROUP}

    @cached_property
    def values(self) -> Array:
        """The rows on which Z may not be zero, with the constant as a first column. The means come first."""
        roots = np.sqrt(self.weights)[:, None]
        return np.block([[roots, roots * self.means], [with_zero_constant(self.slope_rows)]])

    @cached_property
    def cell(self) -> Array:
        """The cell of each row of `values`."""
        return np.concatenate([np.arange(len(self.counts)), self.slope_cell])

    @property
    def shift(self) -> Array:
        """What was taken from each column of `values`."""
        return np.append(0.0, self.centres)


def with_zero_constant(rows: Array) -> Array:
    """Deviations from the cell means, in the columns of `CellRows.values`."""
    return np.hstack([np.zeros((len(rows), 1)), rows])


def covariates_first(pooled: Array, lengths: Array, df: int) -> tuple[Array, int]:
    """Pooled rows rotated so that only the first few hold the covariates, which have these `lengths`."""
    covariates = pooled[:, : len(lengths)]
    if not covariates.any():
        return pooled, 0
    directions, strengths, _ = np.linalg.svd(covariates / np.where(lengths > 0, lengths, 1.0))
    return directions.T @ pooled, min(int((strengths > 1e-12).sum()), df)


def reduce_to_cells(
    codes: dict[str, Array],
    sizes: dict[str, int],
    columns: tuple[Array, Array, Array],
    weights: Array | None,
    counts: Array | None = None,
) -> tuple[CellRows, Array]:
    """Reduce the slopes, covariates and traits, and return each row's cell too.

    A missing trait is NaN. With `counts`, each row is the mean of that many.
    """
    slopes, _, traits = columns
    (rows, trait_count), group = traits.shape, codes[GROUP]
    values = np.empty((rows, sum(part.shape[1] for part in columns)), order="F")
    np.concatenate(columns, axis=1, out=values)
    observed, missing = values[:, -trait_count:], np.nonzero(np.isnan(traits))
    observed[missing] = 0.0
    if max(values.max(), -values.min()) > LARGEST_VALUE:
        raise DataError(f"A value is larger than {LARGEST_VALUE:g}. Check it, or use larger units.")
    are_two_counts = trait_count == 2 and np.array_equal(observed, np.abs(np.round(observed)))
    centres = values.mean(axis=0)
    centres[-trait_count:] *= rows / np.maximum(rows - np.bincount(missing[1], minlength=trait_count), 1)
    values -= centres
    observed[missing] = 0.0

    leading = np.column_stack([np.ones(rows), values[:, : slopes.shape[1]]])
    unweighted = _triangles(leading if counts is None else leading * np.sqrt(counts)[:, None], group)
    del leading
    log_weights = 0.0
    if weights is not None:
        log_weights = float(trait_count * np.log(weights).sum() - np.log(weights[missing[0]]).sum())
    if counts is not None:
        weights = counts if weights is None else counts * weights

    varying = [name for name in codes if name != GROUP or len(unweighted) > 1]
    cell, members = group_rows([codes[name] for name in varying], [sizes[name] for name in varying], rows)
    cell_counts = np.bincount(cell, counts).astype(float)
    cell_weights = cell_counts if weights is None else np.bincount(cell, weights)
    means = _take_means(values, cell, members, weights, cell_weights)
    response_ss = np.bincount(cell, values[:, -1] ** 2)
    sloped = _take_slopes(values, cell, cell_counts, cell_weights[:, None] * means[:, : slopes.shape[1]] ** 2)
    table = CellRows(
        {name: levels[members] for name, levels in codes.items()},
        cell_counts,
        cell_weights,
        centres,
        means,
        *sloped,
        _triangles(values, group),
        unweighted,
        response_ss,
        log_weights,
        are_two_counts,
    )
    return table, cell


def _take_means(values: Array, cell: Array, members: Array, weights: Array | None, totals: Array) -> Array:
    """The cells' means. It leaves in `values` the deviations from them, times the root weights."""
    means = np.zeros((len(members), values.shape[1]), order="F")
    for column, deviations in enumerate(values.T):
        # Starting from a member makes the deviations of a constant cell exactly zero.
        start = deviations[members]
        deviations -= start[cell]
        rest = np.bincount(cell, deviations if weights is None else weights * deviations) / totals
        deviations -= rest[cell]
        means[:, column] = start + rest
    if weights is not None:
        values *= np.sqrt(weights)[:, None]
    return means


def _take_slopes(values: Array, cell: Array, counts: Array, of_means: Array) -> tuple[Array, Array]:
    """Gram and Schmidt's process in every cell at once. It leaves in `values` what it has not taken.

    `of_means` has the part of each slope's sum of squares that lies in the cell's mean, (C, r).
    """
    squares = [between + np.bincount(cell, values[:, k] ** 2) for k, between in enumerate(of_means.T)]
    room, cells, taken = counts - 1, [np.empty(0, dtype=int)], [np.empty((0, values.shape[1]))]
    for column, whole in enumerate(squares):
        left = np.bincount(cell, values[:, column] ** 2)
        varies = (left > _ROUNDING**2 * whole) & (room > 0)
        room -= varies
        if varies.any():
            direction = values[:, column] * (varies / np.sqrt(np.where(varies, left, 1.0)))[cell]
            row = np.zeros((len(counts), values.shape[1]))
            for later in range(column, values.shape[1]):
                row[:, later] = np.bincount(cell, direction * values[:, later])
                values[:, later] -= direction * row[cell, later]
            cells.append(np.flatnonzero(varies))
            taken.append(row[varies])
        values[:, column] = 0.0
    return np.concatenate(cells), np.vstack(taken)


def _triangles(values: Array, group: Array) -> dict[int, Array]:
    if not np.ptp(group):
        return {int(group[0]): triangle_of(values)}
    order = np.argsort(group, kind="stable")
    parts = np.split(order, np.flatnonzero(np.diff(group[order])) + 1)
    return {int(group[rows[0]]): triangle_of(values[rows]) for rows in parts}


def merge(tables: list[CellRows | None], sizes: dict[str, int]) -> CellRows | None:
    """The table of the union of the partitions' rows. None stands for an empty partition."""
    parts = [table for table in tables if table is not None]
    if len(parts) < 2:
        return parts[0] if parts else None
    origin, leading = parts[0], parts[0].leading
    codes = {name: np.concatenate([part.codes[name] for part in parts]) for name in origin.codes}
    joined, members = group_rows(list(codes.values()), [sizes[name] for name in codes], len(codes[GROUP]))
    counts = np.bincount(joined, np.concatenate([part.counts for part in parts]))
    weights = np.concatenate([part.weights for part in parts])
    totals = np.bincount(joined, weights)

    between = np.vstack([part.means + (part.centres - origin.centres) for part in parts])
    means = _take_means(between, joined, members, weights, totals)
    earlier_ss = np.concatenate([part.response_ss for part in parts if part.response_ss is not None])
    response_ss = np.bincount(joined, earlier_ss + between[:, -1] ** 2)
    firsts = np.cumsum([0, *(len(part.counts) for part in parts)])
    of_slopes = (first + part.slope_cell for first, part in zip(firsts, parts, strict=False))
    earlier = np.concatenate([np.arange(len(joined)), *of_slopes])
    values = np.asfortranarray(np.vstack([between, *(part.slope_rows for part in parts)]))
    sloped = _take_slopes(values, joined[earlier], counts, totals[:, None] * means[:, : leading - 1] ** 2)

    def moved(part: CellRows) -> dict[int, Array]:
        change = (part.shift - origin.shift)[:leading]
        return {group: rows + rows[:, :1] * change for group, rows in part.unweighted.items()}

    return CellRows(
        {name: levels[members] for name, levels in codes.items()},
        counts,
        totals,
        origin.centres,
        means,
        *sloped,
        _stacked([_triangles(values, codes[GROUP][earlier]), *(part.pooled for part in parts)]),
        _stacked(list(map(moved, parts))),
        response_ss,
        sum(part.log_weights for part in parts),
        all(part.are_two_counts for part in parts),
    )


def _stacked(triangles: list[dict[int, Array]]) -> dict[int, Array]:
    return {
        group: triangle_of(np.vstack([each[group] for each in triangles if group in each]))
        for group in sorted(set().union(*triangles))
    }
