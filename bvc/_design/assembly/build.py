"""Assemble a design from rows, from published cell summaries, or from a table of cells."""

from __future__ import annotations

import numbers
from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd

from bvc._design.assembly.fixed_part import fixed_part, nested_contrasts, reduce_rows
from bvc._design.assembly.memberships import Relations
from bvc._design.assembly.random_part import nesting, random_terms, restrict
from bvc._design.assembly.structured import assemble_structured
from bvc._design.checks import support
from bvc._design.formula.expression import Expression
from bvc._design.formula.parts import Formula
from bvc._design.record import Design, Rows
from bvc._design.rows.cell_rows import GROUP, CellRows, rotate_rows
from bvc._design.rows.cells import Cells, tabulate
from bvc._design.rows.coding import CodedColumn, Coding
from bvc._design.rows.columns import Binding, Columns, Factor, bind, extract
from bvc._design.rows.events import read_events, two_value_cautions
from bvc._design.rows.residual_groups import code_sizes, group_codes
from bvc._design.terms import Residual
from bvc._structures.covariances.residual_groups import ResidualGroups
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
    if formula.family:
        return _design_from_events(binding, frame, relations)
    columns = extract(binding, frame, learned)
    cautions = dropped_rows(len(frame), len(columns.response), columns.missing)
    cautions += two_value_cautions(formula, columns.response)
    coding = coding_for(binding, {name: factor.labels for name, factor in columns.factors.items()})
    index = frame.index[columns.complete] if columns.missing else frame.index
    if formula.structures:
        named, (slopes, covariates), table, cell = rotate_columns(coding, columns)
        rows = Rows(
            cell,
            columns.response.copy(),
            covariates,
            index,
            columns.offset,
            slopes,
            columns.weights,
            covariate_means=columns.means,
        )
        return assemble_structured(coding, table, named, cautions, learned, rows, relations)
    numeric, covariates, cells, cell = tabulate_columns(coding, columns)
    rows = Rows(
        cell, columns.response.copy(), covariates, index, columns.offset, covariate_means=columns.means
    )
    del columns
    return assemble(coding, cells, numeric, restricted, cautions, learned, rows)


def _design_from_events(binding: Binding, frame: pd.DataFrame, relations: Relations | None) -> Design:
    """The terms and X are those of a normal model whose variances are known to be 1. Only `Rows` holds y."""
    learned: dict[Expression, Array] = {}
    found = read_events(binding, frame, learned)
    columns, index = found.columns, frame.index[found.columns.complete]
    cautions = dropped_rows(len(frame), len(index) + found.without_trials, columns.missing)
    coding = coding_for(binding, {name: factor.labels for name, factor in columns.factors.items()})
    blank = replace(columns, response=np.zeros(len(index)), offset=None)
    named, (slopes, covariates), table, cell = rotate_columns(coding, blank)
    rows = Rows(
        cell,
        columns.response,
        covariates,
        index,
        columns.offset,
        slopes,
        None,
        found.trials,
        found.success,
        columns.means,
    )
    return assemble_structured(coding, table, named, [*cautions, *found.cautions], learned, rows, relations)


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
    if formula.structures:
        named, _, table, _ = rotate_columns(coding, columns, counts)
        ((group, triangle),) = table.pooled.items()
        error = np.sqrt(squares.sum()) * np.eye(len(table.shift))[-1]
        table = replace(table, pooled={group: np.vstack([triangle, error])})
        return assemble_structured(coding, table, named, [], {}, None, relations)
    numeric, _, cells, cell = tabulate_columns(coding, columns, counts)
    pooled = np.zeros((1, len(cells.shift)))
    pooled[0, -1] = np.sqrt(squares.sum())
    assert cells.response_ss is not None
    by_cell = cells.response_ss + np.bincount(cell, squares) if isinstance(within_ss, str) else None
    cells = replace(cells, within=np.vstack([cells.within, pooled]), response_ss=by_cell)
    return assemble(coding, cells, numeric, restricted, [], {}, None)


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


def tabulate_columns(
    coding: Coding, columns: Columns, weights: Array | None = None
) -> tuple[list[CodedColumn], Array, Cells, Array]:
    """The covariate columns' names and values, the cells, and each row's cell."""
    codes = _level_codes(coding, columns)
    numeric, covariates = coding.covariate_columns(codes, columns.covariates, len(columns.response))
    values = np.empty((len(covariates), len(numeric) + 1), order="F")
    values[:, :-1], values[:, -1] = covariates, columns.net_response
    sizes = {name: len(labels) for name, labels in coding.levels.items()}
    return numeric, covariates, *tabulate(codes, sizes, values, weights)


def rotate_columns(
    coding: Coding, columns: Columns, counts: Array | None = None
) -> tuple[tuple[list[list[CodedColumn]], list[CodedColumn]], tuple[Array, Array], CellRows, Array]:
    """The same for a structured model. The names and the values are of the slopes and the covariates."""
    codes, sizes, rows = _level_codes(coding, columns), code_sizes(coding), len(columns.response)
    numeric, covariates = coding.covariate_columns(codes, columns.covariates, rows)
    of_terms, slopes = coding.slope_columns(codes, columns.covariates, rows)
    traits = columns.net_response.reshape(rows, -1)
    codes[GROUP] = group_codes(coding, codes, traits)
    table, cell = rotate_rows(codes, sizes, (slopes, covariates, traits), columns.weights, counts)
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
    cells: Cells,
    numeric: list[CodedColumn],
    restricted: bool,
    cautions: list[BvcWarning],
    learned: dict[Expression, Array],
    rows: Rows | None,
) -> Design:
    """Build and check the design for a table of cells."""
    formula, n = coding.binding.formula, int(cells.counts.sum())
    name = formula.response.name
    support.refuse_constant_response(name, cells)
    reduced = reduce_rows(cells)
    terms = random_terms(coding, cells, len(reduced.values))
    nested, mixing = nesting(terms), np.eye(len(terms))
    if restricted:
        terms, mixing = restrict(coding, cells.codes, terms)
    contrasts = nested_contrasts(coding, cells, terms) if restricted else {}
    fixed, ols, residual = fixed_part(coding, cells, reduced, numeric, contrasts)

    scale, rounding = support.response_scale(
        name, cells, n, fixed.rank, ols, residual @ residual + reduced.pure_ss
    )
    residual /= scale
    cell_ss = None if cells.response_ss is None else cells.response_ss / scale**2
    design = Design(
        formula=formula,
        restricted=restricted,
        coding=coding,
        learned=learned,
        n=n,
        counts=cells.counts,
        factors={factor: Factor(cells.codes[factor], labels) for factor, labels in coding.levels.items()},
        terms=tuple(terms),
        nested=nested,
        mixing=mixing,
        fixed=fixed,
        y=residual,
        ols=ols / scale,
        shift=float(cells.shift[-1]) if fixed.has_constant else 0.0,
        scale=scale,
        residual=Residual(
            ResidualGroups.single(n, len(residual)), reduced.pure_ss / scale**2, n - len(residual), cell_ss
        ),
        rows=rows,
    )
    del reduced
    support.refuse_absorbed_terms(design)
    guess = support.residual_guess(design, 2 * rounding / scale)
    confounded = support.confounded_components(design)
    groups = replace(design.groups, guesses=np.array([guess or 1.0]))
    judged = replace(design.residual, groups=groups, guess=guess or 1.0, is_zero=not guess)
    design = replace(design, residual=judged, confounded=confounded)
    return replace(design, cautions=(*cautions, *support.design_cautions(design)))
