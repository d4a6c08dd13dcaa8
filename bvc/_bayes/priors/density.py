"""A prior's log density on one design: the single definition that every sampler renders."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bvc._design.record import Design
from bvc._likelihood.projection import projection_of
from bvc._likelihood.system import CoefficientRows
from bvc._structures.parameters import Parameters
from bvc._support import covariances
from bvc._support.arrays import Array
from bvc._support.errors import BvcWarning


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


class MatrixPrior(NamedTuple):
    """What a covariance matrix's log density has beyond its variances' own priors.

    That is `summands` + determinant * log |G| - trace(G^-1 R R') / 2, with G the working matrix at `places`.

    Attributes
    ----------
    scale_root : R, for an inverse Wishart distribution; None for LKJ
    shape : the degrees of freedom of the one, or the eta of the other
    """

    places: Array
    summands: tuple[Summand, ...]
    determinant: float
    scale_root: Array | None
    shape: float


def merged(summands: Iterable[Summand]) -> list[Summand]:
    """The same sum, with the summands of one linear form joined."""
    found: dict[tuple[bytes, float, float], Summand] = {}
    for summand in summands:
        key = (summand.loadings.tobytes(), summand.power, summand.offset)
        found[key] = summand._replace(weight=summand.weight + (found[key].weight if key in found else 0.0))
    return [summand for summand in found.values() if summand.weight]


def sum_of(summands: Sequence[Summand], variances: Array) -> Array:
    """Their value at variances (..., P)."""
    if not summands:
        return np.zeros(variances.shape[:-1])
    loadings, weights, powers, offsets = map(np.array, zip(*summands, strict=True))
    values = offsets + variances @ loadings.T
    return np.where(powers == 0, np.log(values), values**powers) @ weights


@dataclass(frozen=True, eq=False)
class Density:
    """The log density of the scaled parameters, up to a constant.

    Attributes
    ----------
    summands : the prior of the variances alone, on the parameters of a `PriorSpace`
    is_reference : if so, the rest is Box and Tiao's prior, which has the same tails, and
        `reference_log_density` is the real thing
    coefficients : the prior on beta, if it is not flat
    laws : one for each variance if all their priors are proper, and none otherwise
    basis : that of the `PriorSpace`
    matrices : one for each of `Parameters.matrices`
    cautions : signs that the prior does not say what the user meant
    """

    summands: tuple[Summand, ...]
    description: str
    is_reference: bool = False
    coefficients: CoefficientRows | None = None
    laws: tuple[Law, ...] = ()
    basis: Array | None = None
    matrices: tuple[MatrixPrior, ...] = ()
    cautions: tuple[BvcWarning, ...] = ()

    @cached_property
    def working_summands(self) -> Sequence[Summand]:
        """All summands, those of the matrices included, on the working parameters."""
        if self.basis is None:
            return self.summands
        found = []
        for summand in merged(
            [*self.summands, *(each for matrix in self.matrices for each in matrix.summands)]
        ):
            loadings = summand.loadings @ self.basis
            if not (summand.power or summand.offset):  # a factor only adds a constant, and would stop a merge
                loadings = loadings / np.abs(loadings).max()
            found.append(summand._replace(loadings=loadings))
        return merged(found)

    def of_summands(self, variances: Any, log: Any = np.log) -> Any:
        """The sum of `working_summands` at parameters (..., P), which may be a tensor if `log` takes one."""
        total = 0.0
        for loadings, weight, power, offset in self.working_summands:
            value = offset + (variances * loadings).sum(axis=-1)
            total = total + weight * (value**power if power else log(value))
        return total

    def of_parameters(self, variances: Array) -> Array:
        """The summands and the matrices' priors together."""
        total = sum_of(self.working_summands, variances)
        for places, _, determinant, scale_root, _ in self.matrices:
            if determinant or scale_root is not None:
                lower, pivots = covariances.factor(variances[..., places])
                pivots = np.maximum(pivots, 1e-13 * variances[..., places.diagonal()])
                total = total + determinant * np.log(pivots).sum(axis=-1)
            if scale_root is not None:
                total = (
                    total - ((np.linalg.inv(lower) @ scale_root) ** 2 / pivots[..., None]).sum((-2, -1)) / 2
                )
        return total

    def of_logs(self, parameters: Parameters) -> list[Summand]:
        """The summands of the density in the coordinates of `Parameters.unconstrain`.

        With `odds_weights` and the traces of the inverse Wishart distributions, they make up all of it.
        """
        powers = np.ones(len(parameters))
        for matrix in self.matrices:
            powers[matrix.places.diagonal()] += (len(matrix.places) - 1) / 2 + matrix.determinant
        jacobian = [Summand(parameters.only(place), powers[place]) for place in parameters.components]
        return merged([*self.working_summands, *jacobian])

    def odds_weights(self, parameters: Parameters) -> Array:
        """At the place of each partial correlation r, the weight of log(1 - r^2) in that density."""
        weights = np.zeros(len(parameters))
        for matrix in self.matrices:
            rows, columns = np.tril_indices(len(matrix.places), -1)
            weights[matrix.places[rows, columns]] = (len(matrix.places) - columns) / 2 + matrix.determinant
        return weights

    def draw(self, parameters: Parameters, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        """Working parameters from the `laws` and the `matrices`, (*size, P)."""
        from scipy import stats

        values = [
            getattr(stats, law.name).rvs(*law.shapes, scale=law.scale, size=size, random_state=rng)
            for law in self.laws
        ]
        variances = np.stack(values, axis=-1) ** [law.power for law in self.laws]
        if self.basis is None:
            return variances * variances[..., parameters.residual, None] ** [
                law.relative for law in self.laws
            ]
        free = np.zeros((*size, parameters.estimated))
        free[..., parameters.components] = np.log(variances)
        for places, _, _, scale_root, eta in self.matrices:
            if scale_root is None:  # Lewandowski, Kurowicka and Joe's (2009) vine
                rows, columns = np.tril_indices(len(places), -1)
                halves = rng.gamma(eta + (len(places) - 2 - columns) / 2, size=(2, *size, len(rows)))
                free[..., places[rows, columns]] = np.log(halves[0] / halves[1])
        drawn, own = parameters.constrain(free), slice(parameters.estimated)
        drawn[..., own] = drawn[..., own] @ np.linalg.inv(self.basis[own, own]).T
        for places, _, _, scale_root, df in self.matrices:
            if scale_root is not None:
                unit = stats.invwishart.rvs(df, np.eye(len(places)), size or 1, rng).reshape(
                    *size, *places.shape
                )
                drawn[..., places] = scale_root @ unit @ scale_root.T
        return drawn

    def log_density(self, design: Design, variances: Array) -> Array:
        """The log density at each row of working parameters (n, P)."""
        if self.is_reference:
            return np.array([reference_log_density(design, row) for row in variances])
        return self.of_parameters(variances)

    @property
    def is_conjugate_in_scale(self) -> bool:
        """Whether s_e is inverse gamma given the ratios, which the exact sampler needs."""
        is_conjugate = all(summand.offset == 0 and summand.power in (0, -1) for summand in self.summands)
        return is_conjugate and self.coefficients is None


def reference_log_density(design: Design, variances: Array) -> float:
    """Half the log-determinant of S, where S_kl = tr(P V_k P V_l)."""
    count = design.parameters.estimated
    # A residual variance that can vanish has a floor, which is in the scaled units.
    unit = variances[design.parameters.residual] if design.groups.has_spare_rows.all() else 1.0
    try:
        traces = projection_of(design, variances / unit).second_traces
    except np.linalg.LinAlgError:
        return -np.inf
    sign, log_determinant = np.linalg.slogdet(traces[:count, :count])
    return float(log_determinant / 2 - count * np.log(unit)) if sign > 0 else -np.inf
