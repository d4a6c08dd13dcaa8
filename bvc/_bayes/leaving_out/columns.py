"""The model's columns M = [Z X] on the single observed values, in the design's working units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bvc._design.record import Design
from bvc._design.rows.observations import RowTerms, observed_rows, require_rows
from bvc._design.terms import Term
from bvc._support.arrays import Array, Matrix, compressed_rows, indicators, scale_rows
from bvc._support.memory import once

# An eigenvalue of a relationship matrix counts as at least this fraction of their mean, so it has an inverse.
_LEAST_EIGENVALUE = 1e-7


@dataclass(frozen=True, eq=False)
class ValueColumns:
    """The n observed values lie row after row, and a row has one for each of its traits.

    Attributes
    ----------
    matrix : M, sparse (n, m)
    row, trait : those of each value
    known : what the offset and the least-squares fit add to each, in the user's units
    spans, fixed : the unknowns of each term, column after column; and the coefficients
    precisions : for each term, the inverse covariance of one column's unknowns at a variance of 1
    """

    matrix: Matrix
    row: Array
    trait: Array
    known: Array
    spans: list[slice]
    fixed: slice
    precisions: list[Matrix]
    terms: RowTerms


@once
def value_columns(design: Design) -> ValueColumns:
    """Those of the whole data."""
    rows, terms = require_rows(design), observed_rows(design)
    row, trait = np.nonzero(rows.has_trait)
    blocks, precisions, spans, start = [], [], [], 0
    for index, term in enumerate(design.terms):
        of_groups, precision = _unknowns(term)
        of_values = of_groups[term.codes[rows.cell[row]]]
        written = terms.columns_of(design, index)[row]
        written = np.tile(written, len(design.traits)) * (term.within.traits == trait[:, None])
        blocks += [scale_rows(column, of_values) for column in (written @ term.within.to_formula).T]
        precisions.append(precision)
        spans.append(slice(start, start := start + len(term.within) * of_values.shape[1]))
    coded = compressed_rows(terms.matrix)[row]
    by_trait = [scale_rows(1.0 * (trait == k), coded[:, t.fixed.kept]) for k, t in enumerate(design.traits)]
    named = sparse.hstack(by_trait, format="csr")
    matrix = sparse.hstack([*blocks, named @ compressed_rows(design.fixed.to_raw)], format="csr")
    matrix.eliminate_zeros()
    known = named @ design.coefficients(np.zeros(design.fixed.rank))
    known += 0.0 if rows.offset is None else rows.offset[row]
    return ValueColumns(matrix, row, trait, known, spans, slice(start, matrix.shape[1]), precisions, terms)


def _unknowns(term: Term) -> tuple[Matrix, Matrix]:
    """Each group's weights on the unknowns of one column, which stay sparse; and their precision."""
    among, groups = term.among, len(term.members)
    of_levels = indicators(np.arange(groups), groups) if term.memberships is None else term.memberships
    if term.related and among.is_dense:
        used = term.related.used
        values, vectors = np.linalg.eigh(term.related.known.values[np.ix_(used, used)])  # type: ignore[union-attr]
        precision = (vectors / np.maximum(values, _LEAST_EIGENVALUE * values.mean())) @ vectors.T
        return sparse.csr_array(of_levels)[:, used], precision
    weights = sparse.csr_array(of_levels if among.picker is None else of_levels @ among.picker)
    identity = indicators(np.arange(among.unknowns), among.unknowns)
    return weights, identity if among.precision is None else among.precision


def keyed_products(left: Matrix, right: Matrix, keys: Array) -> tuple[Array, Array, Array, Array]:
    """The entries of left' right over the rows of each key: their key, row, column and value, by key."""
    width = max(left.shape[1], 1)
    keyed = np.repeat(keys.astype(np.int64), np.diff(left.indptr)) * width + left.indices
    distinct, places = np.unique(keyed, return_inverse=True)
    spread = sparse.csc_array((left.data, places, left.indptr), (len(distinct), left.shape[0]))
    products = spread.tocsr() @ right
    key, row = np.divmod(np.repeat(distinct, np.diff(products.indptr)), width)
    return key, row, products.indices, products.data
