"""Two rows of names, labels written once, ditto marks, units, and other programs' habits."""

import json

import numpy as np
import pandas as pd
import pytest
from sheets import (
    BATCHES,
    BY_OPERATOR,
    BY_PART,
    FILES,
    GAUGE,
    MACHINES,
    assert_right,
    assert_same_fit,
    dyestuff,
    gauge,
    machines,
    said,
    stream,
)

import bvc
from bvc._cli.main import main

TRIALS = ["1,2,3", "Trial 1,Trial 2,Trial 3"]


def form(*header):
    wide = gauge().pivot(index="Part", columns=["Operator", "Trial"], values="y")
    return stream("\n".join([*header, wide.to_csv(header=False)]))


@pytest.mark.parametrize("name", ["gauge_two_header_rows.xlsx", "gauge_two_header_rows_numbered.xlsx"])
@pytest.mark.parametrize("header", [None, 1])
def test_names_merged_over_their_trials(name, header):
    assert not assert_right(GAUGE, FILES / name, header=header, **BY_OPERATOR).warnings
    assert bvc.read_table(FILES / name).shape == (10, 10)


@pytest.mark.parametrize("trials", TRIALS)
@pytest.mark.parametrize(
    ("upper", "corner"),
    [
        ("Part,A,,,B,,,C,,", ""),
        (",A,,,B,,,C,,", "Part"),
        ("Part,A,A,A,B,B,B,C,C,C", ""),
        ("Operator,A,,,B,,,C,,", "Part"),
    ],
)
def test_two_rows_of_names_in_a_text_file(upper, corner, trials):
    header = ["Gauge study", upper, ",".join([corner, trials, trials, trials])]
    assert not assert_right(GAUGE, form(*header), **BY_OPERATOR).warnings
    found = bvc.read_table(
        form(*header), wide=["A", "...", "C"], wide_names=("Operator", "Trial", "y"), labels="Part"
    )
    assert found.groupby(["Operator", "Trial"]).size().tolist() == [10] * 9


def test_one_row_of_names_with_gaps_says_how_it_was_read():
    assert "have no names" in said(assert_right(GAUGE, form("Part,A,,,B,,,C,,"), **BY_OPERATOR))


@pytest.mark.parametrize("wide", [BY_PART["wide"], ["Part"]])
def test_one_name_over_all_the_parts(wide):
    rows = gauge().pivot(index=["Operator", "Trial"], columns="Part", values="y").to_csv(header=False)
    header = "Operator,Trial,Part" + "," * 9 + "\n,," + ",".join(BY_PART["wide"])
    assert_right(GAUGE, stream(f"{header}\n{rows}"), wide=wide, wide_names=("Part", "y"))


def test_a_label_written_once_is_named_as_the_cause(capsys):
    path = FILES / "blank_repeat.csv"
    with pytest.raises(bvc.DataError, match=r"'batch' has a label only in the first row.*fill_down"):
        bvc.Model(BATCHES, path)
    for fill_down in (True, "batch", ["BATCH"]):
        assert not assert_right(BATCHES, path, fill_down=fill_down).warnings
    for flags in (["--fill-down"], ["--fill-down", "batch"]):
        assert main(["anova", str(path), BATCHES, *flags]) == 0
        assert "30, balanced" in capsys.readouterr().out
    with pytest.raises(bvc.DataError, match="count twice"):
        bvc.Model(BATCHES, path, read={"fill_down": "y"})


def test_the_usual_gauge_form_with_each_operator_written_once():
    sheet = pd.read_csv(FILES / "gauge_form_with_average_rows.csv")
    sheet["Operator"] = sheet["Operator"].mask(sheet["Operator"].duplicated())
    with pytest.raises(bvc.DataError, match="fill_down"):
        bvc.Model(GAUGE, stream(sheet), read=BY_PART)
    assert_right(GAUGE, stream(sheet), fill_down=True, **BY_PART)
    assert bvc.Model(GAUGE, stream(sheet), read=BY_PART | {"missing": ""}).n_rows == 30


def test_a_label_that_is_written_once_beside_its_groups_mean():
    data = dyestuff().assign(rep=np.tile(range(1, 6), 6))
    means = data.groupby("batch", as_index=False)["y"].mean().assign(rep="Mean")
    sheet = pd.concat([means, data]).sort_values("batch", kind="stable")
    sheet["batch"] = sheet["batch"].mask(sheet["batch"].duplicated())
    assert_right(BATCHES, stream(sheet), fill_down=True)


def test_labels_that_are_really_missing_are_not_taken_for_written_once():
    data = pd.read_csv(FILES / "unknown_dam_NA.csv").sample(frac=1, random_state=2)
    assert bvc.Model("bwt ~ (1|dam)", stream(data.sort_values("bwt"))).n_rows == 160


