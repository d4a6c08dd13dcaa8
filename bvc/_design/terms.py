"""The records of a model's random part: its terms and its residual."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from bvc._relations.labels import LabelTexts
from bvc._structures.covariances.among import AmongLevels, Related
from bvc._structures.covariances.residual_groups import ResidualGroups
from bvc._structures.within.base import WithinLevel
from bvc._support.arrays import Array, Matrix


@dataclass(frozen=True, eq=False)
class Term:
    """A random term: levels, columns, a covariance among the levels and one within a level.

    The rows with the same labels in its factors form a group. Usually each group is one level.

    Attributes
    ----------
    codes : the group of each cell, (C,)
    members : one cell of each group
    counts : rows in each group
    incidence : Z on the reduced rows, column after column, sparse (n', q d)
    sums_over : the fixed factors over which its effects sum to zero
    memberships, labels : where groups and levels differ, each group's weight on each level, (groups, d),
        and the levels' names. That is so with related levels, and if the term `is_overlay`.
    """

    name: str
    factors: tuple[str, ...]
    codes: Array
    members: Array
    counts: Array
    incidence: Matrix
    among: AmongLevels
    within: WithinLevel
    sums_over: tuple[str, ...] = ()
    memberships: Matrix | None = None
    labels: LabelTexts | None = None
    is_overlay: bool = False

    @property
    def size(self) -> int:
        """d, the number of levels."""
        return len(self.members) if self.memberships is None else int(self.memberships.shape[1])

    @cached_property
    def recorded(self) -> Array:
        """The levels that have rows."""
        return np.arange(self.size) if self.memberships is None else np.unique(self.memberships.indices)

    @property
    def related(self) -> Related | None:
        """`among`, if that is a pedigree or a matrix."""
        return self.among if isinstance(self.among, Related) else None

    @property
    def is_intercept(self) -> bool:
        """Whether its one column is 1 in every row."""
        return len(self.within) == 1 and not self.within.sources[0]

    @property
    def picked(self) -> Matrix:
        """Z times `AmongLevels.picker` in each column. Without a dense basis that is Z H."""
        picker = self.among.picker
        if picker is None:
            return self.incidence
        return self.incidence @ sparse.block_diag([picker] * len(self.within), format="csr")

    def by_group(self, values: Array) -> Array:
        """Each group's effect from the levels' effects, which run along the first axis."""
        return values if self.memberships is None else self.memberships @ values

    def columns_by_group(self, effects: Array) -> Array:
        """The same for all columns: from (q d, S) to (q, groups, S)."""
        columns = effects.reshape(len(self.within), self.size, -1)
        return columns if self.memberships is None else np.array([self.by_group(each) for each in columns])

    def each_column(self, function: Callable[[Array], Array], values: Array) -> Array:
        """Apply a map over the levels, or over their unknowns, to values that lie column after column."""
        if len(self.within) == 1:
            return function(values)
        return np.concatenate([function(each) for each in np.split(values, len(self.within))])

    def related_totals(self, totals: Array) -> Array:
        """K times Z' v, for each column."""
        return self.each_column(self.among.times, totals)

    @cached_property
    def totals(self) -> Matrix:
        """Z', kept because scipy builds a new object for each transpose."""
        return self.incidence.T

    @cached_property
    def squares(self) -> Array:
        """The diagonal of Z'Z, without what is only rounding."""
        squares = np.bincount(self.incidence.indices, self.incidence.data**2, self.incidence.shape[1])
        return np.where(squares > 1e-24, squares, 0.0)


@dataclass(frozen=True, eq=False)
class Residual:
    """The residual, and what the data outside the reduced rows say of it.

    Attributes
    ----------
    pure_ss, pure_df : the sum of squares outside the reduced rows, and its degrees of freedom. Both are 0
        where the pure error has rows among them.
    cell_ss : each cell's sum of squares of the response, (C,), if known
    guess : a rough variance, for starting values
    is_zero : whether the terms leave no residual at all, so that only moment methods apply
    """

    groups: ResidualGroups
    pure_ss: float = 0.0
    pure_df: int = 0
    cell_ss: Array | None = None
    guess: float = 1.0
    is_zero: bool = False
