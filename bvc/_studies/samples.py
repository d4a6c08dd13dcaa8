"""A table that holds several samples or characteristics: split by `by=`, and never pooled unawares."""

from __future__ import annotations

import io
import os
import re
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy import special

from bvc._support.display import ordered_index
from bvc._support.errors import BvcError, BvcWarning, DataError, DataWarning, MethodError, distinct, listing
from bvc._tables.frames import as_frame, is_file
from bvc._tables.names import name_key
from bvc._tables.reader import load_table
from bvc._tables.source import read_source

Result = TypeVar("Result")

_NAME_ENDING = r"([\s_.]*(id|no\.?|nr\.?|number|name|code|#))?"
_MEASURAND = re.compile(rf"(characteristic|feature|dimension|analyte|measurand)s?{_NAME_ENDING}")
_SAMPLE = re.compile(
    rf"(sample|specimen|spc|material|level|pool|control|qc|panel|assay|test)s?{_NAME_ENDING}"
)
_BY_CHANCE = 1e-5
_FILLED = 0.8  # of the table of cells by labels, in a planned crossing
_NEARLY_ALL = 0.9


def check_by(by: object) -> str | None:
    """The column that splits the data, if there is one."""
    if by is not None and by is not False and not isinstance(by, str):
        raise BvcError(f"by names one column, or is False to pool all rows, not {by!r}.")
    return by or None


def rereadable(data: Any) -> Callable[[], Any]:
    """A study reads its file more than once, which a pipe would not allow."""
    is_path = isinstance(data, str | os.PathLike) and data != "-" and os.path.isfile(os.path.expanduser(data))
    if is_path or not is_file(data):
        return lambda: data
    content, was_text = read_source(data)
    return lambda: io.StringIO(content.decode()) if was_text else io.BytesIO(content)


def as_written(data: Any, read: Mapping[str, Any] | None, **roles: Any) -> pd.DataFrame:
    """A look at columns that the study does not use, so that a doubt about their labels stops nothing."""
    if not is_file(data):
        return as_frame(data, None)
    options = {name: value for name, value in (read or {}).items() if name not in ("labels", "numbers")}
    return load_table(data, options | roles | {"spellings": "keep"}).frame


def is_grouping(labels: pd.Series) -> bool:
    """Whether a column sorts most rows into a few groups, unlike a remark, a constant or a serial number."""
    return 2 <= labels.nunique() <= labels.count() / 2 and labels.count() > len(labels) / 2


def split(
    frame: pd.DataFrame, column: pd.Series, by: str, cautions: list[BvcWarning]
) -> dict[str, pd.DataFrame]:
    """The samples in the order of their first rows."""
    if absent := int(column.isna().sum()):
        cautions.append(DataWarning(f"{absent:,} row(s) have no {by}, and were left out."))
    frames = {str(label): rows for label, rows in frame.groupby(column, sort=False, observed=True)}
    if not frames:
        raise DataError(f"Column {by!r} is empty.")
    if len(frames) < column.nunique():
        raise DataError(
            f"Column {by!r} holds the same label as a number and as text. Make it one or the other."
        )
    for rows in frames.values():  # what reading the file said is said once
        rows.attrs.pop("warnings", None)
    return frames


def each_sample(
    frames: Mapping[str, pd.DataFrame], analyse: Callable[[str, pd.DataFrame], Result]
) -> tuple[dict[str, Result], dict[str, str]]:
    """The results by sample, and why each of the others was skipped."""
    results, skipped = {}, {}
    for label, frame in frames.items():
        try:
            results[label] = analyse(label, frame)
        except (DataError, MethodError) as error:
            skipped[label] = str(error)
    if not results:
        label, why = next(iter(skipped.items()))
        raise DataError(f"No sample could be fitted. For {label}: {why}")
    return results, skipped


def sample_cautions(
    by: str, cautions: Mapping[str, list[BvcWarning]], skipped: Mapping[str, str]
) -> list[BvcWarning]:
    """Each caution once, with the samples that it is about."""
    labels: dict[tuple[type[BvcWarning], str], list[str]] = {}
    for label, said in cautions.items():
        for caution in distinct(said):
            labels.setdefault((type(caution), str(caution)), []).append(label)
    return [
        *(DataWarning(f"{by} {label} was skipped: {why}") for label, why in skipped.items()),
        *(kind(f"{by} {listing(names)}: {text}") for (kind, text), names in labels.items()),
    ]


