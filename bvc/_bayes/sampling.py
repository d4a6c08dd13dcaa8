"""From a design and a prior to a posterior: check, choose a sampler, run it, and judge the chains."""

from __future__ import annotations

import dataclasses
import functools
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd

from bvc._bayes.draws.records import Draws, RunSettings
from bvc._bayes.exact.sampler import is_quick, lacking_for_exact, sample_exact
from bvc._bayes.priors.density import Density
from bvc._bayes.priors.posed import posed
from bvc._bayes.priors.propriety import coefficient_limits
from bvc._bayes.priors.spelling import FixedPriorLike, PriorLike, as_fixed_priors, as_prior
from bvc._bayes.results import conflict
from bvc._bayes.results.backing import Extras, Live
from bvc._bayes.results.judging import draws_suffice, judged
from bvc._bayes.results.mixing import mixing_cautions
from bvc._bayes.results.outcome import Outcome
from bvc._bayes.results.posterior import Posterior
from bvc._bayes.results.predictive import refuse_too_many
from bvc._bayes.results.predictive_checks import predictive_cautions, prior_cautions
from bvc._design.record import Design
from bvc._design.rows.observations import require_rows
from bvc._likelihood.assembly import largest_ratio
from bvc._quantities.scales import with_link_variance
from bvc._quantities.totals import quantities_of
from bvc._support.arrays import Array
from bvc._support.errors import (
    BvcError,
    BvcWarning,
    ConvergenceWarning,
    MethodError,
    check_choice,
    check_count,
    unknown,
)
from bvc._support.interrupts import interruptible
from bvc._support.memory import remembered
from bvc._support.seeds import chosen_seed
from bvc._support.threads import serial_blas

SAMPLERS = ("auto", "exact", "gibbs", "pymc")
MAX_REFERENCE_LEVELS = 500
MAX_REFERENCE_PARAMETERS = 20


def proper_density(
    design: Design, prior: PriorLike, fixed_prior: FixedPriorLike = None
) -> tuple[Density, Array]:
    """The prior on this design, and the posterior's moment limits. Refuses an improper posterior."""
    density, limits = posed(design, as_prior(prior), as_fixed_priors(fixed_prior))
    if density.earlier and design.formula.family:
        from bvc._bayes.modes.earlier_family import with_fitted_study  # its integrals load numba

        key = (density.earlier.design, density.description)
        with serial_blas():
            density = remembered(design, key, functools.partial(with_fitted_study, design, density))
    return density, limits


def conflict_table(design: Design, density: Density) -> pd.DataFrame:
    """`Posterior.conflict` for any prior, which needs no draws under that prior."""
    return conflict.table(design, density, _plain_draws)


def _plain_draws(design: Design, density: Density, seed: int) -> tuple[Array, Array]:
    """A `conflict.Sampler`."""
    settings = RunSettings(4, None, None, np.random.SeedSequence(seed), False, None, False)
    with interruptible():
        draws = _run(design, density, "auto", settings, {})
    variances, beta = design.parameters.to_user(draws.variances), design.coefficients(draws.beta)
    return np.concatenate(variances), np.concatenate(beta)


def refuse_large_reference(design: Design, density: Density) -> None:
    """The reference prior's traces, taken at every step, limit the size of a model."""
    if density.is_reference and (count := sum(design.effect_levels.values())) > MAX_REFERENCE_LEVELS:
        raise MethodError(
            f"Reference() is limited to {MAX_REFERENCE_LEVELS} levels in all, times their effects, except "
            f"on the exact sampler. This model has {count:,}. Use BoxTiao(), which is close to it and has no "
            "limit."
        )
    if density.is_reference and len(design.parameters) > MAX_REFERENCE_PARAMETERS:
        raise MethodError(
            f"Reference() is limited to {MAX_REFERENCE_PARAMETERS} variances and covariances, and this model "
            f"has {len(design.parameters)}. Use BoxTiao(), which is close to it and has no limit."
        )


