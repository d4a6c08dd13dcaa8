"""Tables from draws."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from bvc._bayes.results import arviz_bridge
from bvc._bayes.results.backing import Backing
from bvc._bayes.results.outcome import Outcome
from bvc._design.composition import At
from bvc._support.arrays import Array
from bvc._support.covariances import reliabilities
from bvc._support.display import ERRORS, POINTS
from bvc._support.errors import BvcError, check_level

_BATCHES, _HDI_BATCHES = 32, 12


def median_and_tails(level: float) -> list[float]:
    """The probabilities at which the estimate and the limits of an equal-tailed interval stand."""
    return [0.5, (1 - level) / 2, (1 + level) / 2]


def quantile_columns(values: Array, level: float, hdi: bool = False) -> dict[str, Array]:
    """The median and the interval of each column of (chains, draws, columns), with Monte Carlo errors."""
    check_level(level)
    series = np.ascontiguousarray(values.reshape(values.shape[0] * values.shape[1], values.shape[2]).T)
    ordered, probabilities = np.sort(series, axis=1), median_and_tails(level)
    points = [_quantiles(ordered, np.full(len(series), each)) for each in probabilities]
    errors = [_quantile_errors(series, ordered, *pair) for pair in zip(probabilities, points, strict=True)]
    if hdi and values.size:
        points[1:], errors[1:] = arviz_bridge.highest_density(values, level), _hdi_errors(series, level)
    return dict(zip([*POINTS, *ERRORS], [*points, *errors], strict=True))


def _quantiles(ordered: Array, probabilities: Array) -> Array:
    """That of each sorted row at its own probability, as numpy defines it."""
    places = np.clip(probabilities, 0, 1) * (ordered.shape[1] - 1)
    rows, below = np.arange(len(ordered)), places.astype(int)
    lower, upper = ordered[rows, below], ordered[rows, np.minimum(below + 1, ordered.shape[1] - 1)]
    return np.where(np.isnan(ordered[:, -1]), np.nan, lower + (places - below) * (upper - lower))


def _in_batches(series: Array, count: int) -> Array:
    """From (columns, draws) to (columns, batches, draws). The chains lie end to end."""
    count = min(count, series.shape[1] // 2)
    length = series.shape[1] // count
    return series[:, : count * length].reshape(len(series), count, length)


def _quantile_errors(series: Array, ordered: Array, probability: float, quantiles: Array) -> Array:
    """The error of the share of draws below the quantile, by batch means, times the slope of the quantiles.

    ArviZ's `mcse` is the same idea by autocorrelations, and takes far longer than printing should.
    """
    shares = _in_batches(series <= quantiles[:, None], _BATCHES).mean(axis=2)
    if_independent = probability * (1 - probability) / series.shape[1]
    errors = np.sqrt(np.maximum(shares.var(axis=1, ddof=1) / shares.shape[1], if_independent))
    lower, upper = (np.clip(probability + side * 2 * errors, 0, 1) for side in (-1, 1))
    return errors * (_quantiles(ordered, upper) - _quantiles(ordered, lower)) / (upper - lower)


def _hdi_errors(series: Array, level: float) -> Array:
    """From the batches' own shortest intervals, whose limits converge only as the cube root of the draws."""
    batches = _in_batches(series, _HDI_BATCHES)
    limits = arviz_bridge.highest_density(batches.reshape(1, -1, batches.shape[2]).swapaxes(1, 2), level)
    return limits.reshape(2, *batches.shape[:2]).std(axis=2, ddof=1) / batches.shape[1] ** (1 / 3)


def existing_moments(mean: Array, sd: Array, limits: Array | float) -> dict[str, Array]:
    """The mean and the SD, with NaN where the moment is infinite: a sample average would be noise."""
    return {"mean": np.where(limits > 1 + 1e-9, mean, np.nan), "sd": np.where(limits > 2 + 1e-9, sd, np.nan)}


def summarise(values: Array, index: pd.Index, limits: Array | None, level: float, hdi: bool) -> pd.DataFrame:
    """One row per column of draws. Without `limits` nothing is known about the moments, so none is given."""
    columns = quantile_columns(values, level, hdi)
    if limits is not None:
        with np.errstate(over="ignore"):
            columns |= existing_moments(values.mean(axis=(0, 1)), values.std(axis=(0, 1), ddof=1), limits)
    return _errors_last(pd.DataFrame(columns | arviz_bridge.diagnostics(values), index))


def _errors_last(table: pd.DataFrame) -> pd.DataFrame:
    return table[[*table.columns.drop(ERRORS), *ERRORS]]


def moment_limits_of(outcome: Outcome, index: pd.Index, at: At) -> Array:
    """The order below which the moments of each (quantity, component) exist."""
    quantities, limits = outcome.quantities_at(at), []
    for quantity, component in index:
        involved = quantities.target(quantity, component).top != 0
        factor = {"variance": 1, "covariance": 1, "ratio": 1, "sd": 2}.get(quantity, np.inf)
        has_moments = quantity != "ratio" or outcome.has_ratio_moments
        limits.append(factor * outcome.limits[involved].min(initial=np.inf) if has_moments else 0.0)
    return np.array(limits)


def effect_tables(
    outcome: Outcome, backing: Backing, wanted: Sequence[str], level: float
) -> dict[str, pd.DataFrame]:
    """`Posterior.random_effects`, for each of the wanted components."""
    effects, tables, start = backing.effects, {}, 0
    limits = outcome.limits[outcome.quantities.parameters.components]
    for (name, labels), limit in zip(backing.levels.items(), limits, strict=False):
        span, start = slice(start, start + len(labels)), start + len(labels)
        if name not in wanted:
            continue
        mean, sd = effects.mean[span], effects.sd[span]
        if effects.stride:
            columns = quantile_columns(effects.draws[..., span], level)
        else:
            margin = special.ndtri((1 + level) / 2) * sd * (1.0 if limit > 1 else np.nan)
            columns = {"estimate": mean, "lower": mean - margin, "upper": mean + margin}
            columns |= dict.fromkeys(ERRORS, np.nan * mean)
        columns |= existing_moments(mean, sd, 2 * limit)
        if (diagonal := backing.diagonals.get(name)) is not None:
            variance = outcome.quantities.target("variance", name).value(outcome.variances).mean()
            columns["reliability"] = reliabilities(columns["sd"], variance * diagonal)
        tables[name] = _errors_last(pd.DataFrame(columns, pd.Index(labels, name="level")))
    return tables


def share_within(values: Array, above: float | None, below: float | None) -> float:
    """`Posterior.probability`."""
    if (values.dtype == bool) != (above is None and below is None):
        raise BvcError("Give above= or below= with a quantity, and neither with a true-or-false function.")
    bounds = (-np.inf if above is None else above, np.inf if below is None else below)
    if not all(isinstance(bound, int | float | np.number) for bound in bounds) or not bounds[0] < bounds[1]:
        raise BvcError(
            f"above and below must be numbers, and above the smaller: got {above!r} and {below!r}."
        )
    return float(np.mean(values if values.dtype == bool else (values > bounds[0]) & (values < bounds[1])))
