"""Warm-up, in rounds that double in length. After each, the stand-in and the moves are refitted."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from bvc._bayes.samplers.families.chain import Kernel, TurnRecord, stacked_logs
from bvc._bayes.samplers.families.layout import StandInLayout
from bvc._bayes.samplers.gibbs import proposals
from bvc._bayes.samplers.gibbs.chain import Stage, State
from bvc._bayes.samplers.gibbs.jumps import Proposal
from bvc._bayes.samplers.modes import Mode
from bvc._support.arrays import Array

Runner = Callable[[Kernel, Stage, list[State]], list[TurnRecord]]

FIRST_KICKS, _MOST_KICKS = 6, 48
_ROUND_ENDS = np.array([0, 1, 2, 4, 8, 16]) / 16
_ROUNDS_BY_SLICES = 3
_FEWEST_FOR_A_FIT, _DRAWS_A_PARAMETER = 16, 20
_DF, _FLARE = 12, 2.0
_BEST_HOP_RATE, _GOOD_JUMP_RATE = 0.4, 0.5
_USEFUL_STRETCH = 0.9


def warm_up(
    run: Runner, layout: StandInLayout, kernel: Kernel, states: list[State], draws: int
) -> tuple[Kernel, Stage, list[State], list[TurnRecord]]:
    """The kernel and the stage to go on with, the chains' states, and the last round's records."""
    stage, records, logs = Stage(0, adapt=True), list[TurnRecord](), np.empty((0, len(kernel.moves.own)))
    for number, length in enumerate(np.diff((draws * _ROUND_ENDS).astype(int)).tolist()):
        if not length:
            continue
        records = run(kernel, replace(stage, draws=length), states)
        states, count = [record.state for record in records], length * len(records)
        if count < _FEWEST_FOR_A_FIT:
            continue
        centres, slopes, weights = np.sum([record.sums for record in records], axis=0) / count
        if np.isfinite([centres, slopes, weights]).all():
            kernel = replace(kernel, density=layout.density(centres, slopes, weights))
        if number:  # the first round still remembers the start
            logs = np.vstack([logs, stacked_logs(records)])
            kernel = replace(kernel, kicks=_best_kicks(kernel, stage, records))
        if number + 1 >= _ROUNDS_BY_SLICES and len(logs) >= _DRAWS_A_PARAMETER * logs.shape[1]:
            if stage.jumps:
                states = _with_useful_stretches(states, logs, _rates(records)[0])
            stage = replace(_retuned(kernel, stage, records), proposal=_proposal(logs))
    return kernel, replace(stage, adapt=False), states, records


def _best_kicks(kernel: Kernel, stage: Stage, records: list[TurnRecord]) -> int:
    """The error in the energy is normal, with an SD that falls as the square of the kicks."""
    acceptance = np.clip(np.mean([record.acceptance for record in records]), 1e-3, 1 - 1e-6)
    kicks = np.arange(max(kernel.kicks // 2, 1), min(3 * kernel.kicks, _MOST_KICKS) + 1)
    expected = 2 * special.ndtr(special.ndtri(acceptance / 2) * (kernel.kicks / kicks) ** 2)
    others = 1 + (stage.jumps or 2 * len(kernel.moves.own))
    # Rejections come in runs, so they cost more than their number shows.
    return int(kicks[np.argmax(expected**3 / (kicks + others))])


def _with_useful_stretches(states: list[State], logs: Array, jump_rate: float) -> list[State]:
    """Switch off those that move a variance only a small part of its way; or all, if jumps do well."""
    is_useful = np.mean([state.widths[1] for state in states], axis=0) > _USEFUL_STRETCH * logs.std(axis=0)
    is_useful &= jump_rate < _GOOD_JUMP_RATE
    return [replace(state, widths=[state.widths[0], state.widths[1] * is_useful]) for state in states]


def _proposal(logs: Array) -> Proposal:
    covariance = np.atleast_2d(np.cov(logs, rowvar=False)) + 1e-8 * np.eye(logs.shape[1])
    mode = Mode(logs.mean(axis=0), np.linalg.cholesky(covariance), 1.0)
    return proposals.from_draws([mode], logs, _DF, _FLARE)


def _rates(records: list[TurnRecord]) -> Array:
    """The rates at which jumps and hops were accepted."""
    tried, accepted = np.sum([record.jump_counts for record in records], axis=0).reshape(2, 2).T
    return (accepted + 0.5) / (tried + 1)


def _retuned(kernel: Kernel, stage: Stage, records: list[TurnRecord]) -> Stage:
    """Enough jumps and hops for about one fresh start in a sweep; or slices, if those are cheaper."""
    by_slices, has_correlations = 5 * len(kernel.moves.own), not kernel.moves.floors.all()
    if not stage.jumps:
        return replace(stage, jumps=2, hop_share=0.3, slice_share=1 / 4)
    jump_rate, hop_rate = _rates(records)
    hop_share = 0.1 if jump_rate > 0.5 else 0.3 if jump_rate > 0.2 else 0.8
    forgotten_in_a_hop = 1 - np.sqrt(1 - (0.75 * stage.reach) ** 2)
    progress = (1 - hop_share) * jump_rate + hop_share * hop_rate * forgotten_in_a_hop
    jumps = max(round(1.3 / progress), 1)
    reach = min(stage.reach * np.sqrt(hop_rate / _BEST_HOP_RATE), 1.0)
    # Some sweeps stay slices, to free a chain from a place that the proposal seldom visits.
    is_easy = jump_rate > _GOOD_JUMP_RATE and not has_correlations
    slice_share = 1.0 if jumps > by_slices else 1 / 16 if is_easy else 1 / 4
    return replace(
        stage, jumps=min(jumps, by_slices), hop_share=hop_share, reach=float(reach), slice_share=slice_share
    )
