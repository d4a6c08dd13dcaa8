"""Assemble the design of a model with any of `Formula.structures`."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

import numpy as np
from scipy import linalg, sparse

from bvc._design.assembly.fixed_part import Reduced, fixed_part
from bvc._design.assembly.memberships import (
    Relations,
    in_cheapest_forms,
    refuse_unrelated,
    row_squares,
    shared_groupings,
    with_memberships,
)
from bvc._design.assembly.random_part import intercept_term, nesting
from bvc._design.assembly.slopes import SlopeRows, with_columns
from bvc._design.checks import structures, support
from bvc._design.composition import Composition, Slope
from bvc._design.formula.expression import Expression
from bvc._design.record import Design, Fixed, Rows, Trait
from bvc._design.rows.cells import CellRows, Cells
from bvc._design.rows.coding import MAX_PARAMETERS, CodedColumn, Coding, distinct_slopes
from bvc._design.rows.columns import Factor, label_texts
from bvc._design.rows.observations import observed_matrix
from bvc._design.rows.residual_groups import WideRows, residual_groups, wide_rows
from bvc._design.terms import Residual, Term
from bvc._support.arrays import Array, Matrix, row_norms, side_by_side
from bvc._support.covariances import congruence, triangle_of
from bvc._support.errors import BvcWarning, DataError, FormulaError, listing


def assemble_structured(
    coding: Coding,
    table: CellRows,
    columns: tuple[list[list[CodedColumn]], list[CodedColumn]],
    cautions: list[BvcWarning],
    learned: dict[Expression, Array],
    rows: Rows | None,
    relations: Relations | None = None,
) -> Design:
    """Build and check the design. `columns` are those of each random term, and the covariates' in X."""
    formula, (of_terms, numeric) = coding.binding.formula, columns
    wide = wide_rows(coding, table)
    traits, residuals, fits = zip(
        *(_trait(coding, table, wide, numeric, number) for number in range(len(formula.traits))), strict=True
    )
    scales, y = np.array([trait.scale for trait in traits]), np.concatenate(residuals)
    scale = float(scales[0]) if len(traits) == 1 else 1.0
    groups = residual_groups(coding, table, wide, scales)

    groupings, grouping_of = _groupings(coding, table, len(y), relations or {})
    structures.refuse_constant_slopes(formula, table, of_terms, [groupings[k] for k in grouping_of])
    slopes = distinct_slopes(of_terms)
    shifts = {column.name: float(shift) for column, shift in zip(slopes, table.shift[1:], strict=False)}
    slope_rows = [_slope_rows(table, wide, traits, number, scale) for number in range(len(traits))]
    by_grouping = [_counted_by(term, slope_rows, table, wide, rows) for term in groupings]
    built = [
        with_columns(groupings[grouping], bar, term_columns, shifts, by_grouping[grouping])
        for grouping, bar, term_columns in zip(grouping_of, formula.random, of_terms, strict=True)
    ]
    nested = nesting(groupings)
    design = Design(
        formula=formula,
        restricted=False,
        coding=coding,
        learned=learned,
        n=int(groups.rows_of_variance.sum()),
        counts=table.counts,
        factors={name: Factor(table.codes[name], labels) for name, labels in coding.levels.items()},
        terms=tuple(term for term, _ in built),
        nested=nested[np.ix_(grouping_of, grouping_of)],
        mixing=np.eye(len(built)),
        fixed=traits[0].fixed if len(traits) == 1 else _fixed_of_all_traits(traits),
        y=y,
        ols=np.concatenate(fits),
        shift=traits[0].shift,
        scale=scale,
        residual=Residual(groups),
        rows=rows,
        fitted_traits=traits,
    )
    _refuse_parameters(design)
    working = [columns for _, columns in built]
    composition = _composition(design, groupings, nested, grouping_of, working, slopes, shifts, slope_rows)
    if formula.has_memberships:
        roots = [[counted[number].on_diagonal for counted in by_grouping] for number in range(len(traits))]
        composition = replace(composition, roots=np.array(roots))
    design = replace(design, composition=composition)
    support.refuse_too_few_levels(design)
    doubts = structures.judge_traits(design, table.are_two_counts)
    structures.refuse_unidentified(design)
    design = replace(design, residual=structures.judged_residual(design))
    doubts += [*support.design_cautions(design), *structures.structure_cautions(design, table.are_two_counts)]
    return replace(design, cautions=(*cautions, *doubts))


