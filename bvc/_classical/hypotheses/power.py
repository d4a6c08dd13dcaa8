"""The rate at which a term's F test rejects, at assumed variances."""

from __future__ import annotations

import numpy as np
from scipy import special

from bvc._classical.hypotheses.f_tests import are_independent_chi_squares, null_weights
from bvc._classical.moments.chi_squares import even_sample, f_quantile, probability_positive
from bvc._classical.moments.equations import Table
from bvc._classical.moments.forms import SparseForms
from bvc._design.simulation import draw_reduced_rows
from bvc._support.arrays import Array

_SIMULATED_RESPONSES = 100_000
_NUMBERS_AT_ONCE = 2_000_000


def rejection_rate(table: Table, row: int, variances: Array, alpha: float) -> float:
    """A synthesized denominator brings its own degrees of freedom, and no test if it is not positive."""
    top, bottom = null_weights(table, row)
    below = np.flatnonzero(bottom)
    if len(below) == 1:
        if bottom[below[0]] < 0:
            return 0.0
        weights = top - f_quantile(1 - alpha, table.df[row], table.df[below[0]]) * bottom
        used = np.flatnonzero(weights)
        joint = SparseForms(table.design, [table.rows[at].form for at in used])
        return probability_positive(*joint.spectrum(weights[used] / table.df[used], variances))

    expected, df = table.expected @ variances, table.df
    if are_independent_chi_squares(table, [row, *below], variances):
        parts = bottom[below] * expected[below] * even_sample(df[below]) / df[below]
        needed = _critical_mean_square(parts, df[row], df[below], alpha)
        return float(special.chdtrc(df[row], df[row] * needed / expected[row]).mean())
    squares = _simulated_mean_squares(table, [row, *below], variances)
    needed = _critical_mean_square(bottom[below] * squares[:, 1:], df[row], df[below], alpha)
    return float(np.mean(squares[:, 0] > needed))


def _critical_mean_square(parts: Array, tested_df: float, df: Array, alpha: float) -> Array:
    """What the tested mean square must exceed, for each row of weighted mean squares in the denominator."""
    denominator = parts.sum(axis=1)
    # Below this many degrees of freedom, the critical value is beyond any mean square.
    freedom = np.maximum(denominator**2 / (parts**2 / df).sum(axis=1), 0.02)
    grid = np.geomspace(freedom.min(), freedom.max(), 2000)
    log_critical = np.interp(
        np.log(freedom), np.log(grid), np.log(np.minimum(f_quantile(1 - alpha, tested_df, grid), 1e200))
    )
    return np.where(denominator > 0, denominator * np.exp(log_critical), np.inf)


def _simulated_mean_squares(table: Table, rows: list[int], variances: Array) -> Array:
    """The seed is fixed, so that the same question has the same answer and two layouts compare evenly."""
    design, rng = table.design, np.random.default_rng(0)
    at_once = max(_NUMBERS_AT_ONCE // len(design.y), 1)
    forms, batches = [table.rows[row].form for row in rows], []
    for start in range(0, _SIMULATED_RESPONSES, at_once):
        count = min(at_once, _SIMULATED_RESPONSES - start)
        y = draw_reduced_rows(design, variances, rng, count)
        pure = (
            variances[design.parameters.residual] * rng.chisquare(design.residual.pure_df, count)
            if design.residual.pure_df
            else 0.0
        )
        batches.append([(y * form.apply(y)).sum(axis=0) + form.within * pure for form in forms])
    return np.hstack(batches).T / table.df[rows]
