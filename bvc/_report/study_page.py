"""The report of a gauge, precision, generalizability or heritability study."""

from __future__ import annotations

import os

from bvc._report.pictures import picture_of
from bvc._report.templates import as_download, filled, versions_and_time
from bvc._studies.answers import Study
from bvc._support.files import check_writable, write_file
from bvc._support.wording import priors_in_words

_FOR_THE_END = ("Prior", "Seed")


def write_study(study: Study, path: str | os.PathLike[str], title: str | None) -> None:
    """Write the page, unless that would replace the study's data."""
    models, posteriors = zip(*study._sources, strict=True)
    check_writable(path, [file for model in models for file in model._facts.input_files], "report")
    sampled = [line for post in posteriors if post for line in post._sampling_lines()]
    lines = [("Formula", models[0].formula), *sorted(dict.fromkeys(sampled), key=lambda line: line[0])]
    lines = [(heading, priors_in_words(text) if heading == "Prior" else text) for heading, text in lines]
    context = {
        "title": title or study._title,
        "sentences": study._sentences,
        "level": f"{100 * study.level:g}%",
        "warnings": study.warnings,
        "description": [line for line in study._lines if line[0] not in _FOR_THE_END],
        "exhibits": [
            (exhibit, [picture_of(exhibit.draw)] if exhibit.draw else []) for exhibit in study._exhibits()
        ],
        "csv": as_download(study.table),
        "reproduction": [
            *lines,
            *(("Data (SHA-256)", model._facts.fingerprint()) for model in models),
            *versions_and_time(),
        ],
    }
    write_file(path, filled("study.html.j2", context).encode(errors="replace"))
