"""Layouts of planned studies, and what can be known of them before any data exist."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bvc._classical.given import Variances
from bvc._formulas import response_column
from bvc._model import Model
from bvc._support.display import Displayed
from bvc._support.errors import BvcError, check_choice, check_count, emit, muted
from bvc._tables.frames import as_frame, as_settled


class Layout(Displayed):
    """A planned study: its rows and its model, without a response.

    Parameters
    ----------
    formula : str
    rows : DataFrame
        One row per planned observation, with the factors and covariates. A response in it is ignored.
    restricted : bool, default False
    residual_by, weights, known_variance : str, optional
        Columns of `rows`, as in `Model`.

    Attributes
    ----------
    formula : str
    rows : pandas.DataFrame
    restricted : bool
    components : tuple of str

    Notes
    -----
    With random slopes or unequal residuals, name a method that applies, such as "reml". The variances may
    then hold covariances or correlations too, as in `Model.simulate`.
    """

    def __init__(
        self,
        formula: str,
        rows: Any,
        *,
        restricted: bool = False,
        residual_by: str | None = None,
        weights: str | None = None,
        known_variance: str | None = None,
    ) -> None:
        response = response_column(formula)
        if response is None:
            raise BvcError(
                "The response of a layout must be a plain name, as in y ~ 1 + (1|group)."
                + " Plan one trait at a time." * ("cbind" in formula)
            )
        self._residual: dict[str, Any] = {
            "residual_by": residual_by,
            "weights": weights,
            "known_variance": known_variance,
        }
        self._response = response
        self.formula, self.restricted = formula, restricted
        self.rows = as_frame(rows, None).drop(columns=self._response, errors="ignore").reset_index(drop=True)
        # Nothing below depends on the response, but a model needs one.
        noise = np.random.default_rng(0).standard_normal(len(self.rows))
        with muted():
            self._model = self._declare(
                self.rows.assign(**{self._response: noise - noise.sum() / max(len(noise), 1)})
            )
        if self._model.n_rows < len(self.rows):
            raise BvcError(f"A layout cannot have missing values. {self._model.warnings[0]}")
        emit(self._model.warnings)
        self.components = self._model.components

    def _declare(self, data: pd.DataFrame) -> Model:
        # Simulated rows are what they seem, whatever chance makes of them.
        data = as_settled(data.copy(deep=False))
        return Model(self.formula, data, restricted=self.restricted, **self._residual)

    def _fit(self, method: str, options: dict[str, Any]) -> Any:
        with muted():
            return self._model.fit(method, **options)

    def simulate(
        self, variances: Variances, beta: Mapping[str, float] | None = None, seed: int | None = None
    ) -> pd.DataFrame:
        """Draw one data set.

        Parameters
        ----------
        variances : mapping of component to variance, or sequence in the order of `components`
        beta : mapping of coefficient to value, optional
            Such as ``{"Intercept": 10}``. A coefficient that is left out is 0.
        seed : int, optional

        Returns
        -------
        pandas.DataFrame
            The rows, with the response.
        """
        return self.rows.assign(**{self._response: self._model.simulate(variances, beta, seed)})

    def covariance(self, variances: Variances, method: str = "henderson3", **options: Any) -> pd.DataFrame:
        """Compute the covariance of an estimator: exact, or large-sample for "reml" and "ml".

        Parameters
        ----------
        variances : mapping or sequence
            The true values. A method that depends on the mean takes it as 0.
        method : str, default "henderson3"
        **options
            Passed to `Model.fit`.

        Returns
        -------
        pandas.DataFrame
        """
        return self._fit(method, options).covariance(at=variances)

    def criteria(self, variances: Variances, method: str = "henderson3", **options: Any) -> pd.Series:
        """Compute the design criteria; smaller is better. The parameters are those of `covariance`.

        Returns
        -------
        pandas.Series
            The `trace` and `determinant` of the covariance, and the variance of the estimated `total`.
            With slopes, the first two depend on the slopes' units and origins.
        """
        matrix = self.covariance(variances, method, **options).to_numpy()
        quantities = self._model._facts.quantities
        # The matrix is of the formula's own variances and covariances, without a known residual variance.
        total = quantities.target("variance", "total").top
        weights = np.linalg.solve(quantities.to_formula.T, total)[: len(matrix)]
        determinant = np.linalg.det(matrix) if np.isfinite(matrix).all() else np.nan
        values = {"trace": np.trace(matrix), "determinant": determinant, "total": weights @ matrix @ weights}
        return pd.Series(values, name=method)

    def probability_negative(
        self, variances: Variances, method: str = "henderson3", **options: Any
    ) -> pd.Series:
        """Compute the exact probability that each estimate is negative. See `covariance`.

        Returns
        -------
        pandas.Series
        """
        return self._fit(method, options).probability_negative(at=variances)

    def power(
        self, component: str, variances: Variances, alpha: float = 0.05, based_on: str | None = None
    ) -> float:
        """Compute the power of a term's F test, as `Model.power` does.

        Returns
        -------
        float
        """
        return self._model.power(component, variances, alpha, based_on)

    def _parts(self) -> tuple[Sequence[tuple[str, str]], Sequence[pd.DataFrame], Iterable[object]]:
        return self._model._parts()


def _formula(terms: Iterable[Sequence[str]]) -> str:
    quoted = [[name if name.isidentifier() else f"`{name}`" for name in term] for term in terms]
    return "y ~ 1" + "".join(f" + (1|{':'.join(term)})" for term in quoted)


def _checked_names(names: Iterable[str]) -> list[str]:
    factors = list(names)
    if (
        not factors
        or "y" in factors
        or len(set(factors)) < len(factors)
        or not all(isinstance(n, str) for n in factors)
    ):
        raise BvcError(
            f"Give one or more distinct factor names, none of them 'y' (the response), not {factors}."
        )
    return factors


def _nested(names: list[str]) -> str:
    return _formula(names[: depth + 1] for depth in range(len(names)))


def _crossed(names: list[str], replicated: bool) -> str:
    orders = range(1, len(names) + replicated)
    return _formula(term for order in orders for term in itertools.combinations(names, order))


def balanced(levels: Mapping[str, int], replicates: int = 2, *, nested: bool = False) -> Layout:
    """Build a balanced random layout.

    Parameters
    ----------
    levels : mapping of factor to its number of levels
        If nested, the outermost first, and each number is per level of the one before.
    replicates : int, default 2
        Observations in each cell. With 1, the finest term is the residual.
    nested : bool, default False
        Otherwise the factors are crossed, with all their interactions.

    Returns
    -------
    Layout
    """
    names = _checked_names(levels)
    check_count("replicates", replicates, 1 if len(names) > 1 else 2)
    for name in names:
        check_count(f"The number of levels of {name}", levels[name], 2)
    cells = np.indices([levels[name] for name in names]).reshape(len(names), -1).T + 1
    rows = pd.DataFrame(np.repeat(cells, replicates, axis=0), columns=names)
    if nested:
        return Layout(_nested(names if replicates > 1 else names[:-1]), rows)
    return Layout(_crossed(names, replicates > 1), rows)


def staggered(units: int, stages: Sequence[str]) -> Layout:
    """Build Bainbridge's staggered nested layout, which gives each stage about equal degrees of freedom.

    Parameters
    ----------
    units : int
        Levels of the outermost factor. Each holds one observation more than there are `stages`: two
        duplicates, and one that branches off at each inner stage.
    stages : sequence of str
        The factors, outermost first, without the residual.

    Returns
    -------
    Layout
    """
    names = _checked_names([stages] if isinstance(stages, str) else stages)
    check_count("units", units, 2)
    inner = len(names) - 1
    unit = np.vstack([np.ones((2, inner), dtype=int), 1 + np.eye(inner, dtype=int)[::-1]])
    rows = np.column_stack([np.repeat(np.arange(1, units + 1), len(unit)), np.tile(unit, (units, 1))])
    return Layout(_nested(names), pd.DataFrame(rows, columns=names))


def from_counts(counts: Any, factors: Sequence[str] | None = None, *, nested: bool = False) -> Layout:
    """Build any layout from its numbers of observations.

    Parameters
    ----------
    counts : array of int
        One axis per factor: a list of group sizes, or an incidence matrix. A 0 is an empty cell.
    factors : sequence of str, optional
        By default "group" for one axis, and "a", "b", ... for more.
    nested : bool, default False
        Otherwise the factors are crossed, with their interactions. The finest term is left out if no
        cell has two observations. For another model, pass the result's `rows` to `Layout`.

    Returns
    -------
    Layout
    """
    try:
        table = np.asarray(counts, dtype=float)
    except (TypeError, ValueError):
        table = np.array(np.nan)
    if (
        not table.ndim
        or not table.size
        or not np.all(np.isfinite(table) & (table >= 0) & (table == table.round()))
    ):
        raise BvcError(
            "counts must be a list or a rectangular table of whole numbers, with 0 for an empty cell."
        )
    factors = [factors] if isinstance(factors, str) and table.ndim == 1 else factors
    names = _checked_names(factors or (["group"] if table.ndim == 1 else "abcdefgh"[: table.ndim]))
    if len(names) != table.ndim:
        raise BvcError(f"counts has {table.ndim} axes, and factors names {len(names)}.")
    cells = np.indices(table.shape).reshape(table.ndim, -1).T + 1
    rows = pd.DataFrame(np.repeat(cells, table.ravel().astype(int), axis=0), columns=names)
    replicated = bool(table.max() > 1) or table.ndim == 1
    return Layout(
        _nested(names if replicated else names[:-1]) if nested else _crossed(names, replicated), rows
    )


def best_group_count(total: int, ratio: float, quantity: str = "variance") -> int:
    """Find the number of groups that is best for a one-way study of a given size.

    Parameters
    ----------
    total : int
        The observations, to be split as evenly as possible.
    ratio : float
        A guess of the group variance over the residual variance.
    quantity : {"variance", "ratio"}
        Minimise the exact variance of the ANOVA estimator of the group variance, or of the unbiased
        estimator of the ratio (Sahai & Ojeda 2005, 11.6.3).

    Returns
    -------
    int
    """
    check_choice("quantity", quantity, ("variance", "ratio"))
    least_df = 1 if quantity == "variance" else 5
    check_count("total", total, least_df + 2)
    if not isinstance(ratio, int | float | np.number) or not 0 <= ratio < np.inf:
        raise BvcError(f"ratio must be a number that is not negative, not {ratio!r}.")
    n, groups = float(total), np.arange(2.0, total - least_df + 1)
    size, larger = np.divmod(n, groups)
    second, third = ((groups - larger) * size**power + larger * (size + 1) ** power for power in (2, 3))
    divisor, df = n**2 - second, n - groups
    a, b = (n**2 * second + second**2 - 2 * n * third) / divisor**2, 2 * n / divisor
    c = n**2 * (n - 1) * (groups - 1) / (df * divisor**2)
    if quantity == "variance":
        variance = a * ratio**2 + b * ratio + c
    else:
        variance = (((df - 2) * a + 1) * ratio**2 + (n - 3) * (b * ratio + df * c / (n - 1))) / (df - 4)
    return int(groups[np.argmin(variance)])
