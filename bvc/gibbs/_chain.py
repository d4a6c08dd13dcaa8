"""One chain: a step maps a state to a state, wherever it runs."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from bvc._support.arrays import Array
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
    jumps, proposal : the independence steps in a sweep, if any, and the table that they draw from
    """

    draws: int
    sweeps: int = 1
    adapt: bool = False
    stride: int = 0
    correction: Callable[[Array], float] | None = None
    jumps: int = 0
    proposal: Array = field(default_factory=lambda: np.empty(0))


@dataclass(frozen=True)
class Record:
    """The final state, the variances and traced effects by draw, the effects' sums, and the effects kept."""

    state: State
    trace: Array
    sums: Array
    kept: Array


def advance(plan: Plan, stage: Stage, start: State, tick: Callable[[int], None] | None = None) -> Record:
    """Run a stage. `start` is not changed, so a task that is run again gives the same result.

    The kernel is left about twenty times a second, to call `tick` with the draws made since.
    """
    state, shared = copy.deepcopy(start), plan.shared
    levels = shared.n_levels
    if (len(state.variances), len(state.effects), len(state.widths)) != (
        shared.n_terms + 1,
        levels + shared.n_fixed,
        len(plan.moves),
    ):
        raise AssertionError("the state does not belong to this plan")  # the kernel checks no bounds
    trace, sums = np.empty((stage.draws, shared.n_terms + 1 + shared.n_traced)), np.zeros((2, levels))
    kept = np.empty((len(range(0, stage.draws, stage.stride)) if stage.stride else 0, levels))
    scratch = {name: np.zeros(length) for name, length in plan.scratch.items()}
    proposal = np.ascontiguousarray(stage.proposal, dtype=float)
    work = _kernel.Work(state.variances, state.effects, state.widths, proposal, trace, sums, kept, **scratch)
    records = [_kernel.addresses(record) for record in (shared, work, *plan.blocks)]
    tables, tally = _kernel.addresses(records), bool(shared.draws_effects) and not stage.adapt

    at_once = max(int(_NANOSECONDS_PER_CALL / plan.cost), 1)
    step = 1 if stage.correction else max(at_once // stage.sweeps, 1)
    weight = stage.correction(state.variances) if stage.correction else 0.0
    for first in range(0, stage.draws, step):
        stop, sweeps = min(first + step, stage.draws), stage.sweeps
        if stage.correction:
            # Scanning in a random direction makes the sweep reversible, and so a Metropolis proposal.
            before = state.variances.copy(), state.effects.copy()
            backwards = bool(state.rng.random() < 0.5)
            _kernel.run(tables, state.rng, first, stop, sweeps, 0, False, backwards, False, 0)
            proposed, sweeps = stage.correction(state.variances), 0
            if proposed + state.rng.exponential() > weight:
                weight = proposed
            else:
                state.variances[:], state.effects[:] = before
        while sweeps > at_once:
            _kernel.run(tables, state.rng, first, stop, at_once, stage.jumps, stage.adapt, False, False, 0)
            sweeps -= at_once
            if tick:
                tick(0)
        _kernel.run(
            tables, state.rng, first, stop, sweeps, stage.jumps, stage.adapt, False, tally, stage.stride
        )
        if tick:
            tick(stop - first)
    return Record(state, trace, sums, kept)
