"""Cut the data out of a grid: below the names and units, above any footer, and with no ragged rows."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from bvc._support.errors import DataError, listing
from bvc._tables.grid import HEAD_ROWS, Grid, as_rows, is_number, name_rows, quote_row
from bvc._tables.header import find_header
from bvc._tables.headings import Headings, read_headings
from bvc._tables.missing import USUAL_MISSING
from bvc._tables.options import NAMES, WHITESPACE, Options, option
from bvc._tables.summaries.words import SUMMARY

_FOOTER_ROWS = 30
_MOST_UNIT_ROWS = 3
# These are also names of people and places, so they need more evidence than "Total" does.
_STATISTIC = re.compile(
    r"(?i)(?:n|count|min|max|median|var|variance|range|s\.?d|std ?(?:dev)?|%? ?cv ?%?|rsd)[.:]?"
)
_BRACKETED = re.compile(r"[(\[].*[)\]]")
_RULE = re.compile(r"[-–—=:+ ]*")
_UNIT = re.compile(r"(?i)units?|%|°.|[a-zµμ%]+/[a-zµμ0-9²³]{2,}|[a-zµμ]+/[lgsh]|[kmnµμ]?[glm]|pp[mb]")
_FAILED_READING = re.compile(r"(?i)[<>≤≥#].*|n\.? ?[dq]\.?|b?lo[dq]|bdl|-?inf|true|false")


def find_table(grid: Grid, options: Options, cautions: list[str]) -> tuple[Grid, Headings]:
    """Return the rows below the column names and any units, and those names."""
    cells = rows_in_use(grid.cells, options)
    if options.header is False or (options.names and not options.header):
        return _without_names(replace(grid, cells=cells), options, cautions)
    header, has_names = options.header, True
    if header is None:
        header, has_names = find_header(as_rows(cells.iloc[:HEAD_ROWS]), options.expected, cautions)
    if not has_names:
        table, headings = _without_names(replace(grid, cells=cells.loc[header:]), options, cautions)
        if unnamed := options.expected.difference(headings.names.values()):
            raise DataError(
                f"The file has no column {min(unnamed)!r}: row {header} ({quote_row(cells.loc[header])}) "
                f"holds data, not names. Name the columns in order with {NAMES}, or call them "
                f"{listing(headings.names.values(), 3)}."
            )
        return table, headings
    start = int(cells.index.searchsorted(header))
    if start == len(cells) or cells.index[start] != header:
        raise DataError(f"{option('header', header)} points at an empty row. Rows are counted from 1.")
    head = as_rows(cells.iloc[start : start + 10])
    if _has_row_names(grid, cells.iloc[start:], cautions):
        head[header] = ["", *head[header][:-1]]
        assert grid.fields is not None
        grid = replace(
            grid, fields=grid.fields.mask(grid.fields.index == header, grid.fields.loc[header] + 1)
        )
    headings = read_headings(head, header, cells.columns.tolist(), grid.spans, options.expected)
    body, titles = cells.iloc[start + len(headings.rows) :], head[headings.rows[-1]]
    if len(body) and body.iloc[0].tolist() == titles:
        body = body.iloc[1:]  # names merged over two rows
    for _ in range(_MOST_UNIT_ROWS):
        if len(body) > 1 and _holds_units(list(as_rows(body.iloc[:HEAD_ROWS]).values())):
            cautions.append(
                f"Row {body.index[0]} ({quote_row(body.iloc[0])}) was left out: it holds units or a rule, "
                "not data."
            )
            body = body.iloc[1:]
    if options.summaries != "keep":
        body = _without_footer(body, cautions)
    if body.empty:
        raise DataError(
            f"There are no rows of data below the column names in row {header} ({quote_row(titles)})."
        )
    _refuse_second_header(body, titles)
    names = {
        position: title or f"column_{position + 1}"
        for position, title in headings.names.items()
        if title or body[position].ne("").any()
    }
    table = replace(grid, cells=body)
    _refuse_long_rows(
        table, [upper or lower for upper, lower in zip(head[header], titles, strict=True)], header
    )
    return table, renamed(replace(headings, names=names), options)


def _without_names(grid: Grid, options: Options, cautions: list[str]) -> tuple[Grid, Headings]:
    """A table that starts with its data. The columns are named by their positions, or by `names`."""
    body = grid.cells if options.summaries == "keep" else _without_footer(grid.cells, cautions)
    names = {position: f"column_{position + 1}" for position in body.columns if body[position].ne("").any()}
    return replace(grid, cells=body), renamed(Headings(names), options)


def renamed(headings: Headings, options: Options) -> Headings:
    """The headings with the user's `names`, of which an empty one changes nothing."""
    if not options.names:
        return headings
    if len(options.names) != len(headings.names):
        raise DataError(
            f"names (--names) gives {len(options.names)} name(s), but the table has {len(headings.names)} "
            "column(s) with data. Give one for each, in order; that of an unused column may be empty."
        )
    pairs = zip(headings.names.items(), options.names, strict=True)
    return replace(headings, names={position: given or written for (position, written), given in pairs})


def rows_in_use(cells: pd.DataFrame, options: Options) -> pd.DataFrame:
    """Leave out the empty rows, and those in `skip_rows`."""
    in_use = cells.ne("").to_numpy(dtype=bool).any(axis=1)
    if not in_use.any():
        raise DataError("The file is empty: it holds no table.")
    return without_skipped(cells if in_use.all() else cells[in_use], options)


