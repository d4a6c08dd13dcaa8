"""Whether a stated prior conflicts with the data.

q is the chance that a draw from the prior lies above a draw from the posterior under the default prior, and
p = 2 min(q, 1 - q). So q is the mean of the prior's tail over that posterior. A small one rests on where that
posterior is thin, and is found from more posteriors, each tilted further towards the prior.

A prior on an SD that is far tighter than the data can resolve has a small p even if it is true, because the
default prior leaves little mass so near 0. It is therefore in conflict only if the data also rule out 0.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special

from bvc._bayes.priors.catalogue import Neutral
from bvc._bayes.priors.coefficients import Normal
from bvc._bayes.priors.density import Density, Summand
from bvc._bayes.priors.posed import posed
from bvc._bayes.priors.statements import Statement, span
from bvc._design.record import Design
from bvc._support.arrays import Array
from bvc._support.errors import BvcError, BvcWarning, DataWarning
from bvc._support.importance import effective_size, log_mixture, normalised
from bvc._support.memory import remembered

CONFLICT_BELOW = 0.02
# The variances (n, P) and the coefficients (n, p) of a posterior, in the user's units, for a seed.
Sampler = Callable[[Design, Density, int], tuple[Array, Array]]

_COLUMNS = ["kind", "p", "side", "is_conflict", "words"]
_CLEARLY_FINE, _SMALLEST_SHOWN = 0.1, 0.001
_RELATIVE_ERROR, _LEAST_TAIL = 0.05, 1e-12
_MOST_TILTS, _MOST_TILTED = 8, 6
_KEPT_BY_A_TILT = 0.05  # of the effective draws
_OUTERMOST = 3
_MOST_REMEMBERED = 200  # coefficients
_MOST_WARNINGS = 6
_NEAR_ZERO, _AT_THE_PEAK = 0.01, 0.25  # the shares of the draws that a density is averaged over


class Overlap(NamedTuple):
    """min(q, 1 - q), a standard error that allows for what no draw has reached, and the prior's side."""

    mass: float
    error: float
    is_above: bool


def allows_zero(sds: Array, threshold: float = CONFLICT_BELOW) -> bool:
    """Whether a one-sided likelihood ratio test at this level would keep an SD of 0.

    The draws are under the default prior, which is flat near 0, so their density stands for the likelihood.
    """
    ordered = np.sort(sds, axis=None)
    count = max(round(_AT_THE_PEAK * len(ordered)), 1)
    peak = _AT_THE_PEAK / (ordered[count:] - ordered[:-count]).min()
    near_zero = _NEAR_ZERO / np.quantile(ordered, _NEAR_ZERO)
    return bool(near_zero > peak * np.exp(-(special.ndtri(threshold) ** 2) / 2))


def checked(density: Density) -> list[Statement]:
    """The stated priors that one can draw from."""
    return [
        each
        for each in density.statements
        if each.is_stated and (each.law or (density.earlier and each.kind == "variance"))
    ]


def table(design: Design, density: Density, sampler: Sampler) -> pd.DataFrame:
    """As `Posterior.conflict` gives it."""
    statements, rows = checked(density), []
    check = _Check(design, density, sampler)
    try:
        tails = {each: check.first_tail(each) for each in statements}
    except BvcError as refusal:
        cause = f"It cannot be checked, since the default prior gives no posterior here. {refusal}"
        rows = [(each.kind, np.nan, "", False, f"{each.words} {cause}") for each in statements]
    else:
        for each in sorted(tails, key=lambda each: tails[each].mass)[:_MOST_TILTED]:
            tails[each] = check.refined(each, lambda tail: tail.error < _RELATIVE_ERROR * tail.mass)
        for each, tail in tails.items():
            p, side = 2 * tail.mass, "above" if tail.is_above else "below"
            rows.append((each.kind, p, side, check.is_conflict(each, tail), check.words(each, tail)))
    index = pd.Index([each.name for each in statements], name="name", dtype=object)
    return pd.DataFrame(rows, index, _COLUMNS).astype({"p": float, "is_conflict": bool})


