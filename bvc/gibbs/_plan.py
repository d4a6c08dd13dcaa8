"""Which terms are updated together, and everything that a chain needs to run anywhere."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bvc._bayes.priors.density import Density, mean_square_loadings
from bvc._design.record import Design
from bvc._likelihood.start import rough_variances
from bvc._linalg.structure import Structure, structure_of
from bvc._support.arrays import Array
from bvc.gibbs._blocks import evaluation_cost, lay_out, record_of
from bvc.gibbs._kernel import Block, Shared

EVALUATIONS_PER_MOVE = 4
WATCHED_PER_TERM = 3


@dataclass(frozen=True, eq=False)
class Plan:
    """The kernel's input. `cost` is roughly the nanoseconds of one sweep; it is never measured, so that
    every choice made from it is the same on every machine."""

    blocks: tuple[Block, ...]
    shared: Shared
    scratch: dict[str, int]
    cost: float

    @property
    def moves(self) -> Array:
        """The moves of all blocks, (n, 2)."""
        return np.concatenate([block.moves for block in self.blocks]).reshape(-1, 2)


def covering_chains(design: Design) -> list[list[int]]:
    """Chains of nested terms such that each term meets each of its direct parents in one of them.

    An interaction has several parents, so it lies in several chains and is drawn with each in turn.
    """
    nested, sizes = design.nested, design.sizes
    direct = nested & ~(nested @ nested)
    uncovered = direct.copy()
    chains = [[term] for term in range(len(sizes)) if not nested[term].any() and not nested[:, term].any()]
    while uncovered.any():
        chain = [int(term) for term in np.argwhere(uncovered)[0]]
        while direct[chain[-1]].any():
            chain.append(int(np.argmax(direct[chain[-1]] + 2 * uncovered[chain[-1]])))
        while direct[:, chain[0]].any():
            chain.insert(0, int(np.argmax(direct[:, chain[0]] + 2 * uncovered[:, chain[0]])))
        uncovered[chain[:-1], chain[1:]] = False
        chains.append(chain)
    return sorted(chains, key=lambda chain: -sizes[chain[0]])


def joint_plan(design: Design, density: Density) -> Plan:
    """One block: every effect is integrated out, and the chain moves in the variances alone."""
    moves = _moves(list(range(len(design.components))))
    return _assemble(design, density, [lay_out(design, structure_of(design), moves, {})], _Tables(design))


def blocked_plan(design: Design, density: Density) -> Plan:
    """One block per chain of nested terms, each given the effects outside it."""
    tables, blocks, residual = _Tables(design), [], len(design.terms)
    for number, chain in enumerate(covering_chains(design)):
        moves = _moves([*chain, residual] if number == 0 else chain)
        outside = _outside(design, chain, tables, moves_residual=number == 0)
        blocks.append(lay_out(design, Structure(design, chain, []), moves, outside))
    return _assemble(design, density, blocks, tables)


def _moves(components: list[int]) -> list[tuple[int, int]]:
    return [(component, -1) for component in components] + list(itertools.combinations(components, 2))


class _Tables:
    """The cross-tabulations of pairs of terms, each stored once."""

    def __init__(self, design: Design) -> None:
        self.design, self.offsets = design, np.cumsum([0, *design.sizes])
        self.starts: list[Array] = []
        self.columns: list[Array] = []
        self.counts: list[Array] = []
        self.known: dict[tuple[int, ...], list[int]] = {}
        self.work = 0

    def product(self, target: int, source: int) -> list[int]:
        """The kernel's job that takes `source`'s effects from `target`'s totals."""
        pair = tuple(sorted((target, source), key=lambda term: (-self.design.terms[term].size, term)))
        if pair not in self.known:
            first, second = (self.design.terms[term] for term in pair)
            shape = (first.size, second.size)
            table = sparse.csr_array((self.design.counts, (first.codes, second.codes)), shape=shape)
            plain = bool((table.data == 1).all())
            first_count = -1 if plain else sum(map(len, self.counts))
            self.known[pair] = [sum(map(len, self.starts)), first.size, first_count, table.nnz]
            self.starts.append(table.indptr + sum(map(len, self.columns)))
            self.columns.append(table.indices)
            self.counts.append(np.empty(0) if plain else table.data)
        *place, filled = self.known[pair]
        self.work += filled
        return [*place, int(pair[0] != target), self.offsets[source], self.offsets[target]]


