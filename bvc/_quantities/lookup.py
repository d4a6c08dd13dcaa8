"""From a name that a user wrote to its component, its term or its effects."""

from __future__ import annotations

from bvc._design.record import Design
from bvc._quantities.totals import Quantities, quantities_of
from bvc._support.errors import BvcError, check_choice, unknown
from bvc._support.names import is_same_name


def component_index(design: Design, name: str) -> int:
    """The place of a component among the parameters, whatever the order of an interaction's factors."""
    spelled = quantities_of(design).spelled(name)
    check_choice("component", spelled, design.components)
    return design.parameters.names.index(spelled)


def term_index(design: Design, name: str) -> int:
    """The position of the random term that has this component; or the first one with this grouping."""
    terms, spelled = design.terms, quantities_of(design).spelled(name)
    spelled = next((term.name for term in terms if is_same_name(term.name, spelled)), spelled)
    for by_term in ([term.within.names for term in terms], [(term.name,) for term in terms]):
        if places := [index for index, names in enumerate(by_term) if spelled in names]:
            return places[0]
    component_index(design, name)
    raise BvcError(unknown("random term", name, quantities_of(design).terms))


def effects_named(quantities: Quantities, name: str) -> tuple[str, ...]:
    """The component of this name, or else all those of the grouping of this name."""
    known, spelled = quantities.terms, quantities.spelled(name)
    of_grouping = tuple(each for each in known if is_same_name(each.rpartition("|")[2], spelled))
    if spelled not in known and of_grouping:
        return of_grouping
    check_choice("random term", spelled, known)
    return (spelled,)
