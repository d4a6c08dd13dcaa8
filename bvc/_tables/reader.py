"""`read_table`: from a file's bytes, or from a table in memory, to a DataFrame of readings."""

from __future__ import annotations

import functools
import inspect
import io
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bvc._support.errors import BvcError, DataError, DataWarning, emit, listing, unknown
from bvc._support.files import identify
from bvc._tables.assembly import typed_frame
from bvc._tables.cleaning import clean
from bvc._tables.codes import refuse_codes
from bvc._tables.delimited import read_delimited
from bvc._tables.encoding import GUESSED, to_utf8
from bvc._tables.formats import Format, detect_format
from bvc._tables.grid import TEXT, Grid, name_rows, trim
from bvc._tables.headings import Headings
from bvc._tables.in_memory import roles_in, tidy_frame
from bvc._tables.layout import check_field_counts, find_table, without_skipped
from bvc._tables.level_codes import refuse_level_codes
from bvc._tables.names import match_column, name_key
from bvc._tables.options import Options, as_delimiter, as_keywords, as_texts, option
from bvc._tables.origin import Origin
from bvc._tables.repeats import written_once
from bvc._tables.selection import Selection, select
from bvc._tables.sheet import Sheet
from bvc._tables.source import Source, is_file, read_source, source_name
from bvc._tables.typed import as_pandas, typed_grid
from bvc._tables.unpacking import unpack

_WORKBOOKS = ("xlsx", "xls", "ods")
_FOR_FILES = ("sheet", "encoding", "delimiter", "header", "names", "skip_rows", "hidden_rows")
# These settle doubts, so a model on the table must know them too.
_DECISIONS = ("missing", "summaries", "spellings", "shared_labels")


def read_table(
    source: Any,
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
    missing: Iterable[object] | Mapping[str, object] | None = None,
    wide: Iterable[str] | None = None,
    wide_names: tuple[str, ...] = ("column", "value"),
    fill_down: bool | Iterable[str] = False,
    skip_rows: Iterable[int] = (),
    summaries: str = "auto",
    spellings: str = "auto",
    shared_labels: Iterable[str] = (),
    hidden_rows: str | None = None,
) -> pd.DataFrame:
    """Read a text file, a workbook, or a Parquet, Stata, SAS or SPSS file, as people really save it.

    The format, encoding, separator, header row and decimal mark are detected from the content. What
    is ambiguous is refused, with the row and the option that settles it.

    Parameters
    ----------
    source
        A path, ``"-"`` for standard input, or an open file. It may be compressed, and holds at most 1 GiB.
        A pandas, Polars or Arrow table gets the same care, and keeps its types and its index.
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
        cell is always missing. A mapping gives them by column, as in ``{"weight": 0}``. The spelling
        ``""`` confirms that nothing else is missing, such as a 0 far below the other values.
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
    spellings : {"auto", "merge", "keep"}
        What to do with labels that differ only in case, spacing or the like. "auto" refuses them, "merge"
        gives them their commonest spelling, and "keep" takes every label for a level as it is written.
    shared_labels
        Columns in which a label that comes again means the same level. It settles a model's doubt about
        a study with several effects, or about labels that seem to restart within another factor.
    hidden_rows : {"drop", "keep"}, optional
        What to do with rows of data that a sheet hides or filters out. Without it they are refused.

    Returns
    -------
    pandas.DataFrame
        Columns keep the file's spelling. The messages of any warnings are in ``attrs["warnings"]``, and
        the options that settle doubts in ``attrs["read"]``, where a model finds them.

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
    del given["source"]
    stated = {name: value for name, value in given.items() if not _is_default(name, value)}
    try:
        if is_file(source):
            frame = load_table(source, stated).frame
        else:
            frame = load_frame(as_pandas(source), stated, stated)
            if columns is not None and not wide:
                frame = frame[list(roles_in(frame, as_options(stated)))]
    except DataError as error:
        error.args = (as_keywords(str(error)),)
        raise
    if "warnings" in frame.attrs:
        frame.attrs["warnings"] = list(map(as_keywords, frame.attrs["warnings"]))
    emit(map(DataWarning, frame.attrs.get("warnings", [])))
    return frame


@dataclass(frozen=True)
class Loaded:
    """A table, where it came from, and a reason why no model should be fitted to it as it is, if any.

    `rows` has the file's row for each of the frame's.
    """

    frame: pd.DataFrame
    rows: pd.Index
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
    options, cautions = as_options(given), list[str]()
    return Opened(source, options, *_load(source, options, cautions), cautions)


def headings_of(source: Source, given: dict[str, Any]) -> Headings:
    """Only the names of a file's columns, for a caller that chooses its options by them."""
    opened = open_cells(source, given)
    return opened.headings or find_table(opened.grid, opened.options, [])[1]


def load_table(source: Source, given: dict[str, Any]) -> Loaded:
    """Read a file with some options of `read_table`. The cautions stay in the frame's attrs."""
    opened = open_cells(source, given)
    try:
        return _loaded(opened, given)
    except DataError as error:
        # The wrong encoding may be why a name was not found.
        error.args = (" ".join([str(error), *(text for text in opened.cautions if GUESSED in text)]),)
        raise


