"""One chain: a step maps a state to a state, wherever it runs."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bvc._arrays import Array
from bvc.gibbs import _kernel
from bvc.gibbs._plan import Plan

_NANOSECONDS_PER_CALL = 5e7


@dataclass
class State:
    """All that a chain carries from draw to draw. `effects` ends with beta."""

    variances: Array
    effects: Array
    widths: Array
    rng: np.random.Generator


@dataclass(frozen=True)
class Stage:
    """A stretch of draws.

    Attributes
    ----------
    sweeps : sweeps per draw
    adapt : whether the slice widths are tuned; the effects are recorded only when they are not
    stride : keep the effects of every how many draws, or 0 for none
    correction : the log ratio of the wanted prior to the kernel's, if they differ
    """

    draws: int
    sweeps: int = 1
    adapt: bool = False
    stride: int = 0
    correction: Callable[[Array], float] | None = None


@dataclass(frozen=True)
class Record:
    """The final state, the variances and beta by draw, the effects' sums, and the effects kept."""

    state: State
    trace: Array
    sums: Array
    kept: Array


def advance(plan: Plan, stage: Stage, start: State, tick: Callable[[int], None] | None = None) -> Record:
    """Run a stage. `start` is not changed, so a task that is run again gives the same result.

    The kernel is left about twenty times a second, to call `tick` with the draws made since.
    """
    state, work = copy.deepcopy(start), plan.new_work()
    levels = len(plan.shared.level_total)
    trace = np.empty((stage.draws, len(state.variances) + len(state.effects) - levels))
    sums = np.zeros((2, levels if plan.shared.draws_effects and not stage.adapt else 0))
    slots = np.full(stage.draws, -1)
    if stage.stride:
        slots[:: stage.stride] = np.arange(len(slots[:: stage.stride]))
    kept = np.empty((slots.max(initial=-1) + 1, levels))

    def call(rows: slice, sweeps: int, totals: Array, backwards: bool = False) -> None:
        moving = (state.variances, state.effects, state.widths, state.rng, sweeps, stage.adapt, backwards)
        _kernel.run(plan.packed, plan.shared, work, *moving, trace[rows], totals, kept, slots[rows])

    step = 1 if stage.correction else max(int(_NANOSECONDS_PER_CALL / (plan.cost * stage.sweeps)), 1)
    weight = stage.correction(state.variances) if stage.correction else 0.0
    for first in range(0, stage.draws, step):
        rows = slice(first, first + step)
        if stage.correction is None:
            call(rows, stage.sweeps, sums)
        else:
            # Scanning in a random direction makes the sweep reversible, and so a Metropolis proposal.
            before = state.variances.copy(), state.effects.copy()
            call(rows, stage.sweeps, np.zeros((2, 0)), backwards=bool(state.rng.random() < 0.5))
            proposed = stage.correction(state.variances)
            if proposed + state.rng.exponential() > weight:
                weight = proposed
            else:
                state.variances, state.effects = before
            call(rows, 0, sums)
        if tick:
            tick(len(trace[rows]))
    return Record(state, trace, sums, kept)