def _outside(design: Design, chain: list[int], tables: _Tables, moves_residual: bool) -> dict[str, Array]:
    """How a block takes off the other terms. A parent rides on its child, which saves a table."""
    others = [term for term in range(len(design.terms)) if term not in chain]
    carriers, offsets = design.finest(others), tables.offsets
    folds = [np.empty((0, 2))]
    for term in sorted(set(others) - set(carriers)):
        carrier = min((c for c in carriers if design.nested[c, term]), key=lambda c: design.terms[c].size)
        own = np.arange(offsets[carrier], offsets[carrier + 1])
        folds.append(np.column_stack([own, offsets[term] + design.parent_codes(carrier, term)]))
    products = [tables.product(chain[0], carrier) for carrier in carriers]
    if moves_residual:  # only s_e needs the sum of squares, and so the products between carriers
        products += [tables.product(*pair) for pair in itertools.combinations(carriers, 2)]
    spans = np.array([offsets[carrier : carrier + 2] for carrier in carriers])
    return {"carriers": spans, "folds": np.vstack(folds), "products": np.array(products)}


def _knees(design: Design, density: Density) -> Array:
    """Roughly the SD below which the data cannot tell a component from zero.

    The residual has none, and nor has a variance whose prior piles up at zero over many orders of magnitude.
    """
    noise = mean_square_loadings(design) * (1 - np.eye(len(design.terms), len(design.components)))
    per_level = noise @ rough_variances(design) * design.sizes / design.n
    knees = np.append(np.sqrt(per_level * np.sqrt(2 / design.sizes)), 0.0)
    alone = [p for p in density.summands if np.count_nonzero(p.loadings) == 1 and not p.offset]
    powers = np.sum(
        [(p.loadings != 0) * (1e9 if p.power < 0 else p.weight * (p.power == 0)) for p in alone], axis=0
    )
    return np.where(powers < -0.5, 0.0, knees)


def _assemble(design: Design, density: Density, blocks: list[Block], tables: _Tables) -> Plan:
    count, levels = len(design.terms), int(design.sizes.sum())
    jacobian = [[1.0, 0.0, 0.0, *row] for row in np.eye(count + 1)]
    summands = [
        [summand.weight, summand.power, summand.offset, *summand.loadings] for summand in density.summands
    ]
    weights: dict[tuple[float, ...], float] = {}
    for weight, *rest in summands + jacobian:
        weights[tuple(rest)] = weights.get(tuple(rest), 0.0) + weight
    if len(blocks) > 1:
        fixed = sparse.vstack([sparse.csr_array(design.fixed_totals(k)) for k in range(count)], format="csr")
    else:
        fixed = sparse.csr_array((1, 1))
    traced = list(levels + np.arange(design.fixed.rank))
    for start, size in zip(tables.offsets, design.sizes if len(blocks) > 1 else [], strict=False):
        traced += [
            start + size * (2 * place + 1) // (2 * WATCHED_PER_TERM) for place in range(WATCHED_PER_TERM)
        ]
    prior = [[weight, *rest] for rest, weight in weights.items() if weight]
    fields = {
        "n_terms": count,
        "n_levels": levels,
        "n_fixed": design.fixed.rank,
        "n_traced": len(traced),
        "traced": traced,
        "knees": _knees(design, density),
        "n_pieces": len(prior),
        "mixing": design.mixing,
        "prior": prior,
        "level_count": np.concatenate([term.counts for term in design.terms]),
        "level_total": np.concatenate([term.totals @ design.y for term in design.terms]),
        "fixed_start": fixed.indptr,
        "fixed_column": fixed.indices,
        "fixed_value": fixed.data,
        "table_start": np.concatenate([np.empty(0, np.int64), *tables.starts]),
        "table_column": np.concatenate([np.empty(0, np.int32), *tables.columns], dtype=np.int32),
        "table_count": np.concatenate([np.empty(0), *tables.counts]),
        "df": design.n - design.fixed.rank,
        "draws_effects": not design.has_restricted_terms,
    }
    order = max(len(block.column_term) for block in blocks) + 1
    sizes, links, entries, nodes = (
        max(len(getattr(block, name)) for block in blocks)
        for name in ("sizes", "link_value", "entry_column", "node_term")
    )
    lengths = {
        "ratios": count,
        "matrix": order**2,
        "size_y": sizes * order,
        "links": links,
        "entries": entries,
    }
    lengths |= {"above": nodes, "shrink": sizes, "per_size": sizes, "partial": levels, "folded": levels}
    scratch = lengths | dict.fromkeys(("y_row", "coefficients", "rounding"), order)
    scratch |= dict.fromkeys(("scores", "held"), count + 1)
    cost = float(tables.work)
    for block in blocks:
        evaluations = 1 + EVALUATIONS_PER_MOVE * (block.moves[1::2] < 0).sum()
        cost += evaluations * evaluation_cost(block) + 3 * len(block.leaf_value)
        cost += 12 * (len(block.leaf_size) + len(block.node_term))
    firsts = np.cumsum([0, *(block.n_moves for block in blocks)])
    numbered = tuple(
        block._replace(first_move=int(first)) for block, first in zip(blocks, firsts, strict=False)
    )
    return Plan(numbered, record_of(Shared, fields), scratch, cost)
