"""The binomial family with the logit link."""

from __future__ import annotations

import math
from typing import Any

from scipy import special

from bvc._structures.families.base import Words
from bvc._structures.families.binomial import Binomial
from bvc._support.arrays import Array


class Logit(Binomial):
    """The latent error is logistic."""

    link, link_variance, is_canonical = "logit", math.pi**2 / 3, True
    words = Words(
        "chance of a success",
        "trials",
        "that of the log odds. It imagines a continuous tendency behind each outcome, whose own noise has "
        "the variance π²/3",
        "pi^2/3",
        "the odds typically differ",
    )

    @staticmethod
    def row(eta: float, response: Array) -> tuple[float, float, float]:
        events, trials = response[0], response[1]
        odds = math.exp(-abs(eta))  # of the rarer outcome
        rare, against = odds / (1.0 + odds), trials - events if eta > 0.0 else events
        log_kernel = -against * abs(eta) - trials * math.log(1.0 + odds)
        score = against - trials * rare
        return log_kernel, -score if eta > 0.0 else score, trials * rare * (1.0 - rare)

    def mean(self, eta: Array) -> Array:
        return special.expit(eta)

    def failure(self, eta: Array) -> Array:
        return special.expit(-eta)

    def predictor(self, mean: Array) -> Array:
        return special.logit(mean)

    def log_chances_in_pymc(self, eta: Any) -> tuple[Any, Any]:
        import pytensor.tensor as pt

        return -pt.softplus(-eta), -pt.softplus(eta)
