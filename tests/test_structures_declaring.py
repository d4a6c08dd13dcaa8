"""Declaring slopes, unequal residuals, offsets and several traits: bad input, invariance, cells and Dask."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dense_structures import layout
from scipy import stats
from structure_cases import CASES, case_data, case_model

import bvc
from bvc._design.rows import coding

SLEEP, GROWTH = case_data("sleepstudy"), "reaction ~ days + (days|subject)"
ORTHODONT, HAM = case_data("orthodont_variance_by_group"), case_data("ham")
MARKS, TRIALS = case_data("gcsemv_missing_trait"), case_data("bcg")
INTERCEPTS = "reaction ~ days + (1|subject)"


def first_row(data, column, value):
    return data.assign(**{column: np.where(data.index == 0, value, data.get(column, 1.0))})


BAD = {
    "constant factor": (
        "distance ~ (sex|subject)",
        ORTHODONT,
        {},
        r"constant within every level of subject.*\(0 \+ sex\|\|subject\)",
    ),
    "constant covariate": (
        "reaction ~ (w|subject)",
        SLEEP.eval("w = subject / 7"),
        {},
        "w is constant within every level.*fixed part",
    ),
    "no level has both": (
        "distance ~ (0 + sex|subject)",
        ORTHODONT,
        {},
        r"cannot identify the correlation sex\[Female\],sex\[Male\]\|subject.*Write \|\|",
    ),
    "no row has both": (
        "cbind(written, course) ~ (1|school)",
        MARKS.assign(course=MARKS["course"].where(MARKS["written"].isna())),
        {},
        "no row has both traits",
    ),
    "too few levels": (
        "liking ~ product + (0 + product|consumer)",
        HAM.query("consumer < 4"),
        {},
        r"more than its 3 levels can bear.*at least 5 levels. Write \|\|",
    ),
    "too few rows": (
        GROWTH,
        SLEEP.query("days < 2"),
        {},
        "cannot tell apart.*residual.*add repeated readings",
    ),
    "absorbed slope": (
        "reaction ~ C(subject) + C(subject):days + (0 + days|subject)",
        SLEEP,
        {},
        r"days\|subject is absorbed",
    ),
    "collinear slopes": (
        "reaction ~ (days + w|subject)",
        SLEEP.eval("w = 2 * days + 1"),
        {},
        "w is zero in every row, or is a combination",
    ),
    "intercept twice": (f"{GROWTH} + (1|subject)", SLEEP, {}, r"gives subject twice.*0 \+"),
    "zero weight": (
        INTERCEPTS,
        first_row(SLEEP, "n", 0),
        {"weights": "n"},
        r"weight must be positive.*index 0 \(0\). Correct or remove",
    ),
    "negative weight": (
        INTERCEPTS,
        first_row(SLEEP, "n", -2),
        {"weights": "n"},
        r"weight must be positive.*\(-2\)",
    ),
    "infinite weight": (
        INTERCEPTS,
        first_row(SLEEP, "n", np.inf),
        {"weights": "n"},
        "n is infinite.*Correct or remove",
    ),
    "zero variance": (
        "yi ~ (1|trial)",
        first_row(TRIALS, "vi", 0),
        {"known_variance": "vi"},
        "known variance must be positive",
    ),
    "negative variance": (
        "yi ~ (1|trial)",
        first_row(TRIALS, "vi", -1),
        {"known_variance": "vi"},
        "known variance must be positive",
    ),
    "infinite variance": (
        "yi ~ (1|trial)",
        first_row(TRIALS, "vi", np.inf),
        {"known_variance": "vi"},
        "vi is infinite",
    ),
    "values for a name": (INTERCEPTS, SLEEP, {"weights": SLEEP["days"]}, "name of one column, not a Series"),
    "known and weights": (
        "yi ~ (1|trial)",
        TRIALS,
        {"known_variance": "vi", "weights": "ablat"},
        "cannot go with weights",
    ),
    "lone row": (
        INTERCEPTS,
        SLEEP.assign(lab=np.where(SLEEP.index, "A", "B")),
        {"residual_by": "lab"},
        "only one row at B. Pool",
    ),
    "copied trait": (
        "cbind(written, w) ~ (1|school)",
        MARKS.eval("w = 1 - written / 3"),
        {},
        "written, w are copies.*Remove one",
    ),
    "summed traits": (
        "cbind(written, course, w) ~ (1|school)",
        MARKS.eval("w = written + course"),
        {},
        "written, course, w are copies",
    ),
    "repeated trait": ("cbind(written, written) ~ (1|school)", MARKS, {}, "same trait twice"),
    "successes of ten": ("cbind(liking, 10 - liking) ~ (1|consumer)", HAM, {}, "copies.*binomial"),
    "traits by group": (
        "cbind(written, course) ~ (1|school)",
        MARKS,
        {"residual_by": "gender"},
        "one trait at a time",
    ),
    "restricted": (GROWTH, SLEEP, {"restricted": True}, "restricted=True does not work with random slopes"),
}


@pytest.mark.parametrize("name", BAD)
def test_bad_input_is_refused_with_its_cause_and_remedy(name):
    formula, data, arguments, message = BAD[name]
    with pytest.raises(bvc.BvcError, match=message):
        bvc.Model(formula, data, **arguments)


def test_a_residual_group_whose_rows_tie_has_no_likelihood():
    data = SLEEP.assign(lab=np.where(SLEEP.index < 2, "B", "A"))
    data.loc[:1, "reaction"] = 250.0
    with pytest.warns(bvc.DataWarning, match="tie exactly"):
        model = bvc.Model("reaction ~ (1|subject)", data, residual_by="lab")
    with pytest.raises(bvc.DataError, match=r"lab\[B\]\|residual tie exactly.*Pool.*InverseGamma"):
        model.fit()
    assert (model.fit("minque1").summary()["interval"] == "none").all()


def test_a_missing_weight_drops_its_row_and_is_counted():
    data = case_data("ratpup_weights")
    with pytest.warns(bvc.DataWarning, match=rf"Dropped 1 of {len(data)} rows with a missing value \(n: 1\)"):
        model = bvc.Model("weight ~ (1|litter)", first_row(data, "n", np.nan), weights="n")
    assert model.fit().loglik == pytest.approx(
        bvc.Model("weight ~ (1|litter)", data[1:], weights="n").fit().loglik
    )


def test_traits_that_are_nearly_copies_draw_a_warning_whose_remedy_works():
    data = MARKS.dropna().eval("w = written + course / 1000")
    with pytest.warns(bvc.DataWarning, match=r"written, w are nearly copies.*I\(b - a\)"):
        bvc.Model("cbind(written, w) ~ (1|school)", data)
    fit = bvc.Model("cbind(written, I(w - written)) ~ (1|school)", data).fit()
    expected = bvc.Model("cbind(written, course) ~ (1|school)", data).fit().estimates()["correlation"]
    assert fit.estimates()["correlation"].to_list() == pytest.approx(expected.to_list()) and not fit.warnings


def test_two_columns_of_counts_are_refused():
    data = HAM.assign(failures=np.random.default_rng(0).poisson(4, len(HAM)))
    with pytest.raises(bvc.DataError, match=r"two normal traits.*binomial"):
        bvc.Model("cbind(liking, failures) ~ (1|consumer)", data)
    assert not bvc.Model("cbind(liking, I(failures / 3)) ~ (1|consumer)", data).warnings


@pytest.mark.parametrize(
    ("at", "message"),
    [({"day": 1}, "Did you mean 'days'"), ({"days": "x"}, "one finite number"), (5, "takes a mapping")],
)
def test_bad_values_for_at(at, message):
    with pytest.raises(bvc.BvcError, match=message):
        case_model("sleepstudy").fit().estimates(at=at)


@pytest.mark.parametrize(("origin", "unit"), [(2000, 1), (1.7e9, 86_400), (0, 1e-6), (-40, -3)])
@pytest.mark.parametrize(
    ("name", "x", "group"), [("sleepstudy", "days", "subject"), ("early_singular", "tos", "id")]
)
def test_the_origin_and_the_unit_of_a_slope_change_no_conclusion(name, x, group, origin, unit):
    data, formula = case_data(name), CASES[name]["formula"]
    model, moved = case_model(name), bvc.Model(formula, data.assign(**{x: origin + unit * data[x]}))
    fit, other = model.fit(), moved.fit()
    assert list(map(type, other.warnings)) == list(map(type, fit.warnings))
    columns, slope = ["estimate", "lower", "upper", "se"], ("variance", f"{x}|{group}")
    expected, found = fit.summary(at={x: 1})[columns], other.summary(at={x: origin + unit})[columns]
    assert list(map(type, other.warnings)) == list(map(type, fit.warnings))
    same = [
        ("variance", "residual"),
        ("variance", "total"),
        ("share", group),
        ("icc", group),
        ("ratio", group),
    ]
    pd.testing.assert_frame_equal(found.loc[same], expected.loc[same], rtol=1e-3)
    assert (found.loc[slope] * unit**2).to_list() == pytest.approx(expected.loc[slope].to_list(), rel=1e-3)
    assert found["estimate"].between(found["lower"], found["upper"]).all()
    assert other.estimates()["share"].to_list() == pytest.approx(fit.estimates()["share"].to_list(), rel=1e-6)
    pd.testing.assert_frame_equal(other.residuals(), fit.residuals(), atol=1e-5)
    assert moved.fit("ml").loglik == pytest.approx(CASES[name]["ml"]["loglik"], abs=1e-6)
    assert moved.fit("minque1").components["residual"] == pytest.approx(
        model.fit("minque1").components["residual"]
    )
    simpler, expected = bvc.Model(formula.replace(f"({x}|", "(1|"), data), model.test(slope[1])
    for found in (moved.test(slope[1]), moved.test_against(simpler)):
        assert (found.statistic, found.p) == pytest.approx((expected.statistic, expected.p), rel=1e-5, abs=0)


def test_means_with_weights_agree_with_their_rows():
    # Means say nothing of the spread within a cell. Scaled to what they imply, that spread adds nothing.
    rows = layout("nested_slopes", 2, counts=(1, 6)).data
    rows["x"] = rows.groupby(["a", "b"])["x"].transform("mean")
    means = rows.groupby(["a", "b"], as_index=False).agg(y=("y", "mean"), x=("x", "first"), n=("y", "size"))
    centres = rows.groupby(["a", "b"])["y"].transform("mean")
    for formula in ("y ~ x + (1|a)", "y ~ x + (x|a)"):
        fit = bvc.Model(formula, means, weights="n").fit()
        spread = ((rows["y"] - centres) ** 2).sum() / (len(rows) - len(means))
        scaled = rows.assign(y=centres + (rows["y"] - centres) * np.sqrt(fit.components["residual"] / spread))
        expected = bvc.Model(formula, scaled).fit()
        pd.testing.assert_series_equal(fit.components, expected.components, rtol=1e-5)
        pd.testing.assert_frame_equal(fit.fixed_effects(), expected.fixed_effects(), rtol=1e-5)
        blups = (each.random_effects()[["estimate", "se"]] for each in (fit, expected))
        pd.testing.assert_frame_equal(*blups, atol=1e-5)  # the limits know the residual's df, which differ
        cells = bvc.Model.from_cells(formula, means, within_ss=spread * (len(rows) - len(means))).fit()
        assert cells.loglik == pytest.approx(bvc.Model(formula, rows).fit().loglik)


def test_equal_weights_only_rescale_the_residual():
    fit, expected = bvc.Model(GROWTH, SLEEP.assign(n=4), weights="n").fit(), CASES["sleepstudy"]["reml"]
    assert fit.loglik == pytest.approx(expected["loglik"])
    assert (fit.components / [1, 1, 4]).to_dict() == pytest.approx(expected["variance"], rel=1e-4)


@pytest.mark.parametrize("method", ["reml", "henderson3", "minque1"])
def test_an_offset_is_taken_from_the_response(method):
    data = SLEEP.eval("z = days ** 2 + subject / 10")
    random = "(1|subject)" if method == "henderson3" else "(days|subject)"
    model = bvc.Model(f"reaction ~ days + offset(z) + {random}", data)
    net = bvc.Model(f"reaction ~ days + {random}", data.eval("reaction = reaction - z"))
    fit, expected = model.fit(method), net.fit(method)
    pd.testing.assert_series_equal(fit.estimates(), expected.estimates())
    pd.testing.assert_frame_equal(fit.fixed_effects(), expected.fixed_effects())
    assert fit.residuals()["fitted"].to_numpy() == pytest.approx(expected.residuals()["fitted"] + data["z"])
    variances = fit.components if method == "henderson3" else fit.estimates()
    assert (model.simulate(variances, seed=1) - net.simulate(variances, seed=1)).to_numpy() == pytest.approx(
        data["z"]
    )


def test_an_offset_is_a_coefficient_held_at_one():
    data = SLEEP.eval("z = 10 * days")
    model, held = bvc.Model(GROWTH, data), bvc.Model("reaction ~ offset(z) + (days|subject)", data)
    expected = 2 * (CASES["sleepstudy"]["ml"]["loglik"] - held.fit("ml").loglik)
    with pytest.warns(bvc.EstimateWarning, match="only 17 degrees of freedom"):
        assert model.test_against(held, based_on="ml").statistic == pytest.approx(expected, abs=1e-5)
    slopes = SLEEP.groupby("subject").apply(lambda own: np.polyfit(own["days"], own["reaction"], 1)[0])
    assert model.test_against(held).p == pytest.approx(stats.ttest_1samp(slopes, 10).pvalue, rel=1e-4)


@pytest.mark.parametrize(
    "shape",
    [
        "crossed_slopes",
        "factor_slopes",
        "slope_weights_by",
        "known_slope",
        "two_traits_slope",
        "two_traits_weights",
    ],
)
def test_dask_gives_the_dense_likelihood(shape):
    dense = layout(shape, 2)
    data = dense.data.assign(**{trait: dense.data[trait] + dense.data["z"] ** 2 for trait in dense.traits})
    frame = dd.from_pandas(data.sort_values("x", ignore_index=True), 10)
    fit = bvc.Model(f"{dense.formula} + offset(I(z^2))", frame, **dense.arguments).fit()
    assert fit.loglik == pytest.approx(dense.loglik(fit.estimates()), abs=1e-8)
    expected = dense.model().fit()
    pd.testing.assert_series_equal(fit.estimates(), expected.estimates(), atol=1e-6)
    pd.testing.assert_frame_equal(fit.random_effects(), expected.random_effects(), atol=1e-6)


def test_the_cells_of_several_traits():
    found = case_model("gcsemv_missing_trait").cells()
    expected = MARKS.groupby(["school", "gender"])["course"].agg(["count", "mean", "std"]).query("count > 0")
    assert found.loc["course"].to_numpy() == pytest.approx(expected.to_numpy(), nan_ok=True)


@pytest.mark.parametrize(
    "fixed",
    [
        "f * g",
        "0 + f",
        "0 + f + g + f:g",
        "x * f",
        "f:x",
        "0 + g:poly(x, 2) + f",
        "f * b * x",
        "f:g",
        "f / g",
    ],
)
def test_dense_and_sparse_codings_give_the_same_coefficients(fixed, monkeypatch):
    data = layout("slope", 1, levels=(20, 20)).data
    found = bvc.Model(f"y ~ {fixed} + (1|a)", data).fit().fixed_effects()
    monkeypatch.setattr(coding, "_DENSE_UP_TO", 0)
    pd.testing.assert_frame_equal(found, bvc.Model(f"y ~ {fixed} + (1|a)", data).fit().fixed_effects())
