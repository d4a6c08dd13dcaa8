"""The slope and the curvature of the log posterior, in unconstrained coordinates."""

from __future__ import annotations

import numpy as np

from bvc._bayes.priors.density import Density
from bvc._structures.parameters import Parameters
from bvc._support.arrays import Array

_STEP = 2.0**-9


def derivatives(
    parameters: Parameters, gradient: Array, curvature: Array, density: Density, free: Array
) -> tuple[Array, Array]:
    """The gradient, and roughly minus the Hessian.

    The deviance gives its `gradient` and its `curvature` in the parameters. The prior and the change of
    coordinates cost no factorisation, so they are differenced. They tie two matrices together only weakly.
    """
    count = len(free)
    steps = _STEP * np.eye(count)
    pairs = [
        np.unique(places)[np.array(np.triu_indices(len(np.unique(places)), 1))]
        for places in parameters.matrices
    ]
    first, second = np.hstack([np.empty((2, 0), dtype=int), *pairs])
    offsets = np.vstack([np.zeros(count), steps, steps[first] + steps[second]])
    moved = free + np.array([offsets, -offsets])
    variances = parameters.constrain(moved)
    up, down = (
        density.smooth.of_parameters(variances)
        + parameters.log_jacobian(moved)
        - (variances - variances[0, 0]) @ gradient / 2
    )
    alone, bends = slice(1, 1 + count), (up + down - 2 * up[0]) / _STEP**2
    hessian = np.diag(bends[alone])
    hessian[first, second] = (bends[1 + count :] - bends[1 + first] - bends[1 + second]) / 2
    hessian[second, first] = hessian[first, second]
    jacobian = (variances[0, alone] - variances[1, alone]) / (2 * _STEP)
    return (up - down)[alone] / (2 * _STEP), jacobian @ curvature @ jacobian.T / 2 - hessian
