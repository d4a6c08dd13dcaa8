"""Estimators and intervals that exist only for the one-way model (Sahai & Ojeda 2005, chapter 11)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from bvc._classical import methods
from bvc._classical.intervals.imbalance import imbalance_cautions
from bvc._classical.intervals.limits import Limits, Request
from bvc._classical.intervals.pivot import chi_square, from_ratio, pivot, ratio_term
from bvc._classical.moments.chi_squares import f_quantile
from bvc._design.record import Design
from bvc._quantities.totals import quantities_of
from bvc._support.errors import EstimateWarning, MethodError


class OneWay:
    """The group sizes, means and mean squares. Refuses any other model, and names what to use."""

    def __init__(self, design: Design, method: str, instead: str) -> None:
        if len(design.terms) != 1 or not design.fixed.is_mean_only or len(design.y) != design.terms[0].size:
            raise MethodError(f"{method} is for the one-way model y ~ 1 + (1|group). Use {instead}.")
        design.require_residual(method)
        self.n, self.sizes, self.means = design.n, design.counts, design.y / design.ones
        self.df = (len(self.sizes) - 1, design.residual.pure_df)
        self.between, self.within = design.y @ design.y / self.df[0], design.residual.pure_ss / self.df[1]
        self.spread = float(self.means.var(ddof=1))
        self.n_0 = (self.n - self.sizes @ self.sizes / self.n) / self.df[0]
        self.n_h = 1 / (1 / self.sizes).mean()
        self.ratio = (self.between / self.within - 1) / self.n_0
        self.icc = (self.between - self.within) / (self.between + (self.n_0 - 1) * self.within)

    def quantiles(self, request: Request) -> list[float]:
        """F_U and F_L."""
        return [float(f_quantile(p, *self.df)) for p in request.probabilities]

    @property
    def smith_se(self) -> float:
        """Smith's large-sample standard error of the ANOVA ICC."""
        rho, n_0, (groups, errors) = self.icc, self.n_0, self.df
        second, third = (self.sizes**2).sum(), (self.sizes**3).sum()
        imbalance = second - 2 * third / self.n + second**2 / self.n**2
        between = groups * (1 - rho) * (1 + (2 * n_0 - 1) * rho) + rho**2 * imbalance
        variance = 2 * ((1 - rho) / n_0) ** 2 * ((1 + (n_0 - 1) * rho) ** 2 / errors + between / groups**2)
        return float(np.sqrt(max(variance, 0.0)))


def _is_group_variance(request: Request) -> bool:
    return request.target.quantity == "variance" and request.target.single == 0


def _for_ratio(request: Request, method: str) -> OneWay:
    layout = OneWay(request.design, method, "wald_exact or profile")
    ratio_term(request, method)
    return layout


def _judged(request: Request, based_on: str, limits: Limits) -> Limits:
    table = methods.table(request.design, based_on)
    instead = "profile" if _is_group_variance(request) else "wald_exact"
    return replace(limits, cautions=imbalance_cautions(request, table, limits.lower, limits.upper, instead))


def thomas_hultquist(request: Request) -> Limits:
    """Treats the unweighted mean square as chi-square; for the ratio or the group variance."""
    one = OneWay(request.design, "thomas_hultquist", "ting or wald_exact")
    estimate, *numerators = (one.spread - one.within * f / one.n_h for f in (1.0, *one.quantiles(request)))
    if _is_group_variance(request):
        divisors = [f_quantile(p, one.df[0]) for p in request.probabilities]
        limits = Limits(estimate, numerators[0] / divisors[0], numerators[1] / divisors[1])
        return _judged(request, "unweighted_means", limits)
    ratio_term(request, "thomas_hultquist")
    lower, upper = (top / (one.within * f) for top, f in zip(numerators, one.quantiles(request), strict=True))
    return _judged(
        request, "unweighted_means", from_ratio(request, Limits(estimate / one.within, lower, upper))
    )


def thomas_hultquist_donner(request: Request) -> Limits:
    """Treats the ANOVA mean square as chi-square."""
    one = _for_ratio(request, "thomas_hultquist_donner")
    lower, upper = ((one.between / one.within / f - 1) / one.n_0 for f in one.quantiles(request))
    return _judged(request, "sequential", from_ratio(request, Limits(one.ratio, lower, upper)))


def burdick_maqsood_graybill(request: Request) -> Limits:
    """Conservative limits that bracket Wald's."""
    one = _for_ratio(request, "burdick_maqsood_graybill")
    scaled, (high, low) = one.spread / one.within, one.quantiles(request)
    limits = Limits(
        scaled - 1 / one.n_h, scaled / high - 1 / one.sizes.min(), scaled / low - 1 / one.sizes.max()
    )
    return from_ratio(request, limits)


