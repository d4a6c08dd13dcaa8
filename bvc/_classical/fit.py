"""The result of a classical method."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bvc._classical.given import Variances, scaled_variances
from bvc._classical.intervals.by_name import default_intervals
from bvc._classical.intervals.large_sample import likelihood_covariance, likelihood_information
from bvc._classical.moments.chi_squares import probability_positive
from bvc._classical.moments.equations import Equations
from bvc._design.observations import fitted_values
from bvc._design.record import Design
from bvc._likelihood.deviance import Likelihood
from bvc._likelihood.precision import Precision, Solution
from bvc._support.arrays import Array
from bvc._support.display import Displayed
from bvc._support.errors import BvcWarning, EstimateWarning, MethodError, check_level, emit, listing


class Fit(Displayed):
    """Estimates by one classical method. `Model.fit` makes it.

    Attributes
    ----------
    method : str
    components : pandas.Series
        The variances. NaN marks a component that the method cannot estimate.
    raw_components : pandas.Series
        The same before any truncation or projection.
    loglik : float or None
        The REML or ML log-likelihood, with the constants that lme4 uses.
    details : dict
        What is particular to the method, such as Oktaba's covariance matrix.
    warnings : tuple of BvcWarning
        Every caution about the data and the estimates.
    """

    def __init__(
        self,
        design: Design,
        method: str,
        variances: Array,
        raw: Array,
        source: Equations | Likelihood,
        cautions: tuple[BvcWarning, ...],
        deviance: float = np.nan,
    ) -> None:
        self._design, self._variances, self._raw, self._source = design, variances, raw, source
        self._index = pd.Index(design.components, name="component")
        self.method = method
        self.components = pd.Series(design.parameters.to_user(variances), self._index, name="variance")
        self.raw_components = pd.Series(design.parameters.to_user(raw), self._index, name="variance")
        self.loglik = source.log_likelihood(deviance) if isinstance(source, Likelihood) else None
        self.details: dict[str, Any] = source.details if isinstance(source, Equations) else {}
        self.warnings = (*design.cautions, *cautions)

    def estimates(self) -> pd.Series:
        """Give the estimate of every quantity, without the cost of intervals.

        Returns
        -------
        pandas.Series
            Indexed by (quantity, component).
        """
        quantities = self._design.quantities
        values = [quantities.target(*row).value(self.components.to_numpy()) for row in quantities.rows()]
        index = pd.MultiIndex.from_tuples(quantities.rows(), names=["quantity", "component"])
        return pd.Series(np.array(values, dtype=float), index, name="estimate")

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate every quantity with a confidence interval and a standard error.

        Parameters
        ----------
        level : float, default 0.95

        Returns
        -------
        pandas.DataFrame
            Indexed by (quantity, component), with `estimate`, `lower`, `upper`, `se`, `interval` (the
            method that `Model.interval` takes by default for that row), `clipped`, `raw_lower`,
            `raw_upper` and `note`. The intervals depend on the data, not on this fit's method, except that
            totals and shares follow a negative estimate that was truncated or projected, and that an estimate
            outside the default interval gets its own method's, if that has one.
        """
        check_level(level)
        design, table = self._design, self.estimates().to_frame()
        intervals = default_intervals(design, level, self.method, self._raw, self._variances)
        notes = [caution for interval in intervals for caution in interval.warnings]
        try:
            covariance = self.covariance().to_numpy()
        except MethodError as error:
            covariance = np.full((len(self._index),) * 2, np.nan)
            notes.append(EstimateWarning(f"No standard errors: {error}"))
        for name in ("lower", "upper"):
            table[name] = [getattr(interval, name) for interval in intervals]
        table["se"] = [self._standard_error(row, covariance) for row in table.index]
        table["interval"] = [interval.method for interval in intervals]
        for name in ("clipped", "raw_lower", "raw_upper"):
            table[name] = [getattr(interval, name) for interval in intervals]
        table["note"] = [self._note(*row) for row in table.index]
        notes += self._outside_their_intervals(table)
        fresh = {str(note): note for note in notes if str(note) not in map(str, self.warnings)}
        self.warnings = (*self.warnings, *fresh.values())
        emit(fresh.values())
        return table

    def _outside_their_intervals(self, table: pd.DataFrame) -> list[BvcWarning]:
        """A negative estimate is always outside, and has its own caution."""
        estimate, slack = table["estimate"], 1e-9 * table["upper"].abs()
        outside = (estimate < table["lower"] - slack) | (estimate > table["upper"] + slack)
        rows = [
            f"the {row[0]} of {row[1]}"
            for row in table.index[outside & ~table["note"].str.contains("negative")]
        ]
        text = (
            f"The {self.method} estimate lies outside the interval for {listing(rows, 4)}. Each interval "
            "rests on its own estimate, which model.interval shows; so the two methods disagree on these "
            "data."
        )
        return [EstimateWarning(text)] if rows else []

    def _standard_error(self, row: tuple[str, str], covariance: Array) -> float:
        """By the delta method. A variance on the boundary has none, and counts as known in a sum."""
        variances, target = self.components.to_numpy(), self._design.quantities.target(*row)
        gradient = target.gradient(variances)
        held = np.isnan(np.diag(covariance)) & (variances == 0)
        used = (gradient != 0) & ~held
        if not (target.top != 0)[~held].any() or not np.isfinite(gradient[used]).all():
            return np.nan
        return float(np.sqrt(np.maximum(gradient[used] @ covariance[np.ix_(used, used)] @ gradient[used], 0)))

    def _note(self, quantity: str, component: str) -> str:
        target, raw = self._design.quantities.target(quantity, component), self.raw_components.to_numpy()
        involved = target.involved
        if np.isnan(raw[involved]).any():
            return "not estimable"
        if (raw[involved] < 0).any():
            own = target.single is not None and raw[target.single] < 0
            if (self._variances < 0).any():
                return "negative" if own else "includes a negative estimate"
            return "negative, set to 0" if own else "uses 0 for a negative estimate"
        return "on the boundary" if not raw[target.top != 0].any() else ""

    def covariance(self, at: Variances | None = None, information: str = "expected") -> pd.DataFrame:
        """Give the sampling covariance of the estimates, under normality.

        Parameters
        ----------
        at : mapping of component to variance, optional
            The true variances to assume. By default the estimates, with negative ones set to zero.
        information : {"expected", "observed"}
            For REML and ML, which information matrix to invert.

        Returns
        -------
        pandas.DataFrame
            Exact for a quadratic estimator, before any truncation; large-sample for REML and ML,
            where an estimate on the boundary is held at zero and gets NaN.
        """
        variances = self._plug_in if at is None else scaled_variances(self._design, at, "at")
        if isinstance(self._source, Likelihood):
            matrix = likelihood_covariance(self._source, variances, information, hold_zeros=at is None)
        else:
            weights = self._source.weights
            matrix = weights @ self._source.distribution.covariance(variances) @ weights.T
            if at is None and np.isnan(self._variances).any():
                # A row stands only if it would not change with the components that are unknown.
                other = self._source.distribution.covariance(variances + np.isnan(self._variances))
                matrix[~np.isclose(weights @ other @ weights.T, matrix, rtol=1e-8, atol=0)] = np.nan
        return pd.DataFrame(matrix * self._design.scale**4, self._index, self._index)

    def standard_errors(self, at: Variances | None = None, information: str = "expected") -> pd.Series:
        """Give the standard errors of the variances. The parameters are those of `covariance`.

        Returns
        -------
        pandas.Series
        """
        return pd.Series(np.sqrt(np.diag(self.covariance(at, information)).clip(0)), self._index, name="se")

    def information(self, kind: str = "expected") -> pd.DataFrame:
        """Give the information matrix of the variances, for REML and ML.

        Parameters
        ----------
        kind : {"expected", "observed"}

        Returns
        -------
        pandas.DataFrame
        """
        if not isinstance(self._source, Likelihood):
            raise MethodError(f"{self.method} has no likelihood. Use covariance(), or fit reml.")
        matrix = likelihood_information(self._source, self._variances, kind)
        return pd.DataFrame(matrix / self._design.scale**4, self._index, self._index)

    def probability_negative(self, at: Variances | None = None) -> pd.Series:
        """Give the exact probability that each estimate is negative, in this layout.

        Parameters
        ----------
        at : mapping of component to variance, optional
            As in `covariance`.

        Returns
        -------
        pandas.Series
        """
        if isinstance(self._source, Likelihood):
            raise MethodError(f"{self.method} is never negative. Use a moment method, such as henderson3.")
        variances = self._known if at is None else scaled_variances(self._design, at, "at")
        joint = self._source.distribution
        values = [
            np.nan if np.isnan(weights).any() else probability_positive(*joint.spectrum(-weights, variances))
            for weights in self._source.weights
        ]
        return pd.Series(values, self._index, name="probability")

    @property
    def _plug_in(self) -> Array:
        return np.maximum(np.nan_to_num(self._variances), 0.0)

    @property
    def _known(self) -> Array:
        self._design.require_residual("This", advise=False)
        if np.isnan(self._variances).any() or self._variances[self._design.parameters.residual] <= 0:
            raise MethodError(
                f"This needs every variance, and a positive residual, which {self.method} lacks here. "
                "Use reml."
            )
        return self._plug_in

    @cached_property
    def _solved(self) -> tuple[Precision, Solution]:
        precision = Precision(self._design, self._known)
        return precision, precision.solve(self._design.y[:, None])

    def fixed_effects(self) -> pd.DataFrame:
        """Give the generalised least-squares coefficients at the estimates, negative ones set to zero.

        Returns
        -------
        pandas.DataFrame
            `estimate` and `se` by coefficient. The standard errors take the variances as known.
        """
        design, (precision, solution) = self._design, self._solved
        variances = precision.coefficient_variances(design.fixed.to_raw)
        columns = {
            "estimate": design.coefficients(solution.beta[:, 0]),
            "se": design.scale * np.sqrt(variances),
        }
        return pd.DataFrame(columns, pd.Index(design.fixed.names, name="coef"))

    def random_effects(self, term: str | None = None) -> pd.DataFrame:
        """Give the best linear unbiased predictions (BLUPs) of the random effects.

        Parameters
        ----------
        term : str, optional

        Returns
        -------
        pandas.DataFrame
            `estimate` and `se` by level; by (term, level) if no term is named. `se` is the root of the
            prediction error variance: that of the BLUP about the level's true effect. It allows for the
            estimated coefficients, and takes the variances as known.
        """
        design, (precision, solution) = self._design, self._solved
        tables, effects = {}, precision.effects(solution)
        for index in range(len(design.terms)) if term is None else [design.term_index(term)]:
            levels = pd.Index(design.level_labels(design.terms[index]), name="level")
            columns = {"estimate": effects[index][:, 0], "se": np.sqrt(precision.error_variances(index))}
            tables[design.terms[index].name] = design.scale * pd.DataFrame(columns, levels)
        if not tables:
            raise MethodError("The model has no random term.")
        return pd.concat(tables, names=["term"]) if term is None else next(iter(tables.values()))

    def residuals(self) -> pd.DataFrame:
        """Give each row's fitted value, with the BLUPs, and its residual.

        Returns
        -------
        pandas.DataFrame
            `observed`, `fitted` and `residual`, on the index of the rows that were used.
        """
        design, (precision, solution) = self._design, self._solved
        effects = [design.scale * part[:, 0] for part in precision.effects(solution)]
        rows, fitted = fitted_values(design, design.coefficients(solution.beta[:, 0]), effects)
        columns = {"observed": rows.response, "fitted": fitted, "residual": rows.response - fitted}
        return pd.DataFrame(columns, rows.index)

    def _parts(self) -> tuple[Sequence[tuple[str, str]], Sequence[pd.DataFrame], Iterable[object]]:
        lines = [("Model", self._design.formula.text), ("Method", self.method)]
        if self.loglik is not None:
            lines.append(("Log-likelihood", f"{self.loglik:.4f}"))
        table = self.estimates().unstack("quantity")
        order = ([*self._index, "total"], list(dict.fromkeys(self.estimates().index.get_level_values(0))))
        return lines, [table.loc[order]], self.warnings
