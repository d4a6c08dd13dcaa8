"""A design from a Dask DataFrame. Workers reduce their partitions to cells; no rows travel."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from bvc._design.assembly.build import assemble, coding_for, design_from_rows, dropped_rows, reduce_columns
from bvc._design.formula.parts import Formula
from bvc._design.record import Design
from bvc._design.rows.cells import CellRows, merge
from bvc._design.rows.coding import Coding
from bvc._design.rows.columns import Binding, as_factor, bind, extract, holds_numbers, label_order
from bvc._design.rows.derived import DerivedColumns
from bvc._design.rows.residual_groups import code_sizes
from bvc._support.errors import FormulaError
from bvc._tables import match_column

_MERGED_AT_ONCE = 8


def is_dask_frame(data: object) -> bool:
    """Recognise a Dask DataFrame without importing Dask."""
    return type(data).__module__.startswith("dask") and hasattr(data, "columns")


def prepared(formula: Formula, frame: Any) -> Any:
    """The frame with its numbers as such. Refuses a formula that cannot work on partitions."""
    if formula.whole_column_call:
        raise FormulaError(
            f"{formula.whole_column_call} needs all rows at once, so it does not work on a Dask frame. "
            "Compute that column first."
        )
    return _with_decimals_as_numbers(formula, frame)


def design_from_partitions(formula: Formula, frame: Any, restricted: bool) -> Design:
    """Two passes: the first finds the levels, the second tabulates."""
    import dask

    binding = bind(formula, frame)
    frame = frame[list(dict.fromkeys(binding.source.values()))]
    if formula.known_variance:  # the typical variance needs each row's leverage; there is one row for a study
        return design_from_rows(formula, frame.compute(), restricted)
    parts = frame.to_delayed()
    surveys = dask.compute(*(dask.delayed(_survey)(part, _Opaque(binding)) for part in parts))
    totals, kept, gaps, labels, declared = zip(*surveys, strict=True)
    cautions = dropped_rows(sum(totals), sum(kept), sum(gaps, Counter()))
    levels = {
        name: _union([of_partition[name] for of_partition in labels], [order[name] for order in declared])
        for name in binding.factors
    }
    coding = coding_for(binding, levels)
    sizes = code_sizes(coding)
    shared = dask.delayed(_Opaque(coding))
    tables = [dask.delayed(_tabulate)(part, shared) for part in parts]
    while len(tables) > 1:
        starts = range(0, len(tables), _MERGED_AT_ONCE)
        tables = [dask.delayed(merge)(tables[start : start + _MERGED_AT_ONCE], sizes) for start in starts]
    (cells,) = dask.compute(tables[0])
    one_row = {name: np.zeros(1, dtype=np.int32) for name in levels}
    covariates = dict.fromkeys(binding.covariates, np.ones(1))
    numeric, _ = coding.covariate_columns(one_row, covariates, 1)
    of_terms, _ = coding.slope_columns(one_row, covariates, 1)
    return assemble(coding, cells, (of_terms, numeric), restricted, cautions, {}, None)


def _with_decimals_as_numbers(formula: Formula, frame: Any) -> Any:
    """Dask's types do not show Decimals: it calls them objects, or has turned them into text."""
    names = {name for part in (*formula.measures, *formula.predictors) for name in part.expression.columns()}
    for column in {match_column(name, frame.columns) for name in names.difference(formula.label_columns)}:
        if frame[column].dtype.kind not in "OU" or isinstance(frame[column].dtype, pd.CategoricalDtype):
            continue
        originals = [held[column] for held in _frames_behind(frame) if column in held]
        if not originals and frame[column].dtype != object:
            continue
        if holds_numbers(originals[0] if originals else frame[column].partitions[0].compute()):
            frame = frame.astype({column: "Float64" if originals else float})
    return frame


def _frames_behind(frame: Any) -> list[pd.DataFrame]:
    """Those given to `from_pandas`. Dask has no public way to them; without them Decimals count as text."""
    try:
        held = [getattr(step.operands[0], "_data", None) for step in frame.expr.walk() if step.operands]
    except AttributeError:
        return []
    return [each for each in held if isinstance(each, pd.DataFrame)]


class _Opaque:
    """Keeps Dask from taking a dataclass apart in search of tasks."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _survey(part: pd.DataFrame, wrapped: _Opaque) -> tuple[Any, ...]:
    binding: Binding = wrapped.value
    columns = extract(binding, part, {})
    labels = {name: factor.labels for name, factor in columns.factors.items()}
    read = {name: part[column] for name, column in binding.source.items()}
    table = DerivedColumns(read, binding.formula.derived, binding.formula.date_columns, {}, as_factor)
    declared = {name: getattr(table.labels(name).dtype, "categories", None) for name in labels}
    return len(part), len(columns.response), columns.missing, labels, declared


def _union(by_partition: list[pd.Index], declared: list[pd.Index | None]) -> pd.Index:
    """All labels, in the order of the categories if every partition declares the same ones."""
    filled = [labels for labels in by_partition if len(labels)]
    labels = filled[0].append(filled[1:]).unique()
    first = declared[0]
    if first is not None and all(order is not None and order.equals(first) for order in declared):
        return first[first.isin(labels)]
    return labels.take(label_order(labels))


def _tabulate(part: pd.DataFrame, wrapped: _Opaque) -> CellRows | None:
    # pandas builds an index's hash table on first use, which is not safe among threads.
    levels = {name: labels.copy(deep=True) for name, labels in wrapped.value.levels.items()}
    coding = Coding(wrapped.value.binding, levels)
    columns = extract(coding.binding, part, {})
    return reduce_columns(coding, columns)[2] if len(columns.response) else None
