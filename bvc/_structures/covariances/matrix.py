"""Levels that a matrix relates, in the basis of its eigenvectors."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import linalg

from bvc._structures.covariances.among import Eigenbasis, Related
from bvc._support.arrays import Array, Matrix, indicators

if TYPE_CHECKING:
    from bvc._relations.matrices import KnownMatrix


@dataclass(frozen=True, eq=False)
class ByMatrix(Related):
    """A dense K, which may be singular. The unknowns are independent.

    With W the `weights`, H' W H is diagonal. So a term's own equations cost nothing after one
    eigendecomposition.

    Attributes
    ----------
    used, weights : the levels with records, and the diagonal of Z'Z for an intercept on them
    """

    known: KnownMatrix
    used: Array
    weights: Array

    is_dense = True

    @cached_property
    def _eigenbasis(self) -> Eigenbasis:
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
        return Eigenbasis(values, vectors, self.weights)

    @property
    def basis(self) -> Eigenbasis | None:
        return self._eigenbasis

    @property
    def picker(self) -> Matrix | None:
        return indicators(self.used, len(self.known)).T.tocsr() if len(self._others) else None

    @property
    def unknowns(self) -> int:
        return len(self._eigenbasis.values)

    @property
    def diagonal(self) -> Array:
        return self.known.values.diagonal()

    @property
    def nominal_variances(self) -> Array:
        return self.diagonal

    def in_sparse_equations(self) -> Related:
        from bvc._structures.covariances.inverse import ByInverse  # which builds on this class

        return ByInverse.of(self)

    @cached_property
    def _others(self) -> Array:
        return np.delete(np.arange(len(self.known)), self.used)

    @property
    def root(self) -> Array:
        return self._explained

    @cached_property
    def _explained(self) -> Array:
        """A root of the part of K that rows bear on. A level without any has its regression on the others."""
        values, vectors = self._eigenbasis.values, self._eigenbasis.vectors
        if not len(self._others):
            return vectors
        root = np.empty((len(self.known), len(values)))
        root[self.used] = vectors
        root[self._others] = (
            (self.known.values[np.ix_(self._others, self.used)] * self.weights) @ vectors / values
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
        rest, others = np.zeros(len(self.known)), self._others
        rest[others] = np.maximum(self.diagonal[others] - (self._explained[others] ** 2).sum(axis=1), 0.0)
        return rest

    def times(self, values: Array) -> Array:
        return self.known.values @ values

    @cached_property
    def whole_root(self) -> Array:
        """A root of K."""
        return np.hstack([self._explained, self.rest_root]) if len(self._others) else self._explained

    def draw(self, rng: np.random.Generator, *copies: int) -> Array:
        return self.whole_root @ rng.standard_normal((self.whole_root.shape[1], *copies))

    def draw_rest(self, rng: np.random.Generator, copies: int) -> Array | None:
        if not len(self._others):
            return None
        return self.rest_root @ rng.standard_normal((len(self._others), copies))

    def in_pymc(self, name: str, sd: Any) -> Any:
        import pymc as pm

        return pm.math.dot(self.whole_root, pm.Normal(name, 0.0, sd, shape=self.whole_root.shape[1]))
