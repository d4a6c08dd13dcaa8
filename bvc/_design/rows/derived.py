"""Columns that a formula derives from a table: computed factors, and numbers that depend on labels."""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bvc._design.formula.expression import LABEL_READERS, Expression, apply
from bvc._design.rows.dates import as_days
from bvc._support.arrays import Array
from bvc._support.errors import BvcError, DataError, listing, unknown
from bvc._tables.frames import as_numbers
from bvc._tables.labels import is_date
from bvc._tables.names import name_key

_TRUTHS = {"true": 1.0, "false": 0.0}


@dataclass(frozen=True, eq=False)
class DerivedColumns:
    """The columns of one table by the formula's names, with those that it derives.

    Attributes
    ----------
    definitions : the "derived" nodes
    learned : what the model's own rows have settled. It also lists the derived nodes, for `with_derived`.
    as_factor : gives the `codes` and ordered `labels` of a column
    """

    columns: Mapping[str, pd.Series]
    definitions: Iterable[Expression]
    dates: Collection[str]
    learned: dict[Expression, Array]
    as_factor: Callable[[pd.Series, str], Any]

    def numbers(self, name: str) -> Array:
        """A column as floats, with NaN for a gap."""
        node = Expression("column", value=name) if name in self.columns else self._definition(name)
        assert node is not None
        return self._by_row(node)

    def labels(self, name: str) -> pd.Series:
        """A column that is a factor. relevel(f, ...) and factor(f, ...) stand in the place of f."""
        node = self._definition(name)
        return self.columns[name] if node is None else pd.Series(self._factor(node), self._index)

    def learn(self, expressions: Iterable[Expression]) -> None:
        """As in R, scale() and its kind see a value even if its row is dropped for a gap elsewhere."""
        for node in expressions:
            if node.needs_whole_column() and len(self._index):
                self._values(node)

    def _definition(self, name: str) -> Expression | None:
        for node in (node for node in self.definitions if node.value == name):
            self.learned[node] = np.empty(0)
            return node.arguments[0]
        return None

    @property
    def _index(self) -> pd.Index:
        return next(iter(self.columns.values())).index

    def _by_row(self, node: Expression) -> Array:
        values = self._values(node)
        return values if values.ndim else np.full(len(self._index), values)

    def _values(self, node: Expression) -> Array:
        if node.head == "column":
            return (as_days if node.value in self.dates else as_numbers)(self.columns[node.value], node.value)
        if node.head == "derived":
            return self._values(node.arguments[0])
        if node.head not in LABEL_READERS or all(map(self._is_numeric, node.arguments)):
            return apply(node, [self._values(argument) for argument in node.arguments], self.learned)
        first = self._factor(node.arguments[0])
        _refuse_near_miss(node, first)
        if node.head == "is.na":
            return 1.0 * first.isna()
        if node.head == "%in%":
            return 1.0 * (_places(first, _literals(node.arguments[1])) >= 0)
        if node.head in ("==", "!="):
            return np.abs(_equal(first, self._factor(node.arguments[1])) - (node.head == "!="))
        return self._numbered(node, first)

    def _is_numeric(self, node: Expression) -> bool:
        if node.head != "column":
            return node.kind in ("number", "logical")
        was_a_factor = len(self.learned.get(Expression("as.numeric", (node,)), ())) > 0
        return self.columns[node.value].dtype.kind in "biuf" and not was_a_factor

    def _numbered(self, node: Expression, factor: pd.Categorical) -> Array:
        """as.numeric() and as.logical(): the place of a factor's level, or the number that a text spells."""
        operand, name = node.arguments[0], " and ".join(node.columns())
        if node.head == "as.numeric" and node not in self.learned:
            is_factor = operand.head not in ("column", "as.character", "choose")
            if operand.head == "column" and isinstance(self.columns[name].dtype, pd.CategoricalDtype):
                is_factor, factor = True, self.columns[name].array  # unused categories count too
            self.learned[node] = np.array(_texts(factor.categories) if is_factor else [])
        levels = self.learned.get(node, np.empty(0)).tolist()
        values = _places(factor, levels) + 1.0 if levels else _by_label(factor, _number, np.nan)
        is_lost = ~factor.isna() & (values == 0 if levels else np.isnan(values))
        if is_lost.any():
            label = factor[int(is_lost.argmax())]
            remedy = f'Write a comparison, as in {name} == "{label}", or as.numeric(factor({name}))'
            remedy = f"Write days({name})" if is_date(label) else remedy
            cause = "a level in the model" if levels else f"a number, TRUE or FALSE. {remedy}"
            raise DataError(f"{name} has the label {_text(label)!r}, which is not {cause}.")
        return np.where(factor.isna(), np.nan, values)

    def _factor(self, node: Expression) -> pd.Categorical:
        head, arguments = node.head, node.arguments
        if head == "column":
            return self._sorted(self.columns[node.value], node.value)
        if head == "text":
            return _coded(np.zeros(len(self._index), dtype=int), [node.value])
        if node.kind == "logical":
            values = self._by_row(node)
            return _coded(np.where(np.isnan(values), -1, values != 0), [False, True])
        if node.kind != "labels":  # the sum turns -0 into 0
            return self._sorted(pd.Series(self._by_row(node) + 0.0), " and ".join(node.columns()))
        if head == "cut":
            return self._cut(node)
        if head == "interaction":
            return _interaction(list(map(self._factor, arguments[1:])), arguments[0].value, bool(node.value))
        if head == "choose":
            test = self._by_row(arguments[0])
            yes, no = (_by_label(self._factor(branch), _text, None) for branch in arguments[1:])
            chosen = np.where(np.isnan(test), None, np.where(test != 0, yes, no))  # type: ignore[call-overload]
            return self._sorted(pd.Series(chosen, dtype=object), "ifelse()")
        factor = self._factor(arguments[0])
        if head == "as.character":
            return self._sorted(pd.Series(_by_label(factor, _text, None), dtype=object), "as.character()")
        return self._releveled(node, factor) if head == "relevel" else self._with_levels(node, factor)

    def _sorted(self, column: pd.Series, name: str) -> pd.Categorical:
        factor = self.as_factor(column, name)
        return pd.Categorical.from_codes(factor.codes, factor.labels)

    def _releveled(self, node: Expression, factor: pd.Categorical) -> pd.Categorical:
        """A number that is no label is the level's place, as in R."""
        if node in self.learned or not len(factor.categories):  # new rows take the model's order
            return factor
        self.learned[node], reference = np.empty(0), _literals(node)[-1]
        places = np.arange(len(factor.categories))
        matches = [int(place) for place in places if _is_same(factor.categories[place], reference)]
        if reference in range(1, len(factor.categories) + 1):
            place = int(reference) - 1
            if matches and matches != [place]:
                raise DataError(
                    f"In relevel(), ref={place + 1} could be the level of that name or, as in R, the level "
                    f'in that place. Write ref="{place + 1}" or ref="{_text(factor.categories[place])}".'
                )
            matches = [place]
        if not matches:
            known = _texts(factor.categories)
            raise DataError("In relevel(): " + unknown(f"level of {node.columns()[0]}:", reference, known))
        return factor.reorder_categories(factor.categories[np.argsort(places != matches[0], kind="stable")])

    def _with_levels(self, node: Expression, factor: pd.Categorical) -> pd.Categorical:
        """factor(x, levels, labels). As in R, a value that is not among the levels is missing."""
        levels, labels = _literals(node.arguments[1]), _texts(_literals(node.arguments[2]))
        _refuse_near_miss(node, factor)
        if not (levels or labels):
            return factor.remove_unused_categories()
        if not levels:
            present = np.array(_texts(factor.remove_unused_categories().categories))
            levels = self.learned.setdefault(node, present).tolist()
        _require_count(labels, len(levels), "levels of factor()")
        return _coded(_places(factor, levels), labels or _texts(levels))

    def _cut(self, node: Expression) -> pd.Categorical:
        x, breaks = self._by_row(node.arguments[0]), np.sort(np.atleast_1d(self._values(node.arguments[1])))
        if node.arguments[1].kind != "list":
            least, most = (self._values(Expression(end, node.arguments[:1])) for end in ("min", "max"))
            breaks = np.linspace(least, most, int(breaks[0]) + 1)
            breaks[[0, -1]] += np.array([-1, 1]) * (most - least) / 1000
        if len(breaks) < 2 or not (breaks[1:] > breaks[:-1]).all():
            raise DataError(f"cut() needs two limits or more that all differ, not {listing(_texts(breaks))}.")
        is_right, is_closed = node.value.startswith("(]"), node.value.endswith("closed")
        codes = np.searchsorted(breaks, x, side="left" if is_right else "right") - 1
        if is_closed:
            codes[x == breaks[0 if is_right else -1]] = 0 if is_right else len(breaks) - 2
        codes[codes == len(breaks) - 1] = -1
        labels = _texts(_literals(node.arguments[2]))
        _require_count(labels, len(breaks) - 1, "intervals of cut()")
        return _coded(codes, labels or _interval_names(breaks, is_right, is_closed))


