"""Confidence limits for any function of a model's components and coefficients."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from bvc._classical import methods
from bvc._classical.coefficients.spread import CoefficientSpread, has_noisy_weights, with_groups_pooled
from bvc._classical.estimates import Estimates
from bvc._classical.intervals.costs import is_profile_bearable, is_profile_cheap
from bvc._classical.intervals.generalized import pivot_limits, pivot_table, pivots
from bvc._classical.intervals.imbalance import MOST_INFLATION, inflation_of_sum
from bvc._classical.intervals.large_sample import rests_on_few_levels
from bvc._classical.intervals.limits import Limits
from bvc._classical.maximise import bartlett
from bvc._classical.maximise.information import likelihood_covariance
from bvc._classical.profile.poles import crosses_a_pole, unbounded_caution
from bvc._classical.profile.targets import region_of
from bvc._design.composition import At
from bvc._design.overlap import free_levels
from bvc._design.record import Design
from bvc._likelihood.assembly import dense_order
from bvc._quantities.functions import Function, Named, Points, evaluate_function
from bvc._quantities.totals import quantities_at
from bvc._support.arrays import Array
from bvc._support.covariances import root
from bvc._support.errors import BvcError, BvcWarning, DataError, EstimateWarning, MethodError, check_choice
from bvc._support.threads import blas_for

FUNCTION_INTERVALS = ("generalized_pivot", "profile", "bartlett_profile", "large_sample")
# A study gives these cautions too, and has no argument that chooses the interval.
_OTHER_INTERVALS = "Use profile in fit.derive, or the posterior's interval."
_MOST_BENDING = 0.3  # the difference between the two arms of an interval, over its length
_MOST_COEFFICIENTS = {"generalized_pivot": 300, "profile": 60}


@dataclass(frozen=True, eq=False)
class Derived:
    """A function at a fit, the chance beyond each limit, and the likelihood that the limits may rest on.

    Attributes
    ----------
    is_costly : whether each value takes a factorisation. Such a function must not be negative.
    """

    estimates: Estimates
    name: str
    function: Function
    at: At
    reads_beta: bool
    tail: float
    likelihood: str
    is_costly: bool

    @property
    def design(self) -> Design:
        return self.estimates.design

    def values(self, variances: Array, beta: Callable[[], Array]) -> Array:
        """At scaled parameters (S, P), with a call that gives the named coefficients (S, p)."""
        values = _evaluated(self.design, self.function, self.at, variances, beta)[0]
        if values.dtype == bool:
            raise BvcError(
                "A fit gives no probability of an event. Derive a number, or use post.probability."
            )
        return values.astype(float)

    def at_joined(self, points: Array) -> Array:
        """Its values where each row holds the parameters, and then any coefficients that it reads."""
        variances, beta = np.hsplit(points, [len(self.design.parameters)])
        return self.values(variances, lambda: beta)

    def coefficients_at(self, variances: Array, method: str) -> tuple[Array, Array]:
        """The estimates at these variances, and the derivatives of their covariance, if they are read."""
        design, rank = self.design, self.design.fixed.rank * self.reads_beta
        if rank > _MOST_COEFFICIENTS.get(method, np.inf):
            raise MethodError(
                f"{method} takes a function of at most {_MOST_COEFFICIENTS[method]} coefficients. Use "
                "large_sample."
            )
        if not rank:
            return np.empty(0), np.empty((len(variances), 0, 0))
        # Any weights give a valid interval, so noisy ones may be pooled, and a residual of 0 raised.
        weighting = with_groups_pooled(design, variances) if has_noisy_weights(design) else variances.copy()
        if design.residual.is_zero or not weighting[design.parameters.residual]:
            weighting[design.parameters.residual] = max(weighting[design.parameters.residual], 1e-8)
        spread = CoefficientSpread(design, weighting)
        return spread.coefficients(), spread.slopes(np.eye(rank))


def _evaluated(
    design: Design, function: Function, at: At, variances: Array, beta: Callable[[], Array]
) -> tuple[Array, Named]:
    in_user_units, names = design.parameters.to_user(variances), tuple(design.fixed.names)
    points = Points(quantities_at(design, at), in_user_units, names, beta, lambda _: design)
    with np.errstate(all="ignore"):
        return evaluate_function(function, points)


def value_at_fit(estimates: Estimates, function: Function, at: At) -> tuple[float, Named]:
    """A function's estimate, and what it read."""
    design = estimates.design

    def beta() -> Array:
        try:
            return estimates.point.coefficients[None]
        except MethodError:  # without a usable residual variance, those of least squares
            return design.coefficients(np.zeros(design.fixed.rank))[None]

    values, named = _evaluated(design, function, at, estimates.variances[None], beta)
    return (np.nan if values.dtype == bool else float(values[0])), named


