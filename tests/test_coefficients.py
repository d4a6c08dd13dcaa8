"""Degrees of freedom for coefficients, Wald tests, marginal means and their contrasts."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from dense_structures import layout
from numpy.testing import assert_allclose
from references import table
from scipy import stats

import bvc
from bvc._classical.coefficients.tukey import range_quantile, range_tail
from bvc._cli.main import main

REFERENCE = Path(__file__).parent / "reference"
CASES = json.loads((REFERENCE / "studies" / "inference.json").read_text())
FILES = {"beets": REFERENCE / "studies" / "beets.csv", "ratpup": REFERENCE / "structures" / "ratpup.csv"}


def case_model(name):
    return bvc.Model(CASES[name]["formula"], pd.read_csv(FILES[name]))


def assert_rows(found, expected, columns, rtol=1e-5):
    for label, row in expected.items():
        assert_allclose(
            found.loc[label, list(columns)].astype(float), [row[key] for key in columns.values()], rtol, 1e-10
        )


@pytest.mark.parametrize("df", ["satterthwaite", "kenward_roger"])
@pytest.mark.parametrize("name", CASES)
def test_against_lmertest_pbkrtest_and_emmeans(name, df):
    model, expected = case_model(name), CASES[name][df]
    fit, same = model.fit(), {key: key for key in ("estimate", "se", "df")}
    coefficients = fit.fixed_effects(df=df).rename(index=lambda own: own.replace("[T.", "").replace("]", ""))
    assert_rows(
        coefficients.rename(index={"Intercept": "(Intercept)"}), expected["coefficients"], same | {"p": "p"}
    )
    for term, row in expected["f_tests_type3"].items():
        found = model.test(term, "wald_satterthwaite" if df == "satterthwaite" else df)
        assert_allclose([found.statistic, *found.df], [row["f"], row["num_df"], row["den_df"]], 1e-5)
    for factor, rows in expected["marginal_means"].items():
        assert_rows(fit.means(factor, df=df), rows, same | {"lower": "lower_95", "upper": "upper_95"})
    for factor, rows in expected["contrasts"].items():
        assert_rows(fit.contrasts(factor, df=df), rows, same | {"p_unadjusted": "p", "p": "p_tukey"})


@pytest.mark.parametrize(("count", "df"), [(2, 2.0), (3, 1.0), (5, 16.3), (40, 200.0)])
def test_the_studentized_range_is_scipys(count, df):
    law, points = stats.studentized_range(count, df), np.array([0.5, 3.0, 6.0])
    assert_allclose(range_tail(points, count, np.full(3, df)), law.sf(points), rtol=1e-5)
    assert law.cdf(range_quantile(0.95, count, np.array([df]))[0]) == pytest.approx(0.95, abs=1e-6)


def test_the_default_test_moves_on_where_mean_squares_cannot():
    found = case_model("ratpup").test("lsize")
    assert found.method == "wald_satterthwaite" and not found.exact
    assert (found.statistic, found.df[1]) == pytest.approx((46.9, 31.8), abs=0.05)
    assert case_model("beets").test("sow").exact


@pytest.mark.parametrize("df", ["satterthwaite", "kenward_roger"])
def test_balanced_slopes_give_the_t_test_of_each_subjects_own(df):
    data = table("sleepstudy")
    slopes = [np.polyfit(own["days"], own["reaction"], 1)[0] for _, own in data.groupby("subject")]
    exact = stats.ttest_1samp(slopes, 0)
    found = bvc.Model("reaction ~ days + (days|subject)", data).fit().fixed_effects(df=df).loc["days"]
    assert_allclose(
        found[["t", "df", "lower", "upper"]], [exact.statistic, 17, *exact.confidence_interval()], 1e-4
    )


@pytest.mark.parametrize(
    ("shape", "seed"), [("slope", 1), ("three_columns", 2), ("factor_slopes", 1), ("nested_slopes", 2)]
)
def test_satterthwaite_at_a_singular_fit_is_that_of_the_matrices_roots(shape, seed):
    """lmerTest's definition. In the roots the maximum is a stationary point, whatever the ranks."""
    dense, rng = layout(shape, seed, levels=(5, 6)), np.random.default_rng(seed)
    dense.data = dense.with_response(dense.simulate(dense.random_parameters(rng, (0.03,)), rng))
    fit = dense.model().fit()
    estimates, roots, flatness = dense.vector(fit.estimates()), [], []
    for block in dense.blocks:
        values, axes = np.linalg.eigh(estimates[np.vectorize(dense.names.index)(block)])
        root = np.linalg.qr((axes * np.sqrt(values.clip(0))).T[::-1], mode="r").T
        roots += list(root[np.tril_indices(len(block))])
        flatness.append(values[0] / values[-1])
    assert min(flatness) < 1e-12

    def score(entries):
        values, jacobian = dense.from_roots(entries)
        return dense.score(values) @ jacobian

    def variances(entries):
        weighted = np.linalg.solve(dense.V(dense.from_roots(entries)[0]), dense.X)
        return np.linalg.inv(dense.X.T @ weighted).diagonal()

    hessian, slopes = (
        np.array([of(roots + step) - of(roots - step) for step in 1e-5 * np.eye(len(roots))]) / 2e-5
        for of in (score, variances)
    )
    expected = 2 * variances(roots) ** 2 / (slopes * np.linalg.solve(-hessian, slopes)).sum(axis=0)
    assert_allclose(fit.fixed_effects(df="satterthwaite")["df"], expected, rtol=1e-3)


