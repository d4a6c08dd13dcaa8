"""How a family's normal approximation follows the variances.

Where levels hold few binary rows, a larger variance spreads eta, and that lowers every row's curvature.
Fixed weights miss this, and then pin the variances to the effects. So the weights are multiplied by a factor
s of the variances, and the pseudo-data are divided by it. That adds -(s - 1) w eta^2 / 2 for each row to the
approximation, which the correction takes back. So s changes only the mixing.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from bvc._structures.covariances.alternatives import Alternatives
from bvc._structures.covariances.residual import FillWeights
from bvc._support.arrays import Array, Matrix

_DRAWS_A_VARIANCE = 20
_LEAST_GAIN = 0.5  # the variance of log s, times the rows
_WIDEST = 0.25  # the variance of log s past which one factor cannot follow the rows


class Stretch(NamedTuple):
    """log s is the sum of slope * (v / (v + middle) - 1/2) over the variances v at these places.

    So it is linear in log v about the middle, and bounded however far a chain goes.
    """

    places: Array
    middles: Array
    slopes: Array


def fitted_stretch(places: Array, trace: Array, curvatures: Array, rows: int) -> Stretch | None:
    """By regression of the rows' total curvature on the draws. None where it would not help."""
    if len(trace) < _DRAWS_A_VARIANCE * len(places) or not (len(places) and np.all(curvatures > 0)):
        return None
    logs = np.log(trace[:, places])
    shares = special.expit(logs - logs.mean(axis=0))
    shares -= shares.mean(axis=0)
    slopes = np.linalg.lstsq(shares, np.log(curvatures) - np.log(curvatures).mean(), rcond=None)[0]
    if not _LEAST_GAIN / rows < np.var(shares @ slopes) < _WIDEST:
        return None
    return Stretch(places, np.exp(logs.mean(axis=0)), slopes)


class Stretched(Alternatives):
    """The rows stand twice: with the weight 1 for the pseudo-data, and with s - 1 for an eta of zero."""

    def __init__(self, columns: Matrix, roots: Array, stretch: Stretch, count: int) -> None:
        super().__init__(columns, roots, np.empty(0), np.empty((2, 0)), np.empty((2, 0)), count)
        self._constants = np.append(len(stretch.places), np.column_stack(stretch))

    def for_sampler(self) -> tuple[FillWeights, Array]:
        return _weigh, self._constants


def _weigh(parameters: Array, constants: Array, least: float, weights: Array) -> float:
    log_factor = 0.0
    for at in range(1, 3 * int(constants[0]), 3):
        variance = parameters[int(constants[at])]
        log_factor += constants[at + 2] * (variance / (variance + constants[at + 1]) - 0.5)
    weights[0], weights[1] = 1.0, math.expm1(log_factor)
    return 0.0 if least < 1.0 else math.inf
