"""The rows over which a family's quantities are averaged."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from bvc._support.arrays import Array, Matrix

_NUMBERS_AT_ONCE = 1_000_000


@dataclass(frozen=True, eq=False)
class RowSpread:
    """Rows, with the share of the data that each stands for.

    Attributes
    ----------
    named : X in the user's columns
    loadings : what each parameter adds to the variance of each row's eta, (P, n)
    """

    shares: Array
    offset: Array
    named: Matrix
    loadings: Array

    def batches(self, beta: Array, width: int = 1) -> Iterator[tuple[slice, Array]]:
        """Some of the points at a time, with the fixed part of each row's eta, (S, n)."""
        step = max(_NUMBERS_AT_ONCE // (width * len(self.shares)), 1)
        for first in range(0, len(beta), step):
            yield slice(first, first + step), (self.named @ beta[first : first + step].T).T + self.offset

    def of_rows(self, rows: Array, shares: Array) -> RowSpread:
        """Only these rows, with new shares."""
        return RowSpread(shares, self.offset[rows], self.named[rows], self.loadings[:, rows])
