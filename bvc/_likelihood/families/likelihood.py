"""A family's likelihood of the variances, with the coefficients beside them or integrated out."""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import linalg, sparse

from bvc._design.record import Design
from bvc._design.rows.family_rows import event_rows, weighted_design
from bvc._likelihood.crossings import ProbeErrors, Probes
from bvc._likelihood.families import cautions
from bvc._likelihood.families.equations import (
    Approximation,
    Integral,
    Linearisation,
    RowEquations,
    row_variances,
)
from bvc._likelihood.families.gauss_hermite import GaussHermite
from bvc._likelihood.families.laplace import EffectsMode, Laplace
from bvc._likelihood.families.propagation import Propagation, Quadrature
from bvc._likelihood.families.separation import MAX_SEPARABLE, separation_of
from bvc._likelihood.normal import NormalLikelihood
from bvc._likelihood.objective import Likelihood, Point
from bvc._likelihood.projection import steps_within_cone
from bvc._likelihood.system import CoefficientRows, System
from bvc._quantities.scales import with_link_variance
from bvc._support.arrays import Array, Matrix, dense
from bvc._support.errors import BvcWarning, MethodError
from bvc._support.memory import remembered

_FIRST_VARIANCE, _LOW_VARIANCE, _HIGH_VARIANCE = 0.5, 0.005, 10.0
_ROUGH_GAIN = 0.1
_DIFFERENCE = 4e-3  # in standard errors
_PROBED_DIFFERENCE, _PROBED_SLACK = 2e-2, 1e-9
_LEAST_SHARE = 1e-4  # of the mean weight, for a row that is predicted perfectly
_NUMBERS_AT_ONCE = 4_000_000


class _OnRows(Likelihood):
    """What the two forms share. `joint` finds the mode of the effects and the coefficients together."""

    largest_sd, is_linear = 30.0, False
    approximation: Approximation
    joint: Laplace
    # The part of eta that `joint` does not hold, and the map from its coefficients to the named ones.
    offset: Array
    _to_named: Matrix
    # X for the reals, and the weights that make it REML.
    columns: Matrix
    restricting_weights: Array | None = None

    @property
    def system(self) -> System:
        return self.approximation.equations.system()

    def at(self, values: Array) -> FamilyPoint:
        if values[self.design.parameters.components].max(initial=0.0) > (4 * self.largest_sd) ** 2:
            raise np.linalg.LinAlgError("a variance is too large")
        return FamilyPoint(self, values)

    def log_likelihood(self, deviance: float) -> float:
        return event_rows(self.design).log_constant - deviance / 2

    def with_slack(self, slack: float) -> Self:
        """A copy whose approximation has this."""
        other = copy.copy(self)
        other.approximation = copy.copy(self.approximation)
        other.approximation.slack = slack
        return other

    def _all_at(self, variance: float) -> Array:
        parameters = self.design.parameters
        return np.where(parameters.is_of_term, variance * parameters.is_variance, 1.0)

    @property
    def rough(self) -> Array:
        return self._all_at(_FIRST_VARIANCE)

    @cached_property
    def _has_conflict(self) -> bool:
        """Whether large variances would clearly change a coefficient by half of its size."""
        if self.design.fixed.is_mean_only or not (self.design.fixed.rank and self.design.terms):
            return False
        low = self.joint.mode(self._all_at(0.0), self.offset, _ROUGH_GAIN)
        high = self.joint.equations.point(self._all_at(_HIGH_VARIANCE), low.linearisation, self.offset)
        named = self._to_named[int(self.design.formula.intercept) :]
        centre = 0.0 if self.prior is None else self.prior.centre
        between, within = (named @ (each.solution.beta[:, 0] + centre) for each in (low.point, high))
        errors = np.sqrt(high.projection.coefficient_variances(named))
        return bool((np.abs(within - between) > np.maximum(3 * errors, np.abs(between) / 2)).any())

    @property
    def rival_starts(self) -> list[Array]:
        return [self._all_at(_LOW_VARIANCE), self._all_at(_HIGH_VARIANCE)] * self._has_conflict

    def offset_at(self, values: Array) -> Array:
        """The part of eta that the approximation's equations do not hold."""
        return self.offset

    def mode(self, values: Array) -> EffectsMode:
        """That of the effects."""
        return self.joint.mode(values, self.offset)

    def working_design(self, linearisation: Linearisation) -> Design:
        """The normal model with these weights and this working response."""
        rows = event_rows(self.design)
        return weighted_design(self.design, *linearisation.whitened(rows.offset))

    def linearised(self, values: Array) -> tuple[NormalLikelihood, Array]:
        design = self.working_design(self.at(values).integral.linearisation)
        return NormalLikelihood(design, True, self.prior, self.probes), values[: len(design.parameters)]


