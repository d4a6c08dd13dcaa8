"""A doubt about the input is settled or refused, in a file and in every kind of table alike."""

import json
import re
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from references import table
from sheets import BATCHES, assert_right, assert_same_fit, dyestuff, said, stream

import bvc
from bvc._cli.main import main
from bvc._tables import partitions
from bvc._tables.summaries.screen import gives_cause

FILES = Path(__file__).parent / "reference" / "doubts"
KINDS = {
    "file": stream,
    "pandas": lambda data: data,
    "categories": lambda data: data.astype(dict.fromkeys(data.select_dtypes(object), "category")),
    "polars": pl.from_pandas,
    "arrow": pa.Table.from_pandas,
    "dask": lambda data: dd.from_pandas(data, npartitions=4),
}
EACH_KIND = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)


def heritability(source, **read):
    model = bvc.Model("y ~ (1|id)", source, read=read, related={"id": FILES / "pedigree.csv"})
    components = model.fit().components
    return components.iloc[0] / components.sum()


def with_label(label, others="ABCDEF"):
    data = dyestuff().replace({"batch": dict(zip("ABCDEF", others, strict=True))})
    data.loc[1, "batch"] = label
    return data


def with_summaries(data):
    groups = data.groupby("batch", as_index=False)["y"]
    extra = [groups.mean().assign(rep="Mean"), groups.agg(lambda y: y.max() - y.min()).assign(rep="Range")]
    rows = data.assign(rep=(data.groupby("batch").cumcount() + 1).astype(str))
    return pd.concat([rows, *extra]).sort_values("batch", kind="stable", ignore_index=True)


def test_records_without_a_header():
    path = FILES / "f_records_no_header.txt"
    assert bvc.read_table(path).iloc[0].to_dict() == {"column_1": 1, "column_2": 51.2}
    assert heritability(path, names=["id", "y"]) == pytest.approx(0.351, abs=5e-4)
    with pytest.raises(bvc.DataError, match=r"row 1 .* holds data.*--names"):
        heritability(path)
    with pytest.raises(bvc.DataError, match="gives 1 name"):
        heritability(path, names=["y"])


@pytest.mark.parametrize(
    ("formula", "flags"),
    [
        ("column_2 ~ (1|column_1)", []),
        ("column_2 ~ (1|column_1)", ["--no-header"]),
        (BATCHES, ["--names", "batch,y"]),
    ],
)
def test_no_header_on_the_command_line(tmp_path, capsys, formula, flags):
    dyestuff().to_csv(tmp_path / "a.txt", sep=" ", header=False, index=False)
    assert main(["anova", str(tmp_path / "a.txt"), formula, "--json", *flags]) == 0
    assert json.loads(capsys.readouterr().out)["anova"][0]["ss"] == pytest.approx(56357.5)  # Davies


def test_a_first_row_of_numbers_is_weighed():
    assert list(bvc.read_table(stream("Operator,1,2,3\nAnn,0.3,0.4,0.1\nBen,0.2,0.6,0.7\n")))[1] == "1"
    assert bvc.read_table(stream("1 51,2\n2 50,1\n"))["column_2"].tolist() == [51.2, 50.1]
    with pytest.raises(bvc.DataError, match=r"--header 1.*--no-header"):
        bvc.read_table(stream("1,2,3\n4,2,5\n3,3,1\n"))


@pytest.mark.parametrize("load", [lambda path: path, pd.read_csv])
def test_zeros_for_missing_records(load):
    source = load(FILES / "code_records.csv")
    with pytest.raises(bvc.DataError, match=re.escape('read={"missing": {"y": "0"}} (--missing-in y=0)')):
        heritability(source)
    assert heritability(source, missing={"y": 0}) == pytest.approx(0.363, abs=5e-4)
    assert heritability(bvc.read_table(source, missing={"y": ""})) == pytest.approx(0.021, abs=5e-4)


