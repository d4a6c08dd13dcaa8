"""What every family provides.

A row has y events in n trials, and the linear predictor eta. For a count, n is the number of equal rows that
were added up.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np

from bvc._structures.families.row_spread import RowSpread
from bvc._support.arrays import Array

_STEP = 1e-5


class RowValues(NamedTuple):
    """Each row's log-likelihood less its constant, the derivative of that in eta, and minus the second."""

    log_kernel: Array
    score: Array
    curvature: Array


class Words(NamedTuple):
    """How results speak of a family.

    Attributes
    ----------
    mean, singles : what the predictor governs, and what a row is made of
    latent_scale, latent_variance : the report's account of that scale, and the residual variance there
    ratio : what differs by a factor between two levels, with its verb; or nothing
    """

    mean: str
    singles: str
    latent_scale: str
    latent_variance: str
    ratio: str = ""


class Family(ABC):
    """A law and a link.

    Attributes
    ----------
    name, link : as the arguments of `Model` spell them
    title : the name within a sentence
    has_trials : whether the events are successes out of a known number
    laplace_needs : the variance of a level's events below which Laplace's approximation is poor
    is_canonical : whether a row's curvature does not depend on its events
    """

    name: ClassVar[str]
    link: ClassVar[str]
    title: ClassVar[str]
    words: ClassVar[Words]
    has_trials: ClassVar[bool]
    laplace_needs: ClassVar[float]
    is_canonical: ClassVar[bool] = False

    def __eq__(self, other: object) -> bool:
        return type(self) is type(other)

    def __hash__(self) -> int:
        return hash(type(self))

    @staticmethod
    @abstractmethod
    def row(eta: float, response: Array) -> tuple[float, float, float]:
        """The `RowValues` of one row of `prepared`. numba compiles it, and it must be concave in eta."""

    def prepared(self, events: Array, trials: Array) -> Array:
        """The numbers that `row` reads, (n, any)."""
        return np.column_stack([events, trials]).astype(float)

    @abstractmethod
    def log_constant(self, events: Array, trials: Array) -> Array:
        """The rest of the log-likelihood of single rows."""

    @abstractmethod
    def mean(self, eta: Array) -> Array:
        """That of one trial or count."""

    @abstractmethod
    def variance(self, eta: Array) -> Array:
        """That of one trial or count."""

    @abstractmethod
    def excess_kurtosis(self, eta: Array, trials: Array) -> Array:
        """That of a row's events."""

    @abstractmethod
    def rough_predictor(self, events: Array, trials: Array) -> Array:
        """A finite eta that about fits each row."""

    @abstractmethod
    def sides(self, events: Array, trials: Array) -> Array:
        """1 or -1 where a row's likelihood rises for ever as eta goes up or down, and else 0."""

    @abstractmethod
    def cdf(self, eta: Array, events: Array, trials: Array) -> Array:
        """The probability of as many events or fewer."""

    @abstractmethod
    def draw(self, eta: Array, trials: Array, rng: np.random.Generator) -> Array:
        """Events, as floats."""

    @abstractmethod
    def latent_variance(self, spread: RowSpread, variances: Array, beta: Array) -> Array | float:
        """The residual variance's stand-in, at S points: parameters (S, P) and coefficients (S, p)."""

    @abstractmethod
    def correlations(self, spread: RowSpread, common: Array, variances: Array, beta: Array) -> Array:
        """For each row of `common`, that of two trials or counts that share those parameters' effects."""

    @abstractmethod
    def log_kernel_in_pymc(self, eta: Any, events: Array, trials: Array) -> Any:
        """The log-likelihood of each row, up to a constant, as a tensor."""

    @abstractmethod
    def mean_in_pymc(self, eta: Any) -> Any:
        """`mean` as a tensor."""

    @abstractmethod
    def observe_in_pymc(self, name: str, eta: Any, trials: Array, **given: Any) -> None:
        """Add the observed variable of single rows to the current model."""

    @abstractmethod
    def latent_variance_in_pymc(self, spread: RowSpread, variances: Any, eta: Any) -> Any:
        """`latent_variance` as a tensor, from the fixed part of the rows of `spread`."""

    @property
    def row_address(self) -> int:
        """Where compiled code finds `row`."""
        from bvc._structures.families.compiled_rows import ROW
        from bvc._support.compiling import address_of

        return address_of(type(self).row, ROW)

    def values(self, eta: Array, prepared: Array) -> RowValues:
        """`row` for all rows, which run along the last axis of eta."""
        from bvc._structures.families.compiled_rows import evaluate

        results = np.empty((3, *eta.shape))
        flat = np.ascontiguousarray(eta, dtype=float).reshape(-1, len(prepared))
        evaluate(self.row_address, flat, prepared, results.reshape(3, *flat.shape))
        return RowValues(*results)

    def log_density(self, eta: Array, events: Array, trials: Array) -> Array:
        """The whole log-likelihood of single rows, which run along the last axis of eta."""
        return self.values(eta, self.prepared(events, trials)).log_kernel + self.log_constant(events, trials)

    def expected_curvature(self, eta: Array, trials: Array) -> Array:
        """The working weight. A curvature is linear in the events, so this is the one at their mean."""
        return self.values(eta, self.prepared(trials * self.mean(eta), trials)).curvature

    def expected_curvature_slope(self, eta: Array, trials: Array) -> Array:
        """Its derivative in eta."""
        up, down = (self.expected_curvature(eta + step, trials) for step in (_STEP, -_STEP))
        return (up - down) / (2 * _STEP)
