"""One self-contained HTML report."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from bvc._bayes.priors.spelling import PriorLike
from bvc._bayes.results.posterior import Posterior
from bvc._model import At, Model, require_model
from bvc._report.page import render
from bvc._report.study_page import write_study
from bvc._studies.answers import Study
from bvc._studies.comparison import compare
from bvc._studies.prior_sensitivity import Inquiry, sensitivity_of
from bvc._support.errors import BvcError, BvcWarning, check_level, distinct, emit, muted
from bvc._support.files import check_writable, write_file


def report(
    model: Model | Study,
    path: str | os.PathLike[str] = "report.html",
    *,
    prior: PriorLike = None,
    level: float = 0.95,
    seed: int | None = None,
    title: str | None = None,
    at: At = None,
    **sampling: Any,
) -> Path:
    """Write a report that opens offline and prints well.

    It holds the design, a summary in plain words, the components, the analysis of variance, the
    comparison of methods, the prior sensitivity, diagnostics, every warning, and how to repeat it.
    Where the model has them, it also holds the correlations, each group's line, and I-squared. A binomial or
    Poisson response has its shares and ICCs on both scales, and no analysis of variance.

    Parameters
    ----------
    model : Model, or the result of a study
        The result of `bvc.gauge`, `bvc.precision`, `bvc.generalizability` or `bvc.heritability` gets its own
        report. It has its settings already, so only `path` and `title` go with it.
    path : str or path, default "report.html"
    prior : Prior, str or mapping, default Neutral()
    level : float, default 0.95
    seed : int, optional
    title : str, optional
    at : mapping of column to value, optional
        Give the total, shares, ratios and ICCs at these values, as in `Posterior.summary`.
    **sampling
        Passed to `Model.sample`.

    Returns
    -------
    pathlib.Path
        The file that was written.
    """
    if isinstance(model, Study):
        if sampling or at or level not in (0.95, model.level) or prior is not None or seed is not None:
            raise BvcError(
                "A study's report takes only path and title. Give the other arguments to the study."
            )
        write_study(model, path, title)
        return Path(path)
    _, cautions = write_report(model, path, prior, level, seed, title, at, sampling)
    emit(cautions[len(model.warnings) :])
    return Path(path)


def write_report(
    model: Model,
    path: str | os.PathLike[str],
    prior: PriorLike,
    level: float,
    seed: int | None,
    title: str | None,
    at: At,
    sampling: dict[str, Any],
) -> tuple[Posterior, tuple[BvcWarning, ...]]:
    """Run the studies and write the page. Returns the posterior and the cautions about the main results."""
    require_model(model, "report")
    check_level(level)
    model._facts.quantities_at(at)  # a wrong column is refused before the long run
    check_writable(path, model._facts.input_files, "report")
    model._facts.check_prior(prior, sampling.get("fixed_prior"))
    with muted():
        post = model.sample(prior, seed=seed, **sampling)
        others = dict(sampling)
        executor = others.pop("executor", None)
        by_prior = sensitivity_of(Inquiry(model, prior, others, post, level=level, at=at), executor=executor)
        by_method = compare(model, level=level, posterior=post, at=at)
        reml = by_method.fits.get("reml")
        cautions = distinct([*post.warnings, *(reml.warnings if reml else ()), *by_prior.warnings])
        page = render(model, post, by_method, by_prior, cautions, title, at)
    write_file(path, page.encode(errors="replace"))
    return post, cautions
