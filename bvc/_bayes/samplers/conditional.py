"""Draws of the random effects given the variances and beta, for samplers that have integrated them out."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from bvc import _solver
from bvc._bayes.samplers.draws import Effects, gather_effects
from bvc._design.record import Design
from bvc._design.simulation import term_covariance
from bvc._likelihood.deviance import Likelihood
from bvc._likelihood.factored_assembly import factored_system_of
from bvc._likelihood.precision import NEXT_TO_ZERO
from bvc._likelihood.system import system_of
from bvc._support.arrays import Array, Matrix
from bvc._support.covariances import root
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
    if not design.terms:
        return Effects(np.empty((chains, draws, 0)), 1, np.empty(0), np.empty(0))
    with interruptible(), serial_blas():
        given, rng, to_formula = _conditional(design), np.random.default_rng(seed), formula_effects(design)

        def draw(chain: int, indices: Array) -> Array:
            effects = given.draw(variances[chain, indices], beta[chain, indices], rng)
            return effects if to_formula is None else effects @ to_formula.T

        found = gather_effects(draw, chains, draws, sum(design.effect_levels.values()), keep_all, given.cost)
    if design.formula.related and isinstance(given, _FactoredConditional):
        assert to_formula is not None
        return replace(found, mean=to_formula @ given.mean_effects())
    return found


def formula_effects(design: Design) -> Matrix | None:
    """The map from the working effects of all terms to the formula's; None where they are the same."""
    if not (design.is_structured and design.terms):
        return None
    blocks = [
        sparse.kron(term.within.to_formula, sparse.eye_array(term.size), "csr") for term in design.terms
    ]
    return sparse.block_diag(blocks, format="csr")


def effects_at(likelihood: Likelihood, variances: Array, rng: np.random.Generator) -> Array:
    """A draw of the effects at these variances and their best beta; then that beta, as a chain has it."""
    design, prior = likelihood.design, likelihood.prior
    beta = likelihood.solve(likelihood.precision(variances)).beta.T
    effects = _conditional(design).draw(variances[None], beta + (0.0 if prior is None else prior.centre), rng)
    return np.append(effects, beta)


def _conditional(design: Design) -> _Conditional | _FactoredConditional:
    return _FactoredConditional(design) if design.is_structured else _Conditional(design)


class _Conditional:
    """The system without X, whose response y - X beta is linear in beta."""

    def __init__(self, design: Design) -> None:
        self.design, self.system = design, system_of(design, fixed=False)
        self.cost = self.system.analysis.cost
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
        *_, means, noise = _solver.solve_many(system.analysis, 1 / strata, variances, right.T, normals)
        unknowns = np.ascontiguousarray((means + noise).T)
        effects = {
            term: design.terms[term].among.effects(unknowns[span]) for term, span in system.spans.items()
        }
        if leaves:
            weights = variances[:, design.parameters.of_term(leaves.index)] / leaf_variances
            effects[leaves.index] = weights * (totals - leaves.totals @ unknowns)
            effects[leaves.index] += np.sqrt(weights * residual) * rng.standard_normal(weights.shape)
        return np.vstack([effects[term] for term in range(len(design.terms))]).T


class _FactoredConditional:
    """The same for a structured model."""

    def __init__(self, design: Design) -> None:
        self.design, self.system = design, factored_system_of(design, fixed=False)
        # A dense basis is read once for a whole batch of draws.
        self.cost = self.system.analysis.cost + self.system.bases.cost / 25 + 40 * design.groups.partners.size
        self._mean_sums, self._count = np.zeros(self.system.analysis.size), 0

    def draw(self, variances: Array, beta: Array, rng: np.random.Generator) -> Array:
        """As in `_Conditional`."""
        design, system, groups, count = self.design, self.system, self.design.groups, len(variances)
        inverses = np.linalg.inv(groups.matrices(variances[:, design.parameters.residual :]))
        factors = system.factors(variances)
        np.maximum(factors[:, :-1], NEXT_TO_ZERO, out=factors[:, :-1], where=design.parameters.is_variance)
        errors = design.y[:, None] - design.fixed.basis @ beta.T
        entries = np.vstack([inverses.reshape(count, -1).T, np.zeros(count)])
        weighted = sum(
            entries[own] * errors[rows] for own, rows in zip(system.entry_of, groups.partners, strict=True)
        )
        right, roots = system.bases.to_unknowns(system.totals @ weighted).T, system.roots(factors)
        right = system.mixed(roots, factors, right[..., None], transposed=True)[..., 0]
        coefficients, normals = system.coefficients(inverses, factors), rng.standard_normal(right.shape)
        *_, means, noise = _solver.solve_many(system.analysis, coefficients, factors, right, normals)
        unknowns = system.mixed(roots, factors, (means + noise)[..., None], transposed=False)[..., 0]
        if not design.formula.related:
            return unknowns
        self._mean_sums += system.mixed(roots, factors, means[..., None], transposed=False).sum(axis=(0, 2))
        self._count += count
        return np.hstack(
            [on_levels(design, k, unknowns[:, span], variances, rng) for k, span in system.spans.items()]
        )

    def mean_effects(self) -> Array:
        """The mean of the conditional means so far. It has far less Monte Carlo error than the draws'."""
        parts = [
            (self.design.terms[k], self._mean_sums[span] / self._count)
            for k, span in self.system.spans.items()
        ]
        return np.concatenate(
            [term.each_column(term.related.effects, own) if term.related else own for term, own in parts]
        )


def on_levels(
    design: Design, index: int, unknowns: Array, variances: Array, rng: np.random.Generator
) -> Array:
    """A term's effects at all its levels. What the unknowns leave open comes from the prior."""
    term = design.terms[index]
    if term.related is None:
        return unknowns
    effects = term.each_column(term.related.effects, unknowns.T)
    if len(term.related.used) < term.size:
        rest = np.array([term.related.draw_rest(rng, len(variances)) for _ in term.within.names])
        roots = root(term_covariance(design, index, variances))
        effects += np.einsum("sab,bls->als", roots, rest).reshape(effects.shape)
    return effects.T
