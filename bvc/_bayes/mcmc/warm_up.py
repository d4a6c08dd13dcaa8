"""Warm-up. It starts the chains, and in three rounds settles every step of a sweep.

A sweep by slices takes four evaluations a parameter. So a lone block mostly takes Metropolis steps from
the start, and their own draws improve their proposal. A family's normal approximation is refitted too.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bvc._bayes.draws.effects import effects_at
from bvc._bayes.mcmc import proposals
from bvc._bayes.mcmc.chain import Record, Stage, State
from bvc._bayes.mcmc.moves import FIRST_WIDTH
from bvc._bayes.mcmc.plan import CHEAP_SWEEP, EVALUATIONS_PER_SLICE, Plan
from bvc._bayes.mcmc.stretch import Stretch, fitted_stretch
from bvc._bayes.modes.search import WIDE, Mode, inside, that_matter
from bvc._bayes.priors.density import Density
from bvc._design.simulation import draw_effects
from bvc._likelihood.objective import Likelihood
from bvc._support.arrays import Array, column_ranks

Runner = Callable[[Plan, Stage, list[State]], list[Record]]

_NEARLY_NORMAL = 0.8  # an acceptance at which the draws have nothing to add to the curvature
_ONE_STEP_SUFFICES = 0.85  # a second one would double the work for a third more effective draws
# The share of sweeps by slices. No proposal follows a long shoulder well, and slices free a chain from it.
_WITH_A_SHOULDER, _WITH_A_SLIGHT_SHOULDER, _IF_WIDE, _IF_NARROW = 1 / 4, 1 / 12, 1 / 32, 1 / 128
_MOST_ACCEPTED = 0.68
# A rare tail lies along one axis, so it is better met by flared margins than by few degrees of freedom.
_LEAST_DF, _FLARE = 20, 2.0
_FEW_PARAMETERS = 3  # with more, a heavy tail on every axis wastes too many steps
_COSTLY_EVALUATION = 1e6  # nanoseconds
_DRAWS_A_PARAMETER = 20  # fewer would only add noise to the curvature
_BEST_AUTOREGRESSIVE_RATE = 0.4
_FAIR_RATE = 0.15
_FIRST_INTERWEAVING, _USEFUL_INTERWEAVING, _NEEDS_NO_INTERWEAVING = 0.3, 0.9, 0.5
_BATCH = 25


def first_state(
    likelihood: Likelihood,
    density: Density,
    plan: Plan,
    modes: list[Mode],
    number: int,
    rng: np.random.Generator,
) -> State:
    """A dispersed start about a mode, or about the data's rough values if the modes are not known."""
    design = likelihood.design
    parameters, widths = design.parameters, [moves.widths.copy() for moves in plan.moves]
    if modes:
        mode = that_matter(modes)[number % len(that_matter(modes))]
        centre = mode.centre
        spread = np.clip(1.5 * mode.root @ rng.standard_normal(parameters.estimated), -2, 2)
        for moves, of_block in zip(plan.moves, widths, strict=True):
            np.minimum(of_block, 10 * mode.sds[moves.places], out=of_block)
    else:
        centre = parameters.unconstrain(density.inside(parameters, likelihood.rough))
        spread = rng.uniform(-1.5, 1.5, parameters.estimated)
    effects = np.zeros(plan.levels + plan.coefficients)
    if modes and not plan.is_joint:  # stray effects would throw the chain out of its mode
        effects = effects_at(likelihood, parameters.constrain(centre), rng)
    elif not plan.is_joint:
        # The effects are dispersed too: chains must disagree where a crossing is weakly connected.
        effects[: plan.levels] = np.concatenate(draw_effects(design, parameters.constrain(centre), rng))
    normals, interweaving = np.empty((2, 0))
    if plan.approximation:
        normals = 0.5 * rng.standard_normal(len(effects))
        interweaving = _FIRST_INTERWEAVING * parameters.is_variance[: parameters.estimated]
    return State(
        np.exp(inside(parameters, density, centre + spread)), effects, widths, normals, interweaving, rng
    )


