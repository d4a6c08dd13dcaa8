"""Text and HTML for results: tables that fit 80 columns, with labels that stay text."""

from __future__ import annotations

import html
import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bvc._support.errors import printable

WIDTH = 80

POINTS = ["estimate", "lower", "upper"]
ERRORS = ["mcse_estimate", "mcse_lower", "mcse_upper"]  # their Monte Carlo standard errors

# A digit is known if its unit is this many errors. A new seed then changes the last one about 1 time in 10.
_ERRORS_IN_A_UNIT = 5.0
# Rounding may move a value by this share of itself, or by this many errors.
_LARGEST_ROUNDING, _WITHIN_NOISE = 0.1, 3.0


def number(value: Any, digits: int = 4) -> str:
    """A value to `digits` significant digits; a dash if it is missing."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, int | np.integer):
        return str(value)
    if not isinstance(value, float | np.floating):
        return "-" if value is None or value is pd.NA else printable(value)
    value = float(value)
    if math.isnan(value):
        return "-"
    if value == 0:
        return "0"
    if 10.0**digits - 0.5 <= abs(value) < 1e8:
        return f"{value:.0f}"
    return f"{value:#.{digits}g}".replace(".e", "e").removesuffix(".")


def known_digits(value: float, error: float) -> str:
    """A value with this Monte Carlo error, without the digits that a new seed would often change.

    One more is kept where rounding would move the value by over a tenth, and by more than a new seed could.
    """
    if not (math.isfinite(value) and 0 < error < math.inf):
        return number(value)
    place = math.ceil(math.log10(max(_ERRORS_IN_A_UNIT * error, 1e-14 * abs(value))))
    if abs(round(value, -place) - value) > max(_LARGEST_ROUNDING * abs(value), _WITHIN_NOISE * error):
        place -= 1
    rounded = round(float(value), -place) + 0.0  # adding 0 drops the sign of a zero
    if not rounded:
        return f"{0:.{-place}f}" if -6 <= place < 0 else "0"
    if 1e-4 <= abs(rounded) < 1e8:
        return f"{rounded:.{max(-place, 0)}f}"
    return f"{rounded:.{int(f'{rounded:e}'.partition('e')[2]) - place}e}"


def with_known_digits(table: pd.DataFrame) -> pd.DataFrame:
    """With each of `POINTS` that has a column among `ERRORS` spelled by `known_digits`."""
    pairs = [pair for pair in zip(POINTS, ERRORS, strict=True) if set(pair) <= set(table.columns)]
    return table.assign(**{name: list(map(known_digits, table[name], table[error])) for name, error in pairs})


def percent(share: float) -> str:
    """A share as a percentage that never rounds to 0 or 100."""
    if math.isnan(share):
        return "-"
    if not 0.001 <= share <= 0.999:
        return "under 0.1%" if share < 0.5 else "over 99.9%"
    return f"{100 * share:.{0 if 0.095 <= share < 0.99 else 1}f}%"


def digits_for(value: float, spread: float) -> int:
    """Enough significant digits to show `value` to a hundredth of `spread`."""
    if not (math.isfinite(value) and math.isfinite(spread) and value and spread > 0):
        return 4
    return min(max(4, math.floor(math.log10(abs(value))) - math.floor(math.log10(spread)) + 3), 15)


def text_table(frame: pd.DataFrame) -> str:
    """A frame in 80 columns. The first of two index levels becomes headings; a wide one is cut in parts."""
    grouped = frame.index.nlevels > 1
    labels = [printable(" ".join(map(str, key[1:])) if grouped else key) for key in frame.index]
    labels = ["  " * grouped + label for label in labels]
    columns = [[printable(name), *map(number, frame.iloc[:, at])] for at, name in enumerate(frame.columns)]
    widths = [max(map(len, column)) + 2 for column in columns]
    corner = str(frame.columns.name) if "scale" in frame.attrs else ""
    longest = max(map(len, [corner, *labels]))
    margin = min(longest, max(WIDTH - sum(widths), 14 if sum(widths) <= WIDTH - 14 else 26))
    parts: list[list[int]] = [[]]
    for place, width in enumerate(widths):
        if parts[-1] and margin + sum(widths[at] for at in parts[-1]) + width > WIDTH:
            parts.append([])
        parts[-1].append(place)
    blocks = []
    for part in parts:
        cells = ["".join(columns[at][row].rjust(widths[at]) for at in part) for row in range(len(frame) + 1)]
        lines = [corner.ljust(margin) + cells[0]]
        for row, label in enumerate(labels):
            if grouped and (row == 0 or frame.index[row][0] != frame.index[row - 1][0]):
                lines.append(printable(frame.index[row][0]))
            if len(label) > margin:
                lines += textwrap.wrap(label, WIDTH, subsequent_indent="    ")
                label = ""
            lines.append(label.ljust(margin) + cells[row + 1])
        blocks.append("\n".join(line.rstrip() for line in lines))
    return "\n\n".join(blocks)


def paragraph(text: object, lead: str = "") -> str:
    """Wrapped text, hanging from `lead`."""
    indent = " " * len(lead)
    return textwrap.fill(
        printable(text), WIDTH, initial_indent=lead, subsequent_indent=indent, break_on_hyphens=False
    )


def headed_lines(lines: Sequence[tuple[str, str]]) -> str:
    """(heading, text) pairs, with a repeated heading shown once."""
    margin = max(len(heading) for heading, _ in lines) + 2
    shown = [
        heading if at == 0 or heading != lines[at - 1][0] else "" for at, (heading, _) in enumerate(lines)
    ]
    return "\n".join(
        paragraph(text, lead.ljust(margin)) for lead, (_, text) in zip(shown, lines, strict=True)
    )


def plain_text(
    lines: Sequence[tuple[str, str]], tables: Sequence[pd.DataFrame], notes: Iterable[object]
) -> str:
    """Headed lines, then tables, then notes."""
    blocks = [headed_lines(lines), *map(text_table, tables), *(paragraph(note, "Note: ") for note in notes)]
    return "\n\n".join(blocks)


class Displayed:
    """Gives a result its `repr` and notebook display, from headed lines, tables and notes."""

    def _parts(self) -> tuple[Sequence[tuple[str, str]], Sequence[pd.DataFrame], Iterable[object]]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return plain_text(*self._parts())

    def _repr_html_(self) -> str:
        lines, tables, notes = self._parts()
        head = "<br>".join(f"<b>{html.escape(heading)}</b> {html.escape(text)}" for heading, text in lines)
        body = "".join(table.map(number).to_html(border=0) for table in tables)
        foot = "".join(f"<p><i>{html.escape(str(note))}</i></p>" for note in notes)
        return f'<div class="tex2jax_ignore mathjax_ignore"><p>{head}</p>{body}{foot}</div>'


def interval_headings(level: float) -> dict[str, str]:
    """Column names for the limits of an equal-tailed interval, such as "2.5%" and "97.5%"."""
    return {"lower": f"{50 * (1 - level):.6g}%", "upper": f"{50 * (1 + level):.6g}%"}


def at_in_words(at: Mapping[str, Any]) -> str:
    """The values of ``at=``, as in "days = 5, sex = F"."""
    return ", ".join(f"{name} = {value}" for name, value in at.items())


def at_lines(at: Mapping[str, Any] | None) -> list[tuple[str, str]]:
    """The headed line that says where the quantities were taken, if not over all the rows."""
    return [("At", f"{at_in_words(at)}, for the total, shares, ratios and ICCs")] if at else []


def on_scale(table: pd.DataFrame, scale: str | None) -> pd.DataFrame:
    """Name the table's scale, if it has one, in its attrs and in the corner of its printed form."""
    if scale:
        table.attrs["scale"], table.columns.name = scale, f"{scale} scale"
    return table


def ordered_index(keys: Iterable[tuple[str, ...]], names: list[str]) -> pd.MultiIndex:
    """An index with its levels in order of appearance, so that pandas takes partial keys quietly."""
    codes, levels = zip(*(pd.factorize(pd.Index(column)) for column in zip(*keys, strict=True)), strict=True)
    return pd.MultiIndex(levels, codes, names=names)


def by_quantity(table: pd.DataFrame, quantities: Sequence[str]) -> list[pd.DataFrame]:
    """One table for each quantity of the first index level. After the first, its headings name it."""
    first, *others = (table[table.index.get_level_values(0) == name].droplevel(0) for name in quantities)
    pairs = zip(quantities[1:], others, strict=True)
    return [first, *(part.rename(index=f"{name} of {{}}".format, level=0) for name, part in pairs)]


def coefficient_table(table: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """Spell these columns with enough digits to show their uncertainty, however large the values."""
    spread = table["se"] if "se" in table else (table["upper"] - table["lower"]) / 4
    spelled = {
        name: [
            number(value, digits_for(value, size)) for value, size in zip(table[name], spread, strict=True)
        ]
        for name in columns
    }
    return table.assign(**spelled)
