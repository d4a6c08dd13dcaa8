"""The plots and the report with slopes, unequal residuals and several traits."""

import base64
import html
import re

import dask.dataframe
import numpy as np
import pytest
from dense_structures import layout
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from structure_cases import CASES, case_data, case_model

import bvc
from bvc import plots
from bvc._support.display import known_digits

pytestmark = pytest.mark.filterwarnings("ignore::bvc.BvcWarning")


@pytest.fixture(scope="module")
def post():
    return case_model("sleepstudy").sample(seed=1, draws=500)


def curves(axis):
    """x, the population's line and the level's."""
    return axis.lines[0].get_xdata(), axis.lines[0].get_ydata(), axis.lines[1].get_ydata()


def test_lines_equal_lme4s():
    peer, data = CASES["sleepstudy"]["reml"], case_data("sleepstudy")
    axes = {axis.get_title(): axis for axis in plots.lines(case_model("sleepstudy").fit(), ax=Figure())}
    assert len(axes) == 18
    assert len({axis.get_ylim() for axis in axes.values()}) == 1
    for subject, effect in peer["blups"]["subject"].items():
        days, population, own = curves(axes[subject])
        assert_allclose(population, peer["fixed"]["Intercept"][0] + peer["fixed"]["days"][0] * days)
        assert_allclose(own - population, effect + peer["blups"]["days|subject"][subject] * days, atol=0.01)
        rows = data[data["subject"].astype(str) == subject]
        assert_allclose(axes[subject].collections[0].get_offsets(), rows[["days", "reaction"]])


@pytest.mark.parametrize(
    ("shape", "x", "group", "trait", "effects"),
    [
        ("nested_slopes", "x", "a:b", None, ["a", "x|a", "a:b", "x|a:b"]),
        ("nested_slopes", "x", "a", None, ["a", "x|a"]),
        ("crossed_slopes", "z", "b", None, ["b", "z|b"]),
        ("two_traits_slope", "x", "a", "y2", ["y2|a", "y2:x|a"]),
        ("factor_slopes", "f", "a", None, ["f[L0]|a", "f[L1]|a", "f[L2]|a"]),
    ],
)
def test_lines_pass_through_the_dense_fitted_values(shape, x, group, trait, effects):
    dense = layout(shape, 2, counts=(2, 4))
    fit = dense.model().fit()
    values = dense.vector(fit.estimates())
    Py = dense.P(values) @ dense.y
    fixed = dense.y - dense.V(values) @ Py
    # The effects named are whole blocks of G, so their BLUP is their part of V times Py.
    names = {name for block in dense.blocks if block[-1, -1] in effects for name in block.ravel()}
    own = fixed + sum(values[dense.names.index(name)] * dense.patterns[name] for name in names) @ Py
    rows = dense.data.iloc[dense.row]
    labels = rows[group.split(":")].agg(":".join, axis=1).to_numpy()
    along = (rows[x].str[1:] if x == "f" else rows[x]).to_numpy(float)
    levels = list(dict.fromkeys(labels))[:3]
    for axis, level in zip(
        plots.lines(fit, x, group, levels=levels, trait=trait, ax=Figure()), levels, strict=True
    ):
        used = (labels == level) & (dense.trait == dense.trait.max())
        vertices, *found = curves(axis)
        degree = len(vertices) - 1 if x == "f" else 1
        expected = [
            np.polyval(np.polyfit(along[used], each[used], degree), vertices) for each in (fixed, own)
        ]
        assert_allclose(found, expected, atol=1e-6)


def test_a_polynomial_with_an_offset_is_drawn_against_its_column():
    data = case_data("sleepstudy").assign(known=lambda rows: 3.0 * rows["days"])
    fit = bvc.Model("reaction ~ poly(days, 2) + offset(known) + (1|subject)", data).fit()
    days, population, _ = curves(plots.lines(fit, levels=308, ax=Figure())[0])
    assert_allclose(days, range(10), atol=1e-10)
    # On balanced data the fixed part is that of least squares.
    assert_allclose(population, np.polyval(np.polyfit(data["days"], data["reaction"], 2), days))


