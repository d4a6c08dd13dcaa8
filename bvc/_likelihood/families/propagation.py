"""Quadrature for one term with one effect a level, and expectation propagation (Minka 2001) for the rest.

Each site of `tilted` becomes the normal likelihood that gives its predictor the same mean and variance.
Rows with the same effects form one site. So with one term the result is exact, and with nested terms the
finest is integrated exactly, however few rows its levels have.
"""

from __future__ import annotations

import numpy as np

from bvc._design.rows.family_rows import working_columns
from bvc._likelihood.families.equations import (
    Approximation,
    Integral,
    Linearisation,
    RowEquations,
    fitted,
    row_variances,
)
from bvc._likelihood.families.tilted import Sites, match_moments
from bvc._support.arrays import Array, group_rows

# An SD of eta below this counts as this. It adds 1e-12 to a variance, and keeps the digits of a regression.
_LEAST_SD = 1e-6
_MOST_SWEEPS = 200
# In the change of a site, in its own SDs. The deviance's error is about the square of that.
_TOLERANCE, _NOISY_TOLERANCE, _NEAR = 3e-7, 1e-4, 0.3
_REMEMBERED_SWEEPS = 5
# Beside the error from probes, a site's integral needs only about eight digits.
_ROUGHNESS = 2e-3
# A site may then swing between two rules for ever. This much of that is allowed, in the deviance.
_ROUGH_SLACK = 1e-3


class _OnSites(Approximation):
    def __init__(self, equations: RowEquations) -> None:
        super().__init__(equations)
        design, rows = equations.design, self.rows
        codes = [term.codes[rows.cell] for term in design.terms]
        sizes = [len(term.members) for term in design.terms]
        self.column = np.ones(len(rows.cell))
        if design.parameters.estimated == 1:
            self.column = working_columns(design, 0, rows.slopes)[:, 0]
        else:
            codes += [np.unique(slope, return_inverse=True)[1] for slope in rows.slopes.T[1:]]
            sizes += [len(rows.cell)] * (len(codes) - len(sizes))
        self.site_of = group_rows(codes, sizes, len(rows.cell))[0]
        starts = np.append(0, np.bincount(self.site_of).cumsum())
        self.sites = Sites(
            rows.family.row_address,
            rows.prepared,
            starts,
            np.argsort(self.site_of, kind="stable"),
            _ROUGHNESS if equations.probes else 0.0,
        )

    def totals(self, values: Array) -> Array:
        return np.bincount(self.site_of, values)

    def matched(self, means: Array, sds: Array, cavities: Array) -> tuple[float, Linearisation]:
        """As `match_moments`."""
        matched, scratch = np.empty((3, len(means))), np.empty((2, len(means)))
        sds = np.copysign(np.maximum(np.abs(sds), _LEAST_SD), self.column)
        logs = np.empty(cavities.shape[1])
        match_moments(self.sites, means, sds, cavities, matched, scratch, logs)
        if not np.isfinite(log_integral := float(logs.sum())):
            raise np.linalg.LinAlgError("the likelihood of a level cannot be integrated")
        return log_integral, Linearisation(*matched)


class Quadrature(_OnSites):
    """The sites are the levels, and nothing but its prior bears on each."""

    title = "adaptive quadrature"

    def integral(self, variances: Array, offset: Array) -> Integral:
        priors = np.repeat([[0.0], [1.0]], len(self.sites.starts) - 1, axis=1)
        log_integral, linearisation = self.matched(offset, np.sqrt(variances[0]) * self.column, priors)

        def derivatives() -> tuple[Array, Array]:
            scores = self.totals(self.column * linearisation.scores)
            weights = self.totals(self.column**2 * linearisation.weights)
            by_variance = (weights / (1 + variances[0] * weights)).sum() - scores @ scores
            return np.array([by_variance, 0.0]), -2 * linearisation.scores

        return Integral(
            -2 * log_integral,
            linearisation,
            derivatives,
            lambda: self.equations.point(variances, linearisation, offset),
        )


