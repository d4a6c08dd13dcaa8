"""The formula's columns, taken from one table: complete rows, coded factors, finite numbers."""

from __future__ import annotations

import numbers
from collections import Counter
from collections.abc import Container, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from bvc._design.formula.expression import Expression, evaluate
from bvc._design.formula.parts import Formula, Variable
from bvc._design.rows.cells import LARGEST_VALUE
from bvc._design.rows.derived import DerivedColumns
from bvc._support.arrays import Array
from bvc._support.errors import DataError, FormulaError
from bvc._tables import match_column
from bvc._tables.typed import without_arrow_dictionary


@dataclass(frozen=True)
class Binding:
    """How the formula's names map to a table: the real column of each, and its role."""

    formula: Formula
    source: dict[str, Hashable]
    factors: tuple[str, ...]
    covariates: tuple[Variable, ...]


@dataclass(frozen=True)
class Factor:
    """Level numbers (one per row or cell) and the label of each level."""

    codes: Array
    labels: pd.Index


@dataclass(frozen=True)
class Columns:
    """The complete rows of one table.

    Attributes
    ----------
    response : (N,); or (N, traits), with NaN where a row lacks a trait
    missing : by column, the gaps in the dropped rows
    weights : the weights, or the reciprocals of the known variances
    means : that of each column of the data that a covariate reads
    recorded : the columns that a transformed response is computed from
    """

    response: Array
    factors: dict[str, Factor]
    covariates: dict[Variable, Array]
    complete: Array
    missing: Counter[str]
    offset: Array | None = None
    weights: Array | None = None
    means: dict[str, float] = field(default_factory=dict)
    recorded: dict[str, Array] = field(default_factory=dict)

    @property
    def net_response(self) -> Array:
        """The response less the offset."""
        return self.response if self.offset is None else (self.response.T - self.offset).T


def bind(formula: Formula, frame: Any) -> Binding:
    """Find each column of the formula, and settle which predictors are factors."""
    known = frame.columns.tolist()
    formula = formula.on_table(known)
    source = {name: match_column(name, known) for name in formula.columns}
    for name, column in source.items():
        first = next(other for other in source if source[other] == column)
        if first != name:
            raise FormulaError(
                f"The formula spells one column as both {first!r} and {name!r}. Use one spelling."
            )
    predictors = [name for part in formula.predictors for name in part.expression.columns()]
    for trait in formula.traits:
        if trait.expression.head == "column" and trait.expression.value in (
            *predictors,
            *formula.grouping_columns,
        ):
            raise FormulaError(f"The response {trait.name!r} is on both sides of the formula.")
    factors, covariates = list(formula.grouping_columns), []
    for variable in formula.predictors:
        node = variable.expression
        if variable.as_factor or (node.head == "column" and not holds_numbers(frame[source[node.value]])):
            factors.append(node.value)
        else:
            covariates.append(variable)
    return Binding(formula, source, tuple(dict.fromkeys(factors)), tuple(covariates))


def extract(
    binding: Binding, frame: pd.DataFrame, learned: dict[Expression, Array], with_response: bool = True
) -> Columns:
    """Evaluate the formula's variables on the rows that have all of them."""
    formula = binding.formula
    traits = formula.traits if with_response else ()
    needed = [*formula.measures[len(formula.traits) :], *binding.covariates]
    computed = [*traits, *needed]
    names = dict.fromkeys(name for variable in computed for name in variable.expression.inputs())
    read = {name: frame[column] for name, column in binding.source.items()}
    table = DerivedColumns(read, formula.derived, formula.date_columns, learned, as_factor)
    values = {name: table.numbers(name) for name in names}
    factors = {name: as_factor(table.labels(name), name) for name in binding.factors}
    table.learn(part.expression for part in computed)

    gaps = {name: np.isnan(column) for name, column in values.items()}
    lacking: dict[Variable, Array] = {}
    if len(traits) > 1:  # a row stays as long as it has one trait
        lacking = {
            trait: np.any([gaps[name] for name in trait.expression.inputs()], axis=0) for trait in traits
        }
        for name in set(gaps).difference(name for part in needed for name in part.expression.inputs()):
            gaps[name] = gaps[name] & np.all(list(lacking.values()), axis=0)
    gaps |= {name: factor.codes < 0 for name, factor in factors.items()}
    missing = Counter({name: int(gap.sum()) for name, gap in gaps.items() if gap.any()})
    complete = np.ones(len(frame), dtype=bool)
    for name in missing:
        complete &= ~gaps[name]
    if missing:
        values = {name: column[complete] for name, column in values.items()}
        factors = {name: _used(factor.codes[complete], factor.labels) for name, factor in factors.items()}

    index = frame.index[complete] if missing else frame.index
    results = {part: _evaluated(part, values, learned, index) for part in computed if part not in lacking}
    outcome = np.full((len(index), len(traits)), np.nan) if lacking else np.zeros(len(index))
    for place, (trait, gap) in enumerate(lacking.items()):
        has = ~gap[complete]
        inputs = {name: values[name][has] for name in trait.expression.inputs()}
        outcome[has, place] = _evaluated(trait, inputs, learned, index[has])
    transformed = [trait for trait in traits if trait.expression.arguments]
    return Columns(
        results[traits[0]] if len(traits) == 1 else outcome,
        factors,
        {part: results[part] for part in binding.covariates},
        complete,
        missing,
        np.sum([results[part] for part in formula.offsets], axis=0) if formula.offsets else None,
        _weights(formula, results, index),
        {
            name: float(values[name].sum() / max(len(index), 1))
            for part in binding.covariates
            for name in part.expression.inputs()
        },
        {name: values[name].copy() for part in transformed for name in part.expression.inputs()},
    )


