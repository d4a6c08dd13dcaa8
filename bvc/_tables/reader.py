"""Read a table from a file."""

from __future__ import annotations

from typing import Any

import pandas as pd

from bvc._tables.names import match_column


def read_table(
    source: Any, *, labels: Any = (), numbers: Any = (), columns: Any = None, **options: Any
) -> pd.DataFrame:
    """Read a plain CSV file."""
    frame = pd.read_csv(source, dtype=str)
    kept = {match_column(name, frame.columns) for name in labels}
    for name in frame.columns:
        if name not in kept and pd.to_numeric(frame[name], errors="coerce").count() == frame[name].count():
            frame[name] = pd.to_numeric(frame[name])
    return frame if columns is None else frame[[match_column(name, frame.columns) for name in columns]]
