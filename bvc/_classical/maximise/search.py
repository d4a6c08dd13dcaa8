"""The search for the highest peak, from several starts."""

from __future__ import annotations

import contextlib
from dataclasses import replace

import numpy as np

from bvc._classical.maximise.cone import Cone
from bvc._classical.maximise.descent import Optimum, descend
from bvc._classical.maximise.starts import corners
from bvc._likelihood.objective import Likelihood
from bvc._likelihood.projection import LEAST_RESIDUAL
from bvc._support.arrays import Array
from bvc._support.errors import MethodError, listing

_MOST_REFINEMENTS = 4
_SPIKE = 0.5  # the deviance's slope in the log of a residual variance; it is 1 for each singular direction


def maximum_of(likelihood: Likelihood) -> tuple[Likelihood, Optimum]:
    """`highest_peak`, and the likelihood that has it. That takes more probes where its own prove too few."""
    best = highest_peak(likelihood)
    for _ in range(_MOST_REFINEMENTS):
        if (refined := likelihood.refined(best.values)) is likelihood:
            break
        likelihood, cone = refined, Cone.of(refined)
        start = np.append(cone.nearest(best.values[: cone.parameters]), best.values[cone.parameters :])
        best = _finished(likelihood, cone, descend(likelihood, cone, start))
    return likelihood, best


def highest_peak(likelihood: Likelihood, zero: int | None = None) -> Optimum:
    """The maximum, with the formula's variance or covariance at the place `zero` held at 0."""
    design, cone = likelihood.design, Cone.of(likelihood)
    if design.confounded:
        raise MethodError(
            f"The likelihood cannot tell apart the variances of {listing(design.confounded)}. "
            "Remove one of these terms."
        )
    if zero is None:
        best = _highest_in(likelihood, cone)
    elif design.parameters.is_variance[zero]:
        best = _highest_in(likelihood, cone.without(design.to_formula[zero]))
    else:
        best = _without_covariance(likelihood, cone, zero)
    return _finished(likelihood, cone, best)


def _finished(likelihood: Likelihood, cone: Cone, best: Optimum) -> Optimum:
    lowered, deviance = cone.lowered(best.values), best.deviance
    if best.gradient is not None:
        deviance += best.gradient @ (lowered - best.values)
    return replace(best, values=lowered, deviance=deviance, variances=likelihood.parameters(lowered))


def at_variances(likelihood: Likelihood, variances: Array) -> Optimum:
    """The maximum in the reals alone."""
    held = replace(Cone.of(likelihood), alone=np.empty(0, dtype=int), matrices=(), bases=(), held=variances)
    return descend(likelihood, held, likelihood.start(variances))


def _highest_in(likelihood: Likelihood, cone: Cone) -> Optimum:
    try:
        peaks = [descend(likelihood, cone, likelihood.start(cone.nearest(likelihood.rough)))]
    except np.linalg.LinAlgError:
        name = likelihood.design.formula.response.name
        raise MethodError(f"The likelihood of {name} cannot be computed. Use the posterior.") from None
    others = (*likelihood.rival_starts, *corners(likelihood, peaks[0].values[: cone.parameters]))
    for variances in {cone.nearest(each).tobytes(): each for each in others}.values():
        with contextlib.suppress(np.linalg.LinAlgError):
            peaks.append(descend(likelihood, cone, likelihood.start(cone.nearest(variances)), known=peaks))
    regular = _without_spikes(likelihood, cone, peaks) if likelihood.design.formula.related else peaks
    best = min(regular, key=lambda optimum: optimum.deviance + 1e-7 * (not optimum.converged))
    rivals = {round(o.deviance, 4): o for o in regular if o.converged and o.deviance > best.deviance + 1e-3}
    return replace(
        best, rivals=tuple(rivals[key] for key in sorted(rivals)), has_spike=len(regular) < len(peaks)
    )


def _without_spikes(likelihood: Likelihood, cone: Cone, peaks: list[Optimum]) -> list[Optimum]:
    """Leave out the searches that ran into a singular V, where the likelihood is infinite and says nothing.

    Centred markers do that to ML: their matrix has no variance along the mean, which X fits exactly.
    """
    design, places = likelihood.design, likelihood.design.parameters.residual_variances
    if not cone.floors.any():
        return peaks
    slopes = np.array([0.0 if each.gradient is None else each.gradient[places].sum() for each in peaks])
    # A matrix that is singular but for rounding gives a finite spike, which is as empty.
    is_steep = slopes > (_SPIKE / LEAST_RESIDUAL if likelihood.is_reml else 1e3 + 10 * design.n)
    if not is_steep.all():
        return [each for each, steep in zip(peaks, is_steep, strict=True) if not steep]
    if slopes.min() < _SPIKE / LEAST_RESIDUAL:
        return peaks
    remedy = "Check for duplicated rows, or use the posterior." if likelihood.is_reml else "Use reml."
    raise MethodError(
        f"The {'REML' if likelihood.is_reml else 'ML'} likelihood has no maximum: the matrix of related "
        "levels is singular, and the likelihood rises without limit as the residual variance falls to zero. "
        f"{remedy}"
    )


def _without_covariance(likelihood: Likelihood, cone: Cone, place: int) -> Optimum:
    """Ever larger penalties on the covariance lead there."""
    design, peaks = likelihood.design, []
    best = cone.nearest(_highest_in(likelihood, cone).values[: cone.parameters])
    to_formula = design.to_formula
    first = np.where(
        design.parameters.is_variance, np.maximum(likelihood.rough, 0.01 * design.residual.guess), 0.0
    )
    unit = np.sqrt(to_formula[design.parameters.pairs[:, place]] @ first).prod()
    form = np.pad(to_formula[place] / unit, (0, likelihood.reals))
    for variances in (best, first, *corners(likelihood, best)):
        with contextlib.suppress(np.linalg.LinAlgError):
            start = likelihood.start(cone.nearest(variances))
            for width in (1e-1, 1e-2, 1e-3, 1e-5):
                start = (optimum := descend(likelihood, cone, start, penalty=form / width)).values
            peaks.append(optimum)
    return min(peaks, key=lambda optimum: optimum.deviance + 1e-5 * (not optimum.converged))
