"""Warm-up: it starts the chains, and settles the moves, the jumps and the sweeps per draw."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bvc._bayes.samplers.conditional import effects_at
from bvc._bayes.samplers.gibbs import proposals
from bvc._bayes.samplers.gibbs.chain import Record, Stage, State
from bvc._bayes.samplers.gibbs.jumps import Proposal
from bvc._bayes.samplers.gibbs.moves import FIRST_WIDTH
from bvc._bayes.samplers.gibbs.plan import CHEAP_SWEEP, EVALUATIONS_PER_SLICE, Plan
from bvc._bayes.samplers.modes import WIDE, Mode, that_matter
from bvc._design.simulation import draw_effects
from bvc._likelihood.deviance import Likelihood
from bvc._likelihood.start import rough_variances
from bvc._support.arrays import Array, column_ranks

Runner = Callable[[Stage, list[State]], list[Record]]

TRIAL_DRAWS = 100
_AFFORDABLE_SWEEP = 3 * CHEAP_SWEEP
_GOOD_ACCEPTANCE = 0.65
NEARLY_NORMAL = 0.8  # an acceptance at which the draws have nothing to add to the curvature
_ONE_JUMP_SUFFICES = 0.85  # a second one would double the work for a third more effective draws
_DF, _FLARE = 20, 1.5  # a long tail lies along one axis, so flared margins meet it better than a heavy t
_MOST_SWEEPS_WITH_JUMPS = 2  # a slower warm-up has seen too little of the posterior to propose from
_BATCH = 25


def first_state(
    likelihood: Likelihood, plan: Plan, modes: list[Mode], number: int, rng: np.random.Generator
) -> State:
    """A dispersed start about a mode, or about the data's rough values if the modes are not known."""
    design = likelihood.design
    parameters, widths = design.parameters, [block.moves.widths.copy() for block in plan.blocks]
    if modes:
        mode = that_matter(modes)[number % len(that_matter(modes))]
        centre, spread = (
            mode.centre,
            np.clip(1.5 * mode.root @ rng.standard_normal(parameters.estimated), -2, 2),
        )
        for block, own in zip(plan.blocks, widths, strict=True):
            np.minimum(own, 10 * mode.sds[block.moves.own], out=own)
    else:
        centre, spread = (
            parameters.unconstrain(rough_variances(design)),
            rng.uniform(-1.5, 1.5, parameters.estimated),
        )
    effects = np.zeros(plan.levels + plan.coefficients)
    if modes and not plan.is_joint:  # stray effects would throw the chain out of its mode
        effects = effects_at(likelihood, parameters.constrain(centre), rng)
    elif not plan.is_joint:
        # The effects are dispersed too: chains must disagree where a crossing is weakly connected.
        effects[: plan.levels] = np.concatenate(draw_effects(design, parameters.constrain(centre), rng))
    return State(np.exp(centre + spread), effects, widths, rng)


def warm_up(run: Runner, plan: Plan, modes: list[Mode], states: list[State], draws: int) -> list[Record]:
    """Tune the slices. A lone block takes few of them if it is costly or nearly normal, and jumps instead."""
    stage = Stage(draws // 3, adapt=True)
    if plan.is_joint and (plan.cost > _AFFORDABLE_SWEEP or len(modes) > 1 or modes[0].sds.max() < WIDE):
        stage = replace(stage, jumps=2, proposal=proposals.from_modes(modes), slice_share=1 / 8)
    records = run(stage, states)
    if len(modes) == 1 and _acceptance(records) > NEARLY_NORMAL:
        stage = replace(stage, jumps=1, slice_share=1 / 16)
    elif len(modes) == 1 and _acceptance(records) < 0.3:
        stage = replace(stage, jumps=0)
    elif stage.jumps:
        stage = replace(stage, proposal=_refitted(modes, records), slice_share=1 / 2)
    return run(replace(stage, draws=draws - draws // 3), with_trades(plan, records))


def with_jumps(run: Runner, plan: Plan, modes: list[Mode], records: list[Record], final: Stage) -> Stage:
    """The final stage with jumps, if they beat slices or if there are modes to move between."""
    count = len(modes[0].centre)
    if len(modes) == 1 and sweeps_wanted(plan, records) > _MOST_SWEEPS_WITH_JUMPS:
        return final
    proposal, acceptance = proposals.from_modes(modes), _acceptance(records)
    if acceptance <= NEARLY_NORMAL or len(modes) > 1:
        proposal = _refitted(modes, records)
        trial = Stage(TRIAL_DRAWS, jumps=1, proposal=proposal, slice_share=0.0)
        acceptance = _acceptance(run(trial, [record.state for record in records]))
    jumps = proposals.jumps_wanted(acceptance, 0.03 if plan.cost <= _AFFORDABLE_SWEEP else 0.1)
    if len(modes) == 1 and acceptance > _ONE_JUMP_SUFFICES and plan.cost <= CHEAP_SWEEP:
        jumps = 1
    most = EVALUATIONS_PER_SLICE * count
    if len(modes) == 1 and 2 * jumps > most:
        return final
    # Some sweeps stay slices, to free a chain from a place that the proposal seldom visits.
    share = 1 / 64 if acceptance > 0.9 else 1 / 32 if acceptance > _GOOD_ACCEPTANCE else 1 / 8
    return replace(final, jumps=int(min(jumps, most)), proposal=proposal, slice_share=share)


def _refitted(modes: list[Mode], records: list[Record]) -> Proposal:
    count = len(modes[0].centre)
    logs = np.log(np.vstack([record.trace[:, :count] for record in records]))
    return (
        proposals.from_draws(modes, logs, _DF, _FLARE)
        if len(modes) == 1
        else proposals.from_draws(modes, logs)
    )


def _acceptance(records: list[Record]) -> float:
    tried, accepted = np.sum([record.jump_counts[:2] for record in records], axis=0)
    return float(accepted / max(tried, 1))


def with_trades(plan: Plan, records: list[Record]) -> list[State]:
    """Switch on the moves at a fixed sum for the pairs of variances that trade off against each other."""
    count = len(records[0].state.variances)
    late = np.vstack([record.trace[len(record.trace) // 3 :, :count] for record in records])
    if len(late) < 40:
        return [record.state for record in records]
    correlations = np.atleast_2d(np.corrcoef(column_ranks(late), rowvar=False))
    states = []
    for record in records:
        widths = []
        for (own, partner, *_), tuned in zip(
            (b.moves for b in plan.blocks), record.state.widths, strict=True
        ):
            widths.append(np.where((partner >= 0) & (correlations[own, partner] < -0.25), FIRST_WIDTH, tuned))
        states.append(replace(record.state, widths=widths))
    return states


def sweeps_wanted(plan: Plan, records: list[Record]) -> float:
    """Sweeps per draw for about 0.4 effective draws each."""
    efficiency = efficiency_of([record.trace for record in records])
    if not efficiency:
        return math.inf
    return (
        math.ceil(0.45 / efficiency) if efficiency < (0.4 if plan.cost <= _AFFORDABLE_SWEEP else 0.3) else 1
    )


def efficiency_of(traces: list[Array]) -> float:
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
