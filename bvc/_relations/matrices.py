"""A labelled matrix of known covariances, checked."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg

from bvc._relations.inverses import as_covariances
from bvc._relations.labels import LabelTexts
from bvc._support.arrays import Array
from bvc._support.errors import DataError, listing
from bvc._tables.frames import as_numbers
from bvc._tables.origin import Origin

MAX_LEVELS = 12_000
UNNAMED = "column"  # the name of the axis, where a file gives its columns no names

# The last digit of the entries is taken to lie between these fractions of the mean diagonal.
_FINEST_ROUNDING, _COARSEST_ROUNDING = 1e-6, 1e-3
_LAYOUT = "A matrix has the same labels above its columns and beside its rows."


@dataclass(frozen=True, eq=False)
class KnownMatrix:
    """Symmetric, and positive semidefinite but for rounding."""

    labels: LabelTexts
    values: Array
    origin: Origin | None

    kind = "matrix"

    def __len__(self) -> int:
        return len(self.values)

    def named_as(self, levels: LabelTexts) -> KnownMatrix:
        """As for a pedigree, but a matrix has one naming."""
        return self

    def describe(self) -> str:
        """Its size and its source, in words."""
        source = "" if self.origin is None else f" ({self.origin.name})"
        size = self.values.diagonal().mean()
        return f"a matrix of {len(self):,} levels{source}, with a mean diagonal of {size:.4g}"

    def content(self) -> bytes:
        """What a fingerprint covers. It ignores the order of the levels."""
        order = np.argsort(self.labels.texts)
        texts = "\0".join(self.labels.texts[order]).encode(errors="replace")
        return texts + self.values[np.ix_(order, order)].astype("<f8").tobytes()


def refuse_too_many(count: int) -> None:
    """Refuse a dense matrix of this order."""
    if count > MAX_LEVELS:
        raise DataError(
            f"The matrix would have {count:,} levels; the limit is {MAX_LEVELS:,}. Keep only the levels that "
            "have records or need a prediction. A pedigree has no such limit."
        )


def known_matrix(
    table: pd.DataFrame, origin: Origin | None, is_listed: bool, cautions: list[str]
) -> KnownMatrix:
    """The labels of the rows are the index or a first column. One triangle may be empty.

    A matrix that `is_listed` came as triplets.
    """
    refuse_too_many(min(table.shape))
    is_numbered = isinstance(table.index, pd.RangeIndex) and table.index.equals(pd.RangeIndex(len(table)))
    if table.shape[1] == len(table) + 1 and (is_numbered or table.dtypes.iloc[0].kind not in "iuf"):
        table = table.iloc[:, 1:].set_axis(pd.Index(table.iloc[:, 0]))
    elif is_numbered and isinstance(table.columns, pd.RangeIndex):
        raise DataError(
            "The matrix has only the numbers from 0 that pandas gives by default, and levels are never "
            "matched by position. Give it the data's labels as its index and its columns. If those are the "
            "numbers from 0, give them as a list."
        )
    elif (
        is_numbered
        and table.shape[1] == len(table)
        and set(LabelTexts.of(table.columns).texts) != set(map(str, table.index))
    ):
        table = table.set_axis(table.columns)
    if table.columns.name == UNNAMED and table.shape[1] == len(table) - 1:
        raise DataError(f"The matrix has no labels, and levels are never matched by position. {_LAYOUT}")
    if table.columns.name == UNNAMED and table.shape[1] == len(table):
        table = table.set_axis(table.index, axis=1)
    labels = distinct_labels(table.index, "row")
    places = _column_places(labels, distinct_labels(table.columns, "column"))
    values = numbers_of(table)
    values = _whole(labels, values if (places == np.arange(len(places))).all() else values[:, places])
    step = _last_digit(values)
    values = _symmetric(labels, values, step)
    _judge_eigenvalues(labels, values, step, cautions)
    values = as_covariances(values, str(table.index.name), origin.name if origin else "", is_listed, cautions)
    return KnownMatrix(labels, values, origin)


def distinct_labels(index: pd.Index, side: str) -> LabelTexts:
    """Refuse a gap among the labels, and a label that comes twice."""
    labels = LabelTexts.of(index.to_flat_index())
    if (labels.texts == "").any():
        raise DataError(f"The {side} number {np.argmax(labels.texts == '') + 1} has no label.")
    if not labels.index.is_unique:
        twice = labels.index[labels.index.duplicated()].unique()
        raise DataError(f"More than one {side} has the label {listing(twice, 6)}. Give each its own.")
    return labels


def numbers_of(table: pd.DataFrame) -> Array:
    """The cells as floats, with NaN for a gap. It may share the table's memory."""
    if all(dtype.kind in "iufb" for dtype in table.dtypes):
        return table.to_numpy(dtype=float, na_value=np.nan)
    return np.column_stack([as_numbers(column, str(name)) for name, column in table.items()])


