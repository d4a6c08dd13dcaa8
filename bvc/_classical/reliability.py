"""How well the levels of a random intercept are told apart, as functions of the variances.

With n levels of variance s, and v the mean prediction error variance of a difference of two, 1 - v / (2 s) is
s (tr Z'PZ - 1'Z'PZ1 / n) / (n - 1). As s grows the levels become fixed, and v becomes the variance of a
difference of their adjusted means.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bvc._classical import methods
from bvc._classical.maximise.cone import Cone
from bvc._classical.maximise.descent import descend
from bvc._design.record import Design
from bvc._likelihood.assembly import dense_order
from bvc._likelihood.choice import likelihood_of
from bvc._likelihood.projection import projection_of
from bvc._support.arrays import Array
from bvc._support.errors import MethodError
from bvc._support.threads import blas_for

# When a tenfold variance adds less than this to the reliability, the term is fixed to four digits.
_SETTLED = 1e-3
_MOST_DECADES = 30


@dataclass(frozen=True, eq=False)
class LevelReliability:
    """For one term. The methods take working parameters in the user's units, and give v in those units."""

    design: Design
    index: int

    @property
    def cost(self) -> float:
        """Roughly the nanoseconds of one value."""
        return 4e5 + 4 * likelihood_of(self.design, True).system.layout.cost

    def _scaled_reliability(self, variances: Array) -> float:
        design, term = self.design, self.design.terms[self.index]
        try:
            precision = projection_of(design, variances)
        except np.linalg.LinAlgError:
            return np.nan
        trace = precision.traces[place := design.parameters.of_term(self.index)]
        if not design.fixed.has_constant:
            trace -= precision.solve(term.incidence @ np.ones((term.size, 1))).products[0, 0] / term.size
        return float(variances[place] * trace / (term.size - 1))

    @cached_property
    def _ceiling(self) -> tuple[float, float]:
        """A scaled variance at which the term is as good as fixed, and the limit of the reliability.

        Rounding grows as the square of the variance, so that is approached from below. The limit is the
        share of the levels' contrasts that can be estimated.
        """
        variances = methods.optimum(self.design, "reml")[1].variances
        of_term, contrasts = self.design.residual.guess, self.design.terms[self.index].size - 1
        before = self._scaled_reliability(self._with_term_at(variances, of_term))
        for _ in range(_MOST_DECADES):
            of_term *= 10
            reliability = self._scaled_reliability(self._with_term_at(variances, of_term))
            if not reliability - before > _SETTLED * reliability:
                break
            before = reliability
        return of_term, float(np.round(contrasts * (reliability + (reliability - before) / 9))) / contrasts

    def _unreliability(self, variances: Array) -> float:
        """Past the ceiling, the odds of the estimable contrasts grow in proportion to the variance."""
        of_term, (ceiling, limit) = variances[self.design.parameters.of_term(self.index)], self._ceiling
        if not of_term > ceiling:
            return 1 - self._scaled_reliability(variances)
        near = min(self._scaled_reliability(self._with_term_at(variances, ceiling)), limit)
        rest = (limit - near) * ceiling / of_term
        return float(1 - limit + limit * rest / (near + rest))

    def unreliabilities(self, variances: Array) -> Array:
        """v / (2 s) for each row: 1 less the heritability of Cullis, Smith and Coombes (2006)."""
        with blas_for(dense_order(self.design)):
            return np.array(list(map(self._unreliability, self.design.parameters.from_user(variances))))

    def _with_term_at(self, variances: Array, of_term: float) -> Array:
        changed = variances.copy()
        changed[..., self.design.parameters.of_term(self.index)] = of_term
        return changed

    def difference_variances(self, variances: Array, of_term: float) -> Array:
        """v where the term's variance is `of_term`, at each row's values of the others."""
        return 2 * of_term * self.unreliabilities(self._with_term_at(variances, of_term))

    def fixing_variance(self, variances: Array) -> float:
        """One so large that the term is as good as fixed, near these values of the others."""
        parameters = self.design.parameters
        scaled = self._with_term_at(parameters.from_user(variances), self._ceiling[0])
        large = float(parameters.to_user(scaled)[parameters.of_term(self.index)])
        near, far = self._near_and_far(variances, large)
        if not far < 1.01 * near:
            raise MethodError(
                f"With {self.design.terms[self.index].name} fixed, some of its differences could not be "
                "estimated: its levels are nested in a fixed factor, or are not connected."
            )
        return large

    def refitted_difference_variance(self, variances: Array, large: float) -> float:
        """v with the term fixed, and the other variances estimated anew by REML from this start."""
        design = self.design
        if not variances[design.parameters.of_term(self.index)] > large:  # or it is as good as fixed already
            variances = self._refitted(variances, large)
        near, far = self._near_and_far(variances, large)
        return float(2 * far - near)  # what is left of the shrinkage falls as 1 over the term's variance

    def _near_and_far(self, variances: Array, large: float) -> list[float]:
        return [self.difference_variances(variances[None], of_term)[0] for of_term in (large / 2, large)]

    def _refitted(self, variances: Array, large: float) -> Array:
        design = self.design
        start = design.parameters.from_user(self._with_term_at(variances, large))
        likelihood, place = likelihood_of(design, True), design.parameters.of_term(self.index)
        cone = Cone.of(likelihood).holding(place, start[place])
        with blas_for(dense_order(design)):
            optimum = descend(likelihood, cone, cone.nearest(start))
        is_steep = (
            optimum.gradient is None
            or np.abs(np.delete(optimum.gradient * optimum.values, place)).max() > 1e-2
        )
        if not optimum.converged and is_steep:
            raise MethodError(f"REML with {design.terms[self.index].name} fixed did not converge.")
        return design.parameters.to_user(optimum.values)
