"""Input that could be misread or ignored, and results that could contradict themselves."""

import io
import json
import re

import numpy as np
import pandas as pd
import pytest
from references import usual_model

import bvc
from bvc._classical.intervals.bootstrap import bootstrap
from bvc._cli.main import main
from bvc._support.errors import muted


@pytest.fixture
def rows():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.repeat(np.arange(8), 12), "a": np.tile(["p", "q"], 48)})
    data["b"], data["x"] = np.tile(np.repeat(["u", "v", "w"], 2), 16), rng.normal(size=96)
    data["y"] = rng.normal(size=8)[data["g"]] + rng.normal(size=96)
    return data.assign(count=rng.poisson(np.exp(1 + 0.3 * data["x"])), hit=rng.integers(2, size=96))


@pytest.fixture
def markers():
    calls = np.random.default_rng(1).integers(3, size=(8, 30))
    return pd.DataFrame(calls, pd.RangeIndex(1, 9, name="id")).add_prefix("m")


def test_sorted_markers_keep_their_labels(markers):
    shuffled = markers.reset_index().sort_values("id", ascending=False)
    found = bvc.genomic_matrix(shuffled).loc[markers.index, markers.index]
    centred = markers.to_numpy() - markers.to_numpy().mean(axis=0)
    np.testing.assert_allclose(found, centred @ centred.T / (centred**2).sum(axis=1).mean())


def test_a_missing_code_among_dosages_is_refused(markers):
    dosages = markers * np.random.default_rng(2).uniform(0.8, 1, markers.shape)
    dosages.iloc[2, 3] = 9
    with pytest.raises(bvc.DataError, match="m3 has the value 9"):
        bvc.genomic_matrix(dosages)


@pytest.mark.parametrize("prefix", ["", "line"])
def test_markers_and_their_matrix_pass_through_parquet(markers, tmp_path, prefix):
    markers = markers.rename(index=lambda label: f"{prefix}{label}" if prefix else label**2)
    markers.to_parquet(tmp_path / "markers.parquet")
    matrix = bvc.genomic_matrix(tmp_path / "markers.parquet")
    np.testing.assert_allclose(matrix, bvc.genomic_matrix(markers))
    matrix.rename(columns=str).to_parquet(tmp_path / "matrix.parquet")
    data = pd.DataFrame({"id": markers.index.repeat(3), "y": np.random.default_rng(3).normal(size=24)})
    data["y"] += 2 * np.arange(8).repeat(3)
    first, second = (
        bvc.Model("y ~ (1|id)", data, related={"id": each}).fit().loglik
        for each in (matrix, tmp_path / "matrix.parquet")
    )
    assert first == pytest.approx(second)


INDEXES = {
    "a run of numbers": lambda table: table,
    "a run without a name": lambda table: table.rename_axis(None),
    "text without a name": lambda table: table.rename(index="line{}".format).rename_axis(None),
    "three that look like calls": lambda table: table[:3].set_axis(pd.Index([2, 0, 1], name="id")),
    "row numbers beside labels": lambda table: table.reset_index().iloc[[5, 0, 3, 7]],
    "categories": lambda table: table.set_axis(pd.CategoricalIndex(list("hgfedcba"), name="line")),
}


@pytest.mark.parametrize("name", INDEXES)
def test_a_parquet_file_of_markers_keeps_its_index(markers, tmp_path, name):
    table = INDEXES[name](markers)
    table.to_parquet(tmp_path / "markers.parquet")
    labels = table.get("id", table.index)
    for skipped in ([], [2]):
        found = bvc.genomic_matrix(tmp_path / "markers.parquet", read={"skip_rows": skipped})
        is_kept = ~np.isin(np.arange(1, len(table) + 1), skipped)
        calls = table.filter(like="m").to_numpy()[is_kept]
        centred = calls - calls.mean(axis=0)
        assert found.index.tolist() == labels[is_kept].tolist()
        np.testing.assert_allclose(found, centred @ centred.T / (centred**2).sum(axis=1).mean(), atol=1e-12)


