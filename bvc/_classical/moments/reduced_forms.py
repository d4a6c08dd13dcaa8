"""The sampling distribution of MINQUE where the rows cannot be compressed: its forms on the reduced rows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bvc._design.compressed import MAX_COMPRESSED
from bvc._design.patterns import covariance_times
from bvc._design.record import Design
from bvc._likelihood.projection import projection_of
from bvc._support.arrays import Array
from bvc._support.errors import MethodError

_MOST_NUMBERS = 6e7


@dataclass(frozen=True, eq=False)
class ReducedForms:
    """The matrices P V_k P on the reduced rows, which the estimate itself does not need."""

    design: Design
    guess: Array

    @cached_property
    def _matrices(self) -> list[Array]:
        design, parameters, rows = self.design, self.design.parameters, len(self.design.y)
        limit = min(MAX_COMPRESSED, int(np.sqrt(_MOST_NUMBERS / len(parameters))))
        if rows > limit:
            raise MethodError(
                f"MINQUE's sampling distribution needs dense matrices of order {rows:,}; the limit for this "
                f"model is {limit:,}. REML and the Gibbs sampler go further."
            )
        matrix = projection_of(design, self.guess).solve(np.eye(rows)).residual
        units = np.eye(len(parameters)) * (np.arange(len(parameters)) < parameters.estimated)
        return [matrix @ covariance_times(design, unit, matrix) for unit in units]

    def covariance(self, variances: Array) -> Array:
        products = [covariance_times(self.design, variances, matrix) for matrix in self._matrices]
        copies = self.design.groups.copies
        return 2 * np.array([[np.einsum("i,ij,ji", copies, a, b) for a in products] for b in products])

    def spectrum(self, weights: Array, variances: Array) -> tuple[Array, Array]:
        design, copies = self.design, self.design.groups.copies
        if design.parameters.is_residual_known:
            raise MethodError(
                "With known_variance the estimate is a sum of chi-squares less a constant, and its chance of "
                "being negative is not computed. Refit responses from model.simulate."
            )
        form = sum(map(np.multiply, weights, self._matrices))
        values, vectors = np.linalg.eigh(covariance_times(design, variances, np.eye(len(copies))))
        root = (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
        whitened, spectrum = root @ form @ root, np.empty(len(copies))
        for count in np.unique(copies):
            alike = copies == count
            spectrum[alike] = np.linalg.eigvalsh(whitened[np.ix_(alike, alike)])
        return spectrum, copies
