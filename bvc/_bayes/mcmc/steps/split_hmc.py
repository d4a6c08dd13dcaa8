"""What makes a normal approximation to a family's likelihood exact; compiled.

Under the approximation the solver integrates all effects out, and gives their mean m and factor L at any
variances. The effects are written as m + L^-T e. The exact posterior of the variances and e is then the
approximate posterior of the variances, times the standard normal density of e, times exp(the correction).
That is the true log-likelihood less the approximation's. A poor approximation costs only mixing.

The sweep calls `step` by address, so a normal model never compiles any of this.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from bvc._bayes.mcmc.steps.randomness import normal, uniform
from bvc._bayes.mcmc.steps.target import LIKELIHOOD, MOVE, RECOVER
from bvc._solver.elimination import Pattern, Storage, substitute_backward, substitute_forward
from bvc._solver.products import SparseRows, row_product
from bvc._structures.families.compiled_rows import row_at
from bvc._support.arrays import Array
from bvc._support.compiling import compiled

_FIRST_UNKNOWN = np.int64(0)  # numba would compile a callee apart for a plain 0
# Where the likelihood bends too sharply for the usual step, a shorter trajectory still frees the chain.
_SHORT_TRAJECTORIES = 0.08


class FamilyRows(NamedTuple):
    """The n distinct rows, their K normal approximations, and one chain's effects.

    Attributes
    ----------
    pattern, storage, half_mean, entries, chosen : what the density leaves: the factor, the half-solved mean,
        the entries of T, and a 1 for the approximation that it used; and then s - 1, if that is stretched
    family, responses : the address of `Family.row`, and what that reads
    roots, working : each approximation's log-likelihood is -(root * (eta - offset) - working)^2 / 2, (K, n)
    columns, transposed : M and M' by rows
    shear_rows, shear_positions, shear_places : T has entries[place] in this row, at this position's column
    normals : e, by position
    vectors : room for the unknowns, a trajectory's start, its momentum, and the force, (4, unknowns)
    effects, at_rows : T times the unknowns; and each row's eta, score, curvature and pull, (4, n)
    chances : the number of whole trajectories, and the sum of their chances of acceptance
    sums : for each approximation, each row's sums of 1, eta, score and curvature; none after warm-up
    curvatures : the number of moves so far, and then the rows' total curvature after each; only in warm-up
    """

    pattern: Pattern
    storage: Storage
    half_mean: Array
    entries: Array
    chosen: Array
    family: int
    responses: Array
    offset: Array
    roots: Array
    working: Array
    columns: SparseRows
    transposed: SparseRows
    shear_rows: Array
    shear_positions: Array
    shear_places: Array
    leapfrog_steps: int
    is_stretched: bool
    normals: Array
    vectors: Array
    effects: Array
    at_rows: Array
    chances: Array
    sums: Array
    curvatures: Array


def step(job: int, rows: FamilyRows, correction: float, stream: int) -> float:
    """One of the jobs that `target` names."""
    if job == LIKELIHOOD:
        return _at_unknowns(rows, 0.0)
    if job == RECOVER:
        _recover_normals(rows)
    return move_normals(rows, correction, 1.0, stream) if job == MOVE else at_normals(rows)


@compiled()
def _chosen(rows: FamilyRows) -> int:
    number = 0
    while rows.chosen[number] == 0.0:
        number += 1
    return number


@compiled()
def at_normals(rows: FamilyRows) -> float:
    """The correction at e."""
    unknowns = rows.vectors[0]
    weights = rows.storage.weights
    half_mean = rows.half_mean
    normals = rows.normals
    for position in range(len(unknowns)):
        unknowns[position] = half_mean[position] + normals[position] / math.sqrt(weights[position])
    substitute_backward(rows.pattern, rows.storage, unknowns, _FIRST_UNKNOWN)
    return _at_unknowns(rows, 1.0)


@compiled()
def _at_unknowns(rows: FamilyRows, share: float) -> float:
    """The log-likelihood, less this share of the approximation's. It fills `effects` and `at_rows`."""
    unknowns, effects, entries, at_rows = rows.vectors[0], rows.effects, rows.entries, rows.at_rows
    targets, positions, places = rows.shear_rows, rows.shear_positions, rows.shear_places
    for effect in range(len(effects)):
        effects[effect] = 0.0
    for entry in range(len(targets)):
        effects[targets[entry]] += entries[places[entry]] * unknowns[positions[entry]]
    columns, responses, offset, family = rows.columns, rows.responses, rows.offset, rows.family
    roots, working, total = rows.roots[_chosen(rows)], rows.working[_chosen(rows)], 0.0
    stretch = rows.chosen[1] if rows.is_stretched else 0.0
    for row in range(len(offset)):
        part = row_product(columns, row, effects)
        log_kernel, score, curvature = row_at(family, offset[row] + part, responses[row])
        gap, from_zero = roots[row] * part - working[row], roots[row] * (offset[row] + part)
        total += log_kernel + 0.5 * share * (gap * gap + stretch * from_zero * from_zero)
        at_rows[0, row], at_rows[1, row], at_rows[2, row] = offset[row] + part, score, curvature
        at_rows[3, row] = score + roots[row] * (gap + stretch * from_zero)
    return total


