"""The trace of a product of sparse and dense matrices, without forming anything large."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from bvc._support.arrays import Matrix
from bvc._support.errors import MethodError

_MOST_OPERATIONS = 4e9


def cyclic_trace(matrices: list[Matrix]) -> float:
    """tr(M_1 M_2 ... M_n). A trace is cyclic, so the cheapest neighbours in the ring go first."""
    ring = list(matrices)
    while len(ring) > 2:
        costs = [_cost(ring[place - 1], matrix) for place, matrix in enumerate(ring)]
        place = int(np.argmin(costs))
        if costs[place] > _MOST_OPERATIONS:
            raise MethodError("This layout is too large for the traces that this method needs. Use reml.")
        ring[place] = ring[place - 1] @ ring[place]
        del ring[place - 1]
    first, second = ring
    if sparse.issparse(first):
        return float(first.multiply(second.T).sum())
    return float(second.multiply(first.T).sum() if sparse.issparse(second) else np.vdot(first, second.T))


def _cost(left: Matrix, right: Matrix) -> float:
    if sparse.issparse(left) and sparse.issparse(right):
        return 4 * float(_filled(left, axis=1) @ _filled(right, axis=0))
    if sparse.issparse(left) or sparse.issparse(right):
        work = left.size * right.shape[1] if sparse.issparse(left) else left.shape[0] * right.size
    else:
        work = left.size * right.shape[1] / 20
    return float(work + 4 * left.shape[0] * right.shape[1])


def _filled(matrix: Matrix, axis: int) -> Matrix:
    """The number of entries in each row (axis 0) or each column (axis 1)."""
    if matrix.format not in ("csr", "csc"):
        matrix = matrix.tocsr()
    if (matrix.format == "csr") == (axis == 0):
        return np.diff(matrix.indptr).astype(float)
    return np.bincount(matrix.indices, minlength=matrix.shape[axis]).astype(float)
