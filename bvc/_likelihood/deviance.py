"""The restricted and the full likelihood of the variances, with analytic derivatives."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bvc._design.record import Design
from bvc._linalg.factor import Factor
from bvc._linalg.structure import structure_of
from bvc._support.arrays import Array


@dataclass(frozen=True, eq=False)
class Likelihood:
    """REML if `restricted`, else ML."""

    design: Design
    restricted: bool

    @cached_property
    def is_small(self) -> bool:
        """Whether the exact information is cheap enough to compute at every step."""
        return structure_of(self.design).width <= 150 and self.design.sizes.sum() <= 20_000

    def at(self, variances: Array, order: int | None = None) -> Point:
        """Evaluate at scaled variances, ready for derivatives up to `order`."""
        return Point(self, variances, 1 + self.is_small if order is None else order)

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

    def __init__(self, likelihood: Likelihood, variances: Array, order: int) -> None:
        self.design, self.restricted, self.variances = likelihood.design, likelihood.restricted, variances
        self.factor = Factor(self.design, variances[:-1] / variances[-1], order)
        self.solution = self.factor.solve(self.design.y[:, None])
        self.deviance = (
            likelihood.df * np.log(variances[-1])
            + self.factor.log_determinant(self.restricted)
            + (self.solution.products[0, 0] + self.design.pure_ss) / variances[-1]
        )

    @cached_property
    def traces(self) -> Array:
        """t_k = tr(R V_k)."""
        return self.factor.traces(self.restricted) / self.variances[-1]

    @cached_property
    def squares(self) -> Array:
        """u_k = y'R V_k R y."""
        return self.factor.squares(self.solution) / self.variances[-1] ** 2

    @property
    def gradient(self) -> Array:
        """t - u."""
        return self.traces - self.squares

    @cached_property
    def expected(self) -> Array:
        """The expected Hessian S: twice the Fisher information."""
        return self.factor.second_traces(self.restricted) / self.variances[-1] ** 2

    @cached_property
    def average(self) -> Array:
        """y'R V_k R V_l R y: the mean of the expected and the observed Hessian, which needs no traces."""
        terms, scores = self.design.terms, self.solution.scores
        columns = [term.incidence @ score for term, score in zip(terms, scores, strict=True)]
        products = self.factor.solve(np.hstack([*columns, self.solution.residual])).products
        products[-1, -1] += self.design.pure_ss
        return self.design.full_mixing.T @ products @ self.design.full_mixing / self.variances[-1] ** 3

    @property
    def observed(self) -> Array:
        """The Hessian."""
        return 2 * self.average - self.expected
