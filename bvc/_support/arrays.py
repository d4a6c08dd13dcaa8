"""Array types, and the few operations that differ between dense and sparse matrices."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array = NDArray[Any]
Matrix = Any  # a dense array or a scipy sparse array


def dense(matrix: Matrix) -> Array:
    """Return the matrix as an ndarray."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def nonzero_entries(matrix: Matrix) -> tuple[Array, Array, Array]:
    """The rows, the columns and the values."""
    if isinstance(matrix, np.ndarray):
        rows, columns = np.nonzero(matrix)
        return rows, columns, matrix[rows, columns]
    entries = matrix.tocoo()
    return entries.row, entries.col, entries.data


def after_empty_columns(count: int, matrix: Matrix) -> Matrix:
    """The matrix, moved to the right by this many columns."""
    return sparse.hstack([sparse.csr_array((matrix.shape[0], count)), sparse.csr_array(matrix)], format="csr")


def spread_out(count: int, most: int = 4000) -> Array:
    """Evenly spaced positions, the first and the last among them."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def column_ranks(values: Array) -> Array:
    """Each entry's rank in its column, from 0. Of equal entries the earlier is the lower."""
    ranks = np.empty(values.shape, dtype=np.intp)
    np.put_along_axis(ranks, values.argsort(axis=0, kind="stable"), np.arange(len(values))[:, None], axis=0)
    return ranks


def compressed_rows(matrix: Matrix) -> Matrix:
    """Return the matrix in CSR form. For a small dense one this is several times quicker than scipy."""
    if not isinstance(matrix, np.ndarray):
        return matrix.tocsr()
    rows, columns = np.nonzero(matrix)
    starts = np.searchsorted(rows, np.arange(len(matrix) + 1)).astype(np.int32)
    return sparse.csr_array((matrix[rows, columns], columns.astype(np.int32), starts), shape=matrix.shape)


def scale_rows(weights: Array, matrix: Matrix) -> Matrix:
    """Return diag(weights) @ matrix, keeping it sparse if it is."""
    if isinstance(matrix, np.ndarray):
        return weights[:, None] * matrix
    rows = matrix.tocsr()
    values = rows.data * np.repeat(weights, np.diff(rows.indptr))
    return sparse.csr_array((values, rows.indices, rows.indptr), shape=rows.shape)


def side_by_side(blocks: list[Matrix], dense_up_to: int = 50_000) -> Matrix:
    """Join column blocks: dense if the result is small or mostly filled, sparse otherwise."""
    entries = blocks[0].shape[0] * sum(block.shape[1] for block in blocks)
    filled = sum(block.size for block in blocks)
    if entries <= max(dense_up_to, 3 * filled):
        return dense(blocks[0]) if len(blocks) == 1 else np.hstack([dense(block) for block in blocks])
    return sparse.hstack([compressed_rows(block) for block in blocks], format="csr")


def indicators(codes: Array, levels: int, values: Array | None = None) -> Matrix:
    """Return the sparse matrix whose row i holds values[i] (or 1) in column codes[i]."""
    rows = len(codes)
    values = np.ones(rows) if values is None else values
    starts = np.arange(rows + 1, dtype=codes.dtype)
    return sparse.csr_array((values, codes, starts), shape=(rows, levels))


def group_rows(codes: list[Array], sizes: list[int], rows: int) -> tuple[Array, Array]:
    """Number the combinations of codes that occur, in sorted order.

    Returns each row's combination, and one row of each combination.
    """
    key, span = np.zeros(rows, dtype=np.int64), 1
    for column, size in zip(codes, sizes, strict=True):
        if span * size >= 2**62:
            key, span = _renumber(key, span)
        key *= size
        key += column
        span *= size
    key, span = _renumber(key, span)
    members = np.empty(span, dtype=np.int32)
    members[key] = np.arange(rows, dtype=np.int32)
    return key.astype(np.int32), members


def _renumber(key: Array, span: int) -> tuple[Array, int]:
    if span <= 4 * len(key) + 1024:
        present = np.zeros(span, dtype=bool)
        present[key] = True
        return (np.cumsum(present) - 1)[key], int(present.sum())
    order = np.argsort(key)
    ordered = key[order]
    ordered[1:] = np.cumsum(ordered[1:] != ordered[:-1])
    ordered[:1] = 0
    key[order] = ordered
    return key, int(ordered[-1]) + 1 if len(key) else 0


def row_norms(matrix: Matrix) -> Array:
    """The length of each row."""
    return np.sqrt(np.asarray((matrix * matrix).sum(axis=1)).ravel())
