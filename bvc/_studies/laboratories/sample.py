"""The precision of one sample: its components, and the sums of them that the standards report."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bvc._bayes.priors.spelling import PriorLike
from bvc._bayes.results.posterior import Posterior
from bvc._classical.fit import Fit
from bvc._formulas import response_column
from bvc._model import Model
from bvc._studies import answers
from bvc._studies.plain_figures import data_mean
from bvc._support.arrays import Array
from bvc._support.errors import BoundaryWarning, BvcWarning, DataWarning, EstimateWarning, muted
from bvc._support.quantities import ordered_index

LIMIT_IN_SDS = 2.8  # two results differ by less with a chance of 95%
_WITH_DF = [*answers.COLUMNS, "df"]


@dataclass(frozen=True, eq=False)
class Sample:
    """One sample's fit.

    Attributes
    ----------
    mean : that of the data
    parts : the components in each of the standards' sums
    laboratory : the term whose levels are the laboratories, if there is one
    """

    model: Model
    post: Posterior | None
    mean: float
    parts: dict[str, list[str]]
    laboratory: str | None
    table: pd.DataFrame
    sums: pd.DataFrame
    anova: pd.DataFrame
    cautions: list[BvcWarning]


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
        mean, per_cent = _mean(model, cautions)
        term, parts = _sums(model, laboratory)
        names = {name: [name] for name in model.components} | {"total": list(model.components)}
        variances = {name: _variance(fit, post, own, level, cautions) for name, own in names.items()}
        rows = _scaled(variances, {"variance": None, "sd": 1.0, "cv": per_cent})
        rows |= {("share", name): _share(fit, post, name, level, cautions) for name in model.components}
        of_sums = {name: _variance(fit, post, own, level, cautions) for name, own in parts.items()}
    sums = _scaled(of_sums, {"variance": None, "sd": 1.0, "cv": per_cent, "limit": LIMIT_IN_SDS})
    if (fit.raw_components < 0).any():
        text = "A sum that includes that 0 is a little too high on average, and so is its lower limit."
        cautions.append(EstimateWarning(text))
    tables = (
        _frame(rows, "component"),
        _frame(sums, "sum"),
        anova[["df", "ss", "ms"]].rename_axis("component"),
    )
    return Sample(model, post, mean, parts, term, *tables, cautions)


def _frame(rows: dict[tuple[str, str], Array], name: str) -> pd.DataFrame:
    return pd.DataFrame(list(rows.values()), ordered_index(rows, ["quantity", name]), _WITH_DF)


def _mean(model: Model, cautions: list[BvcWarning]) -> tuple[float, float]:
    """The mean of the data, and what turns an SD into a CV."""
    mean = data_mean(model)
    if response_column(model.formula) is None or not mean > 0:
        why = (
            "the response is transformed"
            if response_column(model.formula) is None
            else "the mean is not above 0"
        )
        cautions.append(EstimateWarning(f"There is no CV, because {why}."))
        return mean, np.nan
    if model._rows is not None and model._rows.response.min() < 0:
        cautions.append(DataWarning("Some results are negative, so a CV means little. Report the SD."))
    return mean, 100 / mean


def _sums(model: Model, laboratory: str | None) -> tuple[str | None, dict[str, list[str]]]:
    """Within a laboratory, all varies but the laboratory's own term and those that it is nested in."""
    everything, parts = list(model.components), {"repeatability": ["residual"]}
    groupings = {name: factors for name, factors in model._groupings().items() if laboratory in factors}
    if not groupings:
        return None, parts | {"within_laboratory": everything}
    term = min(groupings, key=lambda name: len(groupings[name]))
    outer = next(own["nested_in"] for own in model._outline()["terms"] if own["name"] == term)
    within = [name for name in everything if name not in (term, *outer)]
    return term, parts | ({"within_laboratory": within} if len(within) > 1 else {}) | {
        "reproducibility": everything
    }


def _variance(
    fit: Fit, post: Posterior | None, names: list[str], level: float, cautions: list[BvcWarning]
) -> Array:
    """The six columns and the df. A sum with the residual has the chi-square interval that VCA gives."""
    method = None if "residual" not in names else "chi_square" if len(names) == 1 else "satterthwaite"
    estimate, component = (
        fit.components[names].sum(),
        "total" if len(names) == len(fit.components) > 1 else names,
    )
    limits, df = answers.limits_or_gaps(fit, "variance", component, method, level, cautions)
    draws = post.draws("variance", names) if post else None
    return np.array([estimate, *limits, *answers.posterior_points(draws, level), df if method else np.nan])


def _share(fit: Fit, post: Posterior | None, name: str, level: float, cautions: list[BvcWarning]) -> Array:
    limits, _ = answers.limits_or_gaps(fit, "share", name, None, level, cautions)
    points = answers.posterior_points(post.draws("share", name) if post else None, level)
    return np.array([fit.components[name] / fit.components.sum(), *limits, *points, np.nan])


def _scaled(variances: dict[str, Array], factors: dict[str, float | None]) -> dict[tuple[str, str], Array]:
    """Each quantity is the variance itself, or a multiple of its root."""
    return {
        (quantity, name): row if factor is None else np.append(factor * np.sqrt(row[:-1]), row[-1])
        for quantity, factor in factors.items()
        for name, row in variances.items()
    }
