"""Tables from draws."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bvc._bayes.results import arviz_bridge
from bvc._support.arrays import Array
from bvc._support.errors import BvcWarning, ConvergenceWarning, check_level, listing

R_HAT_LIMIT = 1.01
ESS_LIMIT = 400
_SCREENED_DRAWS = 1000


def quantile_columns(values: Array, level: float, hdi: bool = False) -> dict[str, Array]:
    """The median and the interval of each column of (chains, draws, columns)."""
    check_level(level)
    flat = values.reshape(values.shape[0] * values.shape[1], values.shape[2])
    estimate, lower, upper = np.quantile(flat, [0.5, (1 - level) / 2, (1 + level) / 2], axis=0)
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


def _clearly_mixed(values: Array) -> bool:
    """Whether long chains pass with room to spare even when thinned, which is much quicker to find out."""
    stride = values.shape[1] // _SCREENED_DRAWS
    if stride < 2:
        return False
    found = arviz_bridge.diagnostics(values[:, ::stride])
    ess = np.minimum(found["ess_bulk"], found["ess_tail"])
    return bool((ess > 3 * ESS_LIMIT).all() and (found["r_hat"] < 1 + (R_HAT_LIMIT - 1) / 2).all())


def mixing_cautions(values: Array, names: list[str]) -> list[BvcWarning]:
    """Whether Markov chains can be trusted."""
    if _clearly_mixed(values):
        return []
    found, labels = arviz_bridge.diagnostics(values), np.array(names)
    ess, r_hat = np.nan_to_num(np.minimum(found["ess_bulk"], found["ess_tail"])), found["r_hat"]
    messages = []
    if (r_hat > R_HAT_LIMIT).any():
        messages.append(
            f"The chains disagree: R-hat is above {R_HAT_LIMIT} for "
            f"{listing(dict.fromkeys(labels[r_hat > R_HAT_LIMIT]), 6)} "
            f"(largest {np.nanmax(r_hat):.3f}). Do not rely on these results; raise warmup and draws."
        )
    if (ess < ESS_LIMIT).any():
        messages.append(
            f"The effective sample size (ESS) is below {ESS_LIMIT} for "
            f"{listing(dict.fromkeys(labels[ess < ESS_LIMIT]), 6)} "
            f"(smallest {ess.min():.0f}), so the interval limits are noisy. Raise draws."
        )
    return [ConvergenceWarning(text) for text in messages]
