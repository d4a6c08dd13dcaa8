"""Products with a sparse matrix, for compiled code."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bvc._support.arrays import Array, Matrix, compressed_rows
from bvc._support.compiling import compiled


class SparseRows(NamedTuple):
    """A matrix by rows. Row i has the entries from starts[i] up to starts[i + 1]."""

    starts: Array
    columns: Array
    values: Array


def as_indices(values: Array) -> Array:
    """Unsigned indices, which spare compiled code the test for a negative one."""
    values = np.ascontiguousarray(values)
    return values.view(np.uint32) if values.dtype == np.int32 else values.astype(np.uint32)


def sparse_rows(matrix: Matrix) -> SparseRows:
    """Any matrix in the form that compiled code takes."""
    rows = compressed_rows(matrix)
    return SparseRows(
        as_indices(rows.indptr), as_indices(rows.indices), np.ascontiguousarray(rows.data, float)
    )


@compiled(reorder_sums=True)
def row_product(matrix: SparseRows, row: int, vector: Array) -> float:
    """matrix[row] @ vector."""
    starts, columns, values = matrix
    total = 0.0
    for entry in range(starts[row], starts[row + 1]):
        total += values[entry] * vector[columns[entry]]
    return total


@compiled()
def combine_rows(matrix: SparseRows, weights: Array, result: Array) -> None:
    """result = weights @ matrix."""
    starts, columns, values = matrix
    for column in range(len(result)):
        result[column] = 0.0
    for row in range(len(weights)):
        weight = weights[row]
        for entry in range(starts[row], starts[row + 1]):
            result[columns[entry]] += weight * values[entry]
