"""A system and a prior, laid out as the compiled code reads a block."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from bvc._bayes.priors.density import Density
from bvc._bayes.samplers.gibbs import structure_layout
from bvc._bayes.samplers.gibbs.equal_levels import Pooled
from bvc._bayes.samplers.gibbs.moves import moves_of
from bvc._bayes.samplers.gibbs.slices import Moves
from bvc._bayes.samplers.gibbs.sweep import Block
from bvc._bayes.samplers.gibbs.target import BlockDensity, Inside, Outside
from bvc._design.record import Design
from bvc._likelihood.deviance import Likelihood
from bvc._likelihood.factored_system import FactoredSystem
from bvc._likelihood.system import Strata, System
from bvc._solver.elimination import new_storage
from bvc._solver.products import SparseRows, as_indices, from_entries, sparse_rows, with_ones_first
from bvc._support.arrays import Array, Matrix, compressed_rows

_NO_INDICES = np.empty(0, dtype=np.uint32)
_NO_ROWS = from_entries(np.zeros(1, dtype=np.uint32), _NO_INDICES, np.empty(0))


def first_effects(design: Design) -> Array:
    """The number of each term's first effect, and then of beta's."""
    return np.cumsum([0, *(term.among.unknowns * len(term.within) for term in design.terms)])


def lone_block(likelihood: Likelihood, density: Density, moves: Moves, pooled: Pooled | None) -> Block:
    """Every effect is integrated out, so the response never changes and only beta is drawn.

    If levels are `pooled`, the likelihood is that of the smaller design.
    """
    design, system, prior = likelihood.design, likelihood.system, likelihood.prior
    prior_values = None if prior is None else prior.values
    if isinstance(system, FactoredSystem):
        sides = sparse_rows(system.right_sides(design.groups.partners, likelihood.response, prior_values))
    else:
        sides = sparse_rows(system.right_sides(likelihood.response, design.residual.pure_ss, prior_values))
    first_drawn = system.analysis.first_position(system.fixed)
    own = _block_density(design, system, density, sides, draws_effects=False)
    if pooled and own.structure and isinstance(system, FactoredSystem):
        own = own._replace(structure=structure_layout.with_repeats(own.structure, system, pooled))
    return Block(
        own,
        Outside(np.empty(0), _NO_ROWS, _NO_INDICES, np.empty(0), _NO_ROWS),
        Inside(
            _effect_at(design, system, np.arange(design.fixed.rank)), first_drawn, _NO_ROWS, _NO_INDICES, 0, 0
        ),
        moves,
    )


def conditional_block(
    likelihood: Likelihood,
    density: Density,
    system: System | FactoredSystem,
    coefficients: Array,
    moves_residual: bool,
) -> Block:
    """The block of a system that has only some of the terms, and these columns of X."""
    design, parameters = likelihood.design, likelihood.design.parameters
    leaves = system.leaves if isinstance(system, System) else None
    own = [*([leaves.index] if leaves else []), *system.spans]
    columns = {k: term.incidence for k, term in enumerate(design.terms) if k not in own}
    if len(coefficients) < design.fixed.rank:
        is_outside = ~np.isin(np.arange(design.fixed.rank), coefficients)
        columns[len(design.terms)] = sparse.csr_array(design.fixed.basis) @ sparse.diags_array(
            1.0 * is_outside
        )
    if isinstance(system, FactoredSystem):
        outside, sides = _outside_by_rows(likelihood, system, columns, moves_residual)
    else:
        outside, sides = _outside(likelihood, system, columns, moves_residual)
    inside = Inside(_effect_at(design, system, coefficients), 0, _NO_ROWS, _NO_INDICES, 0, 0)
    if leaves and isinstance(system, System):
        inside = inside._replace(
            leaf_totals=_by_position(system, sparse_rows(leaves.totals)),
            leaf_stratum=as_indices(system.leaf_strata.start + leaves.size_of),
            first_leaf=int(first_effects(design)[leaves.index]),
            leaf_variance=parameters.of_term(leaves.index),
        )
    moved = [place for term in own for place in range(parameters.of_term(term), parameters.of_term(term + 1))]
    moved += range(parameters.residual, parameters.estimated) if moves_residual else []
    return Block(
        _block_density(design, system, density, sides, draws_effects=True),
        outside,
        inside,
        moves_of(design, density, moved),
    )


def with_own_scratch(block: Block, widths: Array) -> Block:
    """A copy for one chain, which shares all that no chain writes to."""
    density, outside = block.density, block.outside
    own = density._replace(
        right_sides=density.right_sides._replace(values=density.right_sides.values.copy()),
        storage=new_storage(density.pattern),
        precisions=density.precisions.copy(),
        vector=density.vector.copy(),
        structure=density.structure and structure_layout.own_copy(density.structure),
    )
    return Block(
        own, outside._replace(totals=outside.totals.copy()), block.inside, block.moves._replace(widths=widths)
    )


def evaluation_cost(system: System | FactoredSystem) -> float:
    """Roughly the nanoseconds of one evaluation of a block's density."""
    if isinstance(system, FactoredSystem):
        return 300 + 1.2 * system.analysis.cost + 6 * system.products.shape[1]
    return 200 + 1.2 * system.analysis.cost + 12 * len(system.strata.counts)


