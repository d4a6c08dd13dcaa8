"""Profile-likelihood intervals. Fixing any of the quantities is one linear constraint on the variances."""

from __future__ import annotations

import numpy as np
from scipy import optimize, special

from bvc._arrays import Array
from bvc._classical import methods
from bvc._classical.limits import Limits, Request
from bvc._classical.optimiser import descend
from bvc._errors import ConvergenceWarning

_OUT_OF_REACH = 1e3


def profile(request: Request, based_on: str = "reml") -> Limits:
    """The values at which the deviance has risen by the square of the normal quantile."""
    curve = _Profile(request, based_on)
    lower, upper = (curve.limit(bound) for bound in request.target.bounds)
    cautions = []
    if not curve.converged:
        text = f"A fit in the profile of {request.target.component} did not converge; the limits may be too narrow."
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
        self.inside = {self.estimate: self.optimum.variances}
        self.known = {self.estimate: -self.quantile}

    def limit(self, bound: float) -> float:
        """The limit between the estimate and this end of the target's range."""
        if self.estimate == bound or (np.isfinite(bound) and self.excess(bound) <= 0):
            return bound
        inner = self.estimate
        start = max(inner, float(self.target.value(self.optimum.variances + self.small)))
        for step in range(1, 60):
            if np.isinf(bound) or (bound == 1 and start * 1.5**step < 0.5):
                outer = start * 1.5**step if step < 6 or bound == 1 else inner * 10
            else:
                outer = bound + (inner - bound) / min(1.2 + 0.3 * step, 10)
            if self.excess(outer) > 0:
                return float(
                    optimize.brentq(self.excess, inner, outer, xtol=1e-9 * abs(outer - inner), rtol=1e-9)
                )
            inner = outer
        return bound

    def excess(self, value: float) -> float:
        """How far the root of the deviance's rise is past the quantile, with the target fixed at `value`."""
        if value not in self.known:
            self.known[value] = min(np.sqrt(max(self._rise(value), 0.0)), _OUT_OF_REACH) - self.quantile
        return self.known[value]

    def _rise(self, value: float) -> float:
        top, bottom = self.target.top, self.target.bottom
        normal = top if bottom is None else top - value * bottom
        positive, negative = normal > 0, normal < 0
        start = self.inside[min(self.inside, key=lambda other: abs(other - value))].copy()
        free, constraint = np.ones(len(start), dtype=bool), normal
        if (value == 0 or bottom is not None) and not (positive.any() and negative.any()):
            if normal[-1]:
                return np.inf
            free, constraint = normal == 0, None
            start[~free] = 0.0
        else:
            for side in (positive, negative):
                if not start[side].any():
                    start[side] = self.small[side]
            wanted = value if bottom is None else -(normal[negative] @ start[negative])
            start[positive] *= wanted / (normal[positive] @ start[positive])
        return self._descend(value, start, free, constraint)

    def _descend(self, value: float, start: Array, free: Array, constraint: Array | None) -> float:
        try:
            found = descend(self.likelihood, start, free, constraint)
        except np.linalg.LinAlgError:
            self.converged = False
            return np.inf
        rise = found.deviance - self.optimum.deviance
        self.converged &= found.converged or rise > 25 * self.quantile**2
        if rise < 4 * self.quantile**2:
            self.inside[value] = found.variances
        return float(rise)
