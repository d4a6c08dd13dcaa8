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
from bvc._bayes.samplers.modes import Mode
from bvc._support.parameters import Parameters

# A log variance or a log odds with a wider SD than this may have a long shoulder towards the boundary. No
# proposal follows those well, so slices must come often.
_WIDE_VARIANCE, _WIDE_ODDS = 0.4, 0.8
# A rare tail lies along one axis, so it is better met by flared margins than by few degrees of freedom.
_DF, _FLARE = 20, 2.0
_COSTLY_EVALUATION = 1e6  # nanoseconds
_MOST_JUMPS_A_PARAMETER = 6


def warm_up_with_hops(
    run: Runner, plan: Plan, parameters: Parameters, mode: Mode, states: list[State], draws: int
) -> tuple[list[Record], Stage]:
    """The last round's records, and the stage to go on with."""
    count = parameters.estimated
    is_wide = (mode.sds > np.where(parameters.is_variance, _WIDE_VARIANCE, _WIDE_ODDS)[:count]).any()
    is_costly = plan.cost > EVALUATIONS_PER_SLICE * count * _COSTLY_EVALUATION
    stage = Stage(0, jumps=1 if is_costly else 3, proposal=proposals.from_modes([mode]), hop_share=0.25)
    stage = replace(stage, adapt=True, slice_share=1 / 4 if is_wide else 1 / 128)
    first, second = draws // 5, 2 * draws // 5
    logs = np.empty((0, count))
    for number, length in enumerate((first, second, draws - first - second)):
        records = run(replace(stage, draws=length), states)
        states = with_trades(plan, records) if number else [record.state for record in records]
        # The first round still remembers the start, so it serves only the second.
        new = np.log(np.vstack([record.trace[:, :count] for record in records]))
        logs = np.vstack([logs, new]) if number > 1 else new
        tried_and_accepted = np.sum([record.jump_counts for record in records], axis=0).reshape(2, 2).T
        jump_rate, hop_rate = (tried_and_accepted[1] + 0.5) / (tried_and_accepted[0] + 1)
        if is_wide or jump_rate <= NEARLY_NORMAL:
            stage = replace(stage, proposal=proposals.from_draws([mode], logs, _DF, _FLARE))
        stage = _retuned(stage, jump_rate, hop_rate, count, wanted=0.9 if is_costly else 1.4)
    slices = min(max(stage.jumps / (EVALUATIONS_PER_SLICE * count), 1 / 8), 1 / 2) if is_wide else 1 / 128
    records = [replace(record, state=state) for record, state in zip(records, states, strict=True)]
    return records, replace(stage, adapt=False, slice_share=slices)


def _retuned(stage: Stage, jump_rate: float, hop_rate: float, count: int, wanted: float) -> Stage:
    """Enough jumps and hops in a sweep to make `wanted` fresh starts, at these rates of acceptance."""
    reach = min(stage.reach * math.sqrt(hop_rate / 0.4), 1.0)
    hop_share = 0.1 if jump_rate > NEARLY_NORMAL else 0.25 if jump_rate > 0.3 else 0.8
    forgotten_in_a_hop = 1 - math.sqrt(1 - (0.75 * reach) ** 2)
    progress = (1 - hop_share) * jump_rate + hop_share * hop_rate * forgotten_in_a_hop
    jumps = min(max(round(wanted / progress), 1), _MOST_JUMPS_A_PARAMETER * count)
    return replace(stage, jumps=jumps, hop_share=hop_share, reach=reach)


def sweep_cost(plan: Plan, stage: Stage) -> float:
    """Roughly the nanoseconds of an average sweep of this stage."""
    by_slices = EVALUATIONS_PER_SLICE * stage.proposal.knots.shape[1]
    return plan.cost * (stage.slice_share + (1 - stage.slice_share) * stage.jumps / by_slices)
