"""A prior's log density on one design: the single definition that every sampler renders."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bvc import _solver
from bvc._bayes.priors.statements import Law, Statement
from bvc._design.record import Design
from bvc._likelihood.normal import NormalLikelihood
from bvc._likelihood.projection import projection_of
from bvc._likelihood.system import CoefficientRows
from bvc._structures.parameters import Parameters
from bvc._support import covariances
from bvc._support.arrays import Array, Matrix
from bvc._support.errors import BvcWarning

_JUST_INSIDE = 0.9
_NUMBERS_AT_ONCE = 500_000


class Summand(NamedTuple):
    """weight * x**power with x = offset + loadings @ s; a power of 0 stands for weight * log(x)**degree.

    A power of infinity, with a weight of -1, is a wall: it rules out x > 1, and does nothing else.
    """

    loadings: Array
    weight: float
    power: float = 0.0
    offset: float = 0.0
    degree: int = 1

    @property
    def is_log(self) -> bool:
        """Whether the density has a power of x for it."""
        return self.power == 0 and self.degree == 1

    @property
    def is_wall(self) -> bool:
        """Whether it is a hard limit."""
        return self.power == np.inf

    @property
    def kills_zero(self) -> bool:
        """Whether the density falls faster than any power as x nears zero."""
        return self.power < 0 or self.degree == 2

    @property
    def kills_infinity(self) -> bool:
        """The same as x grows."""
        return self.power > 0 or self.degree == 2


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

    def beyond_summands(self, variances: Array) -> Array | float:
        """The determinant's and the trace's part, at working parameters (..., P)."""
        if not self.determinant and self.scale_root is None:
            return 0.0
        lower, pivots = covariances.factor(variances[..., self.places])
        pivots = np.maximum(pivots, 1e-13 * variances[..., self.places.diagonal()])
        total = self.determinant * np.log(pivots).sum(axis=-1)
        if self.scale_root is None:
            return total
        return total - ((np.linalg.inv(lower) @ self.scale_root) ** 2 / pivots[..., None]).sum((-2, -1)) / 2


def merged(summands: Iterable[Summand]) -> list[Summand]:
    """The same sum, with the summands of one linear form joined."""
    joined: dict[tuple[bytes, float, float, int], Summand] = {}
    for summand in summands:
        key = (summand.loadings.tobytes(), summand.power, summand.offset, summand.degree)
        joined[key] = summand._replace(weight=summand.weight + (joined[key].weight if key in joined else 0.0))
    return [summand for summand in joined.values() if summand.weight]


def sum_of(summands: Sequence[Summand], variances: Array) -> Array:
    """Their value at variances (..., P)."""
    if not summands:
        return np.zeros(variances.shape[:-1])
    loadings, weights, powers, offsets, degrees = map(np.array, zip(*summands, strict=True))
    values = offsets + variances @ loadings.T
    return np.where(powers == 0, np.log(values) ** degrees, values**powers) @ weights


@dataclass(frozen=True, eq=False)
class Earlier:
    """An earlier study's factor in a prior: exp(weight * log-likelihood + the summands).

    Attributes
    ----------
    design, default : that study, and its own default prior
    likelihood : its restricted one; for a family, that of a working normal model
    to_earlier : takes this study's working parameters to that study's
    rough, summands : values near that study's estimates; and what a working model misses; on its parameters
    moments : what it adds to the order below which each parameter's moments exist
    """

    design: Design
    default: Density
    likelihood: NormalLikelihood
    to_earlier: Array
    weight: float
    rough: Array
    moments: Array
    summands: tuple[Summand, ...] = ()

    def from_earlier(self, variances: Array) -> Array:
        """That study's working parameters (..., P) as this study's."""
        return np.linalg.solve(self.to_earlier, variances[..., None])[..., 0]

    def log_likelihood(self, variances: Array) -> Array:
        """At that study's working parameters (..., P), up to a constant; -inf where float64 fails."""
        likelihood, points = self.likelihood, variances.reshape(-1, variances.shape[-1])
        system, values = likelihood.system, np.empty(len(points))
        step = max(_NUMBERS_AT_ONCE // sum(self._right_sides.shape), 1)
        for first in range(0, len(points), step):
            part = points[first : first + step]
            (weights, of_residual), factors = system.residual.weights(part), system.shear.factors(part)
            coefficients = system.coefficients(weights, factors)
            right = coefficients @ self._right_sides
            determinant, explained, _, _ = _solver.solve_many(system.analysis, coefficients, factors, right)
            values[first : first + step] = (explained - right[:, -1] - determinant - of_residual) / 2
        return np.where(np.isfinite(values), values, -np.inf).reshape(variances.shape[:-1])

    @cached_property
    def _right_sides(self) -> Matrix:
        likelihood, prior = self.likelihood, self.likelihood.prior
        return likelihood.system.right_sides(
            likelihood.response, likelihood.design.residual.pure_ss, None if prior is None else prior.values
        )

    def point(self, variances: Array) -> tuple[float, Array, Array]:
        """Its weighted deviance at this study's working parameters, with the gradient and a curvature."""
        point, slopes = self.likelihood.at(self.to_earlier @ variances), self.to_earlier
        weighted = self.weight * slopes.T
        return self.weight * point.deviance, weighted @ point.gradient, weighted @ point.average @ slopes

    def alone(self) -> tuple[Design, Density]:
        """A design and a prior on it, whose posterior is the prior that this study makes."""
        rest = replace(self, to_earlier=np.eye(len(self.to_earlier)), weight=self.weight - 1)
        return self.likelihood.design, replace(
            self.default, earlier=rest if rest.weight or rest.summands else None
        )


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
    statements : one for each component, each covariance matrix, and each coefficient that is not flat
    earlier : a further factor, from an earlier study
    """

    summands: tuple[Summand, ...]
    description: str
    is_reference: bool = False
    coefficients: CoefficientRows | None = None
    laws: tuple[Law, ...] = ()
    basis: Array | None = None
    matrices: tuple[MatrixPrior, ...] = ()
    cautions: tuple[BvcWarning, ...] = ()
    statements: tuple[Statement, ...] = ()
    earlier: Earlier | None = None

    @cached_property
    def working_summands(self) -> Sequence[Summand]:
        """All summands, those of the matrices and of an earlier study included, on the working parameters."""
        earlier = self.earlier
        working = (
            [each._replace(loadings=each.loadings @ earlier.to_earlier) for each in earlier.summands]
            if earlier
            else []
        )
        if self.basis is None:
            return [*self.summands, *working]
        for summand in merged(
            [*self.summands, *(each for matrix in self.matrices for each in matrix.summands)]
        ):
            loadings = summand.loadings @ self.basis
            # A factor only adds a constant, and would stop a merge.
            if summand.is_log and not summand.offset:
                loadings = loadings / np.abs(loadings).max()
            working.append(summand._replace(loadings=loadings))
        return merged(working)

    @cached_property
    def walls(self) -> list[Array]:
        """Each hard limit, as loadings whose product with the working parameters must be below 1."""
        return [each.loadings for each in self.working_summands if each.is_wall]

    @cached_property
    def smooth(self) -> Density:
        """The same without its walls and an earlier study's likelihood: what a search can difference."""
        if not (self.walls or self.earlier):
            return self
        summands = tuple(each for each in self.summands if not each.is_wall)
        return replace(self, summands=summands, earlier=self.earlier and replace(self.earlier, weight=0.0))

    @property
    def is_costly(self) -> bool:
        """Whether each point needs a factorisation."""
        return self.is_reference or self.earlier is not None

    def inside(self, parameters: Parameters, variances: Array) -> Array:
        """These working parameters, with each variance that is not below its limit put just below it."""
        if not self.walls:
            return variances
        values = variances if self.basis is None else self.basis @ variances
        factors = np.ones(len(values))
        for each in self.summands:
            if each.is_wall and (share := each.loadings @ values) > 1 - 1e-9:
                factors[each.loadings != 0] = _JUST_INSIDE / share
        values = values * np.sqrt(factors[parameters.pairs].prod(axis=0))
        return values if self.basis is None else np.linalg.solve(self.basis, values)

    def of_summands(self, variances: Any, log: Any = np.log) -> Any:
        """The sum of `working_summands` at parameters (..., P), which may be a tensor if `log` takes one."""
        total = 0.0
        for loadings, weight, power, offset, degree in self.working_summands:
            value = offset + (variances * loadings).sum(axis=-1)
            total = total + weight * (value**power if power else log(value) ** degree)
        return total

    def of_parameters(self, variances: Array) -> Array:
        """The summands, the matrices' priors and an earlier study together."""
        of_matrices = sum(matrix.beyond_summands(variances) for matrix in self.matrices)
        total = sum_of(self.working_summands, variances) + of_matrices
        if (earlier := self.earlier) and earlier.weight:
            total = total + earlier.weight * earlier.log_likelihood(variances @ earlier.to_earlier.T)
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

        variances = np.empty((*size, len(parameters.components)))
        for number, law in zip(range(variances.shape[-1]), self.laws, strict=True):
            variances[..., number] = law.draw(rng, size)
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
        drawn, estimated = parameters.constrain(free), slice(parameters.estimated)
        drawn[..., estimated] = drawn[..., estimated] @ np.linalg.inv(self.basis[estimated, estimated]).T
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

    def log_prior(self, design: Design, variances: Array, beta: Array) -> Array:
        """That of a posterior's draws, (..., P) and (..., p) in the user's units, up to a constant.

        It is a density in the same coordinates for every prior on one design, so the difference of two is
        the log weight that takes draws from one posterior to the other, if the first `covers` the second.
        """
        scaled = _scaled(design, variances)
        total = self.log_density(design, scaled.reshape(-1, scaled.shape[-1])).reshape(scaled.shape[:-1])
        for each in self.statements:
            if each.kind == "coefficient" and each.law:
                total = total + each.law.log_density(each.value(variances, beta))
        return total

    def covers(self, other: Density) -> bool:
        """Whether it allows every point that the other does."""
        return all(any(_is_within(inner, outer) for inner in other.walls) for outer in self.walls)

    def stated_log_densities(self, design: Design, variances: Array, beta: Array) -> dict[Statement, Array]:
        """Each prior's log density as it was stated: of an SD, a variance, a coefficient or correlations.

        The draws are as in `log_prior`. A prior that is free of scale, or flat, has none.
        """
        scaled, logs = _scaled(design, variances), {}
        of_prior = scaled if self.basis is None else scaled @ self.basis.T
        for each in self.statements:
            if each.law:
                logs[each] = each.law.log_density(each.value(variances, beta))
        for each, place in zip(self.statements, design.parameters.components, strict=False):
            alone = [summand for summand in self.summands if summand.loadings[place]]
            if not (each.law or self.earlier) and any(
                summand.power for summand in alone
            ):  # Hill's, with a c and df <= 0
                logs[each] = sum_of(alone, of_prior)
        of_matrices = [each for each in self.statements if each.kind == "correlations"]
        for each, matrix in zip(of_matrices, self.matrices, strict=True):
            if matrix.scale_root is not None:  # with its margins, that is the inverse Wishart density
                logs[each] = sum_of(matrix.summands, of_prior) + matrix.beyond_summands(scaled)
            elif matrix.determinant:
                log_variances = np.log(of_prior[..., matrix.places.diagonal()]).sum(axis=-1)
                logs[each] = matrix.beyond_summands(scaled) - matrix.determinant * log_variances
        if earlier := self.earlier:
            study, at = (
                next(each for each in self.statements if each.kind == "study"),
                scaled @ earlier.to_earlier.T,
            )
            logs[study] = earlier.weight * earlier.log_likelihood(at) + sum_of(earlier.summands, at)
        return logs

    @property
    def is_conjugate_in_scale(self) -> bool:
        """Whether s_e is inverse gamma given the ratios, which the exact sampler needs."""
        is_conjugate = all(
            summand.offset == 0 and (summand.is_log or summand.power == -1) for summand in self.summands
        )
        return is_conjugate and self.coefficients is None and self.earlier is None


def _scaled(design: Design, variances: Array) -> Array:
    """From a posterior's draws, where a family has its link's variance in the residual's place."""
    parameters = design.parameters
    scaled = parameters.from_user(variances)
    scaled[..., parameters.estimated :] = parameters.known_residual or 0.0
    return scaled


def _is_within(inner: Array, outer: Array) -> bool:
    """Whether inner @ s < 1 implies outer @ s < 1."""
    factor = outer @ inner / (inner @ inner)
    return bool(factor <= 1 + 1e-12 and np.allclose(outer, factor * inner, rtol=1e-9, atol=0))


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
