"""What every structure within a level provides."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from bvc._structures.parameters import Parameter
from bvc._support.arrays import Array


@dataclass(frozen=True, eq=False)
class WithinLevel(ABC):
    """q effects, whose covariance G has a parameter or a zero in each entry.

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
    to_formula: Array
    to_centred: Array
    squares: Array
    spreads: Array

    is_correlated: ClassVar[bool]

    def __len__(self) -> int:
        return len(self.names)

    @abstractmethod
    def parameters(self, term: str) -> tuple[Parameter, ...]:
        """Those that it brings to the model, with the variances first."""

    @property
    @abstractmethod
    def places(self) -> Array:
        """The number of the parameter in each entry of G, or -1 for a zero, (q, q)."""

    def covariance(self, values: Array) -> Array:
        """G, (..., q, q), from its own parameters."""
        return np.where(self.places >= 0, values[..., self.places], 0.0)

    def in_formula(self, effects: Array) -> Array:
        """The formula's effects from the working ones, which lie column after column along the first axis."""
        return (self.to_formula @ effects.reshape(len(self), -1)).reshape(effects.shape)
