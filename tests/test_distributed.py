"""Dask frames and executors give the in-memory results, on a real cluster of worker processes."""

import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dense import layout
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from references import usual_model

import bvc


@pytest.fixture(scope="module")
def client():
    usual_model("pastes").sample(draws=4)  # so that the workers find the kernel on disk
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster, set_as_default=False) as connected:
        yield connected


def assert_same_model(found, expected):
    assert repr(found) == repr(expected)
    for method in ("reml", "henderson3"):
        assert_allclose(found.fit(method).components, expected.fit(method).components, rtol=1e-7, atol=1e-12)
    assert_frame_equal(found.fit().fixed_effects(), expected.fit().fixed_effects(), rtol=1e-7)
    assert_frame_equal(found.fit().random_effects(), expected.fit().random_effects(), rtol=1e-6, atol=1e-9)
    assert_frame_equal(found.cells(), expected.cells(), rtol=1e-7)
    assert_allclose(
        *(model.sample(seed=1, draws=100).draws("sd", "total") for model in (found, expected)), rtol=1e-7
    )


@pytest.mark.parametrize("shape", ["one_way", "three_stages", "slopes", "no_intercept", "restricted_crossed"])
def test_partitions_add_up_to_the_whole(shape):
    dense = layout(shape, 1)
    data = dense.data.sort_values("a", ignore_index=True)  # so that each partition lacks levels
    data.loc[:3, "y"] = np.nan  # and the first has no complete row
    data["y"] = np.round(data["y"] * 2**20) / 2**20 + 1e9 * (shape != "no_intercept")
    frame = dd.from_pandas(data, chunksize=4 if shape == "one_way" else 9)
    found, expected = (bvc.Model(dense.formula, each, restricted=dense.restricted) for each in (frame, data))
    assert_same_model(found, expected)
    with pytest.raises(bvc.MethodError, match="single observations"):
        found.fit().residuals()


def test_bad_input_in_a_partition_is_the_same_error():
    data = layout("nested", 1).data
    data.loc[20, "y"] = np.inf
    with pytest.raises(bvc.DataError, match=r"infinite .* index 20"):
        bvc.Model("y ~ (1|a)", dd.from_pandas(data, npartitions=3))
    with pytest.raises(bvc.FormulaError, match="Dask"):
        bvc.Model("y ~ scale(x) + (1|a)", dd.from_pandas(data, npartitions=3))


def studies(executor):
    model, plan = usual_model("blood_ph"), bvc.planning.from_counts([2, 3, 5, 4])
    post = model.sample(seed=1, draws=100, effects=True, executor=executor)
    limits = model.interval("icc", "dam", "bootstrap", replicates=60, seed=1, executor=executor)
    return [
        post.summary(),
        post.random_effects(),
        pd.DataFrame([[limits.lower, limits.upper]]),
        bvc.sensitivity(model, ["neutral", "hill:0,0", "half-t"], seed=1, draws=200, executor=executor).table,
        bvc.planning.simulation_study(plan, [1, 1], runs=15, seed=1, draws=50, executor=executor),
    ]


@pytest.mark.parametrize(
    "kind", ["threads", *(pytest.param(k, marks=pytest.mark.slow) for k in ("processes", "dask"))]
)
def test_any_executor_gives_the_same_results(kind, request):
    executor = {
        "threads": lambda: ThreadPoolExecutor(3),
        "processes": lambda: ProcessPoolExecutor(2, multiprocessing.get_context("spawn")),
        "dask": lambda: request.getfixturevalue("client").get_executor(),
    }[kind]()
    with executor:
        for found, expected in zip(studies(executor), studies(None), strict=True):
            assert_frame_equal(found, expected, rtol=1e-12)


def kill_a_busy_worker(client, task_name):
    """Start a thread that kills the first worker seen running such a task. Returns its victims."""
    client.wait_for_workers(2)
    pids, victims = client.run(os.getpid), []

    def watch():
        deadline = time.monotonic() + 120
        while not victims and time.monotonic() < deadline:
            for address, keys in client.processing().items():
                if not victims and any(task_name in str(key) for key in keys):
                    os.kill(pids[address], signal.SIGKILL)
                    victims.append(address)
            time.sleep(0.01)

    threading.Thread(target=watch, daemon=True).start()
    return victims


@pytest.mark.slow
def test_chains_survive_a_killed_worker(client):
    model, settings = usual_model("production_output"), {"seed": 1, "draws": 500, "warmup": 6000}
    victims = kill_a_busy_worker(client, "advance")
    found = model.sample(executor=client, **settings)
    assert victims
    assert_array_equal(found.draws("sd", "total"), model.sample(**settings).draws("sd", "total"))


@pytest.mark.slow
def test_a_frame_on_the_cluster_survives_a_killed_worker(client, tmp_path):
    rng, rows = np.random.default_rng(0), 400_000
    data = pd.DataFrame(
        {"a": rng.integers(40, size=rows), "b": rng.integers(20, size=rows), "x": rng.normal(size=rows)}
    )
    data["y"] = (
        data["x"] + rng.normal(size=40)[data["a"]] + rng.normal(size=20)[data["b"]] + rng.normal(size=rows)
    )
    dd.from_pandas(data, npartitions=60).to_parquet(tmp_path)
    formula, victims = "y ~ x + (1|a) + (1|b)", kill_a_busy_worker(client, "tabulate")
    with client.as_current():
        found = bvc.Model(formula, dd.read_parquet(tmp_path))
    assert victims
    assert_same_model(found, bvc.Model(formula, data))
