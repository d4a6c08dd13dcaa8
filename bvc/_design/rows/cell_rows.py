"""All that is kept of the rows of a model with slopes, weights, groups of residuals or several traits.

The rows of a cell share their levels and their residual covariance. They are weighted and then rotated, so
that Z is zero on all but a few: one for the cell's mean, and one for each slope that varies within it. The
other rows of all the cells in a residual group pool into one triangle. Tables of partitions merge into one.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bvc._design.rows.cells import refuse_huge
from bvc._support.arrays import Array, group_rows
from bvc._support.covariances import triangle_of

# The key of the residual group among the codes. No column can have this name.
GROUP = ""
_ROUNDING = 1e-10


@dataclass(frozen=True)
class CellRows:
    """Rotated rows of the columns [1, r slopes, covariates, traits], less `shift` and times root weights.

    Attributes
    ----------
    codes, counts : the levels and the number of rows of each cell, (C,)
    cell, values : the rows on which Z may not be zero, and their cells; the first C are the cells' means
    pooled : for each residual group, the triangle of the other rows
    unweighted : for each residual group, the triangle of [1, slopes] without weights
    log_weights : the sum of the log weights over all observed values
    are_counts : whether all responses are whole and not negative
    """

    codes: dict[str, Array]
    counts: Array
    shift: Array
    cell: Array
    values: Array
    pooled: dict[int, Array]
    unweighted: dict[int, Array]
    log_weights: float
    are_counts: bool

    @property
    def leading(self) -> int:
        """1 + r."""
        return int(next(iter(self.unweighted.values())).shape[1])


def rotate_rows(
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
    rows, leading, is_observed = len(traits), 1 + slopes.shape[1], ~np.isnan(traits)
    values = np.empty((rows, 1 + sum(part.shape[1] for part in columns)), order="F")
    values[:, 0] = 1.0
    np.concatenate(columns, axis=1, out=values[:, 1:])
    observed = values[:, -traits.shape[1] :]
    observed[~is_observed] = 0.0
    refuse_huge(values)
    are_counts = bool(observed.min() >= 0 and np.array_equal(observed, np.round(observed)))
    shift = np.append(0.0, values[:, 1:].mean(axis=0))
    shift[-traits.shape[1] :] *= rows / np.maximum(is_observed.sum(axis=0), 1)
    values -= shift
    observed[~is_observed] = 0.0
    if counts is not None:
        values *= np.sqrt(counts)[:, None]
    unweighted = _triangles(values[:, :leading], codes[GROUP])
    log_weights = 0.0
    if weights is not None:
        values *= np.sqrt(weights)[:, None]
        log_weights = float(np.log(weights) @ is_observed.sum(axis=1))

    cell, members = group_rows(list(codes.values()), [sizes[name] for name in codes], rows)
    cell_counts = np.bincount(cell, counts).astype(float)
    kept = _rotate_within_cells(values, cell, cell_counts, leading)
    cell_codes, pooled = (
        {name: column[members] for name, column in codes.items()},
        _triangles(values, codes[GROUP]),
    )
    return CellRows(cell_codes, cell_counts, shift, *kept, pooled, unweighted, log_weights, are_counts), cell


def _rotate_within_cells(values: Array, cell: Array, counts: Array, leading: int) -> tuple[Array, Array]:
    """Gram and Schmidt's process in every cell at once. It leaves in `values` what it has not taken."""
    squares = [np.bincount(cell, values[:, column] ** 2) for column in range(leading)]
    room, cells, taken = counts.copy(), [], []
    for column in range(leading):
        left = np.bincount(cell, values[:, column] ** 2)
        varies = (left > _ROUNDING**2 * squares[column]) & (room > 0)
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


def merge_rows(tables: list[CellRows | None], sizes: dict[str, int]) -> CellRows | None:
    """The table of the union of the partitions' rows. None stands for an empty partition."""
    parts = [table for table in tables if table is not None]
    if len(parts) < 2:
        return parts[0] if parts else None
    origin, leading = parts[0].shift, parts[0].leading

    def moved(values: Array, part: CellRows) -> Array:
        return values + values[:, :1] * (part.shift - origin)[: values.shape[1]]

    codes = {name: np.concatenate([part.codes[name] for part in parts]) for name in parts[0].codes}
    joined, members = group_rows(list(codes.values()), [sizes[name] for name in codes], len(codes[GROUP]))
    counts = np.bincount(joined, np.concatenate([part.counts for part in parts]))
    firsts = np.cumsum([0, *(len(part.counts) for part in parts)])
    earlier = np.concatenate([first + part.cell for first, part in zip(firsts, parts, strict=False)])
    values = np.asfortranarray(np.vstack([moved(part.values, part) for part in parts]))
    kept = _rotate_within_cells(values, joined[earlier], counts, leading)
    pooled = [_triangles(values, codes[GROUP][earlier]), *(part.pooled for part in parts)]
    unweighted = [{group: moved(rows, part) for group, rows in part.unweighted.items()} for part in parts]
    return CellRows(
        {name: column[members] for name, column in codes.items()},
        counts,
        origin,
        *kept,
        _stacked(pooled),
        _stacked(unweighted),
        sum(part.log_weights for part in parts),
        all(part.are_counts for part in parts),
    )


def _stacked(triangles: list[dict[int, Array]]) -> dict[int, Array]:
    return {
        group: triangle_of(np.vstack([each[group] for each in triangles if group in each]))
        for group in sorted(set().union(*triangles))
    }
