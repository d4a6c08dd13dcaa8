"""An option of a sampler takes effect, or the caller hears that it cannot."""

import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from references import usual_model

import bvc
from bvc._support import progress


@pytest.mark.parametrize("method", ["auto", "exact", "gibbs"])
@pytest.mark.parametrize(
    "option", [{"collapse": "rubbish"}, {"thin": 0}, {"thin": 1.5}, {"warmup": -1}, {"effects": "no"}]
)
def test_a_senseless_value_is_refused_by_every_sampler(method, option):
    with pytest.raises(bvc.BvcError, match=next(iter(option))):
        usual_model("dyestuff").sample(method=method, **option)


@pytest.mark.parametrize("option", [{"collapse": "all"}, {"thin": 5}])
def test_the_exact_sampler_refuses_the_options_of_a_chain(option):
    with pytest.raises(bvc.MethodError, match=f"no use for {next(iter(option))}"):
        usual_model("dyestuff").sample(method="exact", **option)


def test_the_default_sampler_does_as_it_is_asked_or_says_why_not():
    model, settings = usual_model("dyestuff"), {"draws": 50, "seed": 1}
    for option in ({"thin": 3}, {"collapse": "all"}):
        chosen, named = (model.sample(method=each, **settings, **option) for each in ("auto", "gibbs"))
        assert (chosen.draws("sd", "batch") == named.draws("sd", "batch")).all()
    assert not model.sample(warmup=0, collapse="auto", thin=None, **settings).warnings
    for method in ("auto", "exact"):
        with pytest.warns(bvc.BvcWarning, match="no use for warmup"):
            assert model.sample(method=method, warmup=100, **settings).sampler == "exact"


def test_threads_and_an_executor_exclude_each_other():
    with ThreadPoolExecutor(1) as pool, pytest.raises(bvc.BvcError, match="one of the two"):
        usual_model("blood_ph").sample(threads=2, executor=pool)


@pytest.mark.parametrize("is_wanted", [True, False])
def test_progress_shows_a_bar_on_a_terminal(is_wanted, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", -1)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    usual_model("blood_ph").sample(draws=10, progress=is_wanted)
    assert ("Sampling" in capsys.readouterr().err) == is_wanted
