"""The profile of the likelihood in one quantity. Fixing it is one linear constraint on the variances."""

from __future__ import annotations

import numpy as np
from scipy import optimize, special

from bvc._classical.likelihood.optimiser import Optimum, descend, has_few_levels
from bvc._likelihood.deviance import Likelihood
from bvc._support.arrays import Array
from bvc._support.quantities import Target

_OUT_OF_REACH = 1e3
_MOST_NEWTON_STEPS = 10
_LONGEST_STEP = 1.5  # in the log, or the logit, of the quantity
_CLEAR_OF_BOUND = 3.0  # standard errors


class Profile:
    """Finds where the deviance has risen by the square of `quantile`. `converged` covers all its fits."""

    def __init__(self, likelihood: Likelihood, optimum: Optimum, target: Target, quantile: float) -> None:
        self.likelihood, self.optimum, self.target, self.quantile = likelihood, optimum, target, quantile
        self.estimate = float(self.target.value(self.optimum.variances))
        self.converged = self.optimum.converged
        # The size at which each variance starts to matter, to lift one that is at zero.
        design, parameters = likelihood.design, likelihood.design.parameters
        self.small = (
            0.1 * optimum.variances[parameters.residual] * parameters.join(design.sizes / design.n, 0.0)
        )
        self.may_have_ridges = likelihood.is_small and has_few_levels(design).any()
        self.inside: dict[float, Array] = {}
        self.known: dict[float, float] = {}

    def limit(self, bound: float) -> float:
        """The limit between the estimate and this end of the target's range."""
        self.inside, self.known = {self.estimate: self.optimum.variances}, {self.estimate: -self.quantile}
        if self.estimate == bound:
            return bound
        tangent = self._tangent(self.optimum)
        is_clear = tangent is not None and abs(bound - self.estimate) > _CLEAR_OF_BOUND * tangent[1]
        limit = self._by_newton(bound) if is_clear and not self.may_have_ridges else None
        if limit is not None:
            return limit
        if np.isfinite(bound) and self.excess(bound) <= 0:
            return bound
        if not is_clear or self.may_have_ridges:
            limit = self._by_newton(bound)
        limit = self._crossing(self.estimate, bound) if limit is None else limit
        while limit != bound and self.may_have_ridges and self._finds_higher_ridge(limit):
            limit = self._crossing(limit, bound)
        return limit

    def _tangent(self, at: Optimum) -> tuple[Array, float] | None:
        """How the best variances change with the quantity, and its standard error, by the quadratic model."""
        if at.curvature is None:
            return None
        free = at.variances > 0
        gradient, direction = self.target.gradient(at.variances)[free], np.zeros(len(free))
        try:
            direction[free] = np.linalg.solve(at.curvature[np.ix_(free, free)], gradient)
        except np.linalg.LinAlgError:
            return None
        spread = gradient @ direction[free]
        return (direction / spread, float(np.sqrt(2 * spread))) if 0 < spread < np.inf else None

    def _by_newton(self, bound: float) -> float | None:
        """Newton's method on the root of the rise, which is nearly straight in the quantity's log or logit.

        A step takes about one factorisation, where bracketing takes twenty in all. None if it fails.
        """
        least, most = self.target.bounds
        if least < 0 or not 0 < self.estimate < most:
            return None
        link, unlink = (special.logit, special.expit) if most == 1 else (np.log, np.exp)
        side, value, at, root = np.sign(bound - self.estimate), self.estimate, self.optimum, 0.0
        for _ in range(_MOST_NEWTON_STEPS):
            if (tangent := self._tangent(at)) is None or at.gradient is None:
                return None
            direction, error = tangent
            slope = side * (at.gradient @ direction) / (2 * root) if root else 1 / error
            if not slope > 0:
                return None
            gap, stretch = self.quantile - root, value * (1 - value / most)
            step = np.clip(side * gap / (slope * stretch), -_LONGEST_STEP, _LONGEST_STEP)
            value = float(unlink(link(value) + step))
            if abs(gap) < 2e-4 and abs(step) < 1e-3:
                self.inside[value] = at.variances
                return value
            relative = np.divide(
                direction, at.variances, out=np.zeros(len(direction)), where=at.variances > 0
            )
            start = at.variances * np.exp(np.clip(relative * stretch * step, -_LONGEST_STEP, _LONGEST_STEP))
            found = self._fit(value, start, tolerance=min(0.1 * gap**2, 0.05) + 1e-7)
            if found is None or not found.converged or side * (value - self.estimate) <= 0:
                return None
            at, root = found, float(np.sqrt(max(found.deviance - self.optimum.deviance, 1e-12)))
        return None

    def _crossing(self, inner: float, bound: float) -> float:
        start = max(inner, float(self.target.value(self.optimum.variances + self.small)))
        for step in range(1, 60):
            if np.isinf(bound) or (bound == 1 and 0 < start * 1.5**step < 0.5):
                outer = start * 1.5**step if step < 6 or bound == 1 else inner * 10
            else:
                outer = bound + (inner - bound) / min(1.2 + 0.3 * step, 10)
            if self.excess(outer) > 0:
                return float(
                    optimize.brentq(self.excess, inner, outer, xtol=1e-9 * abs(outer - inner), rtol=1e-9)
                )
            inner = outer
        return bound

    def _finds_higher_ridge(self, value: float) -> bool:
        """A sum can grow through any of its components, and each way is a local optimum. Try them all."""
        followed, normal = self._nearest(value), self._normal(value)
        for side in (normal > 0, normal < 0):
            for index in np.flatnonzero(side) if side.sum() > 1 else []:
                start = np.where(side, np.minimum(followed, self.optimum.variances), followed)
                start[index] += (followed[side] @ normal[side]) / normal[index]
                rise, variances = self._rise(value, start)
                if rise < self.quantile**2 - 1e-4:
                    self.inside, self.known = (
                        {value: variances},
                        {value: np.sqrt(max(rise, 0.0)) - self.quantile},
                    )
                    return True
        return False

    def _nearest(self, value: float) -> Array:
        return self.inside[min(self.inside, key=lambda other: abs(other - value))].copy()

    def _normal(self, value: float) -> Array:
        return self.target.top if self.target.bottom is None else self.target.top - value * self.target.bottom

    def excess(self, value: float) -> float:
        """How far the root of the deviance's rise is past the quantile, with the target fixed at `value`."""
        if value not in self.known:
            rise, variances = self._rise(value, self._nearest(value))
            if rise < 4 * self.quantile**2:
                self.inside[value] = variances
            self.known[value] = min(np.sqrt(max(rise, 0.0)), _OUT_OF_REACH) - self.quantile
        return self.known[value]

    def _rise(self, value: float, start: Array) -> tuple[float, Array]:
        """The least rise of the deviance near `start`, and where it is."""
        found = self._fit(value, start)
        if found is None:
            return np.inf, start
        rise = float(found.deviance - self.optimum.deviance)
        self.converged &= found.converged or 25 * self.quantile**2 < rise < np.inf
        return rise, found.variances

    def _fit(self, value: float, start: Array, tolerance: float = 1e-11) -> Optimum | None:
        """The optimum near `start`, which is first moved onto the constraint; None if nothing meets it."""
        normal, is_sum = self._normal(value), self.target.bottom is None
        positive, negative = normal > 0, normal < 0
        free = np.ones(len(start), dtype=bool)
        if (value == 0 or not is_sum) and not (positive.any() and negative.any()):
            if normal[self.likelihood.design.parameters.residual]:
                return None
            free = normal == 0
            start[~free] = 0.0
        else:
            for side in (positive, negative):
                if not start[side].any():
                    start[side] = self.small[side]
            wanted = value if is_sum else -(normal[negative] @ start[negative])
            start[positive] *= wanted / (normal[positive] @ start[positive])
        try:
            return descend(self.likelihood, start, free, normal if free.all() else None, tolerance=tolerance)
        except np.linalg.LinAlgError:
            return Optimum(start, np.inf, converged=False)
