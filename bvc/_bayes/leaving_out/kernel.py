"""The solver's steps for many sets of coefficients, with chosen entries of each inverse; compiled."""

from __future__ import annotations

import numpy as np

from bvc._solver import elimination
from bvc._solver.analysis import Analysis
from bvc._solver.elimination import Pattern, Storage
from bvc._solver.products import SparseRows
from bvc._support.arrays import Array
from bvc._support.compiling import entry_point, lapack_routine

_dpotri = lapack_routine("dpotri", arguments=5)
_FIRST_UNKNOWN = np.int64(0)


def solve_and_invert(
    analysis: Analysis, coefficients: Array, right: Array, wants_inverse: bool
) -> tuple[Array, Array, Array]:
    """For each column of the arguments: the log-determinant or NaN, the solution, and the inverse.

    The inverse is on the pattern, at `Analysis.places`. No unknown may have a variance of its own.
    """
    storage, count = elimination.new_storage(analysis.pattern), right.shape[1]
    vectors, logs = np.ascontiguousarray(right[analysis.order].T), np.empty(count)
    inverses = np.zeros((count, len(storage.entries) * wants_inverse))
    if analysis.size:
        by_draw, matrices = np.ascontiguousarray(coefficients.T), analysis.compiled_matrices
        _each(analysis.pattern, matrices, storage, by_draw, vectors, inverses, logs)
    else:
        logs[:] = 0.0
    return logs, vectors.T[analysis.position], inverses.T


@entry_point()
def _each(
    pattern: Pattern,
    matrices: SparseRows,
    storage: Storage,
    coefficients: Array,
    vectors: Array,
    inverses: Array,
    logs: Array,
) -> None:
    entries, weights, unused, arguments = storage
    tail = len(pattern.rows)
    for draw in range(len(vectors)):
        elimination.reduce_to_tail(pattern, matrices, coefficients[draw], unused, storage)
        logs[draw] = elimination.factor_tail(pattern, unused, storage)
        elimination.substitute_forward(pattern, storage, vectors[draw])
        elimination.substitute_backward(pattern, storage, vectors[draw], _FIRST_UNKNOWN)
        inverse = inverses[draw]
        if not len(inverse):
            continue
        if tail < len(entries):
            for place in range(tail, len(entries)):
                inverse[place] = entries[place]
            width = arguments[1:].ctypes
            _dpotri(arguments.ctypes, width, inverse[tail:].ctypes, width, arguments[2:].ctypes)
        elimination.invert_head(pattern, unused, entries, weights, inverse, unused)
