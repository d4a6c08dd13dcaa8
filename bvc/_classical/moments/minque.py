"""Estimators that are best at a guess: Rao's MINQUE and its relatives, and LaMotte's classes."""

from __future__ import annotations

import functools
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bvc._classical.given import Variances, scaled_variances
from bvc._classical.moments.equations import Equations
from bvc._classical.moments.forms import DenseForms
from bvc._classical.moments.reduced_forms import ReducedForms
from bvc._design.compressed import compress
from bvc._design.record import Design
from bvc._likelihood.projection import projection_by
from bvc._quantities.totals import quantities_of
from bvc._support.arrays import Array
from bvc._support.errors import ConvergenceWarning, EstimateWarning, MethodError, check_choice, listing

_MOST_STEPS = 500


def _equal_guess(design: Design, of_terms: float = 1.0) -> Array:
    """No correlations, and each working column with `of_terms` times the residual variance."""
    parameters = design.parameters
    unit = parameters.known_residual or 1.0
    return parameters.is_variance * np.where(parameters.is_of_term, of_terms, 1.0) * unit


def _guess(design: Design, prior: Variances | None) -> Array:
    if prior is not None:
        return scaled_variances(design, prior, "prior")
    return _equal_guess(design) / (1 if design.parameters.is_residual_known else len(design.components))


def _at(design: Design, guess: Array, mean: float | None = None) -> Equations:
    """S s = u, with V scaled so that w_e = 1. A known `mean` takes the place of X.

    A known variance keeps its scale, and has the equation that it equals itself.
    """
    parameters, has_fixed = design.parameters, mean is None
    ratios = guess if parameters.is_residual_known else guess / guess[parameters.residual]
    try:
        projection = projection_by(None, design, ratios, has_fixed)
    except np.linalg.LinAlgError:
        raise MethodError(
            "MINQUE needs prior values at which the residual's covariance is not singular. Give smaller "
            "residual correlations, or use minque1."
        ) from None
    response = (
        design.y if mean is None else design.response() + design.ones * (design.shift - mean) / design.scale
    )
    squares, traces = projection.squares(projection.solve(response[:, None])), projection.second_traces.copy()
    if parameters.is_residual_known:
        known = parameters.residual
        squares[known], traces[known] = guess[known], parameters.only(known)
    if design.has_mean_squares:
        return Equations(design, squares, traces, _MinqueForms(design, ratios, has_fixed))
    return Equations(design, squares, traces, ReducedForms(design, ratios))


def _precision(design: Design, guess: Array) -> tuple[Array, Array]:
    """V^-1 and R at the guess, on the compressed rows."""
    space = compress(design, "This estimator's sampling covariance")
    inverse = np.linalg.inv(space.covariance(design.full_mixing @ guess))
    weighted = inverse @ space.fixed
    return inverse, inverse - weighted @ np.linalg.solve(space.fixed.T @ weighted, weighted.T)


def _patterns(design: Design) -> list[Array]:
    space = compress(design, "This estimator")
    return [space.covariance(column) for column in design.full_mixing.T]


@dataclass(frozen=True, eq=False)
class _MinqueForms:
    """The matrices R V_k R, which the estimate itself does not need."""

    design: Design
    guess: Array
    fixed: bool

    @functools.cached_property
    def _dense(self) -> DenseForms:
        matrix = _precision(self.design, self.guess)[self.fixed]
        matrices = [matrix @ pattern @ matrix for pattern in _patterns(self.design)]
        outside = self.design.parameters.only(self.design.parameters.residual)
        return DenseForms.compressed(self.design, compress(self.design, "MINQUE"), matrices, outside, None)

    def covariance(self, variances: Array) -> Array:
        return self._dense.covariance(variances)

    def spectrum(self, weights: Array, variances: Array) -> tuple[Array, Array]:
        return self._dense.spectrum(weights, variances)


def minque(design: Design, prior: Variances | None = None, iterate: bool = False) -> Equations:
    """MINQUE at the prior values (all equal by default), or iterated until it returns its own prior."""
    if isinstance(iterate, str):
        raise MethodError(f"iterate must be True or False, not {iterate!r}.")
    guess = _guess(design, prior)
    return _iterated(design, guess) if iterate else _at(design, guess)


def _iterated(design: Design, guess: Array) -> Equations:
    """MINQUE again and again, at the allowed point that is nearest to its last estimate."""
    design.require_residual("Iterated MINQUE")
    for step in range(1, _MOST_STEPS + 1):
        equations = _at(design, guess)
        estimate = equations.weights @ equations.values
        if np.isnan(estimate).any():
            raise MethodError("Iterated MINQUE needs every component to be estimable. Use minque1 or reml.")
        following, is_settled = _next_guess(design, guess, estimate)
        if is_settled:
            return replace(equations, details={"iterations": step})
        if following is None:
            break
        # Half steps end the cycling that plain iteration can fall into.
        guess = following if step < 20 else (guess + following) / 2
    return replace(equations, cautions=(ConvergenceWarning("Iterated MINQUE did not settle. Use reml."),))


