"""The REML projection P = V^-1 - V^-1 X (X' V^-1 X)^-1 X' V^-1; just V^-1 if the system has no X."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from bvc import _solver
from bvc._design.patterns import pattern_products
from bvc._design.record import Design
from bvc._likelihood.assembly import system_of
from bvc._likelihood.crossings import Probes, first_probes
from bvc._likelihood.shear import pivot_orders, with_one
from bvc._likelihood.system import System
from bvc._structures.covariances.residual import ResidualCovariance
from bvc._support.arrays import Array, Matrix
from bvc._support.memory import once

# This fraction of the residual variance stands for zero. It changes no digit, and keeps 1 / variance finite.
NEXT_TO_ZERO = 1e-40
# The equations divide by the residual variance. Where the likelihood stays finite as that falls to zero,
# this fraction of the response's variance stands for zero; below it the derivatives lose their digits.
LEAST_RESIDUAL = 1e-6
# The second traces divide by every pivot of G but the last, and on a pedigree by that too. This fraction of
# an effect's sampling variance stands for zero there, which balances its own error against rounding.
_LEAST_PIVOT = 1e-6
# Their rounding grows as the cube of 1 / residual variance, so next to zero they are extrapolated from above.
# If they change fast even there, they are so large that rounding does not matter.
_STEPS_FROM_ZERO, _NEARLY_LINEAR = (2e-4, 2e-5), 0.02
_STEP, _DIFFERENCE = 1e-30, 1e-4
_NUMBERS_AT_ONCE = 2_000_000


@dataclass(frozen=True)
class Solution:
    """P applied to r columns v of reduced rows.

    Attributes
    ----------
    residual : P v, (n', r)
    scores : for each term, G^-1 times the BLUPs of its unknowns
    effects, beta : the BLUPs for the columns of the equations, and among them the coefficients, (p, r)
    penalty : what the effects and the prior on the coefficients add to `products`
    products : v' P v, (r, r), summed from squares so that nothing cancels
    """

    residual: Array
    scores: dict[int, Array]
    effects: Array
    beta: Array
    penalty: Array
    products: Array


def projection_of(design: Design, variances: Array, fixed: bool = True) -> Projection:
    """P, or without `fixed` V^-1, in the order of pivots and by the solver that suit these parameters."""
    return projection_by(first_probes(design, variances), design, variances, fixed)


def projection_by(probes: Probes | None, design: Design, variances: Array, fixed: bool = True) -> Projection:
    """The same by iteration with these probes, or without any exactly."""
    if probes is None:
        return Projection(design, variances, system_of(design, fixed, pivot_orders(design, variances)))
    return Projection(design, variances, system_of(design, fixed, probes.orders, True), probes=probes.sets)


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


def steps_within_cone(design: Design, sizes: Array) -> Array:
    """A row for each of the first parameters, which moves it by its size if it is a variance.

    A covariance moves with its variances, which keeps a singular matrix valid.
    """
    steps = np.zeros((len(sizes),) * 2)
    for place, (first, second) in enumerate(design.parameters.pairs.T[: len(sizes)]):
        steps[place, [first, second]] = sizes[first], sizes[second]
        steps[place, place] = np.sqrt(sizes[first] * sizes[second])
    return steps


class Projection:
    """Raises numpy's LinAlgError if V is not numerically positive. A `residual` replaces the system's."""

    def __init__(
        self,
        design: Design,
        variances: Array,
        system: System,
        residual: ResidualCovariance | None = None,
        least_pivots: Array | None = None,
        probes: range = range(0),
    ) -> None:
        self.design, self.system, self.residual = design, system, residual or system.residual
        self.variances = variances = above_floors(design, variances)
        self._weights, self._of_residual = self.residual.weights(variances)
        self._factors = factors = system.shear.factors(variances)
        least = NEXT_TO_ZERO * variances[design.parameters.residual] if least_pivots is None else least_pivots
        self._is_zero = factors[:-1] == 0
        np.maximum(factors[:-1], least, out=factors[:-1], where=design.parameters.is_variance)
        self._roots = system.shear.roots(factors)
        self._blocks = system.shear.blocks(self._roots, factors)
        self._probes = probes
        self._factor = system.factor(system.coefficients(self._weights, factors), factors, probes)

    @property
    def log_determinant(self) -> float:
        """log |V| + log |X' V^-1 X|."""
        return float(self._of_residual) + self._factor.log_determinant + self.system.log_prior_determinant

    def with_probes(self, probes: range) -> Projection:
        """The same iterative one, with other probes."""
        assert isinstance(self._factor, _solver.IterativeFactorisation)
        other = copy.copy(self)
        for name in ("traces", "second_traces"):
            vars(other).pop(name, None)
        other._probes, other._factor = probes, self._factor.with_probes(probes)
        return other

    def solve(self, columns: Array, prior_values: Array | None = None) -> Solution:
        """Apply P. `prior_values` are the columns' entries in the rows of a prior, if they are not zero."""
        system, shear = self.system, self.system.shear
        right = system.bases.to_unknowns(self.residual.totals(self._weights[:, None], columns))
        if system.prior_rows is not None and prior_values is not None:
            right += system.prior_rows.T @ prior_values
        unknowns = self._factor.solve(shear.times(self._blocks, right, transposed=True))
        effects = system.bases.to_levels(shear.times(self._blocks, unknowns))
        residual, products, scores = self.residual.misfit(self._weights, columns, effects)
        penalty = np.zeros_like(products)
        for term, span in system.spans.items():
            part, pivots = unknowns[span], self._factors[self.design.variances_of(term), None]
            score: Array = part.reshape(len(pivots), -1) / (
                np.sqrt(pivots) if term in shear.scaled else pivots
            )
            penalty += part.T @ (
                self._times_precision(term, part) if term in shear.scaled else score.reshape(part.shape)
            )
            score = np.linalg.solve(self._roots[term].T, score) if term in self._roots else score
            scores[term] = score.reshape(part.shape)
        if system.prior_rows is not None:
            gaps = system.prior_rows @ unknowns - (0.0 if prior_values is None else prior_values)
            penalty += gaps.T @ gaps
        beta = unknowns[system.fixed]
        return Solution(residual, dict(sorted(scores.items())), effects, beta, penalty, products + penalty)

    def _times_precision(self, index: int, values: Array) -> Array:
        """The inverse covariance of a term's unknowns at a variance of 1, times values for each column."""
        term = self.design.terms[index]
        return values if term.among.precision is None else term.each_column(term.among.precision.dot, values)

    def _on_levels(self, solution: Solution) -> dict[int, Array]:
        """H times the scores."""
        terms = self.design.terms
        return {
            k: terms[k].each_column(terms[k].among.effects, score) for k, score in solution.scores.items()
        }

    def _root(self, term: int) -> tuple[Array, Array]:
        """A term's L and d, with exact zeros."""
        places = self.design.variances_of(term)
        return self._roots.get(term, np.eye(len(places))), self._factors[places] * ~self._is_zero[places]

    def effects(self, solution: Solution) -> list[Array]:
        """The BLUPs of each term's working effects, (q d, r)."""
        effects = []
        for term, score in self._on_levels(solution).items():
            root, pivots = self._root(term)
            effects.append(((root * pivots) @ root.T @ score.reshape(len(root), -1)).reshape(score.shape))
        return effects

    def error_variances(self, index: int) -> Array:
        """The variance of the BLUP of each of the formula's effects about its true value."""
        (root, pivots), term, leaves = self._root(index), self.design.terms[index], self.residual.leaves
        if leaves and leaves.term == index:
            return leaves.error_variances(self.variances, self._factor.inverse_forms)
        if term.among.with_every_level() is not term.among:
            return projection_of(_with_every_level(self.design), self.variances).error_variances(index)
        sizes = np.sqrt(pivots) if index in self.system.shear.scaled else pivots > 0
        combinations = term.within.to_formula @ (root * sizes)
        span = self.system.spans[index]
        levels = term.among.root
        if sparse.issparse(levels):
            return self._factor.inverse_forms(
                sparse.kron(sparse.csr_array(combinations), levels, "csr"), span.start
            )
        forms = [self._dense_forms(weights, levels, span) for weights in combinations]
        variances = (term.within.to_formula @ root) ** 2 @ pivots
        return (np.array(forms) + np.outer(variances, term.among.rest_diagonal)).ravel()

    def _dense_forms(self, weights: Array, rows: Array, span: slice) -> Array:
        """The error variances of the rows of kron(weights, rows), too full for the inverse on the pattern."""
        forms, step = [], max(_NUMBERS_AT_ONCE // self.system.analysis.size, 1)
        for first in range(0, len(rows), step):
            vectors = np.zeros((self.system.analysis.size, len(rows[first : first + step])))
            vectors[span] = np.kron(weights, rows[first : first + step]).T
            forms.append((vectors * self._factor.solve(vectors)).sum(axis=0))
        return np.concatenate(forms)

    def coefficient_variances(self, combinations: Matrix) -> Array:
        """The sampling variance of each row of `combinations` times the coefficients."""
        return self._factor.inverse_forms(combinations, self.system.fixed.start)

    def coefficient_covariance(self, combinations: Array) -> Array:
        """That of a few such combinations."""
        vectors = np.pad(combinations.T, ((self.system.fixed.start, 0), (0, 0)))
        return vectors.T @ self._factor.solve(vectors)

    def images(self, solution: Solution) -> Array:
        """V_k P y in column k, from the solution for y."""
        return pattern_products(self.design, solution.residual[:, 0], self._on_levels(solution))

    def squares(self, solution: Solution) -> Array:
        """y' P V_k P y for each parameter, from the solution for y. It counts the pure error too."""
        design, first = self.design, self.design.parameters.residual
        squares = np.empty(len(design.parameters))
        for term, score in solution.scores.items():
            places = design.variances_of(term)
            products = (
                score.reshape(len(places), -1) @ self._times_precision(term, score).reshape(len(places), -1).T
            )
            if term in self._roots:
                squares[design.places_of(term)] = 2 * products
            squares[places] = products.diagonal()
        squares[first:] = design.groups.squares(solution.residual[:, 0])
        squares[first] += design.residual.pure_ss / self.variances[first] ** 2
        return squares

    @property
    def by_weight(self) -> Array:
        """The derivatives of the equations' log-determinant in the residual's weights."""
        return self._by_weight(self._factors[None], self._factor.gradient[0][None])[0]

    def _by_weight(self, factors: Array, by_coefficient: Array) -> Array:
        if self.system.shear.is_identity:
            return by_coefficient[:, :-1]
        entries, (_, first, second) = self.system.shear.entries(factors), self.system.products
        return ((by_coefficient * entries[:, first] * entries[:, second]) @ self.system.gatherers[0])[:, :-1]

    @cached_property
    def traces(self) -> Array:
        """tr(P V_k) for each parameter: the gradient of the log-determinant."""
        by_coefficient, by_pivot = self._factor.gradient
        return self._traces(self._weights[None], self._factors[None], by_coefficient[None], by_pivot[None])[0]

    def _traces(self, weights: Array, factors: Array, by_coefficient: Array, by_pivot: Array) -> Array:
        """The chain rule, from the solver's derivatives to the parameters. Each argument has a batch axis."""
        system, shear = self.system, self.system.shear
        of_residual = self.residual.gradient(weights, self._by_weight(factors, by_coefficient))
        if shear.is_identity:
            return by_pivot[:, :-1] + of_residual
        (weight, first, second), entries = system.products, shear.entries(factors)
        weighted = by_coefficient * with_one(weights)[:, weight]
        by_factor = (weighted * entries[:, second]) @ system.gatherers[1]
        by_factor += (weighted * entries[:, first]) @ system.gatherers[2]
        if shear.scaled:  # so far these are the derivatives in the entries of T
            (places, pivots), by_pivot = shear.scalings, by_pivot.copy()
            moves = by_factor[:, places] * entries[:, places] / (2 * factors[:, pivots])
            np.add.at(by_pivot.T, pivots, moves.T)
            by_factor[:, places] *= entries[:, pivots]
        traces = by_pivot[:, :-1] + of_residual
        for term, places in shear.matrices.items():
            # With H the sum of Z'PZ over the levels, the derivative in L is 2 H L d, and in d diag(L'HL).
            lower, below, unit = shear.lower(term, factors), np.tri(len(places), k=-1), np.eye(len(places))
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
        if not isinstance(self._factor, _solver.Factorisation):
            return self._second_traces_by_differences()
        if not design.groups.has_spare_rows.all():
            may_vanish = np.zeros(len(self.variances))
            may_vanish[first:][: len(design.groups.guesses)] = residual_floors(design) > 0
            least = np.linalg.eigvalsh(design.groups.matrices(self.variances[first:])).min()
            for step in (step for step in _STEPS_FROM_ZERO if step > least):
                moved = (self.variances + count * step * may_vanish for count in (1, 2))
                near, far = (Projection(design, each, self.system)._second_traces() for each in moved)
                if np.allclose(near.diagonal(), far.diagonal(), rtol=_NEARLY_LINEAR, atol=0):
                    return 2 * near - far
        return self._second_traces()

    def _second_traces_by_differences(self) -> Array:
        """Each variance moves by a small part of itself and of the noise in its levels."""
        design, parameters = self.design, self.design.parameters
        residual = self.variances[parameters.is_residual_variance].min()
        noise = np.append(design.sizes, 0)[parameters.owners] * residual / design.n
        steps = steps_within_cone(design, _DIFFERENCE * (np.abs(self.variances) + noise))
        moved = (
            Projection(design, self.variances + step, self.system, self.residual, probes=self._probes)
            for step in steps
        )
        result = np.linalg.solve(steps, np.array([self.traces - each.traces for each in moved]))
        return (result + result.T) / 2

    def _second_traces(self) -> Array:
        design, shear, least = self.design, self.system.shear, np.zeros(len(self.variances))
        parameters = design.parameters
        residual = self.variances[parameters.is_residual_variance].min()
        for term, places in (shear.matrices | shear.scaled).items():
            noise = residual * len(design.terms[term].recorded) / design.n
            pivots = places.diagonal() if term in shear.scaled else places.diagonal()[:-1]
            least[pivots] = _LEAST_PIVOT * noise
        if ((self._factors[:-1] < least) & (least > 0)).any():
            least = np.maximum(least, self._factors[:-1])
            return Projection(design, self.variances, self.system, self.residual, least)._second_traces()
        directions, last = np.eye(len(parameters)), len(parameters) - 1
        if not self.residual.leaves:
            result = -self._trace_changes(directions)
            return (result + result.T) / 2
        # P V P = P, so S @ variances gives the traces, and that saves the residual a pass of its own.
        result, residual = np.empty_like(directions), self.variances[last]
        among_terms = -self._trace_changes(directions[:last])[:, :last]
        result[:last, :last] = (among_terms + among_terms.T) / 2
        across = (self.traces[:last] - result[:last, :last] @ self.variances[:last]) / residual
        result[last, :last] = result[:last, last] = across
        result[last, last] = (self.traces[last] - across @ self.variances[:last]) / residual
        return result

    def _trace_changes(self, directions: Array) -> Array:
        """A step along each row is carried through `_traces` as an imaginary part."""
        system, changes = self.system, np.hstack([directions, np.zeros((len(directions), 1))])
        for term, places in system.shear.matrices.items():
            lower, below = system.shear.lower(term, self._factors), np.tri(len(places), k=-1, dtype=bool)
            back = np.linalg.inv(lower)
            sheared = back @ directions[:, places] @ back.T
            changes[:, places[below]] = (lower @ (sheared * below / self._factors[places.diagonal()]))[
                :, below
            ]
            changes[:, places.diagonal()] = sheared.diagonal(axis1=1, axis2=2)
        weights = self._weights + 1j * _STEP * self.residual.weight_changes(self._weights, directions)
        factors = self._factors + 1j * _STEP * changes
        assert isinstance(self._factor, _solver.Factorisation)
        changed = self._factor.gradient_changes(system.coefficients(weights, factors).imag / _STEP, changes)
        gradients = (
            value + 1j * _STEP * change for value, change in zip(self._factor.gradient, changed, strict=True)
        )
        return self._traces(weights, factors, *gradients).imag / _STEP


@once
def _with_every_level(design: Design) -> Design:
    """The same model with every level in the equations, as their prediction errors need."""
    terms = (replace(term, among=term.among.with_every_level()) for term in design.terms)
    return replace(design, terms=tuple(terms))
