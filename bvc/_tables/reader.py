"""`read_table`: from a file's bytes to a DataFrame."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from bvc._errors import DataError, DataWarning, emit
from bvc._tables.column import take_column
from bvc._tables.convert import as_inferred, as_labels, as_numbers
from bvc._tables.delimited import read_delimited
from bvc._tables.encoding import to_utf8
from bvc._tables.grid import TEXT, Grid, trim
from bvc._tables.layout import check_field_counts, find_table
from bvc._tables.options import Options, as_delimiter, as_texts
from bvc._tables.selection import Role, select
from bvc._tables.source import Source, detect_format, read_source


def read_table(
    source: Source,
    *,
    labels: Iterable[str] = (),
    numbers: Iterable[str] = (),
    columns: Iterable[str] | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    header: int | None = None,
    missing: Iterable[str] | None = None,
    wide: Iterable[str] | None = None,
    wide_names: tuple[str, str] = ("column", "value"),
) -> pd.DataFrame:
    """Read a CSV, TSV, text, xlsx or Parquet file as people really save it.

    The format, encoding, separator, header row and decimal mark are detected from the content. What
    is ambiguous is refused, with the row and the option that settles it.

    Parameters
    ----------
    source
        A path, ``"-"`` for standard input, or an open file. At most 1 GiB.
    labels
        Columns that stay text, so that ``01`` and ``1`` differ. Here and below, a name may differ
        from the file's in letter case and spacing.
    numbers
        Columns that must be numeric. Columns in neither list are numeric if all their values are.
    columns
        The only columns to check and return, in this order.
    sheet
        A workbook's sheet, by name or by number from 1. Needed if several could hold the table.
    encoding
        The encoding of a text file without a byte-order mark, such as ``"cp1252"``.
    delimiter
        One character, ``"tab"``, or ``"space"`` for any run of spaces and tabs.
    decimal, thousands
        The marks in numbers that are written as text.
    header
        The row of the column names, counted from 1.
    missing
        The spellings of a missing value, for labels too. They replace the usual ones (``NA``,
        ``n/a``, ``.`` and so on), which apply only to numbers. An empty cell is always missing.
    wide
        Columns that hold one rater or replicate each, to be stacked. `labels`, `numbers` and
        `columns` then refer to the stacked table.
    wide_names
        The names of the two stacked columns: the label, then the number.

    Returns
    -------
    pandas.DataFrame
        Columns keep the file's spelling. The messages of any warnings are in ``attrs["warnings"]``.

    Raises
    ------
    DataError
        If the file cannot be read, is too large, or could be read in more than one way.

    Warns
    -----
    DataWarning
        If rows were left out, or the data may not mean what they seem to.

    Examples
    --------
    >>> import io
    >>> read_table(io.StringIO("Lot;Assay\\n01;7,5\\n1;7,25\\n"), labels=["lot"])
      Lot  Assay
    0  01   7.50
    1   1   7.25
    """
    options = Options(
        labels=as_texts(labels),
        numbers=as_texts(numbers),
        columns=None if columns is None else as_texts(columns),
        sheet=sheet,
        encoding=encoding,
        delimiter=as_delimiter(delimiter),
        decimal=decimal,
        thousands=thousands,
        header=header,
        missing=None if missing is None else tuple(map(trim, as_texts(missing))),
        wide=as_texts(wide),
        wide_names=as_texts(wide_names),
    )
    cautions: list[str] = []
    table, names = _load(source, options, cautions)
    frame = _assemble(table, names, options, cautions)
    if cautions:
        frame.attrs["warnings"] = list(dict.fromkeys(cautions))
        emit(map(DataWarning, frame.attrs["warnings"]))
    return frame


def _load(source: Source, options: Options, cautions: list[str]) -> tuple[Grid, dict[int, str]]:
    content, was_text = read_source(source)
    kind = detect_format(content)
    if options.sheet is not None and kind != "xlsx":
        raise DataError("sheet (--sheet) is for xlsx workbooks, and this file is not one. Leave it out.")
    if kind == "parquet":
        from bvc._tables.parquet import read_parquet

        return read_parquet(content, lambda names: select(names, options).needed)
    if kind == "xlsx":
        from bvc._tables.workbook import read_workbook

        grid = read_workbook(content, options, cautions)
    else:
        content = to_utf8(content, "utf-8" if was_text else options.encoding, options.expected, cautions)
        grid = read_delimited(content, options)
    table, names, header = find_table(grid, options, cautions)
    check_field_counts(table, header, select(names, options).needed, cautions)
    return table, names


def _assemble(table: Grid, names: dict[int, str], options: Options, cautions: list[str]) -> pd.DataFrame:
    selection = select(names, options)
    frame = pd.DataFrame(
        {
            name: _convert(table, names, [position], selection.roles[name], options, cautions)
            for name, position in selection.positions.items()
        },
        index=pd.RangeIndex(len(table.cells)),
        copy=False,
    )
    if not selection.stacked:
        return frame
    label, number = options.wide_names
    frame = pd.concat([frame] * len(selection.stacked), ignore_index=True)
    frame[label] = np.repeat([names[position] for position in selection.stacked], len(table.cells))
    frame[number] = _convert(table, names, selection.stacked, "number", options, cautions)
    return frame[list(selection.roles)]


def _convert(
    table: Grid,
    names: dict[int, str],
    positions: list[int],
    role: Role,
    options: Options,
    cautions: list[str],
) -> pd.Series:
    cells = table.cells[positions[0]]
    if len(positions) == 1 and cells.dtype != TEXT and role != "label" and not options.missing:
        # Parquet's own types need no reading.
        if cells.dtype.kind in "iuf":
            values = cells.to_numpy(dtype=float, na_value=np.nan) if cells.hasnans else cells.to_numpy()
            if not np.isinf(values).any():
                return pd.Series(values)
        elif role == "inferred":
            return cells.reset_index(drop=True)
    column = take_column(table, names, positions)
    if role == "label":
        return as_labels(column, options, cautions)
    if role == "inferred":
        return as_inferred(column, options, table.delimiter == ";", cautions)
    for position in positions:
        if len(copies := table.cells.index.intersection(table.merged.get(position, []))):
            raise DataError(
                f"Column {names[position]!r}, row {copies[0]}: the cell is merged with the one above, so one "
                "measurement would count twice. Unmerge the cells."
            )
    return as_numbers(column, options, table.delimiter == ";", cautions)
