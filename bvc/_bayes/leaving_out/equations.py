"""The mixed-model equations on single rows, solved for many sets of variances at once.

The fits' own equations have reduced the rows, so no row can be taken out of them. These keep the rows, and
use the same solver. A posterior draw is never on the boundary, so the matrix is plainly

    C = M' R^-1 M + the inverse covariance of the effects + the precision of a prior on the coefficients.

In every array the draws run along the last axis.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bvc import _solver
from bvc._bayes.leaving_out.columns import keyed_products, value_columns
from bvc._design.record import Design
from bvc._design.simulation import term_covariance
from bvc._likelihood.assembly import MAX_DENSE
from bvc._likelihood.system import CoefficientRows
from bvc._structures.covariances.residual import Entries
from bvc._support import covariances
from bvc._support.arrays import Array, Matrix, indicators, nonzero_entries
from bvc._support.errors import MethodError

# Subtracting rows magnifies rounding: by the size of the terms, over the share of information that is left.
MOST_MAGNIFIED = 1e12
_LEAST_PIVOT = 1e-13
_ANCHORS, _MOST_FOR_ANCHORS = 4, 1000  # with more values the posterior is narrow, and one serves
_NUMBERS_AT_ONCE, _MOST_AT_ONCE, _USUAL_BATCH = 60_000, 1_500_000, 32


class Pairs(NamedTuple):
    """R^-1 has, between the values `first` and `second`, `factor` times the weight of this `number`."""

    first: Array
    second: Array
    number: Array
    factor: Array


class Solved(NamedTuple):
    """The equations at S sets of variances. All is NaN where they cannot be solved.

    Attributes
    ----------
    of_effects : what the effects' prior and their integral add to the log-likelihood, (S,)
    penalty : the part of y' P y that comes from the effects' and the coefficients' priors, (S,)
    weights : those of `Pairs`, (J, S)
    unknowns, inverse : the solution (m, S), and C^-1 at `Analysis.places` if it was asked for
    residuals, scores : e = y - M x, and P y = R^-1 e, (n, S)
    """

    of_effects: Array
    penalty: Array
    weights: Array
    unknowns: Array
    inverse: Array
    residuals: Array
    scores: Array


class Observed(ABC):
    """The values of some rows, and their law given the effects.

    Attributes
    ----------
    matrix, row, trait : as in `ValueColumns`
    count : the number of weights
    cost : roughly the nanoseconds for each value in `solve`
    sweeps : roughly how often that factors and inverts the equations; 0 if it only solves them
    has_scatter : whether the squares of the residuals have the law of chi-square
    """

    design: Design
    matrix: Matrix
    row: Array
    trait: Array
    pairs: Pairs
    count: int
    cost: float
    sweeps: int
    has_scatter: bool

    @abstractmethod
    def solve(self, equations: RowSystem, variances: Array, wants_inverse: bool) -> tuple[Solved, Array]:
        """At parameters (S, P). Also gives each value's part of the log-likelihood, (n, S)."""

    @abstractmethod
    def single_rows(self, equations: RowSystem, solved: Solved, heights: Array) -> Array:
        """The log density of each row given the others, (N, S), if each has one value; or NaN."""

    def corrections(self, equations: RowSystem, variances: Array, fold: Array | None) -> tuple[float, Array]:
        """What `solve` misses at variances (1, P): in the log-likelihood, and in each fold's log density.

        `fold` is that of each value, or None for single rows.
        """
        return 0.0, np.zeros(1)

    @cached_property
    def _gatherer(self) -> Matrix:
        return indicators(self.pairs.first, len(self.row), self.pairs.factor).T.tocsr()

    def weighted(self, weights: Array, values: Array) -> Array:
        """R^-1 times values (n, S or 1)."""
        first, second, number, factor = self.pairs
        products = weights[number]
        if len(first) > len(self.row):
            return self._gatherer @ (products * values[second])
        products *= values
        products *= factor[:, None]
        return products

    def grams(self, matrix: Matrix, keys: Array) -> tuple[Array, Array, Array, Array]:
        """As `keyed_products`, of the matrix with itself through R^-1. `keys` has one for each pair."""
        first, second, _, factor = self.pairs
        left = matrix[first]
        left.data *= np.repeat(factor, np.diff(left.indptr))
        return keyed_products(left, matrix[second], keys)


