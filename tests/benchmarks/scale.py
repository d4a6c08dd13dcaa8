"""The cost of a sweep, the gain from a second core, and ten million rows."""

import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from measuring import heading, row, timed
from scipy import sparse

import bvc

TRUTH = {"crossed": [0.5, 0.25, 1.0], "nested": [0.5, 0.25, 0.75, 1.0]}
FORMULAS = {"crossed": "y ~ (1|a) + (1|b)", "nested": "y ~ (1|a/b/c)"}


def simulate(kind, rows):
    """Crossed: rows/20 by rows/200 levels. Nested: rows/2000, rows/200 and rows/20 levels."""
    rng = np.random.default_rng(0)
    finest = rng.integers(rows // 20, size=rows, dtype=np.int32)
    if kind == "crossed":
        codes = {"a": finest, "b": rng.integers(rows // 200, size=rows, dtype=np.int32)}
    else:
        middle = rng.integers(rows // 200, size=rows // 20, dtype=np.int32)[finest]
        codes = {
            "a": rng.integers(rows // 2000, size=rows // 200, dtype=np.int32)[middle],
            "b": middle,
            "c": finest,
        }
    y = rng.normal(size=rows)
    for column, variance in zip(codes.values(), TRUTH[kind], strict=False):
        y += rng.normal(0, np.sqrt(variance), column.max() + 1)[column]
    return pd.DataFrame({**codes, "y": y})


def sampling_seconds(model, draws, clock=time.perf_counter, **options):
    return timed(lambda: model.sample(seed=1, draws=draws, warmup=50, thin=1, **options), clock=clock)[0]


def sweep_seconds(model, clock=time.perf_counter):
    """A long chain less a short one, after a first that pays for whatever the model keeps."""
    _, long, short = (sampling_seconds(model, draws, clock, chains=1) for draws in (4, 1050, 50))
    return (long - short) / 1000


def sweep():
    data = simulate("crossed", 1_000_000)
    model = bvc.Model(FORMULAS["crossed"], data)
    counts = sparse.csr_array((np.ones(len(data)), (data["a"].to_numpy(), data["b"].to_numpy())))
    flipped, (first, second) = counts.T.tocsr(), map(np.ones, counts.shape)

    def products(transposed):
        return timed(lambda: (counts @ second, transposed @ first), 200)[0]

    sweeps, bare, gains = [], [], []
    for _ in range(3):
        sweeps.append(sweep_seconds(model))
        bare.append(min(products(flipped), products(counts.T)))
        gains.append(sampling_seconds(model, 600, threads=1) / sampling_seconds(model, 600, threads=2))
    heading("Sweep, ms", "Its two scipy products, ms", "Ratio", "Aim", "Two cores over one", "Aim")
    row(
        1000 * np.median(sweeps),
        1000 * np.median(bare),
        np.median(sweeps) / np.median(bare),
        2,
        np.median(gains),
        1.7,
    )


def one_size(kind, rows):
    """In a fresh process, so that its peak memory is this run's, the DataFrame included."""
    bvc.Model(FORMULAS[kind], simulate(kind, 20_000)).sample(seed=1)
    data, start = simulate(kind, rows), time.perf_counter()
    model = bvc.Model(FORMULAS[kind], data)
    post = model.sample(seed=1)
    seconds, summary = time.perf_counter() - start, post.summary().loc["variance"].iloc[:-1]
    error = np.abs((summary["estimate"] - TRUTH[kind]) / summary["sd"]).max()
    start, reml = time.perf_counter(), "not run"
    if kind == "nested" or rows > 1_000_000:
        try:
            gap = np.abs((model.fit("reml").components - summary["estimate"]) / summary["sd"]).max()
            reml = f"{time.perf_counter() - start:.3g} s, within {gap:.2f} SD of the median"
        except bvc.MethodError:
            reml = f"refused in {time.perf_counter() - start:.1g} s"
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return seconds, peak, error, summary["ess_bulk"].min(), reml


def scale():
    heading(
        "Layout",
        "Rows",
        "Seconds",
        "Peak GiB",
        "Largest error, SDs",
        "Least ESS",
        "REML",
        "Time over a tenth's",
    )
    for kind in TRUTH:
        tenth = None
        for rows in (1_000_000, 10_000_000):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                seconds, *rest = pool.submit(one_size, kind, rows).result()
            row(kind, rows, seconds, *rest, seconds / tenth if tenth else "")
            tenth = seconds
