"""Both models of a Bayes factor, as integrals over the parameters of the larger one.

The model without a term has the same prior, and a likelihood in which the term's variances are zero. Those
variances then integrate out of the prior. So what the two models share has the same prior in both, also where
its scale comes from the data, and the prior's constant cancels.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from bvc._bayes.evidence.tested import TestedEffects
from bvc._bayes.modes.search import Mode, find_modes
from bvc._bayes.priors.density import Density
from bvc._likelihood.objective import Likelihood, Point
from bvc._structures.parameters import Parameters
from bvc._support.arrays import Array
from bvc._support.covariances import triangle_of

Starts = list[tuple[Array, Array]]
_SMALL_STEP = 0.01  # SDs
# A log variance with a smaller SD is far from zero. With a larger one, its own tail reaches a shoulder.
_NARROW, _BROAD = 0.1, 1.0
# In the log variance: how far below the mode a shoulder is sought, and its SD. Then, in the log density.
_SHOULDER_DISTANCE, _SHOULDER_SD, _SHOULDER_DEPTH = 4.0, 2.5, 9.0


@dataclass(frozen=True, eq=False)
class Integrand:
    """A prior times a likelihood. Each is taken at a linear map of the values that are integrated over."""

    likelihood: Likelihood
    density: Density
    to_prior: Array
    to_likelihood: Array

    @classmethod
    def with_term(
        cls, likelihood: Likelihood, density: Density, tested: TestedEffects, factor: float
    ) -> Integrand:
        """Under a prior that puts the tested variances `factor` times as high."""
        return cls(likelihood, density, tested.scaling(1 / factor), np.eye(len(tested.coordinates)))

    @classmethod
    def without_term(cls, likelihood: Likelihood, density: Density, tested: TestedEffects) -> Integrand:
        """In its `coordinates`, where the likelihood bears on some values and the prior on the others."""
        return cls(likelihood, density, tested.coordinates, tested.coordinates * tested.factors(0.0))

    @property
    def parameters(self) -> Parameters:
        return self.likelihood.design.parameters

    @cached_property
    def _from_prior(self) -> Array:
        return np.linalg.inv(self.to_prior)

    def log_prior(self, values: Array) -> Array:
        """The prior's log density of the values."""
        return self.density.of_parameters(values @ self.to_prior.T) + np.linalg.slogdet(self.to_prior)[1]

    def variances(self, values: Array) -> Array:
        """The working parameters at which the likelihood is taken."""
        return values @ self.to_likelihood.T

    def modes(self, starts: Starts) -> list[Mode]:
        """They are sought among the prior's own parameters, from these `other_starts`."""
        mapped = _MappedLikelihood(self.likelihood, self.to_likelihood @ self._from_prior)
        return list(map(self._in_values, find_modes(cast(Likelihood, mapped), self.density, starts)))

    def with_shoulders(self, modes: list[Mode]) -> list[Mode]:
        """All the places that a proposal must cover."""
        return [*modes, *(shoulder for mode in modes for shoulder in self._shoulders(mode))]

    def _shoulders(self, mode: Mode) -> list[Mode]:
        """Stand-ins for modes where a variance vanishes and the others take it up, if the density is high.

        The likelihood levels off there. Such an arm can hold a tenth of the mass, and no draw from about the
        mode would show it.
        """
        places, covariance, shoulders = self.parameters.components, mode.root @ mode.root.T, []
        top = self._height(mode.centre)
        for place in places[(mode.sds[places] > _NARROW) & (mode.sds[places] < _BROAD)]:
            centre, sds = mode.centre.copy(), mode.sds
            # The regression on this variance, followed in the variances themselves down to its zero.
            centre[places] += np.log(np.maximum(1 - covariance[places, place] / sds[place] ** 2, 0.5))
            centre[place], sds[place] = mode.centre[place] - _SHOULDER_DISTANCE, _SHOULDER_SD
            if (fall := top - self._height(centre)) < _SHOULDER_DEPTH:
                shoulders.append(Mode(centre, np.diag(sds), mode.mass * np.exp(-max(fall, 1.0))))
        return shoulders

    def _height(self, free: Array) -> float:
        values = self.parameters.constrain(free)
        try:
            deviance = self.likelihood.at(self.variances(values)).deviance
        except np.linalg.LinAlgError:
            return -np.inf
        return float(self.log_prior(values) + self.parameters.log_jacobian(free) - deviance / 2)

    def _in_values(self, mode: Mode) -> Mode:
        points = mode.centre + _SMALL_STEP * np.vstack([0 * mode.centre, mode.root.T])
        moved = self.parameters.unconstrain(self.parameters.constrain(points) @ self._from_prior.T)
        steps = (moved[1:] - moved[0]) / _SMALL_STEP
        triangle = triangle_of(steps)
        return replace(mode, centre=moved[0], root=triangle.T * np.sign(triangle.diagonal()))


class _MappedLikelihood:
    """What the search for modes reads of a likelihood, which is here taken at `matrix` @ values."""

    is_linear = False  # the search then keeps to the average information, which a zero variance does not harm

    def __init__(self, likelihood: Likelihood, matrix: Array) -> None:
        self.likelihood, self.matrix = likelihood, matrix
        self.design, self.rough = likelihood.design, likelihood.rough

    def at(self, values: Array) -> _MappedPoint:
        return _MappedPoint(self.likelihood.at(self.matrix @ values), self.matrix, values)


class _MappedPoint:
    def __init__(self, point: Point, matrix: Array, values: Array) -> None:
        self.point, self.matrix, self.values, self.deviance = point, matrix, values, point.deviance

    @property
    def gradient(self) -> Array:
        return self.point.gradient @ self.matrix

    @property
    def average(self) -> Array:
        return self.matrix.T @ self.point.average @ self.matrix
