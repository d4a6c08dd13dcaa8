"""The model row by row, for residuals, plots and predictions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bvc._design.assembly.fixed_part import indicator_columns
from bvc._design.record import Design, Rows
from bvc._design.rows.columns import label_texts
from bvc._support.arrays import Array, Matrix, side_by_side
from bvc._support.covariances import entry_places, root
from bvc._support.errors import MethodError, check_choice


def require_rows(design: Design) -> Rows:
    """The single observations; a model from cell means or from a Dask frame has none."""
    if design.rows is None:
        raise MethodError(
            "This needs the single observations, and the model holds only cell summaries. "
            "Declare it on a DataFrame or a file of rows."
        )
    return design.rows


def trait_number(design: Design, name: str | None) -> int:
    """The place of a trait; by default the first."""
    names = [trait.name for trait in design.traits]
    check_choice("trait", names[0] if name is None else name, names)
    return 0 if name is None else names.index(name)


@dataclass(frozen=True, eq=False)
class RowTerms:
    """Rows in the terms of a model: its own, or new ones.

    Attributes
    ----------
    codes : each row's level of each factor; unseen labels follow the known ones
    matrix : every coded column of X, in the user's units
    offset, slopes, weights, trials : as in `Rows`
    labels : for new rows, the labels behind those codes
    """

    codes: dict[str, Array]
    matrix: Matrix
    offset: Array | None
    slopes: Array | None
    weights: Array | None
    labels: dict[str, pd.Index] | None = None
    trials: Array | None = None

    def fixed_values(self, design: Design, coefficients: Array) -> Array:
        """X beta and the offset, (traits, rows, S), from coefficients (p, S)."""
        parts = zip(design.traits, design.by_trait(coefficients, 0), strict=True)
        values = np.array([self.matrix[:, trait.fixed.kept] @ beta for trait, beta in parts])
        return values if self.offset is None else values + self.offset[:, None]

    def columns_of(self, design: Design, index: int) -> Array:
        """The columns of a term as the formula writes them, for one trait, (rows, q / traits)."""
        ones = np.ones((self.matrix.shape[0], 1))
        if self.slopes is None:
            return ones
        return np.hstack([ones, self.slopes])[:, design.terms[index].within.sources]

    def add_effects(self, design: Design, index: int, effects: Array, values: Array) -> None:
        """Add to `values` (traits, rows, S) a term's part, from each row's own effects (q, rows, S)."""
        columns = self.columns_of(design, index)
        for place, trait in enumerate(design.terms[index].within.traits):
            values[trait] += columns[:, place % columns.shape[1], None] * effects[place]

    def residual_covariances(self, design: Design, variances: Array) -> tuple[Array, Array]:
        """The residual's covariances (groups, S, traits, traits) at a weight of 1, and each row's group.

        `variances` (P, S) are the working parameters in the user's units.
        """
        first, by = design.parameters.residual, design.formula.residual_by
        entries = design.to_formula[first:] @ variances
        if by:
            return entries[:, :, None, None], self.codes[by]
        one_group = np.zeros(self.matrix.shape[0], dtype=int)
        return entries.T[None][..., entry_places(len(design.traits))], one_group

    def observe(self, design: Design, fitted: Array, variances: Array, rng: np.random.Generator) -> Array:
        """A draw of the response about the linear predictor `fitted`, (traits, rows, S)."""
        if self.trials is not None:
            return design.family.draw(fitted, self.trials[:, None], rng)
        covariances, group = self.residual_covariances(design, variances)
        normals = rng.standard_normal((len(design.traits), len(group), variances.shape[1]))
        if len(normals) == 1:
            noise = np.sqrt(covariances[..., 0, 0])[group] * normals
        else:
            noise = np.einsum("sab,brs->ars", root(covariances[0]), normals)
        return fitted + (noise if self.weights is None else noise / np.sqrt(self.weights)[:, None])


def observed_rows(design: Design) -> RowTerms:
    """The model's own rows."""
    rows = require_rows(design)
    codes = {name: factor.codes[rows.cell] for name, factor in design.factors.items()}
    _, plain = indicator_columns(design.coding, codes, len(rows.cell), design.fixed.contrasts)
    matrix = side_by_side([plain, rows.covariates])
    return RowTerms(codes, matrix, rows.offset, rows.slopes, rows.weights, trials=rows.trials)


def observed_matrix(design: Design) -> Matrix:
    """The kept columns of X, in the user's units, for the rows of a model with one trait."""
    return observed_rows(design).matrix[:, design.fixed.kept]


def fitted_values(design: Design, coefficients: Array, effects: list[Array]) -> Array:
    """X beta + Z u and the offset, (traits, N, S), from (p, S) and each term's (q d, S); in user units."""
    rows, cell = observed_rows(design), require_rows(design).cell
    fitted = rows.fixed_values(design, coefficients)
    for index, (term, values) in enumerate(zip(design.terms, effects, strict=True)):
        rows.add_effects(design, index, term.columns_by_group(values)[:, term.codes[cell]], fitted)
    return fitted


