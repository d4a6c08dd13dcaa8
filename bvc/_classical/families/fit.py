"""The result of maximum likelihood for a binomial or Poisson response."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bvc._classical.boundary import boundary_cautions
from bvc._classical.coefficients.tables import LargeSample, Uncertainty, require_satterthwaite
from bvc._classical.derived import Derived, profile_limits
from bvc._classical.families.cautions import fit_cautions
from bvc._classical.families.maximum import Maximum, checked_nodes, maximum_of
from bvc._classical.families.profiles import Measure, interval_about, measure_of
from bvc._classical.fit import Fit, by_component
from bvc._classical.given import Variances
from bvc._classical.intervals.by_name import INTERVALS
from bvc._classical.intervals.limits import Limits
from bvc._classical.intervals.result import tail_of
from bvc._classical.methods import LIKELIHOODS, METHODS, NEGATIVE_CHOICES
from bvc._classical.summary_columns import with_intervals
from bvc._design.composition import At
from bvc._design.families.rows import weighted_design
from bvc._design.families.scales import is_response_scale, response_rows, response_values
from bvc._design.margins import Margins
from bvc._design.observations import require_rows
from bvc._design.record import Design
from bvc._likelihood.any_precision import precision_of
from bvc._likelihood.factored_precision import FactoredPrecision
from bvc._likelihood.precision import Precision
from bvc._support.arrays import Array
from bvc._support.display import on_scale, scale_lines
from bvc._support.errors import BvcError, BvcWarning, EstimateWarning, MethodError, check_choice, unknown


def fit_family(design: Design, method: str, negative: str, options: dict[str, Any]) -> Fit:
    """`Model.fit`."""
    check_choice("method", method, METHODS)
    check_choice("negative", negative, NEGATIVE_CHOICES)
    if method not in LIKELIHOODS:
        design.require_intercepts(method, "")
    for option in options.keys() - {"quadrature"}:
        raise BvcError(unknown(f"option for {method}:", option, ["quadrature"]))
    peak = maximum_of(design, checked_nodes(design, options.get("quadrature")))
    cautions = [*boundary_cautions(design, peak.variances, "ML"), *fit_cautions(peak)]
    if method == "reml":
        text = (
            f"A {design.law.title} response has no REML, so this is maximum likelihood by "
            f"{_approximation(peak)}. The method ml gives the same without this note."
        )
        cautions.insert(0, EstimateWarning(text))
    return FamilyFit(peak, tuple(cautions))


def _approximation(peak: Maximum) -> str:
    nodes = peak.surface.nodes
    return "Laplace's approximation" if nodes == 1 else f"adaptive quadrature on {nodes} nodes"


class FamilyFit(Fit):
    """A `Fit` whose response is not normal. `Fit` documents its methods."""

    def __init__(self, peak: Maximum, cautions: tuple[BvcWarning, ...]) -> None:
        super().__init__(peak.surface.design, "ml", peak.variances, peak.variances, None, cautions)
        self._peak, self.loglik = peak, peak.log_likelihood
        self.details = {"approximation": _approximation(peak), "quadrature": peak.surface.nodes}

    def estimates(self, *, at: At = None, scale: str = "latent") -> pd.Series:
        if is_response_scale(scale, self._design.law):
            beta = self._peak.surface.coefficients(self._peak.point)
            values = response_values(self._design, self._variances[None], beta[None], at)[0]
            index = pd.MultiIndex.from_tuples(
                response_rows(self._design.quantities), names=["quantity", "component"]
            )
            found = pd.Series(values, index, name="estimate")
        else:
            found = super().estimates(at=at)
        found.attrs["scale"] = scale
        return found

    def summary(
        self, level: float = 0.95, *, at: At = None, scale: str = "latent", interval: str | None = None
    ) -> pd.DataFrame:
        self._require_profile(interval)
        tail, table = tail_of(level, "two"), self.estimates(at=at, scale=scale).to_frame()
        measures = [measure_of(self._peak, kind, name, at, scale) for kind, name in table.index]
        intervals = [interval_about(self._peak, measure, tail, level, "two") for measure in measures]
        notes = [self._note(measure.target) for measure in measures]
        errors = [
            np.nan if note else self._delta_error(each) for each, note in zip(measures, notes, strict=True)
        ]
        self._add_cautions([caution for interval in intervals for caution in interval.warnings])
        return on_scale(with_intervals(table, intervals, errors, notes), scale)

    def _require_profile(self, interval: str | None) -> None:
        check_choice("interval method", interval or "profile", INTERVALS)
        if interval not in (None, "profile"):
            self._design.require_intercepts(str(interval), "")

    def _limits_of(self, derived: Derived, interval: str | None) -> tuple[str, Limits]:
        self._require_profile(interval)
        surface = self._peak.surface

        def values(points: Array) -> Array:
            return derived.values(surface.variances(points), lambda: surface.coefficients(points))

        if derived.reads_beta and surface.runaways.any():
            raise MethodError(
                "Under separation a function of the coefficients has no meaning. Use the posterior."
            )
        return "profile", profile_limits(self._peak.region(derived.tail), values, derived.name, None)

    @property
    def _beta(self) -> Array:
        return self._peak.surface.coefficients(self._peak.point)

    def _uncertainty(self, df: str | None) -> Uncertainty:
        require_satterthwaite(df)
        slopes = self._peak.surface.coefficient_slopes
        return LargeSample(self._beta, slopes @ self._peak.covariance @ slopes.T)

    def _margins(self, factor: str) -> Margins:
        """A mean that runs off under separation is not estimable."""
        margins = super()._margins(factor)
        lost = margins.weights @ self._peak.surface.lost_coefficients
        lost *= np.abs(lost) > 1e-7 * np.abs(self._peak.surface.lost_coefficients).max(initial=0.0)
        return replace(margins, runaways=lost)

    def _delta_error(self, measure: Measure) -> float:
        slopes = self._peak.slopes(measure.values)
        error = float(np.sqrt(max(slopes @ self._peak.covariance @ slopes, 0.0)))
        if measure.target.quantity == "sd":
            error /= 2 * float(measure.target.value(self._variances))
        return error

    def _working_covariance(self, at: Variances | None, information: str) -> Array:
        check_choice("information", information, ("expected", "observed"))
        if at is not None:
            raise MethodError(
                f"A {self._design.law.title} response has its covariance only at the estimates. Leave at out."
            )
        slopes = self._peak.slopes(self._peak.surface.variances)
        return slopes @ self._peak.covariance @ slopes.T

    def information(self, kind: str = "expected") -> pd.DataFrame:
        table = self.covariance(information=kind)
        inner = np.ix_(*[np.isfinite(table.to_numpy().diagonal())] * 2)
        matrix = np.full(table.shape, np.nan)
        if np.linalg.matrix_rank(np.nan_to_num(table.to_numpy())) == len(inner[0]):
            matrix[inner] = np.linalg.inv(table.to_numpy()[inner])
        return self._labelled(matrix)

    def probability_negative(self, at: Variances | None = None) -> pd.Series:
        raise MethodError(
            f"ml is never negative, and a {self._design.law.title} response has no moment method."
        )

    def fixed_effects(self, df: str | None = None, level: float = 0.95) -> pd.DataFrame:
        if df is not None:
            raise MethodError(
                f"A {self._design.law.title} response has no degrees of freedom for its coefficients. Use "
                "model.test, or the posterior."
            )
        peak, surface = self._peak, self._peak.surface
        slopes, is_finite = surface.coefficient_slopes, surface.runaways == 0
        variances = ((slopes @ peak.covariance) * slopes).sum(axis=1)
        columns = {
            "estimate": np.where(
                is_finite, surface.coefficients(peak.point), np.where(is_finite, 1, surface.runaways) * np.inf
            ),
            "se": np.where(is_finite, np.sqrt(np.maximum(variances, 0.0)), np.nan),
        }
        return on_scale(pd.DataFrame(columns, pd.Index(self._design.fixed.names, name="coef")), "latent")

    def random_effects(self, term: str | None = None, level: float = 0.95) -> pd.DataFrame:
        return on_scale(super().random_effects(term, level), "latent")

    def _coefficients_and_effects(self) -> tuple[Array, list[Array]]:
        surface, effects = self._peak.surface, []
        if surface.system is not None and (mode := self._peak.mode) is not None:
            scaled = surface.system.effects(surface.root(self._peak.point), mode.unknowns)
            for term, span in zip(self._design.terms, surface.system.spans.values(), strict=True):
                effects.append(
                    term.within.in_formula(term.each_column(term.among.effects, scaled[span, None]))
                )
        return surface.coefficients(self._peak.point)[:, None], effects

    @cached_property
    def _normal_model(self) -> tuple[Design, Array, Array]:
        """The normal model with the working weights and response, whose predictions stand for this one's."""
        rows, separation, eta = self._peak.surface.rows, self._peak.surface.separation, self._peak.eta
        curvatures = rows.law.curvatures(eta, rows.events, rows.trials)
        weights, basis = curvatures.expected, rows.basis
        basis = basis @ separation.free if separation.is_separated.any() else basis
        roots = np.sqrt(weights)
        response = roots * (eta - rows.offset) + curvatures.score / np.where(roots > 0, roots, np.inf)
        parameters = self._design.parameters
        variances = parameters.join(self._variances[parameters.terms], 1.0)
        return weighted_design(self._design, weights, basis), response, variances

    @cached_property
    def _linearised(self) -> Precision | FactoredPrecision:
        design, _, variances = self._normal_model
        return precision_of(design, variances)

    def _error_variances(self, term: int) -> Array:
        return self._linearised.error_variances(term)

    @property
    def _eta(self) -> Array:
        return self._peak.eta[self._peak.surface.rows.merged]

    def residuals(self) -> pd.DataFrame:
        rows = require_rows(self._design)
        fitted = rows.trials * self._design.law.mean(self._eta)
        columns = {"observed": rows.response, "fitted": fitted, "residual": rows.response - fitted}
        return on_scale(pd.DataFrame(columns, rows.index), "response")

    def _residual_sds(self) -> Array:
        return np.sqrt(require_rows(self._design).trials * self._design.law.variance(self._eta))

    def _normal_scores(self) -> Array:
        """Dunn and Smyth's (1996) quantile residuals. Their jitter is always the same."""
        rows = require_rows(self._design)
        assert rows.trials is not None
        below, up_to = self._design.law.tails(self._eta, rows.response, rows.trials)
        places = below + (up_to - below) * np.random.default_rng(0).random(len(below))
        return special.ndtri(np.clip(places, 1e-15, 1 - 1e-15))

    def _parts(self) -> tuple[Sequence[tuple[str, str]], Sequence[pd.DataFrame], Iterable[object]]:
        (model, *others), tables, notes = super()._parts()
        law = self._design.law
        lines = [model, ("Family", f"{law.title}, {law.link} link"), *others]
        shown = [on_scale(table, "latent") for table in tables]
        shown.append(on_scale(by_component(self.estimates(scale="response")), "response"))
        return [*lines, *scale_lines(law.link, ("latent", "response"))], shown, notes
