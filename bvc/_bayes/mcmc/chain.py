"""One chain: a stage maps a state to a state, wherever it runs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bvc._bayes.mcmc.plan import Plan
from bvc._bayes.mcmc.steps import sweep
from bvc._bayes.mcmc.steps.metropolis import KNOTS, Proposal
from bvc._bayes.mcmc.steps.randomness import copy_of, stream_of
from bvc._bayes.mcmc.steps.shelf import shelf_for, shelved_call
from bvc._bayes.mcmc.steps.target import Correction
from bvc._support.arrays import Array
from bvc._support.threads import serial_blas

_NANOSECONDS_PER_CALL = 5e7
_NUMBERS_AT_ONCE = 300_000
_NO_PROPOSAL = Proposal(np.empty(0), np.empty((0, 0, KNOTS)), np.empty((0, 0, 0)), 0)


@dataclass
class State:
    """All that a chain carries from draw to draw.

    Attributes
    ----------
    variances : the exponentials of the coordinates of `Parameters.unconstrain`
    effects : the working effects, and then beta
    widths : those of the slices, by block
    normals, interweaving : for a family, e and the widths of `Correction`
    """

    variances: Array
    effects: Array
    widths: list[Array]
    normals: Array
    interweaving: Array
    rng: np.random.Generator

    def copy(self) -> State:
        """One that shares nothing with this."""
        widths = [each.copy() for each in self.widths]
        return State(
            self.variances.copy(),
            self.effects.copy(),
            widths,
            self.normals.copy(),
            self.interweaving.copy(),
            copy_of(self.rng),
        )


@dataclass(frozen=True)
class Stage:
    """A stretch of draws.

    Attributes
    ----------
    sweeps : sweeps per draw
    adapt : whether the slice widths are tuned; the effects are recorded only when they are not
    stride : keep the effects of every how many draws, or 0 for none
    earlier_draws : those that this stage continues, from which the stride counts
    reweighting : the log ratio of the wanted prior to the compiled one, if they differ
    steps, proposal, slice_share : a sweep's Metropolis steps, their proposal, and the share of slice sweeps
    autoregressive_share, reach : as in `sweep.Schedule`
    """

    draws: int
    sweeps: int = 1
    adapt: bool = False
    stride: int = 0
    earlier_draws: int = 0
    reweighting: Callable[[Array], float] | None = None
    steps: int = 0
    proposal: Proposal = _NO_PROPOSAL
    slice_share: float = 1.0
    autoregressive_share: float = 0.0
    reach: float = 1.0


@dataclass(frozen=True)
class Record:
    """What a stage leaves.

    Attributes
    ----------
    trace : for each draw, the variances and then the plan's traced effects
    sums, kept : the sums of the random effects and of their squares, and their draws at the stride
    counts : the independence steps tried and accepted, and then the same for the autoregressive ones
    chances, row_sums, curvatures : for a family, `chances`, `sums` and `curvatures` of `FamilyRows`
    """

    state: State
    trace: Array
    sums: Array
    kept: Array
    counts: Array
    chances: Array
    row_sums: Array
    curvatures: Array

    def followed_by(self, later: Record, thinning: int) -> Record:
        """The draws of both, where the later stage had a stride `thinning` times as long."""
        trace, kept = np.vstack([self.trace, later.trace]), np.vstack([self.kept[::thinning], later.kept])
        return replace(later, trace=trace, sums=self.sums + later.sums, kept=kept)


def advance(plan: Plan, stage: Stage, start: State, tick: Callable[[int], None] | None = None) -> Record:
    """Run a stage. `start` is not changed, so a task that is run again gives the same result.

    The compiled code is left about twenty times a second, to call `tick` with the draws made since.
    """
    levels = plan.levels if plan.draws_effects and not stage.adapt else 0
    chain = _Running(plan, stage, start.copy(), np.append(plan.traced, np.arange(levels)))
    width, sums = len(start.variances) + len(plan.traced), np.zeros((2, levels))
    trace = np.empty((stage.draws, width))
    skipped = -stage.earlier_draws % stage.stride if stage.stride else 0
    kept = np.empty((len(range(skipped, stage.draws, stage.stride)) if stage.stride else 0, levels))
    at_once = max(int(_NANOSECONDS_PER_CALL / plan.cost), 1)
    step = (
        1 if stage.reweighting else max(min(at_once // stage.sweeps, _NUMBERS_AT_ONCE // (width + levels)), 1)
    )
    batch = np.empty((min(step, stage.draws), width + levels))
    with serial_blas():
        for first in range(0, stage.draws, step):
            rows = batch[: stage.draws - first]
            for done in range(0, stage.sweeps, at_once):
                chain.draw(rows, min(stage.sweeps - done, at_once))
                if tick:
                    tick(len(rows) if done + at_once >= stage.sweeps else 0)
            trace[first : first + step], effects = rows[:, :width], rows[:, width:]
            if levels:
                effects = effects if plan.to_formula is None else effects @ plan.to_formula.T
                sums[0] += effects.sum(axis=0)
                sums[1] += np.einsum("ij,ij->j", effects, effects)
            if stage.stride:
                strided = effects[(skipped - first) % stage.stride :: stage.stride]
                place = len(range(skipped, first, stage.stride))
                kept[place : place + len(strided)] = strided
    of_rows = (
        (chain.rows.chances, chain.rows.sums, chain.rows.curvatures[1:]) if chain.rows else np.empty((3, 0))
    )
    return Record(chain.state, trace, sums, kept, chain.arrays.counts, *of_rows)


class _Running:
    """A chain with its own scratch space."""

    def __init__(self, plan: Plan, stage: Stage, state: State, traced: Array) -> None:
        moves = [len(each.places) for each in plan.moves]
        if (len(state.effects), list(map(len, state.widths))) != (plan.levels + plan.coefficients, moves):
            raise AssertionError("the state does not belong to this plan")  # compiled code checks no bounds
        self.stage, self.state, self.stream = stage, state, stream_of(state.rng)
        self.blocks = [
            planned.for_chain(widths) for planned, widths in zip(plan.blocks, state.widths, strict=True)
        ]
        if plan.earlier:
            attached = [plan.earlier.attached(block) for block in self.blocks]
            self.blocks, self._earlier = [block for block, _ in attached], attached
        self.rows = None
        if plan.approximation:
            from bvc._bayes.mcmc.steps.split_hmc import step

            density = self.blocks[0].density
            self.rows = plan.approximation.for_chain(
                density, state.normals, state.effects, stage.adapt, stage.draws
            )
            self._rows_on_shelf = shelf_for([self.rows])[0]
            correction = Correction(
                *shelved_call(step, self.rows, self._rows_on_shelf), np.zeros(1), state.interweaving
            )
            self.blocks[0] = self.blocks[0]._replace(density=density._replace(correction=correction))
        candidate, scores, position = np.empty((3, len(state.variances)))
        self.arrays = sweep.Chain(
            state.variances, state.effects, traced, candidate, scores, position, np.zeros(4, np.int64)
        )
        self.shelf = shelf_for(self.blocks)
        self.log_density = np.nan
        self.log_ratio = stage.reweighting(state.variances) if stage.reweighting else 0.0

    def draw(self, rows: Array, sweeps: int) -> None:
        """Fill rows of the trace, with this many sweeps each."""
        if self.stage.reweighting is None:
            self.log_density = self._update(rows, sweeps, self.log_density)
        else:
            self._draw_reweighted(self.stage.reweighting, rows, sweeps)

    def _draw_reweighted(self, reweighting: Callable[[Array], float], rows: Array, sweeps: int) -> None:
        """Scanning in a random direction makes the sweeps reversible, and so a Metropolis proposal."""
        state = self.state
        before = state.variances.copy(), state.effects.copy()
        self._update(rows, sweeps, np.nan, backwards=bool(state.rng.random() < 0.5))
        proposed = reweighting(state.variances)
        if proposed + state.rng.exponential() > self.log_ratio:
            self.log_ratio = proposed
        else:
            state.variances[:], state.effects[:] = before
            rows[:] = np.append(state.variances, state.effects[self.arrays.traced])

    def _update(self, rows: Array, sweeps: int, current: float, backwards: bool = False) -> float:
        stage = self.stage
        schedule = sweep.Schedule(
            sweeps,
            stage.steps,
            stage.slice_share,
            stage.autoregressive_share,
            stage.reach,
            stage.adapt,
            backwards,
        )
        arguments = (self.shelf, stage.proposal, schedule, self.arrays, rows, current, self.stream)
        return float(sweep.run(self.blocks[0], *arguments))
