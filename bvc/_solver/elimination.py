"""The compiled factorisation and its solves.

The first columns, the head, are eliminated one by one. Column j then holds its pivot a, without the
1 / variance, and the entries c below it; its weight is w = 1 / (a + 1 / variance), and it takes w c c'
from the later columns. What remains is the tail, a dense matrix that LAPACK turns into its Cholesky factor.

The loops over the head also run on complex numbers, whose imaginary parts carry a derivative.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from bvc._solver.products import SparseRows, combine_rows
from bvc._support.arrays import Array
from bvc._support.compiling import compiled, entry_point, inlined, lapack_routine

# A pivot that has lost all but this fraction of its column's diagonal is only rounding.
SMALLEST_PIVOT = 1e-15
_FIRST_UNKNOWN = np.int64(0)  # numba would compile a callee apart for a plain 0

_dpotrf = lapack_routine("dpotrf", arguments=5)


class Pattern(NamedTuple):
    """Where the factor's entries are stored: the head's columns, then the whole tail by columns.

    Attributes
    ----------
    starts : each head column's first entry, which is its diagonal; then the tail's first
    rows : the row of each entry of the head
    origins, shifts, offsets : entries e <= f of a head column update the entry at
        origins[rows[e]] + offsets[shifts[e] + f]. In the tail, entry (i, j) is at origins[j] + i.
    variance_of : for each unknown, which variance adds its reciprocal to the diagonal, or -1 for none
    """

    starts: Array
    rows: Array
    origins: Array
    shifts: Array
    offsets: Array
    variance_of: Array


class Storage(NamedTuple):
    """The numbers of one factorisation.

    Attributes
    ----------
    entries : the matrix, and then its factor
    weights : w for each column; 1 in the tail
    rounding : the size below which each column's pivot means nothing
    arguments : what LAPACK is told and what it answers: "L", the tail's width, and its verdict
    """

    entries: Array
    weights: Array
    rounding: Array
    arguments: Array


def new_storage(pattern: Pattern) -> Storage:
    """Room for a factorisation."""
    size = len(pattern.origins)
    width = size - (len(pattern.starts) - 1)
    arguments = np.array([0, width, 0], dtype=np.int32)
    arguments.view(np.uint8)[0] = ord("L")
    return Storage(np.empty(len(pattern.rows) + width**2), np.ones(size), np.empty(size), arguments)


@inlined
@entry_point()
def eliminate_head(pattern: Pattern, variances: Array, entries: Array, weights: Array) -> None:
    """Eliminate the head's columns in place. The weight is written to be smooth at a variance of 0."""
    starts, rows, origins, shifts, offsets, variance_of = pattern
    for column in range(len(starts) - 1):
        pivot, end = entries[starts[column]], starts[column + 1]
        if variance_of[column] < 0:
            weight = 1.0 / pivot
        else:
            variance = variances[variance_of[column]]
            weight = variance / (1.0 + variance * pivot)
        weights[column] = weight
        for first in range(starts[column] + 1, end):
            origin, shift, scaled = origins[rows[first]], shifts[first], weight * entries[first]
            for second in range(first, end):
                entries[origin + offsets[shift + second]] -= scaled * entries[second]


@compiled()
def _diagonal_place(origins: Array, head: int, column: int) -> int:
    return origins[column] + (column if column >= head else 0)


@inlined
@entry_point()
def reduce_to_tail(
    pattern: Pattern, matrices: SparseRows, coefficients: Array, variances: Array, storage: Storage
) -> None:
    """Assemble the matrix and eliminate its head."""
    entries, weights, rounding, _ = storage
    origins, head = pattern.origins, len(pattern.starts) - 1
    combine_rows(matrices, coefficients, entries)
    for column in range(len(origins)):
        rounding[column] = SMALLEST_PIVOT * entries[_diagonal_place(origins, head, column)]
    eliminate_head(pattern, variances, entries, weights)


@inlined
@entry_point()
def factor_tail(pattern: Pattern, variances: Array, storage: Storage) -> float:
    """Finish the factorisation, and return log |matrix| + sum log variance; NaN if it is not positive."""
    entries, weights, rounding, arguments = storage
    origins, variance_of, head = pattern.origins, pattern.variance_of, len(pattern.starts) - 1
    if head < len(origins):
        for column in range(head, len(origins)):
            if variance_of[column] >= 0:
                entries[origins[column] + column] += 1.0 / variances[variance_of[column]]
        width, tail = arguments[1:].ctypes, entries[len(pattern.rows) :].ctypes
        _dpotrf(arguments.ctypes, width, tail, width, arguments[2:].ctypes)
        if arguments[2] != 0:
            return math.nan

    # Logs are slow, so the pivots are multiplied for as long as that is safe.
    logarithm, product = 0.0, 1.0
    for column in range(len(origins)):
        if column < head:
            pivot = 1.0 / weights[column]
        else:
            pivot = entries[origins[column] + column] * entries[origins[column] + column]
        if not pivot > rounding[column]:
            return math.nan
        product *= pivot * variances[variance_of[column]] if variance_of[column] >= 0 else pivot
        if not 1e-100 < product < 1e100:
            logarithm, product = logarithm + math.log(product), 1.0
    return logarithm + math.log(product)


