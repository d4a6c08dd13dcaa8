"""A system and a prior, laid out as the compiled code reads a block."""

from __future__ import annotations

from typing import NamedTuple

import numba
import numpy as np
from scipy import sparse

from bvc._bayes.mcmc.equal_levels import Pooled, pool_equal_levels
from bvc._bayes.mcmc.moves import moves_of
from bvc._bayes.mcmc.steps.earlier import EarlierBlock, weighted_log_likelihood
from bvc._bayes.mcmc.steps.shelf import shelf_for, shelved_call
from bvc._bayes.mcmc.steps.slices import Moves
from bvc._bayes.mcmc.steps.sweep import Block
from bvc._bayes.mcmc.steps.target import BlockDensity, Correction, EarlierCall, Inside, Outside
from bvc._bayes.mcmc.structure_layout import structure_of, with_repeats
from bvc._bayes.priors.density import Density, Earlier
from bvc._design.record import Design
from bvc._likelihood.normal import NormalLikelihood
from bvc._likelihood.system import CoefficientRows, System
from bvc._solver.elimination import new_storage
from bvc._solver.products import SparseRows, as_indices, from_entries, sparse_rows, with_ones_first
from bvc._structures.covariances.residual import FillWeights, Sides
from bvc._support.arrays import Array, Matrix, compressed_rows
from bvc._support.compiling import NUMBERS, address_of

_NO_INDICES = np.empty(0, dtype=np.uint32)
_NO_ROWS = from_entries(np.zeros(1, dtype=np.uint32), _NO_INDICES, np.empty(0))
_FILL_WEIGHTS = numba.float64(NUMBERS, NUMBERS, numba.float64, NUMBERS)


class PlannedBlock(NamedTuple):
    """A block and its residual's function, whose address is known only in the process that runs it."""

    block: Block
    fill_weights: FillWeights

    def for_chain(self, widths: Array) -> Block:
        """A copy that shares all that no chain writes to."""
        density, outside, inside, moves = self.block
        written = {
            name: getattr(density.structure, name).copy()
            for name in ("parameters", "factors", "weights", "root")
        }
        density = density._replace(
            right_sides=density.right_sides._replace(values=density.right_sides.values.copy()),
            storage=new_storage(density.pattern),
            coefficients=density.coefficients.copy(),
            vector=density.vector.copy(),
            structure=density.structure._replace(
                fill_weights=address_of(self.fill_weights, _FILL_WEIGHTS), **written
            ),
        )
        return Block(
            density, outside._replace(totals=outside.totals.copy()), inside, moves._replace(widths=widths)
        )


def first_effects(design: Design) -> Array:
    """The number of each term's first effect, and then of beta's."""
    return np.cumsum([0, *(term.among.unknowns * len(term.within) for term in design.terms)])


def lone_block(
    design: Design,
    system: System,
    response: Array,
    density: Density,
    moves: Moves,
    pooled: Pooled | None = None,
) -> PlannedBlock:
    """Every effect is integrated out, so the response never changes and only beta is drawn.

    If levels are `pooled`, the design is the smaller one.
    """
    prior_values = None if density.coefficients is None else density.coefficients.values
    sides = sparse_rows(system.right_sides(response, design.residual.pure_ss, prior_values))
    of_block = _block_density(design, system, density, sides, draws_effects=False)
    if pooled:
        of_block = of_block._replace(structure=with_repeats(of_block.structure, system, pooled))
    effect_at = _effect_at(design, system, np.arange(design.fixed.rank))
    first_drawn = system.analysis.first_position(system.fixed)
    outside = Outside(np.empty(0), _NO_ROWS, _NO_INDICES, np.empty(0), _NO_ROWS)
    inside = Inside(effect_at, first_drawn, _NO_ROWS, _NO_INDICES, 0, 0)
    return PlannedBlock(Block(of_block, outside, inside, moves), system.strata.for_sampler()[0])


