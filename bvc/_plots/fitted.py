"""Plots of the fitted model against the data."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from bvc._support import drawing as _drawing
from bvc._support.arrays import spread_out
from bvc._support.drawing import COLOURS, label
from bvc._support.errors import BvcError, check_choice, check_level

if TYPE_CHECKING:
    from bvc._bayes.results.posterior import Posterior
    from bvc._classical.fit import Fit
    from bvc._quantities.lines import LevelLine, LevelLines

_MOST_POINTS_OF_A_LEVEL = 400


def residuals(fit: Fit, ax: Any = None, *, trait: str | None = None) -> Any:
    """Plot the residuals against the fitted values, and against normal quantiles.

    Where the rows have different residual variances, each residual is divided by its row's SD.
    A binomial or Poisson response gets randomised quantile residuals, which are normal if the model holds.

    Parameters
    ----------
    fit : Fit
    ax : two Axes or Figure, optional
    trait : str, optional
        With several traits; by default the first.

    Returns
    -------
    numpy.ndarray of Axes
    """
    table, (sds, scores), measure = fit.residuals(), fit._rows.standardised(), "Residual"
    if traits := fit._traits:
        trait = traits[0] if trait is None else trait
        check_choice("trait", trait, traits)
        of_trait = table.index.get_level_values("trait") == trait
        table, sds, measure = table[of_trait], sds[of_trait], f"Residual of {trait}"
    elif trait is not None:
        raise BvcError("trait is for a model of several traits, and this one has a single response.")
    if scores is not None:
        table, measure = table.assign(residual=scores), "Quantile residual"
    elif np.ptp(sds) > 0:
        table, measure = table.assign(residual=table["residual"] / sds), f"{measure} / its row's SD"
    table = table.sort_values("residual")
    shown = spread_out(len(table))
    quantiles = special.ndtri((shown + 0.625) / (len(table) + 0.25))
    spread, table = table["residual"].std(), table.iloc[shown]
    axes = _drawing.panels(ax, 2, (3.9, 2.8))
    for axis, x, name in zip(
        axes, (table["fitted"], quantiles), ("Fitted value", "Normal quantile"), strict=True
    ):
        axis.scatter(
            x, table["residual"], s=12, color=COLOURS[0], alpha=0.5, lw=0, rasterized=len(shown) > 500
        )
        axis.set(xlabel=name, ylabel=label(measure, 32, 2))
        _drawing.few_ticks(axis.xaxis, 5)
    axes[0].axhline(0, color="0.4", lw=0.8)
    axes[1].plot(quantiles[[0, -1]], spread * quantiles[[0, -1]], color="0.4", lw=0.8)
    return axes


def lines(
    result: Fit | Posterior,
    x: str | None = None,
    group: str | None = None,
    *,
    levels: Sequence[object] | None = None,
    trait: str | None = None,
    level: float = 0.95,
    ax: Any = None,
) -> Any:
    """Plot each group's data and fitted line beside the population's line, one panel per level.

    Parameters
    ----------
    result : Fit or Posterior
    x : str, optional
        A covariate or a factor of the formula. By default the first random slope that varies within levels.
    group : str, optional
        The grouping; by default the one that has this slope.
    levels : sequence, optional
        The levels to show. By default all, or 24 that spread from the lowest mean to the highest.
    trait : str, optional
        With several traits; by default the first.
    level : float, default 0.95
        Of the band around a posterior's line.
    ax : sequence of Axes or Figure, optional

    Returns
    -------
    numpy.ndarray of Axes

    Notes
    -----
    The population's line is the fixed part at that level's own rows, so a treated subject is set beside the
    treated population. A level's line adds its effects, and those of the levels that it is nested in. Where
    other fixed variables vary within a level, each line is the least-squares one through its fitted values.
    For a binomial or Poisson response the lines are then turned into proportions or rates.
    """
    check_level(level)
    if not hasattr(result, "_lines"):
        raise BvcError(f"lines takes the result of model.fit or model.sample, not a {type(result).__name__}.")
    chart = result._lines(x, group, levels, trait)
    count = len(chart.lines)
    axes = _drawing.panels(ax, count, (1.45, 1.6) if count > 6 else (2.9, 2.7), across=6 if count > 6 else 3)
    for axis, line in zip(axes, chart.lines, strict=True):
        _draw_level(axis, line, level)
    _share_scales(axes, chart)
    names = ["Population", label(f"This {chart.group}", 30, 1)]
    names[1] += f" (median and {100 * level:g}% band)" * (chart.lines[0].conditional.shape[1] > 1)
    shown = None if count == chart.count else label(f"{count} of {chart.count:,} levels", 40, 1)
    figure, style = axes[0].figure, {"frameon": False, "fontsize": 9, "title": shown}
    if _drawing.is_own_figure(ax):
        figure.legend(axes[0].get_lines(), names, loc="outside upper center", ncols=2, **style)
        figure.supxlabel(label(chart.x, 60, 1), fontsize=10)
        figure.supylabel(label(chart.response, 30, 2), fontsize=10)
        for axis in axes:
            axis.tick_params(labelleft=axis.get_subplotspec().is_first_col())
    else:
        axes[0].legend(axes[0].get_lines(), names, **style)
        for axis in axes:
            axis.set(xlabel=label(chart.x), ylabel=label(chart.response))
    return axes


def _draw_level(axis: Any, line: LevelLine, level: float) -> None:
    shown = spread_out(len(line.x), _MOST_POINTS_OF_A_LEVEL)
    size = 12 if len(shown) < 40 else 5
    axis.scatter(line.x[shown], line.y[shown], s=size, color="0.35", alpha=0.7, lw=0, rasterized=size < 12)
    marker = "_" if len(line.vertices) == 1 else ""  # a level that was seen at one value has no line to draw
    population = np.median(line.population, axis=1)
    axis.plot(line.vertices, population, color=COLOURS[1], ls="--", lw=1.2, marker=marker)
    lower, middle, upper = np.quantile(line.conditional, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=1)
    axis.plot(line.vertices, middle, color=COLOURS[0], lw=1.6, marker=marker)
    if line.conditional.shape[1] > 1:
        axis.fill_between(line.vertices, lower, upper, color=COLOURS[0], alpha=0.2, lw=0)
    axis.set_title(label(line.label, 16, 2), fontsize=9)


def _share_scales(axes: Any, chart: LevelLines) -> None:
    """Slopes can be compared by eye only on one scale."""
    across, up = np.array([axis.get_xlim() for axis in axes]), np.array([axis.get_ylim() for axis in axes])
    for axis in axes:
        axis.set(xlim=(across.min(), across.max()), ylim=(up.min(), up.max()))
        axis.tick_params(labelsize=8)
        _drawing.few_ticks(axis.yaxis)
        if chart.ticks:
            names = [label(name, 10, 1) for name in chart.ticks]
            axis.set_xticks(range(len(names)), names, rotation=90 * (len(" ".join(names)) > 14))
        else:
            _drawing.few_ticks(axis.xaxis, 3)