def with_derived(
    at: Mapping[str, Any],
    known: Collection[str],
    factors: Collection[str],
    learned: dict[Expression, Array],
    as_factor: Callable[[pd.Series, str], Any],
) -> dict[str, Any]:
    """`at`, with the value of each `known` derived column in place of the columns that it is made from."""
    completed, used = dict(at), set[str]()
    for node in (node for node in learned if node.head == "derived" and node.value in known):
        names = set(node.columns())
        if node.value in (*names, *at) or not names & set(at):
            continue
        if lacking := sorted(names - set(at)):
            raise BvcError(f"{node.value} depends on {listing(lacking)} too. Add that to at.")
        columns = {name: pd.Series([at[name]]) for name in names}
        for name, role in node.operands():
            if role == "number" and name not in node.date_columns():
                columns[name] = pd.to_numeric(columns[name], errors="coerce")
        table = DerivedColumns(columns, [node], node.date_columns(), dict(learned), as_factor)
        completed[node.value] = (table.labels if node.value in factors else table.numbers)(node.value)[0]
        used |= names
    return {name: value for name, value in completed.items() if name in known or name not in used}


def _coded(codes: Array, labels: list[Any]) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, pd.Index(labels, dtype=object))


def _literals(node: Expression) -> list[Any]:
    return [float(item.value) if item.head == "number" else item.value for item in node.arguments]


