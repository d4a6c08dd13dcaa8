"""What a test is about, and what it returns."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import pandas as pd

from bvc._classical.moments.equations import Table
from bvc._design.record import Design
from bvc._quantities.lookup import term_index
from bvc._support.display import Displayed, number
from bvc._support.errors import BvcWarning, MethodError


@dataclass(frozen=True, repr=False)
class TestResult(Displayed):
    """A test. `Model.test` and `Model.test_against` make it.

    Attributes
    ----------
    hypothesis, method : str
    statistic : float
    df : tuple of float
        Two for an F test, one for a chi-square, none for the locally best invariant test.
    p : float
    exact : bool
        Whether the p-value is exact under normality.
    conservative : bool
        Whether it is only an upper bound, even with many levels. If neither holds, it is approximate.
    numerator, denominator : str
        For a ratio of mean squares, what each side is.
    warnings : tuple of BvcWarning
    """

    __test__ = False

    statistic: float
    df: tuple[float, ...]
    p: float
    exact: bool
    hypothesis: str
    method: str = ""
    numerator: str = ""
    denominator: str = ""
    warnings: tuple[BvcWarning, ...] = ()
    conservative: bool = False

    def _parts(self) -> tuple[Sequence[tuple[str, str]], Sequence[pd.DataFrame], Iterable[object]]:
        df = f" on {' and '.join(f'{each:.4g}' for each in self.df)} df" if self.df else ""
        lines = [
            ("Hypothesis", self.hypothesis),
            ("Method", self.method),
            ("Statistic", number(self.statistic) + df),
        ]
        if self.denominator:
            lines.append(("Ratio", f"({self.numerator}) / ({self.denominator})"))
        kind = "exact" if self.exact else "conservative" if self.conservative else "approximate"
        return [*lines, ("p", f"{number(self.p)} ({kind})")], [], self.warnings


@dataclass(frozen=True)
class Tested:
    """What a test is about: a fixed term, or a component. One name can be both."""

    name: str
    is_fixed: bool

    @property
    def null(self) -> str:
        """The usual hypothesis, in words."""
        return f"the effects of {self.name} are 0" if self.is_fixed else f"the variance of {self.name} is 0"

    def term(self, design: Design, method: str) -> int:
        """The number of the random term, for a method that tests nothing else."""
        if self.is_fixed:
            raise MethodError(f"{method} tests a variance, and {self.name} is fixed. Use satterthwaite.")
        return term_index(design, self.name)

    def place(self, design: Design) -> int:
        """The place of the variance or covariance, in a model that has no analysis of variance."""
        if self.is_fixed:
            raise MethodError(
                f"A model with {design.formula.structures[0]} has no such test of {self.name}. Use "
                "kenward_roger; or declare it again without that term, and use "
                "model.test_against(simpler_model)."
            )
        place = design.parameters.names.index(self.name)
        if place in design.parameters.residual_variances:
            raise MethodError(
                f"The variance of {self.name} is never 0. To judge a claimed value, use model.interval. To "
                "test whether residual variances differ, use model.test_against on the model without "
                "residual_by."
            )
        return place

    def row(self, table: Table) -> int:
        """Its place in an analysis of variance."""
        for place, row in enumerate(table.rows):
            if (row.name, row.component is None) == (self.name, self.is_fixed):
                return place
        raise MethodError(f"This table has no row for {self.name}. Use based_on='sequential'.")
