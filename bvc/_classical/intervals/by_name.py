"""Confidence intervals by name, and the default for each quantity."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from bvc._classical.given import check_options
from bvc._classical.intervals import mean_squares, one_way, pivot
from bvc._classical.intervals.bootstrap import bootstrap
from bvc._classical.intervals.costs import is_profile_cheap
from bvc._classical.intervals.generalized import generalized_pivot
from bvc._classical.intervals.heterogeneity import is_meta_analysis, q_profile
from bvc._classical.intervals.large_sample import large_sample
from bvc._classical.intervals.limits import Limits, Request
from bvc._classical.intervals.profile import bartlett_factor, bartlett_profile, profile
from bvc._classical.intervals.result import Interval, finished, tail_of
from bvc._design.overlap import free_levels
from bvc._design.record import Design
from bvc._likelihood.assembly import dense_order
from bvc._likelihood.choice import checked_nodes
from bvc._quantities.totals import Target, quantities_of
from bvc._support.arrays import Array
from bvc._support.errors import BvcError, MethodError, check_choice
from bvc._support.memory import remembered
from bvc._support.threads import blas_for

# With a term of so few degrees of freedom, the profile of a share covers too seldom: see docs/coverage.md.
_PIVOTS_UP_TO_DF = 3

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
    "bartlett_profile": bartlett_profile,
    "bootstrap": bootstrap,
}
_PROFILES = ("profile", "bartlett_profile")
FROM_LIKELIHOOD = ("large_sample", "profile", "bootstrap")
_WITHOUT_MEAN_SQUARES = ("q_profile", "bartlett_profile", *FROM_LIKELIHOOD)
_ESTIMATE_BEHIND = {
    "wald_exact": "partial",
    **dict.fromkeys(_WITHOUT_MEAN_SQUARES, "reml"),
    **dict.fromkeys(
        ("thomas_hultquist", "burdick_maqsood_graybill", "burdick_eickman", "sen_graybill_ting"),
        "unweighted_means",
    ),
}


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
    options = dict(options)
    request = Request(design, plain, tail, shown, checked_nodes(design, options.pop("quadrature", None)))
    if method is None and options and design.formula.family:
        method = "profile"  # it is all that a likelihood's options can mean there
    if method is None:
        if options:
            raise BvcError(f"The option {next(iter(options))!r} belongs to a method; name the method too.")
        method, limits = _by_default(request)
    else:
        check_choice("interval method", method, INTERVALS)
        if method not in _WITHOUT_MEAN_SQUARES:
            design.require_mean_squares(method, "Use profile.")
        check_options(method, INTERVALS[method], options)
        limits = _limits(request, method, options)
    estimator = "ml" if request.quadrature == 1 else _estimator(design, method, options.get("based_on"))
    result = finished(target, limits, design.scale**2, method, level, side, estimator)
    return replace(
        result, scale=quantities_of(design).link and ("response" if target.on_response else "latent")
    )


def _estimator(design: Design, method: str, based_on: str | None) -> str:
    """The method of `Model.fit` that gives the estimate beside an interval."""
    if method in ("ting", "graybill_wang", "generalized_pivot"):
        based_on = based_on or mean_squares.default_table(design)
    source = based_on or _ESTIMATE_BEHIND.get(method, "sequential")
    name = {"sequential": "henderson3", "type1": "henderson3", "type2": "partial"}.get(source, source)
    if name in ("partial", "fitting_constants"):
        name = "henderson3" if len(design.terms) < 2 else f"henderson3 with adjust={name}"
    return f"{name}, negative components at 0" if method == "generalized_pivot" else name


def _defaults(request: Request) -> Iterator[str]:
    """Exact where possible; then the methods that rest on mean squares; then the likelihood."""
    design, target = request.design, request.target
    if is_meta_analysis(design):
        yield "q_profile"
        return
    if design.has_mean_squares:
        yield "chi_square" if target.quantity == "variance" else "wald_exact"
        # Without a fixed part the terms hold the mean, and mean squares part ways with REML.
        yield from _from_mean_squares(design, target) if design.fixed.rank else ()
    if bartlett_factor(request) > 1:
        yield "bartlett_profile"
        return
    if not is_profile_cheap(design):
        yield "large_sample"
    yield "profile"


def _from_mean_squares(design: Design, target: Target) -> list[str]:
    if target.quantity == "variance":
        return ["graybill_wang" if target.single is None else "ting"]
    if design.residual.is_zero:
        return ["generalized_pivot"]
    has_few_levels = free_levels(design).min(initial=design.n) <= _PIVOTS_UP_TO_DF
    return ["sen_graybill_ting", *["generalized_pivot"] * bool(has_few_levels)]


def _limits(request: Request, method: str, options: dict[str, Any]) -> Limits:
    """Remembered, since an SD needs its variance's limits, and an ICC often equals a share."""
    if method == "bootstrap":
        return bootstrap(request, **options)
    target = request.target
    shown = None if request.shown is None else request.shown.tobytes()
    key = (method, repr(options), request.tail, target.bounds, target.key, shown, request.quadrature)
    with blas_for(dense_order(request.design)):
        return remembered(request.design, key, lambda: INTERVALS[method](request, **options))


def _by_default(request: Request) -> tuple[str, Limits]:
    """The first default that has no caution about itself, or else the last."""
    doubtful: dict[str, Limits] = {}
    for method in _defaults(request):
        try:
            limits = _limits(request, method, {})
        except MethodError:
            if method in _PROFILES and not doubtful:
                request.design.require_residual("An interval that rests on the residual", advise=False)
                raise
            continue
        if not limits.cautions or method in _PROFILES:
            return method, limits
        doubtful[method] = limits
    return next(iter(doubtful.items()))
