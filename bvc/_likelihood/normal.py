"""The restricted and the full likelihood of a normal model's variances, with analytic derivatives."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from bvc._design.record import Design
from bvc._likelihood.assembly import build_system, system_of
from bvc._likelihood.crossings import Probes
from bvc._likelihood.objective import Likelihood, Point
from bvc._likelihood.projection import Projection, Solution, projection_by
from bvc._likelihood.start import rough_variances, within_level_starts
from bvc._likelihood.system import CoefficientRows, System
from bvc._support.arrays import Array


class NormalLikelihood(Likelihood):
    """Its values are the scaled parameters."""

    reals, largest_sd, is_linear = 0, 1e8, True

    def __init__(
        self,
        design: Design,
        is_reml: bool,
        prior: CoefficientRows | None = None,
        probes: Probes | None = None,
    ) -> None:
        self.design, self.is_reml, self.prior, self.probes = design, is_reml, prior, probes

    def with_probes(self, probes: Probes) -> NormalLikelihood:
        return NormalLikelihood(self.design, self.is_reml, probes=probes)

    @cached_property
    def system(self) -> System:
        design = self.design
        if self.prior is None:
            return system_of(design, True, self.probes.orders, True) if self.probes else system_of(design)
        return build_system(design, range(len(design.terms)), design.fixed.basis, self.prior.rows)

    @cached_property
    def response(self) -> Array:
        """The reduced response, about the coefficients from which the system's are measured."""
        design = self.design
        return design.y if self.prior is None else design.y - design.fixed.basis @ self.prior.centre

    def at(self, values: Array) -> NormalPoint:
        if self.prior is None:
            projection = projection_by(self.probes, self.design, values)
        else:
            projection = Projection(self.design, values, self.system)
        solution = projection.solve(
            self.response[:, None], None if self.prior is None else self.prior.values[:, None]
        )
        return NormalPoint(
            projection,
            solution,
            None if self.is_reml else projection_by(self.probes, self.design, values, False),
        )

    def log_likelihood(self, deviance: float) -> float:
        design = self.design
        df = design.n - self.is_reml * design.fixed.rank
        constant = df * np.log(2 * np.pi * design.scale**2) - design.groups.log_weights
        return float(-(deviance + constant) / 2 + self.is_reml * design.fixed.log_det)

    @property
    def rough(self) -> Array:
        return rough_variances(self.design)

    @property
    def rival_starts(self) -> list[Array]:
        return within_level_starts(self.design)

    def linearised(self, values: Array) -> tuple[NormalLikelihood, Array]:
        return self, values


class NormalPoint(Point):
    """From P and the solution for y. ML takes its determinant and t_k = tr(P V_k) from V^-1, `integrated`."""

    def __init__(
        self, projection: Projection, solution: Solution, integrated: Projection | None = None
    ) -> None:
        self.projection, self.solution, self._integrated = projection, solution, integrated or projection
        self.design, self.values = projection.design, projection.variances
        self._residual = self.values[self.design.parameters.residual]

    @cached_property
    def deviance(self) -> float:  # type: ignore[override]
        squares = self.solution.products[0, 0] + self.design.residual.pure_ss / self._residual
        return float(self._integrated.log_determinant + squares)

    def by_probes(self, probes: Probes) -> Array:
        other = self._integrated.with_probes(probes.sets)
        return np.append(other.log_determinant, other.traces)

    @cached_property
    def squares(self) -> Array:
        """u_k = y' P V_k P y."""
        return self.projection.squares(self.solution)

    @cached_property
    def gradient(self) -> Array:
        return self._integrated.traces - self.squares

    @cached_property
    def images(self) -> Array:
        """V_k P y in column k."""
        return self.projection.images(self.solution)

    @cached_property
    def average(self) -> Array:
        """y' P V_k P V_l P y: the mean of the expected and the observed Hessian, which needs no traces."""
        residual, products = self.design.parameters.residual, self.projection.solve(self.images).products
        products[residual, residual] += self.design.residual.pure_ss / self._residual**3
        return products

    @property
    def far_average(self) -> Array:
        """It is Fisher's for a lone mean square."""
        design, parameters = self.design, self.design.parameters
        traces, squares = self._integrated.traces[parameters.pairs], self.squares[parameters.pairs]
        ratios = traces / np.maximum(squares, 1e-12 * np.abs(traces) + 1e-300)
        matrix = self.average * np.outer(*[np.abs(ratios.prod(axis=0)) ** 0.25] * 2)
        # Fisher's diagonal is at least t^2 / levels, which keeps a term with no variation from a zero row.
        floor = traces.prod(axis=0) / np.append(design.sizes, design.n)[parameters.owners]
        return matrix + np.diag(np.maximum(0.5 * floor - matrix.diagonal(), 1e-9 * floor))

    @property
    def expected(self) -> Array:
        """S, which is twice the Fisher information."""
        return self._integrated.second_traces

    @property
    def scoring(self) -> Array:
        return self.expected

    @cached_property
    def observed(self) -> Array:
        return 2 * self.average - self.expected

    @property
    def coefficients(self) -> Array:
        return self.design.coefficients(self.solution.beta[:, 0])

    @property
    def effects(self) -> list[Array]:
        return self.projection.effects(self.solution)
