"""Assemble the design of random intercepts and one residual variance, to which the moment methods apply too.

They need Z's columns as they are written, and the pure error as one sum of squares.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bvc._design.assembly.fixed_part import fixed_part, nested_contrasts, reduce_rows
from bvc._design.assembly.random_part import nesting, random_terms, restrict
from bvc._design.checks import support
from bvc._design.formula.expression import Expression
from bvc._design.record import Design, Rows
from bvc._design.rows.cells import CellRows, Cells
from bvc._design.rows.coding import CodedColumn, Coding
from bvc._design.rows.columns import Factor
from bvc._design.terms import Residual
from bvc._structures.covariances.residual_groups import ResidualGroups
from bvc._support.arrays import Array
from bvc._support.errors import BvcWarning


def assemble_for_mean_squares(
    coding: Coding,
    table: CellRows,
    numeric: list[CodedColumn],
    restricted: bool,
    cautions: list[BvcWarning],
    learned: dict[Expression, Array],
    rows: Rows | None,
) -> Design:
    """Build and check it. `numeric` are the covariates' columns in X."""
    (within,) = table.pooled.values()
    cells = Cells(table.factor_codes, table.counts, table.centres, table.means, within)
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
    cell_ss = None if table.response_ss is None else table.response_ss / scale**2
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
    support.refuse_too_few_levels(design)
    guess = support.residual_guess(design, 2 * rounding / scale)
    confounded = support.confounded_components(design)
    groups = replace(design.groups, guesses=np.array([guess or 1.0]))
    judged = replace(design.residual, groups=groups, guess=guess or 1.0, is_zero=not guess)
    design = replace(design, residual=judged, confounded=confounded)
    return replace(design, cautions=(*cautions, *support.design_cautions(design)))
