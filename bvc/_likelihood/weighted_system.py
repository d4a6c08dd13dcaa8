"""The equations of a binomial or Poisson model, whose rows have weights that change.

Every term is scaled, in the sense of `factored_system`: its effects are T times unknowns of precision K^-1,
where T holds a root of G. So the matrix is

    C = T' M' W M T + blockdiag(K^-1, the coefficients' prior),

and each of its entries is a sum of entries of M' W M times two entries of T. The vector `root` has those of T
at the places of the parameters, and ends with a 1.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from bvc import _solver
from bvc._design.families.rows import incidence_of
from bvc._design.record import Design
from bvc._design.related import ByMatrix, WithPrecision
from bvc._likelihood.bases import refuse_dense_entries, used_columns
from bvc._likelihood.factored_assembly import analysed, shear_of, sheared_entries
from bvc._likelihood.factored_system import scaling_places
from bvc._support.arrays import Array, Matrix, compressed_rows, dense, scale_rows, side_by_side

_MOST_PAIRS = 5e6
_DENSE_UP_TO = 3_000  # entries of M


class WeightedSystem:
    """For all terms; and, given a prior on them, for these fixed columns.

    `turns` has, for some terms, a matrix by which their working columns are multiplied.

    Attributes
    ----------
    columns, totals : M and M', on the distinct rows
    spans, fixed : the unknowns of each term, and those that are coefficients
    precision : the constant part of C, which is the unknowns' prior precision
    log_prior_determinant : the sum of log |K|
    shear_rows : the row of each entry of `shear`
    rows, targets, cells, first, second : C[rows, targets] gets grams[cells] * root[first] * root[second]
    analysis : its matrices have one coefficient for each of those summands, and last one for `precision`
    """

    def __init__(
        self,
        design: Design,
        fixed: Matrix | None = None,
        prior_rows: Matrix | None = None,
        turns: dict[int, Array] | None = None,
    ) -> None:
        parameters, terms = design.parameters, range(len(design.terms))
        refuse_dense_entries(
            sum(len(t.within) * t.among.unknowns**2 for t in design.terms if isinstance(t.among, ByMatrix))
        )
        blocks = [
            *(_on_unknowns(design, index, (turns or {}).get(index)) for index in terms),
            *([] if fixed is None else [fixed]),
        ]
        edges = np.cumsum([0, *(block.shape[1] for block in blocks)]).tolist()
        self.spans = {index: slice(*ends) for index, ends in zip(terms, pairwise(edges), strict=False)}
        self.size, self.fixed = edges[-1], slice(edges[len(terms)], edges[-1])
        self.columns = side_by_side(blocks, dense_up_to=_DENSE_UP_TO)
        self.totals = self.columns.T
        self.precision, self.log_prior_determinant = _prior_precision(design, prior_rows)

        correlated = [index for index in terms if design.terms[index].within.is_correlated]
        matrices = dict(zip(correlated, parameters.matrices, strict=True))
        self.scalings = scaling_places(
            [matrices.get(index, design.diagonal_places(index)) for index in terms]
        )
        self.shear = shear_of(design, self.spans, matrices, terms, self.size)
        self.shear_rows = np.arange(self.size).repeat(np.diff(self.shear.starts))
        self.root_length = len(parameters) + 1

        # In place of its values, the Gram matrix gets the numbers of its entries. 0 stands for none.
        pattern = sparse.coo_array(abs(self.totals) @ abs(self.columns))
        keys = self._keys(pattern.row, pattern.col)
        self._gram_keys = np.unique(keys)
        numbered = sparse.coo_array((self._gram_keys.searchsorted(keys) + 1, (pattern.row, pattern.col)))
        shape = (1, self.root_length, self.root_length)
        products, self.rows, self.targets, cells = sheared_entries([(0, numbered)], self.shear, shape)
        self.cells, (self.first, self.second) = cells.astype(np.intp), np.divmod(products, self.root_length)

        self.constant = lower = sparse.tril(self.precision, format="coo")
        self.analysis = analysed(
            design,
            np.append(np.arange(len(cells) + 1), len(cells) + lower.nnz),
            np.append(self.rows, lower.row),
            np.append(self.targets, lower.col),
            np.append(np.ones(len(cells)), lower.data),
            np.full(self.size, -1),
        )

    def _keys(self, rows: Array, columns: Array) -> Array:
        return np.maximum(rows, columns).astype(np.int64) * self.size + np.minimum(rows, columns)

    @cached_property
    def _pairs(self) -> tuple[Matrix, Matrix] | None:
        """The map from the weights to `grams`, and its transpose; None if it would be too large."""
        rows = compressed_rows(self.columns)
        if (np.diff(rows.indptr).astype(float) ** 2).sum() > 2 * _MOST_PAIRS:
            return None
        row_of = np.arange(rows.shape[0]).repeat(np.diff(rows.indptr))
        partners = np.arange(rows.nnz) - rows.indptr[row_of] + 1
        first = np.arange(rows.nnz).repeat(partners)
        second = first - (np.arange(len(first)) - (np.cumsum(partners) - partners)[first])
        cells = self._gram_keys.searchsorted(self._keys(rows.indices[first], rows.indices[second])) + 1
        starts = np.append(0, np.cumsum(partners))[rows.indptr]
        shape = (rows.shape[0], len(self._gram_keys) + 1)
        by_row = sparse.csr_array(
            (rows.data[first] * rows.data[second], np.minimum(cells, shape[1] - 1), starts), shape
        )
        return by_row.T, by_row

    def grams(self, weights: Array) -> Array:
        """A 0, and then the entries of M' W M on and below its diagonal."""
        if self._pairs is not None:
            return self._pairs[0] @ weights
        product = self.totals @ scale_rows(weights, self.columns)
        product = product if isinstance(product, np.ndarray) else product.tocsr()
        return np.append(0.0, dense(product[np.divmod(self._gram_keys, self.size)]).ravel())

    def by_weight(self, by_gram: Array) -> Array:
        """From derivatives in `grams` to those in the weights."""
        if self._pairs is not None:
            return self._pairs[1] @ by_gram
        lower = sparse.csr_array((by_gram[1:], np.divmod(self._gram_keys, self.size)), (self.size,) * 2)
        lower = lower.toarray() if isinstance(self.columns, np.ndarray) else lower
        return np.asarray(((self.columns @ lower) * self.columns).sum(axis=1)).ravel()

    def factor(self, root: Array, grams: Array) -> _solver.Factorisation:
        """C, factored."""
        summands = grams[self.cells] * root[self.first] * root[self.second]
        return _solver.Factorisation(self.analysis, np.append(summands, 1.0), np.ones(1))

    def determinant_slopes(
        self, factor: _solver.Factorisation, root: Array, grams: Array
    ) -> tuple[Array, Array]:
        """The derivatives of log |C| in `root` and in the weights."""
        by_summand, left, right = factor.gradient[0][:-1], root[self.first], root[self.second]
        weighted = by_summand * grams[self.cells]
        by_root = np.bincount(self.first, weighted * right, self.root_length)
        by_root += np.bincount(self.second, weighted * left, self.root_length)
        return by_root, self.by_weight(np.bincount(self.cells, by_summand * left * right, len(grams)))

    def effects(self, root: Array, unknowns: Array) -> Array:
        """T times the unknowns."""
        return np.bincount(self.shear_rows, root[self.shear.places] * unknowns[self.shear.targets], self.size)

    def on_unknowns(self, root: Array, totals: Array) -> Array:
        """T' times the columns' totals."""
        return np.bincount(self.shear.targets, root[self.shear.places] * totals[self.shear_rows], self.size)

    def root_slopes(self, totals: Array, unknowns: Array) -> Array:
        """The derivative of totals' T unknowns in `root`."""
        products = totals[self.shear_rows] * unknowns[self.shear.targets]
        return np.bincount(self.shear.places, products, self.root_length)


def _on_unknowns(design: Design, index: int, turn: Array | None) -> Matrix:
    """Z H."""
    term, incidence = design.terms[index], incidence_of(design, index)
    if turn is not None:
        incidence = incidence @ sparse.kron(turn, sparse.eye_array(term.size), "csr")
    columns = used_columns(replace(term, incidence=incidence))
    if type(term.among) is not ByMatrix:
        columns.eliminate_zeros()
        return columns
    refuse_dense_entries(columns.shape[0] * term.among.unknowns * len(term.within))
    return columns @ np.kron(np.eye(len(term.within)), term.among.spectrum[1])


def _prior_precision(design: Design, prior_rows: Matrix | None) -> tuple[Matrix, float]:
    blocks, log_determinant = [], 0.0
    for term in design.terms:
        if isinstance(term.among, WithPrecision):
            blocks += [sparse.coo_array(term.among.precision)] * len(term.within)
            log_determinant += len(term.within) * term.among.log_determinant
        else:
            blocks.append(sparse.eye_array(term.among.unknowns * len(term.within), format="coo"))
    blocks += [] if prior_rows is None else [sparse.coo_array(prior_rows.T @ prior_rows)]
    return sparse.csr_array(sparse.block_diag(blocks, format="csr")), log_determinant
