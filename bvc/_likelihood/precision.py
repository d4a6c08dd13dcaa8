"""P = V^-1 - V^-1 X (X' V^-1 X)^-1 X' V^-1 at given variances; just V^-1 if the system has no X."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bvc import _solver
from bvc._design.record import Design
from bvc._design.related import Related
from bvc._likelihood.system import System
from bvc._support.arrays import Array, Matrix

# This fraction of the residual variance stands for zero. It changes no digit, and keeps 1 / variance finite.
NEXT_TO_ZERO = 1e-40


@dataclass(frozen=True)
class Solution:
    """P applied to r columns v of reduced rows.

    Attributes
    ----------
    residual : P v, (n', r)
    scores : for each term, its columns' products with P v; times its variance they are its BLUPs. With
        related levels only the latter holds, and it is of the term's unknowns.
    beta : the generalised least-squares coefficients, (p, r)
    products : v' P v, (r, r), summed from squares so that nothing cancels
    """

    residual: Array
    scores: dict[int, Array]
    beta: Array
    products: Array


class Precision:
    """Raises numpy's LinAlgError if V is not numerically positive.

    Attributes
    ----------
    log_determinant : log |V| + log |X' V^-1 X|
    """

    def __init__(self, design: Design, variances: Array, system: System) -> None:
        self.design, self.variances = design, variances
        self.system = system
        self._residual = variances[design.parameters.residual]
        self._positive = np.maximum(variances, NEXT_TO_ZERO * self._residual)
        self._strata = system.strata.variances(variances)
        self._factor = _solver.Factorisation(system.analysis, 1 / self._strata, self._positive)
        self.log_determinant = (
            float(system.strata.counts @ np.log(self._strata)) + self._factor.log_determinant
        )

    def _variance_of(self, term: int) -> float:
        return float(self.variances[self.design.parameters.of_term(term)])

    @cached_property
    def _leaf_variances(self) -> Array:
        """s_e + n s_leaf for each leaf."""
        assert self.system.leaves is not None
        return self._strata[self.system.leaf_strata][self.system.leaves.size_of]

    def solve(self, columns: Array, prior_values: Array | None = None) -> Solution:
        """Apply P. `prior_values` are the columns' entries in the rows of a prior, if they are not zero."""
        system, leaves, scores = self.system, self.system.leaves, {}
        within, right = columns, np.zeros((system.analysis.size, columns.shape[1]))
        if leaves:
            totals, within = leaves.split(columns)
            right += leaves.mean_products @ (totals / self._leaf_variances[:, None])
        if any_varies := system.varies.any():
            right += system.totals @ within * (system.varies[:, None] / self._residual)
        if system.prior_rows is not None and prior_values is not None:
            right += system.prior_rows.T @ prior_values
        unknowns = self._factor.solve(right)

        if any_varies:
            fitted = system.columns @ (unknowns * system.varies[:, None])
            within = within - (leaves.split(fitted)[1] if leaves else fitted)
        residual = within / self._residual
        if leaves:
            scores[leaves.index] = (totals - leaves.quick_totals @ unknowns) / self._leaf_variances[:, None]
            residual += leaves.spread(scores[leaves.index])
        for term, span in system.spans.items():
            scores[term] = unknowns[span] / self._positive[self.design.parameters.of_term(term)]
        products = self._residual * (residual.T @ residual)
        for term, score in scores.items():
            products += self._variance_of(term) * (score.T @ score)
        if system.prior_rows is not None:
            gaps = system.prior_rows @ unknowns - (0.0 if prior_values is None else prior_values)
            products += gaps.T @ gaps
        return Solution(residual, dict(sorted(scores.items())), unknowns[system.fixed], products)

    def effects(self, solution: Solution) -> list[Array]:
        """The BLUPs of each term's levels, (d_k, r)."""
        terms = self.design.terms
        return [terms[k].among.effects(self._variance_of(k) * score) for k, score in solution.scores.items()]

    def error_variances(self, term: int) -> Array:
        """The variance of each level's BLUP about its true effect, at these variances."""
        system, leaves, variance = self.system, self.system.leaves, self._variance_of(term)
        if leaves and term == leaves.index:
            weights = variance / self._leaf_variances
            return weights * self._residual + weights**2 * self._factor.inverse_forms(leaves.totals)
        among = self.design.terms[term].among
        assert not isinstance(among, Related)
        return self._forms(among.root, system.spans[term]) * (variance > 0)

    def coefficient_variances(self, combinations: Matrix) -> Array:
        """The sampling variance of each row of `combinations` times the coefficients."""
        return self._forms(combinations, self.system.fixed)

    def _forms(self, rows: Matrix, span: slice) -> Array:
        return self._factor.inverse_forms(rows, span.start)

    def images(self, solution: Solution) -> Array:
        """V_k P y in column k, from the solution for y."""
        terms, parameters = self.design.terms, self.design.parameters
        images = np.empty((len(self.design.y), len(parameters)))
        for term, score in solution.scores.items():
            images[:, parameters.of_term(term)] = terms[term].incidence @ terms[term].among.effects(
                score[:, 0]
            )
        images[:, parameters.residual] = solution.residual[:, 0]
        return images

    def squares(self, solution: Solution) -> Array:
        """y' P V_k P y for each parameter, from the solution for y."""
        residual = np.vdot(solution.residual, solution.residual)
        residual += self.design.residual.pure_ss / self._residual**2
        return self.design.parameters.join([np.vdot(s, s) for s in solution.scores.values()], residual)

    @cached_property
    def traces(self) -> Array:
        """tr(P V_k) for each parameter: the gradient of the log-determinant."""
        strata, (by_coefficient, by_variance) = self.system.strata, self._factor.gradient
        return (
            strata.counts / self._strata - by_coefficient / self._strata**2
        ) @ strata.loadings + by_variance

    @cached_property
    def second_traces(self) -> Array:
        """S, with S_kl = tr(P V_k P V_l): minus the Hessian of the log-determinant. X must have no prior."""
        parameters = self.design.parameters
        terms, residual = parameters.terms, parameters.residual
        result = np.zeros((len(parameters), len(parameters)))
        result[terms] = -self._trace_changes(np.eye(len(parameters))[terms])
        result[terms, terms] = (result[terms, terms] + result[terms, terms].T) / 2
        # P V P = P, so S @ variances gives the traces, and that saves the residual a pass of its own.
        across = (self.traces[terms] - result[terms, terms] @ self.variances[terms]) / self._residual
        result[residual, terms] = result[terms, residual] = across
        result[residual, residual] = (self.traces[residual] - across @ self.variances[terms]) / self._residual
        return result

    def _trace_changes(self, directions: Array) -> Array:
        strata, variances, by_coefficient = self.system.strata, self._strata, self._factor.gradient[0]
        change = directions @ strata.loadings.T
        coefficient_change, variance_change = self._factor.gradient_changes(
            -change / variances**2, directions
        )
        by_stratum = (2 * by_coefficient / variances - strata.counts) * change - coefficient_change
        return by_stratum / variances**2 @ strata.loadings + variance_change
