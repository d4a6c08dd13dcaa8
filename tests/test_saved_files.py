"""The format of saved posteriors. Expected values are what each release answered before it saved."""

import ast
import json
import re
import zipfile
from decimal import Decimal
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray

import bvc
from bvc._bayes.results import migrations, schema

ROOT = Path(__file__).parents[1]
ARCHIVES = ROOT / "tests" / "reference" / "saved"
ASKED = {
    "summary": lambda post, at: post.summary(),
    "at": lambda post, at: post.summary(at=at),
    "response": lambda post, at: post.summary(scale="response"),
    "fixed_effects": lambda post, at: post.fixed_effects(),
    "random_effects": lambda post, at: post.random_effects(),
}


def kept_files():
    for path in sorted(ARCHIVES.glob("*.zip")):
        with zipfile.ZipFile(path) as archive:
            yield from ((path.stem, name[:-3]) for name in archive.namelist() if name.endswith(".nc"))


def unpacked(release, case, folder):
    with zipfile.ZipFile(ARCHIVES / f"{release}.zip") as archive:
        return Path(archive.extract(f"{case}.nc", folder)), json.loads(archive.read(f"{case}.json"))


def notes_of(path):
    with h5py.File(path) as file:
        return json.loads(file["bvc/notes"][:].tobytes())


def assert_answers(post, expected):
    assert [post.formula, post.prior, post.sampler, post.seed] == expected["settings"]
    assert [[type(each).__name__, str(each)] for each in post.warnings] == expected["warnings"]
    printed = re.sub(r"\nDigits .*", "", repr(post))  # earlier releases had no such line
    for word, kept in zip(printed.split(), expected["printed"].split(), strict=True):
        if word != kept:  # it is the same figure, without the digits that so few draws leave unknown
            digits = Decimal(word if "." in word or "e" in word else Decimal(word).normalize())
            unit = 10.0 ** digits.as_tuple().exponent if word != "0" else np.inf
            assert abs(float(word) - float(kept)) <= 0.501 * unit + 1e-3 * abs(float(kept))
    for name, table in expected["tables"].items():
        answer = ASKED[name](post, expected["at"])
        assert json.loads(json.dumps(answer.index.tolist())) == table["index"]
        values = pd.DataFrame(table["data"], columns=table["columns"], dtype=float)
        # The diagnostics of a dozen draws depend on the version of ArviZ.
        values = values.drop(columns=["ess_bulk", "ess_tail", "r_hat"], errors="ignore")
        np.testing.assert_allclose(answer[values.columns], values, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(("release", "case"), list(kept_files()))
def test_a_kept_file_opens_whole_and_is_saved_again_as_format_3(release, case, tmp_path):
    path, expected = unpacked(release, case, tmp_path)
    post = bvc.load(path)
    assert_answers(post, expected)
    post.save(tmp_path / "again.nc")
    assert_answers(bvc.load(tmp_path / "again.nc"), expected)
    with h5py.File(path) as old, h5py.File(tmp_path / "again.nc") as new:
        assert new.attrs["bvc_format_version"] == 3
        assert set(new) == set(old)
        for group in set(old) - {"bvc"}:
            for name, values in old[group].items():
                np.testing.assert_array_equal(new[group][name][:], values[:])


@pytest.mark.parametrize("case", [case for release, case in kept_files() if release == "format3"])
def test_the_writer_keeps_every_field_of_format_3(case, tmp_path):
    path, _ = unpacked("format3", case, tmp_path)
    bvc.load(path).save(tmp_path / "again.nc")
    written, kept = notes_of(tmp_path / "again.nc"), notes_of(path)
    assert {name: written[name] for name in kept} == kept


def test_a_migration_names_each_parameter_and_the_family(tmp_path):
    bvc.load(unpacked("a9d6fa8", "logit", tmp_path)[0]).save(tmp_path / "new.nc")
    notes = notes_of(tmp_path / "new.nc")
    assert notes["family"] == {"name": "binomial", "link": "logit"}
    assert [
        (each["owner"], each["kind"], each["between"], each["known"]) for each in notes["parameters"]
    ] == [
        (0, "variance", None, False),
        (0, "variance", None, False),
        (0, "covariance", [0, 1], False),
        ("residual", "variance", None, True),
    ]


def with_notes(path, change):
    notes = notes_of(path)
    change(notes)
    with xarray.open_datatree(path, engine="h5netcdf") as tree:
        changed = tree.load().copy()
    text = np.frombuffer(json.dumps(notes).encode(), dtype=np.uint8)
    changed["bvc"] = changed["bvc"].to_dataset().drop_vars("notes").assign(notes=("byte", text))
    changed.to_netcdf(path.with_name("changed.nc"), engine="h5netcdf")
    return path.with_name("changed.nc")


def test_what_a_later_release_adds_is_passed_over_or_named(tmp_path):
    path, expected = unpacked("format3", "slopes", tmp_path)
    assert_answers(bvc.load(with_notes(path, lambda notes: notes.update(remark="new"))), expected)
    with pytest.raises(bvc.DataError, match=r"newer bvc.*the beta family"):
        bvc.load(with_notes(path, lambda notes: notes["family"].update(name="beta")))
    with pytest.raises(bvc.DataError, match=r"newer bvc.*the parameter .*angle"):
        bvc.load(with_notes(path, lambda notes: notes["parameters"].append({"name": "angle", "kind": "arc"})))
    with pytest.raises(bvc.DataError, match="damaged"):
        bvc.load(with_notes(path, lambda notes: notes.pop("terms")))


def field_names(value):
    if isinstance(value, dict):
        for name, inner in value.items():
            yield name
            yield from () if name == "levels" else field_names(inner)
    elif isinstance(value, list):
        for inner in value:
            yield from field_names(inner)


def test_the_manual_specifies_every_field(tmp_path):
    names = {*schema.DIMENSIONS, *schema.Notes.__annotations__, *schema.SavedParameter.__annotations__}
    for release, case in kept_files():
        if release == "format3":
            names.update(field_names(notes_of(unpacked(release, case, tmp_path)[0])))
    assert names - set(re.findall(r"`(\w+)`", (ROOT / "docs" / "saved-files.md").read_text())) == set()


@pytest.mark.parametrize("module", [schema, migrations])
def test_the_schema_and_the_migrations_know_no_record(module):
    nodes = ast.walk(ast.parse(Path(module.__file__).read_text()))
    imported = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    assert {name for name in imported if name.startswith("bvc")} <= {schema.__name__}
