"""The table of BLUPs, with limits that allow for the estimated variances.

Given the variances, an effect is normal about its BLUP with the prediction error variance. With few levels
that alone covers far too seldom, and has no width at all where a variance is estimated as zero. So the limits
are quantiles of a mixture of those normal laws, over generalised pivots of the variances.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from bvc._classical.estimates import Estimates
from bvc._classical.intervals.costs import is_profile_cheap
from bvc._classical.maximise.information import errors_and_df
from bvc._classical.moments.chi_squares import chi2_quantile
from bvc._design.record import Design
from bvc._likelihood.choice import likelihood_of
from bvc._likelihood.normal import NormalLikelihood
from bvc._likelihood.projection import projection_of
from bvc._quantities.lookup import component_index, effects_named
from bvc._quantities.totals import quantities_of
from bvc._support.arrays import Array
from bvc._support.covariances import reliabilities, root
from bvc._support.errors import MethodError

_PIVOTS, _PIVOTS_IF_COSTLY = 48, 8
_WELL_KNOWN = 0.15  # a variance's standard error over its estimate
_LEAST_RESIDUAL = 0.05  # of its estimate
_HALVINGS = 22


def effects_table(
    estimates: Estimates, predicted: list[Array], term: str | None, level: float
) -> pd.DataFrame:
    """`Fit.random_effects`, from each term's BLUPs."""
    design = estimates.design
    if not design.terms and term is None:
        raise MethodError("The model has no random term.")
    wanted = design.effect_levels if term is None else effects_named(quantities_of(design), term)
    terms = [
        index
        for index, random_term in enumerate(design.terms)
        if not set(random_term.within.names).isdisjoint(wanted)
    ]
    limits, tables = _limits(*estimates.for_effect_limits, terms, level), {}
    for index in terms:
        random_term, effects = design.terms[index], predicted[index][:, 0]
        errors = design.scale * np.sqrt(estimates.projection.error_variances(index))
        normal = effects + special.ndtri((1 + level) / 2) * np.outer([-1, 1], errors)
        columns = np.column_stack([effects, errors, *limits.get(index, normal)])
        levels = pd.Index(design.level_labels(random_term), name="level")
        for name, values in zip(
            random_term.within.names, np.split(columns, len(random_term.within)), strict=True
        ):
            if name in wanted:
                tables[name] = pd.DataFrame(values, levels, ["estimate", "se", "lower", "upper"])
    for name, diagonal in design.relationship_diagonals.items():
        if name in tables:
            in_formula = quantities_of(design).in_formula(estimates.values[: len(design.parameters)])
            variances = design.parameters.to_user(in_formula[component_index(design, name)]) * diagonal
            tables[name]["reliability"] = reliabilities(tables[name]["se"].to_numpy(), variances)
    return pd.concat(tables, names=["term"]) if term is None or len(tables) > 1 else tables.popitem()[1]


def _limits(
    likelihood: NormalLikelihood, variances: Array, terms: list[int], level: float
) -> dict[int, Array]:
    """The lower and upper limits, (2, effects), of those terms for which the uncertain variances matter."""
    design, parameters = likelihood.design, likelihood.design.parameters
    errors, df = errors_and_df(likelihood_of(design, is_reml=True), variances)
    is_uncertain = np.pad(errors, (0, len(variances) - len(errors))) > _WELL_KNOWN * variances
    if not is_uncertain[parameters.residual_variances].any():
        terms = [index for index in terms if is_uncertain[design.variances_of(index)].any()]
    centres: dict[int, list[Array]] = {index: [] for index in terms}
    sds: dict[int, list[Array]] = {index: [] for index in terms}
    for pivot in _variance_pivots(design, variances, errors, df) if terms else ():
        precision = projection_of(design, pivot)
        effects = precision.effects(precision.solve(design.y[:, None]))
        for index in terms:
            centres[index].append(design.terms[index].within.in_formula(effects[index])[:, 0])
            sds[index].append(np.sqrt(np.maximum(precision.error_variances(index), 0.0)))
    tails = ((1 - level) / 2, (1 + level) / 2)
    return {
        index: design.scale
        * np.array([_mixture_quantile(np.array(centres[index]), np.array(sds[index]), p) for p in tails])
        for index in terms
    }


def _variance_pivots(design: Design, variances: Array, errors: Array, df: Array) -> Array:
    """A fixed, even sample of them, (pivots, P).

    A variance plus the noise in its levels is like a mean square, whose size follows from the standard error
    and the degrees of freedom. A matrix is like a Wishart one, and is drawn by Bartlett's decomposition.
    """
    parameters, count = design.parameters, _PIVOTS if is_profile_cheap(design) else _PIVOTS_IF_COSTLY
    rng, pivots = np.random.default_rng(0), np.tile(variances, (count, 1))
    probabilities = [rng.permutation((np.arange(count) + 0.5) / count) for _ in range(parameters.estimated)]
    matrices = {
        parameters.matrix_at(place)[0, 0]: parameters.matrix_at(place) for place in parameters.components
    }
    for places in matrices.values():
        diagonal, freedom = places.diagonal(), df[places.diagonal()].min()
        noise = np.diag(np.maximum(errors[diagonal] * np.sqrt(df[diagonal] / 2) - variances[diagonal], 0.0))
        bartlett = np.zeros((count, *places.shape))
        for row, column in zip(*np.tril_indices(len(places)), strict=True):
            at = probabilities[places[row, column]]
            is_diagonal = row == column
            bartlett[:, row, column] = (
                np.sqrt(chi2_quantile(at, max(freedom - row, 1.0))) if is_diagonal else special.ndtri(at)
            )
        roots = root(variances[places] + noise) @ np.linalg.inv(bartlett)
        pivots[:, places] = freedom * roots @ roots.swapaxes(1, 2) - noise
    floors = _LEAST_RESIDUAL * variances * ~parameters.is_of_term
    return np.array([floors + parameters.truncated(pivot - floors) for pivot in pivots])


def _mixture_quantile(centres: Array, sds: Array, probability: float) -> Array:
    """Of each column's equal mixture of normal laws. It lies among their own quantiles."""
    quantiles = centres + special.ndtri(probability) * sds
    low, high, sds = quantiles.min(axis=0), quantiles.max(axis=0), np.maximum(sds, 1e-150)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        is_below = special.ndtr((middle - centres) / sds).mean(axis=0) < probability
        low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
    return (low + high) / 2
