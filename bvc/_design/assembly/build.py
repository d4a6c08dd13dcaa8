"""Assemble a design from rows, from published cell summaries, or from a table of cells."""

from __future__ import annotations

import numbers
from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd

from bvc._design.assembly.mean_squares import assemble_for_mean_squares
from bvc._design.assembly.memberships import Relations
from bvc._design.assembly.structured import assemble_structured
from bvc._design.formula.expression import Expression
from bvc._design.formula.parts import Formula
from bvc._design.record import Design, Rows
from bvc._design.rows.cells import GROUP, CellRows, reduce_to_cells
from bvc._design.rows.coding import CodedColumn, Coding
from bvc._design.rows.columns import Binding, Columns, bind, extract
from bvc._design.rows.residual_groups import code_sizes, group_codes
from bvc._design.rows.response import read_response
from bvc._support.arrays import Array
from bvc._support.errors import BvcWarning, DataError, DataWarning, FormulaError
from bvc._tables import match_column
from bvc._tables.frames import as_numbers


def design_from_rows(
    formula: Formula, frame: pd.DataFrame, restricted: bool, relations: Relations | None = None
) -> Design:
    """The design for a table with one row per observation."""
    binding = bind(formula, frame)
    learned: dict[Expression, Array] = {}
    response = read_response(binding, frame, learned)
    columns = response.columns
    index = frame.index if columns.complete.all() else frame.index[columns.complete]
    cautions = dropped_rows(len(frame), len(index) + response.without_trials, columns.missing)
    coding = coding_for(binding, {name: factor.labels for name, factor in columns.factors.items()})
    named, (slopes, covariates), table, cell = reduce_columns(coding, response.as_normal)
    rows = Rows(
        cell=cell,
        response=columns.response.copy(),
        covariates=covariates,
        index=index,
        offset=columns.offset,
        slopes=slopes,
        weights=columns.weights,
        trials=response.trials,
        success=response.success,
        covariate_means=columns.means,
        recorded=columns.recorded,
    )
    cautions += response.cautions
    del columns, response
    return assemble(coding, table, named, restricted, cautions, learned, rows, relations)


def design_from_cells(
    formula: Formula,
    frame: pd.DataFrame,
    count: str,
    within_ss: float | str | None,
    restricted: bool,
    relations: Relations,
) -> Design:
    """The design for a table of cell counts and means."""
    if formula.response.expression.head != "column":
        raise FormulaError("With cell means the response must be a plain column: means do not transform.")
    if formula.whole_column_call:
        raise FormulaError(
            f"{formula.whole_column_call} needs the single rows. With cell means, compute that column first."
        )
    binding = bind(formula, frame)
    columns = extract(binding, frame, {})
    counts = as_numbers(frame[match_column(count, frame.columns)], count)
    invalid = ~(np.isfinite(counts) & (counts >= 0) & (counts == np.round(counts)))
    if invalid.any():
        row = int(np.argmax(invalid))
        raise DataError(
            f"{count!r} must hold whole counts, but is {counts[row]:g} at index {frame.index[row]}."
        )
    if (counts == 0).any():
        return design_from_cells(formula, frame[counts > 0], count, within_ss, restricted, relations)
    if columns.missing or not len(frame):
        raise DataError(
            f"The table of cells is empty or has missing values ({', '.join(columns.missing)}). The "
            "within-cell sum of squares belongs to all its cells, so none can be dropped. Complete the table."
        )
    squares = _within_squares(frame, within_ss, counts)
    coding = coding_for(binding, {name: factor.labels for name, factor in columns.factors.items()})
    named, _, table, cell = reduce_columns(coding, columns, counts)
    ((group, triangle),) = table.pooled.items()
    error = np.sqrt(squares.sum()) * np.eye(len(table.centres))[-1]
    assert table.response_ss is not None
    by_cell = table.response_ss + np.bincount(cell, squares) if isinstance(within_ss, str) else None
    table = replace(table, pooled={group: np.vstack([triangle, error])}, response_ss=by_cell)
    return assemble(coding, table, named, restricted, [], {}, None, relations)


def _within_squares(frame: pd.DataFrame, within_ss: float | str | None, counts: Array) -> Array:
    if isinstance(within_ss, str):
        squares = as_numbers(frame[match_column(within_ss, frame.columns)], within_ss)
        squares = np.where(np.isnan(squares) & (counts == 1), 0.0, squares)
        replicated = counts > 1
    elif isinstance(within_ss, numbers.Real):
        squares, replicated = np.array([float(within_ss)]), np.array([counts.max() > 1])
    else:
        raise DataError("within_ss must be the pooled within-cell sum of squares, or the name of a column.")
    if not np.all(np.isfinite(squares) & (squares >= 0)):
        raise DataError("within_ss must be finite and not negative.")
    if (squares[~replicated] > 0).any():
        raise DataError("within_ss is positive where the count is 1; a single row has no sum of squares.")
    return squares


def dropped_rows(total: int, kept: int, missing: Counter[str]) -> list[BvcWarning]:
    """The caution about incomplete rows. Refuses a table without a complete one."""
    detail = ", ".join(f"{name}: {count:,}" for name, count in missing.items())
    if not kept:
        reason = f"all {total:,} have a missing value ({detail})" if total else "the table is empty"
        raise DataError(f"No rows are left to fit: {reason}.")
    if kept == total:
        return []
    return [DataWarning(f"Dropped {total - kept:,} of {total:,} rows with a missing value ({detail}).")]


def coding_for(binding: Binding, levels: dict[str, pd.Index]) -> Coding:
    """The coding of the fixed part, whose factors need two levels each."""
    coding = Coding(binding, levels)
    for variable in coding.factors:
        if len(levels[variable.expression.value]) == 1:
            raise DataError(
                f"The fixed factor {variable.name} has only one level. Remove it from the formula."
            )
    return coding


def reduce_columns(
    coding: Coding, columns: Columns, counts: Array | None = None
) -> tuple[tuple[list[list[CodedColumn]], list[CodedColumn]], tuple[Array, Array], CellRows, Array]:
    """The names and the values of the slopes and the covariates; the table; and each row's cell."""
    codes, sizes, rows = _level_codes(coding, columns), code_sizes(coding), len(columns.response)
    numeric, covariates = coding.covariate_columns(codes, columns.covariates, rows)
    of_terms, slopes = coding.slope_columns(codes, columns.covariates, rows)
    traits = columns.net_response.reshape(rows, -1)
    codes[GROUP] = group_codes(coding, codes, traits)
    table, cell = reduce_to_cells(codes, sizes, (slopes, covariates, traits), columns.weights, counts)
    return (of_terms, numeric), (slopes, covariates), table, cell


def _level_codes(coding: Coding, columns: Columns) -> dict[str, Array]:
    """Each row's level of each factor, among those of all partitions."""
    codes = {}
    for name, factor in columns.factors.items():
        known = coding.levels[name]
        same = factor.labels is known
        codes[name] = (
            factor.codes if same else known.get_indexer(factor.labels).astype(np.int32)[factor.codes]
        )
    return codes


def assemble(
    coding: Coding,
    table: CellRows,
    named: tuple[list[list[CodedColumn]], list[CodedColumn]],
    restricted: bool,
    cautions: list[BvcWarning],
    learned: dict[Expression, Array],
    rows: Rows | None,
    relations: Relations | None = None,
) -> Design:
    """Build and check the design for a table of cells."""
    if coding.binding.formula.structures:
        return assemble_structured(coding, table, named, cautions, learned, rows, relations)
    return assemble_for_mean_squares(coding, table, named[1], restricted, cautions, learned, rows)
