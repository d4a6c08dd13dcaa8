"""Warm-up for a structured model with one mode and all effects integrated out.

It has more parameters than a model of intercepts, and a sweep by slices takes four evaluations for each. So
jumps and hops do most of the work from the start, and their own draws improve their proposal.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from bvc._bayes.samplers.gibbs import proposals
from bvc._bayes.samplers.gibbs.chain import Record, Stage, State
from bvc._bayes.samplers.gibbs.plan import EVALUATIONS_PER_SLICE, Plan
from bvc._bayes.samplers.gibbs.warm_up import NEARLY_NORMAL, Runner, with_trades
from bvc._bayes.samplers.modes import WIDE, Mode

# The share of sweeps by slices. No proposal follows a long shoulder well, and slices free a chain from it.
_WITH_A_SHOULDER, _WITH_A_SLIGHT_SHOULDER, _IF_WIDE, _IF_NARROW = 1 / 4, 1 / 12, 1 / 32, 1 / 128
_MOST_JUMPS = 0.68
# A rare tail lies along one axis, so it is better met by flared margins than by few degrees of freedom.
_LEAST_DF, _FLARE = 20, 2.0
_COSTLY_EVALUATION = 1e6  # nanoseconds
_DRAWS_A_PARAMETER = 20  # fewer would only add noise to the curvature
_BEST_HOP_RATE = 0.4


def warm_up_with_hops(
    run: Runner, plan: Plan, mode: Mode, states: list[State], draws: int
) -> tuple[list[Record], Stage]:
    """The last round's records, and the stage to go on with."""
    count, is_wide = len(mode.centre), mode.sds.max() > WIDE
    by_slices, df = EVALUATIONS_PER_SLICE * count, max(_LEAST_DF, count + count % 2)
    is_costly = plan.cost > by_slices * _COSTLY_EVALUATION
    proposal = proposals.from_modes([mode])
    proposal = proposal if is_wide else proposal._replace(df=max(df, proposal.df))
    stage = Stage(0, adapt=True, jumps=1 if is_costly else 3, proposal=proposal, hop_share=0.25)
    stage = replace(stage, slice_share=_WITH_A_SHOULDER if is_wide else _IF_NARROW)
    logs, jump_rate, best_rate, best = np.empty((0, count)), 0.0, 0.0, proposal
    for number, length in enumerate(np.diff([0, draws // 5, 3 * draws // 5, draws]).tolist()):
        records = run(replace(stage, draws=length), states)
        states = with_trades(plan, records) if number else [record.state for record in records]
        if not stage.jumps:
            continue
        # The first round still remembers the start, so it serves only the second.
        new = np.log(np.vstack([record.trace[:, :count] for record in records]))
        logs = np.vstack([logs, new]) if number > 1 else new
        tried, accepted = np.sum([record.jump_counts for record in records], axis=0).reshape(2, 2).T
        jump_rate, hop_rate = (accepted + 0.5) / (tried + 1)
        if jump_rate < 0.7 * best_rate and not is_wide:  # the draws were too few to improve on the curvature
            stage, jump_rate = replace(stage, proposal=best), best_rate
        elif (is_wide or jump_rate <= NEARLY_NORMAL) and len(logs) >= _DRAWS_A_PARAMETER * count:
            best_rate, best = jump_rate, stage.proposal
            stage = replace(stage, proposal=proposals.from_draws([mode], logs, df, _FLARE))
        stage = _retuned(stage, jump_rate, hop_rate, wanted=0.9 if is_costly else 1.4)
        # Later rounds have a better proposal, unless there are too many parameters to fit one.
        if stage.jumps > by_slices and (number or 3 * len(logs) < _DRAWS_A_PARAMETER * count):
            stage = replace(stage, jumps=0, slice_share=1.0)
        stage = replace(stage, jumps=min(stage.jumps, by_slices // 2))
    if stage.jumps:
        least = _IF_WIDE if is_wide else _IF_NARROW
        if mode.has_shoulder:  # if most jumps are accepted, it holds little of the mass
            least = _WITH_A_SLIGHT_SHOULDER if jump_rate > _MOST_JUMPS else _WITH_A_SHOULDER
        stage = replace(stage, slice_share=max(least, stage.jumps / by_slices / (8 if is_costly else 2)))
    records = [replace(record, state=state) for record, state in zip(records, states, strict=True)]
    return records, replace(stage, adapt=False)


def _retuned(stage: Stage, jump_rate: float, hop_rate: float, wanted: float) -> Stage:
    """Enough jumps and hops in a sweep to make `wanted` fresh starts, at these rates of acceptance."""
    reach = min(stage.reach * math.sqrt(hop_rate / _BEST_HOP_RATE), 1.0)
    hop_share = 0.1 if jump_rate > NEARLY_NORMAL else 0.25 if jump_rate > 0.3 else 0.8
    forgotten_in_a_hop = 1 - math.sqrt(1 - (0.75 * stage.reach) ** 2)
    progress = (1 - hop_share) * jump_rate + hop_share * hop_rate * forgotten_in_a_hop
    wanted *= (
        2 if jump_rate < 0.55 else 1
    )  # uneven weights hold a chain for longer than their mean rate shows
    return replace(stage, jumps=max(round(wanted / progress), 1), hop_share=hop_share, reach=reach)


def sweep_cost(plan: Plan, stage: Stage) -> float:
    """Roughly the nanoseconds of an average sweep of this stage."""
    by_slices = EVALUATIONS_PER_SLICE * stage.proposal.knots.shape[1]
    return plan.cost * (stage.slice_share + (1 - stage.slice_share) * stage.jumps / by_slices)
