"""compare, sensitivity and planning with slopes, unequal residuals and several traits."""

import numpy as np
import pandas as pd
import pytest
from dense_structures import layout
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from structure_cases import CASES, case_data, case_model

import bvc
from bvc import planning, priors
from bvc._studies.boundaries import explanations

pytestmark = pytest.mark.filterwarnings("ignore::bvc.BvcWarning")
PAIR = "Intercept,days|subject"
TIED = pd.DataFrame({"lab": list("AABBBCCCDDD"), "y": [1, 1, 2, 3, 2.5, 4, 3, 3.2, 5, 6, 4.4]})


def said(result):
    return " ".join(map(str, result.warnings))


def test_compare_gives_correlations_and_shares_at_a_value():
    found = bvc.compare(case_model("sleepstudy"), seed=1, draws=500, at={"days": 9})
    for method in ("reml", "ml"):
        peer = CASES["sleepstudy"][method]
        (intercept, slope, residual), correlation = peer["variance"].values(), peer["correlation"][PAIR]
        part = intercept + 18 * correlation * np.sqrt(intercept * slope) + 81 * slope
        row = found.table.loc["share", "subject", method]
        assert row["estimate"] == pytest.approx(part / (part + residual), rel=1e-4)
        assert found.table.loc[("correlation", PAIR, method), "estimate"] == pytest.approx(
            correlation, abs=1e-3
        )
    # Averaged over the days the share is 0.72, with an interval that starts below 0.6.
    assert (found.table.loc["share", "subject"]["lower"] > 0.7).all()
    limits = found.table.loc["correlation", PAIR]
    assert limits.loc["ml", "upper"] != limits.loc["reml", "upper"]
    assert set(found.fits) == {"reml", "ml", "minque0", "minque1"}
    assert all("random slopes" in found.skipped[method] for method in ("henderson3", "lamotte"))
    text = repr(found)
    assert [
        part for part in ("days = 9", f"correlation of {PAIR}", "share of subject") if part not in text
    ] == []
    assert text.count("Skipped") == 2
    assert max(map(len, text.splitlines())) <= 80


def test_compare_explains_a_correlation_on_the_boundary_and_beyond():
    assert CASES["early_singular"]["reml"]["correlation"]["Intercept,tos|id"] == -1
    found = bvc.compare(case_model("early_singular"), ["reml", "minque1"], posterior=False)
    assert "is exactly -1, on the boundary, by reml, and outside the range from -1 to 1 by minque1" in said(
        found
    )
    assert said(found).count("follows exactly from its others") == 1
    (axis,) = found.plot("correlation", ax=Figure())
    assert [list(marks.get_offsets()[:, 1]) for marks in axis.collections[2:]] == [[1], []]