def _by_position(system: System | FactoredSystem, rows: SparseRows) -> SparseRows:
    position = np.append(system.analysis.position, system.analysis.size)
    return rows._replace(columns=as_indices(position[rows.columns]))


def _effect_at(design: Design, system: System | FactoredSystem, coefficients: Array) -> Array:
    firsts = first_effects(design)
    numbers = [np.arange(firsts[term], firsts[term + 1]) for term in system.spans]
    return as_indices(np.concatenate([*numbers, firsts[-1] + coefficients])[system.analysis.order])


def _block_density(
    design: Design, system: System | FactoredSystem, density: Density, sides: SparseRows, draws_effects: bool
) -> BlockDensity:
    analysis, summands, structure = system.analysis, density.of_logs(design.parameters), None
    if isinstance(system, FactoredSystem):
        drawn = {term: int(first_effects(design)[term]) for term in system.spans if draws_effects}
        structure = structure_layout.structure_of(design, system, density, drawn)
        strata = Strata(np.empty(0), np.empty(0), np.empty((0, len(design.parameters))))
    else:
        strata = system.strata
    return BlockDensity(
        pattern=analysis.pattern,
        matrices=analysis.compiled_matrices,
        right_sides=_by_position(system, sides),
        forms=sparse_rows(np.vstack([strata.loadings, *(each.loadings for each in summands)])),
        offsets=np.append(strata.constants, [each.offset for each in summands]),
        weights=np.append(-strata.counts / 2, [each.weight for each in summands]),
        powers=np.append(np.zeros(len(strata.counts)), [each.power for each in summands]),
        storage=new_storage(analysis.pattern)._replace(entries=np.empty(0)),
        precisions=np.empty(len(sides.starts) - 1),
        vector=np.empty(analysis.size + 1),
        residual=0 if structure else design.parameters.residual,
        structure=structure,
    )


def _outside(
    likelihood: Likelihood, system: System, columns: dict[int, Matrix], moves_residual: bool
) -> tuple[Outside, SparseRows]:
    """The record for these outside columns, by term and then X; and the right-hand sides that it fills."""
    design, response, leaves = likelihood.design, likelihood.response, system.leaves
    edges = _edges(design)
    # Only the residual's moves need the sum of squares, and so the products among the outside columns.
    squared = list(columns) if moves_residual else []
    # A column that is constant within the leaves needs no total of its own: the leaves' totals give it.
    varying = system.totals if system.varies.all() else system.columns[:, np.flatnonzero(system.varies)].T
    totals = [*([leaves.term.totals] if leaves else []), varying, *(columns[k].T for k in squared)]
    products = with_ones_first(_stacked([_products(rows, columns, edges) for rows in totals]))
    data_totals = np.concatenate([rows @ response for rows in totals])
    effects = np.concatenate([_NO_INDICES, *(np.arange(edges[k], edges[k + 1]) for k in squared)])
    room = np.zeros(len(data_totals) + (leaves.term.size if leaves else 0) + 1)
    squares = response @ response + design.residual.pure_ss
    pooling, sides = _pooling(likelihood, system, len(data_totals), moves_residual)
    outside = Outside(data_totals, products, as_indices(effects), np.append(room, [squares, 1.0]), pooling)
    return outside, sides