@inlined
@compiled(reorder_sums=True)
def substitute_forward(pattern: Pattern, storage: Storage, vector: Array) -> float:
    """The first half of a solve, in place. Returns vector' matrix^-1 vector."""
    starts, rows, origins = pattern.starts, pattern.rows, pattern.origins
    entries, head, squares = storage.entries, len(starts) - 1, 0.0
    for column in range(head):
        scaled = storage.weights[column] * vector[column]
        squares += scaled * vector[column]
        for entry in range(starts[column] + 1, starts[column + 1]):
            vector[rows[entry]] -= scaled * entries[entry]
    for column in range(head, len(origins)):
        origin = origins[column]
        vector[column] = scaled = vector[column] / entries[origin + column]
        squares += scaled * scaled
        for row in range(np.uint32(column + 1), np.uint32(len(origins))):
            vector[row] -= scaled * entries[origin + row]
    return squares


@compiled(reorder_sums=True)
def substitute_backward(pattern: Pattern, storage: Storage, vector: Array, first: int) -> None:
    """The second half of a solve, in place, for the unknowns from `first` on.

    Adding standard normals over the roots of the weights beforehand adds noise of covariance matrix^-1.
    """
    starts, rows, origins = pattern.starts, pattern.rows, pattern.origins
    entries, head = storage.entries, len(starts) - 1
    for column in range(len(origins) - 1, first - 1, -1):
        total = vector[column]
        if column >= head:
            origin = origins[column]
            for row in range(np.uint32(column + 1), np.uint32(len(origins))):
                total -= entries[origin + row] * vector[row]
            vector[column] = total / entries[origin + column]
        else:
            for entry in range(starts[column] + 1, starts[column + 1]):
                total -= entries[entry] * vector[rows[entry]]
            vector[column] = total * storage.weights[column]


@entry_point()
def solve_rows(pattern: Pattern, storage: Storage, vectors: Array) -> None:
    """Replace each row of `vectors` by its solution."""
    for index in range(len(vectors)):
        substitute_forward(pattern, storage, vectors[index])
        substitute_backward(pattern, storage, vectors[index], _FIRST_UNKNOWN)


@entry_point()
def invert_head(
    pattern: Pattern, variances: Array, entries: Array, weights: Array, inverse: Array, slopes: Array
) -> None:
    """The elimination run backwards (Takahashi et al. 1973): the inverse on the pattern, given its tail.

    The head of `inverse` starts at zero. `slopes` gets the log-determinant's derivative in each head
    column's variance, in a form that does not cancel at a variance of 0.
    """
    starts, rows, origins, shifts, offsets, variance_of = pattern
    for column in range(len(starts) - 2, -1, -1):
        diagonal, end, weight = starts[column], starts[column + 1], weights[column]
        # With S the inverse of the later columns, first gather S c here, and c' S c on the diagonal.
        for first in range(diagonal + 1, end):
            origin, shift = origins[rows[first]], shifts[first]
            total = inverse[first] + inverse[origin + offsets[shift + first]] * entries[first]
            for second in range(first + 1, end):
                known = inverse[origin + offsets[shift + second]]
                total += known * entries[second]
                inverse[second] += known * entries[first]
            inverse[diagonal] += total * entries[first]
            inverse[first] = -weight * total
        if variance_of[column] >= 0:
            shrinkage = 1.0 / (1.0 + variances[variance_of[column]] * entries[diagonal])
            slopes[column] = shrinkage * (entries[diagonal] - shrinkage * inverse[diagonal])
        inverse[diagonal] = weight + weight * weight * inverse[diagonal]


@entry_point()
def solve_each(
    pattern: Pattern,
    matrices: SparseRows,
    storage: Storage,
    coefficients: Array,
    variances: Array,
    vectors: Array,
    noise: Array,
    results: Array,
) -> None:
    """One factorisation for each row of the arguments; `solve_many` describes them."""
    for index in range(len(vectors)):
        reduce_to_tail(pattern, matrices, coefficients[index], variances[index], storage)
        results[index, 0] = factor_tail(pattern, variances[index], storage)
        results[index, 1] = substitute_forward(pattern, storage, vectors[index])
        if len(noise):
            for column in range(len(storage.weights)):
                noise[index, column] /= math.sqrt(storage.weights[column])
            substitute_backward(pattern, storage, vectors[index], _FIRST_UNKNOWN)
            substitute_backward(pattern, storage, noise[index], _FIRST_UNKNOWN)


@entry_point()
def draw_last(pattern: Pattern, storage: Storage, vector: Array, normals: Array) -> None:
    """Turn each row of normals into noise of covariance matrix^-1, for as many of the last unknowns."""
    first = len(vector) - normals.shape[1]
    for index in range(len(normals)):
        for column in range(first, len(vector)):
            vector[column] = normals[index, column - first] / math.sqrt(storage.weights[column])
        substitute_backward(pattern, storage, vector, first)
        for column in range(first, len(vector)):
            normals[index, column - first] = vector[column]
