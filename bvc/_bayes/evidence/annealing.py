"""A family's effects, integrated out by annealed importance sampling (Neal 2001); compiled.

A run starts from the chains' normal approximation, and takes on the correction of `split_hmc` in equal
stages. The mean of its corrections is the log of an unbiased estimate. Both kinds of run have the signature
of `split_hmc.step`, and are called by address in its place.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from bvc._bayes.mcmc.steps.randomness import normal, uniform
from bvc._bayes.mcmc.steps.split_hmc import FamilyRows, at_normals, move_normals
from bvc._design.record import Design
from bvc._design.rows.family_rows import event_rows, working_columns
from bvc._likelihood.families.tilted import Sites, match_moments
from bvc._support.arrays import Array
from bvc._support.compiling import compiled

_MOVES_TO_FIT = 3
_MOST_SHRINKS = 50
_LEAST_SD = 1e-6


def anneal_effects(stages: int, rows: FamilyRows, _: float, stream: int) -> float:
    """All effects move by split HMC. To fit the approximation, they go on to move at the true density."""
    normals = rows.normals
    for position in range(len(normals)):
        normals[position] = normal(stream)
    total = correction = at_normals(rows)
    for stage in range(1, stages):
        correction = move_normals(rows, correction, stage / stages, stream)
        total += correction
    for _move in range(_MOVES_TO_FIT if rows.sums.shape[2] else 0):
        correction = move_normals(rows, correction, 1.0, stream)
    return total / stages


class Levels(NamedTuple):
    """A term with one independent effect a level, which quadrature integrates out given all other effects.

    Where a level has only successes, say, no normal approximation serves for its effect.

    Attributes
    ----------
    column, first_effect, place : the term's working column, its first effect's number, and its variance's
    priors, matched, scratch, logs : as in `match_moments`
    given : each row's eta without the term, and the SD that the term adds, (2, n)
    """

    rows: FamilyRows
    sites: Sites
    column: Array
    first_effect: int
    place: int
    priors: Array
    matched: Array
    scratch: Array
    logs: Array
    given: Array


def levels_of(design: Design, index: int, first_effect: int, rows: FamilyRows) -> Levels:
    """For this term, with a chain's own record."""
    distinct, term = event_rows(design), design.terms[index]
    codes = term.codes[distinct.cell]
    starts = np.append(0, np.bincount(codes, minlength=term.size).cumsum())
    return Levels(
        rows=rows,
        sites=Sites(distinct.family.row_address, distinct.prepared, starts, np.argsort(codes, kind="stable")),
        column=working_columns(design, index, distinct.slopes)[:, 0].copy(),
        first_effect=first_effect,
        place=design.parameters.of_term(index),
        priors=np.repeat([[0.0], [1.0]], term.size, axis=1),
        matched=np.zeros((3, len(codes))),
        scratch=np.zeros((2, len(codes))),
        logs=np.zeros(term.size),
        given=np.zeros((2, len(codes))),
    )


def anneal_other_effects(stages: int, levels: Levels, _: float, stream: int) -> float:
    """As `anneal_effects`, for what quadrature leaves. A fit gathers the moments that quadrature matched."""
    rows = levels.rows
    normals, sums = rows.normals, rows.sums
    for position in range(len(normals)):
        normals[position] = normal(stream)
    total = correction = _over_levels(levels)
    for stage in range(1, stages + (_MOVES_TO_FIT if sums.shape[2] else 0)):
        correction = _slice(levels, correction, min(stage / stages, 1.0), stream)
        total += correction if stage < stages else 0.0
    for chosen in range(len(sums)):
        for row in range(sums.shape[2] if rows.chosen[chosen] and correction > -math.inf else 0):
            sums[chosen, 0, row] += 1.0
            for kind in range(3):
                sums[chosen, 1 + kind, row] += levels.matched[kind, row]
    return total / stages


@compiled()
def _over_levels(levels: Levels) -> float:
    """The correction at e, with the term's effects integrated out of the likelihood and its approximation."""
    rows, sites, means, sds = levels.rows, levels.sites, levels.given[0], levels.given[1]
    at_normals(rows)
    chosen, sd, total = 0, rows.entries[levels.place], 0.0
    while rows.chosen[chosen] == 0.0:
        chosen += 1
    roots, working, etas, offset = rows.roots[chosen], rows.working[chosen], rows.at_rows[0], rows.offset
    for level in range(len(sites.starts) - 1):
        effect, slope, precision = rows.effects[levels.first_effect + level], 0.0, 1.0
        for member in range(sites.starts[level], sites.starts[level + 1]):
            row = sites.members[member]
            column = levels.column[row]
            means[row] = etas[row] - column * effect
            sds[row] = math.copysign(max(abs(column * sd), _LEAST_SD), column)
            gap, reach = roots[row] * (means[row] - offset[row]) - working[row], roots[row] * sds[row]
            slope, precision, total = slope + gap * reach, precision + reach * reach, total + 0.5 * gap * gap
        total += 0.5 * (math.log(precision) - slope * slope / precision)
    match_moments(sites, means, sds, levels.priors, levels.matched, levels.scratch, levels.logs)
    for log in levels.logs:
        total += log
    return total if total < math.inf else -math.inf


@compiled()
def _slice(levels: Levels, correction: float, share: float, stream: int) -> float:
    """An elliptical slice (Murray, Adams and MacKay 2010) under this share of the correction."""
    normals, start, other = levels.rows.normals, levels.rows.vectors[1], levels.rows.vectors[2]
    for position in range(len(normals)):
        start[position], other[position] = normals[position], normal(stream)
    floor = share * correction + math.log(1.0 - uniform(stream))
    angle = 2.0 * math.pi * uniform(stream)
    lower, upper = angle - 2.0 * math.pi, angle
    for _ in range(_MOST_SHRINKS):
        for position in range(len(normals)):
            normals[position] = math.cos(angle) * start[position] + math.sin(angle) * other[position]
        correction = _over_levels(levels)
        if share * correction >= floor:
            break
        lower, upper = (angle, upper) if angle < 0.0 else (lower, angle)
        angle = lower + (upper - lower) * uniform(stream)
    return correction
