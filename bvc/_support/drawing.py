"""Matplotlib primitives on plain arrays, shared by `bvc.plots` and the results' own plots."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bvc._support.arrays import Array
from bvc._support.errors import BvcError, printable
from bvc._support.names import PAIR_QUANTITIES

# Okabe and Ito's palette, which stays distinct under colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555", "#000000")
_ENDS = (0.0005, 0.25, 0.5, 0.75, 0.995, 0.9995)
_DASHES = ("-", "--", "-.", ":")
QUANTITY_NAMES = {
    "variance": "Variance",
    "sd": "SD",
    "share": "Share of total",
    "ratio": "Ratio",
    "icc": "ICC",
    "correlation": "Correlation",
    "covariance": "Covariance",
    "coefficient": "Coefficient",
}


def label(text: object, width: int = 28, lines: int = 3) -> str:
    """A name from the data as wrapped, literal text: a $ must not start mathematics."""
    plain, room = printable(text), width * lines - 3 * (lines - 1)
    if len(plain) > room:  # both ends tell a name from its neighbours
        plain = f"{plain[: room // 2]}…{plain[len(plain) - (room - 1) // 2 :]}"
    pieces = re.findall(rf"[^ :|]{{1,{width}}}[ :|]?|[ :|]", plain)
    broken = [""]
    for piece in pieces:
        if broken[-1] and len(broken[-1] + piece.rstrip()) > width:
            broken.append("")
        broken[-1] += piece
    return "\n".join(line.strip() for line in broken).replace("$", r"\$")


def is_own_figure(ax: Any) -> bool:
    """Whether the plot has a whole figure to lay out, and not some of the user's axes."""
    from matplotlib.figure import Figure

    return ax is None or isinstance(ax, Figure)


def panels(ax: Any, count: int, size: tuple[float, float], across: int = 3) -> Array:
    """`count` axes: the user's own, or a grid of panels of `size` inches on a new or given figure."""
    if not is_own_figure(ax):
        axes = np.ravel(ax)
        if len(axes) < count:
            raise BvcError(f"This plot needs {count} axes, and ax has {len(axes)}.")
        return axes[:count]
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure()
    rows = math.ceil(count / across)
    columns = math.ceil(count / rows)
    ax.set_size_inches(max(size[0] * columns, 7.5 * (columns > 1)), size[1] * rows + 0.3)
    ax.set_layout_engine("constrained", wspace=0.06, hspace=0.06)
    axes = np.empty(count, dtype=object)
    for place in range(count):
        axes[place] = ax.add_subplot(rows, columns, place + 1)
        axes[place].spines[["top", "right"]].set_visible(False)
        axes[place].tick_params(labelsize=9)
    return axes


def few_ticks(axis: Any, most: int = 4) -> None:
    """Keep the numbers on a narrow axis from running together."""
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator(most, steps=[1, 2, 5, 10]))
    axis.get_major_formatter().set_powerlimits((-4, 5))


def density_of(values: Array, low: float, high: float) -> tuple[Array, Array]:
    """A binned kernel estimate. It reflects at the ends, since a variance's density need not vanish at 0."""
    from scipy import ndimage

    counts, edges = np.histogram(values, bins=400, range=(low, high))
    step, spread = edges[1] - edges[0], np.subtract(*np.quantile(values, [0.75, 0.25])) / 1.35
    bandwidth = np.clip(1.2 * spread * values.size**-0.2 / step, 1, 60)
    return edges[:-1] + step / 2, ndimage.gaussian_filter1d(counts / (values.size * step), bandwidth)


def span_of(curves: Iterable[Array], quantity: str) -> tuple[float, float]:
    """The range to draw, from each curve's draws. A heavy tail would hide the bulk."""
    ends = np.array([np.quantile(values, _ENDS) for values in curves])
    low, quartile, upper_quartile = ends[:, 0].min(), ends[:, 1].min(), ends[:, 3].max()
    if quantity in (*PAIR_QUANTITIES, "coefficient"):
        # With room on both sides, the curve comes down to zero unless a correlation's own limit stops it.
        spread, high = upper_quartile - quartile, ends[:, 5].max()
        if quantity == "correlation":
            return max(low - spread, -1.0), min(high + spread, 1.0)
        return max(low - spread, quartile - 4 * spread), min(high + spread, upper_quartile + 4 * spread)
    high = min(ends[:, 4].max(), low + 4 * (upper_quartile - low))
    return 0.0 if 0 <= low < 0.15 * high else low, high