def _trait(
    coding: Coding, table: CellRows, wide: WideRows, numeric: list[CodedColumn], number: int
) -> tuple[Trait, Array, Array]:
    """One trait's own fixed part; then its least-squares residuals and coefficients, in its own unit."""
    name, count = coding.binding.formula.traits[number].name, wide.has.shape[1]
    in_cells, in_rows = wide.has[wide.cell_group, number], wide.is_observed[:, number]
    wanted = [*range(table.leading, len(table.shift) - count), len(table.shift) - count + number]
    ones, values = wide.values[in_rows, 0], wide.values[in_rows][:, wanted]
    shift, roots = table.shift[wanted], ones[: in_cells.sum()]
    codes = {factor: levels[in_cells] for factor, levels in table.factor_codes.items()}
    cells = Cells(codes, roots**2, shift, values[: len(roots)] / roots[:, None], values[len(roots) :])
    is_normal = coding.binding.formula.family is None
    if is_normal:
        support.refuse_constant_response(name, cells, exactly=False)
    fixed, ols, residual = fixed_part(coding, cells, Reduced(values, 0.0), numeric, {})
    rows = int(table.counts[in_cells].sum())
    squares = float(residual @ residual)
    scale = support.response_scale(name, cells, rows, fixed.rank, ols, squares)[0] if is_normal else 1.0
    trait = Trait(name, scale, float(shift[-1]) if fixed.has_constant else 0.0, fixed, ones)
    return trait, residual / scale, ols / scale


def _fixed_of_all_traits(traits: tuple[Trait, ...]) -> Fixed:
    """The fixed part of all traits: each has its own rows and its own coefficients."""
    parts = [trait.fixed for trait in traits]

    def diagonal(blocks: list[Matrix]) -> Matrix:
        return side_by_side([sparse.block_diag(list(map(sparse.csr_array, blocks)), format="csr")])

    firsts = np.cumsum([0, *(len(part.columns) for part in parts)])
    return Fixed(
        columns=tuple(
            replace(column, name=f"{trait.name}:{column.name}")
            for trait in traits
            for column in trait.fixed.columns
        ),
        raw=diagonal([part.raw for part in parts]),
        centres=np.concatenate([part.centres for part in parts]),
        kept=np.concatenate([first + part.kept for first, part in zip(firsts, parts, strict=False)]),
        basis=diagonal([part.basis for part in parts]),
        whitener=diagonal([part.whitener for part in parts]),
        large_factor=np.empty(0, dtype=int),
        to_raw=diagonal([trait.scale * trait.fixed.to_raw for trait in traits]),
        offset=np.concatenate([part.offset for part in parts]),
        log_det=sum(trait.fixed.log_det + trait.fixed.rank * np.log(trait.scale) for trait in traits),
        has_constant=all(part.has_constant for part in parts),
        contrasts={},
        noise=np.concatenate([part.noise for part in parts]),
        imprecise=tuple(dict.fromkeys(name for part in parts for name in part.imprecise)),
    )


def _groupings(
    coding: Coding, table: CellRows, reduced_rows: int, relations: Relations
) -> tuple[list[Term], list[int]]:
    """The distinct groupings, each as its random intercept; and the grouping of each term."""
    bars = coding.binding.formula.random
    distinct, groupings = list(dict.fromkeys(bar.grouping for bar in bars)), []
    cells = (table.codes, coding.levels, table.weights)
    for grouping in distinct:
        bar = next(bar for bar in bars if bar.grouping == grouping)
        term = intercept_term(coding, table.codes, table.counts, bar, reduced_rows)
        known = relations.get(bar.name)
        groupings.append(with_memberships(term, bar, cells, known) if bar.overlay or known else term)
    refuse_unrelated(groupings)
    groupings = in_cheapest_forms(groupings, coding.binding.formula, len(table.pooled))
    return groupings, [distinct.index(bar.grouping) for bar in bars]


def _counted_by(
    grouping: Term, traits: list[SlopeRows], table: CellRows, wide: WideRows, rows: Rows | None
) -> list[SlopeRows]:
    """Each trait's columns, with `on_diagonal` for this grouping."""
    if grouping.memberships is None:
        return traits
    cell, columns = table.cell, table.values[:, : table.leading]
    if rows is not None and rows.slopes is not None and rows.weights is not None:  # the table's are weighted
        cell, columns = rows.cell, np.column_stack([np.ones(len(rows.cell)), rows.slopes])
        columns -= table.shift[: table.leading]
    counted = []
    for trait, has_trait in zip(traits, wide.has[wide.cell_group].T, strict=True):
        shares = row_squares(grouping, has_trait, table.counts) * has_trait / trait.count
        weighted = np.vstack([columns * np.sqrt(shares)[cell, None], np.zeros_like(trait.root)])
        counted.append(replace(trait, on_diagonal=triangle_of(weighted)))
    return counted


