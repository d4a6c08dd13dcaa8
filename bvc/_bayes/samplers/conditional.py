"""Draws of the random effects given the variances and beta, on the shared factorisation."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from bvc._bayes.samplers.draws import Effects, gather_effects
from bvc._design.record import Design
from bvc._design.simulation import draw_effects
from bvc._linalg.factor import Factor
from bvc._support.arrays import Array
from bvc._support.threads import serial_blas


def lazy_effects(
    design: Design, variances: Array, beta: Array, seed: np.random.SeedSequence, keep_all: bool
) -> Callable[[], Effects]:
    """A function that draws the effects given each draw of the variances and of beta."""
    return functools.partial(_effects, design, variances, beta, seed, keep_all)


def _effects(
    design: Design, variances: Array, beta: Array, seed: np.random.SeedSequence, keep_all: bool
) -> Effects:
    rng = np.random.default_rng(seed)
    if len(design.terms) == 1:
        term, fixed_totals = design.terms[0], design.fixed_totals(0)
        totals = term.totals @ design.y

    def one_term(chain: int, index: int) -> Array:
        between, within = variances[chain, index]
        weight = between / (within + between * term.counts)
        mean = weight * (totals - fixed_totals @ beta[chain, index])
        return mean + np.sqrt(within * weight) * rng.standard_normal(term.size)

    def any_terms(chain: int, index: int) -> Array:
        # Matheron's rule: a draw from the prior, plus the BLUP of the data less that draw's own data.
        variance = variances[chain, index]
        prior = draw_effects(design, variance, rng)
        gap = design.y - design.fixed.basis @ beta[chain, index]
        gap -= np.sqrt(variance[-1]) * rng.standard_normal(len(gap))
        for each, effects in zip(design.terms, prior, strict=True):
            gap -= each.incidence @ effects
        factor = Factor(design, variance[:-1] / variance[-1])
        corrections = factor.effects(factor.solve(gap[:, None], fixed=False))
        return np.concatenate(prior) + np.concatenate(corrections)[:, 0]

    chains, draws, _ = variances.shape
    draw = one_term if len(design.terms) == 1 else any_terms
    with serial_blas():
        return gather_effects(draw, chains, draws, int(design.sizes.sum()), keep_all)