def without_skipped(cells: pd.DataFrame, options: Options) -> pd.DataFrame:
    """Leave out the rows in `skip_rows`."""
    if not options.skip_rows:
        return cells
    if max(options.skip_rows) > cells.index[-1]:
        raise DataError(
            f"{option('skip_rows', max(options.skip_rows))} is past the last row, {cells.index[-1]}."
        )
    if (skipped := cells.index.isin(options.skip_rows)).all():
        raise DataError("skip_rows (--skip-rows) leaves no rows.")
    return cells[~skipped]


def _has_row_names(grid: Grid, cells: pd.DataFrame, cautions: list[str]) -> bool:
    """R's write.table starts each row with its name, and gives that column no name of its own."""
    if grid.fields is None or len(cells) < 2 or grid.fields.loc[cells.index[0]] != cells.shape[1] - 1:
        return False
    first, last = cells.iloc[1:, 0], cells.iloc[1:, -1]
    if (grid.fields.loc[first.index] != cells.shape[1]).any() or last.eq("").all() or not first.is_unique:
        return False
    could_be_decimals = grid.delimiter == "," and last.str.isdigit().all() and not first.str.isdigit().all()
    if grid.quotes_text and not could_be_decimals:
        return True
    # Without quotation marks, a decimal comma would look the same.
    if grid.delimiter == "," or not first.str.isdigit().all():
        return False
    cautions.append(
        "Each row has one field more than there are names, so its first field was taken for a row number, "
        "as R writes it. If the last column lacks its name instead, add it."
    )
    return True


def _holds_units(rows: list[list[str]]) -> bool:
    """Say whether the first row has words over numbers, and no label that the rows below use."""
    first, below = rows[0], list(zip(*rows[1:], strict=True))
    words = [(cell, column) for cell, column in zip(first, below, strict=True) if not _RULE.fullmatch(cell)]
    over_numbers = [
        cell for cell, column in words if sum(map(is_number, column)) > sum(map(bool, column)) / 2
    ]
    if all(_BRACKETED.fullmatch(cell) or _UNIT.fullmatch(cell) for cell, _ in words):
        return bool(over_numbers) or not words
    if not over_numbers or any(is_number(cell) for cell, _ in words):
        return False
    if any(cell in USUAL_MISSING or _FAILED_READING.fullmatch(cell) for cell in over_numbers):
        return False
    labels = [(cell, column) for cell, column in words if cell not in over_numbers]
    return all(cell not in column and len(set(column)) <= len(column) / 2 for cell, column in labels)


def _without_footer(body: pd.DataFrame, cautions: list[str]) -> pd.DataFrame:
    """Leave out the notes at the foot. A row that has a number is left to the search for summaries."""
    if body.shape[1] < 2:
        return body
    tail = as_rows(body.iloc[1:].iloc[-_FOOTER_ROWS:])
    notes: list[int] = []
    passed: list[int] = []
    for count, (row, cells) in enumerate(reversed(tail.items()), 1):
        column, first = next((position, cell) for position, cell in enumerate(cells) if cell)
        texts = body.iloc[:, column]
        alone = column == 0 and not any(cells[1:]) and not is_number(first)
        summary = SUMMARY.fullmatch(first)
        if not (alone or summary or _STATISTIC.fullmatch(first)) or texts.eq(first).sum() > 1:
            break
        if not any(character.isdigit() for cell in cells[column + 1 :] for character in cell):
            passed.append(row)
        above = texts.iloc[:-count].iloc[-_FOOTER_ROWS:]
        set_apart = row - 1 != above.index[-1] or all(map(is_number, above))
        if summary or set_apart or (alone and " " in first):
            notes = sorted(passed)
    if not notes:
        return body
    cautions.append(
        f"Left out {name_rows(notes)} at the foot of the table ({quote_row(tail[notes[0]])}) as a "
        f"note. If that is data, use {option('summaries', 'keep')}."
    )
    return body.drop(index=notes)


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
    if table.delimiter == "," and named < width and all(titles[1:named]):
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


def _may_have_shifted(table: Grid, count: int, width: int, row: int, last_needed: int) -> bool:
    """Whether a field too many or too few could have put another number into a needed column unseen."""
    head = table.cells.iloc[:HEAD_ROWS]
    if count > width:  # an unquoted 7,5 pushes its 5 into a last column that is mostly empty
        return bool(table.cells.at[row, width - 1].isdigit() and head[width - 1].eq("").mean() > 0.5)
    return last_needed + 1 < width and bool(head[last_needed + 1].map(is_number).mean() > 0.9)


def check_field_counts(table: Grid, header: int | None, needed: Collection[int], cautions: list[str]) -> None:
    """Refuse rows that stop short of a needed column; caution where values may have shifted.

    Without a `header`, the fullest row sets the width.
    """
    if table.fields is None or table.fields.min() == table.fields.max():
        return
    fields: pd.Series = table.fields.loc[table.cells.index]
    header = int(fields.idxmax()) if header is None else header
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
    for row in uneven[:HEAD_ROWS]:
        if _may_have_shifted(table, int(fields[row]), width, row, max(needed, default=0)):
            raise DataError(
                f"Row {row} ({quote_row(table.cells.loc[row])}) has {fields[row]} fields where row {header} "
                f"has {width}, so its values may stand in the wrong columns. Give it one field for each "
                f"column, or leave it out with {option('skip_rows', int(row))}."
            )
    if len(uneven):
        cautions.append(
            f"The number of fields in {name_rows(uneven)} differs from the other rows. "
            "Check that the values there stand in the right columns."
        )
