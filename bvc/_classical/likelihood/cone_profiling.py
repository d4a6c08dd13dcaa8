"""The profile of a structured model's likelihood in one quantity, which need not be linear.

A `Pull` moves the optimum along the profile. Wherever it comes to rest is a point of the profile, and the
force that remains is the profile's slope there. Newton's method on those points finds the limits.
"""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from bvc._classical.likelihood.cone import Cone
from bvc._classical.likelihood.cone_optimiser import Pull, descend_on, maximise_on, ridge_starts
from bvc._classical.likelihood.optimiser import Optimum
from bvc._likelihood.deviance import Likelihood
from bvc._support.arrays import Array
from bvc._support.quantities import Target

_WIDTH = 0.25  # of a pull, in standard errors
_LONGEST_STEP = 1.5  # in the log of a positive quantity
_LONGEST_TURN = 0.5  # of a correlation
_MOST_POINTS = 40
_NEAR = 0.01  # in the root of the rise; a last step along the slope leaves about its square
_CLEAR_OF_ZERO = 8.0  # standard errors
_FAINT = 2.0  # standard errors
_SINGULAR = 1e-11
_LIFT = 1e-3


@dataclass(frozen=True)
class _ProfilePoint:
    """A value of the quantity, the root of the deviance's rise there, and how far it takes to gain 1."""

    value: float
    root: float
    error: float
    optimum: Optimum

    @property
    def variances(self) -> Array:
        return self.optimum.variances


