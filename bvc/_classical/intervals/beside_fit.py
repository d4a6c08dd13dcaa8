"""The intervals that a fit shows beside its own estimates."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bvc._classical import methods
from bvc._classical.intervals.by_name import FROM_LIKELIHOOD, interval, is_profile_in_reach
from bvc._classical.intervals.result import Interval
from bvc._design.record import Design
from bvc._support.arrays import Array
from bvc._support.errors import (
    DataError,
    EstimateWarning,
    MethodError,
)
from bvc._support.quantities import PAIR_QUANTITIES, Quantities, Target

BIASED_SUM = (
    "The interval of the total is that of the estimate shown, and shares its upward bias: if some true "
    "variances are near zero, its lower limit is often too high. model.interval gives the one for the "
    "unbiased total."
)


class Fitted(NamedTuple):
    """A fit's method, its scaled estimates before and after any truncation, and the seed of its bootstrap."""

    method: str
    raw: Array
    final: Array
    seed: int


def _own_interval(design: Design, target: Target, level: float, estimator: str) -> Interval | None:
    """The interval that rests on this method of `Model.fit` itself, if it has one that suits the data."""
    if estimator in methods.LIKELIHOODS:
        method = "profile"
    elif estimator in methods.TABLES and target.bottom is None:
        method = "graybill_wang" if target.single is None else "ting"
    else:
        return None
    if method == "profile" and not is_profile_in_reach(design):
        return None
    try:
        found = interval(design, target, method, level, "two", {"based_on": estimator})
    except MethodError:
        return None
    return found if method == "profile" or not found.warnings else None


def fit_interval(
    design: Design, target: Target, method: str | None, level: float, fitted: Fitted
) -> Interval:
    """The interval that stands beside a fit.

    Where its final estimates have moved a negative estimate, a function of several components follows them.
    """
    (estimator, raw, final, seed), involved = fitted, target.involved
    moved = involved.sum() > 1 and np.isfinite(final).all() and (raw != final)[involved].any()
    moved = moved and not design.is_structured  # no likelihood interval follows a moved estimate
    options: dict[str, Any] = {"seed": seed} if method == "bootstrap" else {}
    if method in FROM_LIKELIHOOD and estimator in methods.LIKELIHOODS:
        options["based_on"] = estimator
    found = interval(design, target, method, level, "two", options, final if moved else None)
    estimate = float(target.value(final * design.scale**2))
    is_possible = estimate > 0 or (target.quantity in PAIR_QUANTITIES and np.isfinite(estimate))
    if moved and target.bottom is None:
        return replace(found, warnings=(*found.warnings, EstimateWarning(BIASED_SUM)))
    if method is None and is_possible and not moved and not found.lower <= estimate <= found.upper:
        return _own_interval(design, target, level, estimator) or found
    return found


def summary_intervals(
    design: Design, level: float, method: str | None, fitted: Fitted, quantities: Quantities
) -> list[Interval]:
    """One for each row of a summary: by `method` where that applies, and else by default, or it says why."""
    found, refusals = [], []
    for row in quantities.rows():
        for attempt in dict.fromkeys([method, None]):
            try:
                found.append(fit_interval(design, quantities.target(*row), attempt, level, fitted))
                break
            except (MethodError, DataError) as error:
                refusals.append(error)
        else:
            caution = EstimateWarning(f"Some rows have no interval. {refusals[-1]}")
            none = dict.fromkeys(("estimate", "lower", "upper", "raw_lower", "raw_upper"), np.nan)
            limits: dict[str, Any] = {**none, "clipped": False, "warnings": (caution,)}
            found.append(Interval(*row, "none", level, "two", **limits))
    if method is not None and all(each.method != method for each in found):
        raise refusals[0]
    return found
