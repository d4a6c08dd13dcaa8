"""Results for every row and draw are made in pieces."""

import tracemalloc

import numpy as np
import pytest

import bvc


@pytest.mark.parametrize("formula", ["y ~ x + (x|g)", "y ~ x + (1|g)"])
def test_draws_for_every_row_need_little_more_memory_than_they_fill(formula):
    rng = np.random.default_rng(0)
    g, x = rng.integers(50, size=20_000), rng.normal(size=20_000)
    signal = rng.normal(size=50)[g] * 3 + x
    model = bvc.Model(formula, {"g": g, "x": x, "y": signal + rng.normal(size=20_000)})
    post = model.sample(seed=1, draws=300, effects=True)
    tracemalloc.start()
    try:
        predicted = post.predict(seed=1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1.7 * predicted.nbytes
    # Every piece is filled, and with noise of its own.
    noise = (predicted[..., :2000] - signal[:2000]).reshape(1200, -1)
    assert np.abs(noise.std(axis=1) - 1).max() < 0.1
    assert np.abs(np.corrcoef(noise) - np.eye(1200)).max() < 0.2
