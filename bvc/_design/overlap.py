"""What a random term and the fixed part both span. `cosines` is Z'X, with Z's columns scaled to length 1."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bvc._design.record import Design, Fixed
from bvc._design.terms import Term
from bvc._support.arrays import Array, Matrix, dense, scale_rows
from bvc._support.covariances import triangle_of
from bvc._support.memory import once_per_layout

_PROBES = 40
_ROUNDED = 1e-7  # of a matrix's largest eigenvalue
EXACT_UP_TO = 1_000
_PLENTY_OF_LEVELS = 100
_SAME_DIRECTION = 1 - 1e-10


@once_per_layout
def free_columns(design: Design) -> list[Array]:
    """rank((I - P_X) Z) for each column of each term: its degrees of freedom after the fixed effects.

    Beside a fixed factor of over a thousand levels, a number above 100 may be a little too low.
    """
    fixed, free = design.fixed, []
    for index, term in enumerate(design.terms):
        if term.is_overlay or term.among.is_dense:
            free.append(probed_ranks(term, fixed))
        elif fixed.is_mean_only and term.is_intercept:
            free.append(np.array([len(term.recorded) - 1]))
        else:
            cosines = _column_cosines(design, index)
            shared = [count_shared(each, fixed.whitener, fixed.large_factor) for each in cosines]
            free.append((term.squares.reshape(-1, term.size) > 0).sum(axis=1) - shared)
    return free


@once_per_layout
def free_levels(design: Design) -> Array:
    """The least of those for each term."""
    return np.array([free.min() for free in free_columns(design)], dtype=int)


def shared_with_fixed(design: Design, index: int, column: int = 0) -> Array:
    """A basis of the coefficient vectors b for which Xb lies in the span of one column's levels."""
    return shared_coefficients(_column_cosines(design, index)[column], design.fixed.whitener)


def _column_cosines(design: Design, index: int) -> list[Matrix]:
    squares, levels = design.terms[index].squares, design.terms[index].size
    cosines = scale_rows(1 / np.sqrt(np.where(squares > 0, squares, np.inf)), design.fixed_totals(index))
    if cosines.shape[0] == levels:
        return [cosines]
    return [cosines[first : first + levels] for first in range(0, cosines.shape[0], levels)]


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


def probed_ranks(term: Term, fixed: Fixed) -> Array:
    """The rank of (I - P_X) Z K for each column, from a few products with it. A large one is rough."""
    probes, ranks = np.random.default_rng(0).standard_normal((term.size, _PROBES)), []
    probes[np.setdiff1d(np.arange(term.size), term.recorded)] = 0.0
    probes = probes if term.related is None else term.related.times(probes)
    for first in range(0, term.incidence.shape[1], term.size):
        images = term.incidence[:, first : first + term.size] @ probes
        free = triangle_of(images - fixed.basis @ fixed.least_squares(images))
        rank = int((np.linalg.svd(free, compute_uv=False) > _ROUNDED * np.linalg.norm(images)).sum())
        levels = int(np.count_nonzero(term.squares[first : first + term.size]))
        ranks.append(rank if rank < _PROBES else max(rank, min(levels, len(images)) - fixed.rank))
    return np.array(ranks)
