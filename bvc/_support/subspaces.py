"""Ranks and orthonormal bases of sets of columns."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse

from bvc._support.arrays import Array, Matrix, dense

_TOLERANCE = 1e-10


def independent_columns(gram: Array, norms: Array | None = None) -> Array:
    """Indices of the columns that add to the span of those before them, from their Gram matrix.

    `norms` holds the squared lengths against which a remainder counts as zero.
    """
    floor = _TOLERANCE * (np.diag(gram) if norms is None else norms)
    try:
        if np.all(np.diag(np.linalg.cholesky(gram)) ** 2 > floor):
            return np.arange(len(gram))
    except np.linalg.LinAlgError:
        pass
    # LAPACK's pivoting would choose by size; users expect the later of two aliased columns to go.
    root = np.zeros_like(gram)
    kept: list[int] = []
    for column in range(len(gram)):
        rank = len(kept)
        remainder = gram[column, column:] - root[:rank, column] @ root[:rank, column:]
        if remainder[0] > floor[column]:
            root[rank, column:] = remainder / np.sqrt(remainder[0])
            kept.append(column)
    return np.array(kept, dtype=int)


class BorderedGram:
    """The Gram matrix of columns of length 1, of which the `disjoint` ones share no row, as a factor's do.

    Only the other columns, less their projection on those, enter a dense matrix.
    """

    def __init__(self, gram: Matrix, disjoint: Array) -> None:
        self.gram, self.disjoint, self.others = gram, np.flatnonzero(disjoint), np.flatnonzero(~disjoint)
        self.remainder = dense(gram) if not disjoint.any() else dense(gram[self.others][:, self.others])
        if disjoint.any():
            self.across = gram[self.disjoint][:, self.others]
            self.remainder -= dense(self.across.T @ self.across)

    def independent(self) -> Array:
        """Indices of the columns that add to the span of those before them. The disjoint ones are a run."""
        kept = independent_columns(self.remainder, np.ones(len(self.others)))
        if not len(self.disjoint):
            return kept
        before = self.others[self.others < self.disjoint[0]]
        early = independent_columns(dense(self.gram[before][:, before]))
        # An early column that the disjoint ones would push out stays, and one of theirs goes in its place.
        pushed, held = np.setdiff1d(early, kept), np.intersect1d(early, kept)
        weights = np.linalg.solve(self.remainder[np.ix_(held, held)], self.remainder[np.ix_(held, pushed)])
        relations = (dense(self.across[:, pushed]) - self.across[:, held] @ weights).T.copy()
        remaining = np.delete(self.disjoint, _last_in_each(relations))
        return np.union1d(self.others[np.union1d(kept, early)], remaining)

    def whitener(self) -> Matrix:
        """T, such that the columns, which must be independent, times T are orthonormal."""
        root = linalg.inv(np.linalg.cholesky(self.remainder)).T if len(self.others) else self.remainder
        if not len(self.disjoint):
            return root
        border = np.empty((self.gram.shape[0], len(self.others)))
        border[self.others], border[self.disjoint] = root, -(self.across @ root)
        units = sparse.eye_array(len(border), format="csr")[:, self.disjoint]
        return sparse.hstack([units, sparse.csr_array(border)], format="csr")


def _last_in_each(relations: Array) -> list[int]:
    """The latest columns that these linear relations, one in each row, write in terms of earlier ones."""
    dependent = []
    for place, relation in enumerate(relations):
        last = int(np.flatnonzero(np.abs(relation) > 1e-8 * np.abs(relation).max())[-1])
        later = place + 1 + np.flatnonzero(relations[place + 1 :, last])
        relations[later] -= np.outer(relations[later, last] / relation[last], relation)
        dependent.append(last)
    return dependent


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
