"""The coverage of the intervals of derived functions."""

import itertools
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from measuring import heading, row

import bvc

RUNS = 400


def _derived_coverage_of(setting):
    """A CV, and a share that includes the fixed part, in an unbalanced nested layout."""
    number, (labs, sd) = setting
    warnings.simplefilter("ignore")
    rng, sizes = np.random.default_rng(number), np.resize([1, 4, 2, 8, 2], 3 * labs)
    day = np.repeat(np.arange(len(sizes)), sizes)
    x, total, hits = np.resize([-1.0, 0.0, 1.0], len(day)), sd**2 + 1.25, []
    functions = {"cv": "100 * sqrt(total) / mean", "share": "lab / (total + fixed)"}
    truths = np.array([100 * np.sqrt(total) / (20 + x.mean()), sd**2 / (total + x.var(ddof=1))])
    for _ in range(RUNS):
        y = 20 + x + rng.normal(0, sd, labs)[day // 3] + rng.normal(0, 0.5, 3 * labs)[day]
        data = {"lab": day // 3, "day": day, "x": x, "y": y + rng.normal(size=len(y))}
        fit = bvc.Model("y ~ x + (1|lab/day)", data).fit()
        tables = [fit.derive(functions, interval=name) for name in (None, "profile")]
        hits.append(np.ravel([(own["lower"] <= truths) & (truths <= own["upper"]) for own in tables], "F"))
    return 100 * np.mean(hits, axis=0)


def _rows(function, settings):
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for setting, found in zip(settings, pool.map(function, enumerate(settings)), strict=True):
            row(*setting, *(f"{value:.1f}" for value in found))


def derived_coverage():
    """Of the 95% intervals of `Fit.derive`."""
    heading("Laboratories", "Their SD", "CV, default", "CV, profile", "Share, default", "Share, profile")
    _rows(_derived_coverage_of, list(itertools.product((4, 12), (0.5, 2))))
