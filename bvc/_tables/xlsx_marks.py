"""Find what openpyxl's streaming reader passes over: merges, hidden rows and formulas without a value."""

from __future__ import annotations

from typing import IO
from xml.parsers import expat

from openpyxl.utils.cell import coordinate_to_tuple, range_boundaries

from bvc._tables.sheet import Merge, Sheet

_LAST_ROW = 2**20  # the format's own limit


def read_marks(xml: IO[bytes], sheet: Sheet, zero_is_placeholder: bool) -> set[tuple[int, int]]:
    """Give the sheet its merges and hidden rows. Returns the row and column of each formula without a value.

    A program that writes formulas without working them out leaves no value, or a placeholder of 0.
    """
    uncalculated: set[tuple[int, int]] = set()
    row, column, tag = 0, 0, ""
    cell: dict[str, str] = {}
    formula: tuple[int, int] | None = None

    def open_element(name: str, attributes: dict[str, str]) -> None:
        nonlocal row, column, tag, cell, formula
        tag = name.rpartition(":")[2]
        if tag == "c":
            cell, column, formula = attributes, column + 1, None
        elif tag == "row":
            row, column = int(attributes.get("r", row + 1)), 0
            if row > _LAST_ROW:
                raise ValueError(f"it has a row {row}")
            if attributes.get("hidden") in ("1", "true"):
                sheet.hidden_rows.append(row)
        elif name in ("f", "x:f") and cell.get("t") != "str":  # a text formula may rightly give ""
            formula = (row, (coordinate_to_tuple(cell["r"])[1] if "r" in cell else column) - 1)
            uncalculated.add(formula)
        elif tag == "mergeCell":
            left, top, right, bottom = range_boundaries(attributes["ref"])
            sheet.merges.append(Merge(top, bottom, left - 1, right - 1))

    def read_text(text: str) -> None:
        if formula and tag == "v" and text.strip() not in ("", "0" * zero_is_placeholder):
            uncalculated.discard(formula)

    parser = expat.ParserCreate()
    parser.StartElementHandler, parser.CharacterDataHandler = open_element, read_text
    parser.ParseFile(xml)
    return uncalculated
