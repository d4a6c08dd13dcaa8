"""Read a Parquet file, whose columns come with their names and types."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from bvc._errors import DataError
from bvc._tables import limits
from bvc._tables.grid import Grid, trim, trim_column

_UNNAMED_INDEX = re.compile(r"__index_level_\d+__")


def read_parquet(
    content: bytes, choose: Callable[[dict[int, str]], Collection[int]]
) -> tuple[Grid, dict[int, str]]:
    """Return the columns that `choose` picks from the names, and all the names by position."""
    try:
        file = pq.ParquetFile(pa.BufferReader(content))
        meta, fields = file.metadata, file.schema_arrow.names
        unpacked = sum(meta.row_group(group).total_byte_size for group in range(meta.num_row_groups))
        limits.check_bytes("The unpacked Parquet file", unpacked, limits.PARQUET_UNPACKED_BYTES)
        names = {n: trim(name) for n, name in enumerate(fields) if not _UNNAMED_INDEX.fullmatch(name)}
        if not meta.num_rows or not names:
            raise DataError("The file is empty: it holds no rows of data.")
        needed = choose(names)
        limits.check_shape(meta.num_rows, len(needed))
        table = file.read(columns=[fields[position] for position in needed])
        cells = pd.DataFrame({n: _series(names[n], table[fields[n]]) for n in needed})
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise DataError(f"The Parquet file is damaged or cut short ({error}). Write it again.") from error
    return Grid(cells.set_axis(pd.RangeIndex(1, len(cells) + 1))), names


def _series(name: str, column: pa.ChunkedArray) -> pd.Series:
    if pa.types.is_nested(column.type):
        raise DataError(
            f"Column {name!r} holds lists or records, not single values. Leave it out with columns=."
        )
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if pa.types.is_decimal(column.type):
        column = column.cast(pa.string()).cast(pa.float64())
    if pa.types.is_integer(column.type) and column.null_count:
        # As floats, long identifiers would run together.
        return column.to_pandas(types_mapper=pd.ArrowDtype)
    series = column.to_pandas()
    return series if series.dtype.kind in "iufbM" else trim_column(series)
