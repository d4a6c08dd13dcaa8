"""Each level's fitted line along one variable, beside the line that the fixed part alone gives it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bvc._design.formula.expression import SPLINES
from bvc._design.formula.parts import Variable
from bvc._design.record import Design
from bvc._design.rows.columns import label_texts, level_text
from bvc._design.rows.observations import (
    RowTerms,
    net_response,
    net_response_name,
    observed_rows,
    require_rows,
    trait_number,
)
from bvc._design.terms import Term
from bvc._quantities.lookup import term_index
from bvc._support.arrays import Array, dense, spread_out
from bvc._support.errors import BvcError, MethodError, check_choice

_MOST_LEVELS = 24
_MOST_VERTICES = 60


class LineChoice(NamedTuple):
    """What to draw, by name. None takes the default."""

    x: str | None
    group: str | None
    levels: Sequence[object] | None
    trait: str | None


@dataclass(frozen=True)
class LevelLine:
    """One level's data, and its two lines at `vertices`, each (vertices, S)."""

    label: str
    x: Array
    y: Array
    vertices: Array
    population: Array
    conditional: Array


@dataclass(frozen=True)
class LevelLines:
    """The lines of some of the `count` levels of `group`. If x is a factor, `ticks` names its values."""

    x: str
    ticks: list[str]
    response: str
    group: str
    count: int
    lines: list[LevelLine]


@dataclass(frozen=True)
class _Along:
    """A variable's value in each row, and the model's columns that are functions of it alone."""

    name: str
    values: Array
    curves: Array | None  # a factor has none
    ticks: list[str]


def level_lines(design: Design, choice: LineChoice, coefficients: Array, effects: list[Array]) -> LevelLines:
    """The lines for S values of the coefficients (p, S) and of each term's effects (q d, S), in user units.

    A level's line has its own effects and those of the levels that it is nested in. Whatever else varies
    within the level would make it jagged, so it is the least-squares curve through those fitted values.
    """
    rows, cell, trait = observed_rows(design), require_rows(design).cell, trait_number(design, choice.trait)
    index, along = _grouping_and_axis(design, rows, choice)
    term, fixed = design.terms[index], design.traits[trait].fixed
    response, law = require_rows(design).response.reshape(len(cell), -1)[:, trait], design.formula.family
    name = design.traits[trait].name
    if law:
        response, name = net_response(design)[:, 0], net_response_name(design)
    level_of_row, labels = np.where(np.isnan(response), -1, term.codes[cell]), design.group_labels(term)
    first = sum(each.fixed.rank for each in design.traits[:trait])
    shared = [k for k, other in enumerate(design.terms) if other.name == term.name or design.nested[index, k]]
    columns = {k: rows.columns_of(design, k) for k in shared}
    by_group = {k: design.terms[k].columns_by_group(effects[k]) for k in shared}

    lines = []
    for level in _chosen_levels(term, labels, choice.levels, level_of_row, response):
        members = np.flatnonzero(level_of_row == level)
        vertices, smoother = _smoother(along, members)
        population = (
            dense(smoother @ rows.matrix[members])[:, fixed.kept] @ coefficients[first:][: fixed.rank]
        )
        if rows.offset is not None and (law is None or law.has_trials):  # a count is shown as a rate
            population = population + (smoother @ rows.offset[members])[:, None]
        line = population
        for k in shared:
            other = design.terms[k]
            values = by_group[k][:, other.codes[cell[members[0]]]]
            line = line + smoother @ columns[k][members] @ values[other.within.traits == trait]
        if law:
            population, line = law.mean(population), law.mean(line)
        lines.append(
            LevelLine(labels[level], along.values[members], response[members], vertices, population, line)
        )
    return LevelLines(along.name, along.ticks, name, term.name, len(labels), lines)


