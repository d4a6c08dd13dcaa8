"""Weights for the reference prior, which takes a factorisation at each point.

Its ratio to Box and Tiao's prior is smooth, and is constant on balanced data. So it is computed at a few
draws, and a regression carries it to the others once that predicts the draws that it leaves out.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bvc._bayes.priors.density import Density
from bvc._bayes.priors.space import PriorSpace
from bvc._bayes.reweighting.pool import Pool, live_of
from bvc._support import covariances
from bvc._support.arrays import Array
from bvc._support.importance import normalised, resampled

# The draws to compute, and the error of the log weights that is then allowed. An error of 0.03 moves a
# probability of 0.95 by 0.007 if it falls wholly on that event, and most of it averages out.
_STAGES = ((6, 0.0), (24, 0.01), (72, 0.03), (216, 0.08))
_WITHOUT_REGRESSION = 800


def reference_log_ratios(pool: Pool, density: Density) -> Array:
    """As `Pool.log_ratios`. Where no regression serves, only the draws that were computed have weight."""
    box_tiao = replace(density, is_reference=False)
    of_box_tiao = pool.log_ratios(box_tiao)
    weights = normalised(of_box_tiao)

    def computed(count: int) -> tuple[Array, Array, Array]:
        places, repeats = np.unique(resampled(weights, count), return_counts=True)
        return places, repeats, pool.log_prior(density, places) - pool.log_prior(box_tiao, places)

    for count, error in _STAGES:
        places, _, gaps = computed(count)
        if not np.isfinite(gaps).all():
            break
        if len(places) > 2 and np.ptp(gaps) < 1e-6:
            return of_box_tiao
        for terms in _regressors(pool, box_tiao, places) if error else ():
            if (predicted := _predicted(terms, places, gaps, error)) is not None:
                return of_box_tiao + predicted
    places, repeats, gaps = computed(_WITHOUT_REGRESSION)
    logs = np.full(len(weights), -np.inf)
    logs[places] = gaps + np.log(repeats)
    return logs


def _regressors(pool: Pool, box_tiao: Density, places: Array) -> Iterator[Array]:
    """Ever more of them. On balanced data the ratio is linear in the first, and so are its tails on any."""
    logs, correlations = _invariants(pool, box_tiao)
    standard = (logs - np.median(logs[places], axis=0)) / np.maximum(logs[places].std(axis=0), 1e-9)
    linear = np.hstack([np.ones((len(logs), 1)), standard])
    yield linear
    bounded = np.hstack([np.tanh(standard / 3), correlations])
    yield np.hstack([linear, bounded, bounded**2])
    first, second = np.triu_indices(bounded.shape[1])
    if len(first) < len(places) / 2:
        yield np.hstack([linear, bounded, bounded[:, first] * bounded[:, second]])


def _invariants(pool: Pool, box_tiao: Density) -> tuple[Array, Array]:
    """The logs of the prior's linear forms and of determinants; and the correlations of the levels' means."""
    space = PriorSpace(live_of(pool.posteriors[0]).design)
    parameters = space.design.parameters
    working = parameters.from_user(pool.parameters)
    logs = np.log(working @ np.array([summand.loadings for summand in box_tiao.working_summands]).T)
    if not parameters.is_residual_known:  # then the ratio does not change with the scale
        logs = (logs - logs.mean(axis=1, keepdims=True))[:, :-1]
    variances, determinants, correlations = space.from_working(working), [], [np.empty((len(logs), 0))]
    for places in parameters.matrices:
        matrices, diagonal, order = variances[:, places], places.diagonal(), np.arange(len(places))
        if not space.is_residual(diagonal[0]):
            matrices[:, order, order] = (
                variances @ space.mean_squares[diagonal].T / space.replicates[diagonal]
            )
        sds = np.sqrt(matrices[:, order, order])
        matrices /= sds[:, None] * sds[..., None]
        determinants.append(np.log(covariances.factor(matrices)[1].clip(1e-13)).sum(axis=1))
        correlations.append(matrices[:, *np.tril_indices(len(places), -1)])
    return np.column_stack([logs, *determinants]), np.hstack(correlations)


def _predicted(terms: Array, places: Array, gaps: Array, error: float) -> Array | None:
    """The least-squares fit at every draw, if it predicts each computed one from the others."""
    if terms.shape[1] > len(places) / 2:
        return None
    inverse = np.linalg.pinv(terms[places], 1e-6)
    predicted, leverages = terms @ (inverse @ gaps), np.einsum("ij,ji->i", terms[places], inverse)
    left_out = (gaps - predicted[places]) / np.maximum(1 - leverages, 1e-9)
    if leverages.max() > 1 - 1e-6 or np.sqrt(np.mean(left_out**2)) > error:
        return None
    return np.minimum(predicted, gaps.max() + np.ptp(gaps))
