"""Cut the data out of a grid: below the header, above any footer, and with no ragged rows."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from bvc._errors import DataError
from bvc._tables.grid import HEAD_ROWS, Grid, as_rows, name_rows, quote_row
from bvc._tables.header import find_header, is_number
from bvc._tables.labels import SUMMARY
from bvc._tables.options import WHITESPACE, Options, option

_FOOTER_ROWS = 30
# These are also names of people and places, so they need more evidence than "Total" does.
_STATISTIC = re.compile(
    r"(?i)(?:n|count|min|max|median|var|variance|range|s\.?d|std ?(?:dev)?|%? ?cv ?%?|rsd)[.:]?"
)
_BRACKETED = re.compile(r"[(\[].*[)\]]")
_RULE = re.compile(r"[-–—=:+ ]*")
_UNIT = re.compile(r"(?i)units?|%|°.|[a-zµμ%]+/[a-zµμ0-9²³]{2,}|[a-zµμ]+/[lgsh]|[kmnµμ]?[glm]|pp[mb]")


def find_table(grid: Grid, options: Options, cautions: list[str]) -> tuple[Grid, dict[int, str], int]:
    """Return the rows of data, the column names by position, and the header's row."""
    cells = grid.cells
    filled = cells.ne("").to_numpy(dtype=bool)
    if not filled.any():
        raise DataError("The file is empty: it holds no table.")
    if not (in_use := filled.any(axis=1)).all():
        cells = cells[in_use]
    header = options.header or find_header(as_rows(cells.iloc[:HEAD_ROWS]), options.expected, cautions)
    start = int(cells.index.searchsorted(header))
    if start == len(cells) or cells.index[start] != header:
        raise DataError(f"{option('header', header)} points at an empty row. Rows are counted from 1.")
    titles = [" ".join(title.split()) if "\n" in title else title for title in cells.iloc[start]]
    body = cells.iloc[start + 1 :]
    if len(body) and body.iloc[0].tolist() == cells.iloc[start].tolist():
        body = body.iloc[1:]  # names merged over two rows
    body = _without_footer(_without_units(body, cautions), cautions)
    if body.empty:
        raise DataError(
            f"There are no rows of data below the column names in row {header} ({quote_row(titles)})."
        )
    _refuse_second_header(body, titles)
    names = {
        position: title or f"column_{position + 1}"
        for position, title in zip(body.columns, titles, strict=True)
        if title or body[position].ne("").any()
    }
    table = replace(grid, cells=body)
    _refuse_long_rows(table, titles, header)
    return table, names, header


def _without_units(body: pd.DataFrame, cautions: list[str]) -> pd.DataFrame:
    if len(body) < 2:
        return body
    first, second = as_rows(body.iloc[:2]).values()
    words = [cell for cell in first if not _RULE.fullmatch(cell)]
    over_numbers = [
        cell for cell, below in zip(first, second, strict=True) if cell in words and is_number(below)
    ]
    if words and not (over_numbers and all(_BRACKETED.fullmatch(w) or _UNIT.fullmatch(w) for w in words)):
        return body
    cautions.append(
        f"Row {body.index[0]} ({quote_row(first)}) was left out: it holds units or a rule, not data."
    )
    return body.iloc[1:]


def _without_footer(body: pd.DataFrame, cautions: list[str]) -> pd.DataFrame:
    if body.shape[1] < 2:
        return body
    tail = as_rows(body.iloc[1:].iloc[-_FOOTER_ROWS:])
    footer: list[int] = []
    for count, (row, cells) in enumerate(reversed(tail.items()), 1):
        column, first = next((position, cell) for position, cell in enumerate(cells) if cell)
        texts = body.iloc[:, column]
        alone = column == 0 and not any(cells[1:]) and not is_number(first)
        summary = SUMMARY.fullmatch(first)
        if not (alone or summary or _STATISTIC.fullmatch(first)) or texts.eq(first).sum() > 1:
            break
        above = texts.iloc[:-count].iloc[-_FOOTER_ROWS:]
        set_apart = row - 1 != above.index[-1] or all(map(is_number, above))
        if summary or set_apart or (alone and " " in first):
            footer = list(tail)[-count:]
    if not footer:
        return body
    cautions.append(
        f"Left out {name_rows(footer)} at the foot of the table ({quote_row(tail[footer[0]])}) as a summary "
        "or a note. If that is data, give it another label or move it up."
    )
    return body.iloc[: -len(footer)]


def _refuse_second_header(body: pd.DataFrame, titles: list[str]) -> None:
    if not any(title and not is_number(title) for title in titles):
        return
    repeats = np.ones(len(body), dtype=bool)
    for position, title in zip(body.columns, titles, strict=True):
        if title and repeats.any():
            repeats &= body[position].eq(title).to_numpy(dtype=bool)
    if repeats.any():
        raise DataError(
            f"Row {body.index[np.argmax(repeats)]} repeats the column names, so a second table may start "
            "there. Delete that row if the parts belong together, or save each table by itself."
        )


def _refuse_long_rows(table: Grid, titles: list[str], header: int) -> None:
    if table.fields is None:
        return
    width, named = int(table.fields.loc[header]), max(n for n, title in enumerate(titles, 1) if title)
    spilled = table.cells.iloc[:, width:].ne("").to_numpy(dtype=bool).any(axis=1)
    if table.delimiter == "," and named < width:
        # A comma after the last name leaves room for the decimals of an unquoted 7,48.
        spilled |= table.cells[named].str.isdigit().to_numpy(dtype=bool)
    if spilled.any():
        row = table.cells.index[np.argmax(spilled)]
        raise DataError(
            f"Row {row} ({quote_row(table.cells.loc[row])}) has more fields than the {named} names "
            f"in row {header}. Name every column, and quote any value that holds the separator, such "
            f"as a decimal comma. If the layout was misread, use {option('delimiter', ';')} or "
            f"{option('header', header + 1)}, with your file's values."
        )


def check_field_counts(table: Grid, header: int, needed: Collection[int], cautions: list[str]) -> None:
    """Refuse rows that stop short of a needed column; caution where values may have shifted."""
    if table.fields is None or table.fields.min() == table.fields.max():
        return
    fields: pd.Series = table.fields.loc[table.cells.index]
    width, usual = int(table.fields.loc[header]), int(np.bincount(fields).argmax())
    # Between spaces an empty cell leaves no trace, so any of the columns may be the absent one.
    short = fields[fields < (width if table.delimiter == WHITESPACE else max(needed, default=0) + 1)]
    if len(short):
        row = short.index[0]
        raise DataError(
            f"Row {row} ({quote_row(table.cells.loc[row])}) has only {short.iloc[0]} of the {width} fields "
            f"in row {header}. Write NA for a missing value, or delete the row if it is not data."
        )
    uneven = fields.index[(fields != usual) & (fields != width)]
    if len(uneven):
        cautions.append(
            f"The number of fields in {name_rows(uneven)} differs from the other rows. "
            "Check that the values there stand in the right columns."
        )
