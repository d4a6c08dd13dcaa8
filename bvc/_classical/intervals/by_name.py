"""Confidence intervals by name, and the default for each quantity."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from bvc._classical import methods
from bvc._classical.given import check_options
from bvc._classical.intervals import mean_squares, one_way, pivot
from bvc._classical.intervals.bootstrap import bootstrap
from bvc._classical.intervals.generalized import generalized_pivot
from bvc._classical.intervals.heterogeneity import is_meta_analysis, q_profile
from bvc._classical.intervals.large_sample import large_sample
from bvc._classical.intervals.limits import Limits, Request
from bvc._classical.intervals.profile import profile
from bvc._design.record import Design
from bvc._likelihood.deviance import dense_order
from bvc._support.arrays import Array
from bvc._support.display import Displayed, number
from bvc._support.errors import (
    BvcError,
    BvcWarning,
    DataError,
    EstimateWarning,
    MethodError,
    check_choice,
    check_level,
)
from bvc._support.quantities import PAIR_QUANTITIES, Quantities, Target
from bvc._support.threads import blas_for

# Past this many crossed levels a profile takes many minutes.
_PROFILE_UP_TO = 1500
# Relatives say little each, so even with many levels a large-sample interval is poor.
_RELATED_PROFILE_UP_TO = 700
# Each has two rows in a summary, and makes every step of every profile dearer.
_MANY_COVARIANCES = 15
# With a term of so few degrees of freedom, the profile of a share covers too seldom: see docs/coverage.md.
_PIVOTS_UP_TO_DF = 3
# With this many for each term, a truncated sum gets VCA's interval; with few, that covers far too seldom.
_SATTERTHWAITE_FROM_DF = 15

INTERVALS: dict[str, Callable[..., Limits]] = {
    "chi_square": pivot.chi_square,
    "wald_exact": pivot.wald_exact,
    "thomas_hultquist": one_way.thomas_hultquist,
    "thomas_hultquist_donner": one_way.thomas_hultquist_donner,
    "burdick_maqsood_graybill": one_way.burdick_maqsood_graybill,
    "donner_wells": one_way.donner_wells,
    "hartung_knapp_1": one_way.hartung_knapp_1,
    "hartung_knapp_2": one_way.hartung_knapp_2,
    "burdick_eickman": mean_squares.burdick_eickman,
    "ting": mean_squares.ting,
    "graybill_wang": mean_squares.graybill_wang,
    "sen_graybill_ting": mean_squares.sen_graybill_ting,
    "satterthwaite": mean_squares.satterthwaite,
    "generalized_pivot": generalized_pivot,
    "q_profile": q_profile,
    "large_sample": large_sample,
    "profile": profile,
    "bootstrap": bootstrap,
}
_BIASED_SUM = (
    "The interval of the total is that of the estimate shown, and shares its upward bias: if some true "
    "variances are near zero, its lower limit is often too high. model.interval gives the one for the "
    "unbiased total."
)
_WITHOUT_MEAN_SQUARES = ("q_profile", "large_sample", "profile", "bootstrap")
_OWN_ESTIMATES = {
    "wald_exact": "partial",
    **dict.fromkeys(_WITHOUT_MEAN_SQUARES, "reml"),
    **dict.fromkeys(
        ("thomas_hultquist", "burdick_maqsood_graybill", "burdick_eickman", "sen_graybill_ting"),
        "unweighted_means",
    ),
}


@dataclass(frozen=True, repr=False)
class Interval(Displayed):
    """A confidence interval. `Model.interval` makes it.

    Attributes
    ----------
    quantity, component, method, side : str
    level : float
    estimate : float
        The estimate that the method itself is built on.
    estimator : str
        Whose estimate that is, such as "reml" or "henderson3". It may differ from that of your fit.
    scale : str or None
        "latent" or "response", unless the response is normal.
    lower, upper : float
        The limits, within the range of the quantity. The open end of a one-sided interval is that range's.
    clipped : bool
        Whether a limit was moved to the edge of that range, or the method found none inside it.
    raw_lower, raw_upper : float
        The limits before clipping. For an SD, a negative one is minus the root of the variance's.
    df : float or None
        The degrees of freedom of a chi-square or Satterthwaite interval.
    failures : int
        Bootstrap refits that failed.
    warnings : tuple of BvcWarning
    """

    quantity: str
    component: str
    method: str
    level: float
    side: str
    estimate: float
    lower: float
    upper: float
    clipped: bool
    raw_lower: float
    raw_upper: float
    df: float | None = None
    failures: int = 0
    warnings: tuple[BvcWarning, ...] = ()
    estimator: str = ""
    scale: str | None = None

    def _parts(self) -> tuple[Sequence[tuple[str, str]], Sequence[pd.DataFrame], Iterable[object]]:
        text = f"{number(self.lower)} to {number(self.upper)}"
        if self.clipped:
            text += f" (clipped; raw {number(self.raw_lower)} to {number(self.raw_upper)})"
        sided = "" if self.side == "two" else f", {self.side} limit only"
        method = self.method + sided + ("" if self.df is None else f", {self.df:.4g} df")
        scale = f" on the {self.scale} scale" if self.scale else ""
        estimate = (
            f"{number(self.estimate)} ({self.quantity} of {self.component}{scale}, by {self.estimator})"
        )
        return (
            [("Estimate", estimate), (f"{100 * self.level:g}% interval", text), ("Method", method)],
            [],
            self.warnings,
        )


def interval(
    design: Design,
    target: Target,
    method: str | None,
    level: float,
    side: str,
    options: dict[str, Any],
    shown: Array | None = None,
) -> Interval:
    """The interval by the named method, or by the first default that applies. `shown` is a request's."""
    tail = tail_of(level, side)
    if method == "wald":
        raise BvcError("'wald' names two methods. Use 'wald_exact' for Wald's pivot, or 'large_sample'.")
    plain = replace(target, quantity="variance") if target.quantity == "sd" else target
    request = Request(design, plain, tail, shown)
    if method is None:
        if options:
            raise BvcError(f"The option {next(iter(options))!r} belongs to a method; name the method too.")
        method, limits = _by_default(request)
    else:
        check_choice("interval method", method, INTERVALS)
        if method not in _WITHOUT_MEAN_SQUARES:
            design.require_intercepts(method, "Use profile.")
        check_options(method, INTERVALS[method], options)
        limits = _limits(request, method, options)
    estimator = _estimator(design, method, options.get("based_on"))
    return finished(target, limits, design.scale**2, method, level, side, estimator)


