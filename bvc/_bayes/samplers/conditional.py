"""Draws of the random effects given the variances and beta, for samplers that have integrated them out."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from bvc import _solver
from bvc._bayes.samplers.draws import Effects, gather_effects
from bvc._design.record import Design
from bvc._likelihood.deviance import Likelihood
from bvc._likelihood.precision import Precision
from bvc._likelihood.system import system_of
from bvc._support.arrays import Array
from bvc._support.interrupts import interruptible
from bvc._support.threads import serial_blas


def lazy_effects(
    design: Design, variances: Array, beta: Array, seed: np.random.SeedSequence, keep_all: bool
) -> Callable[[], Effects]:
    """A function that draws the effects given each draw of the variances and of beta."""
    return functools.partial(_effects, design, variances, beta, seed, keep_all)


def _effects(
    design: Design, variances: Array, beta: Array, seed: np.random.SeedSequence, keep_all: bool
) -> Effects:
    chains, draws, _ = variances.shape
    with interruptible(), serial_blas():
        given, rng = _Conditional(design), np.random.default_rng(seed)
        levels = int(design.sizes.sum())

        def draw(chain: int, indices: Array) -> Array:
            return given.draw(variances[chain, indices], beta[chain, indices], rng)

        return gather_effects(draw, chains, draws, levels, keep_all, given.system.family.cost)


def effects_at(likelihood: Likelihood, variances: Array, rng: np.random.Generator) -> Array:
    """A draw of the effects at these variances and their best beta; then that beta, as a chain has it."""
    design, prior = likelihood.design, likelihood.prior
    precision = Precision(design, variances, likelihood.system)
    beta = precision.solve(
        likelihood.response[:, None], None if prior is None else prior.values[:, None]
    ).beta.T
    effects = _Conditional(design).draw(variances[None], beta + (0.0 if prior is None else prior.centre), rng)
    return np.append(effects, beta)


class _Conditional:
    """The system without X, whose response y - X beta is linear in beta."""

    def __init__(self, design: Design) -> None:
        self.design, self.system = design, system_of(design, fixed=False)
        self.totals, self.fixed_totals = (
            self.system.totals @ design.y,
            self.system.totals @ design.fixed.basis,
        )
        if leaves := self.system.leaves:
            self.leaf_totals = leaves.term.totals @ design.y

    def draw(self, variances: Array, beta: Array, rng: np.random.Generator) -> Array:
        """One row of effects for each row of the arguments. Within, the draws run along the columns."""
        design, system, leaves = self.design, self.system, self.system.leaves
        residual, strata = variances[:, design.parameters.residual], system.strata.variances(variances)
        right = self.totals[:, None] - self.fixed_totals @ beta.T
        if leaves:
            totals = self.leaf_totals[:, None] - design.fixed_totals(leaves.index) @ beta.T
            leaf_variances = strata.T[system.leaf_strata][leaves.size_of]
            within = (right - leaves.mean_products @ totals) * system.varies[:, None]
            right = within / residual + leaves.mean_products @ (totals / leaf_variances)
        else:
            right /= residual
        normals = rng.standard_normal(right.shape[::-1])
        *_, means, noise = _solver.solve_many(system.family, 1 / strata, variances, right.T, normals)
        unknowns = np.ascontiguousarray((means + noise).T)
        effects = {
            term: design.terms[term].among.effects(unknowns[span]) for term, span in system.spans.items()
        }
        if leaves:
            weights = variances[:, design.parameters.of_term(leaves.index)] / leaf_variances
            effects[leaves.index] = weights * (totals - leaves.totals @ unknowns)
            effects[leaves.index] += np.sqrt(weights * residual) * rng.standard_normal(weights.shape)
        return np.vstack([effects[term] for term in range(len(design.terms))]).T
