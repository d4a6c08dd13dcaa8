"""Levels that are not correlated."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from bvc._structures.covariances.among import AmongLevels
from bvc._support.arrays import Array, Matrix


@dataclass(frozen=True, eq=False)
class Independent(AmongLevels):
    """K is the identity, and the unknowns are the effects."""

    levels: int

    is_independent = True

    @property
    def unknowns(self) -> int:
        return self.levels

    @property
    def root(self) -> Matrix:
        return sparse.eye_array(self.levels, format="csr")

    def effects(self, unknowns: Array) -> Array:
        return unknowns

    def times(self, values: Array) -> Array:
        return values

    def draw(self, rng: np.random.Generator, *copies: int) -> Array:
        return rng.standard_normal((self.levels, *copies))

    def in_pymc(self, name: str, sd: Any) -> Any:
        import pymc as pm

        return pm.Normal(name, 0.0, sd, shape=self.levels)
