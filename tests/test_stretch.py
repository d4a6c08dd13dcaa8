"""An approximation that follows the variances leaves the posterior exact, and frees them on sparse data."""

import numpy as np
import pandas as pd
import pytest
import test_families_posterior as plain
from dense import effective_size
from dense_families import draw
from test_calibration import uniformity
from test_families_posterior import _no_diagnostics  # noqa: F401

import bvc
from bvc._bayes.mcmc import warm_up
from bvc._bayes.mcmc.approximation import NormalApproximation
from bvc._bayes.mcmc.stretch import Stretch, fitted_stretch


@pytest.fixture
def _stretched(monkeypatch):
    """Whether or not the data ask for it."""

    def forced(places, *_):
        return Stretch(places, np.ones(len(places)), np.full(len(places), -1.0 / len(places)))

    monkeypatch.setattr(warm_up, "fitted_stretch", forced)


@pytest.mark.usefixtures("_stretched")
@pytest.mark.parametrize("case", plain.GRIDS)
def test_a_stretched_posterior_is_the_numerical_integral(case):
    plain.test_a_small_posterior_is_the_numerical_integral(case, "gibbs")


@pytest.mark.usefixtures("_stretched")
def test_the_integral_shows_a_planted_error(monkeypatch):
    """The equations stretch about the offset, and the correction about zero."""
    about_offset = property(lambda self: np.append(self.whitened[1], [0 * self.offset] * bool(self.stretch)))
    monkeypatch.setattr(NormalApproximation, "response", about_offset)
    with pytest.raises(AssertionError):
        plain.test_a_small_posterior_is_the_numerical_integral("probit", "gibbs")


@pytest.mark.slow
@pytest.mark.usefixtures("_stretched", "_no_diagnostics")
def test_stretched_ranks_are_uniform():
    assert uniformity(plain.ranks("binary groups of two", 150)) > 0.001


def test_the_fit_finds_the_variance_that_flattens_the_rows():
    trace = np.exp(np.random.default_rng(0).normal([1, -2], 0.2, size=(400, 2)))
    curvatures, places = 50 * trace[:, 0] ** -0.3, np.arange(2)
    # The logistic curve has the slope 1/4 at its middle.
    assert fitted_stretch(places, trace, curvatures, 2000).slopes / 4 == pytest.approx([-0.3, 0], abs=0.01)
    assert fitted_stretch(places, trace, curvatures, 20) is None


def test_variances_of_binary_pairs_move_faster(monkeypatch):
    rng, g = np.random.default_rng(0), np.arange(300) // 2
    data = pd.DataFrame({"g": g, "y": draw("logit", -1.5 + 2.5 * rng.normal(size=150)[g], 1, rng)})
    model = bvc.Model("y ~ (1|g)", data, family="binomial")
    stretched = effective_size(model.sample(seed=1, thin=1, draws=2500).draws("sd", "g"))
    monkeypatch.setattr(warm_up, "fitted_stretch", lambda *_: None)
    fixed = effective_size(model.sample(seed=1, thin=1, draws=2500).draws("sd", "g"))
    assert stretched > 1.2 * fixed
