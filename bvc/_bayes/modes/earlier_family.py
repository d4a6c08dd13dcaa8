"""An earlier binomial or Poisson study's likelihood, in a form that every sampler can take.

It has no closed form, and a power of it has no effects to sample. So it is written as the likelihood of its
working normal model, which is exact in its slope at one point, plus summands for the rest. Those are fitted
where the posterior lies, to values by quadrature or expectation propagation, until they foretell new ones.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bvc._bayes.modes.search import Mode, find_modes, other_starts, that_matter
from bvc._bayes.priors.density import Density, Earlier, Summand, sum_of
from bvc._design.record import Design
from bvc._likelihood.choice import integrated_likelihood
from bvc._likelihood.families.equations import Linearisation, RowEquations
from bvc._likelihood.families.likelihood import IntegratedFamily
from bvc._likelihood.families.propagation import Propagation, Quadrature
from bvc._likelihood.normal import NormalLikelihood
from bvc._support.arrays import Array
from bvc._support.errors import ConvergenceWarning, PriorError

_MOST_ROUNDS, _MOST_STEPS = 5, 30
# In the log density. The first is a root mean square over the posterior, and the second a Newton step's gain.
_FORETOLD_WITHIN, _LAST_GAIN = 0.03, 0.05
_WORTH_A_CAUTION = 0.1
_FITTED_WITHIN = 0.003
_SPREAD, _DF = 1.3, 6
_MOST_SUMMANDS = 150


class RestrictedLikelihood:
    """With the effects integrated out as in a classical fit, and the coefficients under their prior."""

    def __init__(self, design: Design, default: Density) -> None:
        self.laplace, equations = IntegratedFamily(design, default.coefficients), RowEquations(design)
        self.accurate = Quadrature(equations) if design.has_one_scalar_term else Propagation(equations)
        self.basis = equations.rows.basis
        self.beta = self.laplace.mode(self.laplace.rough).point.solution.beta[:, 0]

    def at(self, variances: Array) -> tuple[float, Linearisation]:
        """Its log and its working model. In the coefficients, that model is integrated in its place."""
        laplace, beta = self.laplace, self.beta
        for _ in range(_MOST_STEPS):
            offset = laplace.offset + self.basis @ beta
            integral = self.accurate.integral(variances, offset)
            linearisation = integral.linearisation.bounded()
            given = self.accurate.equations.point(variances, linearisation, offset)
            integrated = laplace.joint.equations.point(variances, linearisation, laplace.offset)
            step = integrated.solution.beta[:, 0] - beta
            moves = self.basis @ step
            beta = beta + step / max(np.abs(moves).max(initial=0.0) / 2, 1.0)
            if moves @ given.projection.solve(moves[:, None]).residual[:, 0] < _LAST_GAIN:
                self.beta = beta
                return -(integral.deviance - given.deviance + integrated.deviance) / 2, linearisation
        raise np.linalg.LinAlgError("the coefficients do not settle")

    def working(self, variances: Array) -> NormalLikelihood:
        """The normal model that agrees with it here."""
        design = self.laplace.working_design(self.at(variances)[1])
        return NormalLikelihood(design, True, self.laplace.prior)


def with_fitted_study(design: Design, density: Density) -> Density:
    """The density, with its earlier study made accurate under the prior itself and under the posterior."""
    earlier, rng = density.earlier, np.random.default_rng(0)
    assert earlier is not None
    to_earlier = earlier.to_earlier
    exact, likelihood = (
        RestrictedLikelihood(earlier.design, earlier.default),
        integrated_likelihood(design, density.coefficients),
    )

    def modes_of(earlier: Earlier) -> list[Mode]:
        joined = replace(density, earlier=earlier)
        return that_matter(find_modes(likelihood, joined, other_starts(likelihood, joined)))

    def centre_of(modes: list[Mode]) -> Array:
        return to_earlier @ design.parameters.constrain(modes[0].centre)

    try:
        rough = earlier.design.parameters.constrain(find_modes(exact.laplace, earlier.default, [])[0].centre)
        earlier = replace(earlier, likelihood=exact.working(rough), rough=rough)
        for _ in range(2):
            centre = centre_of(modes_of(earlier))
            earlier = replace(earlier, likelihood=exact.working(centre))
    except np.linalg.LinAlgError:
        raise PriorError(
            "The earlier study's likelihood cannot be computed where this study puts the variances, so the "
            "two are far apart. Leave the earlier study out, or state its SDs with LogNormal."
        ) from None

    count = design.parameters.estimated
    candidates = _candidates(earlier.design, (centre, rough), min(16 * count, _MOST_SUMMANDS), rng)
    points, gaps, tolerances, error = np.empty((0, len(centre))), np.empty(0), np.empty(0), np.inf
    for number in range(_MOST_ROUNDS):
        alone, by_itself = earlier.alone()
        of_prior = find_modes(NormalLikelihood(alone, True, by_itself.coefficients), by_itself, [])
        near, near_distances = _about(design, modes_of(earlier), 12 + 14 * count, rng)
        others, distances = _about(alone, of_prior, 6 + 4 * count, rng)
        new = np.vstack([near @ earlier.to_earlier.T, others])
        new_gaps = earlier.weight * (_values(exact, new) - earlier.log_likelihood(new))
        # Far out an error moves little mass, and the prior alone serves only the check for conflict.
        slack = 1 + np.append(near_distances, 5 + 3 * distances) ** 2 / (2 + count) ** 2
        is_known = np.isfinite(new_gaps)
        misses = (new_gaps - sum_of(earlier.summands, new))[: len(near)][is_known[: len(near)]]
        shares = slack[: len(near)][is_known[: len(near)]] ** -2
        error = float(np.sqrt(np.cov(misses, aweights=shares, ddof=0))) if len(misses) > 1 else np.inf
        points, gaps = np.vstack([points, new[is_known]]), np.append(gaps, new_gaps[is_known])
        tolerances = np.append(tolerances, _FITTED_WITHIN * slack[is_known])
        earlier = replace(earlier, summands=_fitted(candidates, points, gaps, tolerances))
        if number and error < _FORETOLD_WITHIN:
            break
    text = (
        f"The earlier study's log-likelihood could be followed only to within {error:.2g}, so its weight "
        "in the result is approximate. For an exact result, analyse both studies in one model."
    )
    cautions = (*density.cautions, *[ConvergenceWarning(text)] * (error > _WORTH_A_CAUTION))
    return replace(density, earlier=earlier, cautions=cautions)


def _values(exact: RestrictedLikelihood, points: Array) -> Array:
    """NaN where it cannot be computed. In order of size, so that each starts near the last."""
    values = np.full(len(points), np.nan)
    for number in np.argsort(points.sum(axis=1)):
        try:
            values[number] = exact.at(points[number])[0]
        except np.linalg.LinAlgError:
            continue
    return values


def _about(design: Design, modes: list[Mode], count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Working parameters from a wide t about each mode, and their squared distances in its SDs."""
    logs, distances = [], []
    for mode in modes:
        scores = _SPREAD * rng.standard_t(_DF, (count, len(mode.centre)))
        logs.append(np.clip(mode.centre + scores @ mode.root.T, -12, 6))
        distances.append((scores**2).sum(axis=1))
    return design.parameters.constrain(np.vstack(logs)), np.concatenate(distances)


