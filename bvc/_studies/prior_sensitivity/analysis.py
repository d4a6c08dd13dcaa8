"""`bvc.sensitivity`."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import pandas as pd

from bvc._bayes.priors.spelling import PriorLike, as_prior
from bvc._bayes.reweighting.pool import live_of
from bvc._bayes.sampling import conflict_table
from bvc._model import At, Model, require_model
from bvc._quantities.questions import Ask, Question, read_questions
from bvc._studies.prior_sensitivity.choices import Priors, chosen
from bvc._studies.prior_sensitivity.decisions import answer_tables
from bvc._studies.prior_sensitivity.inquiry import Inquiry
from bvc._studies.prior_sensitivity.result import Sensitivity
from bvc._studies.prior_sensitivity.runs import Runs, run
from bvc._studies.prior_sensitivity.shifts import shift_tables
from bvc._studies.prior_sensitivity.tipping import tipping_tables
from bvc._support.display import on_scale
from bvc._support.errors import BvcError, BvcWarning, ConvergenceWarning, check_level, distinct, emit, muted
from bvc._support.seeds import chosen_seed
from bvc._support.threads import serial_blas


class Asking:
    """Gives the result of a study the sensitivity of its own questions."""

    _inquiries: Mapping[str, Inquiry]  # by sample or characteristic; a study of one has the label ""

    @functools.cached_property
    def _sensitivities(self) -> dict[str, Sensitivity]:
        return {label: sensitivity_of(inquiry) for label, inquiry in self._inquiries.items()}

    @property
    def sensitivity(self) -> Any:
        """`bvc.sensitivity` for the study's own questions, worked out when it is first read.

        With `by` it is a dict by sample, and without a posterior it is None.
        """
        return self._sensitivities.get("", self._sensitivities or None)


def sensitivity(
    model: Model | Asking,
    priors: Priors = None,
    *,
    ask: Ask = None,
    prior: PriorLike = None,
    threshold: float = 0.95,
    level: float = 0.95,
    seed: int | None = None,
    executor: Executor | None = None,
    at: At = None,
    scale: str = "latent",
    **sampling: Any,
) -> Sensitivity:
    """Say whether the choice of prior changes your answers, the components or the coefficients.

    Parameters
    ----------
    model : Model, or the result of a study
        A study brings its own questions and its posterior, so only `priors`, `ask`, `threshold` and
        `executor` go with it.
    priors : sequence of priors, or mapping of name to prior, optional
        The first is the baseline, but a single one is compared with Neutral(). By default Neutral, BoxTiao,
        Reference where it applies, Hill, HalfT, HalfNormal and Uniform; and, if the model has correlations,
        Neutral with LKJ(2) and with LKJ(0.5) on them. A binomial or Poisson response has a half-Cauchy and
        Exponential in place of BoxTiao, Reference and HalfT, and also wider priors on its coefficients. One
        that is improper here, or has no meaning for this model, is listed with its reason.
    ask : str, callable, or mapping of name to either, optional
        The questions. Each is a function as in `Posterior.derive`, such as ``"days"``, or an inequality in
        one, such as ``"100 * sqrt(total) / mean < 8"``.
    prior : Prior, str or mapping, optional
        Your own prior, as in `Model.sample`. It is then the baseline, and all `priors` are set beside it.
    threshold : float, default 0.95
        The probability at which an inequality counts as shown.
    level : float, default 0.95
    seed : int, optional
        The baseline has the draws that `Model.sample` gives with this seed.
    executor : concurrent.futures.Executor or Dask client, optional
        Runs one task for each prior that must be sampled again.
    at : mapping of column to value, optional
        Judge the total, shares, ratios and ICCs at these values, as in `Posterior.summary`.
    scale : {"latent", "response"}
        For a binomial or Poisson response, as in `Posterior.summary`. Questions are on the latent scale.
    **sampling
        Passed to `Model.sample`. A `fixed_prior` goes with every prior, and is compared with its absence.

    Returns
    -------
    Sensitivity
    """
    questions = read_questions(ask)
    if isinstance(model, Asking):
        if sampling or at or prior is not None or seed is not None or (level, scale) != (0.95, "latent"):
            raise BvcError(
                "With a study, give only priors, ask and threshold. The study takes the other arguments."
            )
        inquiry = _of_study(model, questions, threshold)
    else:
        require_model(model, "sensitivity")
        sampling["seed"] = chosen_seed(seed)
        inquiry = Inquiry(model, prior, sampling, None, questions, {}, level, threshold, at, scale)
    result = sensitivity_of(inquiry, priors, executor)
    emit(result.warnings[len((inquiry.posterior or inquiry.model).warnings) :])
    return result


def _of_study(study: Asking, questions: dict[str, Question], threshold: float) -> Inquiry:
    if not study._inquiries:
        raise BvcError("This study has no posterior, so no prior has a part in it.")
    if "" not in study._inquiries:
        raise BvcError(
            "This study has several samples. Its attribute sensitivity has the analysis of each; for other "
            "priors, run the study on one sample."
        )
    inquiry = study._inquiries[""]
    figures = {name: figure for name, figure in inquiry.figures.items() if name not in questions}
    return replace(
        inquiry, questions={**inquiry.questions, **questions}, figures=figures, threshold=threshold
    )


def sensitivity_of(inquiry: Inquiry, priors: Priors = None, executor: Executor | None = None) -> Sensitivity:
    """The same for a study or a report, which may have the baseline already. It raises no warning."""
    model, facts = inquiry.model, inquiry.model._facts
    check_level(inquiry.level)
    check_level(inquiry.threshold, "threshold")
    facts.checked_quantities(inquiry.at, inquiry.scale)
    asked = {name: each for name, each in inquiry.questions.items() if name not in inquiry.figures}
    facts.check_questions(asked, inquiry.latent_at)
    first = as_prior(inquiry.prior) if inquiry.posterior else inquiry.prior
    choices = chosen(model, first, priors, inquiry.sampling.get("fixed_prior"))
    with muted() as said, serial_blas():
        runs = run(inquiry, choices, priors is None, executor)
        cautions = _cautions(model, runs)
        conflict = _conflict(runs)
        of_baseline = conflict[
            conflict["is_conflict"] & (conflict.index.get_level_values(0) == runs.baseline)
        ]
        table, verdicts = shift_tables(inquiry, runs, not of_baseline.empty)
        tipping, curves = tipping_tables(inquiry, runs)
        answers, decisions = answer_tables(
            inquiry, runs, tipping, list(of_baseline.index.get_level_values(1))
        )
    scale = facts.quantities.link and inquiry.scale
    return Sensitivity(
        answers=answers,
        decisions=decisions,
        tipping=tipping,
        curves=curves,
        conflict=conflict,
        table=on_scale(table, scale),
        verdicts=on_scale(verdicts, scale),
        baseline=runs.baseline,
        skipped=runs.skipped,
        level=inquiry.level,
        threshold=inquiry.threshold,
        warnings=(*model.warnings, *distinct([*cautions, *said])),
        _inquiry=inquiry,
        _runs=runs,
    )


def _conflict(runs: Runs) -> pd.DataFrame:
    """The checks of the user's priors. A prior on a coefficient is the same in all, and is checked once."""
    design, tables = live_of(runs.sampled[runs.baseline]).design, {}
    for name, choice in runs.choices.items():
        if name == runs.baseline or not choice.is_ours:
            table = conflict_table(design, runs.densities[name])
            tables[name] = table if name == runs.baseline else table[table["kind"] != "coefficient"]
    filled = {name: table for name, table in tables.items() if len(table)}
    return pd.concat(filled or tables, names=["prior"])


def _cautions(model: Model, runs: Runs) -> list[BvcWarning]:
    """Those beyond the model's own: all of the baseline's, and those about the others' chains."""
    cautions = list(runs.sampled[runs.baseline].warnings[len(model.warnings) :])
    for name, post in list(runs.sampled.items())[1:]:
        cautions += [
            type(caution)(f"Under {name}: {caution}")
            for caution in post.warnings[len(model.warnings) :]
            if isinstance(caution, ConvergenceWarning)
        ]
    if len(runs.choices) == 1:
        cautions.append(
            ConvergenceWarning("Only one prior gave a posterior, so there is nothing to compare it with.")
        )
    return cautions
