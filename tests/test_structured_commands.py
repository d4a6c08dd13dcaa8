"""The commands with slopes, unequal residuals and several traits, on files."""

import io
import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from structure_cases import CASES, case_data
from test_command_line import keys_in

from bvc._cli.main import main

PAIR = "Intercept,days|subject"
QUICK = "--seed 1 --draws 300"
META = "bcg.csv 'yi ~ (1|trial)' --known-variance vi"


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    case_data("bcg").to_csv("bcg.csv", index=False)


@pytest.fixture
def run(capsys):
    def as_json(command):
        assert main([*shlex.split(command), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return as_json


def column(document, quantity, key="estimate"):
    return {row["component"]: row[key] for row in document["summary"] if row["quantity"] == quantity}


@pytest.mark.parametrize(
    "name", ["ratpup_weights", "ratpup_residual_by_group", "konstantopoulos", "gcsemv_missing_trait"]
)
def test_each_flag_gives_the_peers_fit(name, run):
    case, peer = CASES[name], CASES[name]["reml"]
    case_data(name).to_csv("data.csv", index=False)
    flags = " ".join(f"--{key.replace('_', '-')} {value}" for key, value in case["arguments"].items())
    document = run(f"fit data.csv '{case['formula']}' {flags} --method reml")
    assert {key: column(document, "variance")[key] for key in peer["variance"]} == pytest.approx(
        peer["variance"], rel=1e-3
    )
    assert column(document, "correlation") == pytest.approx(peer["correlation"], abs=1e-3)
    assert case["arguments"].items() <= document["model"].items()
    if "heterogeneity" in peer:
        assert document["i_squared"]["estimate"] == pytest.approx(peer["heterogeneity"]["i2"], rel=1e-5)
    else:
        assert "i_squared" not in document


def test_columns_named_like_summaries_are_data(run):
    data = case_data("bcg")
    table = {
        "lab": data["trial"],
        "Mean": data["yi"],
        "SD": np.sqrt(4 * data["vi"]),
        "Count": 4,
        "Variance": data["vi"],
    }
    pd.DataFrame(table).to_csv("labs.csv", index=False, sep=";", decimal=",")
    peer = CASES["bcg"]["reml"]["heterogeneity"]
    limits = [
        tau2 / (tau2 + peer["typical_sampling_variance"]) for tau2 in peer["tau2_interval_q_profile_95"]
    ]
    for known in ("Variance", "I(SD^2/Count)"):
        document = run(f"fit labs.csv 'Mean ~ (1|lab)' --known-variance '{known}' --method reml")
        assert list(document["i_squared"].values()) == pytest.approx([peer["i2"], *limits], rel=1e-4)
        assert document["warnings"] == []
    case_data("sleepstudy").rename(columns={"days": "Total"}).assign(N=2).to_csv("days.csv", index=False)
    document = run("fit days.csv 'reaction ~ Total + (Total|subject)' --weights N --method reml")
    _, slope, residual = CASES["sleepstudy"]["reml"]["variance"].values()
    assert list(column(document, "variance").values())[1:3] == pytest.approx([slope, 2 * residual], rel=1e-3)


def test_at_lkj_and_derived_correlations(run):
    derive = f"--derive 'r=correlation({PAIR})' --derive t=total"
    document = run(f"fit sleepstudy {QUICK} --at days=0 --prior subject=lkj:2 {derive}")
    intercept, _, residual = CASES["sleepstudy"]["reml"]["variance"].values()
    assert column(document, "variance", "reml")["total"] == pytest.approx(intercept + residual, rel=1e-4)
    assert column(document, "variance")["total"] < 1900  # averaged over the days it is 2,400
    derived = [row["estimate"] for row in document["derived"]]
    assert derived == [column(document, "correlation")[PAIR], column(document, "variance")["total"]]
    assert "LKJ(eta=2)" in document["prior"]
    assert document["at"] == {"days": "0"}


def test_the_likelihood_ratio_from_standard_input(run, monkeypatch):
    data = case_data("sleepstudy").to_csv(index=False).encode()
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(data)))
    full, simpler = CASES["sleepstudy"], CASES["sleepstudy_uncorrelated"]
    for method, source, flag in (("reml", "-", ""), ("ml", "sleepstudy", "--based-on ml")):
        statistic = 2 * (full[method]["loglik"] - simpler[method]["loglik"])
        for null in (f"--against '{simpler['formula']}'", f"--component '{PAIR}'"):
            document = run(f"test {source} '{full['formula']}' {null} {flag}")
            assert document["statistic"] == pytest.approx(statistic, abs=1e-5)
            assert document["p"] == pytest.approx(stats.chi2.sf(statistic, 1), abs=1e-4)
            source = "sleepstudy"


