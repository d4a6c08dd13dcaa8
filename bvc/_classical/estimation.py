"""Run a classical method, and say in words what is special about its estimates."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import optimize

from bvc._classical import methods
from bvc._classical.boundary import boundary_cautions, negative_cautions
from bvc._classical.estimates import AtMaximum, ByMoments
from bvc._classical.fit import Fit
from bvc._classical.maximise.descent import Optimum
from bvc._classical.maximise.starts import doubtful_places
from bvc._classical.moments.equations import Equations
from bvc._design.formula.parts import Product, quoted
from bvc._design.record import Design
from bvc._likelihood.assembly import dense_order
from bvc._support.arrays import Array
from bvc._support.errors import (
    BvcError,
    BvcWarning,
    ConvergenceWarning,
    EstimateWarning,
    MethodError,
    check_choice,
    listing,
    unknown,
)
from bvc._support.threads import blas_for


def estimate(design: Design, method: str, negative: str, options: dict[str, Any]) -> Fit:
    """Fit by the named method."""
    check_choice("method", method, methods.METHODS)
    check_choice("negative", negative, methods.NEGATIVE_CHOICES)
    if method in methods.LIKELIHOODS:
        for option in options.keys() - {"quadrature"}:
            raise BvcError(
                unknown(f"option for {method}:", option, ["quadrature"] * bool(design.formula.family))
            )
        with blas_for(dense_order(design)):
            return _likelihood_fit(design, method, options.get("quadrature"))
    with blas_for(dense_order(design)):
        equations = methods.equations(design, method, **options)
    raw = equations.weights @ equations.values
    if design.residual.is_zero:
        raw[np.abs(raw) < 1e-11] = 0.0
    names = np.array(design.parameters.names)
    cautions = [*_without_random_terms(design), *equations.cautions]
    if np.isnan(raw).any():
        cautions.append(
            EstimateWarning(
                f"{method} cannot estimate {listing(names[np.isnan(raw)])} in this layout: its sums of "
                "squares do not separate these components. reml and minque1 use more of the data."
            )
        )
    final, allowed = raw, design.parameters.truncated(raw)
    if not np.array_equal(allowed, raw, equal_nan=True):
        if negative != "keep":
            final = allowed if negative == "truncate" else _project(equations)
        cautions += negative_cautions(design, raw, method, negative)
    return Fit(ByMoments(equations, method, final, raw), tuple(cautions))


def _without_random_terms(design: Design) -> list[BvcWarning]:
    """R's VCA takes every term of y ~ site/day as random, and its users expect the same here."""
    plain = [term for term in design.formula.fixed if all(part.expression.head == "column" for part in term)]
    if design.terms or not design.has_mean_squares or not plain:
        return []
    # A number that has no main effect, as day in site/day, most likely labels levels too.
    slopes = {term[0] for term in plain if len(term) == 1}.intersection(design.coding.binding.covariates)
    groupings = [term for term in plain if not slopes.intersection(term)] or plain

    def written(term: Product) -> str:
        names = [
            part.name if part.expression.head != "column" else quoted(part.expression.value) for part in term
        ]
        if term in groupings:
            return f"(1|{':'.join(names)})"
        return ":".join(
            f"C({name})" if part.as_factor else name for part, name in zip(term, names, strict=True)
        )

    formula = f"{design.formula.text.partition('~')[0]}~ {' + '.join(map(written, design.formula.fixed))}"
    text = (
        "The formula has no random term, so every term is fixed and the total is only the residual variance. "
        f"For the components of these terms, write {formula}."
    )
    return [EstimateWarning(text)]


def _project(equations: Equations) -> Array:
    """Khattree's least-squares solution of the equations among variances that are not negative."""
    if np.isnan(equations.weights).any():
        raise MethodError("Khattree's projection needs every component estimable. Use negative='truncate'.")
    parameters = equations.design.parameters
    if parameters.matrices:
        raise MethodError("Khattree's projection does not apply to covariances. Use negative='truncate'.")
    count = parameters.estimated
    known, coefficients = equations.values[count:], equations.coefficients[:count, :count]
    values = equations.values[:count] - equations.coefficients[:count, count:] @ known
    lengths = np.linalg.norm(coefficients, axis=0)
    return np.append(optimize.nnls(coefficients / lengths, values)[0] / lengths, known)


def _likelihood_fit(design: Design, method: str, quadrature: int | None) -> Fit:
    likelihood, optimum = methods.optimum(design, method, quadrature)
    cautions = _without_random_terms(design)
    if method == "reml" and quadrature == 1:
        text = "quadrature=1 gives glmer's fit, which has no REML. Ask for ml to avoid this note."
        cautions.append(EstimateWarning(text))
    elif method == "reml" and design.terms and design.fixed.rank and not likelihood.is_reml:
        text = "The levels all but separate the outcomes, so REML has no maximum. This is ML."
        cautions.append(EstimateWarning(text))
    method, name = ("reml", "REML") if likelihood.is_reml else ("ml", "ML")
    cautions += [*boundary_cautions(design, optimum.variances, name), *likelihood.cautions(optimum.values)]
    if not optimum.converged:
        text = f"{name} did not converge, so these estimates may be wrong. Use the posterior."
        cautions.append(ConvergenceWarning(text))
    cautions += map(EstimateWarning, _other_peaks(design, optimum, name))
    return Fit(AtMaximum(likelihood, optimum, method, quadrature), tuple(cautions))


def _other_peaks(design: Design, optimum: Optimum, name: str) -> Iterator[str]:
    may_be_singular = design.parameters.matrices or design.formula.residual_by
    if may_be_singular and not design.groups.has_spare_rows.all() and doubtful_places(design):
        yield (
            "The terms have so many effects that they could fit the rows exactly, and few levels. The "
            f"{name} likelihood may then have higher peaks where a residual variance is near zero. Use a "
            "simpler model, or the posterior."
        )
    if optimum.has_spike:
        yield (
            f"The matrix of related levels is singular, so the {name} likelihood also has a spike where the "
            "residual variance is zero. That says nothing about the data, and this is the highest other "
            "peak." + " reml has no such spike." * (name == "ML")
        )
    if optimum.rivals and (gap := optimum.rivals[0].deviance - optimum.deviance) < 4:
        yield (
            f"The {name} likelihood has another peak, only {gap / 2:.2g} lower in log-likelihood. This is "
            "the highest one found; other software may stop at the other."
        )
