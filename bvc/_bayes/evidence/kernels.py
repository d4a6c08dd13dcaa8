"""Batches of proposals and of likelihoods; compiled."""

from __future__ import annotations

import math

from bvc._bayes.mcmc.steps.metropolis import Proposal, propose
from bvc._bayes.mcmc.steps.target import BlockDensity, correct, uncorrected_log_density
from bvc._support.arrays import Array
from bvc._support.compiling import entry_point


@entry_point()
def fill_proposals(
    proposal: Proposal, positives: Array, log_densities: Array, scores: Array, stream: int
) -> None:
    """Draw each row of `positives`."""
    for row in range(len(positives)):
        log_densities[row] = propose(proposal, positives[row], scores, stream)


@entry_point(is_slow=True)
def fill_likelihoods(
    density: BlockDensity, positives: Array, values: Array, stages: int, stream: int
) -> None:
    """The log-likelihood at each row. For a family it is the log of an unbiased estimate, by annealing."""
    for row in range(len(positives)):
        total = uncorrected_log_density(density, positives[row])
        if density.correction.step and total > -math.inf:
            total += correct(density.correction, stages, 0.0, stream)
        values[row] = total if total < math.inf else -math.inf
