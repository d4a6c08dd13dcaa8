"""Between the schema of a saved file and bvc's records. Only this module knows both."""

from __future__ import annotations

from typing import Any

import numpy as np

from bvc._bayes.draws.records import Effects
from bvc._bayes.results.backing import Backing, Stored
from bvc._bayes.results.outcome import Outcome, effect_names
from bvc._bayes.results.schema import Contents, Json, Notes, SavedParameter, saved_limit
from bvc._design.composition import Composition, Slope
from bvc._design.formula.expression import Expression
from bvc._quantities.totals import Quantities, grouped_quantities
from bvc._structures.families.registry import LINKS
from bvc._structures.parameters import Parameter, Parameters
from bvc._support.arrays import Array
from bvc._support.errors import BvcWarning, ConvergenceWarning, DataWarning, EstimateWarning

_KINDS = ("variance", "covariance")
_WARNINGS = {kind.__name__: kind for kind in (DataWarning, EstimateWarning, ConvergenceWarning)}


def unsupported(notes: Notes) -> list[str]:
    """What the format allows and this release has no record for, in words."""
    family, link = notes["family"]["name"], notes["family"]["link"]
    lacking = [f"the parameter {each['name']}" for each in notes["parameters"] if each["kind"] not in _KINDS]
    return lacking if link in LINKS.get(family, ()) else [f"the {family} family with the {link} link"]


def to_contents(outcome: Outcome, backing: Backing, groups: dict[str, Any]) -> Contents:
    """All that a file holds."""
    effects, terms = backing.effects, outcome.quantities.terms
    arrays = {"parameters": outcome.variances, "effect_moments": np.array([effects.mean, effects.sd])}
    if outcome.quantities.link:
        arrays["response_scale"] = backing.response_draws(None)
    if backing.diagonals:
        arrays["relationship_diagonals"] = np.concatenate(list(backing.diagonals.values()))
    if terms and effects.stride and effect_names(terms[0])[0] not in groups["posterior"]:
        arrays["effect_draws"] = effects.draws
    return Contents(_notes(outcome, backing), arrays, groups)


def _notes(outcome: Outcome, backing: Backing) -> Notes:
    settings, quantities, composition = outcome.settings, outcome.quantities, outcome.composition
    firsts = [quantities.parameters.of_term(term) for term in range(len(quantities.parameters.of_terms))]
    coefficients = zip(outcome.coefficients, outcome.coefficient_limits, strict=True)
    weights = {"total": quantities.weights.tolist(), "icc": quantities.covariances.tolist()}
    return Notes(
        formula=settings["formula"],
        restricted=settings["restricted"],
        family={"name": settings["family"], "link": quantities.link or "identity"},
        has_offset=outcome.has_offset,
        description=[{"heading": heading, "text": text} for heading, text in backing.description],
        prior=settings["prior"],
        sampler=settings["sampler"],
        seed=settings["seed"],
        warnings=[{"kind": type(caution).__name__, "text": str(caution)} for caution in outcome.cautions],
        traits=list(quantities.traits),
        groupings=list(composition.groupings if composition else quantities.terms),
        terms=[{"grouping": int(composition.grouping_of[at]) if composition else at} for at in firsts],
        parameters=_saved_parameters(outcome),
        has_ratio_moments=outcome.has_ratio_moments,
        coefficients=[{"name": name, "moment_limit": saved_limit(limit)} for name, limit in coefficients],
        effects=[{"component": name, "levels": levels} for name, levels in backing.levels.items()],
        effect_stride=backing.effects.stride,
        weights=None if composition else weights,
        composition=_saved_composition(composition) if composition else None,
    )


def _saved_parameters(outcome: Outcome) -> list[SavedParameter]:
    layout, composition = outcome.quantities.parameters, outcome.composition
    return [
        SavedParameter(
            name=name,
            owner=int(layout.owners[place]) if layout.is_of_term[place] else "residual",
            kind="variance" if layout.is_variance[place] else "covariance",
            between=None if layout.is_variance[place] else layout.pairs[:, place].tolist(),
            trait=int(composition.trait_of[place]) if composition else 0,
            known=place >= layout.estimated,
            moment_limit=saved_limit(outcome.limits[place]),
        )
        for place, name in enumerate(layout.names)
    ]


def _saved_composition(composition: Composition) -> Json:
    roots = composition.roots
    return {
        "to_formula": composition.formula_map.tolist(),
        "shared": composition.shared.tolist(),
        "slopes": list(map(_saved_slope, composition.slopes, composition.shift.tolist())),
        "roots": (roots if roots.ndim == 4 else roots[:, None]).tolist(),
        "columns": composition.working.tolist(),
        "residual_parts": composition.residual_parts.tolist(),
        "residual_columns": composition.residual_column,
        "levels": composition.labels,
        "constants": [
            {"expression": _saved_expression(node), "values": values.tolist()}
            for node, values in composition.learned.items()
        ],
    }


