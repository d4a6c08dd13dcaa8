"""Limits for a reliability: one sum of components, over itself plus a sum that is its error.

A generalized pivot sets each negative component to 0. That raises a sum of several small ones at every point
of the sample, so the upper limit of a reliability falls short. Here only the sums are kept from below 0.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from bvc._classical.fit import Fit
from bvc._classical.intervals.generalized import pivot_table
from bvc._classical.moments.chi_squares import even_sample
from bvc._support.arrays import Array

# From the variances by name, to the true scores' variance and the error's.
Parts = Callable[[Mapping[str, Array]], tuple[Array, Array]]


def reliability_of(parts: Parts, variances: Mapping[str, Array]) -> Array:
    """The true variance over itself plus the error."""
    true, error = parts(variances)
    return true / (true + error)


def from_odds(odds: Array) -> Array:
    """The reliability, from the true variance over the error."""
    return 1 - 1 / (1 + np.maximum(odds, 0))


def reliability_limits(fit: Fit, name: str, parts: Parts, level: float) -> list[float]:
    """The estimate, and the lower and upper limit."""

    def odds(variances: Mapping[str, Array]) -> Array:  # any limits for these give limits from 0 to 1
        return np.divide(*parts(variances))

    *found, method = fit._derive(name, odds, level, None, None)
    estimate, lower, upper = from_odds(np.array(found)).tolist()
    if method == "generalized_pivot":
        table = pivot_table(fit._design, None)
        equations, df = table.equations(), table.df[table.random]
        signed = equations.weights @ (equations.values * df / even_sample(df)).T
        true, error = np.maximum(parts(dict(zip(fit.components.index, signed, strict=True))), 0.0)
        values = np.divide(true, true + error, out=np.zeros(len(true)), where=true > 0)
        upper = max(upper, float(np.quantile(values, (1 + level) / 2)))
    return [estimate, lower, upper]