def derive(
    estimates: Estimates,
    name: str,
    function: Function,
    level: float,
    at: At,
    interval: str | None,
    is_costly: bool,
) -> tuple[str, Limits]:
    """The method of the interval; and the estimate, its limits and every caution about them."""
    estimate, named = value_at_fit(estimates, function, at)
    cautions, likelihood = list(named.cautions), "ml" if estimates.method == "ml" else "reml"
    derived = Derived(estimates, name, function, at, named.reads_beta, (1 - level) / 2, likelihood, is_costly)
    try:
        method, limits = _limits(derived, interval)
    except (MethodError, DataError) as error:
        if interval is not None:
            raise
        caution = EstimateWarning(f"{name} has no interval. {error}")
        method, limits = "none", Limits(np.nan, np.nan, np.nan, cautions=(caution,))
    cautions += _estimate_cautions(
        f"{estimates.method} estimate of {name}", estimate, limits, estimates.variances
    )
    return method, replace(limits, estimate=estimate, cautions=(*cautions, *limits.cautions))


def _limits(derived: Derived, method: str | None) -> tuple[str, Limits]:
    """By the named method; or by the first default without a caution, and failing that the best with one."""
    design = derived.design
    chosen = dict(zip(FUNCTION_INTERVALS, (_by_pivots, _by_profile, _by_bartlett, _by_delta), strict=True))
    with blas_for(dense_order(design)):
        if method is not None:
            check_choice("interval for a function", method, FUNCTION_INTERVALS)
            return chosen[method](derived)
        has_pivots = design.has_mean_squares and not derived.is_costly and design.fixed.rank > 0
        order = ["profile", "large_sample"] if is_profile_cheap(design) else ["large_sample", "profile"]
        if bartlett.factor_of_residual_groups(design, None) > 1:
            order = ["bartlett_profile", "large_sample"]
        order = ["profile"] if design.formula.family else order
        doubtful: list[tuple[str, Limits]] = []
        refusal = MethodError("No interval applies.")
        for name in ["generalized_pivot"] * has_pivots + order:
            try:
                title, limits = chosen[name](derived)
            except MethodError as error:
                refusal = error
                continue
            if name.endswith("profile") or not limits.cautions or np.isneginf(limits.lower):
                return title, limits
            doubtful.append((title, limits))
    if not doubtful:
        raise refusal
    return doubtful[0]


def _estimate_cautions(what: str, estimate: float, limits: Limits, variances: Array) -> list[BvcWarning]:
    """Beside a variance that is not positive, an estimate may well lie outside, and has its own caution."""
    slack = 1e-6 * (limits.upper - limits.lower)
    if np.isnan(estimate):
        return [EstimateWarning(f"The {what} is undefined, since a variance is negative, zero or missing.")]
    if slack > 0 and (variances > 0).all() and not limits.lower - slack <= estimate <= limits.upper + slack:
        text = f"The {what} lies outside its interval, which rests on other estimates of the variances."
        return [EstimateWarning(text)]
    return []


