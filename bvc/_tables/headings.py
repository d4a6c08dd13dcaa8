"""The names of the columns, from one row or from two, of which the upper names groups of columns."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import pandas as pd

from bvc._tables.grid import TextRows, is_number
from bvc._tables.names import name_key

_SAMPLED_ROWS = 5


@dataclass(frozen=True)
class Headings:
    """Names by the column's position.

    Attributes
    ----------
    names : each column's own
    upper, lower : for a column under a name that several share, that name and the one below it, if any
    rows : the file's rows that hold the names
    guessed : whether only empty names, and no merge or second row, show that the names are shared
    read_index : gives the labels of all the rows, if the format can keep them apart from its columns
    """

    names: dict[int, str]
    upper: dict[int, str] = field(default_factory=dict)
    lower: dict[int, str] = field(default_factory=dict)
    rows: tuple[int, ...] = ()
    guessed: bool = False
    read_index: Callable[[], pd.Index] | None = None

    def is_guessed(self, position: int) -> bool:
        """Whether a column has no name, and only its place puts it under that to its left."""
        return self.guessed and position in self.upper and self.upper[position] != self.names[position]


def _groups(top: Sequence[str], in_use: Sequence[bool], last_of: Mapping[int, int]) -> list[list[int]]:
    """Runs of columns under one name: merged, repeated, or followed by empty names."""
    groups: list[list[int]] = []
    for place, name in enumerate(top):
        first = groups[-1][0] if groups and groups[-1][-1] == place - 1 else None
        continues = first is not None and (not name or name == top[first]) and in_use[place]
        if first is not None and continues and place <= last_of.get(first, place):
            groups[-1].append(place)
        elif name:
            groups.append([place])
    return [group for group in groups if len(group) > 1]


def _without_extras(groups: list[list[int]], top: Sequence[str], second: Sequence[str]) -> list[int]:
    """The last group, less the columns that only follow it, as a temperature may after the last trial."""
    *earlier, last = ([second[place] for place in group] for group in groups)
    usual = earlier[0]
    if any(names != usual for names in earlier) or last[: len(usual)] != usual or top[groups[-1][-1]]:
        return groups[-1]
    stem = usual[-1].rstrip("0123456789")
    further = itertools.takewhile(lambda name: name.rstrip("0123456789") == stem, last[len(usual) :])
    return groups[-1][: len(usual) + len(list(further))]


def _over_numbers(below: Sequence[Sequence[str]], width: int) -> list[bool]:
    columns = [[row[place] for row in below if row[place]] for place in range(width)]
    return [sum(map(is_number, cells)) > len(cells) / 2 for cells in columns]


def is_second_row(rows: TextRows, first: int, expected: frozenset[str]) -> bool:
    """Whether the row after `first` names the columns within its groups, and so is not data."""
    following = [cells for row, cells in rows.items() if row > first][: _SAMPLED_ROWS + 1]
    if len(following) < 2 or first + 1 not in rows:
        return False
    top, (second, *below) = rows[first], following
    numeric = _over_numbers(below, len(top))
    groups = _groups(top, [bool(cell) for cell in second], {})
    shared = [place for group in groups for place in group]
    names = [[second[place] for place in group if numeric[place]] for group in groups]
    names = [group for group in names if len(group) > 1]
    if not names:
        return False

    others = [
        place for place in range(len(top)) if place not in shared and second[place] not in ("", top[place])
    ]
    if any(is_number(second[place]) for place in others):
        return False
    all_alike = len(names) > 1 and all(group == names[0] for group in names) and len(set(names[0])) > 1
    reads_as_data = any(
        top[place] and not numeric[place] and name_key(second[place]) not in expected for place in others
    )
    numbers = [[name for name in group if is_number(name)] for group in names]
    if not any(numbers):
        return all_alike or not reads_as_data
    if all(map(_counts_up, numbers)):
        return not reads_as_data or (all_alike and numbers[0][0] == "1")
    merged_labels = any(second[place] == top[place] != "" for place in range(len(top)) if place not in shared)
    return not reads_as_data and (all_alike or merged_labels)


def _counts_up(names: list[str]) -> bool:
    return all(name.isdecimal() for name in names) and all(
        int(right) == int(left) + 1 for left, right in itertools.pairwise(names)
    )


def read_headings(
    rows: TextRows,
    header: int,
    positions: Sequence[int],
    spans: Mapping[tuple[int, int], int],
    expected: frozenset[str],
) -> Headings:
    """`rows` are the header and the first rows below it. A column without a name has an empty one."""
    two_rows = is_second_row(rows, header, expected)
    texts = [[" ".join(cell.split()) if "\n" in cell else cell for cell in row] for row in rows.values()]
    top, second = texts[0], texts[1] if two_rows else [""] * len(texts[0])
    last_of = {
        place: max(at for at, other in enumerate(positions) if other <= spans[header, position])
        for place, position in enumerate(positions)
        if (header, position) in spans
    }
    in_use = [bool(cell) for cell in second] if two_rows else _over_numbers(texts[1:], len(top))
    groups = _groups(top, in_use, last_of)
    if two_rows and not last_of and len(groups) > 1:
        groups[-1] = _without_extras(groups, top, second)
    if not two_rows and not last_of and len(groups) < 2:
        groups = []  # one column without a name is more likely a remark or a mean
    upper = {place: top[group[0]] for group in groups for place in group}
    counts = Counter(second)

    def name(place: int) -> str:
        lower = second[place]
        if not lower or lower == top[place]:
            return top[place]
        if place not in upper:
            return lower if not top[place] or name_key(lower) in expected else top[place]
        alone = counts[lower] == 1 and (not is_number(lower) or len(groups) == 1)
        return lower if alone else f"{upper[place]} {lower}"

    return Headings(
        {position: name(place) for place, position in enumerate(positions)},
        {positions[place]: text for place, text in upper.items()},
        {positions[place]: second[place] for place in upper if second[place]},
        (header, header + 1) if two_rows else (header,),
        guessed=not two_rows and not last_of,
    )
