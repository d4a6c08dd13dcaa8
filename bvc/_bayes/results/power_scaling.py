"""Kallioinen et al.'s (2024) diagnostic: how far a posterior moves when its prior is raised to a power."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bvc._bayes.priors.density import Density
from bvc._bayes.results.backing import Live
from bvc._support.arrays import Array, spread_out

COEFFICIENT = "coefficient"
ROOTED = ("variance", "ratio")  # they are judged on the scale of their roots, as an SD is
_MOST_COEFFICIENTS = 100
_RAREST = 1e-4  # the distance is taken between these tails, as far as 10,000 draws would reach


def with_coefficient_rows(live: Live, values: Array, index: pd.Index, scale: str) -> tuple[Array, pd.Index]:
    """Draws (chains, draws, rows) with the coefficients added, which the scale of the response lacks."""
    names = live.outcome.coefficients
    if scale != "latent" or not names:
        return values, index
    places = spread_out(len(names), _MOST_COEFFICIENTS)
    rows = pd.MultiIndex.from_tuples(
        [*index, *((COEFFICIENT, names[at]) for at in places)], names=index.names
    )
    return np.concatenate([values, live.outcome.beta[..., places]], axis=-1), rows


def stated_log_density(live: Live, density: Density) -> Array:
    """A prior as it was stated, at each of a posterior's draws. NaN if no part of it has a scale."""
    variances, beta = live.outcome.variances, live.outcome.beta
    parts = density.stated_log_densities(live.design, variances, beta)
    return np.ravel(sum(parts.values()) if parts else np.full(variances.shape[:2], np.nan))


def scores(weights: Array, log_densities: Array) -> Array:
    """The derivative in the power of each weight (W, S). Each row of weights adds up to 1."""
    logs = np.where(weights > 0, log_densities, 0.0)
    return weights * (logs - (weights * logs).sum(axis=1, keepdims=True))


def distances(ordered: Array, totals: Array, changes: Array) -> Array:
    """The diagnostic of sorted values (S,), from running sums (W, S) of the weights and of their `scores`.

    It is the derivative of the cumulative Jensen-Shannon distance in the power's log to base 2. ArviZ takes
    that by a finite step, and only from draws of equal weight.
    """
    below, squares = totals[:, :-1].clip(_RAREST, 1 - _RAREST), changes[:, :-1] ** 2
    widths = np.diff(ordered) * (below == totals[:, :-1])
    ratios = [
        (widths * squares / tail).sum(axis=1) / np.maximum((widths * tail).sum(axis=1), np.finfo(float).tiny)
        for tail in (below, 1 - below)
    ]
    return np.sqrt(np.log(2) / 8 * np.maximum(*ratios))


def power_scaling(live: Live, values: Array, index: pd.Index, scale: str) -> pd.Series:
    """For each row of a posterior's summary, and each coefficient."""
    values, index = with_coefficient_rows(live, values, index, scale)
    log_densities = stated_log_density(live, live.density)[None]
    weights = np.full(log_densities.shape, 1 / log_densities.size)
    totals, changes, measures = weights.cumsum(axis=1), scores(weights, log_densities), []
    for (quantity, _), draws in zip(index, values.reshape(weights.size, -1).T, strict=True):
        order = draws.argsort()
        ordered = np.sqrt(draws[order]) if quantity in ROOTED else draws[order]
        measures.append(distances(ordered, totals, changes[:, order].cumsum(axis=1))[0])
    return pd.Series(measures, index, name="power_scaling")
