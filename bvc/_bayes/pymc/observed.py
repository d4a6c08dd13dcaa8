"""The observed `y` of a model of random intercepts."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bvc._design.assembly.fixed_part import indicator_columns
from bvc._design.record import Design
from bvc._support.arrays import Array, dense, group_rows


def _fixed_mean(design: Design, beta: Any, cell: Array, covariates: Array) -> Any:
    """X beta, with the factors' part computed once for each combination of their levels."""
    factors = [design.factors[part.expression.value] for part in design.coding.factors]
    sizes = [len(factor.labels) for factor in factors]
    combination, members = group_rows([factor.codes for factor in factors], sizes, len(design.counts))
    codes = {name: factor.codes[members] for name, factor in design.factors.items()}
    patterns = dense(indicator_columns(design.coding, codes, len(members), design.fixed.contrasts)[1])
    kept = design.fixed.kept
    plain, sloped = np.flatnonzero(kept < patterns.shape[1]), np.flatnonzero(kept >= patterns.shape[1])
    mean = pt.zeros(len(cell))
    if len(plain):
        mean += (patterns[:, kept[plain]] @ beta[plain])[combination[cell]]
    if len(sloped):
        mean += covariates[:, kept[sloped] - patterns.shape[1]] @ beta[sloped]
    return mean


def observe_rows(design: Design, beta: Any, effects: list[Any], variances: Any) -> None:
    """`beta` is in the user's units, and the rest in scaled ones."""
    assert design.rows is not None
    rows, sd = design.rows, pt.sqrt(variances[design.parameters.residual])
    mean = _fixed_mean(design, beta, rows.cell, rows.covariates)
    if rows.offset is not None:
        mean += rows.offset
    for term, values in zip(design.terms, effects, strict=True):
        mean += design.scale * values[term.codes[rows.cell]]
    pm.modelcontext(None).add_coord("observation", range(design.n))
    pm.Normal("y", mean, design.scale * sd, observed=rows.response, dims="observation")


def observe_cells(design: Design, beta: Any, effects: list[Any], variances: Any) -> None:
    """The cell means, less any offset, and a potential for the rest. All arguments are in scaled units."""
    cells, squares = len(design.counts), design.residual.pure_ss
    variance = variances[design.parameters.residual]
    roots, basis = design.ones[:cells], dense(design.fixed.basis)
    mean = sum(values[term.codes] for term, values in zip(design.terms, effects, strict=True))
    if design.fixed.rank:
        mean += (basis[:cells] / roots[:, None]) @ (beta + design.ols)
    if len(design.y) > cells:
        squares += pt.sum((design.y[cells:] - basis[cells:] @ beta) ** 2)
    observed = design.shift + design.scale * design.response()[:cells] / roots
    pm.modelcontext(None).add_coord("cell", range(cells))
    sd = design.scale * pt.sqrt(variance) / roots
    pm.Normal("y", design.shift + design.scale * mean, sd, observed=observed, dims="cell")
    pm.Potential("within_cells", -0.5 * ((design.n - cells) * pt.log(variance) + squares / variance))
