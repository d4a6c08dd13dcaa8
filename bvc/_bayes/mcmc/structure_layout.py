"""A design's covariance matrices and its residual, laid out as the compiled code reads them."""

from __future__ import annotations

import numpy as np

from bvc._bayes.mcmc.equal_levels import Pooled
from bvc._bayes.mcmc.steps.structure import Structure
from bvc._bayes.priors.density import Density
from bvc._design.record import Design
from bvc._likelihood.assembly import largest_ratio
from bvc._likelihood.system import System
from bvc._solver.products import as_indices


def structure_of(design: Design, system: System, density: Density, drawn: dict[int, int]) -> Structure:
    """`drawn` has the number of the first effect of each term whose effects the block draws."""
    parameters = design.parameters
    orders = np.array([order for _, order in parameters.correlated], dtype=np.int64)
    largest = orders.max(initial=1)
    places = np.zeros((len(orders), largest, largest), dtype=np.int64)
    scale_roots = np.zeros(places.shape)
    first_effects, levels = np.zeros((2, len(orders)), dtype=np.int64)
    term_at = {parameters.of_term(term): term for term in drawn}
    for number, (matrix, order) in enumerate(zip(density.matrices, orders, strict=True)):
        places[number, :order, :order] = matrix.places
        scale_roots[number, :order, :order] = 0.0 if matrix.scale_root is None else matrix.scale_root
        if (term := term_at.get(matrix.places[0, 0])) is not None:
            first_effects[number], levels[number] = drawn[term], design.terms[term].size
    return Structure(
        orders=orders,
        places=places,
        scale_roots=scale_roots,
        first_effects=first_effects,
        levels=levels,
        odds_weights=density.odds_weights(parameters),
        components=parameters.components.astype(np.int64),
        fill_weights=0,
        constants=system.strata.for_sampler()[1].astype(float),
        products=as_indices(system.products),
        scalings=system.shear.scalings,
        largest_ratio=largest_ratio(design),
        repeated=np.empty(0, dtype=np.int64),
        repeats=np.empty(0),
        parameters=np.full(len(parameters), parameters.known_residual or 1.0),
        factors=np.ones(len(parameters) + 1),
        weights=np.ones(system.residual.count + 1),
        root=np.zeros((largest + 1, largest)),
    )


def with_repeats(structure: Structure, system: System, pooled: Pooled) -> Structure:
    """The structure of a pooled design's system, with the levels that count again."""
    count = pooled.design.terms[pooled.terms[0]].size
    firsts = np.concatenate(
        [np.arange(system.analysis.size)[system.spans[term]][::count] for term in pooled.terms]
    )
    positions = system.analysis.position[(firsts[:, None] + pooled.levels).ravel()]
    return structure._replace(
        repeated=positions.astype(np.int64), repeats=np.tile(pooled.repeats, len(firsts))
    )
