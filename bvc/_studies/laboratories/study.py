"""`bvc.precision`: the studies of CLSI EP05 and ISO 5725, sample by sample."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd

from bvc._bayes.priors.spelling import PriorLike
from bvc._formulas import as_precision_formula, columns_of, factors_of, shared_table
from bvc._model import Model
from bvc._studies import answers, samples
from bvc._studies.laboratories.charts import sum_in_words
from bvc._studies.laboratories.claims import asked_figures, claim_sentence, claims_on, judge, read_claims
from bvc._studies.laboratories.mandel import flagged, mandel_table
from bvc._studies.laboratories.result import PrecisionStudy
from bvc._studies.laboratories.sample import Sample, fit_sample
from bvc._studies.plain_figures import FEW_LEVELS
from bvc._studies.prior_sensitivity import inquiry_of
from bvc._support.display import number, percent
from bvc._support.errors import (
    BvcError,
    BvcWarning,
    DataWarning,
    check_level,
    distinct,
    emit,
    listing,
    muted,
    unknown,
)
from bvc._support.seeds import chosen_seed
from bvc._tables import match_column
from bvc._tables.frames import is_file, origin_of, reading_cautions
from bvc._tables.names import name_key

_LABORATORY = re.compile(
    r"(lab(o|or|oratory|oratories|s)?|sites?|cent(er|re)s?)([\s_.]*(id|no|nr|code|name))?"
)
_REPLICATE = re.compile(r"rep(eat|licate|etition|l)?s?([\s_.]*(id|no|nr|number))?")
_OF_THE_REPLICATES = 0.9  # an unused column that explains more of their variance tells samples apart
_ONE_SAMPLE = "all"


def precision(
    formula: str,
    data: Any,
    *,
    by: str | Literal[False] | None = None,
    claims: Mapping[Any, float | str] | None = None,
    laboratory: str | None = None,
    level: float = 0.95,
    posterior: bool = True,
    prior: PriorLike = None,
    seed: int | None = None,
    read: Mapping[str, Any] | None = None,
    **sampling: Any,
) -> PrecisionStudy:
    """Analyse the precision of a measurement method, as in CLSI EP05 and ISO 5725.

    Parameters
    ----------
    formula : str
        Without bars every factor is random, so ``"result ~ site/day"`` and ``"result ~ (1|site/day)"`` are
        the same. With bars, the other terms are fixed, as in `Model`.
    data : DataFrame or path
    by : str or False, optional
        A column; each of its samples is fitted on its own. One that cannot be is reported, and skipped.
        Without it, a table that seems to hold several samples is refused. False pools them.
    claims : mapping, optional
        From "repeatability", "within_laboratory", "reproducibility" or "total" to a claimed SD, or to a CV
        such as "2.5%". A key such as ``("P1", "total")`` is for one sample. The test is that of CLSI EP15.
    laboratory : str, optional
        The factor whose levels are laboratories. By default one with a name such as "lab" or "site".
    level : float, default 0.95
    posterior : bool, default True
        False gives only the classical answers.
    prior : Prior, str or mapping, default Neutral()
    seed : int, optional
    read : mapping, optional
        Options of `bvc.read_table`, if `data` is a path.
    **sampling
        Passed to `Model.sample`.

    Returns
    -------
    PrecisionStudy
    """
    check_level(level)
    if not isinstance(formula, str):
        raise BvcError('The formula comes first and the data second, as in precision("y ~ day/run", data).')
    column = samples.check_by(by)
    text = formula if factors_of(formula) else as_precision_formula(formula)
    laboratory = _laboratory(laboratory, factors_of(text), column)
    settings = (posterior, prior, chosen_seed(seed), sampling)
    opened = samples.rereadable(data)
    frame = shared_table([text], opened(), read, (None, None, None), (), None, column)
    cautions: list[BvcWarning] = [*reading_cautions(frame)]
    frames = {_ONE_SAMPLE: frame}
    if column is not None:
        frames = samples.split(frame, frame[match_column(column, frame.columns)], column, cautions)
    stated = read_claims(claims, list(frames) if column else None)
    if by is not False:
        _require_one_sample(text, frame, opened(), read, column)

    def analyse(_: str, rows: pd.DataFrame) -> Sample:
        with muted():
            return fit_sample(_model(text, rows), laboratory, level, settings)

    skipped: dict[str, str] = {}
    if column is None:
        fitted = {_ONE_SAMPLE: analyse(_ONE_SAMPLE, frame)}
    else:
        fitted, skipped = samples.each_sample(frames, analyse)
    verdicts = judge(stated, fitted, level)
    # A laboratory's mean would depend on which levels of a fixed term it happened to have.
    mandel = {
        label: mandel_table(sample.model, sample.laboratory)
        for label, sample in fitted.items()
        if sample.laboratory and not sample.fixed_terms
    }
    by_sample = {label: _cautions(sample, mandel.get(label)) for label, sample in fitted.items()}
    cautions += samples.sample_cautions(column, by_sample, skipped) if column else by_sample[_ONE_SAMPLE]
    emit(distinct(cautions))

    def joined(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
        return samples.joined(tables, column) if column else tables[_ONE_SAMPLE]

    first, judged = (
        next(iter(fitted.values())),
        {label: table for label, table in verdicts.items() if len(table)},
    )
    means = pd.Series({label: sample.mean for label, sample in fitted.items()}, name="mean").rename_axis(
        column
    )
    sentences = []
    for label, sample in fitted.items():
        findings = _findings(sample, verdicts[label], mandel.get(label), is_brief=column is not None)
        sentences += (
            [f"For {column} {label}, t{' '.join(findings).removeprefix('T')}"] if column else findings
        )
    return PrecisionStudy(
        table=joined({label: sample.table for label, sample in fitted.items()}),
        level=level,
        warnings=distinct(cautions),
        _title=f"Precision of {first.model._facts.response_name}",
        _lines=_lines(first, fitted, column, laboratory),
        _sentences=(*sentences, *_few_levels(first)),
        _sources=tuple((sample.model, sample.post) for sample in fitted.values()),
        _inquiries={
            label if column else "": inquiry_of(
                sample.model,
                sample.post,
                prior,
                sampling,
                level,
                asked_figures(claims_on(label, stated), sample),
            )
            for label, sample in fitted.items()
            if sample.post
        },
        anova=joined({label: sample.anova[["df", "ss", "ms"]] for label, sample in fitted.items()}),
        sums=joined({label: sample.sums for label, sample in fitted.items()}),
        claims=joined(judged) if judged else None,
        mandel=joined(mandel) if mandel else None,
        mean=means if column else first.mean,
        posteriors={label: sample.post for label, sample in fitted.items() if sample.post},
        skipped=skipped,
        _samples=fitted,
        _by=column,
    )


def _laboratory(given: str | None, factors: list[str], by: str | None) -> str | None:
    keys = {name_key(name): name for name in factors}
    if not factors:
        raise BvcError('A precision study needs a factor, as in "result ~ day/run".')
    if by is not None and name_key(by) in keys:
        raise BvcError(f"{by} splits the data, so it cannot be in the formula too.")
    if given is None:
        return next((name for key, name in keys.items() if _LABORATORY.fullmatch(key)), None)
    if name_key(given) not in keys:
        raise BvcError(unknown("factor for laboratory:", given, factors))
    return keys[name_key(given)]


def _model(formula: str, frame: pd.DataFrame) -> Model:
    model = Model(formula, frame)
    if model._facts.structures:
        raise BvcError(f"A precision study cannot have {listing(model._facts.structures)}. Use bvc.Model.")
    return model


def _require_one_sample(
    formula: str, frame: pd.DataFrame, data: Any, read: Mapping[str, Any] | None, by: str | None
) -> None:
    """Refuse a table in which a column that the formula leaves out tells several samples apart."""
    measured, named = columns_of(formula)
    origin = origin_of(frame)
    used = [match_column(name, frame.columns) for name in [*named, *([by] if by else [])]]
    response = match_column(measured[0], frame.columns)
    if is_file(data):
        unused = [name for name in origin.unused if origin.unused.count(name) == 1] if origin else []
        if not unused:
            return
        labels = [*(name for name in used if name != response), *unused]
        frame = samples.as_written(data, read, labels=labels, numbers=[response], columns=[*labels, response])
    factors = frame[list(dict.fromkeys(name for name in used if name != response))]
    others = [name for name in frame if name not in used and not _REPLICATE.fullmatch(name_key(name))]
    others = [name for name in others if others.count(name) == 1]
    # A column that differs from cell to cell is a nested factor, which the formula may leave out.
    candidates = frame[others].rename(columns=str)
    if name := samples.pooled_column(factors, frame[response], candidates, _OF_THE_REPLICATES, by_cell=False):
        raise samples.pooling_error(
            frame[match_column(name, frame.columns)],
            "samples",
            by,
            " If it is a source of variation, add it to the formula.",
        )


def _cautions(sample: Sample, mandel: pd.DataFrame | None) -> list[BvcWarning]:
    outliers = [] if mandel is None else flagged(mandel, "outlier", sample.laboratory)
    text = (
        f"At the 1% level, Mandel's statistics flag {listing(outliers)}. Nothing was left out; "
        "look for a cause."
    )
    return [*sample.cautions, *[DataWarning(text)] * bool(outliers)]


def _findings(
    sample: Sample, verdicts: pd.DataFrame, mandel: pd.DataFrame | None, is_brief: bool
) -> list[str]:
    """With several samples, only the widest sum of each is put in words."""
    sentences = []
    for name in list(sample.parts)[-1 if is_brief else 0 :]:
        sd, cv = sample.sums.loc["sd", name], sample.sums.loc[("cv", name), "estimate"]
        text = f"The {sum_in_words(name)} SD is {answers.both_answers(sd, 'ANOVA')}."
        sentences.append(text + ("" if np.isnan(cv) else f" Its CV is {number(cv, 3)}%."))
    shares = sample.table["estimate"]["share"]
    largest = "the replicates" if shares.idxmax() == "residual" else shares.idxmax()
    sentences[-1] += f" The largest source is {largest}, with {percent(shares.max())} of the variance."
    sentences += [claim_sentence(sum_in_words(str(name)), row) for name, row in verdicts.iterrows()]
    odd = (
        []
        if mandel is None
        else flagged(mandel, "outlier", sample.laboratory) + flagged(mandel, "straggler", sample.laboratory)
    )
    if odd:
        sentences.append(f"At the 5% level, Mandel's statistics flag {listing(odd)}.")
    return sentences


def _few_levels(sample: Sample) -> list[str]:
    terms = sample.model._facts.outline()["terms"]
    few = [f"{term['name']} ({term['levels']})" for term in terms if term["levels"] < FEW_LEVELS]
    text = (
        f"There are few levels of {listing(few)}, so a sum with such a source is poorly known. The "
        "standards' chi-square interval hides that, and is often too narrow."
    )
    return [text] if few else []


def _lines(
    first: Sample, fitted: dict[str, Sample], by: str | None, laboratory: str | None
) -> tuple[tuple[str, str], ...]:
    lines = [line for line in first.model._facts.description() if by is None or line[0] in ("Model", "File")]
    lines = [line for line in lines if line[0] != "Fixed" or first.fixed_terms]
    lines += [("Samples", f"{len(fitted):,}, by {by}: {listing(fitted)}")] if by else []
    sites = (
        f"the levels of {laboratory}"
        if laboratory
        else "no factor is named as one, so the total is within-laboratory"
    )
    return (
        *lines,
        ("Laboratories", sites),
        *answers.sampling_lines(sample.post for sample in fitted.values()),
    )
