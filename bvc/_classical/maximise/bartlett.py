"""Bartlett's (1937) factor: the mean of a likelihood ratio over that of its chi-square.

An unknown covariance matrix of order q on v degrees of freedom adds about q (2 q^2 + 3 q - 1) / (12 v) to the
mean, which is 1 / (3 v) for a single variance. That matters for small groups of rows and for few levels.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from bvc._design.overlap import free_levels
from bvc._design.record import Design
from bvc._support.arrays import Array

# The factor is left out while a 5% test rejects less often than this, so results then equal other programs'.
_TOLERATED_SIZE = 0.065


def degrees_of_freedom(design: Design) -> Array:
    """Those of each variance, from the layout alone."""
    parameters, df = design.parameters, np.ones(len(design.parameters))
    for index, free in enumerate(free_levels(design)):
        df[design.variances_of(index)] = free
    # A group of rows gives up one, or its share of what the coefficients and the largest term fit.
    fitted = design.fixed.rank + max((len(term.recorded) - 1 for term in design.terms), default=0)
    rows = design.groups.rows_of_variance
    df[parameters.residual + np.arange(len(rows))] = rows - np.maximum(rows * min(fitted / design.n, 0.5), 1)
    return np.maximum(df, 1.0)


def _excess(design: Design) -> float:
    df, parameters, total = degrees_of_freedom(design), design.parameters, 0.0
    for place in parameters.components:
        order = len(parameters.matrix_at(place))
        total += (2 * order**2 + 3 * order - 1) / (12 * df[place])
    return total


def _if_it_matters(factor: float, df: int) -> float:
    size = special.chdtrc(df, special.chdtri(df, 0.05) / factor)
    return float(factor) if size > _TOLERATED_SIZE else 1.0


def factor_of_models(design: Design, simpler: Design, df: int) -> float:
    """For the test of a simpler model that lacks `df` parameters, none of them on the boundary."""
    return _if_it_matters(1 + max(_excess(design) - _excess(simpler), 0.0) / df, df)


def factor_of_correlation(design: Design, place: int) -> float:
    """For one correlation."""
    variances = design.parameters.matrix_at(place).diagonal()
    return _if_it_matters(1 + (len(variances) - 0.5) / degrees_of_freedom(design)[variances].min(), 1)


def factor_of_residual_groups(design: Design, place: int | None) -> float:
    """For one function of a model with `residual_by`: the variance at this place, or None for any other.

    The groups' variances weight the rows, so their own errors reach every estimate.
    """
    if not design.formula.residual_by:
        return 1.0
    df, groups = degrees_of_freedom(design), design.parameters.residual_variances
    target_df = free_levels(design).min(initial=design.n) if place is None else df[place]
    return _if_it_matters(1 + (1 / target_df + np.mean(1 / df[groups])) / 3, 1)


def widened_tail(tail: float, factor: float) -> float:
    """The chance beyond each limit at which a plain profile has the corrected one's limits."""
    return float(special.ndtr(special.ndtri(tail) * np.sqrt(factor)))