def donner_wells(request: Request) -> Limits:
    """The normal interval for the ICC, with Smith's standard error."""
    one = _for_ratio(request, "donner_wells")
    margin = -special.ndtri(request.tail) * one.smith_se
    values = [one.icc, one.icc - margin, one.icc + margin]
    if request.target.quantity == "ratio":
        values = [rho / (1 - rho) if rho < 1 else np.inf for rho in values]
    elif request.target.single == request.design.parameters.residual:
        values = [1 - values[0], 1 - values[2], 1 - values[1]]
    limits = Limits(*values)
    if len(one.sizes) < 25:
        text = f"donner_wells needs many groups, and there are {len(one.sizes)}. Use wald_exact."
        return replace(limits, cautions=(EstimateWarning(text),))
    return limits


def _wald_limits(request: Request, method: str) -> tuple[OneWay, list[float]]:
    one = OneWay(request.design, method, "ting or profile")
    if not _is_group_variance(request):
        raise MethodError(f"{method} is for the variance or SD of the groups. Use wald_exact or profile.")
    return one, [pivot(request.design, 0).limit(p) for p in request.probabilities]


def hartung_knapp_1(request: Request) -> Limits:
    """Wald's limits for the ratio times the limits for the residual variance."""
    one, (lower, upper) = _wald_limits(request, "hartung_knapp_1")
    error = chi_square(replace(request, target=quantities_of(request.design).target("variance", "residual")))
    return Limits(one.ratio * one.within, lower * error.lower, upper * error.upper, clipped=lower == 0)


def hartung_knapp_2(request: Request) -> Limits:
    """Wald's limits for the ratio times the residual mean square."""
    one, (lower, upper) = _wald_limits(request, "hartung_knapp_2")
    return Limits(one.ratio * one.within, lower * one.within, upper * one.within, clipped=lower == 0)


def icc_estimates(design: Design) -> pd.DataFrame:
    """The one-way estimators of the ratio and of the ICC, with their standard errors where known."""
    one = OneWay(design, "icc_estimates", "fit(...).summary()")
    n, sizes, (groups, errors), rho = one.n, one.sizes, one.df, one.icc
    second, third = (sizes**2).sum(), (sizes**3).sum()
    unbiased = (one.between / one.within * (errors - 2) / errors - 1) / one.n_0 if errors > 2 else np.nan
    tau, divisor, unbiased_se = max(unbiased, 0.0), n**2 - second, np.nan
    if errors > 4:
        quadratic = (errors - 2) * (n**2 * second + second**2 - 2 * n * third) / divisor**2 + 1
        rest = (n - 3) * (2 * n * tau / divisor + n**2 * groups / divisor**2)
        unbiased_se = np.sqrt(2 * (quadratic * tau**2 + rest) / (errors - 4))
    swiger = np.sqrt(2 * (n - 1) / (errors * groups)) * abs((1 - rho) * (1 + (one.n_0 - 1) * rho)) / one.n_0

    variances = methods.optimum(design, "ml")[1].variances
    ml, pairs = variances[0] / variances.sum(), sizes * (sizes - 1)
    inflation = 1 + (sizes - 1) * ml
    information = n * pairs @ ((1 + (sizes - 1) * ml**2) / inflation**2) - (ml * pairs @ (1 / inflation)) ** 2
    rows = {
        ("ratio", "anova"): (one.ratio, np.nan),
        ("ratio", "unbiased"): (unbiased, unbiased_se),
        ("icc", "anova"): (rho, one.smith_se),
        ("icc", "anova_swiger"): (rho, swiger),
        ("icc", "unbiased_ratio"): (unbiased / (1 + unbiased) if unbiased > -1 else np.nan, np.nan),
        ("icc", "ml"): (ml, np.sqrt(2 * n / information) * (1 - ml) if ml else np.nan),
        ("icc", "pearson"): (np.nan, np.nan),
    }
    if design.residual.cell_ss is not None:
        centred = one.means - pairs @ one.means / pairs.sum()
        products = pairs @ centred**2 - design.residual.cell_ss.sum()
        rows["icc", "pearson"] = (
            products / (pairs @ centred**2 + (sizes - 1) @ design.residual.cell_ss),
            np.nan,
        )
    index = pd.MultiIndex.from_tuples(rows, names=["quantity", "method"])
    return pd.DataFrame(list(rows.values()), index, ["estimate", "se"])
