"""The product of a matrix of data and a tensor."""

from __future__ import annotations

from typing import Any

import numpy as np
import pytensor.tensor as pt

from bvc._bayes.pymc.coordinates import entries
from bvc._support.arrays import Matrix, compressed_rows


def times(matrix: Matrix, vector: Any) -> Any:
    """matrix @ vector. A sparse matrix is padded to rows of one length, which every back end can take."""
    if isinstance(matrix, np.ndarray) and matrix.shape[1]:
        return pt.dot(np.ascontiguousarray(matrix), vector)
    rows = compressed_rows(matrix).copy()
    rows.eliminate_zeros()
    lengths = np.diff(rows.indptr)
    if not lengths.any():
        return pt.zeros(len(lengths))
    is_filled = np.arange(lengths.max()) < lengths[:, None]
    places, values = np.zeros(is_filled.shape, dtype=int), np.zeros(is_filled.shape)
    places[is_filled], values[is_filled] = rows.indices, rows.data
    return (entries(vector, places) * values).sum(axis=1)