class Propagation(_OnSites):
    """A sweep matches all sites at once. At the fixed point, the derivatives are the normal model's."""

    title = "expectation propagation"
    _latest: Linearisation | None = None
    _last: tuple[object, Integral] | None = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_last": None}  # an integral holds closures, which cannot be pickled

    def integral(self, variances: Array, offset: Array) -> Integral:
        """The last one is kept where sweeps are dear, since a maximum is asked for several times."""
        if not self.equations.probes:
            return self._propagated(variances, offset)
        key = (self.equations.probes, self.slack, variances.tobytes(), offset.tobytes())
        if self._last is None or self._last[0] != key:
            self._last = None
            self._last = key, self._propagated(variances, offset)
        return self._last[1]

    def _propagated(self, variances: Array, offset: Array) -> Integral:
        rows, extrapolation = self.rows, _Extrapolation(self.slack)
        sites = self._latest or self.linearised_at(rows.family.rough_predictor(rows.events, rows.trials))[1]
        for _ in range(_MOST_SWEEPS):
            point = self.equations.point(variances, sites, offset)
            means, spreads = offset + fitted(point), np.maximum(row_variances(point.projection), _LEAST_SD**2)
            if self.equations.probes:
                spreads = self._possible(spreads, sites.weights, variances)
            current = Linearisation(means, point.solution.residual[:, 0], sites.weights)
            sds = np.copysign(np.sqrt(spreads), self.column)
            precisions = np.maximum(1 - self.totals(current.weights * spreads), 1e-14)
            log_integral, matched = self.matched(
                means, sds, np.array([self.totals(current.scores * sds), precisions])
            )
            sites = extrapolation.next_sites(current, matched, np.maximum(spreads, 1 / (1 + current.weights)))
            if extrapolation.has_settled:
                self._latest = sites
                break
        else:
            raise np.linalg.LinAlgError("expectation propagation does not settle")
        deviance = point.projection.log_determinant + point.solution.penalty[0, 0] - 2 * log_integral
        return Integral(deviance, current, lambda: (point.gradient, -2 * current.scores), lambda: point)

    def _possible(self, spreads: Array, weights: Array, variances: Array) -> Array:
        """Those from probes may be so large that a cavity is far wider than its prior, or improper."""
        leverages = self.totals(weights * spreads)[self.site_of]
        if leverages.max() < 0.5:
            return spreads
        of_prior = row_variances(self.equations.without_probes().projection(variances, 0 * weights))
        return spreads / np.maximum(leverages + spreads / np.maximum(2 * of_prior, _LEAST_SD**2 * 2), 1.0)


class _Extrapolation:
    """Far from the fixed point a sweep is damped if need be. Near it, the last few sweeps are extrapolated
    (Anderson 1965)."""

    def __init__(self, slack: float) -> None:
        self.slack = slack
        self.last: tuple[Array, Array] | None = None  # a sweep's end and its change
        self.moves, self.steps = list[Array](), list[Array]()  # the differences of those between sweeps
        self.error, self.stalls, self.damping = np.inf, 0, 1.0
        self.squares = np.inf  # of all the changes, which is about the deviance's error

    @property
    def has_settled(self) -> bool:
        if self.slack and self.squares < (self.slack if self.stalls < 3 else _ROUGH_SLACK):
            return True
        return self.error < _TOLERANCE or (self.stalls > _REMEMBERED_SWEEPS and self.error < _NOISY_TOLERANCE)

    def next_sites(self, current: Linearisation, matched: Linearisation, units: Array) -> Linearisation:
        """`units` are the variances of eta on which a change is judged."""
        centres = current.centres
        change = np.array(
            [
                matched.scores + matched.weights * (matched.centres - centres) - current.scores,
                matched.weights - current.weights,
            ]
        )
        scaled = (change * [np.sqrt(units), units]).ravel()
        earlier, self.error = self.error, np.abs(scaled).max()
        self.squares = float(scaled @ scaled)
        self.stalls += self.error > 0.9 * earlier
        if self.error > _NEAR:
            self.last, self.moves, self.steps = None, [], []
            self.damping = (
                max(self.damping / 2, 0.1) if self.error > earlier else min(1.3 * self.damping, 1.0)
            )
            change *= self.damping
        scores, weights = current.scores + change[0], current.weights + change[1]
        if self.error <= _NEAR:
            end = np.array([scores + weights * centres, weights])
            if self.last:
                self.moves = [*self.moves[1 - _REMEMBERED_SWEEPS :], end - self.last[0]]
                self.steps = [*self.steps[1 - _REMEMBERED_SWEEPS :], scaled - self.last[1]]
            self.last = end, scaled
        if self.steps:
            steps = np.array(self.steps)
            products = steps @ steps.T
            shares = np.linalg.solve(products + np.diag(1e-10 * products.diagonal() + 1e-300), steps @ scaled)
            moves = -sum(map(np.multiply, shares, self.moves), np.zeros(()))
            moves *= np.abs(moves[1]) < weights / 2
            scores, weights = scores + moves[0] - moves[1] * centres, weights + moves[1]
        return Linearisation(centres, scores, weights)
