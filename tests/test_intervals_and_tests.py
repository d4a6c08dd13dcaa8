"""Exact procedures hold their level; the others equal their definitions or refuse."""

import numpy as np
import pytest
from dense import assert_rate, layout, projector
from numpy.testing import assert_allclose
from references import table, usual_model
from scipy import linalg, stats

import bvc
from bvc._classical.intervals import bootstrap, pivot
from bvc._classical.moments.chi_squares import probability_positive


def replicates(shape, variances, runs, **how):
    dense, rng = layout(shape, 1, **how), np.random.default_rng(0)
    return [dense.model(dense.simulate(variances, rng)) for _ in range(runs)]


def covers(interval, value):
    return interval.lower <= value <= interval.upper


RUNS = pytest.mark.parametrize(
    "runs", [80, pytest.param(500, marks=pytest.mark.slow), pytest.param(2500, marks=pytest.mark.long)]
)


@RUNS
@pytest.mark.parametrize(("shape", "term"), [("one_way", "a"), ("covariates", "b"), ("interaction", "a:b")])
def test_exact_intervals_and_tests_hold_their_level(shape, term, runs):
    variances = [4.0] * len(layout(shape, 1).terms) + [2.0]
    models = replicates(shape, variances, runs)
    assert_rate([covers(m.interval("ratio", term, "wald_exact", 0.8), 2) for m in models], 0.8)
    assert_rate([covers(m.interval("ratio", term, "wald_exact", 0.8, side="upper"), 2) for m in models], 0.8)
    assert_rate([covers(m.interval("sd", "residual", "chi_square", 0.8), np.sqrt(2)) for m in models], 0.8)
    for p_values in (
        [m.test(term, "exact_f", ratio=2).p for m in models],
        [m.test("residual", variance=2, alternative="two-sided").p for m in models],
    ):
        assert stats.kstest(p_values, "uniform").pvalue > 1e-4


@RUNS
@pytest.mark.parametrize(
    ("shape", "variances", "method"),
    [
        ("one_way", [0, 1], "exact_f"),
        ("one_way_covariates", [0, 1], "locally_best"),
        ("restricted", [0, 3, 1], "exact_f"),
    ],
)
def test_tests_of_zero_hold_their_level(shape, variances, method, runs):
    results = [model.test("a", method) for model in replicates(shape, variances, runs, keep=1.0)]
    assert all(result.exact for result in results)
    assert stats.kstest([result.p for result in results], "uniform").pvalue > 1e-4


@pytest.mark.parametrize("shape", ["one_way", "three_stages", "covariates", "three_crossed", "no_fixed"])
@pytest.mark.parametrize("iterative", [False, True])
def test_walds_pivot_equals_its_dense_definition(shape, iterative, monkeypatch):
    if iterative:
        monkeypatch.setattr(pivot, "_SPECTRUM_UP_TO", 0)
    dense = layout(shape, 2)
    everything = projector(dense.X, *dense.Z)
    K = linalg.orth(everything - projector(dense.X, *dense.Z[:-1]), rcond=1e-8)
    error_df, t = dense.n - round(np.trace(everything)), K.T @ dense.y
    error = dense.y @ (dense.y - everything @ dense.y) / error_df
    for ratio in (0, 0.3, 40):
        expected = (
            t @ np.linalg.solve(np.eye(len(t)) + ratio * K.T @ dense.patterns[-2] @ K, t) / len(t) / error
        )
        found = dense.model().test(dense.terms[-1], "exact_f", ratio=ratio)
        assert (found.statistic, *found.df) == pytest.approx((expected, len(t), error_df), rel=1e-7)


def test_an_icc_is_tested_through_its_ratio():
    model = usual_model("electricity")
    limit = model.interval("icc", "group", "wald_exact", 0.9, side="lower")
    assert limit.upper == 1
    assert model.test("group", icc=limit.lower).p == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("first", "second", "x"), [(1, 1, 2.0), (3, 20, 0.2), (5, 500, 60.0), (4000, 9000, 1.02)]
)
def test_sums_of_chi_squares_give_the_f_distribution(first, second, x):
    found = probability_positive(np.array([1 / first, -x / second]), np.array([first, second]))
    assert found == pytest.approx(stats.f.sf(x, first, second), rel=1e-8, abs=0)


def test_on_balanced_data_the_one_way_tests_are_the_f_test():
    data, model = table("dyestuff"), usual_model("dyestuff")
    groups = [values for _, values in data.groupby("batch")["yield"]]
    expected, errors = stats.f_oneway(*groups), np.array([values.var() / 5 for values in groups])
    assert model.test("batch", "locally_best").p == pytest.approx(expected.pvalue, rel=1e-8)
    found = model.test("batch", "jeyaratnam_othman")
    first = 25 * errors.mean() ** 2 / (errors.mean() ** 2 + 4 * (errors**2).sum() / 6)
    assert (found.statistic, *found.df) == pytest.approx(
        (expected.statistic, first, errors.sum() ** 2 / (errors**2 / 4).sum())
    )


