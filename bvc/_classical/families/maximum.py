"""The maximum of the likelihood, and the large-sample covariance about it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np
from scipy import special

from bvc._classical.families.surface import Restriction, Surface
from bvc._classical.likelihood.newton import axes_of, minimise
from bvc._classical.likelihood.region import OfPoints, Region, slopes_of
from bvc._design.covariance import Independent
from bvc._design.record import Design
from bvc._likelihood.laplace import EffectsMode
from bvc._support.arrays import Array
from bvc._support.errors import MethodError, check_choice, check_count, listing
from bvc._support.threads import blas_for

MAX_NODES = 100
# A root that adds less than this to the deviance is zero, but for the optimiser's last step.
_NO_RISE = 1e-8


def has_one_scalar_term(design: Design) -> bool:
    """Whether the likelihood is a product of integrals in one dimension."""
    if design.parameters.estimated != 1:
        return False
    return isinstance(design.terms[0].among, Independent) and not design.terms[0].is_overlay


def require_ml(design: Design, based_on: str | None) -> None:
    """Refuse any other likelihood."""
    check_choice("likelihood", based_on or "ml", ("ml", "reml"))
    if based_on == "reml":
        design.require_intercepts("REML", "")


def checked_nodes(design: Design, quadrature: object) -> int:
    """The option `quadrature`. One node is Laplace's approximation."""
    if quadrature is None:
        return 1
    check_count("quadrature", quadrature, 1)
    if cast(int, quadrature) > MAX_NODES:
        raise MethodError(
            f"quadrature takes at most {MAX_NODES} nodes, not {quadrature}. 25 are nearly always enough."
        )
    if quadrature != 1 and not has_one_scalar_term(design):
        raise MethodError(
            "Adaptive quadrature needs one random term, with one effect for each of its independent levels. "
            "Leave quadrature out for Laplace's approximation, or use the posterior, which has no "
            "approximation."
        )
    return int(cast(int, quadrature))


@dataclass(frozen=True, eq=False)
class Maximum:
    """The highest point of a `Surface`, with the deviance and its Hessian there."""

    surface: Surface
    point: Array
    deviance: float
    hessian: Array
    converged: bool

    @property
    def log_likelihood(self) -> float:
        """With all its constants."""
        return self.surface.rows.log_constant - self.deviance / 2

    @cached_property
    def variances(self) -> Array:
        """The working parameters, with the link's variance."""
        return self.surface.variances(self.point)

    @cached_property
    def mode(self) -> EffectsMode | None:
        """That of the random effects, if there are any."""
        return self.surface.integral(self.point, nodes=1).mode

    @property
    def eta(self) -> Array:
        """Each distinct row's, with the effects at their mode."""
        return self.surface.fixed_part(self.point) if self.mode is None else self.mode.eta

    @property
    def fitted_effects(self) -> float:
        """The degrees of freedom that the effects take from the rows: the sum of their leverages."""
        system, mode = self.surface.system, self.mode
        if system is None or mode is None:
            return 0.0
        by_weight = system.determinant_slopes(mode.factor, self.surface.root(self.point), mode.grams)[1]
        return float(by_weight @ mode.curvatures.observed)

    @cached_property
    def covariance(self) -> Array:
        """That of the point, from the observed information. A root on the boundary is held there."""
        is_inner = (self.point != 0) | ~self.surface.is_diagonal
        inner, covariance = np.ix_(is_inner, is_inner), np.zeros_like(self.hessian)
        values, axes = axes_of(self.hessian[inner])
        covariance[inner] = 2 * (axes / np.abs(values)) @ axes.T
        return covariance

    def slopes(self, function: OfPoints) -> Array:
        """The derivatives here of a cheap function of many points at once."""
        return slopes_of(function, self.surface, self.point)

    def region(self, tail: float) -> Region:
        """That of an interval with this chance beyond each limit. It remembers its searches."""
        results, key = self.surface.design.results, ("region", self.surface.nodes, tail)
        if key not in results:
            results[key] = Region(
                self.surface, self.point, self.deviance, self.hessian, -float(special.ndtri(tail))
            )
        return cast(Region, results[key])


def maximum_of(design: Design, nodes: int, restriction: Restriction | None = None) -> Maximum:
    """It is remembered, since intervals and tests ask for it many times."""
    key = ("maximum", nodes, restriction)
    if key not in design.results:
        surface = Surface(design, nodes, restriction or Restriction())
        with blas_for(surface.width):
            design.results[key] = _search(surface)
    return cast(Maximum, design.results[key])


def _search(surface: Surface) -> Maximum:
    design = surface.design
    if surface.separation.is_separated.all():
        raise MethodError(
            f"The fixed part separates the outcomes completely: {runaways_in_words(surface)}. So the "
            "likelihood has no maximum, and no row is left to say anything of a variance. Use the posterior, "
            "whose priors keep the coefficients finite."
        )
    point, deviance, hessian, converged = minimise(surface, surface.start, surface.step_sizes)
    if not np.isfinite(deviance):
        raise MethodError(
            f"The likelihood of {design.formula.response.name} cannot be computed. Use the posterior."
        )
    is_tiny = point**2 * np.abs(hessian.diagonal()) < _NO_RISE
    is_tiny[surface.roots :] = False
    if is_tiny.any() and (at_zero := surface(point * ~is_tiny)[0]) < deviance + 10 * _NO_RISE:
        point, deviance = point * ~is_tiny, at_zero
    return Maximum(surface, point, deviance, hessian, converged)


def runaways_in_words(surface: Surface) -> str:
    """Which coefficients run off, and where to."""
    names, signs = np.array(surface.design.fixed.names), surface.runaways
    parts = []
    for own, one, several in (
        (signs > 0, "runs off to +infinity", "run off to +infinity"),
        (signs < 0, "runs off to -infinity", "run off to -infinity"),
        (np.isnan(signs), "is not determined", "are not determined"),
    ):
        if own.any():
            is_plural = own.sum() > 1
            parts.append(
                f"the coefficient{'s' * int(is_plural)} of {listing(names[own], 6)} "
                f"{several if is_plural else one}"
            )
    return "; ".join(parts)
