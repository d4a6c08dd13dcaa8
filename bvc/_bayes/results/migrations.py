"""From the notes and arrays of formats 1 and 2 to those of format 3. Nothing here knows bvc's records."""

from __future__ import annotations

import itertools
from typing import Any

from bvc._bayes.results.schema import DIMENSIONS, Contents, Json, Notes, SavedParameter, saved_limit

# Format 2 has only the link.
_FAMILIES = {"identity": "normal", "logit": "binomial", "probit": "binomial", "log": "poisson"}


def migrated(version: int, notes: Any, arrays: dict[str, Any], groups: dict[str, Any]) -> Contents:
    """A file of any format, as format 3."""
    if version == 1:
        notes = notes | {"has_offset": False, "has_ratio_moments": True, "composition": None}
    if version <= 2:
        notes = _notes(notes, arrays)
        arrays = {name: values for name, values in arrays.items() if name in DIMENSIONS}
        if notes["weights"]:
            arrays["parameters"] = groups["posterior"]["variance"].to_numpy()
    return Contents(notes, arrays, groups)


def _notes(old: Json, arrays: dict[str, Any]) -> Notes:
    settings = old["settings"]
    composition = old["composition"] or _layout_of_intercepts(old["components"])
    limits = [saved_limit(limit) for limit in arrays["moment_limits"]]
    parameters = _parameters(composition, limits)
    coefficients = zip(old["coefficients"], limits[len(parameters) :], strict=True)
    groupings = dict(zip((each["owner"] for each in parameters), composition["grouping_of"], strict=True))
    link = composition.get("link") or "identity"
    weights = None
    if not old["composition"]:
        weights = {"total": arrays["total_weights"].tolist(), "icc": arrays["icc_weights"].tolist()}
    return Notes(
        formula=settings["formula"],
        restricted=settings["restricted"],
        family={"name": _FAMILIES[link], "link": link},
        has_offset=old["has_offset"],
        description=[{"heading": heading, "text": text} for heading, text in old["description"]],
        prior=settings["prior"],
        sampler=settings["sampler"],
        seed=settings["seed"],
        warnings=[{"kind": kind, "text": text} for kind, text in old["warnings"]],
        traits=composition["traits"],
        groupings=composition["groupings"],
        terms=[{"grouping": grouping} for owner, grouping in groupings.items() if owner != "residual"],
        parameters=parameters,
        has_ratio_moments=old["has_ratio_moments"],
        coefficients=[{"name": name, "moment_limit": limit} for name, limit in coefficients],
        effects=[{"component": name, "levels": levels} for name, levels in old["levels"].items()],
        effect_stride=old["effect_stride"],
        weights=weights,
        composition=old["composition"] and _composition(composition),
    )


def _layout_of_intercepts(components: list[str]) -> Json:
    """What a composition of format 2 would say of one variance for each term and one for the residual."""
    *terms, residual = components
    layout = {"of_terms": [[name] for name in terms], "of_residual": [residual], "correlated": []}
    return {
        "parameters": layout | {"known_residual": None},
        "traits": [],
        "groupings": terms,
        "trait_of": [0] * len(components),
        "grouping_of": range(len(components)),
    }


def _parameters(composition: Json, limits: list[float | None]) -> list[SavedParameter]:
    layout = composition["parameters"]
    owned = [(name, term) for term, names in enumerate(layout["of_terms"]) for name in names]
    named: list[tuple[str, Any]] = [*owned, *((name, "residual") for name in layout["of_residual"])]
    # A matrix has its variances, and then its covariances row by row.
    between = {
        place: list(pair)
        for first, order in layout["correlated"]
        for place, pair in enumerate(itertools.combinations(range(first, first + order), 2), first + order)
    }
    return [
        SavedParameter(
            name=name,
            owner=owner,
            kind="covariance" if place in between else "variance",
            between=between.get(place),
            trait=composition["trait_of"][place],
            known=layout["known_residual"] is not None and place == len(named) - 1,
            moment_limit=limits[place],
        )
        for place, (name, owner) in enumerate(named)
    ]


def _composition(old: Json) -> Json:
    is_by_grouping = isinstance(old["roots"][0][0][0], list)
    return {
        "to_formula": old["formula_map"],
        "shared": old["shared"],
        "slopes": [_slope(*pair) for pair in zip(old["slopes"], old["shift"], strict=True)],
        "roots": old["roots"] if is_by_grouping else [[root] for root in old["roots"]],
        "columns": old["working"],
        "residual_parts": old["residual_parts"],
        "residual_columns": old["residual_column"],
        "levels": old["labels"],
        "constants": [{"expression": _expression(node), "values": values} for node, values in old["learned"]],
    }


def _slope(old: Json, shift: float) -> Json:
    return {
        "name": old["name"],
        "shift": shift,
        "covariates": [{"expression": _expression(node), "column": at} for node, at in old["covariates"]],
        "levels": dict(old["levels"]),
    }


def _expression(old: Json) -> list[Any]:
    return [old["head"], old["value"], *map(_expression, old["arguments"])]
