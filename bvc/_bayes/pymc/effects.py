"""The random effects of the hierarchical form."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bvc._bayes.pymc.coordinates import entries
from bvc._bayes.results.outcome import effect_names, escaped
from bvc._design.record import Design
from bvc._support import covariances
from bvc._support.arrays import Array

# Effects are centred when the data on a typical level outweigh their prior this many times.
_CENTRED_FROM = 2.0
# Less than this fraction of a variance is only rounding, which must not turn a pivot negative.
_LEAST_PIVOT = 1e-14


def term_effects(design: Design, index: int, variances: Any, start: Array) -> Any:
    """One term's working effects in scaled units, column after column. It also names the formula's.

    Correlated columns come one at a time, each given those before it. So each can be centred or not: a
    well-measured intercept is, while a slope that adds little to it is not.
    """
    term, model, places = design.terms[index], pm.modelcontext(None), design.variances_of(index)
    labels, matrix = design.level_labels(term), design.parameters.matrix_at(places[0])
    root = _cholesky(entries(variances, matrix), len(matrix)) if term.within.is_correlated else None
    columns: list[Any] = []
    normals: list[Any] = []
    for column, name in enumerate(term.within.names):
        dim, is_centred = effect_names(name)[1], _is_centred(design, start, index, column)
        model.add_coord(dim, labels)
        sd = pt.sqrt(variances[places[column]]) if root is None else root[column][0]
        mean = 0.0 if root is None else sum(root[k][column - k] * each for k, each in enumerate(normals))
        free = f"{'centred' if is_centred else 'noncentred'}_{escaped(name)}"
        if term.among.is_independent:
            values = pm.Normal(free, *((mean, sd) if is_centred else (0.0, 1.0)), dims=dim)
        else:
            values = term.among.in_pymc(free, sd if is_centred else 1.0)
        columns.append(values if is_centred else mean + values * sd)
        normals.append((values - mean) / sd if is_centred else values)
    for name, weights in zip(term.within.names, design.scale * term.within.to_formula, strict=True):
        variable, dim = effect_names(name)
        pm.Deterministic(variable, sum(weights[k] * columns[k] for k in np.flatnonzero(weights)), dims=dim)
    return pt.concatenate(columns) if len(columns) > 1 else columns[0]


def _cholesky(matrix: Any, order: int) -> list[Any]:
    """The columns of the factor, each from the diagonal down. Written out, it never raises."""
    columns, floors = [], _LEAST_PIVOT * pt.diagonal(matrix)
    for place in range(order):
        sd = pt.sqrt(pt.maximum(matrix[0, 0], floors[place]))
        below = matrix[1:, 0] / sd
        columns.append([sd, *(below[row] for row in range(order - place - 1))])
        matrix = matrix[1:, 1:] - below[:, None] * below
    return columns


def _is_centred(design: Design, start: Array, index: int, column: int) -> bool:
    term, parameters, places = design.terms[index], design.parameters, design.variances_of(index)
    if term.related:
        return False
    precisions = 1 / start[parameters.residual + design.groups.variance_of_row]
    information = (term.totals.power(2) @ precisions).reshape(-1, term.size)[column]
    noise = 1 / np.median(information[term.squares.reshape(-1, term.size)[column] > 0])
    for inner in np.flatnonzero(design.nested[:, index]).tolist():
        nested = design.terms[inner]
        same = np.array(nested.within.labels) == term.within.labels[column]
        noise += start[design.variances_of(inner)][same].sum() * term.size / len(nested.members)
    variances = start[places]
    if term.within.is_correlated:
        variances = covariances.factor(start[parameters.matrix_at(places[0])])[1]
    return bool(variances[column] >= _CENTRED_FROM * noise)
