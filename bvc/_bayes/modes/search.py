"""The modes of the posterior of the log variances, also those that a prior makes.

As a variance falls to zero the likelihood levels off. So a prior that sits far below the data's value can
make a second mode there, while another variance takes up what the data show. A prior on the coefficients
that is far from the data makes one for each variance that could explain the gap. The likelihood can have
two peaks of its own, for the reason that `Likelihood.rival_starts` gives.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np

from bvc._bayes.modes.curvature import derivatives
from bvc._bayes.priors.density import Density, sum_of
from bvc._bayes.priors.space import PriorSpace
from bvc._design.record import Design
from bvc._likelihood.objective import Likelihood, Point
from bvc._structures.parameters import Parameters
from bvc._support.arrays import Array, row_norms
from bvc._support.errors import BvcWarning, ConvergenceWarning, MethodError, listing

# A coordinate with a larger SD is too poorly known to be nearly normal.
WIDE = 0.4
_LEAST_MASS = 1e-5
_MASS_THAT_MATTERS = 2e-3
_NEAR = 2.5  # SDs
_FAR_APART = 2.0  # two studies' log variances
_LEAST_PULL = 1.5  # in the prior's log density
_ALL_SUBSETS_UP_TO = 4
_COSTLIEST_SEARCH = 3e8  # nanoseconds a factorisation
_LEAST_CURVATURE = 0.05
_LONGEST_STEP = 3.0
_CONFLICT = "The prior conflicts with the data, or a coefficient differs within and between levels"


@dataclass(frozen=True, eq=False)
class Mode:
    """A normal approximation in the log variances: its centre, the root of its covariance, and its mass.

    `has_shoulder` says that the density falls slowly towards a variance of 0 or a
    correlation of 1.
    """

    centre: Array
    root: Array
    mass: float
    has_shoulder: bool = False

    @property
    def sds(self) -> Array:
        """The SD of each log variance."""
        return np.linalg.norm(self.root, axis=1)

    def distances(self, logs: Array) -> Array:
        """The squared distance of each row from the centre, in SDs."""
        return (np.linalg.solve(self.root, (logs - self.centre).T) ** 2).sum(axis=0)

    def log_height(self, logs: Array) -> Array:
        """The log of a heavy-tailed density about the mode, to tell which mode a draw belongs to."""
        return -np.log(np.diag(self.root)).sum() - (2 + len(self.centre) / 2) * np.log1p(
            self.distances(logs) / 4
        )


def other_starts(likelihood: Likelihood, density: Density) -> list[tuple[Array, Array]]:
    """Where there may be another mode: log variances, and which of them to hold while the others adjust."""
    design = likelihood.design
    variances = density.inside(design.parameters, likelihood.rough)
    rough = design.parameters.unconstrain(variances)
    values = variances if density.basis is None else density.basis @ variances
    falls, places = _falls_to_peaks(likelihood, density.smooth, values), np.arange(len(rough))
    pulled = np.flatnonzero(falls).tolist()
    sizes = range(1, len(pulled) + 1) if len(pulled) <= _ALL_SUBSETS_UP_TO else (1, 2, len(pulled))
    subsets = [list(subset) for size in sizes for subset in itertools.combinations(pulled, size)]
    starts = [_lowered(design, density, values, falls, subset) for subset in subsets]
    starts += [(design.parameters.unconstrain(each), places < 0) for each in likelihood.rival_starts]
    if density.earlier:
        before = design.parameters.unconstrain(density.earlier.from_earlier(density.earlier.rough))
        apart = [place for place in design.parameters.components if abs(before - rough)[place] > _FAR_APART]
        starts += [(before, places < 0)] * bool(apart)
        starts += [
            (np.where(places == place, before, rough), places == place)
            for place in apart[:_ALL_SUBSETS_UP_TO]
        ]
    if gap := _gap_to_coefficients(likelihood):
        raised = np.logaddexp(rough, np.log(gap))
        starts += [
            (np.where(places == place, raised, rough), places == place)
            for place in design.parameters.components
        ]
    return starts


def _falls_to_peaks(likelihood: Likelihood, density: Density, values: Array) -> Array:
    """How far each of the prior's log variances lies above its peak, if that pulls it down; else 0."""
    design = likelihood.design
    parameters, falls = design.parameters, np.arange(0.0, 80.0, 0.5)
    places, space = parameters.components, PriorSpace(design)
    lowered = values * np.exp(-falls[:, None, None] * np.eye(len(values))[places])
    # The mean squares in Neutral and BoxTiao only set the scale on which a variance counts as small.
    pulling = [each for each in density.summands if np.count_nonzero(each.loadings) == 1 or each.weight < -1]
    with np.errstate(over="ignore"):
        heights = sum_of(pulling, lowered) - falls[:, None]
    pulls = heights.max(axis=0) - heights[0]
    # The likelihood falls by far more than this before it levels off, which spares large terms a search.
    centred, terms = space.from_working(likelihood.rough), places[places < parameters.residual]
    term_share = space.replicates[terms] * centred[terms] / (space.mean_squares[terms] @ centred)
    spare_rows = max(
        design.residual.pure_df, design.n - design.fixed.rank - sum(design.effect_levels.values())
    )
    shares = design.groups.rows_of_variance / design.n
    resistance = (
        0.1 * np.append(space.free_levels[terms] * term_share**2, spare_rows * shares)[: len(places)] - 20
    )
    by_place = np.zeros(len(values))
    by_place[places] = np.where(
        pulls > np.maximum(_LEAST_PULL, resistance), falls[heights.argmax(axis=0)], 0.0
    )
    return by_place


