"""The posterior of the variances without each fold: its own draws reweighted, or else integrated again.

The prior stays that of the whole data.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import special

from bvc._bayes.leaving_out.conditionals import MOST_WORK, Conditionals
from bvc._bayes.leaving_out.draws import compressed, coordinates, free_coordinates
from bvc._bayes.leaving_out.equations import RowSystem
from bvc._bayes.leaving_out.folds import Folds, sole_support_text, sole_supports
from bvc._bayes.leaving_out.integration import WIDENING, Copula, Reintegrated, climb, integrate
from bvc._bayes.results.arviz_bridge import good_k, smoothed_weights
from bvc._support.arrays import Array
from bvc._support.errors import BvcWarning, ConvergenceWarning, MethodError, listing
from bvc._support.importance import effective_size

if TYPE_CHECKING:
    from bvc._bayes.results.backing import Live

# Work is in nanoseconds, by operation counts.
_USUAL_WORK, _WORK_OF_A_FOLD = 1.5e9, 5e8
_NUMBERS_AT_ONCE, _MOST_NUMBERS, LARGEST_TABLE = 300_000, 5_000_000, 40_000_000
_FEWEST_DRAWS, _DRAWS_A_PARAMETER, _ENOUGH_DRAWS = 32, 14, 100
# In the relative variance of a fold's weights: below the first they have no tail worth fitting, and above
# the second too few draws count.
_EVEN, _UNEVEN = 0.2, 6.0
# The draws of a new integral, the standard error wanted of its log, and the effective draws that it needs.
_FEWEST_ANEW, _USUAL_ANEW, _MOST_ANEW = 250, 400, 40_000
_ERROR, _FEWEST_EFFECTIVE = 0.025, 50
_OF_REFERENCE = 6e5
_MOST_UNSOLVED = 0.01
_LARGEST_LOG = 200.0
# A posterior that has fallen by less than this, so far along a log variance, has no finite integral.
_FAR, _LEAST_FALL = 14.0, 1.5


class Weighed(NamedTuple):
    """For each fold: its log density given the other rows and given all, and the weights without it."""

    elpd: Array
    within_sample: Array
    weights: Array
    k: Array
    is_sound: Array


def scaled_draws(live: Live) -> Array:
    """All draws of the working parameters, (S, P). A family's residual is 1 again."""
    parameters = live.design.parameters
    variances = parameters.from_user(live.outcome.variances).reshape(-1, len(parameters))
    variances[:, parameters.estimated :] = parameters.known_residual or 0.0
    return variances


