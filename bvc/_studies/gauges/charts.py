"""The six charts of a gauge study."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from bvc._studies.answer_plots import name_ticks, paired_intervals
from bvc._studies.gauges.control import control_cells
from bvc._support import drawing
from bvc._support.arrays import Array, spread_out

CHARTS = {
    "components": "Components",
    "parts": "By part",
    "operators": "By operator",
    "interaction": "Interaction",
    "ranges": "Range chart",
    "means": "Mean chart",
}
_MOST_IN_A_LEGEND = 8


def draw_chart(axis: Any, kind: str, table: pd.DataFrame, readings: pd.DataFrame, name: str) -> None:
    """One of `CHARTS`. `name` is the measurement's."""
    measured = drawing.label(name.removeprefix("the "), 24, 2)
    if kind == "components":
        shown = table.loc["study_variation"].drop("total").dropna(subset="estimate")
        paired_intervals(axis, shown, "ANOVA", "% of the study variation")
        mark_verdicts(axis)
    elif kind in ("parts", "operators"):
        _by_level(axis, readings, kind[:-1])
        axis.set_ylabel(measured)
    elif kind == "interaction":
        _interaction(axis, readings)
        axis.set_ylabel(f"Mean {measured}")
    else:
        _control(axis, control_cells(readings), kind[:-1])
    axis.set_title(CHARTS[kind], fontsize=10, loc="left")


def mark_verdicts(axis: Any) -> None:
    """The usual limits, on an axis of percentages."""
    axis.vlines([10, 30], 0, 1, transform=axis.get_xaxis_transform(), color="0.5", lw=0.8, ls=":")
    axis.set_xlim(0, 101)


def _by_level(axis: Any, readings: pd.DataFrame, factor: str) -> None:
    groups = readings.groupby(factor, observed=True)["measurement"]
    means, shown = groups.mean(), spread_out(len(readings))
    places: Array = groups.ngroup().to_numpy()
    axis.plot(places[shown], readings["measurement"].to_numpy()[shown], "o", ms=3.5, mfc="none", color="0.55")
    axis.plot(means.to_numpy(), "o-", ms=4, lw=1.2, color=drawing.COLOURS[0])
    name_ticks(axis, list(means.index))
    axis.set(xlabel=factor.title(), xlim=(-0.5, len(means) - 0.5))


def _interaction(axis: Any, readings: pd.DataFrame) -> None:
    means = readings.groupby(["part", "operator"], observed=True)["measurement"].mean().unstack()
    for place, operator in enumerate(means.columns):
        style = {"color": drawing.COLOURS[place % len(drawing.COLOURS)], "marker": "os^Dv<>P"[place % 8]}
        axis.plot(means[operator].to_numpy(), ms=4, lw=1.1, label=drawing.label(operator, 10, 1), **style)
    name_ticks(axis, list(means.index))
    axis.set_xlabel("Part")
    if means.shape[1] <= _MOST_IN_A_LEGEND:
        lines = axis.get_lines()  # given outright, so that a name may start with an underscore
        names = [line.get_label() for line in lines]
        axis.legend(
            lines,
            names,
            loc="upper left",
            bbox_to_anchor=(1, 1),
            frameon=False,
            fontsize=8,
            handlelength=1,
            borderaxespad=0,
        )


def _control(axis: Any, cells: pd.DataFrame, statistic: str) -> None:
    places, has_operators = np.arange(len(cells)), cells.index.nlevels > 1
    owners = cells.index.get_level_values(0) if has_operators else pd.Index([""] * len(cells))
    blocks = {owner: places[owners == owner] for owner in owners.unique()}
    values = cells[statistic].to_numpy()
    for block in blocks.values():
        axis.plot(block, values[block], "o-", ms=3, lw=1, color=drawing.COLOURS[0])
        if block[0]:
            axis.axvline(block[0] - 0.5, color="0.8", lw=0.8)
    for line, colour in (("centre", "0.4"), ("lower", drawing.COLOURS[1]), ("upper", drawing.COLOURS[1])):
        axis.hlines(cells[f"{statistic}_{line}"], places - 0.5, places + 0.5, color=colour, lw=1)
    if has_operators:
        name_ticks(axis, list(blocks), [block.mean() for block in blocks.values()])
    else:
        name_ticks(axis, list(cells.index))
    axis.set(
        xlabel="Parts, by operator" if has_operators else "Part", ylabel=f"{statistic.title()} of the repeats"
    )
