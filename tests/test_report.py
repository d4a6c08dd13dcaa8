"""The plots and the HTML report."""

import base64
import re
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from references import table, usual_model

import bvc
from bvc import plots
from bvc._support.display import known_digits

HOSTILE = "<script>alert(1)</script> $x^$ {{7*7}}"


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def model():
    return usual_model("blood_ph")


@pytest.fixture(scope="module")
def post(model):
    return model.sample(seed=1, draws=500)


def test_the_report_holds_the_results_and_treats_labels_as_text(tmp_path):
    data = table("blood_ph").rename(columns={"dam": HOSTILE})
    data[HOSTILE] = "$\\frac<img src=x>$" + data[HOSTILE].astype(str)
    data.loc[[0, 50], "ph"] = np.nan, 7.94
    model = bvc.Model(f"ph ~ (1|`{HOSTILE}`/sire)", data)
    page = Page(bvc.report(model, tmp_path / "r.html", seed=5, draws=500, title="<b>Lab</b>").read_text())
    assert not page.tags & {"script", "link", "iframe", "b"}
    assert all(link.startswith("data:") for link in page.links)
    assert sum(link.startswith("data:image/svg") for link in page.links) == 10
    assert not any(
        b"<script" in base64.b64decode(link.split(",")[1]) for link in page.links if "image/" in link
    )
    sd = model.sample(seed=5, draws=500).summary().loc["sd", "total"]
    expected = [
        HOSTILE,
        "<b>Lab</b>",
        "Dropped 1 of 160",
        "seed 5",
        "Neutral()",
        f"bvc {bvc.__version__}",
        "henderson3",
    ]
    expected += [
        known_digits(sd["estimate"], sd["mcse_estimate"]),
        f"{100 * sd['estimate'] / data['ph'].mean():.2f}",
        f"{model.anova()['F'].iloc[0]:#.4g}",
        "Half-t prior (df 3)",
        "the furthest is 7.94",
    ]
    assert [part for part in expected if part not in page.text] == []


def test_the_hash_follows_the_data_and_not_their_order():
    from bvc._design.description import fingerprint

    data = table("blood_ph")
    variants = [
        data,
        data.sample(frac=1, random_state=0),
        data.assign(ph=data["ph"] + (data.index == 9) * 1e-9),
    ]
    same, shuffled, changed = (fingerprint(bvc.Model("ph ~ (1|dam/sire)", each)._design) for each in variants)
    assert same == shuffled != changed
    assert re.fullmatch("[0-9a-f]{64}", same)


@pytest.mark.slow
def test_a_report_from_cell_means(tmp_path):
    text = bvc.report(
        usual_model("tablet_hardness_cells"), tmp_path / "r.html", seed=1, draws=300
    ).read_text()
    assert "no residual plots" in text
    assert "exactly zero" in text


def test_plots_show_the_numbers(model, post):
    shares = plots.shares(post, ax=Figure())
    assert_allclose(
        [bar.get_width() for bar in shares.patches], 100 * post.summary().loc["share", "estimate"]
    )
    effects = plots.effects(post, "dam", ax=Figure())
    expected = post.random_effects("dam")["estimate"].sort_values(ascending=False)
    assert [label.get_text() for label in effects.get_yticklabels()] == list(expected.index)
    x, y = plots.densities(post, "share", "residual", ax=Figure())[0].lines[0].get_data()
    inside = post.probability("share", "residual", above=0.6, below=0.8)
    assert y[(x > 0.6) & (x < 0.8)].sum() * (x[1] - x[0]) == pytest.approx(inside, abs=0.03)
    points, means = (
        each.get_offsets()[:, 1] for each in plots.variability(model, ax=Figure()).collections[:2]
    )
    assert_allclose(points, table("blood_ph")["ph"])
    assert_allclose(means, table("blood_ph").groupby(["dam", "sire"])["ph"].mean())
    assert_allclose(
        plots.traces(post, "variance", ax=Figure())[0].lines[1].get_ydata(), post.draws("variance", "dam")[1]
    )
    residuals = plots.residuals(model.fit(), ax=Figure())[1].collections[0].get_offsets()[:, 1]
    assert_allclose(residuals, np.sort(model.fit().residuals()["residual"]))


def test_plots_return_ordinary_axes_and_take_the_users(post):
    assert isinstance(plots.shares(post), Axes)
    _, axes = pyplot.subplots(1, 3)
    assert list(plots.densities(post, ax=axes)) == list(axes)
    assert len(plots.densities(post, lambda v: v["dam"] / v["total"])) == 1
    with pytest.raises(bvc.BvcError, match="needs 3 axes"):
        plots.traces(post, ax=axes[0])
    pyplot.close("all")


def test_every_result_has_a_readable_and_escaped_display():
    model = bvc.Model(f"`yield` ~ (1|`{HOSTILE}`)", table("dyestuff").rename(columns={"batch": HOSTILE}))
    results = [model, model.fit(), model.sample(seed=1), model.interval("sd", HOSTILE), model.test(HOSTILE)]
    results += [bvc.compare(model, ["reml"], seed=1), bvc.sensitivity(model, "box-tiao", seed=1)]
    for result in results:
        assert max(map(len, repr(result).splitlines())) <= 80
        page = Page(result._repr_html_())
        assert "script" not in page.tags
        assert HOSTILE in page.text