@pytest.mark.parametrize("mark", ['"', "〃", "''", "ditto", '-"-'])
def test_ditto_marks(mark):
    data = dyestuff()
    data.loc[data["batch"].duplicated(), "batch"] = mark
    assert "ditto marks in rows 3, 4" in said(assert_right(BATCHES, stream(data)))
    with pytest.raises(bvc.DataError, match="no label above"):
        bvc.Model(BATCHES, stream(data.iloc[1:]))
    assert_right(BATCHES, FILES / "ditto.csv")


@pytest.mark.parametrize("units", [",,MPa", "no.,type,kN·m", ",,Score\n,,[points]", "-,-,Bq/kg"])
def test_rows_of_units(units):
    header, _, rows = machines().to_csv(index=False).partition("\n")
    model = bvc.Model(MACHINES, stream(f"{header}\n{units}\n{rows}"))
    assert_same_fit(model, MACHINES, machines())
    assert "Row 2" in said(model)
    assert_same_fit(bvc.Model(MACHINES, FILES / "units_row_MPa.csv"), MACHINES, machines())


@pytest.mark.parametrize("row", ["1,A,broken", ",,<0.5", ",A,broken"])
def test_a_first_reading_that_failed_is_no_row_of_units(row):
    header, _, rows = machines().to_csv(index=False).partition("\n")
    with pytest.raises(bvc.DataError, match=r"row 2.*not a number"):
        bvc.Model(MACHINES, stream(f"{header}\n{row}\n{rows}"))


@pytest.mark.parametrize(
    ("name", "rows", "column"), [("miss_star.csv", 1, "score"), ("star_label2.csv", 2, "worker")]
)
def test_minitabs_star_is_missing_and_counted(name, rows, column):
    model = bvc.Model(MACHINES, FILES / name)
    assert_same_fit(model, MACHINES, pd.read_csv(FILES / name, na_values="*"))
    assert f"Dropped {rows} of 54 rows with a missing value ({column}: {rows})" in said(model)


def test_rs_bare_na_among_labels():
    fit = bvc.Model("bwt ~ (1|dam)", FILES / "unknown_dam_NA.csv").fit()
    assert fit.components.tolist() == pytest.approx([0.785, 1.141], abs=5e-4)  # lme4
    as_r_writes = '"g","y"\n"a",1\nNA,2\n"b",3\n'
    assert bvc.read_table(stream(as_r_writes))["g"].isna().tolist() == [False, True, False]
    assert bvc.read_table(stream(as_r_writes.replace("NA", '"NA"')))["g"].notna().all()
    assert bvc.read_table(stream(as_r_writes), missing="")["g"].notna().all()


@pytest.mark.parametrize(
    "labels", [["*", "**", "***"], ["none", "1", "2"], ["None", "low", "high"], ["-", "+", "++"]]
)
def test_levels_that_only_look_missing_stay(labels):
    found = bvc.read_table(stream(pd.DataFrame({"g": labels * 2, "y": range(6)})), labels="g")
    assert found["g"].tolist() == labels * 2


@pytest.mark.parametrize(("separator", "quote"), [(" ", '"'), ("\t", '"'), (",", '"'), (" ", ""), ("\t", "")])
def test_rs_row_names(separator, quote):
    text = (FILES / "r_table.txt").read_text().replace(" ", separator).replace('"', quote)
    assert_same_fit(bvc.Model(MACHINES, stream(text)), MACHINES, machines())


def test_the_description_says_which_rows_and_columns_were_used(capsys):
    path = FILES / "gauge_form_with_average_rows.csv"
    text = " ".join(repr(bvc.Model(GAUGE, path, read=BY_PART)).split())
    assert f"{path.name}: rows 2 to 14 except 5, 6, 10, 11; column Operator; stacked 1, 2, 3," in text
    assert "not used: Trial" in text
    assert main(["anova", str(path), GAUGE, "--wide", "1,...,10", "--wide-names", "Part,y", "--json"]) == 0
    file = json.loads(capsys.readouterr().out)["model"]["file"]
    assert (file["rows_left_out"], file["unused"]) == ([5, 6, 10, 11, 15, 16], ["Trial"])


def test_an_error_keeps_what_reading_said():
    data = dyestuff().assign(batch=np.where(np.arange(30) < 28, "1", "NA"))
    with pytest.raises(bvc.DataError, match=r"only one level.*'NA'.*read as missing"):
        bvc.Model(BATCHES, stream(data))


@pytest.mark.parametrize(("upper", "lower"), [("", "Temp"), ("Temp", "")])
def test_a_column_after_the_last_trial_is_no_trial(upper, lower):
    wide = (
        gauge()
        .pivot(index="Part", columns=["Operator", "Trial"], values="y")
        .to_csv(header=False)
        .replace("\n", ",21\n")
    )
    assert_right(
        GAUGE, stream(f"Part,A,,,B,,,C,,,{upper}\n,1,2,3,1,2,3,1,2,3,{lower}\n{wide}"), **BY_OPERATOR
    )
