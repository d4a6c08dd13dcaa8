"""Leave a table's summary rows and columns out, or refuse the doubtful ones, and say which."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from statistics import median

import numpy as np
import pandas as pd

from bvc._support.errors import DataError, listing
from bvc._tables.column import as_text
from bvc._tables.grid import name_rows, quote_row, trim_column
from bvc._tables.numbers import numbers_if_any
from bvc._tables.options import Options, option
from bvc._tables.summaries.evidence import Array
from bvc._tables.summaries.search import NAMED_ONLY, find_summaries
from bvc._tables.summaries.suspects import LONGEST_FOOT, Labels
from bvc._tables.summaries.verdicts import Finding
from bvc._tables.summaries.words import NEVER_A_LEVEL, SUMMARY

# A longer table is searched whole only if its head or its foot gives cause.
ALWAYS_SEARCHED = 5_000
HEAD_ROWS = 1_000
_CELLS_TO_JUDGE_A_COLUMN = 200
_KEEP = option("summaries", "keep")


def summary_labels(counts: Mapping[str, int]) -> list[str]:
    """The labels that call for a search, given the rows of each: "Total", or "Lot A Total" in one row."""
    labels = [
        label for label in counts if label[-1:] not in "0123456789" and SUMMARY.fullmatch(label.strip())
    ]
    if not labels or median(counts.values()) > 1:
        return labels
    # Among names, any last word may occur.
    return [label for label in labels if (group := label.strip().rpartition(" ")[0]) in counts or not group]


def may_be_a_level(label: str, rows: int) -> bool:
    """Whether one of those labels is believed if its numbers sum nothing up, as Average is after Poor."""
    return rows > 1 and not NEVER_A_LEVEL.fullmatch(label.strip())


def summary_rows(
    cells: pd.DataFrame,
    measured: Sequence[int],
    labels: Sequence[int],
    options: Options,
    suspects: Mapping[int, Sequence[str]],
) -> dict[int, Finding]:
    """Findings by the table's row. `suspects` has the `summary_labels` of the columns that were asked for."""

    def search(part: pd.DataFrame) -> dict[int, Finding]:
        rows = part.index.to_numpy()
        gaps = (np.diff(rows, prepend=rows[0]) > 1) & ~np.isin(rows - 1, options.skip_rows)
        texts = [_texts(part[position]) for position in labels]
        by_place = find_summaries(numbers_in(part, measured, options), texts, gaps)
        return {int(rows[place]): finding for place, finding in by_place.items()}

    named = [(position, label) for position, words in suspects.items() for label in words]
    head = cells.iloc[:HEAD_ROWS]
    is_long = len(cells) > ALWAYS_SEARCHED and all(
        may_be_a_level(label, as_text(head[position]).eq(label).sum()) for position, label in named
    )
    if is_long and not (search(head) or _foot_gives_cause(cells.iloc[-HEAD_ROWS:], labels)):
        return {}
    findings = search(cells)
    for position, label in named:
        rows = cells.index[as_text(cells[position]).eq(label).to_numpy(dtype=bool)].tolist()
        if not may_be_a_level(label, len(rows)) or any(row in findings for row in rows):
            findings = dict.fromkeys(rows, NAMED_ONLY) | findings
    return dict(sorted(findings.items()))


def _texts(column: pd.Series) -> list[str]:
    return list(trim_column(as_text(column)).tolist())


def _foot_gives_cause(tail: pd.DataFrame, labels: Sequence[int]) -> bool:
    if (np.diff(tail.index[-LONGEST_FOOT:]) > 1).any():
        return True
    columns = [Labels(_texts(tail[position])) for position in labels]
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
    """The places of the rows to leave out. Here `findings` are by place, and the index names the rows."""

    def quoted(place: int) -> str:
        texts = (str(cell).removesuffix(".0") for cell in cells.iloc[place].dropna())
        return f"{cells.index[place]} ({quote_row(texts)})"

    doubtful = [place for place, finding in findings.items() if finding.verdict != "summary"]
    if doubtful and options.summaries == "auto":
        others = f" So may {name_rows(cells.index[doubtful[1:]])}." if doubtful[1:] else ""
        raise DataError(
            f"Row {quoted(doubtful[0])} may be a summary and not a reading: {findings[doubtful[0]].reason}."
            f"{others} Leave such rows out with {option('summaries', 'drop')}, or read all rows with {_KEEP}."
        )
    if left_out := sorted(findings):
        cautions.append(
            f"Left out {name_rows(cells.index[left_out], 12)} as "
            f"{'summaries' if left_out[1:] else 'a summary'} of other rows. Row {quoted(left_out[0])} is one "
            f"because {findings[left_out[0]].reason}. If such rows are data, use {_KEEP}."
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
