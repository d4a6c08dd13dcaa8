"""Adaptive Gauss-Hermite quadrature on a stated number of nodes, for one term with one effect a level."""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy import special

from bvc._design.rows.family_rows import working_columns
from bvc._likelihood.families.equations import Integral, RowEquations
from bvc._likelihood.families.laplace import Laplace
from bvc._support.arrays import Array

# The derivative in the variance is that in the SD over twice the SD, so this much of the noise stands for 0.
_LEAST_SD = 1e-5


class GaussHermite(Laplace):
    """Each level's nodes lie about its mode, spread by its curvature (Liu and Pierce 1994), as in glmer."""

    def __init__(self, equations: RowEquations, nodes: int) -> None:
        super().__init__(equations)
        self.nodes, self.title = nodes, f"adaptive quadrature on {nodes} nodes"
        self._level = equations.design.terms[0].codes[self.rows.cell]
        self._column = working_columns(equations.design, 0, self.rows.slopes)[:, 0]

    def _totals(self, values: Array) -> Array:
        return np.bincount(self._level, values, self.equations.design.terms[0].size)

    def integral(self, variances: Array, offset: Array) -> Integral:
        rows, level, column, totals = self.rows, self._level, self._column, self._totals
        point, linearisation, _ = self.mode(variances, offset)
        eta, score, observed = linearisation
        information = totals(column**2 * rows.family.expected_curvature(eta, rows.trials))
        sd = max(np.sqrt(variances[0]), _LEAST_SD / np.sqrt(1 + information.max()))
        centres, curvature = sd * point.solution.scores[0][:, 0], 1 + sd**2 * information
        nodes, log_weights = _nodes_and_log_weights(self.nodes)
        shifts = nodes[:, None] / np.sqrt(curvature)
        at_nodes = rows.family.values(offset + sd * column * (centres + shifts)[:, level], rows.prepared)
        logs = (
            np.array(list(map(totals, at_nodes.log_kernel)))
            - (centres + shifts) ** 2 / 2
            + log_weights[:, None]
        )
        shares = np.exp(logs - (largest := logs.max(axis=0)))
        deviance = (np.log(curvature) - 2 * (largest + np.log(shares.sum(axis=0)))).sum()
        shares /= shares.sum(axis=0)

        def derivatives() -> tuple[Array, Array]:
            # First with the nodes held, and then through the curvature and the mode.
            scores = at_nodes.score * shares[:, level]
            pulls = np.array([totals(column * each) for each in scores])
            slopes = sd * pulls - shares * (centres + shifts)
            by_curvature = (1 + (slopes * shifts).sum(axis=0)) / curvature
            by_eta = (
                sd**2
                * by_curvature[level]
                * column**2
                * rows.family.expected_curvature_slope(eta, rows.trials)
            )
            by_mode = sd * totals(column * by_eta) - 2 * slopes.sum(axis=0)
            adjoint = by_mode / (1 + sd**2 * totals(column**2 * observed))
            through_mode = by_eta - observed * sd * column * adjoint[level]
            by_sd = 2 * sd * by_curvature @ information - 2 * (pulls * (centres + shifts)).sum()
            by_sd += totals(column * through_mode) @ centres + totals(column * score) @ adjoint
            return np.array([by_sd / (2 * sd), 0.0]), through_mode - 2 * scores.sum(axis=0)

        return Integral(float(deviance), linearisation, derivatives, lambda: point)


@cache
def _nodes_and_log_weights(count: int) -> tuple[Array, Array]:
    """For an integrand that still holds the normal density, less its constant."""
    nodes, weights = special.roots_hermitenorm(count)
    return nodes, np.log(weights / weights.sum()) + nodes**2 / 2