class Reweighting:
    """It takes at most `most` of the draws, and fewer if they are costly.

    Attributes
    ----------
    variances, weights : the scaled draws that stand for the posterior, (S, P) and (S,)
    """

    def __init__(self, live: Live, folds: Folds, detail: bool, most: int) -> None:
        self.design, self.density, self.folds, self._most = live.design, live.density, folds, most
        design, prior = live.design, live.density.coefficients
        if supports := sole_supports(design, prior, folds):
            raise MethodError(sole_support_text(folds, supports))
        fewest = int(np.clip(_DRAWS_A_PARAMETER * design.parameters.estimated, _FEWEST_DRAWS, _ENOUGH_DRAWS))
        width = len(folds) * (1 + detail * (design.fixed.rank + 3))
        if width * fewest > LARGEST_TABLE:
            raise MethodError(
                f"Leaving out each of {len(folds):,} {'levels' if folds.name else 'rows'} needs "
                f"{width * fewest:,} numbers; the limit is {LARGEST_TABLE:,}. Use a coarser grouping."
            )
        self.conditionals = Conditionals(design, prior, folds, detail)
        if (work := self.conditionals.cost * fewest) > MOST_WORK:
            raise MethodError(
                f"Leaving out would take about {work / 6e10:,.0f} minutes; the limit is "
                f"{MOST_WORK / 6e10:.0f}. Use another grouping, or a part of the data."
            )
        self._all = scaled_draws(live)
        affordable = min(_USUAL_WORK / self.conditionals.cost, _MOST_NUMBERS / width)
        count = int(np.clip(affordable, fewest, max(most, fewest)))
        chosen, self.weights = compressed(coordinates(design.parameters, self._all), count)
        self.variances = self._all[chosen]
        self.rng = np.random.default_rng([live.outcome.settings["seed"], 2])
        self._unsettled = list[int]()

    def weigh(self, log_densities: Array) -> Weighed:
        """From each fold's log density at each of `variances`."""
        log_densities = log_densities + self.conditionals.corrections(self.variances)
        if (~np.isfinite(log_densities) @ self.weights).max() > _MOST_UNSOLVED:
            raise MethodError(
                "The variances differ by more than float64 can hold once rows are taken out, about 1e13 "
                "times. Look for a value with a misplaced decimal point, or a code for a missing one."
            )
        step = max(_NUMBERS_AT_ONCE // len(self.weights), 1)
        parts = (log_densities[first : first + step] for first in range(0, len(log_densities), step))
        return Weighed(*map(np.concatenate, zip(*map(self._weigh, parts), strict=True)))

    def _weigh(self, log_densities: Array) -> Weighed:
        is_solved, of_draws = np.isfinite(log_densities), np.log(self.weights)
        log_weights = special.log_softmax(np.where(is_solved, of_draws - log_densities, -np.inf), axis=1)
        spreads = np.exp(2 * log_weights) @ (1 / self.weights) - 1
        k, uneven = np.zeros(len(spreads)), np.flatnonzero(spreads > _EVEN)
        log_weights[uneven], k[uneven] = smoothed_weights(log_weights[uneven])
        log_densities = np.where(is_solved, log_densities, -np.inf)
        elpd, within_sample = (
            special.logsumexp(log_densities + each, axis=1) for each in (log_weights, of_draws)
        )
        is_sound = (k <= good_k(len(self._all))) & (spreads < np.clip(len(self.weights) / 50, 1.0, _UNEVEN))
        return Weighed(elpd, within_sample, np.exp(log_weights), k, is_sound)

    def _log_posterior(self, system: RowSystem, free: Array) -> Array:
        parameters, values = self.design.parameters, np.full(len(free), -np.inf)
        inside = np.flatnonzero(np.abs(free).max(axis=1) < _LARGEST_LOG)
        variances = parameters.constrain(free[inside])
        values[inside] = self.density.log_density(self.design, variances)
        values[inside] += parameters.log_jacobian(free[inside])
        is_allowed = np.isfinite(values[inside])
        values[inside[is_allowed]] += system.log_likelihood(variances[is_allowed])
        return np.where(np.isfinite(values), values, -np.inf)

    def _fitted(self, weights: Array) -> Copula:
        return Copula.fitted(free_coordinates(self.design.parameters, self.variances), weights)

    def _peak(self, system: RowSystem, shape: Copula) -> Array:
        return climb(partial(self._log_posterior, system), shape.centre, shape.widths)

    def _proposal(self, others: RowSystem, weights: Array) -> Copula:
        """From the weighted draws if enough count; else the whole posterior, moved as its peak moves."""
        if effective_size(weights) > _FEWEST_DRAWS + self.design.parameters.estimated:
            return self._fitted(weights).moved(0.0, WIDENING)
        shape = self._fitted(self.weights)
        return shape.moved(self._peak(others, shape) - self._peak(self.conditionals.system, shape), WIDENING)

    def _integrate(self, system: RowSystem, proposal: Copula, care: float = 1.0) -> Reintegrated:
        cost = system.cost(False) + _OF_REFERENCE * self.density.is_reference
        affordable = max(int(_WORK_OF_A_FOLD / cost), _FEWEST_ANEW)
        sizes = min(max(self._most, _USUAL_ANEW), affordable), int(care * min(4 * affordable, _MOST_ANEW))
        integral = integrate(partial(self._log_posterior, system), proposal, _ERROR / care, sizes, self.rng)
        gains = system.total_corrections(self.design.parameters.constrain(integral.free))
        log_gain = float(special.logsumexp(gains, b=integral.weights))
        weights = integral.weights * np.exp(gains - log_gain)
        return replace(integral, log=integral.log + log_gain, weights=weights)

    def again(self, fold: int, others: RowSystem, weights: Array) -> Reintegrated:
        """The posterior without a fold, starting from its weights."""
        integral = self._integrate(others, self._proposal(others, weights))
        if not self.density.laws:
            self._refuse_improper(fold, others, Copula.fitted(integral.free, integral.weights).centre)
        if effective_size(integral.weights) < _FEWEST_EFFECTIVE:
            self._unsettled.append(fold)
        return integral

    def log_of_whole(self, folds: list[int]) -> float:
        """The log integral with all rows. Its error enters the score of each of these folds alike."""
        integral = self._integrate(
            self.conditionals.system, self._fitted(self.weights), max(len(folds) / 2, 1)
        )
        if effective_size(integral.weights) < _FEWEST_EFFECTIVE:
            self._unsettled = folds
        return integral.log

    def _refuse_improper(self, fold: int, others: RowSystem, centre: Array) -> None:
        design, places = self.design, self.design.parameters.components
        ways = np.eye(len(centre))[places]
        ways = _FAR * np.vstack([ways, ways.sum(axis=0)])
        height, *far = self._log_posterior(others, np.vstack([centre, centre + ways, centre - ways]))
        is_flat = (np.reshape(far, (2, -1)) > height - _LEAST_FALL).any(axis=0)
        if is_flat.any():
            names = np.array(design.components)[is_flat[:-1] | ~is_flat[:-1].any()]
            raise MethodError(
                f"Without {self.folds.in_words(fold)}, the data say nothing of the variance of "
                f"{listing(names, 4)}, and its prior is too wide to predict from. Give it a proper prior, "
                "such as HalfNormal, or leave out smaller groups of rows."
            )

    @property
    def cautions(self) -> list[BvcWarning]:
        """About the folds whose integral did not settle."""
        names = listing(map(self.folds.in_words, self._unsettled), 4)
        text = (
            f"The posterior without {names} could not be integrated accurately, so those figures are rough. "
            "To be sure, declare the model without those rows and sample."
        )
        return [ConvergenceWarning(text)] if self._unsettled else []
