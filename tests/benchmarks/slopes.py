"""Models with correlated slopes: the sampler beside nutpie, and a million rows."""

import functools
import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import peers
from measuring import heading, ratio, row, timed, worst_ess
from speed import variances
from structure_cases import CASES, case_data
from threadpoolctl import threadpool_limits

import bvc

# name: (aim, (draws, warm-up, chains) for nutpie)
SETS = {"sleepstudy": (30, (2500, 400, 4)), "ham": (5, (2500, 400, 4)), "egsingle": (100, (1000, 300, 2))}


def arrays(name, data):
    """The response, X and the terms for a model by hand. Time is standardised, which helps NUTS."""

    def codes(grouping):
        return pd.factorize(data[grouping])[0]

    if name == "ham":
        products = pd.get_dummies(data["product"], dtype=float).to_numpy()
        fixed = np.column_stack([products, codes("information") - 0.5])
        return data["liking"].to_numpy(float), fixed, [(codes("consumer"), products)]
    response, time_column, *groupings = {
        "sleepstudy": ("reaction", "days", "subject"),
        "egsingle": ("math", "year", "school", "child"),
    }[name]
    x = data[time_column].to_numpy(float)
    line = np.column_stack([np.ones(len(x)), (x - x.mean()) / x.std()])
    return data[response].to_numpy(), line, [(codes(grouping), line) for grouping in groupings]


def correlated():
    """The worst variance's bulk ESS per CPU second, from DataFrame to draws, at the defaults."""
    heading("Data", "bvc", "nutpie, centred", "nutpie, non-centred", "Ratio to the better", "Aim")
    for name, (aim, for_nutpie) in SETS.items():
        data = case_data(name)

        def run(data=data, name=name):
            return bvc.Model(CASES[name]["formula"], data).sample(seed=1)

        run()
        seconds, post = timed(run, repeats=3, clock=time.process_time)
        build = functools.partial(peers.pymc_slopes_model, *arrays(name, data))
        others = [peers.nutpie(functools.partial(build, centred), *for_nutpie) for centred in (True, False)]
        ours = worst_ess(variances(post)) / seconds
        row(name, ours, *others, ratio(ours, max(filter(None, others), default=None)), aim)


def growth_curves(levels):
    """Ten rows for each level on average; the variances are 1, 0.25 and 1, and the correlation is 0.4."""
    rng = np.random.default_rng(0)
    level, x = rng.integers(levels, size=10 * levels), rng.normal(size=10 * levels)
    effects = rng.multivariate_normal([0, 0], [[1, 0.2], [0.2, 0.25]], levels)[level]
    y = effects[:, 0] + effects[:, 1] * x + rng.normal(size=len(x))
    return pd.DataFrame({"g": level, "x": x, "y": y})


def fit_and_sample(levels):
    """The CPU seconds of each, the peak memory, the least ESS, and the largest error in posterior SDs."""

    def model(data):
        return bvc.Model("y ~ x + (x|g)", data)

    data, small = growth_curves(levels), growth_curves(100)
    with threadpool_limits(1):
        model(small).fit(), model(small).sample(seed=1)
        fitting = timed(lambda: model(data).fit(), 3, time.process_time)[0]
        sampling, post = timed(lambda: model(data).sample(seed=1), clock=time.process_time)
    found = post.summary().loc[["variance", "correlation"]].drop(("variance", "total"))
    error = ((found["estimate"] - [1, 0.25, 1, 0.4]) / found["sd"]).abs().max()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return fitting, sampling, peak, found["ess_bulk"].min(), error


def growth():
    """A slope on 100,000 levels beside a tenth of that, each in a fresh process. The aim is 15 times."""
    heading("Rows", "Levels", "REML, s", "Posterior, s", "Peak GiB", "Least ESS", "Largest error, SDs")
    seconds = []
    for levels in (10_000, 100_000):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            figures = pool.submit(fit_and_sample, levels).result()
        row(10 * levels, levels, *figures)
        seconds.append(figures[:2])
    row("Ratio", "", *np.divide(seconds[1], seconds[0]), "", "", "")
