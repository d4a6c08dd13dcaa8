"""Draws of the random effects given the variances and beta, for samplers that have integrated them out."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from bvc import _solver
from bvc._bayes.draws.records import Effects, gather_effects
from bvc._design.record import Design
from bvc._design.simulation import term_covariance
from bvc._likelihood.assembly import system_of
from bvc._likelihood.normal import NormalLikelihood
from bvc._likelihood.objective import Likelihood
from bvc._likelihood.projection import NEXT_TO_ZERO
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
        given, rng, to_formula = _Conditional(design), np.random.default_rng(seed), formula_effects(design)

        def draw(chain: int, indices: Array) -> Array:
            effects = given.draw(variances[chain, indices], beta[chain, indices], rng)
            return effects if to_formula is None else effects @ to_formula.T

        gathered = gather_effects(
            draw, chains, draws, sum(design.effect_levels.values()), keep_all, given.cost
        )
    if not design.formula.related:
        return gathered
    return replace(
        gathered, mean=given.mean_effects() if to_formula is None else to_formula @ given.mean_effects()
    )


def effects_from_unknowns(
    design: Design, variances: Array, kept: list[Array], stride: int, seed: np.random.SeedSequence
) -> Effects:
    """From each chain's working effects on the unknowns, at every `stride`-th draw."""
    rng, to_formula, chains = np.random.default_rng(seed), formula_effects(design), []
    ends = np.cumsum([term.among.unknowns * len(term.within) for term in design.terms])[:-1]
    for at, unknowns in zip(variances[:, ::stride], kept, strict=True):
        effects = np.hstack(
            [on_levels(design, k, part, at, rng) for k, part in enumerate(np.hsplit(unknowns, ends))]
        )
        chains.append(effects if to_formula is None else effects @ to_formula.T)
    draws = np.stack(chains)
    return Effects(draws, stride, draws.mean(axis=(0, 1)), draws.std(axis=(0, 1), ddof=1))


def formula_effects(design: Design) -> Matrix | None:
    """The map from the working effects of all terms to the formula's; None where they are the same."""
    if all(np.array_equal(term.within.to_formula, np.eye(len(term.within))) for term in design.terms):
        return None
    blocks = [
        sparse.kron(term.within.to_formula, sparse.eye_array(term.size), "csr") for term in design.terms
    ]
    return sparse.block_diag(blocks, format="csr")


def effects_at(likelihood: Likelihood, variances: Array, rng: np.random.Generator) -> Array:
    """A draw of the effects at these variances and their best beta; then that beta, as a chain has it."""
    assert isinstance(likelihood, NormalLikelihood)
    design, prior, beta = likelihood.design, likelihood.prior, likelihood.at(variances).solution.beta.T
    effects = _Conditional(design).draw(variances[None], beta + (0.0 if prior is None else prior.centre), rng)
    return np.append(effects, beta)


class _Conditional:
    """The system without X, whose response is y - X beta."""

    def __init__(self, design: Design) -> None:
        self.design, self.system = design, system_of(design, fixed=False)
        # A dense basis is read once for a whole batch of draws.
        self.cost = self.system.analysis.cost + self.system.bases.cost / 25 + 40 * design.groups.partners.size
        self._mean_sums, self._count = np.zeros(self.system.analysis.size), 0

    def draw(self, variances: Array, beta: Array, rng: np.random.Generator) -> Array:
        """One row of effects for each row of the arguments."""
        design, system, shear, residual = self.design, self.system, self.system.shear, self.system.residual
        weights, factors = residual.weights(variances)[0], shear.factors(variances)
        np.maximum(factors[:, :-1], NEXT_TO_ZERO, out=factors[:, :-1], where=design.parameters.is_variance)
        errors = design.y[:, None] - design.fixed.basis @ beta.T
        blocks = shear.blocks(shear.roots(factors), factors)
        right = system.bases.to_unknowns(residual.totals(weights.T, errors)).T
        right = shear.times(blocks, right[..., None], transposed=True)[..., 0]
        coefficients, normals = system.coefficients(weights, factors), rng.standard_normal(right.shape)
        *_, means, noise = _solver.solve_many(system.analysis, coefficients, factors, right, normals)
        unknowns = shear.times(blocks, (means + noise)[..., None])[..., 0]
        self._mean_sums += shear.times(blocks, means[..., None]).sum(axis=(0, 2))
        self._count += len(variances)
        effects = {
            k: on_levels(design, k, unknowns[:, span], variances, rng) for k, span in system.spans.items()
        }
        if leaves := residual.leaves:
            effects[leaves.term] = leaves.draw(variances, errors, unknowns.T, rng).T
        return np.hstack([effects[k] for k in sorted(effects)])

    def mean_effects(self) -> Array:
        """The mean of the conditional means so far, without leaves. Its Monte Carlo error is far smaller."""
        parts = (
            (self.design.terms[k], self._mean_sums[span] / self._count)
            for k, span in self.system.spans.items()
        )
        return np.concatenate([term.each_column(term.among.effects, means) for term, means in parts])


def on_levels(
    design: Design, index: int, unknowns: Array, variances: Array, rng: np.random.Generator
) -> Array:
    """A term's effects at all its levels. What the unknowns leave open comes from the prior."""
    term = design.terms[index]
    effects = term.each_column(term.among.effects, unknowns.T)
    rest = [term.among.draw_rest(rng, len(variances)) for _ in term.within.names]
    if rest[0] is not None:
        roots = root(term_covariance(design, index, variances))
        effects = effects + np.einsum("sab,bls->als", roots, np.array(rest)).reshape(effects.shape)
    return effects.T
