"""Tables from draws."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bvc._bayes.results import arviz_bridge
from bvc._support.arrays import Array
from bvc._support.errors import check_level


def median_and_tails(level: float) -> list[float]:
    """The probabilities at which the estimate and the limits of an equal-tailed interval stand."""
    return [0.5, (1 - level) / 2, (1 + level) / 2]


def quantile_columns(values: Array, level: float, hdi: bool = False) -> dict[str, Array]:
    """The median and the interval of each column of (chains, draws, columns)."""
    check_level(level)
    flat = values.reshape(values.shape[0] * values.shape[1], values.shape[2])
    estimate, lower, upper = np.quantile(flat, median_and_tails(level), axis=0)
    if hdi and values.size:
        lower, upper = arviz_bridge.highest_density(values, level)
    return {"estimate": estimate, "lower": lower, "upper": upper}


def existing_moments(mean: Array, sd: Array, limits: Array | float) -> dict[str, Array]:
    """The mean and the SD, with NaN where the moment is infinite: a sample average would be noise."""
    return {"mean": np.where(limits > 1 + 1e-9, mean, np.nan), "sd": np.where(limits > 2 + 1e-9, sd, np.nan)}


def summarise(values: Array, index: pd.Index, limits: Array | None, level: float, hdi: bool) -> pd.DataFrame:
    """One row per column of draws. Without `limits` nothing is known about the moments, so none is given."""
    columns = quantile_columns(values, level, hdi)
    if limits is not None:
        with np.errstate(over="ignore"):
            columns |= existing_moments(values.mean(axis=(0, 1)), values.std(axis=(0, 1), ddof=1), limits)
    return pd.DataFrame(columns | arviz_bridge.diagnostics(values), index)
