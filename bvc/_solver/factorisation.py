"""One member of a family, factored: its solves, its inverse, and the derivatives of its log-determinant."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from bvc._solver import elimination
from bvc._solver.analysis import Analysis
from bvc._solver.factored import Factored
from bvc._solver.tail import Tail
from bvc._support.arrays import Array, Matrix

# An imaginary step this small changes no digit of the real part (Squire and Trapp 1998).
_STEP = 1e-30


class Factorisation(Factored):
    """The exact one, by elimination."""

    analysis: Analysis

    def __init__(self, analysis: Analysis, coefficients: Array, variances: Array) -> None:
        self.analysis, self.coefficients, self.variances = analysis, coefficients, variances
        pattern = analysis.pattern
        self._storage = storage = elimination.new_storage(pattern)
        elimination.reduce_to_tail(pattern, analysis.compiled_matrices, coefficients, variances, storage)
        self._unfactored_tail = self._tail_of(storage.entries).copy(order="F")
        self._log_determinant = elimination.factor_tail(pattern, variances, storage)
        if not np.isfinite(self._log_determinant):
            raise np.linalg.LinAlgError("the matrix is not positive")

    @property
    def log_determinant(self) -> float:
        return self._log_determinant

    def _tail_of(self, entries: Array) -> Array:
        width = self.analysis.size - self.analysis.head
        return entries[len(self.analysis.pattern.rows) :].reshape(width, width).T

    def solve(self, right: Array) -> Array:
        vectors = np.ascontiguousarray(right[self.analysis.order].T, dtype=float)
        elimination.solve_rows(self.analysis.pattern, self._storage, vectors)
        return vectors.T[self.analysis.position]

    def noise(self, wanted: slice, count: int, rng: np.random.Generator) -> Array:
        """Rows of normal draws whose covariance is the part of matrix^-1 for these unknowns."""
        analysis, first = self.analysis, self.analysis.first_position(wanted)
        normals = rng.standard_normal((count, analysis.size - first))
        elimination.draw_last(analysis.pattern, self._storage, np.empty(analysis.size), normals)
        return normals[:, analysis.position[wanted] - first]

    @cached_property
    def _tail(self) -> Tail:
        variance_of = self.analysis.pattern.variance_of[self.analysis.head :]
        precisions = np.where(variance_of >= 0, 1 / self.variances[variance_of], 0.0)
        return Tail(self._unfactored_tail, self._tail_of(self._storage.entries), precisions)

    @cached_property
    def _inverted(self) -> tuple[Array, Array]:
        """The inverse on the pattern, and the log-determinant's derivative in each unknown's variance."""
        analysis, (entries, weights, *_) = self.analysis, self._storage
        inverse, slopes = np.zeros(len(entries)), np.zeros(analysis.size)
        if analysis.head < analysis.size:
            self._tail_of(inverse)[:], slopes[analysis.head :] = self._tail.inverse, self._tail.slopes
        elimination.invert_head(analysis.pattern, self.variances, entries, weights, inverse, slopes)
        return inverse, slopes

    @cached_property
    def gradient(self) -> tuple[Array, Array]:
        return self._gathered(*self._inverted)

    def _gathered(self, inverse: Array, slopes: Array) -> tuple[Array, Array]:
        analysis = self.analysis
        # Only one triangle is stored, so every entry but the diagonal's counts twice.
        doubled = 2 * inverse
        doubled[analysis.diagonal] = inverse[analysis.diagonal]
        by_variance = np.bincount(analysis.pattern.variance_of + 1, slopes, len(self.variances) + 1)[1:]
        return analysis.matrices @ doubled, by_variance

    def gradient_changes(self, coefficient_changes: Array, variance_changes: Array) -> tuple[Array, Array]:
        """The derivative of `gradient` in the direction of each row, carried forward through both passes."""
        by_coefficient, by_variance = np.empty(coefficient_changes.shape), np.empty(variance_changes.shape)
        passes = self._changed_inverses(_STEP * coefficient_changes, _STEP * variance_changes)
        for direction, changes in enumerate(passes):
            by_coefficient[direction], by_variance[direction] = self._gathered(*changes)
        return by_coefficient / _STEP, by_variance / _STEP

    def _changed_inverses(
        self, coefficient_steps: Array, variance_steps: Array
    ) -> Iterator[tuple[Array, Array]]:
        """The changes of `_inverted` for each row of small steps. Each overwrites the one before."""
        analysis, pattern, head = self.analysis, self.analysis.pattern, self.analysis.head
        in_head = slice(len(pattern.rows))
        # The head's elimination only writes to the tail, so the tail's real part need not be assembled.
        assembled = (analysis.by_place @ self.coefficients)[in_head]
        entries, inverse = np.zeros((2, len(self._storage.entries)), dtype=complex)
        weights, slopes = np.empty(head, dtype=complex), np.zeros(analysis.size, dtype=complex)
        if head < analysis.size:
            self._tail_of(inverse).real = self._tail.inverse
        for steps, variances in zip(coefficient_steps, self.variances + 1j * variance_steps, strict=True):
            entries.real[in_head], inverse[in_head] = assembled, 0.0
            entries.imag = analysis.by_place @ steps if steps.any() else 0.0
            elimination.eliminate_head(pattern, variances, entries, weights)
            if head < analysis.size:
                tail_steps = np.append(variances.imag, 0.0)[pattern.variance_of[head:]]
                changes = self._tail.changes(self._tail_of(entries).imag, tail_steps)
                self._tail_of(inverse).imag, slopes.imag[head:] = changes
            elimination.invert_head(pattern, variances, entries, weights, inverse, slopes)
            yield inverse.imag, slopes.imag

    def inverse_forms(self, vectors: Matrix, first: int = 0) -> Array:
        return self._forms_from(self._inverted[0], vectors, first)


def solve_many(
    analysis: Analysis, coefficients: Array, variances: Array, right: Array, normals: Array | None = None
) -> tuple[Array, Array, Array, Array]:
    """Factor one member of the family for each row of the arguments.

    Returns the log-determinants, which are NaN where the matrix is not positive; right' matrix^-1 right;
    and, given standard normals, the solutions and draws whose covariance is matrix^-1.
    """
    vectors = np.ascontiguousarray(right[:, analysis.order], dtype=float)
    noise = np.empty((0, analysis.size)) if normals is None else np.array(normals, order="C")
    results, storage = np.empty((len(vectors), 2)), elimination.new_storage(analysis.pattern)
    numbers = map(np.ascontiguousarray, (coefficients, variances))
    elimination.solve_each(
        analysis.pattern, analysis.compiled_matrices, storage, *numbers, vectors, noise, results
    )
    return results[:, 0], results[:, 1], vectors[: len(noise), analysis.position], noise[:, analysis.position]
