"""The law of a binomial or Poisson row, given its linear predictor eta.

A row has y events in n trials. For a count, n is the number of equal rows that were added up.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from bvc._support.arrays import Array
from bvc._support.errors import FormulaError, unknown

LINKS = {"normal": ("identity",), "binomial": ("logit", "probit"), "poisson": ("log",)}
# Past this, a count's mean would overflow on its way through a sum of squares.
_LARGEST_LOG = 300.0
# numpy draws no larger count. Its spread is then far below the precision of a float.
_LARGEST_DRAWN = 1e18


class Curvatures(NamedTuple):
    """The derivatives of each row's log-likelihood in eta.

    Attributes
    ----------
    score, observed : the first derivative, and minus the second
    expected, expected_slope : the mean of `observed`, which is the working weight, and its own derivative
    """

    score: Array
    observed: Array
    expected: Array
    expected_slope: Array


@dataclass(frozen=True)
class ResponseLaw:
    """A family other than the normal, with its link."""

    name: str
    link: str

    @classmethod
    def named(cls, family: object, link: object) -> ResponseLaw | None:
        """From the arguments of `Model`; None for the normal family."""
        name = "normal" if family is None else str(family).casefold().replace("gaussian", "normal")
        if name not in LINKS:
            hint = " For a response of 0 and 1, use 'binomial'." * (name in ("bernoulli", "binary"))
            raise FormulaError(unknown("family", family, LINKS) + hint)
        if link is not None and link not in LINKS[name]:
            raise FormulaError(
                f"The {name} family takes the link {' or '.join(LINKS[name])}, not {link!r}."
                + " Give family= too, such as 'binomial'." * (name == "normal")
            )
        return None if name == "normal" else cls(name, str(link or LINKS[name][0]))

    @property
    def is_binomial(self) -> bool:
        """Whether it is not Poisson."""
        return self.name == "binomial"

    @property
    def title(self) -> str:
        """The name within a sentence."""
        return "binomial" if self.is_binomial else "Poisson"

    def mean(self, eta: Array) -> Array:
        """The probability of one trial, or the expected count."""
        if self.link == "log":
            return np.exp(np.minimum(eta, _LARGEST_LOG))
        return special.expit(eta) if self.link == "logit" else special.ndtr(eta)

    def predictor(self, mean: Array) -> Array:
        """The link function."""
        return {"log": np.log, "logit": special.logit, "probit": special.ndtri}[self.link](mean)

    def variance(self, eta: Array) -> Array:
        """That of one trial or count."""
        return self.mean(eta) * self.mean(-eta) if self.is_binomial else self.mean(eta)

    def draw(self, eta: Array, trials: Array, rng: np.random.Generator) -> Array:
        """Events, as floats."""
        if self.is_binomial:
            return rng.binomial(trials.astype(np.int64), self.mean(eta)).astype(float)
        means = trials * self.mean(eta)
        return np.where(means < _LARGEST_DRAWN, rng.poisson(np.minimum(means, _LARGEST_DRAWN)), means)

    def log_kernel(self, eta: Array, events: Array, trials: Array) -> Array:
        """The log-likelihood less `log_constant`. That of a count is 0 at its peak, to keep its digits."""
        if self.link == "logit":
            return events * eta - trials * (np.maximum(eta, 0.0) + np.log1p(np.exp(-np.abs(eta))))
        if self.link == "probit":
            return events * special.log_ndtr(eta) + (trials - events) * special.log_ndtr(-eta)
        excess = np.minimum(eta, _LARGEST_LOG) - np.log(np.maximum(events, 1.0) / np.maximum(trials, 1.0))
        return np.where(events > 0, events * (excess - np.expm1(excess)), -trials * self.mean(eta))

    def log_constant(self, events: Array, trials: Array) -> Array:
        """The rest of the log-likelihood of single rows."""
        if self.is_binomial:
            return -np.log1p(trials) - special.betaln(events + 1, trials - events + 1)
        return special.xlogy(events, events) - events - special.gammaln(events + 1)

    def curvatures(self, eta: Array, events: Array, trials: Array) -> Curvatures:
        """The derivatives of `log_kernel`."""
        if self.link == "log":
            means = trials * self.mean(eta)
            return Curvatures(events - means, means, means, means)
        if self.link == "logit":
            success, failure = special.expit(eta), special.expit(-eta)
            weights = trials * success * failure
            score = events * failure - (trials - events) * success
            return Curvatures(score, weights, weights, weights * (failure - success))
        up, down = _density_over_tail(eta), _density_over_tail(-eta)
        observed = events * up * (up + eta) + (trials - events) * down * (down - eta)
        expected = trials * up * down
        score = events * up - (trials - events) * down
        return Curvatures(score, observed, expected, expected * (down - up - 2 * eta))

    def tails(self, eta: Array, events: Array, trials: Array) -> tuple[Array, Array]:
        """The probabilities of fewer events than these, and of as many or fewer."""
        mean = self.mean(eta)

        def up_to(count: Array) -> Array:
            if self.is_binomial:
                return special.bdtr(count, trials.astype(np.int64), mean)
            return special.pdtr(count, trials * mean)

        return np.where(events > 0, up_to(np.maximum(events - 1, 0)), 0.0), up_to(events)


def _density_over_tail(eta: Array) -> Array:
    """The standard normal density over its distribution function, without underflow."""
    return np.sqrt(2 / np.pi) / special.erfcx(-eta / np.sqrt(2))
