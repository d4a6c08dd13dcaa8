"""The result of a classical method."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bvc._classical import methods
from bvc._classical.coefficients.spread import CoefficientSpread, SmallSample
from bvc._classical.coefficients.tables import (
    Uncertainty,
    contrasts_table,
    default_df_method,
    from_likelihood,
    means_table,
    require_satterthwaite,
    t_columns,
)
from bvc._classical.derived import Derived, estimate_cautions, limits_of
from bvc._classical.effects import Predictions, effects_table
from bvc._classical.given import Variances, scaled_variances
from bvc._classical.intervals.beside_fit import Fitted, summary_intervals
from bvc._classical.intervals.limits import Limits
from bvc._classical.likelihood.information import likelihood_covariance, likelihood_information
from bvc._classical.moments.chi_squares import probability_positive
from bvc._classical.moments.equations import Equations
from bvc._classical.summary_columns import note_on, outside_their_intervals, standard_error, with_intervals
from bvc._design.composition import At
from bvc._design.families.scales import is_response_scale
from bvc._design.functions import Function, Named, Points, evaluate_function, named_functions
from bvc._design.lines import LevelLines, LineChoice, level_lines
from bvc._design.margins import Margins, estimability_cautions, margins_of
from bvc._design.observations import fitted_values, require_rows, residual_sds
from bvc._design.record import Design
from bvc._likelihood.any_precision import precision_of
from bvc._likelihood.deviance import Likelihood, dense_order
from bvc._likelihood.factored_precision import FactoredPrecision
from bvc._likelihood.precision import Precision, Solution
from bvc._support.arrays import Array
from bvc._support.covariances import rank_of
from bvc._support.display import Displayed, on_scale
from bvc._support.errors import (
    BvcError,
    BvcWarning,
    DataError,
    EstimateWarning,
    MethodError,
    check_level,
    emit,
)
from bvc._support.quantities import PAIR_QUANTITIES, Target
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
        source: Equations | Likelihood | None,
        cautions: tuple[BvcWarning, ...],
        deviance: float = np.nan,
    ) -> None:
        self._design, self._variances, self._raw, self._source = design, variances, raw, source
        self._index = pd.Index(design.components, name="component")
        self.method = method
        self.components, self.raw_components = (
            pd.Series(self._in_formula(values)[design.parameters.components], self._index, name="variance")
            for values in (variances, raw)
        )
        self.loglik = source.log_likelihood(deviance) if isinstance(source, Likelihood) else None
        self.details: dict[str, Any] = source.details if isinstance(source, Equations) else {}
        self.warnings = (*design.cautions, *cautions)

    def _in_formula(self, variances: Array) -> Array:
        design = self._design
        return design.parameters.to_user(
            design.quantities.to_formula @ variances if design.is_structured else variances
        )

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
        is_response_scale(scale, None)
        quantities, variances = (
            self._design.quantities_at(at),
            self._design.parameters.to_user(self._variances),
        )
        values = [quantities.target(*row).value(variances) for row in quantities.rows()]
        index = pd.MultiIndex.from_tuples(quantities.rows(), names=["quantity", "component"])
        return pd.Series(np.array(values, dtype=float), index, name="estimate")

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
        quantities = design.quantities_at(at)
        targets = [quantities.target(*row) for row in table.index]
        intervals = summary_intervals(design, level, interval, self._fitted, quantities)
        notes = [caution for interval in intervals for caution in interval.warnings]
        try:
            covariance = self._working_covariance(None, "expected")
        except MethodError as error:
            covariance = np.full((len(self._variances),) * 2, np.nan)
            notes.append(EstimateWarning(f"No standard errors: {error}"))
        remarks = list(map(self._note, targets))
        errors = [
            standard_error(design, self._variances, *row, covariance)
            for row in zip(remarks, targets, strict=True)
        ]
        table = with_intervals(table, intervals, errors, remarks)
        notes += outside_their_intervals(self.method, table)
        self._add_cautions(notes)
        return table

    @cached_property
    def _seed(self) -> int:
        return chosen_seed(None)

    @property
    def _fitted(self) -> Fitted:
        return Fitted(self.method, self._raw, self._variances, self._seed)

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
            name: self._derive(name, own, level, at, interval)
            for name, own in named_functions(function).items()
        }
        index, columns = pd.Index(list(rows), name="function"), ["estimate", "lower", "upper", "interval"]
        return on_scale(
            pd.DataFrame(list(rows.values()), index, columns), self._design.quantities.link and "latent"
        )

    def _values(
        self, function: Function, at: At, variances: Array, beta: Callable[[], Array]
    ) -> tuple[Array, Named]:
        """At scaled parameters (S, P)."""
        design = self._design
        points = Points(
            design.quantities_at(at),
            design.parameters.to_user(variances),
            tuple(design.fixed.names),
            beta,
            lambda _: design,
        )
        with np.errstate(all="ignore"):
            values, named = evaluate_function(function, points)
        return values, named

    def _value(self, function: Function, at: At = None) -> tuple[float, Named]:
        values, named = self._values(function, at, self._variances[None], lambda: self._beta[None])
        return (np.nan if values.dtype == bool else float(values[0])), named

    def _derive(
        self,
        name: str,
        function: Function,
        level: float,
        at: At,
        interval: str | None,
        is_costly: bool = False,
    ) -> tuple[float, float, float, str]:
        estimate, named = self._value(function, at)
        cautions, likelihood = list(named.cautions), "ml" if self.method == "ml" else "reml"

        def values(variances: Array, beta: Callable[[], Array]) -> Array:
            found = self._values(function, at, variances, beta)[0]
            if found.dtype == bool:
                raise BvcError(
                    "A fit gives no probability of an event. Derive a number, or use post.probability."
                )
            return found.astype(float)

        derived = Derived(
            self._design, name, values, named.reads_beta, (1 - level) / 2, likelihood, is_costly
        )
        try:
            method, limits = self._limits_of(derived, interval)
        except (MethodError, DataError) as error:
            if interval is not None:
                raise
            caution = EstimateWarning(f"{name} has no interval. {error}")
            method, limits = "none", Limits(np.nan, np.nan, np.nan, cautions=(caution,))
        cautions += estimate_cautions(f"{self.method} estimate of {name}", estimate, limits, self._variances)
        self._add_cautions([*cautions, *limits.cautions])
        return estimate, limits.lower, limits.upper, method

    def _limits_of(self, derived: Derived, interval: str | None) -> tuple[str, Limits]:
        return limits_of(derived, interval)

    @property
    def _parameters(self) -> Array:
        """The working ones in the user's units, as a function's `points.variances` holds them."""
        return self._design.parameters.to_user(self._variances)

    @property
    def _beta(self) -> Array:
        """The named coefficients. Without a usable residual variance, those of least squares."""
        try:
            return self._design.coefficients(self._solved[1].beta[:, 0])
        except MethodError:
            return self._design.coefficients(np.zeros(self._design.fixed.rank))

    def _add_cautions(self, notes: list[BvcWarning]) -> None:
        fresh = {str(note): note for note in notes if str(note) not in map(str, self.warnings)}
        self.warnings = (*self.warnings, *fresh.values())
        emit(fresh.values())

    def _note(self, target: Target) -> str:
        return note_on(self._design, self._raw, self._variances, target)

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
        matrix, design = self._working_covariance(at, information), self._design
        if design.is_structured:
            to_formula, is_held = design.quantities.to_formula, np.isnan(matrix.diagonal())
            matrix = to_formula @ np.nan_to_num(matrix) @ to_formula.T
            is_held = ~to_formula[:, ~is_held].any(axis=1) | (matrix.diagonal() == 0)
            matrix[is_held], matrix[:, is_held] = np.nan, np.nan
        return self._labelled(matrix)

    def _labelled(self, matrix: Array) -> pd.DataFrame:
        count = self._design.parameters.estimated
        index = pd.Index(self._design.parameters.names[:count], name="component")
        return pd.DataFrame(matrix[:count, :count], index, index)

    def _working_covariance(self, at: Variances | None, information: str) -> Array:
        variances = self._plug_in if at is None else scaled_variances(self._design, at, "at")
        assert self._source is not None
        if isinstance(self._source, Likelihood):
            matrix = likelihood_covariance(self._source, variances, information, hold_zeros=at is None)
        else:
            weights = self._source.weights
            matrix = weights @ self._source.distribution.covariance(variances) @ weights.T
            if at is None and np.isnan(self._variances).any():
                # A row stands only if it would not change with the components that are unknown.
                other = self._source.distribution.covariance(variances + np.isnan(self._variances))
                matrix[~np.isclose(weights @ other @ weights.T, matrix, rtol=1e-8, atol=0)] = np.nan
        return matrix * self._design.scale**4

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
        if not isinstance(self._source, Likelihood):
            raise MethodError(f"{self.method} has no likelihood. Use covariance(), or fit reml.")
        matrix = likelihood_information(self._source, self._variances, kind)
        if self._design.is_structured:
            to_working = np.linalg.inv(self._design.quantities.to_formula)
            matrix = to_working.T @ matrix @ to_working
        return self._labelled(matrix / self._design.scale**4)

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
        if not isinstance(self._source, Equations):
            raise MethodError(f"{self.method} is never negative. Use a moment method, such as henderson3.")
        variances = self._known if at is None else scaled_variances(self._design, at, "at")
        joint, design, rows = self._source.distribution, self._design, self._source.weights
        if design.is_structured:
            rows = design.quantities.to_formula[design.parameters.components] @ rows
        values = [
            np.nan if np.isnan(weights).any() else probability_positive(*joint.spectrum(-weights, variances))
            for weights in rows
        ]
        return pd.Series(values, self._index, name="probability")

    @property
    def _plug_in(self) -> Array:
        if not isinstance(self._source, Equations):
            return self._variances
        return self._design.parameters.truncated(np.nan_to_num(self._variances))

    @property
    def _known(self) -> Array:
        self._design.require_residual("This", advise=False)
        parameters, variances = self._design.parameters, self._plug_in
        residuals = [variances[parameters.matrix_at(place)] for place in parameters.residual_variances]
        if isinstance(self._source, Equations) and (
            np.isnan(self._variances).any() or any(rank_of(matrix) < len(matrix) for matrix in residuals)
        ):
            raise MethodError(
                f"This needs every variance, and a positive residual, which {self.method} lacks here. "
                "Use reml."
            )
        return variances

    @cached_property
    def _solved(self) -> tuple[Precision | FactoredPrecision, Solution]:
        precision = precision_of(self._design, self._known)
        return precision, precision.solve(self._design.y[:, None])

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
            standard errors take the variances as known, except that Kenward and Roger's enlarge them.
        """
        check_level(level)
        design, (precision, solution) = self._design, self._solved
        variances = precision.coefficient_variances(design.fixed.to_raw)
        columns = {
            "estimate": design.coefficients(solution.beta[:, 0]),
            "se": design.scale * np.sqrt(variances),
        }
        if df is not None and design.fixed.rank:
            uncertainty = self._uncertainty(df)
            errors, freedom = uncertainty.errors(np.eye(design.fixed.rank))
            columns = {"estimate": uncertainty.beta, "se": errors}
            columns |= t_columns(columns["estimate"], columns["se"], freedom, level)
        return pd.DataFrame(columns, pd.Index(design.fixed.names, name="coef"))

    def _uncertainty(self, df: str | None) -> Uncertainty:
        design = self._design
        if isinstance(self._source, Likelihood) and df is not None:
            return from_likelihood(self._source, self._variances, df)
        if isinstance(self._source, Likelihood):
            # ML's variances are too small with few levels, so by default its errors are REML's too.
            likelihood, optimum = methods.optimum(design, "reml")
            return from_likelihood(
                likelihood, optimum.variances, default_df_method(design, optimum.variances)
            )
        require_satterthwaite(df)
        spread = CoefficientSpread(self._design, self._known)
        of_variances = self._working_covariance(None, "expected") / design.scale**4
        return SmallSample(spread, self._beta, self._known, of_variances)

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
            even after "ml". A binomial or Poisson response has normal intervals on the latent scale.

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

    def _margins(self, factor: str) -> Margins:
        return margins_of(self._design, factor)

    def _of_margins(
        self, tabulate: Callable[..., pd.DataFrame], factor: str, level: float, df: str | None
    ) -> pd.DataFrame:
        check_level(level)
        margins, uncertainty = self._margins(factor), self._uncertainty(df)
        table = tabulate(margins, uncertainty, level)
        self._add_cautions(estimability_cautions(table))
        return on_scale(table, self._design.quantities.link and "latent")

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
        design, effects = self._design, self._coefficients_and_effects()[1]
        with blas_for(dense_order(design)):
            predictions = Predictions(
                effects, self._error_variances, self._in_formula(self._known), self._normal_model
            )
            return effects_table(design, predictions, term, level)

    @cached_property
    def _normal_model(self) -> tuple[Design, Array, Array]:
        """The design, the reduced response and the variances that the effects' limits rest on.

        ML's variances are too small with few levels, so there they are REML's.
        """
        design = self._design
        variances = methods.optimum(design, "reml")[1].variances if self.method == "ml" else self._known
        return design, design.y, variances

    def _error_variances(self, term: int) -> Array:
        return self._solved[0].error_variances(term)

    def residuals(self) -> pd.DataFrame:
        """Give each row's fitted value, with the BLUPs, and its residual.

        Returns
        -------
        pandas.DataFrame
            `observed`, `fitted` and `residual`, on the index of the rows that were used. With several
            traits it is by (trait, row). For a binomial or Poisson response all three count events.
        """
        design = self._design
        fitted = fitted_values(design, *self._coefficients_and_effects())[..., 0]
        rows, tables = require_rows(design), {}
        for trait, observed, own in zip(
            design.traits, rows.response.reshape(len(rows.index), -1).T, fitted, strict=True
        ):
            columns = {"observed": observed, "fitted": own, "residual": observed - own}
            tables[trait.name] = pd.DataFrame(columns, rows.index)[~np.isnan(observed)]
        return pd.concat(tables, names=["trait"]) if len(tables) > 1 else tables[design.traits[0].name]

    def _coefficients_and_effects(self) -> tuple[Array, list[Array]]:
        design, (precision, solution) = self._design, self._solved
        parts = zip(design.terms, precision.effects(solution), strict=True)
        effects = [design.scale * term.within.in_formula(part) for term, part in parts]
        return design.coefficients(solution.beta.T).T, effects

    @property
    def _traits(self) -> list[str]:
        """Their names, or nothing for a single response."""
        return [trait.name for trait in self._design.traits] if len(self._design.traits) > 1 else []

    def _estimate(self, target: Target) -> float:
        return float(target.value(self._design.parameters.to_user(self._variances)))

    def _residual_sds(self) -> Array:
        """One for each row of `residuals`."""
        return residual_sds(self._design, self._design.parameters.to_user(self._known))

    def _normal_scores(self) -> Array | None:
        """For each row of `residuals`, one that is normal if the model holds, unless those already are."""
        return None

    def _lines(self, *choice: Any) -> LevelLines:
        return level_lines(self._design, LineChoice(*choice), *self._coefficients_and_effects())

    def _method_lines(self) -> list[tuple[str, str]]:
        how = f", by {self.details['approximation']}" if self._design.formula.law else ""
        loglik = [] if self.loglik is None else [("Log-likelihood", f"{self.loglik:.4f}")]
        return [("Method", self.method + how), *loglik]

    def _parts(self) -> tuple[Sequence[tuple[str, str]], Sequence[pd.DataFrame], Iterable[object]]:
        lines, estimates = [("Model", self._design.formula.text), *self._method_lines()], self.estimates()
        quantity = estimates.index.get_level_values("quantity")
        kinds = [("variance", "sd"), ("share", "ratio", "icc"), PAIR_QUANTITIES]
        tables = (
            [estimates[quantity.isin(own)] for own in kinds] if self._design.is_structured else [estimates]
        )
        return lines, [by_component(table) for table in tables if len(table)], self.warnings


def by_component(estimates: pd.Series) -> pd.DataFrame:
    quantities, components = (estimates.index.get_level_values(level).unique() for level in (0, 1))
    return estimates.unstack("quantity").loc[components, quantities]
