"""A structured model's `Composition` as JSON, so that a saved posterior still answers `at=`."""

from __future__ import annotations

from dataclasses import asdict, fields
from typing import Any

import numpy as np

from bvc._design.composition import Composition, Slope
from bvc._design.expression import Expression
from bvc._support.parameters import Parameters

_ARRAYS = ("shared", "formula_map", "shift", "roots", "working", "trait_of", "grouping_of", "residual_parts")


def as_notes(composition: Composition) -> dict[str, Any]:
    """Lists, mappings, texts and numbers only. JSON keeps every digit of a float."""
    notes = {field.name: getattr(composition, field.name) for field in fields(composition)}
    notes |= {name: notes[name].tolist() for name in _ARRAYS}
    notes["parameters"] = asdict(composition.parameters)
    notes["slopes"] = list(map(asdict, composition.slopes))
    notes["learned"] = [(asdict(node), constants.tolist()) for node, constants in composition.learned.items()]
    return notes


def from_notes(notes: dict[str, Any]) -> Composition:
    """The inverse of `as_notes`."""
    read: dict[str, Any] = {name: np.array(notes[name]) for name in _ARRAYS}
    read |= {name: tuple(notes[name]) for name in ("traits", "groupings")}
    read["parameters"] = Parameters(**{name: _tuples(value) for name, value in notes["parameters"].items()})
    read["slopes"] = tuple(map(_slope, notes["slopes"]))
    read["learned"] = {_expression(node): np.array(constants) for node, constants in notes["learned"]}
    return Composition(**(notes | read))


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def _slope(notes: dict[str, Any]) -> Slope:
    covariates = tuple((_expression(node), column) for node, column in notes["covariates"])
    return Slope(notes["name"], covariates, _tuples(notes["levels"]))


def _expression(notes: dict[str, Any]) -> Expression:
    return Expression(notes["head"], tuple(map(_expression, notes["arguments"])), notes["value"])