def _column_places(rows: LabelTexts, columns: LabelTexts) -> Array:
    places = columns.find(rows)
    if (places < 0).any():  # R's read.csv turns the name 12 into X12, and a-1 into a.1
        in_r = [re.sub(r"^(?=[\d_])", "X", re.sub(r"[^\w.]", ".", text)) for text in rows.texts]
        places = np.where(places < 0, columns.find(LabelTexts(np.array(in_r, dtype=object), False)), places)
    lone_rows, lone_columns = rows.texts[places < 0], np.delete(columns.texts, places[places >= 0])
    if len(lone_rows) or len(lone_columns) or len(rows) != len(columns):
        faults = [f"no column for {listing(lone_rows, 4)}"] * bool(len(lone_rows))
        faults += [f"no row for {listing(lone_columns, 4)}"] * bool(len(lone_columns))
        hint = " For markers, use bvc.genomic_matrix (--markers)." * (len(lone_rows) > len(rows) / 2)
        raise DataError(
            f"The matrix has {len(rows):,} rows and {len(columns):,} columns, with "
            f"{' and '.join(faults) or 'different labels'}. {_LAYOUT}{hint}"
        )
    return places


def _whole(labels: LabelTexts, values: Array) -> Array:
    if np.isfinite(values).all():
        return values
    is_gap, above = np.isnan(values), ~np.tri(len(values), dtype=bool)
    if is_gap[above].all() or is_gap.T[above].all():
        values = np.where(is_gap, values.T, values)
    if not (is_finite := np.isfinite(values)).all():
        first, second = labels.texts[np.argwhere(~is_finite)[0]]
        raise DataError(f"The matrix has no finite value for {first} and {second}. Fill it in.")
    return values


def _last_digit(values: Array) -> float:
    """The step to which the entries seem to be rounded."""
    size, some = float(np.abs(values.diagonal()).mean()), values[:: len(values) // 30 + 1]
    if not size:
        raise DataError(
            "The matrix has only zeros on its diagonal, as distances do. It must hold covariances."
        )
    steps = 10.0 ** np.arange(np.floor(np.log10(size)), np.log10(_FINEST_ROUNDING * size), -1)
    fitting = [step for step in steps if np.abs(some / step - np.round(some / step)).max() < 1e-6]
    return float(np.clip(max(fitting, default=0.0), _FINEST_ROUNDING * size, _COARSEST_ROUNDING * size))


def _symmetric(labels: LabelTexts, values: Array, step: float) -> Array:
    gaps = values - values.T
    row, column = np.unravel_index(gaps.argmax(), gaps.shape)
    if gaps[row, column] > 1.01 * step + 1e-5 * abs(values[row, column]):
        first, second = labels.texts[[row, column]]
        raise DataError(
            f"The matrix is not symmetric: it has {values[row, column]:.6g} in the row of {first} and the "
            f"column of {second}, but {values[column, row]:.6g} the other way round. Check its labels and "
            "values."
        )
    gaps *= -0.5
    gaps += values
    return gaps


def _first_negative(values: Array, allowance: float) -> int:
    """The order of the first leading block that has an eigenvalue below -allowance, or 0."""
    lifted = values.copy(order="K")
    lifted[np.diag_indices(len(values))] += allowance
    by_columns = lifted.T if lifted.flags.c_contiguous else lifted
    return int(linalg.lapack.dpotrf(by_columns, overwrite_a=True, clean=False)[1])


def _judge_eigenvalues(labels: LabelTexts, values: Array, step: float, cautions: list[str]) -> None:
    """Rounding moves an eigenvalue by half a step times the order at most, and usually by far less."""
    at_most, usually = step * (1 + len(values) / 2), step * (1 + 2 * np.sqrt(len(values)))
    harmless = min(at_most, _COARSEST_ROUNDING * np.abs(values.diagonal()).mean())
    allowance = max(harmless, min(at_most, usually))
    if not _first_negative(values, harmless):
        return
    if not (failed := _first_negative(values, allowance)):
        cautions.append(
            "The matrix has small negative eigenvalues, which were taken as 0. Rounding its entries to "
            f"{step:.1g} can explain them. For exact results, save it with more digits."
        )
    else:
        least, vectors = linalg.eigh(values[:failed, :failed], subset_by_index=(0, 0))
        weights = np.abs(vectors[:, 0])
        involved = np.argsort(-weights)[: (weights > 0.2 * weights.max()).sum()]
        raise DataError(
            "The matrix is not positive semidefinite, so it is no covariance matrix: a contrast, mostly of "
            f"{listing(labels.texts[involved], 6)}, would have the variance {least[0]:.3g}. Check their "
            "entries, or save the matrix with more digits."
        )
