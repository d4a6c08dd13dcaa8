"""Figures that put a result in a reader's terms."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from bvc._classical.fit import Fit
from bvc._model import Model

FEW_LEVELS = 6  # with fewer, a reader is told that more would help


def far_rows(fit: Fit) -> pd.DataFrame:
    """The residuals that would occur less than once in a hundred such studies, the furthest first."""
    residuals = fit.residuals()
    distances = residuals["residual"].abs().to_numpy() / fit._rows.standardised()[0]
    far = np.flatnonzero(distances > -special.ndtri(0.005 / len(residuals)))
    return residuals.iloc[far[np.argsort(-distances[far], kind="stable")]]


def median_ratio(latent_sds: pd.Series) -> pd.Series:
    """The median factor between the odds, or the rates, of two levels (Larsen et al. 2000)."""
    return np.exp(np.minimum(np.sqrt(2) * special.ndtri(0.75) * latent_sds, 700))


def data_mean(model: Model) -> float:
    """The plain mean of the response, which a CV divides by."""
    cells = model.cells()
    return float(np.average(cells["mean"], weights=cells["count"]))


def expected_squares(anova: pd.DataFrame, components: Sequence[str]) -> pd.DataFrame:
    """The coefficients of the expected mean squares, with a column for each of these components."""
    return anova[[f"ems[{name}]" for name in components]].set_axis(list(components), axis=1)