class IntegratedFamily(_OnRows):
    """Laplace's approximation, with the coefficients among the effects under their `prior`.

    It finds the modes of a posterior, from which the exact sampler starts.
    """

    reals, is_reml = 0, True

    def __init__(self, design: Design, prior: CoefficientRows | None) -> None:
        rows = event_rows(design)
        self.design, self.prior = design, prior
        self.approximation = self.joint = Laplace(RowEquations(design, rows.basis, prior and prior.rows))
        self.offset = rows.offset + (0.0 if prior is None else rows.basis @ prior.centre)
        self._to_named = design.fixed.to_raw


class FamilyLikelihood(_OnRows):
    """The reals are the coefficients, in units in which 1 moves eta by about 1.

    Those that run off under separation are not among them, nor the combinations that are `held` at 0.
    One node is Laplace's approximation, and None is the most accurate that the model has.
    """

    def __init__(
        self, design: Design, nodes: int | None, probes: Probes | None = None, held: Array | None = None
    ) -> None:
        if design.fixed.rank > MAX_SEPARABLE:
            raise MethodError(
                f"The classical fit of a {design.family.title} response is limited to {MAX_SEPARABLE:,} "
                f"coefficients, and this model has {design.fixed.rank:,}. Make a factor with many levels a "
                "random term, or use the posterior."
            )
        self.design, self.is_reml, self.prior, self.nodes = design, False, None, nodes
        self.probes = probes
        equations = remembered(design, ("row equations", probes), lambda: RowEquations(design, probes=probes))
        self._laplace = Laplace(equations)
        self.approximation = _approximation(self._laplace, nodes)
        self.approximation.slack = self.resolution / 10 if probes else 0.0

        span = np.sqrt(design.n) * sparse.eye_array(design.fixed.rank, format="csr")
        if held is not None:
            span = span @ linalg.null_space(held @ dense(design.fixed.to_raw))
        columns, to_named = equations.rows.basis @ span, dense(design.fixed.to_raw @ span)
        self.separation = separation = separation_of(equations.rows, columns)
        self.runaways, self.lost_coefficients = separation.runaways(to_named), to_named @ separation.lost
        if separation.is_separated.all():
            raise MethodError(cautions.complete_separation(self))
        self.columns = columns @ separation.free if separation.is_separated.any() else columns
        self.offset, self._far = equations.rows.offset + columns @ separation.far, to_named @ separation.far
        self._to_named, self.reals = to_named @ separation.free, len(separation.start)
        self.joint = Laplace(RowEquations(design, self.columns, probes=probes))
        self.joint.start_at(self.offset + self.columns @ separation.start)
        self._peaks: list[Array] = []

    def with_probes(self, probes: Probes) -> FamilyLikelihood:
        other = copy.copy(self)
        other.probes, other.joint = probes, self.joint.with_probes(probes)
        other._laplace, other.approximation = (
            self._laplace.with_probes(probes),
            self.approximation.with_probes(probes),
        )
        return other

    def probe_errors(self, values: Array) -> ProbeErrors:
        """What REML adds is exact, so its errors are those of ML."""
        return super().probe_errors(self._peaks[0] if self._peaks else values)

    def refined(self, values: Array) -> Likelihood:
        return self if self._peaks else super().refined(values)

    def holding(self, weights: Array, claimed: Array | None = None) -> FamilyLikelihood:
        held = FamilyLikelihood(self.design, self.nodes, self.probes, weights)
        if claimed is not None:
            fixed = self.design.fixed
            beta = np.linalg.lstsq(weights @ dense(fixed.to_raw), claimed, rcond=None)[0]
            held.offset, held._far = (
                held.offset + event_rows(self.design).basis @ beta,
                held._far + fixed.to_raw @ beta,
            )
        return held

    def restricted(self, peaks: list[Array]) -> FamilyLikelihood:
        """REML, from the `peaks` of ML, the highest first.

        It adds the log determinant of the coefficients' information to the deviance. That information is the
        working normal model's, whose variances move while its weights stay those of ML. One node asks
        for glmer's fit, which has no REML.
        """
        if self.nodes == 1 or not (self.reals and self.design.terms):
            return self
        restricted = copy.copy(self)
        restricted.is_reml, restricted.has_corners, restricted._peaks = True, False, peaks
        # The weights are means over the effects, which a stated number of nodes does not give.
        accurate = copy.copy(self)
        accurate.approximation = (
            self.approximation if self.nodes is None else Quadrature(self._laplace.equations)
        )
        restricted.restricting_weights = accurate.at(peaks[0]).integral.linearisation.weights
        return restricted

    def log_likelihood(self, deviance: float) -> float:
        to_named = self._to_named
        constant = (self.reals * np.log(2 * np.pi) + np.linalg.slogdet(to_named.T @ to_named)[1]) / 2
        return super().log_likelihood(deviance) + self.is_reml * float(constant)

    @property
    def rough(self) -> Array:
        return self._peaks[0][: len(self.design.parameters)] if self._peaks else super().rough

    @property
    def rival_starts(self) -> list[Array]:
        if not self._peaks:
            return super().rival_starts
        # REML may have a peak inside where ML has only the boundary.
        has_zero = not self.rough[self.design.parameters.components].all()
        return [*(peak[: len(self.rough)] for peak in self._peaks[1:]), *[super().rough] * has_zero]

    def start(self, variances: Array) -> Array:
        for peak in self._peaks:
            if np.allclose(peak[: len(variances)], variances):
                return np.append(variances, peak[len(variances) :])
        return np.append(variances, self.joint.mode(variances, self.offset, _ROUGH_GAIN).point.solution.beta)

    def offset_at(self, values: Array) -> Array:
        return self.offset + self.columns @ values[len(self.design.parameters) :]

    def mode(self, values: Array) -> EffectsMode:
        return self._laplace.mode(values[: len(self.design.parameters)], self.offset_at(values))

    def coefficients(self, values: Array) -> Array:
        """Those that run off have large values that fit their rows."""
        return self._far + values[..., len(self.design.parameters) :] @ self._to_named.T

    def parameters(self, values: Array) -> Array:
        return with_link_variance(
            self.design, values[..., : len(self.design.parameters)], self.coefficients(values)
        )

    def working_design(self, linearisation: Linearisation) -> Design:
        fixed = replace(
            self.design.fixed,
            basis=self.columns,
            whitener=np.eye(self.reals),
            to_raw=self._to_named,
            offset=self._far,
            kept=np.arange(self.reals),
        )
        return weighted_design(self.design, *linearisation.whitened(self.offset), fixed)

    def with_all_coefficients(self, values: Array) -> tuple[NormalLikelihood, Array]:
        """`linearised`, with the coefficients that are held or that run off as well."""
        linearisation = self.at(values).integral.linearisation
        weights = np.maximum(linearisation.weights, _LEAST_SHARE * linearisation.weights.mean())
        design = super().working_design(linearisation._replace(weights=weights))
        return NormalLikelihood(design, True, probes=self.probes), values[: len(design.parameters)]

    @property
    def details(self) -> dict[str, Any]:
        return (
            {"approximation": self.approximation.title, "quadrature": self.nodes} if self.design.terms else {}
        )

    def cautions(self, values: Array) -> list[BvcWarning]:
        return [*cautions.about_maximum(self, values), *super().cautions(values)]


