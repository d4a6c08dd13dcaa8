"""The parts of a formula in lme4's language. `parser` makes them from text."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from bvc._design.formula.calls import with_constants_as_columns
from bvc._design.formula.expression import Expression
from bvc._structures.families.base import Family
from bvc._support.errors import FormulaError

# A row has the sum of its columns' effects, or their mean.
MEMBERSHIPS = ("overlay", "mm")


@dataclass(frozen=True)
class Variable:
    """One factor or covariate. `as_factor` is set by C(x), by a condition, and by whatever makes labels."""

    name: str = field(compare=False)
    expression: Expression
    as_factor: bool = False


Product = tuple[Variable, ...]


def term_name(term: Product) -> str:
    """A fixed term as a formula spells it."""
    return ":".join(part.name for part in term)


@dataclass(frozen=True)
class Bar:
    """A random term as written: the columns that it groups by, and what stands before its bar.

    Attributes
    ----------
    parts : the grouping between its colons; each is a column, a derived one, or overlay() or mm() of several
    """

    parts: tuple[Expression, ...]
    intercept: bool = True
    slopes: tuple[Product, ...] = ()
    is_correlated: bool = True

    @cached_property
    def factors(self) -> tuple[str, ...]:
        """The columns that it groups by."""
        return tuple(dict.fromkeys(name for part in self.parts for name in part.inputs()))

    @cached_property
    def name(self) -> str:
        """The grouping's name."""
        return ":".join(
            f"{part.head}({','.join(part.columns())})" if part.head in MEMBERSHIPS else part.value
            for part in self.parts
        )

    @property
    def overlay(self) -> Expression | None:
        """The part that gives a row several levels, if there is one."""
        return next((part for part in self.parts if part.head in MEMBERSHIPS), None)

    @property
    def is_mean(self) -> bool:
        """Whether a row has the mean of several levels' effects, and not their sum."""
        return any(part.head == "mm" for part in self.parts)

    @property
    def grouping(self) -> frozenset[tuple[str, frozenset[str]]]:
        """What two terms of one grouping have in common, in whatever order they write it."""
        return frozenset((part.head, frozenset(part.inputs())) for part in self.parts)


