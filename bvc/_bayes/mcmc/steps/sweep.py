"""The compiled loop. A sweep takes each block in turn: its variances, and then its effects."""

from __future__ import annotations

import math
from typing import NamedTuple

from bvc._bayes.mcmc.steps.metropolis import Proposal, log_proposal, propose, propose_autoregressive
from bvc._bayes.mcmc.steps.randomness import normal, uniform
from bvc._bayes.mcmc.steps.shelf import from_shelf, put
from bvc._bayes.mcmc.steps.slices import Moves, slice_sweep
from bvc._bayes.mcmc.steps.target import (
    LIKELIHOOD,
    MOVE,
    RECOVER,
    BlockDensity,
    Inside,
    Outside,
    condition,
    correct,
    draw_effects,
    log_density,
    log_prior,
    uncorrected_log_density,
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
    """A sweep is a slice for each move, with probability `slice_share`, and otherwise Metropolis `steps`.

    Of those, `autoregressive_share` are autoregressive, each with a random reach up to `reach`.
    """

    sweeps: int
    steps: int
    slice_share: float
    autoregressive_share: float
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
    counts: Array


@compiled()
def metropolis_sweep(
    density: BlockDensity,
    proposal: Proposal,
    schedule: Schedule,
    chain: Chain,
    current: float,
    under_proposal: float,
    stream: int,
) -> tuple[float, float, bool, bool]:
    """Move on from variances with these two log densities. The proposal's is NaN unless such a step left it.

    Returns the new two, whether the variances moved, and whether the last factorisation was theirs.
    """
    variances, _, _, candidate, scores, position, counts = chain
    if math.isnan(under_proposal):
        under_proposal = log_proposal(proposal, variances, position)
    has_moved, is_factored = False, True
    for _ in range(schedule.steps):
        is_autoregressive = (
            schedule.autoregressive_share > 0.0 and uniform(stream) < schedule.autoregressive_share
        )
        if is_autoregressive:
            reach = schedule.reach * (1.0 - 0.6 * uniform(stream))
            proposed = propose_autoregressive(proposal, position, reach, candidate, scores, stream)
        else:
            proposed = propose(proposal, candidate, scores, stream)
        at_candidate = log_density(density, candidate)
        weight, candidate_weight = current - under_proposal, at_candidate - proposed
        is_factored = weight + math.log(1.0 - uniform(stream)) < candidate_weight < math.inf
        counts[2 * is_autoregressive] += 1
        if is_factored:
            counts[2 * is_autoregressive + 1] += 1
            has_moved, current, under_proposal = True, at_candidate, proposed
            for place in range(len(variances)):
                variances[place], position[place] = candidate[place], scores[place]
    return current, under_proposal, has_moved, is_factored


@compiled()
def _interweave(density: BlockDensity, variances: Array, adapt: bool, stream: int) -> bool:
    """Metropolis steps with the unknowns held, so that the effects grow with their SD (Yu and Meng 2011).

    A level with only successes says no more than that its effect is large. A normal approximation cannot say
    that, and holds a large variance back. Returns whether there were any steps.
    """
    correction, current = density.correction, math.nan
    for place in range(len(correction.interweaving)):
        if correction.interweaving[place] == 0.0:
            continue
        if math.isnan(current):
            current = log_prior(density, variances) + correct(correction, LIKELIHOOD, 0.0, stream)
        before = variances[place]
        variances[place] *= math.exp(correction.interweaving[place] * normal(stream))
        at_candidate = log_prior(density, variances) + correct(correction, LIKELIHOOD, 0.0, stream)
        is_accepted = current + math.log(1.0 - uniform(stream)) < at_candidate < math.inf
        current, variances[place] = (at_candidate, variances[place]) if is_accepted else (current, before)
        if adapt:
            correction.interweaving[place] *= 1.1 if is_accepted else 0.92
    return not math.isnan(current)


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
        for visit in range(schedule.sweeps * len(shelf)):
            if len(shelf) > 1:
                block, current = from_shelf(shelf[visit % len(shelf)].ctypes.data, block), math.nan
                condition(block.outside, effects, block.density.right_sides.values)
            density = block.density
            correction = density.correction
            if math.isnan(current):
                current = log_density(density, variances)
            if correction.step and _interweave(density, variances, schedule.adapt, stream):
                current, under_proposal = uncorrected_log_density(density, variances), math.nan
                current += correct(correction, RECOVER, 0.0, stream)

            has_moved = is_factored = True
            if schedule.steps and uniform(stream) >= schedule.slice_share:
                current, under_proposal, has_moved, is_factored = metropolis_sweep(
                    density, proposal, schedule, chain, current, under_proposal, stream
                )
            else:
                under_proposal = math.nan
                current = slice_sweep(
                    density, block.moves, variances, current, schedule.adapt, schedule.backwards, stream
                )

            if correction.step:
                normal_part = (
                    correction.uncorrected[0] if is_factored else uncorrected_log_density(density, variances)
                )
                current = normal_part + correct(correction, MOVE, current - normal_part, stream)
            # If the variances stayed, the effects are still a draw given them, and a factorisation is saved.
            elif has_moved and current > -math.inf:
                if not is_factored:
                    uncorrected_log_density(density, variances)
                draw_effects(density, block.inside, block.outside.totals, variances, effects, stream)
        for place in range(len(variances)):
            trace[draw, place] = variances[place]
        for place in range(len(traced)):
            trace[draw, len(variances) + place] = effects[traced[place]]
    return current
