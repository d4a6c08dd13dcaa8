"""The limits that gauge and precision studies share: of a sum of components, and of an SD over a mean."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bvc._classical.fit import Fit
from bvc._model import Model
from bvc._support.arrays import Array
from bvc._support.errors import DataError, EstimateWarning, MethodError, emit


def around(estimate: float, lower: float, upper: float) -> Array:
    """The estimate and its limits, which reach to it if pooling or truncation has moved it outside them."""
    return np.array([estimate, np.minimum(lower, estimate), np.maximum(upper, estimate)])


def past_the_boundary(table: pd.DataFrame, residuals: list[str], sums: list[str]) -> pd.DataFrame:
    """The table of a study in which ANOVA put a component below 0, with wider credible intervals.

    The posterior holds every component above 0. Where several are truly near it, that moves variance from the
    residual to them, and adds to a sum. So on those sides the interval reaches to the confidence limit.
    """
    names, table = table.index.get_level_values(-1), table.copy()
    for rows, end, wider in ((residuals, "upper", np.maximum), (sums, "lower", np.minimum)):
        used = names.isin(rows) & table[end].notna()
        table.loc[used, f"posterior_{end}"] = wider(table[f"posterior_{end}"], table[end])[used]
    return table


def default_limits(model: Model, quantity: str, names: list[str], level: float) -> tuple[float, float]:
    """Those of `Model.interval` for these components together. Where there are none, a caution says why."""
    try:
        interval = model.interval(quantity, names if len(names) > 1 else names[0], level=level)
    except (MethodError, DataError) as error:
        emit([EstimateWarning(f"The {quantity} of {' + '.join(names)} has no confidence interval. {error}")])
        return np.nan, np.nan
    return interval.lower, interval.upper


def mean_limits(fit: Fit, level: float) -> Array:
    """The confidence limits of the true mean."""
    return np.array(fit._derive("the mean", lambda values: values["mean"], level, None, None)[1:3])


def ratio_limits(sd: Array, estimate: float, limits: Array) -> Array:
    """An SD and its limits over an independent divisor that has this estimate and these limits.

    This is Fieller's interval with each variance recovered from the limits (Donner and Zou 2012). It has no
    upper limit if the divisor may be 0.
    """
    (top, low, high), centre = sd, limits.mean()
    margin = (limits[1] - centre) / centre
    below, above, shrunk = top - low, high - top, 1 - margin**2
    with np.errstate(invalid="ignore"):
        lower = low * (top + below) / (top + np.sqrt((top * margin) ** 2 + shrunk * below**2)) if low else 0.0
        upper = (top + np.sqrt((top * margin) ** 2 + shrunk * above**2)) / shrunk
    return around(top / estimate, lower / centre, np.inf if limits[0] <= 0 else upper / centre)


def ratio_draws(sd: Array, divisor: Array) -> Array:
    """Infinite where the divisor is not above 0."""
    return np.divide(sd, divisor, out=np.full(sd.shape, np.inf), where=divisor > 0)


def cv_draws(sd: Array, mean: Array, level: float) -> Array:
    """As `Posterior.derive` has them, but without an upper limit if the mean's own interval reaches 0."""
    return 100 * (sd / mean if np.mean(mean <= 0) < (1 - level) / 2 else ratio_draws(sd, mean))
