"""The posterior of the ratio for one term with related levels or several memberships.

Its factorisation can take a second, so one for each draw is out of reach. But the log-determinant, y'Py and
the coefficients are very smooth in the log ratio, and splines through some dozens of factorisations give
them.
"""

from __future__ import annotations

import numpy as np
from scipy import interpolate

from bvc import _solver
from bvc._bayes.draws.records import batch_size
from bvc._bayes.exact.ratio import NEGLIGIBLE, RatioPrior
from bvc._bayes.priors.density import Density
from bvc._design.record import Design
from bvc._likelihood.assembly import system_of
from bvc._support.arrays import Array

# The equations lose e^x units of rounding at the log ratio x. Without spare rows y'Py loses them too, but all
# has become linear by the lower of these tops, and is continued so.
_TOP_WITH_SPARE_ROWS, _TOP_WITHOUT = 30.0, 18.0
_FIRST_STEP, _LEAST_STEP = 3.0, 1e-3
# A new node must be foretold this well, in the log density. With it, the error is some fifty times less.
_FORETOLD_WITHIN = 5e-3
# The coefficients' covariance is linear between nodes this far apart, which errs by 0.3% at most.
_NOISE_STEP = 0.15


class InterpolatedRatio:
    """The posterior of the log ratio x, with the residual variance and all effects integrated out.

    Attributes
    ----------
    limit : the x past which float64 cuts the posterior off, if there is one
    nodes : where the system was factored
    """

    def __init__(self, design: Design, density: Density) -> None:
        self.design, self.prior, self.system = design, RatioPrior(design, density), system_of(design)
        self.sides = self.system.right_sides(design.y, design.residual.pure_ss).T.tocsr()
        has_spare_rows = bool(design.groups.has_spare_rows.all())
        # Below the bottom the term changes the deviance by less than a thousandth.
        bottom, top = -2 * np.log(design.n) - 7, _TOP_WITH_SPARE_ROWS if has_spare_rows else _TOP_WITHOUT
        self._solutions: dict[float, Array] = {}
        for node in np.arange(top, bottom - _FIRST_STEP, -_FIRST_STEP)[::-1]:
            try:
                self._solutions[node] = self._solved(node)
            except np.linalg.LinAlgError:
                if node <= 0:
                    raise
                break
        self._fit_splines()
        self.limit = None if not has_spare_rows and self.nodes[-1] == top else float(self.nodes[-1])
        # Past the top, the log-determinant and log y'Py have whole numbers as their slopes.
        self._slopes = np.zeros(2 + design.fixed.rank)
        self._slopes[:2] = np.round(
            (self._solutions[self.nodes[-1]] - self._solutions[self.nodes[-2]])[:2] / _FIRST_STEP
        )
        self._refine()

    def _factored(self, log_ratio: float) -> _solver.Factorisation:
        factors = self.system.shear.factors(self.prior.variances(np.array([log_ratio]))[0])
        return _solver.Factorisation(
            self.system.analysis, self.system.coefficients(np.ones(1), factors), factors
        )

    def _solved(self, log_ratio: float) -> Array:
        """The log-determinant, log y'Py and the coefficients, at a residual variance of 1."""
        factored = self._factored(log_ratio)
        right = self.sides @ factored.coefficients
        solution = factored.solve(right[:-1, None])[:, 0]
        squares = right[-1] - right[:-1] @ solution
        if not squares > 0:
            raise np.linalg.LinAlgError("y'Py is lost in rounding")
        return np.concatenate([[factored.log_determinant, np.log(squares)], solution[self.system.fixed]])

    def _fit_splines(self) -> None:
        self.nodes = np.array(sorted(self._solutions))
        values = np.array([self._solutions[node] for node in self.nodes])
        self._spline = interpolate.make_interp_spline(self.nodes, values[:, :2], k=min(5, len(values) - 1))
        self._whole_spline = interpolate.make_interp_spline(self.nodes, values, k=min(5, len(values) - 1))

    def _refine(self) -> None:
        """Halve each step that could carry mass, until the splines foretell its middle."""
        steps = np.column_stack([self.nodes[:-1], self.nodes[1:], np.full(len(self.nodes) - 1, np.inf)])
        while True:
            heights = self.log_posterior(np.linspace(steps[:, 0], steps[:, 1], 9).ravel()).reshape(9, -1)
            # An error that a step's parent showed bounds its own; at first the step's change in height does.
            slack = np.minimum(steps[:, 2], np.ptp(heights, axis=0))
            could_matter = heights.max(axis=0) + slack > self.log_posterior(self.nodes).max() - NEGLIGIBLE
            is_rough = (
                could_matter & (steps[:, 2] > _FORETOLD_WITHIN) & (steps[:, 1] - steps[:, 0] > _LEAST_STEP)
            )
            if not is_rough.any():
                return
            left, right, _ = steps[is_rough].T
            middles = (left + right) / 2
            foretold = self._spline(middles)
            self._solutions |= {middle: self._solved(middle) for middle in middles}
            self._fit_splines()
            errors = np.abs(self._spline(middles) - foretold) @ [0.5, self.prior.df / 2]
            halves = [np.column_stack([*ends, errors]) for ends in ((left, middles), (middles, right))]
            steps = np.vstack([steps[~is_rough], *halves])

    def _continued(self, spline: interpolate.BSpline, log_ratios: Array) -> Array:
        values = spline(np.clip(log_ratios, self.nodes[0], self.nodes[-1]))
        return values + np.outer(
            np.maximum(log_ratios - self.nodes[-1], 0.0), self._slopes[: values.shape[1]]
        )

    def at(self, log_ratios: Array) -> tuple[Array, Array]:
        """y'Py and the coefficients."""
        values = self._continued(self._whole_spline, log_ratios)
        return np.exp(values[:, 1]), values[:, 2:]

    def log_posterior(self, log_ratios: Array) -> Array:
        """Up to a constant."""
        log_determinant, log_squares = self._continued(self._spline, log_ratios).T
        return self.prior.log_posterior(log_ratios, log_determinant, np.exp(log_squares))

    def draw_rest(self, log_ratios: Array, rng: np.random.Generator) -> Array:
        """s_e and then beta, given each ratio."""
        squares, beta = self.at(log_ratios)
        residual = self.prior.with_own_squares(log_ratios, squares) / rng.chisquare(
            self.prior.df, len(squares)
        )
        return np.column_stack(
            [residual, beta + np.sqrt(residual)[:, None] * self.coefficient_noise(log_ratios, rng)]
        )

    def coefficient_noise(self, log_ratios: Array, rng: np.random.Generator) -> Array:
        """Draws about the coefficients, each at one of its two nearest points of a grid, by nearness."""
        noise = np.empty((len(log_ratios), self.design.fixed.rank))
        inside = np.clip(log_ratios, *self.nodes[[0, -1]])
        points = np.floor(inside / _NOISE_STEP + rng.random(len(inside)))
        step = batch_size(
            self.system.analysis.size - self.system.analysis.first_position(self.system.fixed), 0.0
        )
        for point in np.unique(points) if noise.size else ():
            at_point = np.flatnonzero(points == point)
            factored = self._factored(min(point * _NOISE_STEP, self.nodes[-1]))
            for first in range(0, len(at_point), step):
                noise[at_point[first : first + step]] = factored.noise(
                    self.system.fixed, len(at_point[first : first + step]), rng
                )
        # Past the top their covariance grows as y'Py falls.
        return noise * np.exp(-self._slopes[1] * np.maximum(log_ratios - inside, 0.0) / 2)[:, None]
