"""The report on the priors: alone, and as a section of the other reports."""

import base64
import re

import pandas as pd
import pytest
from references import table, usual_model
from test_report import HOSTILE, Page

import bvc
from bvc._quantities.question_words import Vocabulary
from bvc._quantities.questions import read_questions
from bvc._report import study_page
from bvc._report.priors import chance
from bvc._support.file_kinds import kind_of

PYTHON = re.compile(r"\bnan\b|\binf\b|\bNone\b|[A-Z]\w+\(|\w=\w|bvc\.[a-z]|sqrt|\{'")
CV = "100 * sqrt(total) / mean"


def written(result, tmp_path, **options):
    return bvc.report(result, tmp_path / "r.html", **options).read_text()


def prose(html):
    """What a reader sees, but for the questions as they were typed."""
    return " ".join(
        Page(re.sub("<code>.*?</code>", "", html.partition("<body>")[2]).replace("<", " <")).text.split()
    )


def verdict_of(html):
    return prose("<body>" + re.search(r'<div class="verdict.*?</div>', html, re.DOTALL)[0])


def test_the_verdict_comes_first_and_all_its_grounds_follow(tmp_path):
    ask = {"passes": f"{CV} < 6", "spread": "sqrt(batch)"}
    result = bvc.sensitivity(usual_model("dyestuff"), ask=ask, prior={"batch": "sd-below:60"}, seed=1)
    html = written(result, tmp_path)
    text = prose(html)
    parts = [
        "The answer to “passes” and “spread” depends on the prior",
        "The SD of batch is below 60 with probability 95%.",
        "shows no conflict with the data",
        "Is it true that the total CV in percent is below 6?",
        "The REML estimate, which needs no prior, is 4.25",  # 100 * sqrt(1764.05 + 2451.25) / 1527.5
        "Tipping points",
        "What is the SD of batch?",
        "How it was computed",
        "seed 1",
    ]
    places = [text.find(part) for part in parts]
    assert min(places) > 0 and places == sorted(places), places
    assert not PYTHON.findall(text)
    assert html.count("data:image/svg") == 4  # the prior, a curve for each question, and the densities
    with open(tmp_path / "r.html", "rb") as file:
        assert kind_of(file) == "report"
    written(result, tmp_path)  # so it may be replaced


@pytest.mark.parametrize(
    ("limit", "outcome"), [(50, "shown, at"), (5, "not shown, at"), (1, "shown to be false, at under 0.1%")]
)
def test_priors_that_agree_are_not_taken_for_a_favourable_answer(limit, outcome, tmp_path):
    html = written(bvc.sensitivity(usual_model("dyestuff"), ask=f"{CV} < {limit}", seed=1), tmp_path)
    assert verdict_of(html).startswith("No answer changes under the 7 priors that were tried.")
    under_all = "Shown under each" if limit == 50 else "Not shown under any"
    assert f"{under_all} prior: “the total CV in percent is below {limit}”" in verdict_of(html)
    assert f"is below {limit} {outcome}" in prose(html) and not PYTHON.findall(prose(html))


def test_a_conflict_leads_the_verdict(tmp_path):
    model = bvc.Model("reaction ~ days + (1|subject)", table("sleepstudy"))
    with pytest.warns(bvc.BvcWarning, match="conflicts"):
        result = bvc.sensitivity(model, fixed_prior={"days": "normal:0,0.5"}, seed=1, draws=500)
    html = written(result, tmp_path)
    assert verdict_of(html).startswith("The stated prior on the coefficient of days conflicts with the data.")
    assert "verdict doubtful" in html and not PYTHON.findall(prose(html))
    # REML's slope is 10.47.
    assert re.search(r"Coefficient of days 2\.\d+ \(.*?\) baseline without its .*? 10\.[45]", prose(html))


def test_names_stay_text(tmp_path):
    model = bvc.Model(f"`yield` ~ (1|`{HOSTILE}`)", table("dyestuff").rename(columns={"batch": HOSTILE}))
    priors = {"<i>ours": {HOSTILE: "sd-below:60"}, "<u>$x^$": "half-t"}
    ask = {"<s>": f"sqrt(`{HOSTILE}`) < 80", "<q>": lambda values: values["residual"] < 5000}
    page = Page(written(bvc.sensitivity(model, priors, ask=ask, seed=1, draws=300), tmp_path, title="<em>"))
    assert not page.tags & {"script", "i", "u", "s", "q", "em"}
    assert all(name in page.text for name in (HOSTILE, *priors, *ask, "<em>"))
    assert not any(
        b"<script" in base64.b64decode(link.split(",")[1]) for link in page.links if "image/" in link
    )


