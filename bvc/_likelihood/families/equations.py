"""A family's likelihood as a normal one, about some value of each row's predictor eta."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from bvc._design.record import Design
from bvc._design.rows.family_rows import event_rows, unweighted_design
from bvc._likelihood.assembly import build_system, refuse_wide_crossing
from bvc._likelihood.crossings import Probes
from bvc._likelihood.normal import NormalPoint
from bvc._likelihood.projection import Projection
from bvc._likelihood.shear import Orders, pivot_orders
from bvc._likelihood.system import System
from bvc._structures.covariances.row_weights import RowWeights
from bvc._support.arrays import Array, Matrix

# A row far out in a tail has a weight that underflows. The working response divides by it.
LEAST_WEIGHT = 1e-100


class Linearisation(NamedTuple):
    """Each distinct row's log-likelihood, as score * (eta - centre) - weight * (eta - centre)^2 / 2."""

    centres: Array
    scores: Array
    weights: Array

    @property
    def response(self) -> Array:
        """The working response."""
        return self.centres + self.scores / np.maximum(self.weights, LEAST_WEIGHT)

    def bounded(self) -> Linearisation:
        """With no weight so small that the square of the working response would leave others no digits."""
        return self._replace(weights=np.maximum(self.weights, 1e-8 * self.scores**2 + 1e-30))

    def whitened(self, offset: Array) -> tuple[Array, Array]:
        """The roots of the weights, and those times the working response less the offset."""
        roots = np.sqrt((bounded := self.bounded()).weights)
        return roots, roots * (bounded.response - offset)


class RowEquations:
    """The equations on the distinct rows, for all terms and any `fixed` columns."""

    def __init__(
        self,
        design: Design,
        fixed: Matrix | None = None,
        prior_rows: Matrix | None = None,
        probes: Probes | None = None,
    ) -> None:
        if probes is None:
            refuse_wide_crossing(design)
        self.probes = probes
        self.rows, self._fixed, self._prior_rows = event_rows(design), fixed, prior_rows
        self.design, self._systems = unweighted_design(design), dict[Orders, System]()

    def with_probes(self, probes: Probes | None) -> RowEquations:
        """A copy that has these, and shares the systems."""
        other = copy.copy(self)
        other.probes = probes
        return other

    def without_probes(self) -> RowEquations:
        """A copy that leaves out what probes would estimate. Exact equations stay as they are."""
        return self.with_probes(self.probes and self.probes._replace(sets=range(0)))

    def system(self, orders: Orders = ()) -> System:
        """In this order of pivots, unless probes hold it."""
        orders = self.probes.orders if self.probes else orders
        if orders not in self._systems:
            self._systems[orders] = build_system(
                self.design,
                range(len(self.design.terms)),
                self._fixed,
                self._prior_rows,
                orders=orders,
                other_residual=lambda columns: RowWeights(columns, len(self.design.parameters)),
                is_iterative=self.probes is not None,
            )
        return self._systems[orders]

    def projection(self, variances: Array, weights: Array) -> Projection:
        """At these working weights."""
        system = self.system(pivot_orders(self.design, variances))
        assert isinstance(system.residual, RowWeights)
        weighted = system.residual.with_weights(np.maximum(weights, LEAST_WEIGHT))
        return Projection(
            self.design, variances, system, weighted, probes=self.probes.sets if self.probes else range(0)
        )

    def point(self, variances: Array, linearisation: Linearisation, offset: Array) -> NormalPoint:
        """The working normal model. `offset` is the part of eta that the equations do not hold."""
        projection = self.projection(variances, linearisation.weights)
        return NormalPoint(projection, projection.solve((linearisation.response - offset)[:, None]))


def fitted(point: NormalPoint) -> Array:
    """The part of each row's eta that the equations hold."""
    return point.projection.residual.columns @ point.solution.effects[:, 0]


def row_variances(projection: Projection) -> Array:
    """The variance of that part, given the data."""
    assert isinstance(projection.residual, RowWeights)
    return projection.residual.by_row(projection.by_weight)


@dataclass(frozen=True, eq=False)
class Integral:
    """The deviance with the effects integrated out, and the normal model that it rests on.

    Attributes
    ----------
    derivatives : gives those of the deviance in the parameters, and in each row's offset
    """

    deviance: float
    linearisation: Linearisation
    derivatives: Callable[[], tuple[Array, Array]]
    make_point: Callable[[], NormalPoint]

    @cached_property
    def point(self) -> NormalPoint:
        """The working normal model."""
        return self.make_point()


class Approximation(ABC):
    """A way to integrate the effects out. Each integral starts from where the last one ended.

    It may leave an error of `slack` in the deviance, if that saves work.
    """

    title: str
    slack = 0.0

    def __init__(self, equations: RowEquations) -> None:
        self.equations, self.rows = equations, equations.rows

    def with_probes(self, probes: Probes) -> Self:
        """A copy whose equations have these."""
        other = copy.copy(self)
        other.equations = self.equations.with_probes(probes)
        return other

    @abstractmethod
    def integral(self, variances: Array, offset: Array) -> Integral:
        """Raises numpy's LinAlgError if it fails."""

    def linearised_at(self, eta: Array) -> tuple[float, Linearisation]:
        """The log-likelihood, less its constant, and its expansion."""
        log_kernel, score, curvature = self.rows.family.values(eta, self.rows.prepared)
        return float(log_kernel.sum()), Linearisation(eta, score, curvature)
