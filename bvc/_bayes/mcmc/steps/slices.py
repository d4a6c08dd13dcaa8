"""Slice sampling of the variances (Neal 2003), compiled.

A variance moves in x, where its SD is |floor * sinh x| and `floor` is the SD that the data can hardly tell
from zero. That is the log scale for a large SD, without the log's long tail near zero. Two variances that
trade off also move at a fixed sum, in the log of their ratio.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from bvc._bayes.mcmc.steps.randomness import uniform
from bvc._bayes.mcmc.steps.target import BlockDensity, log_density
from bvc._support.arrays import Array
from bvc._support.compiling import compiled

_MOST_SHRINKS = 100
# A bracket of about this many typical steps gave the most effective draws for each evaluation.
_STEPS_IN_BRACKET = 20.0
_ADAPTATION_RATE = 0.06


class Moves(NamedTuple):
    """For each move: its variance, the partner in its sum or -1, its floor, and its width or 0 for off."""

    places: Array
    partner: Array
    floors: Array
    widths: Array


@compiled()
def slice_sweep(
    density: BlockDensity,
    moves: Moves,
    variances: Array,
    current: float,
    adapt: bool,
    backwards: bool,
    stream: int,
) -> float:
    """For each move, shrink a randomly placed bracket. Returns the log density, which was `current`."""
    for turn in range(len(moves.places)):
        move = len(moves.places) - 1 - turn if backwards else turn
        place, partner, width = moves.places[move], moves.partner[move], moves.widths[move]
        if width == 0.0:
            continue
        start, partner_start = variances[place], variances[partner if partner >= 0 else place]
        floor_squared = moves.floors[move] * moves.floors[move]
        floor_times_exp_x = math.sqrt(start) + math.sqrt(start + floor_squared)
        height = current + 0.5 * math.log(1.0 + floor_squared / start) + math.log(1.0 - uniform(stream))
        lower = -width * uniform(stream)
        upper, step = lower + width, 0.0
        for attempt in range(_MOST_SHRINKS + 1):
            step = lower + (upper - lower) * uniform(stream) if attempt < _MOST_SHRINKS else 0.0
            moved = floor_times_exp_x * math.exp(step)
            sd = 0.5 * (moved - floor_squared / moved)
            variances[place] = sd * sd if attempt < _MOST_SHRINKS else start
            if partner >= 0:
                to_same_sum = (start + partner_start) / (variances[place] + partner_start)
                variances[place] *= to_same_sum
                variances[partner] = partner_start * to_same_sum
            current = log_density(density, variances)
            if current + 0.5 * math.log(1.0 + floor_squared / variances[place]) > height:
                break
            if step < 0.0:
                lower = step
            else:
                upper = step
        if adapt:
            distance = math.fabs(step) if -3.0 < step < 3.0 else 3.0
            moves.widths[move] += _ADAPTATION_RATE * (_STEPS_IN_BRACKET * distance - width)
    return current
