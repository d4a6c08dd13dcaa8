"""Work out which of the file's columns are wanted, and as what."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from bvc._support.errors import DataError
from bvc._tables.headings import Headings
from bvc._tables.names import match_column, name_key
from bvc._tables.options import THROUGH, Options, listed

Role = Literal["label", "number", "inferred"]


@dataclass(frozen=True)
class Selection:
    """The result's columns in order, each with its role and where it stands in the file.

    `positions` lacks the columns that stacking makes. `stacked` has the labels that each wide column gets.
    """

    roles: dict[str, Role]
    positions: dict[str, int]
    stacked: dict[int, tuple[str, ...]]

    @property
    def needed(self) -> list[int]:
        return [*self.positions.values(), *self.stacked]


def to_fill(
    columns: Collection[Any], roles: Mapping[Any, Role], options: Options, holds_text: Callable[[Any], bool]
) -> list[Any]:
    """The columns to fill down. Numbers must be named, since their gaps may be lost measurements."""
    if options.fill_down is True:
        wanted = [name for name, role in roles.items() if role != "number" and name in columns]
        return [name for name in wanted if roles[name] == "label" or holds_text(name)]
    names = [match_column(name, columns) for name in options.fill_down or ()]
    for name in (name for name in names if roles.get(name) == "number"):
        raise DataError(f"Column {name!r} holds measurements, which would count twice if filled down.")
    return names


def _wide_columns(headings: Headings, name: str) -> dict[int, str]:
    """The columns that a name in `wide` stands for, with their labels."""
    for shared in (headings.upper, headings.lower):
        if columns := {at: text for at, text in shared.items() if name_key(text) == name_key(name)}:
            return columns
    exact = str(match_column(name, headings.names.values()))
    return {position: text for position, text in headings.names.items() if text == exact}


def _stacked(headings: Headings, options: Options) -> dict[int, tuple[str, ...]]:
    pairs: list[tuple[int, str]] = []
    for place, name in enumerate(options.wide):
        if name != THROUGH:
            pairs += _wide_columns(headings, name).items()
            continue
        following = options.wide[place + 1 : place + 2]
        if not pairs or not following:
            raise DataError(f"In wide (--wide), {THROUGH} needs a column on each side, as in A,{THROUGH},F.")
        (start, label), stop = pairs[-1], min(_wide_columns(headings, following[0]))
        if stop < start:
            raise DataError(
                f"In wide (--wide), the columns around {THROUGH} must be in the file's order, and "
                f"{following[0]} comes before {label}."
            )
        shared = headings.upper if headings.upper.get(start) == label else {}
        pairs += [(at, shared.get(at, text)) for at, text in headings.names.items() if start < at < stop]
    labels = dict(pairs)
    if len(labels) < len(pairs):
        raise DataError(f"wide (--wide) names a column twice: {', '.join(options.wide)}.")
    if len(options.wide_names) == 3:
        if not all(position in headings.lower for position in labels):
            raise DataError("Three wide_names (--wide-names) need two rows of names over the wide columns.")
        return {at: (headings.upper[at], headings.lower[at]) for at in labels}
    if len(set(labels.values())) == 1:  # one name over all, such as "Part", tells nothing apart
        return {at: (headings.lower.get(at, label),) for at, label in labels.items()}
    return {at: (label,) for at, label in labels.items()}


def select(headings: Headings, options: Options) -> Selection:
    names, stacked = headings.names, _stacked(headings, options)
    position_of = {name: position for position, name in names.items()}
    available = [name for position, name in names.items() if position not in stacked]
    made = options.wide_names if stacked else ()
    for name in available:
        if name_key(name) in map(name_key, made):
            raise DataError(
                f"The table already has a column {name!r}, which stacking the wide columns would replace. "
                f"Rename it, or name the stacked columns otherwise, in {listed('wide_names')} or the formula."
            )
    available += made

    def resolve(wanted: tuple[str, ...]) -> list[str]:
        return [str(match_column(name, available)) for name in wanted]

    labels, numbers = {*resolve(options.labels), *made[:-1]}, {*resolve(options.numbers), *made[-1:]}
    if both := labels & numbers:
        raise DataError(f"Column {min(both)!r} cannot hold both labels and numbers.")
    if options.columns is None and len(set(available)) == len(available):
        chosen = available
    else:
        chosen = resolve(options.columns or tuple(available))
        chosen += [name for name in options.if_present if name in available and name not in chosen]
    return Selection(
        {name: "label" if name in labels else "number" if name in numbers else "inferred" for name in chosen},
        {name: position_of[name] for name in chosen if name not in made},
        stacked,
    )
