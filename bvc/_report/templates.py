"""Fill a page's template, which escapes every name and label."""

from __future__ import annotations

import base64
import datetime
import platform
import re
from importlib import metadata
from typing import Any

import jinja2
import markupsafe
import pandas as pd

from bvc._model import Model
from bvc._report.words import known_points
from bvc._support.display import number
from bvc._support.errors import printable
from bvc._support.export import safe_csv
from bvc._support.wording import for_a_reader
from bvc._version import __version__

ROW_MEASURES = ("weights", "known_variance")
_LIBRARIES = ("numpy", "scipy", "pandas", "numba", "arviz", "pymc", "formulaic")
_LONGEST_WORD = 28
_LONG_RUN = re.compile(rf"(\S{{{_LONGEST_WORD + 1},}})")
_PIECE = re.compile(rf"[^:|_/,]{{1,{_LONGEST_WORD}}}[:|_/,]?|.")


def _breakable(text: object) -> markupsafe.Markup:
    """Escaped text. Only a name too long for a column may break, and then after a separator if it has one."""
    parts = _LONG_RUN.split(printable(text))
    pieces = [_PIECE.findall(part) if place % 2 else [part] for place, part in enumerate(parts)]
    return markupsafe.Markup("".join("<wbr>".join(map(markupsafe.escape, each)) for each in pieces))


def _with_capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def filled(template: str, context: dict[str, Any]) -> str:
    """The whole page."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("bvc._report", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters |= {"number": number, "text": printable, "cell": _breakable, "reader": for_a_reader}
    environment.filters |= {"sentence": _with_capital, "known": known_points}
    return environment.get_template(template).render(context)


def as_download(table: pd.DataFrame) -> str:
    """CSV as base64, for a link that needs no other file."""
    return base64.b64encode(safe_csv(table).encode("utf-8-sig", errors="replace")).decode()


def model_lines(model: Model) -> list[tuple[str, str]]:
    """What it takes to declare the model again."""
    facts = model._facts.outline()
    return [
        ("Formula", model.formula),
        *((key, facts[key]) for key in ("family", "link", "residual_by", *ROW_MEASURES) if key in facts),
        ("Restricted", "yes" if model.restricted else "no"),
    ]


def versions_and_time() -> list[tuple[str, str]]:
    """The last lines of a report."""
    versions = [f"bvc {__version__}", f"Python {platform.python_version()}"]
    versions += [f"{name} {metadata.version(name)}" for name in _LIBRARIES]
    now = datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%d %H:%M UTC")
    return [("Versions", ", ".join(versions)), ("Written", now)]
