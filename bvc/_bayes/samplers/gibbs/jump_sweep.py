"""A run of jumps and hops on a block's density, compiled."""

from __future__ import annotations

import math

from bvc._bayes.samplers.gibbs.jumps import Proposal, log_proposal, propose, propose_hop
from bvc._bayes.samplers.gibbs.randomness import uniform
from bvc._bayes.samplers.gibbs.sweep import Chain, Schedule
from bvc._bayes.samplers.gibbs.target import BlockDensity, log_density
from bvc._support.compiling import compiled


@compiled()
def jump_sweep(
    density: BlockDensity, proposal: Proposal, schedule: Schedule, chain: Chain, current: float, stream: int
) -> tuple[float, bool, bool]:
    """Returns the log density, whether the variances moved, and whether the last factorisation was theirs."""
    variances, _, _, candidate, scores, position, jump_counts = chain
    has_moved, is_factored, weight = False, True, current - log_proposal(proposal, variances, position)
    for _ in range(schedule.jumps):
        is_hop = schedule.hop_share > 0.0 and uniform(stream) < schedule.hop_share
        if is_hop:
            reach = schedule.reach * (1.0 - 0.6 * uniform(stream))
            propose_hop(proposal, position, reach, candidate, scores, stream)
        else:
            propose(proposal, candidate, scores, stream)
        found = log_density(density, candidate)
        found_weight = found - log_proposal(proposal, candidate, scores)
        is_factored = weight + math.log(1.0 - uniform(stream)) < found_weight < math.inf
        jump_counts[2 * is_hop] += 1
        if is_factored:
            jump_counts[2 * is_hop + 1] += 1
            has_moved, current, weight = True, found, found_weight
            for own in range(len(variances)):
                variances[own], position[own] = candidate[own], scores[own]
    return current, has_moved, is_factored
