"""The quantities of a binomial or Poisson model on its two scales (Nakagawa, Johnson and Schielzeth 2017).

On the latent scale the link's own variance takes the residual's place. On the scale of the response, an ICC
is the covariance of two single trials or counts that share a level, over the variance of one. Both are
averaged over the rows before the division.

Every function takes S points at once: working parameters (S, P), and the named coefficients (S, p).
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from bvc._design.columns import label_texts
from bvc._design.composition import At, Slope
from bvc._design.families.law import ResponseLaw
from bvc._design.families.rows import diagonal_weights, event_rows, working_columns
from bvc._design.record import Design
from bvc._support.arrays import Array, Matrix, dense
from bvc._support.errors import BvcError, check_choice
from bvc._support.quantities import Quantities

SCALES = ("latent", "response")
LINK_VARIANCES = {"logit": np.pi**2 / 3, "probit": 1.0}
_NUMBERS_AT_ONCE = 1_000_000
# Gauss-Hermite nodes for each unit of variance on the logit scale. They give about five digits.
_NODES_PER_VARIANCE, _FEWEST_NODES, _MOST_NODES = 6.0, 16, 1024
_ROWS_FOR_MANY_POINTS, _MANY_POINTS = 400, 500


@dataclass(frozen=True, eq=False)
class _Spread:
    """Rows, with the share of the data that each stands for.

    Attributes
    ----------
    loadings : what each parameter adds to the variance of each row's eta, (P, n)
    owners : which parameters belong to each grouping, (K, P)
    """

    shares: Array
    offset: Array
    named: Matrix
    loadings: Array
    owners: Array

    def batches(self, beta: Array, width: int = 1) -> Iterator[tuple[slice, Array]]:
        """Some of the points at a time, with the fixed part of each row's eta, (S, n)."""
        step = max(_NUMBERS_AT_ONCE // (width * len(self.shares)), 1)
        for first in range(0, len(beta), step):
            yield slice(first, first + step), (self.named @ beta[first : first + step].T).T + self.offset


def _spread_of(design: Design, at: At = None) -> _Spread:
    if not at and "spread" in design.results:
        found = design.results["spread"]
        assert isinstance(found, _Spread)
        return found
    rows, composition = event_rows(design), design.composition
    assert composition is not None
    named, slopes = _columns_at(design, at) if at else (rows.named, rows.slopes)
    loadings = row_loadings(design, slopes)
    owners = composition.grouping_of == np.arange(len(composition.groupings))[:, None]
    # Rows that differ only in their levels count as one. A random mixture of their numbers finds them.
    rng = np.random.default_rng(0)
    marks = rows.offset + named @ rng.random(named.shape[1]) + rng.random(len(loadings)) @ loadings
    _, kept, same = np.unique(marks, return_index=True, return_inverse=True)
    shares = np.bincount(same, rows.counts) / design.n
    spread = _Spread(shares, rows.offset[kept], named[kept], loadings[:, kept], owners)
    if not at:
        design.results["spread"] = spread
    return spread


def row_loadings(design: Design, slopes: Array) -> Array:
    """What each parameter adds to the variance of each distinct row's eta, at these slopes, (P, n)."""
    parameters = design.parameters
    loadings = np.zeros((len(parameters), len(slopes)))
    for index in range(len(design.terms)):
        own = slice(parameters.of_term(index), parameters.of_term(index + 1))
        first, second = parameters.pairs[:, own] - own.start
        columns = working_columns(design, index, slopes).T * np.sqrt(diagonal_weights(design, index))
        loadings[own] = columns[first] * columns[second] * np.where(first == second, 1, 2)[:, None]
    return loadings


def check_response_at(design: Design, at: At) -> None:
    """Refuse values that `response_values` would not take."""
    _spread_of(design, at)


def _columns_at(design: Design, at: At) -> tuple[Array, Array]:
    """X and the slopes with these values put in every row."""
    rows, composition = event_rows(design), design.composition
    assert composition is not None
    fixed = [Slope.of(design.fixed.columns[place]) for place in design.fixed.kept]
    labels = {name: label_texts(design.factors[name].labels) for each in fixed for name, _ in each.levels}
    both = replace(composition, slopes=(*fixed, *composition.slopes), labels=composition.labels | labels)
    columns = np.hstack([dense(rows.named), rows.slopes[:, 1:] + composition.shift])
    for place, value in enumerate(both.values_at(at)):
        if value is not None:
            columns[:, place] = value
    slopes = np.column_stack([rows.slopes[:, 0], columns[:, len(fixed) :] - composition.shift])
    return columns[:, : len(fixed)], slopes


def with_link_variance(design: Design, variances: Array, beta: Array) -> Array:
    """The parameters with the link's variance in the residual's place. Any leading axes are kept."""
    variances, link = variances.copy(), design.law.link
    if link in LINK_VARIANCES:
        variances[..., design.parameters.residual] = LINK_VARIANCES[link]
        return variances
    spread, points = _spread_of(design), variances.reshape(-1, variances.shape[-1])
    for own, eta in spread.batches(beta.reshape(len(points), -1)):
        eta += points[own] @ spread.loadings / 2
        largest = eta.max(axis=1)
        log_mean = largest + np.log(np.exp(eta - largest[:, None]) @ spread.shares)
        points[own, design.parameters.residual] = np.logaddexp(0.0, -np.minimum(log_mean, 300.0))
    return points.reshape(variances.shape)


def is_response_scale(scale: object, law: object) -> bool:
    """Check the name of a scale. For a normal response, whose `law` is None, the two are the same."""
    check_choice("scale", scale, SCALES)
    return scale == "response" and law is not None


def response_rows(quantities: Quantities) -> list[tuple[str, str]]:
    """The (quantity, component) pairs that the scale of the response has, in order."""
    return [row for row in quantities.rows() if row[0] in ("share", "icc")]


def response_weights(quantities: Quantities, quantity: str, component: str | list[str]) -> Array:
    """The weights on `response_rows` that give one quantity, which may be a sum of shares."""
    if quantity not in ("share", "icc"):
        raise BvcError(
            f"The scale of the response has only share and icc. The {quantity} is on the latent scale."
        )
    label, rows = quantities.target(quantity, component).component, response_rows(quantities)
    names = [label] if (quantity, label) in rows else label.split(" + ")
    return np.array([1.0 * (row[0] == quantity and row[1] in names) for row in rows])


def response_values(design: Design, variances: Array, beta: Array, at: At = None) -> Array:
    """The quantities of `response_rows`, (S, 2 K + 1).

    A grouping's share is what its level adds to the covariance of two rows that already share the levels
    that it is nested in. The residual has the rest.
    """
    assert design.composition is not None
    if not design.terms:
        return np.ones((len(beta), 1))
    spread, shared = _spread_of(design, at), design.composition.shared
    outer = shared & ~shared.T
    wanted = np.vstack([shared, outer | np.eye(len(shared), dtype=bool), outer])
    sets, numbers = np.unique(wanted, axis=0, return_inverse=True)
    common = sets @ spread.owners
    if not design.law.is_binomial:
        correlations = _count_correlations(spread, common, variances, beta)
    elif len(spread.shares) > _ROWS_FOR_MANY_POINTS and len(beta) > _MANY_POINTS:
        correlations = _from_some_rows(design.law, spread, common, variances, beta)
    else:
        correlations = _trial_correlations(design.law, spread, common, variances, beta)
    iccs, with_own, without = np.split(correlations[:, numbers.ravel()], 3, axis=1)
    shares = np.maximum(with_own - without, 0.0)
    return np.column_stack([shares, np.maximum(1 - shares.sum(axis=1), 0.0), iccs])


def _count_correlations(spread: _Spread, common: Array, variances: Array, beta: Array) -> Array:
    """For each row of `common`, the correlation of two counts that share those parameters' effects."""
    result = np.empty((len(beta), len(common)))
    for own, eta in spread.batches(beta):
        total = variances[own] @ spread.loadings
        log_mean = eta + total / 2
        # The moments of a lognormal overflow early, so all are taken over the largest second one.
        largest = np.maximum(2 * log_mean + total, log_mean).max(axis=1, keepdims=True)
        parts = [*((variances[own] * each) @ spread.loadings for each in common), total]
        *covariances, between = (
            (np.exp(2 * log_mean + part - largest) * -np.expm1(-part)) @ spread.shares for part in parts
        )
        result[own] = (covariances / (between + np.exp(log_mean - largest) @ spread.shares)).T
    return result


@functools.cache
def _hermite_basis(count: int) -> tuple[Array, Array]:
    """The nodes, and the matrix from a function's values there to its orthonormal Hermite coefficients."""
    nodes, vectors = linalg.eigh_tridiagonal(np.zeros(count), np.sqrt(np.arange(1.0, count)))
    return nodes, (vectors * vectors[0]).T


def _trial_correlations(
    law: ResponseLaw, spread: _Spread, common: Array, variances: Array, beta: Array
) -> Array:
    """The same for two trials. By Mehler's formula, coefficients a_k give the covariance sum a_k^2 rho^k."""
    steepness = np.pi**2 / 3 / LINK_VARIANCES[law.link]
    widest = np.abs(variances) @ np.abs(spread.loadings).max(axis=1)
    wanted = np.clip(_NODES_PER_VARIANCE * steepness * widest + 8, _FEWEST_NODES, _MOST_NODES)
    counts = np.ceil(2 ** (np.ceil(2 * np.log2(wanted)) / 2)).astype(int)
    result = np.zeros((len(beta), len(common)))
    for count in np.unique(counts).tolist():
        points, (nodes, to_coefficients) = np.flatnonzero(counts == count), _hermite_basis(count)
        for own, eta in spread.batches(beta[points], count):
            parameters = variances[points[own]]
            total = np.maximum(parameters @ spread.loadings, 1e-300)
            # Successes and failures have the same correlation, and the rarer of them keeps its digits.
            coefficients = (
                law.mean(np.sqrt(total)[..., None] * nodes - np.abs(eta)[..., None]) @ to_coefficients
            )
            mean, squares = coefficients[..., 0], np.moveaxis(coefficients[..., :0:-1] ** 2, -1, 0).copy()
            variance = np.maximum((mean * (1 - mean)) @ spread.shares, 1e-300)
            for number in np.flatnonzero(common.any(axis=1)):
                rho, covariance = (parameters * common[number]) @ spread.loadings / total, 0.0
                for square in squares:
                    covariance = (covariance + square) * rho
                result[points[own], number] = covariance @ spread.shares / variance
    return result


def _from_some_rows(law: ResponseLaw, spread: _Spread, common: Array, variances: Array, beta: Array) -> Array:
    """Every draw on every row would take long. An even spread of the rows stands for them all, and is
    scaled so that it agrees with them at the middle of the draws."""
    totals = variances @ (spread.loadings @ spread.shares)
    middle = variances[np.argsort(totals)[len(totals) // 4 : -len(totals) // 4]].mean(axis=0, keepdims=True)
    centre = np.median(beta, axis=0, keepdims=True)
    order = np.argsort(spread.named @ centre[0] + spread.offset, kind="stable")
    steps = (np.arange(_ROWS_FOR_MANY_POINTS) + 0.5) / _ROWS_FOR_MANY_POINTS
    chosen = order[np.searchsorted(np.cumsum(spread.shares[order]), steps)]
    shares = np.full(len(chosen), 1 / len(chosen))
    some = _Spread(
        shares, spread.offset[chosen], spread.named[chosen], spread.loadings[:, chosen], spread.owners
    )
    of_all, of_some = (_trial_correlations(law, each, common, middle, centre) for each in (spread, some))
    ratios = np.divide(of_all, of_some, out=np.ones_like(of_all), where=of_some > 0)
    return np.minimum(_trial_correlations(law, some, common, variances, beta) * ratios, 1.0)
