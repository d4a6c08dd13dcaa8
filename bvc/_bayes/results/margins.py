"""Marginal means and their contrasts, from the draws of the coefficients."""

from __future__ import annotations

import pandas as pd

from bvc._bayes.results.summaries import quantile_columns
from bvc._quantities.margins import Margins, with_notes
from bvc._support.arrays import Array

_NUMBERS_AT_ONCE = 5_000_000


def _summarised(values: Array, level: float, hdi: bool) -> pd.DataFrame:
    return pd.DataFrame(
        quantile_columns(values, level, hdi) | {"probability_positive": (values > 0).mean(axis=(0, 1))}
    )


def posterior_means(margins: Margins, beta: Array, level: float, hdi: bool) -> pd.DataFrame:
    """`Posterior.means`."""
    columns = quantile_columns(beta @ margins.weights.T + margins.offset, level, hdi)
    return with_notes(pd.DataFrame(columns, margins.index), margins.notes)


def posterior_contrasts(margins: Margins, beta: Array, level: float, hdi: bool) -> pd.DataFrame:
    """`Posterior.contrasts`."""
    (index, first, second, notes), means = margins.pairs(), beta @ margins.weights.T
    step = max(_NUMBERS_AT_ONCE // means[..., 0].size, 1)
    parts = (slice(start, start + step) for start in range(0, len(first), step))
    table = pd.concat(
        [_summarised(means[..., first[part]] - means[..., second[part]], level, hdi) for part in parts]
    )
    return with_notes(table.set_axis(index), notes)
