"""Independent rows with one variance."""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from bvc._structures.covariances.residual import Entries, FillWeights, Misfit, SideMap, Sides, Strata
from bvc._support.arrays import Array, Matrix


class Homogeneous(Strata):
    """R is the identity times the parameter that the vector `variance` marks."""

    def __init__(self, columns: Matrix, count: float, variance: Array) -> None:
        super().__init__(columns, np.array([count]), variance[None])

    def grams(self) -> Entries:
        return Entries.of(0, self.transposed @ self.columns)

    def totals(self, weights: Array, values: Array) -> Array:
        return weights * (self.transposed @ values)

    def misfit(self, weights: Array, values: Array, effects: Array) -> Misfit:
        errors = values - self.columns @ effects
        return Misfit(weights * errors, weights * (errors.T @ errors), {})

    def sides(self, response: Array) -> Sides:
        values = np.append(self.transposed @ response, response @ response)
        return Sides(np.zeros(len(values), dtype=int), np.arange(len(values)), values)

    def side_map(self, with_squares: bool) -> SideMap:
        size = self.columns.shape[1]
        count = size + with_squares
        unit = sparse.eye_array(count, size + 1, format="csr")
        return SideMap(self.transposed, 0, Sides(np.zeros(count, dtype=int), np.arange(count), unit))

    def for_sampler(self) -> tuple[FillWeights, Array]:
        return _fill_weight, np.array([self.loadings[0].argmax(), self.counts[0]], dtype=float)


def _fill_weight(parameters: Array, constants: Array, least: float, weights: Array) -> float:
    variance, count = parameters[int(constants[0])], constants[1]
    weights[0] = 1.0 / variance
    return count * math.log(variance) if variance > least else math.inf
