"""Quadratic forms y'Ay: their values, expectations, covariances and spectra, for any layout."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Protocol

import numpy as np
from scipy import sparse

from bvc._classical.moments.cycles import cyclic_trace
from bvc._design.compressed import MAX_COMPRESSED, Compressed
from bvc._design.record import Design
from bvc._support.arrays import Array, Matrix, dense, side_by_side
from bvc._support.errors import MethodError

DENSE_ROWS = 400


class Piece:
    """F B F' on the reduced rows. B is a matrix or its diagonal; `trace` may be given if it is known."""

    def __init__(self, outer: Matrix, middle: Matrix, trace: float | None = None) -> None:
        small = outer.shape[0] <= DENSE_ROWS
        self.outer = dense(outer) if small else outer
        self._diagonal = middle if middle.ndim == 1 else None
        if middle.ndim == 1:
            middle = np.diag(middle) if small else sparse.diags_array(middle, format="csr")
        self.middle = dense(middle) if small else middle
        self._traces: dict[int, float] = {} if trace is None else {-1: trace}

    def apply(self, values: Array) -> Array:
        """F B F' times a vector or dense columns."""
        return self.outer @ (self.middle @ (self.outer.T @ values))

    def totals(self, design: Design, term: int) -> Matrix:
        """Z'F for a term, or F itself for the residual (-1)."""
        return self.outer if term < 0 else design.terms[term].totals @ self.outer

    def trace(self, design: Design, term: int) -> float:
        """tr(F B F' Z Z')."""
        if term not in self._traces:
            totals = self.totals(design, term)
            if self._diagonal is not None and sparse.issparse(totals):
                entries = totals.tocoo(copy=False)
                self._traces[term] = float(np.sum(entries.data**2 * self._diagonal[entries.col]))
            else:
                self._traces[term] = cyclic_trace([totals, self.middle, totals.T])
        return self._traces[term]


def crossed_piece(first: Matrix, second: Matrix) -> Piece:
    """first @ second' + second @ first'."""
    identity = sparse.eye_array(first.shape[1], format="csr")
    swap = sparse.block_array([[None, identity], [identity, None]], format="csr")
    return Piece(side_by_side([first, second]), swap)


@dataclass(frozen=True, eq=False)
class Form:
    """A sum of pieces, plus `within` times the pure error: one weight, or one for each cell's squares."""

    pieces: dict[Piece, float] = field(default_factory=dict)
    within: float | Array = 0.0

    def __add__(self, other: Form) -> Form:
        pieces = dict(self.pieces)
        for piece, weight in other.pieces.items():
            pieces[piece] = pieces.get(piece, 0.0) + weight
        return Form({piece: weight for piece, weight in pieces.items() if weight}, self.within + other.within)

    def __mul__(self, factor: float) -> Form:
        return Form({piece: weight * factor for piece, weight in self.pieces.items()}, self.within * factor)

    def __sub__(self, other: Form) -> Form:
        return self + other * -1.0

    def apply(self, values: Array) -> Array:
        """A times a vector or dense columns of reduced rows."""
        return sum((w * piece.apply(values) for piece, w in self.pieces.items()), np.zeros_like(values))

    def value(self, design: Design, response: Array) -> float:
        """y'Ay."""
        total = 0.0
        for piece, weight in self.pieces.items():
            totals = piece.outer.T @ response
            total += weight * float(totals @ (piece.middle @ totals))
        weights = np.broadcast_to(self.within, design.counts.shape)[design.counts > 1]
        if not len(weights) or np.ptp(weights) <= 1e-14 * np.abs(weights).max():
            return total + float(weights[:1].sum()) * design.residual.pure_ss
        if design.residual.cell_ss is None:
            raise MethodError(
                "This method weights each cell's own sum of squares, and only their total is known. Give "
                "from_cells a column as within_ss, or use henderson3."
            )
        return total + float(self.within @ design.residual.cell_ss)

    def expectation(self, design: Design) -> Array:
        """tr(A V_k) for each component. What is only rounding is set to exactly zero."""
        terms = _terms_by_parameter(design)
        parts = [[w * piece.trace(design, term) for term in terms] for piece, w in self.pieces.items()]
        table = np.array([*parts, design.parameters.join(0.0, pure_freedom(design, self.within))])
        table = table @ design.full_mixing
        traces = table.sum(axis=0)
        rounding = np.maximum(1e-12 * np.abs(table).sum(axis=0), 1e-12 * np.abs(table).max())
        return np.where(np.abs(traces) > 10 * rounding, traces, 0.0)


def _terms_by_parameter(design: Design) -> list[int]:
    """The term of each variance, as `Piece.totals` takes it."""
    return list(design.parameters.join(np.arange(len(design.terms)), -1).tolist())


def pure_freedom(design: Design, weights: float | Array) -> float:
    """The weighted count of the pure-error degrees of freedom."""
    if isinstance(weights, np.ndarray):
        return float(weights @ (design.counts - 1))
    return float(weights * design.residual.pure_df)


class Distribution(Protocol):
    """The joint distribution of some forms under normality, at the model's own variances."""

    def covariance(self, variances: Array) -> Array:
        """Cov(q_i, q_j) = 2 tr(A_i V A_j V) + 4 mu' A_i V A_j mu."""

    def spectrum(self, weights: Array, variances: Array) -> tuple[Array, Array]:
        """Values and degrees of freedom such that weights @ q is that sum of chi-squares."""