def _by_pivots(derived: Derived) -> tuple[str, Limits]:
    """Each expected mean square is its sum of squares over a chi-square; the coefficients are normal."""
    derived.design.require_mean_squares("generalized_pivot", "Use profile.")
    table = pivot_table(derived.design, None)
    variances = np.maximum(pivots(table), 0.0)
    centre = np.median(variances, axis=0)
    beta, slopes = derived.coefficients_at(centre, "generalized_pivot")

    @functools.cache
    def drawn() -> Array:
        rng, total = np.random.default_rng(0), beta  # a fixed sample, so that the answer has no seed
        for component, slope in zip(variances.T, slopes, strict=True):
            sizes, axes = np.linalg.eigh(slope)
            normals = rng.standard_normal((len(component) // 2, len(beta)))
            total = (
                total
                + np.sqrt(component)[:, None]
                * np.vstack([normals, -normals])
                @ (axes * np.sqrt(sizes.clip(0))).T
            )
        return total

    values = derived.values(variances, drawn)
    if np.isnan(values).any():
        raise MethodError(f"{derived.name} is undefined for some values of the variances. Use profile.")
    points = np.hstack([variances, drawn()]) if derived.reads_beta else variances
    sides = crosses_a_pole(derived.at_joined, np.append(centre, beta), points)
    values = np.where(sides == 0, values, np.copysign(np.inf, sides))
    order = np.argsort(values, kind="stable")
    ends = [int(derived.tail * len(order)), int((1 - derived.tail) * len(order))]
    if sides[order[ends]].any():
        return "generalized_pivot", Limits(
            np.nan, -np.inf, np.inf, cautions=(unbounded_caution(derived.name),)
        )
    worst = 1.0
    for end in ends:  # the mean squares are judged at the variances that give each limit
        near = variances[order[max(end - 200, 0) : end + 200]].mean(axis=0)
        slope = _slopes(lambda points: derived.values(points, lambda: np.tile(beta, (len(points), 1))), near)
        worst = max(worst, inflation_of_sum(table, np.nan_to_num(slope, posinf=0.0, neginf=0.0), near))
    text = (
        f"The layout is too unbalanced for generalized pivots of {derived.name}: its mean squares are not "
        f"chi-square, so a limit may miss more often than stated. {_OTHER_INTERVALS}"
    )
    cautions = (EstimateWarning(text),) * bool(worst > MOST_INFLATION)
    untruncated = np.where(sides == 0, derived.values(pivots(table), drawn), values)
    lower, upper = pivot_limits(values, untruncated, derived.tail)
    return "generalized_pivot", Limits(np.nan, lower, upper, cautions=cautions)


def _slopes(function: Callable[[Array], Array], point: Array) -> Array:
    """One-sided, since a variance may be zero. The step clears the rounding of a factorisation."""
    steps = 1e-4 * np.maximum(np.abs(point), 1e-4 * np.abs(point).max() + 1e-300)
    values = function(np.vstack([point, point + np.diag(steps)]))
    with np.errstate(invalid="ignore"):
        return (values[1:] - values[0]) / steps


def _by_profile(derived: Derived) -> tuple[str, Limits]:
    """A normal model's coefficients enter as standardised errors, whose covariance follows the variances."""
    likelihood, optimum = methods.optimum(derived.design, derived.likelihood, derived.estimates.quadrature)
    if derived.reads_beta and likelihood.runaways.any():
        raise MethodError(
            "Under separation a function of the coefficients has no meaning. Use the posterior."
        )
    beta, slopes = np.empty(0), np.empty(0)
    if likelihood.is_linear:
        beta, slopes = derived.coefficients_at(optimum.variances, "profile")
    region = region_of(likelihood, optimum, derived.tail, len(beta))

    def function(points: Array) -> Array:
        values, normals = region.surface.values(points), region.surface.normals(points)[..., None]

        def coefficients() -> Array:
            if not likelihood.is_linear:
                return likelihood.coefficients(values)
            return beta + (root(np.tensordot(values, slopes, 1)) @ normals)[..., 0]

        return derived.values(likelihood.parameters(values), coefficients)

    span = region.any_span(function, derived.is_costly)
    return "profile", Limits(np.nan, span.lower, span.upper, cautions=span.cautions(derived.name))


def _by_bartlett(derived: Derived) -> tuple[str, Limits]:
    """REML's profile, with its cut-off raised for small residual groups."""
    tail = bartlett.widened_tail(derived.tail, bartlett.factor_of_residual_groups(derived.design, None))
    return "bartlett_profile", _by_profile(replace(derived, tail=tail, likelihood="reml"))[1]


def _by_delta(derived: Derived) -> tuple[str, Limits]:
    """On the log scale for a positive function of the variances alone, and else on the function's own."""
    derived.design.require_normal("large_sample for a function", "Use profile.")
    likelihood, optimum = methods.optimum(derived.design, derived.likelihood)
    variances = optimum.variances
    beta, slopes = derived.coefficients_at(variances, "large_sample")
    covariance = likelihood_covariance(likelihood, variances, "expected", hold_zeros=True)

    def at_variances(points: Array) -> Array:
        return derived.values(points, lambda: np.tile(beta, (len(points), 1)))

    estimate, slope = float(at_variances(variances[None])[0]), _slopes(at_variances, variances)
    is_held = np.isnan(covariance.diagonal())
    square = of_variances = float(slope[~is_held] @ covariance[np.ix_(~is_held, ~is_held)] @ slope[~is_held])
    if len(beta):
        steps = 0.01 * root(np.tensordot(variances, slopes, 1)).T
        held = np.tile(variances, (len(beta), 1))
        up, down = derived.values(held, lambda: beta + steps), derived.values(held, lambda: beta - steps)
        square += float((((up - down) / 0.02) ** 2).sum())
    if not (np.isfinite(square) and square > 0):
        raise MethodError(f"{derived.name} is on the boundary, where large-sample theory fails. Use profile.")
    margins = special.ndtri(derived.tail) * np.sqrt(square) * np.array([1, -1])
    is_log = estimate > 0 and of_variances > square / 2
    limits = Limits(
        np.nan, *(estimate * np.exp(margins / estimate) if is_log else estimate + margins).tolist()
    )
    estimated, design = slice(derived.design.parameters.estimated), derived.design
    can_wait = is_profile_cheap if derived.is_costly else is_profile_bearable
    is_on_boundary = ((slope != 0) & is_held)[estimated].any()
    is_rough = rests_on_few_levels(likelihood, variances, slope)
    is_rough |= (np.sqrt(of_variances) > 0.3 * abs(estimate) or is_on_boundary) and can_wait(design)
    # The coefficients' own errors are those of Student's t, and a ratio of them need not be near normal.
    is_rough |= not is_log and free_levels(design).min(initial=99) < 30
    if len(beta):
        shift = special.ndtri(derived.tail) * (up - down) @ steps / (0.01 * np.linalg.norm(up - down) or 1.0)
        ends = derived.values(held[:1].repeat(2, axis=0), lambda: beta + np.array([shift, -shift]))
        is_rough |= not abs(ends.sum() - 2 * estimate) <= _MOST_BENDING * np.ptp(ends) + 1e-9 * abs(estimate)
    if is_rough:
        text = f"The large-sample interval for {derived.name} is rough: what it rests on is poorly known."
        limits = replace(limits, cautions=(EstimateWarning(f"{text} {_OTHER_INTERVALS}"),))
    return "large_sample" + ", log scale" * bool(is_log), limits
