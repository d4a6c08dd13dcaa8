"""Hill's (1965) exact posterior for one random term: one integral over the log ratio, then conjugacy."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse

from bvc import _solver
from bvc._bayes.priors.density import Density, reference_log_density
from bvc._bayes.samplers.conditional import lazy_effects
from bvc._bayes.samplers.draws import Draws, RunSettings, batch_size
from bvc._bayes.samplers.one_ratio import RatioPrior, draw_log_ratios
from bvc._design.overlap import EXACT_UP_TO
from bvc._design.record import Design
from bvc._likelihood.system import System, build_system, system_of
from bvc._support.arrays import Array, Matrix, dense, side_by_side
from bvc._support.errors import MethodError

_LOG_RATIO_IN_FLOAT64 = 34.0
_COSTLIEST_DRAW = 1e6  # nanoseconds


def has_one_ratio(design: Design) -> bool:
    """Whether a structured model is one for `exact_related`, given a suitable prior."""
    parameters = design.parameters
    is_plain = parameters.of_residual == ("residual",) and not parameters.is_residual_known
    return design.formula.has_memberships and len(parameters) == 2 and is_plain


def is_quick(design: Design) -> bool:
    """Whether a factorisation for each draw is cheap. Only a large fixed factor can make it costly."""
    try:
        return not len(design.fixed.large_factor) or system_of(design).analysis.cost <= _COSTLIEST_DRAW
    except MethodError:
        return False


def sample_exact(design: Design, density: Density, settings: RunSettings) -> Draws:
    """Independent draws, shaped as chains."""
    chains, draws = settings.chains, settings.draws or 2500
    main_seed, effect_seed = settings.seed.spawn(2)
    rng, ratio = np.random.default_rng(main_seed), _Ratio(design, density)
    limit = None if ratio.has_exact_tails else _LOG_RATIO_IN_FLOAT64
    log_ratios = draw_log_ratios(
        ratio.prior, ratio.in_batches(ratio.log_posterior), limit, rng, chains * draws
    )
    both = ratio.in_batches(lambda part: ratio.draw_rest(part, rng))(log_ratios)
    variances = both[:, :1] * ratio.prior.variances(log_ratios)
    variances, beta = (
        variances.reshape(chains, draws, -1),
        both[:, 1:].reshape(chains, draws, design.fixed.rank),
    )
    effects = lazy_effects(design, variances, beta, effect_seed, settings.keep_effects)
    return Draws(variances, beta, effects, "exact", has_exact_tails=ratio.has_exact_tails)


class _Ratio:
    """The posterior as a function of the ratio, with the residual variance and all effects integrated out."""

    def __init__(self, design: Design, density: Density) -> None:
        self.design, self.density, self.system = design, density, system_of(design)
        is_small = min(design.sizes[0], design.fixed.rank) <= EXACT_UP_TO
        self.has_exact_tails = self.system.leaves is not None and is_small
        self.rotation = _rotation(design, self.system) if self.has_exact_tails else None
        if self.rotation is not None:
            self.system = build_system(design, [0], design.fixed.basis @ self.rotation)
        self.right_sides = side_by_side([self.system.right_sides(design.y, design.residual.pure_ss)])
        self.prior = RatioPrior(design, density)
        self.to_reference = self._reference_correction() if density.is_reference else None

    def in_batches(self, function: Callable[[Array], Array]) -> Callable[[Array], Array]:
        step = batch_size(sum(self.right_sides.shape), self.system.analysis.cost)
        return lambda x: np.concatenate([function(x[at : at + step]) for at in range(0, len(x), step)])

    def _solve(self, variances: Array, normals: Array | None = None) -> tuple[Array, Array, Array, Array]:
        """As `solve_many`, but the second result is y'Py."""
        precisions = 1 / self.system.strata.variances(variances)
        right = precisions @ self.right_sides
        determinant, explained, *drawn = _solve_many(self.system, precisions, variances, right, normals)
        squares = right[:, self.system.analysis.size] - explained
        return determinant, squares, drawn[0], drawn[1]

    def log_posterior(self, log_ratios: Array) -> Array:
        variances, strata = self.prior.variances(log_ratios), self.system.strata
        log_determinant, squares, *_ = self._solve(variances)
        log_determinant += np.log(strata.variances(variances)) @ strata.counts
        value = self.prior.log_posterior(log_ratios, log_determinant, squares)
        return value if self.to_reference is None else value + self.to_reference(log_ratios)

    def _reference_correction(self) -> Callable[[Array], Array]:
        """The log of the reference prior over Box and Tiao's: smooth, and a straight line at either end."""
        from scipy import interpolate  # slow to import, and seldom needed

        counts = self.design.terms[0].counts
        knots = np.arange(-np.log(counts.max()) - 12, 12 - np.log(counts.min()), 0.25)
        variances = self.prior.variances(knots)
        values = [reference_log_density(self.design, row) for row in variances] - self.density.of_summands(
            variances
        )
        spline = interpolate.CubicSpline(knots, values)
        # The slope at the top is a whole number: -1 if the term leaves the residual no rows of its own.
        slope = np.round(spline(knots[-1], 1))
        return lambda x: spline(np.clip(x, knots[0], knots[-1])) + slope * np.maximum(x - knots[-1], 0.0)

    def draw_rest(self, log_ratios: Array, rng: np.random.Generator) -> Array:
        """s_e and then beta, given each ratio."""
        normals, fixed = rng.standard_normal((len(log_ratios), self.system.analysis.size)), self.system.fixed
        _, squares, means, noise = self._solve(self.prior.variances(log_ratios), normals)
        residual = self.prior.with_own_squares(log_ratios, squares) / rng.chisquare(
            self.prior.df, len(squares)
        )
        beta = means[:, fixed] + np.sqrt(residual)[:, None] * noise[:, fixed]
        return np.column_stack([residual, beta if self.rotation is None else beta @ self.rotation.T])


def _solve_many(
    system: System, precisions: Array, variances: Array, right: Array, normals: Array | None
) -> tuple[Array, Array, Array, Array]:
    """`solve_many`. If a coefficient is the only unknown, each matrix is a number and needs no factoring."""
    if system.analysis.size != 1 or system.spans:
        return _solver.solve_many(system.analysis, precisions, variances, right, normals)
    pivots = precisions @ dense(system.analysis.matrices)
    pivots, sides = np.where(pivots > 0, pivots, np.nan), right[:, :1]
    means = sides / pivots
    noise = np.empty((0, 1)) if normals is None else normals / np.sqrt(pivots)
    return np.log(pivots[:, 0]), (sides * means)[:, 0], means, noise


def _rotation(design: Design, system: System) -> Matrix | None:
    """Coefficients of a basis of X in which every direction that is constant within the levels is a column.

    Such columns give exact zeros within the levels. Without them a far tail would be lost in rounding.
    """
    varying = np.flatnonzero(system.varies)
    hidden = design.sizes[0] - design.free_levels[0] - (design.fixed.rank - len(varying))
    if hidden <= 0:
        return None
    directions = np.linalg.svd(design.shared_with_fixed(0)[varying], full_matrices=False)[0][:, :hidden]
    replaced = varying[linalg.qr(directions.T, mode="r", pivoting=True)[1][:hidden]]
    rotation = sparse.eye_array(design.fixed.rank, format="lil")
    rotation[np.ix_(varying, replaced)] = directions
    return rotation.tocsr()
