"""The fixed part alone: its estimates, and the rows that it separates (Albert and Anderson 1984).

If some direction of the coefficients moves rows only towards their own outcomes, the likelihood rises for
ever along it, with random effects or without. In the limit those rows are fitted exactly, and the other
parameters are estimated from the rest.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bvc._design.rows.family_rows import EventRows
from bvc._structures.families.registry import FAMILIES
from bvc._support.arrays import Array, Matrix, dense, scale_rows

MAX_SEPARABLE = 1_000  # columns, since the search is dense
# A separated row is put this far out, where its weight is below rounding.
_MARGIN = 60.0
_MOST_STEPS, _LEAST_GAIN, _FITTED_EXACTLY = 150, 1e-10, 1e-7


@dataclass(frozen=True, eq=False)
class Separation:
    """The coefficients are `far` + `free` @ some, and run off along the columns of `lost`.

    Attributes
    ----------
    is_separated : for each distinct row
    start : rough values for `free`'s columns
    """

    is_separated: Array
    far: Array
    free: Array
    lost: Array
    start: Array

    def runaways(self, to_named: Array) -> Array:
        """For each named coefficient: 0 if it is estimable, else the sign in which it runs off, or NaN."""
        lengths, moves = np.linalg.norm(to_named, axis=1), to_named @ self.far
        is_lost = np.linalg.norm(to_named @ self.lost, axis=1) > 1e-7 * lengths
        signs = np.where(np.abs(moves) > 1e-7 * lengths * np.linalg.norm(self.far), np.sign(moves), np.nan)
        return np.where(is_lost, signs, 0.0)


def separation_of(rows: EventRows, columns: Matrix) -> Separation:
    """For these well-scaled columns of X."""
    count, sides = columns.shape[1], rows.sides
    # Whether rows are separated does not depend on the link, and the canonical one's tails show it soonest.
    canonical = next(each for each in FAMILIES if each.name == rows.family.name and each.is_canonical)
    beta, scores = _without_effects(replace(rows, family=canonical), columns)
    is_separated = (sides != 0) & (np.abs(scores) < _FITTED_EXACTLY)
    while is_separated.any() and count:
        values, vectors = np.linalg.eigh(dense(columns.T @ scale_rows(1.0 * ~is_separated, columns)))
        is_lost = values < 1e-12 * len(sides)
        lost, free = vectors[:, is_lost], vectors[:, ~is_lost]
        direction = lost @ (lost.T @ beta)
        margins = sides * (columns @ direction)
        if (margins[is_separated] > 1e-6).all():
            start = free.T @ beta
            behind = np.maximum(-sides * (rows.offset + columns @ (free @ start)), 0.0)
            far = direction * ((_MARGIN + behind)[is_separated] / margins[is_separated]).max()
            return Separation(is_separated, far, free, lost, start)
        is_separated &= margins > 1e-6
    return Separation(
        np.zeros(len(sides), dtype=bool), np.zeros(count), np.eye(count), np.empty((count, 0)), beta
    )


def _without_effects(rows: EventRows, columns: Matrix) -> tuple[Array, Array]:
    """The coefficients by Newton's method, and the rows' scores there."""
    family, responses = rows.family, rows.family.prepared(rows.events, rows.trials)

    def solved(weights: Array, values: Array) -> Array:
        gram = dense(columns.T @ scale_rows(weights, columns))
        ridge = 1e-14 * gram.diagonal() + 1e-100
        return np.linalg.solve(gram + np.diag(ridge), columns.T @ values)

    rough = family.rough_predictor(rows.events, rows.trials)
    weights = family.expected_curvature(rough, rows.trials)
    beta = solved(weights, weights * (rough - rows.offset))
    current = family.values(rows.offset + columns @ beta, responses)
    for _ in range(_MOST_STEPS):
        step, height = solved(current.curvature, current.score), current.log_kernel.sum()
        if (columns.T @ current.score) @ step < _LEAST_GAIN:
            break
        for _ in range(60):
            current = family.values(rows.offset + columns @ (beta + step), responses)
            if current.log_kernel.sum() >= height - 1e-12 * abs(height):
                break
            step /= 2
        beta = beta + step
    return beta, current.score


def intercept_alone(rows: EventRows) -> float:
    """The estimate of a model with only an intercept and the offset."""
    return float(_without_effects(rows, np.ones((len(rows.events), 1)))[0][0])
