"""The proposal of the Metropolis steps: first from the modes, and then from the draws of warm-up."""

from __future__ import annotations

import numpy as np
from scipy import special

from bvc._bayes.mcmc.steps.metropolis import FIRST_KNOT, KNOT_STEP, KNOTS, Proposal
from bvc._bayes.modes.search import Mode
from bvc._support.arrays import Array, column_ranks

_SCORES = FIRST_KNOT + KNOT_STEP * np.arange(KNOTS)
_FEWEST_DRAWS = 200
# The draws say nothing of this many knots at each end.
_OUTER_KNOTS = 2
# Degrees of freedom. Where every log variance has an SD below _NARROW, the posterior is all but normal.
_HEAVY_TAILS, _LIGHT_TAILS, _NARROW = 8, 32, 0.15
# Every mode keeps a part of this much, in case its mass was misjudged.
_EVEN_SHARE = 0.2


def _shares(masses: Array) -> Array:
    return (1 - _EVEN_SHARE) * masses / masses.sum() + _EVEN_SHARE / len(masses)


def from_modes(modes: list[Mode]) -> Proposal:
    """A multivariate t at each mode, with its curvature."""
    knots = [mode.centre[:, None] + mode.sds[:, None] * _SCORES for mode in modes]
    df = _LIGHT_TAILS if max(mode.sds.max() for mode in modes) < _NARROW else _HEAVY_TAILS
    roots = [mode.root / mode.sds[:, None] for mode in modes]
    return Proposal(_shares(np.array([mode.mass for mode in modes])), np.array(knots), np.array(roots), df)


def from_draws(modes: list[Mode], logs: Array, df: int = _HEAVY_TAILS, flare: float = 1.0) -> Proposal:
    """Give each mode the quantiles and rank correlations of the log variances near it, if they suffice.

    Past the last quantile, each step between knots is `flare` times the one before.
    """
    _, knots, roots, _ = from_modes(modes)
    nearest = np.argmax([mode.log_height(logs) for mode in modes], axis=0)
    for part in range(len(modes)):
        near = logs[nearest == part]
        if len(near) < _FEWEST_DRAWS:
            continue
        quantiles = np.quantile(near, special.stdtr(df, _SCORES[_OUTER_KNOTS:-_OUTER_KNOTS]), axis=0).T
        for _ in range(_OUTER_KNOTS):
            ends = quantiles[:, [0, -1]] + flare * (quantiles[:, [0, -1]] - quantiles[:, [1, -2]])
            quantiles = np.column_stack([ends[:, 0], quantiles, ends[:, 1]])
        if np.all(np.diff(quantiles) > 0):
            scores = special.ndtri((np.arange(len(near)) + 0.5) / len(near))[column_ranks(near)]
            correlations = np.corrcoef(scores, rowvar=False) + 1e-6 * np.eye(len(quantiles))
            knots[part], roots[part] = quantiles, np.linalg.cholesky(correlations)
    return Proposal(_shares(np.bincount(nearest, minlength=len(modes)) + 1.0), knots, roots, df)