def test_a_result_brings_its_own_settings(tmp_path):
    result = bvc.sensitivity(usual_model("dyestuff"), "half-t", seed=1, draws=100)
    with pytest.raises(bvc.BvcError, match="only path and title"):
        written(result, tmp_path, ask="total < 5")


def test_an_earlier_study_is_put_in_words_and_hashed(tmp_path):
    data = table("dyestuff")
    old, new = (bvc.Model("`yield` ~ (1|batch)", part) for part in (data.iloc[:15], data.iloc[15:]))
    result = bvc.sensitivity(new, prior=bvc.priors.FromStudy(old, 0.5), seed=1, draws=300)
    text = prose(written(result, tmp_path))
    assert "The earlier study has 15 rows" in text and old._facts.fingerprint() in text
    assert not PYTHON.findall(text)


@pytest.mark.parametrize(
    ("question", "words"),
    [
        ("days >= 5", "the coefficient of days is at least 5"),
        (
            "2 < sqrt(subject + residual) < 1500",
            "the SD of subject and residual together is between 2 and 1,500",
        ),
        (
            "subject / (subject + residual)",
            "the variance of subject divided by (the variance of subject plus the residual variance)",
        ),
        (
            "sqrt(days|subject) > coef(days)",
            "the SD of days|subject minus the coefficient of days is above 0",
        ),
        ("correlation(Intercept,days|subject) < 0", "the correlation of Intercept,days|subject is below 0"),
        ("10 * sqrt(total) / mean", "(10 times the total SD) divided by the mean"),
        ("sqrt(Intercept)", "the square root of the intercept"),
    ],
)
def test_a_question_in_words(question, words):
    vocabulary = Vocabulary(usual_model("sleepstudy")._facts.quantities, ["Intercept", "days"])
    assert vocabulary.question(read_questions(question)[question]) == words


@pytest.mark.parametrize(
    ("probability", "error", "text"),
    [
        (0.8312, 0.002, "83%"),
        (0.94, 0.005, "94%"),
        (0.9931, 0.0002, "99.3%"),
        (0.997, 0.001, "over 99%"),
        (1.0, 0.0, "over 99.9%"),
    ],
)
def test_a_probability_has_its_known_digits_and_is_never_certain(probability, error, text):
    assert chance(probability, error) == text


def test_a_models_report_answers_questions(tmp_path):
    html = written(usual_model("dyestuff"), tmp_path, ask={"passes": f"{CV} < 50"}, seed=1, draws=300)
    assert "Shown under each prior: “passes”" in prose(html).partition("Warnings")[0]
    assert not PYTHON.findall(prose(html).partition("Reproducing")[0])


@pytest.mark.parametrize("posterior", [True, False])
def test_the_report_of_intraclass_correlations(posterior, tmp_path):
    result = bvc.icc(table("shrout_fleiss"), "target", "judge", "rating", posterior=posterior, seed=1)
    text = prose(written(result, tmp_path))
    assert "ICC3 (consistency, single) is 0.715 (0.342 to 0.946)" in text  # Shrout and Fleiss have .71
    assert ("ICC2 (agreement, single) reaches 0.75" in text) == posterior
    with open(tmp_path / "r.html", "rb") as file:
        assert kind_of(file) == "report"


def test_of_many_samples_those_nearest_their_claim_are_checked(tmp_path, monkeypatch):
    monkeypatch.setattr(study_page, "_MOST_TERMS", 1)
    data = table("dyestuff")
    scaled = [
        data.assign(y=factor * data["yield"], sample=name)
        for name, factor in (("A", 0.1), ("B", 1), ("C", 10))
    ]
    study = bvc.precision(
        "y ~ batch", pd.concat(scaled), by="sample", claims={"total": 100}, seed=1, draws=500
    )
    text = prose(written(study, tmp_path))
    assert "covers only 1 of the 3" in text and "The priors were not checked for A, C." in text
    assert "Prior sensitivity: B" in text
