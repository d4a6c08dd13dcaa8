"""Read a Parquet file, whose columns come with their names and types."""

from __future__ import annotations

import functools
import re

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from bvc._support.errors import DataError
from bvc._tables import limits
from bvc._tables.grid import Grid, trim
from bvc._tables.headings import Headings
from bvc._tables.options import Options
from bvc._tables.selection import select
from bvc._tables.typed import from_arrow, typed_grid

_UNNAMED_INDEX = re.compile(r"__index_level_\d+__")


def read_parquet(content: bytes, options: Options) -> tuple[Grid, Headings]:
    """Only the columns that are needed are unpacked."""
    try:
        file = pq.ParquetFile(pa.BufferReader(content))
        meta, fields = file.metadata, file.schema_arrow.names
        unpacked = sum(meta.row_group(group).total_byte_size for group in range(meta.num_row_groups))
        limits.check_bytes("The unpacked Parquet file", unpacked, limits.PARQUET_UNPACKED_BYTES)
        names = {n: trim(name) for n, name in enumerate(fields) if not _UNNAMED_INDEX.fullmatch(name)}
        if not meta.num_rows or not names:
            raise DataError("The file is empty: it holds no rows of data.")
        needed = select(Headings(names), options).needed
        limits.check_shape(meta.num_rows, len(needed))
        table = file.read(columns=[fields[position] for position in needed])
        columns = {position: from_arrow(names[position], table[fields[position]]) for position in needed}
        described = (file.schema_arrow.pandas_metadata or {}).get("columns", [])
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise DataError(
            f"The Parquet file is damaged or cut short, or has a type that Arrow cannot read ({error}). "
            "Write it again."
        ) from error
    # Parquet stores categories that are numbers as plain numbers; only pandas' note tells them apart.
    categorical = {each.get("field_name") for each in described if each.get("pandas_type") == "categorical"}
    for position in needed:
        if fields[position] in categorical:
            columns[position] = columns[position].astype("category")
    return typed_grid(columns), Headings(names, read_index=functools.partial(_pandas_index, file))


def _pandas_index(file: pq.ParquetFile) -> pd.Index:
    """pandas keeps an index in last columns, or a run of whole numbers only in its note."""
    stored = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
    rows = pd.RangeIndex(file.metadata.num_rows)
    if len(stored) != 1:
        return rows
    (entry,) = stored
    if isinstance(entry, dict):
        run = pd.RangeIndex(entry["start"], entry["stop"], entry["step"], name=entry["name"])
        return run if len(run) == len(rows) else rows  # another program may have filtered the file
    if entry not in file.schema_arrow.names:
        return rows
    labels = from_arrow(entry, file.read(columns=[entry])[entry])
    return pd.Index(labels).rename(None if _UNNAMED_INDEX.fullmatch(entry) else trim(entry))
