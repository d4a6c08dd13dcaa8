"""The precision of one sample: its components, and the sums of them that the standards report."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bvc._bayes.priors.spelling import PriorLike
from bvc._bayes.results.posterior import Posterior
from bvc._classical.fit import Fit
from bvc._classical.moments.chi_squares import chi2_quantile, satterthwaite_df
from bvc._formulas import response_column
from bvc._model import Model
from bvc._studies import answers
from bvc._studies.limits import (
    around,
    cv_draws,
    default_limits,
    mean_limits,
    past_the_boundary,
    ratio_limits,
)
from bvc._studies.plain_figures import data_mean, expected_squares
from bvc._support.arrays import Array
from bvc._support.display import ordered_index
from bvc._support.errors import BoundaryWarning, BvcWarning, DataWarning, EstimateWarning, muted

LIMIT_IN_SDS = 2.8  # two results differ by less with a chance of 95%
_COLUMNS = [*answers.COLUMNS, "df", "standard_lower", "standard_upper"]


@dataclass(frozen=True, eq=False)
class Sample:
    """One sample's fit.

    Attributes
    ----------
    mean : that of the data
    parts : the components in each of the standards' sums
    laboratory : the term whose levels are the laboratories, if there is one
    anova : the sequential analysis, with its expected mean squares
    """

    model: Model
    fit: Fit
    post: Posterior | None
    mean: float
    parts: dict[str, list[str]]
    laboratory: str | None
    table: pd.DataFrame
    sums: pd.DataFrame
    anova: pd.DataFrame
    cautions: list[BvcWarning]

    @property
    def fixed_terms(self) -> list[str]:
        """Their names."""
        return [name for name in self.anova.index if name not in self.model.components]

    def mean_error(self) -> tuple[float, float]:
        """The standard error of the mean of the data, and its degrees of freedom."""
        counts, components = self.model.cells()["count"], self.fit.components
        shares = {
            name: (counts.groupby(list(factors), observed=True).sum() ** 2).sum() / counts.sum() ** 2
            for name, factors in self.model._facts.groupings().items()
        }
        loadings = pd.Series(shares | {"residual": 1 / counts.sum()})[components.index].to_numpy()
        return float(np.sqrt(loadings @ components)), _combination_df(self.anova, components, loadings)


def fit_sample(
    model: Model, laboratory: str | None, level: float, settings: tuple[bool, PriorLike, int, dict[str, Any]]
) -> Sample:
    """`laboratory` is a column, and `settings` are the arguments of `posterior_of`."""
    with muted():
        fit = answers.require_estimates(model.fit("henderson3", negative="truncate"))
        anova = model.anova("sequential")
        post, of_posterior = answers.posterior_of(model, *settings)
    cautions = [caution for caution in fit.warnings if not isinstance(caution, BoundaryWarning)]
    cautions += [*answers.zero_cautions(fit), *of_posterior]
    mean = data_mean(model)
    term, parts = _sums(model, laboratory)
    names = {name: [name] for name in model.components} | {"total": list(model.components)}
    with muted() as said:
        of_mean = mean_limits(fit, level) if _has_cv(model, mean, cautions) else None
        rows = {
            name: _rows(model, fit, post, anova, members, of_mean, level) for name, members in names.items()
        }
        sums = {
            name: _rows(model, fit, post, anova, members, of_mean, level) for name, members in parts.items()
        }
        shares = {("share", name): _share(model, fit, post, name, level) for name in model.components}
    cautions += [caution for caution in said if not isinstance(caution, BoundaryWarning)]
    table = _frame(_by_quantity(rows, ("variance", "sd", "cv")) | shares, "component")
    of_sums = _frame(_by_quantity(sums, ("variance", "sd", "cv", "limit")), "sum")
    if (fit.raw_components < 0).any():
        table = past_the_boundary(table, ["residual"], ["total"])
        of_sums = past_the_boundary(of_sums, ["repeatability"], ["within_laboratory", "reproducibility"])
    return Sample(
        model=model,
        fit=fit,
        post=post,
        mean=mean,
        parts=parts,
        laboratory=term,
        table=table,
        sums=of_sums,
        anova=anova.rename_axis("component"),
        cautions=cautions,
    )


def sum_df(anova: pd.DataFrame, variances: pd.Series, names: list[str]) -> float:
    """Satterthwaite's df for a sum of components, from the mean squares that these variances imply."""
    return _combination_df(anova, variances, variances.index.isin(names).astype(float))


