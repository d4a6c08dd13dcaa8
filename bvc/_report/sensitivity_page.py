"""The report of `bvc.sensitivity`."""

from __future__ import annotations

import os

from bvc._report.priors import PriorSection
from bvc._report.templates import as_download, filled, model_lines, versions_and_time
from bvc._structures.families.registry import scale_lines
from bvc._studies.prior_sensitivity import Sensitivity
from bvc._support.display import at_lines
from bvc._support.errors import muted
from bvc._support.files import check_writable, write_file
from bvc._support.wording import priors_in_words
from bvc.priors import FromStudy


def write_sensitivity(result: Sensitivity, path: str | os.PathLike[str], title: str | None) -> None:
    """Write the page, unless that would replace the model's data."""
    inquiry, facts = result._inquiry, result._inquiry.model._facts
    check_writable(path, facts.input_files, "report")
    priors = [choice.prior for choice in result._runs.choices.values()]
    earlier = dict.fromkeys(each.model._facts.fingerprint() for each in priors if isinstance(each, FromStudy))
    with muted():
        section = PriorSection(result)
        responses = " and ".join(facts.quantities.traits or [facts.response_name])
        context = {
            "title": title or f"Sensitivity to the prior in the analysis of {responses}",
            "formula": inquiry.model.formula,
            "section": section,
            "warnings": [section.in_words(caution) for caution in result._other_warnings()],
            "description": [
                *facts.description()[1:],
                *at_lines(inquiry.at),
                *scale_lines(facts.quantities.link, [inquiry.scale]),
            ],
            "csv": as_download(result.answers if len(result.answers) else result.table),
            "reproduction": [
                *model_lines(inquiry.model),
                ("Baseline", priors_in_words(section.post.prior)),
                ("Sampler", section.sampler),
                ("Data (SHA-256)", facts.fingerprint()),
                *(("Earlier study (SHA-256)", fingerprint) for fingerprint in earlier),
                *versions_and_time(),
            ],
        }
        page = filled("sensitivity.html.j2", context)
    write_file(path, page.encode(errors="replace"))
