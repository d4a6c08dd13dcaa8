"""What a fit rests on: the maximum of a likelihood, or the solution of a moment method's equations."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from bvc._classical import methods
from bvc._classical.coefficients.spread import CoefficientSpread, SmallSample
from bvc._classical.coefficients.tables import default_df_method, from_likelihood, require_satterthwaite
from bvc._classical.maximise.descent import Optimum
from bvc._classical.maximise.information import (
    coefficient_covariance,
    likelihood_covariance,
    likelihood_information,
    slopes_in_values,
)
from bvc._classical.moments.chi_squares import probability_positive
from bvc._classical.moments.equations import Equations
from bvc._classical.profile.targets import value_of
from bvc._design.record import Design
from bvc._likelihood.choice import likelihood_of
from bvc._likelihood.normal import NormalLikelihood
from bvc._likelihood.objective import Likelihood, Point
from bvc._likelihood.projection import Projection, projection_of
from bvc._quantities.totals import Target, quantities_of
from bvc._support.arrays import Array
from bvc._support.covariances import rank_of
from bvc._support.errors import MethodError


class Estimates(ABC):
    """All in scaled units.

    Attributes
    ----------
    variances, raw : the parameters, after and before any truncation
    likelihood : the one that predicts the effects
    quadrature : the option of that name
    """

    design: Design
    method: str
    variances: Array
    raw: Array
    likelihood: Likelihood
    details: dict[str, Any]
    loglik: float | None = None
    quadrature: int | None = None

    @property
    @abstractmethod
    def values(self) -> Array:
        """The likelihood's, to predict at. Refuses estimates that cannot predict."""

    @abstractmethod
    def covariance(self, at: Array | None, information: str) -> Array:
        """That of the parameters' estimates, if the truth is `at` or as estimated."""

    @abstractmethod
    def information(self, kind: str) -> Array:
        """That of the parameters."""

    @abstractmethod
    def chances_of_negatives(self, at: Array | None) -> list[float]:
        """For each of the formula's variances."""

    @abstractmethod
    def small_sample(self, df: str | None) -> SmallSample:
        """The coefficients' errors and degrees of freedom, by this method or the default."""

    @cached_property
    def point(self) -> Point:
        """The likelihood at `values`."""
        return self.likelihood.at(self.values)

    @cached_property
    def projection(self) -> Projection:
        """That of the normal model from which the effects' errors come."""
        working, variances = self.likelihood.linearised(self.values)
        return projection_of(working.design, variances)

    @property
    def for_effect_limits(self) -> tuple[NormalLikelihood, Array]:
        """The normal model and the variances that the effects' limits rest on."""
        return self.likelihood.linearised(self.values)

    def coefficient_variances(self) -> Array:
        """The sampling variance of each named coefficient, in the user's units."""
        design, likelihood, values = self.design, self.likelihood, self.values
        if likelihood.is_linear:
            return design.scale**2 * projection_of(design, values).coefficient_variances(design.fixed.to_raw)
        return np.where(
            likelihood.runaways == 0, coefficient_covariance(likelihood, values).diagonal(), np.nan
        )

    def value(self, target: Target) -> float:
        """A quantity's estimate, in the user's units."""
        return float(target.value(self.design.parameters.to_user(self.variances)))

    def error_on_response(self, target: Target) -> float:
        """The standard error of a quantity on the scale of a family's response."""
        slopes = slopes_in_values(self.values, lambda each: value_of(self.likelihood, target, each))
        covariance = np.nan_to_num(likelihood_covariance(self.likelihood, self.values, "expected", True))
        return float(np.sqrt(max(slopes @ covariance @ slopes, 0.0)))