def _loaded(opened: Opened, given: Mapping[str, Any]) -> Loaded:
    whole, headings, options, cautions = opened.grid, opened.headings, opened.options, opened.cautions
    if headings is None:
        whole, headings = find_table(whole, options, cautions)
    whole, options = _without_hidden_rows(whole, options)
    refuse_unknown_columns(given, [*headings.names.values(), *options.wide_names * bool(options.wide)])
    table, selection = clean(whole, headings, select(headings, options), options, cautions)
    if not whole.typed:
        check_field_counts(table, max(headings.rows, default=None), selection.needed, cautions)
    if unnamed := [at for at in selection.stacked if headings.is_guessed(at)]:
        cautions.append(
            f"{listing(headings.names[at] for at in unnamed)} have no names, and were read as further "
            "columns of the name to their left. If they hold something else, give them names."
        )
    frame = typed_frame(table, headings.names, selection, options, cautions)
    rows = table.cells.index
    if selection.stacked:
        rows = pd.Index(np.tile(rows, len(selection.stacked)))
        options = replace(options, responses=(*options.responses, options.wide_names[-1]))
    refuse_codes(frame, dict(selection.roles.items()), options, rows)
    refuse_level_codes(frame, options)
    _note(frame, cautions, given)
    origin = _origin(opened.source, whole, table, headings, selection, options)
    return Loaded(frame, rows, origin, _objection(table, selection, frame, options))


def load_frame(table: pd.DataFrame, given: Mapping[str, Any], stated: Mapping[str, Any]) -> pd.DataFrame:
    """The same for a DataFrame. Of the `given` options, the user `stated` some, and the formula the rest."""
    for name in (name for name in _FOR_FILES if name in stated and not _is_default(name, stated[name])):
        raise BvcError(f"{name} is an option for reading a file, but the data are already a table.")
    refuse_unknown_columns(stated, table.columns)
    given = {**table.attrs.get("read", {}), **given}
    options, cautions = as_options(given), list[str]()
    if options.wide:
        grid = typed_grid(
            {place: column.reset_index(drop=True) for place, (_, column) in enumerate(table.items())}
        )
        headings = Headings(dict(enumerate(map(str, table.columns))))
        return _loaded(Opened(io.BytesIO(), options, grid, headings, cautions), given).frame
    frame = tidy_frame(table, options, stated, cautions)
    refuse_level_codes(frame, options)
    _note(frame, cautions, given)
    return frame


def _note(frame: pd.DataFrame, cautions: list[str], given: Mapping[str, Any]) -> None:
    """Keep the cautions and the user's decisions in the attrs, as plain data that Parquet can store."""
    if cautions:
        frame.attrs["warnings"] = list(dict.fromkeys([*frame.attrs.get("warnings", []), *cautions]))
    if decided := [name for name in _DECISIONS if name in given and not _is_default(name, given[name])]:
        options = as_options({name: given[name] for name in decided})
        plain = vars(options) | ({"missing": options.missing_in} if options.missing_in else {})
        frame.attrs["read"] = {name: plain[name] for name in decided}


def refuse_unknown_columns(given: Mapping[str, Any], names: Iterable[Any]) -> None:
    """A misspelt column in an option must not leave that option without effect."""
    missing = given.get("missing")
    for name in (*(missing if isinstance(missing, Mapping) else ()), *as_texts(given.get("shared_labels"))):
        match_column(str(name), names)


def _without_hidden_rows(table: Grid, options: Options) -> tuple[Grid, Options]:
    hidden = [row for row in table.hidden_rows if row in table.cells.index]
    if not hidden or options.hidden_rows == "keep":
        return table, options
    if options.hidden_rows is None:
        raise DataError(
            f"Sheet {table.sheet!r} hides or filters out {name_rows(hidden)}. Leave them out with "
            f"{option('hidden_rows', 'drop')}, or read them with {option('hidden_rows', 'keep')}."
        )
    cells = without_skipped(table.cells, replace(options, skip_rows=tuple(hidden)))
    return replace(table, cells=cells), replace(options, skip_rows=(*options.skip_rows, *hidden))


@functools.cache
def _defaults() -> dict[str, Any]:
    parameters = list(inspect.signature(read_table).parameters.values())[1:]
    return {parameter.name: parameter.default for parameter in parameters}


def _is_default(name: str, value: object) -> bool:
    default = _defaults()[name]
    return type(value) is type(default) and value == default


def as_options(given: Mapping[str, Any]) -> Options:
    """Check some options of `read_table`.

    Unless they are given, all `numbers` are `responses`, and the `labels` that come with them `groupings`.
    """
    for name in given:
        if name not in _defaults() and name not in ("responses", "groupings", "fixed", "if_present"):
            raise BvcError(unknown("option for reading", name, _defaults()))
    values = {**_defaults(), **given}
    by_column = values["missing"] if isinstance(values["missing"], Mapping) else {}
    values["missing_in"] = {
        name_key(name): tuple(map(trim, as_texts(spellings))) for name, spellings in by_column.items()
    }
    if isinstance(values["missing"], Mapping):
        values["missing"] = None
    for name in ("labels", "numbers", "names", "wide", "wide_names", "shared_labels"):
        values[name] = as_texts(values[name])
    values |= {name: as_texts(given.get(name)) for name in ("fixed", "if_present")}
    values["groupings"] = as_texts(given.get("groupings", values["labels"] if values["numbers"] else ()))
    values["responses"] = as_texts(given.get("responses", values["numbers"]))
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
        content = to_utf8(content, "utf-8" if was_text else options.encoding, cautions)
        return read_delimited(content, options), None
    if kind in _WORKBOOKS:
        return _read_sheet(content, kind, options).grid(), None
    if options.names:
        raise DataError("names (--names) is for text files and workbooks; this file names its own columns.")
    if kind == "parquet":
        from bvc._tables.parquet import read_parquet

        table, headings = read_parquet(content, options)
    else:
        from bvc._tables.statistical import read_statistical

        table, headings = read_statistical(content, kind, options, cautions)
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
    for name, position in selection.positions.items():
        cells = table.cells[position]
        is_label = name in frame and frame[name].dtype.kind == "O" and cells.dtype == TEXT
        if is_label and not options.of(name).trusts_the_rest and (objection := written_once(name, cells)):
            return objection
    return None
