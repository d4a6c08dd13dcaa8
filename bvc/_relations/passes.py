"""Compiled passes through a pedigree.

With n individuals, the number n stands for an unknown parent, and the arrays of values have a spare place
for it. In the notation of Henderson (1976), A = T^-1 D T^-T, where T is I less a half at each known parent.
"""

from __future__ import annotations

import numpy as np

from bvc._support.arrays import Array
from bvc._support.compiling import compiled, entry_point

_NONE_YET = np.int64(0)  # numba would compile a callee apart for a plain 0


@entry_point()
def count_generations(parents: Array, offspring: Array, queue: Array, generations: Array) -> int:
    """Give each individual a generation after its parents'. Returns how many are not in or above a loop.

    `offspring` holds the number of times that each is a parent, and is used up.
    """
    unknown, filled = len(parents), 0
    for individual in range(unknown):
        if offspring[individual] == 0:
            queue[filled], filled = individual, filled + 1
    for place in range(unknown):
        if place == filled:
            return filled
        for parent in parents[queue[place]]:
            offspring[parent] -= 1
            if parent != unknown and offspring[parent] == 0:
                queue[filled], filled = parent, filled + 1
    generations[unknown] = -1
    for place in range(unknown - 1, -1, -1):
        sire, dam = parents[queue[place], 0], parents[queue[place], 1]
        generations[queue[place]] = 1 + max(generations[sire], generations[dam])
    return filled


@entry_point()
def pass_down(parents: Array, order: Array, values: Array) -> None:
    """T^-1 times the columns, in place: each individual in `order` gains its parents' mean."""
    for individual in order:
        sire, dam = parents[individual, 0], parents[individual, 1]
        for column in range(values.shape[1]):
            values[individual, column] += 0.5 * (values[sire, column] + values[dam, column])


@entry_point()
def pass_up(parents: Array, order: Array, values: Array) -> None:
    """T^-T times the columns, in place: from the youngest on, each parent gains half of its offspring's."""
    for place in range(len(order) - 1, -1, -1):
        for parent in parents[order[place]]:
            for column in range(values.shape[1] if parent != len(parents) else 0):
                values[parent, column] += 0.5 * values[order[place], column]


@compiled()
def _list_ancestors(
    parents: Array, start: int, is_listed: Array, path: Array, listed: Array, count: int
) -> int:
    """Add an individual and its ancestors to the first `count` of `listed`, each after its parents."""
    path[0], depth = start, 0 if is_listed[start] else 1
    while depth:
        individual = path[depth - 1]
        sire, dam = parents[individual, 0], parents[individual, 1]
        if is_listed[sire] and is_listed[dam]:
            listed[count], is_listed[individual] = individual, True
            count, depth = count + 1, depth - 1
        else:
            path[depth], depth = dam if is_listed[sire] else sire, depth + 1
    return count


@entry_point()
def fill_inbreeding(
    parents: Array, young: Array, inbreeding: Array, scratch: tuple[Array, Array, Array, Array]
) -> None:
    """F for individuals with two known parents, all of one generation, in order of sire.

    F is half the parents' relationship. One column of A serves all the mates of a sire, and it takes one
    pass up and one down their ancestors (Colleau 2002). The unknown parent has F = -1, and counts as listed.
    """
    column, is_listed, path, listed = scratch
    first = 0
    while first < len(young):
        sire, last = parents[young[first], 0], first
        count = of_sire = _list_ancestors(parents, sire, is_listed, path, listed, _NONE_YET)
        while last < len(young) and parents[young[last], 0] == sire:
            count = _list_ancestors(parents, parents[young[last], 1], is_listed, path, listed, count)
            last += 1

        column[sire] = 1.0
        for place in range(of_sire - 1, -1, -1):
            individual = listed[place]
            father, mother = parents[individual, 0], parents[individual, 1]
            column[father] += 0.5 * column[individual]
            column[mother] += 0.5 * column[individual]
            column[individual] *= 0.5 - 0.25 * (inbreeding[father] + inbreeding[mother])
        column[len(parents)] = 0.0
        for individual in listed[:count]:
            column[individual] += 0.5 * (column[parents[individual, 0]] + column[parents[individual, 1]])

        for individual in young[first:last]:
            inbreeding[individual] = 0.5 * column[parents[individual, 1]]
        for individual in listed[:count]:
            column[individual], is_listed[individual] = 0.0, False
        first = last
