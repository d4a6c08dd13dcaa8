"""`read_table`: from a file's bytes to a DataFrame."""

from __future__ import annotations

import inspect
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from bvc._support.errors import BvcError, DataError, DataWarning, emit, listing, unknown
from bvc._support.files import identify
from bvc._tables.assembly import typed_frame
from bvc._tables.cleaning import clean
from bvc._tables.delimited import read_delimited
from bvc._tables.encoding import to_utf8
from bvc._tables.formats import Format, detect_format
from bvc._tables.grid import TEXT, Grid, trim
from bvc._tables.headings import Headings
from bvc._tables.layout import check_field_counts, find_table, without_skipped
from bvc._tables.options import Options, as_delimiter, as_texts
from bvc._tables.origin import Origin
from bvc._tables.repeats import written_once
from bvc._tables.selection import Selection, select
from bvc._tables.sheet import Sheet
from bvc._tables.source import Source, read_source, source_name
from bvc._tables.unpacking import unpack

_WORKBOOKS = ("xlsx", "xls", "ods")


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
    names: Iterable[str] = (),
    missing: Iterable[str] | None = None,
    wide: Iterable[str] | None = None,
    wide_names: tuple[str, ...] = ("column", "value"),
    fill_down: bool | Iterable[str] = False,
    skip_rows: Iterable[int] = (),
    summaries: str = "auto",
) -> pd.DataFrame:
    """Read a text file, a workbook, or a Parquet, Stata, SAS or SPSS file, as people really save it.

    The format, encoding, separator, header row and decimal mark are detected from the content. What
    is ambiguous is refused, with the row and the option that settles it.

    Parameters
    ----------
    source
        A path, ``"-"`` for standard input, or an open file. It may be compressed, and holds at most 1 GiB.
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
        The row of the column names, counted from 1; or False if there is none. The columns of a file
        without names are ``column_1``, ``column_2`` and so on.
    names
        A name for each column, in order. The file is taken to have none, unless `header` gives their row.
    missing
        The spellings of a missing value, for labels too. They replace the usual ones (``NA``,
        ``n/a``, ``.`` and so on), which apply to labels only where they cannot be levels. An empty
        cell is always missing.
    wide
        Columns that hold one rater or replicate each, to be stacked. A name over several columns
        stands for them all, and ``"..."`` for those between its neighbours. `labels`, `numbers` and
        `columns` then refer to the stacked table.
    wide_names
        The names of the two stacked columns: the label, then the number. Under two rows of names,
        three keep both labels.
    fill_down
        Columns in which an empty cell means the label above it; True for all columns of labels.
    skip_rows
        Rows to leave out, counted from 1.
    summaries : {"auto", "drop", "keep"}
        What to do with rows and wide columns of means, ranges, totals and the like. "auto" leaves out the
        clear ones and refuses the doubtful; "drop" leaves out both; "keep" reads everything as data.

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
    given = dict(locals())
    frame = load_table(given.pop("source"), given).frame
    emit(map(DataWarning, frame.attrs.get("warnings", [])))
    return frame


@dataclass(frozen=True)
class Loaded:
    """A table, where it came from, and a reason why no model should be fitted to it as it is, if any."""

    frame: pd.DataFrame
    origin: Origin
    objection: str | None


@dataclass(frozen=True)
class Opened:
    """A file's cells. It has `headings` only if it keeps its names apart from them, as Parquet does."""

    source: Source
    options: Options
    grid: Grid
    headings: Headings | None
    cautions: list[str]


def open_cells(source: Source, given: dict[str, Any]) -> Opened:
    """The first step of `load_table`."""
    options, cautions = _options(given), list[str]()
    return Opened(source, options, *_load(source, options, cautions), cautions)


def headings_of(source: Source, given: dict[str, Any]) -> Headings:
    """Only the names of a file's columns, for a caller that chooses its options by them."""
    opened = open_cells(source, given)
    return opened.headings or find_table(opened.grid, opened.options, [])[1]


