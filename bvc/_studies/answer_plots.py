"""The drawing that several studies share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bvc._studies.answers import CLASSICAL, POSTERIOR
from bvc._support import drawing
from bvc._support.arrays import spread_out


def paired_intervals(axis: Any, table: pd.DataFrame, method: str, quantity: str) -> None:
    """A row for each line of the table: the classical interval, and the posterior one under it."""
    pairs = [(method, CLASSICAL, "o"), ("Posterior", POSTERIOR, "s")][: 1 + table["posterior"].notna().any()]
    for place, (name, (middle, lower, upper), marker) in enumerate(pairs):
        rows, colour = np.arange(len(table)) + 0.26 * place - 0.13 * (len(pairs) - 1), drawing.COLOURS[place]
        axis.hlines(rows, table[lower], table[upper], color=colour, lw=1.6)
        axis.plot(table[middle], rows, marker, color=colour, ms=5, label=name, clip_on=False)
    axis.set_yticks(range(len(table)), [drawing.label(name, 24, 2) for name in table.index])
    axis.set(ylim=(len(table) - 0.5, -0.5), xlabel=quantity, xlim=(0, None))
    axis.grid(axis="x", color="0.92")
    axis.set_axisbelow(True)
    legend_above(axis)


def legend_above(axis: Any, across: int = 4) -> None:
    """Where it hides no data. A label that starts with an underscore is listed too."""
    lines = [line for line in axis.get_lines() if not line.get_label().startswith("_child")]
    axis.legend(
        lines,
        [line.get_label() for line in lines],
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=across,
        frameon=False,
        fontsize=8,
        borderaxespad=0,
        columnspacing=1,
        handlelength=1.5,
    )


def name_ticks(axis: Any, names: Sequence[object], places: Sequence[float] | None = None) -> None:
    """Labels along the bottom, thinned and turned so that they do not run together."""
    shown = spread_out(len(names), 25)
    texts = [drawing.label(names[at], 14, 1) for at in shown]
    is_crowded = len(texts) * (max(map(len, texts)) + 1) > 42
    axis.set_xticks(shown if places is None else np.array(places)[shown], texts, rotation=90 * is_crowded)