@EACH_KIND
@pytest.mark.parametrize("code", [0, -999, 9999])
def test_a_code_for_missing(kind, code):
    data = dyestuff().assign(batch=np.repeat(np.arange(6), 5))
    coded = data.assign(y=data["y"].mask(data.index.isin([3, 17]), code))
    with pytest.raises(bvc.DataError, match=f"has {code} in 2 row"):
        bvc.Model(BATCHES, kind(coded))
    assert_same_fit(
        bvc.Model(BATCHES, kind(coded), read={"missing": {"y": code}}), BATCHES, data.drop([3, 17])
    )


def test_codes_in_a_covariate_in_samples_and_on_the_command_line(tmp_path, capsys):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"sample": np.repeat(list("abc"), 20), "day": np.tile(np.arange(5), 12)})
    data["y"] = (np.repeat([10, 50, 200], 20) * rng.normal(1, 0.03, 60)).round(2)
    with pytest.raises(bvc.DataError, match="'x' has -9 in"):
        bvc.Model("y ~ x + (1|day)", data.assign(x=np.append([-9, -9], rng.uniform(0, 30, 58))))
    data.loc[45, "y"] = 0
    with pytest.raises(bvc.DataError, match="'y' has 0 in 1 row"):
        bvc.precision("y ~ day", data, by="sample", posterior=False)
    data.to_csv(tmp_path / "a.csv", index=False)
    assert main(["anova", str(tmp_path / "a.csv"), "y ~ sample + (1|day)", "--missing-in", "y=0"]) == 0
    assert "Dropped 1 of 60" in "".join(capsys.readouterr())


@pytest.mark.parametrize("dtype", [object, "category"])
def test_a_code_among_numbers_of_another_type(dtype):
    data = dyestuff()
    coded = data.assign(y=data["y"].mask(data.index == 3, -999).astype(dtype))
    with pytest.raises(bvc.DataError, match="has -999 in 1 row"):
        bvc.Model(BATCHES, coded)
    assert_same_fit(bvc.Model(BATCHES, coded, read={"missing": -999}), BATCHES, data.drop(3))


@pytest.mark.parametrize("kind", [stream, lambda data: data])
def test_a_code_for_an_unknown_lot(kind):
    data = dyestuff().assign(batch=np.repeat([1, 2, 3, 4, 5, -999], 5))
    with pytest.raises(bvc.DataError, match="label -999"):
        bvc.Model(BATCHES, kind(data))
    assert bvc.Model(BATCHES, kind(data), read={"missing": {"batch": -999}}).n_rows == 25


def test_unused_columns_may_hold_anything():
    others = {"lists": [[1]] * 30, "raw": b"\xff", "remark": ["ok", "OK", "?"] * 10, "kind": "Mean"}
    assert not assert_right(BATCHES, dyestuff().assign(**others, **{f"m{k}": k for k in range(40)})).warnings


