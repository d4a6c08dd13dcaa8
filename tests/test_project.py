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
# Lowest first. A module may import from its own group, and from any group on an earlier line.
LAYERS = [
    [
        {
            "_version",
            "_errors",
            "_arrays",
            "_threads",
            "_seeds",
            "_files",
            "_interrupts",
            "_progress",
            "_display",
            "_drawing",
            "_export",
            "_quantities",
        }
    ],
    [{"_tables"}, {"datasets"}],
    [{"_design"}],
    [{"_linalg"}],
    [{"_classical"}, {"_bayes", "gibbs", "priors"}],
    [{"_model"}],
    [{"_studies", "planning"}],
    [{"plots"}],
    [{"_report"}],
    [{"_cli", "__main__"}],
]


def imports(node):
    """The parts of bvc that a module imports when it runs; names needed only for types do not count."""
    if isinstance(node, ast.If) and getattr(node.test, "id", "") == "TYPE_CHECKING":
        return
    if isinstance(node, ast.Import | ast.ImportFrom):
        assert not getattr(node, "level", 0)
        prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
        yield from (
            (prefix + alias.name).split(".")[1]
            for alias in node.names
            if (prefix + alias.name).startswith("bvc.")
        )
    for child in ast.iter_child_nodes(node):
        yield from imports(child)


def test_imports_point_down_only():
    place = {
        name: (depth, frozenset(group))
        for depth, line in enumerate(LAYERS)
        for group in line
        for name in group
    }
    wrong = []
    for path in (ROOT / "bvc").rglob("*.py"):
        own = path.relative_to(ROOT / "bvc").parts[0].removesuffix(".py")
        for other in imports(ast.parse(path.read_text())) if own != "__init__" else []:
            if place[other][0] >= place[own][0] and place[other] != place[own]:
                wrong.append((path.name, other))
    assert wrong == []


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
        for kind in (bvc.Model, bvc.Fit, bvc.Posterior, bvc.planning.Layout)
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
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]:
        if re.search(r"```python|^\$ bvc", path.read_text(), re.MULTILINE):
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
    paths = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    links = [(path, link) for path in paths for link in re.findall(r"\]\(([^)#]+)", path.read_text())]
    assert [link for path, link in links if not (path.parent / link).exists()] == []
