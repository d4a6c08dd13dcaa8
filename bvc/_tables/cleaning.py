"""Keep only the readings: settle the ditto marks, the summaries and the labels that are written once."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from bvc._tables.column import as_text
from bvc._tables.grid import HEAD_ROWS, TEXT, Grid
from bvc._tables.headings import Headings
from bvc._tables.numbers import numbers_if_any
from bvc._tables.options import Options, listed, option
from bvc._tables.repeats import filled_down, without_ditto_marks
from bvc._tables.selection import Selection, to_fill
from bvc._tables.summaries import removal
from bvc._tables.summaries.words import summary_word
from bvc._tables.typed import label_counts


def clean(
    table: Grid, headings: Headings, selection: Selection, options: Options, cautions: list[str]
) -> tuple[Grid, Selection]:
    """The table without its summary rows, and the selection without its summary columns."""
    cells = table.cells.copy(deep=False)
    labelling = [
        position
        for name, position in selection.positions.items()
        if selection.roles[name] != "number" and cells[position].dtype == TEXT
    ]
    for position in labelling:
        cells[position] = without_ditto_marks(headings.names[position], cells[position], cautions)
    table = replace(table, cells=cells)
    left_out = (
        [] if options.summaries == "keep" else _summary_rows(table, headings, selection, options, cautions)
    )
    # Before any row goes, since a group's only label may stand beside its mean.
    positions = selection.positions
    for name in to_fill(
        positions, selection.roles, options, lambda name: not _holds_numbers(cells[positions[name]], options)
    ):
        position = positions[name]
        column = cells[position]
        cells[position] = filled_down(column) if column.dtype == TEXT else column.ffill()
    table = replace(table, cells=cells.drop(index=left_out) if left_out else cells)
    if options.summaries != "keep":
        selection = _without_summary_columns(table, headings, selection, options, cautions)
    return table, selection


def _holds_numbers(column: pd.Series, options: Options) -> bool:
    head = as_text(column.iloc[:HEAD_ROWS])
    return bool(np.isfinite(numbers_if_any(head, options)).sum() > head.ne("").sum() / 2)


def _summary_rows(
    table: Grid, headings: Headings, selection: Selection, options: Options, cautions: list[str]
) -> list[int]:
    cells = table.cells
    roles = {position: selection.roles[name] for name, position in selection.positions.items()}
    measured = [*(position for position, role in roles.items() if role == "number"), *selection.stacked]
    labels = [position for position in cells.columns if position not in measured]
    if not measured:
        # Without a hint, a column of whole numbers may be readings or labels, so it serves as both.
        measured = [
            at for at, role in roles.items() if role == "inferred" and _holds_numbers(cells[at], options)
        ]
    names = {
        position: headings.lower.get(position, headings.names.get(position, "")) for position in measured
    }
    measured = [position for position in measured if not summary_word(names[position])] or measured
    asked_for = [
        position
        for position, role in roles.items()
        if (role == "label" or (role == "inferred" and options.columns))
        and cells[position].dtype.kind in "OU"
    ]
    named = {at: removal.summary_labels(label_counts(cells[at])) for at in asked_for}
    findings = removal.summary_rows(
        cells, measured, labels, options, {at: words for at, words in named.items() if words}
    )
    by_place = dict(zip(cells.index.get_indexer(list(findings)).tolist(), findings.values(), strict=True))
    return list(cells.index[removal.settle_rows(by_place, cells, options, cautions)].tolist())


def _without_summary_columns(
    table: Grid, headings: Headings, selection: Selection, options: Options, cautions: list[str]
) -> Selection:
    positions = sorted(selection.stacked)
    if len(positions) < 3:
        return selection
    names = [headings.names[position] for position in positions]
    lower_names = [
        headings.lower.get(position, name) for position, name in zip(positions, names, strict=True)
    ]
    shared = [headings.upper.get(position, name) for position, name in zip(positions, names, strict=True)]
    values = removal.numbers_in(table.cells.iloc[:HEAD_ROWS], positions, options)
    findings = removal.summary_columns(values, lower_names, *[shared] * bool(headings.upper))
    remedy = (
        f"Name only the columns of readings in {listed('wide')} (--wide), or read them all with "
        f"{option('summaries', 'keep')}."
    )
    places = removal.settle_columns(findings, names, options.summaries == "auto", remedy, cautions)
    left_out = {positions[place] for place in places}
    return replace(
        selection, stacked={at: labels for at, labels in selection.stacked.items() if at not in left_out}
    )
