"""P at given parameters, for a structured design. It answers the same questions as `Precision`."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np
from scipy import sparse

from bvc import _solver
from bvc._design.patterns import pattern_products
from bvc._design.record import Design
from bvc._design.related import ByMatrix, ByPedigree, WithPrecision
from bvc._design.terms import Term
from bvc._likelihood.factored_assembly import factored_system_of, pivot_orders
from bvc._likelihood.factored_system import FactoredSystem, with_one
from bvc._likelihood.precision import NEXT_TO_ZERO, Solution
from bvc._support.arrays import Array, Matrix

# The equations divide by the residual variance. Where the likelihood stays finite as that falls to zero,
# this fraction of the response's variance stands for zero; below it the derivatives lose their digits.
LEAST_RESIDUAL = 1e-6
# The second traces divide by every pivot of G but the last, and on a pedigree by that too. This fraction of
# an effect's sampling variance stands for zero there, which balances its own error against rounding.
_LEAST_PIVOT = 1e-6
# Their rounding grows as the cube of 1 / residual variance, so next to zero they are extrapolated from above.
# If they change fast even there, they are so large that rounding does not matter.
_STEPS_FROM_ZERO, _NEARLY_LINEAR = (2e-4, 2e-5), 0.02
_STEP = 1e-30
_NUMBERS_AT_ONCE = 2_000_000


def factored_precision_of(design: Design, variances: Array, fixed: bool = True) -> FactoredPrecision:
    """P, in the order of pivots that suits these parameters."""
    return FactoredPrecision(
        design, variances, factored_system_of(design, fixed, pivot_orders(design, variances))
    )


def residual_floors(design: Design) -> Array:
    """The least value of each residual variance, or of every eigenvalue if there are several traits."""
    lacks_rows = ~design.groups.has_spare_rows
    return LEAST_RESIDUAL * (lacks_rows | (len(design.traits) > 1 and lacks_rows.any()))


def above_floors(design: Design, variances: Array) -> Array:
    """The parameters, with a residual variance that is zero raised to its floor."""
    if design.groups.has_spare_rows.all():
        return variances
    floors, first, raised = residual_floors(design), design.parameters.residual, variances.copy()
    if len(design.traits) == 1:
        raised[first:] = np.maximum(variances[first:], floors)
    else:
        values, vectors = np.linalg.eigh(variances[places := design.parameters.matrix_at(first)])
        raised[places] += (vectors * np.maximum(floors - values, 0.0)) @ vectors.T
    return raised


class FactoredPrecision:
    """Raises numpy's LinAlgError if V is not numerically positive.

    Attributes
    ----------
    log_determinant : log |V| + log |X' V^-1 X|
    """

    def __init__(
        self, design: Design, variances: Array, system: FactoredSystem, least_pivots: Array | None = None
    ) -> None:
        self.design, self.system, groups = design, system, design.groups
        self.variances = variances = above_floors(design, variances)
        self._covariances = groups.matrices(variances[design.parameters.residual :])
        self._inverses, log_determinants = _inverted(self._covariances)
        self._factors = factors = system.factors(variances)
        least = NEXT_TO_ZERO * self._covariances.max() if least_pivots is None else least_pivots
        self._is_zero = factors[:-1] == 0
        np.maximum(factors[:-1], least, out=factors[:-1], where=design.parameters.is_variance)
        self._roots = system.roots(factors)
        self._factor = _solver.Factorisation(
            system.analysis, system.coefficients(self._inverses, factors), factors
        )
        self.log_determinant = float(groups.counts @ log_determinants) + self._factor.log_determinant
        self.log_determinant += system.log_prior_determinant

    def _mixed(self, unknowns: Array, transposed: bool = False) -> Array:
        """T, or T', times columns."""
        return self.system.mixed(self._roots, self._factors, unknowns, transposed)

    def solve(self, columns: Array, prior_values: Array | None = None) -> Solution:
        """Apply P. `prior_values` are the columns' entries in the rows of a prior, if they are not zero."""
        system, groups = self.system, self.design.groups
        right = system.bases.to_unknowns(system.totals @ groups.multiply(self._inverses, columns))
        if system.prior_rows is not None and prior_values is not None:
            right += system.prior_rows.T @ prior_values
        unknowns = self._factor.solve(self._mixed(right, transposed=True))
        errors = columns - system.columns @ system.bases.to_levels(self._mixed(unknowns))
        residual, scores = groups.multiply(self._inverses, errors), {}
        products = errors.T @ residual
        for term, span in system.spans.items():
            pivots = self._factors[self.design.variances_of(term), None]
            sheared: Array = unknowns[span].reshape(len(pivots), -1)
            if term in system.scaled:
                sheared = sheared / np.sqrt(pivots)
                products += unknowns[span].T @ self._times_precision(term, unknowns[span])
            else:
                sheared = sheared / pivots
                products += unknowns[span].T @ sheared.reshape(unknowns[span].shape)
            sheared = np.linalg.solve(self._roots[term].T, sheared) if term in self._roots else sheared
            scores[term] = sheared.reshape(unknowns[span].shape)
        if system.prior_rows is not None:
            gaps = system.prior_rows @ unknowns - (0.0 if prior_values is None else prior_values)
            products += gaps.T @ gaps
        return Solution(residual, scores, unknowns[system.fixed], products)

    def _times_precision(self, term: int, values: Array) -> Array:
        """The inverse covariance of a term's unknowns at a variance of 1, times values for each column."""
        own = self.design.terms[term]
        return (
            own.each_column(own.among.precision.dot, values)
            if isinstance(own.among, WithPrecision)
            else values
        )

    def _on_levels(self, term: int, values: Array) -> Array:
        """H times values for each column."""
        own = self.design.terms[term]
        return values if own.related is None else own.each_column(own.related.effects, values)

    def _root(self, term: int) -> tuple[Array, Array]:
        """A term's L and d, with exact zeros."""
        own = self.design.variances_of(term)
        return self._roots.get(term, np.eye(len(own))), self._factors[own] * ~self._is_zero[own]

    def effects(self, solution: Solution) -> list[Array]:
        """The BLUPs of each term's working effects, (q d, r)."""
        effects = []
        for term, score in solution.scores.items():
            (root, pivots), score = self._root(term), self._on_levels(term, score)
            effects.append(((root * pivots) @ root.T @ score.reshape(len(root), -1)).reshape(score.shape))
        return effects

    def error_variances(self, term: int) -> Array:
        """The variance of the BLUP of each of the formula's effects about its true value."""
        (root, pivots), own = self._root(term), self.design.terms[term]
        if isinstance(own.among, ByPedigree) and own.among.unknowns < own.size:
            return factored_precision_of(_with_whole_pedigrees(self.design), self.variances).error_variances(
                term
            )
        span, sizes = self.system.spans[term], np.sqrt(pivots) if term in self.system.scaled else pivots > 0
        combinations = own.within.to_formula @ (root * sizes)
        if not isinstance(own.among, ByMatrix):
            return self._forms(
                sparse.kron(sparse.csr_array(combinations), sparse.eye_array(own.size), "csr"), span
            )
        forms = [self._dense_forms(weights, own.among.root, span) for weights in combinations]
        variances = (own.within.to_formula @ root) ** 2 @ pivots
        return (np.array(forms) + np.outer(variances, own.among.rest_diagonal)).ravel()

    def _dense_forms(self, weights: Array, rows: Array, span: slice) -> Array:
        """`_forms` for the rows of kron(weights, rows), which are too full for the inverse on the pattern."""
        forms, step = [], max(_NUMBERS_AT_ONCE // self.system.analysis.size, 1)
        for first in range(0, len(rows), step):
            vectors = np.zeros((self.system.analysis.size, len(rows[first : first + step])))
            vectors[span] = np.kron(weights, rows[first : first + step]).T
            forms.append((vectors * self._factor.solve(vectors)).sum(axis=0))
        return np.concatenate(forms)

    def coefficient_variances(self, combinations: Matrix) -> Array:
        """The sampling variance of each row of `combinations` times the coefficients."""
        return self._forms(combinations, self.system.fixed)

    def _forms(self, rows: Matrix, span: slice) -> Array:
        return self._factor.inverse_forms(rows, span.start)

    def images(self, solution: Solution) -> Array:
        """V_k P y in column k, from the solution for y."""
        scores = {term: self._on_levels(term, score) for term, score in solution.scores.items()}
        return pattern_products(self.design, solution.residual[:, 0], scores)

    def squares(self, solution: Solution) -> Array:
        """y' P V_k P y for each parameter, from the solution for y."""
        design, groups, residual = self.design, self.design.groups, solution.residual[:, 0]
        squares = np.empty(len(design.parameters))
        for term, score in solution.scores.items():
            own = design.variances_of(term)
            products = (
                score.reshape(len(own), -1) @ self._times_precision(term, score).reshape(len(own), -1).T
            )
            if term in self._roots:
                squares[design.parameters.matrix_at(own[0])] = 2 * products
            squares[own] = products.diagonal()
        places = np.append(groups.places, -1)[self.system.entry_of].ravel()
        products = (residual * residual[groups.partners]).ravel()
        squares[design.parameters.residual :] = np.bincount(places + 1, products, len(groups.names) + 1)[1:]
        return squares

    @cached_property
    def traces(self) -> Array:
        """tr(P V_k) for each parameter: the gradient of the log-determinant."""
        by_coefficient, by_pivot = self._factor.gradient
        return self._traces(self._inverses[None], self._factors[None], by_coefficient[None], by_pivot[None])[
            0
        ]

    def _traces(self, inverses: Array, factors: Array, by_coefficient: Array, by_pivot: Array) -> Array:
        """The chain rule, from the solver's derivatives to the parameters. Each argument has a batch axis."""
        system, groups, first_residual = self.system, self.design.groups, self.design.parameters.residual
        (entry, first, second), gatherers = system.products, system.gatherers
        entries = system.entries(factors)
        if system.matrices or system.scaled:
            weighted = by_coefficient * with_one(inverses.reshape(len(factors), -1))[:, entry]
            by_factor = (weighted * entries[:, second]) @ gatherers[1]
            by_factor += (weighted * entries[:, first]) @ gatherers[2]
        if system.scaled:  # so far these are the derivatives in the entries of T
            (places, pivots), by_pivot = system.scalings, by_pivot.copy()
            moves = by_factor[:, places] * entries[:, places] / (2 * factors[:, pivots])
            np.add.at(by_pivot.T, pivots, moves.T)
            by_factor[:, places] *= entries[:, pivots]
        traces = by_pivot[:, :-1].copy()
        by_inverse = ((by_coefficient * entries[:, first] * entries[:, second]) @ gatherers[0])[:, :-1]
        by_inverse = by_inverse.reshape(inverses.shape)
        halves = inverses @ by_inverse @ inverses
        by_covariance = groups.counts[:, None, None] * inverses - (halves + halves.swapaxes(-1, -2)) / 2
        traces[:, first_residual:] = by_covariance.reshape(len(traces), -1) @ groups.gatherer
        for term, places in system.matrices.items():
            # With H the sum of Z'PZ over the levels, the derivative in L is 2 H L d, and in d diag(L'HL).
            lower, below, unit = system.lower(term, factors), np.tri(len(places), k=-1), np.eye(len(places))
            times_lower = by_factor[:, places] * below / (2 * factors[:, None, places.diagonal()])
            sheared = (lower.swapaxes(-1, -2) @ times_lower) * below
            sheared = sheared + sheared.swapaxes(-1, -2) + by_pivot[:, places] * unit
            back = np.linalg.inv(lower)
            traces[:, places] = (back.swapaxes(-1, -2) @ sheared @ back) * (2 - unit)
        return traces

    @cached_property
    def second_traces(self) -> Array:
        """S, with S_kl = tr(P V_k P V_l): minus the Hessian of the log-determinant. X must have no prior."""
        design, first = self.design, self.design.parameters.residual
        may_vanish = np.zeros(len(self.variances))
        may_vanish[first:][: len(design.groups.guesses)] = residual_floors(design) > 0
        if may_vanish.any():
            least = np.linalg.eigvalsh(self._covariances).min()
            for step in (step for step in _STEPS_FROM_ZERO if step > least):
                near, far = (
                    FactoredPrecision(
                        design, self.variances + count * step * may_vanish, self.system
                    )._second_traces()
                    for count in (1, 2)
                )
                if np.allclose(near.diagonal(), far.diagonal(), rtol=_NEARLY_LINEAR, atol=0):
                    return 2 * near - far
        return self._second_traces()

    def _second_traces(self) -> Array:
        design, system, least = self.design, self.system, np.zeros(len(self.variances))
        for term, places in (system.matrices | system.scaled).items():
            noise, levels = (
                self._covariances.diagonal(axis1=1, axis2=2).min(),
                len(design.terms[term].recorded),
            )
            divisors = places.diagonal() if term in system.scaled else places.diagonal()[:-1]
            least[divisors] = _LEAST_PIVOT * noise * levels / design.n
        if ((self._factors[:-1] < least) & (least > 0)).any():
            least = np.maximum(least, self._factors[:-1])
            return FactoredPrecision(design, self.variances, system, least)._second_traces()

        # A step in each parameter is carried through `_traces` as an imaginary part.
        directions = np.eye(len(self.variances))
        changes = np.hstack([directions, np.zeros((len(directions), 1))])
        for term, places in system.matrices.items():
            lower, below = system.lower(term, self._factors), np.tri(len(places), k=-1, dtype=bool)
            back = np.linalg.inv(lower)
            sheared = back @ directions[:, places] @ back.T
            changes[:, places[below]] = (lower @ (sheared * below / self._factors[places.diagonal()]))[
                :, below
            ]
            changes[:, places.diagonal()] = sheared.diagonal(axis1=1, axis2=2)
        groups = design.groups
        moved = directions[:, design.parameters.residual + groups.places] * (groups.places >= 0)
        inverses = self._inverses - 1j * _STEP * (self._inverses @ moved @ self._inverses)
        factors = self._factors + 1j * _STEP * changes
        changed = self._factor.gradient_changes(system.coefficients(inverses, factors).imag / _STEP, changes)
        gradients = (
            value + 1j * _STEP * change for value, change in zip(self._factor.gradient, changed, strict=True)
        )
        result = -self._traces(inverses, factors, *gradients).imag / _STEP
        return (result + result.T) / 2


def _with_whole_pedigrees(design: Design) -> Design:
    """The same model with every individual in the equations, as their prediction errors need."""
    if "whole pedigrees" not in design.cache:
        design.cache["whole pedigrees"] = (
            {},
            tuple(
                replace(term, among=ByPedigree(term.among.known, np.arange(term.size)))
                if isinstance(term.among, ByPedigree)
                else term
                for term in design.terms
            ),
        )
    cache, terms = cast(tuple[dict[object, object], tuple[Term, ...]], design.cache["whole pedigrees"])
    return replace(design, terms=terms, cache=cache)


def _inverted(covariances: Array) -> tuple[Array, Array]:
    """The inverse and the log-determinant of each group's covariance."""
    if covariances.shape[-1] > 1:
        pivots = np.linalg.cholesky(covariances).diagonal(axis1=-2, axis2=-1)
        return np.linalg.inv(covariances), 2 * np.log(pivots).sum(axis=-1)
    if not covariances.min() > 0:
        raise np.linalg.LinAlgError("a residual variance is not positive")
    return 1 / covariances, np.log(covariances[:, 0, 0])
