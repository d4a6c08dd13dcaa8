"""The parametric bootstrap of a likelihood fit."""

from __future__ import annotations

import functools
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from bvc._classical import methods
from bvc._classical.intervals.limits import Limits, Request
from bvc._classical.maximise.descent import Optimum
from bvc._classical.maximise.search import highest_peak
from bvc._design.overlap import free_levels
from bvc._design.record import Design
from bvc._design.simulation import resimulate
from bvc._likelihood.choice import likelihood_of
from bvc._support.arrays import Array
from bvc._support.errors import BvcWarning, ConvergenceWarning, EstimateWarning, MethodError, check_count
from bvc._support.memory import remembered
from bvc._support.progress import Progress
from bvc._support.seeds import seed_sequence
from bvc._support.threads import serial_blas

_BATCH = 50


def replicate(
    design: Design,
    variances: Array,
    statistic: Callable[[Design], float | Array],
    replicates: int,
    seed: int | None,
    executor: Executor | None,
) -> Array:
    """The statistic on simulated responses."""
    design.require_normal("The bootstrap", "Leave it out, or use the posterior.")
    check_count("replicates", replicates, 20)
    seeds = seed_sequence(seed).spawn(replicates)
    batches = [seeds[start : start + _BATCH] for start in range(0, replicates, _BATCH)]
    task = functools.partial(_batch, replace(design, rows=None), variances, statistic)
    with Progress("Bootstrap", len(batches)) as bar:
        return np.concatenate(bar.map(task, batches, executor))


def without_failures(values: Array) -> tuple[Array, tuple[BvcWarning, ...]]:
    """The replicates that are not NaN, and a caution about the others."""
    failed = int(np.isnan(values).sum())
    told = f"{failed} of {len(values)} bootstrap refits failed or left the quantity undefined."
    if failed > len(values) / 2:
        raise MethodError(f"{told} Use profile.")
    text = f"{told} They were left out, which can bias the result."
    return values[~np.isnan(values)], (ConvergenceWarning(text),) if failed else ()


def _batch(
    design: Design,
    variances: Array,
    statistic: Callable[[Design], float | Array],
    seeds: list[np.random.SeedSequence],
) -> Array:
    with serial_blas():
        return np.array(
            [statistic(resimulate(design, variances, np.random.default_rng(each))) for each in seeds]
        )


def refit(design: Design, is_reml: bool, zero: int | None = None) -> Optimum | None:
    """The optimum, or None if the fit failed."""
    try:
        optimum = highest_peak(likelihood_of(design, is_reml), zero)
    except (np.linalg.LinAlgError, MethodError):
        return None
    return optimum if optimum.converged else None


def _refitted(is_reml: bool, design: Design) -> Array:
    optimum = refit(design, is_reml)
    return np.full(len(design.parameters), np.nan) if optimum is None else optimum.variances


def bootstrap(
    request: Request,
    based_on: str = "reml",
    replicates: int = 1000,
    seed: int | None = None,
    executor: Executor | None = None,
) -> Limits:
    """Percentile limits from refits to responses that are simulated at the estimates."""
    design = request.design
    likelihood, optimum = methods.optimum(design, based_on)
    statistic = functools.partial(_refitted, likelihood.is_reml)
    simulate = functools.partial(replicate, design, optimum.variances, statistic, replicates, seed, executor)
    # The rows of a summary share one seed, and so one set of refits.
    is_shared = seed is not None and executor is None
    refits = (
        remembered(design, ("refits", based_on, repr((replicates, seed))), simulate)
        if is_shared
        else simulate()
    )
    values, cautions = without_failures(
        np.where(np.isnan(refits).any(axis=1), np.nan, request.target.value(refits))
    )
    upper, lower = np.quantile(values, request.probabilities)
    if any(
        free < 20 and request.target.top[design.variances_of(k)].any()
        for k, free in enumerate(free_levels(design))
    ):
        text = (
            "With fewer than about 20 levels, a percentile bootstrap's upper limit is too low. Use profile."
        )
        cautions += (EstimateWarning(text),)
    estimate = float(request.target.value(optimum.variances))
    return Limits(estimate, lower, upper, failures=replicates - len(values), cautions=cautions)