def test_both_models_lose_a_row_that_only_one_of_them_lacks(run):
    data = case_data("sleepstudy")
    data.assign(days=data["days"].mask(data.index == 7)).to_csv("gap.csv", index=False)
    data.drop(index=7).to_csv("short.csv", index=False)
    gap, short = (
        run(f"test {name} 'reaction ~ days + (days|subject)' --against 'reaction ~ (1|subject)'")
        for name in ("gap.csv", "short.csv")
    )
    assert gap["against"]["rows"] == 179
    assert gap["statistic"] == pytest.approx(short["statistic"])
    assert "Dropped 1 of 180" in gap["warnings"][0]["message"]


def test_pooling_the_residuals_is_bartletts_test_before_its_correction(run):
    data = case_data("ratpup_residual_by_group")
    data.to_csv("pups.csv", index=False)
    groups = data.groupby("treatment")["weight"]
    df, variances = groups.count() - 1, groups.var()
    document = run("test pups.csv 'weight ~ treatment' --residual-by treatment --pool-residuals")
    assert document["statistic"] == pytest.approx(df @ np.log(df @ variances / df.sum() / variances))
    assert document["df"] == [2]


@pytest.mark.parametrize(
    "command",
    [
        f"fit {META} {QUICK} --at vi=0.1",
        f"fit sleepstudy 'cbind(reaction, days) ~ 1' {QUICK}",
        f"compare {META} {QUICK} --plot out.svg --plot-quantity share",
        f"sensitivity sleepstudy {QUICK} --at days=2 --prior lkj --plot out.svg --plot-quantity correlation",
        "test sleepstudy --against 'reaction ~ days + (1|subject)' --weights 'I(days + 1)'",
        "test sleepstudy 'reaction ~ days + (1|subject)' --residual-by subject --pool-residuals",
    ],
)
def test_text_fits_80_columns_and_json_has_documented_keys(command, run, capsys):
    assert main(shlex.split(command)) == 0
    captured = capsys.readouterr()
    assert max(map(len, (captured.out + captured.err).splitlines())) <= 80
    if "--plot" in command:
        assert command.split()[-1].title() in Path("out.svg").read_text()
    document, manual = run(command), (Path(__file__).parents[1] / "docs" / "command-line.md").read_text()
    assert ("--at" in command) == bool(document.pop("at", None)) == ("\nAt " in captured.out)
    assert {key for key in keys_in(document) if f"`{key}`" not in manual} == set()


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit sleepstudy --weights days", "must be positive"),
        ("fit sleepstudy --residual-by subjct", "Did you mean 'subject'"),
        (f"fit {META} --weights ablat", "Keep one"),
        ("fit butterfat_cells --weights n", "table of cell means"),
        ("fit sleepstudy --at days", "NAME=VALUE"),
        ("report sleepstudy --at day=3", "Did you mean 'days'"),
        ("compare sleepstudy --at days=x", "one finite number"),
        ("sensitivity dyestuff --at batch=A", "no effect here"),
        ("fit dyestuff --prior lkj:2", "this model has none"),
        ("anova sleepstudy", "random slopes"),
        ("compare sleepstudy --plot-quantity correlation", "Add --plot"),
        ("compare dyestuff --plot a.png --plot-quantity correlation", "has no correlation"),
        ("test sleepstudy", "Say what to test"),
        ("test sleepstudy --component subject --against 'reaction ~ 1'", "Say what to test"),
        ("test sleepstudy --pool-residuals", "needs --residual-by"),
        ("test sleepstudy --against 'reaction ~ (1|day)'", "Did you mean 'days'"),
        ("test sleepstudy --against 'reaction ~ C(days) + (1|subject)'", "not a special case"),
    ],
)
def test_bad_input_prints_one_message_and_exits_with_2(command, message, capsys):
    assert main(shlex.split(command)) == 2
    captured = capsys.readouterr()
    assert (captured.out, len(captured.err.splitlines())) == ("", 1)
    assert message in captured.err
