"""What both ways to factor provide."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from bvc._support.arrays import Array, Matrix

if TYPE_CHECKING:
    from bvc._solver.analysis import Analysis
    from bvc._solver.crossing import Crossing

_NUMBERS_AT_ONCE = 5_000_000


class Factored(ABC):
    """sum_j coefficients[j] A_j + diag(1 / variance). A variance may be tiny, but not zero.

    Raises numpy's LinAlgError if the matrix is not numerically positive.
    """

    analysis: Analysis | Crossing

    @property
    @abstractmethod
    def log_determinant(self) -> float:
        """log |matrix| + sum log variance over the unknowns, which is finite at a variance of 0."""

    @property
    @abstractmethod
    def gradient(self) -> tuple[Array, Array]:
        """The derivatives of the log-determinant in the coefficients and in the variances."""

    @abstractmethod
    def solve(self, right: Array) -> Array:
        """matrix^-1 times the columns of `right`."""

    @abstractmethod
    def inverse_forms(self, vectors: Matrix, first: int = 0) -> Array:
        """v' matrix^-1 v for each row v of a sparse matrix, whose columns are unknowns from `first` on."""

    def _forms_from(self, inverse: Array, vectors: Matrix, first: int) -> Array:
        """`inverse_forms`, given the inverse on the pattern."""
        rows = sparse.csr_array(vectors)
        rows = sparse.csr_array(
            (rows.data, rows.indices + first, rows.indptr), (rows.shape[0], self.analysis.size)
        )
        pairs = np.cumsum(np.diff(rows.indptr).astype(float) ** 2)
        edges = np.flatnonzero(np.diff(pairs // _NUMBERS_AT_ONCE)) + 1
        parts = zip([0, *edges], [*edges, rows.shape[0]], strict=True)
        return np.concatenate([self._forms_of(inverse, rows[start:stop]) for start, stop in parts])

    def _forms_of(self, inverse: Array, rows: Matrix) -> Array:
        lengths = np.diff(rows.indptr)
        row_of = np.repeat(np.arange(len(lengths)), lengths)
        partners = lengths[row_of]
        first = np.repeat(np.arange(rows.nnz), partners)
        second = np.arange(len(first)) - np.repeat(
            np.cumsum(partners) - partners - rows.indptr[row_of], partners
        )
        known = self._inverse_at(inverse, rows.indices[first], rows.indices[second])
        return np.bincount(row_of[first], rows.data[first] * known * rows.data[second], len(lengths))

    def _inverse_at(self, inverse: Array, rows: Array, columns: Array) -> Array:
        """Entries of the inverse. Those outside the pattern take a solve for each of a few columns."""
        analysis = self.analysis
        places = analysis.places(rows, columns)
        values, outside = inverse[places], np.flatnonzero(places < 0)
        if not len(outside):
            return values
        rows, columns = rows[outside], columns[outside]
        wanted = np.bincount(np.append(rows, columns))
        swap = (wanted[rows] > wanted[columns]) | ((wanted[rows] == wanted[columns]) & (rows > columns))
        rows, columns = np.where(swap, columns, rows), np.where(swap, rows, columns)
        solved, which = np.unique(columns, return_inverse=True)
        step = max(_NUMBERS_AT_ONCE // analysis.size, 1)
        for start in range(0, len(solved), step):
            units = np.arange(analysis.size)[:, None] == solved[start : start + step]
            in_batch = (which >= start) & (which < start + step)
            values[outside[in_batch]] = self.solve(units)[rows[in_batch], which[in_batch] - start]
        return values
