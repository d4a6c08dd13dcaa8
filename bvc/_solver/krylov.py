"""Conjugate gradients on I + E, for a sparse symmetric E whose diagonal is zero.

The same iteration gives solves, and by Lanczos's quadrature (Ubaru, Chen and Saad 2017) the forms
z' f(E) z of f(x) = log(1 + x) - x + x^2 / 2, with their derivatives in E.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bvc._solver.products import SparseRows, row_product
from bvc._support.arrays import Array
from bvc._support.compiling import entry_point

# So many vectors share one pass over the matrix.
LANES = 4
# In the residual's length, relative to the start. A form's error is about the square of that.
_SOLVE_TOLERANCE, _FORM_TOLERANCE = 1e-10, 1e-6
_MOST_STEPS, _MOST_KEPT_NUMBERS = 5_000, 25_000_000
_NEGLIGIBLE_ROOT = 1e-4

# Gauss and Legendre's rule for t from 0 to 1, in pieces that shrink towards the pole of 1 / (1 + t x).
_EDGES = np.append(1.0, np.append(0.75 * 3.0 ** -np.arange(28), 0.0))
_ROOTS, _SHARES = np.polynomial.legendre.leggauss(10)
_GAPS = (_EDGES[1:, None] - np.diff(_EDGES)[:, None] * (1 + _ROOTS) / 2).ravel()  # 1 - t
_NODES, _WEIGHTS = 1 - _GAPS, (-np.diff(_EDGES)[:, None] * _SHARES / 2).ravel()


@entry_point()
def _multiply(matrix: SparseRows, vectors: Array, images: Array) -> None:
    """images = matrix @ vectors. Both are (n, 1) or (n, LANES), flattened to make the stride a constant."""
    starts, columns, values, _ = matrix
    if len(vectors) == len(starts) - 1:
        for row in range(len(images)):
            images[row] = row_product(matrix, row, vectors)
        return
    one, two, three, four = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(4)  # to stay unsigned
    for row in range(len(starts) - 1):
        first = second = third = fourth = 0.0
        for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            place, value = four * columns[entry], values[entry]
            first += value * vectors[place]
            second += value * vectors[place + one]
            third += value * vectors[place + two]
            fourth += value * vectors[place + three]
        images[4 * row], images[4 * row + 1], images[4 * row + 2], images[4 * row + 3] = (
            first,
            second,
            third,
            fourth,
        )


@entry_point()
def _advance(work: Array, squares: Array, goals: Array, lengths: Array, new_squares: Array) -> None:
    """One step, in the lanes whose squared residual is above its goal. `work` is as in `_iterate`."""
    solutions, residuals, directions, images = work[0], work[1], work[2], work[3]
    for lane in range(len(squares)):
        new_squares[lane] = squares[lane]
        if not squares[lane] > goals[lane]:
            continue
        curvature = total = 0.0
        for row in range(len(images)):
            curvature += directions[row, lane] * (directions[row, lane] + images[row, lane])
        lengths[lane] = length = squares[lane] / curvature
        for row in range(len(images)):
            solutions[row, lane] += length * directions[row, lane]
            residuals[row, lane] -= length * (directions[row, lane] + images[row, lane])
            total += residuals[row, lane] * residuals[row, lane]
        new_squares[lane], kept = total, total / squares[lane]
        for row in range(len(images)):
            directions[row, lane] = residuals[row, lane] + kept * directions[row, lane]


def _iterate(
    matrix: SparseRows, right: Array, tolerance: float, visit: Callable[[int, Array], None] | None = None
) -> tuple[Array, Array, Array]:
    """The solutions, and by step and lane the step's length and the residual's square.

    `visit` is shown each step's number and residuals. A lane that has finished has lengths of 0.
    """
    solutions, residuals, directions, images = work = np.zeros((4, *right.shape))
    residuals[:] = directions[:] = right
    lengths, squares = np.zeros((2, _MOST_STEPS + 1, right.shape[1]))
    squares[0] = np.einsum("ij,ij->j", right, right)
    goals = tolerance**2 * squares[0]
    for step in range(_MOST_STEPS):
        if visit:
            visit(step, residuals.T)
        if (squares[step] <= goals).all():
            # The norm does not see an unknown whose variance is next to zero. Jacobi's step solves for it.
            return solutions + residuals, lengths[:step], squares[: step + 1]
        _multiply(matrix, directions.ravel(), images.ravel())
        _advance(work, squares[step], goals, lengths[step], squares[step + 1])
        if not (lengths[step].min() >= 0 and np.isfinite(squares[step + 1]).all()):
            raise np.linalg.LinAlgError("the matrix is not positive")
    raise np.linalg.LinAlgError("conjugate gradients do not converge")


def _in_lanes(columns: Array) -> Array:
    lanes = np.zeros((len(columns), LANES))
    lanes[:, : columns.shape[1]] = columns
    return lanes


def solve(matrix: SparseRows, right: Array) -> Array:
    """(I + E)^-1 times the columns of `right`."""
    solutions = np.empty(right.shape)
    for first in range(0, right.shape[1], LANES):
        part = right[:, first : first + LANES]
        solved = _iterate(matrix, part if part.shape[1] == 1 else _in_lanes(part), _SOLVE_TOLERANCE)[0]
        solutions[:, first : first + LANES] = solved[:, : part.shape[1]]
    return solutions


class Forms(NamedTuple):
    """A sum of forms, and its derivative in E, which is the symmetric matrix left @ right'."""

    total: float
    left: Array
    right: Array


