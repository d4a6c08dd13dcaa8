"""When a profile is worth its wait. That rests on operation counts, and never on a clock."""

from __future__ import annotations

from bvc._design.record import Design
from bvc._likelihood.assembly import dense_order, system_of
from bvc._likelihood.crossings import is_iterative
from bvc._solver.ordering import cholesky_order
from bvc._support.errors import MethodError

# A profile takes some hundred factorisations. These are orders of a dense matrix that costs as much as one.
_CHEAP_ORDER, _BEARABLE_ORDER = 300, 1500
# Relatives say little each, so even with many levels a large-sample interval is poor.
_CHEAP_RELATED_ORDER = 700
_MANY_CELLS = 20_000
# Each has two rows in a summary, and makes every step of every profile dearer.
_MANY_COVARIANCES = 15


def costs_at_most(design: Design, order: int) -> bool:
    """Whether a factorisation costs no more than that of a dense matrix of this order."""
    if (bound := dense_order(design)) <= order or design.formula.related:
        return bound <= order
    if is_iterative(design):
        return False
    try:  # many small crossings cost far less than their number of levels suggests
        return cholesky_order(system_of(design).analysis.cost) <= order
    except MethodError:
        return False


def is_profile_cheap(design: Design) -> bool:
    """Whether to take a profile even where the large-sample interval would do."""
    return bool(
        len(design.counts) <= _MANY_CELLS
        and (~design.parameters.is_variance).sum() <= _MANY_COVARIANCES
        and costs_at_most(design, _CHEAP_RELATED_ORDER if design.formula.related else _CHEAP_ORDER)
    )


def is_profile_bearable(design: Design) -> bool:
    """Whether to wait for a profile where the large-sample interval is only a little rough."""
    return costs_at_most(design, _BEARABLE_ORDER)
