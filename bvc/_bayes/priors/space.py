"""The variances that a prior speaks of, and what the layout says of each."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bvc._design.overlap import free_columns
from bvc._design.record import Design
from bvc._design.terms import Term
from bvc._quantities.totals import quantities_of
from bvc._support.arrays import Array, Matrix
from bvc._support.covariances import congruence
from bvc._support.residuals import residual_and_rank

_LINK_SD = 2.5
_EXACT_FIT = 1e-14
_FEW_SPARE_ROWS = 9


@dataclass(frozen=True, eq=False)
class PriorSpace:
    """The prior's own parameters. They have the places and the unit of `Design.parameters`.

    They are the formula's, except that an intercept with correlated slopes is taken at the slopes' means, so
    that the prior does not depend on a covariate's origin. All loadings here are on these parameters.

    Attributes
    ----------
    stated : the places of the variances for which the user gave a number
    """

    design: Design
    stated: frozenset[int] = frozenset()

    def only(self, place: int) -> Array:
        """The loadings of one parameter."""
        return self.design.parameters.only(place)

    def is_residual(self, place: int) -> bool:
        """Whether a variance is the residual's."""
        return place >= self.design.parameters.residual

    def effect_basis(self, index: int) -> Array:
        """Takes a term's working effects to those that the prior is on.

        A number for an intercept speaks of the formula's. One for a slope holds wherever the intercept lies.
        """
        within = self.design.terms[index].within
        is_intercept = np.resize(within.sources == 0, len(within))
        is_stated = not self.stated.isdisjoint(self.design.variances_of(index)[is_intercept])
        return within.to_formula if is_stated else within.to_centred

    @cached_property
    def centred_terms(self) -> list[str]:
        """The groupings whose intercept is not the formula's."""
        return [
            term.name
            for index, term in enumerate(self.design.terms)
            if not np.allclose(self.effect_basis(index), term.within.to_formula, rtol=1e-6, atol=0)
        ]

    @cached_property
    def distant_intercepts(self) -> list[str]:
        """The groupings with a prior on an intercept that lies over ten SDs from their slopes' data."""
        return [
            term.name
            for index, term in enumerate(self.design.terms)
            if (
                self.replicates[self.design.variances_of(index)] * len(term.recorded)
                > 101 * term.within.squares
            ).any()
        ]

    def matrix_basis(self, places: Array) -> Array:
        """B, such that the prior's matrix at these places is B G B'."""
        for index in range(len(self.design.terms)):
            if self.design.parameters.of_term(index) == places[0, 0]:
                return self.effect_basis(index)
        return np.diag(np.sqrt(self.design.to_formula.diagonal()[places.diagonal()]))

    @cached_property
    def basis(self) -> Array | None:
        """The map from the working parameters to the prior's; None where both are the same free variances."""
        design = self.design
        basis = design.to_formula.copy()
        for index, term in enumerate(design.terms):
            span = slice(design.parameters.of_term(index), design.parameters.of_term(index + 1))
            basis[span, span] = congruence(self.effect_basis(index), term.within.is_correlated)
        are_free_variances = not (design.parameters.matrices or design.parameters.is_residual_known)
        return None if are_free_variances and np.array_equal(basis, np.eye(len(basis))) else basis

    def from_working(self, variances: Array) -> Array:
        """Apply `basis`."""
        return variances if self.basis is None else variances @ self.basis.T

    def _by_place(self, of_terms: list[Array], others: float = 0.0) -> Array:
        values = np.full(len(self.design.parameters), others)
        for index, of_term in enumerate(of_terms):
            values[self.design.variances_of(index)] = of_term
        return values

    @cached_property
    def replicates(self) -> Array:
        """n for each variance of a term: its column's sum of squares over the number of levels with rows."""
        design, counts = self.design, []
        for index, term in enumerate(design.terms):
            # The working columns are orthonormal, so a column's square follows from the inverse of its basis.
            of_prior, centred = (
                (np.linalg.inv(basis) ** 2).sum(axis=0)
                for basis in (self.effect_basis(index), term.within.to_centred)
            )
            counts.append(term.within.squares * of_prior / centred / len(term.recorded))
        return self._by_place(counts)

    @cached_property
    def free_levels(self) -> Array:
        """For each variance of a term, its degrees of freedom after the fixed effects."""
        pairs = zip(self.design.terms, free_columns(self.design), strict=True)
        return self._by_place([free.min() if term_mixes_columns(term) else free for term, free in pairs])

    def noise(self, place: int) -> Array:
        """The loadings of r: the residual variance of an average row of this variance's trait."""
        design, first = self.design, self.design.parameters.residual
        groups = design.groups
        if len(design.traits) > 1:
            return self.only(first + design.trait_of[place]) / groups.mean_weight
        return np.pad(groups.rows_of_variance / (design.n * groups.mean_weight), (first, 0))

    @cached_property
    def mean_squares(self) -> Array:
        """Row k writes E_k = r + sum_j n_j s_j, over k and the same column of each term nested in it."""
        design = self.design
        rows = np.zeros((len(design.parameters),) * 2)
        for outer, term in enumerate(design.terms):
            for place, label in zip(design.variances_of(outer), term.within.labels, strict=True):
                counted = [place] + [
                    design.variances_of(index)[inner.within.labels.index(label)]
                    for index, inner in enumerate(design.terms)
                    if design.nested[index, outer]
                    and label in inner.within.labels
                    and set(inner.sums_over) <= set(term.factors)
                ]
                rows[place] = self.noise(place)
                rows[place, counted] = self.replicates[counted]
        return rows

    def total(self, place: int) -> Array:
        """The loadings of the total of this variance's trait, for a row of average weight."""
        design, terms = self.design, self.design.parameters.terms
        of_terms = np.zeros(len(design.parameters))
        of_terms[terms] = np.atleast_2d(quantities_of(design).weights)[design.trait_of[place], terms]
        if self.basis is not None:
            of_terms[terms] = np.linalg.solve(self.basis[terms, terms].T, of_terms[terms])
        return of_terms + self.noise(place)

    def has_spare_rows(self, place: int) -> bool:
        """Whether the likelihood keeps a residual variance away from zero, or else is unbounded there."""
        return bool(self.design.groups.has_spare_rows[place - self.design.parameters.residual])

    @cached_property
    def _all_columns(self) -> Matrix:
        return self.design.all_columns()

    @cached_property
    def _pooled_fit(self) -> tuple[float, int]:
        """The residual sum of squares with the groups of `residual_by` pooled, and the rank of [X Z]."""
        residual, rank = residual_and_rank(self._all_columns, self.design.y)
        return float(residual @ residual), rank

    @property
    def pooled_residual(self) -> float:
        """The mean square of that fit; or without one, the variance after the fixed part, which is 1."""
        squares, rank = self._pooled_fit
        df = self.design.n - rank
        mean_square = squares / df if df > 0 and squares > _EXACT_FIT * df else 1.0
        return mean_square * self.design.groups.mean_weight

    @cached_property
    def thin_groups(self) -> Array:
        """The places of the variances of `residual_by` whose own rows hardly keep them from zero.

        Those have no rows to spare; or few, in a model where the groups share effects or coefficients. A
        variance that is tiny by chance would there pin what is shared to its own group's rows, and with many
        groups some variance always is.
        """
        design = self.design
        if not design.formula.residual_by:
            return np.empty(0, dtype=int)
        groups, places = design.groups, design.parameters.residual_variances
        pure_df = groups.rows_of_variance - np.bincount(groups.variance_of_row, ~groups.is_pure, len(places))
        if pure_df.min() > _FEW_SPARE_ROWS:
            return places[:0]
        rows = (np.flatnonzero(groups.variance_of_row == number) for number in range(len(places)))
        ranks = np.array(
            [residual_and_rank(self._all_columns[of_group], design.y[of_group])[1] for of_group in rows]
        )
        has_few = (groups.rows_of_variance - ranks <= _FEW_SPARE_ROWS) & (ranks.sum() > self._pooled_fit[1])
        return places[has_few | ~groups.has_spare_rows]

    def usual_sd(self, place: int) -> float:
        """A prior's default scale: the trait's SD after the fixed effects, or 2.5 on a link's scale,
        over the column's SD."""
        design = self.design
        scale = _LINK_SD if design.formula.family else design.traits[design.trait_of[place]].scale
        if self.is_residual(place):
            return scale * float(np.sqrt(design.groups.mean_weight))
        return scale / float(self._by_place([term.within.spreads for term in design.terms])[place])

    def usual_variance(self, place: int) -> float:
        """An equal part of the square of `usual_sd`. The groups of `residual_by` count as one part.

        On a link's scale it is 1.
        """
        design = self.design
        parts = 1 + sum(len(term.within) for term in design.terms) // len(design.traits)
        return self.usual_sd(place) ** 2 / (_LINK_SD**2 if design.formula.family else parts)


def term_mixes_columns(term: Term) -> bool:
    """Whether one of the formula's effects is made of several working ones."""
    return bool(np.count_nonzero(term.within.to_formula) > len(term.within))
