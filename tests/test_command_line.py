"""The commands, as a user runs them."""

import io
import json
import os
import pty
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest
from references import EXPECTED, table, usual_model

import bvc
from bvc._cli.main import main
from bvc._likelihood import assembly

PH = ["blood_ph", "ph ~ 1 + (1|dam/sire)"]
ICC = ["shrout_fleiss", "--targets", "target", "--raters", "judge", "--ratings", "rating"]
QUICK = ["--seed", "1", "--draws", "500"]
COMMANDS = {
    "fit": ["fit", *PH, *QUICK, "--derive", "h2=4*dam/total"],
    "fit-wide-table": ["fit", "production_output", *QUICK],
    "fit-classical": ["fit", "tablet_hardness_cells", "--method", "henderson3"],
    "anova": ["anova", "production_output"],
    "compare": ["compare", "insecticide_residue", *QUICK],
    "sensitivity": ["sensitivity", "dyestuff2", *QUICK],
    "icc": ["icc", *ICC, *QUICK],
    "report": ["report", "dyestuff", *QUICK],
    "datasets": ["datasets"],
}


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def refuse_constant(name):
    raise AssertionError(f"{name} is not JSON")


def as_json(capsys, *arguments):
    assert main([*map(str, arguments), "--json"]) == 0
    return json.loads(capsys.readouterr().out, parse_constant=refuse_constant)


def variances(document, column="estimate"):
    return {row["component"]: row[column] for row in document["summary"] if row["quantity"] == "variance"}


def test_the_main_job(capsys):
    assert main(["fit", *PH, "--seed", "1"]) == 0
    text = capsys.readouterr().out
    for part in (
        "160, unbalanced",
        "dam:sire: 37 levels",
        "nested in dam",
        "Neutral()",
        "R-hat",
        "REML",
        "0.0008896",
    ):
        assert part in text
    assert {"variance", "sd", "share", "ratio", "icc"} <= set(text.splitlines())
    document = as_json(capsys, "fit", *PH, "--seed", "1", "--save", "ph.nc")
    assert variances(document) == dict(
        usual_model("blood_ph").sample(seed=1).summary().loc["variance", "estimate"]
    )
    assert variances(document, "reml")["dam"] == pytest.approx(
        EXPECTED["blood_ph"]["estimates"]["reml"]["dam"]["value"]
    )
    assert bvc.load("ph.nc").seed == 1


def keys_in(value):
    if isinstance(value, list):
        return set().union(*map(keys_in, value))
    if not isinstance(value, dict):
        return set()
    named_by_user = ("ems", "skipped", "priors", "details")
    return set(value).union(*(keys_in(item) for key, item in value.items() if key not in named_by_user))


@pytest.mark.parametrize("name", COMMANDS)
def test_text_fits_80_columns_and_json_has_documented_keys(name, capsys):
    if name != "report":
        assert main(COMMANDS[name]) == 0
        captured = capsys.readouterr()
        assert max(map(len, (captured.out + captured.err).splitlines())) <= 80
        assert "\x1b" not in captured.err
    manual = (Path(__file__).parents[1] / "docs" / "command-line.md").read_text()
    assert {key for key in keys_in(as_json(capsys, *COMMANDS[name])) if f"`{key}`" not in manual} == set()


@pytest.mark.parametrize("command", ["", "fit", "anova", "test", "compare", "sensitivity", "icc", "report"])
def test_help_has_examples(command, capsys):
    with pytest.raises(SystemExit):
        main([*command.split(), "--help"])
    text = capsys.readouterr().out
    assert f"examples:\n  bvc {command}" in text
    assert max(map(len, text.splitlines())) <= 80


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "blood_ph", "ph ~ (1|damm)"], "Did you mean 'dam'"),
        (["fit", "blod_ph"], "Did you mean 'blood_ph'"),
        (["fit", "absent.csv", "y ~ (1|g)"], "absent.csv"),
        (["fit", "ph ~ (1|dam)", "blood_ph"], "data come first"),
        (["fit", "blood_ph", "--method", "remll"], "Did you mean 'reml'"),
        (["fit", "blood_ph", "--prior", "hill:0,0"], "improper"),
        (["fit", "blood_ph", "--level", "95"], "between 0 and 1"),
        (["fit", "blood_ph", "--seed", "-1"], "seed must be"),
        (["fit", "blood_ph", "--draws", "0"], "draws must be"),
        (["fit", "blood_ph", "--method", "reml", "--prior", "hill"], "does not go with"),
        (["fit", "blood_ph", "--method", "minque", "--option", "prior=3"], "one variance for each"),
        (["fit", "blood_ph", "--method", "weighted_means", "--option", "contrasts=3"], "contrasts"),
        (["fit", "blood_ph", "--option", "executor=3"], "not an option"),
        (["fit", "blood_ph", "--save", "absent/a.nc"], "does not exist"),
        (["fit", "blood_ph", "--sheet", "2"], "reading a file"),
        (["compare", "blood_ph", "--plot", "a.doc"], ".png"),
        (["icc", "shrout_fleiss"], "identifier"),
    ],
)
def test_bad_input_prints_one_message_and_exits_with_2(arguments, message, capsys):
    assert main(arguments) == 2
    captured = capsys.readouterr()
    assert captured.out == ""
    assert message in captured.err
    assert len(captured.err.splitlines()) == 1


