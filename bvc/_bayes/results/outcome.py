"""The contents of a posterior in the user's units, and their layout as ArviZ groups."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bvc._support.arrays import Array
from bvc._support.errors import BvcWarning
from bvc._support.quantities import Quantities
from bvc._version import __version__


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a posterior needs to summarise itself, with or without its model.

    Attributes
    ----------
    variances, beta : draws, (chains, draws, K + 1) and (chains, draws, p)
    limits, coefficient_limits : the order below which each one's moments exist
    settings : formula, restricted, prior, sampler and seed
    statistics : the sampler's own, (chains, draws) each
    """

    quantities: Quantities
    variances: Array
    beta: Array
    coefficients: tuple[str, ...]
    limits: Array
    coefficient_limits: Array
    settings: dict[str, Any]
    cautions: tuple[BvcWarning, ...]
    statistics: dict[str, Array] = field(default_factory=dict)


def escaped(term: str) -> str:
    """A term's name as netCDF and PyMC take it: each character that they refuse becomes its hex code."""
    parts = []
    for place, character in enumerate(term):
        inner = 0 < place < len(term) - 1 and term[place - 1 : place + 1] != "::"
        plain = character.isalnum() or (inner and character in "_:.- ")
        parts.append(character if plain else f"0x{ord(character):02X}")
    return "".join(parts)


def effect_names(term: str) -> tuple[str, str]:
    """The variable and the dimension of a term's effects."""
    return f"u_{escaped(term)}", f"{escaped(term)}_level"


def dataset(variables: dict[str, tuple[tuple[str, ...], Array]], coords: dict[str, Any]) -> Any:
    """An xarray dataset; a dimension that has no labels in `coords` is numbered."""
    import xarray

    sizes = {
        dim: size for dims, values in variables.values() for dim, size in zip(dims, values.shape, strict=True)
    }
    labels = {
        dim: np.array(coords[dim], dtype=str) if dim in coords else np.arange(n) for dim, n in sizes.items()
    }
    attrs = {"inference_library": "bvc", "inference_library_version": __version__}
    return xarray.Dataset(variables, labels, attrs)


def posterior_group(outcome: Outcome, effects: dict[str, Array], levels: dict[str, list[str]]) -> Any:
    """The posterior group, with the draws of the effects of the terms in `effects`."""
    quantities, components = outcome.quantities, outcome.quantities.components
    variables = {}
    for quantity, dim in (
        ("variance", "component"),
        ("share", "component"),
        ("ratio", "term"),
        ("icc", "term"),
    ):
        names = quantities.components_with(quantity)
        values = [quantities.target(quantity, name).value(outcome.variances) for name in names]
        variables[quantity] = (("chain", "draw", dim), np.stack(values, axis=-1))
    if outcome.coefficients:
        variables["beta"] = (("chain", "draw", "coef"), outcome.beta)
    coords: dict[str, Any] = {"component": components, "term": quantities.terms, "coef": outcome.coefficients}
    for term, draws in effects.items():
        variable, dim = effect_names(term)
        variables[variable], coords[dim] = (("chain", "draw", dim), draws), levels[term]
    return dataset(dict(variables), coords)