def _saved_slope(slope: Slope, shift: float) -> Json:
    covariates = [{"expression": _saved_expression(node), "column": at} for node, at in slope.covariates]
    return {"name": slope.name, "shift": shift, "covariates": covariates, "levels": dict(slope.levels)}


def _saved_expression(node: Expression) -> list[Any]:
    return [node.head, node.value, *map(_saved_expression, node.arguments)]


def from_contents(contents: Contents) -> tuple[Outcome, Stored]:
    """The inverse of `to_contents`."""
    notes, draws = contents.notes, contents.arrays["parameters"]
    parameters = _parameters(notes, draws)
    if weights := notes["weights"]:
        composition = None
        quantities = Quantities(parameters, np.array(weights["total"]), np.array(weights["icc"]))
    else:
        composition = _composition(notes, parameters)
        quantities = grouped_quantities(composition)
    outcome = Outcome(
        quantities=quantities,
        variances=draws,
        beta=contents.groups["posterior"]["beta"].to_numpy() if notes["coefficients"] else draws[..., :0],
        coefficients=tuple(each["name"] for each in notes["coefficients"]),
        limits=_limits(notes["parameters"]),
        coefficient_limits=_limits(notes["coefficients"]),
        settings={
            "formula": notes["formula"],
            "restricted": notes["restricted"],
            "family": notes["family"]["name"],
            "prior": notes["prior"],
            "sampler": notes["sampler"],
            "seed": notes["seed"],
        },
        cautions=tuple(_WARNINGS.get(each["kind"], BvcWarning)(each["text"]) for each in notes["warnings"]),
        composition=composition,
        has_offset=notes["has_offset"],
        has_ratio_moments=notes["has_ratio_moments"],
    )
    return outcome, _stored(contents)


def _limits(entries: list[Any]) -> Array:
    return np.array([np.inf if each["moment_limit"] is None else each["moment_limit"] for each in entries])


def _parameters(notes: Notes, draws: Array) -> Parameters:
    saved = notes["parameters"]
    owned = (
        tuple(Parameter(each["name"], each["kind"]) for each in saved if each["owner"] == owner)
        for owner in [*range(len(notes["terms"])), "residual"]
    )
    return Parameters(tuple(owned), known_residual=float(draws[0, 0, -1]) if saved[-1]["known"] else None)


def _composition(notes: Notes, parameters: Parameters) -> Composition:
    saved, link = notes["composition"] or {}, notes["family"]["link"]
    roots = np.array(saved["roots"])
    groupings = [*(term["grouping"] for term in notes["terms"]), len(notes["groupings"])]
    return Composition(
        parameters=parameters,
        traits=tuple(notes["traits"]),
        groupings=tuple(notes["groupings"]),
        shared=np.array(saved["shared"]),
        formula_map=np.array(saved["to_formula"]),
        slopes=tuple(map(_slope, saved["slopes"])),
        shift=np.array([slope["shift"] for slope in saved["slopes"]]),
        roots=roots[:, 0] if roots.shape[1] == 1 else roots,
        working=np.array(saved["columns"]),
        trait_of=np.array([each["trait"] for each in notes["parameters"]]),
        grouping_of=np.array(groupings)[parameters.owners],
        residual_parts=np.array(saved["residual_parts"]),
        labels=saved["levels"],
        residual_column=saved["residual_columns"],
        learned={_expression(each["expression"]): np.array(each["values"]) for each in saved["constants"]},
        link=None if link == "identity" else link,
    )


def _slope(saved: Json) -> Slope:
    covariates = tuple((_expression(each["expression"]), each["column"]) for each in saved["covariates"])
    return Slope(name=saved["name"], covariates=covariates, levels=tuple(saved["levels"].items()))


def _expression(saved: list[Any]) -> Expression:
    head, value, *arguments = saved
    return Expression(head=head, arguments=tuple(map(_expression, arguments)), value=value)


def _stored(contents: Contents) -> Stored:
    notes, arrays, groups = contents
    levels = {each["component"]: each["levels"] for each in notes["effects"]}
    mean, sd = arrays["effect_moments"]
    if "effect_draws" in arrays:
        draws = arrays["effect_draws"]
    elif notes["effect_stride"] and levels:
        draws = np.concatenate([groups["posterior"][effect_names(name)[0]] for name in levels], axis=-1)
    else:
        draws = np.empty((len(arrays["parameters"]), 0, len(mean)))
    diagonals = {}
    if "relationship_diagonals" in arrays:
        ends = np.cumsum(list(map(len, levels.values())))[:-1]
        diagonals = dict(zip(levels, np.split(arrays["relationship_diagonals"], ends), strict=True))
    return Stored(
        description=[(each["heading"], each["text"]) for each in notes["description"]],
        levels=levels,
        effects=Effects(draws=draws, stride=notes["effect_stride"], mean=mean, sd=sd),
        datasets=groups,
        diagonals=diagonals,
        on_response_scale=arrays.get("response_scale"),
    )
