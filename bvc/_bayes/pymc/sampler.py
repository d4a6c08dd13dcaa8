"""Sampling by PyMC's NUTS."""

from __future__ import annotations

import functools
import inspect
import logging
import sys
import warnings
from typing import Any

import numpy as np

from bvc._bayes.draws.effects import lazy_effects
from bvc._bayes.draws.records import Draws, Effects, RunSettings, effect_stride
from bvc._bayes.priors.density import Density
from bvc._bayes.pymc.coordinates import Coordinates
from bvc._bayes.pymc.model import pm, render, start_of
from bvc._bayes.results.arviz_bridge import groups_of
from bvc._bayes.results.outcome import effect_names
from bvc._design.compressed import compressed_size
from bvc._design.record import Design
from bvc._likelihood.assembly import system_of
from bvc._support.arrays import Array, dense
from bvc._support.errors import BvcError, MethodError, check_choice, unknown
from bvc._support.progress import available_cores
from bvc._support.threads import serial_blas

# Up to these sizes the form without effects is the faster one, and it has no funnel.
_MARGINAL_UP_TO = 200
_ONE_TERM_MARGINAL_UP_TO = 1500
# The same for a structured model, in nanoseconds a factorisation. The other form's steps cost in proportion
# to the reduced rows, and it takes many more of them.
_SOLVED_COST = 2e6
_SOLVED_COST_A_ROW = 1e3
_OURS = ("model", "random_seed", "return_inferencedata", "var_names", "discard_tuned_samples", "trace")
_NUTS_OPTIONS = ("target_accept", "max_treedepth", "early_max_treedepth", "step_scale", "nuts", "marginal")


