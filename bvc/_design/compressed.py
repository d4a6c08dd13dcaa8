"""A dense copy of a model of moderate size, for methods that need whole matrices or their spectra."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bvc._design.record import Design
from bvc._structures.parameters import Parameters
from bvc._support.arrays import Array, Matrix, dense, side_by_side
from bvc._support.errors import MethodError
from bvc._support.memory import once_per_layout
from bvc._support.subspaces import whitening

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
    parameters: Parameters

    @property
    def size(self) -> int:
        """r, the rank of [X Z]."""
        return self.weights.shape[1]

    def rotate(self, values: Matrix) -> Array:
        """Q' times reduced rows."""
        return self.weights.T @ dense(self.columns.T @ values)

    def covariance(self, variances: Array) -> Array:
        """Q'VQ, for the variances of the ordinary terms (`mixing` already applied) and the residual."""
        matrix = variances[self.parameters.residual] * np.eye(self.size)
        for variance, incidence in zip(variances[self.parameters.terms], self.incidences, strict=True):
            if variance:
                matrix += variance * (incidence @ incidence.T)
        return matrix


def compressed_size(design: Design) -> int:
    """The number of columns that `compress` has to factor."""
    return int(design.sizes[design.finest()].sum()) + design.fixed.rank


def refuse_past_limit(design: Design, purpose: str) -> None:
    """`purpose` names what needs the dense copy."""
    if compressed_size(design) > MAX_COMPRESSED:
        raise MethodError(
            f"{purpose} needs dense matrices over {compressed_size(design):,} levels and coefficients; "
            f"the limit is {MAX_COMPRESSED:,}. REML, henderson1 and the Gibbs sampler go further."
        )


def compress(design: Design, purpose: str) -> Compressed:
    """The dense copy, built once."""
    refuse_past_limit(design, purpose)
    return _compressed(design)


@once_per_layout
def _compressed(design: Design) -> Compressed:
    finest = design.finest()
    columns = side_by_side([*(design.terms[term].incidence for term in finest), design.fixed.basis])
    weights = whitening(dense(columns.T @ columns))
    parts = [design.fixed.basis, *(term.incidence for term in design.terms)]
    fixed, *incidences = (weights.T @ dense(columns.T @ part) for part in parts)
    return Compressed(columns, weights, fixed, incidences, design.parameters)