def tail_of(level: float, side: str) -> float:
    """The probability beyond each limit."""
    check_level(level)
    check_choice("side", side, ("two", "lower", "upper"))
    if side != "two" and level <= 0.5:
        raise BvcError(f"A one-sided interval needs a level above 0.5, not {level}.")
    return (1 - level) / (2 if side == "two" else 1)


def finished(
    target: Target, limits: Limits, unit: float, method: str, level: float, side: str, estimator: str
) -> Interval:
    """A method's limits in the user's units, within the range of the quantity. `unit` is a variance's."""
    values = np.array([limits.estimate, limits.lower, limits.upper], dtype=float)
    values *= unit if target.quantity in ("variance", "sd", "covariance") else 1.0
    if target.quantity == "sd":
        values = np.sign(values) * np.sqrt(np.abs(values))
        values[0] = values[0] if values[0] >= 0 else np.nan
    least, most = target.bounds
    raw = [least if side == "upper" else float(values[1]), most if side == "lower" else float(values[2])]
    lower, upper = (float(np.clip(limit, least, most)) for limit in raw)
    clipped = [lower, upper] != raw or (limits.clipped and (side != "upper" or upper == least))
    cautions = limits.cautions
    if upper == least and target.quantity != "correlation":
        text = (
            f"The whole interval for {target.component} is at zero: its levels differ much less than "
            "the model expects even with no variance. Check the model and the data before you trust it."
        )
        cautions += (EstimateWarning(text),)
    described = (target.quantity, target.component, method, level, side, float(values[0]))
    return Interval(
        *described,
        lower,
        upper,
        bool(clipped),
        raw[0],
        raw[1],
        limits.df,
        limits.failures,
        cautions,
        estimator=estimator,
    )


def _estimator(design: Design, method: str, based_on: str | None) -> str:
    """The method of `Model.fit` that gives the estimate beside an interval."""
    if method in ("ting", "graybill_wang", "generalized_pivot"):
        based_on = based_on or mean_squares.default_table(design)
    source = based_on or _OWN_ESTIMATES.get(method, "sequential")
    name = {"sequential": "henderson3", "type1": "henderson3", "type2": "partial"}.get(source, source)
    if name in ("partial", "fitting_constants"):
        name = "henderson3" if len(design.terms) < 2 else f"henderson3 with adjust={name}"
    return f"{name}, negative components at 0" if method == "generalized_pivot" else name


