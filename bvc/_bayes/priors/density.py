"""A prior's log density on one design: the single definition that every sampler renders."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bvc._design.record import Design
from bvc._linalg.factor import Factor
from bvc._support.arrays import Array


class Summand(NamedTuple):
    """weight * x**power with x = offset + loadings @ s; a power of 0 stands for weight * log(x)."""

    loadings: Array
    weight: float
    power: float = 0.0
    offset: float = 0.0


@dataclass(frozen=True, eq=False)
class Density:
    """The log density of the scaled variances s, up to a constant: the sum of the summands.

    For the reference prior the summands are Box and Tiao's, which have the same tails, and
    `reference_log_density` is the real thing.
    """

    summands: tuple[Summand, ...]
    description: str
    is_reference: bool = False

    def of_summands(self, variances: Any, log: Any = np.log) -> Any:
        """The sum of the summands at variances (..., K + 1), which may be a tensor if `log` takes one."""
        total = 0.0
        for loadings, weight, power, offset in self.summands:
            value = offset + (variances * loadings).sum(axis=-1)
            total = total + weight * (value**power if power else log(value))
        return total

    def log_density(self, design: Design, variances: Array) -> Array:
        """The log density at each row of variances (n, K + 1)."""
        if self.is_reference:
            return np.array([reference_log_density(design, row) for row in variances])
        return self.of_summands(variances)

    @property
    def is_conjugate_in_scale(self) -> bool:
        """Whether s_e is inverse gamma given the ratios, which the exact sampler needs."""
        return all(summand.offset == 0 and summand.power in (0, -1) for summand in self.summands)


def reference_log_density(design: Design, variances: Array) -> float:
    """Half the log-determinant of S, where S_kl = tr(R V_k R V_l)."""
    try:
        traces = Factor(design, variances[:-1] / variances[-1], order=2).second_traces()
    except np.linalg.LinAlgError:
        return -np.inf
    sign, log_determinant = np.linalg.slogdet(traces)
    return float(log_determinant / 2 - len(variances) * np.log(variances[-1])) if sign > 0 else -np.inf


def mean_square_loadings(design: Design) -> Array:
    """Row k writes E_k = s_e + sum_j (N / d_j) s_j, over k and the terms j nested in it."""
    count = len(design.terms)
    rows = np.ones((count, count + 1))
    for k, term in enumerate(design.terms):
        for j, inner in enumerate(design.terms):
            counted = j == k or (design.nested[j, k] and set(inner.sums_over) <= set(term.factors))
            rows[k, j] = design.n / inner.size if counted else 0.0
    return rows
