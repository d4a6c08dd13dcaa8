"""All that the optimiser, the profiler, the search for modes and a fit read of a likelihood.

A likelihood is a function of *values*: the scaled parameters, and after them `reals` numbers without bounds.
A normal likelihood has none, since it needs no search for its coefficients.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from bvc._design.record import Design
from bvc._likelihood.crossings import ProbeErrors, Probes, enough_probes, probe_errors
from bvc._likelihood.shear import pivot_orders
from bvc._likelihood.system import CoefficientRows, System
from bvc._support.arrays import Array
from bvc._support.errors import BvcWarning, EstimateWarning
from bvc._support.memory import remembered

if TYPE_CHECKING:
    from bvc._likelihood.normal import NormalLikelihood

_SMALL_COST, _SMALL_RELATED_COST = 1.5e5, 1e6  # nanoseconds a factorisation


class Point(ABC):
    """The deviance, -2 log L less its constant, and its derivatives in the values."""

    values: Array
    deviance: float

    @property
    @abstractmethod
    def gradient(self) -> Array:
        """That of the deviance."""

    @property
    @abstractmethod
    def average(self) -> Array:
        """A Hessian that is cheap, and never indefinite: the average information."""

    @property
    @abstractmethod
    def far_average(self) -> Array:
        """The same, rescaled so that a step can cross orders of magnitude, as Fisher's does."""

    @property
    @abstractmethod
    def scoring(self) -> Array:
        """The best Hessian that is never indefinite."""

    @property
    @abstractmethod
    def observed(self) -> Array:
        """The Hessian itself."""

    @property
    @abstractmethod
    def expected(self) -> Array:
        """Its mean, where that is known; and else `observed`."""

    @property
    @abstractmethod
    def coefficients(self) -> Array:
        """The named ones."""

    @property
    @abstractmethod
    def effects(self) -> list[Array]:
        """The mode of each term's working effects, (q d, 1)."""

    @abstractmethod
    def by_probes(self, probes: Probes) -> Array:
        """The deviance and then its gradient with other probes, but for what does not depend on them."""


class Likelihood(ABC):
    """With the coefficients integrated out if `is_reml`, flat unless they have a `prior`; else ML.

    Attributes
    ----------
    largest_sd : a scaled SD that is larger counts as infinite
    is_linear : whether it is normal with a V that is linear in the values, so that all its Hessians are exact
    has_corners : whether a search for its peaks should also start from the corners of the region
    probes : those from which its determinant is estimated, unless that is exact
    """

    design: Design
    is_reml: bool
    prior: CoefficientRows | None
    reals: int
    largest_sd: float
    is_linear: bool
    has_corners = True
    probes: Probes | None = None

    @property
    @abstractmethod
    def system(self) -> System:
        """The equations that each evaluation factors."""

    @abstractmethod
    def at(self, values: Array) -> Point:
        """Raises numpy's LinAlgError where it cannot be computed."""

    @abstractmethod
    def log_likelihood(self, deviance: float) -> float:
        """In the response's units, with all its constants."""

    @property
    @abstractmethod
    def rough(self) -> Array:
        """Parameters to start from."""

    @property
    @abstractmethod
    def rival_starts(self) -> list[Array]:
        """More, if a coefficient has one value within a term's levels and another between them.

        Each of the two may then have a peak, and the first gives the term a far larger variance.
        """

    def start(self, variances: Array) -> Array:
        """Values that have these parameters."""
        return variances

    def parameters(self, values: Array) -> Array:
        """Those of which the quantities are functions, for values along the last axis."""
        return values

    @abstractmethod
    def linearised(self, values: Array) -> tuple[NormalLikelihood, Array]:
        """The normal likelihood that agrees with this one near these values, and its own values there."""

    @property
    def key(self) -> Hashable:
        """The same for two likelihoods of one design that are the same function."""
        return self.is_reml, self.probes, *self.details.items()

    @property
    def resolution(self) -> float:
        """A gain in the deviance that is not worth a search. Probes move a maximum by more than theirs."""
        return 1e-3 if self.probes else 1e-11

    def has_run_off(self, values: Array) -> bool:
        """Whether a variance counts as infinite."""
        return bool(values[: len(self.design.parameters)].max() > self.largest_sd**2)

    def restricted(self, peaks: list[Array]) -> Likelihood:
        """REML, if that has to start from the `peaks` of this likelihood, the highest first."""
        return self

    def holding(self, weights: Array, claimed: Array | None = None) -> Likelihood:
        """ML, with these combinations of the named coefficients held at 0 or as claimed. It needs `reals`."""
        raise AssertionError("the coefficients are not among the values")

    def coefficients(self, values: Array) -> Array:
        """The named ones, if they follow from the `reals`."""
        raise AssertionError("the coefficients are not among the values")

    @cached_property
    def lost_coefficients(self) -> Array:
        """The directions in which the data do not determine the named coefficients, one in each column."""
        return np.empty((self.design.fixed.rank, 0))

    @cached_property
    def runaways(self) -> Array:
        """For each named coefficient: 0 if it is estimable, else the sign in which it runs off, or NaN."""
        return np.zeros(self.design.fixed.rank)

    @property
    def details(self) -> dict[str, Any]:
        """How it is computed, unless it is exact."""
        return {}

    def cautions(self, values: Array) -> list[BvcWarning]:
        """What a maximum at these values says about the model."""
        if not self.probes or (errors := self.probe_errors(values)).is_small:
            return []
        text = (
            f"Even with {len(self.probes.sets)} sets of random probes, the estimates have a numerical error "
            f"of about {errors.estimates:.2g} standard errors. Use the posterior, which has no such error."
        )
        return [EstimateWarning(text)]

    def with_probes(self, probes: Probes) -> Likelihood:
        """The same likelihood, estimated from these."""
        raise AssertionError("it is exact")

    def probe_errors(self, values: Array) -> ProbeErrors:
        """Those of a maximum at these values."""

        def measured() -> ProbeErrors:
            assert self.probes
            point = self.at(values)
            return probe_errors(self.probes, point.far_average, point.by_probes)

        return remembered(self, ("probe errors", self.probes, values.tobytes()), measured)

    def refined(self, values: Array) -> Likelihood:
        """One whose probes are enough for a maximum at these values. That may be this one."""
        if not self.probes:
            return self
        orders = pivot_orders(self.design, values[: len(self.design.parameters)])
        probes = enough_probes(self.probes, self.probe_errors(values), orders)
        return self if probes == self.probes else self.with_probes(probes)

    def details_at(self, values: Array) -> dict[str, Any]:
        """`details`, with the errors of a maximum at these values."""
        if not self.probes:
            return self.details
        errors = self.probe_errors(values)
        return self.details | {
            "solver": "iterative",
            "probes": len(self.probes.sets),
            "probe_error": errors.estimates,
            "loglik_error": errors.log_likelihood,
        }

    @cached_property
    def is_small(self) -> bool:
        """Whether it is cheap enough for the exact information at every step, and for many starts."""
        if self.probes:
            return False
        if self.design.formula.related:
            return self.system.cost <= _SMALL_RELATED_COST
        is_cheap = self.design.crossed_levels <= 150 or self.system.layout.cost <= _SMALL_COST
        return bool(is_cheap and self.design.sizes.sum() <= 20_000)
