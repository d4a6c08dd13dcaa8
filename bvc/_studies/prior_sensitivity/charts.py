"""The pictures of a sensitivity analysis that are not plain densities."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from bvc._bayes.priors.statements import Statement, figure
from bvc._bayes.results.backing import Live
from bvc._bayes.results.conflict import CONFLICT_BELOW
from bvc._support import drawing
from bvc._support.arrays import Array
from bvc._support.errors import BvcError
from bvc._support.wording import priors_in_words

_MOST_PANELS = 12
_POSTERIOR, _MARK, _GREY = drawing.COLOURS[0], drawing.COLOURS[1], "0.35"


def curves(ax: Any, table: pd.DataFrame, tipping: pd.DataFrame, threshold: float) -> Array:
    """A panel for each question and term. The limits that the data reject are grey."""
    from matplotlib.ticker import FuncFormatter, NullFormatter

    keys = list(dict.fromkeys(table.index))
    terms = len(table.index.unique("term"))
    axes = drawing.panels(
        ax, len(keys), (3.1, 2.5) if len(keys) > 1 else (5.5, 3.0), terms if 1 < terms <= 3 else 3
    )
    for axis, (question, term) in zip(axes, keys, strict=True):
        curve = table[table.index.isin([(question, term)])]
        limits = curve["limit"].to_numpy()
        if (question, term) in tipping.index:
            chances, margin = curve["probability"], 2 * curve["mc_error"]
            _line_in_band(axis, limits, chances, (chances - margin).clip(0), (chances + margin).clip(0, 1))
            axis.axhline(threshold, color=_GREY, lw=0.8, ls=":")
            axis.set(ylabel="Probability", ylim=(max(min(chances.min(), threshold) - 0.1, -0.02), 1.04))
            if np.isfinite(limit := tipping["limit"][question, term]):
                axis.plot([limit], [threshold], "o", color=_MARK, ms=5)
                place = {"xytext": (5, 2), "textcoords": "offset points"}
                axis.annotate(figure(limit, 2), (limit, threshold), color=_MARK, fontsize=9, **place)
        else:
            _line_in_band(axis, limits, curve["estimate"], curve["lower"], curve["upper"])
            axis.set_ylabel("Median and interval")
        if curve["conflict_p"].iloc[0] < CONFLICT_BELOW:
            edge = np.exp(np.interp(CONFLICT_BELOW, curve["conflict_p"], np.log(limits)))
            axis.axvspan(limits[0], edge, color="0.9", lw=0, zorder=0)
        gap = " " if len(keys) == 1 or len(term) <= 10 else "\n"
        axis.set(xscale="log", xlabel=f"Prior limit on the SD of{gap}{drawing.label(term, 34, 1)}")
        axis.margins(x=0)
        axis.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.xaxis.set_minor_formatter(NullFormatter())
        axis.set_title(drawing.label(question, 34, 2), fontsize=10)
    return axes


def _line_in_band(axis: Any, limits: Array, middle: pd.Series, lower: pd.Series, upper: pd.Series) -> None:
    axis.fill_between(limits, lower, upper, color=_POSTERIOR, alpha=0.2, lw=0)
    axis.plot(limits, middle, color=_POSTERIOR, lw=1.5)


def answers(ax: Any, table: pd.DataFrame, threshold: float) -> Array:
    """A panel for each question, with a row for each prior. A probability's bar is two Monte Carlo errors."""
    questions, priors = table.index.unique("question"), table.index.unique("prior")
    axes = drawing.panels(ax, len(questions), (4.2, 0.9 + 0.3 * len(priors)), across=2)
    for axis, question in zip(axes, questions, strict=True):
        rows = table.xs(question, level="question")
        assert isinstance(rows, pd.DataFrame)
        if (chances := rows["probability"]).notna().all():
            margin = 2 * rows["mc_error"]
            rows = rows.assign(
                estimate=chances, lower=(chances - margin).clip(0), upper=(chances + margin).clip(0, 1)
            )
            axis.axvline(threshold, color=_GREY, lw=0.8, ls=":")
        drawing.intervals(axis, rows, list(map(priors_in_words, priors)), highlight=0)
        axis.set_xlabel("Probability" if chances.notna().all() else "Median and interval")
        axis.set_title(drawing.label(question, 34, 2), fontsize=10)
    return axes


def prior_and_posterior(ax: Any, live: Live, data_alone: Live) -> Array:
    """A panel for each SD and each stated coefficient. A conflict shows only beside the data alone."""
    statements = [
        each
        for each in live.density.statements
        if each.kind == "variance" or (each.kind == "coefficient" and each.is_stated)
    ] or list(live.density.statements)
    statements = sorted(statements, key=lambda each: not each.is_stated)[:_MOST_PANELS]
    if not statements:
        raise BvcError("This model has no variance, and its coefficients have no prior to draw.")
    axes = drawing.panels(ax, len(statements), (2.9, 2.2) if len(statements) > 1 else (5.5, 2.8))
    for axis, each in zip(axes, statements, strict=True):
        quantity = "sd" if each.kind == "variance" else "coefficient"
        posterior, alone = (
            each.shown(each.value(source.outcome.variances, source.outcome.beta)).ravel()
            for source in (live, data_alone)
        )
        spans = np.array([drawing.span_of([draws], quantity) for draws in (posterior, alone)])
        low, high = spans.min(), spans.max()
        if each.law:
            low, high = _with_prior(each, low, high)
            edges = np.linspace(low, high, 401)
            masses = np.diff(each.law.below(edges**2 if quantity == "sd" else edges))
            axis.plot(
                (edges[1:] + edges[:-1]) / 2,
                masses / np.diff(edges),
                "--",
                color=_MARK,
                lw=1.5,
                label="Prior",
            )
        elif not live.density.earlier:
            axis.set_ylabel("The prior has no scale", fontsize=8, color=_GREY)
        # Within the posterior's own span, so that a far prior does not make it coarse.
        ends = (low, high) if high - low < 10 * np.ptp(spans[0]) else spans[0]
        axis.fill_between(
            *drawing.density_of(posterior, *ends), color=_POSTERIOR, alpha=0.35, lw=0, label="Posterior"
        )
        if data_alone is not live:
            axis.plot(
                *drawing.density_of(alone, *spans[1]), ":", color=_GREY, lw=1.5, label="Posterior by default"
            )
        axis.set(xlim=(low, high), ylim=(0, None), yticks=[], xlabel=drawing.quantity_name(quantity, None))
        axis.set_title(drawing.label(each.name), fontsize=10)
        axis.spines["left"].set_visible(False)
        drawing.few_ticks(axis.xaxis)
    labelled = {each.get_label(): each for axis in axes for each in axis.get_legend_handles_labels()[0]}
    drawing.legend_below(ax, axes, list(labelled.values()))
    return axes


def _with_prior(statement: Statement, low: float, high: float) -> tuple[float, float]:
    """The span that shows the prior too, unless that is so wide that the posterior would vanish."""
    assert statement.law is not None
    first, last = statement.shown(statement.law.quantile(np.array([0.005, 0.995])))
    is_wide = last - first > 5 * max(high - low, first - high, low - last)
    return (low, high) if is_wide else (min(low, first), max(high, last))
