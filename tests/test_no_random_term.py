"""The posterior of a model without a random term, against its closed form and quadrature."""

import numpy as np
import pytest
from dense import assert_mean
from scipy import special, stats

import bvc

METHODS = [{}, pytest.param({"method": "pymc", "cores": 1, "chains": 2}, marks=pytest.mark.slow)]


def assert_law(draws, law):
    for probability in (0.025, 0.5, 0.975):
        assert_mean(1.0 * (draws < law.ppf(probability)), probability)


def assert_survives_a_file(post, folder):
    post.save(folder / "null.nc")
    loaded = bvc.load(folder / "null.nc")
    assert loaded.summary().equals(post.summary()) and loaded.fixed_effects().equals(post.fixed_effects())


@pytest.mark.parametrize("options", METHODS)
def test_a_regression_has_its_closed_form(options, tmp_path):
    data = bvc.datasets.load("sleepstudy")[:10]
    line, post = (
        stats.linregress(data["days"], data["reaction"]),
        bvc.Model("reaction ~ days", data).sample(seed=1, **options),
    )
    squares = ((data["reaction"] - line.intercept - line.slope * data["days"]) ** 2).sum()
    assert_law(post.draws("variance", "residual"), stats.invgamma(4, scale=squares / 2))
    assert_law(post.draws("days"), stats.t(8, line.slope, line.stderr))
    new_row = stats.t(8, line.intercept, np.sqrt(squares / 8 + line.intercept_stderr**2))
    assert_law(post.predict({"days": [0]}, seed=1)[..., 0], new_row)
    assert_survives_a_file(post, tmp_path)


@pytest.mark.parametrize("options", METHODS)
def test_a_few_counts_against_quadrature(options, tmp_path):
    counts, logs = np.array([0, 1, 0, 2, 0, 0]), np.linspace(-12, 4, 4001)
    model = bvc.Model("y ~ 1", {"y": counts}, family="poisson")
    post = model.sample(fixed_prior=bvc.priors.Normal(0, 3), seed=1, **options)
    weights = special.softmax(counts.sum() * logs - len(counts) * np.exp(logs) - logs**2 / 18)
    assert_mean(post.draws("Intercept"), weights @ logs)
    assert_mean(post.draws("Intercept") ** 2, weights @ logs**2)
    assert_mean(1.0 * post.predict(seed=1)[..., 0], weights @ np.exp(logs))
    assert_survives_a_file(post, tmp_path)


def test_a_model_with_nothing_to_sample_is_refused():
    with pytest.raises(bvc.BvcError):
        bvc.Model("y ~ 0", {"y": [0, 1, 2]}, family="poisson").sample()
