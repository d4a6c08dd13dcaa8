"""The plots of the report that apply to a model, each as a base64 SVG."""

from __future__ import annotations

import base64
import functools
import io
import warnings
from collections.abc import Callable
from typing import Any

from bvc import plots
from bvc._bayes.results.posterior import Posterior
from bvc._model import At, Model
from bvc._report.words import slope_components
from bvc._studies.comparison import Comparison
from bvc._support.errors import BvcError

_MOST_OF_A_KIND = 3


def pictures(model: Model, post: Posterior, by_method: Comparison, at: At) -> dict[str, list[str]]:
    """By kind. A kind has one picture for each trait or term, and none if it does not apply."""
    level = by_method.level
    quantities = model._facts.quantities
    reml = by_method.fits.get("reml")
    traits = quantities.traits[:_MOST_OF_A_KIND] or (None,)
    with_slopes = list(dict.fromkeys(slope_components(model._facts.outline()).values()))[:_MOST_OF_A_KIND]
    pairs = ["correlation"] * ("correlation" in quantities.kinds)
    has_residuals = reml is not None and model._facts.rows is not None
    plot = functools.partial
    always: dict[str, list[Callable[..., Any]]] = {
        "shares": [plot(plots.shares, post, level, at=at)] if quantities.terms else [],
        "response_shares": [plot(plots.shares, post, level, at=at, scale="response")] * bool(quantities.link),
        "densities": [plot(plots.densities, post, level=level)],
        "correlations": [plot(plots.densities, post, quantity, level=level) for quantity in pairs],
        "effects": [plot(plots.effects, post, term, level) for term in quantities.terms[:_MOST_OF_A_KIND]],
        "comparison": [by_method.plot],
        "compared_correlations": [plot(by_method.plot, quantity) for quantity in pairs],
        "residuals": [plot(plots.residuals, reml, trait=trait) for trait in traits if reml and has_residuals],
        "traces": [plot(plots.traces, post)],
    }
    # These need single rows, a factor, or a variable that varies within levels, and say so themselves.
    if_possible = {
        "variability": [plot(plots.variability, model, trait=trait) for trait in traits],
        "lines": [
            plot(plots.lines, post, group=group, trait=trait, level=level)
            for group in with_slopes
            for trait in traits
        ],
    }
    by_kind = {kind: [picture_of(draw) for draw in draws] for kind, draws in always.items()}
    for kind, optional in if_possible.items():
        by_kind[kind] = [picture for picture in map(_picture_or_none, optional) if picture]
    return by_kind


def _picture_or_none(draw: Callable[..., Any]) -> str | None:
    try:
        return picture_of(draw)
    except BvcError:
        return None


def picture_of(draw: Callable[..., Any]) -> str:
    """An SVG as base64. Its text stays text, so the browser's fonts show any script."""
    import matplotlib
    from matplotlib.figure import Figure

    figure, buffer = Figure(), io.BytesIO()
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "bvc", "text.usetex": False}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", message="Glyph .* missing|Matplotlib currently does not support")
        draw(ax=figure)
        if engine := figure.get_layout_engine():  # laid out here, it spares savefig a whole trial drawing
            engine.execute(figure)
            figure.set_layout_engine(None)
        figure.savefig(buffer, format="svg", dpi=150, metadata={"Date": None, "Creator": None})
    return base64.b64encode(buffer.getvalue()).decode()
