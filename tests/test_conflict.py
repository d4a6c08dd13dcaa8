"""The check for conflict between a stated prior and the data."""

import numpy as np
import pandas as pd
import pytest
from references import usual_model
from scipy import integrate, stats

import bvc
from bvc import priors
from bvc._bayes import sampling


def conflicts_in(post):
    return [str(each) for each in post.warnings if "conflicts with the data, and" in str(each)]


# By dense quadrature over the variances.
@pytest.mark.parametrize(
    ("name", "component", "limit", "p"),
    [
        ("dyestuff", "batch", 5, 0.00573957),
        ("dyestuff", "batch", 100, 0.794816),
        ("pastes", "batch:cask", 1, 4.15101e-06),
        ("pastes", "batch", 5, 0.749128),
    ],
)
def test_p_is_that_of_quadrature(name, component, limit, p):
    post = usual_model(name).sample({component: priors.SdBelow(limit)}, seed=1)
    (row,) = post.conflict().itertuples()
    assert row.Index == component
    assert row.p == pytest.approx(p, rel=0.2 if p < 0.1 else 0.03)
    assert row.is_conflict == (p < 0.02) == bool(conflicts_in(post))


@pytest.mark.parametrize(("mean", "side"), [(0.0, "below"), (9.0, "below"), (18.0, "above")])
def test_a_coefficient_against_students_t(mean, side):
    data = bvc.datasets.load("sleepstudy")
    line = stats.linregress(data["days"], data["reaction"])
    law, slopes = stats.t(len(data) - 2, line.slope, line.stderr), np.linspace(-20, 40, 60001)
    tail = stats.norm(mean, 0.5).sf if side == "below" else stats.norm(mean, 0.5).cdf
    post = bvc.Model("reaction ~ days", data).sample(fixed_prior={"days": priors.Normal(mean, 0.5)}, seed=1)
    row = post.conflict().loc["days"]
    assert row["p"] == pytest.approx(
        2 * integrate.trapezoid(law.pdf(slopes) * tail(slopes), slopes), rel=0.3, abs=0
    )
    assert row["side"] == side


def test_a_prior_above_a_variance_against_the_chi_square():
    y = np.random.default_rng(0).normal(size=12)
    law, variances = stats.invgamma(11 / 2, scale=12 * y.var() / 2), np.geomspace(1e-3, 1e6, 20001)
    below = stats.lognorm(np.log(2) / 1.959964, scale=8).cdf(np.sqrt(variances))
    row = bvc.Model("y ~ 1", {"y": y}).sample(priors.LogNormal(8, 2), seed=1).conflict().loc["residual"]
    assert row["p"] == pytest.approx(2 * integrate.trapezoid(law.pdf(variances) * below, variances), rel=0.3)
    assert row["side"] == "above"


def test_sample_warns_and_says_which_side():
    model = bvc.Model("reaction ~ days + (days|subject)", bvc.datasets.load("sleepstudy"))
    with pytest.warns(bvc.DataWarning, match="coefficient of days conflicts with the data, and lies below"):
        model.sample(fixed_prior={"days": priors.Normal(0, 0.5)}, seed=1)


def test_a_count_is_checked_on_the_scale_of_its_link():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.repeat(np.arange(15), 4)})
    model = bvc.Model(
        "y ~ (1|g)", data.assign(y=rng.poisson(np.exp(rng.normal(2, 1, 15))[data["g"]])), family="poisson"
    )
    assert model.sample(seed=1).conflict().empty
    assert not conflicts_in(model.sample(priors.SdBelow(2), seed=1))
    assert "below 0.2 on the log scale" in conflicts_in(model.sample(priors.SdBelow(0.2), seed=1))[0]


@pytest.mark.parametrize("prior", [None, priors.BoxTiao(), priors.HalfT(), {"batch": priors.SdBelow(10)}])
def test_nothing_more_is_sampled_without_a_doubt(prior, monkeypatch):
    monkeypatch.setattr(sampling, "_plain_draws", None)
    model = bvc.Model("strength ~ 1 + (1|batch/cask)", bvc.datasets.load("pastes"))
    assert not model.sample(prior, seed=1).warnings


def test_a_model_without_a_default_posterior_says_so():
    data = {"g": list("aabbcc"), "f": list("xxyyxx"), "y": [1.0, 2.0, 4.0, 4.0, 3.0, 5.0]}
    model = bvc.Model("y ~ f", data, residual_by="f")
    table = model.sample({"residual": priors.InverseGamma(2, 1)}, seed=1).conflict()
    assert table["p"].isna().all() and not table["is_conflict"].any()
    assert table["words"].str.contains("cannot be checked").all()


@pytest.mark.parametrize(
    "runs", [pytest.param(150, marks=pytest.mark.slow), pytest.param(1500, marks=pytest.mark.long)]
)
def test_true_priors_seldom_raise_an_alarm(runs):
    """With data this strong each p is nearly uniform, which is the worst case."""
    rng, groups, alarms = np.random.default_rng(0), np.repeat(np.arange(60), 8), 0
    for run in range(runs):
        between, within = np.exp(np.log(3) / 1.959964 * rng.normal(size=2))
        y = rng.normal(0, 5) + between * rng.normal(size=60)[groups] + within * rng.normal(size=480)
        model = bvc.Model("y ~ (1|g)", {"g": groups, "y": y})
        post = model.sample(priors.LogNormal(1, 3), fixed_prior=priors.Normal(0, 5), draws=300, seed=run)
        alarms += bool(conflicts_in(post))
    assert alarms <= stats.binom(runs, 0.02).ppf(0.995)


# Rubin (1981), Estimation in parallel randomized experiments. The likelihood is highest at an SD of 0.
SCHOOLS = {
    "school": list("ABCDEFGH"),
    "y": [28, 8, -3, 7, -1, 1, 18, 12],
    "v": np.square([15, 10, 16, 11, 9, 11, 10, 18]),
}


@pytest.mark.parametrize("prior", [priors.SdBelow(0.05), priors.Uniform(1e-4), priors.LogNormal(0.01, 2)])
def test_data_that_favour_zero_do_not_contradict_a_tiny_sd(prior):
    post = bvc.Model("y ~ (1|school)", SCHOOLS, known_variance="v").sample(prior, seed=1)
    row = post.conflict().loc["school"]
    assert row["p"] < 0.02 and not row["is_conflict"] and not conflicts_in(post)
    assert "do not rule out 0" in row["words"]


def test_data_that_favour_zero_reject_no_limit_on_a_curve():
    model = bvc.Model("y ~ (1|school)", SCHOOLS, known_variance="v")
    result = bvc.sensitivity(model, ask=["sqrt(school) < 0.1", "Intercept > -20"], seed=1)
    assert result.tipping["limit"].iloc[0] == pytest.approx(0.1, rel=0.1)  # the prior's own 95% limit
    assert (result.curves["conflict_p"] >= 0.02).all()
    assert not result.tipping["words"].str.contains("reject").any()


@pytest.mark.slow
def test_a_true_prior_that_the_data_cannot_resolve_seldom_raises_an_alarm():
    rng, groups, runs, alarms = np.random.default_rng(0), np.repeat(np.arange(12), 4), 100, 0
    for run in range(runs):
        y = abs(rng.normal(0, 0.002 / 1.959964)) * rng.normal(size=12)[groups] + rng.normal(size=48)
        model = bvc.Model("y ~ (1|g)", {"g": groups, "y": y})
        alarms += bool(conflicts_in(model.sample({"g": priors.SdBelow(0.002)}, draws=300, seed=run)))
    assert alarms <= stats.binom(runs, 0.02).ppf(0.995)