def _lowered(
    design: Design, density: Density, values: Array, falls: Array, subset: list[int]
) -> tuple[Array, Array]:
    """A start with these of the prior's variances at its peaks. Each is held with its whole matrix."""
    parameters, lowered = design.parameters, values.copy()
    lowered[subset] *= np.exp(-falls[subset])
    held = np.isin(np.arange(len(values)), np.concatenate([parameters.matrix_at(k).ravel() for k in subset]))
    if density.basis is not None:
        lowered = np.linalg.solve(density.basis, lowered * (parameters.is_variance | ~held))
    return parameters.unconstrain(lowered), held[: parameters.estimated]


def _gap_to_coefficients(likelihood: Likelihood) -> float:
    """The mean square by which the fit must move to meet a prior that least squares contradicts; else 0."""
    prior, design = likelihood.prior, likelihood.design
    if prior is None or not likelihood.is_linear:  # a family's rival starts cover it
        return 0.0
    scores = prior.values + prior.rows @ prior.centre
    moves = scores / row_norms(prior.rows @ design.fixed.whitener)
    return float(np.sum(moves[np.abs(scores) > 2] ** 2) / design.n)


def can_search(likelihood: Likelihood) -> bool:
    """Whether the model is small enough for some hundred factorisations."""
    try:
        return likelihood.system.analysis.cost <= _COSTLIEST_SEARCH
    except MethodError:
        return False


def find_modes(likelihood: Likelihood, density: Density, starts: list[tuple[Array, Array]]) -> list[Mode]:
    """The modes that are reached from the data's values and from these `other_starts`, heaviest first."""
    parameters = likelihood.design.parameters
    rough = parameters.unconstrain(likelihood.rough)
    peaks: list[_Peak] = []
    for logs, held in [(rough, np.zeros(len(rough), dtype=bool)), *starts]:
        peak = _Peak.at(likelihood, density, inside(parameters, density, logs))
        if peak is not None:
            peaks.append((_climb(peak, ~held) if held.any() and not held.all() else peak).climbed())
    if not peaks:
        return [Mode(rough, 0.5 * np.eye(len(rough)), 1.0)]
    modes: list[Mode] = []
    for peak in sorted(peaks, key=lambda peak: -peak.height):
        if all(mode.distances(peak.logs[None])[0] > 0.25 for mode in modes):
            modes.append(peak.as_mode())
    log_masses = np.array([mode.mass for mode in modes])
    masses = np.exp(log_masses - np.logaddexp.reduce(log_masses))
    weighed = [replace(mode, mass=float(_coarse(mass))) for mode, mass in zip(modes, masses, strict=True)]
    return sorted((mode for mode in weighed if mode.mass > _LEAST_MASS), key=lambda mode: -mode.mass)


def inside(parameters: Parameters, density: Density, logs: Array) -> Array:
    """`Density.inside`, in the unconstrained coordinates."""
    if not density.walls:
        return logs
    return parameters.unconstrain(density.inside(parameters, parameters.constrain(logs)))


def that_matter(modes: list[Mode]) -> list[Mode]:
    """The modes that could move an interval's limit. One on the slope of a heavier one counts with that."""
    apart: list[Mode] = []
    for mode in modes:
        near = [at for at, other in enumerate(apart) if other.distances(mode.centre[None])[0] < _NEAR**2]
        if near:
            apart[near[0]] = replace(apart[near[0]], mass=apart[near[0]].mass + mode.mass)
        else:
            apart.append(mode)
    return [mode for mode in apart if mode.mass > _MASS_THAT_MATTERS]


def unsearched_caution() -> BvcWarning:
    """For a model with signs of a second mode, which is too large to search."""
    return ConvergenceWarning(
        f"{_CONFLICT}, which can give the posterior a second mode, and this model is too large to search "
        "for one. Compare with a wider prior, or add the levels' means of the covariates."
    )


