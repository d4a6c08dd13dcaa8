"""One member of a family, factored: its solves, its inverse, and the derivatives of its log-determinant."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from bvc._solver import elimination
from bvc._solver.family import Family
from bvc._solver.tail import Tail
from bvc._support.arrays import Array, Matrix

# An imaginary step this small changes no digit of the real part (Squire and Trapp 1998).
_STEP = 1e-30
_NUMBERS_AT_ONCE = 5_000_000


class Factorisation:
    """sum_j coefficients[j] A_j + diag(1 / variance). A variance may be tiny, but not zero.

    Attributes
    ----------
    log_determinant : log |matrix| + sum log variance over the unknowns, which is finite at a variance of 0

    Raises numpy's LinAlgError if the matrix is not numerically positive.
    """

    def __init__(self, family: Family, coefficients: Array, variances: Array) -> None:
        self.family, self.coefficients, self.variances = family, coefficients, variances
        pattern = family.pattern
        self._storage = storage = elimination.new_storage(pattern)
        elimination.reduce_to_tail(pattern, family.compiled_matrices, coefficients, variances, storage)
        self._unfactored_tail = self._tail_of(storage.entries).copy(order="F")
        self.log_determinant = elimination.factor_tail(pattern, variances, storage)
        if not np.isfinite(self.log_determinant):
            raise np.linalg.LinAlgError("the matrix is not positive")

    def _tail_of(self, entries: Array) -> Array:
        width = self.family.size - self.family.head
        return entries[len(self.family.pattern.rows) :].reshape(width, width).T

    def solve(self, right: Array) -> Array:
        """matrix^-1 times the columns of `right`."""
        vectors = np.ascontiguousarray(right[self.family.order].T, dtype=float)
        elimination.solve_rows(self.family.pattern, self._storage, vectors)
        return vectors.T[self.family.position]

    def noise(self, wanted: slice, count: int, rng: np.random.Generator) -> Array:
        """Rows of normal draws whose covariance is the part of matrix^-1 for these unknowns."""
        family, first = self.family, self.family.first_position(wanted)
        normals = rng.standard_normal((count, family.size - first))
        elimination.draw_last(family.pattern, self._storage, np.empty(family.size), normals)
        return normals[:, family.position[wanted] - first]

    @cached_property
    def _tail(self) -> Tail:
        variance_of = self.family.pattern.variance_of[self.family.head :]
        precisions = np.where(variance_of >= 0, 1 / self.variances[variance_of], 0.0)
        return Tail(self._unfactored_tail, self._tail_of(self._storage.entries), precisions)

    @cached_property
    def _inverted(self) -> tuple[Array, Array]:
        """The inverse on the pattern, and the log-determinant's derivative in each unknown's variance."""
        family, (entries, weights, *_) = self.family, self._storage
        inverse, slopes = np.zeros(len(entries)), np.zeros(family.size)
        if family.head < family.size:
            self._tail_of(inverse)[:], slopes[family.head :] = self._tail.inverse, self._tail.slopes
        elimination.invert_head(family.pattern, self.variances, entries, weights, inverse, slopes)
        return inverse, slopes

    @cached_property
    def gradient(self) -> tuple[Array, Array]:
        """The derivatives of the log-determinant in the coefficients and in the variances."""
        return self._gathered(*self._inverted)

    def _gathered(self, inverse: Array, slopes: Array) -> tuple[Array, Array]:
        """Both may have a first axis of directions."""
        # Only one triangle is stored, so every entry but the diagonal's counts twice.
        doubled = 2 * inverse.T
        doubled[self.family.diagonal] /= 2
        has_variance = self.family.pattern.variance_of[:, None] == np.arange(len(self.variances))
        return (self.family.matrices @ doubled).T, slopes @ has_variance

    def gradient_changes(self, coefficient_changes: Array, variance_changes: Array) -> tuple[Array, Array]:
        """The derivative of `gradient` in the direction of each row, carried forward through both passes."""
        family, pattern, head = self.family, self.family.pattern, self.family.head
        if (
            len(variance_changes) > 1
            and len(variance_changes) * len(self._storage.entries) > _NUMBERS_AT_ONCE / 50
        ):
            singly = map(self.gradient_changes, coefficient_changes[:, None], variance_changes[:, None])
            by_coefficient, by_variance = map(np.vstack, zip(*singly, strict=True))
            return by_coefficient, by_variance

        assembled = family.by_place @ np.vstack([self.coefficients, _STEP * coefficient_changes]).T
        inverse_changes = np.empty((len(variance_changes), len(assembled)))
        slopes = np.zeros((len(variance_changes), family.size), dtype=complex)
        for direction, variances in enumerate(self.variances + 1j * _STEP * variance_changes):
            entries, inverse = np.zeros((2, len(assembled)), dtype=complex)
            entries.real, entries.imag = assembled[:, 0], assembled[:, 1 + direction]
            weights = np.empty(head, dtype=complex)
            elimination.eliminate_head(pattern, variances, entries, weights)
            if head < family.size:
                own_changes = np.append(variances.imag, 0.0)[pattern.variance_of[head:]]
                changes = self._tail.changes(self._tail_of(entries).imag, own_changes)
                self._tail_of(inverse).real = self._tail.inverse
                self._tail_of(inverse).imag, slopes.imag[direction, head:] = changes
            elimination.invert_head(pattern, variances, entries, weights, inverse, slopes[direction])
            inverse_changes[direction] = inverse.imag
        by_coefficient, by_variance = self._gathered(inverse_changes, slopes.imag)
        return by_coefficient / _STEP, by_variance / _STEP

    def inverse_forms(self, vectors: Matrix, first: int = 0) -> Array:
        """v' matrix^-1 v for each row v of a sparse matrix, whose columns are unknowns from `first` on."""
        rows = sparse.csr_array(vectors)
        rows = sparse.csr_array(
            (rows.data, rows.indices + first, rows.indptr), (rows.shape[0], self.family.size)
        )
        pairs = np.cumsum(np.diff(rows.indptr).astype(float) ** 2)
        edges = np.flatnonzero(np.diff(pairs // _NUMBERS_AT_ONCE)) + 1
        parts = zip([0, *edges], [*edges, rows.shape[0]], strict=True)
        return np.concatenate([self._forms_of(rows[start:stop]) for start, stop in parts])

    def _forms_of(self, rows: Matrix) -> Array:
        lengths = np.diff(rows.indptr)
        row_of = np.repeat(np.arange(len(lengths)), lengths)
        partners = lengths[row_of]
        first = np.repeat(np.arange(rows.nnz), partners)
        second = np.arange(len(first)) - np.repeat(
            np.cumsum(partners) - partners - rows.indptr[row_of], partners
        )
        known = self._inverse_at(rows.indices[first], rows.indices[second])
        return np.bincount(row_of[first], rows.data[first] * known * rows.data[second], len(lengths))

    def _inverse_at(self, rows: Array, columns: Array) -> Array:
        """Entries of the inverse. Those outside the pattern take a solve for each of a few columns."""
        family = self.family
        places = family.places(rows, columns)
        values, outside = self._inverted[0][places], np.flatnonzero(places < 0)
        if not len(outside):
            return values
        rows, columns = rows[outside], columns[outside]
        wanted = np.bincount(np.append(rows, columns))
        swap = (wanted[rows] > wanted[columns]) | ((wanted[rows] == wanted[columns]) & (rows > columns))
        rows, columns = np.where(swap, columns, rows), np.where(swap, rows, columns)
        solved, which = np.unique(columns, return_inverse=True)
        step = max(_NUMBERS_AT_ONCE // family.size, 1)
        for start in range(0, len(solved), step):
            units = np.arange(family.size)[:, None] == solved[start : start + step]
            own = (which >= start) & (which < start + step)
            values[outside[own]] = self.solve(units)[rows[own], which[own] - start]
        return values


def solve_many(
    family: Family, coefficients: Array, variances: Array, right: Array, normals: Array | None = None
) -> tuple[Array, Array, Array, Array]:
    """Factor one member of the family for each row of the arguments.

    Returns the log-determinants, which are NaN where the matrix is not positive; right' matrix^-1 right;
    and, given standard normals, the solutions and draws whose covariance is matrix^-1.
    """
    vectors = np.ascontiguousarray(right[:, family.order], dtype=float)
    noise = np.empty((0, family.size)) if normals is None else np.array(normals, order="C")
    results, storage = np.empty((len(vectors), 2)), elimination.new_storage(family.pattern)
    numbers = map(np.ascontiguousarray, (coefficients, variances))
    elimination.solve_each(
        family.pattern, family.compiled_matrices, storage, *numbers, vectors, noise, results
    )
    return results[:, 0], results[:, 1], vectors[: len(noise), family.position], noise[:, family.position]