class PlannedEarlier(NamedTuple):
    """An earlier study as a lone block without a prior, its map and its weight, and an evaluation's cost."""

    planned: PlannedBlock
    to_earlier: SparseRows
    weight: float
    cost: float

    def attached(self, block: Block) -> tuple[Block, object]:
        """A chain's block with this factor in its prior; and what must be kept for as long as that runs."""
        density, row = self.planned.for_chain(np.empty(0)).density, shelf_for([None])[0]
        scratch = np.empty(len(self.to_earlier.starts) - 1)
        record = EarlierBlock(density, block.density.structure.parameters, self.to_earlier, scratch)
        call = EarlierCall(*shelved_call(weighted_log_likelihood, record, row), self.weight)
        return block._replace(density=block.density._replace(earlier=call)), (record, row)


def planned_earlier(earlier: Earlier | None) -> PlannedEarlier | None:
    """None if there is no likelihood to evaluate."""
    if earlier is None or not earlier.weight:
        return None
    likelihood = earlier.likelihood
    if pooled := pool_equal_levels(likelihood.design):
        likelihood = NormalLikelihood(pooled.design, True, likelihood.prior)
    design, system = likelihood.design, likelihood.system
    no_moves = Moves(*np.empty((2, 0), dtype=np.int64), *np.empty((2, 0)))
    block, fill_weights = lone_block(design, system, likelihood.response, earlier.default, no_moves, pooled)
    structure = block.density.structure._replace(odds_weights=np.zeros(len(design.parameters)))
    without_prior = block._replace(density=block.density._replace(weights=np.empty(0), structure=structure))
    to_earlier = sparse_rows(earlier.to_earlier[: design.parameters.estimated])
    return PlannedEarlier(
        PlannedBlock(without_prior, fill_weights), to_earlier, earlier.weight, evaluation_cost(system)
    )


def conditional_block(
    likelihood: NormalLikelihood, density: Density, system: System, coefficients: Array, moves_residual: bool
) -> PlannedBlock:
    """The block of a system that has only some of the terms, and these columns of X."""
    design, parameters, leaves = likelihood.design, likelihood.design.parameters, system.residual.leaves
    terms = [*([leaves.term] if leaves else []), *system.spans]
    columns = {k: term.incidence for k, term in enumerate(design.terms) if k not in terms}
    if len(coefficients) < design.fixed.rank:
        is_outside = ~np.isin(np.arange(design.fixed.rank), coefficients)
        columns[len(design.terms)] = sparse.csr_array(design.fixed.basis) @ sparse.diags_array(
            1.0 * is_outside
        )
    outside, sides = _outside(
        likelihood, system, columns, moves_residual and not parameters.is_residual_known
    )
    inside = Inside(_effect_at(design, system, coefficients), 0, _NO_ROWS, _NO_INDICES, 0, 0)
    if leaves:
        inside = inside._replace(
            leaf_totals=_by_position(system, sparse_rows(leaves.leaf_totals)),
            leaf_stratum=as_indices(1 + leaves.size_of),
            first_leaf=int(first_effects(design)[leaves.term]),
            leaf_variance=leaves.place,
        )
    moved = [
        place for term in terms for place in range(parameters.of_term(term), parameters.of_term(term + 1))
    ]
    moved += range(parameters.residual, parameters.estimated) if moves_residual else []
    of_block = _block_density(design, system, density, sides, draws_effects=True)
    block = Block(of_block, outside, inside, moves_of(design, density, likelihood.rough, moved))
    return PlannedBlock(block, system.strata.for_sampler()[0])


def evaluation_cost(system: System) -> float:
    """Roughly the nanoseconds of one evaluation of a block's density."""
    return 200 + 1.2 * system.analysis.cost + 6 * (system.products.shape[1] + system.residual.count)


def _by_position(system: System, rows: SparseRows) -> SparseRows:
    position = np.append(system.analysis.position, system.analysis.size)
    return rows._replace(columns=as_indices(position[rows.columns]))


def _effect_at(design: Design, system: System, coefficients: Array) -> Array:
    firsts = first_effects(design)
    numbers = [np.arange(firsts[term], firsts[term + 1]) for term in system.spans]
    return as_indices(np.concatenate([*numbers, firsts[-1] + coefficients])[system.analysis.order])


