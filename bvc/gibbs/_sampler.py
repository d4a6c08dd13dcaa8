"""Warm-up, which also settles the blocks, moves, jumps and sweeps per draw; then the draws."""

from __future__ import annotations

import functools
import math
import sys
from dataclasses import replace
from typing import Any

import numpy as np
from numba.core import event

from bvc._bayes.priors.density import Density, reference_log_density
from bvc._bayes.samplers.conditional import lazy_effects
from bvc._bayes.samplers.draws import Draws, Effects, RunSettings, effect_stride, moments
from bvc._bayes.samplers.options import GibbsOptions
from bvc._design.record import Design
from bvc._likelihood.start import rough_variances
from bvc._linalg.structure import dense_size
from bvc._support.arrays import Array
from bvc._support.errors import MethodError
from bvc._support.progress import Progress, available_cores
from bvc.gibbs import _kernel
from bvc.gibbs._chain import Record, Stage, State, advance
from bvc.gibbs._jumps import TRIAL_DRAWS, fit_proposal, jumps_wanted
from bvc.gibbs._plan import (
    EVALUATIONS_PER_MOVE,
    WATCHED_PER_TERM,
    Plan,
    blocked_plan,
    covering_chains,
    joint_plan,
)

MAX_JOINT = 2_000
_CHEAP_SWEEP = 1e5  # nanoseconds, as are the next two
_COSTLIEST_JOINT_SWEEP = 1e8
_COSTLIEST_DRAW = 2e7
_MOST_SWEEPS = 20
_MOST_SWEEPS_WITH_JUMPS = 2  # a slower warm-up has seen too little of the posterior to propose from
_BATCH = 25