def test_compare_explains_a_singular_matrix_that_has_no_correlation_of_one():
    """The third trait's group means are the sum of the others', so their covariance has rank 2."""
    rng = np.random.default_rng(0)
    effects, noise = rng.normal(0, 3, (12, 1, 2)), rng.normal(size=(12, 4, 3))
    values = np.dstack([effects, effects.sum(axis=2)]) + noise - noise.mean(axis=1, keepdims=True)
    data = pd.DataFrame(values.reshape(-1, 3), columns=["u", "v", "w"]).assign(g=np.arange(48) // 4)
    model = bvc.Model("cbind(u, v, w) ~ (1|g)", data)
    first, _ = explanations(
        {method: model.fit(method) for method in ("reml", "minque1")}, model._facts.quantities
    )
    assert "u|g, v|g, w|g is singular, on the boundary, by reml, and impossible by minque1" in str(first)


def test_compare_samples_a_model_whose_only_variance_is_a_terms():
    found = bvc.compare(case_model("bcg"), ["reml"], seed=1, draws=1000)
    shares, peer = found.table.loc["share", "trial"]["estimate"], CASES["bcg"]["reml"]["heterogeneity"]
    median = CASES["bcg"]["posterior"]["variance"]["trial"][1]
    assert shares["reml"] == pytest.approx(peer["i2"], rel=1e-5)
    assert shares["posterior"] == pytest.approx(
        median / (median + peer["typical_sampling_variance"]), abs=0.006
    )
    assert "share of trial" in repr(found)


def test_studies_without_a_random_term():
    data = case_data("orthodont_variance_by_group")
    model, quick = bvc.Model("distance ~ sex", data, residual_by="sex"), {"draws": 1000}
    found = bvc.compare(model, ["reml"], seed=1, **quick).table.loc["variance"]["estimate"]
    for sex, variance in data.groupby("sex")["distance"].var().items():
        assert found[f"sex[{sex}]|residual", "reml"] == pytest.approx(variance, rel=1e-5)
        assert found[f"sex[{sex}]|residual", "posterior"] == pytest.approx(variance, rel=0.05)
    by_prior = bvc.sensitivity(model, "half-t", seed=1, **quick)
    assert list(by_prior.verdicts.loc[("share", "residual"), ["verdict", "shift"]]) == ["robust", 0]
    with pytest.raises(bvc.BvcError, match="Unknown quantity 'icc'"):
        by_prior.plot("icc")


def test_compare_refuses_a_posterior_with_another_residual():
    weighted = case_model("ratpup_weights")
    plain = bvc.Model(weighted.formula, case_data("ratpup_weights"))
    with pytest.raises(bvc.BvcError, match="divided by its weight"):
        bvc.compare(plain, ["reml"], posterior=weighted.sample(seed=1, draws=100))


def test_rows_that_tie_skip_the_methods_and_priors_that_they_defeat():
    model = bvc.Model("y ~ (1|lab)", TIED, residual_by="lab")
    assert (
        "tie exactly"
        in bvc.compare(model, ["reml"], prior="inverse-gamma", seed=1, draws=100).skipped["reml"]
    )
    found = bvc.sensitivity(model, ["neutral", "inverse-gamma", "dirichlet"], seed=1, draws=100)
    assert found.baseline == "InverseGamma(a=1)"
    assert "tie exactly" in found.skipped["Neutral()"]
    assert "no meaning" in found.skipped["DirichletShares(alpha=1)"]


def test_sensitivity_varies_eta_and_judges_the_shares_at_a_value():
    data = case_data("sleepstudy").iloc[:50].assign(days=lambda rows: rows["days"] - 4.5)
    found = bvc.sensitivity(
        bvc.Model(CASES["sleepstudy"]["formula"], data), seed=1, draws=1000, at={"days": 0}
    )
    assert list(found.posteriors)[-2:] == ["LKJ(eta=2)", "LKJ(eta=0.5)"]
    # LKJ(2) is the baseline times 1 - r^2.
    baseline = found.posteriors["Neutral()"]
    draws = baseline.draws("correlation", PAIR).ravel()
    median = found.table.loc[("LKJ(eta=2)", "correlation", PAIR), "estimate"]
    assert np.average(draws < median, weights=1 - draws**2) == pytest.approx(0.5, abs=0.06)
    assert np.mean(draws < median) < 0.4
    lower, middle, upper = np.quantile(draws, [0.025, 0.5, 0.975])
    shift = found.table.loc[("LKJ(eta=2)", "correlation", PAIR), "shift_estimate"]
    assert shift == pytest.approx((median - middle) / (upper - lower))
    intercept, residual = (baseline.draws("variance", name) for name in ("subject", "residual"))
    share = found.table.loc[("Neutral()", "share", "subject"), "estimate"]
    assert share == pytest.approx(np.median(intercept / (intercept + residual)))
    assert f"correlation of {PAIR}" in repr(found)
    assert max(map(len, repr(found).splitlines())) <= 80


def test_one_lkj_is_set_beside_the_default_or_skipped_with_its_reason():
    found = bvc.sensitivity(case_model("sleepstudy"), priors.LKJ(4), seed=1, draws=100)
    assert list(found.posteriors) == ["Neutral()", "LKJ(eta=4)"]
    found = bvc.sensitivity(case_model("sleepstudy_uncorrelated"), "lkj:4", seed=1, draws=100)
    assert "this model has none" in found.skipped["LKJ(eta=4)"]


@pytest.mark.parametrize("shape", ["slope", "slope_weights_by", "known_slope", "factor_slopes"])
def test_a_layouts_criteria_equal_the_dense_information(shape):
    dense = layout(shape, 1)
    plan = planning.Layout(dense.formula, dense.data, **dense.arguments)
    covariance = np.linalg.inv(dense.traces(dense.P(dense.truth)) / 2)
    total, units = dense.quantity("variance", "total"), np.eye(len(dense.names))
    weights = np.array([total(unit) - total(0 * unit) for unit in units])
    expected = [np.trace(covariance), np.linalg.det(covariance), weights @ covariance @ weights]
    assert_allclose(plan.criteria(dense.truth, "reml"), expected, rtol=1e-6)


def growth_plan():
    rows = pd.DataFrame({"g": np.repeat(np.arange(40), 5), "x": np.tile(np.arange(10.0, 15), 40)})
    return planning.Layout("y ~ x + (x|g)", rows)


def test_a_simulation_study_of_slopes_is_in_the_formulas_terms():
    truth = {"g": 100, "x|g": 1, "correlation(Intercept,x|g)": -0.8, "residual": 0.1}
    table = planning.simulation_study(growth_plan(), truth, intervals=[], priors=[], runs=30, seed=1)
    part = np.mean([100 - 16 * x + x**2 for x in range(10, 15)])
    assert_allclose(table["true"], [100, 1, 0.1, part + 0.1, part / (part + 0.1), -0.8])
    assert (table["bias"].abs() < 4.5 * table["bias_se"]).all()
    assert (np.sqrt(table["mse"]) < 0.4 * table["true"].abs()).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda plan, truth: plan.covariance(truth), "random slopes. Use reml"),
        (lambda plan, truth: plan.power("x|g", truth), "random slopes"),
        (lambda plan, truth: planning.simulation_study(plan, truth | {"x|g": 0}), "is undefined"),
        (lambda plan, _: planning.Layout("cbind(u, v) ~ (1|g)", plan.rows), "one trait at a time"),
    ],
)
def test_what_a_layout_with_slopes_refuses(call, message):
    with pytest.raises(bvc.BvcError, match=message):
        call(growth_plan(), {"g": 1, "x|g": 1, "Intercept,x|g": 0, "residual": 1})
