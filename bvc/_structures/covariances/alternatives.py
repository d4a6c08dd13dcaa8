"""Several sets of known row weights, of which the variances choose one."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from bvc._structures.covariances.by_group import ByGroup
from bvc._structures.covariances.residual import FillWeights
from bvc._structures.covariances.residual_groups import ResidualGroups
from bvc._support.arrays import Array, Matrix, scale_rows


class Alternatives(ByGroup):
    """The rows stand once for each set, times its `roots`, (K, n). Only a sampler can use this.

    The set whose `centres` lie nearest has the weight 1, and the others 0. Those are the logs of the
    variances at these `places`, with these `sds`, (K, m).
    """

    def __init__(
        self, columns: Matrix, roots: Array, places: Array, centres: Array, sds: Array, count: int
    ) -> None:
        parts = [scale_rows(each, columns) for each in roots]
        stacked = np.vstack(parts) if isinstance(columns, np.ndarray) else sparse.vstack(parts, format="csr")
        groups = replace(
            ResidualGroups.single(0, roots.size, known=1.0),
            places=np.zeros((len(roots), 1, 1), dtype=int),
            counts=np.zeros(len(roots)),
            group=np.arange(len(roots)).repeat(roots.shape[1]),
        )
        super().__init__(stacked, groups, count)
        self._constants = np.concatenate([centres.shape, places, np.dstack([centres, sds]).ravel()])

    def for_sampler(self) -> tuple[FillWeights, Array]:
        return _choose, self._constants


def _choose(parameters: Array, constants: Array, least: float, weights: Array) -> float:
    sets, count, nearest, least_distance = int(constants[0]), int(constants[1]), 0, math.inf
    for number in range(sets if sets > 1 else 0):
        distance, weights[number] = 0.0, 0.0
        for variance in range(count):
            at = 2 + count + 2 * (number * count + variance)
            distance += (
                (math.log(parameters[int(constants[2 + variance])]) - constants[at]) / constants[at + 1]
            ) ** 2
        if distance < least_distance:
            nearest, least_distance = number, distance
    weights[nearest] = 1.0
    return 0.0 if least < 1.0 else math.inf
