"""Format 3 of a saved posterior, as plain data. docs/saved-files.md specifies every field.

Users' files hold these names, so none may change its spelling or its meaning.
"""

from __future__ import annotations

from typing import Any, Literal, NamedTuple, TypedDict

FORMAT_VERSION = 3
GROUP = "bvc"
DIMENSIONS = {
    "parameters": ("chain", "every_draw", "parameter"),
    "effect_moments": ("moment", "effect"),
    "effect_draws": ("chain", "draw", "effect"),
    "relationship_diagonals": ("effect",),
    "response_scale": ("chain", "every_draw", "share_or_icc"),
}

Json = dict[str, Any]


class SavedParameter(TypedDict):
    name: str
    owner: int | Literal["residual", "family"]
    kind: Literal["variance", "covariance", "correlation", "positive", "real"]
    between: list[int] | None
    trait: int
    known: bool
    moment_limit: float | None


class Notes(TypedDict):
    formula: str
    restricted: bool
    family: Json
    has_offset: bool
    description: list[Json]
    prior: str
    sampler: str
    seed: int
    warnings: list[Json]
    traits: list[str]
    groupings: list[str]
    terms: list[Json]
    parameters: list[SavedParameter]
    has_ratio_moments: bool
    coefficients: list[Json]
    effects: list[Json]
    effect_stride: int
    weights: Json | None
    composition: Json | None


class Contents(NamedTuple):
    """A whole file: the notes and the arrays of bvc's group, and ArviZ's groups as xarray datasets."""

    notes: Notes
    arrays: dict[str, Any]
    groups: dict[str, Any]


def saved_limit(limit: float) -> float | None:
    """JSON has no infinity."""
    return None if limit == float("inf") else float(limit)
