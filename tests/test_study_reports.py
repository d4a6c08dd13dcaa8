"""The reports of the four studies, and the wording that all reports share."""

import base64
import re
from pathlib import Path

import pandas as pd
import pytest
from references import table, usual_model
from test_report import HOSTILE, Page

import bvc
from bvc._cli.main import main
from bvc._support.wording import for_a_reader

GAUGE = Path(__file__).parent / "reference" / "files" / "gauge_aiag.csv"
CALL = re.compile(r"model\.\w|Model\b\.|\w\(\)|\w=[\w'\"]")


def hostile_data():
    data = pd.read_csv(GAUGE).assign(y=lambda own: own["y"] + 10)
    for name in ("Part", "Operator"):
        data[name] = "_$\\frac<img src=x>$" + "long" * 20 + data[name].astype(str)
    return data.rename(columns={"Operator": HOSTILE})


def hostile_model():
    return bvc.Model(f"y ~ (1|Part) + (1|`{HOSTILE}`) + (1|Part:`{HOSTILE}`)", hostile_data())


STUDIES = {
    "gauge": lambda **own: bvc.gauge(hostile_data(), operator=HOSTILE, limits=(None, 12), **own),
    "gauges": lambda **own: bvc.gauge(hostile_data(), operator=None, by=HOSTILE, **own),
    "precision": lambda **own: bvc.precision(
        f"y ~ `{HOSTILE}`", hostile_data(), by="Part", laboratory=HOSTILE, claims={"total": "3%"}, **own
    ),
    "generalizability": lambda **own: bvc.generalizability(
        hostile_model(), "Part", {"replicates": [1, 2], HOSTILE: [1, 2]}, **own
    ),
    "heritability": lambda **own: bvc.heritability(hostile_model(), "Part", **own),
}


@pytest.mark.parametrize("posterior", [True, False])
@pytest.mark.parametrize("name", STUDIES)
def test_a_report_holds_the_findings_and_treats_labels_as_text(name, posterior, tmp_path):
    study = STUDIES[name](**({"seed": 1, "draws": 100} if posterior else {"posterior": False}))
    page = Page(bvc.report(study, tmp_path / "r.html", title="<b>Lab</b>").read_text())
    assert not page.tags & {"script", "link", "iframe", "b"} and all(
        link.startswith("data:") for link in page.links
    )
    pictures = [base64.b64decode(link.split(",")[1]) for link in page.links if "image/" in link]
    assert pictures and not any(b"<script" in picture or b"<img" in picture for picture in pictures)
    assert all(text in page.text for text in (HOSTILE, "<b>Lab</b>", *study._sentences))
    assert ("seed 1" in page.text) == posterior
    assert not CALL.search(page.text.partition("</b>")[2].replace("src=x", "").partition("Summary")[2])
    assert "<script>" not in study._repr_html_() and max(map(len, repr(study).splitlines())) <= 80


def test_the_command_writes_a_report_but_not_over_the_data(tmp_path, capsys):
    (data := tmp_path / "gauge.csv").write_bytes(GAUGE.read_bytes())
    assert main(["gauge", str(data), "--no-posterior", "--report", str(tmp_path / "g.html")]) == 0
    assert "27.86" in (tmp_path / "g.html").read_text() and "27.86" in capsys.readouterr().out
    study = bvc.gauge(data, posterior=False)
    with pytest.raises(bvc.BvcError):
        bvc.report(study, data)
    assert data.read_bytes() == GAUGE.read_bytes()
    with pytest.raises(bvc.BvcError, match="only path and title"):
        bvc.report(study, tmp_path / "other.html", seed=1)


def test_a_models_report_allows_for_the_uncertain_mean_in_a_cv(tmp_path):
    model = bvc.Model("y ~ (1|Part)", pd.read_csv(GAUGE).assign(y=lambda own: own["y"] + 2.5))
    html = bvc.report(model, tmp_path / "r.html", seed=1, draws=5000).read_text()
    post = model.sample(seed=1, draws=5000)
    cv, at_a_known_mean = post.derive({"cv": "100 * sqrt(total) / mean", "naive": "100 * sqrt(total) / 2.5"})[
        "upper"
    ]
    cell = html.partition('<tr class="total">')[2].partition("</tr>")[0].rpartition("<td")[2]
    upper = float(re.search(r"to ([\d.]+)", cell)[1])
    assert abs(upper - cv) <= 5 < abs(upper - at_a_known_mean)


def test_a_models_report_merges_equal_methods_and_has_no_python(tmp_path):
    html = bvc.report(usual_model("dyestuff2"), tmp_path / "r.html", seed=1, draws=200).read_text()
    text = Page(html.partition("<body>")[2].partition("Reproducing")[0]).text
    assert html.count("<th>henderson1, henderson2, henderson3, unweighted_means") == 3
    assert "<th>henderson3</th>" not in html and "wrap: anywhere" not in html
    assert not CALL.search(text) and "Half-t prior (df 3)" in text
    unbalanced = bvc.Model("ph ~ (1|dam/sire)", table("blood_ph"))
    assert "<th>minque0</th>" in bvc.report(unbalanced, tmp_path / "r.html", seed=1, draws=200).read_text()


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("It needs the true mean. Use model.fit('bque', mean=...).", "It needs the true mean."),
        (
            'Rows were left out. If they are data, use summaries="keep". Row 5 is one.',
            "Rows were left out. Row 5 is one.",
        ),
        ("Hill(df=1, c=6.9) moves it. So does BoxTiao().", "Hill (df 1, c 6.9) moves it. So does Box-Tiao."),
        (
            "It is small. The test has p = 0.2, for days(date).",
            "It is small. The test has p = 0.2, for days(date).",
        ),
    ],
)
def test_advice_on_what_to_type_is_left_out(message, expected):
    assert for_a_reader(message) == expected
