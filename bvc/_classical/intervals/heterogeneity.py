"""Cochran's Q in a meta-analysis, and the exact interval that it gives (Viechtbauer 2007)."""

from __future__ import annotations

import numpy as np
from scipy import optimize

from bvc._classical import methods
from bvc._classical.intervals.limits import Limits, Request
from bvc._classical.moments.chi_squares import chi2_quantile
from bvc._design.record import Design
from bvc._likelihood.projection import projection_of
from bvc._support.errors import MethodError


def is_meta_analysis(design: Design) -> bool:
    """Whether each row has a known variance and an effect of its own, and there is no other variance."""
    if not design.formula.known_variance or design.parameters.estimated != 1:
        return False
    term = design.terms[0]
    return term.memberships is None and term.size == design.n and term.within.labels == ("Intercept",)


def cochran_q(design: Design, variance: float) -> float:
    """y'Py at this scaled variance. At the true one it is chi-square on N - p degrees of freedom."""
    precision = projection_of(design, np.array([variance, design.groups.known]))
    return float(precision.solve(design.y[:, None]).products[0, 0])


def q_profile(request: Request) -> Limits:
    """The variances at which Q meets its quantiles. Every quantity of the model rises with that variance."""
    design, target = request.design, request.target
    if not is_meta_analysis(design):
        raise MethodError(
            "q_profile is for known_variance with one random term, which has one row for each level. Use "
            "profile."
        )
    df, limits = design.n - design.fixed.rank, []

    def excess(variance: float, quantile: float) -> float:
        return cochran_q(design, variance) - quantile

    for probability in request.probabilities:
        quantile, variance = float(chi2_quantile(probability, df)), 0.0
        if cochran_q(design, 0.0) > quantile:
            high = float(design.groups.known or 0.0)
            while cochran_q(design, high) > quantile:
                high *= 4
            variance = optimize.brentq(excess, 0.0, high, (quantile,), xtol=1e-14 * high)
        limits.append(variance)
    lower, upper = (float(target.value(np.array([limit, design.groups.known]))) for limit in limits)
    estimate = float(target.value(methods.optimum(design, "reml")[1].variances))
    return Limits(estimate, lower, upper, df, clipped=min(limits) == 0)
