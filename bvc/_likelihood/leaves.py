"""The largest term, eliminated by hand. Its levels are the leaves.

A leaf's rows split into their mean, of variance (s_e + n s_leaf) / n, and contrasts of variance s_e. So the
term acts as a residual with one variance for each size of leaf, and leaves of equal size are pooled. The
part within the leaves is kept apart, so nothing cancels however small the residual is.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from bvc import _solver
from bvc._design.terms import Term
from bvc._support.arrays import Array, Matrix, compressed_rows, dense, group_rows, scale_rows

_MOST_POOLED_ENTRIES = 6e7
# While `between` needs no more numbers than this on a dense B, scipy's overhead would exceed the work.
_DENSE_UP_TO = 100_000


@dataclass(frozen=True, eq=False)
class Leaves:
    """A term with d independent levels, beside the n other columns M.

    Attributes
    ----------
    index : the term's number
    totals : B = Z'M, (d, n); dense only if it is small
    sizes, size_of : the distinct numbers of rows in a leaf, and which of them each leaf has
    """

    index: int
    term: Term
    totals: Matrix
    sizes: Array
    size_of: Array

    @classmethod
    def beside(cls, index: int, term: Term, columns: Matrix) -> Leaves:
        """The leaves of a term beside these columns."""
        totals, sizes = term.totals @ columns, np.unique(term.counts)
        is_small = term.size * (columns.shape[1] ** 2 + len(sizes)) <= _DENSE_UP_TO
        if not (is_small and isinstance(columns, np.ndarray)):
            totals = compressed_rows(totals)
        return cls(index, term, totals, sizes, sizes.searchsorted(term.counts))

    @property
    def is_dense(self) -> bool:
        """Whether `totals` and `means` are plain arrays."""
        return isinstance(self.totals, np.ndarray)

    @property
    def pairs(self) -> float:
        """The pairs of columns that meet in a leaf, summed over the leaves."""
        return float((np.diff(compressed_rows(self.totals).indptr).astype(float) ** 2).sum())

    def pooling_pays(self) -> bool:
        """Whether the pooled matrices are of moderate size, and no outsized leaf fills them alone."""
        if self.is_dense:
            return True
        meets, columns = np.diff(self.totals.indptr), self.totals.shape[1]
        is_outsized = meets.max() > max(500, 20 * meets.mean())
        return not is_outsized and min(self.pairs, len(self.sizes) * columns**2) <= _MOST_POOLED_ENTRIES

    @cached_property
    def means(self) -> Matrix:
        """The mean of each column in each leaf, (d, n)."""
        return scale_rows(1 / self.term.counts, self.totals)

    @cached_property
    def mean_products(self) -> Matrix:
        """`means` transposed, for repeated products."""
        return _dense_if_small(self.means.T)

    @cached_property
    def pooling(self) -> tuple[Matrix, Array, Array]:
        """The sum of mean * total over the leaves of one size, for each size and column that occur together.

        Returns the matrix that takes the leaves' totals to those sums, and the size and column of each sum.
        """
        means, shape = compressed_rows(self.means), [len(self.sizes), self.totals.shape[1]]
        sizes = np.repeat(self.size_of, np.diff(means.indptr))
        numbers, members = group_rows([sizes, means.indices], shape, means.nnz)
        pooling = sparse.csc_array((means.data, numbers, means.indptr), shape=(len(members), self.term.size))
        return pooling.tocsr(), sizes[members], means.indices[members]

    def between(self) -> tuple[Array, Array, Array, Array]:
        """For each size, the lower triangle of B'B / n over its leaves: starts, rows, columns and values."""
        if self.is_dense:
            rows, columns = np.tri(self.totals.shape[1], dtype=bool).nonzero()
            products = self.means.T[rows] * self.totals.T[columns]
            sums = (self.size_of == np.arange(len(self.sizes))[:, None]).astype(float) @ products.T
            sizes, pairs = sums.nonzero()
            starts = sizes.searchsorted(np.arange(len(self.sizes) + 1))
            return starts, rows[pairs], columns[pairs], sums[sizes, pairs]
        pooling, sizes, columns = self.pooling
        products = _solver.lower_product(pooling, self.totals, columns)
        starts = products.indptr[np.searchsorted(sizes, np.arange(len(self.sizes) + 1))]
        return starts, np.repeat(columns, np.diff(products.indptr)), products.indices, products.data

    def within(self, columns: Matrix) -> tuple[Matrix, Array]:
        """M'(I - P_leaf) M, and which columns vary within the leaves. The others must give exact zeros.

        Only the lower triangle is to be read.
        """
        if isinstance(columns, np.ndarray):
            deviations = self.split(columns)[1]
            gram = deviations.T @ deviations
            return gram, gram.diagonal() > 1e-20 * np.einsum("ij,ij->j", columns, columns)
        count = columns.shape[1]
        lengths = np.bincount(columns.indices, columns.data**2, count)
        explained = np.bincount(self.totals.indices, self.totals.data * self.means.data, count)
        varies = lengths - explained > 1e-13 * lengths
        if not varies.any():
            return np.empty((0, 0)), varies
        of_means = _solver.lower_product(self.means.T.tocsr(), self.totals, np.arange(count))
        return columns.T.tocsr() @ columns - of_means, varies

    def split(self, values: Array) -> tuple[Array, Array]:
        """The leaves' totals of columns of reduced rows, and the columns less their means in the leaves."""
        totals = self._incidence[1] @ values
        return totals, values - self.spread(totals)

    def spread(self, totals: Array) -> Array:
        """The columns that are constant within the leaves and have these totals."""
        return self._incidence[0] @ (totals / self._counts)

    @cached_property
    def _counts(self) -> Array:
        return self.term.counts[:, None].astype(float)

    @cached_property
    def _incidence(self) -> tuple[Matrix, Matrix]:
        incidence = _dense_if_small(self.term.incidence)
        return incidence, incidence.T if isinstance(incidence, np.ndarray) else self.term.totals

    @cached_property
    def quick_totals(self) -> Matrix:
        """`totals`, for repeated products."""
        return _dense_if_small(self.totals)


def _dense_if_small(matrix: Matrix) -> Matrix:
    """scipy's overhead exceeds the work of a small dense product."""
    return dense(matrix) if matrix.shape[0] * matrix.shape[1] <= 10_000 else matrix
