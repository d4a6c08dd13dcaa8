"""The likelihood of a binomial or Poisson model, with the random effects integrated out.

With b the unknowns at their mode, and C as in `weighted_system` with the working weights there, Laplace's
approximation to the deviance is

    -2 l(eta) + b' K^-1 b + log |C| + log |K|.

It is a smooth function of the entries of T, of either sign, and of the fixed part of eta.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from bvc import _solver
from bvc._design.families.law import Curvatures
from bvc._design.families.rows import EventRows, event_rows, working_columns
from bvc._design.record import Design
from bvc._likelihood.weighted_system import WeightedSystem
from bvc._support.arrays import Array
from bvc._support.memory import remembered

_MOST_STEPS = 200
# Newton's method squares its error, so one more step after this gain leaves only rounding.
_LAST_GAIN = 1e-9


@dataclass(frozen=True, eq=False)
class EffectsMode:
    """The unknowns at their mode, with all that Newton's last step knew.

    Attributes
    ----------
    height : l(eta) - b' K^-1 b / 2, without `EventRows.log_constant`
    remainder : the gradient of that, which is zero but for rounding
    grams, factor : M' W M and C at the observed weights
    """

    unknowns: Array
    eta: Array
    height: float
    curvatures: Curvatures
    remainder: Array
    grams: Array
    factor: _solver.Factorisation


@dataclass(frozen=True, eq=False)
class Integral:
    """The deviance, and its derivatives in the entries of T and in each distinct row's fixed part."""

    deviance: float
    by_root: Array
    by_row: Array
    mode: EffectsMode | None


def weighted_system_of(design: Design) -> WeightedSystem:
    """The system without X. It is built once for a design."""
    return remembered(design.cache, "weighted system", lambda: WeightedSystem(design))


def find_mode(
    system: WeightedSystem, rows: EventRows, root: Array, fixed: Array, start: Array
) -> EffectsMode:
    """By Newton's method, from `start` or from zero. Raises numpy's LinAlgError if that fails."""

    def at(unknowns: Array) -> tuple[float, Array, Array, Array]:
        eta, pull = fixed + system.columns @ system.effects(root, unknowns), system.precision @ unknowns
        height = rows.law.log_kernel(eta, rows.events, rows.trials).sum() - unknowns @ pull / 2
        return float(height), unknowns, eta, pull

    point, is_last = at(start), False
    if start.any() and (at_zero := at(0 * start))[0] > point[0]:
        point = at_zero
    for _ in range(_MOST_STEPS):
        height, unknowns, eta, pull = point
        curvatures = rows.law.curvatures(eta, rows.events, rows.trials)
        slope = system.on_unknowns(root, system.totals @ curvatures.score) - pull
        factor = system.factor(root, grams := system.grams(curvatures.observed))
        if is_last:
            return EffectsMode(unknowns, eta, height, curvatures, slope, grams, factor)
        step = factor.solve(slope[:, None])[:, 0]
        is_last, length = bool(slope @ step < _LAST_GAIN), 1.0
        while not (point := at(unknowns + length * step))[0] >= height - 1e-7 * (1 + abs(height)):
            length /= 2
            if length < 1e-30:
                raise np.linalg.LinAlgError("no step improves on the effects")
    raise np.linalg.LinAlgError("the effects have no mode")


def integrate(
    design: Design, system: WeightedSystem | None, root: Array, fixed: Array, start: Array, nodes: int
) -> Integral:
    """By Laplace's approximation; or, for one scalar term, by adaptive quadrature on this many nodes."""
    rows = event_rows(design)
    if system is None:
        deviance = -2 * rows.law.log_kernel(fixed, rows.events, rows.trials).sum()
        score = rows.law.curvatures(fixed, rows.events, rows.trials).score
        return Integral(float(deviance), np.zeros(len(root)), -2 * score, None)
    mode = find_mode(system, rows, root, fixed, start)
    return _by_laplace(system, rows, root, mode) if nodes == 1 else _by_quadrature(design, root, mode, nodes)


def _by_laplace(system: WeightedSystem, rows: EventRows, root: Array, mode: EffectsMode) -> Integral:
    (score, observed, expected, expected_slope), grams, factor = mode.curvatures, mode.grams, mode.factor
    if rows.law.link == "probit":  # for the other links the two weights are the same
        factor = system.factor(root, grams := system.grams(expected))
    by_root, by_weight = system.determinant_slopes(factor, root, grams)
    # The determinant also moves with the mode. One solve carries that back to all the parameters.
    by_eta = by_weight * expected_slope
    by_mode = system.on_unknowns(root, system.totals @ by_eta) - 2 * mode.remainder
    adjoint = mode.factor.solve(by_mode[:, None])[:, 0]
    by_row = by_eta - 2 * score - observed * (system.columns @ system.effects(root, adjoint))
    by_root += system.root_slopes(system.totals @ by_row, mode.unknowns)
    by_root += system.root_slopes(system.totals @ score, adjoint)
    deviance = factor.log_determinant + system.log_prior_determinant - 2 * mode.height
    return Integral(deviance, by_root, by_row, mode)


@cache
def _nodes_and_log_weights(count: int) -> tuple[Array, Array]:
    """For an integrand that still holds the normal density, less its constant."""
    nodes, weights = special.roots_hermitenorm(count)
    return nodes, np.log(weights / weights.sum()) + nodes**2 / 2


def _by_quadrature(design: Design, root: Array, mode: EffectsMode, count: int) -> Integral:
    """Each level's nodes lie about its mode, spread by its curvature (Liu and Pierce 1994)."""
    rows, term, sd = event_rows(design), design.terms[0], root[0]
    level, column = term.codes[rows.cell], working_columns(design, 0, rows.slopes)[:, 0]
    (score, observed, expected, expected_slope), centres = mode.curvatures, mode.unknowns

    def totals(values: Array) -> Array:
        return np.bincount(level, values, term.size)

    information = totals(column**2 * expected)
    curvature = 1 + sd**2 * information
    nodes, log_weights = _nodes_and_log_weights(count)
    shifts = nodes[:, None] / np.sqrt(curvature)
    etas = mode.eta + sd * column * shifts[:, level]
    kernels = np.array([totals(each) for each in rows.law.log_kernel(etas, rows.events, rows.trials)])
    logs = kernels - (centres + shifts) ** 2 / 2 + log_weights[:, None]
    shares = np.exp(logs - (largest := logs.max(axis=0)))
    deviance = (np.log(curvature) - 2 * (largest + np.log(shares.sum(axis=0)))).sum()
    shares /= shares.sum(axis=0)

    # The derivatives: first with the nodes held, and then through the curvature and the mode.
    scores = rows.law.curvatures(etas, rows.events, rows.trials).score * shares[:, level]
    pulls = np.array([totals(column * each) for each in scores])
    slopes = sd * pulls - shares * (centres + shifts)
    by_curvature = (1 + (slopes * shifts).sum(axis=0)) / curvature
    by_eta = sd**2 * by_curvature[level] * column**2 * expected_slope
    by_mode = sd * totals(column * by_eta) - 2 * slopes.sum(axis=0)
    adjoint = by_mode / (1 + sd**2 * totals(column**2 * observed))
    through_mode = by_eta - observed * sd * column * adjoint[level]
    by_sd = 2 * sd * by_curvature @ information - 2 * (pulls * (centres + shifts)).sum()
    by_sd += totals(column * through_mode) @ centres + totals(column * score) @ adjoint
    by_root = by_sd * (np.arange(len(root)) == 0)
    return Integral(float(deviance), by_root, through_mode - 2 * scores.sum(axis=0), mode)
