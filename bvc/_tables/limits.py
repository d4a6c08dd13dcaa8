"""How large an input may be. Each limit is checked before the memory is spent."""

from __future__ import annotations

import zipfile

from bvc._support.errors import DataError

FILE_BYTES = 2**30
WORKBOOK_UNPACKED_BYTES = 2**29
PARQUET_UNPACKED_BYTES = 2**32
CELLS = 200_000_000
COLUMNS = 16_384

_REMEDY = "Save only the rows and columns that you need, or load the data yourself and pass the DataFrame."


def check_bytes(what: str, size: int, limit: int) -> None:
    if size > limit:
        raise DataError(f"{what} is larger than the limit of {limit / 2**20:,.0f} MiB. {_REMEDY}")


def check_workbook(archive: zipfile.ZipFile) -> None:
    unpacked = sum(member.file_size for member in archive.infolist())
    check_bytes("The unpacked workbook", unpacked, WORKBOOK_UNPACKED_BYTES)


def check_shape(rows: int, columns: int) -> None:
    if columns > COLUMNS or rows * columns > CELLS:
        raise DataError(
            f"The table reaches {rows:,} rows by {columns:,} columns, past the limit of "
            f"{COLUMNS:,} columns or {CELLS:,} cells. {_REMEDY}"
        )
