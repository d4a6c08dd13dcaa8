"""Intervals from mean squares taken as independent chi-squares (Sahai & Ojeda 2005, 13.7 and 15.9)."""

from __future__ import annotations

import itertools

import numpy as np

from bvc._classical import methods
from bvc._classical.intervals.imbalance import imbalance_cautions
from bvc._classical.intervals.large_sample import estimate_and_error
from bvc._classical.intervals.limits import Limits, Request
from bvc._classical.moments.chi_squares import f_quantile, satterthwaite_df
from bvc._classical.moments.equations import Table
from bvc._design.description import is_balanced
from bvc._design.record import Design
from bvc._support.arrays import Array
from bvc._support.errors import BvcWarning, EstimateWarning, MethodError


def default_table(design: Design) -> str:
    """The unweighted means where they exist, and otherwise each term adjusted for the others."""
    if not design.fixed.has_constant:
        return "partial"  # the unweighted means would take out a mean that the model does not have
    try:
        methods.table(design, "unweighted_means")
    except MethodError:
        return "partial"
    return "unweighted_means"


def interval_table(design: Design, based_on: str | None) -> Table:
    """The mean squares that an interval rests on."""
    return methods.table(design, default_table(design) if based_on is None else based_on)


def _parts(request: Request, method: str, table: Table) -> tuple[Array, Array]:
    """The weighted mean squares that add up to the estimate, and their degrees of freedom."""
    if request.target.quantity != "variance":
        raise MethodError(
            f"{method} is for a variance, an SD or a sum of components. Use wald_exact or profile."
        )
    weights = table.combination(request.target.top)
    if np.isnan(weights).any():
        raise MethodError(f"These mean squares cannot estimate {request.target.component}. Use profile.")
    used = weights != 0
    if (table.mean_squares[used] < -1e-12).any():
        raise MethodError(f"A mean square is negative, so {method} has no footing. Use based_on='partial'.")
    if not table.mean_squares[used].any():
        request.design.require_residual(f"An interval for {request.target.component}")
    # As R's VCA does, take the mean squares that the components shown would have given.
    parts = table.parts(weights) if request.shown is None else weights * (table.expected @ request.shown)
    return parts[used] + np.copysign(1e-300, weights[used]), table.df[used]


def table_cautions(
    request: Request, table: Table, based_on: str | None, lower: float, upper: float
) -> tuple[BvcWarning, ...]:
    """A caution if the table's mean squares are too far from chi-square for these limits."""
    if based_on in ("henderson1", "henderson2") and not table.projectors and not is_balanced(table.design):
        text = f"In this layout the sums of squares of {based_on} are not chi-square. Use based_on='partial'."
        return (EstimateWarning(text),)
    return imbalance_cautions(request, table, lower, upper)


def _margins(df: Array, tail: float) -> tuple[Array, Array]:
    """G and H: the relative distances from a mean square to its exact limits."""
    return 1 - 1 / f_quantile(1 - tail, df), 1 / f_quantile(tail, df) - 1


def _ting(parts: Array, df: Array, tail: float) -> tuple[float, float]:
    size, (g, h) = np.abs(parts), _margins(df, tail)
    positive, negative = np.flatnonzero(parts > 0), np.flatnonzero(parts < 0)
    below = ((np.where(parts > 0, g, h) * size) ** 2).sum()
    above = ((np.where(parts > 0, h, g) * size) ** 2).sum()
    for q, s in itertools.product(positive, negative):
        high, low = f_quantile(1 - tail, df[q], df[s]), f_quantile(tail, df[q], df[s])
        below += ((high - 1) ** 2 - (g[q] * high) ** 2 - h[s] ** 2) / high * size[q] * size[s]
        above += ((1 - low) ** 2 - (h[q] * low) ** 2 - g[s] ** 2) / low * size[q] * size[s]

    def same_sign(group: Array) -> float:
        total = 0.0
        for i, j in itertools.combinations(group, 2):
            pooled = (_margins(df[i] + df[j], tail)[0] * (df[i] + df[j])) ** 2 / (df[i] * df[j])
            total += (pooled - g[i] ** 2 * df[i] / df[j] - g[j] ** 2 * df[j] / df[i]) * size[i] * size[j]
        return total / max(len(group) - 1, 1)

    below, above = below + same_sign(positive), above + same_sign(negative)
    return parts.sum() - np.sqrt(max(below, 0.0)), parts.sum() + np.sqrt(max(above, 0.0))


def ting(request: Request, based_on: str | None = None) -> Limits:
    """Ting et al.'s modified large-sample interval, for mean squares of either sign."""
    table = interval_table(request.design, based_on)
    parts, df = _parts(request, "ting", table)
    limits = _ting(parts, df, request.tail)
    return Limits(parts.sum(), *limits, cautions=table_cautions(request, table, based_on, *limits))


def graybill_wang(request: Request, based_on: str | None = None) -> Limits:
    """Graybill and Wang's interval for a sum of mean squares; Ting's if a weight is negative."""
    table = interval_table(request.design, based_on)
    parts, df = _parts(request, "graybill_wang", table)
    if (parts < 0).any():
        return ting(request, based_on)
    below, above = (np.linalg.norm(margin * parts) for margin in _margins(df, request.tail))
    limits = parts.sum() - below, parts.sum() + above
    return Limits(parts.sum(), *limits, cautions=table_cautions(request, table, based_on, *limits))


