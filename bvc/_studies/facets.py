"""Where each component of a rating study goes: to the object of measurement, or to which kind of error."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bvc._model import Model
from bvc._support.arrays import Array
from bvc._support.errors import BvcError, MethodError, check_choice, listing, unknown

REPLICATES = "replicates"


@dataclass(frozen=True)
class Role:
    """A component is divided by the numbers of its `facets`. Its `kind` is one of three.

    They are "universe" for the object's own, "relative" for error that changes the objects' order, and
    "absolute" for error that moves them all alike.
    """

    kind: str
    facets: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Facets:
    """The roles of a model's components, and the number of each facet that an object had in the study.

    Attributes
    ----------
    hidden : the facets whose interaction with the object cannot be told from the residual
    """

    term: str
    roles: dict[str, Role]
    studied: dict[str, float]
    fixed: tuple[str, ...]
    hidden: tuple[str, ...]

    def coefficient(self, name: str, sizes: Mapping[str, float], variances: Mapping[str, Array]) -> Array:
        """G or Phi, for a plan with these numbers. A pivot's components may be negative, but no sum is."""
        sums: dict[str, Array | float] = dict.fromkeys(("universe", "relative", "absolute"), 0.0)
        for component, role in self.roles.items():
            sums[role.kind] = sums[role.kind] + variances[component] / math.prod(
                sizes[facet] for facet in role.facets
            )
        universe = np.maximum(sums["universe"], 0.0)
        error = np.maximum(sums["relative"] + (name == "Phi") * sums["absolute"], 0.0)
        return np.asarray(universe / np.maximum(universe + error, np.finfo(float).tiny))


def term_named(model: Model, name: str, what: str) -> str:
    """A random term, as the formula spells it."""
    groupings = model._facts.groupings()
    spelled = model._facts.quantities.spelled(name) if isinstance(name, str) else name
    ending = [term for term, factors in groupings.items() if factors[-1] == name]
    if isinstance(name, str) and spelled in groupings:
        return spelled
    if len(ending) == 1:  # as the formula's school/pupil has it
        return ending[0]
    hint = f" It is fixed in this model; write (1|{name})." * (name in model._facts.fixed_factors)
    raise BvcError(unknown(f"random term for the {what}:", name, groupings) + hint)


def facets_of(model: Model, name: str, fixed: Sequence[str]) -> Facets:
    """A term has its own factors and those of the terms that it is nested in, whatever its labels."""
    if model._facts.structures or model.restricted:
        what = listing(model._facts.structures) or "restricted=True"
        raise MethodError(
            f"A generalizability study needs plain random intercepts, and this model has {what}."
        )
    term, groupings = term_named(model, name, "object"), model._facts.groupings()
    factors = {
        outlined["name"]: list(
            dict.fromkeys(f for each in (*outlined["nested_in"], outlined["name"]) for f in groupings[each])
        )
        for outlined in model._facts.outline()["terms"]
    }
    cells, of_object = model.cells()["count"].reset_index(name=" count"), factors[term]
    others = [column for column in cells.columns[:-1] if column not in of_object]
    # A column that no object varies in, such as sex, describes the objects and is no facet.
    facets = [
        column for column in others if cells.groupby(of_object, observed=True)[column].nunique().max() > 1
    ]
    if REPLICATES in facets:
        raise BvcError(f"The name {REPLICATES} is kept for the repeats within a cell. Rename that column.")
    for facet in fixed:
        check_choice("facet", facet, facets)
    held = tuple(facet for facet in facets if facet in fixed or facet in model._facts.fixed_factors)
    roles = {}
    for component, members in factors.items():
        divisors = tuple(facet for facet in facets if facet in members)
        is_random, has_object = any(facet not in held for facet in divisors), len(members) > len(divisors)
        if is_random or has_object:
            kind = "absolute" if not has_object else "relative" if is_random else "universe"
            roles[component] = Role(kind, divisors)
    with_object = [role for role in roles.values() if role.kind != "absolute"]
    roles["residual"] = Role("relative", (*facets, REPLICATES))
    _refuse_unstated_parents(term, roles, groupings)
    studied, nested, lacking = {}, [], []
    for facet in facets:
        holders = [members for members in factors.values() if facet in members]
        parents = [
            other
            for other in facets
            if other != facet and holders and all(other in members for members in holders)
        ]
        parents = [
            other
            for other in parents
            if any(other in members and facet not in members for members in factors.values())
        ]
        nested += [facet] * bool(parents)
        if not any(facet in role.facets for role in with_object):
            lacking.append([*groupings[term], *parents, facet])
        studied[facet] = float(cells.groupby([*of_object, *parents], observed=True)[facet].nunique().median())
    studied[REPLICATES] = float(cells[" count"].median())
    # Without repeats, an interaction is the residual itself.
    repeated = [
        members for members in lacking if cells.groupby(members, observed=True)[" count"].sum().median() > 1
    ]
    if repeated:
        terms = " + ".join(f"(1|{':'.join(members)})" for members in repeated)
        raise MethodError(
            f"The model has no interaction of {term} with {listing(each[-1] for each in repeated)}. It would "
            "be averaged over every score, like the residual, and the coefficients would be too high. Fit "
            f'"{model._facts.outline()["formula"]} + {terms}".'
        )
    hidden = [members[-1] for members in lacking if len(facets) > 1 and members[-1] not in nested]
    return Facets(term, roles, studied, held, tuple(hidden))


def _refuse_unstated_parents(
    term: str, roles: dict[str, Role], groupings: Mapping[str, Sequence[str]]
) -> None:
    """The data cannot say whether a term that holds the objects is their school, or their one rater."""
    for name, role in roles.items():
        if role == Role("universe", ()) and not set(groupings[name]) <= set(groupings[term]):
            raise MethodError(
                f"Each level of {term} has only one of {name}. If that variance is the objects' own, as a "
                f"school's is its pupils', say so: write (1|{name}/{term}). If it is a condition of "
                "measurement, such as a rater, it is error that this study cannot plan for: use fit.derive."
            )