def test_a_posteriors_line_has_the_band_of_its_draws():
    post = case_model("sleepstudy").sample(seed=1, draws=200, effects=True)
    draws = post.idata["posterior"]
    intercept, slope = (
        (draws["beta"].sel(coef=coef) + draws[f"u_{name}"].sel({f"{name}_level": "337"})).to_numpy()
        for coef, name in (("Intercept", "subject"), ("days", "days0x7Csubject"))
    )
    (axis,) = plots.lines(post, levels=["337"], level=0.8, ax=Figure())
    lower, median, upper = np.quantile(intercept + 9 * slope, [0.1, 0.5, 0.9])
    band = axis.collections[1].get_paths()[0].vertices
    assert curves(axis)[2][-1] == pytest.approx(median)
    assert_allclose(np.unique(band[band[:, 0] == 9, 1]), [lower, upper])


def test_without_kept_draws_a_line_is_at_the_posterior_means(monkeypatch):
    monkeypatch.setattr("bvc._bayes.draws.records._MOST_NUMBERS", 100)
    post = case_model("sleepstudy").sample(seed=1, draws=200)
    (axis,) = plots.lines(post, levels=["337"], ax=Figure())
    intercept, slope = (
        post.fixed_effects()["mean"].to_numpy() + post.random_effects().xs("337", level=1)["mean"]
    )
    assert_allclose(curves(axis)[2], intercept + slope * np.arange(10))
    assert len(axis.collections) == 1


def test_of_many_levels_the_lines_show_a_spread_with_both_ends():
    figure, data = Figure(), case_data("early_singular")
    shown = [int(axis.get_title()) for axis in plots.lines(case_model("early_singular").fit(), ax=figure)]
    means = data.groupby("id")["cog"].mean()
    assert means[shown].is_monotonic_increasing
    assert (means[shown[0]], means[shown[-1]]) == (means.min(), means.max())
    assert figure.legends[0].get_title().get_text() == "24 of 103 levels"


def test_a_correlations_density_also_from_a_saved_file(post, tmp_path):
    post.save(tmp_path / "post.nc")
    loaded, draws = bvc.load(tmp_path / "post.nc"), post.draws("correlation", "Intercept,days|subject")
    (axis,) = plots.densities(loaded, "correlation", ax=Figure())
    x, y = axis.lines[0].get_data()
    assert axis.get_xlim() == (-1, 1)
    assert y.sum() * (x[1] - x[0]) == pytest.approx(1, abs=0.002)
    assert y[x < -0.2].sum() * (x[1] - x[0]) == pytest.approx(np.mean(draws < -0.2), abs=0.02)
    intercept, residual = (post.draws("variance", name) for name in ("subject", "residual"))
    bar = plots.shares(loaded, ax=Figure(), at={"days": 0}).patches[0]
    assert bar.get_width() == pytest.approx(100 * np.median(intercept / (intercept + residual)))
    assert len(plots.effects(loaded, "days|subject", ax=Figure()).get_yticks()) == 18
    with pytest.raises(bvc.MethodError, match="needs the model"):
        plots.lines(loaded)


@pytest.mark.parametrize("shape", ["slope_weights_by", "known_slope", "two_traits_weights"])
def test_residuals_are_divided_by_their_rows_sds(shape):
    dense = layout(shape, 3)
    fit = dense.model().fit()
    values, is_last = dense.vector(fit.estimates()), dense.trait == dense.trait.max()
    R = dense.V(values * [name.endswith("residual") for name in dense.names])
    expected = (R @ dense.P(values) @ dense.y / np.sqrt(R.diagonal()))[is_last]
    axes = plots.residuals(fit, Figure(), trait="y2" if len(dense.traits) > 1 else None)
    assert_allclose(axes[1].collections[0].get_offsets()[:, 1], np.sort(expected), atol=1e-6)


