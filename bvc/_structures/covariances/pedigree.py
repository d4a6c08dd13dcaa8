"""Levels that a pedigree relates."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from bvc._structures.covariances.among import Related
from bvc._support.arrays import Array, Matrix, indicators

if TYPE_CHECKING:
    from bvc._relations.ancestry import Ancestry


@dataclass(frozen=True, eq=False)
class ByPedigree(Related):
    """The additive relationships A. The unknowns are the individuals with records, and their ancestors."""

    known: Ancestry
    used: Array

    @property
    def unknowns(self) -> int:
        return len(self.used)

    @cached_property
    def precision(self) -> Matrix:
        return self.known.inverse(self.used)

    @property
    def log_determinant(self) -> float:
        return float(np.log(self.known.mendelian[self.used]).sum())

    @property
    def diagonal(self) -> Array:
        return 1 + self.known.inbreeding

    @property
    def nominal_variances(self) -> Array:
        return np.ones(len(self.known))

    @property
    def picker(self) -> Matrix | None:
        return None if self.unknowns == len(self.known) else self.root

    @property
    def root(self) -> Matrix:
        """Only the rows of the unknowns themselves are filled."""
        return indicators(self.used, len(self.known)).T.tocsr()

    def with_every_level(self) -> ByPedigree:
        return (
            self if self.unknowns == len(self.known) else ByPedigree(self.known, np.arange(len(self.known)))
        )

    @cached_property
    def _others(self) -> Array:
        order = self.known.order
        return order[~np.isin(order, self.used)]

    def times(self, values: Array) -> Array:
        return self.known.times(values)

    def effects(self, unknowns: Array) -> Array:
        """Any other individual has the mean of its parents."""
        values = np.zeros((len(self.known), *unknowns.shape[1:]))
        values[self.used] = unknowns
        return self.known.passed_down(values, self._others) if len(self._others) else values

    def draw(self, rng: np.random.Generator, *copies: int) -> Array:
        normals = rng.standard_normal((*copies, len(self.known)))
        return self.known.passed_down((normals * np.sqrt(self.known.mendelian)).T)

    def draw_rest(self, rng: np.random.Generator, copies: int) -> Array | None:
        if not len(self._others):
            return None
        values, others = np.zeros((len(self.known), copies)), self._others
        values[others] = np.sqrt(self.known.mendelian[others, None]) * rng.standard_normal(
            (len(others), copies)
        )
        return self.known.passed_down(values, others)

    def in_pymc(self, name: str, sd: Any) -> Any:
        import pymc as pm
        import pytensor.tensor as pt

        # Each generation joins those before it. The first place is the unknown parent's, and holds 0.
        pedigree = self.known
        place = np.append(np.argsort(pedigree.order) + 1, 0)
        mendelian = pm.Normal(name, 0.0, sd, shape=len(pedigree)) * np.sqrt(pedigree.mendelian)
        values = pt.zeros(1)
        for young in pedigree.by_generation:
            sires, dams = place[pedigree.parents[young].T]
            values = pt.concatenate([values, mendelian[young] + (values[sires] + values[dams]) / 2])
        return values[place[:-1]]