def _block_density(
    design: Design, system: System, density: Density, sides: SparseRows, draws_effects: bool
) -> BlockDensity:
    analysis, summands = system.analysis, density.of_logs(design.parameters)
    drawn = {term: int(first_effects(design)[term]) for term in system.spans if draws_effects}
    return BlockDensity(
        pattern=analysis.pattern,
        matrices=analysis.compiled_matrices,
        right_sides=_by_position(system, sides),
        forms=sparse_rows(np.reshape([each.loadings for each in summands], (-1, len(design.parameters)))),
        offsets=np.array([each.offset for each in summands], dtype=float),
        weights=np.array([each.weight for each in summands], dtype=float),
        powers=np.array([each.power for each in summands], dtype=float),
        degrees=np.array([each.degree for each in summands], dtype=np.int64),
        storage=new_storage(analysis.pattern)._replace(entries=np.empty(0)),
        coefficients=np.empty(len(sides.starts) - 1),
        vector=np.empty(analysis.size + 1),
        structure=structure_of(design, system, density, drawn),
        correction=Correction(0, 0, np.empty(0), np.empty(0)),
        earlier=EarlierCall(0, 0, 0.0),
    )


def _outside(
    likelihood: NormalLikelihood, system: System, columns: dict[int, Matrix], with_squares: bool
) -> tuple[Outside, SparseRows]:
    """The record for these outside columns, by term and then X; and the right-hand sides that it fills."""
    design, response, firsts = likelihood.design, likelihood.response, first_effects(likelihood.design)
    edges = np.append(firsts, firsts[-1] + design.fixed.rank)
    totals, squared, sides = system.strata.side_map(with_squares)
    linear = sparse.csc_array(sides.values)
    # Only e'e needs the products among the outside columns.
    among = list(columns) if linear[:, [-1]].nnz else []
    rows = [totals, *(columns[k].T for k in among)]
    effects = np.concatenate([_NO_INDICES, *(np.arange(edges[k], edges[k + 1]) for k in among)])
    data_totals = np.concatenate([each @ response for each in rows])
    squares = response @ response + design.residual.pure_ss

    gap, end = (sparse.csc_array((linear.shape[0], count)) for count in (len(effects), 2))
    linear = sparse.hstack(
        [linear[:, : totals.shape[0]], gap, linear[:, totals.shape[0] :], end], format="csr"
    )
    sides = system.sheared(_with_prior(system, likelihood.prior, sides._replace(values=linear)))
    order = np.argsort(sides.numbers, kind="stable")
    outside = Outside(
        data_totals=data_totals,
        products=with_ones_first(_stacked([_products(each, columns, edges) for each in rows])),
        effects=as_indices(effects),
        totals=np.append(np.zeros(len(data_totals) + squared + 1), [squares, 1.0]),
        pooling=sparse_rows(sides.values[order]),
    )
    starts = np.searchsorted(sides.numbers[order], np.arange(system.products.shape[1] + 1))
    return outside, from_entries(starts, sides.columns[order], np.zeros(len(order)))


def _with_prior(system: System, prior: CoefficientRows | None, sides: Sides) -> Sides:
    """Its sides are multiples of the last total, which is 1."""
    for numbers, columns, values in system.prior_sides(None if prior is None else prior.values):
        last = np.full(len(values), sides.values.shape[1] - 1)
        constants = sparse.csr_array((values, (np.arange(len(values)), last)), (len(values), last[0] + 1))
        maps = sparse.vstack([sides.values, constants], format="csr")
        sides = Sides(np.append(sides.numbers, numbers), np.append(sides.columns, columns), maps)
    return sides


def _products(rows: Matrix, columns: dict[int, Matrix], edges: Array) -> SparseRows:
    """rows @ [Z X] for the outside `columns` alone. Term k's effects start at edges[k]."""
    by_rows, blocks = rows if isinstance(rows, np.ndarray) else rows.tocsr(), []
    for k, outside in columns.items():
        block = compressed_rows(by_rows @ outside)
        block.indices += edges[k]
        blocks.append(sparse.csr_array((block.data, block.indices, block.indptr), (rows.shape[0], edges[-1])))
    return sparse_rows(sum(blocks[1:], blocks[0]) if blocks else np.empty((rows.shape[0], 0)))


def _stacked(parts: list[SparseRows]) -> SparseRows:
    starts = np.cumsum(np.concatenate([[0], *(np.diff(part.starts) for part in parts)]))
    columns, values = [part.columns for part in parts], [part.values for part in parts]
    return from_entries(starts, np.concatenate(columns), np.concatenate(values))
