"""Generalised pivots (Weerahandi 1993), for any quantity that the mean squares estimate."""

from __future__ import annotations

import numpy as np

from bvc._classical.intervals.limits import Limits, Request
from bvc._classical.intervals.mean_squares import interval_table, table_cautions
from bvc._classical.moments.chi_squares import even_sample
from bvc._classical.moments.equations import Table
from bvc._design.record import Design
from bvc._support.arrays import Array
from bvc._support.errors import MethodError
from bvc._support.memory import once


def generalized_pivot(request: Request, based_on: str | None = None) -> Limits:
    """Quantiles of the target when each expected mean square is its sum of squares over a chi-square."""
    design, target = request.design, request.target
    table = pivot_table(design, based_on)
    equations, values = table.equations(), target.value(np.maximum(pivots(table), 0.0))
    if not np.isfinite(values).all() or np.ptp(values) < 1e-14:
        design.require_residual(f"An interval for the {target.quantity} of {target.component}")
    with np.errstate(all="ignore"):
        lower, upper = pivot_limits(values, target.value(pivots(table)), request.tail)
    estimate = float(target.value(np.maximum(equations.weights @ equations.values, 0.0)))
    cautions = table_cautions(request, table, based_on, lower, upper)
    return Limits(estimate, lower, upper, clipped=lower == 0, cautions=cautions)


def pivot_limits(truncated: Array, untruncated: Array, tail: float) -> tuple[float, float]:
    """From a function's values with the negative components at 0, and as they are: the wider of each limit.

    Truncation makes a sum of small components too high. Without it, an upper limit can fall below what one
    component alone shows.
    """
    in_range = np.where(np.isnan(untruncated), truncated, untruncated.clip(truncated.min(), truncated.max()))
    ends = [int(tail * len(truncated)), int((1 - tail) * len(truncated))]
    limits = np.partition([truncated, in_range], ends)[:, ends]
    return float(limits[:, 0].min()), float(limits[:, 1].max())


def pivot_table(design: Design, based_on: str | None) -> Table:
    """The mean squares, if they serve."""
    table = interval_table(design, based_on)
    equations = table.equations()
    if (
        np.isnan(equations.weights).any()
        or (table.df[table.random] <= 0).any()
        or (equations.values < 0).any()
    ):
        raise MethodError("generalized_pivot needs mean squares that estimate every component. Use profile.")
    return table


@once
def pivots(table: Table) -> Array:
    """The components at each point of the sample. Some may be negative."""
    equations, df = table.equations(), table.df[table.random]
    return (equations.values * df / even_sample(df)) @ equations.weights.T
