"""Where the factor has entries, found from the elimination tree (Liu 1990)."""

from __future__ import annotations

from bvc._support.arrays import Array
from bvc._support.compiling import entry_point


@entry_point()
def walk_rows(
    starts: Array, columns: Array, parent: Array, marks: Array, cursors: Array, rows: Array
) -> None:
    """Visit each entry of the factor's first len(cursors) columns, and move that column's cursor on.

    `starts` and `columns` hold the matrix below its diagonal, by rows. A row of the factor has entries on
    the paths up the tree from those of the matrix. `parent` and `marks` start at -1. If `rows` is not
    empty, each entry's row is written at its cursor.
    """
    for row in range(len(starts) - 1):
        for entry in range(starts[row], starts[row + 1]):
            column = columns[entry]
            while column < row and column < len(cursors) and marks[column] != row:
                marks[column] = row
                if len(rows):
                    rows[cursors[column]] = row
                cursors[column] += 1
                if parent[column] < 0:
                    parent[column] = row
                column = parent[column]


@entry_point()
def carry_largest_up(parent: Array, values: Array) -> None:
    """Replace each column's value by the largest in its subtree."""
    for column in range(len(parent)):
        above = parent[column]
        if above >= 0 and values[above] < values[column]:
            values[above] = values[column]


@entry_point()
def look_up_pairs(starts: Array, rows: Array, shifts: Array, offsets: Array) -> None:
    """Find the entry that each pair of a head column's entries updates; `Pattern` says how it is stored.

    `offsets` starts with a copy of `rows`, which serves every pair whose target lies in the tail.
    """
    head, filled = len(starts) - 1, len(rows)
    for column in range(head):
        end = starts[column + 1]
        for first in range(starts[column] + 1, end):
            target = rows[first]
            if target < head:
                shifts[first], offset = filled - first, 0
                for second in range(first, end):
                    while rows[starts[target] + offset] != rows[second]:
                        offset += 1
                    offsets[filled] = offset
                    filled += 1