def _evaluated(
    variable: Variable, values: dict[str, Array], learned: dict[Expression, Array], index: pd.Index
) -> Array:
    if not len(index):
        return np.empty(0)
    result = evaluate(variable.expression, values, learned)
    finite = np.asarray(np.isfinite(result).reshape(len(index), -1).all(axis=1))
    if not finite.all():
        _refuse_infinite(variable, values, finite, index)
    return result


def _weights(formula: Formula, results: dict[Variable, Array], index: pd.Index) -> Array | None:
    variable = formula.weights or formula.known_variance
    if variable is None:
        return None
    values, kind = results[variable], "weight" if formula.weights else "known variance"
    wrong = (values < 1 / LARGEST_VALUE) | (values > LARGEST_VALUE)
    if wrong.any():
        row = int(np.argmax(wrong))
        raise DataError(
            f"A {kind} must be positive, and within {1 / LARGEST_VALUE:g} to {LARGEST_VALUE:g}. "
            f"{variable.name} is not in {int(wrong.sum()):,} row(s), first at index {index[row]} "
            f"({values[row]:g}). Correct or remove those rows."
        )
    return values if formula.weights else 1 / values


def _refuse_infinite(variable: Variable, values: dict[str, Array], finite: Array, rows: pd.Index) -> None:
    row = int(np.argmin(finite))
    inputs = ", ".join(f"{name} = {values[name][row]:g}" for name in set(variable.expression.inputs()))
    raise DataError(
        f"{variable.name} is infinite or undefined in {int((~finite).sum()):,} row(s), first at index "
        f"{rows[row]} ({inputs}). Correct or remove those rows."
    )


def holds_numbers(column: Any) -> bool:
    """Whether a plain column in the fixed part is a covariate."""
    if types.is_object_dtype(column.dtype) and isinstance(column, pd.Series):
        return types.infer_dtype(column) in ("integer", "floating", "mixed-integer-float", "decimal")
    return types.is_numeric_dtype(column.dtype) and not types.is_bool_dtype(column.dtype)


def as_factor(column: pd.Series, name: str) -> Factor:
    column = without_arrow_dictionary(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, labels = column.cat.codes.to_numpy(), column.cat.categories
        order = np.arange(len(labels))
    else:
        try:
            codes, labels = pd.factorize(column)
        except TypeError as error:
            raise DataError(f"Column {name!r} holds values that cannot be labels ({error}).") from None
        order = label_order(labels)
    if types.is_object_dtype(labels.dtype) and len({str(label) for label in labels}) < len(labels):
        raise DataError(
            f"Column {name!r} has the same label both as a number and as text. "
            "Convert it to one type, for instance with .astype(str)."
        )
    if types.is_string_dtype(labels.dtype):
        blank = np.array([isinstance(label, str) and not label.strip() for label in labels.tolist()], bool)
        order = order[~blank[order]]
    rank = np.full(len(labels) + 1, -1, dtype=np.int32)
    rank[order] = np.arange(len(order))
    return _used(rank[codes], labels.take(order))


def _used(codes: Array, labels: pd.Index) -> Factor:
    """Drop the levels that no row has. Code -1 (missing) stays."""
    present = np.zeros(len(labels) + 1, dtype=bool)
    present[codes] = True
    if present[:-1].all():
        return Factor(codes, labels)
    rank = np.append(np.cumsum(present[:-1]) - 1, -1).astype(np.int32)
    return Factor(rank[codes], labels[present[:-1]])


def label_order(labels: pd.Index) -> Array:
    """The order of the levels: by value if the labels are numbers or numerals, else by their text.

    As in R, case only breaks ties, and then the small letter comes first.
    """
    if not types.is_string_dtype(labels.dtype):
        return labels.argsort()
    texts = np.array([str(label) for label in labels.tolist()], dtype=object)
    keys = [f"{text.casefold()}\0{text.swapcase()}" for text in texts]
    order = np.array(sorted(range(len(keys)), key=keys.__getitem__), dtype=int)
    try:
        return order[np.argsort(texts[order].astype(float), kind="stable")]
    except ValueError:
        return order


def label_texts(labels: Sequence[object] | pd.Index) -> list[str]:
    """Labels as users wrote them: a column of whole numbers with gaps is stored as floats."""
    values = pd.Index(labels).tolist()
    if all(isinstance(value, float) and value.is_integer() for value in values):
        return [f"{value:.0f}" for value in values]
    return [str(value) for value in values]


def level_text(value: object, known: Container[str]) -> str:
    """A level that the user names, as it is spelled among the `label_texts` of its whole column."""
    spellings = [label_texts([value])[0], *([str(float(value))] if isinstance(value, numbers.Real) else [])]
    return next((text for text in spellings if text in known), spellings[0])
