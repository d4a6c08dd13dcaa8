"""One block, compiled: the density of the variances with its effects integrated out, and a draw of those."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from bvc._bayes.samplers.gibbs.randomness import normal
from bvc._bayes.samplers.gibbs.stand_in import Factored, StandIn, correction, place_effects
from bvc._bayes.samplers.gibbs.structure import Structure, correlate_effects, expand, repeated_log_determinant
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
from bvc._support.compiling import compiled, inlined

# Past this ratio to the residual variance the computed density is noise, and could trap a chain.
LARGEST_RATIO = 1e16


class BlockDensity(NamedTuple):
    """A system, its response and the prior, with room for one factorisation.

    Attributes
    ----------
    right_sides : as `System.right_sides`, in the order of elimination
    forms : linear forms in the variances: the variances of the strata, then those of the prior's summands
    offsets, weights, powers : form x adds weight * (offset + x) ** power, or that log if the power is 0
    precisions : the solver's coefficients; for a `System`, 1 / variance for each stratum
    vector : the right-hand side, half solved, and then the response's sum of squares
    residual : the place of the residual variance of a `System`
    structure : the rest of a `FactoredSystem`, which has no strata. numba compiles the two kinds apart.
    stand_in, uncorrected : for a binomial or Poisson response, what makes the density exact; and the last
        log density before that correction, (1,)
    """

    pattern: Pattern
    matrices: SparseRows
    right_sides: SparseRows
    forms: SparseRows
    offsets: Array
    weights: Array
    powers: Array
    storage: Storage
    precisions: Array
    vector: Array
    residual: int
    structure: Structure | None
    stand_in: StandIn | None = None
    uncorrected: Array | None = None


class Outside(NamedTuple):
    """How the effects outside a block enter its response, e = y - Z u.

    Attributes
    ----------
    data_totals, products : W'y and W'Z, where W has the leaves, the block's other columns, and last Z itself
    effects : the effects that those last rows belong to
    totals : W'e, then the squares of the leaves' totals, then e'e, y'y and 1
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
def log_density(density: BlockDensity, variances: Array) -> float:
    """The log density of the logs of a chain's coordinates, up to a constant. The factorisation stays."""
    return _corrected(density, density.stand_in, _log_density(density, density.structure, variances))


@compiled()
def uncorrected_log_density(density: BlockDensity, variances: Array) -> float:
    """The same for the stand-in alone."""
    return _log_density(density, density.structure, variances)


@inlined
@compiled()
def _corrected(density: Any, stand_in: StandIn | None, normal_part: float) -> float:
    if stand_in is None:
        return normal_part
    density.uncorrected[0] = normal_part
    if not normal_part > -math.inf:
        return -math.inf
    place_effects(
        stand_in, Factored(density.pattern, density.storage, density.vector, density.structure.factors)
    )
    total = normal_part + correction(stand_in)
    return total if -math.inf < total < math.inf else -math.inf


@compiled()
def _log_density(density: BlockDensity, structure: Structure | None, variances: Array) -> float:
    precisions, vector = density.precisions, density.vector
    if structure is None:
        for variance in variances:
            if not 0.0 < variance < LARGEST_RATIO * variances[density.residual]:
                return -math.inf
        total, parameters, pivots, strata = 0.0, variances, variances, np.int64(len(precisions))
    else:
        total = expand(structure, variances, precisions)
        if not total > -math.inf:
            return -math.inf
        parameters, pivots, strata = structure.parameters, structure.factors, np.int64(0)
    total += log_summands(density, parameters, strata)

    reduce_to_tail(density.pattern, density.matrices, precisions, pivots, density.storage)
    log_determinant = factor_tail(density.pattern, pivots, density.storage)
    if structure is not None:
        log_determinant += repeated_log_determinant(structure, density.pattern, density.storage)
    combine_rows(density.right_sides, precisions, vector)
    squares = vector[len(vector) - 1] - substitute_forward(density.pattern, density.storage, vector)
    total -= 0.5 * (log_determinant + squares)
    return total if -math.inf < total < math.inf else -math.inf


@inlined
@compiled()
def log_summands(density: BlockDensity, parameters: Array, strata: int) -> float:
    """What the linear forms add to the log density. It also fills the precisions of the strata."""
    total, product = 0.0, 1.0
    for form in range(len(density.weights)):
        value = density.offsets[form] + row_product(density.forms, form, parameters)
        weight, power = density.weights[form], density.powers[form]
        if form < strata:
            density.precisions[form] = 1.0 / value
        # Logs are slow, so roots share one. A stratum of one row gives a root, and so do the usual priors.
        if power == 0.0 and math.fabs(weight) == 0.5 and 1e-100 < value < 1e100 and 1e-200 < product < 1e200:
            product *= value if weight < 0.0 else 1.0 / value
        else:
            total += weight * (math.log(value) if power == 0.0 else value**power)
    return total if product == 1.0 else total - 0.5 * math.log(product)


@compiled()
def condition(outside: Outside, effects: Array, right_side_values: Array) -> None:
    """Take the outside effects from the response."""
    data_totals, totals, rows = outside.data_totals, outside.totals, len(outside.data_totals)
    leaves = len(totals) - rows - 3
    for row in range(rows):
        totals[row] = data_totals[row] - row_product(outside.products, row, effects)
    for leaf in range(leaves):
        totals[rows + leaf] = totals[leaf] * totals[leaf]
    # e'e = y'y - u'Z'y - u'Z'e
    squares, first = totals[rows + leaves + 1], rows - len(outside.effects)
    for row in range(first, rows):
        squares -= effects[outside.effects[row - first]] * (data_totals[row] + totals[row])
    totals[rows + leaves] = squares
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

    leaf_variance, residual = variances[inside.leaf_variance], variances[density.residual]
    for leaf in range(len(inside.leaf_stratum)):
        weight = leaf_variance * density.precisions[inside.leaf_stratum[leaf]]
        mean = weight * (leaf_totals[leaf] - row_product(inside.leaf_totals, leaf, vector))
        effects[inside.first_leaf + leaf] = mean + math.sqrt(weight * residual) * normal(stream)