def test_the_chart_of_a_trait_with_gaps_and_an_offset():
    data = layout("two_traits", 1).data
    data.loc[data["a"] == "L1", "y2"] = np.nan
    model = bvc.Model("cbind(y1, y2) ~ offset(z) + (1|a) + (1|b)", data)
    axis, has = plots.variability(model, "a", Figure(), trait="y2"), data.dropna(subset="y2")
    points, means = (each.get_offsets() for each in axis.collections[:2])
    assert_allclose(points[:, 1], has["y2"] - has["z"])
    assert_allclose(points[:, 0].round(), has["a"].rank(method="dense") - 1)
    assert_allclose(means[:, 1], (has["y2"] - has["z"]).groupby(has["a"]).mean())
    assert axis.get_ylabel() == "y2 less z"
    bars = plots.variability(model, ax=Figure(), trait="y2").collections[2].get_segments()
    assert_allclose([bar[0, 1] for bar in bars], means[:, 1])


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda post: plots.lines(post, "day"), "Did you mean 'days'"),
        (lambda post: plots.lines(post, group="subjects"), "Did you mean 'subject'"),
        (lambda post: plots.lines(post, levels=[1]), "Unknown level of subject"),
        (lambda post: plots.lines(post, levels=[]), "levels is empty"),
        (lambda post: plots.lines(post, trait="y"), "Unknown trait"),
        (lambda _: plots.lines(case_model("bcg")), "not a Model"),
        (lambda _: plots.lines(case_model("bcg_regression").fit()), "varies within the levels of trial"),
        (lambda _: plots.residuals(case_model("bcg").fit(), trait="yi"), "several traits"),
        (lambda _: plots.densities(case_model("bcg").sample(draws=50), "correlation"), "has no correlation"),
        (lambda _: plots.effects(layout("factor_slopes", 1).model().sample(draws=50), "a"), "Name one of"),
    ],
)
def test_a_plot_that_does_not_apply_says_why(post, draw, message):
    with pytest.raises(bvc.BvcError, match=message):
        draw(post)


def report_of(model, folder, **settings):
    """Its text, and that of its pictures."""
    page = bvc.report(model, folder / "r.html", **{"seed": 1, "draws": 300} | settings).read_text()
    pictures = [base64.b64decode(data).decode() for data in re.findall(r'svg\+xml;base64,([^"]*)', page)]
    assert "<script" not in page + "".join(pictures)
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", page)).split()), pictures


def missing_from(text, *parts):
    return [part for part in parts if part not in text]


def test_the_report_of_slopes_and_residual_groups(tmp_path):
    data = case_data("orthodont_variance_by_group").rename(columns={"age": "<script>"})
    model = bvc.Model("distance ~ `<script>` + (`<script>`|subject)", data, residual_by="sex")
    text, pictures = report_of(model, tmp_path, at={"<script>": 8})
    table = model.sample(seed=1, draws=300).summary(at={"<script>": 8})[["estimate", "mcse_estimate"]]
    correlation, slope = table.loc["correlation"].iloc[0], table.loc["sd"].iloc[1]
    assert not missing_from(
        text,
        f"is about {known_digits(*correlation)} (",
        f"differs between levels of subject, with a standard deviation of about {known_digits(*slope)} (",
        f"It runs from about {known_digits(*table.loc['sd', 'sex[Female]|residual'])} (",
        f"Source Share, % subject {known_digits(*100 * table.loc['share', 'subject'])} ",
        "for rows with <script> = 8",
        "LKJ(eta=0.5)",
        "residual_by sex",
    )
    assert sum("This subject" in picture for picture in pictures) == 1
    assert sum(">Correlation<" in picture for picture in pictures) == 3


def test_the_report_gives_i_squared_over_all_groupings(tmp_path):
    peer = CASES["konstantopoulos"]["reml"]["heterogeneity"]["i2"]
    text, _ = report_of(case_model("konstantopoulos"), tmp_path)
    assert float(re.search(r"I², all sources together (\S+)", text)[1]) == pytest.approx(100 * peer, abs=0.6)
    assert not missing_from(text, "I² is about 95%", "of typical precision", "known_variance vi")


def test_the_report_of_traits_from_partitions(tmp_path):
    data = case_data("gcsemv_missing_trait").iloc[:300]
    model = bvc.Model("cbind(written, course) ~ (1|school)", dask.dataframe.from_pandas(data, 2))
    text, _ = report_of(model, tmp_path)
    assert not missing_from(
        text,
        "Variance components of written and course",
        "of the total variance of course",
        "In the residual, the correlation of written and course",
        "high in one tend to be high in the other",
        "no residual plots",
    )
    for trait in ("written", "course"):
        sd = float(re.search(rf"values of {trait} have a standard deviation of about (\S+)", text)[1])
        assert sd == pytest.approx(data[trait].std(), rel=0.2)


def test_an_outlier_is_judged_by_its_own_rows_sd():
    from bvc._report.words import outlier_sentences
    from bvc._studies.plain_figures import far_rows

    rng = np.random.default_rng(0)
    data = {"lab": np.repeat(["fine", "rough"], 100), "y": rng.normal(0, np.repeat([0.1, 10], 100))}
    data["y"][0] = 1.25
    fit = bvc.Model("y ~ lab", data, residual_by="lab").fit()
    (sentence,) = outlier_sentences(far_rows(fit))
    assert sentence.startswith("1 value(s) lie far from the fit; the furthest is 1.25,")
