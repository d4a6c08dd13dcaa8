"""What a command gives back, and the files that it writes beside that."""

from __future__ import annotations

import io
from argparse import Namespace
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

import bvc
from bvc._cli import inputs
from bvc._cli.prior_arguments import CSV_TABLES
from bvc._model import At, Model
from bvc._support.display import plain_text
from bvc._support.errors import BvcError, BvcWarning, check_level
from bvc._support.export import safe_csv, with_scale_column
from bvc._support.file_kinds import PLOT_CREATOR, FileKind
from bvc._support.files import check_writable, identify, write_file

_KIND_OF_FLAG: dict[str, FileKind] = {
    "csv": "table of results",
    "effects": "table of results",
    "save": "saved posterior",
    "plot": "plot",
    "output": "report",
}


@dataclass(frozen=True)
class Output:
    """A command's text, its JSON keys, its cautions, and the table for --csv."""

    text: str
    data: dict[str, Any]
    warnings: tuple[BvcWarning, ...] = ()
    table: pd.DataFrame | None = None


def write_csv(table: pd.DataFrame, path: str) -> None:
    """With a byte-order mark, without which Excel misreads UTF-8."""
    write_file(path, safe_csv(with_scale_column([table])).encode("utf-8-sig", errors="replace"))


def check_outputs(arguments: Namespace) -> None:
    """Refuse what can be refused before a long run."""
    check_level(getattr(arguments, "level", 0.95), "--level")
    flag_of: dict[Path, str] = {}
    read = [identify(path) for path in (arguments.data, *inputs.other_files(arguments))]
    for flag, path in inputs.given(arguments, *_KIND_OF_FLAG).items():
        other = flag_of.setdefault(check_writable(path, read, _KIND_OF_FLAG[flag]), flag)
        if other != flag:
            raise BvcError(f"--{other} and --{flag} both name {path}. Give each its own file.")
        if flag == "plot" and Path(path).suffix.lower() not in (".png", ".pdf", ".svg"):
            raise BvcError(f"--plot needs a file name that ends in .png, .pdf or .svg, not {path!r}.")
    if getattr(arguments, "plot_quantity", None) is not None and not arguments.plot:
        raise BvcError("--plot-quantity needs a file to draw in. Add --plot FILE.")
    if getattr(arguments, "title", None) is not None and arguments.output is None:
        raise BvcError("--title is the heading of the report. Add --report FILE.")
    if (table := getattr(arguments, "csv_table", None)) is not None:
        for needed in ("csv", CSV_TABLES[arguments.command][table]):
            if needed and not inputs.given(arguments, needed):
                raise BvcError(f"--csv-table {table} needs --{needed} too.")


def without_warnings(result: Any, but: Collection[str] = ()) -> str:
    """A result's text, less the lines with these headings; the command line prints the warnings itself."""
    lines, tables, notes = result._parts()
    lines = [line for line in lines if line[0] not in but]
    return plain_text(lines, tables, [note for note in notes if not isinstance(note, BvcWarning)])


def save_report(result: Any, arguments: Namespace) -> None:
    """Write the file of --report, if there is one."""
    if arguments.output is not None:
        bvc.report(result, arguments.output, title=arguments.title)


def model_keys(model: Model, at: At) -> dict[str, Any]:
    """The JSON keys that describe the model."""
    return {"model": model._facts.outline()} | ({"at": at} if at else {})


def scale_keys(tables: list[pd.DataFrame]) -> dict[str, Any]:
    """The name of the first table's scale, if it has one, and any second table."""
    named = {"scale": tables[0].attrs["scale"]} if "scale" in tables[0].attrs else {}
    return named | ({"response_summary": tables[1]} if len(tables) > 1 else {})


def save_plot(draw: Callable[..., Any], arguments: Namespace) -> None:
    """Write the file of --plot, if there is one."""
    if path := arguments.plot:
        from matplotlib.figure import Figure

        figure = Figure()
        draw(*inputs.given(arguments, "plot_quantity").values(), ax=figure)
        picture = io.BytesIO()
        figure.savefig(
            picture, format=Path(path).suffix[1:].lower(), dpi=150, metadata={"Creator": PLOT_CREATOR}
        )
        write_file(path, picture.getvalue())
