"""The one scheme behind every moment method: set forms equal to their expectations, and solve."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from bvc._classical.moments.forms import Distribution, Form, SparseForms
from bvc._design.record import Design
from bvc._support.arrays import Array
from bvc._support.errors import BvcWarning


@dataclass(frozen=True, eq=False)
class Equations:
    """Forms q with E q = C s. The estimate is `weights @ q`.

    Attributes
    ----------
    values : q
    coefficients : C
    distribution : that of the forms; it computes nothing until asked
    details : what a method reports besides the components, in the response's units
    biased_weights : those of a biased estimator, which solves nothing
    """

    design: Design
    values: Array
    coefficients: Array
    distribution: Distribution
    details: dict[str, Any] = field(default_factory=dict)
    cautions: tuple[BvcWarning, ...] = ()
    biased_weights: Array | None = None

    @cached_property
    def weights(self) -> Array:
        """C^-1, with a row of NaN for each component that the forms cannot estimate."""
        if self.biased_weights is not None:
            return self.biased_weights
        return estimator(self.coefficients, np.eye(self.coefficients.shape[1]))


def estimator(coefficients: Array, wanted: Array) -> Array:
    """Rows l with l @ coefficients equal to each row of `wanted`; NaN where there is no such row."""
    columns = np.abs(coefficients).max(axis=0, initial=0.0)
    columns[columns == 0] = 1.0
    rows = np.abs(coefficients / columns).max(axis=1)
    rows[rows == 0] = 1.0
    scaled, target = coefficients / columns / rows[:, None], wanted / columns
    left, strengths, right = np.linalg.svd(scaled, full_matrices=False)
    rank = int((strengths > 1e-10 * strengths.max(initial=0.0)).sum())
    if rank == scaled.shape[0] == scaled.shape[1]:
        solution = target @ np.linalg.inv(scaled)
    else:
        solution = (target @ right[:rank].T / strengths[:rank]) @ left[:, :rank].T
        missed = np.linalg.norm(solution @ scaled - target, axis=1) > 1e-7 * np.linalg.norm(target, axis=1)
        solution[missed] = np.nan
    rounding = np.abs(solution) < 1e-12 * np.abs(solution).max(axis=1, initial=0.0, keepdims=True)
    return np.where(rounding, 0.0, solution) / rows


def from_forms(design: Design, forms: list[Form], invariant: bool = True, **extras: Any) -> Equations:
    """The equations of some forms. Those that are not invariant see the response with its mean."""
    response = design.y if invariant else design.response(centred=False)
    values = np.array([form.value(design, response) for form in forms])
    coefficients = np.array([form.expectation(design) for form in forms])
    joint = SparseForms(design, forms, None if invariant else response - design.y)
    return Equations(design, values, coefficients, joint, **extras)


@dataclass(frozen=True)
class Row:
    """One line of an analysis of variance. `component` is its own variance, or None if it is fixed."""

    name: str
    df: int
    form: Form
    component: int | None


@dataclass(frozen=True, eq=False)
class Table:
    """An analysis of variance, the residual last.

    `projectors` says that each form is idempotent, and `unweighted` that cells of any size count alike.
    """

    design: Design
    rows: list[Row]
    projectors: bool
    unweighted: bool = False

    @cached_property
    def df(self) -> Array:
        """The degrees of freedom of each row; Method I can make them zero or negative."""
        return np.array([row.df for row in self.rows], dtype=float)

    @cached_property
    def squares(self) -> Array:
        """The sums of squares."""
        design = self.design
        responses = [design.response() if row.component is None else design.y for row in self.rows]
        values = np.array([row.form.value(design, y) for row, y in zip(self.rows, responses, strict=True)])
        if design.residual.is_zero:
            values[np.abs(values) < 1e-12 * design.n] = 0.0
        return np.maximum(values, 0.0) if self.projectors else values

    @cached_property
    def coefficients(self) -> Array:
        """The coefficients of the expected sums of squares."""
        return np.array([row.form.expectation(self.design) for row in self.rows])

    @cached_property
    def mean_squares(self) -> Array:
        """NaN where the degrees of freedom are not positive."""
        return self.squares / np.where(self.df > 0, self.df, np.nan)

    @cached_property
    def expected(self) -> Array:
        """The coefficients of the expected mean squares."""
        return self.coefficients / np.where(self.df > 0, self.df, np.nan)[:, None]

    @property
    def random(self) -> Array:
        """Which rows are not fixed."""
        return np.array([row.component is not None for row in self.rows])

    def equations(self) -> Equations:
        """The rows that are not fixed."""
        joint = SparseForms(self.design, [row.form for row in self.rows if row.component is not None])
        return Equations(self.design, self.squares[self.random], self.coefficients[self.random], joint)

    def combination(self, wanted: Array, without: int | None = None) -> Array:
        """Weights on the mean squares whose expectation is wanted @ s; NaN if there are none.

        With `without`, that row is not used, and its component is taken to be zero.
        """
        rows, columns = self.random & (self.df > 0), np.ones(len(wanted), dtype=bool)
        if without is not None:
            rows[without] = False
            if self.rows[without].component is not None:
                columns[self.rows[without].component] = False
        weights = np.zeros(len(self.rows))
        weights[rows] = estimator(self.expected[np.ix_(rows, columns)], wanted[None, columns])[0]
        return weights

    def parts(self, weights: Array) -> Array:
        """Each mean square times its weight."""
        return np.where(weights != 0, weights * self.mean_squares, 0.0)
