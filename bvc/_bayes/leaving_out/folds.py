"""Which rows are left out together, and the refusal of those that the others cannot predict."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from bvc._bayes.leaving_out.columns import value_columns
from bvc._design.record import Design
from bvc._design.rows.columns import as_factor, label_texts
from bvc._design.rows.observations import require_rows
from bvc._likelihood.system import CoefficientRows
from bvc._support.arrays import Array, dense, group_rows, row_norms
from bvc._support.errors import BvcError, MethodError, listing, unknown
from bvc._support.names import is_same_name

_LEAST_SHARE = 1e-9
_NUMBERS_AT_ONCE = 2_000_000


@dataclass(frozen=True, eq=False)
class Folds:
    """A division of the rows. The folds are in the order of their first rows, whatever the model.

    Attributes
    ----------
    name : that of the grouping; None for single rows
    codes : each row's fold
    """

    name: str | None
    codes: Array
    labels: pd.Index

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def sizes(self) -> Array:
        """The rows in each."""
        return np.bincount(self.codes)

    def in_words(self, fold: int) -> str:
        """Such as "lab C"."""
        return f"{self.name or 'the row at index'} {self.labels[fold]}"


def folds_of(design: Design, by: Any) -> Folds:
    """From nothing for single rows, the name of a grouping, or a label for each row."""
    index = require_rows(design).index
    if by is None:
        return Folds(None, np.arange(len(index)), index)
    name, codes, labels = _named(design, by) if isinstance(by, str) else _labelled(index, by)
    if len(labels) < 2:
        raise MethodError(f"{name} has only one level, so leaving it out would leave no rows.")
    codes, order = pd.factorize(codes)
    return Folds(name, codes, pd.Index(labels)[order])


def _named(design: Design, name: str) -> tuple[str, Array, list[str]]:
    cell = require_rows(design).cell
    for term in design.terms:
        if not any(is_same_name(each, name) for each in (term.name, *term.within.names)):
            continue
        if term.is_overlay:
            raise MethodError(
                f"A row has several levels of {term.name}, so they do not divide the rows. Leave out the "
                f"levels of one column: {listing(term.factors)}."
            )
        return term.name, term.codes[cell], design.group_labels(term)
    parts = [part.strip(" `") for part in ([name] if name in design.factors else name.split(":"))]
    if not set(parts) <= set(design.factors):
        known = dict.fromkeys([*(term.name for term in design.terms if not term.is_overlay), *design.factors])
        raise BvcError(
            f"{unknown('grouping', name, known)} For a column that the formula does not group by, give its "
            f"labels, as in data[{name!r}]."
        )
    factors = [design.factors[part] for part in parts]
    sizes = [len(factor.labels) for factor in factors]
    codes, members = group_rows([factor.codes for factor in factors], sizes, len(design.counts))
    texts = [np.array(label_texts(factor.labels), dtype=object)[factor.codes[members]] for factor in factors]
    return name, codes[cell], [":".join(level) for level in zip(*texts, strict=True)]


def _labelled(index: pd.Index, labels: Any) -> tuple[str, Array, list[str]]:
    """A Series is matched by its index, so it may have rows that the model dropped."""
    if np.ndim(labels) != 1:
        raise BvcError(f"Name a grouping, or give one label for each row; not {type(labels).__name__}.")
    if not isinstance(labels, pd.Series):
        labels = pd.Series(labels, index if len(labels) == len(index) else ["unmatched"] * len(labels))
    if not labels.index.equals(index):
        if not (labels.index.is_unique and index.isin(labels.index).all()):
            raise BvcError(
                f"The {len(labels):,} labels do not match the model's {len(index):,} rows. Give a column of "
                "the model's own table, or one name such as 'lab' or 'lab:day'."
            )
        labels = labels.loc[index]
    name = "level" if labels.name is None else str(labels.name)
    factor = as_factor(labels, name)
    if lacking := int((factor.codes < 0).sum()):
        raise BvcError(f"{lacking:,} of the model's rows have no {name}. Give every row a label.")
    return name, factor.codes, label_texts(factor.labels)


def sole_supports(design: Design, prior: CoefficientRows | None, folds: Folds) -> dict[int, list[str]]:
    """The folds without which some coefficients are undetermined, and those coefficients.

    A stated prior determines a coefficient. A family's default one is too vague to count.
    """
    columns, rank = value_columns(design), design.fixed.rank
    matrix, fold = columns.matrix[:, columns.fixed], folds.codes[columns.row]
    gram = dense(matrix.T @ matrix)
    lengths = np.sqrt(gram.diagonal())
    if prior is not None and design.formula.family is None:
        rows = sparse.csr_array(prior.rows) / lengths
        rows = dense(rows / row_norms(rows)[:, None]) * lengths
        gram += rows.T @ rows
    whitener = linalg.solve_triangular(linalg.cholesky(gram), np.eye(rank))
    step, leverages = max(_NUMBERS_AT_ONCE // max(rank, 1), 1), np.empty(len(fold))
    for first in range(0, len(fold), step):
        leverages[first : first + step] = ((matrix[first : first + step] @ whitener) ** 2).sum(axis=1)
    supports = {}
    for suspect in np.flatnonzero(np.bincount(fold, leverages) > 1 - _LEAST_SHARE).tolist():
        _, roots, directions = np.linalg.svd(matrix[fold == suspect] @ whitener, full_matrices=False)
        if (is_lost := roots**2 > 1 - _LEAST_SHARE).any():
            to_named = design.fixed.to_raw @ whitener
            shares = row_norms(to_named @ directions[is_lost].T) / row_norms(to_named)
            supports[suspect] = np.array(design.fixed.names)[shares > 1e-5].tolist()
    return supports


def sole_support_text(folds: Folds, supports: dict[int, list[str]]) -> str:
    """Why those folds cannot be left out, and what to do."""
    fold, names = min(supports.items(), key=lambda item: len(item[1]))
    others = f" So it is with {len(supports) - 1:,} more." * (len(supports) > 1)
    return (
        f"Without {folds.in_words(fold)}, the data do not determine {listing(names, 4)}: that rests on "
        f"this {'level' if folds.name else 'row'} alone, so the other rows cannot predict it.{others} Make "
        "that term random, merge its rare levels, or drop those rows from the data."
    )
