"""Draws from the model itself."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from bvc._design.observations import fitted_values
from bvc._design.record import Design
from bvc._design.terms import Residual
from bvc._support.arrays import Array
from bvc._support.errors import check_choice
from bvc._support.seeds import seed_sequence


def draw_effects(design: Design, variances: Array, rng: np.random.Generator, *copies: int) -> list[Array]:
    """A draw of each term's effects from their prior; with `copies`, as many along a second axis."""
    sds = np.sqrt(variances[design.parameters.terms])
    return [sd * term.among.draw(rng, *copies) for sd, term in zip(sds, design.terms, strict=True)]


def draw_reduced_rows(design: Design, variances: Array, rng: np.random.Generator, *copies: int) -> Array:
    """A response with mean zero on the reduced rows; with `copies`, one in each column."""
    y = np.sqrt(variances[design.parameters.residual]) * rng.standard_normal((len(design.y), *copies))
    for term, effects in zip(design.terms, draw_effects(design, variances, rng, *copies), strict=True):
        y += term.incidence @ effects
    return y


def resimulate(design: Design, variances: Array, rng: np.random.Generator) -> Design:
    """The same layout with a new response, drawn on the reduced rows, for translation-invariant methods."""
    y = draw_reduced_rows(design, variances, rng)
    y -= design.fixed.basis @ design.fixed.least_squares(y)
    variance, pure_df = variances[design.parameters.residual], design.residual.pure_df
    pure_ss = variance * rng.chisquare(pure_df) if pure_df else 0.0
    return replace(design, y=y, rows=None, residual=Residual(pure_ss, pure_df, guess=variance))


def simulate_rows(design: Design, variances: Array, beta: Mapping[str, float], seed: int | None) -> pd.Series:
    """A new response for each row, from variances and coefficients in the user's units."""
    for name in beta:
        check_choice("coefficient", name, design.fixed.names)
    rng = np.random.default_rng(seed_sequence(seed))
    coefficients = np.array([beta.get(name, 0.0) for name in design.fixed.names], dtype=float)
    rows, mean = fitted_values(design, coefficients, draw_effects(design, variances, rng))
    values = mean + np.sqrt(variances[design.parameters.residual]) * rng.standard_normal(design.n)
    return pd.Series(values, rows.index, name=design.formula.response.name)
