"""Find the row that holds the column names."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from statistics import median_high

from bvc._support.errors import DataError
from bvc._tables.grid import TextRows, is_number, name_rows, quote_row
from bvc._tables.headings import is_second_row
from bvc._tables.missing import USUAL_MISSING
from bvc._tables.names import name_key
from bvc._tables.options import NAMES, NO_HEADER, option

_PREAMBLE_ROWS = 50
_BY_POSITION = re.compile(r"column_\d+")


def holds_names(cells: list[str], expected: frozenset[str]) -> bool:
    return bool(expected) and expected.issubset(map(name_key, cells))


def names_occur(rows: Sequence[list[str]], expected: frozenset[str]) -> bool:
    """Say whether one row holds the names, or two neighbours together."""
    return any(holds_names(upper + lower, expected) for upper, lower in itertools.pairwise([*rows, []]))


def find_header(rows: TextRows, expected: frozenset[str], cautions: list[str]) -> tuple[int, bool]:
    """The table's first row among the first non-empty `rows`, and whether it holds names.

    It is found by the `expected` names if they occur, else by shape. Of two rows of names, it is the upper.
    """
    header = guess_header(rows)
    named = [row for row, cells in rows.items() if holds_names(cells, expected)]
    if named and header not in named:
        header = max(named, key=lambda row: _filled(rows[row]))
    elif not named and expected:
        # With one name misspelt, the others still show which row the message should offer names from.
        hits = {row: len(expected.intersection(map(name_key, cells))) for row, cells in rows.items()}
        header = max(rows, key=lambda row: (hits[row], row == header))
    if not is_second_row(rows, header, expected) and _has_names_above(rows, header, expected):
        header -= 1
    if is_second_row(rows, header, expected):
        named = [header]
    names, below = rows[header], [cells for row, cells in rows.items() if row > header]
    above = [row for row in rows if row < header and _may_be_data(rows[row], names, bool(named))]
    if readings := [row for row in above if any(map(is_number, rows[row])) and _is_like(rows[row], below)]:
        raise DataError(
            f"The column names seem to be in row {header}, but {name_rows(readings)} above them "
            f"({quote_row(rows[readings[0]])}) may be data. Move the names to the top, or leave out all that "
            f"is above them with {option('header', header)}."
        )
    if above:
        cautions.append(
            f"The table was taken to start in row {header}, which leaves out {name_rows(above)} "
            f"({quote_row(rows[above[0]])}). Confirm or change that with {option('header', header)}."
        )
    return header, bool(named) or _are_names(header, names, below, expected)


def _are_names(row: int, cells: list[str], below: list[list[str]], expected: frozenset[str]) -> bool:
    """Tell a row of names, some of which may be numbers, from the first row of a table that has none."""
    by_position = bool(expected) and all(map(_BY_POSITION.fullmatch, expected))
    columns = list(zip(*below, strict=True)) or [()] * len(cells)
    words = [(cell, column) for cell, column in zip(cells, columns, strict=True) if _is_word(cell)]
    if any(_holds_numbers(column) for _, column in words) or not expected.isdisjoint(map(name_key, cells)):
        return True
    numbers = [cell for cell in cells if is_number(cell)]
    if not numbers:
        return not (by_position and all(cells))
    is_run = len(numbers) > 1 and _rise_evenly(numbers)
    if by_position or (_is_like(cells, below) and not (is_run and not words)):
        return False
    if (words or not cells[0]) and (is_run or not _is_like([c * is_number(c) for c in cells], below)):
        return True
    raise DataError(
        f"Row {row} holds numbers ({quote_row(cells)}) where the column names should be. If they are names, "
        f"say so with {option('header', row)}. If the file has none, give them with {NAMES}, or use "
        f"{NO_HEADER}."
    )


def _is_word(cell: str) -> bool:
    return bool(cell) and not is_number(cell) and cell not in USUAL_MISSING


def _holds_numbers(column: Sequence[str]) -> bool:
    return sum(map(is_number, column)) > sum(map(_is_word, column))


def _rise_evenly(numbers: list[str]) -> bool:
    """Whether whole numbers count up, as trials, parts and years do."""
    if not all(map(str.isdecimal, numbers)):
        return False
    steps = {int(right) - int(left) for left, right in itertools.pairwise(numbers)}
    return len(steps) == 1 and (steps == {1} or (min(steps) > 0 and len(numbers) > 2))


def _is_like(cells: list[str], below: list[list[str]]) -> bool:
    """Whether each cell could be one more of its column. A header of numbers seldom is."""
    if not below:
        return False
    pairs = [(cell, column) for cell, column in zip(cells, zip(*below, strict=True), strict=True) if cell]
    numbers = [_fits_among(cell, column) for cell, column in pairs if is_number(cell)]
    shapes = (_shape(cell) in map(_shape, column) for cell, column in pairs if _is_word(cell))
    return all(shapes) and sum(numbers) >= len(numbers) / 2


def _shape(label: str) -> str:
    """What a code shares with the others of its kind: L7 with L12, and A with B."""
    return "A" if len(label) == 1 else re.sub(r"\d+", "9", label)


def _fits_among(number: str, column: Sequence[str]) -> bool:
    """Whether a number has as many digits on each side of its mark as some other in the column."""
    return re.sub(r"\d", "9", number) in {re.sub(r"\d", "9", cell) for cell in column} or (
        not number.isdecimal() and _holds_numbers(column) and not all(map(str.isdecimal, column))
    )


def _has_names_above(rows: TextRows, header: int, expected: frozenset[str]) -> bool:
    """Say whether the row above names groups of columns, and is needed to tell the columns apart."""
    if header - 1 not in rows or not is_second_row(rows, header - 1, expected):
        return False
    names, above = rows[header], rows[header - 1]
    if expected and not holds_names(names, expected):
        return True
    repeats = len(set(names) - {""}) < _filled(names)
    fills_a_gap = any(upper and not lower for upper, lower in zip(above, names, strict=True))
    return _filled(above) > 1 and (repeats or (fills_a_gap and not expected))


def guess_header(rows: TextRows) -> int:
    """Take the first row that is about as wide as the table, unless it reads as a preamble."""
    width = median_high(map(_filled, list(rows.values())[len(rows) // 2 :]))
    # An empty first name stands over row names.
    wide = [row for row, cells in rows.items() if _filled(cells) + (not cells[0]) > width / 2] or list(rows)
    header, details = wide[0], True
    for previous, row in itertools.pairwise(wide[:_PREAMBLE_ROWS]):
        cells, first = rows[row], rows[previous][0]
        details = details and (first.startswith("#") or first.endswith(":"))
        if any(map(is_number, cells)):
            if _filled(cells) >= width and not details:
                break
        elif (
            details or _filled(rows[header]) < min(_filled(cells), width) or _is_new_block(rows, header, row)
        ):
            header = row
    return header


def _is_new_block(rows: TextRows, header: int, row: int) -> bool:
    """Say whether `row` follows a gap and has words over a column of numbers."""
    below = next((cells for number, cells in rows.items() if number > row), [])
    pairs = zip(rows[row], below, strict=False)
    over_numbers = any(name[:1].isalpha() and name not in ("NA", "NaN") and is_number(x) for name, x in pairs)
    return row - 1 not in rows and over_numbers and _filled(rows[row]) >= _filled(rows[header])


def _may_be_data(cells: list[str], names: list[str], confirmed: bool) -> bool:
    if confirmed:
        return _filled(cells) >= _filled(names) and any(map(is_number, cells))
    return _filled(cells) > max(1, _filled(names) / 2)


def _filled(cells: list[str]) -> int:
    return len(cells) - cells.count("")
