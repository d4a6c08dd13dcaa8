"""The part of the factorisation that depends on neither the variances nor y."""

from __future__ import annotations

from functools import cached_property
from itertools import pairwise
from typing import cast

import numpy as np
from scipy import sparse

from bvc._design.record import Design
from bvc._support.arrays import Array, Matrix, dense, indicators, scale_rows, side_by_side
from bvc._support.errors import MethodError

MAX_DENSE = 8_000
_MAX_POOLED_ENTRIES = 3e7


def longest_chain(design: Design) -> list[int]:
    """The largest term, then the largest term that it is nested in, and so on."""
    chain: list[int] = []
    candidates = list(range(len(design.terms)))
    while candidates:
        chain.append(max(candidates, key=lambda index: design.terms[index].size))
        # A term whose variance a restricted one lowers must wait for it, or V would lose its positivity.
        candidates = [
            int(parent)
            for parent in np.flatnonzero(design.nested[chain[-1]])
            if set(np.flatnonzero(design.mixing[parent])) <= {*chain, parent}
        ]
    return chain


def dense_size(design: Design) -> int:
    """The order of the dense matrix: the levels outside the longest chain, plus the fixed effects."""
    return int(design.sizes.sum() - design.sizes[longest_chain(design)].sum()) + design.fixed.rank


def structure_of(design: Design) -> Structure:
    """The structure that integrates out every term, built once per design."""
    if "structure" not in design.cache:
        if dense_size(design) > MAX_DENSE:
            raise MethodError(
                f"This needs a dense matrix of order {dense_size(design):,} (the levels that cross the "
                f"largest term, plus the fixed effects); the limit is {MAX_DENSE:,}. The Gibbs sampler "
                "and henderson1 have no such limit."
            )
        chain = longest_chain(design)
        rest = sorted(set(range(len(design.terms))) - set(chain), key=lambda k: (-design.terms[k].size, k))
        design.cache["structure"] = Structure(design, chain, rest)
    return cast(Structure, design.cache["structure"])


class Structure:
    """A chain of nested terms, eliminated in linear time, and the columns W = [Z_rest, X] that remain.

    Attributes
    ----------
    chain : terms, from the leaf (the finest) upward
    rest : the other terms, finest first, so that a restricted term precedes those that it lowers
    spans : the columns of W that each term of `rest` has
    parents : for each step of the chain, the level above each level
    sums : the matrices that add up each level's children
    crossed : W, (n', m)
    leaf_totals : B = Z_leaf' W, (d, m)
    sizes, size_index : the distinct numbers of rows in a leaf, and which one each leaf has
    within : W'(I - P_leaf) W, (m, m)
    """

    def __init__(self, design: Design, chain: list[int], rest: list[int]) -> None:
        self.chain, self.rest = chain, rest
        edges = np.cumsum([0, *(design.terms[index].size for index in rest)])
        self.spans = [slice(start, stop) for start, stop in pairwise(edges)]
        self.random_columns = int(edges[-1])
        self.width = self.random_columns + design.fixed.rank
        self.parents = [design.parent_codes(*pair) for pair in pairwise(chain)]
        self.sums = [
            indicators(codes, design.terms[parent].size).T.tocsr()
            for codes, parent in zip(self.parents, chain[1:], strict=True)
        ]
        self.crossed = side_by_side([*(design.terms[index].incidence for index in rest), design.fixed.basis])
        if not chain:
            self.within = design.fixed.gram
            return
        self.leaf = design.terms[chain[0]]
        totals = self.leaf.totals @ self.crossed if rest else design.fixed_totals(chain[0])
        self.leaf_totals = side_by_side([totals], dense_up_to=1_500)
        self.sizes, self.size_index = np.unique(self.leaf.counts, return_inverse=True)
        if isinstance(self.crossed, np.ndarray):
            means = dense(self.leaf_totals) / self.leaf.counts[:, None]
            deviations = self.crossed - self.leaf.incidence @ means
            self.within = deviations.T @ deviations
        else:
            self.within = dense(self.crossed.T @ self.crossed) - self.leaf_gram(1 / self.sizes)
            # A column that is constant within the leaves must give exact zeros, not rounding.
            lengths = np.asarray((self.crossed * self.crossed).sum(axis=0)).ravel()
            constant = np.diag(self.within) < 1e-13 * lengths
            self.within[constant], self.within[:, constant] = 0.0, 0.0

    @cached_property
    def pooled(self) -> Matrix:
        """Row s holds B_s' B_s, flattened, for the leaves of the s-th size; sparse (sizes, m * m)."""
        rows, width, count = sparse.csr_array(self.leaf_totals), self.width, len(self.sizes)
        shifted = rows.indices + width * np.repeat(self.size_index, np.diff(rows.indptr))
        spread = sparse.csr_array((rows.data, shifted, rows.indptr), shape=(rows.shape[0], count * width))
        stacked = spread.T.tocsr() @ rows
        row_in_block = np.tile(np.arange(width, dtype=np.int32) * width, count)
        flat = stacked.indices + np.repeat(row_in_block, np.diff(stacked.indptr))
        starts = stacked.indptr[np.arange(count + 1) * width]
        return sparse.csr_array((stacked.data, flat, starts), shape=(count, width * width))

    @cached_property
    def _pooling_pays(self) -> bool:
        if isinstance(self.leaf_totals, np.ndarray):
            return self.leaf_totals.size > 50_000 and len(self.sizes) * self.width**2 < self.leaf_totals.size
        pairs = (np.diff(self.leaf_totals.indptr).astype(float) ** 2).sum()
        return min(pairs, len(self.sizes) * self.width**2) < _MAX_POOLED_ENTRIES

    def leaf_gram(self, weights: Array) -> Array:
        """B' diag(w) B, for a weight that depends only on the leaf's size."""
        if self._pooling_pays:
            return (self.pooled.T @ weights).reshape(self.width, self.width)
        return dense(self.leaf_totals.T @ scale_rows(weights[self.size_index], self.leaf_totals))
