"""Small covariance matrices: their layout, factors and partial correlations. Leading axes are batches."""

from __future__ import annotations

import numpy as np

from bvc._support.arrays import Array

# A pivot that has lost all but this fraction of its variance is zero, but for rounding.
_LOST = 1e-13


def entry_places(order: int) -> Array:
    """The place of each entry in a vector that has the variances, and then the covariances row by row."""
    places, (rows, columns) = np.diag(np.arange(order)), np.triu_indices(order, 1)
    places[rows, columns] = places[columns, rows] = order + np.arange(len(rows))
    return places


def congruence(basis: Array, is_correlated: bool = True) -> Array:
    """The linear map that takes the entries of G to those of basis @ G @ basis'."""
    if not is_correlated:
        return basis**2
    places = entry_places(len(basis))
    units = places == np.arange(places.max() + 1)[:, None, None]
    result = np.empty((len(units), len(units)))
    result[places] = np.moveaxis(basis @ units @ basis.T, 0, -1)
    return result


def factor(matrices: Array) -> tuple[Array, Array]:
    """L and d of G = L diag(d) L', for G positive semidefinite. Below a zero pivot, L has zeros."""
    rest, order = np.array(matrices, dtype=float), matrices.shape[-1]
    lower, pivots = np.zeros_like(rest), np.empty(rest.shape[:-1])
    for column in range(order):
        pivot = rest[..., column, column]
        pivots[..., column] = pivot = np.where(pivot > _LOST * matrices[..., column, column], pivot, 0.0)
        below = rest[..., column + 1 :, column]
        lower[..., column + 1 :, column] = scaled = below / np.where(pivot > 0, pivot, np.inf)[..., None]
        lower[..., column, column] = 1.0
        rest[..., column + 1 :, column + 1 :] -= scaled[..., :, None] * below[..., None, :]
    return lower, pivots


def root(matrices: Array) -> Array:
    """Cholesky's factor, also of a singular matrix."""
    lower, pivots = factor(matrices)
    return lower * np.sqrt(pivots)[..., None, :]


def without_negatives(matrix: Array) -> Array:
    """A symmetric matrix with its negative eigenvalues set to zero. One that has none stays as it is."""
    values, vectors = np.linalg.eigh(matrix)
    return matrix if values[0] >= 0 else (vectors * np.maximum(values, 0.0)) @ vectors.T


def triangle_of(rows: Array) -> Array:
    """An upper triangular R with R'R = rows' rows."""
    if rows.shape[1] == 1 and len(rows):  # LAPACK would copy the column first
        return np.sqrt(rows.T @ rows)
    return np.asarray(np.linalg.qr(rows, mode="r"))


def partial_correlations(matrices: Array) -> Array:
    """Below the diagonal, the correlation of each row and column given all earlier columns."""
    cholesky = root(matrices)
    remaining = np.sqrt(np.cumsum(cholesky[..., ::-1] ** 2, axis=-1)[..., ::-1])
    return np.clip(cholesky / np.where(remaining > 0, remaining, 1.0), -1 + 1e-15, 1 - 1e-15)


def from_partial_correlations(sds: Array, log_odds: Array) -> Array:
    """The matrices with these SDs, and below the diagonal these log odds of the partial correlations."""
    cholesky, remaining = np.zeros(log_odds.shape), np.array(sds, dtype=float)
    for column in range(sds.shape[-1]):
        cholesky[..., column, column] = remaining[..., column]
        below = slice(column + 1, None)
        halves = log_odds[..., below, column] / 2
        cholesky[..., below, column] = remaining[..., below] * np.tanh(halves)
        remaining[..., below] /= np.cosh(halves)
    return cholesky @ np.swapaxes(cholesky, -1, -2)


def rank_of(matrix: Array) -> int:
    """The rank of one positive semidefinite matrix, whatever the units of its rows."""
    used = matrix.diagonal() > 0
    sds = np.sqrt(matrix.diagonal()[used])
    return int((np.linalg.eigvalsh(matrix[np.ix_(used, used)] / np.outer(sds, sds)) > 1e-11).sum())


def reliabilities(errors: Array, variances: Array) -> Array:
    """The part of each effect's variance that its prediction explains; NaN for a variance of zero."""
    return np.maximum(1 - errors**2 / np.where(variances > 0, variances, np.nan), 0.0)
