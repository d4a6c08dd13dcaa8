"""Intraclass correlations, prior sensitivity, and the comparison of methods."""

import pickle

import numpy as np
import pandas as pd
import pytest
from dense import Dense, assert_rate, projector
from numpy.testing import assert_allclose
from references import PEERS, table, usual_model

import bvc
from bvc import priors

LONG = {"targets": "target", "raters": "judge", "ratings": "rating"}
POINTS = ["estimate", "lower", "upper"]


@pytest.mark.parametrize("form", ["long", "wide", "array", "file"])
def test_the_six_forms_equal_psychs(form, tmp_path):
    data = table("shrout_fleiss")
    wide = data.pivot(index="target", columns="judge", values="rating")
    wide.add_prefix("J").to_csv(tmp_path / "wide.csv", sep=";")
    found = {
        "long": lambda: bvc.icc(data, **LONG, posterior=False),
        "wide": lambda: bvc.icc(wide, posterior=False),
        "array": lambda: bvc.icc(wide.to_numpy(), posterior=False),
        "file": lambda: bvc.icc(tmp_path / "wide.csv", "Target", posterior=False),
    }[form]()
    for peer in PEERS["psych_icc"]["results"]:
        columns = ["estimate", "standard_lower", "standard_upper"] if "2" in peer["form"] else POINTS
        assert_allclose(
            found.table.loc[peer["form"], columns].astype(float),
            [peer["icc"], peer["lower"], peer["upper"]],
            rtol=1e-6,
        )
    assert found.table.loc["ICC2k", "description"] == "agreement, average"
    assert_allclose(
        found.table["F"].iloc[:3], [1.79, 11.03, 11.03], atol=0.005
    )  # as Shrout and Fleiss print them


def test_the_posterior_forms_come_from_the_two_models():
    found = bvc.icc(table("shrout_fleiss"), **LONG, seed=1)
    post = usual_model("shrout_fleiss").sample(seed=1)
    target, judge, residual = (post.draws("variance", name) for name in post.components)
    for form, draws in {
        "ICC2": target / (target + judge + residual),
        "ICC3k": target / (target + residual / 4),
    }.items():
        assert found.table.loc[form, "posterior"] == pytest.approx(np.median(draws), rel=1e-6)


@pytest.mark.parametrize("repeats", [False, True])
def test_missing_and_repeated_ratings_are_used_as_they_are(repeats):
    data = table("shrout_fleiss").drop(index=[1, 10, 15])
    if repeats:
        data = pd.concat(
            [data, data.iloc[::3].assign(rating=lambda d: d["rating"] + np.resize([1, -1, 2], len(d)))]
        )
    dense = Dense(data.rename(columns={"rating": "y"}), "1", ["target", "judge", *["target:judge"] * repeats])
    (first, second, *rest), both = dense.Z, projector(*dense.Z[:2])
    forms = [both - projector(second), both - projector(first), *(projector(Z) - both for Z in rest)]
    variances = dense.estimators([*forms, np.eye(dense.n) - projector(*dense.Z)]) @ dense.y @ dense.y
    found = bvc.icc(data, **LONG, posterior=False)
    expected = [variances[0] / variances.sum(), variances[0] / (variances.sum() - variances[1])]
    assert_allclose(found.table.loc[["ICC2", "ICC3"], "estimate"], expected)
    assert (found.table["lower"] < found.table["estimate"]).all()
    assert f"{len(data)} of 6 targets" in repr(found)


@pytest.mark.slow
def test_the_consistency_interval_holds_its_level_with_missing_ratings():
    rng, hits = np.random.default_rng(0), []
    absent = rng.random((10, 4)) < 0.25
    for _ in range(1000):
        wide = 2 * rng.normal(size=(10, 1)) + rng.normal(size=4) + rng.normal(size=(10, 4))
        row = bvc.icc(np.where(absent, np.nan, wide), level=0.8, posterior=False).table.loc["ICC3"]
        hits.append(row["lower"] <= 0.8 <= row["upper"])
    assert_rate(hits, 0.8)


def test_raters_who_each_rate_once_give_only_the_one_way_forms():
    with pytest.warns(bvc.EstimateWarning, match="Only the one-way forms"):
        found = bvc.icc(table("shrout_fleiss").assign(judge=range(24)), **LONG, posterior=False)
    assert list(found.table["estimate"].dropna().index) == ["ICC1", "ICC1k"]
    assert found.k == 4


def test_an_identifier_is_never_taken_for_a_rater():
    data = table("shrout_fleiss")
    wide = data.pivot(index="target", columns="judge", values="rating").reset_index()
    for frame in (data, wide, wide.rename(columns={"target": "x"})):
        with pytest.raises(bvc.DataError, match="looks like an identifier"):
            bvc.icc(frame)