def test_files_as_people_save_them_give_the_clean_result(capsys, monkeypatch):
    data, fit = table("blood_ph"), [PH[1], "--method", "henderson1"]
    expected = variances(as_json(capsys, "fit", "blood_ph", *fit))
    data["dam"] = data["dam"].map(
        lambda dam: {1: "01", 2: "1", 3: "Na", 4: "1.10", 5: "1.1"}.get(dam, f"é{dam}")
    )
    text = "Blood pH\n\n" + data.rename(columns=str.upper).to_csv(sep=";", decimal=",", index=False)
    Path("lab.csv").write_bytes(text.encode("utf-16"))
    data.to_excel("lab.xlsx", index=False)
    data.to_parquet("lab.parquet")
    wide = data.assign(mouse=data.groupby(["dam", "sire"]).cumcount()).pivot(
        index=["dam", "sire"], columns="mouse", values="ph"
    )
    wide.add_prefix("m").to_csv("wide.csv")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    stacked = ["--wide", "m0,m1,m2,m3,m4", "--wide-names", "mouse,ph"]
    for source, flags in [
        ("lab.csv", []),
        ("lab.xlsx", []),
        ("lab.parquet", []),
        ("-", []),
        ("wide.csv", stacked),
    ]:
        assert variances(as_json(capsys, "fit", source, *fit, *flags)) == pytest.approx(expected), source


def test_cell_means_from_a_file(capsys):
    table("tablet_hardness_cells").to_csv("cells.csv", index=False)
    info = bvc.datasets.info("tablet_hardness_cells")
    found = as_json(capsys, "anova", "cells.csv", info.formula, "--count", "n", "--within-ss", info.within_ss)
    assert [row["F"] for row in found["anova"][:3]] == pytest.approx(
        [t["F"] for t in EXPECTED["tablet_hardness"]["tests"]]
    )


def test_exported_names_stay_text_and_the_data_are_never_overwritten(capsys):
    table("dyestuff").rename(columns={"batch": "=cmd()"}).to_csv("data.csv", index=False)
    fit = ["fit", "data.csv", "yield ~ (1|`=cmd()`)", "--method", "henderson1", "--csv"]
    assert main([*fit, "out.csv"]) == 0
    exported = pd.read_csv("out.csv")
    assert exported["component"][0] == "'=cmd()"
    assert exported["estimate"][0] == pytest.approx(1764.05)
    assert main([*fit, "./data.csv"]) == 2
    assert "overwrite" in capsys.readouterr().err


def test_the_posterior_goes_on_when_reml_is_too_large(capsys, monkeypatch):
    monkeypatch.setattr(assembly, "MAX_DENSE", 5)
    document = as_json(capsys, "fit", "penicillin", "--option", "collapse=blocks", "--seed", "1")
    assert variances(document, "reml")["plate"] is None
    assert variances(document)["plate"] == pytest.approx(0.73, abs=0.05)
    assert document["warnings"][0]["message"].startswith("REML is absent. This needs a dense matrix")


def run_python(code, **options):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True, **options)


def test_light_uses_import_nothing_heavy():
    code = """
import contextlib, sys
from bvc._cli.main import main
with contextlib.suppress(SystemExit):
    main(["--help"])
assert not {"numpy", "pandas"} & set(sys.modules)
main(["anova", "pastes"])
assert "numba" not in sys.modules
main(["fit", "tablet_hardness_cells", "--method", "reml"])
print(sorted({"arviz", "arviz_stats", "pymc", "matplotlib", "xarray"} & set(sys.modules)))
"""
    assert run_python(code).stdout.splitlines()[-1] == "[]"


def test_a_long_run_shows_progress_on_a_terminal_and_stops_cleanly_on_ctrl_c():
    usual_model("pastes").sample(draws=4)  # so that the kernel is on disk
    reader, terminal = pty.openpty()
    command = [sys.executable, "-m", "bvc", "fit", "production_output", "--option", "thin=100000"]
    process = subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=terminal,
        env={**os.environ, "TERM": "xterm"},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    os.close(terminal)
    try:
        seen, deadline = b"", time.monotonic() + 120
        while b"Sampling" not in seen and time.monotonic() < deadline:
            seen += os.read(reader, 4096)
        process.send_signal(signal.SIGINT)
        while b"interrupted" not in seen:
            seen += os.read(reader, 4096)
        assert process.wait(60) == 130
    finally:
        process.kill()
    assert b"Sampling" in seen
    assert b"Traceback" not in seen
    assert process.stdout.read() == b""


@pytest.mark.slow
def test_the_first_run_says_that_it_compiles_and_an_install_without_a_cache_works(tmp_path):
    package = shutil.copytree(
        Path(bvc.__file__).parent, tmp_path / "bvc", ignore=shutil.ignore_patterns("__pycache__")
    )
    code = (
        "import bvc; print(bvc.__file__); bvc.Model('strength ~ (1|batch/cask)', "
        "bvc.datasets.load('pastes')).sample()"
    )
    environment = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    runs = [run_python(code, env=environment) for _ in range(2)]
    assert runs[0].stdout.startswith(str(package))
    assert ["compiling" in run.stderr for run in runs] == [True, False]
    # Permissions do not bind root, so put plain files where numba would make its folders.
    folders = list(package.rglob("__pycache__"))
    for blocked in (*folders, tmp_path / "home"):
        shutil.rmtree(blocked, ignore_errors=True)
        blocked.touch()
    homeless = {**environment, "HOME": str(tmp_path / "home"), "XDG_CACHE_HOME": str(tmp_path / "home")}
    assert "compiling" in run_python(code, env=homeless).stderr