def load_table(source: Source, given: dict[str, Any]) -> Loaded:
    """Read a file with some options of `read_table`. The cautions stay in the frame's attrs."""
    opened = open_cells(source, given)
    whole, headings, options, cautions = opened.grid, opened.headings, opened.options, opened.cautions
    if headings is None:
        whole, headings = find_table(whole, options, cautions)
    table, selection = clean(whole, headings, select(headings, options), options, cautions)
    if not whole.typed:
        check_field_counts(table, max(headings.rows, default=None), selection.needed, cautions)
    if unnamed := [at for at in selection.stacked if headings.is_guessed(at)]:
        cautions.append(
            f"{listing(headings.names[at] for at in unnamed)} have no names, and were read as further "
            "columns of the name to their left. If they hold something else, give them names."
        )
    frame = typed_frame(table, headings.names, selection, options, cautions)
    if cautions:
        frame.attrs["warnings"] = list(dict.fromkeys(cautions))
    origin = _origin(source, whole, table, headings, selection, options)
    return Loaded(frame, origin, _objection(table, selection, frame, options))


def _options(given: dict[str, Any]) -> Options:
    parameters = list(inspect.signature(read_table).parameters.values())[1:]
    values = {parameter.name: parameter.default for parameter in parameters}
    for name in given:
        if name not in values:
            raise BvcError(unknown("option for reading", name, values))
    values |= given
    for name in ("labels", "numbers", "names", "wide", "wide_names"):
        values[name] = as_texts(values[name])
    columns, missing, fill_down, rows = (
        values[name] for name in ("columns", "missing", "fill_down", "skip_rows")
    )
    values |= {
        "columns": None if columns is None else as_texts(columns),
        "delimiter": as_delimiter(values["delimiter"]),
        "missing": None if missing is None else tuple(map(trim, as_texts(missing))),
        "fill_down": fill_down if isinstance(fill_down, bool) else as_texts(fill_down),
        "skip_rows": tuple(rows) if isinstance(rows, Iterable) else () if rows is None else (rows,),
    }
    return Options(**values)


def _load(source: Source, options: Options, cautions: list[str]) -> tuple[Grid, Headings | None]:
    content, was_text = read_source(source)
    content = unpack(content)
    kind = detect_format(content)
    if options.sheet is not None and kind not in _WORKBOOKS:
        raise DataError(
            "sheet (--sheet) is for xlsx, xls and ods workbooks, and this file is not one. Leave it out."
        )
    if kind == "text":
        content = to_utf8(content, "utf-8" if was_text else options.encoding, options.expected, cautions)
        return read_delimited(content, options), None
    if kind in _WORKBOOKS:
        return _read_sheet(content, kind, options).grid(cautions), None
    if options.names:
        raise DataError("names (--names) is for text files and workbooks; this file names its own columns.")
    if kind == "parquet":
        from bvc._tables.parquet import read_parquet

        table, headings = read_parquet(content, options)
    else:
        from bvc._tables.statistical import read_statistical

        table, headings = read_statistical(content, kind, options)
    return replace(table, cells=without_skipped(table.cells, options)), headings


def _read_sheet(content: bytes, kind: Format, options: Options) -> Sheet:
    if kind == "xlsx":
        from bvc._tables.xlsx import read_xlsx

        return read_xlsx(content, options)
    from bvc._tables.ods import read_ods
    from bvc._tables.xls import read_xls

    return read_xls(content, options) if kind == "xls" else read_ods(content, options)


def _origin(
    source: Source, whole: Grid, table: Grid, headings: Headings, selection: Selection, options: Options
) -> Origin:
    rows, names = table.cells.index, headings.names
    left_out = whole.cells.index.difference(rows).tolist() if len(rows) < len(whole.cells) else []
    return Origin(
        name=source_name(source),
        identity=identify(source),
        sheet=table.sheet,
        header_rows=headings.rows,
        first_row=int(rows[0]),
        last_row=int(rows[-1]),
        rows_left_out=tuple(sorted({*left_out, *map(int, options.skip_rows)})),
        columns=tuple(names[position] for position in sorted(selection.positions.values())),
        stacked=tuple(names[position] for position in selection.stacked),
        unused=tuple(name for position, name in names.items() if position not in selection.needed),
    )


def _objection(table: Grid, selection: Selection, frame: pd.DataFrame, options: Options) -> str | None:
    if "" in (options.missing or ()):
        return None
    for name, position in selection.positions.items():
        is_label = name in frame and frame[name].dtype.kind == "O" and table.cells[position].dtype == TEXT
        if is_label and (objection := written_once(name, table.cells[position])):
            return objection
    return None
