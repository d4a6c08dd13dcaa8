"""Rows whose precisions are given, and change from step to step: the working weights of a family."""

from __future__ import annotations

import copy

import numpy as np
from scipy import sparse

from bvc._structures.covariances.residual import Entries, Misfit, ResidualCovariance
from bvc._support.arrays import Array, Matrix, compressed_rows, dense, scale_rows

_MOST_PAIRS, _SEARCHED_UP_TO = 1e7, 5_000


class RowWeights(ResidualCovariance):
    """R^-1 = W = diag(`of_rows`). The weights are the entries of M' W M, and log |R| counts as 0."""

    def __init__(self, columns: Matrix, parameter_count: int) -> None:
        self.columns, self._parameter_count = columns, parameter_count
        pattern = Entries.of(0, abs(self.transposed) @ abs(columns))
        self._keys = np.sort(self._key(pattern.rows, pattern.columns))
        self._places = np.divmod(self._keys, max(columns.shape[1], 1))
        self.count = len(self._keys)
        self._by_row = self._products_by_row()
        self._by_entry = None if self._by_row is None else self._by_row.T
        self.of_rows, self._entries = np.empty(0), np.empty(0)

    def _key(self, rows: Array, columns: Array) -> Array:
        return np.maximum(rows, columns).astype(np.int64) * self.columns.shape[1] + np.minimum(rows, columns)

    def _numbers(self, first: Array, second: Array) -> Array:
        """Which entry each pair of columns has. A search within one row of a table stays in the cache."""
        if self.count < _SEARCHED_UP_TO:
            return np.minimum(self._keys.searchsorted(self._key(first, second)), self.count - 1)
        table = sparse.csr_array((np.arange(self.count), self._places), (self.columns.shape[1],) * 2)
        return np.asarray(table[np.maximum(first, second), np.minimum(first, second)])

    def _products_by_row(self) -> Matrix | None:
        """What each row adds to each entry, (n, J); None if that would be too large."""
        rows = compressed_rows(self.columns)
        rows.eliminate_zeros()
        if (np.diff(rows.indptr).astype(float) ** 2).sum() > _MOST_PAIRS:
            return None
        row_of = np.arange(rows.shape[0]).repeat(np.diff(rows.indptr))
        partners = np.arange(rows.nnz) - rows.indptr[row_of] + 1
        first = np.arange(rows.nnz).repeat(partners)
        second = first - (np.arange(len(first)) - (np.cumsum(partners) - partners)[first])
        entries = self._numbers(rows.indices[first], rows.indices[second])
        starts = np.append(0, np.cumsum(partners))[rows.indptr]
        values = (rows.data[first] * rows.data[second], entries, starts)
        products = sparse.csr_array(values, (rows.shape[0], self.count))
        return products.toarray() if rows.shape[0] * self.count <= 10_000 else products

    def with_weights(self, of_rows: Array) -> RowWeights:
        """A copy that has these."""
        weighted = copy.copy(self)
        weighted.of_rows = of_rows
        if self._by_entry is not None:
            weighted._entries = self._by_entry @ of_rows
        else:
            product = self.transposed @ scale_rows(of_rows, self.columns)
            product = product if isinstance(product, np.ndarray) else product.tocsr()
            weighted._entries = dense(product[self._places]).ravel()
        return weighted

    def by_row(self, by_weight: Array) -> Array:
        """From derivatives in the entries of M' W M to those in the rows' weights."""
        if self._by_row is not None:
            return self._by_row @ by_weight
        lower = sparse.csr_array((by_weight, self._places), (self.columns.shape[1],) * 2)
        lower = lower.toarray() if isinstance(self.columns, np.ndarray) else lower
        return np.asarray(((self.columns @ lower) * self.columns).sum(axis=1)).ravel()

    def weights(self, parameters: Array) -> tuple[Array, Array]:
        return self._entries, np.zeros(())

    def gradient(self, weights: Array, by_weight: Array) -> Array:
        return np.zeros((len(weights), self._parameter_count), dtype=by_weight.dtype)

    def weight_changes(self, weights: Array, directions: Array) -> Array:
        return np.zeros((len(directions), self.count))

    def grams(self) -> Entries:
        return Entries(np.arange(self.count), *self._places, np.ones(self.count))

    def totals(self, weights: Array, values: Array) -> Array:
        return self.transposed @ (self.of_rows[:, None] * values)

    def misfit(self, weights: Array, values: Array, effects: Array) -> Misfit:
        errors = values - self.columns @ effects
        residual = self.of_rows[:, None] * errors
        return Misfit(residual, errors.T @ residual, {})
