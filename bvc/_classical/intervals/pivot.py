"""Exact inference: chi-square for the residual, and Wald's (1940) pivot for a ratio."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize
from scipy.sparse.linalg import LinearOperator, lsmr

from bvc._classical.intervals.limits import Limits, Request
from bvc._classical.moments.chi_squares import chi2_quantile, f_quantile
from bvc._classical.moments.projections import (
    Source,
    adjusted,
    fixed_span,
    projector,
    random_sources,
    residual_form,
)
from bvc._design.record import Design
from bvc._support.arrays import Array, dense, side_by_side
from bvc._support.errors import MethodError
from bvc._support.memory import once

_SPECTRUM_UP_TO = 600


def residual_squares(design: Design) -> tuple[float, int]:
    """The residual sum of squares with every effect fitted, and its degrees of freedom."""
    design.require_residual("An exact interval or test")
    form, df = residual_form(design)
    return form.value(design, design.y), df


@dataclass(frozen=True)
class Pivot:
    """G(tau), which is F(df) at the true ratio and falls as tau grows; `estimate` is the ANOVA ratio."""

    statistic: Callable[[float], float]
    df: tuple[int, int]
    estimate: float

    def limit(self, probability: float) -> float:
        """The ratio at which G is this quantile of F; 0 if there is no positive one."""
        quantile = float(f_quantile(probability, *self.df))
        if self.statistic(0.0) <= quantile:
            return 0.0
        high = max(self.estimate, 1e-3)
        while self.statistic(high) > quantile:
            high *= 8
        return float(
            optimize.brentq(lambda t: quantile / self.statistic(t) - 1, 0.0, high, xtol=1e-15, rtol=1e-11)
        )


@once
def pivot(design: Design, term: int) -> Pivot:
    """Wald's pivot for a term that has degrees of freedom left when all other effects are fitted."""
    tested = next(source for source in random_sources(design) if source.term == term)
    others = [fixed_span(design), *(source for source in random_sources(design) if source is not tested)]
    form, df = (None, 0) if design.nested[:, term].any() else adjusted(design, tested, others)
    if form is None or not df:
        raise MethodError(
            f"There is no exact F test or interval for {tested.name}: once the other terms are fitted, it "
            "has no degrees of freedom left. Use satterthwaite for a test, or profile for an interval."
        )
    error, error_df = residual_squares(design)
    divisor = df * error / error_df
    at_zero = form.value(design, design.y)
    estimate = (at_zero / divisor - 1) * df / form.expectation(design)[term]
    if tested.size > _SPECTRUM_UP_TO:
        refit = functools.cache(functools.partial(_weighted_residual, design, tested, others))
        lack_of_fit = error - design.residual.pure_ss
        return Pivot(lambda t: (refit(t) - lack_of_fit if t else at_zero) / divisor, (df, error_df), estimate)
    fitted, _ = projector(design, others)
    information = np.diag(design.terms[term].counts)
    for piece, weight in fitted.pieces.items():
        totals = dense(piece.totals(design, term))
        information -= weight * totals @ (piece.middle @ totals.T)
    values, vectors = np.linalg.eigh(information)
    values, vectors = values[-df:], vectors[:, -df:]
    squares = (vectors.T @ (tested.columns.T @ (design.y - fitted.apply(design.y)))) ** 2 / values
    return Pivot(lambda t: float(squares @ (1 / (1 + t * values)) / divisor), (df, error_df), estimate)


def _weighted_residual(design: Design, tested: Source, others: list[Source], ratio: float) -> float:
    """min (y - Wb)' V^-1 (y - Wb) with only `tested` random, by iteration, for terms with many levels."""
    counts = np.bincount(tested.codes, design.counts)
    pull = (1 - 1 / np.sqrt(1 + ratio * counts)) / counts
    needed = [
        s for s in others if not s.is_grouping or not any(o.is_grouping and o.contains(s) for o in others)
    ]
    columns = side_by_side([source.columns for source in needed])

    def whiten(vector: Array) -> Array:
        return vector - tested.columns @ (pull * (tested.columns.T @ vector))

    if not columns.shape[1]:
        return float(whiten(design.y) @ whiten(design.y))
    totals = tested.columns.T @ columns
    lengths = np.asarray((columns * columns).sum(axis=0)).ravel()
    scaling = 1 / np.sqrt(lengths - (totals * totals).T @ (ratio / (1 + ratio * counts)) + 1e-13 * lengths)
    operator = LinearOperator(
        columns.shape,
        matvec=lambda b: whiten(columns @ (scaling * b)),
        rmatvec=lambda v: scaling * (columns.T @ whiten(v)),
        dtype=float,
    )
    return float(lsmr(operator, whiten(design.y), atol=1e-9, btol=1e-14, conlim=0, maxiter=5000)[3] ** 2)


def chi_square(request: Request) -> Limits:
    """The exact interval for the residual variance."""
    design, target = request.design, request.target
    if target.quantity != "variance" or target.single != design.parameters.residual:
        raise MethodError("chi_square is for the residual variance or SD. Use ting or profile.")
    squares, df = residual_squares(design)
    lower, upper = (float(squares / chi2_quantile(p, df)) for p in request.probabilities)
    return Limits(squares / df, lower, upper, df)


def wald_exact(request: Request) -> Limits:
    """The exact interval for a ratio; with one random term, also for its share and ICC."""
    wald_pivot = pivot(request.design, ratio_term(request, "wald_exact"))
    lower, upper = map(wald_pivot.limit, request.probabilities)
    return from_ratio(request, Limits(wald_pivot.estimate, lower, upper, clipped=lower == 0))


def ratio_term(request: Request, method: str) -> int:
    """The term whose ratio settles the target."""
    target = request.target
    if target.quantity == "ratio" and target.single is not None:
        return target.single
    if len(request.design.terms) == 1 and target.quantity in ("share", "icc") and target.single is not None:
        return 0
    better = "ting or profile" if target.quantity == "variance" else "profile"
    raise MethodError(
        f"{method} is for one term's ratio, and for a share or ICC only if there is one random term. "
        f"Use {better}."
    )


def from_ratio(request: Request, limits: Limits) -> Limits:
    """Carry limits for the ratio over to the share or ICC, if that is the target."""
    if request.target.quantity == "ratio":
        return limits
    ratios = (limits.estimate, limits.lower, limits.upper)
    shares = [-np.inf if ratio <= -1 else 1.0 if np.isinf(ratio) else ratio / (1 + ratio) for ratio in ratios]
    estimate, lower, upper = shares
    if request.target.single == request.design.parameters.residual:
        estimate, lower, upper = 1 - estimate, 1 - upper, 1 - lower
    return Limits(estimate, lower, upper, clipped=limits.clipped, cautions=limits.cautions)
