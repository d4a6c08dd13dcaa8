"""Profile-likelihood intervals. Fixing any of the quantities is one linear constraint on the variances."""

from __future__ import annotations

import numpy as np
from scipy import optimize, special

from bvc._classical import methods
from bvc._classical.intervals.limits import Limits, Request
from bvc._classical.likelihood.optimiser import descend
from bvc._support.arrays import Array
from bvc._support.errors import ConvergenceWarning

_OUT_OF_REACH = 1e3


def profile(request: Request, based_on: str = "reml") -> Limits:
    """The values at which the deviance has risen by the square of the normal quantile."""
    curve = _Profile(request, based_on)
    lower, upper = (curve.limit(bound) for bound in request.target.bounds)
    cautions = []
    if not curve.converged:
        text = (
            f"A fit in the profile of {request.target.component} did not converge; the limits may be "
            "too narrow."
        )
        cautions.append(ConvergenceWarning(text))
    return Limits(curve.estimate, lower, upper, clipped=lower == 0, cautions=tuple(cautions))


class _Profile:
    def __init__(self, request: Request, based_on: str) -> None:
        self.likelihood, self.optimum = methods.optimum(request.design, based_on)
        self.target, self.quantile = request.target, -float(special.ndtri(request.tail))
        self.estimate = float(self.target.value(self.optimum.variances))
        self.converged = self.optimum.converged
        # The size at which each variance starts to matter, to lift one that is at zero.
        design = request.design
        self.small = 0.1 * self.optimum.variances[-1] * np.append(design.sizes / design.n, 0.0)
        self.inside: dict[float, Array] = {}
        self.known: dict[float, float] = {}

    def limit(self, bound: float) -> float:
        """The limit between the estimate and this end of the target's range."""
        self.inside, self.known = {self.estimate: self.optimum.variances}, {self.estimate: -self.quantile}
        if self.estimate == bound or (np.isfinite(bound) and self.excess(bound) <= 0):
            return bound
        limit = self._crossing(self.estimate, bound)
        while limit != bound and self.likelihood.is_small and self._finds_higher_ridge(limit):
            limit = self._crossing(limit, bound)
        return limit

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
        """The least rise of the deviance near `start`, which is first moved onto the constraint."""
        normal, is_sum = self._normal(value), self.target.bottom is None
        positive, negative = normal > 0, normal < 0
        free = np.ones(len(start), dtype=bool)
        if (value == 0 or not is_sum) and not (positive.any() and negative.any()):
            if normal[-1]:
                return np.inf, start
            free = normal == 0
            start[~free] = 0.0
        else:
            for side in (positive, negative):
                if not start[side].any():
                    start[side] = self.small[side]
            wanted = value if is_sum else -(normal[negative] @ start[negative])
            start[positive] *= wanted / (normal[positive] @ start[positive])
        try:
            found = descend(self.likelihood, start, free, normal if free.all() else None)
        except np.linalg.LinAlgError:
            self.converged = False
            return np.inf, start
        rise = float(found.deviance - self.optimum.deviance)
        self.converged &= found.converged or rise > 25 * self.quantile**2
        return rise, found.variances
