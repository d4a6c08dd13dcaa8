"""The free variables of the variances and the coefficients, with their priors.

If all priors are proper they are distributions, which PyMC can draw from. Otherwise the variables are flat
and the priors are potentials.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bvc._bayes.pymc.coordinates import Coordinates
from bvc._design.record import Design
from bvc._likelihood.system import CoefficientRows
from bvc._support.arrays import Array, dense

Draw = Callable[[np.random.Generator, tuple[int, ...]], Array]


def variances(coordinates: Coordinates, log_reference: Callable[[Any], Any] | None, is_proper: bool) -> Any:
    """The working parameters in scaled units. `log_reference` gives the density of `Reference()` at them."""
    parameters, dim = coordinates.parameters, "component"
    if not parameters.estimated:
        return pt.as_tensor(coordinates.start)
    if parameters.matrices:
        pm.modelcontext(None).add_coord(dim := "parameter", parameters.names[: parameters.estimated])

    def log_prior(free: Any) -> Any:
        log_density = (
            log_reference(coordinates.working(free)) if log_reference else coordinates.log_prior(free)
        )
        return log_density + coordinates.log_jacobian(free)

    if is_proper:
        free = _distribution(coordinates.name, dim, parameters.estimated, log_prior, coordinates.draw)
    else:
        free = pm.Flat(coordinates.name, dims=dim)
        pm.Potential("prior", log_prior(free))
    return coordinates.working(free)


def informed_whitener(design: Design, prior: CoefficientRows | None) -> Array:
    """It scales each direction of the coefficients by what the rows and the prior together say of it."""
    whitener = dense(design.fixed.whitener)
    if prior is None:
        return whitener
    information = np.eye(len(whitener)) + dense(prior.rows @ whitener).T @ dense(prior.rows @ whitener)
    return whitener @ np.linalg.inv(np.linalg.cholesky(information)).T


def coefficients(design: Design, prior: CoefficientRows | None, is_proper: bool) -> Any:
    """The coefficients on X, from the free variable `z_beta`."""
    whitener = informed_whitener(design, prior)
    if prior is None:
        return whitener @ pm.Flat("z_beta", dims="coef")
    rows, values = prior.rows @ whitener, prior.values

    def log_prior(free: Any) -> Any:
        return -0.5 * ((pt.dot(free, rows.T) - values) ** 2).sum(axis=-1)

    def draw(rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        return np.linalg.solve(rows, values[:, None] + rng.standard_normal((*size, len(values), 1)))[..., 0]

    if is_proper:
        return prior.centre + whitener @ _distribution("z_beta", "coef", len(whitener), log_prior, draw)
    free = pm.Flat("z_beta", dims="coef")
    pm.Potential("fixed_prior", log_prior(free))
    return prior.centre + whitener @ free


def _distribution(name: str, dim: str, length: int, log_density: Callable[[Any], Any], draw: Draw) -> Any:
    """A vector with this log density, up to a constant, which starts at zero."""
    return pm.CustomDist(
        name,
        np.zeros(length),
        logp=lambda value, _: log_density(value),
        random=lambda _, rng=None, size=None: draw(rng, tuple(() if size is None else size)),
        support_point=lambda value, *_: pt.zeros_like(value),
        signature="(n)->(n)",
        dims=dim,
    )
