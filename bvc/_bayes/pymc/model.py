"""A design and a prior as a PyMC model."""

from __future__ import annotations

from typing import Any

import numpy as np

from bvc._bayes.priors.density import Density
from bvc._bayes.results.arviz_bridge import arviz
from bvc._bayes.results.outcome import effect_names, escaped
from bvc._bayes.samplers.modes import can_search, find_modes, other_starts, that_matter, unweighed_caution
from bvc._design.covariance import SumToZero
from bvc._design.fixed_part import indicator_columns
from bvc._design.record import Design
from bvc._likelihood.deviance import Likelihood
from bvc._likelihood.start import rough_variances
from bvc._support.arrays import Array, dense, group_rows
from bvc._support.errors import BvcWarning

arviz()  # before PyMC imports it, so that its notice on import is filtered

import pymc as pm  # noqa: E402
import pytensor.tensor as pt  # noqa: E402

from bvc._bayes.pymc import priors  # noqa: E402
from bvc._bayes.pymc.marginal import Marginal  # noqa: E402

# A term is centred when the data on a typical level outweigh its prior this many times.
_CENTRED_FROM = 2.0


def start_of(design: Design, density: Density) -> tuple[Array, tuple[BvcWarning, ...]]:
    """The variances to start from, and a caution if NUTS may not weigh the posterior's modes."""
    likelihood = Likelihood(design, True, density.coefficients)
    if not (starts := other_starts(likelihood, density)):
        return rough_variances(design), ()
    if not can_search(likelihood):
        return rough_variances(design), (unweighed_caution(design, None, ""),)
    modes = that_matter(find_modes(likelihood, density, starts))
    cautions = (
        [unweighed_caution(design, modes, "method='gibbs' moves between them.")] if len(modes) > 1 else []
    )
    return design.parameters.constrain(modes[0].centre), tuple(cautions)


def render(design: Design, density: Density, start: Array, marginal: bool, by_row: bool = True) -> Any:
    """The free variables are in scaled units and are zero at `start`; the named quantities are the user's.

    Without `by_row` the likelihood is written on the cell means, which gives the same posterior faster.
    """
    parameters, quantities, prior = design.parameters, design.quantities, density.coefficients
    coords = {"component": parameters.names, "term": parameters.term_names, "coef": design.fixed.names}
    integrated = Marginal(design) if marginal or density.is_reference else None
    is_proper = bool(density.laws) and prior is not None and len(prior.places) == design.fixed.rank
    is_proper &= not marginal  # that form draws beta given the data, so it has no prior predictive
    with pm.Model(coords={dim: labels for dim, labels in coords.items() if labels}) as model:
        scaled = priors.variances(design, density, start, integrated, is_proper)
        total, residual = scaled @ quantities.weights, scaled[parameters.residual]
        pm.Deterministic("variance", parameters.to_user(scaled), dims="component")
        pm.Deterministic("share", scaled * quantities.weights / total, dims="component")
        pm.Deterministic("ratio", scaled[parameters.terms] / residual, dims="term")
        pm.Deterministic("icc", quantities.covariances @ scaled / total, dims="term")
        if integrated and marginal:
            log_likelihood = integrated.log_likelihood(scaled)
            if design.fixed.rank:
                beta, log_evidence = integrated.coefficients(scaled, pm.Normal("z_beta", dims="coef"), prior)
                log_likelihood += log_evidence
                _name_coefficients(design, beta)
            pm.Potential("likelihood", log_likelihood)
            return model
        effects = [
            _effects(
                design, index, pt.sqrt(scaled[parameters.of_term(index)]), _is_centred(design, start, index)
            )
            for index in range(len(design.terms))
        ]
        beta, named = pt.zeros(0), pt.zeros(0)
        if design.fixed.rank:
            beta = priors.coefficients(design, prior, is_proper)
            named = _name_coefficients(design, beta)
        if by_row and design.rows is not None:
            _observe_rows(design, named, effects, pt.sqrt(residual))
        else:
            _observe_cells(design, beta, effects, residual)
    return model


def _name_coefficients(design: Design, beta: Any) -> Any:
    values = design.fixed.offset + design.scale * dense(design.fixed.to_raw) @ (beta + design.ols)
    return pm.Deterministic("beta", values, dims="coef")


def _is_centred(design: Design, rough: Array, index: int) -> bool:
    inside = design.nested[:, index]
    noise = rough[design.parameters.residual] / np.median(design.terms[index].counts)
    noise += rough[design.parameters.terms][inside] @ (design.terms[index].size / design.sizes[inside])
    return bool(rough[design.parameters.of_term(index)] >= _CENTRED_FROM * noise)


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
