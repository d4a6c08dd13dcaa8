"""From a chain's coordinates to the solver's numbers; compiled.

A chain moves in positive numbers: each variance, and at the place of each covariance the odds
(1 + r) / (1 - r) of a partial correlation r. Every such point is a valid set of covariance matrices.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from bvc._solver.elimination import Pattern, Storage
from bvc._support.arrays import Array
from bvc._support.compiling import call_at, compiled, inlined


class Structure(NamedTuple):
    """M covariance matrices, of order at most q, and the residual.

    Attributes
    ----------
    orders, places : each matrix's order, (M,), and the places of its entries, (M, q, q)
    scale_roots : as `MatrixPrior.scale_root`, or zeros, (M, q, q)
    first_effects, levels : where each matrix's effects start, and its levels if the block draws them, else 0
    odds_weights : as `Density.odds_weights`
    components : as in `Parameters`
    fill_weights, constants : the address of the residual's function, and its constants
    products, scalings : as in `System` and its `Shear`
    largest_ratio : that of any variance to a residual one, past which the density counts as zero
    repeated, repeats : positions in the elimination whose pivots count again, and how often; see `Pooled`
    parameters, factors, weights : the working parameters, and the vectors of `System`; overwritten
    root : scratch space for one Cholesky factor, with a spare row
    """

    orders: Array
    places: Array
    scale_roots: Array
    first_effects: Array
    levels: Array
    odds_weights: Array
    components: Array
    fill_weights: int
    constants: Array
    products: Array
    scalings: Array
    largest_ratio: float
    repeated: Array
    repeats: Array
    parameters: Array
    factors: Array
    weights: Array
    root: Array


@inlined
@compiled()
def expand(structure: Structure, positives: Array, coefficients: Array) -> float:
    """Fill the structure's vectors and the solver's `coefficients`.

    Returns what the log density has beside its summands and the factorisation: the rest of the matrices'
    priors, and minus half of log |R|.
    """
    parameters, factors, weights = structure.parameters, structure.factors, structure.weights
    largest, total = 0.0, 0.0
    for place in structure.components:
        if not positives[place] > 0.0:
            return -math.inf
        parameters[place] = factors[place] = positives[place]
        largest = positives[place] if positives[place] > largest else largest
    for matrix in range(len(structure.orders)):
        total += _fill_matrix(structure, matrix, positives)
    arguments = (parameters, structure.constants, largest / structure.largest_ratio, weights)
    total -= 0.5 * call_at(structure.fill_weights, arguments, 0.0)
    for number in range(structure.scalings.shape[1]):
        place, pivot = structure.scalings[0, number], structure.scalings[1, number]
        factors[place] = math.sqrt(factors[pivot]) * (1.0 if place == pivot else factors[place])
    products = structure.products
    for number in range(len(coefficients)):
        coefficients[number] = (
            weights[products[0, number]] * factors[products[1, number]] * factors[products[2, number]]
        )
    return total


@compiled()
def _fill_matrix(structure: Structure, matrix: int, positives: Array) -> float:
    """Write one matrix's covariances, L and d. Returns its part of the log density."""
    places, root, order, total = structure.places, structure.root, structure.orders[matrix], 0.0
    for row in range(order):
        remaining = positives[places[matrix, row, row]]
        for column in range(row):
            place = places[matrix, row, column]
            odds = positives[place]
            kept = 4.0 / (odds + 2.0 + 1.0 / odds)  # 1 - r^2
            root[row, column] = math.sqrt(remaining) * (odds - 1.0) / (odds + 1.0)
            remaining *= kept
            total += structure.odds_weights[place] * math.log(kept)
            covariance = 0.0
            for earlier in range(column + 1):
                covariance += root[row, earlier] * root[column, earlier]
            structure.parameters[place] = covariance
            structure.factors[place] = root[row, column] / root[column, column]
        root[row, row] = math.sqrt(remaining)
        structure.factors[places[matrix, row, row]] = remaining

    # The trace of an inverse Wishart, by forward substitution into the spare row.
    spare = len(root) - 1
    for column in range(order if structure.scale_roots[matrix, 0, 0] != 0.0 else 0):
        for row in range(order):
            value = structure.scale_roots[matrix, row, column]
            for earlier in range(row):
                value -= root[row, earlier] * root[spare, earlier]
            root[spare, row] = value = value / root[row, row]
            total -= 0.5 * value * value
    return total


@inlined
@compiled()
def repeated_log_determinant(structure: Structure, pattern: Pattern, storage: Storage) -> float:
    """What the levels that pooling left out add to the log-determinant of a factorisation."""
    total = 0.0
    for number in range(len(structure.repeated)):
        column = structure.repeated[number]
        if column < len(pattern.starts) - 1:
            pivot = 1.0 / storage.weights[column]
        else:
            pivot = storage.entries[pattern.origins[column] + column] ** 2
        total += structure.repeats[number] * math.log(pivot * structure.factors[pattern.variance_of[column]])
    return total


@inlined
@compiled()
def correlate_effects(structure: Structure, effects: Array) -> None:
    """The solver's unknowns are independent within a level. L times them are the effects."""
    for matrix in range(len(structure.orders)):
        first, levels = structure.first_effects[matrix], structure.levels[matrix]
        for row in range(structure.orders[matrix] - 1, 0, -1):
            for column in range(row):
                factor = structure.factors[structure.places[matrix, row, column]]
                for level in range(first, first + levels):
                    effects[level + row * levels] += factor * effects[level + column * levels]