def _slope_rows(
    table: CellRows, wide: WideRows, traits: tuple[Trait, ...], number: int, scale: float
) -> SlopeRows:
    in_groups, width = wide.has[:, number], table.leading
    triangles = [
        table.unweighted[key] for key, has in zip(sorted(table.unweighted), in_groups, strict=True) if has
    ]
    count = float(table.counts[in_groups[wide.cell_group]].sum())
    root = np.linalg.qr(np.vstack([*triangles, np.zeros((width, width))]), mode="r") / np.sqrt(count)
    observed = np.flatnonzero(wide.is_observed[: len(table.cell), number])
    rows = sum(len(trait.ones) for trait in traits[:number]) + np.arange(len(observed))
    name = traits[number].name if len(traits) > 1 else ""
    return SlopeRows(
        name,
        traits[number].scale / scale,
        count,
        root,
        root,
        rows,
        table.cell[observed],
        wide.values[observed, :width],
    )


def _refuse_parameters(design: Design) -> None:
    parameters = design.parameters
    if twice := [name for name, count in Counter(parameters.names).items() if count > 1]:
        raise FormulaError(
            f"The formula gives {listing(twice)} twice. A term has an intercept unless it starts with 0 +, "
            "as in (1|group) + (0 + x|group)."
            + " For a permanent environment beside related levels, group by a copy of the column."
            * bool(design.formula.related)
        )
    if len(parameters) > MAX_PARAMETERS:
        raise DataError(
            f"The model has {len(parameters):,} variances and covariances; the limit is {MAX_PARAMETERS}. "
            "Use || in place of |, or pool levels of residual_by."
        )


def _composition(
    design: Design,
    groupings: list[Term],
    nested: Array,
    grouping_of: list[int],
    working_columns: list[Array],
    slopes: list[CodedColumn],
    shifts: dict[str, float],
    slope_rows: list[SlopeRows],
) -> Composition:
    formula, parameters, groups = design.formula, design.parameters, design.groups
    working = np.zeros((len(parameters), 1 + len(slopes)))
    for index, columns in enumerate(working_columns):
        working[design.variances_of(index)] = columns
    owners = np.array([*grouping_of, len(groupings)])[parameters.owners]
    maps = [congruence(term.within.to_formula, term.within.is_correlated) for term in design.terms]
    scales = np.array([trait.scale for trait in slope_rows])
    of_residual = congruence(np.diag(scales)) if len(scales) > 1 else np.eye(len(groups.parameters))
    formula_map = linalg.block_diag(*maps, groups.mean_weight * of_residual)

    residual_rows = formula_map[parameters.residual :][: len(groups.rows_of_variance)]
    if len(scales) == 1:
        residual_rows = (groups.rows_of_variance / design.n @ residual_rows)[None]
    if formula.known_variance:
        residual_rows = residual_rows * _typical_variance(design)
    measures = {"weights": formula.weights, "known_variance": formula.known_variance}
    residual_column = {role: part.name for role, part in measures.items() if part}
    residual_column |= {"residual_by": formula.residual_by} if formula.residual_by else {}
    factors = [
        *(name for column in slopes for name, _ in column.levels),
        *filter(None, [formula.residual_by]),
    ]
    return Composition(
        parameters=parameters,
        traits=tuple(trait.name for trait in slope_rows if trait.name),
        groupings=tuple(term.name for term in groupings),
        shared=shared_groupings(groupings, nested),
        formula_map=formula_map,
        slopes=tuple(map(Slope.of, slopes)),
        shift=np.array(list(shifts.values())),
        roots=np.array([trait.root for trait in slope_rows]),
        working=working,
        trait_of=design.trait_of,
        grouping_of=owners,
        residual_parts=residual_rows,
        labels={name: label_texts(design.factors[name].labels) for name in factors},
        residual_column=residual_column,
        learned=design.learned,
        link=formula.family.link if formula.family else None,
    )


def _typical_variance(design: Design) -> float:
    """Higgins and Thompson's (2002) (N - p) / tr P, with P at the known variances alone."""
    assert design.rows is not None and design.rows.weights is not None
    fixed, weights = design.fixed, design.rows.weights
    orthonormal = observed_matrix(design) @ fixed.to_raw @ fixed.whitener
    leverages = row_norms(orthonormal) ** 2 * weights / design.groups.mean_weight
    return float((design.n - fixed.rank) / (weights @ (1 - leverages)))