def _text(label: Any) -> str:
    return f"{label:.15g}" if isinstance(label, float) else str(label)


def _texts(labels: Iterable[Any]) -> list[str]:
    return list(map(_text, labels))


def _number(label: Any) -> float:
    try:
        return float(_TRUTHS.get(str(label).lower(), label))
    except (ValueError, TypeError):
        return np.nan


def _is_same(label: Any, other: Any) -> bool:
    """Texts match letter for letter. Beside a number a text counts as what it spells, as from a file."""
    if isinstance(label, numbers.Number | np.bool_) or isinstance(other, numbers.Number | np.bool_):
        return _number(label) == _number(other)
    return str(label).removesuffix(" 00:00:00") == str(other).removesuffix(" 00:00:00")


def _refuse_near_miss(node: Expression, factor: pd.Categorical) -> None:
    """A label in quotes that matches the data but for its letter case would match no row, in silence."""
    quoted = [part.value for each in node.arguments[1:2] for part in each.walk() if part.head == "text"]
    labels = [label for label in factor.categories if isinstance(label, str)]
    unmatched = {name_key(text): text for text in quoted if text not in labels}
    for label in (label for label in labels if name_key(label) in unmatched and label not in quoted):
        raise DataError(
            f"The formula has the label {unmatched[name_key(label)]!r}, and {node.columns()[0]} has "
            f"{label!r}. Spell it as the data do."
        )


def _by_label(factor: pd.Categorical, function: Callable[[Any], Any], missing: Any) -> Array:
    """A function of each row's label."""
    return np.array([*map(function, factor.categories), missing])[factor.codes]


def _places(factor: pd.Categorical, levels: list[Any]) -> Array:
    """The place of each row's label among these, or -1."""
    exact = {level: place for place, level in enumerate(levels)}

    def place_of(label: Any) -> int:
        matches = (place for place, level in enumerate(levels) if _is_same(label, level))
        return exact[_text(label)] if _text(label) in exact else next(matches, -1)

    return _by_label(factor, place_of, -1)


def _equal(first: pd.Categorical, second: pd.Categorical) -> Array:
    pairs, pair_of_row = np.unique(np.column_stack([first.codes, second.codes]), axis=0, return_inverse=True)
    left, right = first.categories.tolist(), second.categories.tolist()
    same = [np.nan if min(one, other) < 0 else _is_same(left[one], right[other]) for one, other in pairs]
    return np.array(same, dtype=float)[pair_of_row.ravel()]


def _interaction(factors: list[pd.Categorical], separator: str, is_lexical: bool) -> pd.Categorical:
    codes = np.column_stack([factor.codes for factor in factors])
    is_complete, step = (codes >= 0).all(axis=1), 1 if is_lexical else -1
    cells, cell_of_row = np.unique(codes[is_complete, ::step], axis=0, return_inverse=True)
    texts = [_texts(factor.categories) for factor in factors]
    labels = [
        separator.join(factor_texts[code] for factor_texts, code in zip(texts, cell[::step], strict=True))
        for cell in cells
    ]
    if len(set(labels)) < len(labels):
        raise DataError(
            f"Joined by {separator!r}, different combinations of levels get the same label. Use "
            'interaction() with a sep that no label holds, as in sep="_".'
        )
    combined = np.full(len(codes), -1)
    combined[is_complete] = cell_of_row.ravel()
    return _coded(combined, labels)


def _require_count(labels: list[str], count: int, what: str) -> None:
    if labels and len(labels) != count:
        raise DataError(f"There are {len(labels)} labels for the {count} {what}. Give one for each.")


def _interval_names(breaks: Array, is_right: bool, is_closed: bool) -> list[str]:
    """R's: three digits, or as many as tell the limits apart."""
    spellings = ([f"{limit:.{digits}g}".replace("inf", "Inf") for limit in breaks] for digits in range(3, 18))
    limits = next(texts for texts in spellings if len(set(texts)) == len(texts))
    names = [f"({low},{high}]" if is_right else f"[{low},{high})" for low, high in itertools.pairwise(limits)]
    if is_closed and is_right:
        names[0] = f"[{names[0][1:]}"
    elif is_closed:
        names[-1] = f"{names[-1][:-1]}]"
    return names
