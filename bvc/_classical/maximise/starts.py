"""Where a likelihood may have other peaks. One source of variation can stand in for another."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from bvc._design.description import is_balanced
from bvc._design.overlap import free_levels
from bvc._design.record import Design
from bvc._likelihood.objective import Likelihood
from bvc._support.arrays import Array

_FEW_LEVELS, _FEW_LEVELS_FOR_EACH = 60, 8
_FEW_ROWS = 20
_MOST_DOUBTFUL_PLACES = 20


def doubtful_places(design: Design) -> list[Array]:
    """The matrices and lone variances with so little data that the likelihood may be far from concave."""
    doubtful = []
    for index, term in enumerate(design.terms):
        few = _FEW_LEVELS if len(term.within) == 1 else _FEW_LEVELS_FOR_EACH * len(term.within)
        if free_levels(design)[index] <= few:
            variances = design.variances_of(index)[:, None, None]
            doubtful += [design.places_of(index)] if term.within.is_correlated else list(variances)
    if design.formula.residual_by:
        groups = design.parameters.residual_variances
        doubtful += list(groups[design.groups.rows_of_variance <= _FEW_ROWS, None, None])
    return doubtful[:_MOST_DOUBTFUL_PLACES]


def corners(likelihood: Likelihood, best: Array) -> Iterator[Array]:
    """Parameters at the corners of the region, about the `best` so far."""
    design, parameters, groups = likelihood.design, likelihood.design.parameters, likelihood.design.groups
    if not (likelihood.has_corners and likelihood.is_small):
        return
    doubtful, formula = doubtful_places(design), design.formula
    has_uneven_rows = formula.known_variance or formula.weights or formula.related
    has_one_peak = design.has_mean_squares and design.fixed.is_mean_only and is_balanced(design)
    if has_one_peak or not (doubtful or has_uneven_rows):
        return
    rough, is_term, residuals = likelihood.rough, parameters.is_of_term, parameters.residual_variances
    tenfold = 10 * np.maximum(best, np.maximum(rough, design.residual.guess))
    high, low = np.where(is_term & parameters.is_variance, tenfold, rough), np.where(is_term, 0.0, rough)
    # With the terms at zero, each residual variance is the mean square of its own rows.
    squares = np.bincount(groups.variance_of_row, design.y**2) + design.residual.pure_ss
    low[residuals] = np.maximum(squares / groups.rows_of_variance, groups.guesses)[: len(residuals)]
    yield from (low, high)
    if not groups.has_spare_rows.all():  # the terms alone can then stand in for the residual
        is_spare = np.isin(np.arange(len(parameters)), residuals[groups.has_spare_rows])
        yield np.where(is_term | is_spare, high, 1e-3 * rough)
    for places in doubtful:
        is_here = np.isin(np.arange(len(parameters)), places)
        if not is_term[places[0, 0]]:
            yield from (np.where(is_here, rough, low), np.where(is_here, 10 * low, best))
        elif is_here.sum() < is_term.sum():
            yield from (np.where(is_here, high, low), np.where(is_here, 0.0, high))
        yield from _lines(best, np.maximum(best, rough), places)


def _lines(variances: Array, sizes: Array, places: Array) -> Iterator[Array]:
    """The parameters with one matrix at correlations of 1, and of -1 with its first column."""
    for sign in (1, -1) if len(places) > 1 else ():
        axis, start = np.sqrt(sizes[places.diagonal()]), variances.copy()
        axis[1:] *= sign
        start[places] = np.outer(axis, axis)
        yield start
