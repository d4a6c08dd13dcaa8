"""What every covariance among a term's levels provides."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

import numpy as np

from bvc._support.arrays import Array, Matrix

if TYPE_CHECKING:
    from bvc._relations.ancestry import Ancestry
    from bvc._relations.matrices import KnownMatrix


class AmongLevels(ABC):
    """A fixed covariance K. The effects are H times the *unknowns* of the equations, plus a rest.

    No row bears on the rest. The first axis of every array runs over the levels or over the unknowns.
    """

    # Whether K is the identity, so that a level can be taken on its own.
    is_independent = False
    # Whether K is a full matrix, and may be singular.
    is_dense = False

    @property
    @abstractmethod
    def unknowns(self) -> int:
        """The number of variables in the equations."""

    @property
    def precision(self) -> Matrix | None:
        """The inverse of their covariance; None if they are independent."""
        return None

    @property
    def log_determinant(self) -> float:
        """That of their covariance."""
        return 0.0

    @property
    def dense_entries(self) -> int:
        """How many entries of the equations a dense `precision` fills."""
        return 0

    @property
    def picker(self) -> Matrix | None:
        """The sparse S for which Z H is Z S times `basis`; None for the identity."""
        return None

    @property
    def basis(self) -> Eigenbasis | None:
        """The dense part of H, which is applied to products of Z, so that Z stays sparse."""
        return None

    def effects(self, unknowns: Array) -> Array:
        """H times the unknowns."""
        return self.root @ unknowns

    @abstractmethod
    def times(self, values: Array) -> Array:
        """K times the values."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, *copies: int) -> Array:
        """Effects at a variance of 1; with `copies`, as many along a second axis."""

    def draw_rest(self, rng: np.random.Generator, copies: int) -> Array | None:
        """The same for the rest; None if there is none."""
        return None

    @property
    @abstractmethod
    def root(self) -> Matrix:
        """H, (levels, unknowns)."""

    @property
    def rest_diagonal(self) -> Array | float:
        """The variance of each level's rest."""
        return 0.0

    def with_every_level(self) -> AmongLevels:
        """The same K in a form that has a `root` and a `rest_diagonal`, as prediction errors need."""
        return self

    @abstractmethod
    def in_pymc(self, name: str, sd: Any) -> Any:
        """Effects with the covariance sd^2 K in the current PyMC model. `name` is the free variable's."""


class Related(AmongLevels):
    """A K that the user gives.

    Attributes
    ----------
    used : the levels that the equations rest on
    """

    known: Ancestry | KnownMatrix
    used: Array

    @property
    @abstractmethod
    def diagonal(self) -> Array:
        """That of K."""

    @property
    @abstractmethod
    def nominal_variances(self) -> Array:
        """What each level counts as having on that diagonal, in a total or an ICC."""

    def in_sparse_equations(self) -> Related:
        """The same K in the form that is cheapest where other columns meet its own."""
        return self


class Eigenbasis:
    """The rows of a dense H for the levels with records, such that H' diag(weights) H = diag(values)."""

    def __init__(self, values: Array, vectors: Array, weights: Array) -> None:
        self.values, self.vectors, self.weights = values, vectors, weights
