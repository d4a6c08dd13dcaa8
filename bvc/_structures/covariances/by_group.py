"""A residual variance for each group of rows, or a covariance matrix among traits."""

from __future__ import annotations

import math
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from bvc._structures.covariances.residual import Entries, FillWeights, Misfit, SideMap, Sides, Strata
from bvc._structures.covariances.residual_groups import ResidualGroups
from bvc._support.arrays import Array, Matrix, group_rows, nonzero_entries


class ByGroup(Strata):
    """The strata are the `groups`, whose parameters are the last of `parameter_count`."""

    def __init__(self, columns: Matrix, groups: ResidualGroups, parameter_count: int) -> None:
        first = parameter_count - len(groups.parameters)
        self.groups, self._places = groups, np.where(groups.places >= 0, first + groups.places, -1)
        loadings = 1.0 * (self._places.reshape(-1, 1) == np.arange(parameter_count))
        if_missing = groups.matrices(np.zeros(len(groups.parameters))).ravel()
        super().__init__(columns, groups.counts, loadings, if_missing)

    def _pairs(self) -> tuple[Array, Array, Array]:
        """The number, the row and the column of every 1 in the A_j, in the order of the numbers."""
        traits, rows = np.nonzero(self.groups.entry_of >= 0)
        numbers = self.groups.entry_of[traits, rows]
        order = np.argsort(numbers, kind="stable")
        return numbers[order], rows[order], self.groups.partners[traits, rows][order]

    def grams(self) -> Entries:
        numbers, rows, partners = self._pairs()
        edges = [0, *np.flatnonzero(np.diff(numbers)) + 1, len(numbers)]
        parts = []
        for start, stop in pairwise(edges):
            product = self.columns[rows[start:stop]].T @ self.columns[partners[start:stop]]
            parts.append(Entries.of(numbers[start], product))
        return Entries.joined(parts)

    def _times_inverse(self, weights: Array, values: Array) -> Array:
        padded = np.vstack([weights, np.zeros(weights.shape[1])])
        parts = zip(self.groups.entry_of, self.groups.partners, strict=True)
        return np.sum([padded[entry] * values[partner] for entry, partner in parts], axis=0)

    def totals(self, weights: Array, values: Array) -> Array:
        return self.transposed @ self._times_inverse(weights, values)

    def misfit(self, weights: Array, values: Array, effects: Array) -> Misfit:
        errors = values - self.columns @ effects
        residual = self._times_inverse(weights[:, None], errors)
        return Misfit(residual, errors.T @ residual, {})

    def sides(self, response: Array) -> Sides:
        numbers, rows, partners = self._pairs()
        images = sparse.csr_array((response[partners], (numbers, rows)), shape=(self.count, len(response)))
        totals = sparse.hstack(
            [sparse.csr_array(images @ self.columns), sparse.csr_array(images @ response[:, None])]
        )
        return Sides(*nonzero_entries(totals))

    def side_map(self, with_squares: bool) -> SideMap:
        """The totals are the reduced rows themselves.

        Totals can only be squared, so the product of two traits a and b comes from one more total, as
        ((a + b)^2 - a^2 - b^2) / 2.
        """
        (numbers, rows, partners), (count, size) = self._pairs(), self.columns.shape
        unit, is_pair = sparse.eye_array(count, format="csr"), (rows < partners) & with_squares
        totals = sparse.vstack([unit, unit[rows[is_pair]] + unit[partners[is_pair]]], format="csr")
        pair, column, value = nonzero_entries(sparse.csr_array(self.columns)[rows])
        # Each part holds numbers, columns, places among the totals and their squares, and weights.
        parts: list[tuple[ArrayLike, ...]] = [(numbers[pair], column, partners[pair], value)]
        first_square, squared = totals.shape[0], totals.shape[0] * with_squares
        if with_squares:
            parts.append((numbers, size, first_square + rows, np.where(rows == partners, 1.0, -1.0)))
            parts.append((numbers[is_pair], size, first_square + count + np.arange(is_pair.sum()), 1.0))
        fields = zip(*(np.broadcast_arrays(*part) for part in parts), strict=True)
        number, column, place, weight = map(np.concatenate, fields)
        side, members = group_rows([number, column], [self.count, size + 1], len(number))
        linear = sparse.csr_array((weight, (side, place)), shape=(len(members), first_square + squared + 1))
        return SideMap(totals, squared, Sides(number[members], column[members], linear))

    def for_sampler(self) -> tuple[FillWeights, Array]:
        return _invert_groups, np.concatenate([self._places.shape[:2], self.counts, self._places.ravel()])


def _invert_groups(parameters: Array, constants: Array, least: float, inverses: Array) -> float:
    """By Gauss-Jordan steps."""
    groups, traits, total = int(constants[0]), int(constants[1]), 0.0
    for group in range(groups):
        first, places = group * traits * traits, 2 + groups + group * traits * traits
        for entry in range(traits * traits):
            place, if_missing = int(constants[places + entry]), 1.0 * (entry % (traits + 1) == 0)
            inverses[first + entry] = parameters[place] if place >= 0 else if_missing
        for step in range(traits):
            pivot_row = first + step * traits
            pivot = inverses[pivot_row + step]
            if constants[places + step * (traits + 1)] >= 0 and not pivot > least:
                return math.inf
            total += constants[2 + group] * math.log(pivot)
            inverses[pivot_row + step] = 1.0
            for column in range(traits):
                inverses[pivot_row + column] /= pivot
            for row in range(traits):
                if row != step:
                    start = first + row * traits
                    multiple, inverses[start + step] = inverses[start + step], 0.0
                    for column in range(traits):
                        inverses[start + column] -= multiple * inverses[pivot_row + column]
    return total
