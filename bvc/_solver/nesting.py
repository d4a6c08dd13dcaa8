"""Elimination that fills nothing: a level is taken out of the unknowns that meet all that it meets.

Those *parents* are the levels that it is nested in, and its own other effects. Each step subtracts a multiple
of the child's row and column from a parent's, which keeps the determinant and the pattern. A child that meets
only its parents is thereby eliminated exactly. The others lose the strong links that slow an iteration.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bvc._support.arrays import Array, Matrix
from bvc._support.compiling import compiled, entry_point


class Steps(NamedTuple):
    """The steps, child by child. The entry at place j is the diagonal of unknown j.

    Attributes
    ----------
    order : the children, which are all the unknowns
    firsts : the first step of each, and then the number of steps
    parents, links : each step's parent, and the place at which that meets the child
    starts, targets, sources : each step's first pair, of a place in the parent's row and one in the child's
    """

    order: Array
    firsts: Array
    parents: Array
    links: Array
    starts: Array
    targets: Array
    sources: Array


def find_steps(places: Matrix) -> tuple[Steps, Array]:
    """From a symmetric CSR matrix of the links' places. Also gives which unknowns still have links after."""
    size = places.shape[0]
    order = np.argsort(np.diff(places.indptr), kind="stable").astype(np.int32)
    graph = tuple(each.astype(np.int32) for each in (places.indptr, places.indices, places.data))
    counts = np.zeros(2, dtype=np.int64)
    for _ in range(2):  # the first pass only counts
        lengths = (size + 1, counts[0], counts[0], counts[0] + 1, counts[1], counts[1])
        steps = Steps(order, *(np.zeros(length, dtype=np.int32) for length in lengths))
        is_linked = np.ones(size, dtype=bool)
        _list_steps(*graph, order.argsort(), steps, is_linked, counts)
        if not counts[0]:
            break
    return steps, is_linked


@compiled()
def _entry(starts: Array, columns: Array, row: int, column: int) -> int:
    low, high = starts[row], starts[row + 1]
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if columns[middle] < column else (low, middle)
    return low if low < starts[row + 1] and columns[low] == column else -1


@entry_point()
def _list_steps(
    starts: Array, columns: Array, places: Array, turn: Array, steps: Steps, is_linked: Array, counts: Array
) -> None:
    step, pair, has_room = 0, 0, len(steps.parents) > 0
    for number, child in enumerate(steps.order):
        has_others = False
        for link in range(starts[child], starts[child + 1]):
            parent = columns[link]
            if not is_linked[parent]:
                continue
            is_parent = turn[parent] > number
            for entry in range(starts[child], starts[child + 1] if is_parent else 0):
                other = columns[entry]
                if other != parent and is_linked[other] and _entry(starts, columns, parent, other) < 0:
                    is_parent = False
                    break
            if not is_parent:
                has_others = True
                continue
            for entry in range(starts[child], starts[child + 1]):
                if columns[entry] != parent and is_linked[columns[entry]]:
                    if has_room:
                        steps.targets[pair] = places[_entry(starts, columns, parent, columns[entry])]
                        steps.sources[pair] = places[entry]
                    pair += 1
            if has_room:
                steps.parents[step], steps.links[step], steps.starts[step + 1] = parent, places[link], pair
            step += 1
        steps.firsts[number + 1], is_linked[child] = step, has_others
    counts[0], counts[1] = step, pair


@entry_point()
def take_steps(steps: Steps, variances: Array, entries: Array, weights: Array, shared: Array) -> None:
    """In place. `weights` gets 1 / (diagonal + 1 / variance), and `shared` each link before its step."""
    for number, child in enumerate(steps.order):
        weights[child] = weight = variances[child] / (1.0 + variances[child] * entries[child])
        for step in range(steps.firsts[number], steps.firsts[number + 1]):
            shared[step] = link = entries[steps.links[step]]
            for pair in range(steps.starts[step], steps.starts[step + 1]):
                entries[steps.targets[pair]] -= weight * link * entries[steps.sources[pair]]
            entries[steps.parents[step]] -= weight * link * link
            entries[steps.links[step]] = 0.0


@entry_point()
def retrace_steps(
    steps: Steps, entries: Array, weights: Array, shared: Array, by_entry: Array, by_weight: Array
) -> None:
    """Undo the steps, and carry a function's derivatives in the entries and the weights back through them."""
    for number in range(len(steps.order) - 1, -1, -1):
        child = steps.order[number]
        weight = weights[child]
        for step in range(steps.firsts[number + 1] - 1, steps.firsts[number] - 1, -1):
            link, parent = shared[step], steps.parents[step]
            multiple, by_multiple = weight * link, -by_entry[parent] * link
            for pair in range(steps.starts[step], steps.starts[step + 1]):
                target, source = steps.targets[pair], steps.sources[pair]
                by_multiple -= by_entry[target] * entries[source]
                by_entry[source] -= multiple * by_entry[target]
                entries[target] += multiple * entries[source]
            entries[steps.links[step]] = link
            by_entry[steps.links[step]] = weight * by_multiple - multiple * by_entry[parent]
            by_weight[child] += link * by_multiple
        by_entry[child] -= weight * weight * by_weight[child]


@entry_point()
def step_vectors(steps: Steps, weights: Array, shared: Array, vectors: Array, transposed: bool) -> None:
    """Apply the steps to the rows of `vectors`; or their transposes, in reverse."""
    for count in range(len(steps.order)):
        number = len(steps.order) - 1 - count if transposed else count
        child = steps.order[number]
        for step in range(steps.firsts[number], steps.firsts[number + 1]):
            source, target = (steps.parents[step], child) if transposed else (child, steps.parents[step])
            for column in range(vectors.shape[1]):
                vectors[target, column] -= weights[child] * shared[step] * vectors[source, column]