def test_unequal_residuals_give_welchs_test():
    rng = np.random.default_rng(0)
    first, second = rng.normal(0, 1, 7), rng.normal(1, 3, 12)
    data = {"f": ["a"] * 7 + ["b"] * 12, "y": np.append(first, second)}
    found = bvc.Model("y ~ f", data, residual_by="f").fit().contrasts("f").loc["a - b"]
    welch = stats.ttest_ind(first, second, equal_var=False)
    assert_allclose(found[["t", "df", "p"]].astype(float), [welch.statistic, welch.df, welch.pvalue], 1e-4)


def test_a_posteriors_means_are_the_same_sums_of_its_coefficients():
    post, lsize = case_model("ratpup").sample(seed=1), pd.read_csv(FILES["ratpup"])["lsize"].mean()
    low = post.draws(lambda v: v["treatment[T.Low]"] + v["treatment[T.Low]:sex[T.Male]"] / 2)
    control = post.draws(lambda v: v["Intercept"] + v["sex[T.Male]"] / 2 + lsize * v["lsize"])
    means, points = post.means("treatment"), ["estimate", "lower", "upper"]
    assert list(means.columns[:3]) == points
    assert_allclose(means.loc["Low", points].astype(float), np.quantile(control + low, [0.5, 0.025, 0.975]))
    found = post.contrasts("treatment").loc["Control - Low"]
    assert_allclose(
        found[["estimate", "probability_positive"]].astype(float), [-np.median(low), np.mean(low < 0)]
    )


def test_a_mean_over_an_empty_cell_is_not_estimable():
    data = pd.read_csv(FILES["ratpup"]).query("treatment != 'High' or sex != 'Male'")
    model = bvc.Model("weight ~ treatment * sex + (1|litter)", data)
    for result in (model.fit(), model.sample(seed=1, draws=200)):
        means, contrasts = result.means("treatment"), result.contrasts("treatment")
        assert means["estimate"].isna().tolist() == [False, True, False]
        assert contrasts["note"].tolist() == ["not estimable", "", "not estimable"]
        assert any("cannot estimate High" in str(caution) for caution in result.warnings)
        assert result.means("treatment | sex")["estimate"].isna().sum() == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: model.fit().means("litter"), "It is random"),
        (lambda model: model.fit().means("lsize"), "It is a covariate"),
        (lambda model: model.fit().means("sex | sex"), "both sides"),
        (lambda model: model.fit().fixed_effects(df="kr"), "kenward_roger"),
        (lambda model: model.fit("ml").fixed_effects(df="kenward_roger"), "needs a reml fit"),
    ],
)
def test_refusals_name_the_cause(call, message):
    with pytest.raises(bvc.BvcError, match=message):
        call(case_model("ratpup"))


def test_a_saved_posterior_refuses_what_needs_the_rows(tmp_path):
    case_model("ratpup").sample(seed=1, draws=100).save(tmp_path / "post.nc")
    loaded = bvc.load(tmp_path / "post.nc")
    for call in (lambda: loaded.means("sex"), lambda: loaded.derive("mean"), lambda: loaded.derive("fixed")):
        with pytest.raises(bvc.MethodError, match="saved file"):
            call()


def test_the_commands(capsys):
    source, expected = [str(FILES["ratpup"]), CASES["ratpup"]["formula"]], CASES["ratpup"]["kenward_roger"]
    margins = ["--means", "treatment", "--contrasts", "treatment"]
    assert main(["fit", *source, "--method", "reml", "--df", "kenward_roger", *margins, "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["fixed_effects"][0]["df"] == pytest.approx(expected["coefficients"]["(Intercept)"]["df"])
    assert found["contrasts"][1]["p"] == pytest.approx(
        expected["contrasts"]["treatment"]["Control - Low"]["p_tukey"], 1e-5
    )
    assert main(["fit", *source, "--draws", "200", *margins]) == 0
    assert "Control - Low" in capsys.readouterr().out
    assert main(["test", *source, "--component", "lsize", "--method", "kenward_roger", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["statistic"] == pytest.approx(
        expected["f_tests_type3"]["lsize"]["f"]
    )
