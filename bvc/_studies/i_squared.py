"""I-squared: with known variances, the share of the total that all the groupings make up together."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bvc._bayes.results.posterior import Posterior
from bvc._classical.fit import Fit
from bvc._model import At, Model
from bvc._support.display import POINTS
from bvc._support.errors import MethodError


def i_squared(
    model: Model, result: Fit | Posterior, level: float, at: At = None, hdi: bool = False
) -> pd.Series | None:
    """Its `estimate`, `lower` and `upper`; or None for a model without known variances and a term."""
    quantities = model._facts.quantities_at(at)
    if not (quantities.has_known_variances and quantities.terms):
        return None
    groupings = list(quantities.components_with("share"))
    if isinstance(result, Posterior):
        draws = result.draws("share", groupings, at=at)
        return result.derive(lambda _: draws, level, hdi)[POINTS].iloc[0]
    try:
        interval = model.interval("share", groupings, level=level, at=at)
        limits = [interval.lower, interval.upper]
    except MethodError:  # the summary has said why its rows have no interval
        limits = [np.nan, np.nan]
    return pd.Series([result._estimates.value(quantities.target("share", groupings)), *limits], POINTS)