def warm_up(
    run: Runner, plan: Plan, modes: list[Mode], states: list[State], draws: int
) -> tuple[Plan, Stage, list[Record]]:
    """The plan and the stage to go on with, and the last round's records. Without `modes` it takes slices."""
    stage, tuner = Stage(0, adapt=True), _Tuner(plan, modes) if modes else None
    stage = tuner.first(stage) if tuner else stage
    for number, length in enumerate(np.diff([0, draws // 5, 3 * draws // 5, draws]).tolist()):
        records = run(plan, replace(stage, draws=length), states)
        states = _with_trades(plan, records) if number else [record.state for record in records]
        if plan.approximation and length:
            trajectories, chances = np.sum([record.chances for record in records], axis=0)
            row_sums = np.sum([record.row_sums for record in records], axis=0)
            others = plan.evaluations(stage.steps, stage.slice_share)
            refitted = plan.approximation.refitted(row_sums, (chances + 0.5) / (trajectories + 1), 1 + others)
            plan = plan.with_approximation(replace(refitted, stretch=_stretch(plan, records)))
        if tuner and stage.steps:
            stage = tuner.after_round(number, stage, records)
            states = tuner.with_useful_interweaving(states) if number == 1 else states
    stage = tuner.last(stage) if tuner and stage.steps else stage
    records = [replace(record, state=state) for record, state in zip(records, states, strict=True)]
    return plan, replace(stage, adapt=False), records


def _stretch(plan: Plan, records: list[Record]) -> Stretch | None:
    """Where there are several modes, each has an approximation of its own instead."""
    assert plan.approximation
    if len(plan.approximation.modes) > 1:
        return None
    parameters = plan.approximation.likelihood.design.parameters
    return fitted_stretch(
        np.flatnonzero(parameters.is_variance[: parameters.estimated]),
        np.vstack([record.trace for record in records]),
        np.concatenate([record.curvatures for record in records]),
        len(plan.approximation.offset),
    )


class _Tuner:
    """Of the Metropolis steps of a lone block."""

    def __init__(self, plan: Plan, modes: list[Mode]) -> None:
        self.modes, self.count = modes, len(modes[0].centre)
        self.is_wide = max(mode.sds.max() for mode in modes) > WIDE
        self.by_slices = EVALUATIONS_PER_SLICE * self.count
        self.is_costly = plan.cost > self.by_slices * _COSTLY_EVALUATION
        self.is_slow_family = plan.approximation is not None and plan.cost > CHEAP_SWEEP
        self.df = max(_LEAST_DF, self.count + self.count % 2)
        self.logs, self.rate, self.best_rate = np.empty((0, self.count)), 0.0, 0.0
        self.best = proposals.from_modes(modes)
        if not self.is_wide and len(modes) == 1 and self.count > _FEW_PARAMETERS:
            self.best = self.best._replace(df=max(self.df, self.best.df))

    def first(self, stage: Stage) -> Stage:
        return replace(
            stage,
            steps=1 if self.is_costly else 3,
            proposal=self.best,
            autoregressive_share=0.25 * (len(self.modes) == 1),
            slice_share=_WITH_A_SHOULDER if self.is_wide else _IF_NARROW,
        )

    def after_round(self, number: int, stage: Stage, records: list[Record]) -> Stage:
        # The first round still remembers the start, so it serves only the second.
        new = np.log(np.vstack([record.trace[:, : self.count] for record in records]))
        self.logs = np.vstack([self.logs, new]) if number > 1 else new
        tried, accepted = np.sum([record.counts for record in records], axis=0).reshape(2, 2).T
        self.rate, autoregressive_rate = (accepted + 0.5) / (tried + 1)
        has_enough = len(self.logs) >= _DRAWS_A_PARAMETER * self.count
        if self.rate < 0.7 * self.best_rate and not self.is_wide:  # the draws were too few to improve on it
            stage, self.rate = replace(stage, proposal=self.best), self.best_rate
        elif (self.is_wide or self.rate <= _NEARLY_NORMAL) and has_enough:
            self.best_rate, self.best = self.rate, stage.proposal
            shape = (self.df, _FLARE) if len(self.modes) == 1 else ()
            stage = replace(stage, proposal=proposals.from_draws(self.modes, self.logs, *shape))
        stage = self._with_enough_steps(stage, autoregressive_rate)
        if len(self.modes) > 1:  # no other step moves between them
            return replace(stage, steps=min(stage.steps, self.by_slices))
        # Later rounds have a better proposal, unless there are too many parameters to fit one.
        is_settled = number or 3 * len(self.logs) < _DRAWS_A_PARAMETER * self.count
        # A family's effects hold slices back as much as steps. And its mode, which is Laplace's, may lie so
        # far off that only the last round has a fair proposal.
        keeps_steps = self.is_slow_family and has_enough and (number < 2 or self.rate > _FAIR_RATE)
        if stage.steps > self.by_slices and is_settled and not keeps_steps:
            return replace(stage, steps=0, slice_share=1.0)
        return replace(stage, steps=min(stage.steps, self.by_slices // 2))

    def _with_enough_steps(self, stage: Stage, autoregressive_rate: float) -> Stage:
        """Enough for about one fresh start in a sweep, at the rates of acceptance."""
        rate = self.rate
        reach = min(stage.reach * math.sqrt(autoregressive_rate / _BEST_AUTOREGRESSIVE_RATE), 1.0)
        share = (0.1 if rate > _NEARLY_NORMAL else 0.25 if rate > 0.3 else 0.8) * (len(self.modes) == 1)
        forgotten = 1 - math.sqrt(1 - (0.75 * stage.reach) ** 2)
        progress = (1 - share) * rate + share * autoregressive_rate * forgotten
        # Uneven weights hold a chain for longer than their mean rate shows.
        wanted = (0.9 if self.is_costly else 1.4) * (2 if rate < 0.55 or len(self.modes) > 1 else 1)
        steps = 1 if rate > _ONE_STEP_SUFFICES and len(self.modes) == 1 else max(round(wanted / progress), 1)
        return replace(stage, steps=steps, autoregressive_share=share, reach=reach)

    def with_useful_interweaving(self, states: list[State]) -> list[State]:
        """Switch off the steps that hardly move their variance; or all, if others do well."""
        if not (len(states[0].interweaving) and len(self.logs)):
            return states
        is_useful = np.mean(
            [state.interweaving for state in states], axis=0
        ) > _USEFUL_INTERWEAVING * self.logs.std(axis=0)
        is_useful &= self.rate < _NEEDS_NO_INTERWEAVING
        return [replace(state, interweaving=state.interweaving * is_useful) for state in states]

    def last(self, stage: Stage) -> Stage:
        least = _IF_WIDE if self.is_wide else _IF_NARROW
        if any(mode.has_shoulder for mode in self.modes):  # if most steps are accepted, it holds little mass
            least = _WITH_A_SLIGHT_SHOULDER if self.rate > _MOST_ACCEPTED else _WITH_A_SHOULDER
        in_proportion = min(
            (stage.steps - 1) / self.by_slices / (8 if self.is_costly else 2), _WITH_A_SHOULDER
        )
        return replace(stage, slice_share=max(least, in_proportion))


def _with_trades(plan: Plan, records: list[Record]) -> list[State]:
    """Switch on the moves at a fixed sum for the pairs of variances that trade off against each other."""
    count = len(records[0].state.variances)
    late = np.vstack([record.trace[len(record.trace) // 3 :, :count] for record in records])
    if len(late) < 40 or not count:
        return [record.state for record in records]
    correlations = np.atleast_2d(np.corrcoef(column_ranks(late), rowvar=False))
    trades = [
        (moves.partner >= 0) & (correlations[moves.places, moves.partner] < -0.25) for moves in plan.moves
    ]
    return [
        replace(
            record.state,
            widths=[
                np.where(is_on & (tuned == 0), FIRST_WIDTH, tuned)
                for is_on, tuned in zip(trades, record.state.widths, strict=True)
            ],
        )
        for record in records
    ]


def sweeps_wanted(plan: Plan, records: list[Record]) -> float:
    """Sweeps per draw for about 0.4 effective draws each."""
    if not (efficiency := _efficiency([record.trace for record in records])):
        return math.inf
    enough = 0.4 if plan.cost <= CHEAP_SWEEP and not plan.approximation else 0.3
    return math.ceil(0.45 / efficiency) if efficiency < enough else 1


def _efficiency(traces: list[Array]) -> float:
    """Effective draws in a draw, by batch means of the slowest quantity's ranks; 0 for a very slow chain."""
    trace = np.stack([each[len(each) % _BATCH :] for each in traces])
    if trace.shape[2] > 40:  # the variances come first and the watched effects last
        trace = np.concatenate([trace[..., :20], trace[..., -20:]], axis=-1)
    if trace.shape[0] * trace.shape[1] < 6 * _BATCH:
        return 1.0
    ranks = column_ranks(trace.reshape(-1, trace.shape[2]))
    means = ranks.reshape(-1, _BATCH, trace.shape[2]).mean(axis=1)
    efficiency = float((ranks.var(axis=0) / (_BATCH * means.var(axis=0, ddof=1) + 1e-300)).min())
    return 0.0 if efficiency < 3 / _BATCH else efficiency  # batches flatter such a chain
