"""Large crossings: when the classical fit solves by iteration, and how many random probes it needs."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bvc._design.record import Design
from bvc._design.rows.family_rows import unweighted_design
from bvc._likelihood import assembly
from bvc._likelihood.shear import Orders, pivot_orders
from bvc._solver.ordering import cholesky_cost, cholesky_order
from bvc._support.arrays import Array
from bvc._support.errors import MethodError
from bvc._support.memory import once_per_layout

# The widest dense tail that is worth its wait. A family factors it some ten times as often.
WIDEST_EXACT, WIDEST_EXACT_OF_FAMILY = 2_500, 1_000
# Nanoseconds of an iterative factorisation: for each pair of effects in a cell, and more for a coefficient.
_COST_A_PAIR, _COST_A_COEFFICIENT = 100.0, 10.0
_PAIRS_A_LEVEL = 100

FIRST_SETS, _MOST_SETS = 2, 256
_FEWEST_CHECKS, _MOST_CHECKS = 5, 8
# The SD of the error that probes add to an estimate, in its standard errors. A tenth is 2.5 such SDs.
ALLOWED_ERROR = 0.04


class Probes(NamedTuple):
    """The numbered `sets` of random signs. They belong to unknowns, so the `orders` of pivots must stay."""

    sets: range
    orders: Orders = ()


class ProbeErrors(NamedTuple):
    """The SDs of what probes add: to any function of the estimates, in its SEs; and to the log-likelihood."""

    estimates: float
    log_likelihood: float

    @property
    def is_small(self) -> bool:
        """Whether the estimates are as good as exact."""
        return self.estimates <= ALLOWED_ERROR


@once_per_layout
def is_iterative(design: Design) -> bool:
    """Whether the exact factor would be too large, or far slower. That rests on counts and not on a clock."""
    limit = min(WIDEST_EXACT_OF_FAMILY if design.formula.family else WIDEST_EXACT, assembly.MAX_DENSE)
    if design.formula.related or design.crossed_levels <= limit or not assembly.inner_terms(design):
        return False
    effects = sum(len(term.within) for term in design.terms)
    cost = (
        len(design.counts)
        * effects
        * (_COST_A_PAIR * (effects - 1) + _COST_A_COEFFICIENT * design.fixed.rank)
    )
    limit = int(np.clip(cholesky_order(cost / 2), limit, min(4 * limit, assembly.MAX_DENSE)))
    try:
        assembly.refuse_large_crossing(design, range(len(design.terms)))
        if assembly.crossed_tail_beyond(design, limit, _PAIRS_A_LEVEL):
            return True
        plain = unweighted_design(design) if design.formula.family else design
        return bool(assembly.system_of(plain).analysis.cost > cholesky_cost(limit))
    except MethodError:
        return True


def first_probes(design: Design, variances: Array | None = None) -> Probes | None:
    """Those to start with, near any `variances`; None if the design is solved exactly."""
    if not is_iterative(design):
        return None
    return Probes(range(FIRST_SETS), () if variances is None else pivot_orders(design, variances))


def probe_errors(probes: Probes, information: Array, sample: Callable[[Probes], Array]) -> ProbeErrors:
    """From the spread among other probes.

    `sample` gives the deviance and then its gradient, but for what does not depend on the probes.
    `information` is the deviance's Hessian, with empty rows for the values that are known.
    """
    samples = []
    for first in range(_MOST_SETS, _MOST_SETS + FIRST_SETS * _MOST_CHECKS, FIRST_SETS):
        samples.append(sample(probes._replace(sets=range(first, first + FIRST_SETS))))
        if len(samples) >= _FEWEST_CHECKS:
            errors = _errors(np.array(samples) * np.sqrt(FIRST_SETS / len(probes.sets)), information)
            if errors.estimates < ALLOWED_ERROR / 4:  # more checks would not change the verdict
                break
    return errors


def _errors(samples: Array, information: Array) -> ProbeErrors:
    samples = (samples - samples.mean(axis=0)) / np.sqrt(len(samples) - 1)
    estimated = np.flatnonzero(information.diagonal() > 0)
    units = np.sqrt(information.diagonal()[estimated])
    values, axes = np.linalg.eigh(information[np.ix_(estimated, estimated)] / np.outer(units, units))
    # The gradient's own sampling variance is twice the Hessian.
    whitened = samples[:, 1 + estimated] / units @ axes / np.sqrt(2 * np.maximum(values, 1e-12))
    return ProbeErrors(float(np.linalg.norm(whitened, 2)), float(np.linalg.norm(samples[:, 0]) / 2))


def enough_probes(probes: Probes, errors: ProbeErrors, orders: Orders) -> Probes:
    """As many as these errors call for, up to a limit."""
    count = len(probes.sets)
    if not errors.is_small:
        count = min(2 * int(np.ceil(0.6 * count * (errors.estimates / ALLOWED_ERROR) ** 2)), _MOST_SETS)
    return Probes(range(count), orders)
