"""The contents of a posterior in the user's units, and their layout as ArviZ groups."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bvc._design.composition import At, Composition
from bvc._quantities.totals import Quantities, taken_at
from bvc._support.arrays import Array
from bvc._support.errors import BvcWarning
from bvc._version import __version__


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a posterior needs to summarise itself, with or without its model.

    Attributes
    ----------
    variances, beta : draws of the working parameters and of the coefficients, (chains, draws, P or p)
    limits, coefficient_limits : the order below which each one's moments exist
    settings : formula, restricted, family, prior, sampler and seed
    statistics : the sampler's own, (chains, draws) each
    composition : that of a structured model
    has_ratio_moments : false where the residual variance can come so near zero that a ratio to it has no mean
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
    composition: Composition | None = None
    has_offset: bool = False
    has_ratio_moments: bool = True

    def quantities_at(self, at: At) -> Quantities:
        """The quantities at given values of covariates or groups."""
        return taken_at(self.quantities, self.composition, at)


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


def quantity_dimensions(quantities: Quantities) -> dict[str, str]:
    """The quantities that a container holds, each with its dimension."""
    by_component = quantities.components_with("share") == quantities.components
    dimensions = {"variance": "component", "share": "component" if by_component else "source"}
    dimensions |= {"ratio": "term", "icc": "term", "correlation": "pair", "covariance": "pair"}
    kinds = [kind for kind in quantities.kinds if quantities.components_with(kind)]
    return {kind: name for kind, name in dimensions.items() if kind in kinds}


def posterior_group(outcome: Outcome, effects: dict[str, Array], levels: dict[str, list[str]]) -> Any:
    """The posterior group, with the draws of the effects of the components in `effects`."""
    quantities, variables = outcome.quantities, {}
    coords: dict[str, Any] = {"coef": outcome.coefficients}
    for quantity, dim in quantity_dimensions(quantities).items():
        variables[quantity] = (("chain", "draw", dim), quantities.values(quantity, outcome.variances))
        coords[dim] = quantities.components_with(quantity)
    if outcome.coefficients:
        variables["beta"] = (("chain", "draw", "coef"), outcome.beta)
    for term, draws in effects.items():
        variable, dim = effect_names(term)
        variables[variable], coords[dim] = (("chain", "draw", dim), draws), levels[term]
    group = dataset(dict(variables), coords)
    return group.assign_attrs(scale="latent", link=quantities.link) if quantities.link else group
