"""Turn files, as people really save them, into DataFrames."""

from bvc._tables.labels import label_cautions
from bvc._tables.names import match_column
from bvc._tables.reader import read_table

__all__ = ["label_cautions", "match_column", "read_table"]
