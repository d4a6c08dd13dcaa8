"""The mixed-model equations of a design, in the form that the solver takes.

The unknowns are the terms' effects and the coefficients, with the columns M = [Z X]. The rows fall into
strata, each with one variance r_j that is linear in the parameters, so the matrix is

    C = sum_j M_j' M_j / r_j + diag(1 / variance of each effect).

The strata are the residual; or, if the largest term is taken as `Leaves`, its contrasts and its means of
each size; and last the rows of a normal prior on the coefficients, whose variance is 1.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from scipy import sparse

from bvc import _solver
from bvc._design.covariance import Independent
from bvc._design.fixed_part import LARGE_FROM
from bvc._design.record import Design
from bvc._likelihood.leaves import Leaves
from bvc._support.arrays import Array, Matrix, after_empty_columns, nonzero_entries, side_by_side
from bvc._support.errors import MethodError
from bvc._support.memory import remembered_or_refused

MAX_DENSE = 8_000
MAX_PAIRS = 1e8
# An optimisation, which the tests also switch off.
POOL_LEAVES = True
_NO_SUCH_LIMIT = "The Gibbs sampler and henderson1 have no such limit."


@dataclass(frozen=True, eq=False)
class CoefficientRows:
    """A normal prior on the coefficients, as extra observations: rows @ (beta - centre) ~ N(values, I).

    `places` says which of the named coefficients each row is about.
    """

    places: Array
    rows: Matrix
    values: Array
    centre: Array


@dataclass(frozen=True, eq=False)
class Strata:
    """Stratum j has counts[j] rows, of variance constants[j] + loadings[j] @ parameters."""

    counts: Array
    constants: Array
    loadings: Array

    def variances(self, parameters: Array) -> Array:
        """The variance of each stratum, along the last axis."""
        return self.constants + parameters @ self.loadings.T


@dataclass(frozen=True, eq=False)
class System:
    """All that depends on neither the parameters nor the response.

    Attributes
    ----------
    spans : the unknowns of each term but the leaves'
    fixed : the unknowns that are coefficients
    columns : M, (n', unknowns)
    varies : which columns vary within the leaves
    prior_rows : the prior's rows, over all unknowns
    """

    leaves: Leaves | None
    spans: dict[int, slice]
    fixed: slice
    columns: Matrix
    varies: Array
    prior_rows: Matrix | None
    strata: Strata
    analysis: _solver.Analysis

    @cached_property
    def totals(self) -> Matrix:
        """M', kept because scipy builds a new object for each transpose."""
        return self.columns.T

    @property
    def leaf_strata(self) -> slice:
        """The strata of the leaves' means, by size."""
        return slice(1, 1 + (len(self.leaves.sizes) if self.leaves else 0))

    def right_sides(self, response: Array, pure_ss: float, prior_values: Array | None = None) -> Matrix:
        """Row j holds M_j' y_j and then y_j' y_j, so that C's own coefficients combine them; sparse."""
        leaves, size = self.leaves, self.analysis.size
        within = leaves.split(response[:, None])[1][:, 0] if leaves else response
        varying = np.flatnonzero(self.varies)
        # Each part holds strata, places and values.
        parts: list[tuple[Any, ...]] = [
            (0, varying, (self.totals @ within)[varying]),
            (0, [size], [within @ within + pure_ss]),
        ]
        if leaves:
            (pooling, sizes, columns), totals = leaves.pooling, leaves.term.totals @ response
            squares = np.bincount(leaves.size_of, totals**2) / leaves.sizes
            parts += [(1 + sizes, columns, pooling @ totals), (1 + np.arange(len(squares)), size, squares)]
        if self.prior_rows is not None and prior_values is not None:
            last, fixed = len(self.strata.counts) - 1, np.arange(size)[self.fixed]
            parts.append((last, fixed, (self.prior_rows.T @ prior_values)[fixed]))
            parts.append((last, [size], [prior_values @ prior_values]))
        rows, places, values = map(
            np.concatenate, zip(*(np.broadcast_arrays(*p) for p in parts), strict=True)
        )
        return sparse.csr_array((values, (rows, places)), shape=(len(self.strata.counts), size + 1))


def system_of(design: Design, fixed: bool = True) -> System:
    """The system for all terms, with or without the coefficients. It is built once for a design."""
    terms, basis = range(len(design.terms)), design.fixed.basis if fixed else None
    return remembered_or_refused(design.cache, ("system", fixed), lambda: build_system(design, terms, basis))


def build_system(
    design: Design, terms: Sequence[int], fixed: Matrix | None, prior_rows: Matrix | None = None
) -> System:
    """The system for some of the terms and these fixed columns. Refuses one that is too large."""
    fixed = np.empty((len(design.y), 0)) if fixed is None else fixed
    others, leaves = list(terms), None
    largest = max(terms, key=lambda index: design.terms[index].size, default=None)
    if largest is not None:
        _refuse_many_pairs(design, terms, largest)
        term = design.terms[largest]
        # Before a large fixed factor, a term with few levels would tie all its columns together.
        goes_first = fixed.shape[1] <= max(term.size, LARGE_FROM)
        if POOL_LEAVES and isinstance(term.among, Independent) and goes_first:
            others.remove(largest)
            columns = _columns(design, others, fixed)
            leaves = Leaves.beside(largest, term, columns)
    if leaves is None or not leaves.pooling_pays():
        others, leaves = list(terms), None
        columns = _columns(design, others, fixed)

    unknowns = [design.terms[index].among.unknowns for index in others]
    widths = [*unknowns, fixed.shape[1]]
    edges = [0, *accumulate(map(int, widths))]
    *spans, fixed_span = (slice(start, stop) for start, stop in pairwise(edges))
    variance_of = np.array([*map(design.parameters.of_term, others), -1]).repeat(widths)
    if prior_rows is not None:
        prior_rows = after_empty_columns(fixed_span.start, prior_rows)
    within, varies = leaves.within(columns) if leaves else (columns.T @ columns, np.ones(edges[-1], bool))
    parts = [_lower_triangle(within, varies)]
    parts += [leaves.between()] if leaves else []
    parts += [] if prior_rows is None else [_lower_triangle(prior_rows.T @ prior_rows, np.ones_like(varies))]
    starts = np.concatenate([[0], *(part[0][1:] - part[0][:-1] for part in parts)]).cumsum()
    rows, cols, values = (np.concatenate([part[field] for part in parts]) for field in (1, 2, 3))
    try:
        analysis = _solver.analyse(starts, rows, cols, values, variance_of, MAX_DENSE)
    except _solver.TooLargeError as error:
        raise MethodError(
            f"This needs a dense matrix of order {error.width:,} or more (the levels and fixed effects "
            f"that crossing ties together); the limit is {MAX_DENSE:,}. {_NO_SUCH_LIMIT}"
        ) from None
    strata = _strata(design, leaves, has_prior=prior_rows is not None)
    spans_by_term = dict(zip(others, spans, strict=True))
    return System(leaves, spans_by_term, fixed_span, columns, varies, prior_rows, strata, analysis)


def _columns(design: Design, terms: list[int], fixed: Matrix) -> Matrix:
    blocks = [design.terms[index].on_unknowns for index in terms]
    return side_by_side([*blocks, fixed], dense_up_to=10_000)


def _lower_triangle(matrix: Matrix, among: Array) -> tuple[Array, Array, Array, Array]:
    """One matrix as `Leaves.between` gives several, in the marked rows and columns only."""
    rows, columns, values = nonzero_entries(matrix)
    kept = np.flatnonzero((rows >= columns) & among[rows] & among[columns])
    return np.array([0, len(kept)]), rows[kept], columns[kept], values[kept]


def _strata(design: Design, leaves: Leaves | None, has_prior: bool) -> Strata:
    parameters = design.parameters
    residual = parameters.only(parameters.residual)
    count = 1 + (len(leaves.sizes) if leaves else 0)
    counts, constants = np.zeros((2, count + has_prior))
    loadings = np.zeros((count + has_prior, len(parameters)))
    counts[0], constants[count:], loadings[:count] = design.n, 1.0, residual
    if leaves:
        counts[0] -= leaves.term.size
        counts[1:count] = np.bincount(leaves.size_of)
        loadings[1:count, parameters.of_term(leaves.index)] = leaves.sizes
    return Strata(counts, constants, loadings)


def _fewest_pairs(design: Design, terms: Sequence[int], largest: int) -> tuple[float, int]:
    """A quick lower bound on the pairs of levels that meet through the largest term, and their number."""
    term, bounds = design.terms[largest], [(0.0, 0)]
    for other in (design.terms[index] for index in terms if index != largest):
        unused = set(design.factors) - {*term.factors, *other.factors}
        meetings = len(design.counts) / math.prod(len(design.factors[name].labels) for name in unused)
        bounds.append((meetings**2 / term.size, other.size))
    return max(bounds)


def _refuse_many_pairs(design: Design, terms: Sequence[int], largest: int) -> None:
    """Even to find the tail's width would take too long."""
    pairs, levels = _fewest_pairs(design, terms, largest)
    if levels > MAX_DENSE and pairs > MAX_PAIRS:
        raise MethodError(
            f"This needs a matrix over {levels:,} crossed levels, which meet in {pairs:,.0f} pairs. Past "
            f"{MAX_DENSE:,} levels, the limit is {MAX_PAIRS:,.0f} pairs. {_NO_SUCH_LIMIT}"
        )
