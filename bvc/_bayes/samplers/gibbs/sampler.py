"""The Gibbs sampler from start to end. Every tuning choice is made before the first draw that is kept."""

from __future__ import annotations

import functools
from dataclasses import replace

import numba
import numpy as np

from bvc._bayes.priors.density import Density, reference_log_density
from bvc._bayes.samplers.conditional import lazy_effects
from bvc._bayes.samplers.draws import Draws, Effects, RunSettings, effect_stride, moments
from bvc._bayes.samplers.gibbs import sweep
from bvc._bayes.samplers.gibbs.chain import Record, Stage, State, advance
from bvc._bayes.samplers.gibbs.hop_warm_up import sweep_cost, warm_up_with_hops
from bvc._bayes.samplers.gibbs.options import GibbsOptions
from bvc._bayes.samplers.gibbs.plan import (
    CHEAP_SWEEP,
    WATCHED_PER_TERM,
    Plan,
    first_plan,
    joint_costs_less,
    joint_plan,
)
from bvc._bayes.samplers.gibbs.randomness import new_generator
from bvc._bayes.samplers.gibbs.warm_up import Runner, first_state, sweeps_wanted, warm_up, with_jumps
from bvc._bayes.samplers.modes import (
    Mode,
    can_search,
    find_modes,
    modes_in_words,
    other_starts,
    that_matter,
    unsearched_caution,
)
from bvc._design.record import Design
from bvc._likelihood.deviance import Likelihood
from bvc._support.arrays import Array
from bvc._support.errors import BvcWarning, ConvergenceWarning, MethodError
from bvc._support.progress import Progress, available_cores

_COSTLIEST_DRAW = 2e7  # nanoseconds
_MOST_SWEEPS = 20
_MANY_DRAWS, _FEW_DRAWS = 2500, 1000
_CHEAP_DRAW = 4e5
_STRAYED = 50.0  # a squared distance in SDs, for each variance


def sample_gibbs(design: Design, density: Density, settings: RunSettings, options: GibbsOptions) -> Draws:
    """Find the modes, warm up, and run the chains."""
    likelihood = Likelihood(design, True, density.coefficients)
    plan, starts = first_plan(likelihood, density, options.collapse), other_starts(likelihood, density)
    # Blocks cannot jump, so they need the modes only if there may be several.
    modes = (
        find_modes(likelihood, density, starts)
        if plan.is_joint or (starts and can_search(likelihood))
        else []
    )
    may_switch = options.collapse == "auto" and not plan.is_joint
    if may_switch and len(that_matter(modes)) > 1 and joint_costs_less(likelihood):
        plan = joint_plan(likelihood, density)

    # A structured model has more quantities, each of which should reach the same precision.
    is_cheap = plan.cost <= CHEAP_SWEEP * (3 if design.is_structured else 1) and not density.is_reference
    draws = settings.draws or (_MANY_DRAWS if is_cheap else _FEW_DRAWS)
    warmup = (500 if is_cheap else 300) if settings.warmup is None else settings.warmup
    effect_seed, *seeds = settings.seed.spawn(settings.chains + 1)
    rngs = list(map(new_generator, seeds))
    states = [first_state(likelihood, plan, modes, number, rng) for number, rng in enumerate(rngs)]
    if settings.executor is None and not (plan.is_joint and _is_compiled(plan)):
        advance(plan, Stage(1), states[0])  # so that it compiles in the main thread, where Ctrl-C arrives

    with Progress("Sampling", settings.chains * (warmup + draws), settings.progress) as bar:
        run = _runner(plan, settings, options, bar)
        records, with_hops = _warmed(design, density, run, plan, modes, states, warmup)
        wanted = sweeps_wanted(plan, records)
        blocks_are_slow = may_switch and not plan.is_joint and wanted > 1
        if blocks_are_slow and joint_costs_less(likelihood, wanted * plan.cost):
            plan, modes = joint_plan(likelihood, density), modes or find_modes(likelihood, density, starts)
            states = [
                first_state(likelihood, plan, modes, n, each.state.rng) for n, each in enumerate(records)
            ]
            bar.total += settings.chains * warmup
            run = _runner(plan, settings, options, bar)
            records, with_hops = _warmed(design, density, run, plan, modes, states, warmup)
            wanted = sweeps_wanted(plan, records)

        final = _kept_stage(plan, with_hops, settings, options, draws, wanted)
        bar.total += settings.chains * (final.draws - draws)
        if density.is_reference:
            final = replace(final, correction=functools.partial(_reference_correction, design, density))
            records = run(replace(final, draws=min(warmup, 30), sweeps=1), [each.state for each in records])
        elif plan.is_joint and with_hops is None:
            final = with_jumps(run, plan, modes, records, final)
            if final.jumps and len(modes) == 1:  # enough of them were chosen to make one sweep a draw
                final = replace(final, sweeps=options.thin or 1)
        records = run(final, [each.state for each in records])

    found = _gathered(likelihood, plan, final, records, effect_seed, settings.keep_effects)
    return replace(found, cautions=_about_modes(design, plan, modes, bool(starts), found.variances))


def _runner(plan: Plan, settings: RunSettings, options: GibbsOptions, bar: Progress) -> Runner:
    """What runs a stage on every chain, in the user's executor or in threads."""

    def run(stage: Stage, starts: list[State]) -> list[Record]:
        step = functools.partial(advance, plan, stage)
        if settings.executor is not None:
            return bar.map(step, starts, settings.executor, each=stage.draws)
        # The reference prior's traces hold the interpreter, so threads would only queue for it.
        threads = 1 if stage.correction else options.threads or available_cores()
        return bar.in_threads(step, starts, threads)

    return run


