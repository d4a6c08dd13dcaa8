"""Draws from the model itself."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from bvc._design.observations import fitted_values
from bvc._design.record import Design
from bvc._support.arrays import Array
from bvc._support.errors import check_choice
from bvc._support.seeds import seed_sequence


def effect_grid(design: Design, index: int) -> tuple[tuple[int, ...], Array]:
    """A restricted term's full array of effects, empty cells included, and each level's place in it.

    The first axis is the level of the term without its fixed factors; one axis follows for each of those.
    """
    term = design.terms[index]
    root = min(np.flatnonzero(design.mixing[:, index]), key=lambda other: len(design.terms[other].factors))
    factors = [design.factors[name] for name in term.sums_over]
    shape = (design.terms[root].size, *(len(factor.labels) for factor in factors))
    position = (design.parent_codes(index, root), *(factor.codes[term.members] for factor in factors))
    return shape, np.ravel_multi_index(position, shape)


def draw_effects(design: Design, variances: Array, rng: np.random.Generator, *copies: int) -> list[Array]:
    """A draw of each term's effects from their prior; with `copies`, as many along a second axis."""
    effects = []
    for index, term in enumerate(design.terms):
        if term.sums_over:
            shape, places = effect_grid(design, index)
            grid = rng.standard_normal((*shape, *copies))
            for axis in range(1, len(shape)):
                grid -= grid.mean(axis=axis, keepdims=True)
            effects.append(np.sqrt(variances[index]) * grid.reshape(-1, *copies)[places])
        else:
            effects.append(np.sqrt(variances[index]) * rng.standard_normal((term.size, *copies)))
    return effects


def draw_reduced_rows(design: Design, variances: Array, rng: np.random.Generator, *copies: int) -> Array:
    """A response with mean zero on the reduced rows; with `copies`, one in each column."""
    y = np.sqrt(variances[-1]) * rng.standard_normal((len(design.y), *copies))
    for term, effects in zip(design.terms, draw_effects(design, variances, rng, *copies), strict=True):
        y += term.incidence @ effects
    return y


def resimulate(design: Design, variances: Array, rng: np.random.Generator) -> Design:
    """The same layout with a new response, drawn on the reduced rows, for translation-invariant methods."""
    y = draw_reduced_rows(design, variances, rng)
    y -= design.fixed.basis @ np.linalg.solve(design.fixed.gram, design.fixed.basis.T @ y)
    pure_ss = variances[-1] * rng.chisquare(design.pure_df) if design.pure_df else 0.0
    return replace(
        design,
        y=y,
        pure_ss=pure_ss,
        cell_ss=None,
        rows=None,
        residual_guess=variances[-1],
        fits_exactly=False,
    )


def simulate_rows(design: Design, variances: Array, beta: Mapping[str, float], seed: int | None) -> pd.Series:
    """A new response for each row, from variances and coefficients in the user's units."""
    for name in beta:
        check_choice("coefficient", name, design.fixed.names)
    rng = np.random.default_rng(seed_sequence(seed))
    coefficients = np.array([beta.get(name, 0.0) for name in design.fixed.names], dtype=float)
    rows, mean = fitted_values(design, coefficients, draw_effects(design, variances, rng))
    values = mean + np.sqrt(variances[-1]) * rng.standard_normal(design.n)
    return pd.Series(values, rows.index, name=design.formula.response.name)
