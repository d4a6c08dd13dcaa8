"""Lay the results out as HTML. The template escapes every name and label."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from bvc._bayes.results.posterior import Posterior
from bvc._bayes.results.summaries import quantile_columns
from bvc._formulas import response_column
from bvc._model import At, Model
from bvc._report import words
from bvc._report.pictures import pictures
from bvc._report.priors import PriorSection
from bvc._report.templates import ROW_MEASURES, as_download, filled, model_lines, versions_and_time
from bvc._studies.answers import posterior_points
from bvc._studies.comparison import Comparison
from bvc._studies.i_squared import i_squared
from bvc._studies.limits import cv_draws
from bvc._studies.plain_figures import data_mean, expected_squares, far_rows
from bvc._studies.prior_sensitivity import Sensitivity
from bvc._support.display import ERRORS, POINTS, at_lines, number, with_known_digits
from bvc._support.errors import BvcError, BvcWarning
from bvc._support.export import with_scale_column
from bvc._support.wording import for_a_reader

_MOST_COEFFICIENTS = 60


def render(
    model: Model,
    post: Posterior,
    by_method: Comparison,
    by_prior: Sensitivity,
    cautions: tuple[BvcWarning, ...],
    title: str | None,
    at: At,
) -> str:
    """The whole page."""
    level, quantities = by_method.level, model._facts.quantities
    summary, facts = post.summary(level, at=at), model._facts.outline()
    points, fixed = summary[[*POINTS, *ERRORS]], post.fixed_effects(level)
    mean, why_no_cv = _mean_for_cv(model, facts)
    heterogeneity = i_squared(model, post, level, at)
    has_pairs = "correlation" in quantities.kinds
    chains = [summary.loc["variance"].drop(list(quantities.totals))]
    chains += [summary.loc["correlation"].rename(index="correlation {}".format)] if has_pairs else []
    responses = quantities.traits or (model._facts.response_name,)
    on_data = post.summary(level, at=at, scale="response") if quantities.link else None
    downloaded = summary if on_data is None else with_scale_column([summary, on_data])
    section = PriorSection(by_prior)
    context = {
        "title": title or f"Variance components of {' and '.join(responses)}",
        "formula": model.formula,
        "level": f"{100 * level:g}%",
        "sentences": _sentences(model, summary, on_data, heterogeneity, by_method, section, at),
        "warnings": [str(caution) for caution in cautions],
        "description": model._facts.description()[1:],
        "terms": list({term["name"]: term for term in facts["terms"]}.values()),
        "random_components": len(quantities.terms),
        "model": facts,
        "is_structured": bool(model._facts.structures),
        "has_slopes": bool(words.slope_components(facts)),
        "where_taken": words.where_taken(facts, bool(words.slope_components(facts)), at),
        "components": _components(
            points, None if mean is None else _cvs(post, points, level, at), quantities.totals
        ),
        "mean": mean,
        "why_no_cv": why_no_cv,
        "points": points,
        "on_data": on_data,
        "scales": words.scales(facts),
        "i_squared": heterogeneity,
        "has_pairs": has_pairs,
        "fixed": with_known_digits(fixed.iloc[:_MOST_COEFFICIENTS]),
        "hidden_coefficients": max(len(fixed) - _MOST_COEFFICIENTS, 0),
        "csv": as_download(downloaded),
        **_anova(model),
        "comparison": {
            name: _merged(by_method.table.xs(name), summary.loc[name])
            for name in ("variance", "correlation")[: 1 + has_pairs]
        },
        "method_warnings": [
            str(caution) for caution in by_method.warnings if str(caution) not in map(str, cautions)
        ],
        "skipped_methods": {name: for_a_reader(why) for name, why in by_method._reasons().items()},
        "section": section,
        "chains": pd.concat([*chains, fixed.iloc[:_MOST_COEFFICIENTS]]),
        "is_exact": post.sampler == "exact",
        "pictures": pictures(model, post, by_method, at),
        "reproduction": _reproduction(model, post, by_prior, at),
    }
    return filled("report.html.j2", context)


def _merged(rows: pd.DataFrame, posterior: pd.DataFrame) -> list[tuple[str, str, pd.Series]]:
    """Each component's methods, in one row for all that give the same figures as they are printed."""
    merged: dict[tuple[str, ...], tuple[list[str], pd.Series]] = {}
    for (name, method), row in rows.iterrows():
        if method == "posterior":
            row = pd.Series({**row, **words.known_points(posterior.loc[name])})
        merged.setdefault((name, *map(number, row)), ([], row))[0].append(method)
    return [(key[0], ", ".join(methods), row) for key, (methods, row) in merged.items()]


