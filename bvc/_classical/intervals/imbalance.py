"""Whether imbalance keeps mean squares too far from chi-square for an interval that takes them as such.

A term's mean square is a sum of squares with one variance for each level. If those have the coefficient
of variation c, its own variance is about 1 + c^2 times a chi-square's. Unweighted means suffer when the
component is small, and weighted ones when it is large, so this is judged at the interval's limits.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from bvc._classical.intervals.limits import Request
from bvc._classical.moments.equations import Table
from bvc._design.record import Design
from bvc._support.arrays import Array
from bvc._support.errors import BvcWarning, EstimateWarning
from bvc._support.memory import once_per_layout

# At this excess of variance, a normal 95% interval covers 93.5%.
MOST_INFLATION = 1.125


def imbalance_cautions(
    request: Request, table: Table, lower: float, upper: float, instead: str = "profile"
) -> tuple[BvcWarning, ...]:
    """A caution if a true value near one of the limits would be missed too often."""
    target, equations = request.target, table.equations()
    estimates = np.maximum(np.nan_to_num(equations.weights @ equations.values), 0.0)
    residual = request.design.parameters.residual
    estimates[residual] = estimates[residual] or request.design.residual.guess
    least, most = target.bounds
    limits = [max(upper, least)] * bool(upper < most) + [lower] * bool(least < lower < most)
    worst = max((_inflation_at(request, table, estimates, limit) for limit in limits), default=1.0)
    if worst <= MOST_INFLATION:
        return ()
    quantile = -special.ndtri(request.tail)
    factor = special.ndtr(-quantile / np.sqrt(worst)) / request.tail
    text = (
        f"The layout is too unbalanced for this interval of {target.component}: its mean squares are not "
        f"chi-square, so a limit may miss about {factor:.1f} times as often as stated. Use {instead}."
    )
    return (EstimateWarning(text),)


def _inflation_at(request: Request, table: Table, estimates: Array, value: float) -> float:
    """The estimator's variance over the nominal one, with the target's terms moved to give it `value`."""
    target, parameters = request.target, request.design.parameters
    normal = target.top if target.bottom is None else target.top - value * target.bottom
    # The residual is known best, so it stays; its own share moves through the other components.
    moved = target.top > 0 if (target.top[parameters.terms] > 0).any() else normal != 0
    direction = np.where(moved, estimates + 1e-6 * estimates[parameters.residual], 0.0)
    direction[parameters.residual] = 0.0
    gap, slope = value * (target.bottom is None) - normal @ estimates, normal @ direction
    variances = np.maximum(estimates + gap / slope * direction, 0.0) if slope else estimates
    return inflation_of_sum(table, normal, variances)


def inflation_of_sum(table: Table, loadings: Array, variances: Array) -> float:
    """`inflation` for the estimator of loadings @ the variances."""
    weights = np.nan_to_num(table.combination(loadings))
    used = np.flatnonzero(weights)
    nominal = (weights[used] * (table.expected[used] @ variances)) ** 2 / table.df[used]
    inflations = [inflation(table, int(place), variances) for place in used]
    return float(nominal @ inflations / nominal.sum()) if nominal.any() else 1.0


def inflation(table: Table, place: int, variances: Array) -> float:
    """The variance of a row's mean square, over that of a chi-square with the same mean.

    It is exact with one random term. Adjusting for other terms evens the levels out, by about as much as
    it takes degrees of freedom.
    """
    design, row = table.design, table.rows[place]
    if row.component is None or row.component == design.parameters.residual or row.df <= 1:
        return 1.0
    term = design.terms[row.component]
    counts = np.ones(term.size) if table.unweighted else term.counts
    present = np.where(table.expected[place] > 0, variances, 0.0)
    spread = counts * (_loadings(design, row.component, table.unweighted) @ present)
    leverage = counts / counts.sum()
    squares = spread**2 @ (1 - 2 * leverage) + (spread @ leverage) ** 2
    alone = (term.size - 1) * squares / (spread @ (1 - leverage)) ** 2
    return float(1 + (alone - 1) * (row.df - 1) / max(term.size - 2, row.df - 1))


@once_per_layout
def _loadings(design: Design, index: int, unweighted: bool) -> Array:
    """What each component adds to the variance of each level's mean, (d, K + 1)."""
    term = design.terms[index]
    weights = np.ones(len(design.counts)) if unweighted else design.counts
    weights = weights / np.bincount(term.codes, weights)[term.codes]
    loadings = np.zeros((term.size, len(design.components)))
    loadings[:, design.parameters.residual] = np.bincount(term.codes, weights**2 / design.counts)
    for inner in (index, *np.flatnonzero(design.nested[:, index])):
        shares = np.bincount(design.terms[inner].codes, weights)
        loadings[:, inner] = np.bincount(design.parent_codes(inner, index), shares**2)
    return loadings