@compiled()
def _recover_normals(rows: FamilyRows) -> None:
    """From the unknowns back to e."""
    (starts, below, origins, _, _, _), (entries, weights, _, _) = rows.pattern, rows.storage
    unknowns, head = rows.vectors[0], len(starts) - 1
    for column in range(len(unknowns)):
        total = 0.0
        if column < head:
            total = unknowns[column] / weights[column]
            for entry in range(starts[column] + 1, starts[column + 1]):
                total += entries[entry] * unknowns[below[entry]]
        else:
            for row in range(column, len(unknowns)):
                total += entries[origins[column] + row] * unknowns[row]
        rows.normals[column] = (total - rows.half_mean[column]) * math.sqrt(weights[column])


@compiled()
def _push(rows: FamilyRows, length: float) -> None:
    """Add this much of the correction's gradient in e to the momentum. It overwrites the effects."""
    momentum, force, totals, pulls = rows.vectors[2], rows.vectors[3], rows.effects, rows.at_rows[3]
    transposed, entries, weights = rows.transposed, rows.entries, rows.storage.weights
    targets, positions, places = rows.shear_rows, rows.shear_positions, rows.shear_places
    for effect in range(len(totals)):
        totals[effect], force[effect] = row_product(transposed, effect, pulls), 0.0
    for entry in range(len(targets)):
        force[positions[entry]] += entries[places[entry]] * totals[targets[entry]]
    substitute_forward(rows.pattern, rows.storage, force)
    for position in range(len(force)):
        momentum[position] += length * force[position] * math.sqrt(weights[position])


@compiled(reorder_sums=True)
def _rotate(normals: Array, momentum: Array, angle: float) -> float:
    """Returns their energy, which a rotation keeps."""
    cosine, sine, squares = math.cos(angle), math.sin(angle), 0.0
    for position in range(len(normals)):
        first, second = normals[position], momentum[position]
        normals[position], momentum[position] = cosine * first + sine * second, cosine * second - sine * first
        squares += first * first + second * second
    return 0.5 * squares


@compiled()
def move_normals(rows: FamilyRows, correction: float, share: float, stream: int) -> float:
    """Hamiltonian Monte Carlo, with the normal part followed exactly (Shahbaba et al. 2014).

    e and a fresh momentum are rotated through a quarter circle. The target has this `share` of the
    correction, which is below 1 only in annealing. Returns the new correction.
    """
    normals, start, momentum, steps = rows.normals, rows.vectors[1], rows.vectors[2], rows.leapfrog_steps
    fraction = min(uniform(stream) / _SHORT_TRAJECTORIES, 1.0) ** 2
    length = 0.5 * math.pi * fraction / steps
    for position in range(len(normals)):
        start[position], momentum[position] = normals[position], normal(stream)
    gain = _rotate(normals, momentum, 0.5 * length) - share * correction
    for number in range(steps):
        at_normals(rows)
        _push(rows, share * length)
        energy = _rotate(normals, momentum, length if number < steps - 1 else 0.5 * length)
    at_end = at_normals(rows)
    gain += share * at_end - energy
    chance = math.exp(min(gain, 0.0)) if -math.inf < gain < math.inf else 0.0
    if not uniform(stream) < chance:
        for position in range(len(normals)):
            normals[position] = start[position]
        at_end = at_normals(rows)
    if fraction == 1.0:
        rows.chances[0] += 1.0
        rows.chances[1] += chance
    sums, at_rows, chosen = rows.sums, rows.at_rows, _chosen(rows)
    for row in range(sums.shape[2] if share == 1.0 else 0):
        sums[chosen, 0, row] += 1.0
        for kind in range(3):
            sums[chosen, 1 + kind, row] += at_rows[kind, row]
    curvatures = rows.curvatures
    if curvatures[0] < len(curvatures) - 1:
        curvatures[0] += 1.0
        for row in range(at_rows.shape[1]):
            curvatures[int(curvatures[0])] += at_rows[2, row]
    return at_end
