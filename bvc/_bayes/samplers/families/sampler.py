"""The sampler from start to end. Every tuning choice is made before the first draw that is kept."""

from __future__ import annotations

import functools
from dataclasses import replace

import numpy as np

from bvc._bayes.priors.density import Density
from bvc._bayes.samplers.conditional import formula_effects, on_levels
from bvc._bayes.samplers.draws import (
    FEWEST_FOR_QUANTILES,
    LARGEST_RESULT,
    Draws,
    Effects,
    RunSettings,
    effect_stride,
)
from bvc._bayes.samplers.families.chain import Kernel, TurnRecord, advance
from bvc._bayes.samplers.families.layout import StandInLayout
from bvc._bayes.samplers.families.start import start_for
from bvc._bayes.samplers.families.warm_up import FIRST_KICKS, warm_up
from bvc._bayes.samplers.gibbs.chain import Stage, State
from bvc._bayes.samplers.gibbs.options import GibbsOptions
from bvc._bayes.samplers.gibbs.randomness import new_generator
from bvc._bayes.samplers.gibbs.warm_up import efficiency_of
from bvc._design.record import Design
from bvc._support.arrays import Array
from bvc._support.errors import MethodError
from bvc._support.progress import Progress, available_cores

_CHEAP_EVALUATION, _COSTLIEST_DRAW, _MOST_SWEEPS = 1e5, 2e7, 20  # the first two in nanoseconds
_WIDEST = 2_500


def sample_family(design: Design, density: Density, settings: RunSettings, options: GibbsOptions) -> Draws:
    """Find a start, fit the stand-in in warm-up, and run the chains."""
    if options.collapse == "blocks":
        design.require_intercepts("collapse='blocks'", "")
    start = start_for(design, density.coefficients)
    layout, levels, (score, weights, *_) = (
        StandInLayout(design, density, start),
        start.system.fixed.start,
        start.mode.curvatures,
    )
    if (width := start.system.analysis.width) > _WIDEST:
        raise MethodError(
            f"Each step of the sampler would factor a dense matrix of order {width:,} (the effects that "
            f"crossing or relationships tie together); the limit is {_WIDEST:,}. Use ml, or fit fewer levels."
        )
    kernel = Kernel(
        layout.density(start.mode.eta, score, weights),
        layout.moves(weights),
        FIRST_KICKS,
        levels,
        layout.cost,
    )
    is_cheap = layout.cost <= _CHEAP_EVALUATION
    draws = settings.draws or (2500 if is_cheap else 1000)
    warmup = (480 if is_cheap else 240) if settings.warmup is None else settings.warmup
    stride = _stride(design, settings, draws)
    effect_seed, *seeds = settings.seed.spawn(settings.chains + 1)
    states = [_first_state(design, kernel, start.variances, new_generator(seed)) for seed in seeds]
    if settings.executor is None:
        advance(kernel, Stage(1), states[0])  # so that it compiles in the main thread, where Ctrl-C arrives

    with Progress("Sampling", settings.chains * (warmup + draws), settings.progress) as bar:

        def run(kernel: Kernel, stage: Stage, starts: list[State]) -> list[TurnRecord]:
            step = functools.partial(advance, kernel, stage)
            if settings.executor is not None:
                return bar.map(step, starts, settings.executor, each=stage.draws)
            return bar.in_threads(step, starts, options.threads or available_cores())

        kernel, stage, states, records = warm_up(run, layout, kernel, states, warmup)
        sweeps = options.thin or _sweeps(kernel, stage, records)
        records = run(kernel, replace(stage, draws=draws, sweeps=sweeps, stride=stride), states)

    positives, beta = np.split(
        np.stack([record.trace for record in records]), [design.parameters.estimated], -1
    )
    variances = design.parameters.constrain(np.log(positives))
    rng, effects = new_generator(effect_seed), []
    for own, record in zip(variances[:, ::stride], records, strict=True):
        by_term = (
            on_levels(design, k, record.kept[:, span], own, rng) for k, span in start.system.spans.items()
        )
        effects.append(np.hstack(list(by_term)) @ formula_effects(design).T)  # type: ignore[union-attr]
    scheme = f"effects turned with {kernel.kicks} kick{'s' * (kernel.kicks > 1)}"
    name = f"gibbs ({scheme}{f', {sweeps} sweeps a draw' * (sweeps > 1)})"
    return Draws(
        variances, beta + layout.origin, functools.partial(_summarised, np.stack(effects), stride), name
    )


def _stride(design: Design, settings: RunSettings, draws: int) -> int:
    """Effects cannot be drawn afterwards, so enough for their quantiles are always kept."""
    levels, total = sum(design.effect_levels.values()), settings.chains * draws
    stride = effect_stride(settings.chains, draws, levels, settings.keep_effects)
    stride = stride or max(total // FEWEST_FOR_QUANTILES, 1)
    if levels * total // stride > LARGEST_RESULT:
        raise MethodError(
            f"The sampler keeps {total // stride:,} draws of the {levels:,} random effects, which is more "
            f"than the limit of {LARGEST_RESULT:,} numbers. Use ml, or fit fewer levels."
        )
    return stride


def _first_state(design: Design, kernel: Kernel, variances: Array, rng: np.random.Generator) -> State:
    """The variances are dispersed, and less so with many levels, whose mode would otherwise move far."""
    reach = min(10 / np.sqrt(max(len(term.recorded) for term in design.terms)), 1.5)
    logs = design.parameters.unconstrain(variances) + reach * rng.uniform(-1, 1, design.parameters.estimated)
    normals = 0.5 * rng.standard_normal(kernel.levels + design.fixed.rank)
    return State(
        np.exp(logs),
        normals,
        [kernel.moves.widths.copy(), 0.3 * design.parameters.is_variance[design.parameters.terms]],
        rng,
    )


def _sweeps(kernel: Kernel, stage: Stage, records: list[TurnRecord]) -> int:
    """Enough for about 0.3 effective draws in each draw."""
    efficiency = efficiency_of([record.trace for record in records]) if records else 1.0
    wanted = np.ceil(0.3 / (efficiency or 0.05)) if efficiency < 0.25 else 1
    return int(min(wanted, _MOST_SWEEPS, max(_COSTLIEST_DRAW // kernel.sweep_cost(stage), 1)))


def _summarised(draws: Array, stride: int) -> Effects:
    return Effects(draws, stride, draws.mean(axis=(0, 1)), draws.std(axis=(0, 1), ddof=1))
