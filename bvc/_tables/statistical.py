"""Read the data files of Stata, SAS and SPSS."""

from __future__ import annotations

import io
import warnings
from collections.abc import Mapping
from typing import Any

import pandas as pd

from bvc._support.errors import DataError
from bvc._tables import limits
from bvc._tables.formats import Format, damaged, optional_library
from bvc._tables.grid import Grid
from bvc._tables.headings import Headings
from bvc._tables.options import Options
from bvc._tables.selection import select
from bvc._tables.typed import typed_grid, with_value_labels

ValueLabels = Mapping[str, Mapping[Any, str]]  # by column, the label of each code

_TRANSPORT_RECORD = 80

# The file in words, and pyreadstat's function for it.
_READSTAT: dict[Format, tuple[str, str]] = {
    "spss": ("SPSS file", "read_sav"),
    "spss portable": ("SPSS portable file", "read_por"),
    "sas": ("SAS data set", "read_sas7bdat"),
    "sas transport": ("SAS transport file", "read_xport"),
}


def read_statistical(content: bytes, kind: Format, options: Options) -> tuple[Grid, Headings]:
    """Labelled codes become categories, unless they are wanted as numbers."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", category=pd.errors.PerformanceWarning)
            frame, labels = (
                _read_stata(content) if kind == "stata" else _read_with_readstat(content, kind, options)
            )
    except (DataError, MemoryError):
        raise
    except Exception as error:  # a damaged record fails anywhere in the reader
        raise damaged("Stata file" if kind == "stata" else _READSTAT[kind][0], error) from error
    headings = Headings(dict(enumerate(frame.columns)))
    selection = select(headings, options)
    columns = {position: frame.iloc[:, position] for position in selection.needed}
    for name, position in selection.positions.items():
        if labels.get(name) and selection.roles[name] != "number":
            columns[position] = with_value_labels(
                columns[position], labels[name], selection.roles[name] == "label"
            )
    return typed_grid(columns), headings


def _read_stata(content: bytes) -> tuple[pd.DataFrame, ValueLabels]:
    with pd.read_stata(io.BytesIO(content), iterator=True) as reader:
        names = list(reader.variable_labels())
        # pandas has no public way to a file's length before it is read, or to each column's set of labels.
        limits.check_shape(reader._nobs, len(names))
        frame, sets = reader.read(convert_categoricals=False), reader.value_labels()
        return frame, {name: sets.get(used, {}) for name, used in zip(names, reader._lbllist, strict=True)}


def _read_with_readstat(content: bytes, kind: Format, options: Options) -> tuple[pd.DataFrame, ValueLabels]:
    name, function = _READSTAT[kind]
    read = getattr(optional_library("pyreadstat", f"an {name}" if "SPSS" in name else f"a {name}"), function)
    # These two state no length, so a lost end would otherwise just be fewer rows.
    if kind == "sas transport" and len(content) % _TRANSPORT_RECORD:
        raise ValueError("its last record is incomplete")
    if kind == "spss portable" and not content.rstrip(b"\r\n\x1a ").endswith(b"Z"):
        raise ValueError("its end mark is missing")
    settings: dict[str, Any] = (
        {"encoding": options.encoding} if options.encoding and kind != "spss portable" else {}
    )
    _, meta = read(io.BytesIO(content), metadataonly=True, **settings)
    width = max(meta.number_columns, 1)
    limits.check_shape(meta.number_rows or 0, width)
    if meta.number_rows is None:  # some formats do not state their length
        settings["row_limit"] = len(content) // width + 1
    record = sum(size or 8 for size in meta.variable_storage_width.values())
    limits.check_bytes("The unpacked file", (meta.number_rows or 0) * record, limits.FILE_BYTES)
    frame, meta = read(io.BytesIO(content), dates_as_pandas_datetime=True, **settings)
    limits.check_shape(*frame.shape)
    return frame, meta.variable_value_labels