def _outside_by_rows(
    likelihood: Likelihood, system: FactoredSystem, columns: dict[int, Matrix], moves_residual: bool
) -> tuple[Outside, SparseRows]:
    """As `_outside`, but a structured model has no leaves to pool its rows in."""
    design, prior = likelihood.design, likelihood.prior
    with_squares = moves_residual and not design.parameters.is_residual_known
    rows, terms = structure_layout.totals_and_terms(design, with_squares)
    sides = system.sides(design.groups.partners, None if prior is None else prior.values)
    outside = Outside(
        data_totals=rows @ likelihood.response,
        products=_products(rows, columns, _edges(design)),
        effects=_NO_INDICES,
        totals=np.append(np.zeros(terms.shape[1] - 1), 1.0),
        pooling=sparse_rows(sides.weights @ terms),
    )
    return outside, structure_layout.by_coefficient(system, sides, np.zeros(len(sides.places)))


def _edges(design: Design) -> Array:
    firsts = first_effects(design)
    return np.append(firsts, firsts[-1] + design.fixed.rank)


def _products(rows: Matrix, columns: dict[int, Matrix], edges: Array) -> SparseRows:
    """rows @ [Z X] for the outside `columns` alone. Term k's effects start at edges[k]."""
    by_rows, blocks = rows if isinstance(rows, np.ndarray) else rows.tocsr(), []
    for k, own in columns.items():
        block = compressed_rows(by_rows @ own)
        block.indices += edges[k]
        blocks.append(sparse.csr_array((block.data, block.indices, block.indptr), (rows.shape[0], edges[-1])))
    return sparse_rows(sum(blocks[1:], blocks[0]) if blocks else np.empty((rows.shape[0], 0)))


def _stacked(parts: list[SparseRows]) -> SparseRows:
    starts = np.cumsum(np.concatenate([[0], *(np.diff(part.starts) for part in parts)]))
    columns, values = [part.columns for part in parts], [part.values for part in parts]
    return from_entries(starts, np.concatenate(columns), np.concatenate(values))


def _pooling(
    likelihood: Likelihood, system: System, rows: int, moves_residual: bool
) -> tuple[SparseRows, SparseRows]:
    """`System.right_sides` as a linear function of `Outside.totals`, which starts with `rows` totals."""
    leaves, size, varying = system.leaves, system.analysis.size, np.flatnonzero(system.varies)
    count = leaves.term.size if leaves else 0
    totals = sparse.eye_array(rows + count + 3, format="csr")
    leaf_totals, leaf_squares = totals[:count], totals[rows : rows + count]
    within, within_squares = totals[count : count + len(varying)], totals[[rows + count]]
    parts: list[tuple[Any, Any, Matrix]] = []  # strata, places and their rows of the map
    if leaves:
        pooling, sizes, columns = leaves.pooling
        by_size = sparse.csr_array((1 / leaves.term.counts, (leaves.size_of, np.arange(count))))
        strata = np.arange(system.leaf_strata.start, system.leaf_strata.stop)
        parts += [(strata[sizes], columns, pooling @ leaf_totals), (strata, size, by_size @ leaf_squares)]
        within -= sparse.csr_array(leaves.mean_products)[varying] @ leaf_totals
        within_squares -= sparse.csr_array(1 / leaves.term.counts[None, :]) @ leaf_squares
    parts += [(0, varying, within)]
    parts += [(0, [size], within_squares)] if moves_residual else []
    if likelihood.prior is not None:
        values = sparse.csr_array((likelihood.prior.rows.T @ likelihood.prior.values)[:, None])
        parts.append((len(system.strata.counts) - 1, np.arange(size)[system.fixed], values @ totals[[-1]]))
    stratum, place = map(
        np.concatenate, zip(*(np.broadcast_arrays(*part[:2]) for part in parts), strict=True)
    )
    order = np.argsort(stratum, kind="stable")
    starts = np.searchsorted(stratum[order], np.arange(len(system.strata.counts) + 1))
    pooling = sparse.vstack([part[2] for part in parts], format="csr")[order]
    return sparse_rows(pooling), from_entries(starts, place[order], np.zeros(len(order)))
