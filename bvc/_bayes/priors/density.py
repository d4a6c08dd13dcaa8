"""A prior's log density on one design: the single definition that every sampler renders."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bvc._design.record import Design
from bvc._likelihood.precision import Precision
from bvc._likelihood.system import CoefficientRows
from bvc._support.arrays import Array
from bvc._support.parameters import Parameters


class Summand(NamedTuple):
    """weight * x**power with x = offset + loadings @ s; a power of 0 stands for weight * log(x)."""

    loadings: Array
    weight: float
    power: float = 0.0
    offset: float = 0.0


class Law(NamedTuple):
    """A proper prior, to draw from: variance = x**power, times s_e if `relative`, with x from scipy.stats."""

    name: str
    shapes: tuple[float, ...]
    scale: float
    power: int = 1
    relative: bool = False


@dataclass(frozen=True, eq=False)
class Density:
    """The log density of the scaled variances s, up to a constant: the sum of the summands.

    For the reference prior the summands are Box and Tiao's, which have the same tails, and
    `reference_log_density` is the real thing. `coefficients` is the prior on beta, if it is not flat.
    `laws` has one for each variance if all their priors are proper, and is empty otherwise.
    """

    summands: tuple[Summand, ...]
    description: str
    is_reference: bool = False
    coefficients: CoefficientRows | None = None
    laws: tuple[Law, ...] = ()

    def of_summands(self, variances: Any, log: Any = np.log) -> Any:
        """The sum of the summands at variances (..., K + 1), which may be a tensor if `log` takes one."""
        total = 0.0
        for loadings, weight, power, offset in self.summands:
            value = offset + (variances * loadings).sum(axis=-1)
            total = total + weight * (value**power if power else log(value))
        return total

    def of_logs(self, parameters: Parameters) -> list[Summand]:
        """The summands of the density of the log variances, with those of one linear form merged."""
        jacobian = [Summand(parameters.only(place), 1.0) for place in range(len(parameters))]
        merged: dict[tuple[bytes, float, float], Summand] = {}
        for summand in (*self.summands, *jacobian):
            key = (summand.loadings.tobytes(), summand.power, summand.offset)
            merged[key] = summand._replace(
                weight=summand.weight + (merged[key].weight if key in merged else 0.0)
            )
        return [summand for summand in merged.values() if summand.weight]

    def log_derivatives(self, variances: Array) -> tuple[Array, Array]:
        """The gradient and the Hessian of `of_summands` in the log variances."""
        loadings, weights, powers, offsets = map(np.array, zip(*self.summands, strict=True))
        values = offsets + loadings @ variances
        shares = loadings * variances / values[:, None]
        slopes = weights * np.where(powers == 0, 1.0, powers * values**powers)
        gradient = slopes @ shares
        return gradient, (shares.T * (slopes * (powers - 1))) @ shares + np.diag(gradient)

    def draw(self, parameters: Parameters, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        """Variances from the `laws`, (*size, K + 1)."""
        from scipy import stats

        values = [
            getattr(stats, law.name).rvs(*law.shapes, scale=law.scale, size=size, random_state=rng)
            for law in self.laws
        ]
        variances = np.stack(values, axis=-1) ** [law.power for law in self.laws]
        return variances * variances[..., parameters.residual, None] ** [law.relative for law in self.laws]

    def log_density(self, design: Design, variances: Array) -> Array:
        """The log density at each row of variances (n, K + 1)."""
        if self.is_reference:
            return np.array([reference_log_density(design, row) for row in variances])
        return self.of_summands(variances)

    @property
    def is_conjugate_in_scale(self) -> bool:
        """Whether s_e is inverse gamma given the ratios, which the exact sampler needs."""
        is_conjugate = all(summand.offset == 0 and summand.power in (0, -1) for summand in self.summands)
        return is_conjugate and self.coefficients is None


def reference_log_density(design: Design, variances: Array) -> float:
    """Half the log-determinant of S, where S_kl = tr(R V_k R V_l)."""
    try:
        traces = Precision(design, design.parameters.relative(variances)).second_traces
    except np.linalg.LinAlgError:
        return -np.inf
    sign, log_determinant = np.linalg.slogdet(traces)
    return (
        float(log_determinant / 2 - len(variances) * np.log(variances[design.parameters.residual]))
        if sign > 0
        else -np.inf
    )


def mean_square_loadings(design: Design) -> Array:
    """Row k writes E_k = s_e + sum_j (N / d_j) s_j, over k and the terms j nested in it."""
    rows = np.zeros((len(design.terms), len(design.terms)))
    for k, term in enumerate(design.terms):
        for j, inner in enumerate(design.terms):
            counted = j == k or (design.nested[j, k] and set(inner.sums_over) <= set(term.factors))
            rows[k, j] = design.n / inner.size if counted else 0.0
    return design.parameters.join(rows, 1.0)
