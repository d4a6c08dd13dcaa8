"""The compiled loop. A sweep takes each block in turn: its variances, and then its effects."""

from __future__ import annotations

import math
from typing import NamedTuple

from bvc._bayes.samplers.gibbs.jumps import Proposal, log_proposal, propose, propose_hop
from bvc._bayes.samplers.gibbs.randomness import uniform
from bvc._bayes.samplers.gibbs.shelf import from_shelf, put
from bvc._bayes.samplers.gibbs.slices import Moves, slice_sweep
from bvc._bayes.samplers.gibbs.target import (
    BlockDensity,
    Inside,
    Outside,
    condition,
    draw_effects,
    log_density,
)
from bvc._support.arrays import Array
from bvc._support.compiling import compiled, entry_point


class Block(NamedTuple):
    """Terms whose variances move with their effects and beta integrated out, given all other effects."""

    density: BlockDensity
    outside: Outside
    inside: Inside
    moves: Moves


class Schedule(NamedTuple):
    """A sweep is a slice for each move, with probability `slice_share`, and otherwise `jumps` jumps.

    Of those, `hop_share` are hops, each with a random reach up to `reach`.
    """

    sweeps: int
    jumps: int
    slice_share: float
    hop_share: float
    reach: float
    adapt: bool
    backwards: bool


class Chain(NamedTuple):
    """A chain's state, the effects that it traces, scratch space, and its counts as in `Record`."""

    variances: Array
    effects: Array
    traced: Array
    candidate: Array
    scores: Array
    position: Array
    jump_counts: Array


@compiled()
def jump_sweep(
    density: BlockDensity,
    proposal: Proposal,
    schedule: Schedule,
    chain: Chain,
    current: float,
    under_proposal: float,
    stream: int,
) -> tuple[float, float, bool, bool]:
    """Move on from variances with these two log densities. The proposal's is NaN unless a jump left it.

    Returns the new two, whether the variances moved, and whether the last factorisation was theirs.
    """
    variances, _, _, candidate, scores, position, jump_counts = chain
    if math.isnan(under_proposal):
        under_proposal = log_proposal(proposal, variances, position)
    has_moved, is_factored = False, True
    for _ in range(schedule.jumps):
        is_hop = schedule.hop_share > 0.0 and uniform(stream) < schedule.hop_share
        if is_hop:
            reach = schedule.reach * (1.0 - 0.6 * uniform(stream))
            proposed = propose_hop(proposal, position, reach, candidate, scores, stream)
        else:
            proposed = propose(proposal, candidate, scores, stream)
        found = log_density(density, candidate)
        weight, found_weight = current - under_proposal, found - proposed
        is_factored = weight + math.log(1.0 - uniform(stream)) < found_weight < math.inf
        jump_counts[2 * is_hop] += 1
        if is_factored:
            jump_counts[2 * is_hop + 1] += 1
            has_moved, current, under_proposal = True, found, proposed
            for own in range(len(variances)):
                variances[own], position[own] = candidate[own], scores[own]
    return current, under_proposal, has_moved, is_factored


@entry_point(is_slow=True)
def run(
    first_block: Block,
    shelf: Array,
    proposal: Proposal,
    schedule: Schedule,
    chain: Chain,
    trace: Array,
    current: float,
    stream: int,
) -> float:
    """Make a draw for each row of `trace`, and write its variances and its traced effects there.

    `shelf` has a row for each block. `current` is a lone block's log density, or NaN if that is not
    known, and the new one is returned.
    """
    variances, effects, traced = chain.variances, chain.effects, chain.traced
    block, under_proposal = put(shelf[0].ctypes.data, first_block), math.nan
    for draw in range(len(trace)):
        for turn in range(schedule.sweeps * len(shelf)):
            if len(shelf) > 1:
                block, current = from_shelf(shelf[turn % len(shelf)].ctypes.data, block), math.nan
                condition(block.outside, effects, block.density.right_sides.values)
            density = block.density
            if math.isnan(current):
                current = log_density(density, variances)

            has_moved = is_factored = True
            if schedule.jumps and uniform(stream) >= schedule.slice_share:
                current, under_proposal, has_moved, is_factored = jump_sweep(
                    density, proposal, schedule, chain, current, under_proposal, stream
                )
            else:
                under_proposal = math.nan
                current = slice_sweep(
                    density, block.moves, variances, current, schedule.adapt, schedule.backwards, stream
                )

            # If the variances stayed, the effects are still a draw given them, and a factorisation is saved.
            if has_moved and current > -math.inf:
                if not is_factored:
                    log_density(density, variances)
                draw_effects(density, block.inside, block.outside.totals, variances, effects, stream)
        for place in range(len(variances)):
            trace[draw, place] = variances[place]
        for place in range(len(traced)):
            trace[draw, len(variances) + place] = effects[traced[place]]
    return current
