"""Between the levels of terms with a dense matrix and their unknowns.

Z H would be dense, and its cross-products would cost more than the eigendecomposition that gave H. So Z stays
sparse, and H is applied to what Z makes.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bvc._design.related import ByInverse, ByMatrix
from bvc._design.terms import Term
from bvc._support.arrays import Array, Matrix, dense
from bvc._support.errors import MethodError

MOST_DENSE_ENTRIES = 40_000_000


def used_columns(term: Term) -> Matrix:
    """Z, without the related levels that are not in the equations; or Z H, where that is sparse."""
    if isinstance(term.among, ByInverse):
        root = sparse.csr_array(term.among.root * np.isin(np.arange(term.size), term.among.used)[:, None])
        return term.incidence @ sparse.block_diag([root] * len(term.within), format="csr")
    if term.related is None or len(term.related.used) == term.size:
        return term.incidence
    firsts = term.size * np.arange(len(term.within))
    return term.incidence[:, (firsts[:, None] + term.related.used).ravel()]


def refuse_dense_entries(count: int) -> None:
    """Refuse equations of which matrices would fill this many entries."""
    if count > MOST_DENSE_ENTRIES:
        raise MethodError(
            f"The matrix of related levels would fill {count:,} entries of the equations; the limit is "
            f"{MOST_DENSE_ENTRIES:,}. Other terms, slopes, residual_by and missing traits all add to them. "
            "Use fewer levels, or a simpler model."
        )


class _Run(NamedTuple):
    """Some of the columns of M, their unknowns, and the matrix that sets the two apart, if there is one."""

    levels: slice
    unknowns: slice
    among: ByMatrix | None


@dataclass(frozen=True, eq=False)
class Bases:
    """The block-diagonal map from the unknowns to the columns of M. Without `runs` it is the identity."""

    runs: tuple[_Run, ...]

    @classmethod
    def of(cls, terms: list[Term], coefficients: int) -> Bases:
        """For these terms' `used_columns`, and then X."""
        if not any(type(term.among) is ByMatrix for term in terms):
            return cls(())
        sizes: list[tuple[int, int, ByMatrix | None]] = []
        for term in terms:
            if type(term.among) is ByMatrix:
                sizes += [(len(term.among.used), term.among.unknowns, term.among)] * len(term.within)
            else:
                sizes.append((count := term.among.unknowns * len(term.within), count, None))
        runs, level, unknown = [], 0, 0
        for levels, unknowns, among in (*sizes, (coefficients, coefficients, None)):
            runs.append(_Run(slice(level, level + levels), slice(unknown, unknown + unknowns), among))
            level, unknown = level + levels, unknown + unknowns
        return cls(tuple(runs))

    @property
    def cost(self) -> float:
        """Roughly the nanoseconds to apply it both ways."""
        return float(sum(run.among.spectrum[1].size for run in self.runs if run.among))

    def to_levels(self, unknowns: Array) -> Array:
        """H times the unknowns, which run along the first axis."""
        parts = [(run.among, unknowns[run.unknowns]) for run in self.runs]
        return (
            np.concatenate([among.spectrum[1] @ own if among else own for among, own in parts])
            if parts
            else unknowns
        )

    def to_unknowns(self, totals: Array) -> Array:
        """H' times the columns' totals."""
        parts = [(run.among, totals[run.levels]) for run in self.runs]
        return (
            np.concatenate([among.spectrum[1].T @ own if among else own for among, own in parts])
            if parts
            else totals
        )

    def of_grams(self, grams: list[tuple[int, Matrix]]) -> list[tuple[int, Matrix]]:
        """H' A H for each symmetric A. Refuses, before any work, to fill too many entries."""
        if not self.runs:
            return grams
        pairs = list(itertools.combinations_with_replacement(self.runs, 2))
        blocks = [
            [_Meeting(*pair, sparse.csr_array(gram)[pair[0].levels][:, pair[1].levels]) for pair in pairs]
            for _, gram in grams
        ]
        refuse_dense_entries(sum(block.entries for own in blocks for block in own))
        found, shape = [], (self.runs[-1].unknowns.stop,) * 2
        for (entry, _), own in zip(grams, blocks, strict=True):
            values, rows, columns = map(
                np.concatenate, zip(*(part for block in own for part in block.mapped()), strict=True)
            )
            found.append((entry, sparse.coo_array((values, (rows, columns)), shape=shape)))
        return found


class _Meeting:
    """The part of a matrix where two runs meet."""

    def __init__(self, first: _Run, second: _Run, matrix: Matrix) -> None:
        self.first, self.second, self.matrix, self.multiple = first, second, matrix, None
        # A side without a basis keeps only the rows or columns that are not zero.
        self.rows = np.arange(first.among.unknowns) if first.among else np.flatnonzero(np.diff(matrix.indptr))
        self.columns = np.arange(second.among.unknowns) if second.among else np.unique(matrix.indices)
        if first.among and first.among is second.among and matrix.nnz == len(first.among.weights):
            ratios = matrix.diagonal() / first.among.weights
            self.multiple = float(ratios[0]) if np.ptp(ratios) < 1e-12 * abs(ratios[0]) else None
        self.is_dense = bool(matrix.nnz and (first.among or second.among) and self.multiple is None)
        self.entries = self.is_dense * len(self.rows) * len(self.columns) * (1 if first is second else 2)

    def mapped(self) -> list[tuple[Array, Array, Array]]:
        """The values, rows and columns of H' A H here, and in the mirror image."""
        left, right = self.first.among, self.second.among
        if left and self.multiple is not None:
            values, rows, columns = self.multiple * left.spectrum[0], self.rows, self.columns
        elif self.is_dense:
            full = self.matrix if left else self.matrix[self.rows]
            full = full @ right.spectrum[1] if right else full[:, self.columns]
            values = dense((full.T @ left.spectrum[1]).T if left else full).ravel()
            rows, columns = self.rows.repeat(len(self.columns)), np.tile(self.columns, len(self.rows))
        else:
            values, rows, columns = (cells := self.matrix.tocoo()).data, cells.row, cells.col
        rows, columns = (
            (own + run.unknowns.start).astype(np.int32)
            for own, run in ((rows, self.first), (columns, self.second))
        )
        return [(values, rows, columns), *[(values, columns, rows)] * (self.first is not self.second)]