@dataclass(frozen=True)
class Formula:
    """A parsed formula, with the columns that describe the residual.

    Attributes
    ----------
    traits : the parts of cbind(), or the response alone
    related : the names of the groupings that have a pedigree or a matrix
    family : with its link, unless the response is normal
    """

    text: str
    response: Variable
    traits: tuple[Variable, ...]
    intercept: bool
    fixed: tuple[Product, ...]
    random: tuple[Bar, ...]
    offsets: tuple[Variable, ...] = ()
    residual_grouping: Expression | None = None
    weights: Variable | None = None
    known_variance: Variable | None = None
    related: tuple[str, ...] = ()
    family: Family | None = None

    @property
    def residual_by(self) -> str | None:
        """The name of the factor whose levels have their own residual variances."""
        return self.residual_grouping.value if self.residual_grouping else None

    @property
    def structures(self) -> list[str]:
        """What it has beyond random intercepts and one residual variance, in the words of a message."""
        presence = {
            f"a {self.family and self.family.title} response": self.family,
            "related levels": self.related,
            "multiple membership": any(bar.overlay for bar in self.random),
            "random slopes": any(bar.slopes for bar in self.random),
            "several traits": len(self.traits) > 1,
            "residual_by": self.residual_by,
            "weights": self.weights,
            "known_variance": self.known_variance,
        }
        return [name for name, is_there in presence.items() if is_there]

    @property
    def has_memberships(self) -> bool:
        """Whether a term has related levels, or gives a row several levels."""
        return bool(self.related) or any(bar.overlay for bar in self.random)

    @property
    def may_have_labels(self) -> bool:
        """Whether the response is one column that can hold two labels, such as pass and fail."""
        return (
            self.family is not None and self.family.has_trials and self.response.expression.head == "column"
        )

    @cached_property
    def variables(self) -> list[Variable]:
        """The distinct variables of the fixed part."""
        return list(dict.fromkeys(variable for term in self.fixed for variable in term))

    @cached_property
    def predictors(self) -> list[Variable]:
        """Those, and the variables before the bars."""
        slopes = [variable for bar in self.random for term in bar.slopes for variable in term]
        return list(dict.fromkeys([*self.variables, *slopes]))

    @property
    def measures(self) -> list[Variable]:
        """The variables that are always numbers: the traits, the offsets, and weights or known variances."""
        return [*self.traits, *self.offsets, *filter(None, (self.weights, self.known_variance))]

    @cached_property
    def grouping_columns(self) -> list[str]:
        """The columns that random terms or the residual group by."""
        names = [name for bar in self.random for name in bar.factors]
        return list(dict.fromkeys([*names, *filter(None, [self.residual_by])]))

    @cached_property
    def _groupings(self) -> list[Expression]:
        parts = [part for bar in self.random for part in bar.parts]
        parts = [each for part in parts for each in (part.arguments if part.head in MEMBERSHIPS else [part])]
        return [*parts, *filter(None, [self.residual_grouping])]

    @cached_property
    def _expressions(self) -> list[Expression]:
        return [*(part.expression for part in (*self.measures, *self.predictors)), *self._groupings]

    @property
    def columns(self) -> list[str]:
        """Every column that the formula reads."""
        return list(dict.fromkeys(name for node in self._expressions for name in node.columns()))

    @cached_property
    def derived(self) -> list[Expression]:
        """The columns that it computes from the table as a whole: see `DerivedColumns`."""
        by_name: dict[str, Expression] = {}
        for node in (node for each in self._expressions for node in each.walk() if node.head == "derived"):
            if by_name.setdefault(node.value, node) != node:
                raise FormulaError(f"The formula gives the levels of {node.value} in two ways. Keep one.")
        return list(by_name.values())

    @property
    def constants(self) -> set[str]:
        """The names such as pi in it, which a column of the data would hide."""
        return {node.value for each in self._expressions for node in each.walk() if node.head == "constant"}

    def on_table(self, names: Collection[object]) -> Formula:
        """The formula for a table with these columns."""
        hidden = [name for name in self.constants if name in names]

        def rewritten(part: Any) -> Any:
            if isinstance(part, Expression):
                return with_constants_as_columns(part, hidden)
            if isinstance(part, Formula | Bar | Variable):
                return replace(part, **{key: rewritten(getattr(part, key)) for key in part.__match_args__})
            return tuple(map(rewritten, part)) if isinstance(part, tuple) else part

        return rewritten(self) if hidden else self

    def _operands(self, role: str) -> list[str]:
        return [name for node in self._expressions for name, used_as in node.operands() if used_as == role]

    @property
    def number_columns(self) -> list[str]:
        """The columns that must hold numbers: those in the measures or in arithmetic."""
        measures = [part.expression for part in self.measures[self.may_have_labels :]]
        read = [*(node.value for node in measures if node.head == "column"), *self._operands("number")]
        return [name for name in dict.fromkeys(read) if name not in self.date_columns]

    @cached_property
    def date_columns(self) -> list[str]:
        """The columns in days()."""
        return [name for node in self._expressions for name in node.date_columns()]

    @property
    def label_columns(self) -> list[str]:
        """The columns that are used only as labels, whatever they hold."""
        factors = [*self._groupings, *(part.expression for part in self.predictors if part.as_factor)]
        forced = [*(node.value for node in factors if node.head == "column"), *self._operands("label")]
        bare = [part.expression for part in self.predictors if not part.as_factor]
        other = [*(node.value for node in bare if node.head == "column"), *self.number_columns]
        return list(dict.fromkeys([*(name for name in forced if name not in other), *self.date_columns]))

    @property
    def whole_column_call(self) -> str | None:
        """The first part of it whose value in a row depends on the other rows, if there is one."""
        named = [(part.name, part.expression) for part in (*self.measures, *self.predictors)]
        named += [(node.value, node) for node in self._groupings]
        return next((name for name, node in named if node.needs_whole_column()), None)


def quoted(column: str) -> str:
    """A column's name as a formula must write it."""
    return column if re.fullmatch(r"[^\W\d][\w.]*", column) else f"`{column}`"