@pytest.mark.parametrize("seed", [1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (2, 3))])
@pytest.mark.parametrize(
    ("name", "component", "verdict"),
    [
        ("dyestuff2", "batch", "sensitive"),
        ("worker_efficiency", "site", "sensitive"),
        ("penicillin", "residual", "robust"),
    ],
)
def test_sensitivity_verdicts(name, component, verdict, seed):
    row = bvc.sensitivity(usual_model(name), seed=seed).verdicts.loc["variance", component]
    assert row["verdict"] == verdict
    assert np.isnan(row["power_scaling"])  # the default prior has no scale


def test_sensitivity_follows_its_rule_and_survives_an_improper_prior():
    model = usual_model("dyestuff")
    found = bvc.sensitivity(model, [priors.Hill(0, 0), "neutral", priors.HalfNormal(10)], seed=1)
    assert found.baseline == "Neutral()"
    assert "improper" in found.skipped["Hill(df=0, c=0)"]
    assert "improper" in repr(found)
    base, other = (
        np.quantile(post.draws("sd", "batch"), [0.5, 0.025, 0.975]) for post in found.posteriors.values()
    )
    row = found.table.loc["HalfNormal(scale=10)", "sd", "batch"]
    assert_allclose(row.iloc[:6], [*other, *((other - base) / (base[2] - base[1]))])
    assert "moves the upper limit" in found.verdicts.loc[("sd", "batch"), "words"]
    with pytest.raises(bvc.PriorError, match="None of these priors"):
        bvc.sensitivity(model, [priors.Hill(0, 0)])


def test_compare_explains_signs_and_skips():
    model = usual_model("dyestuff2")
    with pytest.warns(bvc.BoundaryWarning):
        found = bvc.compare(model, seed=1)
    rows = found.table.loc["variance", "batch"]
    assert rows.loc["posterior", "estimate"] == np.median(model.sample(seed=1).draws("variance", "batch"))
    assert list(rows.loc[["reml", "henderson3"], "note"]) == ["on the boundary", "negative"]
    assert rows.loc["ml", "upper"] == pytest.approx(PEERS["lme4"][1]["ml_profile_95"]["batch"][1], rel=1e-4)
    assert "one fixed factor" in found.skipped["niedokos"]
    assert any("exactly zero, on the boundary, by reml, ml" in str(caution) for caution in found.warnings)
    assert set(found.fits) | set(found.skipped) == set(bvc._classical.methods.METHODS)
    assert list(bvc.compare(model, ["minque1"], posterior=False).table.index.unique("method")) == ["minque1"]


def test_ratings_without_variation_where_it_is_needed():
    with pytest.raises(bvc.DataError, match="every ICC is 1"):
        bvc.icc([[1, 1], [2, 2], [5, 5]])
    with pytest.warns(bvc.EstimateWarning, match="negative"):
        opposed = bvc.icc([[1, 2], [2, 1], [1, 2], [2, 1]], posterior=False)
    assert list(opposed.table.loc["ICC3", POINTS]) == pytest.approx([-1, -1, -1])


def test_a_prior_on_the_raters_goes_to_the_two_way_model():
    found = bvc.icc(table("shrout_fleiss"), **LONG, prior={"rater": priors.HalfNormal(2)}, seed=1)
    assert ["HalfNormal" in post.prior for post in found.posteriors.values()] == [False, True]


@pytest.mark.parametrize("study", [bvc.compare, bvc.sensitivity, bvc.report])
def test_studies_need_a_declared_model(study):
    with pytest.raises(bvc.BvcError, match=r"takes a bvc\.Model"):
        study(table("dyestuff"))


@pytest.mark.parametrize("method", ["reml", "henderson3", "minque1"])
def test_a_used_fit_can_be_sent_to_another_process(method):
    fit = usual_model("electricity").fit(method)
    summary = fit.summary()
    assert pickle.loads(pickle.dumps(fit)).summary().equals(summary)


@pytest.mark.parametrize("labels", [lambda t: t, lambda t: 7 * t, lambda t: "T" + t.astype(str)])
def test_a_complete_table_gives_the_same_forms_without_a_model(labels):
    data = table("shrout_fleiss").sample(frac=1, random_state=0)
    data = data.assign(target=labels(data["target"]), rating=data["rating"] + 1e9)
    direct, modelled = (bvc.icc(data, **LONG, posterior=flag, seed=1) for flag in (False, True))
    columns = [*POINTS, "F", "df1", "df2", "p"]
    assert_allclose(direct.table[columns], modelled.table[columns], rtol=1e-6)
    assert repr(direct).splitlines()[:4] == repr(modelled).splitlines()[:4]


def test_wide_ratings_with_a_code_for_missing_or_a_foreign_column_are_refused():
    wide = table("shrout_fleiss").pivot(index="target", columns="judge", values="rating").add_prefix("J")
    coded = wide.copy()
    coded.iloc[2, 1] = -999
    with pytest.raises(bvc.DataError, match="has -999"):
        bvc.icc(coded, posterior=False)
    with pytest.raises(bvc.DataError, match=r"'Age' looks like something else.*raters="):
        bvc.icc(wide.assign(Age=[7, 3, 9, 4, 4, 8]), posterior=False)
    assert bvc.icc(wide.set_axis([f"visit_{k}" for k in range(4)], axis=1), posterior=False).k == 4