class RowSystem:
    """The equations of these values. `links` are pairs of unknowns at which the inverse is wanted too."""

    def __init__(
        self, observed: Observed, prior: CoefficientRows | None, links: tuple[Array, Array] | None = None
    ) -> None:
        self.observed, self.prior, self.design = observed, prior, observed.design
        self.columns = value_columns(self.design)
        number, rows, columns, values = observed.grams(observed.matrix, observed.pairs.number)
        parts = [Entries(*(each[rows >= columns] for each in (number, rows, columns, values)))]
        parts += self._effect_entries()
        constant = observed.count + len(parts) - 1
        if prior is not None:
            parts.append(Entries.of(constant, prior.rows.T @ prior.rows, self.columns.fixed.start))
        for first, second in [(np.arange(observed.matrix.shape[1]),) * 2, *([links] if links else [])]:
            kept = np.flatnonzero(first >= second)
            parts.append(
                Entries(np.full(len(kept), constant), first[kept], second[kept], np.zeros(len(kept)))
            )
        entries = Entries.joined(parts)
        starts = np.searchsorted(entries.numbers, np.arange(constant + 2))
        try:
            self.analysis = _solver.analyse(
                starts, *entries[1:], np.full(observed.matrix.shape[1], -1), MAX_DENSE
            )
        except _solver.TooLargeError as error:
            raise MethodError(
                f"Leaving out needs a dense matrix of order {error.width:,} or more (the levels that "
                f"crossing or relationships tie together); the limit is {MAX_DENSE:,}. Use part of the data."
            ) from None

    def _effect_entries(self) -> list[Entries]:
        """One matrix for each entry of each term's inverse G."""
        parts = list[Entries]()
        for term, span, precision in zip(self.design.terms, *self._of_terms, strict=True):
            rows, columns, values = nonzero_entries(precision)
            starts = span.start + precision.shape[0] * np.arange(len(term.within))
            for first, second in np.argwhere(np.tril(term.within.places >= 0)):
                kept = np.flatnonzero((rows >= columns) | (first > second))
                numbers = np.full(len(kept), self.observed.count + len(parts))
                parts.append(
                    Entries(numbers, starts[first] + rows[kept], starts[second] + columns[kept], values[kept])
                )
        return parts

    @property
    def _of_terms(self) -> tuple[list[slice], list[Matrix]]:
        return self.columns.spans, self.columns.precisions

    def cost(self, wants_inverse: bool) -> float:
        """Roughly the nanoseconds for one set of variances."""
        observed, passes = self.observed, max(self.observed.sweeps, 1)
        of_solver = self.analysis.cost * (3 if wants_inverse or observed.sweeps else 1)
        return passes * (of_solver + 4 * observed.matrix.nnz) + observed.cost * len(observed.row) + 1000

    def batches(self, count: int, width: int = 0) -> list[slice]:
        """So many draws in parts that stay in the cache, if each draw has `width` more numbers."""
        stored = self.analysis.matrices.shape[1]
        numbers = max(stored, len(self.observed.pairs.first), width, 1)
        step = max(_NUMBERS_AT_ONCE // numbers, min(_MOST_AT_ONCE // numbers, _USUAL_BATCH), 1)
        return [slice(first, first + step) for first in range(0, count, step)]

    def solve(
        self, variances: Array, weights: Array, response: Array, wants_inverse: bool, is_data: bool = True
    ) -> Solved:
        """For a response (n, S or 1). Unless it `is_data`, the coefficients' prior is centred at zero."""
        from bvc._bayes.leaving_out.kernel import solve_and_invert

        observed, fixed, prior = self.observed, self.columns.fixed, self.prior
        coefficients, whiteners, log_determinant = [weights], [], np.zeros(len(variances))
        for index, (term, precision) in enumerate(zip(self.design.terms, self._of_terms[1], strict=True)):
            whitener, of_level = whitening(term_covariance(self.design, index, variances))
            is_entry = np.tril(term.within.places >= 0)
            coefficients.append((whitener.swapaxes(1, 2) @ whitener)[:, is_entry].T)
            whiteners.append(whitener)
            log_determinant += precision.shape[0] * of_level
        right = observed.matrix.T @ observed.weighted(weights, response)
        if prior is not None:
            stated = (prior.values + prior.rows @ prior.centre)[:, None] * is_data
            right[fixed] += prior.rows.T @ stated
        of_matrix, unknowns, inverse = solve_and_invert(
            self.analysis, np.vstack([*coefficients, np.ones(len(variances))]), right, wants_inverse
        )
        unknowns[:, np.isnan(of_matrix)] = np.nan

        # The quadratic form is summed from squares, so that nothing cancels.
        penalty = np.zeros(len(variances))
        for span, precision, whitener in zip(*self._of_terms, whiteners, strict=True):
            effects = unknowns[span].reshape(whitener.shape[1], precision.shape[0], -1)
            for column in np.einsum("sab,bls->als", whitener, effects):
                penalty += (column * (precision @ column)).sum(axis=0)
        if prior is not None:
            penalty += ((prior.rows @ unknowns[fixed] - stated) ** 2).sum(axis=0)
        residuals = response - observed.matrix @ unknowns
        of_effects, scores = (
            -(log_determinant + of_matrix + penalty) / 2,
            observed.weighted(weights, residuals),
        )
        return Solved(of_effects, penalty, weights, unknowns, inverse, residuals, scores)

    def log_likelihood(self, variances: Array) -> Array:
        """At each row of parameters, up to a constant that is the same for any rows of the design."""
        values = np.empty(len(variances))
        for batch in self.batches(len(variances)):
            solved, heights = self.observed.solve(self, variances[batch], False)
            values[batch] = solved.of_effects + heights.sum(axis=0)
        return values

    def corrections(self, variances: Array, fold: Array | None) -> tuple[Array, Array]:
        """`Observed.corrections` at many variances, (S,) and (F or 1, S). They are small and change slowly,
        so they are interpolated along the sum of the variances."""
        sums = variances[:, self.design.parameters.components].sum(axis=1)
        count = _ANCHORS if len(self.observed.row) <= _MOST_FOR_ANCHORS and np.ptp(sums) else 1
        bands = np.array_split(sums.argsort(), min(count, len(sums)))
        anchors = [variances[band[len(band) // 4 : len(band) - len(band) // 4]] for band in bands]
        places = [np.log1p(each[:, self.design.parameters.components].sum(axis=1).mean()) for each in anchors]
        totals, of_folds = zip(
            *(self.observed.corrections(self, each.mean(axis=0)[None], fold) for each in anchors), strict=True
        )
        shares = np.array([np.interp(np.log1p(sums), places, unit) for unit in np.eye(len(places))])
        return np.array(totals) @ shares, np.array(of_folds).T @ shares

    def total_corrections(self, variances: Array) -> Array:
        """Only those of the log-likelihood."""
        return self.corrections(variances, np.zeros(len(self.observed.row), dtype=int))[0]

    @cached_property
    def _forms(self) -> Matrix:
        matrix = self.observed.matrix
        value, rows, columns, products = keyed_products(matrix, matrix, np.arange(matrix.shape[0]))
        kept = np.flatnonzero(rows >= columns)
        entries = (products * (1 + (rows != columns)))[kept], self.analysis.places(rows[kept], columns[kept])
        starts = value[kept].searchsorted(np.arange(matrix.shape[0] + 1))
        return sparse.csr_array((*entries, starts), (matrix.shape[0], self.analysis.matrices.shape[1]))

    def spreads(self, solved: Solved) -> Array:
        """The variance of each value's predictor, (n, S)."""
        return self._forms @ solved.inverse

    @cached_property
    def _squares(self) -> Matrix:
        return (self.observed.matrix**2)[:, self.analysis.order]

    def beyond_heights(self, solved: Solved, weights: Array, spreads: Array) -> Array:
        """What each value's log density given the others has beyond its height; NaN if digits are lost."""
        left, sizes = (
            1 - weights * spreads,
            weights * (self._squares @ solved.inverse[self.analysis.diagonal]),
        )
        left[~(left * MOST_MAGNIFIED > sizes)] = np.nan
        return (np.log(left) - solved.scores**2 * spreads / left) / 2

    def coefficient_covariances(self, solved: Solved) -> Array:
        """(S, p, p). The system needs the `coefficient_links`."""
        rank = self.design.fixed.rank
        entries = solved.inverse[self.analysis.places(*coefficient_links(self.design))]
        return entries.T.reshape(entries.shape[1], rank, rank)


def coefficient_links(design: Design) -> tuple[Array, Array]:
    """Every pair of coefficients, as unknowns."""
    fixed = value_columns(design).fixed
    unknowns = np.arange(fixed.start, fixed.stop)
    return unknowns.repeat(len(unknowns)), np.tile(unknowns, len(unknowns))


def whitening(matrices: Array) -> tuple[Array, Array]:
    """W, such that W'W is the inverse of each covariance matrix (..., q, q); and their log-determinants."""
    if matrices.shape[-1] == 1:
        return matrices**-0.5, np.log(matrices[..., 0, 0])
    lower, pivots = covariances.factor(matrices)
    pivots = np.maximum(pivots, _LEAST_PIVOT * matrices.diagonal(axis1=-2, axis2=-1))
    return np.linalg.inv(lower) / np.sqrt(pivots)[..., None], np.log(pivots).sum(axis=-1)