class ConeProfile:
    """Finds where the deviance has risen by the square of `quantile`. `converged` covers all its fits."""

    def __init__(self, likelihood: Likelihood, optimum: Optimum, target: Target, quantile: float) -> None:
        self.likelihood, self.optimum, self.target, self.quantile = likelihood, optimum, target, quantile
        self.estimate, self.converged = float(target.value(optimum.variances)), optimum.converged
        self.cone = Cone.of(likelihood.design)
        self.start = self.cone.nearest(optimum.variances)

    def limit(self, bound: float) -> float:
        """The limit between the estimate and this end of the target's range."""
        try:
            return self._search(bound)
        except np.linalg.LinAlgError:  # V is all but singular, so nothing can be ruled out
            self.converged = False
            return bound

    def _search(self, bound: float) -> float:
        if self.estimate == bound or self._reaches(bound):
            return bound
        if bound == 0 and self.target.bottom is None and (known := self.target.top @ self.cone.held):
            bound = float(known)  # a total never falls below its known part
            if self._may_be_zero(self.target.top * (self.cone.held == 0)):
                return bound
        side = float(np.sign(bound - self.estimate))
        error = self._error(self.target.gradient(self.start))
        if error < _SINGULAR and self.target.bounds[1] == 1:  # the model leaves it no room that digits show
            return float(np.clip(self.estimate + side * self.quantile * error, *self.target.bounds))
        at = inside = _ProfilePoint(self.estimate, 0.0, error, replace(self.optimum, variances=self.start))
        outer, has_tried_ridges = bound, False
        for _ in range(_MOST_POINTS):
            pull = self._next_pull(at, side, inside.value, outer)
            at = self._rest(pull, at.variances, side)
            if abs(at.root - self.quantile) < _NEAR and not has_tried_ridges:
                has_tried_ridges = True
                if (higher := self._higher_ridge(pull, at, side)) is not None:
                    at, outer, has_tried_ridges = higher, bound, False
            nearness = 1e-9 * min(abs(bound - self.estimate), 1)
            if at.root < self.quantile and side * (bound - at.value) <= nearness:
                return bound
            if abs(at.root - self.quantile) < _NEAR and at.optimum.converged:
                return at.value + side * (self.quantile - at.root) * at.error
            if at.root < self.quantile:
                inside = at
            else:
                outer = at.value if side * (outer - at.value) > 0 else outer
                # Far outside, a variance may have collapsed, and no pull would bring it back.
                if not at.optimum.converged or at.root > self.quantile + 1:
                    halfway = abs(outer - inside.value) / 2 / (self.quantile - inside.root)
                    at = replace(inside, error=min(inside.error, halfway))
            if side * (outer - inside.value) < 1e-5 * abs(inside.value - self.estimate):
                return outer
        self.converged = False
        return outer

    def _error(self, gradient: Array) -> float:
        """A quantity's standard error, as if there were no boundary."""
        results, key = self.likelihood.design.results, ("profile covariance", self.likelihood.is_reml)
        design = self.likelihood.design
        count = design.parameters.estimated
        if key not in results:
            # At the floor of a residual variance the information has few digits left.
            lifted = self.start + _LIFT * (self.cone.floors > 0)
            information = self.likelihood.at(lifted).expected[:count, :count] / 2
            units = np.outer(*[1 / np.sqrt(np.abs(information.diagonal()))] * 2)
            values, vectors = np.linalg.eigh(information * units)
            results[key] = (vectors / np.maximum(values, 1e-13)) @ vectors.T * units
        return float(np.sqrt(max(gradient[:count] @ np.asarray(results[key]) @ gradient[:count], 0.0)))

    def _reaches(self, bound: float) -> bool:
        """Whether the bound is within the interval because some variance may be zero."""
        target = self.target
        if target.quantity == "correlation":  # beside a variance of zero, any correlation fits equally well
            return any(map(self._may_be_zero, np.asarray(target.bottom)))
        if bound == 0:
            return self._may_be_zero(target.top)
        if np.isinf(bound):
            return target.bottom is not None and self._may_be_zero(target.bottom)
        return self._may_be_zero(np.asarray(target.bottom) - target.top)

    def _may_be_zero(self, form: Array) -> bool:
        results, key = (
            self.likelihood.design.results,
            ("rise at zero", self.likelihood.is_reml, form.tobytes()),
        )
        cone = self.cone.without(form)
        if cone is None or form @ self.start > _CLEAR_OF_ZERO * self._error(form):
            return False
        if key not in results:
            results[key] = maximise_on(self.likelihood, cone).deviance - self.optimum.deviance
        return bool(np.asarray(results[key]) <= self.quantile**2)

    def _next_pull(self, at: _ProfilePoint, side: float, inner: float, outer: float) -> Pull:
        step, error = side * (self.quantile - at.root) * at.error, at.error
        wanted, reach = at.value + step, error
        if self.target.bounds[0] == 0 and at.value > 0.3 * abs(step):
            # The root is nearly straight in the log of a variance.
            factor = float(np.exp(np.clip(step / at.value, -_LONGEST_STEP, _LONGEST_STEP)))
            wanted, error = at.value * factor, error * factor
            reach = min(error, wanted)
        elif self.target.quantity == "correlation":
            wanted = at.value + float(np.clip(step, -_LONGEST_TURN, _LONGEST_TURN))
            # Near its bound the profile is concave, and a pull wider than the bracket would slip out of it.
            reach = min(error, _LONGEST_TURN, 2 * abs(outer - inner))
        # Only a correlation can come to rest on its bound.
        may_pass = self.target.quantity == "correlation" and abs(outer) == 1 and side * (wanted - outer) >= 0
        if may_pass:
            wanted, reach = outer, min(reach, 2 * abs(outer - at.value))
        elif not side * inner < side * wanted < side * outer:
            further = inner + side * max(error, abs(inner - self.estimate))
            wanted = (inner + outer) / 2 if np.isfinite(outer) else further
            reach = min(reach, abs(wanted - inner))
        # The centre lies beyond the wanted value by just enough to balance the profile's slope there.
        width = _WIDTH * reach
        return Pull(self.target, wanted + side * self.quantile * width**2 / error, width)

    def _rest(
        self, pull: Pull, start: Array, side: float, known: list[Optimum] | None = None
    ) -> _ProfilePoint:
        found = descend_on(self.likelihood, self.cone, start, pull, known, tolerance=1e-6)
        value = float(self.target.value(found.variances))
        force = side * (pull.centre - value) / pull.width
        rise = found.deviance - force**2 - self.optimum.deviance
        # A fall means that the estimate was not the highest peak.
        self.converged &= rise > -1e-3
        root = float(np.sqrt(max(rise, 0.0)))
        longest = 10 * pull.width / _WIDTH
        error = (
            min(root * pull.width / force, longest) if root > 0 and force > 0 and found.converged else longest
        )
        return _ProfilePoint(value, root, error, found)

    def _higher_ridge(self, pull: Pull, at: _ProfilePoint, side: float) -> _ProfilePoint | None:
        """A sum can grow through any of its parts, and each way is a local optimum. Try them all."""
        if self.target.quantity == "correlation":
            return None
        known, slopes = [at.optimum], side * self.target.gradient(at.variances)
        for start in ridge_starts(self.likelihood, self.start, slopes, self._faint_matrices()):
            with contextlib.suppress(np.linalg.LinAlgError):
                other = self._rest(pull, start, side, known)
                is_further = side * (other.value - at.value) > 0  # or two ridges that cross could take turns
                if is_further and other.optimum.deviance < at.optimum.deviance - 1e-3:
                    return other
        return None

    def _faint_matrices(self) -> list[Array]:
        """Those with a variance that the data can hardly tell from zero."""
        parameters = self.likelihood.design.parameters
        return [
            places
            for places in parameters.matrices
            if any(self.start[own] < _FAINT * self._error(parameters.only(own)) for own in places.diagonal())
        ]
