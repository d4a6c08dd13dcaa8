"""Draws from the model itself."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from bvc._design.record import Design
from bvc._design.rows.observations import fitted_values, observed_rows, require_rows
from bvc._support.arrays import Array
from bvc._support.covariances import root
from bvc._support.errors import check_choice
from bvc._support.memory import share_layout
from bvc._support.seeds import seed_sequence


def term_covariance(design: Design, index: int, variances: Array) -> Array:
    """A term's G among its working columns, (..., q, q), from parameters (..., P)."""
    return design.terms[index].within.covariance(variances[..., design.parameters.of_term(index) :])


def draw_effects(design: Design, variances: Array, rng: np.random.Generator, *copies: int) -> list[Array]:
    """A draw of each term's working effects from their prior; with `copies`, as many along a second axis."""
    effects = []
    for index, term in enumerate(design.terms):
        normals = np.array([term.among.draw(rng, *copies) for _ in term.within.names])
        mixed = np.tensordot(root(term_covariance(design, index, variances)), normals, axes=1)
        effects.append(mixed.reshape(-1, *copies))
    return effects


def draw_reduced_rows(design: Design, variances: Array, rng: np.random.Generator, *copies: int) -> Array:
    """A response with mean zero on the reduced rows; with `copies`, one in each column."""
    groups, y = design.groups, rng.standard_normal((len(design.y), math.prod(copies)))
    pure = np.flatnonzero(groups.freedom >= 0)
    y[pure] = np.sqrt(2 * rng.gamma(groups.freedom[pure, None] / 2, size=y[pure].shape))
    y = groups.multiply(root(groups.matrices(variances[design.parameters.residual :])), y).reshape(
        -1, *copies
    )
    for term, effects in zip(design.terms, draw_effects(design, variances, rng, *copies), strict=True):
        y += term.incidence @ effects
    return y


def resimulate(design: Design, variances: Array, rng: np.random.Generator) -> Design:
    """The same layout with a new response, drawn on the reduced rows, for translation-invariant methods."""
    y = draw_reduced_rows(design, variances, rng)
    y -= design.fixed.basis @ design.fixed.least_squares(y)
    variance, residual = variances[design.parameters.residual], design.residual
    pure_ss = variance * rng.chisquare(residual.pure_df) if residual.pure_df else 0.0
    if residual.is_zero:
        residual = replace(residual, is_zero=False, guess=variance)
    copy = replace(design, y=y, rows=None, residual=replace(residual, pure_ss=pure_ss, cell_ss=None))
    share_layout(design, copy)
    return copy


def simulate_rows(
    design: Design, variances: Array, beta: Mapping[str, float], seed: int | None
) -> pd.Series | pd.DataFrame:
    """A new response for each row, from working parameters and coefficients in the user's units."""
    for name in beta:
        check_choice("coefficient", name, design.fixed.names)
    rng = np.random.default_rng(seed_sequence(seed))
    coefficients = np.array([beta.get(name, 0.0) for name in design.fixed.names], dtype=float)
    drawn = zip(design.terms, draw_effects(design, variances, rng, 1), strict=True)
    values = fitted_values(
        design, coefficients[:, None], [term.within.in_formula(effects) for term, effects in drawn]
    )
    values = observed_rows(design).observe(design, values, variances[:, None], rng)[..., 0]
    rows = require_rows(design)
    if design.formula.family:
        response = design.formula.response
        events = (
            response.expression.arguments[0] if response.expression.head == "cbind" else response.expression
        )
        return pd.Series(values[0], rows.index, name=events.value or response.name)
    if len(values) == 1:
        return pd.Series(values[0], rows.index, name=design.formula.response.name)
    names = [trait.name for trait in design.traits]
    return pd.DataFrame(np.where(np.isnan(rows.response), np.nan, values.T), rows.index, names)