def test_a_pedigree_may_have_its_ids_as_row_names_and_a_trait_beside():
    text = '"","sire","dam","bw"\na,NA,NA,31.5\nb,NA,NA,30.2\nc,a,b,29\nd,a,b,28.4\ne,c,d,33.1\n'
    for source in (io.StringIO(text), pd.read_csv(io.StringIO(text), index_col=0)):
        pedigree = bvc.Pedigree(source)
        assert not pedigree.warnings
        assert pedigree.inbreeding.to_dict() == {"a": 0, "b": 0, "c": 0, "d": 0, "e": 0.25}


def test_a_binomial_mean_includes_the_offset(rows):
    plain, moved = (
        bvc.Model(f"hit ~ a{offset}", rows.assign(o=2.0), family="binomial").fit("ml").means("a")["estimate"]
        for offset in ("", " + offset(o)")
    )
    shares = rows.groupby("a")["hit"].mean()
    np.testing.assert_allclose([plain, moved], [np.log(shares / (1 - shares))] * 2, atol=1e-5)


def test_a_reversed_range_of_wide_columns_is_refused():
    with pytest.raises(bvc.DataError, match="A comes before D"):
        bvc.read_table(io.StringIO("A,B,C,D\n1,2,3,4\n5,7,6,9\n"), wide=["D", "...", "A"])


def test_arrow_labels_that_differ_in_case_are_refused(rows):
    rows["lot"] = rows["g"].map(dict(enumerate("AaBCDEFG")))
    with pytest.raises(bvc.DataError, match="letter case"):
        bvc.Model("y ~ (1|lot)", rows.convert_dtypes(dtype_backend="pyarrow"))


def test_durations_are_refused_as_a_factor_and_count_in_days(rows):
    rows["days"] = np.tile(np.arange(12) / 2, 8)
    rows["age"] = pd.to_timedelta(rows["days"], unit="D")
    with pytest.raises(bvc.DataError, match="age holds durations"):
        bvc.Model("y ~ age + (1|g)", rows)
    first, second = (bvc.Model(f"y ~ {x} + (1|g)", rows).fit().fixed_effects() for x in ("days(age)", "days"))
    np.testing.assert_allclose(first, second)


def test_named_labels_add_to_those_of_the_formula(rows):
    rows["lot"], rows["x"] = (
        (rows["g"] % 4).map(dict(enumerate(["1.1", "1.10", "1.2", "1.3"]))),
        rows.index % 2,
    )
    with muted():
        model = bvc.Model("y ~ x + (1|lot)", io.StringIO(rows.to_csv(index=False)), read={"labels": ["x"]})
    assert model.cells().index.get_level_values("lot").nunique() == 4


def test_a_whole_number_names_a_level_among_fractions(rows):
    rows["dose"] = rows["b"].map({"u": 0.5, "v": 1.0, "w": 2.0})
    fit = bvc.Model("y ~ (1|g)", rows, residual_by="dose").fit()
    assert fit.estimates(at={"dose": 1})["variance", "total"] == pytest.approx(
        fit.components.iloc[[0, 2]].sum()
    )


def test_counting_to_a_preset_number_gives_the_rate(rows):
    rows["time"] = np.random.default_rng(4).gamma(10, size=96)
    fit = bvc.Model("n ~ offset(log(time))", rows.assign(n=10), family="poisson").fit("ml")
    assert np.exp(fit.fixed_effects()["estimate"].iloc[0]) == pytest.approx(10 / rows["time"].mean())


def test_a_count_without_terms_has_an_interval_for_its_link_variance(rows):
    found = bvc.Model("count ~ 1", rows, family="poisson").interval("variance", "total")
    # The variance is log(1 + 1 / rate), and the log rate has the standard error 1 / sqrt(events).
    rates = rows["count"].mean() * np.exp(np.array([1.96, -1.96]) / np.sqrt(rows["count"].sum()))
    np.testing.assert_allclose([found.lower, found.upper], np.log1p(1 / rates), rtol=0.01)


