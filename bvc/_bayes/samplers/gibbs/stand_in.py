"""A normal model that stands in for a binomial or Poisson likelihood, and its exact correction; compiled.

The stand-in's log-likelihood is g (eta - c) - w (eta - c)^2 / 2 in each row. With it the solver integrates
all effects out, and gives their mean m and their factor L at any variances. The effects are written as
m + L^-T e. The exact posterior of the variances and e is then the stand-in's posterior of the variances,
times the standard normal density of e, times exp(the correction), where the correction is the true
log-likelihood less the stand-in's. A poor stand-in costs only mixing.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from bvc._bayes.samplers.gibbs.randomness import normal, uniform
from bvc._solver.elimination import Pattern, Storage, substitute_backward, substitute_forward
from bvc._solver.products import SparseRows, combine_rows, row_product
from bvc._support.arrays import Array
from bvc._support.compiling import compiled

LINKS = ("logit", "probit", "log")
_LOGIT, _PROBIT = 0, 1
_FIRST_UNKNOWN = np.int64(0)  # numba would compile a callee apart for a plain 0
_ROOT_TWO, _LOG_ROOT_TWO_PI = math.sqrt(2.0), 0.5 * math.log(2.0 * math.pi)


class StandIn(NamedTuple):
    """The n distinct rows, their stand-in, and one chain's effects.

    Attributes
    ----------
    link : its place in `LINKS`
    centres, weights, slopes : c, w and g, (n,)
    columns : M = [Z X] by rows
    shear_rows, shear_positions, shear_places : T has root[place] in this row, at this position's column
    normals : e, by position in the elimination
    unknowns, effects, eta : m + L^-T e, T times that, and the offset plus M times that; overwritten
    """

    link: int
    events: Array
    trials: Array
    offset: Array
    centres: Array
    weights: Array
    slopes: Array
    columns: SparseRows
    shear_rows: Array
    shear_positions: Array
    shear_places: Array
    normals: Array
    unknowns: Array
    effects: Array
    eta: Array


class Factored(NamedTuple):
    """What a density leaves of the stand-in at given variances: its factor, its half-solved mean, and T."""

    pattern: Pattern
    storage: Storage
    half_mean: Array
    root: Array


class Trajectory(NamedTuple):
    """Scratch space for a move of e: three vectors over the unknowns, and one over the rows."""

    start: Array
    momentum: Array
    force: Array
    scores: Array


@compiled()
def place_effects(stand_in: StandIn, factored: Factored) -> None:
    """From e to the unknowns, the effects and eta."""
    unknowns, weights = stand_in.unknowns, factored.storage.weights
    for position in range(len(unknowns)):
        unknowns[position] = factored.half_mean[position] + stand_in.normals[position] / math.sqrt(
            weights[position]
        )
    substitute_backward(factored.pattern, factored.storage, unknowns, _FIRST_UNKNOWN)
    place_rows(stand_in, factored.root)


@compiled()
def place_rows(stand_in: StandIn, root: Array) -> None:
    """From the unknowns to the effects and eta."""
    unknowns, effects = stand_in.unknowns, stand_in.effects
    for effect in range(len(effects)):
        effects[effect] = 0.0
    for entry in range(len(stand_in.shear_rows)):
        effects[stand_in.shear_rows[entry]] += (
            root[stand_in.shear_places[entry]] * unknowns[stand_in.shear_positions[entry]]
        )
    for row in range(len(stand_in.eta)):
        stand_in.eta[row] = stand_in.offset[row] + row_product(stand_in.columns, row, effects)


@compiled()
def recover_normals(stand_in: StandIn, factored: Factored) -> None:
    """From the unknowns back to e."""
    (starts, rows, origins, _, _, _), (entries, weights, _, _) = factored.pattern, factored.storage
    unknowns, head = stand_in.unknowns, len(starts) - 1
    for column in range(len(unknowns)):
        total = 0.0
        if column < head:
            total = unknowns[column] / weights[column]
            for entry in range(starts[column] + 1, starts[column + 1]):
                total += entries[entry] * unknowns[rows[entry]]
        else:
            for row in range(column, len(unknowns)):
                total += entries[origins[column] + row] * unknowns[row]
        stand_in.normals[column] = (total - factored.half_mean[column]) * math.sqrt(weights[column])


@compiled()
def _log_normal_tail(x: float) -> float:
    """log Phi(x). Far out, where erfc underflows, it has an asymptotic series."""
    if x > -30.0:
        return math.log(0.5 * math.erfc(-x / _ROOT_TWO))
    r = 1.0 / (x * x)
    return -0.5 * x * x - math.log(-x) - _LOG_ROOT_TWO_PI + math.log1p(r * (-1.0 + r * (3.0 - 15.0 * r)))


@compiled()
def _density_over_tail(x: float) -> float:
    return math.exp(-0.5 * x * x - _LOG_ROOT_TWO_PI - _log_normal_tail(x))


@compiled()
def log_likelihood(stand_in: StandIn) -> float:
    """The true one at `eta`, up to a constant."""
    total, product = 0.0, 1.0
    for row in range(len(stand_in.eta)):
        eta, events, trials = stand_in.eta[row], stand_in.events[row], stand_in.trials[row]
        if stand_in.link == _LOGIT:
            total += events * eta - trials * max(eta, 0.0)
            factor = 1.0 + math.exp(-abs(eta))
            if trials == 1.0 and product < 1e290:  # logs are slow, so those of single trials are multiplied
                product *= factor
            elif trials == 1.0:
                total, product = total - math.log(product), factor
            else:
                total -= trials * math.log(factor)
        elif stand_in.link == _PROBIT:
            total += events * _log_normal_tail(eta) if events else 0.0
            total += (trials - events) * _log_normal_tail(-eta) if trials > events else 0.0
        else:  # each part is small near the centre, however large the count
            total += events * (eta - stand_in.centres[row]) + (events - trials * math.exp(eta))
    return total - math.log(product)


@compiled(reorder_sums=True)
def correction(stand_in: StandIn) -> float:
    """The true log-likelihood less the stand-in's, at `eta`, up to a constant."""
    total = 0.0
    for row in range(len(stand_in.eta)):
        gap = stand_in.eta[row] - stand_in.centres[row]
        total += gap * (0.5 * stand_in.weights[row] * gap - stand_in.slopes[row])
    return total + log_likelihood(stand_in)