def sample(
    design: Design,
    prior: PriorLike,
    fixed_prior: FixedPriorLike,
    method: str,
    sizes: tuple[int, int | None, int | None],
    seed: int | None,
    extras: Extras,
    executor: Executor | None,
    progress: bool,
    options: dict[str, Any],
) -> Posterior:
    """`sizes` are the chains, draws and warm-up; None leaves the choice to the sampler."""
    check_choice("sampler", method, SAMPLERS)
    for name, value, least in zip(("chains", "draws", "warmup"), sizes, (1, 4, 0), strict=True):
        if value is not None or name == "chains":
            check_count(name, value, least)
    for name, value in (dataclasses.asdict(extras) | {"progress": progress}).items():
        if not isinstance(value, bool | np.bool_):
            raise BvcError(f"{name} must be True or False, not {value!r}.")
    seed = chosen_seed(seed)
    density, limits = proper_density(design, prior, fixed_prior)
    total = sizes[0] * (sizes[1] or 1000)
    refuse_too_many(total, len(design.parameters) + design.fixed.rank, "parameters")
    if extras.needs_effects:
        refuse_too_many(total, sum(design.effect_levels.values()), "random effects")
    if extras.predictive or extras.log_likelihood:
        refuse_too_many(total, require_rows(design).response.size, "rows")
    settings = RunSettings(*sizes, np.random.SeedSequence(seed), extras.needs_effects, executor, progress)
    with interruptible():
        drawn = _run(design, density, method, settings, options)

    variances, beta = design.parameters.to_user(drawn.variances), design.coefficients(drawn.beta)
    cautions = [*design.cautions, *density.cautions, *drawn.cautions, *_divergences(drawn)]
    if drawn.sampler != "exact":
        cautions += mixing_cautions(*judged(design, drawn))
    elif settings.warmup:
        cautions.append(BvcWarning(_needless("warmup")))
    cautions += [] if drawn.has_exact_tails else _cut_tails(design, variances)
    cautions += conflict.conflict_cautions(design, density, _plain_draws, variances, beta)
    recorded = {"formula": design.formula.text, "restricted": design.restricted, "prior": density.description}
    recorded |= {"sampler": drawn.sampler, "seed": seed, "family": "normal"}
    if family := design.formula.family:
        variances = with_link_variance(design, variances, beta)
        beta_limits, has_ratio_moments = np.full(design.fixed.rank, np.inf), family.has_trials
        recorded["family"] = family.name
    else:
        beta_limits = coefficient_limits(design, density, limits)
        has_ratio_moments = bool(design.groups.has_spare_rows.all())
    outcome = Outcome(
        quantities_of(design),
        variances,
        beta,
        tuple(design.fixed.names),
        limits,
        beta_limits,
        recorded,
        tuple(cautions),
        drawn.statistics,
        design.composition,
        bool(design.formula.offsets),
        has_ratio_moments,
    )
    conflicts = functools.partial(conflict_table, design, density)
    live = Live(outcome, design, density, drawn.effects, extras, conflicts=conflicts)
    if family:
        with serial_blas():
            cautions += [*prior_cautions(design), *predictive_cautions(design, live.joint, seed)]
        outcome = dataclasses.replace(outcome, cautions=tuple(cautions))
        live = dataclasses.replace(live, outcome=outcome)
    return Posterior(outcome, live)


def _run(
    design: Design, density: Density, method: str, settings: RunSettings, options: dict[str, Any]
) -> Draws:
    if method == "pymc":
        from bvc._bayes.pymc.sampler import sample_pymc

        refuse_large_reference(design, density)
        return sample_pymc(design, density, settings, options)
    from bvc._bayes.mcmc.options import GibbsOptions

    known = [field.name for field in dataclasses.fields(GibbsOptions)]
    for option in options:
        if option not in known:
            raise BvcError(unknown("option for this sampler:", option, known) + " Others need method='pymc'.")
    chosen = GibbsOptions(**options)
    if chosen.threads and settings.executor is not None:
        raise BvcError("The chains run either on threads or on an executor. Give one of the two.")
    lacking = lacking_for_exact(design, density)
    if method == "exact" and lacking:
        raise MethodError(
            f"The exact sampler needs {lacking}. Use method='gibbs', whose target is exact too."
        )
    steering = [name for name in ("collapse", "thin") if getattr(chosen, name) not in ("auto", None)]
    if method == "exact" and steering:
        raise MethodError(_needless(steering[0]))
    if not (lacking or design.components):  # a chain would have no variance to move
        method = "exact"
    elif steering:  # only the Gibbs sampler can do as they ask
        method = "gibbs"
    with serial_blas():
        if method == "exact" or (method == "auto" and not lacking and is_quick(design)):
            return sample_exact(design, density, settings)
        from bvc._bayes.mcmc.sampler import sample_gibbs

        refuse_large_reference(design, density)
        return sample_gibbs(design, density, settings, chosen, draws_suffice)


def _needless(option: str) -> str:
    return (
        f"The exact sampler's draws are independent, so it has no use for {option}. Leave {option} out, or "
        "use method='gibbs'."
    )


def _cut_tails(design: Design, variances: Array) -> list[BvcWarning]:
    parameters, ratio = design.parameters, min(largest_ratio(design) / 100, 1e13)
    by_parameter = np.moveaxis(variances, -1, 0).copy()  # numpy is slow to reduce a short last axis
    least_residual = by_parameter[parameters.is_residual_variance].min(axis=0)
    if (by_parameter.max(axis=0) > ratio * least_residual).mean() <= 0.002:
        return []
    text = (
        f"The posterior reaches variances over 1e{int(np.log10(ratio))} times the residual's, where float64 "
        "cuts it off, so its upper limits may be too low. Use a prior with a lighter tail, such as "
        "HalfNormal()."
    )
    return [ConvergenceWarning(text)]


def _divergences(drawn: Draws) -> list[BvcWarning]:
    count = int(np.sum(drawn.statistics.get("diverging", 0)))
    text = (
        f"PyMC had {count:,} divergence(s), so the posterior may be biased. Raise target_accept, "
        "or use method='gibbs'."
    )
    return [ConvergenceWarning(text)] if count else []
