"""The frozen record of a model and its data.

The N rows are rotated, without loss, into n' reduced rows and a pure-error sum of squares. Each of
the C filled cells gives one reduced row, sqrt(count) times the cell mean. Covariates that vary within
cells add a few more, on which every Z is zero. The residuals of the reduced rows are still independent
with variance s_e, so every textbook formula holds for them, with N - n' further degrees of freedom.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from bvc._design.composition import Composition
from bvc._design.formula.expression import Expression
from bvc._design.formula.parts import Formula, Product
from bvc._design.rows.coding import CodedColumn, Coding
from bvc._design.rows.columns import Factor, label_texts
from bvc._design.terms import Residual, Term
from bvc._structures.covariances.residual_groups import ResidualGroups
from bvc._structures.families.base import Family
from bvc._structures.parameters import Parameters
from bvc._support.arrays import Array, Matrix, side_by_side
from bvc._support.errors import BvcWarning, DataError, MethodError, listing
from bvc._support.files import FileIdentity
from bvc._support.memory import once_per_layout, without_memory
from bvc._tables.origin import Origin


@dataclass(frozen=True, eq=False)
class Contrasts:
    """A fixed term inside a random one: `table` holds its columns at each level combination in `keys`."""

    factors: tuple[str, ...]
    keys: pd.MultiIndex
    table: Matrix


@dataclass(frozen=True, eq=False)
class Fixed:
    """The fixed part.

    Attributes
    ----------
    columns : every coded column; those without a covariate come first
    raw : those columns on the reduced rows, less `centres`, (n', len(columns))
    kept : the p columns that are not aliased, in the formula's order
    basis : a well-conditioned basis of their span, (n', p); X in all formulas
    whitener : T, such that XT has orthonormal columns
    large_factor : the columns of `basis` that belong to a term with very many levels, if there is one
    to_raw, offset : the coefficients of the kept columns are offset + scale * to_raw @ beta
    log_det : log |det to_raw|, which the REML log-likelihood needs
    has_constant : whether X spans the constant
    contrasts : the terms that are read as contrasts within a random parent
    noise : for each column with a covariate, the length below which what is left of it is only rounding
    imprecise : the columns that rounding has damaged, or made to look aliased
    """

    columns: tuple[CodedColumn, ...]
    raw: Matrix
    centres: Array
    kept: Array
    basis: Matrix
    whitener: Matrix
    large_factor: Array
    to_raw: Matrix
    offset: Array
    log_det: float
    has_constant: bool
    contrasts: dict[Product, Contrasts]
    noise: Array
    imprecise: tuple[str, ...]

    @property
    def rank(self) -> int:
        """p, the rank of X."""
        return len(self.kept)

    @property
    def names(self) -> list[str]:
        """The names of the p coefficients."""
        return [self.columns[index].name for index in self.kept]

    @property
    def large_term(self) -> Product:
        """The term of `large_factor`. The basis has the columns without a covariate first, in their order."""
        return self.columns[np.sort(self.kept)[self.large_factor[0]]].term

    def least_squares(self, values: Array) -> Array:
        """The coefficients of reduced rows on the basis."""
        return self.whitener @ (self.whitener.T @ (self.basis.T @ values))

    @property
    def is_mean_only(self) -> bool:
        """Whether the fixed part is the overall mean and nothing else."""
        return self.rank == 1 and self.has_constant


@dataclass(frozen=True, eq=False)
class Rows:
    """The single observations. No estimator of a normal model reads them.

    Attributes
    ----------
    response : (N,); or (N, traits), with NaN where a row lacks a trait
    slopes : the columns of the random terms other than the intercept, (N, r)
    weights : the weights, or the reciprocals of the known variances
    trials, success : for a binomial or Poisson response, each row's trials; and the label of a success
    covariate_means : that of each column of the data that a covariate reads
    recorded : the columns that a transformed response is computed from
    """

    cell: Array
    response: Array
    covariates: Array
    index: pd.Index
    offset: Array | None = None
    slopes: Array | None = None
    weights: Array | None = None
    trials: Array | None = None
    success: str | None = None
    covariate_means: dict[str, float] = field(default_factory=dict)
    recorded: dict[str, Array] = field(default_factory=dict)

    @property
    def has_trait(self) -> Array:
        """Which traits each row has, (N, traits)."""
        return ~np.isnan(self.response.reshape(len(self.response), -1))


@dataclass(frozen=True, eq=False)
class Trait:
    """One response: its unit and shift, its fixed part, and the constant column on its own reduced rows."""

    name: str
    scale: float
    shift: float
    fixed: Fixed
    ones: Array


@dataclass(frozen=True, eq=False)
class Design:
    """A model and its data, in units in which y has variance 1 after the fixed effects.

    Attributes
    ----------
    n : the observed values; with several traits there are more than rows, and `scale` is 1
    counts : rows in each filled cell, (C,)
    factors : the level of each cell, for every factor
    y : the reduced response, less its least-squares fit on X, (n',)
    ols : that fit's coefficients, so that the response is shift + scale * (y + X @ ols)
    nested : nested[j, k] is true if term j is strictly nested in term k, as seen in the data
    mixing : M, such that V = s_e I + sum_j (M s)_j Z_j Z_j'; the identity unless restricted
    confounded : components that these data cannot tell apart
    origin : the part of a file that the data came from
    fitted_traits, composition : only in a model that has any of `Formula.structures`
    """

    formula: Formula
    restricted: bool
    coding: Coding
    learned: dict[Expression, Array]
    n: int
    counts: Array
    factors: dict[str, Factor]
    terms: tuple[Term, ...]
    nested: Array
    mixing: Array
    fixed: Fixed
    y: Array
    ols: Array
    shift: float
    scale: float
    residual: Residual
    rows: Rows | None = None
    confounded: tuple[str, ...] = ()
    origin: Origin | None = None
    cautions: tuple[BvcWarning, ...] = ()
    fitted_traits: tuple[Trait, ...] = ()
    composition: Composition | None = None

    @cached_property
    def parameters(self) -> Parameters:
        """The layout of the variances."""
        owned = (*(term.within.parameters(term.name) for term in self.terms), self.groups.parameters)
        return Parameters(owned, self.scale**2, self.groups.known)

    @cached_property
    def components(self) -> tuple[str, ...]:
        """The variances of the random terms in the formula's order, then those of the residual."""
        return tuple(self.parameters.names[place] for place in self.parameters.components)

    @property
    def has_mean_squares(self) -> bool:
        """Whether an analysis of variance applies: to random intercepts and one residual variance."""
        return self.composition is None

    @property
    def has_blocks(self) -> bool:
        """Whether a sampler can take some of the terms at a time."""
        return not (self.formula.related or self.formula.family)

    @property
    def has_one_scalar_term(self) -> bool:
        """Whether the effects are independent, and each row has only one."""
        is_scalar = len(self.terms) == 1 and len(self.terms[0].within) == 1
        return is_scalar and self.terms[0].among.is_independent and not self.terms[0].is_overlay

    @property
    def groups(self) -> ResidualGroups:
        """Which rows share a residual variance."""
        return self.residual.groups

    @property
    def family(self) -> Family:
        """That of a model whose response is not normal. Its unit is that of the link."""
        assert self.formula.family is not None
        return self.formula.family

    @property
    def traits(self) -> tuple[Trait, ...]:
        """Each response."""
        return self.fitted_traits or (
            Trait(self.formula.response.name, self.scale, self.shift, self.fixed, self.ones),
        )

    def variances_of(self, index: int) -> Array:
        """The places of a term's variances."""
        return self.parameters.of_term(index) + np.arange(len(self.terms[index].within))

    @cached_property
    def trait_of(self) -> Array:
        """The trait of each variance, and the first of the two of each covariance."""
        traits = np.zeros(len(self.parameters), dtype=int)
        for index, term in enumerate(self.terms):
            traits[self.variances_of(index)] = term.within.traits
        traits[self.parameters.residual + np.arange(len(self.traits))] = np.arange(len(self.traits))
        return traits[self.parameters.pairs[0]]

    @cached_property
    def effect_levels(self) -> dict[str, int]:
        """The number of effects of each component of a term, in the order in which they lie end to end."""
        return {name: term.size for term in self.terms for name in term.within.names}

    @property
    def relationship_diagonals(self) -> dict[str, Array]:
        """The diagonal of K for each component of a term; nothing unless some term has related levels."""
        return {
            name: term.related.diagonal if term.related else np.ones(term.size)
            for term in (self.terms if self.formula.related else ())
            for name in term.within.names
        }

    def require_mean_squares(self, what: str, instead: str) -> None:
        """The gate of every method that knows only random intercepts and one residual variance."""
        if not self.has_mean_squares:
            instead = (
                "Use reml, the likelihood-ratio test or the posterior." if self.formula.family else instead
            )
            raise MethodError(
                f"{what} does not apply to a model with {self.formula.structures[0]}. {instead}"
            )

    def require_normal(self, what: str, instead: str) -> None:
        """The gate of every method that needs a normal response."""
        if self.formula.family:
            raise MethodError(
                f"{what} needs a normal response, and this is a {self.family.title} one. {instead}"
            )

    def tied_rows_text(self) -> str:
        """Why the likelihood is unbounded, if the rows of a residual group are fitted exactly."""
        names = listing(np.array(self.groups.names)[np.flatnonzero(self.groups.is_tied)], 6)
        return (
            f"The rows of {names} tie exactly, so that variance would be 0 and the likelihood has no "
            "maximum. Pool that level with another, or sample with an InverseGamma prior on it."
        )

    @property
    def sizes(self) -> Array:
        """The number of levels of each term."""
        return np.array([term.size for term in self.terms], dtype=int)

    @property
    def has_restricted_terms(self) -> bool:
        """Whether any term sums to zero over a fixed factor."""
        return any(term.sums_over for term in self.terms)

    @property
    def input_files(self) -> list[FileIdentity | None]:
        """The files that no output may replace."""
        origins = [self.origin, *(term.related.known.origin for term in self.terms if term.related)]
        return [origin.identity for origin in origins if origin]

    def require_residual(self, what: str, advise: bool = True) -> None:
        """Refuse a method that divides by the residual variance, if that is exactly zero."""
        if self.groups.is_tied.any():
            raise DataError(self.tied_rows_text())
        if self.residual.is_zero:
            advice = (
                "Use a moment method, such as henderson3 (--method henderson3), or record"
                if advise
                else "Record"
            )
            raise MethodError(
                f"{what} needs a residual variance, and there is no residual variation: the terms fit "
                f"{self.formula.response.name} exactly. {advice} more digits."
            )

    def __getstate__(self) -> dict[str, object]:
        return without_memory(self)

    @cached_property
    def ones(self) -> Array:
        """The constant column on the reduced rows."""
        if self.fitted_traits:
            return np.concatenate([trait.ones for trait in self.fitted_traits])
        return np.concatenate([np.sqrt(self.counts), np.zeros(len(self.y) - len(self.counts))])

    @property
    def column_means(self) -> Array:
        """The mean of each coefficient's column of X over the rows."""
        return (self.fixed.raw.T @ self.ones / self.n + self.fixed.centres)[self.fixed.kept]

    @cached_property
    def full_mixing(self) -> Array:
        """`mixing` with the residual appended."""
        matrix, terms = np.eye(len(self.parameters)), self.parameters.terms
        matrix[terms, terms] = self.mixing
        return matrix

    @property
    def to_formula(self) -> Array:
        """The map from the working parameters to the variances and covariances of the formula, (P, P)."""
        return np.eye(len(self.parameters)) if self.composition is None else self.composition.formula_map

    def response(self, centred: bool = True) -> Array:
        """The reduced response with its fixed effects, and with its shift unless `centred`."""
        values = self.y + self.fixed.basis @ self.ols
        return values if centred else values + self.ones * (self.shift / self.scale)

    def coefficients(self, beta: Array) -> Array:
        """Turn coefficients on X, fitted to `y`, into those of the named columns. (..., p)."""
        rows = (beta + self.ols).reshape(math.prod(beta.shape[:-1]), self.fixed.rank)
        return self.fixed.offset + self.scale * (rows @ self.fixed.to_raw.T).reshape(
            *beta.shape[:-1], len(self.fixed.offset)
        )

    def level_labels(self, term: Term) -> list[str]:
        """The name of each level of a term."""
        return self.group_labels(term) if term.labels is None else term.labels.texts.tolist()

    def group_labels(self, term: Term) -> list[str]:
        """The name of each of its groups of rows."""
        parts = []
        for name in term.factors:
            factor = self.factors[name]
            parts.append(np.array(label_texts(factor.labels), dtype=object)[factor.codes[term.members]])
        labels = [":".join(level) for level in zip(*parts, strict=True)]
        if len(set(labels)) < len(labels):
            return [":".join(map(repr, level)) for level in zip(*parts, strict=True)]
        return labels

    def places_of(self, term: int) -> Array:
        """The place of each entry of a term's G among the parameters, or -1 where it is zero, (q, q)."""
        places = self.terms[term].within.places
        return np.where(places >= 0, self.parameters.of_term(term) + places, -1)

    def by_trait(self, coefficients: Array, axis: int) -> list[Array]:
        """Each trait's part of the coefficients."""
        return np.split(coefficients, np.cumsum([trait.fixed.rank for trait in self.traits])[:-1], axis)

    def finest(self, among: list[int] | None = None) -> list[int]:
        """The terms, of all or `among` some, in which no other is nested. They span the same columns."""
        terms = list(range(len(self.terms))) if among is None else among
        return [term for term in terms if not self.nested[terms, term].any()]

    def parent_codes(self, child: int, parent: int | np.integer) -> Array:
        """The level of `parent` that holds each level of `child`."""
        return self.terms[parent].codes[self.terms[child].members]

    def all_columns(self) -> Matrix:
        """[X Z] on the reduced rows."""
        return side_by_side([self.fixed.basis, *(term.incidence for term in self.terms)])

    @once_per_layout
    def fixed_totals(self, index: int) -> Matrix:
        """Z'X for one term."""
        totals = self.terms[index].totals @ self.fixed.basis
        return totals.tocsr() if sparse.issparse(totals) else totals

    @cached_property
    def crossed_levels(self) -> int:
        """The fixed effects, and the levels outside the largest term and the terms that it is nested in."""
        effects = self.sizes * [len(term.within) for term in self.terms]
        names = [term.name for term in self.terms]
        outside, candidates = int(effects.sum()), np.arange(len(self.terms))
        while len(candidates):
            largest = candidates[np.argmax(effects[candidates])]
            outside -= int(effects @ [name == names[largest] for name in names])
            candidates = np.flatnonzero(self.nested[largest])
        return outside + self.fixed.rank
