"""F tests synthesized from expected mean squares, and the analysis of variance that shows them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from bvc._classical.moments.chi_squares import satterthwaite_df
from bvc._classical.moments.equations import Table
from bvc._classical.moments.forms import DENSE_ROWS, SparseForms
from bvc._design.description import is_balanced
from bvc._support.arrays import Array
from bvc._support.errors import MethodError

_INSTEAD = "Use satterthwaite_both or likelihood_ratio."


@dataclass(frozen=True, eq=False)
class Ratio:
    """A ratio of two combinations of a table's mean squares, which tests one row."""

    table: Table
    row: int
    top: Array
    bottom: Array

    def __post_init__(self) -> None:
        if not self.bottom[:-1].any():
            self.table.design.require_residual(f"The test of {self.table.rows[self.row].name}")
        if self.table.parts(self.bottom).sum() <= 0 or self.table.parts(self.top).sum() < 0:
            raise MethodError(
                f"There is no such test of {self.table.rows[self.row].name}: a synthesized mean square is "
                f"not positive. {_INSTEAD}"
            )

    @property
    def statistic(self) -> float:
        """F."""
        return float(self.table.parts(self.top).sum() / self.table.parts(self.bottom).sum())

    @property
    def df(self) -> tuple[float, float]:
        """Satterthwaite's degrees of freedom for each side."""
        return self._freedom(self.top), self._freedom(self.bottom)

    def _freedom(self, weights: Array) -> float:
        if np.count_nonzero(weights) == 1:
            return float(self.table.df[weights != 0][0])
        return satterthwaite_df(self.table.parts(weights), self.table.df)

    @property
    def p(self) -> float:
        """The upper tail of F."""
        return float(special.fdtrc(*self.df, self.statistic))

    @property
    def is_exact(self) -> bool:
        """Whether, under the hypothesis, the sides are independent chi-squares with the same expectation."""
        table, design = self.table, self.table.design
        if np.count_nonzero(self.top) > 1 or np.count_nonzero(self.bottom) > 1:
            return False
        variances = 1 + np.cos(np.arange(len(design.components))) ** 2  # any point in general position
        if table.rows[self.row].component is not None:
            variances[table.rows[self.row].component] = 0.0
        rows = [self.row, int(np.flatnonzero(self.bottom)[0])]
        expected = table.expected[rows] @ variances
        if not np.isclose(expected[0], expected[1], rtol=1e-9):
            return False
        if table.projectors and rows[1] == len(table.rows) - 1:
            return True
        return are_independent_chi_squares(table, rows, variances)


def are_independent_chi_squares(table: Table, rows: list[int], variances: Array) -> bool:
    """Whether these mean squares have the variances and covariances of independent chi-squares."""
    design = table.design
    if len(design.y) > DENSE_ROWS:
        return is_balanced(design) and not design.coding.binding.covariates
    covariance = SparseForms(design, [table.rows[row].form for row in rows]).covariance(variances)
    wanted = np.diag(2 * (table.expected[rows] @ variances) ** 2 * table.df[rows])
    sizes = np.sqrt(np.diag(wanted))
    return bool((np.abs(covariance - wanted) <= 2e-9 * np.outer(sizes, sizes)).all())


def null_weights(table: Table, row: int) -> tuple[Array, Array]:
    """The row itself, and the weights on the other mean squares that match it under the hypothesis."""
    name = table.rows[row].name
    if table.df[row] <= 0:
        instead = "based_on='sequential'" if table.rows[row].component is None else "likelihood_ratio"
        raise MethodError(f"{name} has no degrees of freedom in this table. Use {instead}.")
    weights = table.combination(table.expected[row], without=row)
    if np.isnan(weights).any():
        raise MethodError(
            f"No combination of the other mean squares has the expectation of {name}'s. Use likelihood_ratio."
        )
    return np.eye(len(weights))[row], weights


def synthesized_denominator(table: Table, row: int) -> Ratio:
    """The row over the combination that has its null expectation (Tietjen and Moore's scheme)."""
    return Ratio(table, row, *null_weights(table, row))


def _next_row(table: Table, row: int, weights: Array) -> int:
    """The row that a balanced analysis would test against: the one term next below, or the residual."""
    design, component = table.design, table.rows[row].component
    below = {other.component: at for at, other in enumerate(table.rows[:-1]) if other.component is not None}
    if component is None:
        inside = [term for term, at in below.items() if weights[at] > 0.5]
    else:
        inside = [term for term, at in below.items() if design.nested[term, component] and weights[at]]
    direct = [term for term in inside if not design.nested[term, inside].any()]
    if len(direct) > 1:
        raise MethodError(f"Several terms lie directly below {table.rows[row].name}. Use satterthwaite.")
    return below[direct[0]] if direct else len(table.rows) - 1


def conventional(table: Table, row: int) -> Ratio:
    """The row over the next one, as if the data were balanced."""
    tested, weights = null_weights(table, row)
    return Ratio(table, row, tested, np.eye(len(tested))[_next_row(table, row, weights)])


def synthesized_numerator(table: Table, row: int) -> Ratio:
    """A combination over the next row."""
    tested, weights = null_weights(table, row)
    below = np.eye(len(tested))[_next_row(table, row, weights)]
    if weights @ below <= 0:
        raise MethodError(f"The row below {table.rows[row].name} has no positive weight. {_INSTEAD}")
    return Ratio(table, row, (tested - weights * (1 - below)) / (weights @ below), below)


def synthesized_both(table: Table, row: int) -> Ratio:
    """Combinations on both sides, without a negative weight."""
    tested, weights = null_weights(table, row)
    if np.count_nonzero(weights) == 2 and weights[-1] and weights[:-1].sum() > 0:
        added = np.eye(len(tested))[-1] * (1 - weights[-1])  # Cummings and Gaylor's form for two stages
    else:
        added = np.maximum(-weights, 0.0)
    return Ratio(table, row, tested + added, weights + added)


def spelled(table: Table, weights: Array) -> str:
    """A combination of mean squares in words, such as "1.021 dam:sire - 0.02081 residual"."""
    text = ""
    for row, weight in zip(table.rows, weights, strict=True):
        if weight:
            size = "" if np.isclose(abs(weight), 1, rtol=1e-9) else f"{abs(weight):.4g} "
            text += f" {'-' if weight < 0 else '+'} {size}{row.name}"
    return text.removeprefix(" + ").strip()


def anova_frame(table: Table) -> pd.DataFrame:
    """The table as `Model.anova` returns it."""
    squared, tests = table.design.scale**2, []
    for row in range(len(table.rows)):
        test = {"F": np.nan, "df_denominator": np.nan, "p": np.nan, "exact": False, "denominator": ""}
        if row < len(table.rows) - 1:
            try:
                ratio = synthesized_denominator(table, row)
                test |= {"F": ratio.statistic, "df_denominator": ratio.df[1], "p": ratio.p}
                test |= {"exact": ratio.is_exact, "denominator": spelled(table, ratio.bottom)}
            except MethodError as error:
                test["denominator"] = f"none. {error}"
        tests.append(test)
    columns = {"df": table.df.astype(int), "ss": table.squares * squared, "ms": table.mean_squares * squared}
    columns |= {key: np.array([test[key] for test in tests]) for key in tests[0]}
    columns["fixed"] = ~table.random
    columns |= {f"ems[{name}]": table.expected[:, at] for at, name in enumerate(table.design.components)}
    return pd.DataFrame(columns, pd.Index([row.name for row in table.rows], name="source"))
