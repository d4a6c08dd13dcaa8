"""The compiled loop. A sweep moves the variances with the normals e held, and then turns e."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from bvc._bayes.samplers.gibbs.jumps import Proposal
from bvc._bayes.samplers.gibbs.randomness import normal, uniform
from bvc._bayes.samplers.gibbs.slices import Moves, slice_sweep
from bvc._bayes.samplers.gibbs.stand_in import (
    Factored,
    Trajectory,
    correction,
    derivatives,
    log_likelihood,
    place_rows,
    recover_normals,
    turn_normals,
)
from bvc._bayes.samplers.gibbs.structure import expand
from bvc._bayes.samplers.gibbs.sweep import Chain, Schedule, jump_sweep
from bvc._bayes.samplers.gibbs.target import log_density, log_summands, uncorrected_log_density
from bvc._support.arrays import Array
from bvc._support.compiling import compiled, entry_point

# Where the likelihood bends too sharply for the usual step, a shorter one still frees the chain.
_SHORT_TURNS = 0.08
_NO_STRATA = np.int64(0)  # numba would compile a callee apart for a plain 0


class Turns(NamedTuple):
    """How e moves, and what warm-up learns of it.

    Attributes
    ----------
    chances : the number of whole turns, and the sum of their chances of acceptance
    stretches : for each parameter, the SD of a step in its log with the unknowns held, or 0 for none
    sums : each row's sums of eta, of its score and of its curvature, (3, n); empty after warm-up
    """

    kicks: int
    trajectory: Trajectory
    chances: Array
    stretches: Array
    sums: Array


@compiled()
def _stretch(density: Any, stretches: Array, variances: Array, adapt: bool, stream: int) -> None:
    """Metropolis steps with the unknowns held, so that the effects grow with their SD (Yu and Meng 2011).

    A level with only successes says no more than that its effect is large. The stand-in cannot say that, and
    holds a large variance back.
    """
    current = -math.inf
    for own in range(-1, len(variances)):  # the first turn only finds the present density
        if own >= 0 and stretches[own] == 0.0:
            continue
        before = variances[own]
        variances[own] *= math.exp(stretches[own] * normal(stream)) if own >= 0 else 1.0
        found = expand(density.structure, variances, density.precisions)
        found += log_summands(density, density.structure.parameters, _NO_STRATA)
        place_rows(density.stand_in, density.structure.factors)
        found += log_likelihood(density.stand_in)
        is_accepted = current + math.log(1.0 - uniform(stream)) < found < math.inf
        current, variances[own] = (found, variances[own]) if is_accepted else (current, before)
        if adapt and own >= 0:
            stretches[own] *= 1.1 if is_accepted else 0.92


@entry_point(is_slow=True)
def run(
    density: Any,
    moves: Moves,
    proposal: Proposal,
    schedule: Schedule,
    chain: Chain,
    turns: Turns,
    trace: Array,
    stream: int,
) -> None:
    """Make a draw for each row of `trace`, and write its variances and its traced effects there.

    `density` is a `BlockDensity` that has all its optional parts.
    """
    stand_in, variances = density.stand_in, chain.variances
    factored = Factored(density.pattern, density.storage, density.vector, density.structure.factors)
    current, is_stretched = log_density(density, variances), False
    for stretch in turns.stretches:
        is_stretched |= stretch > 0.0
    for draw in range(len(trace)):
        for _ in range(schedule.sweeps):
            if is_stretched:
                _stretch(density, turns.stretches, variances, schedule.adapt, stream)
                normal_part = uncorrected_log_density(density, variances)
                recover_normals(stand_in, factored)
                place_rows(stand_in, factored.root)
                current = normal_part + correction(stand_in)

            is_factored = True
            if schedule.jumps and uniform(stream) >= schedule.slice_share:
                current, _, _, is_factored = jump_sweep(
                    density, proposal, schedule, chain, current, math.nan, stream
                )
            else:
                current = slice_sweep(
                    density, moves, variances, current, schedule.adapt, schedule.backwards, stream
                )
            normal_part = (
                density.uncorrected[0] if is_factored else uncorrected_log_density(density, variances)
            )

            chance = uniform(stream)
            is_whole = chance >= _SHORT_TURNS
            angle = 0.5 * math.pi * (1.0 if is_whole else (chance / _SHORT_TURNS) ** 2)
            corrected, chance = turn_normals(
                stand_in, factored, turns.trajectory, current - normal_part, angle, turns.kicks, stream
            )
            current = normal_part + corrected
            if is_whole:
                turns.chances[0] += 1.0
                turns.chances[1] += chance
        for row in range(turns.sums.shape[1]):
            eta = stand_in.eta[row]
            score, curvature = derivatives(stand_in.link, eta, stand_in.events[row], stand_in.trials[row])
            turns.sums[0, row] += eta
            turns.sums[1, row] += score
            turns.sums[2, row] += curvature
        for column in range(trace.shape[1]):
            place = column - len(variances)
            trace[draw, column] = variances[column] if place < 0 else stand_in.effects[chain.traced[place]]
