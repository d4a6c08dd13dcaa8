"""The parts of a formula in lme4's language. `parser` makes them from text."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from functools import cached_property

from bvc._design.expression import Expression
from bvc._design.families.law import ResponseLaw

# A row has the sum of its columns' effects, or their mean.
MEMBERSHIPS = ("overlay", "mm")


@dataclass(frozen=True)
class Variable:
    """One factor or covariate. `as_factor` is set by C(x) and its R spellings."""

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
    parts : the grouping between its colons; each is a column, or overlay() or mm() of several
    """

    parts: tuple[Expression, ...]
    intercept: bool = True
    slopes: tuple[Product, ...] = ()
    is_correlated: bool = True

    @cached_property
    def factors(self) -> tuple[str, ...]:
        """The columns that it groups by."""
        return tuple(dict.fromkeys(name for part in self.parts for name in part.columns()))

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
        return frozenset((part.head, frozenset(part.columns())) for part in self.parts)


@dataclass(frozen=True)
class Formula:
    """A parsed formula, with the columns that describe the residual.

    Attributes
    ----------
    traits : the parts of cbind(), or the response alone
    related : the names of the groupings that have a pedigree or a matrix
    law : the family and its link, unless the response is normal
    """

    text: str
    response: Variable
    traits: tuple[Variable, ...]
    intercept: bool
    fixed: tuple[Product, ...]
    random: tuple[Bar, ...]
    offsets: tuple[Variable, ...] = ()
    residual_by: str | None = None
    weights: Variable | None = None
    known_variance: Variable | None = None
    related: tuple[str, ...] = ()
    law: ResponseLaw | None = None

    @property
    def structures(self) -> list[str]:
        """What it has beyond random intercepts and one residual variance, in the words of a message."""
        found = {
            f"a {self.law and self.law.title} response": self.law,
            "related levels": self.related,
            "multiple membership": any(bar.overlay for bar in self.random),
            "random slopes": any(bar.slopes for bar in self.random),
            "several traits": len(self.traits) > 1,
            "residual_by": self.residual_by,
            "weights": self.weights,
            "known_variance": self.known_variance,
        }
        return [name for name, is_there in found.items() if is_there]

    @property
    def has_memberships(self) -> bool:
        """Whether a term has related levels, or gives a row several levels."""
        return bool(self.related) or any(bar.overlay for bar in self.random)

    @property
    def may_have_labels(self) -> bool:
        """Whether the response is one column that can hold two labels, such as pass and fail."""
        return self.law is not None and self.law.is_binomial and self.response.expression.head == "column"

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

    @property
    def columns(self) -> list[str]:
        """Every column that the formula reads."""
        read = [name for part in (*self.measures, *self.predictors) for name in part.expression.columns()]
        return list(dict.fromkeys([*read, *self.grouping_columns]))

    @property
    def number_columns(self) -> list[str]:
        """The columns that must hold numbers: those in the measures or in arithmetic."""
        computed = [part for part in self.predictors if part.expression.head != "column"]
        measures = self.measures[self.may_have_labels :]
        read = [name for part in (*measures, *computed) for name in part.expression.columns()]
        return [name for name in dict.fromkeys(read) if name not in self.date_columns]

    @cached_property
    def date_columns(self) -> list[str]:
        """The columns in days()."""
        parts = (*self.measures, *self.predictors)
        return [name for part in parts for name in part.expression.date_columns()]

    @property
    def label_columns(self) -> list[str]:
        """The columns that are used only as labels, whatever they hold."""
        forced = [part.expression.value for part in self.predictors if part.as_factor]
        other = [name for part in self.predictors if not part.as_factor for name in part.expression.columns()]
        other += self.number_columns
        labels = [name for name in (*self.grouping_columns, *forced) if name not in other]
        return list(dict.fromkeys([*labels, *self.date_columns]))

    @property
    def needs_whole_columns(self) -> bool:
        """Whether a row's values depend on the other rows."""
        return any(part.expression.needs_whole_column() for part in (*self.measures, *self.predictors))


def quoted(column: str) -> str:
    """A column's name as a formula must write it."""
    return column if re.fullmatch(r"[^\W\d][\w.]*", column) else f"`{column}`"
