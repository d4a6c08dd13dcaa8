"""The restricted and the full likelihood of the variances, with analytic derivatives."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bvc._design.record import Design
from bvc._likelihood.any_precision import precision_of
from bvc._likelihood.factored_assembly import build_factored, factored_system_of
from bvc._likelihood.factored_precision import FactoredPrecision
from bvc._likelihood.factored_system import FactoredSystem
from bvc._likelihood.precision import Precision, Solution
from bvc._likelihood.system import CoefficientRows, System, build_system, system_of
from bvc._solver.ordering import cholesky_order
from bvc._support.arrays import Array, Matrix

_SMALL_COST = 1.5e5  # nanoseconds a factorisation
_SMALL_RELATED_COST = 1e6


def dense_order(design: Design) -> int:
    """The order of a dense matrix whose factorisation costs about as much as the model's."""
    if not design.formula.related:
        return design.crossed_levels
    return int(cholesky_order(factored_system_of(design).cost))


def partial_system(
    design: Design, terms: Sequence[int], fixed: Matrix, prior_rows: Matrix | None
) -> System | FactoredSystem:
    """The equations for some of the terms and these fixed columns."""
    return (build_factored if design.is_structured else build_system)(design, terms, fixed, prior_rows)


def precision_on(
    design: Design, variances: Array, system: System | FactoredSystem
) -> Precision | FactoredPrecision:
    """P on such a system."""
    if isinstance(system, FactoredSystem):
        return FactoredPrecision(design, variances, system)
    return Precision(design, variances, system)


@dataclass(frozen=True, eq=False)
class Likelihood:
    """With the coefficients integrated out if `is_reml`, flat unless they have a `prior`; else ML."""

    design: Design
    is_reml: bool
    prior: CoefficientRows | None = None

    @cached_property
    def system(self) -> System | FactoredSystem:
        """The equations for all effects."""
        design = self.design
        if self.prior is None:
            return factored_system_of(design) if design.is_structured else system_of(design)
        return partial_system(design, range(len(design.terms)), design.fixed.basis, self.prior.rows)

    def precision(self, variances: Array) -> Precision | FactoredPrecision:
        """P, with the prior on the coefficients if there is one."""
        if self.prior is None:
            return precision_of(self.design, variances)
        return precision_on(self.design, variances, self.system)

    def solve(self, precision: Precision | FactoredPrecision) -> Solution:
        """P applied to the response."""
        return precision.solve(
            self.response[:, None], None if self.prior is None else self.prior.values[:, None]
        )

    @cached_property
    def response(self) -> Array:
        """The reduced response, about the coefficients from which the system's are measured."""
        design = self.design
        return design.y if self.prior is None else design.y - design.fixed.basis @ self.prior.centre

    @cached_property
    def is_small(self) -> bool:
        """Whether the exact information is cheap enough to compute at every step."""
        if self.design.formula.related:
            return factored_system_of(self.design).cost <= _SMALL_RELATED_COST
        is_cheap = self.design.crossed_levels <= 150 or self.system.analysis.cost <= _SMALL_COST
        return bool(is_cheap and self.design.sizes.sum() <= 20_000)

    def at(self, variances: Array) -> Point:
        """Evaluate at scaled variances."""
        return Point(self, variances)

    @property
    def df(self) -> int:
        """N - p for REML, N for ML."""
        return self.design.n - self.is_reml * self.design.fixed.rank

    def log_likelihood(self, deviance: float) -> float:
        """The log-likelihood in the response's units, with lme4's constants."""
        constant = self.df * np.log(2 * np.pi * self.design.scale**2)
        constant -= self.design.groups.log_weights if self.design.is_structured else 0.0
        return float(-(deviance + constant) / 2 + self.is_reml * self.design.fixed.log_det)


class Point:
    """The deviance, -2 log L less its constant, and its derivatives in the variances."""

    def __init__(self, likelihood: Likelihood, variances: Array) -> None:
        self.design = design = likelihood.design
        self._precision = self._integrated = likelihood.precision(variances)
        if not likelihood.is_reml:
            self._integrated = precision_of(design, variances, fixed=False)
        self.variances = self._precision.variances
        self._residual = self.variances[design.parameters.residual]
        self._solution = likelihood.solve(self._precision)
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
        residual, pure_ss = self.design.parameters.residual, self.design.residual.pure_ss
        products = self._precision.solve(self._precision.images(self._solution)).products
        products[residual, residual] += pure_ss / self._residual**3
        return products

    @cached_property
    def observed(self) -> Array:
        """The Hessian."""
        return 2 * self.average - self.expected
