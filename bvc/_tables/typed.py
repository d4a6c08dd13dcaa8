"""Columns that come with their types: from Arrow, Polars, Parquet and the statistical packages."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bvc._support.errors import DataError
from bvc._tables.column import as_text
from bvc._tables.grid import Grid, trim, trim_column


def as_pandas(data: Any) -> pd.DataFrame:
    """A DataFrame as it is, or one made from another library's table or from a mapping of columns."""
    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(data, "to_pandas"):
        return from_other_library(data)
    if not isinstance(data, Mapping):
        if step := next((step for step in ("collect", "compute") if hasattr(data, step)), None):
            raise DataError(f"This needs the whole table in memory. Call its {step}() first.")
        raise DataError(f"The data must be a DataFrame or the path of a file, not {type(data).__name__}.")
    try:
        return pd.DataFrame({name: from_other_column(name, values) for name, values in data.items()})
    except ValueError as error:
        raise DataError(f"These columns do not make a table: {error}.") from None


def from_other_library(data: Any) -> pd.DataFrame:
    """A Polars or Arrow table, or anything else that has `to_pandas`."""
    if type(data).__name__ == "DataFrame" and _is_arrow_backed(data):
        data = data.with_columns(_narrowed(column) for column in data if str(column.dtype).endswith("Int128"))
    frame = data.to_pandas()
    if not isinstance(frame, pd.DataFrame):
        raise DataError(f"The data must be a table with named columns, not a {type(data).__name__}.")
    if _is_arrow_backed(data) and frame.columns.is_unique:
        for name in frame.columns:
            if frame[name].dtype.kind == "f" and frame[name].hasnans:  # perhaps integers with a null
                frame[name] = from_other_column(name, data[name]).array
    return frame


def _narrowed(column: Any) -> Any:
    """Polars' 128-bit integers, which Arrow lacks, as ordinary ones if they fit, and else as their digits."""
    narrow = column.cast(int, strict=False)
    return narrow if narrow.null_count() == column.null_count() else column.cast(str)


def from_other_column(name: object, values: Any) -> Any:
    """A Polars or Arrow column as a Series; anything else as it is."""
    if not _is_arrow_backed(values):
        return values
    return from_arrow(str(name), values.to_arrow() if hasattr(values, "to_arrow") else values)


def _is_arrow_backed(data: object) -> bool:
    return type(data).__module__.startswith(("polars", "pyarrow"))


def from_arrow(name: str, column: Any) -> pd.Series:
    """One Arrow column, with its categories and with all the digits of its integers."""
    import pyarrow as pa

    if pa.types.is_nested(column.type):
        raise DataError(
            f"Column {name!r} holds lists or records, not single values. Leave it out with columns=."
        )
    if pa.types.is_decimal(column.type):
        # Without decimals it may be an identifier, which a float would cut short.
        digits = column.cast(pa.string())
        try:
            column = digits.cast(pa.float64() if column.type.scale else pa.int64())
        except pa.ArrowInvalid:
            column = digits
    if pa.types.is_integer(column.type) and column.null_count:
        return column.to_pandas(types_mapper=pd.ArrowDtype)
    if pa.types.is_dictionary(column.type):
        text = pa.types.is_string_view(column.type.value_type)
        column = column.cast(
            pa.dictionary(
                pa.int32(), pa.large_string() if text else column.type.value_type, column.type.ordered
            )
        )
    return column.to_pandas(date_as_object=False)


def without_arrow_dictionary(column: pd.Series) -> pd.Series:
    """pandas can hold Arrow's dictionary type, but does little with it. It means a Categorical."""
    kind = getattr(column.dtype, "pyarrow_dtype", None)
    if kind is None or not hasattr(kind, "index_type"):
        return column
    return from_arrow(str(column.name), column.array.__arrow_array__()).set_axis(column.index)


def with_value_labels(codes: pd.Series, labels: Mapping[Any, str], as_labels: bool) -> pd.Series:
    """Codes as a Categorical in their order, if each has a label or they are wanted `as_labels`."""
    used = sorted(codes.dropna().unique())
    if not used or not (as_labels or all(code in labels for code in used)):
        return codes
    spelled = as_text(pd.Series(used)).tolist()
    names = [str(labels.get(code, plain)).strip() or plain for code, plain in zip(used, spelled, strict=True)]
    if len(set(names)) < len(names):
        names = [f"{name} ({plain})" for name, plain in zip(names, spelled, strict=True)]
    return pd.Series(pd.Categorical(codes, used).rename_categories(names), codes.index)


def label_counts(column: pd.Series) -> dict[str, int]:
    """The rows of each label that is text."""
    if column.dtype.kind not in "OU":
        return {}
    with contextlib.suppress(TypeError, NotImplementedError):  # cells that hold lists are refused if used
        codes, labels = pd.factorize(without_arrow_dictionary(column))
        pairs = zip(labels.tolist(), np.bincount(codes + 1)[1:].tolist(), strict=True)
        return {label: count for label, count in pairs if isinstance(label, str)}
    return {}


def relabelled(column: pd.Series, changes: Mapping[str, str]) -> pd.Series:
    """The column with some labels replaced, by "" where they are missing. Categories keep their order."""
    if not changes:
        return column
    column = without_arrow_dictionary(column)
    is_declared = isinstance(column.dtype, pd.CategoricalDtype)
    codes, labels = (column.cat.codes, column.cat.categories) if is_declared else pd.factorize(column)
    replaced = [(changes[label] or None) if label in changes else label for label in labels.tolist()]
    places, kept = pd.factorize(np.array(replaced, dtype=object))
    values = pd.Categorical.from_codes(np.append(places, -1)[codes], kept, is_declared and column.cat.ordered)
    categorical = pd.Series(values, column.index, name=column.name)
    return categorical if is_declared else categorical.astype(column.dtype)


def typed_grid(columns: Mapping[int, pd.Series]) -> Grid:
    """Rows count from 1. Text is trimmed, in categories too."""
    cells = pd.DataFrame({position: _trimmed(column) for position, column in columns.items()})
    if not len(cells):
        raise DataError("The file is empty: it holds no rows of data.")
    return Grid(cells.set_axis(pd.RangeIndex(1, len(cells) + 1)), typed=True)


def _trimmed(column: pd.Series) -> pd.Series:
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return column if column.dtype.kind in "iufbM" else trim_column(column)
    if column.cat.categories.dtype.kind in "iufbM":
        return column
    labels = column.cat.categories.astype(str)
    changes = {label: trim(label) for label in labels if trim(label) != label or not label}
    return relabelled(column.cat.rename_categories(labels), changes)
