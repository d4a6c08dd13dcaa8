"""A structured model with its effects integrated out by the sparse solver, so that size hardly matters."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bvc._bayes.pymc.operations import LogDensity, SquareMatrix
from bvc._bayes.pymc.priors import informed_whitener
from bvc._design.record import Design
from bvc._likelihood.normal import NormalLikelihood
from bvc._likelihood.projection import projection_of
from bvc._likelihood.system import CoefficientRows
from bvc._support.arrays import Array, dense

# Beyond this ratio of a variance to the residual's, the equations have no digits left.
_LARGEST_RATIO = 1e12


class SolvedMarginal:
    """The likelihood of the working parameters, and the coefficients given them."""

    def __init__(self, design: Design, prior: CoefficientRows | None) -> None:
        self.design, self.prior = design, prior
        self.likelihood = NormalLikelihood(design, True, prior)
        self.likelihood.system  # noqa: B018  # a model that is too large is refused now, not in a chain

    def log_likelihood(self, variances: Any) -> Any:
        """With the coefficients integrated out under their prior, up to a constant."""
        return LogDensity(self._log_likelihood, len(self.design.parameters))(variances)[0]

    def _log_likelihood(self, variances: Array) -> tuple[float, Array]:
        parameters = self.design.parameters
        residuals = variances[parameters.is_residual_variance]
        if variances.max() > _LARGEST_RATIO * residuals.min():
            return -np.inf, np.zeros(len(variances))
        point = self.likelihood.at(variances)
        return -point.deviance / 2, -point.gradient / 2

    def coefficients(self, variances: Any, normal: Any) -> Any:
        """beta given the variances, from standard normal draws."""
        rank, prior, whitener = self.design.fixed.rank, self.prior, self._whitener
        products = SquareMatrix(self._products, self._gradient, rank + 1, len(self.design.parameters))
        both = products(variances)
        information, scores = both[:rank, :rank], both[:rank, rank]
        if prior is not None:
            rows = dense(prior.rows @ whitener)
            information, scores = information + rows.T @ rows, scores + rows.T @ prior.values
        lower = pt.linalg.cholesky(information)
        half = pt.linalg.solve_triangular(lower, scores, lower=True)
        drawn = whitener @ pt.linalg.solve_triangular(lower.T, half + normal, lower=False)
        return drawn if prior is None else prior.centre + drawn

    @cached_property
    def _whitener(self) -> Array:
        return informed_whitener(self.design, self.prior)

    @cached_property
    def _columns(self) -> Array:
        return np.column_stack([self.design.fixed.basis @ self._whitener, self.likelihood.response])

    def _products(self, variances: Array) -> Array:
        """[X y]' V^-1 [X y]."""
        return projection_of(self.design, variances, fixed=False).solve(self._columns).products

    def _gradient(self, variances: Array, weights: Array) -> Array:
        """Only a user's own terms in beta need it. Along an eigenvector of the weights it is a square."""
        precision = projection_of(self.design, variances, fixed=False)
        values, vectors = np.linalg.eigh((weights + weights.T) / 2)
        squares = [precision.squares(precision.solve(self._columns @ each[:, None])) for each in vectors.T]
        return -values @ np.array(squares)
