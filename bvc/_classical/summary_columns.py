"""The tables that a fit prints, the columns of its summary, and the cautions about them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from bvc._classical.estimates import Estimates
from bvc._classical.intervals.result import Interval
from bvc._quantities.totals import Target
from bvc._structures.parameters import Parameters
from bvc._support.arrays import Array
from bvc._support.errors import BvcWarning, EstimateWarning, listing
from bvc._support.names import PAIR_QUANTITIES


def by_component(estimates: pd.Series) -> pd.DataFrame:
    """A row for each component, and a column for each quantity."""
    quantities, components = (estimates.index.get_level_values(level).unique() for level in (0, 1))
    return estimates.unstack("quantity").loc[components, quantities]


def printed_tables(estimates: pd.Series, is_one_table: bool) -> list[pd.DataFrame]:
    """One for all quantities, or one for each kind of them, since the kinds may differ in their rows."""
    quantity = estimates.index.get_level_values(0)
    kinds = [quantity] if is_one_table else [("variance", "sd"), ("share", "ratio", "icc"), PAIR_QUANTITIES]
    return [by_component(estimates[quantity.isin(each)]) for each in kinds if quantity.isin(each).any()]


def outside_their_intervals(method: str, table: pd.DataFrame) -> list[BvcWarning]:
    """A negative estimate is always outside, and has its own caution."""
    estimate, slack = table["estimate"], 1e-9 * table["upper"].abs()
    outside = (estimate < table["lower"] - slack) | (estimate > table["upper"] + slack)
    rows = [
        f"the {row[0]} of {row[1]}" for row in table.index[outside & ~table["note"].str.contains("negative")]
    ]
    text = (
        f"The {method} estimate lies outside the interval for {listing(rows, 4)}. Each interval "
        "rests on its own estimate, which model.interval shows; so the two methods disagree on these "
        "data."
    )
    return [EstimateWarning(text)] if rows else []


def standard_error(estimates: Estimates, note: str, target: Target, covariance: Array) -> float:
    """By the delta method. A variance on the boundary has none, and counts as known in a sum."""
    variances = estimates.design.parameters.to_user(estimates.variances)
    gradient, is_unknown = target.gradient(variances), np.isnan(covariance.diagonal())
    held = is_unknown & (variances == 0)
    held[estimates.design.parameters.estimated :] = is_unknown[-1] or not covariance[-1, -1]
    used = (gradient != 0) & ~held
    if note == "on the boundary" or not target.involved[~held].any() or not np.isfinite(gradient[used]).all():
        return np.nan
    if target.on_response:
        return estimates.error_on_response(target)
    return float(np.sqrt(np.maximum(gradient[used] @ covariance[np.ix_(used, used)] @ gradient[used], 0)))


def note_on(parameters: Parameters, raw: Array, final: Array, target: Target) -> str:
    """What is unusual about an estimate, given the variances before and after any truncation."""
    involved = target.involved
    if np.isnan(raw[involved]).any():
        return "not estimable"
    value, (least, most) = float(target.value(final)), target.bounds
    if (raw[involved] < 0).any() and parameters.is_variance[involved].all():
        is_itself_negative = target.single is not None and raw[target.single] < 0
        if (final < 0).any():
            return "negative" if is_itself_negative else "includes a negative estimate"
        return "negative, set to 0" if is_itself_negative else "uses 0 for a negative estimate"
    if np.isnan(value):
        return "negative" if target.quantity == "sd" else "undefined beside a variance that is not positive"
    if not least <= value <= most:
        return "negative" if value < 0 == least else "outside its range"
    return "on the boundary" if value in (least, most) or not final[target.top != 0].any() else ""


def with_intervals(
    table: pd.DataFrame, intervals: list[Interval], errors: list[float], notes: list[str]
) -> pd.DataFrame:
    """The columns of a summary, after its estimates."""

    def of_intervals(*names: str) -> dict[str, list[Any]]:
        return {name: [getattr(interval, name) for interval in intervals] for name in names}

    methods = [interval.method for interval in intervals]
    return table.assign(
        **of_intervals("lower", "upper"),
        se=errors,
        interval=methods,
        **of_intervals("clipped", "raw_lower", "raw_upper"),
        note=notes,
    )
