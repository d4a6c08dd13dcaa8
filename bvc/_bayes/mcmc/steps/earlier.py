"""An earlier study's likelihood at the parameters of this one; compiled on its own, and called by address."""

from __future__ import annotations

import math
from typing import NamedTuple

from bvc._bayes.mcmc.steps.structure import Structure
from bvc._bayes.mcmc.steps.target import BlockDensity, uncorrected_log_density
from bvc._solver.products import SparseRows, row_product
from bvc._support.arrays import Array
from bvc._support.compiling import compiled

_NEARLY_ONE = 1.0 - 1e-15


class EarlierBlock(NamedTuple):
    """That study as one block without a prior.

    Attributes
    ----------
    parameters : this study's working ones, which its own block fills
    to_earlier : takes them to that study's
    positives : scratch space for that study's coordinates
    """

    density: BlockDensity
    parameters: Array
    to_earlier: SparseRows
    positives: Array


def weighted_log_likelihood(_job: int, block: EarlierBlock, weight: float, _stream: int) -> float:
    """It has the arguments that `shelved_call` asks for."""
    positives = block.positives
    for place in range(len(positives)):
        positives[place] = row_product(block.to_earlier, place, block.parameters)
    _covariances_to_odds(block.density.structure, positives)
    total = uncorrected_log_density(block.density, positives)
    return weight * total if -math.inf < total < math.inf else -math.inf


@compiled()
def _covariances_to_odds(structure: Structure, values: Array) -> None:
    """Put the odds of each partial correlation in its covariance's place."""
    places, root = structure.places, structure.root
    for matrix in range(len(structure.orders)):
        for row in range(structure.orders[matrix]):
            remaining = values[places[matrix, row, row]]
            for column in range(row):
                covariance = values[places[matrix, row, column]]
                for earlier in range(column):
                    covariance -= root[row, earlier] * root[column, earlier]
                partial = covariance / root[column, column] / math.sqrt(remaining)
                partial = partial if math.fabs(partial) < _NEARLY_ONE else math.copysign(_NEARLY_ONE, partial)
                root[row, column] = partial * math.sqrt(remaining)
                values[places[matrix, row, column]] = (1.0 + partial) / (1.0 - partial)
                remaining *= (1.0 - partial) * (1.0 + partial)
            root[row, row] = math.sqrt(remaining)
