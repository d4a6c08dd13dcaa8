"""Folds taken out of the solved equations, without factoring them again.

A fold's rows bear on few unknowns. On those, let A = M' R^-1 M and g = M' P y be the fold's parts, and S the
block of C^-1. Without the fold that block is S K^-1 with K = I - A S, and the solution moves by -S K^-1 g.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from bvc._bayes.leaving_out.columns import value_columns
from bvc._bayes.leaving_out.equations import MOST_MAGNIFIED, Observed, RowSystem, Solved
from bvc._support.arrays import Array, indicators


class Removal(NamedTuple):
    """For F folds and S draws; NaN where digits were lost. All but the first are filled only in detail.

    Attributes
    ----------
    of_effects : what the log density given the others has beyond the fold's heights, (F, S)
    squares : the same for minus twice its exponent, beyond e' R^-1 e
    totals, information : D' P y and D' P D, where D marks the fold's values of each trait; (F, S, T[, T])
    shifts, covariances : how the coefficients move, and their covariance without the fold; (F, S, p[, p])
    """

    of_effects: Array
    squares: Array
    totals: Array
    information: Array
    shifts: Array
    covariances: Array


def block_cost(sizes: Array) -> Array:
    """Roughly the nanoseconds for a fold that bears on so many unknowns."""
    return 600 + 70.0 * sizes**2 + 0.4 * sizes**3.0


class FoldBlocks:
    """The folds that cost less than `most` each. In `detail`, each also has all coefficients, and then D.

    Attributes
    ----------
    folds : those, from the smallest block to the largest
    """

    def __init__(self, observed: Observed, fold: Array, most: float, detail: bool) -> None:
        self.observed, self._fold, count = observed, fold, int(fold.max()) + 1
        self._traits, fixed = len(observed.design.traits) * detail, value_columns(observed.design).fixed
        self._matrix, self._rank = observed.matrix, (fixed.stop - fixed.start) * detail
        if detail:
            self._matrix = sparse.hstack(
                [self._matrix, indicators(observed.trait, self._traits)], format="csr"
            )
        self._width = width = max(self._matrix.shape[1], 1)
        self._of_entries = fold.astype(np.int64).repeat(np.diff(self._matrix.indptr))
        always = width * np.arange(count)[:, None] + np.arange(width - self._rank - self._traits, width)
        keys = np.unique(np.append(self._of_entries * width + self._matrix.indices, always))
        sizes = np.bincount(keys // width, minlength=count)
        order = np.argsort(sizes, kind="stable")
        self.folds = order[block_cost(sizes[order]) < most]
        self.sizes = sizes[self.folds]
        self._place = np.full(count, -1)
        self._place[self.folds] = np.arange(len(self.folds))
        self._keys = np.sort(self._place[keys // width] * width + keys % width)[
            len(keys) - self.sizes.sum() :
        ]
        self._starts, self._corners = (np.append(0, each.cumsum()) for each in (self.sizes, self.sizes**2))

    @property
    def numbers(self) -> int:
        """The entries of all blocks."""
        return int(self._corners[-1])

    def _pairs(self) -> tuple[Array, Array, Array]:
        """The two unknowns of each entry, and whether neither is a column of D."""
        block = np.arange(len(self.sizes)).repeat(self.sizes**2)
        within = np.divmod(np.arange(self.numbers) - self._corners[block], self.sizes[block])
        first, second = (self._keys[self._starts[block] + each] % self._width for each in within)
        return first, second, np.maximum(first, second) < self.observed.matrix.shape[1]

    @property
    def links(self) -> tuple[Array, Array]:
        """The pairs of unknowns at which the inverse is needed."""
        first, second, is_real = self._pairs()
        return first[is_real], second[is_real]

    def _local(self, block: Array, unknown: Array) -> Array:
        return self._keys.searchsorted(block * self._width + unknown) - self._starts[block]

    def attach(self, equations: RowSystem) -> None:
        """Lay out the maps from the solution of equations that have the `links`."""
        observed, matrix = self.observed, self._matrix
        first, second, self._is_real = self._pairs()
        self._places = equations.analysis.places(first * self._is_real, second * self._is_real)

        # A fold without a block needs no products.
        block = self._place[self._of_entries]
        matrix = sparse.csr_array(
            (matrix.data * (block >= 0), matrix.indices, matrix.indptr), matrix.shape
        ).copy()
        matrix.eliminate_zeros()
        of_pairs = np.maximum(self._place[self._fold[observed.pairs.first]], 0)
        keys, rows, columns, values = observed.grams(
            matrix, of_pairs * observed.count + observed.pairs.number
        )
        block, number = np.divmod(keys, observed.count)
        entry = (
            self._corners[block] + self._local(block, rows) * self.sizes[block] + self._local(block, columns)
        )
        self._grams = sparse.csr_array((values, (entry, number)), (self.numbers, observed.count))

        block = self._place[self._fold].repeat(np.diff(matrix.indptr))
        places = self._starts[block] + self._local(block, matrix.indices)
        self._totals = sparse.csc_array(
            (matrix.data, places, matrix.indptr), (self._starts[-1], matrix.shape[0])
        )

    def remove(self, solved: Solved) -> Removal:
        """Take out each fold in turn."""
        draws, traits, rank = solved.weights.shape[1], self._traits, self._rank
        shapes = [(), (), (traits,), (traits, traits), (rank,), (rank, rank)]
        removal = Removal(*(np.zeros((len(self.folds), draws, *shape)) for shape in shapes))
        grams, totals = self._grams @ solved.weights, self._totals @ solved.scores
        inverses = solved.inverse[self._places] * self._is_real[:, None]
        is_solved = np.isfinite(solved.of_effects)
        grams[:, ~is_solved], inverses[:, ~is_solved] = 0.0, 0.0
        sizes, firsts = np.unique(self.sizes, return_index=True)
        for size, first, last in zip(sizes, firsts, [*firsts[1:], len(self.sizes)], strict=True):
            gram, inverse = (
                np.ascontiguousarray(each[self._corners[first] : self._corners[last]].T).reshape(
                    draws, last - first, size, size
                )
                for each in (grams, inverses)
            )
            total = totals[self._starts[first] : self._starts[last]].T.reshape(draws, last - first, size, 1)
            left = np.eye(size) - gram @ inverse
            signs, log_determinants = np.linalg.slogdet(left)
            left[signs <= 0] = np.eye(size)
            back = np.linalg.inv(left)
            magnified = np.einsum("sfii,sfii->sf", gram, inverse) * np.abs(back.trace(axis1=2, axis2=3))
            is_sound = (signs > 0) & (magnified < MOST_MAGNIFIED)
            shift = inverse @ (back @ total)
            squares = np.where(is_sound, (total * shift).sum(axis=(2, 3)), np.nan)
            parts = [(log_determinants - squares) / 2, squares]
            if traits:
                means, fixed = slice(size - traits, size), slice(size - traits - rank, size - traits)
                parts += [total[..., means, 0], left[..., means, :] @ gram[..., means]]
                parts += [-shift[..., fixed, 0], inverse[..., fixed, :] @ back[..., fixed]]
            for filled, part in zip(removal, parts, strict=False):
                filled[first:last] = part.swapaxes(0, 1)
        return removal
