"""The binomial family with the complementary log-log link."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from bvc._structures.families.base import Words
from bvc._structures.families.binomial import Binomial
from bvc._support.arrays import Array

# A larger hazard would overflow on its way through a sum of squares.
_LARGEST_LOG = 300.0
# Past this hazard the chance of a failure underflows.
_CERTAIN = 700.0


class ComplementaryLogLog(Binomial):
    """A trial succeeds if a Poisson count with the mean exp(eta), its hazard, is not 0.

    The latent error is that of Gumbel's smallest extreme.
    """

    link, link_variance = "cloglog", math.pi**2 / 6
    words = Words(
        "chance of a success",
        "trials",
        "that of the log of the hazard, the mean number of events of which one is enough for a success. Its "
        "own noise has the variance π²/6",
        "pi^2/6",
        "the hazard typically differs",
    )

    @staticmethod
    def row(eta: float, response: Array) -> tuple[float, float, float]:
        events, failures = response[0], response[1] - response[0]
        hazard = math.exp(min(eta, _LARGEST_LOG))
        if hazard < 1e-4:  # the series keep the digits that the differences lose
            log_chance, slope = eta - hazard / 2 + hazard**2 / 24, 1.0 - hazard / 2 + hazard**2 / 12
            excess = hazard / 2 + hazard**2 / 12
        else:
            chance = -math.expm1(-hazard)
            log_chance, slope = math.log(chance), hazard * math.exp(-hazard) / chance
            excess = slope + hazard - 1.0
        lost = failures * hazard
        return events * log_chance - lost, events * slope - lost, events * slope * excess + lost

    def mean(self, eta: Array) -> Array:
        return -np.expm1(-np.exp(np.minimum(eta, math.log(_CERTAIN))))

    def failure(self, eta: Array) -> Array:
        return np.exp(-np.exp(np.minimum(eta, math.log(_CERTAIN))))

    def predictor(self, mean: Array) -> Array:
        return np.log(-np.log1p(-mean))

    def log_chances_in_pymc(self, eta: Any) -> tuple[Any, Any]:
        import pytensor.tensor as pt

        hazard = pt.exp(pt.minimum(eta, _LARGEST_LOG))
        return pt.log1mexp(-hazard), -hazard