@dataclass(frozen=True, eq=False)
class DenseForms:
    """Forms as whole matrices on r rotated rows. Outside them, form i is `outside[i]` times the identity
    on parts with `outside_df` degrees of freedom. `mean` is the rotated mean, if the forms depend on it,
    and `residual` is the place of the residual variance."""

    matrices: list[Array]
    outside: Array
    outside_df: Array
    covariance_of_rows: Callable[[Array], Array]
    residual: int
    mean: Array | None = None

    @classmethod
    def compressed(
        cls, design: Design, space: Compressed, matrices: list[Array], outside: Array, mean: Array | None
    ) -> DenseForms:
        """Forms on the span of [X Z]."""
        freedom = np.array([design.n - space.size], dtype=float)
        of_rows = partial(_mixed_covariance, design, space)
        return cls(matrices, outside[:, None], freedom, of_rows, design.parameters.residual, mean)

    def covariance(self, variances: Array) -> Array:
        rows = self.covariance_of_rows(variances)
        products = [matrix @ rows for matrix in self.matrices]
        result = 2 * np.array([[np.vdot(left, right.T) for left in products] for right in products])
        result += 2 * variances[self.residual] ** 2 * (self.outside * self.outside_df) @ self.outside.T
        if self.mean is not None:
            shifts = np.column_stack([matrix @ self.mean for matrix in self.matrices])
            result += 4 * shifts.T @ rows @ shifts
        return result

    def spectrum(self, weights: Array, variances: Array) -> tuple[Array, Array]:
        if self.mean is not None:
            raise MethodError(
                "This estimator's distribution depends on the mean. Use an invariant one, such as henderson3."
            )
        root = np.linalg.cholesky(self.covariance_of_rows(variances))
        values = np.linalg.eigvalsh(root.T @ np.tensordot(weights, self.matrices, axes=1) @ root)
        freedom = np.append(np.ones(len(values)), self.outside_df)
        return np.append(values, variances[self.residual] * weights @ self.outside), freedom


def _mixed_covariance(design: Design, space: Compressed, variances: Array) -> Array:
    return space.covariance(design.full_mixing @ variances)


@dataclass(frozen=True, eq=False)
class SparseForms:
    """Forms as sums of pieces. `mean` holds the reduced rows' mean, if the forms depend on it."""

    design: Design
    forms: list[Form]
    mean: Array | None = None

    @cached_property
    def _dense(self) -> DenseForms:
        design, identity = self.design, np.eye(len(self.design.y))
        freedom = design.counts - 1
        if len(design.y) > len(design.counts):
            freedom = np.array([design.residual.pure_df], dtype=float)
        outside = np.array([np.broadcast_to(form.within, freedom.shape) for form in self.forms])
        matrices = [form.apply(identity) for form in self.forms]
        of_rows = partial(self._times_covariance, values=identity)
        return DenseForms(matrices, outside, freedom, of_rows, design.parameters.residual, self.mean)

    def _times_covariance(self, variances: Array, values: Array) -> Array:
        result = variances[self.design.parameters.residual] * values
        for term, variance in zip(
            self.design.terms, self.design.mixing @ variances[self.design.parameters.terms], strict=True
        ):
            result += variance * (term.incidence @ (term.totals @ values))
        return result

    def covariance(self, variances: Array) -> Array:
        design = self.design
        if len(design.y) <= DENSE_ROWS:
            return self._dense.covariance(variances)
        plain = dict(zip(_terms_by_parameter(design), design.full_mixing @ variances, strict=True))
        terms = [term for term in sorted(plain) if plain[term]]
        pieces = list(dict.fromkeys(piece for form in self.forms for piece in form.pieces))
        totals = [{term: piece.totals(design, term) for term in terms} for piece in pieces]
        traces = np.zeros((len(pieces), len(pieces)))
        for i, j in itertools.combinations_with_replacement(range(len(pieces)), 2):
            for k, m in itertools.combinations_with_replacement(terms, 2):
                ring = [pieces[i].middle, totals[i][k].T, totals[j][k]]
                ring += [pieces[j].middle, totals[j][m].T, totals[i][m]]
                traces[i, j] += (1 + (k != m)) * plain[k] * plain[m] * cyclic_trace(ring)
            traces[j, i] = traces[i, j]
        weights = np.array([[form.pieces.get(piece, 0.0) for piece in pieces] for form in self.forms])
        pure = [[pure_freedom(design, a.within * b.within) for a in self.forms] for b in self.forms]
        result = 2 * weights @ traces @ weights.T + 2 * variances[design.parameters.residual] ** 2 * np.array(
            pure
        )
        if self.mean is not None:
            shifts = np.column_stack([form.apply(self.mean) for form in self.forms])
            result += 4 * shifts.T @ self._times_covariance(variances, shifts)
        return result

    def spectrum(self, weights: Array, variances: Array) -> tuple[Array, Array]:
        if len(self.design.y) > MAX_COMPRESSED:
            raise MethodError(
                f"An exact probability needs eigenvalues over {len(self.design.y):,} filled cells; the limit "
                f"is {MAX_COMPRESSED:,}. Use a simulation study."
            )
        return self._dense.spectrum(weights, variances)
