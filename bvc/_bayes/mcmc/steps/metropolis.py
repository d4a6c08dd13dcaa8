"""Independence Metropolis steps in all variances at once (Tierney 1994), compiled.

The proposal is a mixture with one part for each mode. A part is a multivariate t, each of whose scores is
bent into a log variance by a broken line. `proposals` fits it.

With many parameters such a step is seldom accepted, and a chain sticks where the proposal is too thin. An
autoregressive proposal goes only part of the way: it is the Crank-Nicolson step that keeps the t (Kamatani
2018), so the same ratio of weights accepts it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from bvc._bayes.mcmc.steps.randomness import normal, uniform
from bvc._support.arrays import Array
from bvc._support.compiling import compiled

KNOTS, FIRST_KNOT, KNOT_STEP = 11, -4.0, 0.8
_FIRST_PART = np.int64(0)  # numba would compile a callee apart for a plain 0


class Proposal(NamedTuple):
    """A mixture of m parts over P variances.

    Attributes
    ----------
    shares : each part's probability, (m,)
    knots : each log variance at the knots of its score, (m, P, KNOTS)
    roots : the Cholesky factor of the scores' correlations, (m, P, P)
    df : the degrees of freedom of the t, an even number
    """

    shares: Array
    knots: Array
    roots: Array
    df: int


@compiled()
def log_proposal(proposal: Proposal, variances: Array, scores: Array) -> float:
    """The proposal's log density at these log variances, up to a constant.

    `scores` is left with the uncorrelated scores under the last part.
    """
    shares, knots, roots, df = proposal
    total = 0.0
    for part in range(len(shares)):
        squares, jacobian = 0.0, 1.0
        for axis in range(len(variances)):
            position, knot = math.log(variances[axis]), 0
            for inner in range(1, KNOTS - 1):  # counted, since a search would mislead the branch predictor
                knot += position > knots[part, axis, inner]
            rise = knots[part, axis, knot + 1] - knots[part, axis, knot]
            score = FIRST_KNOT + KNOT_STEP * (knot + (position - knots[part, axis, knot]) / rise)
            for other in range(axis):
                score -= roots[part, axis, other] * scores[other]
            scores[axis] = score = score / roots[part, axis, axis]
            squares += score * score
            jacobian *= rise * roots[part, axis, axis]
        exponent = -0.5 * (df + len(variances))
        total += shares[part] * (1.0 + squares / df) ** exponent / jacobian
    return math.log(total)


@compiled()
def propose(proposal: Proposal, variances: Array, scores: Array, stream: int) -> float:
    """Fill `variances` with a draw from the proposal, and return `log_proposal` there."""
    shares, df = proposal.shares, proposal.df
    part, remaining = _FIRST_PART, uniform(stream) - shares[0]
    while remaining > 0.0 and part < len(shares) - 1:
        part += 1
        remaining -= shares[part]
    spread = math.sqrt(df / _chi_square(df, stream))
    for axis in range(len(variances)):
        scores[axis] = spread * normal(stream)
    in_own_part = _bend(proposal, part, scores, variances)
    return in_own_part if len(shares) == 1 else log_proposal(proposal, variances, scores)


@compiled()
def propose_autoregressive(
    proposal: Proposal, position: Array, reach: float, variances: Array, scores: Array, stream: int
) -> float:
    """Move from the scores `position` of a proposal with one part, and return `log_proposal` at the end.

    A `reach` of 1 forgets the direction of the scores.
    """
    squares = 1.0 * proposal.df
    for score in position:
        squares += score * score
    spread = reach * math.sqrt(squares / _chi_square(proposal.df + len(position), stream))
    kept = math.sqrt(1.0 - reach * reach)
    for axis in range(len(variances)):
        scores[axis] = kept * position[axis] + spread * normal(stream)
    return _bend(proposal, _FIRST_PART, scores, variances)


@compiled()
def _chi_square(df: int, stream: int) -> float:
    uniforms = 1.0
    for _ in range(df // 2):
        uniforms *= 1.0 - uniform(stream)
    odd = normal(stream) if df % 2 else 0.0
    return odd * odd - 2.0 * math.log(uniforms)


@compiled()
def _bend(proposal: Proposal, part: int, scores: Array, variances: Array) -> float:
    """Turn uncorrelated scores into variances. Returns that part's log density there, without its share."""
    _, knots, roots, df = proposal
    squares, jacobian = 0.0, 1.0
    for axis in range(len(variances)):
        score = 0.0
        for other in range(axis + 1):
            score += roots[part, axis, other] * scores[other]
        place, knot = (score - FIRST_KNOT) / KNOT_STEP, 0
        for inner in range(1, KNOTS - 1):
            knot += place > inner
        rise = knots[part, axis, knot + 1] - knots[part, axis, knot]
        variances[axis] = math.exp(knots[part, axis, knot] + (place - knot) * rise)
        squares += scores[axis] * scores[axis]
        jacobian *= rise * roots[part, axis, axis]
    return -0.5 * (df + len(variances)) * math.log(1.0 + squares / df) - math.log(jacobian)
