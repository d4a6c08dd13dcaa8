"""The model row by row, for residuals, plots and predictions."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bvc._design.columns import label_texts
from bvc._design.fixed_part import indicator_columns
from bvc._design.record import Design, Rows
from bvc._support.arrays import Array, Matrix, side_by_side
from bvc._support.errors import MethodError


def require_rows(design: Design) -> Rows:
    """The single observations; a model from cell means or from a Dask frame has none."""
    if design.rows is None:
        raise MethodError(
            "This needs the single observations, and the model holds only cell summaries. "
            "Declare it on a DataFrame or a file of rows."
        )
    return design.rows


def observed_matrix(design: Design) -> Matrix:
    """The kept columns of X, in the user's units, for the model's own rows."""
    rows = require_rows(design)
    codes = {name: factor.codes[rows.cell] for name, factor in design.factors.items()}
    _, plain = indicator_columns(design.coding, codes, len(rows.cell), design.fixed.contrasts)
    return side_by_side([plain, rows.covariates])[:, design.fixed.kept]


def fitted_values(design: Design, coefficients: Array, effects: list[Array]) -> tuple[Rows, Array]:
    """X beta + Z u in the user's units. The arguments may have a second axis of draws."""
    rows = require_rows(design)
    fitted = observed_matrix(design) @ coefficients
    for term, values in zip(design.terms, effects, strict=True):
        fitted += values[term.codes[rows.cell]]
    return rows, fitted


def cell_table(design: Design) -> pd.DataFrame:
    """Count, mean and SD of each filled cell, indexed by its labels."""
    cells = len(design.counts)
    means = design.shift + design.scale * design.response()[:cells] / design.ones[:cells]
    squares = np.nan if design.residual.cell_ss is None else design.residual.cell_ss
    sd = design.scale * np.sqrt(squares / np.where(design.counts > 1, design.counts - 1, np.nan))
    index = None
    if design.factors:
        levels = [label_texts(factor.labels) for factor in design.factors.values()]
        index = pd.MultiIndex(
            levels, [factor.codes for factor in design.factors.values()], names=list(design.factors)
        )
    return pd.DataFrame({"count": design.counts.astype(int), "mean": means, "sd": sd}, index)
