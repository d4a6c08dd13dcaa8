"""Leave a table's summary rows and columns out, or refuse the doubtful ones, and say which."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bvc._support.errors import DataError, listing
from bvc._tables.column import as_text
from bvc._tables.grid import name_rows, quote_row
from bvc._tables.numbers import numbers_if_any
from bvc._tables.options import Options, option
from bvc._tables.summaries.evidence import Array
from bvc._tables.summaries.search import find_summaries
from bvc._tables.summaries.suspects import LONGEST_FOOT, Labels
from bvc._tables.summaries.verdicts import Finding
from bvc._tables.summaries.words import summary_word

# A longer table is searched whole only if its head or its foot gives cause.
_ALWAYS_SEARCHED = 5_000
_HEAD_ROWS = 1_000
# On a column this short, pandas takes longer to find the distinct cells than to list them all.
_LISTED_UP_TO = 200
_CELLS_TO_JUDGE_A_COLUMN = 200
_KEEP = option("summaries", "keep")


def summary_rows(
    cells: pd.DataFrame, measured: Sequence[int], labels: Sequence[int], options: Options
) -> dict[int, Finding]:
    """Findings by the file's row."""

    def search(part: pd.DataFrame) -> dict[int, Finding]:
        rows = part.index.to_numpy()
        gaps = (np.diff(rows, prepend=rows[0]) > 1) & ~np.isin(rows - 1, options.skip_rows)
        texts = [as_text(part[position]).tolist() for position in labels]
        found = find_summaries(numbers_in(part, measured, options), texts, gaps)
        return {int(rows[place]): finding for place, finding in found.items()}

    if len(cells) > _ALWAYS_SEARCHED and not (
        search(cells.iloc[:_HEAD_ROWS]) or _foot_gives_cause(cells.iloc[-_HEAD_ROWS:], labels)
    ):
        return {}
    return search(cells)


def _foot_gives_cause(tail: pd.DataFrame, labels: Sequence[int]) -> bool:
    if (np.diff(tail.index[-LONGEST_FOOT:]) > 1).any():
        return True
    columns = [Labels(as_text(tail[position]).tolist()) for position in labels]
    marked = (each for column in columns for each in column.suspects(columns))
    return any(each.rows[0] >= len(tail) - LONGEST_FOOT for each in marked)


def numbers_in(cells: pd.DataFrame, positions: Sequence[int], options: Options) -> Array:
    """The columns as numbers, with NaN for a cell that holds none."""
    columns = [numbers_if_any(cells[position], options) for position in positions]
    return np.column_stack(columns) if columns else np.empty((len(cells), 0))


def summary_columns(values: Array, *headings: Sequence[str]) -> dict[int, Finding]:
    """Findings by the place of the column, each of which has a name in every row of `headings`."""
    return find_summaries(values[:_CELLS_TO_JUDGE_A_COLUMN].T, headings)


def settle_rows(
    findings: Mapping[int, Finding], cells: pd.DataFrame, options: Options, cautions: list[str]
) -> list[int]:
    """The rows to leave out."""

    def quoted(row: int) -> str:
        return f"{row} ({quote_row(as_text(cells.loc[row].astype(object)))})"

    by_verdict = {
        verdict: [row for row, finding in findings.items() if finding.verdict == verdict]
        for verdict in ("summary", "doubtful", "apart")
    }
    if (doubtful := by_verdict["doubtful"]) and options.summaries == "auto":
        others = f" So may {name_rows(doubtful[1:])}." if doubtful[1:] else ""
        raise DataError(
            f"Row {quoted(doubtful[0])} may be a summary and not a reading: {findings[doubtful[0]].reason}."
            f"{others} Leave such rows out with {option('summaries', 'drop')}, or read all rows with {_KEEP}."
        )
    for row in by_verdict["apart"]:
        cautions.append(
            f"Row {quoted(row)} was read as data, though {findings[row].reason}. If it is not data, use "
            f"{option('skip_rows', row)}; {_KEEP} confirms it."
        )
    if left_out := sorted(by_verdict["summary"] + doubtful):
        cautions.append(
            f"Left out {name_rows(left_out, 12)} as {'summaries' if left_out[1:] else 'a summary'} of other "
            f"rows. Row {quoted(left_out[0])} is one because {findings[left_out[0]].reason}. If such rows "
            f"are data, use {_KEEP}."
        )
    return left_out


def settle_columns(
    findings: Mapping[int, Finding], names: Sequence[str], refuse: bool, remedy: str, cautions: list[str]
) -> list[int]:
    """The places of the columns to leave out. `remedy` tells how to settle a doubt, or to keep them."""
    doubtful = [place for place, finding in findings.items() if finding.verdict == "doubtful"]
    if doubtful and refuse:
        raise DataError(
            f"Column {names[doubtful[0]]!r} may be a summary and not readings: "
            f"{findings[doubtful[0]].reason}. {remedy}"
        )
    left_out = [place for place, finding in findings.items() if finding.verdict != "apart"]
    if left_out:
        cautions.append(
            f"Left out {listing(repr(names[place]) for place in left_out)} as "
            f"{'summaries' if left_out[1:] else 'a summary'} of other columns. Column {names[left_out[0]]!r} "
            f"is one because {findings[left_out[0]].reason}. {remedy}"
        )
    return left_out


def _distinct(column: pd.Series | pd.Index) -> list[object]:
    try:
        cells = np.asarray(column.array) if len(column) <= _LISTED_UP_TO else column.unique()
        return list(set(cells.tolist()))
    except (TypeError, NotImplementedError):  # cells that hold lists
        return list(column.tolist())


def frame_cautions(frame: pd.DataFrame, measured: Sequence[object]) -> list[str]:
    """Warn of rows that are labelled as summaries in a table of the user's own, which is never changed."""
    if not 3 <= len(frame) <= _ALWAYS_SEARCHED:
        return []
    texts = [column for _, column in frame.items() if column.dtype.kind in "OU"]
    texts += [frame.index] if frame.index.dtype.kind in "OU" and frame.index.nlevels == 1 else []
    # One letter, such as n, is far more often a level; and the search would slow every small fit.
    labels = (label for column in texts for label in _distinct(column))
    if not any(summary_word(label) for label in labels if isinstance(label, str) and label[1:]):
        return []
    values = np.column_stack([pd.to_numeric(frame[name], errors="coerce").astype(float) for name in measured])
    found = find_summaries(
        values, [["" if pd.isna(label) else str(label) for label in column] for column in texts]
    )
    places = [place for place, finding in found.items() if finding.verdict != "apart"]
    if not places:
        return []
    return [
        f"The rows at index {listing(frame.index[places], 6)} look like summaries of other rows, and were "
        f"used as data. In the first, {found[places[0]].reason}. Remove them, or pass the file's path, which "
        "leaves them out."
    ]
