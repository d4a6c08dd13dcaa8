"""The rows of a binomial or Poisson model as its likelihood reads them. Equal rows are added up."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from bvc._design.families.law import ResponseLaw
from bvc._design.memberships import row_squares
from bvc._design.observations import own_rows, require_rows
from bvc._design.record import Design
from bvc._support.arrays import Array, Matrix, group_rows, scale_rows
from bvc._support.memory import remembered


@dataclass(frozen=True, eq=False)
class EventRows:
    """The n distinct rows. Those with the same levels, covariates and offset have the same eta.

    Attributes
    ----------
    merged : the distinct row of each row of the data, (N,)
    counts, events, trials : the rows of data in each, and their sums, (n,)
    cell, offset : (n,)
    named, basis : X in the user's columns, and on `Fixed.basis`, (n, p)
    slopes : [1, slopes - shift], of which `Composition.working` makes the terms' columns, (n, 1 + r)
    log_constant : what the log-likelihood of the data has beyond the kernels of these rows
    """

    law: ResponseLaw
    merged: Array
    counts: Array
    events: Array
    trials: Array
    cell: Array
    offset: Array
    named: Matrix
    basis: Matrix
    slopes: Array
    log_constant: float

    @property
    def sides(self) -> Array:
        """1 or -1 where the row's likelihood rises for ever as eta goes up or down, and else 0."""
        return 1.0 * (self.law.is_binomial & (self.events == self.trials)) - (self.events == 0)


def event_rows(design: Design) -> EventRows:
    """They are found once for a design."""
    return remembered(design.results, "event rows", lambda: _merged(design))


def _merged(design: Design) -> EventRows:
    rows, law, composition = require_rows(design), design.law, design.composition
    assert composition is not None and rows.slopes is not None and rows.trials is not None
    offset = np.zeros(len(rows.cell)) if rows.offset is None else rows.offset
    numbers = [np.unique(each, return_inverse=True) for each in (*rows.covariates.T, *rows.slopes.T, offset)]
    merged, members = group_rows(
        [rows.cell, *(codes for _, codes in numbers)],
        [len(design.counts), *(len(values) for values, _ in numbers)],
        len(rows.cell),
    )
    events, trials = np.bincount(merged, rows.response), np.bincount(merged, rows.trials)
    named = own_rows(design).matrix[members][:, design.fixed.kept]
    # The kernel of a sum of counts differs from the sum of their kernels by a constant.
    anywhere = law.predictor((events + 0.5) / (trials + 1))
    singly = law.log_kernel(anywhere[merged], rows.response, rows.trials)
    constant = (singly + law.log_constant(rows.response, rows.trials)).sum()
    constant -= law.log_kernel(anywhere, events, trials).sum()
    return EventRows(
        law=law,
        merged=merged,
        counts=np.bincount(merged).astype(float),
        events=events,
        trials=trials,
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


def weighted_design(design: Design, weights: Array, basis: Matrix) -> Design:
    """The normal model on the distinct rows, with these known precisions and this X. It has no response."""
    roots, count = np.sqrt(weights), len(weights)
    terms = (
        replace(term, incidence=scale_rows(roots, incidence_of(design, index)))
        for index, term in enumerate(design.terms)
    )
    first = np.zeros(count, dtype=int)
    groups = replace(
        design.groups, group=first, trait=first, partners=np.arange(count)[None], freedom=first - 1
    )
    return replace(
        design,
        terms=tuple(terms),
        fixed=replace(design.fixed, basis=scale_rows(roots, basis)),
        y=np.zeros(count),
        residual=replace(design.residual, groups=groups),
        cache={},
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
