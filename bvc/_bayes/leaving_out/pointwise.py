"""ArviZ's `log_likelihood`: each row's density given the other rows and a draw of the variances."""

from __future__ import annotations

import itertools
import math
from typing import TYPE_CHECKING

import numpy as np

from bvc._bayes.leaving_out.conditionals import Conditionals
from bvc._bayes.leaving_out.draws import compressed, coordinates
from bvc._bayes.leaving_out.folds import folds_of, sole_support_text, sole_supports
from bvc._bayes.leaving_out.jacobian import log_jacobians, no_density_text
from bvc._bayes.leaving_out.reweighting import scaled_draws
from bvc._support.arrays import Array
from bvc._support.errors import EstimateWarning, MethodError, emit
from bvc._support.interrupts import interruptible
from bvc._support.threads import serial_blas

if TYPE_CHECKING:
    from bvc._bayes.results.backing import Live

# What a posterior spends on it without being asked. Work is in nanoseconds, by operation counts.
_USUAL_NUMBERS, _USUAL_WORK, _USUAL_UNKNOWNS = 10_000_000, 1.5e9, 1500
_QUICK = 1e8
_MOST_TERMS, _HIGHEST_DEGREE, _DRAWS_A_TERM = 130, 14, 4
# The root mean square of a polynomial's error in a row's log density.
_LARGEST_ERROR = 0.01


def log_likelihood(live: Live, is_asked: bool) -> Array | None:
    """(chains, draws, rows). Unless it `is_asked` for, None where it would be large, slow or incomplete."""
    design, (chains, draws, _) = live.design, live.outcome.variances.shape
    if not is_asked:
        unknowns = design.fixed.rank + sum(
            len(t.related.used) for t in design.terms if t.related and t.among.is_dense
        )
        if (
            design.rows is None
            or chains * draws * len(design.rows.cell) > _USUAL_NUMBERS
            or unknowns > _USUAL_UNKNOWNS
        ):
            return None
    folds, prior, jacobians = folds_of(design, None), live.density.coefficients, log_jacobians(design)
    with interruptible(), serial_blas(), np.errstate(all="ignore"):
        supports = sole_supports(design, prior, folds)
        causes = [sole_support_text(folds, supports)] if supports else []
        causes += [no_density_text(design, np.isnan(jacobians))] if np.isnan(jacobians).any() else []
        if causes and not is_asked:
            return None
        variances, most_work = scaled_draws(live), np.inf if is_asked else _USUAL_WORK
        try:
            conditionals = Conditionals(design, prior, folds, False, skipped=list(supports))
            conditionals.most_work = most_work
            values = _at_every_draw(conditionals, variances, most_work)
        except MethodError:
            if is_asked:
                raise
            return None
        if values is None or not (is_asked or np.isfinite(values).all()):
            return None
        values += conditionals.corrections(variances)
    emit(EstimateWarning(f"log_likelihood is NaN for some rows. {cause}") for cause in causes)
    values += jacobians[:, None]
    return values.T.reshape(chains, draws, -1)


def _at_every_draw(conditionals: Conditionals, variances: Array, most_work: float) -> Array | None:
    """(rows, S). Where that is slow, a polynomial through some of the draws gives the rest, if it fits."""
    points, work = coordinates(conditionals.design.parameters, variances), conditionals.cost * len(variances)
    size = points.shape[1]
    if not size:
        return conditionals.at(variances[:1]).log_densities.repeat(len(variances), axis=1)
    degree = max(k for k in range(_HIGHEST_DEGREE + 1) if math.comb(size + k, k) <= _MOST_TERMS)
    count = _DRAWS_A_TERM * math.comb(size + degree, degree)
    if work > _QUICK and degree > 1 and 3 * count < len(variances) and conditionals.cost * count < most_work:
        chosen, polynomials = compressed(points, count)[0], _polynomials(points, degree)
        exact = conditionals.at(variances[chosen]).log_densities
        inverse = np.linalg.pinv(polynomials[chosen], 1e-12)
        values = exact @ inverse.T @ polynomials.T
        # A polynomial is not trusted where it would extrapolate.
        leverages = ((polynomials @ inverse) ** 2).sum(axis=1)
        is_inner = leverages[chosen] < 0.5
        errors = (values[:, chosen] - exact)[:, is_inner] / (1 - leverages[chosen][is_inner])
        errors = np.delete(np.sqrt((errors**2).mean(axis=1)), conditionals.skipped)
        if errors.max() < _LARGEST_ERROR:
            outer = np.setdiff1d(np.flatnonzero(leverages > 1), chosen)
            values[:, chosen], values[:, outer] = exact, conditionals.at(variances[outer]).log_densities
            return values
    return conditionals.at(variances).log_densities if work < most_work else None


def _polynomials(points: Array, degree: int) -> Array:
    """The products of Chebyshev's polynomials up to this total degree, (S, terms)."""
    scaled = 2 * (points - points.min(axis=0)) / np.ptp(points, axis=0) - 1
    singly, axes = np.polynomial.chebyshev.chebvander(scaled, degree), np.arange(points.shape[1])
    products = itertools.combinations_with_replacement(range(len(axes) + 1), degree)
    orders = (np.bincount(product, minlength=len(axes) + 1)[:-1] for product in products)
    return np.column_stack([singly[:, axes, order].prod(axis=1) for order in orders])
