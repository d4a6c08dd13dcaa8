"""A likelihood in coordinates without bounds, in which its contours are fairly round.

They rest on the entries of the variances' Cholesky factors. An entry is scale * sinh(coordinate), so a large
SD moves in its log, and a small one passes through zero. It levels off where it would count as infinite.
"""

from __future__ import annotations

import numpy as np

from bvc._classical.maximise.information import likelihood_information
from bvc._likelihood.objective import Likelihood
from bvc._support import covariances
from bvc._support.arrays import Array

_LARGEST_COORDINATE = 100.0
_STEP = 1e-5
_FEW_REALS = 60  # the observed information takes two evaluations for each
_INFINITE = 0.9  # of the largest entry


class RootSurface:
    """About these values. A point has the estimated parameters' coordinates, and then the reals'.

    After them come `normals` standardised errors of the coefficients, each of which adds its square.

    Attributes
    ----------
    centre, deviance, hessian : the point at the values, the deviance there, and roughly its Hessian
    is_diagonal : which coordinates lie on the diagonal of a root
    """

    def __init__(self, likelihood: Likelihood, values: Array, normals: int = 0) -> None:
        self.likelihood, self.design, parameters = likelihood, likelihood.design, likelihood.design.parameters
        self._values, self._roots, self._normals = values, parameters.estimated, normals
        self._moved = np.delete(np.arange(len(values)), slice(self._roots, len(parameters)))
        point = likelihood.at(values)
        curvature = point.scoring if likelihood.is_small else point.far_average
        errors = np.sqrt(2 / np.maximum(np.abs(curvature.diagonal()[: self._roots]), 1e-300))
        if not self.design.groups.has_spare_rows.all():  # at a floor the curvature has few digits
            errors = np.maximum(errors, 1e-3)
        variances = values[: self._roots]
        of_pairs = (errors + np.abs(variances))[parameters.pairs[1, : self._roots]]
        scales = np.sqrt(np.where(parameters.is_variance[: self._roots], errors, of_pairs))
        self._largest = max(likelihood.largest_sd, 2 * np.sqrt(np.abs(variances).max(initial=0.0)))
        self._scales = np.append(
            np.minimum(scales, self._largest / 10), 1 + np.abs(values[len(parameters) :])
        )
        self.is_diagonal = np.pad(parameters.is_variance[: self._roots], (0, likelihood.reals + normals))
        self.centre, self.deviance = self.point_of(values), point.deviance
        steps = _STEP * np.eye(len(self._moved), len(self.centre))
        slopes = (self.values(self.centre + steps) - self.values(self.centre - steps)) / (2 * _STEP)
        bending = [self._chained(self.centre + step, point.gradient) for step in steps]
        bending = (
            np.reshape(bending, (len(steps),) * 2) - self._chained(self.centre, point.gradient)
        ) / _STEP
        if 0 < likelihood.reals <= _FEW_REALS:  # only this ties the coefficients to the variances
            curvature = 2 * likelihood_information(likelihood, values, "observed")
        self.hessian = 2 * np.eye(len(self.centre))
        self.hessian[: len(steps), : len(steps)] = slopes @ curvature @ slopes.T + (bending + bending.T) / 2

    def point_of(self, values: Array) -> Array:
        """The inverse of `values`."""
        entries = values.copy()
        entries[: self._roots] = np.sqrt(np.abs(values[: self._roots]))
        for places in self.design.parameters.matrices:
            below = np.tri(len(places), dtype=bool)
            entries[places[below]] = covariances.root(values[places])[below]
        entries[: self._roots] = self._largest * np.arctanh(
            np.clip(entries[: self._roots] / self._largest, -0.99, 0.99)
        )
        return np.pad(np.arcsinh(entries[self._moved] / self._scales), (0, self._normals))

    def _bounded(self, points: Array) -> Array:
        return points[..., : len(self._scales)].clip(-_LARGEST_COORDINATE, _LARGEST_COORDINATE)

    def _entries(self, points: Array) -> Array:
        entries = self._scales * np.sinh(self._bounded(points))
        entries[..., : self._roots] = self._largest * np.tanh(entries[..., : self._roots] / self._largest)
        return entries

    def values(self, points: Array, stretch: float = 1.0) -> Array:
        """The likelihood's, for points along the last axis. Infinite entries are `stretch` times as large."""
        entries, values = self._entries(points), np.empty((*points.shape[:-1], len(self._values)))
        roots = entries[..., : self._roots]
        if stretch != 1:
            roots = roots * np.where(np.abs(roots) > _INFINITE * self._largest, stretch, 1.0)
        values[..., self._roots :] = self._values[self._roots :]
        values[..., : self._roots] = self.design.parameters.from_roots(roots)
        values[..., self._moved[self._roots :]] = entries[..., self._roots :]
        return values

    def has_run_off(self, point: Array) -> bool:
        """Whether an entry counts as infinite."""
        return bool((np.abs(self._entries(point)[: self._roots]) > _INFINITE * self._largest).any())

    def normals(self, points: Array) -> Array:
        """Their part of the points."""
        return points[..., len(self._scales) :]

    def _chained(self, point: Array, gradient: Array) -> Array:
        """From a gradient in the values to one in their coordinates."""
        entries, by_entry = self._entries(point), gradient[self._moved]
        by_entry[: self._roots] *= 2 * entries[: self._roots]
        for places in self.design.parameters.matrices:
            below, twice = np.tri(len(places), dtype=bool), gradient[places] * (1 + np.eye(len(places)))
            by_entry[places[below]] = (twice @ np.tril(entries[places]))[below]
        by_entry[: self._roots] *= 1 - (entries[: self._roots] / self._largest) ** 2
        return by_entry * self._scales * np.cosh(self._bounded(point))

    def __call__(self, point: Array) -> tuple[float, Array]:
        """The deviance and its gradient."""
        normals = self.normals(point)
        try:
            evaluated = self.likelihood.at(self.values(point))
        except np.linalg.LinAlgError:
            return np.inf, np.zeros(len(point))
        return evaluated.deviance + normals @ normals, np.append(
            self._chained(point, evaluated.gradient), 2 * normals
        )