def is_profile_in_reach(design: Design) -> bool:
    """Whether a profile is worth its wait where the other methods are in doubt."""
    return dense_order(design) <= _PROFILE_UP_TO


def is_profile_cheap(design: Design) -> bool:
    """A profile takes some hundred factorisations, which is too many for a large design."""
    is_small = dense_order(design) <= (_RELATED_PROFILE_UP_TO if design.formula.related else 300)
    return bool(
        is_small
        and len(design.counts) <= 20_000
        and (~design.parameters.is_variance).sum() <= _MANY_COVARIANCES
    )


def _defaults(request: Request) -> list[str]:
    """Exact where possible; then the methods that rest on mean squares; then the likelihood."""
    design, target = request.design, request.target
    likelihood = ["profile"] if is_profile_cheap(design) else ["large_sample", "profile"]
    if design.is_structured:
        return ["q_profile"] if is_meta_analysis(design) else likelihood
    is_variance = target.quantity == "variance"
    exact = "chi_square" if is_variance else "wald_exact"
    if not design.fixed.rank:
        return [exact, *likelihood]  # the terms then hold the mean, and mean squares part ways with REML
    fewest = int(design.free_levels.min(initial=design.n))
    if is_variance and target.single is not None:
        return [exact, "ting", *likelihood]
    if is_variance:
        like_vca = request.shown is not None and fewest >= _SATTERTHWAITE_FROM_DF
        return [*["satterthwaite"] * like_vca, "graybill_wang", *likelihood]
    if request.shown is not None or design.residual.is_zero:
        return [exact, "generalized_pivot", *likelihood]
    return [exact, "sen_graybill_ting", *["generalized_pivot"] * (fewest <= _PIVOTS_UP_TO_DF), *likelihood]


def _limits(request: Request, method: str, options: dict[str, Any]) -> Limits:
    """Remembered, since an SD needs its variance's limits, and an ICC often equals a share."""
    if method == "bootstrap":
        return bootstrap(request, **options)
    target, results = request.target, request.design.results
    bottom = None if target.bottom is None else target.bottom.tobytes()
    shown = None if request.shown is None else request.shown.tobytes()
    key = (method, repr(options), request.tail, target.bounds, target.top.tobytes(), bottom, shown)
    if key not in results:
        with blas_for(dense_order(request.design)):
            results[key] = INTERVALS[method](request, **options)
    return cast(Limits, results[key])


def _by_default(request: Request) -> tuple[str, Limits]:
    """The first default that has no caution about itself; failing that, the best one that has."""
    doubtful: dict[str, Limits] = {}
    for method in _defaults(request):
        if method == "profile" and doubtful and not is_profile_in_reach(request.design):
            break
        try:
            limits = _limits(request, method, {})
        except MethodError:
            if method == "profile" and not doubtful:
                request.design.require_residual("An interval that rests on the residual", advise=False)
                raise
            continue
        if not limits.cautions or method == "profile":
            return method, limits
        doubtful[method] = limits
    return next(iter(doubtful.items()))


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
    design: Design, target: Target, method: str | None, level: float, fitted: tuple[str, Array, Array]
) -> Interval:
    """The interval that stands beside a fit, whose method, raw estimates and final ones are `fitted`.

    Where the final ones have moved a negative estimate, a function of several components follows them.
    """
    (estimator, raw, final), involved = fitted, target.involved
    moved = involved.sum() > 1 and np.isfinite(final).all() and (raw != final)[involved].any()
    moved = moved and not design.is_structured  # no likelihood interval follows a moved estimate
    options: dict[str, Any] = {}
    if method in _WITHOUT_MEAN_SQUARES[1:] and estimator in methods.LIKELIHOODS:
        options["based_on"] = estimator
    found = interval(design, target, method, level, "two", options, final if moved else None)
    estimate = float(target.value(final * design.scale**2))
    is_possible = estimate > 0 or (target.quantity in PAIR_QUANTITIES and np.isfinite(estimate))
    if moved and target.bottom is None:
        return replace(found, warnings=(*found.warnings, EstimateWarning(_BIASED_SUM)))
    if method is None and is_possible and not moved and not found.lower <= estimate <= found.upper:
        return _own_interval(design, target, level, estimator) or found
    return found


def summary_intervals(
    design: Design, level: float, method: str | None, fitted: tuple[str, Array, Array], quantities: Quantities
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
