"""The report of a gauge, precision, generalizability or heritability study, or of the six ICCs."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterable
from typing import Any

import numpy as np

from bvc._bayes.results.posterior import Posterior
from bvc._report.pictures import picture_of
from bvc._report.priors import PriorSection
from bvc._report.templates import as_download, filled, versions_and_time
from bvc._studies.answers import COLUMNS, Exhibit, Study, three_decimals
from bvc._studies.intraclass import Intraclass
from bvc._studies.prior_sensitivity import Inquiry, sensitivity_of
from bvc._support.errors import muted
from bvc._support.files import check_writable, write_file
from bvc._support.wording import priors_in_words

_FOR_THE_END = ("Prior", "Seed")
# The cost of a check grows with the model's terms. Of many samples, those that have so many in all get one.
_MOST_TERMS = 20
_FORMS = (
    "One-way forms ignore who rated. Agreement counts the raters' own levels as error, and consistency does "
    "not. A single form is for one rating, and an average form for the mean of several."
)


def write_study(study: Study | Intraclass, path: str | os.PathLike[str], title: str | None) -> None:
    """Write the page, unless that would replace the study's data."""
    models = [model for model, _ in study._sources] if isinstance(study, Study) else []
    check_writable(path, [file for model in models for file in model._facts.input_files], "report")
    with muted():
        parts = _of_study(study) if isinstance(study, Study) else _of_correlations(study)
        sections = _prior_sections(study)
        context = parts | {
            "title": title or parts["title"],
            "level": f"{100 * study.level:g}%",
            "warnings": [*study.warnings, *_sampling_warnings(sections)],
            "description": [line for line in parts["description"] if line[0] not in _FOR_THE_END],
            "exhibits": [(each, [picture_of(each.draw)] if each.draw else []) for each in parts["exhibits"]],
            "sections": sections,
            "in_full": min(sections, key=lambda each: (not each.has_conflict, each.is_sound), default=None),
            "unchecked": [
                label for label in study._inquiries if label not in {each.label for each in sections}
            ],
            "csv": as_download(study.table),
            "reproduction": [*parts["reproduction"], *versions_and_time()],
        }
        page = filled("study.html.j2", context)
    write_file(path, page.encode(errors="replace"))


def _of_study(study: Study) -> dict[str, Any]:
    models, posteriors = zip(*study._sources, strict=True)
    return {
        "title": study._title,
        "sentences": study._sentences,
        "description": study._lines,
        "exhibits": study._exhibits(),
        "reproduction": [
            ("Formula", models[0].formula),
            *_sampling_lines(posteriors),
            *(("Data (SHA-256)", model._facts.fingerprint()) for model in models),
        ],
    }


def _of_correlations(study: Intraclass) -> dict[str, Any]:
    lines, (table,), _ = study._parts()
    singles = study.table.assign(**three_decimals(study.table[COLUMNS]))[study.table["estimate"].notna()]
    singles = singles[~singles.index.str.endswith("k")]
    sentence = "{form} ({description}) is {estimate} ({lower} to {upper}) by ANOVA"
    sentence += ", and {posterior} ({posterior_lower} to {posterior_upper}) in the posterior" * bool(
        study.posteriors
    )
    rows = sorted(study._ratings.dropna().to_csv(header=False, index=False).splitlines())
    return {
        "title": "Intraclass correlations",
        "sentences": [f"{sentence}.".format(form=form, **row) for form, row in singles.iterrows()],
        "description": lines,
        "exhibits": [Exhibit("Shrout and Fleiss's six forms", table, note=_FORMS)],
        "reproduction": [
            *_sampling_lines(study.posteriors.values()),
            ("Data (SHA-256)", hashlib.sha256("\n".join(rows).encode(errors="replace")).hexdigest()),
        ],
    }


def _sampling_lines(posteriors: Iterable[Posterior | None]) -> list[tuple[str, str]]:
    lines = dict.fromkeys(line for post in posteriors if post for line in post._sampling_lines())
    return sorted(((heading, priors_in_words(text)) for heading, text in lines), key=lambda line: line[0])


def _prior_sections(study: Study | Intraclass) -> list[PriorSection]:
    """Of too many samples, those whose answers are the most open."""
    inquiries = study._inquiries
    terms = max((len(each.model._facts.quantities.terms) for each in inquiries.values()), default=1)
    most = max(_MOST_TERMS // max(terms, 1), 1)
    if len(inquiries) <= most:
        return [PriorSection(result, label) for label, result in study._sensitivities.items()]
    nearest = sorted(inquiries, key=lambda label: _margin(inquiries[label]))[:most]
    return [PriorSection(sensitivity_of(inquiries[label]), label) for label in inquiries if label in nearest]


def _sampling_warnings(sections: list[PriorSection]) -> list[str]:
    """Those about the chains of the other priors. The study has the baseline's."""
    return [
        f"{section.label}: " * bool(section.label) + section.in_words(caution)
        for section in sections
        for caution in section.result.warnings
        if caution not in section.post.warnings
    ]


def _margin(inquiry: Inquiry) -> float:
    """How near the baseline's probabilities come to the threshold, in log odds. A value has none."""
    assert inquiry.posterior
    events = [name for name, question in inquiry.questions.items() if question.has_bounds]
    chances = np.clip([inquiry.outcomes(name, inquiry.posterior).mean() for name in events], 1e-5, 1 - 1e-5)
    odds = chances / (1 - chances) * (1 - inquiry.threshold) / inquiry.threshold
    return float(np.abs(np.log(odds)).min(initial=np.inf))