def _approximation(laplace: Laplace, nodes: int | None) -> Approximation:
    equations = laplace.equations
    if nodes == 1 or not equations.design.terms:  # without a random term Laplace's is exact
        return laplace
    if nodes is not None:
        return GaussHermite(equations, nodes)
    return Quadrature(equations) if equations.design.has_one_scalar_term else Propagation(equations)


class FamilyPoint(Point):
    """The cheap Hessians are those of the working normal model."""

    def __init__(self, likelihood: _OnRows, values: Array) -> None:
        self.likelihood, self.values, self._count = likelihood, values, len(likelihood.design.parameters)
        variances = values[: self._count]
        self.integral: Integral = likelihood.approximation.integral(variances, likelihood.offset_at(values))
        self.deviance, self._restriction = self.integral.deviance, None
        if (weights := likelihood.restricting_weights) is not None:
            equations = (likelihood.joint.equations, likelihood.approximation.equations)
            # What probes would estimate is the same in both.
            self._restriction = [each.without_probes().projection(variances, weights) for each in equations]
            with_fixed, without = self._restriction
            self.deviance += with_fixed.log_determinant - without.log_determinant

    @cached_property
    def gradient(self) -> Array:
        by_parameter, by_offset = self.integral.derivatives()
        if self._restriction:
            by_parameter = by_parameter + self._restriction[0].traces - self._restriction[1].traces
        by_parameter = by_parameter * self.likelihood.design.parameters.is_of_term
        if not self.likelihood.reals:
            return by_parameter
        return np.append(by_parameter, by_offset @ self.likelihood.columns)

    def by_probes(self, probes: Probes) -> Array:
        """To first order, the sites stay as they are, and the coefficients act through the weights."""
        likelihood, rows = self.likelihood, event_rows(self.likelihood.design)
        other = self.integral.point.projection.with_probes(probes.sets)
        slopes = rows.family.expected_curvature_slope(self.integral.linearisation.centres, rows.trials)
        return np.concatenate(
            [[other.log_determinant], other.traces, (row_variances(other) * slopes) @ likelihood.columns]
        )

    def _with_coefficients(self, of_parameters: Array) -> Array:
        """Twice X' V^-1 X joins it."""
        matrix, count = np.zeros((len(self.values),) * 2), self._count
        matrix[: count - 1, : count - 1] = of_parameters[:-1, :-1]
        step = max(_NUMBERS_AT_ONCE // len(self.integral.linearisation.weights), 1)
        for first in range(0, self.likelihood.reals, step):
            columns = self.likelihood.columns
            weighted = self.integral.point.projection.solve(dense(columns[:, first : first + step])).residual
            matrix[count:, count + first : count + first + step] = 2 * (columns.T @ weighted)
        return matrix

    @cached_property
    def average(self) -> Array:
        return self._with_coefficients(self.integral.point.average)

    @property
    def far_average(self) -> Array:
        return self._with_coefficients(self.integral.point.far_average)

    @cached_property
    def scoring(self) -> Array:
        return self._with_coefficients(self.integral.point.expected)

    @cached_property
    def observed(self) -> Array:
        """By differences of the gradient, along the axes of `scoring` and to the inside of the cone."""
        likelihood, count = self.likelihood, self._count
        steps = np.zeros_like(self.scoring)
        difference, gradient = _DIFFERENCE, self.gradient
        if likelihood.probes:
            likelihood, difference = likelihood.with_slack(_PROBED_SLACK), _PROBED_DIFFERENCE
            gradient = likelihood.at(self.values).gradient
        sizes = difference / np.sqrt(np.maximum(self.scoring.diagonal()[: count - 1], 1e-12))
        steps[: count - 1, : count - 1] = steps_within_cone(likelihood.design, sizes)
        if likelihood.reals:
            values, vectors = np.linalg.eigh(self.scoring[count:, count:])
            steps[count:, count:] = (difference * vectors / np.sqrt(np.maximum(values, 1e-6))).T
        moved = np.arange(len(steps)) != count - 1
        near, far = (
            np.array([likelihood.at(self.values + k * step).gradient for step in steps[moved]])
            for k in (1, 2)
        )
        changes = (2 * near - far / 2 - 1.5 * gradient)[:, moved]
        inner, hessian = np.linalg.solve(steps[np.ix_(moved, moved)], changes), np.zeros_like(steps)
        hessian[np.ix_(moved, moved)] = (inner + inner.T) / 2
        return hessian

    @property
    def expected(self) -> Array:
        return self.observed

    @property
    def coefficients(self) -> Array:
        return self.likelihood.coefficients(self.values)

    @property
    def effects(self) -> list[Array]:
        return self.likelihood.mode(self.values).point.effects
