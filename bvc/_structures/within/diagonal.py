"""Uncorrelated effects, as in (1|group) and (x||group)."""

from __future__ import annotations

import numpy as np

from bvc._structures.parameters import Parameter
from bvc._structures.within.base import WithinLevel
from bvc._support.arrays import Array


class Diagonal(WithinLevel):
    """A variance for each effect."""

    is_correlated = False

    @classmethod
    def intercept(cls, name: str, rows: float) -> Diagonal:
        """One effect, with one variance."""
        one, first = np.ones((1, 1)), np.zeros(1, dtype=int)
        return cls((name,), ("Intercept",), first, first, one, one, rows * one[0], one[0])

    def parameters(self, term: str) -> tuple[Parameter, ...]:
        return tuple(Parameter(name, "variance") for name in self.names)

    @property
    def places(self) -> Array:
        return np.diag(np.arange(len(self)) + 1) - 1
