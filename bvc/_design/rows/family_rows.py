"""The rows of a binomial or Poisson model as its likelihood reads them. Equal rows are added up."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from bvc._design.assembly.memberships import row_squares
from bvc._design.record import Design, Fixed
from bvc._design.rows.observations import observed_rows, require_rows
from bvc._structures.covariances.residual_groups import ResidualGroups
from bvc._structures.families.base import Family
from bvc._support.arrays import Array, Matrix, group_rows, scale_rows
from bvc._support.memory import once


@dataclass(frozen=True, eq=False)
class EventRows:
    """The n distinct rows. Those with the same levels, covariates and offset have the same eta.

    Attributes
    ----------
    merged : the distinct row of each row of the data, (N,)
    counts, events, trials : the rows of data in each, and their sums, (n,)
    prepared : those as `Family.row` reads them
    cell, offset : (n,)
    named, basis : X in the user's columns, and on `Fixed.basis`, (n, p)
    slopes : [1, slopes - shift], of which `Composition.working` makes the terms' columns, (n, 1 + r)
    log_constant : what the log-likelihood of the data has beyond the kernels of these rows
    """

    family: Family
    merged: Array
    counts: Array
    events: Array
    trials: Array
    prepared: Array
    cell: Array
    offset: Array
    named: Matrix
    basis: Matrix
    slopes: Array
    log_constant: float

    @property
    def sides(self) -> Array:
        """As `Family.sides`."""
        return self.family.sides(self.events, self.trials)


@once
def event_rows(design: Design) -> EventRows:
    """The rows of a design, with those added up that have the same linear predictor."""
    rows, family, composition = require_rows(design), design.family, design.composition
    assert composition is not None and rows.slopes is not None and rows.trials is not None
    offset = np.zeros(len(rows.cell)) if rows.offset is None else rows.offset
    numbers = [np.unique(each, return_inverse=True) for each in (*rows.covariates.T, *rows.slopes.T, offset)]
    merged, members = group_rows(
        [rows.cell, *(codes for _, codes in numbers)],
        [len(design.counts), *(len(values) for values, _ in numbers)],
        len(rows.cell),
    )
    events, trials = np.bincount(merged, rows.response), np.bincount(merged, rows.trials)
    named = observed_rows(design).matrix[members][:, design.fixed.kept]
    # The kernel of a sum of counts differs from the sum of their kernels by a constant.
    anywhere, prepared = family.rough_predictor(events, trials), family.prepared(events, trials)
    singly = family.log_density(anywhere[merged], rows.response, rows.trials)
    constant = singly.sum() - family.values(anywhere, prepared).log_kernel.sum()
    return EventRows(
        family=family,
        merged=merged,
        counts=np.bincount(merged).astype(float),
        events=events,
        trials=trials,
        prepared=prepared,
        cell=rows.cell[members],
        offset=offset[members],
        named=named,
        basis=named @ design.fixed.to_raw,
        slopes=np.column_stack([np.ones(len(members)), rows.slopes[members] - composition.shift]),
        log_constant=float(constant),
    )


def working_columns(design: Design, index: int, slopes: Array) -> Array:
    """A term's working columns in rows that have these `EventRows.slopes`, (n, q)."""
    assert design.composition is not None
    return slopes @ design.composition.working[design.variances_of(index)].T


def incidence_of(design: Design, index: int) -> Matrix:
    """A term's Z on the distinct rows, column after column."""
    term, rows = design.terms[index], event_rows(design)
    values, groups = working_columns(design, index, rows.slopes), len(term.members)
    places = term.codes[rows.cell][:, None] + groups * np.arange(values.shape[1], dtype=np.int32)
    starts = np.arange(0, values.size + 1, values.shape[1], dtype=np.int32)
    matrix = sparse.csr_array(
        (values.ravel(), places.ravel(), starts), (len(values), groups * values.shape[1])
    )
    if term.memberships is None:
        return matrix
    return matrix @ sparse.block_diag([term.memberships] * len(term.within), format="csr")


@once
def unweighted_design(design: Design) -> Design:
    """The normal model on the distinct rows, with a known variance of 1. It has no response."""
    rows = event_rows(design)
    terms = (replace(term, incidence=incidence_of(design, k)) for k, term in enumerate(design.terms))
    return replace(
        design,
        formula=replace(design.formula, family=None),
        terms=tuple(terms),
        fixed=replace(design.fixed, basis=rows.basis),
        y=np.zeros(len(rows.cell)),
        residual=replace(design.residual, groups=ResidualGroups.single(design.n, len(rows.cell), known=1.0)),
    )


def weighted_design(design: Design, roots: Array, response: Array, fixed: Fixed | None = None) -> Design:
    """The same with these roots of the weights and this weighted response; and perhaps with another X."""
    plain = unweighted_design(design)
    fixed = fixed or plain.fixed
    return replace(
        plain,
        terms=tuple(replace(term, incidence=scale_rows(roots, term.incidence)) for term in plain.terms),
        fixed=replace(fixed, basis=scale_rows(roots, fixed.basis)),
        y=response,
        ols=np.zeros(fixed.rank),
    )


def diagonal_weights(design: Design, index: int) -> Array:
    """What each distinct row has on the diagonal of V, for an intercept of this term with variance 1."""
    term, rows = design.terms[index], event_rows(design)
    if term.memberships is None:
        return np.ones(len(rows.cell))
    return row_squares(term, np.ones(len(design.counts), dtype=bool), design.counts)[rows.cell]


def level_totals(design: Design, index: int, values: Array) -> Array:
    """The sum of the distinct rows' values in each group of a term."""
    term = design.terms[index]
    return np.bincount(term.codes[event_rows(design).cell], values, len(term.members))


def mixed_levels(design: Design, index: int) -> int:
    """The levels whose effect the data bound on both sides: not those with only failures, say."""
    sides = event_rows(design).sides
    return int(
        (np.abs(level_totals(design, index, sides)) < level_totals(design, index, np.ones(len(sides)))).sum()
    )


def has_no_upper_limit(design: Design, index: int) -> bool:
    """Whether the data would fit any larger variance of this term at least as well."""
    is_plain = design.family.has_trials and design.terms[index].memberships is None
    return is_plain and not mixed_levels(design, index)
