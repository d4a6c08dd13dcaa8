"""Independence jumps for a lone block: the proposal that warm-up suggests, and whether it pays."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from bvc._support.arrays import Array
from bvc.gibbs._kernel import FIRST_KNOT, JUMP_DF, KNOT_STEP, KNOTS, SLICE_SHARE
from bvc.gibbs._plan import EVALUATIONS_PER_MOVE

TRIAL_DRAWS = 100
_FEWEST_DRAWS = 200
_CHANCE_OF_STAYING = 0.03


def fit_proposal(variances: Array) -> Array | None:
    """The kernel's table for a t copula with the quantiles of these draws, (n, K + 1), if they suffice."""
    if len(variances) < _FEWEST_DRAWS:
        return None
    probabilities = special.stdtr(JUMP_DF, FIRST_KNOT + KNOT_STEP * np.arange(KNOTS))
    quantiles = np.quantile(np.log(variances), probabilities, axis=0).T
    if not np.all(np.diff(quantiles) > 0):
        return None
    scores = special.ndtri((variances.argsort(axis=0).argsort(axis=0) + 0.5) / len(variances))
    correlations = np.corrcoef(scores, rowvar=False) + 1e-6 * np.eye(len(quantiles))
    return np.hstack([quantiles, np.linalg.cholesky(correlations)])


def jumps_wanted(trial: Array) -> int:
    """Jumps a sweep, from a trial with one, (chains, draws, K + 1); 0 if slice sweeps are as cheap."""
    stayed = (np.diff(trial, axis=1) == 0).all(axis=2).mean() / (1 - SLICE_SHARE)
    if stayed >= 1:
        return 0
    jumps = math.ceil(math.log(_CHANCE_OF_STAYING) / math.log(max(stayed, _CHANCE_OF_STAYING)))
    return jumps if 2 * jumps <= EVALUATIONS_PER_MOVE * trial.shape[2] else 0