def sample_pymc(design: Design, density: Density, settings: RunSettings, options: dict[str, Any]) -> Draws:
    """`options` go to `pm.sample`, except `marginal`, which chooses the form."""
    if settings.executor is not None:
        raise MethodError("PyMC runs its own processes and takes no executor. Use cores=, or method='gibbs'.")
    known = [name for name in inspect.signature(pm.sample).parameters if name not in (*_OURS, "kwargs")]
    for option in options:
        if option not in (*known, *_NUTS_OPTIONS):
            raise BvcError(unknown("option for PyMC:", option, [*_NUTS_OPTIONS, *known]))
    if "tune" in options and settings.warmup is not None:
        raise BvcError("tune is PyMC's name for warmup. Give one of the two.")
    if not isinstance(options.get("marginal", False), bool):  # any text would count as true
        raise BvcError(f"marginal must be True or False, not {options['marginal']!r}.")
    if options.get("nuts_sampler") is not None:
        check_choice("nuts_sampler", options["nuts_sampler"], ("pymc", "nutpie", "numpyro", "blackjax"))
    options = dict(options)
    marginal = bool(options.pop("marginal") if "marginal" in options else _prefers_marginal(design))
    pymc_seed, effect_seed = settings.seed.spawn(2)
    effect_variables = [] if marginal else [effect_names(name)[0] for name in design.effect_levels]
    start, cautions = start_of(design, density, to_sample=True)
    coordinates = Coordinates(design.parameters, density, start)
    free_variables = [coordinates.name] * bool(design.components)
    arguments = {
        "draws": settings.draws or 1500,
        "tune": 1000 if settings.warmup is None else settings.warmup,
        "chains": settings.chains,
        "cores": min(settings.chains, available_cores()),
        "random_seed": int(pymc_seed.generate_state(1)[0] >> 1),
        "progressbar": settings.progress and sys.stderr.isatty() and sys.stdout.isatty(),
        "compute_convergence_checks": False,
        "var_names": [*free_variables, *(["beta"] if design.fixed.rank else []), *effect_variables],
        **({} if "nuts" in options or "step" in options else {"target_accept": 0.95}),
    }
    # PyMC 6 would pick nutpie if it is installed, and options and draws would then depend on that.
    if options.setdefault("nuts_sampler", "pymc") not in (None, "pymc"):
        options = _for_other_sampler(options)
    levels = {logger: logger.level for logger in map(logging.getLogger, ("pymc", "pytensor.tensor.blas"))}
    for logger in levels:
        logger.setLevel(logging.ERROR)
    try:
        model = render(design, density, start, marginal, by_row=False)
        # The matrices are small, and BLAS threads in each chain's process would only fight for the cores.
        with serial_blas(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="PyTensor could not link to a BLAS")
            groups = groups_of(pm.sample(model=model, **(arguments | options)))
    except pm.exceptions.SamplingError as error:
        raise MethodError(f"PyMC could not start sampling. Use method='gibbs'. ({error})") from error
    except ImportError as error:
        raise MethodError(f"PyMC lacks a package for these options: {error}") from error
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)

    posterior = groups["posterior"]
    # From the free variable, since the formula's variances would lose digits on the way to the working ones.
    free = posterior[coordinates.name] if free_variables else posterior["beta"][..., :0]
    variances = coordinates.working_draws(free.to_numpy())
    if variances.shape[:2] != (settings.chains, arguments["draws"]) or np.isnan(variances).any():
        raise KeyboardInterrupt  # a stopped sampler returns what it has, cut short or padded with NaN
    beta = variances[..., :0]
    if design.fixed.rank:
        beta = (posterior["beta"].to_numpy() - design.fixed.offset) / design.scale
        beta = beta @ np.linalg.inv(dense(design.fixed.to_raw)).T - design.ols
    if marginal and design.terms:
        effects: Any = lazy_effects(design, variances, beta, effect_seed, settings.keep_effects)
    else:
        by_component = [variances[..., :0], *(posterior[name] for name in effect_variables)]
        values = np.concatenate(by_component, axis=-1) / design.scale
        effects = functools.partial(_thinned, values, settings.keep_effects or bool(design.formula.family))
    stats = groups["sample_stats"].data_vars
    statistics = {
        name: each.to_numpy() for name, each in stats.items() if each.ndim == 2 and each.dtype.kind in "bifu"
    }
    form = "all effects integrated out" if marginal else "hierarchical"
    return Draws(variances, beta, effects, f"pymc ({form})", statistics, cautions=cautions)


def _prefers_marginal(design: Design) -> bool:
    if design.has_mean_squares:
        limit = _ONE_TERM_MARGINAL_UP_TO if len(design.terms) == 1 else _MARGINAL_UP_TO
        return compressed_size(design) <= limit
    if design.formula.family or design.fixed.rank > _MARGINAL_UP_TO:
        return False
    if design.formula.related:
        return True
    try:
        cost = system_of(design).analysis.cost
    except MethodError:
        return False
    return bool(cost <= _SOLVED_COST + _SOLVED_COST_A_ROW * len(design.y))


def _for_other_sampler(options: dict[str, Any]) -> dict[str, Any]:
    """Put the depth of the trees where nutpie takes it, and refuse what only PyMC's own sampler knows."""
    options, sampler = dict(options), options["nuts_sampler"]
    if sampler == "nutpie" and "max_treedepth" in options:
        holder = "nuts_sampler_kwargs" if pm.__version__.startswith("5.") else "nuts"
        options[holder] = {**options.get(holder, {}), "maxdepth": options.pop("max_treedepth")}
    for name in ("max_treedepth", "early_max_treedepth", "step_scale"):
        if name in options:
            raise BvcError(f"{name} is an option of PyMC's own sampler, and does not go with {sampler}.")
    return options


def _thinned(values: Array, keep_all: bool) -> Effects:
    chains, draws, levels = values.shape
    stride = effect_stride(chains, draws, max(levels, 1), keep_all)
    kept = values[:, ::stride] if stride else values[:, :0]
    return Effects(kept, stride, values.mean(axis=(0, 1)), values.std(axis=(0, 1), ddof=1))
