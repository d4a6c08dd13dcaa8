"""The chart of the data by factor."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bvc._support import drawing as _drawing
from bvc._support.arrays import spread_out
from bvc._support.drawing import COLOURS, label
from bvc._support.errors import BvcError, check_choice

if TYPE_CHECKING:
    from bvc._model import Model

_MOST_GROUPS = 80


def variability(
    model: Model, factors: str | Sequence[str] | None = None, ax: Any = None, *, trait: str | None = None
) -> Any:
    """Plot the data by factor: each observation, each group's mean, and the means of the outer factor.

    Parameters
    ----------
    model : Model
    factors : str or sequence of str, optional
        From the outermost inward. By default the model's, for as long as they give at most 80 groups.
    ax : Axes or Figure, optional
    trait : str, optional
        With several traits; by default the first.

    Returns
    -------
    Axes
    """
    cells, traits = model.cells(), model._facts.quantities.traits
    known = traits or (model._facts.response_name,)
    response = known[0] if trait is None else trait
    check_choice("trait", response, known)
    cells = cells.xs(response) if traits else cells
    if not isinstance(cells.index, pd.MultiIndex):
        cells.index = pd.MultiIndex.from_arrays([cells.index])
    cells.index = cells.index.remove_unused_levels()  # a level may lack this trait altogether
    names = _chart_factors(cells, factors)
    places = [cells.index.names.index(name) for name in names]
    groups, group_of_cell = np.unique(np.array(cells.index.codes)[places].T, axis=0, return_inverse=True)
    counts, totals = cells["count"].to_numpy(), (cells["count"] * cells["mean"]).to_numpy()
    group_of_cell = group_of_cell.ravel()
    means = np.bincount(group_of_cell, totals) / np.bincount(group_of_cell, counts)
    crowded = len(groups) > _MOST_GROUPS
    x = means.argsort().argsort() if crowded and len(names) == 1 else np.arange(len(groups))

    (axis,) = _drawing.panels(ax, 1, (8.6, 3.4 + 0.25 * len(names)))
    if model._facts.rows is not None:
        values = model._facts.labelled_response(trait)
        shown = values.iloc[spread_out(len(values))]
        cell = cells.index.get_indexer(shown.index)
        jitter = np.random.default_rng(0).uniform(-0.13, 0.13, len(shown))
        style = {"s": 9, "color": "0.45", "alpha": 0.55, "lw": 0, "rasterized": len(shown) > 500}
        kind = "Observation" if len(shown) == len(values) else f"{len(shown):,} of the observations"
        axis.scatter(x[group_of_cell[cell]] + jitter, shown.to_numpy(), label=kind, **style)
    axis.scatter(
        x,
        means,
        s=4 if crowded else 26,
        marker="D",
        color=COLOURS[0],
        lw=0,
        label="Group mean",
        rasterized=crowded,
    )
    starts = np.flatnonzero(np.diff(groups[:, 0], prepend=-1))
    if len(names) > 1:
        outer = groups[group_of_cell, 0]
        level_means = np.bincount(outer, totals) / np.bincount(outer, counts)
        ends = np.append(starts[1:], len(groups))
        axis.hlines(
            level_means, starts - 0.4, ends - 0.6, color=COLOURS[1], label=label(f"Mean of {names[0]}", 36, 1)
        )
        axis.vlines(
            starts[1:] - 0.5, 0, 1, transform=axis.get_xaxis_transform(), color="0.88", lw=0.8, zorder=0
        )
    measure = (
        model._facts.net_response_name
        if model._facts.quantities.link
        else " less ".join([response, *model._facts.offset_names])
    )
    axis.set(xlim=(-0.7, len(groups) - 0.3), xticks=[], ylabel=label(measure, 36, 2))
    axis.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, fontsize=9)
    if crowded:
        order = ", in order of their means" if len(names) == 1 else ""
        axis.set_xlabel(label(f"{len(groups):,} levels of {':'.join(names)}{order}", 90))
    else:
        _stacked_labels(axis, groups, [cells.index.levels[place] for place in places])
    return axis


def _chart_factors(cells: pd.DataFrame, factors: str | Sequence[str] | None) -> list[str]:
    if cells.index.names == [None]:
        raise BvcError("The model has no factor to group the data by.")
    if factors is not None:
        names = [factors] if isinstance(factors, str) else list(factors)
        for name in names or [""]:
            check_choice("factor", name, cells.index.names)
        return names
    codes = pd.DataFrame(dict(zip(cells.index.names, cells.index.codes, strict=True)))
    names = list(codes)
    if codes[names[0]].nunique() > _MOST_GROUPS:
        names.sort(key=lambda name: codes[name].nunique())
    while len(names) > 1 and (len(names) > 4 or len(codes[names].drop_duplicates()) > _MOST_GROUPS):
        names.pop()
    return names


def _stacked_labels(axis: Any, groups: Any, levels: list[pd.Index]) -> None:
    """One row of labels for each factor, the innermost on top."""
    drop = 5.0  # points below the axis
    for depth in reversed(range(len(levels))):
        starts = np.flatnonzero(np.diff(groups[:, : depth + 1], axis=0, prepend=-1).any(axis=1))
        widths = np.diff(starts, append=len(groups))
        texts = [label(levels[depth][code], 16, 1) for code in groups[starts, depth]]
        longest = max(map(len, texts))
        upright = 5.2 * longest > 480 * widths.min() / len(groups)
        size = 8 if len(starts) <= 50 else 6
        style = {"xycoords": axis.get_xaxis_transform(), "textcoords": "offset points", "va": "top"}
        for middle, text in zip(starts + (widths - 1) / 2, texts, strict=True):
            turn = 90 if upright and longest > 1 else 0
            axis.annotate(text, (middle, 0), (0, -drop), ha="center", rotation=turn, fontsize=size, **style)
        style["xycoords"] = "axes fraction"
        axis.annotate(
            label(levels[depth].name, 14, 1),
            (0, 0),
            (-6, -drop),
            ha="right",
            fontsize=8,
            weight="bold",
            **style,
        )
        drop += 6 + (0.65 * size * longest if upright and longest > 1 else 9)
