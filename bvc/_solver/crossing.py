"""The analysis of matrices whose factor would be too full. They are solved by iteration instead.

The *border* has the few unknowns that meet very many others. The rest are the *inner* ones, and come first.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bvc._solver.nesting import Steps, find_steps
from bvc._solver.products import as_indices
from bvc._support.arrays import Array, Matrix

_NANOSECONDS_A_PLACE = 150.0


class Group(NamedTuple):
    """Inner unknowns that have one variance. Groups with the same `seed` and length get the same signs."""

    unknowns: slice
    seed: int


class Links(NamedTuple):
    """The entries among the inner unknowns that `Steps` leave, with those unknowns numbered afresh.

    Attributes
    ----------
    unknowns : the position of each
    places, rows, columns : the entries below the diagonal
    both : a CSR matrix of both triangles, whose values say which of those entries stands there
    """

    unknowns: Array
    places: Array
    rows: Array
    columns: Array
    both: Matrix


@dataclass(frozen=True, eq=False)
class Crossing:
    """The matrices of `Analysis`, stored as the diagonal and then the entries below it, row by row.

    Attributes
    ----------
    rows, columns : the positions of the entry at each place
    variance_of : for each position, as in `Pattern`. Every inner unknown has a variance.
    inner : the number of inner unknowns
    """

    order: Array
    position: Array
    rows: Array
    columns: Array
    matrices: Matrix
    variance_of: Array
    inner: int
    groups: Sequence[Group]
    steps: Steps
    links: Links

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return len(self.order)

    @property
    def cost(self) -> float:
        """Roughly the nanoseconds of a factorisation."""
        return _NANOSECONDS_A_PLACE * len(self.rows)

    def places(self, rows: Array, columns: Array) -> Array:
        """Where the entries for these pairs of unknowns are stored, or -1 outside the pattern."""
        size, first, second = self.size, self.position[rows], self.position[columns]
        keys, wanted = _keys(self.rows[size:], self.columns[size:], size), _keys(first, second, size)
        below = keys.searchsorted(wanted)
        return np.where(
            first == second, first, np.where(np.append(keys, -1)[below] == wanted, size + below, -1)
        )

    def probes(self, number: int) -> list[Array]:
        """A set of random signs on the linked unknowns: a vector for each group, which is zero on the others.

        One vector for all groups would make the estimate follow the root of a variance, whose slope at zero
        is infinite.
        """
        vectors = []
        for unknowns, seed in self.groups:
            signs, rng = np.zeros(self.size), np.random.default_rng([seed, number])
            signs[unknowns] = 2.0 * rng.integers(2, size=unknowns.stop - unknowns.start) - 1
            vectors.append(signs[self.order[self.links.unknowns]])
        return [vector for vector in vectors if vector.any()]


def _keys(first: Array, second: Array, size: int) -> Array:
    return np.maximum(first, second).astype(np.int64) * size + np.minimum(first, second)


def analyse_crossing(
    starts: Array, rows: Array, columns: Array, values: Array, variance_of: Array, groups: Sequence[Group]
) -> Crossing:
    """The arguments are those of `analyse`. The unknowns outside the `groups` form the border."""
    size, in_border = len(variance_of), np.ones(len(variance_of), dtype=bool)
    for group in groups:
        in_border[group.unknowns] = False
    order, inner = np.argsort(in_border, kind="stable"), size - int(in_border.sum())
    position = order.argsort().astype(np.int32)
    first, second = position[rows], position[columns]
    is_below = first != second
    later, earlier = np.tril_indices(size - inner, -1)
    within_border = _keys(inner + later, inner + earlier, size)
    wanted = _keys(first[is_below], second[is_below], size)
    keys = np.sort(np.append(wanted, within_border))
    keys = keys[np.diff(keys, prepend=-1) > 0]
    first[is_below] = size + keys.searchsorted(wanted)
    matrices = sparse.csr_array((values, first, starts.astype(np.int32)), (len(starts) - 1, size + len(keys)))
    rows, columns = (as_indices(np.append(np.arange(size), each)) for each in np.divmod(keys, size))

    places = size + np.flatnonzero(rows[size:] < inner)
    steps, is_linked = find_steps(_mirrored(places, rows[places], columns[places], inner))
    places = places[is_linked[rows[places]] & is_linked[columns[places]]]
    number = as_indices(np.cumsum(is_linked) - is_linked)
    ends = number[rows[places]], number[columns[places]]
    both = _mirrored(np.arange(len(places)), *ends, int(is_linked.sum()))
    links = Links(np.flatnonzero(is_linked), places, *ends, both)
    return Crossing(order, position, rows, columns, matrices, variance_of[order], inner, groups, steps, links)


def _mirrored(values: Array, rows: Array, columns: Array, size: int) -> Matrix:
    """Both triangles, with each row in order."""
    ends = np.append(rows, columns).view(np.int32), np.append(columns, rows).view(np.int32)
    return sparse.csr_array((np.tile(values, 2), ends), (size, size))
