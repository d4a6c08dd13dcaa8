"""Whether Markov chains can be trusted. ArviZ judges all that are not plainly good."""

from __future__ import annotations

import numpy as np
from scipy import special

from bvc._bayes.results import arviz_bridge
from bvc._support.arrays import Array
from bvc._support.errors import BvcWarning, ConvergenceWarning, listing

R_HAT_LIMIT = 1.01
ESS_LIMIT = 400
_SCREENED_DRAWS = 1000  # in each chain
_BATCHES_IN_A_HALF = 10
_FEWEST_CHAINS = 4
_TAIL_SCORE = 1.645


def _clearly_mixed(values: Array) -> bool:
    """Whether thinned chains pass with room to spare by batch means, in a tenth of ArviZ's time.

    It follows what ArviZ does: the normal scores of the ranks, their size, and the two 5% tails.
    """
    chains = len(values)
    if chains < _FEWEST_CHAINS or values.shape[1] < _SCREENED_DRAWS:
        return False
    count = chains * _SCREENED_DRAWS
    by_rank = special.ndtri((np.arange(count) + 0.5) / count)
    features = np.array([by_rank, np.abs(by_rank), by_rank < -_TAIL_SCORE, by_rank > _TAIL_SCORE])
    features = (features - features.mean(axis=1, keepdims=True)) / features.std(axis=1, keepdims=True)
    picked = np.linspace(0, values.shape[1] - 1, _SCREENED_DRAWS).astype(int)
    batches, ranks = 2 * chains * _BATCHES_IN_A_HALF, np.empty(count, dtype=np.intp)
    for column in values[:, picked].reshape(count, -1).T:
        order = column.argsort()
        lowest, low, middle, high, highest = column[order[[0, count // 20, count // 2, -count // 20, -1]]]
        if not -np.inf < lowest < low < middle < high < highest < np.inf:  # ties make ranks arbitrary
            return False
        ranks[order] = np.arange(count)
        means = (
            features.take(ranks, axis=1).reshape(len(features), 2 * chains, _BATCHES_IN_A_HALF, -1).mean(3)
        )
        ess = batches / means.var(axis=(1, 2), ddof=1)
        r_hat = np.sqrt(1 + means[:2].mean(axis=2).var(axis=1, ddof=1))
        if ess.min() < 3 * ESS_LIMIT or r_hat.max() > 1 + (R_HAT_LIMIT - 1) / 3:
            return False
    return True


def mixing_cautions(values: Array, names: list[str]) -> list[BvcWarning]:
    """What is wrong with the columns of (chains, draws, columns), which have these names."""
    if _clearly_mixed(values):
        return []
    diagnostics, labels = arviz_bridge.diagnostics(values), np.array(names)
    ess, r_hat = (
        np.nan_to_num(np.minimum(diagnostics["ess_bulk"], diagnostics["ess_tail"])),
        diagnostics["r_hat"],
    )
    messages = []
    if (r_hat > R_HAT_LIMIT).any():
        messages.append(
            f"The chains disagree: R-hat is above {R_HAT_LIMIT} for "
            f"{listing(dict.fromkeys(labels[r_hat > R_HAT_LIMIT]), 6)} "
            f"(largest {np.nanmax(r_hat):.3f}). Do not rely on these results; raise warmup and draws."
        )
    if (ess < ESS_LIMIT).any():
        messages.append(
            f"The effective sample size (ESS) is below {ESS_LIMIT} for "
            f"{listing(dict.fromkeys(labels[ess < ESS_LIMIT]), 6)} "
            f"(smallest {ess.min():.0f}), so the interval limits are noisy. Raise draws."
        )
    return [ConvergenceWarning(text) for text in messages]
