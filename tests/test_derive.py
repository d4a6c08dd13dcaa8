"""Any function of the components, from a classical fit."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from references import table, usual_model
from scipy import stats

import bvc
from bvc._cli.main import main

POINTS = ["estimate", "lower", "upper"]


def points(fit, function, **options):
    return fit.derive(function, **options)[POINTS].to_numpy()[0]


def test_pivots_give_the_exact_intervals_of_a_balanced_layout():
    data, fit = table("dyestuff"), usual_model("dyestuff").fit()
    groups = [own["yield"] for _, own in data.groupby("batch")]
    ratio = stats.f_oneway(*groups).statistic / np.array([1, *stats.f.ppf([0.975, 0.025], 5, 24)])
    assert_allclose(points(fit, "batch / total"), (ratio - 1) / (ratio + 4), rtol=0.02)
    means = [own.mean() for own in groups]
    exact = stats.ttest_1samp(means, 0).confidence_interval()
    assert_allclose(points(fit, "mean")[1:], exact, atol=2.4)  # three SEs of that quantile of the pivots


def test_a_cv_has_the_pivots_of_a_plain_simulation():
    data, rng, count = table("dyestuff"), np.random.default_rng(0), 400_000
    groups = data.groupby("batch")["yield"]
    between, within = (
        25 * groups.mean().var() / rng.chisquare(5, count),
        4 * groups.var().sum() / rng.chisquare(24, count),
    )
    batch = np.maximum(between - within, 0) / 5
    mean = data["yield"].mean() + rng.normal(size=count) * np.sqrt((batch + within / 5) / 6)
    expected = np.quantile(100 * np.sqrt(batch + within) / mean, [0.025, 0.975])
    assert_allclose(
        points(usual_model("dyestuff").fit(), "100 * sqrt(total) / mean")[1:], expected, rtol=0.01
    )


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize(
    ("name", "formula", "function", "quantity", "component"),
    [
        ("blood_ph", "ph ~ (1|dam/sire)", "sqrt(dam:sire)", "sd", "dam:sire"),
        ("blood_ph", "ph ~ (1|dam/sire)", "dam / total", "share", "dam"),
        ("sleepstudy", "reaction ~ days + (days|subject)", "days|subject", "variance", "days|subject"),
        (
            "sleepstudy",
            "reaction ~ days + (days|subject)",
            "correlation(Intercept,days|subject)",
            "correlation",
            "Intercept,days|subject",
        ),
    ],
)
def test_a_functions_profile_is_that_of_the_named_quantity(
    name, formula, function, quantity, component, method
):
    model = bvc.Model(formula, table(name))
    named = model.interval(quantity, component, "profile", based_on=method)
    found = points(model.fit(method), function, interval="profile")
    assert_allclose(found, [named.estimate, named.lower, named.upper], rtol=1e-4, atol=1e-6)


def test_the_delta_method_is_on_the_log_scale():
    fit = usual_model("penicillin").fit()
    estimate, error = fit.components["plate"], fit.standard_errors()["plate"]
    expected = estimate * np.exp(stats.norm.ppf([0.5, 0.025, 0.975]) * error / estimate)
    assert_allclose(points(fit, "plate", interval="large_sample"), expected, rtol=1e-4)


def test_mean_and_fixed_are_those_of_the_fitted_part_in_both_schools():
    data = table("sleepstudy")
    model = bvc.Model("reaction ~ days + (1|subject)", data)
    assert points(model.fit(), "subject / (total + fixed)")[0] == pytest.approx(0.424, abs=5e-4)
    post = model.sample(seed=1, draws=200)
    assert_allclose(post.draws("fixed"), post.draws("days") ** 2 * data["days"].var())
    assert_allclose(post.draws("mean"), post.draws("Intercept") + 4.5 * post.draws("days"))


def test_a_term_called_mean_wins_with_a_warning():
    fit = bvc.Model("`yield` ~ (1|mean)", table("dyestuff").rename(columns={"batch": "mean"})).fit()
    assert points(fit, "mean")[0] == fit.components["mean"]
    assert "term called mean" in str(fit.warnings[-1])


@pytest.mark.parametrize("method", ["henderson1", "henderson3", "minque1", "ml"])
def test_any_method_gives_its_own_estimate(method):
    fit = usual_model("blood_ph").fit(method)
    found = points(fit, lambda v: 4 * v["dam"] / v["total"])
    assert found[0] == pytest.approx(4 * fit.components["dam"] / fit.components.sum())
    assert found[1] < found[0] < found[2]


def test_the_root_of_a_negative_estimate_is_undefined_and_says_so():
    fit = usual_model("dyestuff2").fit("henderson3")
    found = points(fit, "sqrt(batch)")
    assert np.isnan(found[0]) and found[1] == 0 < found[2] and "undefined" in str(fit.warnings[-1])


def test_a_binary_response_has_the_profile_of_its_icc():
    from dense_families import case_model

    model = case_model("cbpp")
    named = model.interval("icc", "herd")
    assert_allclose(points(model.fit(), "herd / total"), [named.estimate, named.lower, named.upper], 1e-3)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        ("dams", {}, "Did you mean 'dam'"),
        (lambda v: v["dam"] > 0, {}, "no probability"),
        ("dam", {"interval": "ting"}, "profile"),
    ],
)
def test_refusals(function, options, message):
    with pytest.raises(bvc.BvcError, match=message):
        usual_model("blood_ph").fit().derive(function, **options)


def test_the_command_fills_both_columns_and_takes_an_interval(capsys):
    model, derive = usual_model("blood_ph"), ["--derive", "sum=dam + dam:sire", "--json"]
    expected = model.fit().components.iloc[:2].sum()
    assert main(["fit", "blood_ph", "--draws", "200", *derive]) == 0
    assert json.loads(capsys.readouterr().out)["derived"][0]["reml"] == pytest.approx(expected)
    assert main(["fit", "blood_ph", "--method", "reml", "--interval", "profile", *derive]) == 0
    found = json.loads(capsys.readouterr().out)
    assert {row["interval"] for row in found["summary"] + found["derived"]} == {"profile"}
    assert found["derived"][0]["upper"] == pytest.approx(
        model.interval("variance", ["dam", "dam:sire"], "profile").upper, rel=1e-4
    )
    assert main(["fit", "blood_ph", "--interval", "profile"]) == 2


def test_a_grouping_can_nest_in_a_sum():
    rng = np.random.default_rng(0)
    data = dict(zip("abc", np.indices((3, 3, 2, 2)).reshape(4, -1), strict=False)) | {
        "y": rng.normal(size=36)
    }
    assert bvc.Model("y ~ (1|(a + b)/c)", data).components == ("a", "b", "a:b:c", "residual")
