"""Hill's (1965) integral over the log ratio x of one term's variance to the residual's."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bvc._bayes.priors.density import Density
from bvc._design.record import Design
from bvc._support.arrays import Array
from bvc._support.errors import PriorError

NEGLIGIBLE = 25.0  # in the log density
_LOG_RATIO_RANGE = 200.0
_LOG_DENSITY_ERROR = 1e-4
_IMPOSSIBLE = -1e30
_GUIDE_SIZE = 2**12  # a power of two, so that a share falls in its cell without rounding


class RatioPrior:
    """A prior under which the residual variance is inverse gamma given x, with `df` degrees of freedom."""

    def __init__(self, design: Design, density: Density) -> None:
        self.design, self.density, self.summands = design, density, density.working_summands
        log_weights = sum(summand.weight for summand in self.summands if summand.power == 0)
        self.df = design.n - design.fixed.rank - 2 * (log_weights + len(design.parameters))

    def variances(self, log_ratios: Array) -> Array:
        """The variances over the residual's."""
        return self.design.parameters.join(np.exp(log_ratios)[:, None], 1.0)

    def with_own_squares(self, log_ratios: Array, squares: Array) -> Array:
        """y'Py with the prior's own sum of squares."""
        for loadings, weight, power, *_ in self.summands:
            if power:
                squares = squares - 2 * weight / (self.variances(log_ratios) @ loadings)
        return squares

    def log_posterior(self, log_ratios: Array, log_determinant: Array, squares: Array) -> Array:
        """That of x, from log |V| + log |X' V^-1 X| and y'Py at a residual variance of 1."""
        variances, squares = self.variances(log_ratios), self.with_own_squares(log_ratios, squares)
        value = (
            log_ratios - log_determinant / 2 - self.df / 2 * np.log(np.where(squares > 0, squares, np.nan))
        )
        for loadings, weight, power, *_ in self.summands:
            if not power:
                value += weight * np.log(variances @ loadings)
        return np.nan_to_num(value, nan=_IMPOSSIBLE)


def draw_log_ratios(
    prior: RatioPrior,
    log_posterior: Callable[[Array], Array],
    limit: float | None,
    rng: np.random.Generator,
    count: int,
) -> Array:
    """Independent draws. The posterior is cut off at the `limit`, if rounding sets one."""
    grid, values = _adaptive_grid(log_posterior, _LOG_RATIO_RANGE if limit is None else limit)
    if max(values[0], values[-1] if limit is None else -np.inf) > values.max() - 14:
        raise PriorError(
            f"Under {prior.density.description} the posterior of {prior.design.terms[0].name} is so nearly "
            "improper that it reaches past the range of float64. HalfT() gives a proper posterior on any "
            "design."
        )
    return _invert(grid, values, rng.random(count))


def _adaptive_grid(log_density: Callable[[Array], Array], top: float) -> tuple[Array, Array]:
    """Halve the steps until the log density is linear on each one that carries mass."""
    grid = np.append(np.arange(-_LOG_RATIO_RANGE, top, 2.0), top)
    values = log_density(grid)
    steps = np.arange(len(grid) - 1)
    for _ in range(40):
        middle = (grid[steps] + grid[steps + 1]) / 2
        at_middle = log_density(middle)
        error = np.abs(at_middle - (values[steps] + values[steps + 1]) / 2)
        highest = np.maximum(at_middle, np.maximum(values[steps], values[steps + 1])) + error
        grid, values = np.insert(grid, steps + 1, middle), np.insert(values, steps + 1, at_middle)
        rough = (error > _LOG_DENSITY_ERROR) & (highest > values.max() - NEGLIGIBLE)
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
    step = np.minimum(_steps_holding(cumulative, uniforms), len(masses) - 1)
    fraction = np.clip((targets - cumulative[step]) / masses[step], 0.0, 1 - 1e-16)
    return grid[step] + widths[step] * np.log1p(fraction * np.expm1(rises)[step]) / rises[step]


def _steps_holding(cumulative: Array, uniforms: Array) -> Array:
    """The last step that starts at or below each share of the whole mass.

    A search is slow for targets in random order, so a guide table answers most of them (Chen and Asau 1974).
    """
    guide = cumulative.searchsorted(np.arange(_GUIDE_SIZE) / _GUIDE_SIZE * cumulative[-1], side="right") - 1
    steps, targets = guide[(uniforms * _GUIDE_SIZE).astype(np.intp)], uniforms * cumulative[-1]
    later = np.flatnonzero(np.append(cumulative, np.inf)[steps + 1] <= targets)
    steps[later] = cumulative.searchsorted(targets[later], side="right") - 1
    return steps