@compiled()
def derivatives(link: int, eta: float, events: float, trials: float) -> tuple[float, float]:
    """A row's score, and minus its second derivative."""
    if link == _LOGIT:
        success = 1.0 / (1.0 + math.exp(-eta))
        return events - trials * success, trials * success * (1.0 - success)
    if link == _PROBIT:
        up = _density_over_tail(eta) if events else 0.0
        down = _density_over_tail(-eta) if trials > events else 0.0
        failures = trials - events
        return events * up - failures * down, events * up * (up + eta) + failures * down * (down - eta)
    mean = trials * math.exp(eta)
    return events - mean, mean


@compiled()
def fill_force(stand_in: StandIn, factored: Factored, trajectory: Trajectory) -> None:
    """The gradient of the correction in e, at `eta`. It overwrites the effects."""
    force, totals, scores = trajectory.force, stand_in.effects, trajectory.scores
    for row in range(len(scores)):
        eta = stand_in.eta[row]
        score = derivatives(stand_in.link, eta, stand_in.events[row], stand_in.trials[row])[0]
        scores[row] = score - stand_in.slopes[row] + stand_in.weights[row] * (eta - stand_in.centres[row])
    combine_rows(stand_in.columns, scores, totals)
    for position in range(len(force)):
        force[position] = 0.0
    for entry in range(len(stand_in.shear_rows)):
        force[stand_in.shear_positions[entry]] += (
            factored.root[stand_in.shear_places[entry]] * totals[stand_in.shear_rows[entry]]
        )
    substitute_forward(factored.pattern, factored.storage, force)
    for position in range(len(force)):
        force[position] *= math.sqrt(factored.storage.weights[position])


@compiled()
def _rotate(normals: Array, momentum: Array, angle: float) -> None:
    cosine, sine = math.cos(angle), math.sin(angle)
    for position in range(len(normals)):
        own, other = normals[position], momentum[position]
        normals[position], momentum[position] = cosine * own + sine * other, cosine * other - sine * own


@compiled(reorder_sums=True)
def _energy(normals: Array, momentum: Array) -> float:
    total = 0.0
    for position in range(len(normals)):
        total += normals[position] * normals[position] + momentum[position] * momentum[position]
    return 0.5 * total


@compiled()
def turn_normals(
    stand_in: StandIn,
    factored: Factored,
    trajectory: Trajectory,
    current: float,
    angle: float,
    kicks: int,
    stream: int,
) -> tuple[float, float]:
    """Hamiltonian Monte Carlo, with the normal part followed exactly (Shahbaba et al. 2014).

    e and a fresh momentum are rotated through `angle`, with kicks from the correction's gradient on the way.
    `current` is the correction now. Returns the new one, and the chance with which the move was accepted.
    """
    normals, (start, momentum, force, _) = stand_in.normals, trajectory
    for position in range(len(normals)):
        start[position], momentum[position] = normals[position], normal(stream)
    before, step = current - _energy(normals, momentum), angle / kicks
    for kick in range(kicks):
        _rotate(normals, momentum, step if kick else 0.5 * step)
        place_effects(stand_in, factored)
        fill_force(stand_in, factored, trajectory)
        for position in range(len(normals)):
            momentum[position] += step * force[position]
    _rotate(normals, momentum, 0.5 * step)
    place_effects(stand_in, factored)
    found = correction(stand_in)
    gain = found - _energy(normals, momentum) - before
    chance = math.exp(min(gain, 0.0)) if -math.inf < gain < math.inf else 0.0
    if uniform(stream) < chance:
        return found, chance
    for position in range(len(normals)):
        normals[position] = start[position]
    place_effects(stand_in, factored)
    return current, chance
