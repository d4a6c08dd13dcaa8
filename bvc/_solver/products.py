"""Products with a sparse matrix, for compiled code."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from bvc._support.arrays import Array, Matrix
from bvc._support.compiling import compiled, entry_point, inlined


class SparseRows(NamedTuple):
    """A matrix by rows. Row i has the entries from starts[i] up to starts[i + 1].

    Those before weighted_from[i] are known to be 1, so a product need not read their values.
    """

    starts: Array
    columns: Array
    values: Array
    weighted_from: Array


def as_indices(values: Array) -> Array:
    """Unsigned indices, which spare compiled code the test for a negative one."""
    values = np.ascontiguousarray(values)
    return values.view(np.uint32) if values.dtype == np.int32 else values.astype(np.uint32)


def from_entries(starts: Array, columns: Array, values: Array) -> SparseRows:
    """The matrix with these entries, of which none is known to be 1."""
    starts = as_indices(starts)
    return SparseRows(starts, as_indices(columns), np.ascontiguousarray(values, float), starts[:-1])


def sparse_rows(matrix: Matrix) -> SparseRows:
    """Any matrix in the form that compiled code takes."""
    if isinstance(matrix, np.ndarray):
        row_of, columns = np.nonzero(matrix)
        return from_entries(row_of.searchsorted(np.arange(len(matrix) + 1)), columns, matrix[row_of, columns])
    rows = matrix.tocsr()
    return from_entries(rows.indptr, rows.indices, rows.data)


def with_ones_first(matrix: SparseRows) -> SparseRows:
    """Reorder the entries of each row in place. A product then reads a third as much of a table of ones."""
    matrix = matrix._replace(weighted_from=matrix.starts[:-1].copy())
    _move_ones(matrix)
    return matrix


@entry_point()
def _move_ones(matrix: SparseRows) -> None:
    starts, columns, values, weighted_from = matrix
    for row in range(len(weighted_from)):
        for entry in range(starts[row], starts[row + 1]):
            if values[entry] == 1.0:
                place = weighted_from[row]
                columns[place], columns[entry] = columns[entry], columns[place]
                values[place], values[entry] = values[entry], values[place]
                weighted_from[row] += 1


def lower_product(left: Matrix, right: Matrix, last_columns: Array) -> Matrix:
    """left @ right for two CSR matrices, with row i only as far as last_columns[i].

    scipy would form both triangles of a symmetric product, after a pass to count their entries.
    """
    right = right if right.has_sorted_indices else right.sorted_indices()
    room = min(np.diff(right.indptr)[left.indices].sum(), last_columns.sum() + len(last_columns))
    starts, columns, values = np.zeros(left.shape[0] + 1, np.int32), np.empty(room, np.int32), np.empty(room)
    _multiply_lower(
        *map(sparse_rows, (left, right)),
        as_indices(last_columns),
        np.zeros(right.shape[1], np.uint32),
        from_entries(starts, columns, values),
    )
    entries = (values[: starts[-1]], columns[: starts[-1]], starts)
    product = sparse.csr_array(entries, shape=(left.shape[0], right.shape[1]))
    product.eliminate_zeros()
    return product


@entry_point()
def _multiply_lower(
    left: SparseRows, right: SparseRows, last_columns: Array, ends: Array, product: SparseRows
) -> None:
    """`ends` starts at zero, and holds the place after each column's latest entry (Gustavson 1978)."""
    starts, columns, values, _ = product
    filled, one = np.uint64(0), np.uint64(1)
    for row in range(len(last_columns)):
        first, last = filled, last_columns[row]
        for entry in range(left.starts[row], left.starts[row + 1]):
            inner, weight = left.columns[entry], left.values[entry]
            for other in range(right.starts[inner], right.starts[inner + 1]):
                column = right.columns[other]
                if column > last:
                    break
                if ends[column] > first:
                    values[ends[column] - one] += weight * right.values[other]
                else:
                    columns[filled], values[filled] = column, weight * right.values[other]
                    ends[column] = filled = filled + one
        starts[row + 1] = filled


@entry_point()
def add_sampled_product(rows: Array, columns: Array, left: Array, right: Array, values: Array) -> None:
    """Add the entries of left @ right' in these rows and columns to `values`."""
    for entry in range(len(values)):
        values[entry] += _inner_product(left[rows[entry]], right[columns[entry]])


@inlined
@compiled(reorder_sums=True)
def _inner_product(first: Array, second: Array) -> float:
    total = 0.0
    for place in range(len(first)):
        total += first[place] * second[place]
    return total


@inlined
@compiled()
def row_product(matrix: SparseRows, row: int, vector: Array) -> float:
    """matrix[row] @ vector. Sums that do not wait for each other beat the vector unit's gathers."""
    starts, columns, values, weighted_from = matrix
    one, two, three, four = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(4)  # to stay unsigned
    entry, end = np.uint64(starts[row]), np.uint64(starts[row + 1])
    first = second = third = fourth = 0.0
    while entry + four <= weighted_from[row]:
        first += vector[columns[entry]]
        second += vector[columns[entry + one]]
        third += vector[columns[entry + two]]
        fourth += vector[columns[entry + three]]
        entry += four
    while entry < weighted_from[row]:
        first += vector[columns[entry]]
        entry += one
    while entry + two <= end:
        third += values[entry] * vector[columns[entry]]
        fourth += values[entry + one] * vector[columns[entry + one]]
        entry += two
    if entry < end:
        second += values[entry] * vector[columns[entry]]
    return (first + second) + (third + fourth)


@inlined
@compiled()
def combine_rows(matrix: SparseRows, weights: Array, result: Array) -> None:
    """result = weights @ matrix."""
    starts, columns, values, _ = matrix
    for column in range(len(result)):
        result[column] = 0.0
    for row in range(len(weights)):
        weight = weights[row]
        for entry in range(starts[row], starts[row + 1]):
            result[columns[entry]] += weight * values[entry]
