"""What expectation propagation misses where few outcomes share a large effect.

That effect's posterior is then skewed, which no normal site can say. The true posterior is the normal one
times each site's ratio of its likelihood to its normal stand-in (Opper, Paquet and Winther 2013). In a
*cluster*, the sites of one level, the predictors are taken to share one standard normal factor x and to be
otherwise independent. The mean of the ratios' product is then an integral over x.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from bvc._bayes.leaving_out.equations import RowSystem, Solved
from bvc._support.arrays import Array, Matrix, indicators

_STEPS = np.linspace(-3.0, 3.0, 37)
NODES = 2 * np.sinh(_STEPS)
_LOG_WEIGHTS = special.log_softmax(np.log(np.cosh(_STEPS)) - NODES**2 / 2)
_MOST_PROBES, _ROUNDS = 64, 30
_LARGEST_LOADING, _MOST_INFORMATION = 1 - 1e-7, 0.998


def loadings(equations: RowSystem, variances: Array, solved: Solved, spreads: Array, cluster: Array) -> Array:
    """Each predictor's correlation with its cluster's factor, at one set of variances."""
    matrix, weights, sds = equations.observed.matrix, solved.weights[:, 0], np.sqrt(spreads[:, 0])
    # Clusters are nearly independent, so many can share a solve, with signs under which they cancel.
    probes, sites = min(int(cluster.max()) + 1, _MOST_PROBES), np.arange(len(cluster))
    signs = np.random.default_rng(0).choice([-1.0, 1.0], cluster.max() + 1)[cluster]
    marks = indicators(cluster % probes, probes, signs / (weights * sds)).toarray()
    repeated = variances.repeat(probes, axis=0), solved.weights.repeat(probes, axis=1)
    covariances = (matrix @ equations.solve(*repeated, marks, False, False).unknowns)[sites, cluster % probes]
    others = np.bincount(cluster)[cluster] - 1
    with_others = np.clip(signs * covariances / sds - 1, 0.0, others)

    values = np.sqrt(with_others / np.maximum(others, 1))
    for _ in range(_ROUNDS):
        of_others = np.maximum(np.bincount(cluster, values)[cluster] - values, 1e-12)
        values = np.minimum(np.sqrt(values * with_others / of_others), _LARGEST_LOADING)
    # The sites cannot hold more of the information on the factor than there is.
    squares, leverages = values**2, weights * sds**2
    for _ in range(_ROUNDS):
        held = np.bincount(cluster, squares * leverages / (1 - leverages * (1 - squares)))
        squares *= (_MOST_INFORMATION / np.maximum(held, _MOST_INFORMATION))[cluster]
    return np.sqrt(squares)


def sums_by(codes: Array) -> Matrix:
    """The matrix that adds up the rows with each code."""
    return indicators(codes, int(codes.max(initial=-1)) + 1).T


def over_factor(logs: Array) -> Array:
    """The log of a mean over the factor, from logs at the `NODES`, (any, nodes)."""
    return special.logsumexp(logs + _LOG_WEIGHTS, axis=1)
