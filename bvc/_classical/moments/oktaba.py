"""Oktaba's estimates and test for Scheffe's I x J mixed model, whose columns have any covariance."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bvc._classical.moments.cell_means import unweighted_means, weighted_means
from bvc._classical.moments.chi_squares import satterthwaite_df
from bvc._classical.moments.equations import Equations, Table, from_forms
from bvc._classical.moments.projections import Source, fixed_sources, random_sources
from bvc._design.assembly.random_part import restrict
from bvc._design.record import Design
from bvc._design.rows.columns import label_texts
from bvc._support.arrays import Array
from bvc._support.errors import EstimateWarning, MethodError, check_choice


@dataclass(frozen=True)
class _Layout:
    """Cell means and counts (I, J), the sample covariance S of the columns, and Sigma-hat."""

    rows: Source
    columns: Source
    means: Array
    counts: Array
    error: float

    @property
    def sample(self) -> Array:
        return np.cov(self.means)

    @property
    def sigma(self) -> Array:
        return self.sample - self.error * np.diag((1 / self.counts).mean(axis=1))


def _layout(design: Design) -> _Layout:
    fixed, random = fixed_sources(design), random_sources(design)
    shaped = len(fixed) == 1 and len(random) == 2 and len(design.factors) == 2 and fixed[0].is_grouping
    if not shaped or len(fixed[0].factors) != 1 or len(random[0].factors) != 1 or len(random[1].factors) != 2:
        raise MethodError("oktaba needs the model y ~ a + (1|b) + (1|a:b). Use henderson3.")
    rows, columns = fixed[0], random[0]
    if len(design.counts) < rows.size * columns.size or not design.residual.pure_df:
        raise MethodError("oktaba needs every cell filled, and some with two rows. Use henderson3.")
    means, counts = np.empty((2, rows.size, columns.size))
    means[rows.codes, columns.codes] = design.response() / design.ones
    counts[rows.codes, columns.codes] = design.counts
    return _Layout(rows, columns, means, counts, design.residual.pure_ss / design.residual.pure_df)


def oktaba(design: Design, variant: str = "average") -> Equations:
    """Var(b) as the average entry of Sigma, or from the weighted mean square."""
    check_choice("variant", variant, ("average", "weighted"))
    layout, cautions = _layout(design), []
    if not design.restricted:
        codes = {name: factor.codes for name, factor in design.factors.items()}
        terms, mixing = restrict(design.coding, codes, list(design.terms))
        design = replace(design, restricted=True, terms=tuple(terms), mixing=mixing)
        cautions.append(
            EstimateWarning(
                "Scheffe's model is restricted, so oktaba reports the components of restricted=True."
            )
        )
    _, main, interaction, error = unweighted_means(design).rows
    if variant == "weighted":
        main = weighted_means(design).rows[1]
    equations = from_forms(design, [main.form, interaction.form, error.form])

    squared, sigma = design.scale**2, layout.sigma
    between = (equations.weights @ equations.values)[layout.columns.term]
    averages = sigma.mean(axis=1)
    labels = pd.Index(label_texts(design.factors[layout.rows.factors[0]].labels), name=layout.rows.name)
    details = {
        "sigma": pd.DataFrame(sigma * squared, labels, labels),
        "row_means": pd.Series(design.shift + design.scale * layout.means.mean(axis=1), labels),
        "row_mean_variances": pd.Series(squared * np.diag(layout.sample) / layout.columns.size, labels),
        "cov_b_c": pd.Series(squared * (averages - between), labels),
        "cov_c_c": pd.DataFrame(squared * (sigma - averages - averages[:, None] + between), labels, labels),
    }
    if np.linalg.eigvalsh(sigma)[0] < 0:
        cautions.append(
            EstimateWarning("The estimate of Sigma is unbiased, but here it is not positive definite.")
        )
    return replace(equations, details=details, cautions=tuple(cautions))


def denominator(design: Design, plug_in: bool) -> tuple[Table, Array | None, float, float]:
    """For the test of equal row means: the table, the weights on its mean squares, G and its df.

    The weights are None for the direct plug-in, which is also the fallback when K or G is not positive.
    """
    layout, table = _layout(design), weighted_means(design)
    rows, columns = layout.means.shape
    weights = columns / (1 / layout.counts).mean(axis=1)
    contrast = np.diag(weights) - np.outer(weights, weights) / weights.sum()
    if not plug_in:
        cells = np.zeros((len(design.y), rows * columns))
        cells[np.arange(len(cells)), layout.columns.codes * rows + layout.rows.codes] = design.ones
        interaction = (cells.T @ table.rows[2].form.apply(cells)).reshape(columns, rows, columns, rows)
        theta = np.einsum("jajb,ab->", interaction, layout.sigma) / table.df[2]
        ratio = np.vdot(contrast, layout.sigma) / (columns * (rows - 1)) / theta if theta else 0.0
        mixture = np.array([0.0, 0.0, ratio, 1 - ratio])
        parts = table.parts(mixture)
        if ratio > 0 and parts.sum() > 0:
            return table, mixture, parts.sum(), satterthwaite_df(parts, table.df)
    product = contrast @ layout.sample
    df = (columns - 1) * np.trace(product) ** 2 / np.trace(product @ product)
    return table, None, np.trace(product) / (columns * (rows - 1)), df
