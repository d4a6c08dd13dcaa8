"""Find the row that holds the column names."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from statistics import median_high

from bvc._support.errors import DataError
from bvc._tables.grid import TextRows, is_number, name_rows, quote_row
from bvc._tables.headings import is_second_row
from bvc._tables.names import name_key
from bvc._tables.options import option

MAY_BE_DATA = "was taken for the column names, but may be data."

_PREAMBLE_ROWS = 50


def holds_names(cells: list[str], expected: frozenset[str]) -> bool:
    return bool(expected) and expected.issubset(map(name_key, cells))


def names_occur(rows: Sequence[list[str]], expected: frozenset[str]) -> bool:
    """Say whether one row holds the names, or two neighbours together."""
    return any(holds_names(upper + lower, expected) for upper, lower in itertools.pairwise([*rows, []]))


def find_header(rows: TextRows, expected: frozenset[str], cautions: list[str]) -> int:
    """Choose among the first non-empty `rows`: by the `expected` names if they occur, else by shape.

    Of two rows of names, this is the upper.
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
    names = rows[header]
    if not named and all(is_number(name) for name in names if name):
        raise DataError(
            f"Row {header} holds numbers ({quote_row(names)}) where the column names should be. Add a row "
            f"of names, or give its number, as in {option('header', header)}."
        )
    above = [row for row in rows if row < header and _may_be_data(rows[row], names, bool(named))]
    if above:
        cautions.append(
            f"The column names were taken from row {header}, which leaves out {name_rows(above)} "
            f"({quote_row(rows[above[0]])}). Confirm or change that with {option('header', header)}."
        )
    elif not named and any(map(is_number, names)):
        cautions.append(
            f"Row {header} ({quote_row(names)}) {MAY_BE_DATA} "
            f"Add a row of names, or confirm it with {option('header', header)}."
        )
    return header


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
