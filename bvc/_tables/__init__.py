"""Turn files, as people really save them, into DataFrames."""

from bvc._tables.names import match_column
from bvc._tables.reader import read_table

__all__ = ["match_column", "read_table"]
