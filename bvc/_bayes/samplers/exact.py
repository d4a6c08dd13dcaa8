"""Hill's (1965) exact posterior for one random term: one integral over the log ratio, then conjugacy."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bvc._bayes.priors.density import Density
from bvc._bayes.samplers.conditional import lazy_effects
from bvc._bayes.samplers.draws import Draws, RunSettings
from bvc._design.record import Design
from bvc._linalg.structure import structure_of
from bvc._support.arrays import Array, dense, indicators, scale_rows
from bvc._support.errors import PriorError

_LOG_RATIO_RANGE = 200.0
_LOG_DENSITY_ERROR = 1e-4
_NEGLIGIBLE = 25.0
_NUMBERS_AT_ONCE = 2_000_000


def sample_exact(design: Design, density: Density, settings: RunSettings) -> Draws:
    """Independent draws, shaped as chains."""
    chains, draws, keep_effects = settings.chains, settings.draws or 2500, settings.keep_effects
    main_seed, effect_seed = settings.seed.spawn(2)
    rng, model = np.random.default_rng(main_seed), _OneTerm(design, density)
    grid, values = _adaptive_grid(model.in_batches(model.log_posterior))
    if max(values[0], values[-1]) > values.max() - 14:
        raise PriorError(
            f"Under {density.description} the posterior of {design.terms[0].name} is so nearly improper "
            "that it reaches past the range of float64. HalfT() gives a proper posterior on any design."
        )
    log_ratios = _invert(grid, values, rng.random(chains * draws))
    both = model.in_batches(lambda part: model.draw_rest(part, rng))(log_ratios)
    variances = np.column_stack([np.exp(log_ratios) * both[:, 0], both[:, 0]]).reshape(chains, draws, 2)
    beta = both[:, 1:].reshape(chains, draws, design.fixed.rank)
    return Draws(variances, beta, lazy_effects(design, variances, beta, effect_seed, keep_effects), "exact")


class _OneTerm:
    """[X y]' V^-1 [X y] as a function of the ratio, with levels of equal size pooled."""

    def __init__(self, design: Design, density: Density) -> None:
        self.density, self.rank = density, design.fixed.rank
        structure, term, rank = structure_of(design), design.terms[0], design.fixed.rank
        self.sizes, self.frequencies = structure.sizes, np.bincount(structure.size_index)
        totals = term.totals @ design.y
        deviations = design.y - term.incidence @ (totals / term.counts)
        by_size = indicators(structure.size_index, len(self.sizes)).T

        within = np.zeros((rank + 1, rank + 1))
        within[:rank, :rank] = structure.within
        within[rank, :rank] = within[:rank, rank] = design.fixed.basis.T @ deviations
        within[rank, rank] = deviations @ deviations + design.pure_ss
        between = np.zeros((len(self.sizes), rank + 1, rank + 1))
        between[:, :rank, :rank] = dense(structure.pooled).reshape(len(self.sizes), rank, rank)
        mixed = dense(by_size @ scale_rows(totals, structure.leaf_totals))
        between[:, rank, :rank] = between[:, :rank, rank] = mixed
        between[:, rank, rank] = by_size @ totals**2

        # In this basis the within part is diagonal, with exact zeros where X is constant within levels.
        # Without them a far tail of the ratio would be lost in rounding.
        values, vectors = np.linalg.eigh(design.fixed.whitener.T @ structure.within @ design.fixed.whitener)
        self.rotation = design.fixed.whitener @ vectors
        turn = np.eye(rank + 1)
        turn[:rank, :rank] = self.rotation
        varies = np.append(values > 1e-10, True)
        self.within = turn.T @ within @ turn * np.outer(varies, varies)
        self.between = (turn.T @ between @ turn).reshape(len(self.sizes), -1)

        log_weights = sum(summand.weight for summand in density.summands if summand.power == 0)
        self.residual_df = design.n - rank
        self.df = self.residual_df - 2 * (log_weights + 2)

    def in_batches(self, function: Callable[[Array], Array]) -> Callable[[Array], Array]:
        step = max(_NUMBERS_AT_ONCE // (self.within.size + len(self.sizes)), 1)
        return lambda x: np.concatenate([function(x[at : at + step]) for at in range(0, len(x), step)])

    def _pool(self, weights: Array) -> Array:
        return (weights @ self.between).reshape(-1, *self.within.shape)

    def _factor(self, ratios: Array) -> tuple[Array, Array, Array, Array]:
        """The shrinkage by size, the matrix, its Cholesky factor, and Q with the prior's squares."""
        shrink = 1 / (1 + np.outer(ratios, self.sizes))
        gram = self.within + self._pool(shrink / self.sizes)
        root = np.linalg.cholesky(gram)
        squares = root[:, -1, -1] ** 2
        for loadings, weight, power, _ in self.density.summands:
            if power:
                squares = squares - 2 * weight / (loadings[0] * ratios + loadings[1])
        return shrink, gram, root, squares

    def log_posterior(self, log_ratios: Array) -> Array:
        ratios = np.exp(log_ratios)
        shrink, gram, root, squares = self._factor(ratios)
        value = log_ratios + np.log(shrink) @ self.frequencies / 2 - self.df / 2 * np.log(squares)
        value -= np.log(np.diagonal(root, axis1=1, axis2=2)[:, :-1]).sum(axis=1)
        if self.density.is_reference:
            return value + self._log_reference(shrink, gram)
        for loadings, weight, power, _ in self.density.summands:
            if not power:
                value += weight * np.log(loadings[0] * ratios + loadings[1])
        return value

    def _log_reference(self, shrink: Array, gram: Array) -> Array:
        """det S is (N - p) tr(RV_1RV_1) - tr(RV_1)^2; both traces are derivatives of the log-determinant."""
        inverse = np.linalg.inv(gram[:, :-1, :-1])
        slope = inverse @ self._pool(shrink**2)[:, :-1, :-1]
        bend = inverse @ self._pool(self.sizes * shrink**3)[:, :-1, :-1]
        weights = self.sizes * shrink
        first = weights @ self.frequencies - np.einsum("nii->n", slope)
        second = weights**2 @ self.frequencies - 2 * np.einsum("nii->n", bend)
        second += np.einsum("nij,nji->n", slope, slope)
        return np.log(self.residual_df * second - first**2) / 2

    def draw_rest(self, log_ratios: Array, rng: np.random.Generator) -> Array:
        """s_e and then beta, given each ratio."""
        _, _, root, squares = self._factor(np.exp(log_ratios))
        residual = squares / rng.chisquare(self.df, len(squares))
        beta = root[:, -1, :-1] + np.sqrt(residual)[:, None] * rng.standard_normal((len(root), self.rank))
        for row in reversed(range(self.rank)):
            beta[:, row] /= root[:, row, row]
            beta[:, :row] -= root[:, row, :row] * beta[:, row, None]
        return np.column_stack([residual, beta @ self.rotation.T])


def _adaptive_grid(log_density: Callable[[Array], Array]) -> tuple[Array, Array]:
    """Halve the steps until the log density is linear on each one that carries mass."""
    grid = np.linspace(-_LOG_RATIO_RANGE, _LOG_RATIO_RANGE, 201)
    values = log_density(grid)
    steps = np.arange(len(grid) - 1)
    for _ in range(40):
        middle = (grid[steps] + grid[steps + 1]) / 2
        found = log_density(middle)
        error = np.abs(found - (values[steps] + values[steps + 1]) / 2)
        highest = np.maximum(found, np.maximum(values[steps], values[steps + 1])) + error
        grid, values = np.insert(grid, steps + 1, middle), np.insert(values, steps + 1, found)
        rough = (error > _LOG_DENSITY_ERROR) & (highest > values.max() - _NEGLIGIBLE)
        left = (steps + np.arange(len(steps)))[rough]
        steps = np.column_stack([left, left + 1]).ravel()
        if not len(steps) or len(grid) > 100_000:
            break
    return grid, values


def _invert(grid: Array, values: Array, uniforms: Array) -> Array:
    """Quantiles of the density whose log is linear between the grid points."""
    values = np.maximum(values - values.max(), -600.0)
    widths, rises = np.diff(grid), np.diff(values)
    rises = np.where(np.abs(rises) < 1e-9, 1e-9, rises)
    masses = widths * np.exp(values[:-1]) * np.expm1(rises) / rises
    cumulative = np.concatenate([[0.0], np.cumsum(masses)])
    targets = uniforms * cumulative[-1]
    step = np.minimum(np.searchsorted(cumulative, targets, side="right") - 1, len(masses) - 1)
    fraction = np.clip((targets - cumulative[step]) / masses[step], 0.0, 1 - 1e-16)
    return grid[step] + widths[step] * np.log1p(fraction * np.expm1(rises[step])) / rises[step]
