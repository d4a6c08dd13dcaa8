"""The precision profile, and the charts of Mandel's h and k."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from bvc._studies.answer_plots import legend_above, name_ticks
from bvc._studies.laboratories.sample import Sample
from bvc._support import drawing


def sum_in_words(name: str) -> str:
    """As a sentence or a chart spells it."""
    return name.replace("within_", "within-")


def draw_profile(axis: Any, samples: dict[str, Sample], quantity: str) -> None:
    """Each sum's SD or CV against the sample's mean, with its confidence interval."""
    ordered = sorted(samples.values(), key=lambda sample: sample.mean)
    names = list(dict.fromkeys(name for sample in ordered for name in sample.parts))
    means = np.array([sample.mean for sample in ordered])
    is_log = means[0] > 0 and means[-1] > 20 * means[0]
    for place, name in enumerate(names):
        rows = pd.DataFrame([sample.sums.loc[quantity].reindex([name]).iloc[0] for sample in ordered])
        nudge = 0.008 * (place - (len(names) - 1) / 2)  # so that the bars do not hide each other
        x = means * (means[-1] / means[0]) ** nudge if is_log else means + nudge * np.ptp(means)
        colour = drawing.COLOURS[place]
        axis.vlines(x, rows["lower"], rows["upper"], color=colour, lw=0.9)
        axis.plot(
            x, rows["estimate"], marker="os^"[place], ms=4, lw=1.2, color=colour, label=sum_in_words(name)
        )
    axis.set(xlabel="Mean", ylabel="SD" if quantity == "sd" else "CV, %", ylim=(0, None))
    if is_log:
        axis.set_xscale("log")
        axis.xaxis.set_major_formatter("{x:g}")
    legend_above(axis)


def draw_mandel(axis: Any, tables: dict[str, pd.DataFrame], statistic: str) -> None:
    """A group of bars for each laboratory, one for each sample, under the critical values."""
    names = list(dict.fromkeys(name for table in tables.values() for name in table.index))
    width = 0.8 / len(tables)
    for place, table in enumerate(tables.values()):
        x = np.array([names.index(name) for name in table.index]) - 0.4 + (place + 0.5) * width
        axis.bar(x, table[statistic], 0.85 * width, color=drawing.COLOURS[0])
        for word, dashes in (("straggler", ":"), ("outlier", "-")):
            for sign in (1, -1) if statistic == "h" else (1,):
                critical = sign * table[f"{statistic}_{word}"]
                axis.hlines(critical, x - width / 2, x + width / 2, color=drawing.COLOURS[1], lw=1, ls=dashes)
    axis.axhline(0, color="0.3", lw=0.8)
    name_ticks(axis, names)
    axis.set(xlabel="Laboratory", ylabel=f"Mandel's {statistic}")
