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

from bvc._design.terms import Term
from bvc._structures.covariances.among import Eigenbasis
from bvc._structures.covariances.residual import Entries
from bvc._support.arrays import Array, Matrix, dense, nonzero_entries, side_by_side
from bvc._support.errors import MethodError

MOST_DENSE_ENTRIES = 40_000_000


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
    basis: Eigenbasis | None


@dataclass(frozen=True, eq=False)
class Bases:
    """The block-diagonal map from the unknowns to the columns of M. Without `runs` it is the identity."""

    runs: tuple[_Run, ...]

    @classmethod
    def of(cls, terms: list[Term], coefficients: int) -> Bases:
        """For these terms' `picked` columns, and then X."""
        if not any(term.among.basis for term in terms):
            return cls(())
        sizes: list[tuple[int, int, Eigenbasis | None]] = []
        for term in terms:
            if basis := term.among.basis:
                sizes += [(len(basis.weights), len(basis.values), basis)] * len(term.within)
            else:
                sizes.append((count := term.among.unknowns * len(term.within), count, None))
        runs, level, unknown = [], 0, 0
        for levels, unknowns, basis in (*sizes, (coefficients, coefficients, None)):
            runs.append(_Run(slice(level, level + levels), slice(unknown, unknown + unknowns), basis))
            level, unknown = level + levels, unknown + unknowns
        return cls(tuple(runs))

    @property
    def cost(self) -> float:
        """Roughly the nanoseconds to apply it both ways."""
        return float(sum(run.basis.vectors.size for run in self.runs if run.basis))

    def to_levels(self, unknowns: Array) -> Array:
        """H times the unknowns, which run along the first axis."""
        if not self.runs:
            return unknowns
        parts = ((run.basis, unknowns[run.unknowns]) for run in self.runs)
        return np.concatenate([basis.vectors @ part if basis else part for basis, part in parts])

    def to_unknowns(self, totals: Array) -> Array:
        """H' times the columns' totals."""
        if not self.runs:
            return totals
        parts = ((run.basis, totals[run.levels]) for run in self.runs)
        return np.concatenate([basis.vectors.T @ part if basis else part for basis, part in parts])

    def on_unknowns(self, columns: Matrix) -> Matrix:
        """M H itself, for rows whose weights change."""
        if not self.runs:
            return columns
        refuse_dense_entries(columns.shape[0] * sum(len(run.basis.values) for run in self.runs if run.basis))
        parts = ((run.basis, columns[:, run.levels]) for run in self.runs)
        return side_by_side([part @ basis.vectors if basis else part for basis, part in parts])

    def of_grams(self, grams: Entries) -> Entries:
        """H' A H for each A. Refuses, before any work, to fill too many entries."""
        if not self.runs:
            return grams
        meetings, shape = [], (self.runs[-1].levels.stop,) * 2
        for number in np.unique(grams.numbers):
            _, rows, columns, values = (field[grams.numbers == number] for field in grams)
            lower = sparse.csr_array((values, (rows, columns)), shape)
            gram = (lower + sparse.tril(lower, -1).T).tocsr()
            for earlier, later in itertools.combinations_with_replacement(self.runs, 2):
                meetings.append((number, _Meeting(later, earlier, gram[later.levels][:, earlier.levels])))
        refuse_dense_entries(sum(meeting.entries for _, meeting in meetings))
        return Entries.joined([meeting.mapped(number) for number, meeting in meetings])


class _Meeting:
    """The part of a matrix where two runs meet."""

    def __init__(self, first: _Run, second: _Run, matrix: Matrix) -> None:
        self.first, self.second, self.matrix, self.multiple = first, second, matrix, None
        # A side without a basis keeps only the rows or columns that are not zero.
        self.rows = (
            np.arange(len(first.basis.values)) if first.basis else np.flatnonzero(np.diff(matrix.indptr))
        )
        self.columns = np.arange(len(second.basis.values)) if second.basis else np.unique(matrix.indices)
        if first.basis and first.basis is second.basis and matrix.nnz == len(first.basis.weights):
            ratios = matrix.diagonal() / first.basis.weights
            self.multiple = float(ratios[0]) if np.ptp(ratios) < 1e-12 * abs(ratios[0]) else None
        self.is_dense = bool(matrix.nnz and (first.basis or second.basis) and self.multiple is None)
        self.entries = self.is_dense * len(self.rows) * len(self.columns) * (1 if first is second else 2)

    def mapped(self, number: int) -> Entries:
        """Those of H' A H here."""
        left, right = self.first.basis, self.second.basis
        if left and self.multiple is not None:
            values, rows, columns = self.multiple * left.values, self.rows, self.columns
        elif self.is_dense:
            full = self.matrix if left else self.matrix[self.rows]
            full = full @ right.vectors if right else full[:, self.columns]
            values = dense((full.T @ left.vectors).T if left else full).ravel()
            rows, columns = self.rows.repeat(len(self.columns)), np.tile(self.columns, len(self.rows))
        else:
            rows, columns, values = nonzero_entries(self.matrix)
        rows = (rows + self.first.unknowns.start).astype(np.int32)
        columns = (columns + self.second.unknowns.start).astype(np.int32)
        kept = rows >= columns
        return Entries(np.full(kept.sum(), number, dtype=np.int32), rows[kept], columns[kept], values[kept])
