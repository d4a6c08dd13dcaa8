"""The sampling covariance of the coefficients, and how it moves with the variances.

With B = V^-1 X C, the estimates are B'y and their covariance is C = B'VB. Its derivative in a parameter is
B'V_k B. Kenward and Roger's (1997) enlargement is 2 sum_kl W_kl (V_k B)' P (V_l B), where W is the
covariance of the estimated variances.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bvc._classical.maximise.bartlett import degrees_of_freedom
from bvc._design.patterns import covariance_times
from bvc._design.record import Design
from bvc._likelihood.projection import projection_of
from bvc._support.arrays import Array, dense
from bvc._support.covariances import root
from bvc._support.errors import MethodError

_MOST_NUMBERS, _MOST_COEFFICIENTS, _NUMBERS_AT_ONCE = 50_000_000, 5_000, 4_000_000
# A weight from fewer degrees of freedom is so noisy that even Kenward and Roger's correction falls short.
_WEIGHTS_FROM_DF = 10


def is_within_limits(design: Design) -> bool:
    """Whether the model is small enough for degrees of freedom."""
    return design.fixed.rank * len(design.y) <= _MOST_NUMBERS and design.fixed.rank <= _MOST_COEFFICIENTS


def has_noisy_weights(design: Design) -> bool:
    """Whether a group of `residual_by` is too small for its variance to weight its rows."""
    groups = design.parameters.residual_variances
    return bool(design.formula.residual_by and degrees_of_freedom(design)[groups].min() < _WEIGHTS_FROM_DF)


def with_groups_pooled(design: Design, variances: Array) -> Array:
    """The variances that weight all groups of `residual_by` alike."""
    pooled, groups = variances.copy(), design.parameters.residual_variances
    if design.formula.residual_by:
        pooled[groups] = np.average(variances[groups], weights=design.groups.rows_of_variance)
    return pooled


class CoefficientSpread:
    """At these scaled variances. `weights` are over the named coefficients. Results are in user units."""

    def __init__(self, design: Design, variances: Array) -> None:
        rank = design.fixed.rank
        if not is_within_limits(design):
            raise MethodError(
                f"Degrees of freedom for {rank:,} coefficients on {len(design.y):,} distinct rows are past "
                f"the limit of {_MOST_COEFFICIENTS:,} coefficients, or {_MOST_NUMBERS:,} for their product. "
                "Use the posterior."
            )
        self.design, self.variances = design, variances

    @cached_property
    def _estimators(self) -> Array:
        """B for the named coefficients, (n', p)."""
        design = self.design
        columns = dense(design.fixed.basis @ design.fixed.whitener)
        solution = projection_of(design, self.variances, fixed=False).solve(columns)
        to_named = design.scale * dense(design.fixed.to_raw @ design.fixed.whitener)
        return solution.residual @ np.linalg.solve(solution.products, to_named.T)

    def coefficients(self) -> Array:
        """The named ones, by generalised least squares."""
        solution = projection_of(self.design, self.variances).solve(self.design.y[:, None])
        return self.design.coefficients(solution.beta[:, 0])

    def _times_pattern(self, place: int, columns: Array) -> Array:
        return covariance_times(self.design, self.design.parameters.only(place), columns)

    def _images(self, weights: Array) -> tuple[Array, Array]:
        """B for these combinations, and V_k times that for each parameter."""
        estimators = self._estimators @ weights.T
        return estimators, np.array([self._times_pattern(k, estimators) for k in range(len(self.variances))])

    def slopes(self, weights: Array) -> Array:
        """The derivatives of their covariance, (P, r, r). With the variances as weights they add up to it."""
        estimators = self._estimators @ weights.T
        return np.array(
            [estimators.T @ self._times_pattern(k, estimators) for k in range(len(self.variances))]
        )

    def enlargement(self, weights: Array, of_variances: Array) -> Array:
        """What Kenward and Roger add to their covariance, (r, r)."""
        precision, images = projection_of(self.design, self.variances), self._images(weights)[1]
        parts = [precision.solve(np.tensordot(axis, images, 1)).products for axis in root(of_variances).T]
        return 2 * np.sum(parts, axis=0)

    def diagonals(self, weights: Array, of_variances: Array | None) -> tuple[Array, Array]:
        """The diagonals of `slopes`, (P, r); and of `enlargement`, which is 0 without `of_variances`."""
        slopes, added = [], []
        step = min(max(_NUMBERS_AT_ONCE // (len(self.design.y) * len(self.variances)), 1), 200)
        for first in range(0, len(weights), step):
            batch = weights[first : first + step]
            slopes.append(np.einsum("ir,kir->kr", *self._images(batch)))
            added.append(
                np.zeros(len(batch))
                if of_variances is None
                else self.enlargement(batch, of_variances).diagonal()
            )
        return np.hstack(slopes), np.concatenate(added)


@dataclass(frozen=True, eq=False)
class SmallSample:
    """A method for the degrees of freedom.

    Attributes
    ----------
    spread : that of the estimator, whose variances weight the rows
    beta : the named coefficients
    variances, of_variances : the estimated variances, and their covariance W
    extra : what their errors add to the covariance of a family's coefficients, which move with them
    """

    spread: CoefficientSpread
    beta: Array
    variances: Array
    of_variances: Array
    is_kenward_roger: bool = False
    extra: Array | None = None

    def _added(self, weights: Array) -> Array:
        """What the covariance of these combinations has beyond that at known variances."""
        if self.extra is not None:
            return weights @ self.extra @ weights.T
        if self.is_kenward_roger:
            return self.spread.enlargement(weights, self.of_variances)
        return np.zeros((len(weights),) * 2)

    def errors(self, weights: Array) -> tuple[Array, Array]:
        """The standard error and the degrees of freedom of each combination."""
        is_enlarged = self.is_kenward_roger and self.extra is None
        slopes, added = self.spread.diagonals(weights, self.of_variances if is_enlarged else None)
        return self._errors(
            slopes, added if self.extra is None else (weights @ self.extra * weights).sum(axis=1)
        )

    def differences(self, weights: Array, first: Array, second: Array) -> tuple[Array, Array]:
        """The same for these differences among them."""
        weights = weights - weights.mean(axis=0)  # what they share would only cancel

        def of_pairs(matrix: Array) -> Array:
            return matrix[..., first, first] + matrix[..., second, second] - 2 * matrix[..., first, second]

        return self._errors(of_pairs(self.spread.slopes(weights)), of_pairs(self._added(weights)))

    def _errors(self, slopes: Array, added: Array | float) -> tuple[Array, Array]:
        variances = self.variances @ slopes
        with np.errstate(divide="ignore", invalid="ignore"):
            df = 2 / np.einsum("kr,kl,lr->r", slopes / variances, self.of_variances, slopes / variances)
        return np.sqrt(np.maximum(variances + added, 0.0)), df

    def f_test(self, weights: Array, estimates: Array) -> tuple[float, float]:
        """F and its denominator's degrees of freedom, for the hypothesis that these combinations are 0."""
        slopes, count = self.spread.slopes(weights), len(weights)
        covariance = np.tensordot(self.variances, slopes, 1)
        statistic = estimates @ np.linalg.solve(covariance + self._added(weights), estimates) / count
        if not self.is_kenward_roger:
            axes = np.linalg.eigh(covariance)[1]
            df = self._errors(((slopes @ axes) * axes).sum(axis=1), 0.0)[1]
            # Fai and Cornelius (1996) match the mean of F, which exists only past 2 degrees of freedom.
            excess = (2 / (df - 2)).sum() if df.min() > 2 + 1e-6 else np.inf
            with np.errstate(divide="ignore"):
                return float(statistic), float(min(2 + 2 * count / excess, df.max()))
        relative = np.linalg.solve(covariance, slopes)
        traces = np.trace(relative, axis1=1, axis2=2)
        first = traces @ self.of_variances @ traces
        second = float(
            (np.einsum("kab,lba->kl", relative, relative, optimize=True) * self.of_variances).sum()
        )
        scale, freedom = _matched_moments(count, first, second)
        return float(scale * statistic), freedom


def _matched_moments(count: int, first: float, second: float) -> tuple[float, float]:
    """Kenward and Roger's scale for F and its degrees of freedom, from their A1 and A2."""
    if not second > 0:  # the variances are known
        return 1.0, np.inf
    if abs(first / second - count) < 1e-7 * count:  # the test is exact, and the general form can be 0 / 0
        return 1.0, 2 * count / second
    spread = (first + 6 * second) / (2 * count)
    shape = ((count + 1) * first - (count + 4) * second) / ((count + 2) * second)
    up, down, cubed = (
        np.array([shape, count - shape, count + 2 - shape]) * spread / (3 * count + 2 * (1 - shape))
    )
    inverse_mean = 1 - second / count
    ratio = (inverse_mean / (1 - down)) ** 2 * (1 + up) / (1 - cubed)
    df = 4 + (count + 2) / (ratio - 1)
    scale = df * inverse_mean / (df - 2)
    if not (df > 0 and 0 < scale < np.inf):
        # With so few levels F has no moments to match. The exact case's degrees of freedom still serve.
        return 1.0, 2 * count / second
    return float(scale), float(df)
