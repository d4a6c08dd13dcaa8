"""Levels that a matrix relates, through its inverse."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from bvc._structures.covariances.matrix import ByMatrix
from bvc._support.arrays import Array, Matrix

_NEARLY_FULL, _LEAST_PIVOT, _ROUNDING = 0.8, 1e-7, 1e-3


@dataclass(frozen=True, eq=False)
class ByInverse(ByMatrix):
    """The unknowns are the effects of the `pivots`, as with a pedigree.

    Their precision is dense, and Z stays sparse. That pays where other terms would meet every eigenvector.

    Attributes
    ----------
    pivots, lower : levels with records that determine all the others, and the Cholesky factor of K on them
    """

    pivots: Array
    lower: Array

    @classmethod
    def of(cls, matrix: ByMatrix) -> ByMatrix:
        """The matrix in this form; or as it is, if it is far from having an accurate inverse."""
        known, used = matrix.known, matrix.used
        largest = known.values.diagonal()[used].max()
        factor, order, rank, _ = linalg.lapack.dpstrf(
            known.values[np.ix_(used, used)], 1e-11 * largest, lower=True
        )
        if rank < _NEARLY_FULL * len(used) or factor[rank - 1, rank - 1] ** 2 < _LEAST_PIVOT * largest:
            return matrix
        rest = known.values.diagonal()[used[order[rank:] - 1]] - (factor[rank:, :rank] ** 2).sum(axis=1)
        if (rest < -_ROUNDING * largest).any():  # small pivots have blown up the rounding in a singular K
            return matrix
        return cls(known, used, matrix.weights, used[order[:rank] - 1], np.tril(factor[:rank, :rank]))

    @property
    def unknowns(self) -> int:
        return len(self.pivots)

    @cached_property
    def precision(self) -> Array:
        return linalg.cho_solve((self.lower, True), np.eye(self.unknowns))

    @property
    def log_determinant(self) -> float:
        return float(2 * np.log(self.lower.diagonal()).sum())

    @property
    def dense_entries(self) -> int:
        return self.unknowns**2

    @property
    def basis(self) -> None:
        return None

    @property
    def picker(self) -> Matrix:
        return sparse.csr_array(self.root * np.isin(np.arange(len(self.known)), self.used)[:, None])

    @cached_property
    def _explained(self) -> Array:
        return linalg.solve_triangular(self.lower, self.known.values[self.pivots], lower=True).T

    @cached_property
    def root(self) -> Array:
        root = linalg.solve_triangular(self.lower.T, self._explained.T).T
        root[self.pivots] = np.eye(self.unknowns)
        return root
