"""Pareto-smoothed importance weights."""

import numpy as np
import pytest

from bvc._bayes.results.arviz_bridge import good_k, smoothed_weights


def test_weights_carry_draws_to_a_known_target_and_k_is_the_tail_index():
    # From Exp(1) to Exp(rate), the ratios have a Pareto tail with k = 1 - rate.
    draws, rates = np.random.default_rng(1).exponential(size=40_000), np.array([0.8, 0.6, 0.1])
    log_weights, k = smoothed_weights(np.outer(1 - rates, draws))
    assert k == pytest.approx(1 - rates, abs=0.15)
    assert (np.exp(log_weights) @ draws)[:2] == pytest.approx(1 / rates[:2], rel=0.04)
    assert list(k < good_k(len(draws))) == [True, True, False]


def test_ratios_that_are_level_zero_or_lopsided():
    draws = np.random.default_rng(2).normal(size=1000)
    cut = np.where(draws > 0, 0.0, -np.inf)
    ratios = [0 * draws, cut, cut - draws**2, 1e5 * draws, np.where(draws > 2.5, 0.0, -np.inf)]
    log_weights, k = smoothed_weights(np.array(ratios))
    assert np.exp(log_weights).sum(axis=1) == pytest.approx(1)
    assert np.exp(log_weights[1]) == pytest.approx((draws > 0) / (draws > 0).sum())
    assert list(k < 0.5) == [True, True, True, False, False]
    assert smoothed_weights(draws[:10])[1] == np.inf