def _warmed(
    design: Design,
    density: Density,
    run: Runner,
    plan: Plan,
    modes: list[Mode],
    states: list[State],
    warmup: int,
) -> tuple[list[Record], Stage | None]:
    """The chains after warm-up, and a stage with hops if they were tuned."""
    if design.is_structured and plan.is_joint and len(modes) == 1 and not density.is_reference:
        return warm_up_with_hops(run, plan, modes[0], states, warmup)
    return warm_up(run, plan, modes, states, warmup), None


def _kept_stage(
    plan: Plan,
    with_hops: Stage | None,
    settings: RunSettings,
    options: GibbsOptions,
    draws: int,
    wanted_sweeps: float,
) -> Stage:
    """As many of the wanted sweeps as a draw can afford, and more draws if hops have made them cheap."""
    cost = plan.cost if with_hops is None else sweep_cost(plan, with_hops)
    sweeps = int(options.thin or min(wanted_sweeps, _MOST_SWEEPS, max(_COSTLIEST_DRAW // cost, 1)))
    if with_hops:
        can_draw_more = not settings.draws and sweeps * cost <= _CHEAP_DRAW
        return replace(with_hops, draws=_MANY_DRAWS if can_draw_more else draws, sweeps=sweeps)
    stride = 0 if plan.is_joint else effect_stride(settings.chains, draws, plan.levels, settings.keep_effects)
    return Stage(draws, sweeps, stride=stride)


def _is_compiled(plan: Plan) -> bool:
    kind = numba.typeof(plan.blocks[0].density.structure)
    return any(block.types[0].types[-1] == kind for block, *_ in sweep.run.signatures)


def _as_parameters(design: Design, positives: Array) -> Array:
    return design.parameters.constrain(np.log(positives)) if design.is_structured else positives


def _reference_correction(design: Design, density: Density, positives: Array) -> float:
    variances = _as_parameters(design, positives)
    return reference_log_density(design, variances) - float(density.of_summands(variances))


def _gathered(
    likelihood: Likelihood,
    plan: Plan,
    stage: Stage,
    records: list[Record],
    effect_seed: np.random.SeedSequence,
    keep_effects: bool,
) -> Draws:
    design, count = likelihood.design, likelihood.design.parameters.estimated
    trace = np.stack([record.trace for record in records])
    positives, beta, some = np.split(trace, [count, count + plan.coefficients], axis=-1)
    variances = _as_parameters(design, positives)
    if likelihood.prior is not None:
        beta += likelihood.prior.centre
    watched = [
        (f"the effects of {design.terms[place // WATCHED_PER_TERM].name}", some[..., place])
        for place in range(some.shape[-1])
    ]
    if plan.is_joint:
        effects = lazy_effects(design, variances, beta, effect_seed, keep_effects)
    else:
        sums, kept = np.sum([record.sums for record in records], axis=0), [record.kept for record in records]
        effects = functools.partial(_stacked, kept, stage.stride, sums, len(records) * stage.draws)
    scheme = "all effects integrated out" if plan.is_joint else f"{len(plan.blocks)} blocks"
    name = f"gibbs ({scheme}{f', {stage.sweeps} sweeps a draw' * (stage.sweeps > 1)})"
    return Draws(variances, beta, effects, name, watched=watched)


def _stacked(kept: list[Array], stride: int, sums: Array, count: int) -> Effects:
    return Effects(np.stack(kept), stride, *moments(sums, count))


def _about_modes(
    design: Design, plan: Plan, modes: list[Mode], has_conflict: bool, variances: Array
) -> tuple[BvcWarning, ...]:
    """A caution, or for blocks a refusal, unless the chains have moved between the modes often enough."""
    if not modes:
        return (unsearched_caution(),) if has_conflict else ()
    modes = that_matter(modes)
    if len(modes) == 1 and not has_conflict:
        return ()
    logs = design.parameters.unconstrain(variances.reshape(-1, variances.shape[-1]))
    if has_conflict:
        distances = np.min([mode.distances(logs) for mode in modes], axis=0).reshape(variances.shape[:2])
        if np.median(distances, axis=1).max() > _STRAYED * len(design.parameters):
            text = "A chain has strayed from the posterior's main modes. Do not rely on these results."
            return (ConvergenceWarning(f"{text} Try another seed, or collapse='all'."),)
    if len(modes) == 1:
        return ()
    nearest = np.argmax([mode.log_height(logs) for mode in modes], axis=0).reshape(variances.shape[:2])
    entered = nearest[:, 1:][nearest[:, 1:] != nearest[:, :-1]]
    # Independent draws would enter a mode of mass m about m (1 - m) times a draw.
    expected = np.array([mode.mass * (1 - mode.mass) for mode in modes]) * len(logs)
    if np.all(np.bincount(entered, minlength=len(modes)) >= np.floor(np.minimum(expected / 20, 200))):
        return ()
    described = modes_in_words(design, modes)
    if not plan.is_joint:
        raise MethodError(
            f"{described} Sampling in blocks did not move between them. Use collapse='all', or remove the "
            "conflict."
        )
    return (ConvergenceWarning(f"{described} These chains are too short to weigh them. Raise draws."),)
