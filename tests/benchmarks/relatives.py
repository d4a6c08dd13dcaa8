"""Related levels, on simulated populations. BLAS has one thread, and the seconds are the CPU's."""

import functools
import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import peers
from measuring import heading, ratio, row, timed, worst_ess
from populations import fostered_broods, herd, markers
from scipy import linalg
from speed import variances
from threadpoolctl import threadpool_limits

import bvc


def cpu(job, repeats=1):
    with threadpool_limits(1):
        return timed(job, repeats, time.process_time)


def beside_nutpie(data, pedigree):
    """The worst variance's bulk ESS per CPU second of each, from the two tables to the draws."""

    def run():
        formula = "tarsus ~ sex + (1|animal) + (1|fosternest)"
        return bvc.Model(formula, data, related={"animal": bvc.Pedigree(pedigree)}).sample(seed=1)

    run()
    seconds, post = cpu(run, 3)
    root = np.linalg.cholesky(bvc.Pedigree(pedigree).matrix(data["animal"]))
    fixed, nests = pd.get_dummies(data["sex"], dtype=float).to_numpy(), pd.factorize(data["fosternest"])[0]
    build = functools.partial(peers.pymc_animal_model, data["tarsus"].to_numpy(), fixed, root, nests)
    with threadpool_limits(1):
        return worst_ess(variances(post)) / seconds, peers.nutpie(build, 1000, 400, 4)


def animal():
    heading("bvc", "nutpie", "Ratio", "Aim")
    ours, theirs = beside_nutpie(*fostered_broods(np.random.default_rng(0)))
    row(ours, theirs, ratio(ours, theirs), 300)


def large_herd():
    def model(table):
        return bvc.Model("y ~ sex + (1|animal)", table, related={"animal": bvc.Pedigree(table)})

    rng = np.random.default_rng(0)
    small, table = herd(rng, 4, 100, 5), herd(rng, 10, 10_000, 100)
    model(small).sample(), model(small).fit()
    seconds, post = cpu(lambda: model(table).sample(seed=1))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    square = np.cov(rng.normal(size=(2000, 3000)))
    budget = 500 * cpu(lambda: linalg.cholesky(square, check_finite=False), 5)[0]
    share = post.summary().loc["share", "animal"]
    return (
        seconds,
        budget,
        seconds / budget,
        peak,
        share["ess_bulk"],
        share["estimate"],
        cpu(lambda: model(table).fit())[0],
    )


def pedigree():
    """100,000 recorded animals in ten generations of 100 sires each, in a fresh process. The truth is 0.4."""
    heading("Posterior, s", "500 Choleskys, s", "Ratio", "Peak GiB", "ESS", "Heritability", "REML, s")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        row(*pool.submit(large_herd).result())


def genomic():
    """5,000 lines with one record each. The aim is twice the eigendecomposition."""
    rng = np.random.default_rng(0)
    calls = markers(rng, [f"L{number}" for number in range(5000)], 6000)
    values = (calls - calls.mean()).to_numpy() @ rng.normal(size=6000)
    data = pd.DataFrame({"line": calls.index, "y": values / values.std() + rng.normal(size=5000)})

    def both(data, matrix):
        model = bvc.Model("y ~ 1 + (1|line)", data, related={"line": matrix})
        return model.sample(seed=1), model.fit()

    both(data[:100], bvc.genomic_matrix(calls[:100]))
    making, matrix = cpu(lambda: bvc.genomic_matrix(calls))
    seconds, budget = cpu(lambda: both(data, matrix))[0], cpu(lambda: np.linalg.eigh(matrix.to_numpy()))[0]
    heading("genomic_matrix, s", "Posterior and REML, s", "numpy's eigh, s", "Ratio", "Aim")
    row(making, seconds, budget, seconds / budget, 2)