def joined(tables: Mapping[str, pd.DataFrame], by: str) -> pd.DataFrame:
    """One table, with the sample first in its index."""
    table = pd.concat(tables, names=[by])
    return table.set_axis(ordered_index(table.index, list(table.index.names))) if len(table) else table


def pooled_column(
    factors: pd.DataFrame, values: pd.Series, unused: pd.DataFrame, share: float, *, by_cell: bool
) -> str | None:
    """The first unused column whose labels stand for different things that were measured.

    A name such as "characteristic" says so. One such as "sample" says so if the values differ with the label.
    Any other column must cross the cells of `factors`, and explain this share of the variation within them:
    by one shift for each label, or if `by_cell` also by shifts that differ between the cells.
    """
    values = pd.to_numeric(values, errors="coerce").astype(float)
    is_complete = (factors.notna().all(axis=1) & np.isfinite(values)).to_numpy()
    cells = factors.groupby(list(factors), observed=True, sort=False).ngroup()
    for name, column in unused.items():
        labels = pd.factorize(column)[0]
        used = is_complete & (labels >= 0)
        rows = pd.DataFrame({"cell": cells.to_numpy(), "label": labels, "y": values.to_numpy()})[used]
        count = rows["label"].nunique()
        if not is_grouping(column[is_complete]):
            continue
        if _MEASURAND.fullmatch(name_key(name)):
            return str(name)
        pairs, cell_count = len(rows.drop_duplicates(["cell", "label"])), rows["cell"].nunique()
        if not _SAMPLE.fullmatch(name_key(name)):
            if pairs >= _FILLED * count * cell_count and _splits_cells(rows, pairs, share, by_cell):
                return str(name)
        elif (pairs > count and _splits_cells(rows, pairs, 0.0, True)) or _groups_cells(rows, factors[used]):
            return str(name)
    return None


def _within(values: pd.Series, *groups: pd.Series) -> pd.Series:
    return values - values.groupby(list(groups)).transform("mean")


def _explains(before: pd.Series, after: pd.Series, used_df: int, left_df: int, share: float) -> bool:
    """Whether the step between two sets of residuals removes this share of their variance, beyond chance."""
    if used_df < 1 or left_df < 1 or not before.any():
        return False
    left = (after @ after) / (before @ before)
    is_large = left * (used_df + left_df) / left_df <= 1 - share
    return bool(is_large and special.betainc(left_df / 2, used_df / 2, min(left, 1.0)) < _BY_CHANCE)


def _splits_cells(rows: pd.DataFrame, pairs: int, share: float, by_cell: bool) -> bool:
    """Whether the replicates of a cell differ with the label: by one shift, or by one for each cell."""
    cells, shifts = rows["cell"].nunique(), rows["label"].nunique() - 1
    residuals = _within(rows["y"], rows["cell"])
    if _explains(residuals, _within(residuals, rows["label"]), shifts, len(rows) - cells - shifts, share):
        return True
    finer = _within(residuals, rows["cell"], rows["label"])
    return by_cell and _explains(residuals, finer, pairs - cells, len(rows) - pairs, share)


def _groups_cells(rows: pd.DataFrame, factors: pd.DataFrame) -> bool:
    """Whether labels that are coarser than the cells, and are no factor, hold nearly all the variation."""
    count = rows["label"].nunique()
    for _, factor in factors.items():
        if factor.nunique() == count == len(set(zip(factor, rows["label"], strict=True))):
            return False
    spread, rest = rows["y"] - rows["y"].mean(), _within(rows["y"], rows["label"])
    is_coarser = 3 * count <= rows["cell"].nunique()
    return is_coarser and _explains(spread, rest, count - 1, len(rows) - count, _NEARLY_ALL)


def pooling_error(column: pd.Series, things: str, by: str | None, other_way: str = "") -> DataError:
    """The refusal of a table in which this column tells several things apart."""
    name = str(column.name)
    remedy = (
        f"Give by={name!r} (--by) to analyse each on its own, or by=False (--no-by) to pool them."
        if by is None
        else f"Make one column of {by} and {name}, and give that as by= (--by)."
    )
    return DataError(
        f"Column {name!r} seems to tell several {things} apart ({listing(column.dropna().unique(), 5)}), and "
        f"their differences would count as imprecision. {remedy}{other_way}"
    )
