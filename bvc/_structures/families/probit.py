"""The binomial family with the probit link."""

from __future__ import annotations

import math
from typing import Any

from scipy import special

from bvc._structures.families.base import Words
from bvc._structures.families.binomial import Binomial
from bvc._support.arrays import Array

_ROOT_TWO, _LOG_ROOT_TWO_PI = math.sqrt(2.0), 0.5 * math.log(2.0 * math.pi)


class Probit(Binomial):
    """The latent error is normal."""

    link, link_variance = "probit", 1.0
    words = Words(
        "chance of a success",
        "trials",
        "that of a normal tendency behind each outcome, whose own noise has the variance 1",
        "1",
    )

    @staticmethod
    def row(eta: float, response: Array) -> tuple[float, float, float]:
        log_kernel = score = curvature = 0.0
        for sign, count in ((1.0, response[0]), (-1.0, response[1] - response[0])):
            if count == 0.0:
                continue
            x = sign * eta
            log_density = -0.5 * x * x - _LOG_ROOT_TWO_PI
            if x > -30.0:
                chance = 0.5 * math.erfc(-x / _ROOT_TWO)
                log_chance, hazard = math.log(chance), math.exp(log_density) / chance
                excess = hazard + x
            else:  # erfc underflows, and Laplace's continued fraction takes over
                excess = 1.0 / (-x + 2.0 / (-x + 3.0 / (-x + 4.0 / (-x + 5.0 / -x))))
                hazard = excess - x
                log_chance = log_density - math.log(hazard)
            log_kernel += count * log_chance
            score += count * sign * hazard
            curvature += count * hazard * excess
        return log_kernel, score, curvature

    def mean(self, eta: Array) -> Array:
        return special.ndtr(eta)

    def failure(self, eta: Array) -> Array:
        return special.ndtr(-eta)

    def predictor(self, mean: Array) -> Array:
        return special.ndtri(mean)

    def log_chances_in_pymc(self, eta: Any) -> tuple[Any, Any]:
        import pymc as pm

        return pm.logcdf(pm.Normal.dist(), eta), pm.logcdf(pm.Normal.dist(), -eta)