def test_laplaces_approximation_says_that_it_has_no_reml(rows):
    model = bvc.Model("count ~ (1|g)", rows, family="poisson")
    fit = model.fit(quadrature=1)
    assert fit.method == "ml" and any("quadrature=1" in str(each) for each in fit.warnings)
    assert model.fit().method == "reml"


def test_the_rows_of_a_bootstrap_summary_share_their_refits_and_take_the_seed(capsys, monkeypatch):
    monkeypatch.setattr(bootstrap, "__defaults__", ("reml", 20, None, None))
    tables = []
    for _ in range(2):
        assert (
            main(["fit", "dyestuff", "--method", "reml", "--interval", "bootstrap", "--seed", "1", "--json"])
            == 0
        )
        tables.append(json.loads(capsys.readouterr().out)["summary"])
    assert tables[0] == tables[1]
    upper = {(row["quantity"], row["component"]): row["upper"] for row in tables[0]}
    assert upper["share", "batch"] == upper["icc", "batch"]
    assert upper["sd", "batch"] ** 2 == pytest.approx(upper["variance", "batch"])


def test_a_fixed_interaction_may_be_named_in_either_order(rows):
    model = bvc.Model("y ~ a*b + (1|g)", rows)
    assert model.test("b:a").p == model.test("coef(b:a)").p == model.test("a:b").p


def test_a_blank_value_in_a_prior_keeps_its_default():
    assert usual_model("dyestuff").sample("half-t:,2", draws=4).prior == str(bvc.priors.HalfT(scale=2.0))


def test_a_form_in_a_frame_takes_its_wide_columns(rows):
    form = pd.DataFrame(
        {"part": rows["g"], "operator": rows["a"], "first": rows["y"], "second": rows["y"] + rows["x"]}
    )
    form = form.drop_duplicates(["part", "operator"])
    long = form.melt(["part", "operator"], value_name="y").drop(columns="variable")
    with muted():
        found = bvc.gauge(form, read={"wide": ["first", "second"]}, posterior=False)
        pd.testing.assert_frame_equal(found.table, bvc.gauge(long, posterior=False).table)


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (
            lambda model, _: bvc.compare(model, ["reml"], posterior=False, levle=0.8),
            "Unknown argument 'levle'",
        ),
        (
            lambda model, _: bvc.compare(model, ["reml"], posterior=False, prior="hill"),
            "prior is for the posterior",
        ),
        (
            lambda model, data: bvc.compare(
                model, ["reml"], posterior=bvc.Model(model.formula, data[1:]).sample()
            ),
            "other data",
        ),
        (
            lambda _, data: bvc.icc(data[:16], "a", "g", "y", posterior=False, draws=5),
            "draws is for the posterior",
        ),
        (lambda model, _: model.fit("lamotte", beta={"Intercept": 1.0}), "does not use beta"),
        (lambda model, _: model.test("g", "likelihood_ratio", seed=1), "no seed"),
    ],
)
def test_an_argument_without_effect_warns(rows, call, text):
    with pytest.warns(bvc.BvcWarning) as caught:
        call(bvc.Model("y ~ (1|g)", rows), rows)
    assert any(text in str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda _, data: bvc.icc(data[["g", "x", "y"]][::12], "g", ["g", "x", "y"]), "g names the targets"),
        (
            lambda _, data: bvc.gauge(
                pd.DataFrame({"part": data["g"], "operator": data["a"].replace("p", np.nan), "y": data["y"]})
            ),
            "operator is missing in 48",
        ),
        (lambda model, _: model.simulate([1, 1], beta=[10]), "beta maps"),
        (lambda model, _: model.fit("minque", iterate="no"), "True or False"),
        (lambda model, _: model.fit().means(["a"]), "in one text"),
    ],
)
def test_a_mistake_is_named(rows, call, text):
    with pytest.raises(bvc.BvcError, match=re.escape(text)):
        call(bvc.Model("y ~ a + (1|g)", rows), rows)
