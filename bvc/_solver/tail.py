"""The dense tail's inverse and derivatives.

With A the tail without its diagonal of precisions D = 1 / variance, the inverse is K = (A + D)^-1. The
log-determinant's derivatives in the variances are the diagonal of H = A - A K A = D - D K D.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack

from bvc._support.arrays import Array

# Where D K exceeds this, D - D K D would cancel and the other form of H is used.
_PRECISION_DOMINATES = 0.999
_STRIP = 128


class Tail:
    """From the lower triangles of A and of the Cholesky factor of A + D. The upper ones hold zeros."""

    def __init__(self, matrix: Array, cholesky: Array, precisions: Array) -> None:
        self.precisions, self._cholesky = precisions, cholesky
        self.inverse = _symmetric(lapack.dpotri(cholesky, lower=True)[0])
        share = precisions * self.inverse.diagonal()
        self.slopes = precisions * (1 - share)
        weak = np.flatnonzero(share > _PRECISION_DOMINATES)
        if len(weak):
            rows = matrix[weak] + matrix.T[weak]
            rows[np.arange(len(weak)), weak] /= 2
            self.slopes[weak] = precisions[weak] * np.einsum("ij,ij->i", self.inverse[weak], rows)

    def changes(self, matrix_change: Array, variance_change: Array) -> tuple[Array, Array]:
        """The derivatives of the inverse's lower triangle and of the slopes, given A's and the variances'."""
        precisions = self.precisions
        inverse_change = self._sandwich(matrix_change)
        inverse_change *= -1
        slope_change = -(precisions**2) * inverse_change.diagonal()
        for change in set(variance_change.tolist()) - {0.0}:
            moved = np.flatnonzero(variance_change == change)
            passed = self._rows(moved)
            passed *= precisions[moved, None]
            inverse_change = blas.dsyrk(change, passed.T, 1.0, inverse_change, lower=True, overwrite_c=True)
            passed *= -precisions
            passed[np.arange(len(moved)), moved] = self.slopes[moved]  # these are now rows of H
            slope_change -= change * np.einsum("ij,ij->j", passed, passed)
        return inverse_change, slope_change

    def _rows(self, wanted: Array) -> Array:
        """A copy of some rows of K. It is stored by columns, which are the same and quicker to read."""
        return self.inverse.T[wanted]

    @cached_property
    def _inverse_cholesky(self) -> Array:
        return lapack.dtrtri(self._cholesky, lower=True)[0]

    def _sandwich(self, lower: Array) -> Array:
        """The lower triangle of K M K, from that of a symmetric M. Often only a few rows of M are filled."""
        filled = np.flatnonzero(lower.any(axis=0) | lower.any(axis=1))
        if len(filled) == len(lower):
            # With L the Cholesky factor, L^-T (L^-1 M L^-T) L^-1 is half the work of two products.
            inner = lapack.dsygst(lower, self._cholesky, itype=1, lower=True)[0]
            return lapack.dsygst(inner, self._inverse_cholesky, itype=2, lower=True, overwrite_a=True)[0]
        side = self._rows(filled)
        return (side.T @ (_symmetric(lower[np.ix_(filled, filled)]) @ side)).T  # by columns, for BLAS


def _symmetric(lower: Array) -> Array:
    """The whole matrix. It is mirrored in strips, since a whole transpose would miss the cache."""
    whole = np.array(lower, order="F")
    for start in range(0, len(whole), _STRIP):
        strip, later = slice(start, start + _STRIP), slice(start + _STRIP, None)
        whole[strip, later] = whole[later, strip].T
        whole[strip, strip] += np.tril(whole[strip, strip], -1).T
    return whole
