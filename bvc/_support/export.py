"""Tables as strict JSON values, and as CSV that a spreadsheet will not execute."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd


def plain(value: Any) -> Any:
    """Lists, dicts, text, numbers and null only. A table becomes a list of rows; NaN and infinity, null."""
    if isinstance(value, pd.DataFrame):
        return plain(value.reset_index(allow_duplicates=True).to_dict("records"))
    if isinstance(value, Mapping | pd.Series):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, bool | int | str) else str(value)


def safe_csv(table: pd.DataFrame) -> str:
    """CSV in which text that would start a formula gets a leading apostrophe."""

    def inert(value: Any) -> Any:
        risky = isinstance(value, str) and (value.lstrip()[:1] in tuple("=+-@") or value[:1] in tuple("\t\r"))
        return f"'{value}" if risky else value

    return table.reset_index().rename(columns=inert).map(inert).to_csv(index=False, lineterminator="\n")


def with_scale_column(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Tables that name their scale in their attrs, as one that a file can hold. A lone one may have none."""
    if "scale" not in tables[0].attrs:
        return tables[0]
    return pd.concat([table.assign(scale=table.attrs["scale"]).rename_axis(columns=None) for table in tables])