def sample_gibbs(design: Design, density: Density, settings: RunSettings, options: GibbsOptions) -> Draws:
    """Run the chains. Every tuning choice is made before the first draw that is kept."""
    plan = _first_plan(design, density, options.collapse)
    cheap = plan.cost <= _CHEAP_SWEEP and not density.is_reference
    chains, executor, keep_effects = settings.chains, settings.executor, settings.keep_effects
    draws = settings.draws or (2500 if cheap else 1000)
    warmup = (500 if cheap else 300) if settings.warmup is None else settings.warmup
    effect_seed, *seeds = settings.seed.spawn(chains + 1)
    count, rough = len(design.components), rough_variances(design)
    states = [_initial_state(design, plan, rough, np.random.default_rng(each)) for each in seeds]
    correction = functools.partial(_reference_correction, design, density) if density.is_reference else None
    if executor is None:
        _load_kernel(plan, states[0])

    with Progress("Sampling", chains * (warmup + draws), settings.progress) as bar:

        def run(stage: Stage, starts: list[State]) -> list[Record]:
            step = functools.partial(advance, plan, stage)
            if executor is not None:
                return bar.map(step, starts, executor, each=stage.draws)
            # The reference prior's traces hold the interpreter, so threads would only queue for it.
            threads = 1 if stage.correction else options.threads or available_cores()
            return bar.in_threads(step, starts, threads)

        while True:
            records = run(Stage(warmup // 3, adapt=True), states)
            states = _with_trades(plan, records, count)
            records = run(Stage(warmup - warmup // 3, adapt=True), states)
            states, efficiency = [record.state for record in records], _efficiency(records)
            wanted = _sweeps_wanted(efficiency, plan.cost)
            if options.collapse != "auto" or len(plan.blocks) == 1 or not _joint_pays(design, plan, wanted):
                break
            plan = joint_plan(design, density)
            states = [replace(state, widths=_initial_widths(plan)) for state in states]
            bar.total += chains * warmup
        sweeps = int(options.thin or min(wanted, _MOST_SWEEPS, max(_COSTLIEST_DRAW // plan.cost, 1)))
        levels = int(design.sizes.sum())
        stride = effect_stride(chains, draws, levels, keep_effects) if plan.shared.draws_effects else 0
        final = Stage(draws, sweeps, stride=stride, correction=correction)
        if correction:
            states = [record.state for record in run(Stage(min(warmup, 30), correction=correction), states)]
        elif len(plan.blocks) == 1 and wanted <= _MOST_SWEEPS_WITH_JUMPS:
            proposal = fit_proposal(np.vstack([record.trace[:, :count] for record in records]))
            if proposal is not None:
                bar.total += chains * TRIAL_DRAWS
                trial = run(Stage(TRIAL_DRAWS, jumps=1, proposal=proposal), states)
                jumps = jumps_wanted(np.stack([record.trace[:, :count] for record in trial]))
                final = replace(final, jumps=jumps, proposal=proposal)
        records = run(final, states)

    trace = np.stack([record.trace for record in records])
    variances, beta, some = np.split(trace, [count, count + design.fixed.rank], axis=-1)
    watched = [
        (f"the effects of {design.components[at // WATCHED_PER_TERM]}", some[..., at])
        for at in range(some.shape[-1])
    ]
    if plan.shared.draws_effects:
        sums = np.sum([record.sums for record in records], axis=0)
        effects: Any = functools.partial(_stack, [r.kept for r in records], stride, sums, chains * draws)
    else:
        effects = lazy_effects(design, variances, beta, effect_seed, keep_effects)
    scheme = "all effects integrated out" if len(plan.blocks) == 1 else f"{len(plan.blocks)} blocks"
    return Draws(
        variances,
        beta,
        effects,
        f"gibbs ({scheme}{f', {sweeps} sweeps a draw' * (sweeps > 1)})",
        watched=watched,
    )


def _stack(kept: list[Array], stride: int, sums: Array, count: int) -> Effects:
    return Effects(np.stack(kept), stride, *moments(sums, count))


def _reference_correction(design: Design, density: Density, variances: Array) -> float:
    return reference_log_density(design, variances) - float(density.of_summands(variances))


def _first_plan(design: Design, density: Density, collapse: str) -> Plan:
    needs_joint = design.has_restricted_terms or density.is_reference
    if needs_joint and collapse == "blocks":
        raise MethodError("Restricted terms and Reference() need all effects integrated out: collapse='all'.")
    if len(covering_chains(design)) == 1 and not design.has_restricted_terms:
        return joint_plan(design, density)
    if needs_joint or collapse == "all":
        if dense_size(design) > MAX_JOINT:
            raise MethodError(
                f"Integrating out all effects needs a dense matrix of order {dense_size(design):,} at "
                f"every step; the limit is {MAX_JOINT:,}. Sample the unrestricted model with "
                "collapse='auto'; its total and ICCs mean the same."
            )
        return joint_plan(design, density)
    if collapse == "auto" and _joint_cost(design) <= 3 * _CHEAP_SWEEP:
        joint = joint_plan(design, density)
        if joint.cost <= 3 * _CHEAP_SWEEP:
            return joint
    return blocked_plan(design, density)


def _joint_cost(design: Design) -> float:
    """A lower bound on the cost of a joint sweep, known before it is laid out."""
    return EVALUATIONS_PER_MOVE * len(design.components) * (dense_size(design) ** 3 / 25)


def _joint_pays(design: Design, plan: Plan, sweeps: float) -> bool:
    return sweeps > 1 and _joint_cost(design) < min(sweeps * plan.cost, _COSTLIEST_JOINT_SWEEP)


def _initial_widths(plan: Plan) -> Array:
    return np.where(plan.moves[:, 1] < 0, 3.0, 0.0)


def _initial_state(design: Design, plan: Plan, rough: Array, rng: np.random.Generator) -> State:
    """Dispersed starts, in the effects too: chains must disagree where a crossing is weakly connected."""
    variances = rough * np.exp(rng.uniform(-1.5, 1.5, len(rough)))
    effects = np.repeat(np.sqrt(rough[:-1]), design.sizes) * rng.standard_normal(design.sizes.sum())
    return State(variances, np.pad(effects, (0, design.fixed.rank)), _initial_widths(plan), rng)


def _with_trades(plan: Plan, records: list[Record], count: int) -> list[State]:
    """Switch on the moves at a fixed sum for the pairs of variances that trade off against each other."""
    late = np.vstack([record.trace[len(record.trace) // 3 :, :count] for record in records])
    if len(late) < 40:
        return [record.state for record in records]
    correlations = np.atleast_2d(np.corrcoef(late.argsort(axis=0).argsort(axis=0), rowvar=False))
    own, partner = plan.moves.T
    trades = (partner >= 0) & (correlations[own, partner] < -0.25)
    return [replace(r.state, widths=np.where(trades, 3.0, r.state.widths)) for r in records]


def _efficiency(records: list[Record]) -> float:
    """Effective draws per draw for the slowest quantity, by batch means of ranks; 1 if it cannot be told."""
    trace = np.stack([record.trace[len(record.trace) % _BATCH :] for record in records])
    if trace.shape[2] > 40:  # the variances come first and the watched effects last
        trace = np.concatenate([trace[..., :20], trace[..., -20:]], axis=-1)
    if trace.shape[0] * trace.shape[1] < 6 * _BATCH:
        return 1.0
    ranks = trace.reshape(-1, trace.shape[2]).argsort(axis=0).argsort(axis=0)
    means = ranks.reshape(-1, _BATCH, trace.shape[2]).mean(axis=1)
    return float((ranks.var(axis=0) / (_BATCH * means.var(axis=0, ddof=1) + 1e-300)).min())


def _sweeps_wanted(efficiency: float, cost: float) -> float:
    """Sweeps per draw for about 0.4 effective draws each. Batches flatter a very slow chain."""
    if efficiency < 3 / _BATCH:
        return math.inf
    return math.ceil(0.45 / efficiency) if efficiency < (0.4 if cost <= 3 * _CHEAP_SWEEP else 0.3) else 1


class _CompileNotice(event.Listener):
    said = False

    def on_start(self, _: Any) -> None:
        if not self.said:
            self.said = True
            print("bvc: compiling the sampler. This happens once and takes a few seconds.", file=sys.stderr)

    def on_end(self, _: Any) -> None:
        pass


def _load_kernel(plan: Plan, state: State) -> None:
    """Compile the kernel, or load it from disk, in the main thread, where Ctrl-C reaches it."""
    if not _kernel.run.signatures:
        with event.install_listener("numba:compile", _CompileNotice()):
            advance(plan, Stage(1, sweeps=1), state)