ORDINARY = {
    "rain": lambda rng: rng.gamma(0.8, 6, 200).round(1) * (rng.random(200) < 0.5),
    "counts with extra zeros": lambda rng: rng.poisson(15, 200) * (rng.random(200) < 0.7),
    "an outlier": lambda rng: np.append(rng.normal(50, 2, 199), 412.3),
    "scores": lambda rng: rng.integers(-2, 3, 200),
    "marks up to 99": lambda rng: np.minimum(rng.integers(60, 110, 200), 99),
    "a skewed tail": lambda rng: np.append(rng.lognormal(3, 0.6, 199).round().clip(max=80), 99),
    "blanks": lambda rng: rng.normal(50, 2, 200) * (np.arange(200) % 4 > 0),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_real_zeros_and_outliers_go_through(name):
    rows = np.arange(200)
    data = pd.DataFrame(
        {"g": rows // 8, "dose": rows % 4 * 50, "y": ORDINARY[name](np.random.default_rng(1))}
    )
    for source in (data, stream(data)):
        model = bvc.Model("y ~ dose + (1|g)", source)
        assert (model.n_rows, model.warnings) == (200, ())


def test_a_zero_among_counts_is_never_a_code():
    data = dyestuff().assign(y=lambda data: data["y"].mask(data.index == 3, 0))
    assert bvc.Model(BATCHES, data, family="poisson").n_rows == 30


@EACH_KIND
def test_summaries_and_padding_in_any_table(kind):
    data = with_summaries(dyestuff())
    data.loc[1, "batch"] = "A "
    assert "as summaries" in said(assert_right(BATCHES, kind(data)))
    assert_right(BATCHES, kind(with_label(" A")))
    assert bvc.Model(BATCHES, kind(data), read={"summaries": "keep"}).n_rows == 42


def test_summaries_in_a_long_table(monkeypatch):
    rng = np.random.default_rng(2)
    data = pd.DataFrame({"batch": np.arange(5200) // 40})
    data["y"] = (50 + rng.normal(size=130)[data["batch"]] + rng.normal(size=5200)).round(2)
    lazy = dd.from_pandas(with_summaries(data), npartitions=7)
    for source in (with_summaries(data), lazy):
        assert_same_fit(bvc.Model(BATCHES, source), BATCHES, data)
    monkeypatch.setattr(partitions, "_GATHERED_UP_TO", 1000)
    with pytest.raises(bvc.DataError, match="Filter them out"):
        bvc.Model(BATCHES, lazy)


def test_the_studies_leave_out_summaries_too():
    wide = table("shrout_fleiss").pivot(index="target", columns="judge", values="rating")
    sheet = pd.concat([wide, pd.DataFrame({"Mean": wide.mean(), "Range": wide.max() - wide.min()}).T])
    long = sheet.rename_axis("target").reset_index().melt("target", var_name="judge")
    for found in (
        bvc.icc(sheet, posterior=False),
        bvc.icc(long, "target", "judge", "value", posterior=False),
    ):
        assert found.table.loc["ICC3", "estimate"] == pytest.approx(0.71, abs=5e-3)  # Shrout and Fleiss
    found, clean = (
        bvc.precision("y ~ batch", data, posterior=False) for data in (with_summaries(dyestuff()), dyestuff())
    )
    pd.testing.assert_frame_equal(found.table, clean.table)


@EACH_KIND
def test_labels_in_two_spellings(kind):
    with pytest.raises(bvc.DataError, match=r"'A' and 'a'.*--spellings merge"):
        bvc.Model(BATCHES, kind(with_label("a")))
    assert_right(BATCHES, kind(with_label("a")), spellings="merge")
    assert len(bvc.Model(BATCHES, kind(with_label("a")), read={"spellings": "keep"}).cells()) == 7
    assert_right(BATCHES, kind(with_label("1.0", "123456")))
    assert_same_fit(bvc.Model(BATCHES, kind(with_label("N/A"))), BATCHES, dyestuff().drop(1))
    with pytest.raises(bvc.DataError, match="may mean that the label is missing"):
        bvc.Model(BATCHES, kind(with_label("?")))


def test_read_table_settles_a_frame_for_its_models():
    data = with_label("a").set_axis(range(100, 130))
    assert bvc.read_table(data, spellings="merge").equals(dyestuff().set_axis(data.index))
    assert len(bvc.Model(BATCHES, bvc.read_table(data, spellings="keep")).cells()) == 7
    with pytest.raises(bvc.DataError, match="letter case"):  # not yet known to matter when it was read
        bvc.Model(BATCHES, bvc.read_table(stream(data)))
    once = dyestuff().assign(batch=lambda data: data["batch"].mask(data["batch"].duplicated()))
    with pytest.raises(bvc.DataError, match="fill_down"):
        bvc.Model(BATCHES, once)
    assert_right(BATCHES, once, fill_down=True)
    assert_right(BATCHES, dyestuff().assign(y=dyestuff()["y"].map("{},0".format)), decimal=",")
    wide = dyestuff().assign(rep=np.tile(range(5), 6)).pivot(index="rep", columns="batch", values="y")
    assert_right(BATCHES, wide, wide=["A", "...", "F"], wide_names=("batch", "y"))
    with pytest.raises(bvc.BvcError, match="already a table"):
        bvc.read_table(data, sheet=2)
    with pytest.raises(bvc.DataError, match="Unknown column 'why'"):
        bvc.read_table(data, missing={"why": 0})


def test_uneven_groups_with_their_label_written_once():
    text = "g,y\na,1\n,2\nb,4\n,3\n,7\na,5\n,9\n,2\nb,6\n,8\n"
    with pytest.raises(bvc.DataError, match="fill_down"):
        bvc.Model("y ~ (1|g)", stream(text))


@pytest.mark.parametrize("kind", [stream, lambda data: data])
def test_a_real_last_level_called_total(kind):
    data = dyestuff().replace({"batch": {"F": "Total"}})
    assert not assert_right(BATCHES, kind(data)).warnings
    with pytest.raises(bvc.DataError, match="labelled as one, but its numbers do not"):
        bvc.Model(BATCHES, kind(data[:26]))
    assert bvc.Model(BATCHES, kind(data[:26]), read={"summaries": "keep"}).n_rows == 26


def test_a_point_that_may_separate_thousands():
    text = "g;y\na;987\na;1.012\nb;995\nb;1.030\n"
    with pytest.raises(bvc.DataError, match="--thousands"):
        bvc.Model("y ~ (1|g)", stream(text))
    with pytest.raises(bvc.DataError, match="must hold numbers"):
        bvc.Model("y ~ (1|g)", bvc.read_table(stream(text)))
    assert bvc.read_table(stream(text), thousands=".")["y"].tolist() == [987, 1012, 995, 1030]
    assert bvc.read_table(stream("t;ph\n20.5;7.412\n21.25;7.398\n"))["ph"].tolist() == [7.412, 7.398]


def test_sublots_are_not_merged_as_numbers():
    data = with_label("1.1", ["1.1", "1.2", "1.3", "1.9", "1.10", "1.11"])
    assert_right(BATCHES, bvc.read_table(stream(data)))


@pytest.mark.parametrize(
    ("failure", "success"),
    [
        ("fail", "Pass"),
        ("no", "Yes"),
        ("reject", "accept"),
        ("NOK", "OK"),
        ("not cured", "cured"),
        ("a", "B"),
    ],
)
def test_the_success(failure, success):
    data = pd.read_csv(FILES / "b_case.csv")
    passes = (data["result"] == "Pass").mean()
    labels = data["result"].map({"fail": failure, "Pass": success})
    for column in (labels, labels.astype("category")):
        fit = bvc.Model("result ~ 1", data.assign(result=column), family="binomial").fit("ml")
        assert fit.fixed_effects()["estimate"].iloc[0] == pytest.approx(
            np.log(passes / (1 - passes)), abs=1e-5
        )


def test_proportions_get_a_true_hint_and_the_files_row():
    path = FILES / "b_proportions.csv"
    with pytest.raises(bvc.DataError, match=r"first in row 2 \(0.1538\). A proportion .*cbind\(k, n - k\).$"):
        bvc.Model("p ~ (1|tank)", path, family="binomial")
    with pytest.raises(bvc.DataError, match=re.escape("write I(y - 1); if 1 is, write I(2 - y)")):
        bvc.Model("y ~ 1", {"y": [1, 2, 2, 1]}, family="binomial")


@pytest.mark.parametrize("name", ["n", "seeds"])
def test_trials_are_not_taken_for_failures(name):
    data = pd.read_csv(FILES / "b_proportions.csv").rename(columns={"n": name})
    with pytest.raises(bvc.DataError, match="looks like the number of trials"):
        bvc.Model(f"cbind(k, {name}) ~ 1", data, family="binomial")
    fit = bvc.Model(f"cbind(k, I({name})) ~ 1", data, family="binomial").fit("ml")
    assert np.exp(fit.fixed_effects()["estimate"].iloc[0]) == pytest.approx(
        data["k"].sum() / data[name].sum()
    )
    with pytest.raises(bvc.DataError, match="family='binomial'"):
        bvc.Model(f"cbind(k, {name} - k) ~ (1|tank)", data)


@pytest.mark.parametrize("label", ["Missing", "ei vastausta"])
def test_values_labelled_as_missing(tmp_path, label):
    data = dyestuff().assign(y=lambda data: data["y"].mask(data.index.isin([3, 17]), -9))
    labels = {"y": {-9: label}}
    data.to_stata(tmp_path / "a.dta", write_index=False, value_labels=labels)
    pyreadstat.write_sav(data, str(tmp_path / "a.sav"), variable_value_labels=labels)
    for path in tmp_path.iterdir():
        assert_same_fit(bvc.Model(BATCHES, path), BATCHES, data.drop([3, 17]))
        assert bvc.Model(BATCHES, path, read={"missing": ""}).n_rows == 30


def test_spss_says_what_is_a_factor_and_a_success(tmp_path):
    data = dyestuff().assign(site=np.tile([1, 2, 3, 2, 1], 6), dose=np.tile([1, 1, 2, 4, 4], 6))
    data["cured"] = np.where(data["y"] > 1560, 1, 2)
    path = tmp_path / "a.sav"
    pyreadstat.write_sav(
        data,
        str(path),
        variable_value_labels={"dose": {1: "low", 2: "middle", 4: "high"}, "cured": {1: "Yes", 2: "No"}},
        variable_measure={"site": "nominal", "dose": "scale", "cured": "scale", "y": "nominal"},
    )
    for source in (path, bvc.read_table(path)):
        found = bvc.Model("y ~ site + dose + (1|batch)", source).fit().fixed_effects()
        expected = bvc.Model("y ~ C(site) + dose + (1|batch)", data).fit().fixed_effects()
        np.testing.assert_allclose(found, expected, rtol=1e-6)
        odds = np.exp(bvc.Model("cured ~ 1", source, family="binomial").fit("ml").fixed_effects()["estimate"])
        assert odds.iloc[0] == pytest.approx((data["cured"] == 1).sum() / (data["cured"] == 2).sum())


def test_studies_with_several_effects():
    data = pd.read_csv(FILES / "meta_repeat.csv").assign(effect=range(14))
    with pytest.raises(bvc.DataError, match=re.escape("(1|study/effect)")):
        bvc.Model("yi ~ (1|study)", data, known_variance="vi")
    each = bvc.Model("yi ~ (1|effect)", data, known_variance="vi")
    assert each.fit().components["effect"] == pytest.approx(0.0634, abs=5e-5)  # metafor's rma
    shared = bvc.Model("yi ~ (1|study)", data, known_variance="vi", read={"shared_labels": "study"})
    assert shared.fit().components["study"] == pytest.approx(0.0494, abs=5e-5)
    assert len(bvc.Model("yi ~ (1|study/effect)", data, known_variance="vi").components) >= 2


def test_labels_that_restart_and_codes_with_a_slope():
    data = table("blood_ph")
    assert bvc.Model("ph ~ (1|dam) + (1|sire)", data, read={"shared_labels": "sire"}).n_rows == len(data)
    assert bvc.Model("ph ~ I(dam) + (1|dam:sire)", data).n_rows == len(data)
    visits = data.drop_duplicates(["dam", "sire"])  # as when patients drop out
    assert not bvc.Model("ph ~ (1|dam) + (1|sire)", visits).warnings


def test_a_constant_in_the_formula_leaves_its_columns_their_checks(tmp_path):
    data = bvc.datasets.load("sleepstudy").assign(shift=["am", "pm"] * 89 + ["AM", "pm"])
    data.to_csv(tmp_path / "a.csv", index=False)
    for source in (data, tmp_path / "a.csv"):
        with pytest.raises(bvc.DataError, match="spellings"):
            bvc.Model("reaction ~ shift + sin(pi * days / 7) + (1|subject)", source)


def test_coarse_readings_give_no_cause_for_the_slow_search_unless_a_mean_has_more_digits():
    groups = np.repeat(np.arange(30.0), 6)
    scores = np.random.default_rng(0).integers(1, 6, (30, 6)).astype(float)
    assert not gives_cause([scores.ravel()], [groups])
    scores[:, -1] = scores[:, :-1].mean(axis=1)
    assert gives_cause([scores.ravel()], [groups])
