"""The Gibbs sampler from start to end. Every tuning choice is made before the first draw that is kept."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bvc._bayes.draws.effects import effects_from_unknowns, lazy_effects
from bvc._bayes.draws.records import (
    FEWEST_FOR_QUANTILES,
    LARGEST_RESULT,
    Draws,
    Effects,
    RunSettings,
    effect_stride,
    moments,
)
from bvc._bayes.mcmc.chain import Record, Stage, State, advance
from bvc._bayes.mcmc.options import GibbsOptions
from bvc._bayes.mcmc.plan import (
    CHEAP_SWEEP,
    WATCHED_PER_TERM,
    Plan,
    joint_costs_less,
    joint_plan,
    plan_in_blocks,
)
from bvc._bayes.mcmc.steps import sweep
from bvc._bayes.mcmc.steps.randomness import new_generator
from bvc._bayes.mcmc.warm_up import Runner, first_state, sweeps_wanted, warm_up
from bvc._bayes.modes.search import (
    Mode,
    can_search,
    find_modes,
    modes_in_words,
    other_starts,
    that_matter,
    unsearched_caution,
)
from bvc._bayes.priors.density import Density, reference_log_density
from bvc._design.record import Design
from bvc._likelihood.choice import integrated_likelihood
from bvc._likelihood.objective import Likelihood
from bvc._support.arrays import Array
from bvc._support.errors import BvcWarning, ConvergenceWarning, MethodError
from bvc._support.progress import Progress, available_cores

_COSTLIEST_DRAW = 2e7  # nanoseconds
_MOST_SWEEPS = 20
_MANY_DRAWS, _FEW_DRAWS = 2500, 1000
_CHEAP_DRAW = 4e5
_LONG_RUN = 2e9  # nanoseconds in all chains, past which a default run stops once its draws suffice
_INSTALMENT, _FEWEST_IN_ALL = 125, 1000  # draws in each chain, and in all
_STRAYED = 50.0  # a squared distance in SDs, for each variance


def sample_gibbs(
    design: Design,
    density: Density,
    settings: RunSettings,
    options: GibbsOptions,
    suffice: Callable[[Design, Draws], bool],
) -> Draws:
    """Find the modes, warm up, and run the chains; costly ones only until their draws `suffice`."""
    likelihood = integrated_likelihood(design, density.coefficients)
    blocked, starts = plan_in_blocks(likelihood, density, options.collapse), other_starts(likelihood, density)
    # Blocks take no Metropolis steps, so they need the modes only if there may be several.
    modes = (
        find_modes(likelihood, density, starts) if not blocked or (starts and can_search(likelihood)) else []
    )
    may_switch = blocked is not None and options.collapse == "auto"
    if may_switch and len(that_matter(modes)) > 1 and joint_costs_less(likelihood):
        blocked, may_switch = None, False
    plan = blocked or joint_plan(likelihood, density, modes)

    is_cheap = plan.cost <= CHEAP_SWEEP / (1 if plan.is_joint else 3) and not density.is_reference
    draws = settings.draws or (_MANY_DRAWS if is_cheap else _FEW_DRAWS)
    warmup = (500 if is_cheap else 300) if settings.warmup is None else settings.warmup
    _stride(plan, design, settings, draws)  # it refuses what would not fit in memory
    effect_seed, *seeds = settings.seed.spawn(settings.chains + 1)

    with Progress("Sampling", settings.chains * (warmup + draws), settings.progress) as bar:
        run = _runner(settings, options, bar)

        def warmed(plan: Plan, rngs: list[np.random.Generator]) -> tuple[Plan, Stage, list[Record]]:
            states = [
                first_state(likelihood, density, plan, modes, number, rng) for number, rng in enumerate(rngs)
            ]
            if settings.executor is None:  # so that it compiles in the main thread, where Ctrl-C arrives
                advance(plan, Stage(int(not sweep.run.signatures)), states[0])
            proposes = plan.is_joint and bool(design.components) and not density.is_reference
            return warm_up(run, plan, modes * proposes, states, warmup)

        plan, stage, records = warmed(plan, list(map(new_generator, seeds)))
        wanted = sweeps_wanted(plan, records)
        if may_switch and wanted > 1 and joint_costs_less(likelihood, wanted * plan.cost):
            modes = modes or find_modes(likelihood, density, starts)
            bar.total += settings.chains * warmup
            plan, stage, records = warmed(
                joint_plan(likelihood, density, modes), [each.state.rng for each in records]
            )
            wanted = sweeps_wanted(plan, records)

        # As many of the wanted sweeps as a draw can afford, and more draws if warm-up has made them cheap.
        cost = plan.sweep_cost(stage.steps, stage.slice_share)
        sweeps = int(options.thin or min(wanted, _MOST_SWEEPS, max(_COSTLIEST_DRAW // cost, 1)))
        kept = _MANY_DRAWS if stage.steps and not settings.draws and sweeps * cost <= _CHEAP_DRAW else draws
        # The weights of several modes need every draw, whatever the ESS says.
        may_stop = not settings.draws and len(that_matter(modes) if modes else []) <= 1
        first, *later = _stops(kept, settings.chains, sweeps * cost) if may_stop else [kept]
        stage = replace(stage, draws=first, sweeps=sweeps, stride=_stride(plan, design, settings, first))
        bar.total += settings.chains * (first - draws)
        if density.is_reference:
            stage = replace(stage, reweighting=functools.partial(_reference_ratio, design, density))
            records = run(
                plan, replace(stage, draws=min(warmup, 30), sweeps=1), [each.state for each in records]
            )
        records = run(plan, stage, [each.state for each in records])
        gathered = _gathered(likelihood, plan, stage, records, effect_seed, settings.keep_effects)
        for stop in later:
            if suffice(design, gathered):
                break
            made = len(records[0].trace)
            thinning = max(_stride(plan, design, settings, stop) // stage.stride, 1) if stage.stride else 1
            stage = replace(stage, draws=stop - made, earlier_draws=made, stride=stage.stride * thinning)
            bar.total += settings.chains * stage.draws
            more = run(plan, stage, [each.state for each in records])
            records = [old.followed_by(new, thinning) for old, new in zip(records, more, strict=True)]
            gathered = _gathered(likelihood, plan, stage, records, effect_seed, settings.keep_effects)

    return replace(gathered, cautions=_about_modes(design, plan, modes, bool(starts), gathered.variances))


def _stops(most: int, chains: int, cost: float) -> list[int]:
    """The lengths at which chains are judged, if a draw has this cost. A cheap run has only the last."""
    fewest = max(_LONG_RUN / cost, _FEWEST_IN_ALL) / chains
    return [*range(_INSTALMENT * math.ceil(fewest / _INSTALMENT), most, _INSTALMENT), most]


def _runner(settings: RunSettings, options: GibbsOptions, bar: Progress) -> Runner:
    """What runs a stage on every chain, in the user's executor or in threads."""

    def run(plan: Plan, stage: Stage, starts: list[State]) -> list[Record]:
        step = functools.partial(advance, plan, stage)
        if settings.executor is not None:
            return bar.map(step, starts, settings.executor, each=stage.draws)
        # The reference prior's traces hold the interpreter, so threads would only queue for it.
        threads = 1 if stage.reweighting else options.threads or available_cores()
        return bar.in_threads(step, starts, threads)

    return run


