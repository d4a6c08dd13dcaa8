"""The matrices V_k of V = sum_k s_k V_k, as products with a vector. None is ever formed."""

from __future__ import annotations

import numpy as np

from bvc._design.record import Design
from bvc._design.simulation import term_covariance
from bvc._support.arrays import Array


def pattern_products(design: Design, vector: Array, scores: dict[int, Array] | None = None) -> Array:
    """V_k @ vector in column k, for a design with `groups`. `scores` holds each K Z' @ vector."""
    parameters, groups = design.parameters, design.groups
    products = np.zeros((len(vector), len(parameters)))
    for index, term in enumerate(design.terms):
        count, first = len(term.within), parameters.of_term(index)
        own = slice(first, first + len(parameters.of_terms[index]))
        totals = term.related_totals(term.totals @ vector) if scores is None else scores[index]
        totals = totals.reshape(count, term.size)
        one, other = parameters.pairs[:, own] - first
        effects, numbers = np.zeros((count, term.size, len(one))), np.arange(len(one))
        effects[one, :, numbers], effects[other, :, numbers] = totals[other], totals[one]
        products[:, own] = term.incidence @ effects.reshape(-1, len(one))
    for trait, partners in enumerate(groups.partners):
        places = groups.places[groups.group, groups.trait, trait]
        rows = np.flatnonzero(places >= 0)
        products[rows, parameters.residual + places[rows]] = vector[partners[rows]]
    return products


def covariance_times(design: Design, variances: Array, columns: Array) -> Array:
    """V @ columns at any values of the parameters, for a design with `groups`."""
    groups = design.groups
    product = groups.multiply(groups.matrices(variances[design.parameters.residual :]), columns)
    for index, term in enumerate(design.terms):
        totals = term.related_totals(term.totals @ columns)
        effects = term_covariance(design, index, variances) @ totals.reshape(len(term.within), -1)
        product += term.incidence @ effects.reshape(totals.shape)
    return product


def pattern_times(design: Design, place: int, columns: Array) -> Array:
    """V_k @ columns for one parameter of any design."""
    if design.is_structured:
        return covariance_times(design, design.parameters.only(place), columns)
    if place == design.parameters.residual:
        return columns
    incidence = design.terms[place].on_unknowns
    return incidence @ (incidence.T @ columns)
