"""One block, compiled: the density of the variances with its effects integrated out, and a draw of those."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from bvc._bayes.mcmc.steps.randomness import normal
from bvc._bayes.mcmc.steps.structure import Structure, correlate_effects, expand, repeated_log_determinant
from bvc._solver.elimination import (
    Pattern,
    Storage,
    factor_tail,
    reduce_to_tail,
    substitute_backward,
    substitute_forward,
)
from bvc._solver.products import SparseRows, combine_rows, row_product
from bvc._support.arrays import Array
from bvc._support.compiling import call_at, compiled, inlined

# The jobs of `split_hmc.step`: the correction at e; the same after e has been recovered from the unknowns;
# the log-likelihood at the unknowns; and a move of e.
CORRECT, RECOVER, LIKELIHOOD, MOVE = np.arange(4)  # numba would compile a callee apart for each plain number
_NO_JOB = _NO_STREAM = np.int64(0)


class Correction(NamedTuple):
    """What makes the density exact if its likelihood is a family's normal approximation.

    Attributes
    ----------
    step, rows : the addresses of `split_hmc.step`, or 0 for a normal response, and of its record
    uncorrected : the last log density before the correction, (1,)
    interweaving : for each parameter, the SD of a step in its log with the unknowns held, or 0 for none
    """

    step: int
    rows: int
    uncorrected: Array
    interweaving: Array


class EarlierCall(NamedTuple):
    """The addresses of `earlier.weighted_log_likelihood` (0 for none) and its record; and the weight."""

    function: int
    record: int
    weight: float


class BlockDensity(NamedTuple):
    """A system, its response and the prior, with room for one factorisation.

    Attributes
    ----------
    right_sides : as `System.right_sides`, in the order of elimination
    forms : the linear forms in the parameters that the prior's summands have
    offsets, weights, powers, degrees : those of each form's `Summand`
    coefficients : the solver's
    vector : the right-hand side, half solved, and then the response's sum of squares
    """

    pattern: Pattern
    matrices: SparseRows
    right_sides: SparseRows
    forms: SparseRows
    offsets: Array
    weights: Array
    powers: Array
    degrees: Array
    storage: Storage
    coefficients: Array
    vector: Array
    structure: Structure
    correction: Correction
    earlier: EarlierCall


class Outside(NamedTuple):
    """How the effects outside a block enter its response, e = y - Z u.

    Attributes
    ----------
    data_totals, products : W'y and W'Z, where W has the totals of a `SideMap`, and last Z itself
    effects : the effects that those last rows belong to
    totals : W'e, then the squares of the first totals, then e'e, y'y and 1
    pooling : takes `totals` to the values of the block's right-hand sides
    """

    data_totals: Array
    products: SparseRows
    effects: Array
    totals: Array
    pooling: SparseRows


class Inside(NamedTuple):
    """Where a block's effects go among those of all terms, which beta follows.

    Attributes
    ----------
    effect_at : the effect at each position of the elimination
    first_drawn : the first position that is wanted; a lone block draws only what beta needs
    leaf_totals, leaf_stratum : each leaf's row of B, by position, and its stratum
    first_leaf, leaf_variance : the number of the first leaf's effect, and the place of the leaves' variance
    """

    effect_at: Array
    first_drawn: int
    leaf_totals: SparseRows
    leaf_stratum: Array
    first_leaf: int
    leaf_variance: int


@inlined
@compiled()
def correct(correction: Correction, job: int, value: float, stream: int) -> float:
    """`split_hmc.step`."""
    return call_at(correction.step, (job, correction.rows, value, stream), 0.0)


@inlined
@compiled()
def log_density(density: BlockDensity, variances: Array) -> float:
    """The log density of the logs of a chain's coordinates, up to a constant. The factorisation stays."""
    total, correction = uncorrected_log_density(density, variances), density.correction
    if correction.step and total > -math.inf:
        correction.uncorrected[0] = total
        total += correct(correction, CORRECT, 0.0, _NO_STREAM)
    return total if -math.inf < total < math.inf else -math.inf


