"""The record of which reduced rows share a residual variance."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bvc._structures.parameters import Parameter
from bvc._support.arrays import Array


@dataclass(frozen=True, eq=False)
class ResidualGroups:
    """G groups of rows, each with one covariance among its T traits: by `residual_by`, or by missing traits.

    Each trait has its own run of the reduced rows.

    Attributes
    ----------
    parameters : the variances, and then any covariances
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

    parameters: tuple[Parameter, ...]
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

    @classmethod
    def single(cls, count: float, reduced_rows: int, known: float | None = None) -> ResidualGroups:
        """One variance for this many rows of data."""
        first = np.broadcast_to(0, reduced_rows)
        return cls(
            parameters=(Parameter("residual", "variance"),),
            places=np.zeros((1, 1, 1), dtype=int),
            counts=np.array([count], dtype=float),
            group=first,
            trait=first,
            partners=np.arange(reduced_rows, dtype=np.int32)[None],
            freedom=np.broadcast_to(-1, reduced_rows),
            mean_weight=1.0,
            log_weights=0.0,
            known=known,
            guesses=np.ones(1),
            has_spare_rows=np.ones(1, dtype=bool),
            is_tied=np.zeros(1, dtype=bool),
        )

    @property
    def names(self) -> tuple[str, ...]:
        """Those of the parameters."""
        return tuple(parameter.name for parameter in self.parameters)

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
    def entry_of(self) -> Array:
        """For each trait and reduced row, the place of their entry in the flattened (G, T, T), or -1."""
        traits = np.arange(len(self.partners))[:, None]
        group = np.broadcast_to(self.group, self.partners.shape)
        entry = (group, np.minimum(self.trait, traits), np.maximum(self.trait, traits))
        return np.where(self.places[entry] >= 0, np.ravel_multi_index(entry, self.places.shape), -1)

    def squares(self, vector: Array) -> Array:
        """v' R_k v for each of the parameters."""
        if self.places.size == 1:
            return np.array([vector @ vector])
        places = np.append(self.places, -1)[self.entry_of].ravel()
        return np.bincount(places + 1, (vector * vector[self.partners]).ravel(), len(self.parameters) + 1)[1:]

    def images(self, vector: Array) -> Array:
        """R_k v in column k."""
        if self.places.size == 1:
            return vector[:, None]
        images = np.zeros((len(vector), len(self.parameters)))
        for trait, partners in enumerate(self.partners):
            places = self.places[self.group, self.trait, trait]
            rows = np.flatnonzero(places >= 0)
            images[rows, places[rows]] = vector[partners[rows]]
        return images

    def matrices(self, values: Array) -> Array:
        """Each group's covariance, (..., G, T, T), from the parameters. A missing trait gets variance 1."""
        return np.where(self.places >= 0, values[..., self.places], np.eye(self.places.shape[1]))

    def multiply(self, matrices: Array, columns: Array) -> Array:
        """The block-diagonal matrix of these (G, T, T) blocks, times columns of reduced rows."""
        entries = (matrices * (self.places >= 0))[self.group, self.trait]
        if len(self.partners) == 1:
            return entries * columns
        return np.einsum("it,tij->ij", entries, columns[self.partners])
