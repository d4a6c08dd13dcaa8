"""The parametric bootstrap of a likelihood fit."""

from __future__ import annotations

import functools
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from bvc._classical import methods
from bvc._classical.intervals.limits import Limits, Request
from bvc._classical.likelihood.optimiser import Optimum
from bvc._design.record import Design
from bvc._design.simulation import resimulate
from bvc._likelihood.deviance import Likelihood
from bvc._support.arrays import Array
from bvc._support.errors import BvcWarning, ConvergenceWarning, EstimateWarning, MethodError, check_count
from bvc._support.progress import Progress
from bvc._support.seeds import seed_sequence
from bvc._support.threads import serial_blas

_BATCH = 50


def replicate(
    design: Design,
    variances: Array,
    statistic: Callable[[Design], float],
    replicates: int,
    seed: int | None,
    executor: Executor | None,
) -> tuple[Array, tuple[BvcWarning, ...]]:
    """The statistic on simulated responses, without those for which it is NaN, and a caution about them."""
    check_count("replicates", replicates, 20)
    seeds = seed_sequence(seed).spawn(replicates)
    batches = [seeds[start : start + _BATCH] for start in range(0, replicates, _BATCH)]
    task = functools.partial(_batch, replace(design, rows=None, cache={}), variances, statistic)
    with Progress("Bootstrap", len(batches)) as bar:
        values = np.concatenate(bar.map(task, batches, executor))
    failed = int(np.isnan(values).sum())
    if failed > replicates / 2:
        raise MethodError(f"{failed} of {replicates} bootstrap refits failed. Use profile.")
    text = f"{failed} of {replicates} bootstrap refits failed and were left out, which can bias the result."
    return values[~np.isnan(values)], (ConvergenceWarning(text),) if failed else ()


def _batch(
    design: Design,
    variances: Array,
    statistic: Callable[[Design], float],
    seeds: list[np.random.SeedSequence],
) -> Array:
    with serial_blas():
        return np.array(
            [statistic(resimulate(design, variances, np.random.default_rng(each))) for each in seeds]
        )


def refit(design: Design, restricted: bool, zero: int | None = None) -> Optimum | None:
    """The optimum, or None if the fit failed."""
    try:
        optimum = methods.highest_peak(Likelihood(design, restricted), zero)
    except np.linalg.LinAlgError:
        return None
    return optimum if optimum.converged else None


def _refitted(restricted: bool, value: Callable[[Array], Array], design: Design) -> float:
    optimum = refit(design, restricted)
    return np.nan if optimum is None else float(value(optimum.variances))


def bootstrap(
    request: Request,
    based_on: str = "reml",
    replicates: int = 1000,
    seed: int | None = None,
    executor: Executor | None = None,
) -> Limits:
    """Percentile limits from refits to responses that are simulated at the estimates."""
    likelihood, optimum = methods.optimum(request.design, based_on)
    statistic = functools.partial(_refitted, likelihood.restricted, request.target.value)
    values, cautions = replicate(request.design, optimum.variances, statistic, replicates, seed, executor)
    upper, lower = np.quantile(values, request.probabilities)
    design = request.design
    if any(
        free < 20 and request.target.top[design.variances_of(k)].any()
        for k, free in enumerate(design.free_levels)
    ):
        text = (
            "With fewer than about 20 levels, a percentile bootstrap's upper limit is too low. Use profile."
        )
        cautions += (EstimateWarning(text),)
    estimate = float(request.target.value(optimum.variances))
    return Limits(estimate, lower, upper, failures=replicates - len(values), cautions=cautions)