def _stride(plan: Plan, design: Design, settings: RunSettings, draws: int) -> int:
    """Keep the effects of every how many draws. A family's summaries all rest on those that are kept."""
    if not (plan.draws_effects and design.terms):
        return 0
    levels, total = sum(design.effect_levels.values()), settings.chains * draws
    stride = effect_stride(settings.chains, draws, levels, settings.keep_effects)
    if not plan.approximation:
        return stride
    stride = stride or max(total // FEWEST_FOR_QUANTILES, 1)
    if levels * total // stride > LARGEST_RESULT:
        raise MethodError(
            f"The sampler keeps {total // stride:,} draws of the {levels:,} random effects, which is more "
            f"than the limit of {LARGEST_RESULT:,} numbers. Use reml, or fit fewer levels."
        )
    return stride


def _reference_ratio(design: Design, density: Density, positives: Array) -> float:
    variances = design.parameters.from_positives(positives)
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
    variances, kept = design.parameters.from_positives(positives), [record.kept for record in records]
    if likelihood.prior is not None:
        beta += likelihood.prior.centre
    watched = [
        (f"the effects of {design.terms[place // WATCHED_PER_TERM].name}", some[..., place])
        for place in range(some.shape[-1])
    ]
    effects: Callable[[], Effects]
    if plan.approximation:
        steps = plan.approximation.leapfrog_steps
        scheme = f"split HMC, {steps} leapfrog step{'s' * (steps > 1)}"
        effects = functools.partial(effects_from_unknowns, design, variances, kept, stage.stride, effect_seed)
        effects = (
            effects if design.terms else lazy_effects(design, variances, beta, effect_seed, keep_effects)
        )
    elif plan.is_joint:
        scheme = "all effects integrated out"
        effects = lazy_effects(design, variances, beta, effect_seed, keep_effects)
    else:
        scheme, sums = f"{len(plan.blocks)} blocks", np.sum([record.sums for record in records], axis=0)
        effects = functools.partial(_stacked, kept, stage.stride, sums, trace[..., 0].size)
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
