"""Plots of a posterior's draws."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from bvc._support import drawing as _drawing
from bvc._support.arrays import spread_out
from bvc._support.display import at_in_words
from bvc._support.drawing import COLOURS, QUANTITY_NAMES, label
from bvc._support.errors import BvcError, MethodError, check_choice, check_level, listing

if TYPE_CHECKING:
    from bvc._bayes.results.posterior import Posterior
    from bvc._design.composition import At
    from bvc._quantities.functions import Function

_MOST_NAMED_LEVELS = 45


def _draws(
    post: Posterior,
    quantity: Function,
    components: str | Sequence[str] | None,
    at: At = None,
    scale: str = "latent",
) -> dict[str, Any]:
    if not isinstance(quantity, str) or (quantity not in QUANTITY_NAMES and not quantity.isalpha()):
        return {quantity if isinstance(quantity, str) else "": post.draws(quantity, at=at, scale=scale)}
    check_choice("quantity", quantity, QUANTITY_NAMES)
    post._quantities.check(quantity)
    if components is None:
        components = post._quantities.components_with(quantity)
    if not len(names := [components] if isinstance(components, str) else components):
        raise MethodError(
            "There is no variance to plot. Name a coefficient, as in quantity='coef(Intercept)'."
        )
    return {name: post.draws(quantity, name, at=at, scale=scale) for name in names}


def densities(
    post: Posterior,
    quantity: Function = "sd",
    components: str | Sequence[str] | None = None,
    level: float = 0.95,
    ax: Any = None,
    *,
    at: At = None,
    scale: str = "latent",
) -> Any:
    """Plot posterior densities, with the median and the interval.

    Parameters
    ----------
    post : Posterior
    quantity : str or callable, default "sd"
        "variance", "sd", "share", "ratio", "icc", "correlation" or "covariance"; or a function as in
        `Posterior.derive`. A correlation is shown on its whole range, from -1 to 1.
    components : str or sequence of str, optional
    level : float, default 0.95
    ax : sequence of Axes or Figure, optional
    at, scale
        As in `Posterior.summary`.

    Returns
    -------
    numpy.ndarray of Axes
    """
    check_level(level)
    curves = {name: {name: values} for name, values in _draws(post, quantity, components, at, scale).items()}
    return _drawing.densities(ax, curves, str(quantity), level, post._quantities.link and scale)


def shares(
    post: Posterior, level: float = 0.95, ax: Any = None, *, at: At = None, scale: str = "latent"
) -> Any:
    """Plot each source's share of the total variance, with its interval.

    A grouping's intercept and slopes count together, and each trait has its own total.

    Parameters
    ----------
    post : Posterior
    level : float, default 0.95
    ax : Axes or Figure, optional
    at, scale
        As in `Posterior.summary`.

    Returns
    -------
    Axes
    """
    post._quantities.check("share")
    table = 100 * post.summary(level, at=at, scale=scale).loc["share"]
    row_height = 0.42 if max(map(len, table.index)) > 30 else 0.32
    (axis,) = _drawing.panels(ax, 1, (7.0, 0.6 + row_height * len(table)))
    axis.barh(range(len(table)), table["estimate"], color=COLOURS[0], alpha=0.2, height=0.6)
    _drawing.intervals(axis, table, table.index)
    axis.set(xlim=(0, 100), xticks=range(0, 101, 20))
    total = "its trait's" if post._quantities.traits else "the"
    where = f" on the {scale} scale" * bool(post._quantities.link)
    axis.set_xlabel(f"Share of {total} total variance{where}, % (median and {100 * level:g}% interval)")
    if at:
        axis.set_title(label(f"At {at_in_words(at)}", 60), fontsize=10)
    return axis


def effects(post: Posterior, term: str | None = None, level: float = 0.95, ax: Any = None) -> Any:
    """Plot one term's random effects in order of size, with their intervals.

    Parameters
    ----------
    post : Posterior
    term : str, optional
        A component, such as "subject" or "days|subject". By default the first.
    level : float, default 0.95
    ax : Axes or Figure, optional

    Returns
    -------
    Axes
    """
    if not post._quantities.terms:
        raise MethodError("The model has no random term, so there are no effects to plot.")
    term = post.components[0] if term is None else term
    table = post.random_effects(term, level).sort_values("estimate", ascending=False)
    if table.index.nlevels > 1:
        components = [name for name in post.components if name in table.index.unique("term")]
        raise BvcError(f"Each level of {term} has several effects. Name one of: {listing(components)}.")
    named = len(table) <= _MOST_NAMED_LEVELS
    row_height = 0.36 if max(map(len, table.index)) > 30 else 0.19
    (axis,) = _drawing.panels(ax, 1, (7.0, 0.9 + row_height * len(table) if named else 3.5))
    _drawing.intervals(axis, table.iloc[spread_out(len(table))], table.index if named else None)
    axis.axvline(0, color="0.4", lw=0.8)
    _drawing.few_ticks(axis.xaxis, 6)
    where = " on the latent scale" * bool(post._quantities.link)
    axis.set(
        xlabel=f"Effect{where} (median and {100 * level:g}% interval)",
        ylabel="" if named else f"{len(table):,} levels",
    )
    axis.set_title(label(term, 60), fontsize=10)
    return axis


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
        axis.set(
            xlabel="Draw",
            ylabel=_drawing.quantity_name(quantity, post._quantities.link and "latent"),
            xlim=(0, values.shape[1]),
        )
        axis.set_title(label(name), fontsize=10)
        _drawing.few_ticks(axis.xaxis)
    return axes
