"""MINQUE for slopes, unequal residuals and several traits. Its V is linear in the parameters, as ever."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bvc._classical.moments.equations import Equations
from bvc._design.compressed import MAX_COMPRESSED
from bvc._design.patterns import covariance_times
from bvc._design.record import Design
from bvc._likelihood.projection import projection_of
from bvc._support.arrays import Array
from bvc._support.errors import MethodError

_MOST_NUMBERS = 6e7


def equal_guess(design: Design, of_terms: float = 1.0) -> Array:
    """No correlations, and each working column with `of_terms` times the residual variance."""
    parameters = design.parameters
    return (
        parameters.is_variance
        * np.where(parameters.is_of_term, of_terms, 1.0)
        * (parameters.known_residual or 1.0)
    )


def equations_at(design: Design, guess: Array) -> Equations:
    """S s = u. A known variance has the equation that it equals itself."""
    try:
        precision = projection_of(design, guess)
    except np.linalg.LinAlgError:
        raise MethodError(
            "MINQUE needs prior values at which the residual's covariance is not singular. Give smaller "
            "residual correlations, or use minque1."
        ) from None
    squares, traces = precision.squares(precision.solve(design.y[:, None])), precision.second_traces.copy()
    if design.parameters.is_residual_known:
        known = design.parameters.residual
        squares[known], traces[known] = guess[known], design.parameters.only(known)
    return Equations(design, squares, traces, _ReducedForms(design, guess))


def next_guess(design: Design, guess: Array, estimate: Array) -> tuple[Array | None, bool]:
    """The allowed point nearest to the estimate, and whether that is the guess again.

    There is no point if a residual variance is running to zero.
    """
    parameters = design.parameters
    is_residual = ~parameters.is_of_term
    floor = 0.1 * guess * is_residual  # the equations divide by the residual's covariance
    following = floor + parameters.truncated(estimate - floor)
    sizes = np.sqrt((guess + design.residual.guess * ~is_residual)[parameters.pairs].prod(axis=0))
    is_settled = bool(np.all(np.abs(following - guess) <= 1e-7 * sizes))
    is_lost = following[parameters.residual_variances].min(initial=1.0) < 1e-6 * design.residual.guess
    return None if is_lost else following, is_settled


@dataclass(frozen=True, eq=False)
class _ReducedForms:
    """The matrices P V_k P on the reduced rows, which the estimate itself does not need."""

    design: Design
    guess: Array

    @cached_property
    def _matrices(self) -> list[Array]:
        design, parameters, rows = self.design, self.design.parameters, len(self.design.y)
        limit = min(MAX_COMPRESSED, int(np.sqrt(_MOST_NUMBERS / len(parameters))))
        if rows > limit:
            raise MethodError(
                f"MINQUE's sampling distribution needs dense matrices of order {rows:,}; the limit for this "
                f"model is {limit:,}. REML and the Gibbs sampler go further."
            )
        matrix = projection_of(design, self.guess).solve(np.eye(rows)).residual
        units = np.eye(len(parameters)) * (np.arange(len(parameters)) < parameters.estimated)
        return [matrix @ covariance_times(design, unit, matrix) for unit in units]

    def covariance(self, variances: Array) -> Array:
        products = [covariance_times(self.design, variances, matrix) for matrix in self._matrices]
        copies = self.design.groups.copies
        return 2 * np.array([[np.einsum("i,ij,ji", copies, a, b) for a in products] for b in products])

    def spectrum(self, weights: Array, variances: Array) -> tuple[Array, Array]:
        design, copies = self.design, self.design.groups.copies
        if design.parameters.is_residual_known:
            raise MethodError(
                "With known_variance the estimate is a sum of chi-squares less a constant, and its chance of "
                "being negative is not computed. Refit responses from model.simulate."
            )
        form = sum(map(np.multiply, weights, self._matrices))
        values, vectors = np.linalg.eigh(covariance_times(design, variances, np.eye(len(copies))))
        root = (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
        whitened, spectrum = root @ form @ root, np.empty(len(copies))
        for count in np.unique(copies):
            own = copies == count
            spectrum[own] = np.linalg.eigvalsh(whitened[np.ix_(own, own)])
        return spectrum, copies