def conflict_cautions(
    design: Design, density: Density, sampler: Sampler, variances: Array, beta: Array
) -> list[BvcWarning]:
    """For a posterior with these draws. Only a prior that they leave in doubt costs more sampling."""
    # A scale that is left out is wide by design, unless the prior also rules out small values.
    statements = [each for each in checked(density) if not each.is_from_data or each.has_lower_limit]
    if not statements:
        return []
    check, cautions = _Check(design, density, sampler), list[BvcWarning]()

    def is_decided(tail: Overlap) -> bool:
        return (
            abs(tail.mass - check.threshold / 2) > 4 * tail.error or tail.error < _RELATIVE_ERROR * tail.mass
        )

    try:
        tails = {each: check.first_tail(each) for each in check.in_doubt(statements, variances, beta)}
    except BvcError:  # the default prior gives no posterior to compare with
        return []
    for each in sorted(tails, key=lambda each: tails[each].mass)[:_MOST_WARNINGS]:
        if check.is_unresolved(each, tails[each]):
            continue
        if check.is_conflict(each, tail := check.refined(each, is_decided)):
            advice = "Check the prior and its units, and see what it changes with bvc.sensitivity."
            cautions.append(DataWarning(f"{check.words(each, tail)} {advice}"))
    return cautions


@dataclass(frozen=True, eq=False)
class _Check:
    design: Design
    density: Density
    sampler: Sampler

    @property
    def threshold(self) -> float:
        """It is shared among the priors, so that true ones raise a false alarm in 2% of studies at most."""
        return CONFLICT_BELOW / len(checked(self.density))

    @property
    def default(self) -> Density:
        return remembered(self.design, "default prior", lambda: posed(self.design, Neutral(), {})[0])

    def default_draws(self) -> tuple[Array, Array]:
        """They have a seed of their own, so that the verdict is the same for every posterior of a model."""
        owner = self.design if self.design.fixed.rank <= _MOST_REMEMBERED else self
        return remembered(owner, "default draws", lambda: self.sampler(self.design, self.default, 0))

    def is_unresolved(self, statement: Statement, tail: Overlap) -> bool:
        """Whether the prior lies below an SD that the data cannot tell from 0."""
        if tail.is_above or statement.kind != "variance":
            return False
        return allows_zero(np.sqrt(statement.value(*self.default_draws())), self.threshold)

    def is_conflict(self, statement: Statement, tail: Overlap) -> bool:
        return 2 * tail.mass < self.threshold and not self.is_unresolved(statement, tail)

    def in_doubt(self, statements: list[Statement], variances: Array, beta: Array) -> list[Statement]:
        """Those that a posterior's own draws, reweighted to the default prior, do not clear."""
        design, density = self.design, self.density
        if density.earlier or density.walls or variances[..., 0].size < 1000:
            return statements
        logs = self.default.log_prior(design, variances, beta) - density.log_prior(design, variances, beta)
        weights = normalised(logs.ravel())
        if not effective_size(weights) > len(weights) / 2:
            return statements
        chances = [
            weights @ self._tail(each, each.value(variances, beta).ravel(), True) for each in statements
        ]
        return [
            each for each, q in zip(statements, chances, strict=True) if 2 * min(q, 1 - q) < _CLEARLY_FINE
        ]

    def _tail(self, statement: Statement, values: Array, of_larger: bool) -> Array:
        """The prior's chance of larger values than these, or of smaller ones."""
        if statement.law:
            return statement.law.above(values) if of_larger else statement.law.below(values)
        drawn = self._earlier_draws(statement)
        below = np.searchsorted(drawn, values) / len(drawn)
        return 1 - below if of_larger else below

    def _earlier_draws(self, statement: Statement) -> Array:
        """From the prior that an earlier study makes, in rising order."""
        earlier = self.density.earlier
        assert earlier is not None

        def drawn() -> Array:
            design, density = earlier.alone()
            scaled = design.parameters.from_user(self.sampler(design, density, 1)[0])
            scaled[:, design.parameters.estimated :] = design.parameters.known_residual or 0.0
            return self.design.parameters.to_user(earlier.from_earlier(scaled))

        return np.sort(statement.value(remembered(earlier, "draws", drawn), np.empty(0)))

    def first_tail(self, statement: Statement) -> Overlap:
        """From the default posterior's draws alone."""

        def computed() -> Overlap:
            values = statement.value(*self.default_draws())
            is_above = bool(self._tail(statement, values, True).mean() > 0.5)
            return self._weighted_tail(statement, values, np.full(len(values), 1 / len(values)), is_above)

        return remembered(self, statement, computed)

    def _weighted_tail(self, statement: Statement, values: Array, weights: Array, is_above: bool) -> Overlap:
        chances = self._tail(statement, values, not is_above)
        mass = float(weights @ chances)
        unreached = weights[np.argsort(-values if is_above else values)[:_OUTERMOST]].sum()
        # A chain's draws are worth about half as many independent ones.
        error = np.hypot(np.sqrt(2) * np.linalg.norm(weights * (chances - mass)), unreached)
        return Overlap(min(mass, 0.5), float(error), is_above)

    def refined(self, statement: Statement, is_enough: Callable[[Overlap], bool]) -> Overlap:
        """With the draws of tilted posteriors too, until the tail is known well enough."""
        tail, strength = self.first_tail(statement), 0.0
        densities, draws = [self.default], [self.default_draws()]
        while statement.law and len(densities) <= _MOST_TILTS:
            if is_enough(tail) or tail.mass + tail.error < _LEAST_TAIL:
                break
            strength += _next_strength(self._distances(statement, statement.value(*draws[-1])))
            try:
                densities.append(self._tilted(statement, strength))
                draws.append(self.sampler(self.design, densities[-1], len(densities)))
            except BvcError:  # too tight for float64, or for blocks to move between its modes
                break
            variances, beta = map(np.concatenate, zip(*draws, strict=True))
            logs = np.array([each.log_prior(self.design, variances, beta) for each in densities])
            weights = normalised(logs[0] - log_mixture(logs, np.array([len(each) for each, _ in draws])))
            tail = self._weighted_tail(statement, statement.value(variances, beta), weights, tail.is_above)
        return tail

    def _aim(self, statement: Statement) -> float:
        """A coefficient's tilts aim past its prior, since the prior's tail is largest there."""
        assert statement.law is not None
        return 1.5 * statement.law.location - 0.5 * float(np.median(statement.value(*self.default_draws())))

    def _distances(self, statement: Statement, values: Array) -> Array:
        """They fall towards the prior."""
        if statement.kind == "coefficient":
            return (values - self._aim(statement)) ** 2 / 2
        return 1 / values if self.first_tail(statement).is_above else values

    def _tilted(self, statement: Statement, strength: float) -> Density:
        """The default prior times exp(-strength * `_distances`)."""
        design, default = self.design, self.default
        if statement.kind == "coefficient":
            return posed(design, Neutral(), {statement.name: Normal(self._aim(statement), strength**-0.5)})[0]
        loadings: Array = np.zeros(len(design.parameters))
        loadings[statement.places] = statement.loadings * design.parameters.unit
        if default.basis is not None:
            loadings = np.linalg.solve(default.basis.T, loadings)
        tilt = Summand(loadings, -strength, -1.0 if self.first_tail(statement).is_above else 1.0)
        return replace(default, summands=(*default.summands, tilt))

    def words(self, statement: Statement, tail: Overlap) -> str:
        """The verdict, with no digit that rests on the draws."""
        p = 2 * tail.mass
        shown = f"p = {p:.{1 if p < 0.1 else 2}g}" if p >= _SMALLEST_SHOWN else f"p < {_SMALLEST_SHOWN}"
        what = statement.subject[0].lower() + statement.subject[1:]
        lower, upper = statement.shown(np.quantile(statement.value(*self.default_draws()), [0.025, 0.975]))
        if statement.law:
            prior = f"The prior says that it {statement.claim}."
        else:
            first, last = statement.shown(np.quantile(self._earlier_draws(statement), [0.025, 0.975]))
            prior = f"The earlier study puts it between {span(first, last, 2)}{statement.scale}."
        if self.is_conflict(statement, tail):
            side = "above" if tail.is_above else "below"
            verdict = f"The prior on {what} conflicts with the data, and lies {side} them ({shown})."
        elif p < self.threshold:
            verdict = (
                f"The prior on {what} is far tighter than the data can resolve ({shown}). That is no "
                "conflict, since they do not rule out 0, but they cannot confirm it either."
            )
        else:
            verdict = f"The prior on {what} shows no conflict with the data ({shown})."
        return f"{verdict} {prior} The data alone put it between {span(lower, upper, 2)}."


def _next_strength(distances: Array) -> float:
    """The further tilt under which these draws would keep a set share of their worth."""
    gaps = distances - distances.min()
    unit = float(np.median(gaps)) or 1.0

    def excess(log_strength: float) -> float:
        weights = normalised(-np.exp(log_strength) * gaps / unit)
        return float(effective_size(weights)) / len(weights) - _KEPT_BY_A_TILT

    return float(np.exp(optimize.brentq(excess, -10, 20, xtol=0.01) if excess(20) < 0 else 20) / unit)
