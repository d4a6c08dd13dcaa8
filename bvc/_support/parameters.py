"""The layout of a model's parameters. Nothing else knows their order."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from bvc._support.arrays import Array


@dataclass(frozen=True)
class Parameters:
    """The variances of the terms and of the residual, as one vector along an array's last axis.

    Attributes
    ----------
    of_terms : the names of each term's parameters
    of_residual : those of the residual
    unit : a variance of 1 in the model's scaled units, in the user's
    """

    of_terms: tuple[tuple[str, ...], ...]
    of_residual: tuple[str, ...]
    unit: float = 1.0

    @classmethod
    def named(cls, names: tuple[str, ...]) -> Parameters:
        """The layout that has these `names`, one for each term and one for the residual."""
        return cls(tuple((name,) for name in names[:-1]), names[-1:])

    @cached_property
    def term_names(self) -> tuple[str, ...]:
        """The names of the terms' parameters."""
        return tuple(name for names in self.of_terms for name in names)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """All names, in order."""
        return (*self.term_names, *self.of_residual)

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def terms(self) -> slice:
        """Where the terms' parameters are."""
        return slice(0, self.residual)

    @cached_property
    def residual(self) -> int:
        """Where the residual variance is."""
        return sum(map(len, self.of_terms))

    def of_term(self, term: int) -> int:
        """Where a term's variance is."""
        return sum(map(len, self.of_terms[:term]))

    def only(self, place: int) -> Array:
        """The vector with a 1 at this place."""
        return 1.0 * (np.arange(len(self)) == place)

    def join(self, of_terms: ArrayLike, of_residual: ArrayLike) -> Array:
        """A vector from a value for each term, or one for all, and a value for the residual."""
        of_terms, of_residual = np.asarray(of_terms), np.asarray(of_residual)
        joined = np.empty((*of_terms.shape[:-1], len(self)), dtype=np.result_type(of_terms, of_residual))
        joined[..., self.terms], joined[..., self.residual] = of_terms, of_residual
        return joined

    def relative(self, variances: Array) -> Array:
        """The variances over the residual's."""
        return variances / variances[..., self.residual, None]

    def to_user(self, variances: Array) -> Array:
        """From scaled units to the user's."""
        return variances * self.unit

    def from_user(self, variances: Array) -> Array:
        """From the user's units to scaled ones."""
        return variances / self.unit

    def unconstrain(self, variances: Array) -> Array:
        """The coordinates in which every point is allowed: the logs."""
        return np.log(variances)

    def constrain(self, free: Array) -> Array:
        """The inverse of `unconstrain`."""
        return np.exp(free)
