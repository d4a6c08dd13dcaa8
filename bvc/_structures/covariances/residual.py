"""What every covariance over the rows provides.

Its inverse is R^-1 = sum_j w_j A_j, with fixed sparse A_j and weights w_j that follow the parameters.
The equations therefore need only each M' A_j M, for their columns M.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bvc._support.arrays import Array, Matrix, nonzero_entries

if TYPE_CHECKING:
    from bvc._structures.covariances.leaves import Leaves


class Entries(NamedTuple):
    """The lower triangles of symmetric matrices, in the order of the matrices' numbers."""

    numbers: Array
    rows: Array
    columns: Array
    values: Array

    @classmethod
    def of(cls, number: int, matrix: Matrix, first: int = 0) -> Entries:
        """Those of one matrix, whose rows and columns count from `first`."""
        rows, columns, values = nonzero_entries(matrix)
        kept = np.flatnonzero(rows >= columns)
        numbers = np.full(len(kept), number, dtype=np.int32)
        return cls(numbers, first + rows[kept], first + columns[kept], values[kept])

    @classmethod
    def joined(cls, parts: list[Entries]) -> Entries:
        """One after the other."""
        return parts[0] if len(parts) == 1 else cls(*map(np.concatenate, zip(*parts, strict=True)))


class Sides(NamedTuple):
    """The entries of each [M y]' A_j y: their j, their column, and their value or row of a linear map."""

    numbers: Array
    columns: Array
    values: Matrix


class SideMap(NamedTuple):
    """`Sides` for a response e that changes at every step of a sampler.

    Attributes
    ----------
    totals, squared : W', and how many of the first totals W'e are also squared
    sides : its map takes W'e, then those squares, and last e'e
    """

    totals: Matrix
    squared: int
    sides: Sides


class Misfit(NamedTuple):
    """For the errors e = v - M u of some columns v: R^-1 e, e' R^-1 e, and Z' R^-1 e for any leaves."""

    residual: Array
    products: Array
    scores: dict[int, Array]


# (parameters, constants, least pivot, weights) -> log |R|, or infinity below that pivot. It is compiled, and
# its arrays are then bare pointers, so `constants` must hold their lengths.
FillWeights = Callable[[Array, Array, float, Array], float]


class ResidualCovariance(ABC):
    """R on the reduced rows, beside the columns M of some equations.

    Attributes
    ----------
    count : J, the number of weights. The pure error has the first.
    """

    columns: Matrix
    count: int

    @cached_property
    def transposed(self) -> Matrix:
        """M', kept because scipy builds a new object for each transpose."""
        return self.columns.T

    @property
    def leaves(self) -> Leaves | None:
        """The term that it holds, which the equations then lack."""
        return None

    @abstractmethod
    def weights(self, parameters: Array) -> tuple[Array, Array]:
        """w, (..., J), and log |R|. Raises numpy's LinAlgError unless R is positive."""

    @abstractmethod
    def gradient(self, weights: Array, by_weight: Array) -> Array:
        """That of log |R| + by_weight @ w in the parameters, (B, P). It must also take complex numbers."""

    @abstractmethod
    def weight_changes(self, weights: Array, directions: Array) -> Array:
        """The derivative of w along each row of `directions`, (B, J)."""

    @abstractmethod
    def grams(self) -> Entries:
        """Each M' A_j M."""

    @abstractmethod
    def totals(self, weights: Array, values: Array) -> Array:
        """M' R^-1 v for columns v. The weights are (J, 1), or have a column for each."""

    @abstractmethod
    def misfit(self, weights: Array, values: Array, effects: Array) -> Misfit:
        """At one set of weights, (J,)."""


class Strata(ResidualCovariance):
    """G strata of rows, each with a covariance among T traits that is linear in the parameters.

    The weights are the entries of the inverses, flattened. A sampler can use any such class.

    Attributes
    ----------
    counts : the rows of data in each stratum, (G,)
    loadings, constants : the flattened covariances are constants + loadings @ parameters, (G T T, P)
    """

    def __init__(
        self, columns: Matrix, counts: Array, loadings: Array, constants: Array | float = 0.0
    ) -> None:
        self.columns, self.count = columns, len(loadings)
        self.counts, self.loadings, self.constants = counts, loadings, constants
        self.traits = round(np.sqrt(self.count / len(counts)))

    def _matrices(self, flat: Array) -> Array:
        return flat.reshape(*flat.shape[:-1], len(self.counts), self.traits, self.traits)

    def weights(self, parameters: Array) -> tuple[Array, Array]:
        flat = self.constants + parameters @ self.loadings.T
        if self.traits == 1:
            if not flat.min() > 0:
                raise np.linalg.LinAlgError("a residual variance is not positive")
            return 1 / flat, np.log(flat) @ self.counts
        pivots = np.linalg.cholesky(self._matrices(flat)).diagonal(axis1=-2, axis2=-1)
        inverses = np.linalg.inv(self._matrices(flat))
        return inverses.reshape(flat.shape), 2 * np.log(pivots).sum(axis=-1) @ self.counts

    def gradient(self, weights: Array, by_weight: Array) -> Array:
        if self.traits == 1:
            return (weights * (self.counts - weights * by_weight)) @ self.loadings
        inverses = self._matrices(weights)
        by_covariance = (
            self.counts[:, None, None] * inverses - inverses @ self._matrices(by_weight) @ inverses
        )
        return by_covariance.reshape(weights.shape) @ self.loadings

    def weight_changes(self, weights: Array, directions: Array) -> Array:
        inverses, changes = self._matrices(weights), self._matrices(directions @ self.loadings.T)
        return -(inverses @ changes @ inverses).reshape(len(directions), -1)

    @abstractmethod
    def sides(self, response: Array) -> Sides:
        """For this response."""

    @abstractmethod
    def side_map(self, with_squares: bool) -> SideMap:
        """For any response. The sums of squares may be left out unless they are asked for."""

    @abstractmethod
    def for_sampler(self) -> tuple[FillWeights, Array]:
        """`weights` as a function that numba can compile, and its constants."""