@compiled()
def uncorrected_log_density(density: BlockDensity, variances: Array) -> float:
    """The same under a normal likelihood."""
    total, coefficients, vector = log_prior(density, variances), density.coefficients, density.vector
    if not total > -math.inf:
        return -math.inf
    structure = density.structure
    reduce_to_tail(density.pattern, density.matrices, coefficients, structure.factors, density.storage)
    log_determinant = factor_tail(density.pattern, structure.factors, density.storage)
    log_determinant += repeated_log_determinant(structure, density.pattern, density.storage)
    combine_rows(density.right_sides, coefficients, vector)
    squares = vector[len(vector) - 1] - substitute_forward(density.pattern, density.storage, vector)
    return total - 0.5 * (log_determinant + squares)


@compiled()
def log_prior(density: BlockDensity, variances: Array) -> float:
    """The log density without this block's factorisation. It fills the structure's vectors."""
    total, product = expand(density.structure, variances, density.coefficients), 1.0
    for form in range(len(density.weights)):
        value = density.offsets[form] + row_product(density.forms, form, density.structure.parameters)
        weight, power = density.weights[form], density.powers[form]
        if density.degrees[form] == 2:
            total += weight * math.log(value) * math.log(value)
        elif (
            power == 0.0 and math.fabs(weight) == 0.5 and 1e-100 < value < 1e100 and 1e-200 < product < 1e200
        ):
            # Logs are slow, so roots share one. The usual priors are made of roots.
            product *= value if weight < 0.0 else 1.0 / value
        else:
            total += weight * (math.log(value) if power == 0.0 else value**power)
    earlier = density.earlier
    if earlier.function and total > -math.inf:
        total += call_at(earlier.function, (_NO_JOB, earlier.record, earlier.weight, _NO_STREAM), 0.0)
    return total if product == 1.0 else total - 0.5 * math.log(product)


@compiled()
def condition(outside: Outside, effects: Array, right_side_values: Array) -> None:
    """Take the outside effects from the response."""
    data_totals, totals, rows = outside.data_totals, outside.totals, len(outside.data_totals)
    squared = len(totals) - rows - 3
    for row in range(rows):
        totals[row] = data_totals[row] - row_product(outside.products, row, effects)
    for row in range(squared):
        totals[rows + row] = totals[row] * totals[row]
    # e'e = y'y - u'Z'y - u'Z'e
    squares, first = totals[rows + squared + 1], rows - len(outside.effects)
    for row in range(first, rows):
        squares -= effects[outside.effects[row - first]] * (data_totals[row] + totals[row])
    totals[rows + squared] = squares
    for entry in range(len(right_side_values)):
        right_side_values[entry] = row_product(outside.pooling, entry, totals)


@compiled()
def draw_effects(
    density: BlockDensity,
    inside: Inside,
    leaf_totals: Array,
    variances: Array,
    effects: Array,
    stream: int,
) -> None:
    """Draw the block's effects from the factorisation that `log_density` left, and then the leaves'."""
    vector, unknowns = density.vector, len(inside.effect_at)
    for position in range(inside.first_drawn, unknowns):
        vector[position] += normal(stream) / math.sqrt(density.storage.weights[position])
    substitute_backward(density.pattern, density.storage, vector, inside.first_drawn)
    for position in range(inside.first_drawn, unknowns):
        effects[inside.effect_at[position]] = vector[position]
    correlate_effects(density.structure, effects)

    leaf_variance, precisions = variances[inside.leaf_variance], density.structure.weights
    residual = 1.0 / precisions[0]
    for leaf in range(len(inside.leaf_stratum)):
        weight = leaf_variance * precisions[inside.leaf_stratum[leaf]]
        mean = weight * (leaf_totals[leaf] - row_product(inside.leaf_totals, leaf, vector))
        effects[inside.first_leaf + leaf] = mean + math.sqrt(weight * residual) * normal(stream)
