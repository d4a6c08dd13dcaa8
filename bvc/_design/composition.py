"""What each grouping adds to the variance of one observation: over all the rows, or `at` given values."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bvc._design.formula.expression import Expression, evaluate
from bvc._design.rows.coding import CodedColumn
from bvc._design.rows.columns import as_factor, level_text
from bvc._design.rows.dates import as_days
from bvc._design.rows.derived import with_derived
from bvc._structures.parameters import Parameters
from bvc._support.arrays import Array
from bvc._support.errors import BvcError, listing, unknown

At = Mapping[str, Any] | None


@dataclass(frozen=True)
class Slope:
    """A column of Z: the product of `covariates` (an expression and its column) where `levels` hold."""

    name: str
    covariates: tuple[tuple[Expression, int], ...]
    levels: tuple[tuple[str, str], ...]

    @classmethod
    def of(cls, column: CodedColumn) -> Slope:
        """The part of a coded column that evaluates it."""
        return cls(
            column.name, tuple((part.expression, power) for part, power in column.covariates), column.levels
        )

    @property
    def columns(self) -> list[str]:
        """The columns of the data that it reads."""
        return [*(name for node, _ in self.covariates for name in node.inputs()), *dict(self.levels)]


@dataclass(frozen=True, eq=False)
class Composition:
    """All that the quantities of a model with slopes, residual groups or traits rest on.

    Attributes
    ----------
    traits : their names, or nothing for a single response
    shared : whether two rows in one level of a grouping share a level of another, (K, K)
    formula_map : as `Quantities.to_formula`
    slopes, shift : the r columns other than the intercept, and what was taken from each
    roots : for each trait, R with R'R the mean products of [1, slopes - shift] over its rows. If a
        term has memberships, there is one for each trait and grouping, as in `SlopeRows.on_diagonal`.
    working : for each variance of a term, its working column in terms of those, (P, 1 + r)
    trait_of, grouping_of : those of each parameter, where the residual counts as grouping K, (P,)
    residual_parts : the residual's part of each trait's total, (T, P)
    labels : the levels of the factors in the slopes, and of `residual_by`
    residual_column : the role and the name of each column that the residual variance depends on
    link : that of a binomial or Poisson response. The residual's place then holds the link's own variance.
    """

    parameters: Parameters
    traits: tuple[str, ...]
    groupings: tuple[str, ...]
    shared: Array
    formula_map: Array
    slopes: tuple[Slope, ...]
    shift: Array
    roots: Array
    working: Array
    trait_of: Array
    grouping_of: Array
    residual_parts: Array
    labels: dict[str, list[str]]
    residual_column: dict[str, str]
    learned: dict[Expression, Array]
    link: str | None = None

    def parts_at(self, at: At) -> Array:
        """`GroupedQuantities.parts` at these values of some columns, and over the rows in the others."""
        at, (first, second) = self._checked(at), self.parameters.pairs
        roots = np.array(self.roots)
        for place, slope in enumerate(self.slopes):
            if (value := self._value(slope, at)) is not None:
                roots[..., 1 + place] = (value - self.shift[place]) * roots[..., 0]
        owners = np.minimum(self.grouping_of, len(self.groupings) - 1)  # the residual has no column
        by_parameter = roots[self.trait_of] if roots.ndim == 3 else roots[self.trait_of, owners]
        columns = np.einsum("pij,pj->pi", by_parameter, self.working)
        products = (columns[first] * columns[second]).sum(axis=1) * np.where(first == second, 1, 2)
        products *= self.trait_of[first] == self.trait_of[second]
        parts = np.zeros((len(roots), len(self.groupings) + 1, len(products)))
        parts[self.trait_of, self.grouping_of, np.arange(len(products))] = products
        parts[:, -1] = self._residual_parts(at)
        return parts

    def values_at(self, at: At) -> list[float | None]:
        """Each slope's column at these values, or None if it is left as in the data."""
        checked = self._checked(at)
        return [self._value(slope, checked) for slope in self.slopes]

    def _checked(self, at: At) -> dict[str, Any]:
        """The values as numbers, days or labels."""
        if at is None:
            return {}
        if not isinstance(at, Mapping):
            raise BvcError(f"at takes a mapping from column to value, such as {{'days': 5}}, not {at!r}.")
        known = [*(name for slope in self.slopes for name in slope.columns), *self.residual_column.values()]
        dates = [
            name for slope in self.slopes for node, _ in slope.covariates for name in node.date_columns()
        ]
        checked: dict[str, Any] = {}
        for name, value in with_derived(at, known, self.labels, self.learned, as_factor).items():
            if name not in known:
                raise BvcError(f"In at, no variance depends on {name!r}. {unknown('column', name, known)}")
            if name in self.labels:
                checked[name] = level_text(value, self.labels[name])
                if checked[name] not in self.labels[name]:
                    raise BvcError("In at: " + unknown(f"level of {name}:", value, self.labels[name]))
            else:
                checked[name] = (
                    as_days(pd.Series([value]), name)[0] if name in dates else _number(name, value)
                )
        return checked

    def _value(self, slope: Slope, at: dict[str, Any]) -> float | None:
        """The column's value, or None if it is left as in the data."""
        if any(name in at and at[name] != label for name, label in slope.levels):
            return 0.0
        lacking = [name for name in slope.columns if name not in at]
        if len(lacking) == len(slope.columns):
            return None
        if lacking:
            raise BvcError(f"The slope {slope.name} depends on {listing(lacking)} too. Add that to at.")
        value = 1.0
        for node, power in slope.covariates:
            values = {name: np.array([_number(name, at[name])]) for name in node.inputs()}
            value *= float(evaluate(node, values, dict(self.learned)).reshape(-1)[power])
        if not np.isfinite(value):
            raise BvcError(f"The slope {slope.name} is infinite or undefined at these values.")
        return value

    def _residual_parts(self, at: dict[str, Any]) -> Array:
        parts, first = self.residual_parts, self.parameters.residual
        given = {role: at[name] for role, name in self.residual_column.items() if name in at}
        if "residual_by" in given:
            parts = self.formula_map[
                None, first + self.labels[self.residual_column["residual_by"]].index(given.pop("residual_by"))
            ]
        for role, value in given.items():
            if not _number(role, value) > 0:
                raise BvcError(f"In at, {self.residual_column[role]} must be positive, not {value!r}.")
            parts = (
                parts / float(value) if role == "weights" else self.formula_map[None, first] * float(value)
            )
        return parts


def _number(name: str, value: object) -> float:
    try:
        number = float(value) if isinstance(value, numbers.Real | str) else np.nan
    except ValueError:
        number = np.nan
    if not np.isfinite(number):
        raise BvcError(f"In at, {name} needs one finite number, not {value!r}.")
    return number
