"""The moves of the slice sampler in one block."""

from __future__ import annotations

import itertools

import numpy as np

from bvc._bayes.mcmc.steps.slices import Moves
from bvc._bayes.priors.density import Density
from bvc._bayes.priors.space import PriorSpace
from bvc._design.record import Design
from bvc._support.arrays import Array

FIRST_WIDTH = 3.0


def moves_of(design: Design, density: Density, rough: Array, moved: list[int]) -> Moves:
    """Each parameter alone, and then each two variances at a fixed sum. Warm-up switches on those in need."""
    variances = [place for place in moved if design.parameters.is_variance[place]]
    pairs = [(place, -1) for place in moved] + list(itertools.combinations(variances, 2))
    places, partner = np.array(pairs, dtype=np.int64).reshape(-1, 2).T.copy()
    alone = partner < 0
    return Moves(places, partner, _noise_floors(design, density, rough)[places] * alone, FIRST_WIDTH * alone)


def _noise_floors(design: Design, density: Density, rough: Array) -> Array:
    """Roughly the SD below which the data cannot tell a component from zero.

    The residual has none, and nor has a variance whose prior piles up at zero over many orders of magnitude.
    """
    space, floors = PriorSpace(design), np.zeros(len(design.parameters))
    values = space.from_working(rough)
    noise = (space.mean_squares - np.diag(space.replicates)) @ values
    for index, term in enumerate(design.terms):
        places = design.variances_of(index)
        per_level = noise[places] / space.replicates[places] * rough[places] / values[places]
        floors[places] = np.sqrt(per_level * np.sqrt(2 / len(term.recorded)))
    power_at_zero = np.zeros(len(floors))
    for each in density.summands:
        if np.count_nonzero(each.loadings) == 1 and not each.offset:
            power_at_zero[each.loadings != 0] += np.inf if each.kills_zero else each.weight * each.is_log
    return np.where(power_at_zero < -0.5, 0.0, floors)
