"""A dense copy of a model of moderate size, for methods that need whole matrices or their spectra."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy import linalg

from bvc._design.record import Design
from bvc._support.arrays import Array, Matrix, dense, side_by_side
from bvc._support.errors import MethodError

MAX_COMPRESSED = 3_000


@dataclass(frozen=True, eq=False)
class Compressed:
    """The reduced rows, rotated once more onto the span of [X Z], which has dimension r.

    Attributes
    ----------
    columns, weights : the rotation is Q = columns @ weights, (n', r), with orthonormal columns
    fixed : Q'X, (r, p)
    incidences : Q'Z_k for each term, (r, d_k)
    """

    columns: Matrix
    weights: Array
    fixed: Array
    incidences: list[Array]

    @property
    def size(self) -> int:
        """r, the rank of [X Z]."""
        return self.weights.shape[1]

    def rotate(self, values: Matrix) -> Array:
        """Q' times reduced rows."""
        return self.weights.T @ dense(self.columns.T @ values)

    def covariance(self, variances: Array) -> Array:
        """Q'VQ, for the variances of the ordinary terms (`mixing` already applied) and the residual."""
        matrix = variances[-1] * np.eye(self.size)
        for variance, incidence in zip(variances[:-1], self.incidences, strict=True):
            if variance:
                matrix += variance * (incidence @ incidence.T)
        return matrix


def compressed_size(design: Design) -> int:
    """The number of columns that `compress` has to factor."""
    return int(design.sizes[design.finest()].sum()) + design.fixed.rank


def compress(design: Design, purpose: str) -> Compressed:
    """The dense copy, built once. `purpose` names what needs it, for the message past the limit."""
    if "compressed" not in design.cache:
        if compressed_size(design) > MAX_COMPRESSED:
            raise MethodError(
                f"{purpose} needs dense matrices over {compressed_size(design):,} levels and coefficients; "
                f"the limit is {MAX_COMPRESSED:,}. REML, henderson1 and the Gibbs sampler go further."
            )
        finest = design.finest()
        columns = side_by_side([*(design.terms[term].incidence for term in finest), design.fixed.basis])
        weights = whitening(dense(columns.T @ columns))
        parts = [design.fixed.basis, *(term.incidence for term in design.terms)]
        fixed, *incidences = (weights.T @ dense(columns.T @ part) for part in parts)
        design.cache["compressed"] = Compressed(columns, weights, fixed, incidences)
    return cast(Compressed, design.cache["compressed"])


def whitening(gram: Array, norms: Array | None = None) -> Array:
    """T, with one column per unit of rank, such that FT is an orthonormal basis if `gram` is F'F.

    `norms` holds the squared lengths against which a remainder counts as zero.
    """
    norms = np.diag(gram) if norms is None else norms
    scaling = 1 / np.sqrt(np.where(norms > 0, norms, np.inf))
    scaled = gram * np.outer(scaling, scaling)
    if not len(gram) or scaled.diagonal().max() < 1e-10:
        return np.zeros((len(gram), 0))
    root, order, rank, _ = linalg.lapack.dpstrf(scaled, tol=1e-10)
    kept = order[:rank] - 1
    weights = np.zeros((len(gram), rank))
    weights[kept] = scaling[kept, None] * np.triu(linalg.lapack.dtrtri(root[:rank, :rank])[0])
    return weights


def orthonormal(columns: Array, against: Array | None = None) -> Array:
    """An orthonormal basis of what `columns` add to the span of the orthonormal columns `against`."""
    norms = (columns**2).sum(axis=0)
    if against is not None:
        columns = columns - against @ (against.T @ columns)
    basis = columns @ whitening(columns.T @ columns, norms)
    return np.linalg.qr(basis)[0]


def orthonormal_beyond(columns: Array, noise: Array, project: Callable[[Array], Array]) -> Array:
    """An orthonormal basis of what `columns` add to the space of a projector, by more than their `noise`.

    Cross-products would square the cancellation that a covariate far from zero brings, so none is formed.
    """
    columns = left_over(columns, project)
    basis, rank = np.empty(columns.shape, order="F"), 0
    for column, floor in zip(columns.T, noise, strict=True):
        for _ in range(2):
            column = column - basis[:, :rank] @ (basis[:, :rank].T @ column)
        if (length := np.linalg.norm(column)) > floor:
            basis[:, rank], rank = column / length, rank + 1
    return np.linalg.qr(left_over(basis[:, :rank], project))[0]


def left_over(columns: Array, project: Callable[[Array], Array]) -> Array:
    """The columns less their projection. The second pass removes the first one's rounding."""
    columns = columns - project(columns)
    return columns - project(columns)
