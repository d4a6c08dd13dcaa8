"""The result of a classical method."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bvc._classical import derived
from bvc._classical.coefficients.tables import contrasts_table, means_table, t_columns
from bvc._classical.effects import effects_table
from bvc._classical.estimates import Estimates
from bvc._classical.given import Variances, scaled_variances
from bvc._classical.intervals.beside_fit import Fitted, summary_intervals
from bvc._classical.residuals import FittedRows
from bvc._classical.summary_columns import (
    by_component,
    note_on,
    outside_their_intervals,
    printed_tables,
    standard_error,
    with_intervals,
)
from bvc._design.composition import At
from bvc._likelihood.assembly import dense_order
from bvc._quantities.functions import Function, Named, named_functions
from bvc._quantities.lines import LevelLines, LineChoice, level_lines
from bvc._quantities.margins import estimability_cautions, margins_of
from bvc._quantities.scales import summary_targets
from bvc._quantities.totals import Target, quantities_of
from bvc._structures.families.registry import scale_lines
from bvc._support.arrays import Array
from bvc._support.display import Displayed, on_scale
from bvc._support.errors import BvcWarning, EstimateWarning, MethodError, check_level, emit
from bvc._support.seeds import chosen_seed
from bvc._support.threads import blas_for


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
        The REML or ML log-likelihood, with the constants that lme4 uses. For a binomial or Poisson
        response it has all its constants.
    details : dict
        What is particular to the method, such as Oktaba's covariance matrix. A large crossing that was
        solved by iteration has `solver`, the number of `probes`, and the SDs of the errors that those add:
        `probe_error` to an estimate, in its standard errors, and `loglik_error` to the log-likelihood.
    warnings : tuple of BvcWarning
        Every caution about the data and the estimates.
    """

    def __init__(self, estimates: Estimates, cautions: tuple[BvcWarning, ...]) -> None:
        self._estimates, self._design, self._variances = estimates, estimates.design, estimates.variances
        design, self._rows = estimates.design, FittedRows(estimates)
        self._index = pd.Index(design.components, name="component")
        self.method, self.loglik, self.details = estimates.method, estimates.loglik, estimates.details
        in_formula, parameters = quantities_of(design).in_formula, design.parameters
        self.components, self.raw_components = (
            pd.Series(
                parameters.to_user(in_formula(values))[parameters.components], self._index, name="variance"
            )
            for values in (estimates.variances, estimates.raw)
        )
        self.warnings = (*design.cautions, *cautions)

    def _on_scale(self, table: pd.DataFrame, scale: str = "latent") -> pd.DataFrame:
        return on_scale(table, quantities_of(self._design).link and scale)

    def estimates(self, *, at: At = None, scale: str = "latent") -> pd.Series:
        """Give the estimate of every quantity, without the cost of intervals.

        Parameters
        ----------
        at, scale
            As in `summary`.

        Returns
        -------
        pandas.Series
            Indexed by (quantity, component).
        """
        targets = summary_targets(self._design, at, scale)
        index = pd.MultiIndex.from_tuples(targets, names=["quantity", "component"])
        values = pd.Series(
            np.array(list(map(self._estimates.value, targets.values()))), index, name="estimate"
        )
        values.attrs |= {"scale": scale} if quantities_of(self._design).link else {}
        return values

    def summary(
        self, level: float = 0.95, *, at: At = None, scale: str = "latent", interval: str | None = None
    ) -> pd.DataFrame:
        """Tabulate every quantity with a confidence interval and a standard error.

        Parameters
        ----------
        level : float, default 0.95
        at : mapping of column to value, optional
            Give the total, the shares, the ratios and the ICCs at these values of covariates or groups,
            as in ``{"days": 5}``. By default they are averaged over the rows.
        scale : {"latent", "response"}
            For a binomial or Poisson response, the scale of the link or that of the data, which has only
            shares and ICCs. The table's ``attrs["scale"]`` and its heading name it.
        interval : str, optional
            A method of `Model.interval`. The rows that it does not apply to keep their default.

        Returns
        -------
        pandas.DataFrame
            Indexed by (quantity, component), with `estimate`, `lower`, `upper`, `se`, `interval` (the
            method, which is mostly the default of `Model.interval`), `clipped`, `raw_lower`,
            `raw_upper` and `note`. Where the likelihood's limits hold their level, an unbalanced "reml" fit
            has those in place of ones from mean squares. Any estimate outside the default interval gets its
            own method's on the same terms. After "ml", an `interval` that rests on the likelihood takes ML's.
        """
        check_level(level)
        design, table = self._design, self.estimates(at=at, scale=scale).to_frame()
        targets = list(summary_targets(design, at, scale).values())
        fitted = Fitted(
            self.method, self._estimates.raw, self._variances, self._seed, self._estimates.quadrature
        )
        intervals = summary_intervals(design, level, interval, fitted, targets)
        notes = [caution for interval in intervals for caution in interval.warnings]
        try:
            covariance = self._estimates.covariance(None, "expected") * design.scale**4
        except MethodError as error:
            covariance = np.full((len(self._variances),) * 2, np.nan)
            notes.append(EstimateWarning(f"No standard errors: {error}"))
        remarks = list(map(self._note, targets))
        errors = [
            standard_error(self._estimates, *row, covariance) for row in zip(remarks, targets, strict=True)
        ]
        table = with_intervals(table, intervals, errors, remarks)
        notes += outside_their_intervals(self.method, table)
        self._add_cautions(notes)
        return self._on_scale(table, scale)

    @cached_property
    def _seed(self) -> int:
        return chosen_seed(None)

    def derive(
        self,
        function: Function | Mapping[str, Function],
        level: float = 0.95,
        *,
        at: At = None,
        interval: str | None = None,
    ) -> pd.DataFrame:
        """Estimate any function of the components, with a confidence interval.

        Parameters
        ----------
        function : callable, str, or mapping of name to either
            As in `Posterior.derive`, such as ``"100 * sqrt(total) / mean"``.
        level : float, default 0.95
        at : mapping of column to value, optional
            As in `summary`.
        interval : {"generalized_pivot", "profile", "large_sample"}, optional
            By default generalised pivots where the mean squares are nearly chi-square, and otherwise the
            profile likelihood, or for a large model the delta method.

        Returns
        -------
        pandas.DataFrame
            One row per function: its value at this fit as `estimate`, then `lower`, `upper`, and the method
            of the `interval`. Limits that rest on the likelihood take ML's after "ml", and else REML's.
        """
        check_level(level)
        rows = {
            name: self._derive(name, each, level, at, interval)
            for name, each in named_functions(function).items()
        }
        index, columns = pd.Index(list(rows), name="function"), ["estimate", "lower", "upper", "interval"]
        return self._on_scale(pd.DataFrame(list(rows.values()), index, columns))

    def _value(self, function: Function, at: At = None) -> tuple[float, Named]:
        return derived.value_at_fit(self._estimates, function, at)

    def _derive(
        self,
        name: str,
        function: Function,
        level: float,
        at: At,
        interval: str | None,
        is_costly: bool = False,
    ) -> tuple[float, float, float, str]:
        method, limits = derived.derive(self._estimates, name, function, level, at, interval, is_costly)
        self._add_cautions(limits.cautions)
        return limits.estimate, limits.lower, limits.upper, method

    @property
    def _parameters(self) -> Array:
        """The working ones in the user's units, as a function's `points.variances` holds them."""
        return self._design.parameters.to_user(self._variances)

    def _add_cautions(self, notes: Iterable[BvcWarning]) -> None:
        fresh = {str(note): note for note in notes if str(note) not in map(str, self.warnings)}
        self.warnings = (*self.warnings, *fresh.values())
        emit(fresh.values())

    def _note(self, target: Target) -> str:
        return note_on(self._design.parameters, self._estimates.raw, self._variances, target)

    def covariance(self, at: Variances | None = None, information: str = "expected") -> pd.DataFrame:
        """Give the sampling covariance of the estimates, under normality.

        Parameters
        ----------
        at : mapping of component to variance, optional
            The true variances to assume. By default the estimates, with negative ones set to zero.
        information : {"expected", "observed"}
            For REML and ML, which information matrix to invert. A binomial or Poisson response has only
            the observed one, which is then used.

        Returns
        -------
        pandas.DataFrame
            Exact for a quadratic estimator, before any truncation; large-sample for REML and ML,
            where an estimate on the boundary is held at zero and gets NaN. Covariances have rows too.
        """
        to_formula = self._design.to_formula
        matrix = self._estimates.covariance(self._scaled(at), information) * self._design.scale**4
        if np.count_nonzero(to_formula) == len(to_formula):
            return self._labelled(matrix * np.outer(*[to_formula.diagonal()] * 2))
        is_held = np.isnan(matrix.diagonal())
        matrix = to_formula @ np.nan_to_num(matrix) @ to_formula.T
        is_held = ~to_formula[:, ~is_held].any(axis=1) | (matrix.diagonal() == 0)
        return self._labelled(np.where(is_held | is_held[:, None], np.nan, matrix))

    def _scaled(self, at: Variances | None) -> Array | None:
        return None if at is None else scaled_variances(self._design, at, "at")

    def _labelled(self, matrix: Array) -> pd.DataFrame:
        count = self._design.parameters.estimated
        index = pd.Index(self._design.parameters.names[:count], name="component")
        return pd.DataFrame(matrix[:count, :count], index, index)

    def standard_errors(self, at: Variances | None = None, information: str = "expected") -> pd.Series:
        """Give the standard errors of the variances. The parameters are those of `covariance`.

        Returns
        -------
        pandas.Series
        """
        covariance = self.covariance(at, information)
        return pd.Series(np.sqrt(np.diag(covariance).clip(0)), covariance.index, name="se")

    def information(self, kind: str = "expected") -> pd.DataFrame:
        """Give the information matrix of the variances, for REML and ML.

        Parameters
        ----------
        kind : {"expected", "observed"}

        Returns
        -------
        pandas.DataFrame
        """
        matrix = self._estimates.information(kind)
        to_working = np.linalg.inv(self._design.to_formula)
        return self._labelled(to_working.T @ matrix @ to_working / self._design.scale**4)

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
        return pd.Series(
            self._estimates.chances_of_negatives(self._scaled(at)), self._index, name="probability"
        )

    def fixed_effects(self, df: str | None = None, level: float = 0.95) -> pd.DataFrame:
        """Give the generalised least-squares coefficients at the estimates, negative ones set to zero.

        Parameters
        ----------
        df : {"satterthwaite", "kenward_roger", "welch"}, optional
            Add t tests and intervals on these degrees of freedom. The last two need REML. Welch's method
            weights the groups of `residual_by` alike, and so has estimates of its own.
        level : float, default 0.95

        Returns
        -------
        pandas.DataFrame
            `estimate` and `se` by coefficient; with `df`, also `df`, `t`, `p`, `lower` and `upper`. The
            standard errors take the variances as known, except that Kenward and Roger's enlarge them. Those
            of a binomial or Poisson response come from the information of all parameters together.
        """
        check_level(level)
        estimates, fixed = self._estimates, self._design.fixed
        if df is None or not fixed.rank:
            beta = estimates.point.coefficients
            errors = np.sqrt(estimates.coefficient_variances())
            freedom = None
        else:
            uncertainty = estimates.small_sample(df)
            beta, (errors, freedom) = uncertainty.beta, uncertainty.errors(np.eye(fixed.rank))
        runaways = estimates.likelihood.runaways
        columns = {"estimate": np.where(runaways == 0, beta, np.where(runaways == 0, 1, runaways) * np.inf)}
        columns["se"] = np.where(runaways == 0, errors, np.nan)
        columns |= {} if freedom is None else t_columns(columns["estimate"], columns["se"], freedom, level)
        return self._on_scale(pd.DataFrame(columns, pd.Index(fixed.names, name="coef")))

    def means(self, factor: str, level: float = 0.95, *, df: str | None = None) -> pd.DataFrame:
        """Tabulate the marginal means of a fixed factor.

        Each weights the levels of the other fixed factors equally, and holds covariates at their means.

        Parameters
        ----------
        factor : str
            A fixed factor, or several joined by colons. "a | b" gives those of a at each level of b, and its
            contrasts stay within a level of b.
        level : float, default 0.95
        df : {"satterthwaite", "kenward_roger", "welch"}, optional
            As in `fixed_effects`. By default the first of these that holds its level, at REML's variances
            even after "ml". A binomial or Poisson response has its means on the latent scale.

        Returns
        -------
        pandas.DataFrame
            By level: `estimate`, `lower`, `upper`, `se`, `df`, and a `note` if the data cannot estimate it.
        """
        return self._of_margins(means_table, factor, level, df)

    def contrasts(self, factor: str, level: float = 0.95, *, df: str | None = None) -> pd.DataFrame:
        """Tabulate the difference of each pair of marginal means. The parameters are those of `means`.

        Returns
        -------
        pandas.DataFrame
            By contrast, such as "A - B": `estimate`, `lower`, `upper`, `se`, `df`, `t`, `p`, `p_unadjusted`
            and `note`. The limits and `p` are adjusted for the number of means, by Tukey's method.
        """
        return self._of_margins(contrasts_table, factor, level, df)

    def _of_margins(
        self, tabulate: Callable[..., pd.DataFrame], factor: str, level: float, df: str | None
    ) -> pd.DataFrame:
        check_level(level)
        margins, lost = margins_of(self._design, factor), self._estimates.likelihood.lost_coefficients
        if lost.size:  # a mean that runs off under separation is not estimable
            moves = margins.weights @ lost
            margins = replace(margins, runaways=moves * (np.abs(moves) > 1e-7 * np.abs(lost).max()))
        table = tabulate(margins, self._estimates.small_sample(df), level)
        self._add_cautions(estimability_cautions(table))
        return self._on_scale(table)

    def random_effects(self, term: str | None = None, level: float = 0.95) -> pd.DataFrame:
        """Give the best linear unbiased predictions (BLUPs) of the random effects.

        Parameters
        ----------
        term : str, optional
            A component, such as "subject" or "days|subject".
        level : float, default 0.95

        Returns
        -------
        pandas.DataFrame
            `estimate`, `se`, `lower` and `upper` by level; by (term, level) if no term is named. `se` is the
            root of the prediction error variance: that of the BLUP about the level's true effect. It allows
            for the estimated coefficients, and takes the variances as known. The limits allow for the
            estimated variances too. With related levels there is a row for every level of the pedigree or
            the matrix, and a `reliability`: the squared correlation of the BLUP with the true effect.
        """
        check_level(level)
        with blas_for(dense_order(self._design)):
            return self._on_scale(
                effects_table(self._estimates, self._rows.coefficients_and_effects[1], term, level)
            )

    def residuals(self) -> pd.DataFrame:
        """Give each row's fitted value, with the BLUPs, and its residual.

        Returns
        -------
        pandas.DataFrame
            `observed`, `fitted` and `residual`, on the index of the rows that were used. With several
            traits it is by (trait, row). For a binomial or Poisson response all three count events.
        """
        return self._rows.table()

    @property
    def _traits(self) -> list[str]:
        """Their names, or nothing for a single response."""
        return [trait.name for trait in self._design.traits] if len(self._design.traits) > 1 else []

    def _lines(self, *choice: Any) -> LevelLines:
        return level_lines(self._design, LineChoice(*choice), *self._rows.coefficients_and_effects)

    def _method_lines(self) -> list[tuple[str, str]]:
        how = f", by {self.details['approximation']}" if "approximation" in self.details else ""
        lines = [("Method", self.method + how)]
        if "probes" in self.details:
            probes, error = self.details["probes"], self.details["probe_error"]
            solver = f"iterative; {probes} sets of random probes move an estimate by about {error:.1g} SE"
            loglik = f"{self.loglik:.1f}, with a numerical error of about {self.details['loglik_error']:.2g}"
            return [*lines, ("Solver", solver), ("Log-likelihood", loglik)]
        return lines if self.loglik is None else [*lines, ("Log-likelihood", f"{self.loglik:.4f}")]

    def _parts(self) -> tuple[Sequence[tuple[str, str]], Sequence[pd.DataFrame], Iterable[object]]:
        formula = self._design.formula
        lines = [("Model", formula.text), *self._method_lines()]
        tables = list(map(self._on_scale, printed_tables(self.estimates(), self._design.has_mean_squares)))
        if family := formula.family:
            lines.insert(1, ("Family", f"{family.title}, {family.link} link"))
            lines += scale_lines(family.link, ("latent", "response"))
            tables.append(on_scale(by_component(self.estimates(scale="response")), "response"))
        return lines, tables, self.warnings
