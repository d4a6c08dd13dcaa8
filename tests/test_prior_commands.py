"""The command line's questions, conflict checks, leaving out, Bayes factors and earlier studies."""

from pathlib import Path

import pandas as pd
import pytest
from references import table, usual_model
from test_command_line import ICC, QUICK, as_json, keys_in

import bvc
from bvc._cli.main import main
from bvc._cli.prior_arguments import CSV_TABLES

SAMPLING = {"seed": 1, "draws": 500}
FORMULA = "yield ~ (1|batch)"
ASK = ["--ask", "passes=sqrt(total) <= 100", "--ask", "batch >= 100"]
COMMANDS = {
    "fit": [
        "fit",
        "dyestuff",
        *QUICK,
        "--prior",
        "batch=sd-below:60",
        "--conflict",
        "--loo",
        "--influence",
        "batch",
        *ASK,
    ],
    "sensitivity": ["sensitivity", "dyestuff", *QUICK, "--baseline", "batch=sd-below:60", *ASK],
    "test": ["test", "dyestuff", "--bayes-factor", "batch", "--seed", "1"],
    "icc": ["icc", *ICC, *QUICK, "--target", "0.5"],
}


@pytest.fixture(autouse=True)
def _with_two_studies(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table("dyestuff").iloc[:15].to_csv("old.csv", index=False)
    table("dyestuff").iloc[15:].to_csv("new.csv", index=False)


@pytest.mark.parametrize("name", COMMANDS)
def test_text_fits_80_columns_and_json_has_documented_keys(name, capsys):
    assert main(COMMANDS[name]) == 0
    assert max(map(len, capsys.readouterr().out.splitlines())) <= 80
    manual = (Path(__file__).parents[1] / "docs" / "command-line.md").read_text()
    assert {key for key in keys_in(as_json(capsys, *COMMANDS[name])) if f"`{key}`" not in manual} == set()


@pytest.mark.parametrize("name", CSV_TABLES)
def test_each_table_can_be_written_and_replaced(name, capsys):
    for key in CSV_TABLES[name]:
        rows = as_json(capsys, *COMMANDS[name], "--csv", "out.csv", "--csv-table", key)[key]
        written = pd.read_csv("out.csv")
        assert list(written) == list(rows[0]) and len(written) == len(rows)
    assert main([*COMMANDS["test"], "--csv", "out.csv"]) == main([*COMMANDS["test"], "--csv", "out.csv"]) == 0


def test_questions_a_baseline_and_a_threshold_reach_the_analysis(capsys):
    document = as_json(
        capsys, *COMMANDS["sensitivity"], "--threshold", "0.8", "--report", "r.html", "--title", "Dye"
    )
    ask = {"passes": "sqrt(total) <= 100", "batch >= 100": "batch >= 100"}
    result = bvc.sensitivity(
        usual_model("dyestuff"), ask=ask, prior="batch=sd-below:60", threshold=0.8, **SAMPLING
    )
    assert [row["probability"] for row in document["answers"]] == list(result.answers["probability"])
    assert [row["words"] for row in document["decisions"]] == list(result.decisions["words"])
    assert "<h1>Dye</h1>" in Path("r.html").read_text()


def test_the_checks_are_those_of_the_posterior(capsys):
    document = as_json(capsys, *COMMANDS["fit"], "--loo", "batch")
    post = usual_model("dyestuff").sample("batch=sd-below:60", **SAMPLING)
    assert document["conflict"][0]["p"] == post.conflict()["p"]["batch"]
    assert [row["shift"] for row in document["influence"]] == list(post.influence("batch").table["shift"])
    assert [row["left_out"] for row in document["loo"]] == list("ABCDEF")
    assert document["loo_total"]["elpd"] == pytest.approx(sum(row["elpd"] for row in document["loo"]))
    assert (
        as_json(capsys, *COMMANDS["test"])["log"] == usual_model("dyestuff").bayes_factor("batch", seed=1).log
    )


def test_an_earlier_study_from_a_file(capsys):
    Path("old.csv").write_text(Path("old.csv").read_text() + "C,\n")
    document = as_json(capsys, "fit", "new.csv", FORMULA, "--prior", "from-study:old.csv,0.5", *QUICK)
    with pytest.warns(bvc.BvcWarning, match="Dropped"):
        prior = bvc.priors.FromStudy(bvc.Model(FORMULA, "old.csv"), 0.5)
        post = bvc.Model(FORMULA, "new.csv").sample(prior, **SAMPLING)
    assert document["summary"][0]["estimate"] == post.summary()["estimate"].iloc[0]
    assert any(each["message"].startswith("In the earlier study: Dropped 1") for each in document["warnings"])
    study = as_json(capsys, "precision", "new.csv", "yield ~ batch", "--prior", "from-study:old.csv", *QUICK)
    assert "rows=15, weight=1" in study["prior"]


def test_a_fit_prints_only_digits_that_another_seed_mostly_repeats(capsys):
    def printed(seed):
        assert main(["fit", "dyestuff", "--seed", str(seed)]) == 0
        lines = capsys.readouterr().out.splitlines()
        return [cell for line in lines if line.startswith("  ") for cell in line.split()[1:4]]

    first, *others = map(printed, range(4))
    changed = [cell != again for other in others for cell, again in zip(first, other, strict=True)]
    assert len(first) > 25 and sum(changed) < len(changed) / 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["sensitivity", "dyestuff", "--ask", "sqrt(bach) < 5"], "Did you mean 'batch'"),
        (["sensitivity", "dyestuff", "--ask", "total == 5"], "exact value"),
        (["sensitivity", "dyestuff", "--ask", "a=total", "--ask", "a=batch"], "two questions"),
        (["sensitivity", "dyestuff", "--ask", "total < 5", "--threshold", "95"], "between 0 and 1"),
        (["sensitivity", "dyestuff", "--title", "Dye"], "Add --report"),
        (["sensitivity", "dyestuff", "--csv", "a.csv", "--csv-table", "tipping"], "needs --ask"),
        (
            ["sensitivity", "new.csv", FORMULA, "--baseline", "from-study:old.csv", "--csv", "old.csv"],
            "overwrite",
        ),
        (["fit", "dyestuff", "--csv-table", "summary"], "needs --csv"),
        (["fit", "dyestuff", "--loo", "--method", "reml"], "does not go with"),
        (["fit", "dyestuff", "--influence", "bach"], "batch"),
        (["fit", "dyestuff", "--ask", "total < 5"], "goes with --influence"),
        (["fit", "dyestuff", "--prior", "from-study"], "needs a file"),
        (["fit", "dyestuff", "--prior", "batch=from-study:old.csv"], "whole prior"),
        (["fit", "dyestuff", "--prior", "from-study:absent.csv"], "In the earlier study"),
        (["fit", "dyestuff", "--prior", "from-study:old.csv,2"], "from 0 to 1"),
        (["icc", *ICC, "--prior", "from-study:old.csv"], "earlier study"),
        (["icc", *ICC, "--target", "0.5", "--no-posterior"], "does not go with"),
        (["test", "dyestuff", "--bayes-factor", "batch", "--prior", "neutral"], "proper"),
        (["test", "dyestuff", "--bayes-factor", "batch", "--component", "batch"], "does not go with"),
        (["test", "dyestuff", "--component", "batch", "--prior", "half-t"], "goes with --bayes-factor"),
    ],
)
def test_bad_input_prints_one_message_and_exits_with_2(arguments, message, capsys):
    assert main(arguments) == 2
    captured = capsys.readouterr()
    assert captured.out == "" and message in captured.err and len(captured.err.splitlines()) == 1