def _sentences(
    model: Model,
    summary: pd.DataFrame,
    on_data: pd.DataFrame | None,
    heterogeneity: pd.Series | None,
    by_method: Comparison,
    section: PriorSection,
    at: At,
) -> list[str]:
    quantities, facts, reml = model._facts.quantities, model._facts.outline(), by_method.fits.get("reml")
    # At a stated weight or known variance, the total is no longer that of the usual row.
    usual = {key: value for key, value in facts.items() if key not in ROW_MEASURES or value not in (at or ())}
    sentences = []
    for response in quantities.traits or (model._facts.response_name,):
        if on_data is None:
            sentences += words.total_and_shares(response, summary, usual, by_method.level)
        else:
            sentences += words.shares_on_both_scales(summary, on_data, facts, by_method.level)
    sentences += words.heterogeneity(heterogeneity, facts)
    sentences += words.where_taken(facts, bool(words.slope_components(facts)), at)
    sentences += words.slopes(summary, facts)
    sentences += words.residual_groups(summary, facts, quantities)
    sentences += words.correlations(summary, facts, quantities)
    sentences += [*words.few_levels(facts), *section.verdict]
    if reml is not None and model._facts.rows is not None:
        sentences += words.outlier_sentences(far_rows(reml))
    return sentences


def _mean_for_cv(model: Model, facts: dict[str, Any]) -> tuple[float | None, str]:
    """The mean, or why there is no CV. That needs one positive response on its own scale."""
    if "family" in facts:
        return None, "these SDs are on the latent scale"
    if words.slope_components(facts) or model._facts.offset_names or "traits" in facts:
        return None, "the model has no one mean that all these SDs belong to"
    values = model.cells()["mean"] if model._facts.rows is None else model._facts.rows.response
    if response_column(model.formula) is None or values.min() < 0:
        return None, "the response is transformed or has negative values"
    return data_mean(model), ""


def _cvs(post: Posterior, points: pd.DataFrame, level: float, at: At) -> dict[str, pd.Series]:
    """Each draw of an SD goes over the same draw of the mean."""
    mean = post.draws("mean")
    draws = {name: cv_draws(post.draws("sd", name, at=at), mean, level) for name in points.loc["sd"].index}
    with np.errstate(invalid="ignore"):  # a CV has no upper limit if the mean may be 0
        table = pd.DataFrame(quantile_columns(np.stack(list(draws.values()), axis=-1), level), list(draws))
    table[POINTS] = [posterior_points(each, level) for each in draws.values()]
    return {name: table.loc[name] for name in draws}


def _components(
    points: pd.DataFrame, cvs: dict[str, pd.Series] | None, totals: tuple[str, ...]
) -> list[dict[str, Any]]:
    return [
        {
            "name": name,
            "variance": points.loc["variance", name],
            "sd": points.loc["sd", name],
            "is_total": name in totals,
            "share": 100 * points.loc["share", name] if ("share", name) in points.index else None,
            "cv": None if cvs is None else cvs[name],
        }
        for name in points.loc["variance"].index
    ]


def _anova(model: Model) -> dict[str, Any]:
    try:
        table = model.anova()
    except BvcError as error:
        return {"anova": None, "anova_problem": str(error)}
    expected = expected_squares(table, model.components)
    spelled = [
        " + ".join(
            f"{weight:.4g} × {name}".removeprefix("1 × ") for name, weight in row[::-1].items() if weight
        )
        if row.notna().all()
        else "none"
        for _, row in expected.iterrows()
    ]
    return {"anova": table.assign(expected=spelled)}


def _reproduction(model: Model, post: Posterior, by_prior: Sensitivity, at: At) -> list[tuple[str, str]]:
    return [
        *model_lines(model),
        *at_lines(at),
        *post._sampling_lines(),
        ("Seed", str(post.seed)),
        ("Other priors", ", ".join(list(by_prior.posteriors)[1:]) or "none"),
        ("Data (SHA-256)", model._facts.fingerprint()),
        *versions_and_time(),
    ]
