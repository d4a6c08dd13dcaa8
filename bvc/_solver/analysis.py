"""The analysis of a family of matrices that share one pattern. It is done once, before any numbers."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from bvc._solver import symbolic
from bvc._solver.elimination import Pattern
from bvc._solver.ordering import cheapest_head, minimum_degree, unavoidable_tail
from bvc._solver.products import SparseRows, as_indices, sparse_rows
from bvc._support.arrays import Array, Matrix, group_rows

_MOST_LOOKUPS = 3e8
# Up to this many numbers, scipy's overhead exceeds the work of a dense product.
_DENSE_UP_TO = 30_000


class TooLargeError(Exception):
    """The factor would need a dense matrix of order `width` or more."""

    def __init__(self, width: int) -> None:
        super().__init__(width)
        self.width = width


@dataclass(frozen=True, eq=False)
class Analysis:
    """The matrices sum_j coefficient_j A_j + diag(1 / variance).

    Attributes
    ----------
    order : the unknown at each position of the elimination
    position : the position of each unknown
    matrices : row j holds the lower triangle of A_j, at its places in the factor's storage; dense if small
    width : the order of the tail, or the length of the longest column if that is more
    cost : roughly the nanoseconds of a factorisation; never measured, so it is the same on any machine
    """

    order: Array
    position: Array
    pattern: Pattern
    matrices: Matrix
    width: int
    cost: float

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return len(self.order)

    @property
    def head(self) -> int:
        """The number of columns before the tail."""
        return len(self.pattern.starts) - 1

    @cached_property
    def compiled_matrices(self) -> SparseRows:
        """`matrices`, for compiled code."""
        return sparse_rows(self.matrices)

    @cached_property
    def by_place(self) -> Matrix:
        """`matrices` transposed, kept because scipy builds a new object for each transpose."""
        return self.matrices.T

    @cached_property
    def diagonal(self) -> Array:
        """The place of each position's diagonal entry."""
        positions = np.arange(self.size)
        return self.pattern.origins + positions * (positions >= self.head)

    def first_position(self, unknowns: slice) -> int:
        """How far back a substitution must go to reach all of these unknowns."""
        return int(self.position[unknowns].min(initial=self.size))

    def places(self, rows: Array, columns: Array) -> Array:
        """Where the entries for these pairs of unknowns are stored, or -1 outside the pattern."""
        return _places(self.pattern, self.position[rows], self.position[columns])


def analyse(
    starts: Array, rows: Array, columns: Array, values: Array, variance_of: Array, limit: int
) -> Analysis:
    """Order the unknowns and lay out the factor.

    A_j has the entries from starts[j] up to starts[j + 1], each pair of unknowns in one triangle only.
    `variance_of` is as in `Pattern`. Raises TooLargeError if the tail would be wider than `limit`.
    """
    size = len(variance_of)
    links = _links(size, rows, columns)
    if (least_tail := unavoidable_tail(size, *links)) > limit:
        raise TooLargeError(least_tail)
    order = minimum_degree(size, *links, least_tail)

    parent, counts = _walk(_reordered(links, order), np.zeros(size, dtype=np.int64))
    longest = int(counts.max(initial=-1)) + 1
    if longest > limit:
        raise TooLargeError(longest)
    # Any order that keeps children before their parents has the same fill. This one puts long columns last.
    largest_below = counts.copy()
    symbolic.carry_largest_up(parent, largest_below)
    by_length = np.argsort(largest_below, kind="stable")
    order, counts = order[by_length], counts[by_length]
    head, cost = cheapest_head(counts, limit)

    pattern = _lay_out(_reordered(links, order), counts[:head], variance_of[order])
    position = order.argsort().astype(np.int32)
    places = _places(pattern, position[rows], position[columns]).astype(np.int32)
    shape = (len(starts) - 1, len(pattern.rows) + (size - head) ** 2)
    matrices = _by_rows(starts, places, values, shape)
    return Analysis(order, position, pattern, matrices, max(size - head, longest), cost + 0.8 * len(values))


