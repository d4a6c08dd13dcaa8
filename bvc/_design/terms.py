"""The records of a model's random part: its terms and its residual."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from bvc._design.covariance import AmongLevels, Scalar
from bvc._support.arrays import Array, Matrix


@dataclass(frozen=True, eq=False)
class Term:
    """A random term: levels, columns, a covariance among the levels and one within a level.

    Attributes
    ----------
    codes : the level of each cell, (C,)
    members : one cell of each level, (d,)
    counts : rows in each level, (d,)
    incidence : Z on the reduced rows, sparse (n', d)
    sums_over : the fixed factors over which its effects sum to zero
    """

    name: str
    factors: tuple[str, ...]
    codes: Array
    members: Array
    counts: Array
    incidence: Matrix
    among: AmongLevels
    within: Scalar
    sums_over: tuple[str, ...] = ()

    @property
    def size(self) -> int:
        """d, the number of levels."""
        return len(self.members)

    @cached_property
    def totals(self) -> Matrix:
        """Z', kept because scipy builds a new object for each transpose."""
        return self.incidence.T


@dataclass(frozen=True, eq=False)
class Residual:
    """The residual, and what the data outside the reduced rows say of it.

    Attributes
    ----------
    pure_ss, pure_df : the sum of squares outside the reduced rows, and its N - n' degrees of freedom
    cell_ss : each cell's sum of squares of the response, (C,), if known
    guess : a rough variance, for starting values
    is_zero : whether the terms leave no residual at all, so that only moment methods apply
    """

    pure_ss: float
    pure_df: int
    cell_ss: Array | None = None
    guess: float = 1.0
    is_zero: bool = False

    def parameter_names(self) -> tuple[str, ...]:
        """The names of the parameters that it brings to the model."""
        return ("residual",)