def _grouping_and_axis(design: Design, rows: RowTerms, choice: LineChoice) -> tuple[int, _Along]:
    """By default the first random slope that varies within levels; failing that, a fixed variable."""
    if not design.terms:
        raise MethodError("The model has no random term, so no group has a line of its own.")
    formula, indices = design.formula, list(range(len(design.terms)))
    if choice.group is not None:
        name = design.terms[term_index(design, choice.group)].name
        indices = [index for index in indices if design.terms[index].name == name]
    pairs = [(k, part) for k in indices for product in formula.random[k].slopes for part in product]
    pairs += [(k, part) for k in indices for part in formula.predictors]
    if choice.x is not None:
        spellings = {part: [part.name, *part.expression.columns()] for part in formula.predictors}
        check_choice(
            "variable for x:", choice.x, dict.fromkeys(n for names in spellings.values() for n in names)
        )
        named = [pair for pair in pairs if pair[1].name == choice.x]
        pairs = named or [pair for pair in pairs if choice.x in spellings[pair[1]]]
    for index, variable in pairs:
        along, level = _along(design, rows, variable), design.terms[index].codes[require_rows(design).cell]
        if along is not None:
            any_value = np.empty(len(design.terms[index].members))
            any_value[level] = along.values
            if (along.values != any_value[level]).any():
                return index, along
    what = f"{choice.x} is not one" if choice.x else "the formula has none"
    raise MethodError(
        f"A line needs a main effect or a random slope that varies within the levels of "
        f"{design.terms[indices[0]].name}, and {what}. plots.effects shows each level's effect."
    )


def _along(design: Design, rows: RowTerms, variable: Variable) -> _Along | None:
    """None for a covariate that the model holds only in products with other variables."""
    node, kept = variable.expression, require_rows(design)
    if variable not in design.coding.binding.covariates:
        ticks = label_texts(design.factors[node.value].labels)
        return _Along(node.value, rows.codes[node.value].astype(float), None, ticks)
    coded = [column for column in design.traits[0].fixed.columns if column.covariates]
    parts = [
        (tuple((part.expression, power) for part, power in column.covariates), column.levels, values)
        for column, values in zip(coded, kept.covariates.T, strict=True)
    ]
    if design.composition is not None and kept.slopes is not None:
        slopes = zip(design.composition.slopes, kept.slopes.T, strict=True)
        parts += [(slope.covariates, slope.levels, values) for slope, values in slopes]
    curves = {
        covariates: values
        for covariates, levels, values in parts
        if not levels and {name for part, _ in covariates for name in part.columns()} <= set(node.columns())
    }
    # No column of a spline keeps the order of its covariate.
    if (values := curves.get(((node, 0),))) is None or node.head in SPLINES:
        return None
    name = variable.name
    if node.head == "poly" and node.arguments[0].head == "column":
        centres, norms = design.learned[node]
        name, values = node.arguments[0].value, centres[0] + values * np.sqrt(norms[1])
    return _Along(name, values, np.column_stack(list(curves.values())), [])


def _chosen_levels(
    term: Term, labels: list[str], named: Sequence[object] | None, level_of_row: Array, response: Array
) -> list[int]:
    """Those named; or all; or, of too many, an even spread from the lowest mean response to the highest."""
    used = level_of_row >= 0
    counts = np.bincount(level_of_row[used], minlength=len(labels))
    if named is not None:
        known = {labels[level]: int(level) for level in np.flatnonzero(counts)}
        texts = [level_text(each, known) for each in ([named] if np.ndim(np.array(named)) == 0 else named)]
        if not texts:
            raise BvcError("levels is empty. Name some levels, or leave it out.")
        for text in texts:
            check_choice(f"level of {term.name}:", text, known)
        return [known[text] for text in texts]
    levels = np.flatnonzero(counts)
    if len(levels) > _MOST_LEVELS:
        means = np.bincount(level_of_row[used], response[used], len(labels))[levels] / counts[levels]
        levels = levels[np.argsort(means)[spread_out(len(levels), _MOST_LEVELS)]]
    return [int(level) for level in levels]


def _smoother(along: _Along, rows: Array) -> tuple[Array, Array]:
    """Values of x, and the map from values in these rows to their least-squares curve there."""
    vertices, firsts, vertex_of = np.unique(along.values[rows], return_index=True, return_inverse=True)
    if along.curves is None:
        members = np.arange(len(vertices))[:, None] == vertex_of
        return vertices, members / members.sum(axis=1, keepdims=True)
    kept = spread_out(len(vertices), _MOST_VERTICES)
    curves = along.curves[rows] - along.curves[rows[0]]
    basis = np.column_stack([np.ones(len(rows)), curves / np.maximum(np.abs(curves).max(axis=0), 1e-300)])
    return vertices[kept], basis[firsts[kept]] @ np.linalg.pinv(basis, rcond=1e-11)
