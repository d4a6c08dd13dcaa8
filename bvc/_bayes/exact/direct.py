"""The posterior of the ratio, with a factorisation at each value."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse

from bvc import _solver
from bvc._bayes.draws.records import batch_size
from bvc._bayes.exact.ratio import RatioPrior
from bvc._bayes.priors.density import Density, reference_log_density
from bvc._design.overlap import EXACT_UP_TO, free_levels, shared_with_fixed
from bvc._design.record import Design
from bvc._likelihood.assembly import build_system, system_of
from bvc._likelihood.system import System
from bvc._structures.covariances.leaves import Leaves
from bvc._support.arrays import Array, Matrix, dense, side_by_side

_LOG_RATIO_IN_FLOAT64 = 34.0


class DirectRatio:
    """The residual variance and all effects are integrated out.

    Attributes
    ----------
    limit : the log ratio past which float64 cuts the posterior off, if there is one
    """

    def __init__(self, design: Design, density: Density) -> None:
        self.design, self.density, self.system = design, density, system_of(design)
        leaves = (
            self.system.residual.leaves if min(design.sizes[0], design.fixed.rank) <= EXACT_UP_TO else None
        )
        self.limit = None if leaves else _LOG_RATIO_IN_FLOAT64
        self.rotation = _rotation(design, leaves) if leaves else None
        if self.rotation is not None:
            self.system = build_system(design, [0], design.fixed.basis @ self.rotation)
        self.right_sides = side_by_side([self.system.right_sides(design.y, design.residual.pure_ss)])
        self.prior = RatioPrior(design, density)
        self.to_reference = self._reference_correction() if density.is_reference else None

    def _in_batches(self, function: Callable[[Array], Array]) -> Callable[[Array], Array]:
        step = batch_size(sum(self.right_sides.shape), self.system.analysis.cost)
        return lambda x: np.concatenate([function(x[at : at + step]) for at in range(0, len(x), step)])

    def _solve(self, log_ratios: Array, normals: Array | None = None) -> tuple[Array, Array, Array, Array]:
        """log |V| + log |X' V^-1 X| and y'Py; and given normals, the unknowns' means and their noise."""
        system, variances = self.system, self.prior.variances(log_ratios)
        (weights, of_residual), factors = system.residual.weights(variances), system.shear.factors(variances)
        coefficients = system.coefficients(weights, factors)
        right = coefficients @ self.right_sides
        determinant, explained, means, noise = _solve_many(system, coefficients, factors, right, normals)
        return of_residual + determinant, right[:, system.analysis.size] - explained, means, noise

    def log_posterior(self, log_ratios: Array) -> Array:
        """Up to a constant."""
        values = self._in_batches(lambda part: self.prior.log_posterior(part, *self._solve(part)[:2]))(
            log_ratios
        )
        return values if self.to_reference is None else values + self.to_reference(log_ratios)

    def _reference_correction(self) -> Callable[[Array], Array]:
        """The log of the reference prior over Box and Tiao's: smooth, and a straight line at either end."""
        from scipy import interpolate  # slow to import, and seldom needed

        counts = self.design.terms[0].squares[self.design.terms[0].squares > 0]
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
        return self._in_batches(lambda part: self._draw_rest(part, rng))(log_ratios)

    def _draw_rest(self, log_ratios: Array, rng: np.random.Generator) -> Array:
        normals, fixed = rng.standard_normal((len(log_ratios), self.system.analysis.size)), self.system.fixed
        _, squares, means, noise = self._solve(log_ratios, normals)
        residual = self.prior.with_own_squares(log_ratios, squares) / rng.chisquare(
            self.prior.df, len(squares)
        )
        beta = means[:, fixed] + np.sqrt(residual)[:, None] * noise[:, fixed]
        return np.column_stack([residual, beta if self.rotation is None else beta @ self.rotation.T])


def _solve_many(
    system: System, coefficients: Array, variances: Array, right: Array, normals: Array | None
) -> tuple[Array, Array, Array, Array]:
    """`solve_many`. If a coefficient is the only unknown, each matrix is a number and needs no factoring."""
    if system.analysis.size != 1 or system.spans:
        return _solver.solve_many(system.analysis, coefficients, variances, right, normals)
    pivots = coefficients @ dense(system.analysis.matrices)
    pivots, sides = np.where(pivots > 0, pivots, np.nan), right[:, :1]
    means = sides / pivots
    noise = np.empty((0, 1)) if normals is None else normals / np.sqrt(pivots)
    return np.log(pivots[:, 0]), (sides * means)[:, 0], means, noise


def _rotation(design: Design, leaves: Leaves) -> Matrix | None:
    """Coefficients of a basis of X in which every direction that is constant within the levels is a column.

    Such columns give exact zeros within the levels. Without them a far tail would be lost in rounding.
    """
    varying = np.flatnonzero(leaves.varies)
    hidden = design.sizes[0] - free_levels(design)[0] - (design.fixed.rank - len(varying))
    if hidden <= 0:
        return None
    directions = np.linalg.svd(shared_with_fixed(design, 0)[varying], full_matrices=False)[0][:, :hidden]
    replaced = varying[linalg.qr(directions.T, mode="r", pivoting=True)[1][:hidden]]
    rotation = sparse.eye_array(design.fixed.rank, format="lil")
    rotation[np.ix_(varying, replaced)] = directions
    return rotation.tocsr()
