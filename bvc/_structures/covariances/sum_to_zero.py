"""The levels of a restricted term."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from bvc._structures.covariances.among import AmongLevels
from bvc._support.arrays import Array, Matrix


@dataclass(frozen=True, eq=False)
class SumToZero(AmongLevels):
    """The effects fill an array, empty cells included, and sum to zero along its later axes.

    Attributes
    ----------
    shape : the levels of the term without its fixed factors, then those of each fixed factor
    places : each level's place in the flattened array
    """

    shape: tuple[int, ...]
    places: Array

    @property
    def unknowns(self) -> int:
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

    @property
    def picker(self) -> Matrix:
        return self.root

    def times(self, values: Array) -> Array:
        return self.root @ (self.root.T @ values)

    def draw(self, rng: np.random.Generator, *copies: int) -> Array:
        grid = rng.standard_normal((*self.shape, *copies))
        for axis in range(1, len(self.shape)):
            grid -= grid.mean(axis=axis, keepdims=True)
        return grid.reshape(-1, *copies)[self.places]

    def in_pymc(self, name: str, sd: Any) -> Any:
        import pymc as pm

        grid = pm.ZeroSumNormal(name, sd, n_zerosum_axes=len(self.shape) - 1, shape=self.shape)
        return grid.ravel()[self.places]


def _halving_contrasts(levels: int) -> Matrix:
    """Each contrast sets the two halves of a run of levels against each other, so a level is in few."""
    runs, columns = [(0, levels)], []
    for start, stop in runs:
        middle = (start + stop) // 2
        values = np.repeat([stop - middle, start - middle], [middle - start, stop - middle])
        columns.append((np.arange(start, stop), values / np.linalg.norm(values)))
        runs += [run for run in ((start, middle), (middle, stop)) if run[1] - run[0] > 1]
    rows, values = map(np.concatenate, zip(*columns, strict=True))
    return sparse.csc_array((values, rows, np.cumsum([0, *(len(run_rows) for run_rows, _ in columns)])))
