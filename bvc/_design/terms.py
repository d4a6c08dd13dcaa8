"""The records of a model's random part: its terms and its residual."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bvc._design.covariance import AmongLevels, Within
from bvc._design.related import Related
from bvc._relations.labels import LabelTexts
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
    within: Within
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
    def on_unknowns(self) -> Matrix:
        """Z H, for a term without related levels."""
        assert not isinstance(self.among, Related)
        return self.among.columns(self.incidence)

    def by_group(self, values: Array) -> Array:
        """Each group's effect from the levels' effects, which run along the first axis."""
        return values if self.memberships is None else self.memberships @ values

    def columns_by_group(self, effects: Array) -> Array:
        """The same for all columns: from (q d, S) to (q, groups, S)."""
        columns = effects.reshape(len(self.within), self.size, -1)
        return columns if self.memberships is None else np.array([self.by_group(each) for each in columns])

    def each_column(self, function: Callable[[Array], Array], values: Array) -> Array:
        """Apply a map over the levels, or over their unknowns, to values that lie column after column."""
        return np.concatenate([function(each) for each in np.split(values, len(self.within))])

    def related_totals(self, totals: Array) -> Array:
        """K times Z' v, for each column. Only a structured model has related levels."""
        return totals if self.related is None else self.each_column(self.related.times, totals)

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
class ResidualGroups:
    """G groups of rows, each with one covariance among its T traits: by `residual_by`, or by missing traits.

    Each trait has its own run of the reduced rows, and the pure error has rows among them.

    Attributes
    ----------
    names : the parameters: the variances, and then any covariances
    places : each entry's number among those, or -1 where the group lacks a trait, (G, T, T)
    counts : the rows of data in each group, (G,)
    group, trait : those of each reduced row, (n',)
    partners : the reduced row that holds each trait of the same row of data, or else itself, (T, n')
    freedom : for a row of pure error, the degrees of freedom of its square in Bartlett's decomposition;
        -1 for any row that is simply normal, (n',)
    mean_weight : the weights are divided by it, so the variances are those of a row of this weight
    log_weights : what the weights and the traits' units add to twice the log-likelihood
    known : the variance, if it is given and not estimated
    guesses : a rough value of each variance
    has_spare_rows : whether its rows outnumber the rank of [X Z] on them
    is_tied : whether it has spare rows, and yet they are fitted exactly
    """

    names: tuple[str, ...]
    places: Array
    counts: Array
    group: Array
    trait: Array
    partners: Array
    freedom: Array
    mean_weight: float
    log_weights: float
    known: float | None
    guesses: Array
    has_spare_rows: Array
    is_tied: Array

    @cached_property
    def variance_of_row(self) -> Array:
        """The number of each reduced row's variance."""
        return self.places[self.group, self.trait, self.trait]

    @cached_property
    def rows_of_variance(self) -> Array:
        """The number of observations that have each variance."""
        places = np.diagonal(self.places, axis1=1, axis2=2)
        return np.bincount(
            places[places >= 0], np.broadcast_to(self.counts[:, None], places.shape)[places >= 0]
        )

    @cached_property
    def is_pure(self) -> Array:
        """The reduced rows on which X and Z are zero by construction."""
        return self.freedom[self.partners].max(axis=0) >= 0

    @cached_property
    def copies(self) -> Array:
        """How many rows of data each reduced row stands for. Only for pure error is that more than one."""
        kind = self.group * len(self.partners) + self.trait
        left_out = self.counts[self.group] - np.bincount(kind)[kind]
        return 1 + self.is_pure * left_out / np.maximum(np.bincount(kind, self.is_pure)[kind], 1)

    @cached_property
    def gatherer(self) -> Array:
        """Takes the flattened (G, T, T) entries to their sums for each parameter."""
        return 1.0 * (self.places.reshape(-1, 1) == np.arange(len(self.names)))

    def matrices(self, values: Array) -> Array:
        """Each group's covariance, (..., G, T, T), from the parameters. A missing trait gets variance 1."""
        return np.where(self.places >= 0, values[..., self.places], np.eye(self.places.shape[1]))

    def multiply(self, matrices: Array, columns: Array) -> Array:
        """The block-diagonal matrix of these (G, T, T) blocks, times columns of reduced rows."""
        entries = (matrices * (self.places >= 0))[self.group, self.trait]
        if len(self.partners) == 1:
            return entries * columns
        return np.einsum("it,tij->ij", entries, columns[self.partners])


@dataclass(frozen=True, eq=False)
class Residual:
    """The residual, and what the data outside the reduced rows say of it.

    Attributes
    ----------
    pure_ss, pure_df : the sum of squares outside the reduced rows, and its N - n' degrees of freedom
    cell_ss : each cell's sum of squares of the response, (C,), if known
    guess : a rough variance, for starting values
    is_zero : whether the terms leave no residual at all, so that only moment methods apply
    groups : the residual of a model that has any of `Formula.structures`
    """

    pure_ss: float
    pure_df: int
    cell_ss: Array | None = None
    guess: float = 1.0
    is_zero: bool = False
    groups: ResidualGroups | None = None

    def parameter_names(self) -> tuple[str, ...]:
        """The names of the parameters that it brings to the model."""
        return self.groups.names if self.groups else ("residual",)
