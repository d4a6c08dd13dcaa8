"""The residual's groups, and the reduced rows that each trait has."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bvc._design.rows.cells import GROUP, CellRows, covariates_first, with_zero_constant
from bvc._design.rows.coding import Coding
from bvc._design.rows.columns import label_texts
from bvc._structures.covariances.residual_groups import ResidualGroups
from bvc._structures.parameters import Parameter
from bvc._structures.within.unstructured import matrix_parameters
from bvc._support.arrays import Array
from bvc._support.covariances import entry_places
from bvc._support.errors import DataError, listing

MAX_TRAITS = 15


def group_codes(coding: Coding, codes: dict[str, Array], traits: Array) -> Array:
    """Each row's level of `residual_by`; or else the traits that it has, as the bits of a number."""
    by = coding.binding.formula.residual_by
    if by or traits.shape[1] == 1:
        return codes[by] if by else np.broadcast_to(np.int32(1), len(traits))
    return (~np.isnan(traits) @ 2 ** np.arange(traits.shape[1])).astype(np.int32)


def code_sizes(coding: Coding) -> dict[str, int]:
    """The number of possible codes of each factor, and of the residual's groups."""
    formula, sizes = coding.binding.formula, {name: len(labels) for name, labels in coding.levels.items()}
    if len(formula.traits) > MAX_TRAITS:
        raise DataError(f"The model has {len(formula.traits)} traits; the limit is {MAX_TRAITS}.")
    return sizes | {GROUP: sizes[formula.residual_by] if formula.residual_by else 2 ** len(formula.traits)}


@dataclass(frozen=True, eq=False)
class WideRows:
    """The reduced rows, each still with all its traits. Those of `CellRows.values` come first.

    Attributes
    ----------
    values : the columns of `CellRows`, with the weights divided by their mean
    group, cell_group : the number of the group of each row, and of each cell
    has : which traits each group has, (G, T)
    freedom : as in `ResidualGroups`, by row and trait
    """

    values: Array
    group: Array
    cell_group: Array
    has: Array
    freedom: Array
    mean_weight: float

    @property
    def is_observed(self) -> Array:
        """Which traits each row has."""
        return self.has[self.group]


def wide_rows(coding: Coding, table: CellRows) -> WideRows:
    """Below the cells' rows come, for each group, those on which only X is not zero, and its pure error."""
    formula, keys = coding.binding.formula, np.array(sorted(table.pooled))
    count, cell_group = len(formula.traits), np.searchsorted(keys, table.codes[GROUP])
    has = (
        np.ones((len(keys), 1), bool) if formula.residual_by else (keys[:, None] >> np.arange(count)) % 2 > 0
    )
    if not has.any(axis=0).all():
        names = listing(formula.traits[trait].name for trait in np.flatnonzero(~has.any(axis=0)))
        raise DataError(f"The trait {names} has no value in any row that is used. Remove it from cbind().")
    left = np.bincount(cell_group, table.counts).astype(int) - np.bincount(cell_group[table.cell])
    pooled = [with_zero_constant(table.pooled[key]) for key in keys]
    lengths = np.sqrt(sum((part[:, :-count] ** 2).sum(axis=0) for part in (table.values, *pooled)))
    values, group, freedom = [table.values], [cell_group[table.cell]], [np.full((len(table.cell), count), -1)]
    for number in np.flatnonzero(left):
        rows, degrees = _pooled_rows(pooled[number], lengths, has[number], left[number])
        values.append(rows)
        group.append(np.full(len(rows), number))
        freedom.append(degrees)
    mean_weight = float(table.weights.sum() / table.counts.sum())
    stacked = np.vstack(values) / np.sqrt(mean_weight)
    return WideRows(stacked, np.concatenate(group), cell_group, has, np.vstack(freedom), mean_weight)


def _pooled_rows(triangle: Array, lengths: Array, has: Array, df: int) -> tuple[Array, Array]:
    traits = len(lengths) + np.flatnonzero(has)
    triangle, rank = covariates_first(triangle, lengths, df)
    pure = min(len(traits), df - rank)
    rows, freedom = np.zeros((rank + pure, triangle.shape[1])), np.full((rank + pure, len(has)), -1)
    rows[:rank] = triangle[:rank]
    error = np.vstack([triangle[rank:, traits], np.zeros((pure, len(traits)))])
    rows[rank:, traits] = np.linalg.qr(error, mode="r")[:pure] if pure else 0.0
    for row in range(pure):
        freedom[rank + row, np.flatnonzero(has)[: row + 1]] = [0] * row + [df - rank - row]
    return rows, freedom


def residual_groups(coding: Coding, table: CellRows, wide: WideRows, scales: Array) -> ResidualGroups:
    """The record, before its rows have been judged. `scales` are the traits' units."""
    formula, count = coding.binding.formula, len(scales)
    counts = np.bincount(wide.cell_group, table.counts)
    if formula.residual_by:
        labels = label_texts(coding.levels[formula.residual_by])
        _refuse_lone_rows(formula.residual_by, labels, counts)
        parameters = tuple(
            Parameter(f"{formula.residual_by}[{label}]|residual", "variance") for label in labels
        )
        places = np.arange(len(labels))[:, None, None]
    else:
        traits = tuple(trait.name for trait in formula.traits)
        names = tuple(f"{trait}|residual" for trait in traits) if count > 1 else ("residual",)
        parameters = matrix_parameters(names, traits, "residual")
        places = np.where(wide.has[:, :, None] & wide.has[:, None, :], entry_places(count), -1)
    trait, row = np.nonzero(wide.is_observed.T)
    number = np.full((count, len(wide.group)), -1)
    number[trait, row] = np.arange(len(row))
    observed, variances = counts @ wide.has, len(parameters) if formula.residual_by else count
    log_weights = table.log_weights - observed.sum() * np.log(wide.mean_weight)
    return ResidualGroups(
        parameters=parameters,
        places=places,
        counts=counts,
        group=wide.group[row],
        trait=trait,
        partners=np.where(number[:, row] >= 0, number[:, row], np.arange(len(row))),
        freedom=wide.freedom[row, trait],
        mean_weight=wide.mean_weight,
        log_weights=float(log_weights - (2 * observed @ np.log(scales) if count > 1 else 0.0)),
        known=float(1 / (wide.mean_weight * scales[0] ** 2))
        if formula.known_variance or formula.family
        else None,
        guesses=np.ones(variances),
        has_spare_rows=np.ones(variances, dtype=bool),
        is_tied=np.zeros(variances, dtype=bool),
    )


def _refuse_lone_rows(by: str, labels: list[str], counts: Array) -> None:
    if (counts < 2).any():
        raise DataError(
            f"A residual variance needs two rows or more, and {by} has only one row at "
            f"{listing(np.array(labels)[counts < 2], 6)}. Pool such a level with another, or remove its row."
        )
