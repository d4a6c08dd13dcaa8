"""The intervals that a fit shows beside its own estimates."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from bvc._classical import methods
from bvc._classical.intervals.by_name import FROM_LIKELIHOOD, interval
from bvc._classical.intervals.costs import is_profile_cheap
from bvc._classical.intervals.result import Interval
from bvc._design.description import is_balanced
from bvc._design.overlap import free_levels
from bvc._design.record import Design
from bvc._quantities.totals import Target
from bvc._support.arrays import Array
from bvc._support.errors import DataError, EstimateWarning, MethodError
from bvc._support.names import PAIR_QUANTITIES

_FROM_MEAN_SQUARES = ("ting", "graybill_wang", "sen_graybill_ting", "generalized_pivot")
# With a term of fewer degrees of freedom, the profile covers less often than the mean squares do.
_LIKELIHOOD_FROM_DF = {"reml": 4, "ml": 15}


class Fitted(NamedTuple):
    """A fit's method, its scaled estimates before and after truncation, its seed and its option."""

    method: str
    raw: Array
    final: Array
    seed: int
    quadrature: int | None = None


def _interval_by_estimator(design: Design, target: Target, level: float, estimator: str) -> Interval | None:
    """The interval that rests on this method of `Model.fit` itself, if it has one that holds its level."""
    if estimator in methods.LIKELIHOODS:
        if free_levels(design).min(initial=design.n) < _LIKELIHOOD_FROM_DF[estimator]:
            return None
        method = "profile" if is_profile_cheap(design) else "large_sample"
    elif estimator in methods.TABLES and target.bottom is None:
        method = "graybill_wang" if target.single is None else "ting"
    else:
        return None
    try:
        candidate = interval(design, target, method, level, "two", {"based_on": estimator})
    except MethodError:
        return None
    return None if candidate.warnings else candidate


def fit_interval(
    design: Design, target: Target, method: str | None, level: float, fitted: Fitted
) -> Interval:
    """The interval that stands beside a fit.

    It does not follow a negative estimate that was moved, since it would share that upward bias. Only VCA's
    does, which is "satterthwaite".
    """
    (estimator, raw, final, seed, quadrature), involved = fitted, target.involved
    moved = involved.sum() > 1 and np.isfinite(final).all() and (raw != final)[involved].any()
    options: dict[str, Any] = {"quadrature": quadrature} | ({"seed": seed} if method == "bootstrap" else {})
    if method in FROM_LIKELIHOOD and estimator in methods.LIKELIHOODS:
        options["based_on"] = estimator
    shown = final if moved and method == "satterthwaite" else None
    usual = interval(design, target, method, level, "two", options, shown)
    if method is not None or moved or target.on_response or quadrature:
        return usual
    estimate = float(target.value(final * design.scale**2))
    is_possible = estimate > 0 or (target.quantity in PAIR_QUANTITIES and np.isfinite(estimate))
    is_outside = is_possible and not usual.lower <= estimate <= usual.upper
    # Only in a balanced layout do mean squares give REML's estimates.
    is_about_another = estimator == "reml" and usual.method in _FROM_MEAN_SQUARES
    is_about_another = is_about_another and not is_balanced(design)
    if is_outside or is_about_another:
        return _interval_by_estimator(design, target, level, estimator) or usual
    return usual


def summary_intervals(
    design: Design, level: float, method: str | None, fitted: Fitted, targets: list[Target]
) -> list[Interval]:
    """One for each row of a summary: by `method` where that applies, and else by default, or it says why."""
    intervals, refusals = [], []
    for target in targets:
        for attempt in dict.fromkeys([method, None]):
            try:
                intervals.append(fit_interval(design, target, attempt, level, fitted))
                break
            except (MethodError, DataError) as error:
                refusals.append(error)
        else:
            caution = EstimateWarning(f"Some rows have no interval. {refusals[-1]}")
            none = dict.fromkeys(("estimate", "lower", "upper", "raw_lower", "raw_upper"), np.nan)
            limits: dict[str, Any] = {**none, "clipped": False, "warnings": (caution,)}
            intervals.append(Interval(target.quantity, target.component, "none", level, "two", **limits))
    if method is not None and all(each.method != method for each in intervals):
        raise refusals[0]
    return intervals
