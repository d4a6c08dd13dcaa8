"""The matrices V_k of V = sum_k s_k V_k, as products with a vector. None is ever formed."""

from __future__ import annotations

import numpy as np

from bvc._design.record import Design
from bvc._design.simulation import term_covariance
from bvc._support.arrays import Array


def pattern_products(design: Design, vector: Array, scores: dict[int, Array] | None = None) -> Array:
    """V_k @ vector in column k. `scores` holds each K Z' @ vector."""
    parameters = design.parameters
    products = np.zeros((len(vector), len(parameters)))
    for index, term in enumerate(design.terms):
        count, first = len(term.within), parameters.of_term(index)
        places = slice(first, first + len(parameters.of_terms[index]))
        totals = term.related_totals(term.totals @ vector) if scores is None else scores[index]
        if count == 1:
            products[:, first] = term.incidence @ totals.ravel()
            continue
        totals = totals.reshape(count, term.size)
        one, other = parameters.pairs[:, places] - first
        effects, numbers = np.zeros((count, term.size, len(one))), np.arange(len(one))
        effects[one, :, numbers], effects[other, :, numbers] = totals[other], totals[one]
        products[:, places] = term.incidence @ effects.reshape(-1, len(one))
    products[:, parameters.residual :] = design.groups.images(vector)
    return products


def covariance_times(design: Design, variances: Array, columns: Array) -> Array:
    """V @ columns at any values of the parameters."""
    groups = design.groups
    product = groups.multiply(groups.matrices(variances[design.parameters.residual :]), columns)
    for index, term in enumerate(design.terms):
        if (covariance := term_covariance(design, index, variances)).any():
            totals = term.related_totals(term.totals @ columns)
            product += term.incidence @ (covariance @ totals.reshape(len(term.within), -1)).reshape(
                totals.shape
            )
    return product
