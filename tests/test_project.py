"""The layers, the examples, and the code in the manual."""

import ast
import re
import runpy
import shlex
from pathlib import Path

import pytest

import bvc
from bvc._cli.main import main

ROOT = Path(__file__).parents[1]
# Lowest first. A module belongs to the longest name that it starts with. It may import from that name's own
# modules and from any name on an earlier line, so no two packages import each other.
LAYERS = [
    ["_version"],
    ["_support"],
    ["_tables", "datasets"],
    ["_relations", "_solver"],
    ["_structures"],
    ["_design"],
    ["_quantities"],
    ["_likelihood"],
    ["_classical.given", "_bayes.priors"],
    ["_classical.moments", "_classical.maximise", "_bayes.draws", "_bayes.modes"],
    ["_classical.methods", "_classical.profile", "_bayes.exact", "_bayes.mcmc"],
    ["_bayes.results.arviz_bridge"],
    ["_bayes.leaving_out"],
    ["_bayes.results"],
    ["_classical.intervals", "_bayes.pymc"],
    ["_classical.coefficients"],
    ["_classical.hypotheses"],
    ["_classical", "_bayes"],
    ["_facts"],
    ["_model", "_formulas", "priors", "gibbs"],
    ["_studies", "_plots"],
    ["planning", "plots"],
    ["_report"],
    ["_cli"],
    ["__main__"],
]
DEPTH = {name: depth for depth, line in enumerate(LAYERS) for name in line}


def imports(node):
    """The parts of bvc that a module imports when it runs; names needed only for types do not count."""
    if isinstance(node, ast.If) and getattr(node.test, "id", "") == "TYPE_CHECKING":
        return
    if isinstance(node, ast.Import | ast.ImportFrom):
        assert not getattr(node, "level", 0)
        prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
        names = (prefix + alias.name for alias in node.names)
        yield from (name.removeprefix("bvc.") for name in names if name.startswith("bvc."))
    for child in ast.iter_child_nodes(node):
        yield from imports(child)


def layer_of(name):
    return max((layer for layer in DEPTH if f"{name}.".startswith(f"{layer}.")), key=len)


def modules():
    for path in (ROOT / "bvc").rglob("*.py"):
        if (name := ".".join(path.relative_to(ROOT / "bvc").with_suffix("").parts)) != "__init__":
            yield layer_of(name), name, ast.parse(path.read_text())


def test_imports_point_down_only():
    wrong = []
    for own, name, tree in modules():
        for other in set(map(layer_of, imports(tree))) - {own}:
            renderings = {own.split(".")[0], other.split(".")[0]} == {"_classical", "_bayes"}
            if DEPTH[other] >= DEPTH[own] or renderings:
                wrong.append((name, other))
    assert wrong == []


def test_nothing_above_the_model_reads_the_design():
    hidden, wrong = {"_design", "_solver", "_likelihood"}, []
    for own, name, tree in modules():
        attributes = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
        if DEPTH[own] > DEPTH["_model"] and hidden & {*attributes, *map(layer_of, imports(tree))}:
            wrong.append(name)
    assert wrong == []


def test_a_class_name_has_one_meaning():
    names = [node.name for *_, tree in modules() for node in tree.body if isinstance(node, ast.ClassDef)]
    assert [name for name in set(names) if names.count(name) > 1] == []


def test_the_api_page_lists_every_public_name():
    manual = (ROOT / "docs" / "api.md").read_text()
    names = [
        *bvc.__all__,
        *(
            name
            for part in ("priors", "plots", "planning", "datasets")
            for name in getattr(bvc, part).__all__
        ),
    ]
    names += [
        name
        for kind in (bvc.Model, bvc.Fit, bvc.Posterior, bvc.Pedigree, bvc.planning.Layout)
        for name in vars(kind)
        if name[0] != "_"
    ]
    assert [name for name in names if not re.search(rf"\b{name}\b", manual)] == []


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem)
def test_examples_run(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script), run_name="__main__")
    assert "residual" in capsys.readouterr().out
    assert all(path.stat().st_size > 5000 for path in tmp_path.iterdir())
    assert list(tmp_path.iterdir())


def pages():
    """Those that show no output. test_tutorials.py has the others."""
    for path in sorted((ROOT / "docs").glob("*.md")):
        if (
            re.search(r"```python|^\$ bvc", path.read_text(), re.MULTILINE)
            and "```text" not in path.read_text()
        ):
            yield pytest.param(
                path, id=path.stem, marks=[pytest.mark.slow] * (path.stem in ("pymc", "large-data"))
            )


@pytest.mark.parametrize("path", list(pages()))
def test_the_code_in_the_manual_runs(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "manual"}
    for language, block in re.findall(r"```(python|console)\n(.*?)```", path.read_text(), re.DOTALL):
        if language == "python":
            exec(compile(block, str(path), "exec"), namespace)
            continue
        for command, shown in re.findall(r"^\$ bvc (.*)\n((?:(?!\$ ).*\n)*)", block, re.MULTILINE):
            capsys.readouterr()
            assert main(shlex.split(command)) == 0
            # Shown output must be the real layout. Seeded draws can differ between library versions.
            found, expected = (
                re.sub(r"-?\d[\d.,e-]*|, \d sweeps a draw", "", text).split()
                for text in (capsys.readouterr().out, shown)
            )
            assert found[: len(expected)] == expected


def test_links_in_the_manual_resolve():
    paths = [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]
    for path in paths:
        for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", path.read_text()):
            target = path.parent / file if file else path
            assert target.exists(), (path, file)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
                slugs = [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]
                assert anchor in slugs, (path, file, anchor)
