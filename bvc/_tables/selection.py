"""Work out which of the file's columns are wanted, and as what."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from bvc._errors import DataError
from bvc._tables.names import match_column, name_key
from bvc._tables.options import Options

Role = Literal["label", "number", "inferred"]


@dataclass(frozen=True)
class Selection:
    """The result's columns in order, each with its role and where it stands in the file.

    `positions` lacks the two columns that stacking makes out of the file's columns `stacked`.
    """

    roles: dict[str, Role]
    positions: dict[str, int]
    stacked: list[int]

    @property
    def needed(self) -> list[int]:
        return [*self.positions.values(), *self.stacked]


def select(names: dict[int, str], options: Options) -> Selection:
    position_of = {name: position for position, name in names.items()}
    stacked = [position_of[str(match_column(name, names.values()))] for name in options.wide]
    if len(set(stacked)) < len(stacked):
        raise DataError(f"wide (--wide) names a column twice: {', '.join(options.wide)}.")
    available = [name for position, name in names.items() if position not in stacked]
    made = options.wide_names if stacked else ()
    for name in available:
        if name_key(name) in map(name_key, made):
            raise DataError(
                f"The table already has a column {name!r}, which stacking the wide columns would replace. "
                "Rename it, or choose other names for the stacked columns (wide_names=, or in the formula)."
            )
    available += made

    def resolve(wanted: tuple[str, ...]) -> list[str]:
        return [str(match_column(name, available)) for name in wanted]

    labels, numbers = {*resolve(options.labels), *made[:1]}, {*resolve(options.numbers), *made[1:]}
    if both := labels & numbers:
        raise DataError(f"Column {min(both)!r} cannot hold both labels and numbers.")
    if options.columns is None and len(set(available)) == len(available):
        chosen = available
    else:
        chosen = resolve(options.columns or tuple(available))
    return Selection(
        {name: "label" if name in labels else "number" if name in numbers else "inferred" for name in chosen},
        {name: position_of[name] for name in chosen if name not in made},
        stacked,
    )
