"""Mandel's h and k of ISO 5725-2: whether a laboratory's mean, or its scatter, stands out."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from bvc._model import Model

_LEVELS = {"straggler": 0.05, "outlier": 0.01}


def mandel_table(model: Model, term: str) -> pd.DataFrame:
    """By laboratory. Its `sd` is that among replicates, so k is not raised by days or runs within it."""
    cells, factors = model.cells(), list(model._groupings()[term])
    df = cells["count"] - 1
    parts = {
        "n": cells["count"],
        "sum": cells["count"] * cells["mean"],
        "df": df,
        "ss": df * cells["sd"].fillna(0) ** 2,
    }
    totals = pd.DataFrame(parts).groupby(level=factors, observed=True, sort=False).sum()
    means, variances, count = totals["sum"] / totals["n"], totals["ss"] / totals["df"], len(totals)
    table = pd.DataFrame({"n": totals["n"], "mean": means, "sd": np.sqrt(variances)})
    table["h"] = (means - means.mean()) / means.std()
    table["k"] = np.sqrt(variances / (totals["ss"].sum() / max(totals["df"].sum(), 1)))
    own, others = totals["df"], totals["df"].sum() - totals["df"]
    flags = {statistic: pd.Series("", table.index) for statistic in "hk"}
    for word, chance in _LEVELS.items():
        t, f = special.stdtrit(count - 2, 1 - chance / 2), special.fdtri(own, others, 1 - chance)
        table[f"h_{word}"] = (count - 1) * t / np.sqrt(count * (t**2 + count - 2))
        table[f"k_{word}"] = np.sqrt((own + others) / (own + others / f))
        for statistic, flag in flags.items():
            flag[table[statistic].abs() > table[f"{statistic}_{word}"]] = word
    labels = [":".join(key) if isinstance(key, tuple) else key for key in table.index]
    return table.assign(h_flag=flags["h"], k_flag=flags["k"]).set_axis(pd.Index(labels, name="laboratory"))


def flagged(table: pd.DataFrame, word: str, term: str | None) -> list[str]:
    """What stands out at this level, as in "the mean of lab B"."""
    return [
        f"the {what} of {term} {name}"
        for column, what in (("h_flag", "mean"), ("k_flag", "scatter"))
        for name in table.index[table[column] == word]
    ]
