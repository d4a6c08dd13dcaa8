"""The covariance of a term's effects: one among its levels, times one within a level."""

from __future__ import annotations

import functools
import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from bvc._design.related import Related
from bvc._support.arrays import Array, Matrix


@dataclass(frozen=True, eq=False)
class Within:
    """Within a level: q effects, with a variance each, and with covariances if they are correlated.

    The model works with columns that have a mean square of 1 and, if they are correlated, are orthogonal.
    So no digit depends on the origin or the unit of a covariate. An intercept alone is its own such column.

    Attributes
    ----------
    names : the components, (q,)
    labels : the columns as the name of a pair spells them, (q,)
    traits : the trait of each column, (q,)
    sources : for the columns of one trait, their places among the intercept and all the model's slopes
    to_formula : takes the working effects to those of the formula, in units of `Design.scale`, (q, q)
    to_centred : the same, but with the intercept at the means of the other columns, (q, q)
    squares : the sum over the rows of the square of each of those centred columns, (q,)
    spreads : the SD of each column; 1 for an intercept or a factor's, (q,)
    """

    names: tuple[str, ...]
    labels: tuple[str, ...]
    traits: Array
    sources: Array
    is_correlated: bool
    to_formula: Array
    to_centred: Array
    squares: Array
    spreads: Array

    @classmethod
    def intercept(cls, name: str, rows: float) -> Within:
        """One effect, with one variance."""
        one, first = np.ones((1, 1)), np.zeros(1, dtype=int)
        return cls((name,), ("Intercept",), first, first, False, one, one, rows * one[0], one[0])

    def __len__(self) -> int:
        return len(self.names)

    def in_formula(self, effects: Array) -> Array:
        """The formula's effects from the working ones, which lie column after column along the first axis."""
        return (self.to_formula @ effects.reshape(len(self), -1)).reshape(effects.shape)

    def parameter_names(self, term: str) -> tuple[str, ...]:
        """The names of the parameters that it brings to the model."""
        return (*self.names, *(pair_names(self.labels, term) if self.is_correlated else ()))


def pair_names(labels: tuple[str, ...], owner: str) -> list[str]:
    """The names of the covariances among these columns of a term or of the residual."""
    return [f"{first},{second}|{owner}" for first, second in itertools.combinations(labels, 2)]


@dataclass(frozen=True, eq=False)
class Independent:
    """Among levels: no correlation."""

    levels: int

    @property
    def unknowns(self) -> int:
        """The number of independent variables behind the effects."""
        return self.levels

    @property
    def root(self) -> Matrix:
        """H, such that the effects are H times independent variables, (levels, unknowns)."""
        return sparse.eye_array(self.levels, format="csr")

    def columns(self, incidence: Matrix) -> Matrix:
        """Z H."""
        return incidence

    def effects(self, unknowns: Array) -> Array:
        """H times the independent variables, which run along the first axis."""
        return unknowns

    def draw(self, rng: np.random.Generator, *copies: int) -> Array:
        """Effects at a variance of 1; with `copies`, as many along a second axis."""
        return rng.standard_normal((self.levels, *copies))


@dataclass(frozen=True, eq=False)
class SumToZero:
    """Among levels: the effects fill an array, empty cells included, and sum to zero along its later axes.

    Attributes
    ----------
    shape : the levels of the term without its fixed factors, then those of each fixed factor
    places : each level's place in the flattened array
    """

    shape: tuple[int, ...]
    places: Array

    @property
    def unknowns(self) -> int:
        """As in `Independent`."""
        return int(self.root.shape[1])

    @cached_property
    def root(self) -> Matrix:
        """Orthonormal contrasts, without those that lie wholly in empty cells."""
        contrasts = functools.reduce(sparse.kron, map(_halving_contrasts, self.shape[1:]))
        parent, cell = np.divmod(self.places, contrasts.shape[0])
        rows = sparse.csr_array(contrasts)[cell]
        rows.eliminate_zeros()
        numbers = rows.indices + contrasts.shape[1] * np.repeat(parent, np.diff(rows.indptr))
        used, columns = np.unique(numbers, return_inverse=True)
        return sparse.csr_array((rows.data, columns, rows.indptr), shape=(len(parent), len(used)))

    def columns(self, incidence: Matrix) -> Matrix:
        """As in `Independent`."""
        return incidence @ self.root

    def effects(self, unknowns: Array) -> Array:
        """As in `Independent`."""
        return self.root @ unknowns

    def draw(self, rng: np.random.Generator, *copies: int) -> Array:
        """As in `Independent`."""
        grid = rng.standard_normal((*self.shape, *copies))
        for axis in range(1, len(self.shape)):
            grid -= grid.mean(axis=axis, keepdims=True)
        return grid.reshape(-1, *copies)[self.places]


AmongLevels = Independent | SumToZero | Related


def _halving_contrasts(levels: int) -> Matrix:
    """Each contrast sets the two halves of a run of levels against each other, so a level is in few."""
    runs, columns = [(0, levels)], []
    for start, stop in runs:
        middle = (start + stop) // 2
        values = np.repeat([stop - middle, start - middle], [middle - start, stop - middle])
        columns.append((np.arange(start, stop), values / np.linalg.norm(values)))
        runs += [run for run in ((start, middle), (middle, stop)) if run[1] - run[0] > 1]
    rows, values = map(np.concatenate, zip(*columns, strict=True))
    return sparse.csc_array((values, rows, np.cumsum([0, *(len(own) for own, _ in columns)])))
