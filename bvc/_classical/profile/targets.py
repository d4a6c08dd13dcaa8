"""The profile limits of a named quantity."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from bvc._classical.maximise.cone import Cone
from bvc._classical.maximise.descent import Optimum
from bvc._classical.maximise.starts import doubtful_places
from bvc._classical.profile.region import Region, Span
from bvc._classical.profile.roots import RootSurface
from bvc._likelihood.objective import Likelihood
from bvc._quantities.totals import Target
from bvc._support.arrays import Array
from bvc._support.memory import remembered

_FAINT = 1.0  # a root's coordinate, which is 1.1 where its variance is two standard errors from zero


def region_of(likelihood: Likelihood, optimum: Optimum, tail: float, normals: int = 0) -> Region:
    """That of an interval with this chance beyond each limit. It remembers its searches."""

    def region() -> Region:
        critical, cone = -float(special.ndtri(tail)), Cone.of(likelihood)
        surface = RootSurface(likelihood, cone.nearest(optimum.values), normals)
        rivals = [each for each in optimum.rivals if each.deviance < optimum.deviance + critical**2]
        peaks = [surface.point_of(cone.nearest(each.values)) for each in rivals]
        return Region(surface, critical, _arms(surface), peaks)

    return remembered(likelihood.design, ("region", likelihood.key, tail, normals), region)


def _arms(surface: RootSurface) -> Array:
    """The formula's variances that may grow far. However many its levels, so may a faint matrix's."""
    design = surface.design
    faint = [
        places
        for places in design.parameters.matrices
        if np.abs(surface.centre[places.diagonal()]).min() < _FAINT
    ]
    doubtful = [*doubtful_places(design), *faint] if surface.likelihood.is_small else []
    return design.to_formula[sorted({place for places in doubtful for place in places.diagonal()})]


def value_of(likelihood: Likelihood, target: Target, values: Array) -> Array:
    """The quantity, for the likelihood's values along the last axis."""
    parameters = likelihood.parameters(values)
    if target.on_response is None:
        return target.value(parameters)
    rows = (np.atleast_2d(parameters), np.atleast_2d(likelihood.coefficients(values)))
    return target.on_response.values(*rows).reshape(values.shape[:-1])


def span_of(region: Region, target: Target) -> Span:
    """The target must not be an SD."""
    surface, likelihood = region.surface, region.surface.likelihood

    def function(points: Array) -> Array:
        return value_of(likelihood, target, surface.values(points))

    if target.quantity == "correlation" and any(
        not region.ratio_span(row).lower for row in np.asarray(target.bottom)
    ):
        return Span(-1.0, 1.0, True)  # beside a variance of 0 it can be anything
    if target.on_response or target.bounds[0] < 0:
        return region.span(function, target.bounds, target.key)
    if target.bottom is None or target.quantity == "ratio":
        return region.ratio_span(target.top, target.bottom)
    # Near 1 a share has few digits left, and its odds have them all.
    rest = target.bottom - target.top
    odds = region.ratio_span(target.top, rest * (np.abs(rest) > 1e-13 * np.abs(target.bottom)))
    lower, upper = (end / (1 + end) if end < np.inf else 1.0 for end in (odds.lower, odds.upper))
    return replace(odds, lower=lower, upper=upper)
