"""The one-dimensional integrals of quadrature and of expectation propagation; compiled.

A *site* has rows whose predictors move together: eta_i = mean_i + sd_i x. Its *tilted* density in x is
the rows' likelihood times exp(-slope x - precision x^2 / 2). That is smooth and log-concave, so the
trapezoid rule about its mode converges geometrically. The step is halved until it has.
Where fewer digits will do, Gauss and Hermite's rule serves for the sites that are nearly normal.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import hermite_e

from bvc._structures.families.compiled_rows import row_at
from bvc._support.arrays import Array
from bvc._support.compiling import compiled, entry_point, inlined

_FIRST_STEP = 1.15  # in SDs at the mode
_NEGLIGIBLE = 23.0  # in the log density
# Once the step in eta resolves the link's own bend, halving it about squares the error. Two rules that agree
# this well then leave about 1e-9. Before that they must agree as well as that.
_RESOLVING_STEP, _AGREEMENT = 1.0, 3e-5
_MOST_HALVINGS, _MOST_NODES, _MOST_STEPS = 9, 100_000, 400
_LOG_ROOT_TWO_PI = 0.5 * math.log(2.0 * math.pi)


def _short_rule(count: int, leeway: float) -> Array:
    """A row for each node: its place, its log weight, and the two highest orthonormal polynomials.

    The rule's error is below the square of those polynomials' means. They are divided by `leeway`.
    """
    nodes, shares = hermite_e.hermegauss(count)
    norms = leeway * np.sqrt([math.factorial(count - 2), math.factorial(count - 1)])
    highest = hermite_e.hermevander(nodes, count - 1)[:, -2:] / norms
    return np.column_stack([nodes, np.log(shares) + nodes**2 / 2, highest])


# Five nodes serve a site whose SD of eta is below `_NARROW`, and seven a wider one.
_SHORT_RULES, _NARROW = np.vstack([_short_rule(5, 4.0), _short_rule(7, 1.0)]), 0.5


class Sites(NamedTuple):
    """Site s has the rows members[starts[s] : starts[s + 1]], of the family whose `row` is at `address`.

    The short rule is taken where the means of its highest polynomials are below `roughness`.
    """

    address: int
    responses: Array
    starts: Array
    members: Array
    roughness: float = 0.0


@inlined
@compiled()
def _at(
    sites: Sites, site: int, means: Array, sds: Array, x: float, scores: Array
) -> tuple[float, float, float]:
    """The site's log-likelihood, with its slope and curvature in x. It leaves each row's score."""
    total = slope = curvature = 0.0
    for member in range(sites.starts[site], sites.starts[site + 1]):
        row = sites.members[member]
        log_kernel, scores[row], weight = row_at(
            sites.address, means[row] + sds[row] * x, sites.responses[row]
        )
        total += log_kernel
        slope += sds[row] * scores[row]
        curvature += sds[row] * sds[row] * weight
    return total, slope, curvature


@inlined
@compiled()
def _gather(sites: Sites, site: int, weight: float, gap: float, matched: Array, scratch: Array) -> None:
    """Add one node's part to the sums of the rows' scores, which are taken about the central ones."""
    for member in range(sites.starts[site], sites.starts[site + 1]):
        row = sites.members[member]
        matched[1, row] += weight * (scratch[0, row] - scratch[1, row])
        matched[2, row] += weight * (scratch[0, row] - scratch[1, row]) * gap


@entry_point()
def match_moments(
    sites: Sites, means: Array, sds: Array, cavities: Array, matched: Array, scratch: Array, logs: Array
) -> None:
    """Fills `logs` with the log of each site's tilted integral over the root of 2 pi; or NaN.

    `cavities`, (2, sites), has each slope and precision.
    `matched`, (3, n), gets the `Linearisation` with the tilted moments: each row's mean eta and score, and
    minus the slope of the score's regression on eta (by Stein's lemma). `scratch` is (2, n).
    """
    scores, central_scores = scratch[0], scratch[1]
    for site in range(len(sites.starts) - 1):
        tilt, precision = cavities[0, site], cavities[1, site]
        first, last = sites.starts[site], sites.starts[site + 1]

        centre, step, peak, scale = 0.0, 0.0, -math.inf, 1.0
        for _ in range(_MOST_STEPS):
            x = centre + step
            height, slope, curvature = _at(sites, site, means, sds, x, central_scores)
            height -= x * (tilt + 0.5 * precision * x)
            if not height > peak:
                step *= 0.5
                continue
            centre, peak, scale = x, height, 1.0 / math.sqrt(curvature + precision)
            step = (slope - tilt - precision * x) * scale * scale
            if abs(step) < 0.5 * scale:
                break
        else:
            logs[site] = math.nan
            continue

        widest = 0.0
        for member in range(first, last):
            row = sites.members[member]
            matched[1, row], matched[2, row], widest = 0.0, 0.0, max(widest, abs(sds[row]))
        mass, moment, squares, spacing, odd, even = 0.0, 0.0, 0.0, scale, 0.0, 0.0
        if sites.roughness and scale * widest < _RESOLVING_STEP:
            step = step if abs(step) > 0.1 * scale else 0.0
            first_node, last_node = (0, 5) if scale * widest < _NARROW else (5, 12)
            for node in range(first_node, last_node):
                gap, fall = step + scale * _SHORT_RULES[node, 0], 0.0
                if gap:  # the centre has been evaluated
                    x = centre + gap
                    height = _at(sites, site, means, sds, x, scores)[0]
                    fall = peak - height + x * (tilt + 0.5 * precision * x)
                weight = math.exp(_SHORT_RULES[node, 1] - fall)
                mass, moment, squares = mass + weight, moment + weight * gap, squares + weight * gap * gap
                odd, even = odd + weight * _SHORT_RULES[node, 2], even + weight * _SHORT_RULES[node, 3]
                if gap:
                    _gather(sites, site, weight, gap, matched, scratch)

        if not abs(odd) + abs(even) < sites.roughness * mass:
            for member in range(first, last):
                matched[1, sites.members[member]] = matched[2, sites.members[member]] = 0.0
            mass, moment, squares, spacing = 1.0, 0.0, 0.0, _FIRST_STEP * scale
            for halvings in range(_MOST_HALVINGS + 1):
                earlier_mass, earlier_moment = mass, moment
                for side in (-1.0, 1.0):
                    for node in range(_MOST_NODES):
                        gap = side * spacing * (2 * node + 1 if halvings else node + 1)
                        x = centre + gap
                        height = _at(sites, site, means, sds, x, scores)[0]
                        fall = peak - height + x * (tilt + 0.5 * precision * x)
                        if not fall < _NEGLIGIBLE:
                            break
                        weight = math.exp(-fall)
                        mass, moment, squares = (
                            mass + weight,
                            moment + weight * gap,
                            squares + weight * gap * gap,
                        )
                        _gather(sites, site, weight, gap, matched, scratch)
                disagreement = abs(mass - 2 * earlier_mass) + abs(moment - 2 * earlier_moment) / (4 * spacing)
                allowed = _AGREEMENT if spacing * widest < _RESOLVING_STEP else _AGREEMENT**2
                if halvings == _MOST_HALVINGS or (halvings and disagreement < allowed * mass):
                    break
                spacing *= 0.5

        shift = moment / mass
        variance = squares / mass - shift * shift
        logs[site] = peak + math.log(mass * spacing) - _LOG_ROOT_TWO_PI
        for member in range(first, last):
            row = sites.members[member]
            gain = matched[1, row] / mass
            matched[0, row] = means[row] + sds[row] * (centre + shift)
            matched[1, row] = central_scores[row] + gain
            matched[2, row] = max(-(matched[2, row] / mass - gain * shift) / (variance * sds[row]), 0.0)
