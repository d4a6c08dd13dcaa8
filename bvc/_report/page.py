"""Lay the results out as HTML. The template escapes every name and label."""

from __future__ import annotations

import base64
import datetime
import functools
import io
import platform
import warnings
from collections.abc import Callable
from importlib import metadata, resources
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from bvc import plots
from bvc._bayes.results.posterior import Posterior
from bvc._model import Model, response_column
from bvc._report.words import outlier_sentences, plain_summary
from bvc._studies.comparison import Comparison
from bvc._studies.prior_sensitivity import RULE, Sensitivity
from bvc._support.display import coefficient_table, number
from bvc._support.errors import BvcError, BvcWarning, printable
from bvc._support.export import safe_csv
from bvc._version import __version__

_MOST_EFFECT_PLOTS = 3
_MOST_COEFFICIENTS = 60


def render(
    model: Model,
    post: Posterior,
    by_method: Comparison,
    by_prior: Sensitivity,
    cautions: tuple[BvcWarning, ...],
    title: str | None,
) -> str:
    """The whole page."""
    level = by_method.level
    summary, facts = post.summary(level), model._outline()
    verdicts = by_prior.verdicts.loc["sd"]
    sensitive = [name for name in post.components if verdicts.loc[name, "verdict"] == "sensitive"]
    levels = {term["name"]: term["levels"] for term in facts["terms"]}
    response, mean = model._response_name, _mean_for_cv(model)
    fixed = post.fixed_effects(level)
    chains = pd.concat([summary.loc["variance"].drop("total"), fixed.iloc[:_MOST_COEFFICIENTS]])
    sentences = plain_summary(response, summary, levels, sensitive, level)
    reml = by_method.fits.get("reml")
    pictures: dict[str, Callable[..., Any]] = {
        "shares": functools.partial(plots.shares, post, level),
        "densities": functools.partial(plots.densities, post, level=level),
        "variability": functools.partial(plots.variability, model),
        "comparison": by_method.plot,
        "sensitivity": by_prior.plot,
        "traces": functools.partial(plots.traces, post),
    }
    if reml is not None and model._rows is not None:
        pictures["residuals"] = functools.partial(plots.residuals, reml)
        sentences += outlier_sentences(reml.residuals(), np.sqrt(reml.components["residual"]))
    effects = [
        functools.partial(plots.effects, post, term, level) for term in list(levels)[:_MOST_EFFECT_PLOTS]
    ]
    context = {
        "title": title or f"Variance components of {response}",
        "formula": model.formula,
        "level": f"{100 * level:g}%",
        "sentences": sentences,
        "warnings": [str(caution) for caution in cautions],
        "description": model._description()[1:],
        "terms": facts["terms"],
        "components": _components(summary, mean),
        "mean": mean,
        "correlations": summary.loc[["icc", "ratio"], ["estimate", "lower", "upper"]],
        "fixed": coefficient_table(fixed.iloc[:_MOST_COEFFICIENTS], ["estimate", "lower", "upper"]),
        "hidden_coefficients": max(len(fixed) - _MOST_COEFFICIENTS, 0),
        "csv": base64.b64encode(safe_csv(summary).encode("utf-8-sig", errors="replace")).decode(),
        **_anova(model),
        "comparison": by_method.table.xs("variance"),
        "method_warnings": [
            str(caution) for caution in by_method.warnings if str(caution) not in map(str, cautions)
        ],
        "skipped_methods": by_method.skipped,
        "verdicts": verdicts,
        "by_prior": by_prior.table.xs("sd", level="quantity"),
        "priors": {name: each.prior for name, each in by_prior.posteriors.items()},
        "skipped_priors": by_prior.skipped,
        "rule": RULE,
        "chains": chains,
        "is_exact": post.sampler == "exact",
        "pictures": {name: _picture(draw) for name, draw in pictures.items()},
        "effects": [_picture(draw) for draw in effects],
        "reproduction": _reproduction(model, post),
    }
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters |= {"number": number, "text": printable}
    template = (resources.files("bvc._report") / "report.html.j2").read_text(encoding="utf-8")
    return environment.from_string(template).render(context)


def _mean_for_cv(model: Model) -> float | None:
    """A CV needs a positive response on its own scale."""
    cells = model.cells()
    values = cells["mean"] if model._rows is None else model._rows.response
    if response_column(model.formula) is None or values.min() < 0:
        return None
    return float(np.average(cells["mean"], weights=cells["count"]))


def _components(summary: pd.DataFrame, mean: float | None) -> list[dict[str, Any]]:
    points = summary[["estimate", "lower", "upper"]]
    return [
        {
            "name": name,
            "variance": points.loc["variance", name],
            "sd": points.loc["sd", name],
            "share": None if name == "total" else 100 * points.loc["share", name],
            "cv": None if mean is None else 100 * points.loc["sd", name] / mean,
        }
        for name in points.loc["variance"].index
    ]


def _anova(model: Model) -> dict[str, Any]:
    try:
        table = model.anova()
    except BvcError as error:
        return {"anova": None, "anova_problem": str(error)}
    expected = table[[f"ems[{name}]" for name in model.components]].set_axis(model.components, axis=1)
    words = [
        " + ".join(
            f"{weight:.4g} × {name}".removeprefix("1 × ") for name, weight in row[::-1].items() if weight
        )
        if row.notna().all()
        else "none"
        for _, row in expected.iterrows()
    ]
    return {"anova": table.assign(expected=words)}


def _picture(draw: Callable[..., Any]) -> str:
    """An SVG as base64. Its text stays text, so the browser's fonts show any script."""
    import matplotlib
    from matplotlib.figure import Figure

    figure, buffer = Figure(), io.BytesIO()
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "bvc", "text.usetex": False}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", message="Glyph .* missing|Matplotlib currently does not support")
        draw(ax=figure)
        figure.savefig(buffer, format="svg", dpi=150, metadata={"Date": None, "Creator": None})
    return base64.b64encode(buffer.getvalue()).decode()


def _reproduction(model: Model, post: Posterior) -> list[tuple[str, str]]:
    libraries = ("numpy", "scipy", "pandas", "numba", "arviz", "pymc", "formulaic")
    versions = [f"bvc {__version__}", f"Python {platform.python_version()}"]
    versions += [f"{name} {metadata.version(name)}" for name in libraries]
    return [
        ("Formula", model.formula),
        ("Restricted", "yes" if model.restricted else "no"),
        *post._description()[-2:],
        ("Seed", str(post.seed)),
        ("Data (SHA-256)", model._fingerprint()),
        ("Versions", ", ".join(versions)),
        ("Written", datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%d %H:%M UTC")),
    ]
