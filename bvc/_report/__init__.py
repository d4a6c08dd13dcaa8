"""One self-contained HTML report."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from bvc._bayes.priors.spelling import PriorLike
from bvc._bayes.results.posterior import Posterior
from bvc._model import At, Model, require_model
from bvc._quantities.questions import Ask, read_questions
from bvc._report.page import render
from bvc._report.sensitivity_page import write_sensitivity
from bvc._report.study_page import write_study
from bvc._studies.answers import Study
from bvc._studies.comparison import compare
from bvc._studies.intraclass import Intraclass
from bvc._studies.prior_sensitivity import Inquiry, Sensitivity, sensitivity_of
from bvc._support.errors import BvcError, BvcWarning, check_level, distinct, emit, muted
from bvc._support.files import check_writable, write_file


def report(
    model: Model | Study | Intraclass | Sensitivity,
    path: str | os.PathLike[str] = "report.html",
    *,
    prior: PriorLike = None,
    ask: Ask = None,
    threshold: float = 0.95,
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
    model : Model, or the result of a study or of `bvc.sensitivity`
        The result of `bvc.gauge`, `bvc.precision`, `bvc.generalizability`, `bvc.heritability`, `bvc.icc` or
        `bvc.sensitivity` gets its own report. It has its settings already, so only `path` and `title` go
        with it.
    path : str or path, default "report.html"
    prior : Prior, str or mapping, default Neutral()
    ask, threshold
        Questions to answer under each prior, as in `bvc.sensitivity`.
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
    if isinstance(model, Study | Intraclass | Sensitivity):
        is_given = [each is not None for each in (prior, ask, seed)]
        if sampling or at or any(is_given) or level not in (0.95, model.level) or threshold != 0.95:
            raise BvcError(
                "The report of a result takes only path and title. Give the other arguments to the study, "
                "or to bvc.sensitivity."
            )
        if isinstance(model, Sensitivity):
            write_sensitivity(model, path, title)
        else:
            write_study(model, path, title)
        return Path(path)
    require_model(model, "report")
    inquiry = Inquiry(model, prior, sampling, None, read_questions(ask), {}, level, threshold, at)
    _, cautions = write_report(inquiry, path, seed, title)
    emit(cautions[len(model.warnings) :])
    return Path(path)


def write_report(
    inquiry: Inquiry, path: str | os.PathLike[str], seed: int | None, title: str | None
) -> tuple[Posterior, tuple[BvcWarning, ...]]:
    """Run the studies and write the page. Returns the posterior and the cautions about the main results."""
    model, at, sampling = inquiry.model, inquiry.at, dict(inquiry.sampling)
    # Whatever is wrong is refused before the long run.
    if not model.components:
        raise BvcError(
            "The model has no variance to report on. Add a random term; or, for its coefficients, report the "
            "result of bvc.sensitivity."
        )
    check_level(inquiry.level)
    check_level(inquiry.threshold, "threshold")
    model._facts.quantities_at(at)
    check_writable(path, model._facts.input_files, "report")
    model._facts.check_prior(inquiry.prior, sampling.get("fixed_prior"))
    model._facts.check_questions(inquiry.questions, at)
    with muted():
        post = model.sample(inquiry.prior, seed=seed, **sampling)
        executor = sampling.pop("executor", None)
        by_prior = sensitivity_of(replace(inquiry, sampling=sampling, posterior=post), executor=executor)
        by_method = compare(model, level=inquiry.level, posterior=post, at=at)
        reml = by_method.fits.get("reml")
        cautions = distinct([*post.warnings, *(reml.warnings if reml else ()), *by_prior.warnings])
        page = render(model, post, by_method, by_prior, cautions, title, at)
    write_file(path, page.encode(errors="replace"))
    return post, cautions
