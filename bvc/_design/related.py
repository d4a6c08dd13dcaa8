"""Covariances K among levels that the user gives: a pedigree's, or a matrix.

The equations hold fewer unknowns than there are levels. The effects are H times those unknowns, plus, for a
level without records, a part that no row bears on.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import linalg

from bvc._support.arrays import Array, Matrix

if TYPE_CHECKING:
    from bvc._relations.ancestry import Ancestry
    from bvc._relations.matrices import KnownMatrix

_NEARLY_FULL, _LEAST_PIVOT, _ROUNDING = 0.8, 1e-7, 1e-3


@dataclass(frozen=True, eq=False)
class ByPedigree:
    """Among levels: the additive relationships A. Each array's first axis runs over levels or unknowns.

    Attributes
    ----------
    used : the levels whose effects are the unknowns: those with records, and their ancestors
    """

    known: Ancestry
    used: Array

    @property
    def unknowns(self) -> int:
        """The number of variables in the equations."""
        return len(self.used)

    @cached_property
    def precision(self) -> Matrix:
        """The inverse of the unknowns' covariance."""
        return self.known.inverse(self.used)

    @property
    def log_determinant(self) -> float:
        """That of the unknowns' covariance."""
        return float(np.log(self.known.mendelian[self.used]).sum())

    @property
    def diagonal(self) -> Array:
        """That of K."""
        return 1 + self.known.inbreeding

    @cached_property
    def _others(self) -> Array:
        order = self.known.order
        return order[~np.isin(order, self.used)]

    def times(self, values: Array) -> Array:
        """K times the values."""
        return self.known.times(values)

    def effects(self, unknowns: Array) -> Array:
        """H times the unknowns: any other individual has the mean of its parents."""
        values = np.zeros((len(self.known), *unknowns.shape[1:]))
        values[self.used] = unknowns
        return self.known.passed_down(values, self._others) if len(self._others) else values

    def draw(self, rng: np.random.Generator, *copies: int) -> Array:
        """Effects at a variance of 1; with `copies`, as many along a second axis."""
        normals = rng.standard_normal((*copies, len(self.known)))
        return self.known.passed_down((normals * np.sqrt(self.known.mendelian)).T)

    def draw_rest(self, rng: np.random.Generator, copies: int) -> Array:
        """The same for the part of the effects that the unknowns leave open."""
        values, others = np.zeros((len(self.known), copies)), self._others
        values[others] = np.sqrt(self.known.mendelian[others, None]) * rng.standard_normal(
            (len(others), copies)
        )
        return self.known.passed_down(values, others)


@dataclass(frozen=True, eq=False)
class ByMatrix:
    """Among levels: a dense K, which may be singular. The unknowns are independent.

    With W the `weights`, H' W H is diagonal. So a term's own equations cost nothing after one
    eigendecomposition.

    Attributes
    ----------
    used, weights : the levels with records, and the diagonal of Z'Z for an intercept on them
    """

    known: KnownMatrix
    used: Array
    weights: Array

    @cached_property
    def spectrum(self) -> tuple[Array, Array]:
        """The diagonal of H' W H, and the rows of H for the levels with records."""
        roots = np.sqrt(self.weights)
        weighted = self.known.values[np.ix_(self.used, self.used)]
        weighted *= roots
        weighted *= roots[:, None]
        values, vectors = linalg.eigh(weighted.T, overwrite_a=True, check_finite=False, driver="evd")
        # A negative eigenvalue shows how far rounding reaches, on either side of zero.
        first = np.searchsorted(values, max(-values[0], 1e-15 * len(values) * values[-1]), side="right")
        values, vectors = values[first:], vectors[:, first:]
        vectors *= np.sqrt(values)
        vectors /= roots[:, None]
        return values, vectors

    @property
    def unknowns(self) -> int:
        """As in `ByPedigree`."""
        return len(self.spectrum[0])

    @property
    def diagonal(self) -> Array:
        """As in `ByPedigree`."""
        return self.known.values.diagonal()

    @cached_property
    def _others(self) -> Array:
        return np.delete(np.arange(len(self.known)), self.used)

    @property
    def root(self) -> Array:
        """H, (levels, unknowns)."""
        return self._explained

    @cached_property
    def _explained(self) -> Array:
        """A root of the part of K that rows bear on. A level without any has its regression on the others."""
        values, own = self.spectrum
        if not len(self._others):
            return own
        root = np.empty((len(self.known), len(values)))
        root[self.used] = own
        root[self._others] = (
            (self.known.values[np.ix_(self._others, self.used)] * self.weights) @ own / values
        )
        return root

    @cached_property
    def rest_root(self) -> Array:
        """A root of the rest of K, (levels, any)."""
        others, explained = self._others, self._explained[self._others]
        values, vectors = np.linalg.eigh(self.known.values[np.ix_(others, others)] - explained @ explained.T)
        root = np.zeros((len(self.known), len(others)))
        root[others] = vectors * np.sqrt(np.maximum(values, 0.0))
        return root

    @property
    def rest_diagonal(self) -> Array:
        """The diagonal of that rest."""
        rest, others = np.zeros(len(self.known)), self._others
        rest[others] = np.maximum(self.diagonal[others] - (self._explained[others] ** 2).sum(axis=1), 0.0)
        return rest

    def times(self, values: Array) -> Array:
        """As in `ByPedigree`."""
        return self.known.values @ values

    def effects(self, unknowns: Array) -> Array:
        """H times the unknowns."""
        return self.root @ unknowns

    @cached_property
    def whole_root(self) -> Array:
        """A root of K."""
        return np.hstack([self._explained, self.rest_root]) if len(self._others) else self._explained

    def draw(self, rng: np.random.Generator, *copies: int) -> Array:
        """As in `ByPedigree`."""
        return self.whole_root @ rng.standard_normal((self.whole_root.shape[1], *copies))

    def draw_rest(self, rng: np.random.Generator, *copies: int) -> Array:
        """As in `ByPedigree`."""
        return self.rest_root @ rng.standard_normal((len(self._others), *copies))


@dataclass(frozen=True, eq=False)
class ByInverse(ByMatrix):
    """The same K, but the unknowns are the effects of the `pivots`, as with a pedigree.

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
        """As in `ByPedigree`."""
        return len(self.pivots)

    @cached_property
    def precision(self) -> Array:
        """As in `ByPedigree`."""
        return linalg.cho_solve((self.lower, True), np.eye(self.unknowns))

    @property
    def log_determinant(self) -> float:
        """As in `ByPedigree`."""
        return float(2 * np.log(self.lower.diagonal()).sum())

    @cached_property
    def _explained(self) -> Array:
        return linalg.solve_triangular(self.lower, self.known.values[self.pivots], lower=True).T

    @cached_property
    def root(self) -> Array:
        """As in `ByMatrix`."""
        root = linalg.solve_triangular(self.lower.T, self._explained.T).T
        root[self.pivots] = np.eye(self.unknowns)
        return root


Related = ByPedigree | ByMatrix
# Those whose unknowns are not independent.
WithPrecision = ByPedigree | ByInverse