def _next_guess(design: Design, guess: Array, estimate: Array) -> tuple[Array | None, bool]:
    """The allowed point nearest to the estimate, and whether that is the guess again.

    There is no point if a residual variance is running to zero.
    """
    parameters = design.parameters
    is_residual = ~parameters.is_of_term
    floor = 0.1 * guess * is_residual  # the equations divide by the residual's covariance
    following = floor + parameters.truncated(estimate - floor)
    sizes = np.sqrt((guess + design.residual.guess * ~is_residual)[parameters.pairs].prod(axis=0))
    is_settled = bool(np.all(np.abs(following - guess) <= 1e-9 * sizes))
    is_lost = following[parameters.residual_variances].min(initial=1.0) < 1e-6 * design.residual.guess
    return None if is_lost else following, is_settled


def minque0(design: Design) -> Equations:
    """MINQUE with no weight on the random terms."""
    return _at(design, _equal_guess(design, 0.0))


def minque1(design: Design) -> Equations:
    """MINQUE with equal weights."""
    return _at(design, _equal_guess(design))


def bque(design: Design, prior: Variances | None = None, mean: float = 0.0) -> Equations:
    """The best quadratic unbiased estimator at the prior values, when the mean is known."""
    if design.fixed.rank > design.fixed.has_constant:
        raise MethodError("bque takes the mean as known, so it allows no other fixed effect. Use minque.")
    if not isinstance(mean, numbers.Real) or not np.isfinite(mean):
        raise MethodError(f"mean must be a finite number, not {mean!r}.")
    caution = EstimateWarning(
        f"bque takes the mean to be exactly {mean:g}; any error in that inflates the estimates."
    )
    return replace(_at(design, _guess(design, prior), mean), cautions=(caution,))


def minqe(design: Design, prior: Variances | None = None) -> Equations:
    """Rao and Chaubey's estimator w_k^2 u_k / d_k: never negative, and biased towards the prior."""
    guess = _guess(design, prior)
    ratios = guess / guess[design.parameters.residual]
    levels = design.parameters.join(design.sizes, design.n) * quantities_of(design).weights
    caution = EstimateWarning(
        "minqe is biased towards its prior values; a prior of 0 gives an estimate of 0."
    )
    return replace(_at(design, guess), cautions=(caution,), biased_weights=np.diag(ratios**2 / levels))


def lamotte(
    design: Design,
    variant: str = "C4",
    prior: Variances | None = None,
    beta: Mapping[str, float] | Sequence[float] | None = None,
) -> Equations:
    """LaMotte's (1973) least mean squared error at guessed variances and, in C0 and C3, fixed effects."""
    check_choice("variant", variant, ("C0", "C1", "C2", "C3", "C4"))
    equations = _lamotte(design, variant, _guess(design, prior), beta)
    if beta is None or variant in ("C0", "C3"):
        return equations
    unused = EstimateWarning(f"The variant {variant} does not use beta; only C0 and C3 do.")
    return replace(equations, cautions=(*equations.cautions, unused))


def _lamotte(design: Design, variant: str, guess: Array, beta: Any) -> Equations:
    if variant == "C4":
        return _at(design, guess)
    space, (inverse, residual) = compress(design, "lamotte"), _precision(design, guess)
    residual_guess = guess[design.parameters.residual]
    uses_mean = variant in ("C0", "C3")
    response = space.rotate(design.response(centred=False) if uses_mean else design.y)
    fitted = response - space.rotate(design.y)
    guessed = fitted if beta is None else space.rotate(_guessed_mean(design, beta))
    direction = inverse @ guessed
    theta, outer = guessed @ direction, np.outer(direction, direction)
    if variant == "C3":
        rest = inverse - residual - outer / (1 + theta)
        halves = [residual @ pattern for pattern in _patterns(design)]
        matrices = [half @ (residual + rest) + rest @ half.T for half in halves]
        outside = design.parameters.join(0.0, 1 / residual_guess**2)
    elif variant == "C0":
        divisor = theta**2 + (design.n + 2) * (2 * theta + 1)
        matrices = [((2 * theta + 1) * inverse - outer) / divisor]
        outside = np.array([(2 * theta + 1) / divisor / residual_guess])
    else:
        divisor = design.n - design.fixed.rank + 2
        matrices, outside = [residual / divisor], np.array([1 / divisor / residual_guess])

    joint = DenseForms.compressed(design, space, matrices, outside, fitted if uses_mean else None)
    leftover = design.y - space.columns @ (space.weights @ space.rotate(design.y))
    values = np.array([response @ matrix @ response for matrix in matrices])
    values += outside * (leftover @ leftover + design.residual.pure_ss)
    coefficients = np.array(
        [[np.vdot(matrix, pattern) for matrix in matrices] for pattern in _patterns(design)]
    ).T
    coefficients[:, design.parameters.residual] += outside * (design.n - space.size)
    if variant == "C3":
        return Equations(design, values, coefficients, joint)
    caution = EstimateWarning(
        f"In LaMotte's class {variant} the data only rescale the prior values: the ratios and shares are "
        "those of the guess."
    )
    return Equations(design, values, coefficients, joint, {}, (caution,), guess[:, None])


def _guessed_mean(design: Design, beta: Any) -> Array:
    fixed = design.fixed
    try:
        values = np.array(
            [beta[name] for name in fixed.names] if hasattr(beta, "keys") else beta, dtype=float
        )
    except (KeyError, TypeError, ValueError):
        values = np.array([np.nan])
    if values.size != fixed.rank or not np.isfinite(values).all():
        raise MethodError(f"beta needs one number for each of: {listing(fixed.names)}.")
    values = values.ravel() / design.scale
    return fixed.raw[:, fixed.kept] @ values + design.ones * (fixed.centres[fixed.kept] @ values)