def test_the_likelihood_ratio_uses_the_boundary_distribution():
    dense = layout("one_way", 3, counts=(4, 4), variances=[0.4, 1])
    model = dense.model()
    statistic = 2 * (model.fit("reml").loglik - dense.loglik([0, dense.y.var(ddof=1)]))
    found = model.test("a", "likelihood_ratio")
    assert (found.statistic, found.p) == pytest.approx((statistic, stats.chi2.sf(statistic, 1) / 2))
    # On balanced data the statistic rises with F, so the simulated p-value estimates the F test's.
    simulated, exact = model.test("a", "likelihood_ratio", replicates=600, seed=1).p, model.test("a").p
    assert abs(simulated - exact) < 4.5 * np.sqrt(exact * (1 - exact) / 600) + 1 / 600
    assert usual_model("dyestuff2").test("batch", "likelihood_ratio").p == 1


def test_large_sample_limits_use_the_information():
    # Sahai & Ojeda, Figure 11.1: 1.2176 with a standard error of 1.032.
    with pytest.warns(bvc.EstimateWarning, match="covers too seldom"):
        found = usual_model("electricity").interval(
            "variance", "group", "large_sample", information="observed"
        )
    assert (found.raw_lower, found.upper) == pytest.approx(
        1.2176 + 1.96 * np.array([-1.0322, 1.0322]), abs=1e-3
    )
    assert (found.lower, found.clipped) == (0, True)


def test_the_bootstrap_follows_the_known_law_and_reports_failures(monkeypatch):
    model = usual_model("penicillin")
    found = model.interval("variance", "residual", "bootstrap", 0.8, replicates=500, seed=1)
    reached = stats.chi2.cdf(115 * np.array([found.lower, found.upper]) / found.estimate, 115)
    assert_allclose(reached, [0.1, 0.9], atol=4.5 * np.sqrt(0.09 / 500))
    assert found.failures == 0

    real, calls = bootstrap.refit, iter(range(10**6))
    monkeypatch.setattr(bootstrap, "refit", lambda *arguments: real(*arguments) if next(calls) % 10 else None)
    with pytest.warns(bvc.ConvergenceWarning, match="5 of 50 bootstrap refits failed"):
        assert model.interval("sd", "plate", "bootstrap", replicates=50, seed=1).failures == 5


def test_satterthwaite_for_a_sum_of_components():
    model = usual_model("pastes")
    found = model.interval("variance", ["batch:cask", "residual"], "satterthwaite")
    cask, error = model.anova()["ms"].iloc[1:] / 2
    df = (cask + error) ** 2 / (cask**2 / 20 + error**2 / 30)
    assert (found.lower, found.upper) == pytest.approx(
        df * (cask + error) / stats.chi2.ppf([0.975, 0.025], df)
    )
    assert model.interval("sd", "batch:cask + residual", "satterthwaite").upper == pytest.approx(
        np.sqrt(found.upper)
    )
    with pytest.warns(bvc.EstimateWarning, match="Gaylor and Hopper"):
        model.interval("variance", "batch", "satterthwaite")


def test_the_summary_names_each_rows_method_and_marks_clipping():
    summary = usual_model("blood_ph").fit("henderson3").summary()
    assert list(summary.columns[:3]) == ["estimate", "lower", "upper"]
    assert list(summary.loc["variance", "interval"]) == ["ting", "ting", "chi_square", "graybill_wang"]
    assert list(summary.loc["ratio", "interval"]) == ["profile", "wald_exact"]
    row = summary.loc["variance", "dam:sire"]
    assert (row["lower"], row["clipped"], row["raw_lower"]) == (0, True, pytest.approx(-0.00011379, rel=1e-4))


@pytest.mark.parametrize(
    ("name", "call", "remedy"),
    [
        ("blood_ph", lambda m: m.interval("ratio", "dam", "wald_exact"), "profile"),
        ("blood_ph", lambda m: m.interval("variance", "dam", "chi_square"), "ting"),
        ("blood_ph", lambda m: m.interval("variance", "dam", "hartung_knapp_1"), "one-way.*ting"),
        ("blood_ph", lambda m: m.interval("variance", "dam", "burdick_eickman"), "dam:sire. Use ting"),
        ("blood_ph", lambda m: m.interval("icc", "dam", "ting"), "profile"),
        ("blood_ph", lambda m: m.interval("ratio", "dam", "wald"), "wald_exact.*large_sample"),
        ("blood_ph", lambda m: m.interval("ratio", "residual"), "Choose from: dam, dam:sire"),
        ("blood_ph", lambda m: m.interval("sd", "dam", "ting", based_om="x"), "Did you mean 'based_on'"),
        ("blood_ph", lambda m: m.test("dam", "exact_f"), "satterthwaite"),
        ("blood_ph", lambda m: m.test("dam", "locally_best"), "exact_f"),
        ("blood_ph", lambda m: m.test("residual"), "variance="),
        ("penicillin", lambda m: m.interval("share", "plate", "sen_graybill_ting"), "nested.*profile"),
        ("production_output", lambda m: m.test("day", "conventional"), "satterthwaite"),
        ("dyestuff2", lambda m: m.interval("variance", "batch", "satterthwaite"), "positive.*ting"),
        ("dyestuff2", lambda m: m.interval("variance", "batch", "large_sample"), "boundary.*profile"),
    ],
)
def test_a_method_outside_its_assumptions_names_one_that_fits(name, call, remedy):
    with pytest.raises(bvc.BvcError, match=remedy):
        call(usual_model(name))


def test_a_balanced_test_against_another_term_is_recognised_as_exact():
    found = usual_model("pastes").test("batch")
    assert (found.method, found.exact, found.denominator, found.df) == (
        "exact_f",
        True,
        "batch:cask",
        (9, 20),
    )
    assert usual_model("blood_ph").test("dam").method == "satterthwaite"
