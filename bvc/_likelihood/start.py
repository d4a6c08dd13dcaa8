"""Starting values for the optimiser and the samplers. They are never reported."""

from __future__ import annotations

import numpy as np

from bvc._design.record import Design
from bvc._support.arrays import Array, dense, scale_rows

_LEAST_GAIN = 3.0  # in deviance
_MOST_REFITTED = 500


def rough_variances(design: Design) -> Array:
    """Positive variances near the estimates: each term's one-way estimate, less those of its parents."""
    if "rough" not in design.results:
        design.results["rough"] = _rough_variances(design, design.y)
    return np.array(design.results["rough"])


def within_level_starts(design: Design) -> list[Array]:
    """More starts, for a likelihood that may have a second peak.

    A coefficient can have one value within a term's levels and another between them. Least squares may then
    follow the second, while the highest peak follows the first and gives the term a far larger variance.
    """
    if design.fixed.is_mean_only or not design.fixed.rank:
        return []
    rough, parameters, starts = rough_variances(design), design.parameters, []
    for index, term in enumerate(design.terms):
        response, saved_squares = _less_within_level_fit(design, index)
        gain = saved_squares / design.residual.guess
        if gain > _LEAST_GAIN:
            start, place = _rough_variances(design, response), parameters.of_term(index)
            noise = design.residual.guess * term.size / design.n
            rise = np.log((start[place] + noise) / (rough[place] + noise))
            # A larger variance costs about this much deviance, and the closer fit must pay for most of it.
            if rise > 1 and gain > design.free_levels[index] * rise / 2 - 20:
                starts.append(start)
    if len(starts) > 1:
        starts.append(np.max(starts, axis=0))
    if starts:  # where least squares is followed, the residual takes up its misfit
        starts.append(np.maximum(rough, parameters.join(0.0, 1.0)))
    return starts


def _less_within_level_fit(design: Design, index: int) -> tuple[Array, float]:
    """The response less its fit within a term's levels, and the sum of squares that this fit saves."""
    fixed, term = design.fixed, design.terms[index]
    # The whitener has a large factor's directions first. Those stay at least squares.
    skipped = len(fixed.large_factor) if fixed.rank > _MOST_REFITTED else 0
    whitener = dense(fixed.whitener[:, skipped:][:, -_MOST_REFITTED:])
    totals = design.fixed_totals(index)
    means = scale_rows(1 / term.counts, totals)
    values, vectors = np.linalg.eigh(np.eye(whitener.shape[1]) - whitener.T @ (totals.T @ means @ whitener))
    directions, values = whitener @ vectors[:, values > 1e-11], values[values > 1e-11]
    scores = -directions.T @ (means.T @ (term.totals @ design.y))
    return design.y - fixed.basis @ (directions @ (scores / values)), float(scores @ (scores / values))


def _rough_variances(design: Design, response: Array) -> Array:
    count = len(design.terms)
    between, squares = np.empty(count), response @ response + design.residual.pure_ss
    for index, term in enumerate(design.terms):
        totals = term.totals @ response
        explained = float(totals @ (totals / term.counts))
        within = max(squares - explained, 0.0) / (design.n - term.size)
        weight = design.n - term.counts @ term.counts / design.n
        between[index] = (explained - design.free_levels[index] * within) / weight
    own = np.linalg.solve(np.eye(count) + design.nested, between)
    residual = design.residual.guess
    floor = 0.1 * residual * design.sizes / design.n
    variances = design.parameters.join(np.maximum(own, np.maximum(floor, 0.02 * between)), residual)
    # A chain's proposals follow from these and its seed. Coarse values keep rounding in the data, from
    # another row order or unit, from growing into different draws.
    return np.exp(np.round(16 * np.log(variances)) / 16)
