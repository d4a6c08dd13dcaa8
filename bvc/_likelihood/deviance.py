"""The restricted and the full likelihood of the variances, with analytic derivatives."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bvc._design.record import Design
from bvc._likelihood.precision import Precision
from bvc._likelihood.system import CoefficientRows, System, build_system, system_of
from bvc._support.arrays import Array

_SMALL_COST = 1.5e5  # nanoseconds a factorisation


@dataclass(frozen=True, eq=False)
class Likelihood:
    """With the coefficients integrated out if `restricted`, flat unless they have a `prior`; else ML."""

    design: Design
    restricted: bool
    prior: CoefficientRows | None = None

    @cached_property
    def system(self) -> System:
        """The equations for all effects."""
        design = self.design
        if self.prior is None:
            return system_of(design)
        return build_system(design, range(len(design.terms)), design.fixed.basis, self.prior.rows)

    @cached_property
    def response(self) -> Array:
        """The reduced response, about the coefficients from which the system's are measured."""
        design = self.design
        return design.y if self.prior is None else design.y - design.fixed.basis @ self.prior.centre

    @cached_property
    def is_small(self) -> bool:
        """Whether the exact information is cheap enough to compute at every step."""
        is_cheap = self.design.crossed_levels <= 150 or self.system.family.cost <= _SMALL_COST
        return bool(is_cheap and self.design.sizes.sum() <= 20_000)

    def at(self, variances: Array) -> Point:
        """Evaluate at scaled variances."""
        return Point(self, variances)

    @property
    def df(self) -> int:
        """N - p for REML, N for ML."""
        return self.design.n - self.restricted * self.design.fixed.rank

    def log_likelihood(self, deviance: float) -> float:
        """The log-likelihood in the response's units, with lme4's constants."""
        constant = self.df * np.log(2 * np.pi * self.design.scale**2)
        return float(-(deviance + constant) / 2 + self.restricted * self.design.fixed.log_det)


class Point:
    """The deviance, -2 log L less its constant, and its derivatives in the variances."""

    def __init__(self, likelihood: Likelihood, variances: Array) -> None:
        design, prior = likelihood.design, likelihood.prior
        self.design, self.variances = design, variances
        self._residual = variances[design.parameters.residual]
        self._precision = self._integrated = Precision(design, variances, likelihood.system)
        if not likelihood.restricted:
            self._integrated = Precision(design, variances, system_of(design, fixed=False))
        prior_values = None if prior is None else prior.values[:, None]
        self._solution = self._precision.solve(likelihood.response[:, None], prior_values)
        squares = self._solution.products[0, 0] + design.residual.pure_ss / self._residual
        self.deviance = self._integrated.log_determinant + squares

    @property
    def traces(self) -> Array:
        """t_k = tr(P V_k), with V^-1 for P in ML."""
        return self._integrated.traces

    @cached_property
    def squares(self) -> Array:
        """u_k = y' P V_k P y."""
        return self._precision.squares(self._solution)

    @cached_property
    def gradient(self) -> Array:
        """t - u."""
        return self.traces - self.squares

    @property
    def expected(self) -> Array:
        """The expected Hessian S: twice the Fisher information."""
        return self._integrated.second_traces

    @cached_property
    def average(self) -> Array:
        """y' P V_k P V_l P y: the mean of the expected and the observed Hessian, which needs no traces."""
        design, solution = self.design, self._solution
        terms, parameters = design.terms, design.parameters
        images = np.empty((len(design.y), len(parameters)))
        for term, score in solution.scores.items():
            images[:, parameters.of_term(term)] = terms[term].incidence @ terms[term].among.effects(
                score[:, 0]
            )
        images[:, parameters.residual] = solution.residual[:, 0]
        products = self._precision.solve(images).products
        products[parameters.residual, parameters.residual] += design.residual.pure_ss / self._residual**3
        return products

    @cached_property
    def observed(self) -> Array:
        """The Hessian."""
        return 2 * self.average - self.expected
