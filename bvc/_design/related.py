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

    @cached_property
    def root(self) -> Array:
        """H, (levels, unknowns). A level without records has its regression on the others."""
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
        """A root of K - H H', (levels, any)."""
        others, explained = self._others, self.root[self._others]
        values, vectors = np.linalg.eigh(self.known.values[np.ix_(others, others)] - explained @ explained.T)
        root = np.zeros((len(self.known), len(others)))
        root[others] = vectors * np.sqrt(np.maximum(values, 0.0))
        return root

    @property
    def rest_diagonal(self) -> Array:
        """The diagonal of K - H H'."""
        rest, others = np.zeros(len(self.known)), self._others
        rest[others] = np.maximum(self.diagonal[others] - (self.root[others] ** 2).sum(axis=1), 0.0)
        return rest

    def times(self, values: Array) -> Array:
        """As in `ByPedigree`."""
        return self.known.values @ values

    def effects(self, unknowns: Array) -> Array:
        """H times the unknowns."""
        return self.root @ unknowns

    def draw(self, rng: np.random.Generator, *copies: int) -> Array:
        """As in `ByPedigree`."""
        explained = self.effects(rng.standard_normal((self.unknowns, *copies)))
        return explained + self.draw_rest(rng, *copies)

    def draw_rest(self, rng: np.random.Generator, *copies: int) -> Array:
        """As in `ByPedigree`."""
        return self.rest_root @ rng.standard_normal((len(self._others), *copies))


Related = ByPedigree | ByMatrix