def log_forms(matrix: SparseRows, probes: Array) -> Forms:
    """z' f(E) z, summed over at most LANES columns z.

    With u = E z and x(t) = (I + t E)^-1 u, it is the integral of t u'(u - x) from 0 to 1. Every x(t) is a
    combination of the residuals for t = 1, and a few combinations span them all.
    """
    size, starts = len(probes), np.empty((len(probes), LANES))
    _multiply(matrix, _in_lanes(probes).ravel(), starts.ravel())
    room = min(_MOST_STEPS, _MOST_KEPT_NUMBERS // (LANES * size))
    history = np.empty((LANES, room, size))

    def keep(step: int, residuals: Array) -> None:
        if step < room:
            history[:, step] = residuals

    _, lengths, squares = _iterate(matrix, starts, _FORM_TOLERANCE, keep)
    counts = {lane: count for lane, count in enumerate(np.count_nonzero(lengths, axis=0).tolist()) if count}
    mixes = {
        lane: _mixes(lengths[:count, lane], squares[: count + 1, lane]) for lane, count in counts.items()
    }
    vectors = {lane: mix[:, :room] @ history[lane, : mix.shape[1]] for lane, mix in mixes.items()}

    def add_the_rest(step: int, residuals: Array) -> None:
        for lane, count in counts.items():
            if room <= step <= count:
                vectors[lane] += np.outer(mixes[lane][:, step], residuals[lane])

    if len(lengths) >= room:  # a second run makes the residuals that found no room
        _iterate(matrix, starts, _FORM_TOLERANCE, add_the_rest)
    left, right = [np.empty((0, size))], [np.empty((0, size))]
    for lane, rows in vectors.items():
        left += [rows, probes.T[[lane]]]
        right += [probes.T[[lane]], rows[1:], rows[:1]]
    total = sum(squares[0, lane] * mix[0, 0] for lane, mix in mixes.items())
    return Forms(total, *(np.ascontiguousarray(np.concatenate(side).T) for side in (left, right)))


def _mixes(lengths: Array, squares: Array) -> Array:
    """Combinations of one lane's residuals, in rows.

    The first gives the integral of t (u - x). The others give a root of the integral of t^2 x x'.
    """
    # Over their norms the residuals are Lanczos's vectors, in which I + t E is tridiagonal.
    ratios = squares[1:] / squares[:-1]
    diagonal = 1 / lengths + np.append(0.0, (ratios / lengths)[:-1])
    beside = np.outer(np.sqrt(ratios) / lengths, _NODES)
    pivots = np.ones((len(squares), len(_NODES)))  # the last stays 1, which is Jacobi's step again
    pivots[:-1] = _GAPS + np.outer(diagonal, _NODES)
    for step in range(len(lengths) - 2, -1, -1):
        pivots[step] -= beside[step] ** 2 / pivots[step + 1]
    if not pivots.min() > 0:
        raise np.linalg.LinAlgError("the matrix is not positive")
    shifted = np.cumprod(np.vstack([np.ones(len(_NODES)), beside]) / pivots, axis=0)
    integral = (np.eye(len(squares), 1) - shifted) @ (_WEIGHTS * _NODES)
    axes, sizes, _ = np.linalg.svd(shifted * (np.sqrt(_WEIGHTS) * _NODES), full_matrices=False)
    roots = (axes * sizes)[:, sizes > _NEGLIGIBLE_ROOT]
    return np.vstack([integral, roots.T]) * np.sqrt(squares[0] / np.where(squares > 0, squares, 1.0))