def _candidates(
    design: Design, centres: tuple[Array, ...], count: int, rng: np.random.Generator
) -> list[Summand]:
    """Summands of the form that a level's mean has in a normal likelihood. Each lies between 0 and 1.

    That is 1 / (1 + x), for x the variance of a random combination of the effects, over a random noise.
    """
    parameters, candidates = design.parameters, []
    sizes = np.where(parameters.is_variance, np.mean(centres, axis=0), 1.0)[parameters.pairs[0]]
    for noise in np.geomspace(0.03, 30, count):
        roots = rng.standard_normal(len(parameters)) * rng.choice([0.0, 0.3, 1.0, 1.0], len(parameters))
        roots[rng.choice(parameters.components)] = 1.0
        roots = roots * parameters.is_of_term / np.sqrt(sizes)
        loadings = roots[parameters.pairs].prod(axis=0) * (2 - parameters.is_variance)
        candidates.append(
            Summand(loadings / (loadings * parameters.is_variance @ sizes) / noise, 1.0, -1.0, 1.0)
        )
    return candidates


def _fitted(candidates: list[Summand], points: Array, gaps: Array, tolerances: Array) -> tuple[Summand, ...]:
    """By least squares. A ridge keeps the weights from cancelling, which would make bumps far away."""
    columns = np.column_stack([sum_of([each], points) for each in candidates])
    shares = tolerances**-2 / (tolerances**-2).sum()
    columns, gaps = columns - shares @ columns, gaps - shares @ gaps
    size = 10 * np.sqrt(shares @ gaps**2 / (shares @ columns**2).sum()) + 1
    rows = np.vstack([columns / tolerances[:, None], np.eye(len(candidates)) / size])
    weights = np.linalg.lstsq(rows, np.append(gaps / tolerances, np.zeros(len(candidates))), rcond=None)[0]
    return tuple(
        each._replace(weight=float(weight)) for each, weight in zip(candidates, weights, strict=True)
    )
