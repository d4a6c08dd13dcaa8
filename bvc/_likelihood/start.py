"""Starting values for the optimiser and the samplers. They are never reported."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from bvc._design.overlap import free_columns, free_levels
from bvc._design.record import Design
from bvc._support.arrays import Array, Matrix, dense, scale_rows
from bvc._support.memory import remembered

_LEAST_GAIN = 3.0  # in deviance
_MOST_REFITTED = 500


def rough_variances(design: Design) -> Array:
    """Positive variances near the estimates: each term's one-way estimate, less those of its parents."""
    return np.array(remembered(design, "rough", lambda: _rough_variances(design, design.y)))


def within_level_starts(design: Design) -> list[Array]:
    """More starts, for a likelihood that may have a second peak.

    A coefficient can have one value within a term's levels and another between them. Least squares may then
    follow the second, while the highest peak follows the first and gives the term a far larger variance.
    """
    if design.fixed.is_mean_only or not design.fixed.rank:
        return []
    rough, parameters, starts = rough_variances(design), design.parameters, []
    for index, term in enumerate(design.terms):
        if term.is_overlay:  # its columns are not orthogonal, so it has no fit within levels
            continue
        response, saved_squares = _less_within_level_fit(design, index)
        gain = saved_squares / design.residual.guess
        if gain > _LEAST_GAIN:
            start, places = _rough_variances(design, response), design.variances_of(index)
            noise = design.residual.guess * len(term.recorded) / design.n
            rise = np.log((start[places] + noise) / (rough[places] + noise)).max()
            # A larger variance costs about this much deviance, and the closer fit must pay for most of it.
            if rise > 1 and gain > free_levels(design)[index] * rise / 2 - 20:
                starts.append(start)
    if len(starts) > 1:
        starts.append(np.max(starts, axis=0))
    if starts:  # where least squares is followed, the residual takes up its misfit
        starts.append(np.maximum(rough, np.isin(np.arange(len(rough)), parameters.residual_variances)))
    return starts


def _less_within_level_fit(design: Design, index: int) -> tuple[Array, float]:
    """The response less its fit within a term's levels, and the sum of squares that this fit saves."""
    fixed, term = design.fixed, design.terms[index]
    # The whitener has a large factor's directions first. Those stay at least squares.
    skipped = len(fixed.large_factor) if fixed.rank > _MOST_REFITTED else 0
    whitener = dense(fixed.whitener[:, skipped:][:, -_MOST_REFITTED:])
    totals = design.fixed_totals(index)
    means = _level_fits(design, index, totals)
    values, vectors = np.linalg.eigh(np.eye(whitener.shape[1]) - whitener.T @ (totals.T @ means @ whitener))
    directions, values = whitener @ vectors[:, values > 1e-11], values[values > 1e-11]
    scores = -directions.T @ (means.T @ (term.totals @ design.y))
    return design.y - fixed.basis @ (directions @ (scores / values)), float(scores @ (scores / values))


def _level_grams(design: Design, index: int) -> Array:
    """Z'Z within each level of a term, (d, q, q)."""
    term, count = design.terms[index], len(design.terms[index].within)
    cells, grams = (term.totals @ term.incidence).tocoo(), np.zeros((term.size, count, count))
    grams[cells.row % term.size, cells.row // term.size, cells.col // term.size] = cells.data
    return grams


def _level_fits(design: Design, index: int, totals: Matrix) -> Matrix:
    """A generalised inverse of Z'Z, times `totals`."""
    term = design.terms[index]
    if len(term.within) == 1:
        return scale_rows(1 / np.where(term.squares > 0, term.squares, np.inf), totals)
    inverses = np.linalg.pinv(_level_grams(design, index), 1e-11, hermitian=True)
    if isinstance(totals, np.ndarray):
        by_level = totals.reshape(len(term.within), term.size, -1).swapaxes(0, 1)
        return (inverses @ by_level).swapaxes(0, 1).reshape(totals.shape)
    level, row, column = np.indices(inverses.shape).reshape(3, -1)
    places = (row * term.size + level, column * term.size + level)
    return sparse.csr_array((inverses.ravel(), places), shape=(totals.shape[0],) * 2) @ totals


def _rough_variances(design: Design, response: Array) -> Array:
    """Each column's one-way estimate, less the parts of the terms above and below it; no correlations."""
    parameters, guesses = design.parameters, design.groups.guesses
    between, floors, parts = np.zeros(len(parameters)), np.zeros(len(parameters)), np.eye(len(parameters))
    for index, term in enumerate(design.terms):
        totals, squares = (each.reshape(-1, term.size) for each in (term.totals @ response, term.squares))
        noise = guesses[term.within.traits] if len(design.traits) > 1 else guesses.mean()
        places, rows = design.variances_of(index), squares.sum(axis=1)
        explained = (totals**2 / np.where(squares > 0, squares, np.inf)).sum(axis=1)
        weights = np.maximum(rows - (squares**2).sum(axis=1) / rows, 0.01 * rows)
        between[places] = (explained - free_columns(design)[index] * noise) / weights
        floors[places] = np.maximum(0.1 * noise * (squares > 0).sum(axis=1) / rows, 0.02 * between[places])
        for outer in np.flatnonzero(design.nested[index]).tolist():
            parent = design.terms[outer]
            inner_columns, outer_columns = np.nonzero(
                np.array(term.within.labels)[:, None] == np.array(parent.within.labels)
            )
            if (len(parent.members), outer) < (len(term.members), index):
                pairs = places[inner_columns], design.variances_of(outer)[outer_columns]
                parts[pairs], parts[pairs[::-1]] = 1.0, min(len(parent.members) / len(term.members), 0.5)
    variances = np.maximum(np.linalg.lstsq(parts, between, rcond=None)[0], floors)
    variances[parameters.residual + np.arange(len(guesses))] = guesses
    coarse = parameters.components
    variances[coarse] = _coarse(variances[coarse])
    return variances


def _coarse(variances: Array) -> Array:
    """A chain's proposals follow from the rough values and its seed. Coarse ones keep rounding in the data,
    from another row order or unit, from growing into different draws."""
    return np.exp(np.round(16 * np.log(variances)) / 16)
