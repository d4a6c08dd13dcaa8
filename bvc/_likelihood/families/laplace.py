"""Laplace's approximation, as glmer has it.

With u the effects at their mode, and C the equations at the working weights there, the deviance is

    -2 l(eta) + u' G^-1 u + log |C| + log |G|.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bvc._likelihood.families.equations import (
    LEAST_WEIGHT,
    Approximation,
    Integral,
    Linearisation,
    fitted,
    row_variances,
)
from bvc._likelihood.normal import NormalPoint
from bvc._support.arrays import Array

_MOST_STEPS = 200
# Newton's method squares its error, so one more step after this gain leaves only rounding.
_LAST_GAIN = 1e-9
_SAFE_GAIN = 1e-2


class EffectsMode(NamedTuple):
    """The working model at the mode, and l(eta) - u' G^-1 u / 2 there."""

    point: NormalPoint
    linearisation: Linearisation
    height: float


class Laplace(Approximation):
    """It is poor where a level holds little information."""

    title = "Laplace's approximation"
    _latest: Linearisation | None = None

    def start_at(self, eta: Array) -> None:
        """Begin the next search here."""
        self._latest = self.linearised_at(eta)[1]

    def mode(self, variances: Array, offset: Array, last_gain: float = _LAST_GAIN) -> EffectsMode:
        """By Newton's method.

        The effects' part of eta is V a for the working residuals a, and u' G^-1 u is a' V a. So a step is cut
        short in a and in V a alike.
        """
        residual = part = np.zeros(len(offset))
        height, linearisation = self.linearised_at(offset)
        is_current, is_last = self._latest is None, False
        at_zero, linearisation = linearisation, self._latest or linearisation
        for _ in range(_MOST_STEPS):
            point = self.equations.point(variances, linearisation, offset)
            residual_step, step = point.solution.residual[:, 0] - residual, fitted(point) - part
            gain = step @ (residual_step + linearisation.weights * step) if is_current else np.inf
            if is_last or gain < last_gain**2:
                self._latest = linearisation
                log_likelihood = self.linearised_at(offset + part + step)[0]
                return EffectsMode(point, linearisation, log_likelihood - point.solution.penalty[0, 0] / 2)
            is_last = bool(gain < last_gain)
            for length in 0.5 ** np.arange(100 if is_current else 1):
                new_residual, new_part = residual + length * residual_step, part + length * step
                log_likelihood, linearisation = self.linearised_at(offset + new_part)
                new_height = log_likelihood - new_residual @ new_part / 2
                if gain < _SAFE_GAIN or new_height >= height - 1e-7 * (1 + abs(height)):
                    residual, part, height = new_residual, new_part, new_height
                    break
            else:
                if is_current:
                    raise np.linalg.LinAlgError("no step improves on the effects")
                linearisation = at_zero  # the last mode is worse than no effects at all
            is_current = True
        raise np.linalg.LinAlgError("the effects have no mode")

    def integral(self, variances: Array, offset: Array) -> Integral:
        point, linearisation, height = self.mode(variances, offset)
        family, trials, (eta, _, curvature) = self.rows.family, self.rows.trials, linearisation
        determinant = point.projection
        if not family.is_canonical:
            determinant = self.equations.projection(variances, family.expected_curvature(eta, trials))

        def derivatives() -> tuple[Array, Array]:
            # The determinant also moves with the mode. One solve carries that back to all the parameters.
            by_eta = row_variances(determinant) * family.expected_curvature_slope(eta, trials)
            adjoint = point.projection.solve(
                (by_eta / np.maximum(curvature, LEAST_WEIGHT))[:, None]
            ).residual[:, 0]
            return (
                determinant.traces - point.squares + adjoint @ point.images,
                adjoint - 2 * point.solution.residual[:, 0],
            )

        return Integral(determinant.log_determinant - 2 * height, linearisation, derivatives, lambda: point)