def mean_values(design: Design, coefficients: Array) -> Array:
    """Each trait's mean of X beta and the offset over its rows, (..., traits), from coefficients (..., p)."""
    formula = design.formula
    if not (formula.offsets or formula.weights or formula.known_variance or len(formula.traits) > 1):
        return (coefficients @ design.column_means)[..., None]
    rows, has = observed_rows(design), require_rows(design).has_trait
    shares = (has / has.sum(axis=0)).T
    parts = zip(design.traits, shares, design.by_trait(coefficients, -1), strict=True)
    means = np.stack([beta @ (row @ rows.matrix)[trait.fixed.kept] for trait, row, beta in parts], axis=-1)
    return means if rows.offset is None else means + shares @ rows.offset


def fixed_variances(design: Design, coefficients: Array) -> Array:
    """Each trait's sample variance of X beta over its rows, (..., traits), from coefficients (..., p)."""
    formula, variances = design.formula, []
    for number, beta in enumerate(design.by_trait(coefficients, -1)):
        trait = design.traits[number]
        if formula.weights or formula.known_variance:  # the reduced rows are weighted
            has = require_rows(design).has_trait[:, number]
            columns, ones = observed_rows(design).matrix[has][:, trait.fixed.kept], np.ones(has.sum())
        else:
            columns, ones = trait.fixed.raw[:, trait.fixed.kept], trait.ones
        count, means = ones @ ones, columns.T @ ones / (ones @ ones)
        if isinstance(columns, np.ndarray):
            columns, means = columns - np.outer(ones, means), 0 * means
        flat = beta.reshape(int(np.prod(beta.shape[:-1])), beta.shape[-1])
        squares = ((flat @ (columns.T @ columns)) * flat).sum(axis=1) - count * (flat @ means) ** 2
        variances.append(np.maximum(squares, 0.0).reshape(beta.shape[:-1]) / (count - 1))
    return np.stack(variances, axis=-1)


def residual_sds(design: Design, variances: Array) -> Array:
    """The residual SD of each observed value, trait after trait, at working parameters in user units."""
    rows, has = observed_rows(design), require_rows(design).has_trait
    covariances, group = rows.residual_covariances(design, variances[:, None])
    diagonal = covariances[:, 0].diagonal(axis1=1, axis2=2)[group].T
    return np.sqrt(diagonal if rows.weights is None else diagonal / rows.weights)[has.T]


def net_response(design: Design) -> Array:
    """The response less any offset, (N, traits); or the proportion of successes; or the count's rate."""
    rows = require_rows(design)
    values = rows.response.reshape(len(rows.cell), -1)
    offset = 0.0 if rows.offset is None else rows.offset[:, None]
    if rows.trials is None:
        return values - offset
    return values / (rows.trials[:, None] if design.family.has_trials else np.exp(offset))


def net_response_name(design: Design) -> str:
    """What `net_response` is, for a response that is not normal."""
    response = design.formula.response
    if not design.family.has_trials:
        return response.name + " per unit of exposure" * bool(design.formula.offsets)
    success = require_rows(design).success
    events = (
        " and ".join(response.expression.arguments[0].columns())
        if response.expression.head == "cbind"
        else response.name
    )
    return f"Proportion of {events}" + (f" = {success}" if success else "")


def labelled_response(design: Design, trait: str | None) -> pd.Series:
    """One trait's `net_response`, indexed by the labels of all factors."""
    rows = require_rows(design)
    index = pd.MultiIndex(
        [label_texts(factor.labels) for factor in design.factors.values()],
        [factor.codes[rows.cell] for factor in design.factors.values()],
        names=list(design.factors),
    )
    return pd.Series(net_response(design)[:, trait_number(design, trait)], index).dropna()


def cell_table(design: Design) -> pd.DataFrame:
    """Count, mean and SD of each filled cell, indexed by its labels."""
    if not design.has_mean_squares and (
        design.rows is not None or len(design.traits) > 1 or design.formula.weights
    ):
        return _cells_from_rows(design)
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


def _cells_from_rows(design: Design) -> pd.DataFrame:
    rows, traits, values = require_rows(design), design.traits, net_response(design)
    keys = [
        pd.Series(pd.Categorical.from_codes(factor.codes[rows.cell], label_texts(factor.labels)), name=name)
        for name, factor in design.factors.items()
    ]
    tables = {
        trait.name: pd.Series(readings)
        .groupby(keys or np.zeros(len(readings), int), observed=True)
        .agg(count="count", mean="mean", sd="std")
        for trait, readings in zip(traits, values.T, strict=True)
    }
    table = pd.concat(tables, names=["trait"]) if len(traits) > 1 else tables[traits[0].name]
    return table[table["count"] > 0]
