"""What a random term and the fixed part both span. `cosines` is Z'X, with Z's columns scaled to length 1."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bvc._support.arrays import Array, Matrix, dense

EXACT_UP_TO = 1_000
_PLENTY_OF_LEVELS = 100
_SAME_DIRECTION = 1 - 1e-10


def _squared_cosines(cosines: Matrix, whitener: Matrix) -> Array:
    """The smaller of two matrices whose eigenvalues are 1 in the shared directions."""
    if cosines.shape[1] <= cosines.shape[0]:
        return dense(whitener.T @ (cosines.T @ cosines) @ whitener)
    whitened = cosines @ whitener
    return dense(whitened @ whitened.T)


def shared_coefficients(cosines: Matrix, whitener: Matrix) -> Array:
    """The coefficients of an orthonormal basis of the shared space, one vector in each column."""
    values, vectors = np.linalg.eigh(_squared_cosines(cosines, whitener))
    vectors = vectors[:, values > _SAME_DIRECTION]
    if cosines.shape[1] > cosines.shape[0]:
        vectors = whitener.T @ (cosines.T @ vectors)
    return whitener @ vectors


def count_shared(cosines: Matrix, whitener: Matrix, large_factor: Array) -> int:
    """The dimension of the shared space; or, if both parts are large and it leaves plenty, an upper bound."""
    levels, rank = cosines.shape
    if min(levels, rank) > EXACT_UP_TO and len(large_factor):
        # Two groupings share one direction for each connected set of their levels.
        meets = sparse.csr_array(cosines[:, large_factor])
        sets = connected_components(sparse.block_array([[None, meets], [meets.T, None]]), directed=False)[0]
        bound = sets + rank - len(large_factor)
        if levels - bound > _PLENTY_OF_LEVELS:
            return int(bound)
    return int((np.linalg.eigvalsh(_squared_cosines(cosines, whitener)) > _SAME_DIRECTION).sum())
