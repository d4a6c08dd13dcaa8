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

from bvc._bayes.priors.density import Density
from bvc._bayes.pymc.marginal import Marginal
from bvc._design.record import Design
from bvc._likelihood.system import CoefficientRows
from bvc._support.arrays import Array, dense

Draw = Callable[[np.random.Generator, tuple[int, ...]], Array]


def variances(
    design: Design, density: Density, start: Array, integrated: Marginal | None, is_proper: bool
) -> Any:
    """The scaled variances, from the free variable `log_variance`."""

    def log_prior(free: Any) -> Any:
        scaled = start * pt.exp(free)
        if integrated and density.is_reference:
            return integrated.log_reference(scaled) + free.sum(axis=-1)
        return density.of_summands(scaled, pt.log) + free.sum(axis=-1)

    def draw(rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        return np.log(density.draw(design.parameters, rng, size) / start)

    if is_proper:
        return start * pt.exp(_distribution("log_variance", "component", len(start), log_prior, draw))
    free = pm.Flat("log_variance", dims="component")
    pm.Potential("prior", log_prior(free))
    return start * pt.exp(free)


def coefficients(design: Design, prior: CoefficientRows | None, is_proper: bool) -> Any:
    """The coefficients on X, from the free variable `z_beta`."""
    whitener = dense(design.fixed.whitener)
    if prior is None:
        return whitener @ pm.Flat("z_beta", dims="coef")
    # Each variable is scaled by what the rows and the prior together say of it.
    information = np.eye(len(whitener)) + dense(prior.rows @ whitener).T @ dense(prior.rows @ whitener)
    whitener = whitener @ np.linalg.inv(np.linalg.cholesky(information)).T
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
