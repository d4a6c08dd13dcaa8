"""The default number of draws follows their cost."""

import numpy as np
import pandas as pd
import pytest
from dense import effective_size
from dense_families import case_model
from numpy.testing import assert_allclose, assert_array_equal

import bvc
from bvc._bayes import sampling
from bvc._bayes.draws import records
from bvc._bayes.mcmc import sampler
from bvc._bayes.results.arviz_bridge import elpd_parts


@pytest.fixture
def _every_run_is_long(monkeypatch):
    monkeypatch.setattr(sampler, "_LONG_RUN", 1.0)


def crossed():
    rng = np.random.default_rng(0)
    a, b = rng.integers(12, size=(2, 200))
    y = rng.normal(size=12)[a] + rng.normal(size=12)[b] + rng.normal(size=200)
    return bvc.Model("y ~ (1|a) + (1|b)", pd.DataFrame({"a": a, "b": b, "y": y}))


def test_a_cheap_run_has_all_its_draws():
    assert case_model("cbpp").sample(seed=1).draws("sd", "herd").shape == (4, 2500)


@pytest.mark.usefixtures("_every_run_is_long")
@pytest.mark.parametrize("seed", range(3))
def test_a_long_run_stops_once_its_draws_suffice(seed):
    post = case_model("cbpp").sample(seed=seed)
    draws = post.draws("sd", "herd")
    assert draws.shape[1] <= 1250
    assert effective_size(draws) > 700
    assert not post.warnings


@pytest.mark.usefixtures("_every_run_is_long")
def test_stated_draws_are_all_made():
    assert case_model("cbpp").sample(seed=1, draws=1600).draws("sd", "herd").shape == (4, 1600)


@pytest.mark.usefixtures("_every_run_is_long")
@pytest.mark.parametrize("room", [450, 1300])
def test_a_run_that_never_suffices_is_the_whole_run(room, monkeypatch):
    """Its effects are those of the right draws, though the stride grows on the way."""
    monkeypatch.setattr(sampling, "draws_suffice", lambda *_: False)
    monkeypatch.setattr(records, "_MOST_KEPT", room)
    post = crossed().sample(seed=1, collapse="blocks")
    draws, effects = post.draws("sd", "a"), post._backing.effects
    whole = crossed().sample(seed=1, collapse="blocks", draws=draws.shape[1], effects=True)
    assert draws.shape[1] >= 1000
    assert_array_equal(draws, whole.draws("sd", "a"))
    assert room / 2 < 4 * effects.draws.shape[1] < 2 * room
    assert_array_equal(effects.draws, whole._backing.effects.draws[:, :: effects.stride])
    assert_allclose([effects.mean, effects.sd], [whole._backing.effects.mean, whole._backing.effects.sd])


@pytest.mark.usefixtures("_every_run_is_long")
def test_a_short_run_serves_what_reads_the_draws():
    model = case_model("cbpp")
    post = model.sample(seed=1)
    long = model.sample(seed=2, draws=2500)
    assert_allclose(*(elpd_parts(each.loo())[0]["elpd"] for each in (post, long)), atol=1.0)
    assert_allclose(post.random_effects("herd")["mean"], long.random_effects("herd")["mean"], atol=0.08)
    assert "herd" in repr(bvc.sensitivity(model, seed=1))
