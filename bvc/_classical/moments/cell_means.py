"""The analyses of unweighted and of weighted cell means."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bvc._classical.moments.equations import Row, Table
from bvc._classical.moments.forms import Form, Piece, crossed_piece
from bvc._classical.moments.henderson import residual_row
from bvc._classical.moments.hierarchy import Hierarchy, require_factors_only
from bvc._classical.moments.projections import (
    Source,
    adjusted,
    fixed_sources,
    fixed_span,
    grouping,
    random_sources,
    residual_form,
    span_projector,
)
from bvc._design.record import Design
from bvc._design.rows.columns import label_texts
from bvc._support.arrays import Array, Matrix, dense, indicators, scale_rows, side_by_side
from bvc._support.errors import MethodError, listing, unknown
from bvc._support.subspaces import orthonormal, whitening

_MOST_DENSE_ENTRIES = 2e7


def unweighted_means(design: Design) -> Table:
    """The squares of each source's effects in the plain averages, scaled so that s_e has coefficient 1."""
    hierarchy = Hierarchy(design, "unweighted_means", "weighted_means or henderson3")
    if design.fixed.contrasts:
        raise MethodError(
            "unweighted_means is biased by a fixed factor nested in a random one. Use henderson3."
        )
    mean, cells = grouping(design, ()), hierarchy.group(design.factors)
    sources = hierarchy.sources + ([cells] if all(s.size < cells.size for s in hierarchy.sources) else [])
    # Each effect is a signed sum of the averages of the sources that it contains.
    signs: dict[Source, dict[Source, int]] = {mean: {mean: 1}}
    for source in sorted(sources, key=lambda each: each.size):
        effect = {source: 1}
        for other in filter(source.contains, signs):
            for part, sign in signs[other].items():
                effect[part] = effect.get(part, 0) - sign
        signs[source] = {part: sign for part, sign in effect.items() if sign}
    rows = []
    for source in sources:
        df = sum(sign * part.size for part, sign in signs[source].items())
        form = Form()
        if df > 0:
            form = _squared_effects(hierarchy, source, signs[source])
            form *= df / form.expectation(design)[design.parameters.residual]
        rows.append(Row(source.name, df, form, source.term))
    error, df = Form(within=1.0), design.residual.pure_df
    if len(sources) > len(hierarchy.sources):
        lack_of_fit = rows.pop()
        error, df = error + lack_of_fit.form, df + lack_of_fit.df
    table = Table(design, [*rows, residual_row(design, error, df)], projectors=False, unweighted=True)
    _require_invariant(table)
    return table


def _squared_effects(hierarchy: Hierarchy, source: Source, signs: dict[Source, int]) -> Form:
    parts = sorted(signs, key=lambda part: -part.size)
    means = {part: hierarchy.averaging(part) for part in parts}
    spread = {part: indicators(part.codes[source.members], part.size) for part in parts}
    pieces = {Piece(means[part], spread[part].sum(axis=0)): float(signs[part] ** 2) for part in parts}
    for large, small in itertools.combinations(parts, 2):
        meeting = means[large] @ (spread[large].T @ spread[small])
        pieces[crossed_piece(meeting, means[small])] = float(signs[large] * signs[small])
    return Form(pieces)


def _require_invariant(table: Table) -> None:
    fixed = table.design.fixed
    probe = fixed.basis @ np.cos(np.arange(fixed.rank) + 0.5)
    for row in table.rows:
        if (
            row.component is not None
            and np.abs(row.form.apply(probe)).max() > 1e-8 * np.abs(probe).max() + 1e-300
        ):
            raise MethodError(
                f"With unweighted_means, the fixed effects enter the row of {row.name}. Use henderson3."
            )


def weighted_means(design: Design, contrasts: Mapping[str, Any] | None = None) -> Table:
    """Yates' weighted squares of means, in the contrast form of Bush and Anderson."""
    require_factors_only(design, "weighted_means")
    sources, mean = [*fixed_sources(design), *random_sources(design)], grouping(design, ())
    if contrasts is not None and not isinstance(contrasts, Mapping):
        raise MethodError("contrasts must map a term's name to its list of contrasts.")
    for name in contrasts or {}:
        if name not in [source.name for source in sources]:
            raise MethodError(unknown("term in contrasts", name, [source.name for source in sources]))
    roots, rows = design.ones[:, None], []
    for source in sources:
        others = [mean, *(other for other in sources if other is not source and not other.contains(source))]
        others += [] if source.term is None else [fixed_span(design)]
        if source.size == len(roots) and source.name not in (contrasts or {}):
            form, df = adjusted(design, source, others)
        else:
            if len(roots) * sum(s.columns.shape[1] for s in (source, *others)) > _MOST_DENSE_ENTRIES:
                raise MethodError(f"{source.name} has too many levels for weighted_means. Use henderson3.")
            removed = scale_rows(1 / design.ones, side_by_side([other.columns for other in others]))
            if contrasts and source.name in contrasts:
                given = _given_contrasts(
                    design, source.name, contrasts[source.name], orthonormal(dense(removed))
                )
                form, df = span_projector(orthonormal(given / roots))
            else:
                form, df = _contrasts_form(design, scale_rows(1 / design.ones, source.columns), removed)
        rows.append(Row(source.name, df, form, source.term))
    return Table(design, [*rows, residual_row(design, *residual_form(design))], projectors=True)


def _contrasts_form(design: Design, tested: Matrix, removed: Matrix) -> tuple[Form, int]:
    """The test of the contrasts among cell means that `tested` adds to `removed`. Both are unweighted."""
    whitener = whitening(dense(removed.T @ removed))
    explained = whitener @ (dense(tested.T @ removed) @ whitener).T
    columns, count = scale_rows(1 / design.ones, side_by_side([tested, removed])), tested.shape[1]
    gram = columns.T @ columns
    images = dense(gram[:, :count]) - gram[:, count:] @ explained
    weights = whitening(images[:count] - explained.T @ images[count:], gram.diagonal()[:count])
    return span_projector(columns, np.vstack([weights, -explained @ weights]))


def _given_contrasts(design: Design, name: str, given: Any, removed: Array) -> Array:
    """A list of {cell: coefficient}, a cell being its labels in the order of the model's factors."""
    labels = [np.array(label_texts(factor.labels))[factor.codes] for factor in design.factors.values()]
    cells = {cell: place for place, cell in enumerate(zip(*labels, strict=True))}
    if not isinstance(given, list | tuple) or not all(
        isinstance(contrast, Mapping | pd.Series) for contrast in given
    ):
        raise MethodError(f"The contrasts for {name} must be a list of mappings from cell to coefficient.")
    matrix = np.zeros((len(cells), len(given)))
    for column, contrast in enumerate(given):
        for cell, coefficient in contrast.items():
            key = tuple(map(str, cell)) if isinstance(cell, tuple) else (str(cell),)
            if key not in cells:
                raise MethodError(
                    f"A contrast for {name} names {cell!r}, which is no filled cell. A cell is a tuple of "
                    f"labels for {listing(design.factors)}."
                )
            try:
                matrix[cells[key], column] = coefficient
            except (TypeError, ValueError):
                raise MethodError(f"A contrast for {name} has {coefficient!r}, which is no number.") from None
    if not np.isfinite(matrix).all() or np.linalg.norm(removed.T @ matrix) > 1e-9 * np.linalg.norm(matrix):
        raise MethodError(
            f"The contrasts for {name} must add up to zero overall, and within each level of every term "
            f"that does not contain {name}."
        )
    return matrix
