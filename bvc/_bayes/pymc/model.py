"""A design and a prior as a PyMC model."""

from __future__ import annotations

from typing import Any

import numpy as np

from bvc._bayes.priors.density import Density
from bvc._bayes.results.arviz_bridge import arviz
from bvc._bayes.results.outcome import effect_names, escaped
from bvc._design.covariance import SumToZero
from bvc._design.fixed_part import indicator_columns
from bvc._design.record import Design
from bvc._likelihood.start import rough_variances
from bvc._support.arrays import Array, dense, group_rows

arviz()  # before PyMC imports it, so that its notice on import is filtered

import pymc as pm  # noqa: E402
import pytensor.tensor as pt  # noqa: E402

from bvc._bayes.pymc.marginal import Marginal  # noqa: E402

# A term is centred when the data on a typical level outweigh its prior this many times.
_CENTRED_FROM = 2.0


def render(design: Design, density: Density, marginal: bool, by_row: bool = True) -> Any:
    """The free variables are in scaled units and start at zero; the named quantities are in the user's.

    Without `by_row` the likelihood is written on the cell means, which gives the same posterior faster.
    """
    components, rough, quantities = design.components, rough_variances(design), design.quantities
    coords = {"component": components, "term": components[:-1], "coef": design.fixed.names}
    integrated = Marginal(design) if marginal or density.is_reference else None
    with pm.Model(coords={dim: labels for dim, labels in coords.items() if labels}) as model:
        log_variance = pm.Flat("log_variance", dims="component")
        scaled = rough * pt.exp(log_variance)
        if integrated and density.is_reference:
            log_prior = integrated.log_reference(scaled)
        else:
            log_prior = density.of_summands(scaled, pt.log)
        pm.Potential("prior", log_prior + log_variance.sum())
        total = scaled @ quantities.weights
        pm.Deterministic("variance", scaled * design.scale**2, dims="component")
        pm.Deterministic("share", scaled * quantities.weights / total, dims="component")
        pm.Deterministic("ratio", scaled[:-1] / scaled[-1], dims="term")
        pm.Deterministic("icc", quantities.covariances @ scaled / total, dims="term")
        if integrated and marginal:
            pm.Potential("likelihood", integrated.log_likelihood(scaled))
            if design.fixed.rank:
                _name_coefficients(design, integrated.coefficients(scaled, pm.Normal("z_beta", dims="coef")))
            return model
        centred = [_is_centred(design, rough, index) for index in range(len(design.terms))]
        effects = [
            _effects(design, index, pt.sqrt(scaled[index]), flag) for index, flag in enumerate(centred)
        ]
        beta, named = pt.zeros(0), pt.zeros(0)
        if design.fixed.rank:
            beta = design.fixed.whitener @ pm.Flat("z_beta", dims="coef")
            named = _name_coefficients(design, beta)
        if by_row and design.rows is not None:
            _observe_rows(design, named, effects, pt.sqrt(scaled[-1]))
        else:
            _observe_cells(design, beta, effects, scaled[-1])
    return model


def _name_coefficients(design: Design, beta: Any) -> Any:
    values = design.fixed.offset + design.scale * design.fixed.to_raw @ (beta + design.ols)
    return pm.Deterministic("beta", values, dims="coef")


def _is_centred(design: Design, rough: Array, index: int) -> bool:
    inside = design.nested[:, index]
    noise = rough[-1] / np.median(design.terms[index].counts)
    noise += rough[:-1][inside] @ (design.terms[index].size / design.sizes[inside])
    return bool(rough[index] >= _CENTRED_FROM * noise)


def _effects(design: Design, index: int, sd: Any, centred: bool) -> Any:
    """One term's effects in scaled units."""
    term = design.terms[index]
    variable, dim = effect_names(term.name)
    pm.modelcontext(None).add_coord(dim, design.level_labels(term))
    name, sigma = f"{'centred' if centred else 'noncentred'}_{escaped(term.name)}", sd if centred else 1.0
    if isinstance(term.among, SumToZero):
        shape, places = term.among.shape, term.among.places
        values = pm.ZeroSumNormal(name, sigma, n_zerosum_axes=len(shape) - 1, shape=shape).ravel()[places]
    else:
        values = pm.Normal(name, 0.0, sigma, dims=dim)
    values = values if centred else values * sd
    pm.Deterministic(variable, values * design.scale, dims=dim)
    return values


def _fixed_mean(design: Design, beta: Any, cell: Array, covariates: Array) -> Any:
    """X beta, with the factors' part computed once for each combination of their levels."""
    factors = [design.factors[part.expression.value] for part in design.coding.factors]
    sizes = [len(factor.labels) for factor in factors]
    combination, members = group_rows([factor.codes for factor in factors], sizes, len(design.counts))
    codes = {name: factor.codes[members] for name, factor in design.factors.items()}
    patterns = dense(indicator_columns(design.coding, codes, len(members), design.fixed.contrasts)[1])
    kept = design.fixed.kept
    plain, sloped = np.flatnonzero(kept < patterns.shape[1]), np.flatnonzero(kept >= patterns.shape[1])
    mean = pt.zeros(len(cell))
    if len(plain):
        mean += (patterns[:, kept[plain]] @ beta[plain])[combination[cell]]
    if len(sloped):
        mean += covariates[:, kept[sloped] - patterns.shape[1]] @ beta[sloped]
    return mean


def _observe_rows(design: Design, beta: Any, effects: list[Any], sd: Any) -> None:
    assert design.rows is not None
    rows = design.rows
    mean = _fixed_mean(design, beta, rows.cell, rows.covariates)
    for term, values in zip(design.terms, effects, strict=True):
        mean += design.scale * values[term.codes[rows.cell]]
    pm.modelcontext(None).add_coord("observation", range(design.n))
    pm.Normal("y", mean, design.scale * sd, observed=rows.response, dims="observation")


def _observe_cells(design: Design, beta: Any, effects: list[Any], variance: Any) -> None:
    cells, squares = len(design.counts), design.residual.pure_ss
    roots, basis = design.ones[:cells], dense(design.fixed.basis)
    mean = sum(values[term.codes] for term, values in zip(design.terms, effects, strict=True))
    if design.fixed.rank:
        mean += (basis[:cells] / roots[:, None]) @ (beta + design.ols)
    if len(design.y) > cells:
        squares += pt.sum((design.y[cells:] - basis[cells:] @ beta) ** 2)
    observed = design.shift + design.scale * design.response()[:cells] / roots
    pm.modelcontext(None).add_coord("cell", range(cells))
    sd = design.scale * pt.sqrt(variance) / roots
    pm.Normal("y", design.shift + design.scale * mean, sd, observed=observed, dims="cell")
    pm.Potential("within_cells", -0.5 * ((design.n - cells) * pt.log(variance) + squares / variance))
