"""Mandel's h and k of ISO 5725-2: whether a laboratory's mean, or its scatter, stands out."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import optimize, special

from bvc._classical.moments.chi_squares import probability_positive
from bvc._model import Model
from bvc._support.arrays import Array

_LEVELS = {"straggler": 0.05, "outlier": 0.01}
_MOST_SIZES = 10  # each takes a search for its critical h, so more are rounded to so many


def mandel_table(model: Model, term: str) -> pd.DataFrame:
    """By laboratory. Its `sd` is that among replicates, so k is not raised by days or runs within it."""
    cells, factors = model.cells(), list(model._facts.groupings()[term])
    df = cells["count"] - 1
    parts = {
        "n": cells["count"],
        "sum": cells["count"] * cells["mean"],
        "df": df,
        "ss": df * cells["sd"].fillna(0) ** 2,
    }
    totals = pd.DataFrame(parts).groupby(level=factors, observed=True, sort=False).sum()
    sizes, means, variances = totals["n"], totals["sum"] / totals["n"], totals["ss"] / totals["df"]
    table = pd.DataFrame({"n": sizes, "mean": means, "sd": np.sqrt(variances)})
    deviations = means - totals["sum"].sum() / sizes.sum()  # from the standard's general mean
    table["h"] = deviations / np.sqrt((deviations**2).sum() / (len(table) - 1))
    table["k"] = np.sqrt(variances / variances.mean())
    noise = totals["ss"].sum() / max(totals["df"].sum(), 1)
    between = max(means.var() - (noise / sizes).mean(), 0.0)
    flags = {statistic: pd.Series("", table.index) for statistic in "hk"}
    for word, chance in _LEVELS.items():
        table[f"h_{word}"] = _critical_h(sizes.to_numpy(), between, noise, chance)
        table[f"k_{word}"] = _critical_k(totals["df"].where(totals["df"] > 0), chance)
        for statistic, flag in flags.items():
            flag[table[statistic].abs() > table[f"{statistic}_{word}"]] = word
    labels = [":".join(key) if isinstance(key, tuple) else key for key in table.index]
    return table.assign(h_flag=flags["h"], k_flag=flags["k"]).set_axis(pd.Index(labels, name="laboratory"))


def _critical_k(df: pd.Series, chance: float) -> pd.Series:
    """The standard's, for a variance on its own df against the others' mean on Satterthwaite's."""
    count = df.count()
    f = special.fdtri(df, (count - 1) ** 2 / ((1 / df).sum() - 1 / df), 1 - chance)
    return np.sqrt(count / (1 + (count - 1) / f))


def _critical_h(sizes: Array, between: float, noise: float, chance: float) -> Array:
    """The standard's, if the laboratories are of one size. Otherwise each size has its own."""
    count = len(sizes)
    if count < 3 or np.ptp(sizes) == 0 or between + noise == 0:
        t = special.stdtrit(count - 2, 1 - chance / 2)
        return np.full(count, (count - 1) * t / np.sqrt(count * (t**2 + count - 2)))
    if len(np.unique(sizes)) > _MOST_SIZES:
        steps = np.geomspace(sizes.min(), sizes.max(), _MOST_SIZES)
        sizes = steps[np.abs(np.log(sizes[:, None] / steps)).argmin(axis=1)]
    kinds, places, counts = np.unique(sizes, return_inverse=True, return_counts=True)
    critical = []
    for place, size in enumerate(kinds):
        groups = np.r_[size, kinds], np.r_[1, counts - (np.arange(len(kinds)) == place)]
        arguments = (*groups, between + noise / groups[0], chance)
        critical.append(optimize.brentq(_excess_chance, 1e-3, np.sqrt(count - 1), arguments, xtol=1e-4))
    return np.array(critical)[places]


def _excess_chance(h: float, sizes: Array, counts: Array, variances: Array, chance: float) -> float:
    """P(|h| of the first laboratory > h) less `chance`, for groups of so many laboratories of one size.

    The event is that a quadratic form in the groups' means, less the squares within the groups, is positive.
    """
    sizes, variances, counts = sizes[counts > 0], variances[counts > 0], counts[counts > 0]
    deviations = (np.eye(len(sizes)) - sizes * counts / (sizes @ counts)) * np.sqrt(variances / counts)
    weights = -(h**2) * counts
    weights[0] += counts.sum() - 1
    of_means = np.linalg.eigvalsh(deviations.T @ (weights[:, None] * deviations))
    freedom = np.r_[np.ones(len(sizes)), counts - 1]
    return probability_positive(np.r_[of_means, -(h**2) * variances], freedom) - chance


def flagged(table: pd.DataFrame, word: str, term: str | None) -> list[str]:
    """What stands out at this level, as in "the mean of lab B"."""
    return [
        f"the {what} of {term} {name}"
        for column, what in (("h_flag", "mean"), ("k_flag", "scatter"))
        for name in table.index[table[column] == word]
    ]
