"""Plots. Each function returns ordinary matplotlib axes.

Each takes `ax`: the axes to draw on (a sequence, for a plot with several panels), or an empty Figure to
fill. By default it makes a new pyplot figure.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from bvc._support import drawing as _drawing
from bvc._support.drawing import COLOURS, QUANTITY_NAMES, label
from bvc._support.errors import BvcError, check_choice, check_level

if TYPE_CHECKING:
    from bvc._bayes.results.posterior import Function, Posterior
    from bvc._classical.fit import Fit
    from bvc._model import Model

__all__ = ["densities", "effects", "residuals", "shares", "traces", "variability"]

_MOST_POINTS = 4000
_MOST_GROUPS = 80
_MOST_NAMED_LEVELS = 45


def _draws(post: Posterior, quantity: Function, components: str | Sequence[str] | None) -> dict[str, Any]:
    if not isinstance(quantity, str) or (quantity not in QUANTITY_NAMES and not quantity.isalpha()):
        return {quantity if isinstance(quantity, str) else "": post.draws(quantity)}
    check_choice("quantity", quantity, QUANTITY_NAMES)
    if components is None:
        components = post._quantities.components_with(quantity)
    names = [components] if isinstance(components, str) else components
    return {name: post.draws(quantity, name) for name in names}


def densities(
    post: Posterior,
    quantity: Function = "sd",
    components: str | Sequence[str] | None = None,
    level: float = 0.95,
    ax: Any = None,
) -> Any:
    """Plot posterior densities, with the median and the interval.

    Parameters
    ----------
    post : Posterior
    quantity : str or callable, default "sd"
        "variance", "sd", "share", "ratio" or "icc"; or a function as in `Posterior.derive`.
    components : str or sequence of str, optional
    level : float, default 0.95
    ax : sequence of Axes or Figure, optional

    Returns
    -------
    numpy.ndarray of Axes
    """
    check_level(level)
    curves = {name: {name: values} for name, values in _draws(post, quantity, components).items()}
    return _drawing.densities(ax, curves, QUANTITY_NAMES.get(str(quantity), "Value"), level)


def shares(post: Posterior, level: float = 0.95, ax: Any = None) -> Any:
    """Plot each component's share of the total variance, with its interval.

    Parameters
    ----------
    post : Posterior
    level : float, default 0.95
    ax : Axes or Figure, optional

    Returns
    -------
    Axes
    """
    table = 100 * post.summary(level).loc["share"]
    row_height = 0.42 if max(map(len, post.components)) > 30 else 0.32
    (axis,) = _drawing.panels(ax, 1, (7.0, 0.6 + row_height * len(table)))
    axis.barh(range(len(table)), table["estimate"], color=COLOURS[0], alpha=0.2, height=0.6)
    _drawing.intervals(axis, table, table.index)
    axis.set(xlim=(0, 100), xticks=range(0, 101, 20))
    axis.set_xlabel(f"Share of the total variance, % (median and {100 * level:g}% interval)")
    return axis


def effects(post: Posterior, term: str | None = None, level: float = 0.95, ax: Any = None) -> Any:
    """Plot one term's random effects in order of size, with their intervals.

    Parameters
    ----------
    post : Posterior
    term : str, optional
        By default the first.
    level : float, default 0.95
    ax : Axes or Figure, optional

    Returns
    -------
    Axes
    """
    term = post.components[0] if term is None else term
    table = post.random_effects(term, level).sort_values("estimate", ascending=False)
    named = len(table) <= _MOST_NAMED_LEVELS
    row_height = 0.36 if max(map(len, table.index)) > 30 else 0.19
    (axis,) = _drawing.panels(ax, 1, (7.0, 0.9 + row_height * len(table) if named else 3.5))
    _drawing.intervals(axis, table.iloc[_spread_out(len(table))], table.index if named else None)
    axis.axvline(0, color="0.4", lw=0.8)
    axis.set(
        xlabel=f"Effect (median and {100 * level:g}% interval)",
        ylabel="" if named else f"{len(table):,} levels",
    )
    axis.set_title(label(term, 60), fontsize=10)
    return axis


def _spread_out(count: int) -> Any:
    """Evenly spaced positions, the first and the last among them."""
    return np.unique(np.linspace(0, count - 1, min(count, _MOST_POINTS)).round().astype(int))


def traces(
    post: Posterior, quantity: Function = "sd", components: str | Sequence[str] | None = None, ax: Any = None
) -> Any:
    """Plot each chain's draws in order, on a log scale where they span several orders of magnitude.

    Parameters
    ----------
    post : Posterior
    quantity, components, ax
        As in `densities`.

    Returns
    -------
    numpy.ndarray of Axes
    """
    draws = _draws(post, quantity, components)
    axes = _drawing.panels(ax, len(draws), (2.9, 1.9) if len(draws) > 1 else (5.5, 2.5))
    for axis, (name, values) in zip(axes, draws.items(), strict=True):
        for chain, row in enumerate(values):
            axis.plot(row, color=COLOURS[chain % len(COLOURS)], lw=0.3, alpha=0.6, rasterized=True)
        if values.min() > 0 and values.max() > 30 * np.median(values):
            axis.set_yscale("log")
        axis.set(xlabel="Draw", ylabel=QUANTITY_NAMES.get(str(quantity), "Value"), xlim=(0, values.shape[1]))
        axis.set_title(label(name), fontsize=10)
        _drawing.few_ticks(axis.xaxis)
    return axes


def residuals(fit: Fit, ax: Any = None) -> Any:
    """Plot the residuals against the fitted values, and against normal quantiles.

    Parameters
    ----------
    fit : Fit
    ax : two Axes or Figure, optional

    Returns
    -------
    numpy.ndarray of Axes
    """
    table = fit.residuals().sort_values("residual")
    shown = _spread_out(len(table))
    quantiles = special.ndtri((shown + 0.625) / (len(table) + 0.25))
    spread, table = table["residual"].std(), table.iloc[shown]
    axes = _drawing.panels(ax, 2, (3.9, 2.8))
    for axis, x, name in zip(
        axes, (table["fitted"], quantiles), ("Fitted value", "Normal quantile"), strict=True
    ):
        axis.scatter(
            x, table["residual"], s=12, color=COLOURS[0], alpha=0.5, lw=0, rasterized=len(shown) > 500
        )
        axis.set(xlabel=name, ylabel="Residual")
        _drawing.few_ticks(axis.xaxis, 5)
    axes[0].axhline(0, color="0.4", lw=0.8)
    axes[1].plot(quantiles[[0, -1]], spread * quantiles[[0, -1]], color="0.4", lw=0.8)
    return axes


def variability(model: Model, factors: str | Sequence[str] | None = None, ax: Any = None) -> Any:
    """Plot the data by factor: each observation, each group's mean, and the means of the outer factor.

    Parameters
    ----------
    model : Model
    factors : str or sequence of str, optional
        From the outermost inward. By default the model's, for as long as they give at most 80 groups.
    ax : Axes or Figure, optional

    Returns
    -------
    Axes
    """
    cells = model.cells()
    names = _chart_factors(cells, factors)
    places = [cells.index.names.index(name) for name in names]
    groups, group_of_cell = np.unique(np.array(cells.index.codes)[places].T, axis=0, return_inverse=True)
    counts, totals = cells["count"].to_numpy(), (cells["count"] * cells["mean"]).to_numpy()
    group_of_cell = group_of_cell.ravel()
    means = np.bincount(group_of_cell, totals) / np.bincount(group_of_cell, counts)
    crowded = len(groups) > _MOST_GROUPS
    x = means.argsort().argsort() if crowded and len(names) == 1 else np.arange(len(groups))

    (axis,) = _drawing.panels(ax, 1, (8.6, 3.4 + 0.25 * len(names)))
    rows = model._rows
    if rows is not None:
        shown = _spread_out(len(rows.cell))
        jitter = np.random.default_rng(0).uniform(-0.13, 0.13, len(shown))
        style = {"s": 9, "color": "0.45", "alpha": 0.55, "lw": 0, "rasterized": len(shown) > 500}
        kind = "Observation" if len(shown) == len(rows.cell) else f"{len(shown):,} of the observations"
        axis.scatter(x[group_of_cell[rows.cell[shown]]] + jitter, rows.response[shown], label=kind, **style)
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
    axis.set(xlim=(-0.7, len(groups) - 0.3), xticks=[], ylabel=label(model._response_name, 36, 2))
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