class AtMaximum(Estimates):
    """REML or ML."""

    def __init__(self, likelihood: Likelihood, optimum: Optimum, method: str, quadrature: int | None) -> None:
        self.design, self.likelihood, self._optimum = likelihood.design, likelihood, optimum
        self.method, self.quadrature, self.details = method, quadrature, likelihood.details_at(optimum.values)
        self.variances = self.raw = optimum.variances
        self.loglik = likelihood.log_likelihood(optimum.deviance)

    @property
    def values(self) -> Array:
        return self._optimum.values

    def value(self, target: Target) -> float:
        if target.on_response:
            return float(value_of(self.likelihood, target, self.values))
        return super().value(target)

    def covariance(self, at: Array | None, information: str) -> Array:
        likelihood = self.likelihood
        if at is not None:
            self.design.require_normal("A covariance at other values than the estimates", "Leave at out.")
            return likelihood_covariance(likelihood, at, information, hold_zeros=False)
        matrix = likelihood_covariance(likelihood, self.values, information, hold_zeros=True)
        if not likelihood.reals:
            return matrix
        # The link's own variance may follow the others and the coefficients.
        slopes = slopes_in_values(self.values, likelihood.parameters)
        is_held = np.isnan(matrix.diagonal())[: len(slopes)] & self.design.parameters.is_of_term
        return np.where(is_held | is_held[:, None], np.nan, slopes @ np.nan_to_num(matrix) @ slopes.T)

    def information(self, kind: str) -> Array:
        matrix, count = likelihood_information(self.likelihood, self.values, kind), len(self.variances)
        across = matrix[count:, :count]
        return matrix[:count, :count] - across.T @ np.linalg.solve(matrix[count:, count:], across)

    def chances_of_negatives(self, at: Array | None) -> list[float]:
        self.design.require_normal("probability_negative", f"{self.method} is never negative.")
        raise MethodError(f"{self.method} is never negative. Use a moment method, such as henderson3.")

    @property
    def _by_reml(self) -> tuple[Likelihood, Optimum]:
        """ML's variances are too small with few levels, so by default the errors are REML's even after it."""
        return methods.optimum(self.design, "reml", self.quadrature)

    def small_sample(self, df: str | None) -> SmallSample:
        if df is not None:
            return from_likelihood(self.likelihood, self.values, df)
        likelihood, optimum = self._by_reml
        return from_likelihood(likelihood, optimum.values, default_df_method(likelihood, optimum.variances))

    @property
    def for_effect_limits(self) -> tuple[NormalLikelihood, Array]:
        likelihood, optimum = self._by_reml
        return likelihood.linearised(optimum.values)


class ByMoments(Estimates):
    """Any method that equates quadratic forms to their expectations."""

    def __init__(self, equations: Equations, method: str, variances: Array, raw: Array) -> None:
        self.design, self._equations, self.details = equations.design, equations, equations.details
        self.method, self.variances, self.raw = method, variances, raw
        self.likelihood = likelihood_of(self.design, True)

    @property
    def _plug_in(self) -> Array:
        return self.design.parameters.truncated(np.nan_to_num(self.variances))

    @property
    def values(self) -> Array:
        self.design.require_residual("This", advise=False)
        parameters, variances = self.design.parameters, self._plug_in
        residuals = [variances[parameters.matrix_at(place)] for place in parameters.residual_variances]
        if np.isnan(self.variances).any() or any(rank_of(matrix) < len(matrix) for matrix in residuals):
            raise MethodError(
                f"This needs every variance, and a positive residual, which {self.method} lacks. Use reml."
            )
        return variances

    def covariance(self, at: Array | None, information: str) -> Array:
        weights, distribution = self._equations.weights, self._equations.distribution
        variances = self._plug_in if at is None else at
        matrix = weights @ distribution.covariance(variances) @ weights.T
        if at is None and np.isnan(self.variances).any():
            # A row stands only if it would not change with the components that are unknown.
            other = distribution.covariance(variances + np.isnan(self.variances))
            matrix[~np.isclose(weights @ other @ weights.T, matrix, rtol=1e-8, atol=0)] = np.nan
        return matrix

    def information(self, kind: str) -> Array:
        raise MethodError(f"{self.method} has no likelihood. Use covariance(), or fit reml.")

    def chances_of_negatives(self, at: Array | None) -> list[float]:
        variances, design = self.values if at is None else at, self.design
        rows = quantities_of(design).in_formula(self._equations.weights)[design.parameters.components]
        spectrum = self._equations.distribution.spectrum
        return [
            np.nan if np.isnan(row).any() else probability_positive(*spectrum(-row, variances))
            for row in rows
        ]

    def small_sample(self, df: str | None) -> SmallSample:
        require_satterthwaite(df)
        spread = CoefficientSpread(self.design, self.values)
        return SmallSample(spread, self.point.coefficients, self.values, self.covariance(None, "expected"))