def _by_rows(starts: Array, places: Array, values: Array, shape: tuple[int, int]) -> Matrix:
    if shape[0] * shape[1] > _DENSE_UP_TO:
        return sparse.csr_array((values, places, starts.astype(np.int32)), shape=shape)
    matrix = np.zeros(shape)
    np.add.at(matrix, (np.arange(shape[0]).repeat(starts[1:] - starts[:-1]), places), values)
    return matrix


def _links(size: int, rows: Array, columns: Array) -> tuple[Array, Array]:
    """The distinct places off the diagonal."""
    if size**2 <= _DENSE_UP_TO + 8 * len(rows):
        is_linked = np.zeros(size**2, dtype=bool)
        is_linked[rows.astype(np.intp) * size + columns] = True
        is_linked[:: size + 1] = False
        rows, columns = np.divmod(is_linked.nonzero()[0], size)
        return rows, columns
    members = group_rows([rows, columns], [size, size], len(rows))[1]
    rows, columns = rows[members], columns[members]
    return rows[rows != columns], columns[rows != columns]


def _reordered(links: tuple[Array, Array], order: Array) -> tuple[Array, Array]:
    """The starts of the rows and the columns of the entries below the diagonal, in a new order."""
    position = order.argsort().astype(np.int32)
    first, second = position[links[0]], position[links[1]]
    rows, columns = np.maximum(first, second), np.minimum(first, second)
    # numpy sorts short integers in linear time.
    by_row = (rows.astype(np.uint16) if len(order) < 2**16 else rows).argsort(kind="stable")
    return np.bincount(rows + 1, minlength=len(order) + 1).cumsum(), columns[by_row].astype(np.int64)


def _walk(matrix: tuple[Array, Array], cursors: Array, rows: Array | None = None) -> tuple[Array, Array]:
    parent, marks = np.full((2, len(cursors)), -1, dtype=np.int64)
    symbolic.walk_rows(*matrix, parent, marks, cursors, np.empty(0, np.uint32) if rows is None else rows)
    return parent, cursors


def _lay_out(matrix: tuple[Array, Array], counts: Array, variance_of: Array) -> Pattern:
    size, head = len(variance_of), len(counts)
    starts = np.concatenate([[0], counts + 1]).cumsum()
    rows = np.empty(starts[-1], dtype=np.uint32)
    rows[starts[:-1]] = np.arange(head)
    _walk(matrix, starts[:-1] + 1, rows)

    # An entry whose row lies in the head needs a lookup for itself and for each entry below it.
    needs_lookups = rows < head
    needs_lookups[starts[:-1]] = False
    lookups = int((starts[1:].repeat(counts + 1) - np.arange(len(rows)))[needs_lookups].sum())
    if lookups > _MOST_LOOKUPS:
        raise TooLargeError(size)
    shifts, offsets = np.zeros(len(rows), np.uint32), np.concatenate([rows, np.empty(lookups, np.uint32)])
    # The shifts count from an entry, so they are never negative: the lookups come after all rows.
    symbolic.look_up_pairs(as_indices(starts), rows, shifts, offsets)
    origins = np.concatenate([starts[:-1], starts[-1] - head + (size - head) * np.arange(size - head)])
    return Pattern(
        as_indices(starts), rows, as_indices(origins), shifts, offsets, variance_of.astype(np.int32)
    )


def _places(pattern: Pattern, first: Array, second: Array) -> Array:
    size, head = len(pattern.origins), len(pattern.starts) - 1
    rows, columns = np.maximum(first, second), np.minimum(first, second)
    places = pattern.origins[columns].astype(np.int64) + rows
    in_head = (columns < head).nonzero()[0]
    keys = (np.arange(head) * size).repeat(pattern.starts[1:] - pattern.starts[:-1]) + pattern.rows
    wanted = columns[in_head].astype(np.int64) * size + rows[in_head]
    if head * size <= _DENSE_UP_TO + 8 * len(wanted):
        place_of = np.full(head * size, -1)
        place_of[keys] = np.arange(len(keys))
        places[in_head] = place_of[wanted]
        return places
    nearest = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    places[in_head] = np.where(keys[nearest] == wanted, nearest, -1)
    return places