def satterthwaite(request: Request, based_on: str = "sequential") -> Limits:
    """A chi-square interval on Satterthwaite's degrees of freedom, from mean squares or a likelihood."""
    cautions: tuple[BvcWarning, ...] = ()
    table = None
    if based_on in methods.LIKELIHOODS and request.target.quantity == "variance":
        estimate, error = estimate_and_error(request, based_on)
        df = 2 * (estimate / error) ** 2
    else:
        table = methods.table(request.design, "sequential" if based_on in methods.LIKELIHOODS else based_on)
        parts, freedom = _parts(request, "satterthwaite", table)
        estimate, df = parts.sum(), satterthwaite_df(parts, freedom)
        plus, minus = parts > 0, parts < 0
        if estimate > 0 and minus.any():
            first, second = (satterthwaite_df(parts[side], freedom[side]) for side in (plus, minus))
            if -parts[plus].sum() / parts[minus].sum() <= f_quantile(0.975, second, first) * f_quantile(
                0.5, first, second
            ):
                text = (
                    f"{request.target.component} is a small difference of mean squares, for which "
                    "Satterthwaite's approximation fails Gaylor and Hopper's rule. Use ting."
                )
                cautions += (EstimateWarning(text),)
    if estimate <= 0:
        raise MethodError(f"satterthwaite needs a positive estimate of {request.target.component}. Use ting.")
    with np.errstate(divide="ignore", over="ignore"):
        lower, upper = (float(estimate / f_quantile(p, df)) for p in request.probabilities)
    if df < 1:
        text = (
            f"Satterthwaite's interval for {request.target.component} rests on {df:.2g} degrees of freedom, "
            "so its limits mean nothing. Use ting or profile."
        )
        cautions += (EstimateWarning(text),)
    if table is not None:
        # These limits rest on degrees of freedom that are taken at the estimate.
        cautions = table_cautions(request, table, based_on, estimate, estimate) + cautions
    return Limits(estimate, lower, upper, df, cautions=cautions)


def _nested_table(design: Design, method: str) -> Table:
    design.require_residual(method, advise=False)
    count = len(design.terms)
    if not count or design.nested.sum() != count * (count - 1) // 2 or not design.fixed.is_mean_only:
        raise MethodError(
            f"{method} is for a random model in which each term is nested in the last. Use profile."
        )
    return methods.table(design, "unweighted_means")


def burdick_eickman(request: Request) -> Limits:
    """A conservative interval for the variance of the lowest nested term."""
    design, target = request.design, request.target
    table = _nested_table(design, "burdick_eickman")
    term = table.rows[-2].component
    if target.quantity != "variance" or term is None or target.single != term:
        raise MethodError(f"burdick_eickman is for the variance or SD of {table.rows[-2].name}. Use ting.")
    (between, error), (df, error_df) = table.mean_squares[-2:], table.df[-2:]
    weight, sizes = table.expected[-2, term], design.terms[term].counts
    limits = []
    for p, size in zip(request.probabilities, (sizes.min(), sizes.max()), strict=True):
        ratio = between / (weight * error * f_quantile(p, df, error_df)) - 1 / size
        # The nested form is defined with this floor; the one-way form has a raw value until its pole.
        if ratio < 0 and (len(design.terms) > 1 or 1 + weight * ratio <= 0):
            ratio = 0.0
        limits.append(float(ratio * between / ((1 + weight * ratio) * f_quantile(p, df))))
    return Limits((between - error) / weight, limits[0], limits[1], clipped=limits[0] == 0)


def sen_graybill_ting(request: Request) -> Limits:
    """Limits for the share of either term in a two-stage nested model."""
    design, target = request.design, request.target
    table = _nested_table(design, "sen_graybill_ting")
    if len(design.terms) != 2 or target.quantity not in ("share", "icc") or target.single not in (0, 1):
        raise MethodError(
            "sen_graybill_ting is for one term's share when there are two nested terms. Use profile."
        )
    outer, inner = (row.component for row in table.rows[:2])
    (m1, m2, m3), (df1, df2, df3) = table.mean_squares, table.df
    r1, r2, r3 = table.expected[1, inner], table.expected[0, inner], table.expected[0, outer]

    def limit(p: float) -> float:
        if target.single == outer:
            second, third = f_quantile(p, df1, df2) * m2, f_quantile(p, df1, df3) * m3
            top = r1 * m1 - r2 * second - (r1 - r2) * third
            bottom = r1 * m1 + (r3 - r2) * second + (r1 * r3 - r1 + r2 - r3) * third
        else:
            alone, against = f_quantile(p, df2), f_quantile(p, df2, df3)
            excess = m2**2 - alone * m2 * m3 - (against - alone) * against * m3**2
            top = r3 * excess
            bottom = r1 * m2 * (f_quantile(p, df2, df1) * m1 + (r3 - 1) * alone * m3) + (r3 - r2) * excess
        return float(top / bottom) if bottom > 0 else float(np.copysign(np.inf, top))

    equations, (lower, upper) = table.equations(), map(limit, request.probabilities)
    estimate = float(target.value(equations.weights @ equations.values))
    return Limits(estimate, lower, upper, cautions=imbalance_cautions(request, table, lower, upper))
