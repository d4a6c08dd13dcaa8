"""The largest term, pooled into the residual. Its levels are the leaves.

A leaf's rows split into their mean, of variance (s_e + n s_leaf) / n, and contrasts of variance s_e. So the
term acts as a residual with one variance for each size of leaf, and leaves of equal size are pooled. The
part within the leaves is kept apart, so nothing cancels however small the residual is.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from bvc import _solver
from bvc._structures.covariances.residual import Entries, FillWeights, Misfit, SideMap, Sides, Strata
from bvc._support.arrays import Array, Matrix, compressed_rows, dense, group_rows, scale_rows

_MOST_POOLED_ENTRIES = 6e7
# While `_between` needs no more numbers than this on a dense B, scipy's overhead would exceed the work.
_DENSE_UP_TO = 100_000


class Leaves(Strata):
    """A term with one column and d independent levels, beside the n other columns M.

    The first stratum has the contrasts within the leaves, and the others their means, by size.

    Attributes
    ----------
    term, place : the term's number, and the place of its variance
    leaf_totals : B = Z'M, (d, n); dense only if it is small
    counts_of_leaves, sizes, size_of : the diagonal of Z'Z; its distinct values; and which each leaf has
    """

    def __init__(
        self,
        columns: Matrix,
        count: float,
        variance: Array,
        term: int,
        place: int,
        incidence: Matrix,
        squares: Array,
    ) -> None:
        self.term, self.place = term, place
        # Without weights the squares are counts, but for rounding.
        self.counts_of_leaves = np.where(
            np.abs(squares - squares.round()) < 1e-12 * squares, squares.round(), squares
        )
        self.sizes = np.unique(self.counts_of_leaves)
        self.size_of = self.sizes.searchsorted(self.counts_of_leaves)
        self._incidence = _dense_if_small(incidence)
        self._to_totals = self._incidence.T
        totals = self._to_totals @ columns
        is_small = len(squares) * (columns.shape[1] ** 2 + len(self.sizes)) <= _DENSE_UP_TO
        self.leaf_totals = totals if is_small and isinstance(columns, np.ndarray) else compressed_rows(totals)
        loadings = np.tile(variance, (1 + len(self.sizes), 1))
        loadings[1:, place] = self.sizes
        super().__init__(columns, np.append(count - len(squares), np.bincount(self.size_of)), loadings)

    @property
    def leaves(self) -> Leaves:
        return self

    def pooling_pays(self) -> bool:
        """Whether the pooled matrices are of moderate size, and no outsized leaf fills them alone."""
        if isinstance(self.leaf_totals, np.ndarray):
            return True
        meets, columns = np.diff(self.leaf_totals.indptr).astype(float), self.columns.shape[1]
        is_outsized = meets.max() > max(500, 20 * meets.mean())
        return not is_outsized and min(meets @ meets, len(self.sizes) * columns**2) <= _MOST_POOLED_ENTRIES

    @cached_property
    def _means(self) -> Matrix:
        """The mean of each column in each leaf, (d, n)."""
        return scale_rows(1 / self.counts_of_leaves, self.leaf_totals)

    @cached_property
    def _for_products(self) -> tuple[Matrix, Matrix]:
        """`_means` transposed, and `leaf_totals`."""
        return _dense_if_small(self._means.T), _dense_if_small(self.leaf_totals)

    @cached_property
    def _pooling(self) -> tuple[Matrix, Array, Array]:
        """The sum of mean * total over the leaves of one size, for each size and column that occur together.

        Returns the matrix that takes the leaves' totals to those sums, and the size and column of each sum.
        """
        means, shape = compressed_rows(self._means), [len(self.sizes), self.columns.shape[1]]
        sizes = np.repeat(self.size_of, np.diff(means.indptr))
        numbers, members = group_rows([sizes, means.indices], shape, means.nnz)
        pooling = sparse.csc_array((means.data, numbers, means.indptr), shape=(len(members), means.shape[0]))
        return pooling.tocsr(), sizes[members], means.indices[members]

    @cached_property
    def varies(self) -> Array:
        """Which columns vary within the leaves. The others must give exact zeros there."""
        columns = self.columns
        if isinstance(columns, np.ndarray):
            deviations = self._split(columns)[1]
            return (deviations**2).sum(axis=0) > 1e-20 * (columns**2).sum(axis=0)
        lengths = np.bincount(columns.indices, columns.data**2, columns.shape[1])
        totals = self.leaf_totals
        explained = np.bincount(totals.indices, totals.data * self._means.data, columns.shape[1])
        return lengths - explained > 1e-13 * lengths

    def _within(self) -> Entries:
        """M'(I - P_leaf) M."""
        columns, varies = self.columns, self.varies
        if not varies.any():
            return Entries.of(0, np.empty((0, 0)))
        if isinstance(columns, np.ndarray):
            deviations = self._split(columns)[1]
            entries = Entries.of(0, deviations.T @ deviations)
        else:
            of_means = _solver.lower_product(self._means.T.tocsr(), self.leaf_totals, np.arange(len(varies)))
            entries = Entries.of(0, self.transposed.tocsr() @ columns - of_means)
        kept = varies[entries.rows] & varies[entries.columns]
        return Entries(*(field[kept] for field in entries))

    def _between(self) -> Entries:
        """For each size, B'B / n over its leaves."""
        if isinstance(self.leaf_totals, np.ndarray):
            rows, columns = np.tri(self.columns.shape[1], dtype=bool).nonzero()
            products = self._means.T[rows] * self.leaf_totals.T[columns]
            sums = (self.size_of == np.arange(len(self.sizes))[:, None]).astype(float) @ products.T
            sizes, pairs = sums.nonzero()
            return Entries(1 + sizes, rows[pairs], columns[pairs], sums[sizes, pairs])
        pooling, sizes, columns = self._pooling
        products = _solver.lower_product(pooling, self.leaf_totals, columns)
        lengths = np.diff(products.indptr)
        numbers = (1 + sizes).astype(np.int32).repeat(lengths)
        return Entries(numbers, columns.astype(np.int32).repeat(lengths), products.indices, products.data)

    def grams(self) -> Entries:
        return Entries.joined([self._within(), self._between()])

    def _split(self, values: Array) -> tuple[Array, Array]:
        """The leaves' totals of columns of reduced rows, and the columns less their means in the leaves."""
        totals = self._to_totals @ values
        return totals, values - self._spread(totals)

    def _spread(self, totals: Array) -> Array:
        """The columns that are constant within the leaves and have these totals."""
        return self._incidence @ (totals / self.counts_of_leaves[:, None])

    def totals(self, weights: Array, values: Array) -> Array:
        totals, within = self._split(values)
        right = self._for_products[0] @ (totals * weights[1 + self.size_of])
        if self.varies.any():
            right += self.transposed @ within * (self.varies[:, None] * weights[0])
        return right

    def misfit(self, weights: Array, values: Array, effects: Array) -> Misfit:
        totals, within = self._split(values)
        if self.varies.any():
            within -= self._split(self.columns @ (effects * self.varies[:, None]))[1]
        errors = totals - self._for_products[1] @ effects
        scores = errors * weights[1 + self.size_of, None]
        products = weights[0] * (within.T @ within) + (errors / self.counts_of_leaves[:, None]).T @ scores
        return Misfit(weights[0] * within + self._spread(scores), products, {self.term: scores})

    def error_variances(self, parameters: Array, inverse_forms: Callable[[Matrix], Array]) -> Array:
        """Those of the leaves' BLUPs. `inverse_forms` gives the error variance of rows times the others'."""
        weights = self.weights(parameters)[0]
        shrinkage = parameters[self.place] * weights[1 + self.size_of]
        return shrinkage / weights[0] + shrinkage**2 * inverse_forms(self.leaf_totals)

    def draw(self, parameters: Array, values: Array, effects: Array, rng: np.random.Generator) -> Array:
        """The leaves' effects given the others', with a column for each row of `parameters`."""
        weights = self.weights(parameters)[0].T
        shrinkage = parameters[:, self.place] * weights[1 + self.size_of]
        errors = self._to_totals @ values - self.leaf_totals @ effects
        return shrinkage * errors + np.sqrt(shrinkage / weights[0]) * rng.standard_normal(errors.shape)

    def sides(self, response: Array) -> Sides:
        totals, within = (each[:, 0] for each in self._split(response[:, None]))
        varying = self.varies.nonzero()[0]
        squares = np.bincount(self.size_of, totals**2) / self.sizes
        of_contrasts = np.append((self.transposed @ within)[varying], within @ within)
        values = np.concatenate([self._pooling[0] @ totals, squares, of_contrasts])
        return Sides(*self._places_of_sides(), values)

    def _places_of_sides(self) -> tuple[Array, Array]:
        """Those of the means' totals and squares, and then of the contrasts'."""
        (_, sizes, columns), last, varying = self._pooling, self.columns.shape[1], self.varies.nonzero()[0]
        parts: list[Any] = [
            (1 + sizes, columns),
            (1 + np.arange(len(self.sizes)), last),
            (0, np.append(varying, last)),
        ]
        numbers, places = zip(*(np.broadcast_arrays(*part) for part in parts), strict=True)
        return np.concatenate(numbers), np.concatenate(places)

    def side_map(self, with_squares: bool) -> SideMap:
        """A column that is constant within the leaves needs no total of its own."""
        count, varying, shares = len(self.size_of), np.flatnonzero(self.varies), 1 / self.counts_of_leaves
        totals = sparse.vstack(
            [compressed_rows(self._to_totals), compressed_rows(self.columns[:, varying].T)]
        )
        unit = sparse.eye_array(totals.shape[0] + count + 1, format="csr")
        of_leaves, squares = unit[:count], unit[totals.shape[0] : -1]
        maps = [
            self._pooling[0] @ of_leaves,
            sparse.csr_array((shares, (self.size_of, np.arange(count)))) @ squares,
            unit[count : totals.shape[0]] - compressed_rows(self._means.T)[varying] @ of_leaves,
            with_squares * (unit[[-1]] - sparse.csr_array(shares[None]) @ squares),
        ]
        linear = sparse.vstack(maps, format="csr")
        linear.eliminate_zeros()
        return SideMap(totals.tocsr(), count, Sides(*self._places_of_sides(), linear))

    def for_sampler(self) -> tuple[FillWeights, Array]:
        strata = np.column_stack([np.append(0.0, self.sizes), self.counts])
        return _fill_weights, np.append([self.count, self.loadings[0].argmax(), self.place], strata)


def _fill_weights(parameters: Array, constants: Array, least: float, weights: Array) -> float:
    residual, of_leaves = parameters[int(constants[1])], parameters[int(constants[2])]
    total, product = 0.0, 1.0
    for stratum in range(int(constants[0])):
        size, count = constants[3 + 2 * stratum], constants[4 + 2 * stratum]
        variance = residual + size * of_leaves
        weights[stratum] = 1.0 / variance
        # Logs are slow, so the strata that have one leaf share one.
        if count == 1.0 and 1e-100 < variance < 1e100 and 1e-200 < product < 1e200:
            product *= variance
        else:
            total += count * math.log(variance)
    if not residual > least:
        return math.inf
    return total if product == 1.0 else total + math.log(product)


def _dense_if_small(matrix: Matrix) -> Matrix:
    """scipy's overhead exceeds the work of a small dense product."""
    return dense(matrix) if matrix.shape[0] * matrix.shape[1] <= 10_000 else matrix
