"""`bvc.precision`: the studies of CLSI EP05 and ISO 5725, sample by sample."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bvc._bayes.priors.spelling import PriorLike
from bvc._formulas import as_precision_formula, factors_of, shared_table
from bvc._model import Model
from bvc._studies import answers
from bvc._studies.laboratories.charts import sum_in_words
from bvc._studies.laboratories.claims import claim_sentence, judge, read_claims
from bvc._studies.laboratories.mandel import flagged, mandel_table
from bvc._studies.laboratories.result import PrecisionStudy
from bvc._studies.laboratories.sample import Sample, fit_sample
from bvc._studies.plain_figures import FEW_LEVELS
from bvc._support.display import number, percent
from bvc._support.errors import (
    BvcError,
    BvcWarning,
    DataError,
    DataWarning,
    MethodError,
    check_level,
    distinct,
    emit,
    listing,
    muted,
    unknown,
)
from bvc._support.quantities import ordered_index
from bvc._support.seeds import chosen_seed
from bvc._tables import label_cautions, match_column
from bvc._tables.frames import reading_cautions
from bvc._tables.names import name_key

_LABORATORY = re.compile(
    r"(lab(o|or|oratory|oratories|s)?|sites?|cent(er|re)s?)([\s_.]*(id|no|nr|code|name))?"
)
_ONE_SAMPLE = "all"


def precision(
    formula: str,
    data: Any,
    *,
    by: str | None = None,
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
        Every factor is random, so ``"result ~ site/day"`` and ``"result ~ (1|site/day)"`` are the same.
    data : DataFrame or path
    by : str, optional
        A column; each of its samples is fitted on its own. One that cannot be is reported, and skipped.
    claims : mapping, optional
        From "repeatability", "within_laboratory", "reproducibility" or "total" to a claimed SD, or to a CV
        such as "2.5%". A key such as ``("P1", "total")`` is for one sample.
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
    text = as_precision_formula(formula)
    laboratory, settings = (
        _laboratory(laboratory, factors_of(text), by),
        (posterior, prior, chosen_seed(seed), sampling),
    )
    frame = shared_table([text], data, read, (None, None, None), (), None, by)
    cautions: list[BvcWarning] = [*reading_cautions(frame)]
    frames = _split(frame, by, cautions)
    stated, samples, skipped = read_claims(claims, list(frames) if by else None), {}, {}
    for label, own in frames.items():
        try:
            with muted():
                samples[label] = fit_sample(_model(text, own), laboratory, level, settings)
        except (DataError, MethodError) as error:
            if by is None:
                raise
            skipped[label] = str(error)
    if not samples:
        raise DataError(
            f"No sample could be fitted. For {next(iter(skipped))}: {next(iter(skipped.values()))}"
        )
    verdicts = {label: judge(stated, label, sample, level) for label, sample in samples.items()}
    mandel = {
        label: mandel_table(own.model, own.laboratory) for label, own in samples.items() if own.laboratory
    }
    cautions += _by_sample(samples, mandel, skipped, by)
    emit(distinct(cautions))

    def joined(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
        if by is None:
            return tables[_ONE_SAMPLE]
        table = pd.concat(tables, names=[by])
        return table.set_axis(ordered_index(table.index, list(table.index.names)))

    first, judged = next(iter(samples.values())), {label: own for label, own in verdicts.items() if len(own)}
    means = pd.Series({label: sample.mean for label, sample in samples.items()}, name="mean").rename_axis(by)
    sentences = []
    for label, sample in samples.items():
        found = _findings(sample, verdicts[label], mandel.get(label), is_brief=by is not None)
        sentences += [f"For {by} {label}, t{' '.join(found).removeprefix('T')}"] if by else found
    return PrecisionStudy(
        table=joined({label: sample.table for label, sample in samples.items()}),
        level=level,
        warnings=distinct(cautions),
        _title=f"Precision of {first.model._response_name}",
        _lines=_lines(first, samples, by, laboratory),
        _sentences=(*sentences, *_few_levels(first)),
        _sources=tuple((sample.model, sample.post) for sample in samples.values()),
        anova=joined({label: sample.anova for label, sample in samples.items()}),
        sums=joined({label: sample.sums for label, sample in samples.items()}),
        claims=joined(judged) if judged else None,
        mandel=joined(mandel) if mandel else None,
        mean=means if by else first.mean,
        posteriors={label: sample.post for label, sample in samples.items() if sample.post},
        skipped=skipped,
        _samples=samples,
        _by=by,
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
    if model._structures:
        raise BvcError(f"A precision study cannot have {listing(model._structures)}. Use bvc.Model.")
    return model


def _split(frame: pd.DataFrame, by: str | None, cautions: list[BvcWarning]) -> dict[str, pd.DataFrame]:
    """The samples in the order of their first rows."""
    if by is None:
        return {_ONE_SAMPLE: frame}
    column = frame[match_column(by, frame.columns)]
    if absent := int(column.isna().sum()):
        cautions.append(DataWarning(f"{absent:,} row(s) have no {by}, and were left out."))
    frames = {str(label): own for label, own in frame.groupby(column, sort=False, observed=True)}
    if not frames:
        raise DataError(f"Column {by!r} is empty.")
    if len(frames) < column.nunique():
        raise DataError(
            f"Column {by!r} holds the same label as a number and as text. Make it one or the other."
        )
    if not pd.api.types.is_numeric_dtype(column):
        cautions += map(DataWarning, label_cautions(by, list(frames)))
    for own in frames.values():  # what reading the file said is said once
        own.attrs.pop("warnings", None)
    return frames


def _by_sample(
    samples: dict[str, Sample], mandel: dict[str, pd.DataFrame], skipped: dict[str, str], by: str | None
) -> list[BvcWarning]:
    """Each caution once, with the samples that it is about."""
    labels: dict[tuple[type[BvcWarning], str], list[str]] = {}
    for label, sample in samples.items():
        outliers = flagged(mandel[label], "outlier", sample.laboratory) if label in mandel else []
        text = (
            f"At the 1% level, Mandel's statistics flag {listing(outliers)}. Nothing was left out; look for "
            "a cause."
        )
        for caution in distinct([*sample.cautions, *[DataWarning(text)] * bool(outliers)]):
            labels.setdefault((type(caution), str(caution)), []).append(label)
    cautions = [kind(f"{by} {listing(own)}: {text}" if by else text) for (kind, text), own in labels.items()]
    return [*(DataWarning(f"{by} {label} was skipped: {why}") for label, why in skipped.items()), *cautions]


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
    terms = sample.model._outline()["terms"]
    few = [f"{term['name']} ({term['levels']})" for term in terms if term["levels"] < FEW_LEVELS]
    text = (
        f"There are few levels of {listing(few)}. The standards' chi-square interval of a sum with such a "
        "source is often too narrow, so rely on the posterior's upper limit."
    )
    return [text] if few else []


def _lines(
    first: Sample, samples: dict[str, Sample], by: str | None, laboratory: str | None
) -> tuple[tuple[str, str], ...]:
    lines = [line for line in first.model._description() if by is None or line[0] in ("Model", "File")]
    lines = [line for line in lines if line[0] != "Fixed"]
    lines += [("Samples", f"{len(samples):,}, by {by}: {listing(samples)}")] if by else []
    sites = (
        f"the levels of {laboratory}"
        if laboratory
        else "no factor is named as one, so the total is within-laboratory"
    )
    return (
        *lines,
        ("Laboratories", sites),
        *answers.sampling_lines(sample.post for sample in samples.values()),
    )
