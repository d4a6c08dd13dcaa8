"""One chain through one stage: the loop in Python about the compiled one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bvc._bayes.samplers.families import sweep
from bvc._bayes.samplers.families.layout import for_one_chain
from bvc._bayes.samplers.gibbs.chain import Record, Stage, State
from bvc._bayes.samplers.gibbs.randomness import stream_of
from bvc._bayes.samplers.gibbs.slices import Moves
from bvc._bayes.samplers.gibbs.stand_in import Trajectory
from bvc._bayes.samplers.gibbs.sweep import Chain, Schedule
from bvc._bayes.samplers.gibbs.target import BlockDensity
from bvc._support.arrays import Array
from bvc._support.threads import serial_blas

_NANOSECONDS_PER_CALL, _NUMBERS_AT_ONCE = 5e7, 1_000_000


@dataclass(frozen=True, eq=False)
class Kernel:
    """The density with its present stand-in, and the moves on it.

    Attributes
    ----------
    kicks : in a turn of e
    levels : the unknowns that are not coefficients
    cost : roughly the nanoseconds of an evaluation of the density
    """

    density: BlockDensity
    moves: Moves
    kicks: int
    levels: int
    cost: float

    def sweep_cost(self, stage: Stage) -> float:
        """The same for an average sweep."""
        by_slices = 5 * len(self.moves.own)
        share = stage.slice_share if stage.jumps else 1.0
        return self.cost * (1 + self.kicks + share * by_slices + (1 - share) * stage.jumps)


@dataclass(frozen=True)
class TurnRecord(Record):
    """The state's `effects` are the normals e, and its `widths` those of the slices and of the stretches.

    Attributes
    ----------
    sums : as in `Turns`
    acceptance : the mean chance of a whole turn
    """

    acceptance: float


def advance(
    kernel: Kernel, stage: Stage, start: State, tick: Callable[[int], None] | None = None
) -> TurnRecord:
    """As for the normal family, `start` is not changed."""
    state, count = start.copy(), len(start.variances)
    density, size = for_one_chain(kernel.density, state.effects), len(start.effects)
    assert density.stand_in is not None
    rows, width = len(density.stand_in.events), count + size - kernel.levels
    traced = np.append(np.arange(kernel.levels, size), np.arange(kernel.levels if stage.stride else 0))
    (candidate, scores, position), (before, momentum, force) = np.empty((3, count)), np.empty((3, size))
    chain = Chain(state.variances, state.effects, traced, candidate, scores, position, np.zeros(4, np.int64))
    trajectory = Trajectory(before, momentum, force, np.empty(rows))
    turns = sweep.Turns(
        kernel.kicks, trajectory, np.zeros(2), state.widths[1], np.zeros((3, rows * stage.adapt))
    )
    schedule = Schedule(
        stage.sweeps, stage.jumps, stage.slice_share, stage.hop_share, stage.reach, stage.adapt, False
    )
    arguments = (
        density,
        kernel.moves._replace(widths=state.widths[0]),
        stage.proposal,
        schedule,
        chain,
        turns,
    )

    affordable = _NANOSECONDS_PER_CALL / (stage.sweeps * kernel.sweep_cost(stage))
    step = max(int(min(affordable, _NUMBERS_AT_ONCE / (count + len(traced)))), 1)
    trace, kept = np.empty((stage.draws, width)), [np.empty((0, kernel.levels))]
    with serial_blas():
        for first in range(0, stage.draws, step):
            batch = np.empty((min(step, stage.draws - first), count + len(traced)))
            sweep.run(*arguments, batch, stream_of(state.rng))
            trace[first : first + step] = batch[:, :width]
            if stage.stride:
                kept.append(batch[-first % stage.stride :: stage.stride, width:].copy())
            if tick:
                tick(len(batch))
    acceptance = float(turns.chances[1] / max(turns.chances[0], 1.0))
    return TurnRecord(state, trace, turns.sums, np.vstack(kept), chain.jump_counts, acceptance)


def stacked_logs(records: list[TurnRecord]) -> Array:
    """The logs of the coordinates, over all these chains."""
    return np.log(np.vstack([record.trace[:, : len(record.state.variances)] for record in records]))
