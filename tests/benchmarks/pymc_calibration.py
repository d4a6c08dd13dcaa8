"""Simulation-based calibration of PyMC, which compiles each data set anew and is too slow for the tests."""

import multiprocessing
import os
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from measuring import heading, row
from test_calibration import DESIGNS, ranks, uniformity

from bvc._bayes import sampling

RUNS = {"pymc": 30, "hierarchical": 60}
FIRST_SEED = 100


def one_case(case):
    warnings.simplefilter("ignore")
    sampling.mixing_cautions = lambda *_: []
    seed, (sampler, shape) = case
    return ranks(shape, sampler, RUNS[sampler], seed)


def calibration():
    """The test over all designs takes the first term's variance and the last term's first effect."""
    heading("Form", "Runs a design", *DESIGNS, "All designs")
    # Fused loops hold the data's constants, so without them each data set finds its C code in the cache.
    os.environ["PYTENSOR_FLAGS"] = "optimizer_excluding=fusion"
    cases = [(sampler, shape) for sampler in RUNS for shape in DESIGNS]
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        results = pool.map(one_case, enumerate(cases, FIRST_SEED))
        for sampler, runs in RUNS.items():
            found = [next(results) for _ in DESIGNS]
            pooled = np.vstack([each[:, [0, -1]] for each in found])
            row(sampler, runs, *(min(uniformity(each), 1.0) for each in (*found, pooled)))
