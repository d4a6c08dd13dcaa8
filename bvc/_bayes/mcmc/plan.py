"""Which terms are updated together. Every choice rests on operation counts, and never on a clock."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, cast

import numpy as np

from bvc._bayes.draws.effects import formula_effects
from bvc._bayes.mcmc.blocks import (
    PlannedBlock,
    PlannedEarlier,
    conditional_block,
    evaluation_cost,
    first_effects,
    lone_block,
    planned_earlier,
)
from bvc._bayes.mcmc.equal_levels import pool_equal_levels
from bvc._bayes.mcmc.moves import moves_of
from bvc._bayes.mcmc.steps.slices import Moves
from bvc._bayes.modes.search import Mode, that_matter
from bvc._bayes.priors.density import Density
from bvc._design.record import Design
from bvc._likelihood.assembly import build_system, crossed_tail_beyond
from bvc._likelihood.normal import NormalLikelihood
from bvc._likelihood.objective import Likelihood
from bvc._solver.ordering import cholesky_cost, cholesky_order
from bvc._support.arrays import Array, Matrix
from bvc._support.errors import MethodError

if TYPE_CHECKING:
    from bvc._bayes.mcmc.approximation import NormalApproximation
    from bvc._likelihood.families.likelihood import IntegratedFamily

MAX_JOINT = 2_000
EVALUATIONS_PER_SLICE = 4
WATCHED_PER_TERM = 3
CHEAP_SWEEP = 3e5  # nanoseconds, as is every cost here
_COSTLIEST_JOINT_DRAW = 1e8
_WIDEST_WITHOUT_BLOCKS = 2_500


@dataclass(frozen=True, eq=False)
class Plan:
    """All that a chain needs, to run anywhere.

    Attributes
    ----------
    levels, coefficients : the numbers of random effects and of fixed ones
    traced : the effects that go into the trace: beta, then a few to judge the mixing of blocks by
    cost : roughly that of one sweep by slices
    to_formula : takes the effects that blocks draw to the formula's, if those differ
    approximation, density : a family's, and the prior with which a new one is laid out
    earlier : the likelihood of an earlier study, which every block's prior has
    """

    blocks: tuple[PlannedBlock, ...]
    levels: int
    coefficients: int
    traced: Array
    cost: float
    to_formula: Matrix | None = None
    approximation: NormalApproximation | None = None
    density: Density | None = None
    earlier: PlannedEarlier | None = None

    @property
    def is_joint(self) -> bool:
        """Whether the variances move with every effect integrated out."""
        return len(self.blocks) == 1

    @property
    def draws_effects(self) -> bool:
        """Whether the chain carries the effects, which then cannot be drawn afterwards."""
        return not self.is_joint or self.approximation is not None

    @property
    def moves(self) -> list[Moves]:
        """Those of each block."""
        return [planned.block.moves for planned in self.blocks]

    @property
    def _by_slices(self) -> int:
        return EVALUATIONS_PER_SLICE * max(int(sum((moves.partner < 0).sum() for moves in self.moves)), 1)

    def evaluations(self, steps: int, slice_share: float) -> float:
        """Those of the density in an average sweep with so many Metropolis steps."""
        return slice_share * self._by_slices + (1 - slice_share) * steps

    def sweep_cost(self, steps: int, slice_share: float) -> float:
        """That of such a sweep."""
        of_effects = 1 + self.approximation.leapfrog_steps if self.approximation else 0
        return self.cost * (self.evaluations(steps, slice_share) + of_effects) / self._by_slices

    def with_approximation(self, approximation: NormalApproximation) -> Plan:
        """The same moves on another normal approximation."""
        assert self.density is not None
        design, response = approximation.likelihood.design, approximation.response
        block = lone_block(design, approximation.system, response, self.density, self.moves[0])
        return replace(self, blocks=(block,), approximation=approximation)


def nested_sets(design: Design) -> list[list[int]]:
    """Sets of terms, each nested in the next, such that every term meets each direct parent in one of them.

    An interaction has several parents, so it lies in several sets and is drawn with each in turn.
    The terms of one grouping stay together.
    """
    names = [term.name for term in design.terms]
    firsts = [names.index(name) for name in dict.fromkeys(names)]
    nested, sizes = design.nested[np.ix_(firsts, firsts)], design.sizes[firsts]
    direct = nested & ~(nested @ nested)
    uncovered = direct.copy()
    sets = [[term] for term in range(len(sizes)) if not nested[term].any() and not nested[:, term].any()]
    while uncovered.any():
        terms = [int(term) for term in np.argwhere(uncovered)[0]]
        while direct[terms[-1]].any():
            terms.append(int(np.argmax(direct[terms[-1]] + 2 * uncovered[terms[-1]])))
        while direct[:, terms[0]].any():
            terms.insert(0, int(np.argmax(direct[:, terms[0]] + 2 * uncovered[:, terms[0]])))
        uncovered[terms[:-1], terms[1:]] = False
        sets.append(terms)
    of_grouping = [[term for term, name in enumerate(names) if name == names[first]] for first in firsts]
    sets.sort(key=lambda groupings: -sizes[groupings[0]])
    return [[term for grouping in groupings for term in of_grouping[grouping]] for groupings in sets]


def joint_plan(likelihood: Likelihood, density: Density, modes: list[Mode]) -> Plan:
    """One block. A family has a normal approximation at each of the `modes`."""
    design, every = likelihood.design, list(range(likelihood.design.parameters.estimated))
    approximation, pooled, rough = None, None, likelihood.rough
    if isinstance(likelihood, NormalLikelihood):
        if pooled := pool_equal_levels(design):
            likelihood = NormalLikelihood(pooled.design, True, likelihood.prior)
        system, response, row_cost = likelihood.system, likelihood.response, 0.0
    else:
        from bvc._bayes.mcmc.approximation import NormalApproximation

        approximation = NormalApproximation.at(cast("IntegratedFamily", likelihood), that_matter(modes))
        system = approximation.system
        response = approximation.response
        row_cost = approximation.cost
        rough = approximation.rough
    block = lone_block(
        likelihood.design, system, response, density, moves_of(design, density, rough, every), pooled
    )
    levels, rank = int(first_effects(likelihood.design)[-1]), design.fixed.rank
    earlier = planned_earlier(density.earlier)
    each = evaluation_cost(system) + row_cost + (earlier.cost if earlier else 0.0)
    cost = EVALUATIONS_PER_SLICE * max(len(every), 1) * each
    return Plan((block,), levels, rank, levels + np.arange(rank), cost, None, approximation, density, earlier)


def block_contents(likelihood: Likelihood) -> list[tuple[list[int], Array]]:
    """The terms and the columns of X in each block: one block for each set of nested terms.

    Each holds all of beta, except that a large fixed factor under a flat prior gets a block of its own.
    """
    fixed, sets = likelihood.design.fixed, nested_sets(likelihood.design)
    every = np.arange(fixed.rank)
    if not len(fixed.large_factor) or likelihood.prior is not None:
        return [(terms, every) for terms in sets]
    return [*((terms, np.delete(every, fixed.large_factor)) for terms in sets), ([], every)]


def blocked_plan(likelihood: NormalLikelihood, density: Density) -> Plan:
    """The blocks of `block_contents`. The first one also moves the residual variance."""
    design, prior, blocks, cost = likelihood.design, likelihood.prior, [], 0.0
    firsts, rank = first_effects(design), design.fixed.rank
    for number, (terms, coefficients) in enumerate(block_contents(likelihood)):
        fixed = (
            design.fixed.basis
            if len(coefficients) == design.fixed.rank
            else design.fixed.basis[:, coefficients]
        )
        system = build_system(design, terms, fixed, None if prior is None else prior.rows)
        blocks.append(
            conditional_block(likelihood, density, system, coefficients, moves_residual=number == 0)
        )
        block = blocks[-1].block
        cost += (1 + EVALUATIONS_PER_SLICE * (block.moves.partner < 0).sum()) * evaluation_cost(system)
        cost += len(block.outside.products.values) + 15 * np.diff(firsts)[terms].sum()
        cost += len(block.outside.pooling.values)
    if earlier := planned_earlier(density.earlier):
        cost += (len(blocks) + EVALUATIONS_PER_SLICE * design.parameters.estimated) * earlier.cost
    spread = (2 * np.arange(WATCHED_PER_TERM) + 1) * np.diff(firsts)[:, None] // (2 * WATCHED_PER_TERM)
    traced = np.append(firsts[-1] + np.arange(rank), firsts[:-1, None] + spread)
    return Plan(tuple(blocks), int(firsts[-1]), rank, traced, cost, formula_effects(design), earlier=earlier)


def plan_in_blocks(likelihood: Likelihood, density: Density, collapse: str) -> Plan | None:
    """The plan that warm-up starts with, unless that has one block. Refuses what is too large for either."""
    design = likelihood.design
    if not (design.has_blocks and isinstance(likelihood, NormalLikelihood)):
        _refuse_without_blocks(likelihood, collapse)
        return None
    needs_joint = design.has_restricted_terms or density.is_reference
    if needs_joint and collapse == "blocks":
        raise MethodError("Restricted terms and Reference() need all effects integrated out: collapse='all'.")
    if len(block_contents(likelihood)) <= 1 and not design.has_restricted_terms:
        return None
    if needs_joint or collapse == "all":
        if (width := likelihood.system.analysis.width) > MAX_JOINT:
            raise MethodError(
                f"Integrating out all effects needs a dense matrix of order {width:,} at every step; the "
                f"limit is {MAX_JOINT:,}. Sample the unrestricted model with collapse='auto'; its total and "
                "ICCs mean the same."
            )
        return None
    if collapse == "auto" and joint_costs_less(likelihood, CHEAP_SWEEP / 3):
        return None
    blocked = blocked_plan(likelihood, density)
    # A sweep over blocks gives half an effective draw at best.
    return None if collapse == "auto" and joint_costs_less(likelihood, 2 * blocked.cost) else blocked


def _refuse_without_blocks(likelihood: Likelihood, collapse: str) -> None:
    cause = likelihood.design.formula.structures[0]
    if collapse == "blocks":
        raise MethodError(f"A model with {cause} needs all effects integrated out: collapse='all'.")
    tail = crossed_tail_beyond(likelihood.design, _WIDEST_WITHOUT_BLOCKS)
    cost = float(cholesky_cost(tail)) if tail else likelihood.system.analysis.cost
    if cost > cholesky_cost(_WIDEST_WITHOUT_BLOCKS):
        exact = (
            " Or make the other terms fixed: with one term, one trait and the default prior, the exact "
            "sampler has no such limit."
        )
        raise MethodError(
            f"With {cause}, every step of the Gibbs sampler factors all the equations. Here that is as "
            f"much work as a dense matrix of order {cholesky_order(cost):,.0f}; the limit is "
            f"{_WIDEST_WITHOUT_BLOCKS:,}. Use reml, or fit fewer levels.{exact * likelihood.is_linear}"
        )


def joint_costs_less(likelihood: Likelihood, budget: float = np.inf) -> bool:
    """Whether an effective draw with all effects integrated out is within this cost and the limits."""
    design, budget = likelihood.design, min(budget, _COSTLIEST_JOINT_DRAW)
    # The pairs of levels that meet give a rough lower bound, without the cost of an ordering.
    pairs = min(len(design.counts) ** 2 / design.sizes.max(), 10.0 * design.crossed_levels**2) / 2
    if len(design.parameters) * pairs > budget:
        return False
    try:
        return likelihood.system.analysis.width <= MAX_JOINT and _joint_draw_cost(likelihood) <= budget
    except MethodError:
        return False


def _joint_draw_cost(likelihood: Likelihood) -> float:
    """Metropolis steps take about as many evaluations a draw as there are variances."""
    return likelihood.design.parameters.estimated * evaluation_cost(likelihood.system)
