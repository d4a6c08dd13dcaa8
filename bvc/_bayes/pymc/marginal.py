"""The model with its effects integrated out, as PyTensor expressions."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bvc._design.compressed import compress
from bvc._design.record import Design
from bvc._likelihood.system import CoefficientRows
from bvc._support.arrays import dense


class Marginal:
    """The error contrasts within the span of Z, whose covariance is sum_k s_k `patterns[k]`.

    With one term, or on balanced data, the patterns share their eigenvectors and only diagonals are kept.
    """

    def __init__(self, design: Design) -> None:
        space, rank = compress(design, "PyMC with the effects integrated out"), design.fixed.rank
        self.whitener, self.residual = dense(design.fixed.whitener), design.parameters.residual
        fixed = space.fixed @ self.whitener
        contrasts = np.linalg.qr(fixed, mode="complete")[0][:, rank:]
        whole = np.array([space.covariance(column) for column in design.full_mixing.T])
        patterns = contrasts.T @ whole @ contrasts
        generic = np.sqrt(np.arange(2, len(whole) + 2)) ** np.pi / np.linalg.norm(patterns, axis=(1, 2))
        contrasts = contrasts @ np.linalg.eigh(np.tensordot(generic, patterns, axes=1))[1]
        patterns = contrasts.T @ whole @ contrasts
        diagonals = np.einsum("kii->ki", patterns)
        spill = np.abs(patterns - diagonals[:, :, None] * np.eye(diagonals.shape[1])).max(axis=(1, 2))
        self.is_diagonal = bool(np.all(spill < 1e-9 * diagonals.max(axis=1)))
        rounding = diagonals < 1e-11 * diagonals.max(axis=1, keepdims=True)
        self.patterns = np.where(rounding, 0.0, diagonals) if self.is_diagonal else patterns
        self.across, self.within_fixed = fixed.T @ whole @ contrasts, fixed.T @ whole @ fixed
        rotated = space.rotate(design.y)
        leftover = design.y - space.columns @ (space.weights @ rotated)
        self.y = contrasts.T @ rotated
        self.outside_ss = leftover @ leftover + design.residual.pure_ss
        self.outside_df = design.n - space.size

    def log_likelihood(self, variances: Any) -> Any:
        """The restricted log-likelihood, up to a constant."""
        covariance = _combine(variances, self.patterns)
        outside = -0.5 * (
            self.outside_df * pt.log(variances[self.residual]) + self.outside_ss / variances[self.residual]
        )
        if self.is_diagonal:
            return outside - 0.5 * pt.sum(pt.log(covariance) + self.y**2 / covariance)
        return outside + pm.logp(pm.MvNormal.dist(np.zeros(len(self.y)), cov=covariance), self.y)

    def log_reference(self, variances: Any) -> Any:
        """Half the log-determinant of S, S_kl = tr(R V_k R V_l)."""
        covariance, count = _combine(variances, self.patterns), len(self.patterns)
        if self.is_diagonal:
            scaled = self.patterns / covariance
            traces = scaled @ scaled.T
        else:
            inverse = pt.linalg.inv(covariance)
            products = [inverse @ pattern for pattern in self.patterns]
            traces = (
                pt.stack([each.ravel() for each in products])
                @ pt.stack([each.T.ravel() for each in products]).T
            )
        traces = (
            traces + np.diag(np.eye(count)[self.residual]) * self.outside_df / variances[self.residual] ** 2
        )
        # Gaussian elimination, written out, has a gradient in every PyTensor and never raises.
        total = 0.0
        for _ in range(count - 1):
            total += pt.log(traces[0, 0])
            traces = traces[1:, 1:] - pt.outer(traces[1:, 0], traces[0, 1:]) / traces[0, 0]
        return (total + pt.log(traces[0, 0])) / 2

    def coefficients(self, variances: Any, normal: Any, prior: CoefficientRows | None) -> tuple[Any, Any]:
        """beta given the variances, from standard normal draws; and what its prior adds to the likelihood."""
        covariance, across = _combine(variances, self.patterns), _combine(variances, self.across)
        gain = across / covariance if self.is_diagonal else pt.linalg.solve(covariance, across.T).T
        root = pt.linalg.cholesky(_combine(variances, self.within_fixed) - gain @ across.T)
        mean = -gain @ self.y
        if prior is None:
            return self.whitener @ (mean + root @ normal), 0.0
        # Under the flat prior beta is mean + root @ z with z standard normal. The prior's rows observe z.
        rows = prior.rows @ self.whitener
        observing, gaps = rows @ root, prior.values + prior.rows @ prior.centre - rows @ mean
        lower = pt.linalg.cholesky(np.eye(len(self.whitener)) + observing.T @ observing)
        half = pt.linalg.solve_triangular(lower, observing.T @ gaps, lower=True)
        centre = pt.linalg.solve_triangular(lower.T, half, lower=False)
        squares = pt.sum((gaps - observing @ centre) ** 2) + pt.sum(centre**2)
        drawn = centre + pt.linalg.solve_triangular(lower.T, normal, lower=False)
        return self.whitener @ (mean + root @ drawn), -pt.log(pt.diag(lower)).sum() - squares / 2


def _combine(variances: Any, matrices: Any) -> Any:
    return (variances @ matrices.reshape(len(matrices), -1)).reshape(matrices.shape[1:])
