"""A posterior of the variances integrated anew, by adaptive importance sampling in its free coordinates."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from bvc._bayes.results.arviz_bridge import smoothed_weights
from bvc._support.arrays import Array

LogDensity = Callable[[Array], Array]

_SCORES = np.arange(-2.0, 3.0)
_FLARE = 1.6
_MOST_CLIMBS, _MOST_ROUNDS, _MOST_TRIES = 60, 12, 3
_DIFFERENCE, _SMALL_GAIN = 0.02, 0.1
_LENGTHS = 2.0 ** np.arange(-4, 5)
_GOOD_SPREAD, _HIGHEST_K = 1.0, 0.7
WIDENING = 1.15


@dataclass(frozen=True)
class Reintegrated:
    """The log of the integral, and weighted draws (S, P) with their Pareto k."""

    log: float
    free: Array
    weights: Array
    k: float


@dataclass(frozen=True)
class Copula:
    """A multivariate t, with each margin bent through `knots` (P, 5) at the `_SCORES`."""

    knots: Array
    root: Array

    @classmethod
    def fitted(cls, free: Array, weights: Array) -> Copula:
        """To weighted draws."""
        size, knots, scores = free.shape[1], [], np.empty(free.shape)
        for values, of_values in zip(free.T, scores.T, strict=True):
            order = values.argsort()
            below = weights[order].cumsum() - weights[order] / 2
            knots.append(np.interp(special.ndtr(_SCORES), below, values[order]) + 1e-6 * _SCORES)
            of_values[order] = special.ndtri(np.clip(below, 1e-3, 1 - 1e-3))
        products = scores.T * weights @ scores
        products += np.diag(products.diagonal() * size * (weights @ weights) + 1e-6)
        return cls(np.array(knots), np.linalg.cholesky(products) / np.sqrt(products.diagonal())[:, None])

    @property
    def centre(self) -> Array:
        """The medians."""
        return self.knots[:, 2]

    @property
    def widths(self) -> Array:
        """Roughly the SDs."""
        return np.maximum((self.knots[:, 3] - self.knots[:, 1]) / 2, 1e-3)

    def moved(self, shift: Array | float, widening: float) -> Copula:
        """The same shape elsewhere."""
        return Copula((self.centre + shift + widening * (self.knots.T - self.centre)).T, self.root)

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draws, and their log density."""
        size = len(self.knots)
        df, rows = 6 + 2 * size, np.arange(size)
        plain = rng.standard_normal((count, size)) / np.sqrt(rng.chisquare(df, (count, 1)) / df)
        scores, slopes = plain @ self.root.T, np.diff(self.knots)
        slopes = np.column_stack([_FLARE * slopes[:, 0], slopes, _FLARE * slopes[:, -1]])
        piece = _SCORES.searchsorted(scores)
        knot = np.maximum(piece - 1, 0)
        free = self.knots[rows, knot] + slopes[rows, piece] * (scores - _SCORES[knot])
        constant = special.gammaln((df + size) / 2) - special.gammaln(df / 2) - size / 2 * np.log(df * np.pi)
        logs = constant - (df + size) / 2 * np.log1p((plain**2).sum(axis=1) / df)
        return free, logs - np.log(self.root.diagonal()).sum() - np.log(slopes[rows, piece]).sum(axis=1)


def climb(log_density: LogDensity, start: Array, widths: Array) -> Array:
    """A point near the peak. Each step tries many lengths at once, along the gradient and Newton's way."""
    point, steps = start, _DIFFERENCE * np.diag(widths)
    for _ in range(_MOST_CLIMBS):
        height, *sides = log_density(np.vstack([point, point + steps, point - steps]))
        with np.errstate(all="ignore"):
            up, down = np.nan_to_num(np.reshape(sides, (2, -1)) - height, nan=0.0, posinf=0.0, neginf=0.0)
            slopes = (up - down) / (2 * _DIFFERENCE)
            newton = widths * slopes / np.maximum(-(up + down) / _DIFFERENCE**2, 0.1)
        ways = [way / max(np.abs(way).max(), 1.0) for way in (widths * slopes, newton)]
        tried = point + np.vstack([np.outer(_LENGTHS, way) for way in ways])
        heights = log_density(tried)
        if not heights.max() > height + _SMALL_GAIN:
            break
        point = tried[heights.argmax()]
    return point


def _spread(log_ratios: Array) -> float:
    """The relative variance of the weights."""
    return float(len(log_ratios) * (special.softmax(log_ratios) ** 2).sum() - 1)


def integrate(
    log_density: LogDensity, proposal: Copula, error: float, sizes: tuple[int, int], rng: np.random.Generator
) -> Reintegrated:
    """Fit the proposal to its own weighted draws; then draw until the log has this standard error.

    `sizes` are the fewest and the most draws for that.
    """

    def weighed(proposal: Copula, count: int) -> tuple[Array, Array]:
        free, logs = proposal.draw(count, rng)
        return free, np.maximum(log_density(free) - logs, -1e300)

    effective = 50 + 15 * len(proposal.knots)
    count, least = max(3 * effective, sizes[0] // 4), np.inf
    for _ in range(_MOST_ROUNDS):
        free, log_ratios = weighed(proposal, count)
        spread = _spread(log_ratios)
        has_enough = count > effective * (1 + spread)
        if has_enough and (spread < _GOOD_SPREAD or spread > 0.8 * least):
            break
        least, count = (
            min(least, spread),
            count if has_enough else min(3 * count // 2, max(count, sizes[1] // 4)),
        )
        for _ in range(60):  # too few draws have weight to fit them, so the weights are flattened
            if len(free) > effective * (1 + _spread(log_ratios)):
                break
            log_ratios = 0.7 * log_ratios
        proposal = Copula.fitted(free, special.softmax(log_ratios))

    # The draws that ended the fitting were chosen for their even weights, so they are not used.
    for _ in range(_MOST_TRIES):
        free, log_ratios = weighed(proposal, int(np.clip(spread / error**2, *sizes)))
        while len(free) < sizes[1] and _spread(log_ratios) > 1.5 * error**2 * len(free):
            more, of_more = weighed(proposal, min(len(free), sizes[1] - len(free)))
            free, log_ratios = np.vstack([free, more]), np.append(log_ratios, of_more)
        log_weights, k = smoothed_weights(log_ratios)
        if k <= _HIGHEST_K:
            break
        proposal = Copula.fitted(free, np.exp(log_weights)).moved(0.0, WIDENING)
    is_used = log_weights > -40
    log = special.logsumexp(log_ratios) - np.log(len(free))
    return Reintegrated(float(log), free[is_used], np.exp(log_weights[is_used]), float(k))