def modes_in_words(design: Design, modes: list[Mode]) -> str:
    """Why there are several, and how they differ."""
    first, second = modes[:2]
    apart = np.abs(first.centre - second.centre) > np.hypot(first.sds, second.sds)
    names = np.array(design.parameters.names[: len(apart)])[apart if apart.any() else ~apart]
    return (
        f"{_CONFLICT}, so the posterior has {len(modes)} modes, which differ in {listing(names)}; the "
        f"largest holds about {first.mass:.0%}."
    )


def _coarse(values: Array) -> Array:
    """Three digits. Rounding in the data, from another row order or unit, then gives the same draws."""
    fractions, exponents = np.frexp(values)
    return np.ldexp(np.round(fractions * 1024) / 1024, exponents)


@dataclass(frozen=True, eq=False)
class _Peak:
    """A point on the way up the log density of the log variances.

    A hard limit adds the log of the room that is left below it. Where the posterior piles up against the
    limit, the peak then has its mean and its SD.
    """

    likelihood: Likelihood
    density: Density
    logs: Array
    point: Point
    height: float
    of_earlier: tuple[float, Array | float, Array | float]

    @classmethod
    def at(cls, likelihood: Likelihood, density: Density, logs: Array) -> _Peak | None:
        parameters = likelihood.design.parameters
        variances = parameters.constrain(logs)
        rooms = np.array([1 - wall @ variances for wall in density.walls])
        if (rooms <= 0).any():
            return None
        try:
            point = likelihood.at(variances)
            of_earlier = density.earlier.point(variances) if density.earlier else (0.0, 0.0, 0.0)
        except np.linalg.LinAlgError:
            return None
        height = float(
            density.smooth.of_parameters(variances) + parameters.log_jacobian(logs) - point.deviance / 2
        )
        height += np.log(rooms).sum() - of_earlier[0] / 2
        return cls(likelihood, density, logs, point, height, of_earlier) if np.isfinite(height) else None

    def derivatives(self, is_exact: bool = False) -> tuple[Array, Array]:
        gradient, curvature = self.point.gradient, self.point.observed if is_exact else self.point.average
        gradient, curvature = gradient + self.of_earlier[1], curvature + self.of_earlier[2]
        for wall in self.density.walls:
            slope = wall / (1 - wall @ self.point.values)
            gradient, curvature = gradient + 2 * slope, curvature + 2 * np.outer(slope, slope)
        return derivatives(self.likelihood.design.parameters, gradient, curvature, self.density, self.logs)

    def climbed(self) -> _Peak:
        return _climb(self, np.ones(len(self.logs), dtype=bool))

    def as_mode(self) -> Mode:
        """The mass is its log, up to a constant."""
        is_exact = self.likelihood.is_linear and self.likelihood.is_small and not self.density.earlier
        root = np.linalg.cholesky(_positive_inverse(self.derivatives(is_exact)[1]))
        grain = 2.0 ** np.floor(np.log2(np.diag(root) / 64))
        centre, root = np.round(self.logs / grain) * grain, np.round(root / grain[:, None]) * grain[:, None]
        mode = Mode(centre, root, self.height + np.log(np.diag(root)).sum())
        return replace(mode, has_shoulder=self._has_shoulder(mode.sds))

    def _has_shoulder(self, sds: Array) -> bool:
        """Five SDs out along one axis, a normal density has fallen by 12.5 or more."""
        is_variance, steps = self.likelihood.design.parameters.is_variance, 5 * np.diag(sds)
        for place in np.flatnonzero(sds > WIDE / 2):
            towards_boundary = -1.0 if is_variance[place] or self.logs[place] < 0 else 1.0
            far = _Peak.at(self.likelihood, self.density, self.logs + towards_boundary * steps[place])
            if far and far.height > self.height - 6:
                return True
        return False


def _positive_inverse(curvature: Array) -> Array:
    units = 1 / np.sqrt(np.maximum(np.abs(np.diag(curvature)), 1.0))
    values, vectors = np.linalg.eigh(curvature * np.outer(units, units))
    vectors = vectors * units[:, None]
    floors = _LEAST_CURVATURE * (vectors**2).sum(axis=0)
    return (vectors / np.maximum(np.abs(values), floors)) @ vectors.T


def _climb(peak: _Peak, free: Array) -> _Peak:
    """Newton's method in the free log variances."""
    for _ in range(100):
        gradient, curvature = peak.derivatives()
        step = np.zeros(len(free))
        step[free] = _positive_inverse(curvature[np.ix_(free, free)]) @ gradient[free]
        if not gradient @ step > 2e-3:
            break
        step *= min(1.0, _LONGEST_STEP / np.abs(step).max())
        trials = (
            _Peak.at(peak.likelihood, peak.density, peak.logs + step / 2**halvings) for halvings in range(12)
        )
        higher = next((trial for trial in trials if trial and trial.height > peak.height), None)
        if higher is None:
            break
        peak = higher
    return peak