def _combination_df(anova: pd.DataFrame, variances: pd.Series, loadings: Array) -> float:
    random = anova.loc[variances.index]
    expected = expected_squares(random, list(variances.index)).to_numpy()
    weights = np.linalg.solve(expected.T, loadings)
    weights[np.abs(weights) < 1e-12 * np.abs(weights).max()] = 0.0
    return satterthwaite_df(weights * (expected @ variances.to_numpy()), random["df"].to_numpy(float))


def _by_quantity(
    rows: dict[str, dict[str, Array]], quantities: tuple[str, ...]
) -> dict[tuple[str, str], Array]:
    return {(quantity, name): figures[quantity] for quantity in quantities for name, figures in rows.items()}


def _frame(rows: dict[tuple[str, str], Array], name: str) -> pd.DataFrame:
    return pd.DataFrame(list(rows.values()), ordered_index(rows, ["quantity", name]), _COLUMNS)


def _has_cv(model: Model, mean: float, cautions: list[BvcWarning]) -> bool:
    """Where there is none, a caution says why."""
    is_transformed = response_column(model.formula) is None or bool(model._facts.offset_names)
    if is_transformed or not mean > 0:
        why = "the response is transformed" if is_transformed else "the mean is not above 0"
        cautions.append(EstimateWarning(f"There is no CV, because {why}."))
        return False
    if model._facts.rows is not None and model._facts.rows.response.min() < 0:
        cautions.append(DataWarning("Some results are negative, so a CV means little. Report the SD."))
    return True


def _sums(model: Model, laboratory: str | None) -> tuple[str | None, dict[str, list[str]]]:
    """Within a laboratory, all varies but the laboratory's own term and those that it is nested in."""
    everything, parts = list(model.components), {"repeatability": ["residual"]}
    groupings = {name: factors for name, factors in model._facts.groupings().items() if laboratory in factors}
    if not groupings:
        return None, parts | {"within_laboratory": everything}
    term = min(groupings, key=lambda name: len(groupings[name]))
    outer = next(each["nested_in"] for each in model._facts.outline()["terms"] if each["name"] == term)
    within = [name for name in everything if name not in (term, *outer)]
    return term, parts | ({"within_laboratory": within} if len(within) > 1 else {}) | {
        "reproducibility": everything
    }


def _rows(
    model: Model,
    fit: Fit,
    post: Posterior | None,
    anova: pd.DataFrame,
    names: list[str],
    of_mean: Array | None,
    level: float,
) -> dict[str, Array]:
    """Each quantity of a sum of components. Without the limits of the mean there is no CV."""
    variance = around(fit.components[names].sum(), *default_limits(model, "variance", names, level))
    draws = post.draws("variance", names) if post else None
    posterior = answers.posterior_points(draws, level)
    df = sum_df(anova, fit.components, names) if "residual" in names else np.nan
    standard = variance[0] * df / np.array([chi2_quantile((1 + side * level) / 2, df) for side in (1, -1)])

    def of_sd(factor: float) -> Array:
        return np.r_[factor * np.sqrt([*variance, *posterior]), df, factor * np.sqrt(standard)]

    cv = np.full(len(_COLUMNS), np.nan)
    if of_mean is not None:
        mean = data_mean(model)
        cvs = cv_draws(np.sqrt(draws), post.draws("mean"), level) if post and draws is not None else None
        classical = 100 * ratio_limits(np.sqrt(variance), mean, of_mean)
        cv = np.r_[classical, answers.posterior_points(cvs, level), df, 100 * np.sqrt(standard) / mean]
    return {
        "variance": np.r_[variance, posterior, df, standard],
        "sd": of_sd(1.0),
        "cv": cv,
        "limit": of_sd(LIMIT_IN_SDS),
    }


def _share(model: Model, fit: Fit, post: Posterior | None, name: str, level: float) -> Array:
    lower, upper = default_limits(model, "share", [name], level)
    share = around(fit.components[name] / fit.components.sum(), lower, upper)
    posterior = answers.posterior_points(post.draws("share", name) if post else None, level)
    return np.r_[share, posterior, np.full(3, np.nan)]
