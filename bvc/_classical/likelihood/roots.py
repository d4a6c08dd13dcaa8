"""A normal model's deviance in the entries of its Cholesky factors, as `Region` takes it."""

from __future__ import annotations

import numpy as np

from bvc._likelihood.deviance import Likelihood
from bvc._support import covariances
from bvc._support.arrays import Array


class RootSurface:
    """A point holds the roots of the parameters that are not `held` at their values in `variances`.

    After them come `normals` standardised errors of the coefficients, each of which adds its square.
    """

    def __init__(
        self, likelihood: Likelihood, variances: Array, normals: int = 0, held: int | None = None
    ) -> None:
        self.likelihood, self.design, parameters = likelihood, likelihood.design, likelihood.design.parameters
        self._is_free = (np.arange(len(parameters)) < parameters.estimated) & (
            np.arange(len(parameters)) != held
        )
        self._roots, self.count = np.sqrt(np.abs(variances)), int(self._is_free.sum())
        for places in parameters.matrices:
            below = np.tri(len(places), dtype=bool)
            self._roots[places[below]] = covariances.root(variances[places])[below]
        self.start = np.pad(self._roots[self._is_free], (0, normals))
        self._least_sd = np.sqrt(self.design.residual.guess / self.design.n)

    @property
    def is_diagonal(self) -> Array:
        """Which coordinates lie on the diagonal of a root."""
        return np.pad(self.design.parameters.is_variance[self._is_free], (0, len(self.start) - self.count))

    def step_sizes(self, point: Array) -> Array:
        """A step in each coordinate that is small beside the scale on which the deviance bends."""
        return 1e-4 * np.append(
            np.maximum(np.abs(point[: self.count]), self._least_sd), np.ones(len(point) - self.count)
        )

    def _entries(self, points: Array) -> Array:
        entries = np.tile(self._roots, (*points.shape[:-1], 1))
        entries[..., self._is_free] = points[..., : self.count]
        return entries

    def variances(self, points: Array) -> Array:
        """The working parameters, in scaled units."""
        return self.design.parameters.from_roots(self._entries(points))

    def __call__(self, point: Array) -> tuple[float, Array]:
        """The deviance and its gradient."""
        entries, normals, variances = self._entries(point), point[self.count :], self.variances(point)
        if not self.design.is_structured and not variances[self.design.parameters.residual] > 1e-30:
            return np.inf, np.zeros(len(point))
        try:
            found = self.likelihood.at(variances)
        except np.linalg.LinAlgError:
            return np.inf, np.zeros(len(point))
        by_entry = 2 * entries * found.gradient
        for places in self.design.parameters.matrices:
            below, twice = np.tri(len(places), dtype=bool), found.gradient[places] * (1 + np.eye(len(places)))
            by_entry[places[below]] = (twice @ np.tril(entries[places]))[below]
        return found.deviance + normals @ normals, np.append(by_entry[self._is_free], 2 * normals)