def quantity_name(quantity: object, scale: str | None) -> str:
    """An axis label, with the scale if the model has two."""
    return QUANTITY_NAMES.get(str(quantity), "Value") + (f", {scale} scale" if scale else "")


def densities(
    ax: Any,
    draws: Mapping[str, Mapping[str, Array]],
    quantity: str,
    level: float | None = None,
    scale: str | None = None,
) -> Array:
    """One panel for each key of `draws`, with a curve for each inner key; `level` shades that interval."""
    axes = panels(ax, len(draws), (2.9, 2.2) if len(draws) > 1 else (5.5, 2.8))
    for axis, (title, curves) in zip(axes, draws.items(), strict=True):
        low, high = span_of(curves.values(), quantity)
        if high - low <= 1e-12 * abs(high):
            raise BvcError(f"{title or 'That'} has the value {high:.4g} in every draw, so it has no density.")
        for number, (name, values) in enumerate(curves.items()):
            x, y = density_of(np.ravel(values), low, high)
            colour = COLOURS[number % len(COLOURS)]
            dashes = _DASHES[(number + number // len(COLOURS)) % len(_DASHES)]
            axis.plot(x, y, dashes, color=colour, lw=1.5, label=label(name, 40, 2))
            if level is not None:
                lower, median, upper = np.quantile(values, [(1 - level) / 2, 0.5, (1 + level) / 2])
                axis.fill_between(x, y, where=(x >= lower) & (x <= upper), color=colour, alpha=0.2, lw=0)
                axis.vlines(median, 0, np.interp(median, x, y), color=colour, lw=1)
        shown = (-1.0, 1.0) if quantity == "correlation" else (low, high)
        axis.set(xlim=shown, ylim=(0, None), yticks=[], xlabel=quantity_name(quantity, scale))
        if quantity in PAIR_QUANTITIES and shown[0] < 0 < shown[1]:
            axis.vlines(0, 0, 1, transform=axis.get_xaxis_transform(), color="0.6", lw=0.8, ls=":")
        axis.set_title(label(title), fontsize=10)
        axis.spines["left"].set_visible(False)
        few_ticks(axis.xaxis)
    if len(lines := list(axes[0].get_lines())) > 1:
        legend_below(ax, axes, lines)
    return axes


def legend_below(ax: Any, axes: Array, artists: Sequence[Any]) -> None:
    """Under all the panels; or in the first, if the figure has no layout to make room."""
    outside = axes[0].figure.get_layout_engine() is not None
    holder, place = (axes[0].figure, "outside lower center") if outside else (axes[0], "best")
    if outside and is_own_figure(ax):
        holder.set_figheight(holder.get_figheight() + 0.22 * ((len(artists) - 1) // 3))
    names = [artist.get_label() for artist in artists]
    holder.legend(artists, names, loc=place, ncols=3 if outside else 1, frameon=False, fontsize=9)


def intervals(
    axis: Any, table: pd.DataFrame, names: Sequence[object] | None, highlight: int | None = None
) -> None:
    """A row for each line of `table`, top down: a dot at `estimate`, a bar from `lower` to `upper`."""
    rows = np.arange(len(table))
    colours = [COLOURS[row == highlight] for row in range(len(table))]
    many = len(table) > 60
    axis.hlines(
        rows, table["lower"], table["upper"], colors=colours, lw=0.6 if many else 1.6, rasterized=many
    )
    axis.scatter(table["estimate"], rows, s=3 if many else 22, c=colours, zorder=3, rasterized=many)
    axis.set_ylim(len(table) - 0.4, -0.6)
    if names is None:
        axis.set_yticks([] if many else rows, [])
    else:
        axis.set_yticks(rows, [label(name, 30, 2) for name in names])
    axis.grid(axis="x", color="0.92")
    axis.set_axisbelow(True)
    few_ticks(axis.xaxis)
