"""Intervals and tests with slopes, unequal residuals and several traits, and the test between two models."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dense import assert_rate
from dense_structures import DenseStructure, layout, small_and_rough
from references import table
from scipy import optimize, stats
from structure_cases import CASES, case_data, case_model

import bvc
from bvc._classical.hypotheses.by_name import TESTS
from bvc._classical.intervals.by_name import INTERVALS
from bvc._classical.methods import METHODS
from bvc._design.simulation import resimulate

RISE = stats.chi2.ppf(0.95, 1)


def assert_profile(dense, row, method="reml", starts=1):
    """At each limit the dense profile has fallen by the quantile; at the end of the range, by no more."""
    model, function = dense.model(), dense.quantity(*row)
    found, fit = model.interval(*row, "profile", based_on=method), model.fit(method)
    assert not found.warnings
    for limit in (found.lower, found.upper):
        value = {0: 1e-7, 1: 1 - 1e-6, -1: 1e-6 - 1}.get(limit, limit)
        near, rng = dense.vector(fit.estimates()), np.random.default_rng(0)
        rise = 2 * (fit.loglik - dense.profile(function, value, near, rng, method == "reml", starts))
        if row[0] == "correlation" and value != limit and rise > RISE:  # beside a variance of 0 it is free
            block = next(block for block in dense.blocks if row[1] in block)
            zeros = [dense.quantity("variance", block[k, k]) for k in np.argwhere(block == row[1])[0]]
            rise = 2 * (
                fit.loglik - max(dense.profile(each, 1e-7, near, rng, method == "reml") for each in zeros)
            )
        assert rise < RISE if value != limit else rise == pytest.approx(RISE, abs=0.01), (row, limit)


@pytest.mark.parametrize(
    ("shape", "quantity", "component", "method"),
    [
        ("slope", "variance", "a", "reml"),
        ("slope", "sd", "x|a", "ml"),
        ("slope", "correlation", "Intercept,x|a", "reml"),
        ("slope", "covariance", "Intercept,x|a", "reml"),
        ("slope", "share", "a", "reml"),
        ("uncorrelated", "ratio", "a", "reml"),
        ("nested_slopes", "icc", "a:b", "reml"),
        ("factor_slopes", "correlation", "f[L0],f[L2]|a", "ml"),
        ("residual_by", "sd", "f[L1]|residual", "reml"),
        ("weights", "variance", "total", "reml"),
        ("known_nested", "share", "row", "reml"),
        ("known_slope", "variance", "total", "reml"),
        ("two_traits", "correlation", "y1,y2|residual", "reml"),
        ("two_traits", "share", "y2|a", "reml"),
    ],
)
def test_profile_limits_are_on_the_dense_profile(shape, quantity, component, method):
    assert_profile(layout(shape, 2, counts=(1, 2)), (quantity, component), method)


@pytest.mark.slow
@pytest.mark.parametrize(
    "shape", ["slope", "factor_contrasts", "slope_weights_by", "known_slope", "two_traits"]
)
def test_every_profile_limit_of_a_small_layout(shape):
    dense = layout(shape, 12, levels=(5, 7), keep=0.6)
    for row in dense.model().fit().estimates().index:
        if row[0] not in ("sd", "icc"):
            assert_profile(dense, row, starts=2)


@pytest.mark.parametrize(
    ("shape", "seed", "row"), [("slope", 1, ("share", "a")), ("factor_contrasts", 25, ("variance", "total"))]
)
def test_a_profile_with_two_ridges_follows_the_higher(shape, seed, row):
    assert_profile(small_and_rough(shape, seed), row, starts=4)


def test_a_faint_matrix_has_two_ridges_even_with_many_levels():
    dense = layout("slope", 64, levels=(20, 24), keep=0.5, counts=(1, 2))
    dense.data = dense.with_response(np.random.default_rng(64).normal(size=dense.n))
    model, total = dense.model(), dense.quantity("variance", "total")
    upper = model.interval("variance", "total", "profile").upper
    # The total can grow through the residual, or through lines that cross in the middle of the data.
    ridges = [
        optimize.minimize(
            lambda roots: -dense.loglik(dense.from_roots(roots)[0]),
            start,
            method="SLSQP",
            constraints={"type": "eq", "fun": lambda roots: total(dense.from_roots(roots)[0]) - upper},
        )
        for start in ([0.05, 0.2, 0.05, 1.1], [1.2, -0.45, 0.02, 1.0])
    ]
    rises = [2 * (model.fit().loglik + ridge.fun) for ridge in ridges]
    assert rises[0] > RISE + 0.1 and rises[1] == pytest.approx(RISE, abs=0.01)


def test_the_profile_of_sleepstudy_is_lme4s():
    # confint(lmer(Reaction ~ Days + (Days | Subject), sleepstudy), method = "profile"), lme4 1.1-31
    model = case_model("sleepstudy")
    for row, expected in {
        ("sd", "subject"): (14.38147, 37.71599),
        ("correlation", "Intercept,days|subject"): (-0.48150, 0.68499),
        ("sd", "days|subject"): (3.80116, 8.75339),
        ("sd", "residual"): (22.89827, 28.85800),
    }.items():
        found = model.interval(*row, "profile", based_on="ml")
        assert (found.lower, found.upper) == pytest.approx(expected, rel=1e-3)


def test_a_residual_variance_can_be_zero_if_it_has_no_rows_of_its_own():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"a": range(40), "n": rng.integers(1, 20, 40)})
    data["y"] = rng.normal(size=40) * data["n"] ** 0.2  # the heavier rows vary more, not less
    dense = DenseStructure(data, "1", [("1", "|", "a")], {"weights": "n"})
    model = dense.model()
    with pytest.warns(bvc.BoundaryWarning, match="variance of residual at exactly zero"):
        fit = model.fit()
    assert fit.components.to_list() == [pytest.approx(data["y"].var(), rel=1e-5), 0]
    assert fit.loglik == pytest.approx(dense.loglik(fit.estimates()), abs=1e-8)
    ratio = fit.summary().loc["ratio", "a"]
    assert (ratio["estimate"], ratio["upper"], ratio["note"]) == (np.inf, np.inf, "on the boundary")
    at_limit = dense.profile(dense.quantity("ratio", "a"), ratio["lower"], np.ones(2), rng)
    assert 2 * (fit.loglik - at_limit) == pytest.approx(RISE, abs=0.01)
    assert_profile(dense, ("variance", "residual"))
    with pytest.raises(bvc.MethodError, match="on the boundary"):
        model.interval("ratio", "a", "large_sample")


def test_a_total_never_falls_below_its_known_part():
    model = bvc.Model("yi ~ (1|trial)", case_data("bcg").eval("vi = 20 * vi"), known_variance="vi")
    found = model.interval("variance", "total", "profile")
    typical = CASES["bcg"]["reml"]["heterogeneity"]["typical_sampling_variance"]
    assert found.lower == pytest.approx(20 * typical) and not found.warnings


@pytest.mark.parametrize("name", [name for name in CASES if name not in ("carrots", "egsingle")])
def test_every_row_of_a_summary_has_an_interval_about_its_estimate(name):
    fit = case_model(name).fit()
    earlier, summary = fit.warnings, fit.summary()
    assert summary["estimate"].between(summary["lower"], summary["upper"]).all()
    assert (summary["lower"] < summary["upper"]).all()
    assert ((summary["se"] > 0) == (summary["note"] != "on the boundary")).all()
    assert fit.warnings == earlier


@pytest.mark.parametrize(
    ("formula", "arguments"), [("y ~ x", {"weights": "n"}), ("y ~ 0 + g", {"residual_by": "g"})]
)
def test_a_model_needs_no_random_term(formula, arguments):
    data = layout("weights", 1).data
    summary = bvc.Model(formula, data, **arguments).fit().summary()
    squares = np.polyfit(data["x"], data["y"], 1, w=np.sqrt(data["n"]), full=True)[1]
    expected = squares / (len(data) - 2) if "weights" in arguments else data.groupby("g")["y"].var()
    assert summary.loc["variance", "estimate"].drop("total").to_list() == pytest.approx(list(expected))
    assert summary.loc[("share", "residual"), ["lower", "upper"]].to_list() == pytest.approx([1, 1])


@pytest.mark.parametrize("name", ["sleepstudy", "slope_residual_by", "known_nested", "two_traits"])
def test_standard_errors_and_large_sample_limits_follow_the_delta_method(name):
    if name == "sleepstudy":
        data = case_data(name).set_axis(["y", "x", "a"], axis=1)
        dense = DenseStructure(data, "1 + x", [("1 + x", "|", "a")])
    else:
        dense = layout(name, 2, levels=(12, 12))
    model = dense.model()
    summary, values = model.fit().summary(), dense.vector(model.fit().estimates())
    covariance, steps = np.linalg.inv(dense.traces(dense.P(values)) / 2), np.diag(1e-6 * values)
    assert not summary["note"].any()
    for row, (estimate, error) in summary[["estimate", "se"]].iterrows():
        function = dense.quantity(*row)
        slopes = np.array([function(values + step) - function(values - step) for step in steps]) / (
            2e-6 * values
        )
        assert error == pytest.approx(np.sqrt(slopes @ covariance @ slopes), rel=1e-5)
        margin, found = stats.norm.ppf([0.025, 0.975]) * error, model.interval(*row, "large_sample")
        if row[0] == "correlation":
            expected = np.tanh(np.arctanh(estimate) + margin / (1 - estimate**2))
            assert [found.lower, found.upper] == pytest.approx(expected)
        elif row[0] != "sd":
            assert [found.raw_lower, found.raw_upper] == pytest.approx(estimate + margin)


def test_large_sample_theory_is_refused_on_the_boundary():
    with pytest.raises(bvc.MethodError, match=r"on the boundary.*Use profile"):
        case_model("early_singular").interval("correlation", "Intercept,tos|id", "large_sample")


@pytest.mark.parametrize("shape", ["slope_weights_by", "known_nested", "three_traits"])
def test_the_bootstraps_responses_give_unbiased_estimates_with_the_right_spread(shape):
    dense, rng = layout(shape, 3), np.random.default_rng(0)
    model, count = dense.model(), 150
    design = model._design
    errors = np.sqrt(np.diag(np.linalg.inv(dense.traces(dense.P(dense.truth)) / 2)))
    truth, scores = model._facts.variance_vector(dense.truth) / design.scale**2, []
    for _ in range(count):
        model._design = resimulate(design, truth, rng)
        found = dense.vector(model.fit("minque", prior=dense.truth).estimates())
        scores.append((found - dense.vector(dense.truth)) / errors)
    assert np.abs(np.mean(scores, axis=0)).max() < 4.5 / np.sqrt(count)
    squares = np.square(scores)
    assert (np.abs(squares.mean(axis=0) - 1) < 4.5 * squares.std(axis=0) / np.sqrt(count)).all()


def test_the_bootstrap_of_a_well_known_correlation_is_fishers_interval():
    data = case_data("gcsemv_missing_trait").dropna()
    model = bvc.Model("cbind(written, course) ~ 1", data)
    found = model.interval("correlation", "written,course|residual", "bootstrap", 0.8, replicates=200, seed=1)
    expected = stats.pearsonr(data["written"], data["course"]).confidence_interval(0.8)
    # The standard error of the 10% quantile of 200 draws is 0.12 SD, and the interval is 2.56 SD wide.
    assert (found.lower, found.upper) == pytest.approx(expected, abs=4.5 * 0.12 * np.ptp(expected) / 2.56)


@pytest.mark.parametrize("name", ["bcg", "bcg_regression"])
def test_a_meta_analysis_has_cochrans_test_and_metafors_interval(name):
    model, expected = case_model(name), CASES[name]["reml"]["heterogeneity"]
    test = model.test("trial")
    assert (test.statistic, *test.df, test.p) == pytest.approx(
        [expected[key] for key in ("q", "q_df", "q_p")], rel=1e-6, abs=0
    )
    assert test.exact
    limits, summary = (
        np.array(expected["tau2_interval_q_profile_95"]),
        model.fit().summary()[["lower", "upper"]],
    )
    assert summary.loc["variance", "trial"].to_numpy() == pytest.approx(limits, rel=1e-4)
    shares = limits / (limits + expected["typical_sampling_variance"])
    assert summary.loc["share", "trial"].to_numpy() == pytest.approx(shares, rel=1e-4)


def mixture(statistic, df):
    return (stats.chi2.sf(statistic, df) + (stats.chi2.sf(statistic, df - 1) if df > 1 else 0)) / 2


def dense_model(data, fixed, terms, arguments=None, traits=("y",)):
    return DenseStructure(
        data,
        fixed,
        [term.partition("||" if "||" in term else "|") for term in terms],
        arguments or {},
        traits,
    )


# The fuller and the simpler model, the degrees of freedom, and how many of those lie on the boundary.
PAIRS = {
    "a slope": (("1 + x", ["1 + x|a"]), ("1 + x", ["1|a"]), 2, 1),
    "a correlation": (("1 + x", ["1 + x|a"]), ("1 + x", ["1 + x||a"]), 1, 0),
    "a whole term": (("1 + x", ["1 + x|a", "1|b"]), ("1 + x", ["1|b"]), 3, 3),
    "compound symmetry": (("1 + f", ["0 + f|a"]), ("1 + f", ["1|a", "1|a:f"]), 4, 0),
    "equal effects": (("1 + g", ["0 + g|a"]), ("0 + g", ["1|a"]), 2, 1),
    "equal residuals": (("1", ["1|a"], {"residual_by": "f"}), ("1", ["1|a"]), 2, 0),
    "known residuals": (("1", ["1|a"], {"weights": "n"}), ("1", ["1|a"], {"known_variance": "v"}), 1, 0),
    "a level": (
        ("1", ["1|a", "1|a:b"], {"known_variance": "v"}),
        ("1", ["1|a"], {"known_variance": "v"}),
        1,
        1,
    ),
    "an intercept": (("1", ["1|a", "1|a:b"]), ("1", ["1|a"]), 1, 1),
    "two intercepts": (("1", ["1|a", "1|b"]), ("1", []), 2, 2),
    "a fixed factor": (("1 + x + f", ["1 + x|a"]), ("1 + x", ["1 + x|a"]), 2, 0),
    "fixed and random": (("1 + x", ["1 + x|a"]), ("1", ["1|a"]), 3, 1),
    "a genetic correlation": (("1", ["1|a"], {}, ("y", "z")), ("1", ["1||a"], {}, ("y", "z")), 1, 0),
}


# Bartlett's factors with 7 levels. A correlation has 1 + 1.5 / df. For compound symmetry, the Wishart matrix
# of order 3 adds 6.5 / df to the mean, and a single variance 1 / (3 df); the simpler model's come off.
SYMMETRY = 1 + (6.5 / 5 + (1 / 41 - 1 / 6 - 1 / 17 - 1 / 28) / 3) / 4
BARTLETT = {"a correlation": 1.25, "a genetic correlation": 1.25, "compound symmetry": SYMMETRY}


@pytest.mark.parametrize("name", PAIRS)
def test_the_likelihood_ratio_between_two_models(name):
    *declared, df, on_boundary = PAIRS[name]
    data, rng = (
        layout("nested_slopes", 7, levels=(7, 7), counts=(1, 2)).data.eval("v = 1 / n"),
        np.random.default_rng(0),
    )
    data["y"] += 2 * (data["g"] == "L0") * data["w"]
    fuller, simpler = (dense_model(data, *each) for each in declared)
    restricted = fuller.X.shape == simpler.X.shape
    simpler.X = fuller.X if restricted else simpler.X  # REML's constant depends on the coding
    statistic = 2 * (fuller.maximise(rng, restricted, 2)[0] - simpler.maximise(rng, restricted, 2)[0])
    p = mixture(statistic, df) if on_boundary else stats.chi2.sf(statistic / BARTLETT.get(name, 1), df)
    assert statistic > 1e-3
    for frame in (data, dd.from_pandas(data, 2)) if name != "known residuals" else (data,):
        first, second = (
            bvc.Model(each.formula, frame, read={"shared_labels": "a"}, **each.arguments)
            for each in (fuller, simpler)
        )
        found = first.test_against(second, based_on=None if restricted else "ml")
        assert (found.statistic, found.df, found.p) == (
            pytest.approx(statistic, abs=1e-5),
            (df,),
            pytest.approx(p, rel=1e-3, abs=0),
        )
        corrected = ", Bartlett-corrected" * (name in BARTLETT)
        assert found.method == f"likelihood_ratio ({'reml' if restricted else 'ml'}{corrected})"
        assert not found.exact and found.conservative == (on_boundary > 1)
        assert ("conservative" if on_boundary > 1 else "approximate") in repr(found)
        with pytest.raises(bvc.MethodError, match=r"not a special case.*other way round"):
            second.test_against(first)


def test_the_tests_of_sleepstudy_follow_from_lme4s_likelihoods():
    model, simpler = case_model("sleepstudy"), case_model("sleepstudy_uncorrelated")
    for method in ("reml", "ml"):
        expected = 2 * (
            CASES["sleepstudy"][method]["loglik"] - CASES["sleepstudy_uncorrelated"][method]["loglik"]
        )
        for found in (
            model.test_against(simpler, based_on=method),
            model.test("correlation(Intercept,days|subject)", based_on=method),
        ):
            assert (found.statistic, found.p) == pytest.approx(
                (expected, stats.chi2.sf(expected, 1)), rel=1e-4
            )


@pytest.mark.parametrize(
    ("shape", "component", "without", "df"),
    [
        ("slope", "x|a", ["1|a"], 2),
        ("slope", "a", ["0 + x|a"], 2),
        ("three_columns", "z|a", ["1 + x|a"], 3),
        ("uncorrelated", "x|a", ["1|a"], 1),
        ("known_nested", "a", ["1|row"], 1),
        ("two_traits", "y1,y2|a", ["1||a"], 1),
    ],
)
def test_the_default_test_is_the_likelihood_ratio(shape, component, without, df):
    dense, rng = layout(shape, 2, counts=(1, 2)), np.random.default_rng(0)
    null = dense_model(dense.data, dense.fixed, without, dense.arguments, dense.traits)
    statistic = 2 * (dense.maximise(rng, starts=2)[0] - null.maximise(rng, starts=2)[0])
    found = dense.model().test(component)
    bartlett = 1 + 1.5 / (dense.data["a"].nunique() - 1)
    p = stats.chi2.sf(statistic / bartlett, df) if "," in component else mixture(statistic, df)
    assert (found.method, found.df) == ("likelihood_ratio", (df,)) and statistic > 1e-3
    assert (found.statistic, found.p) == pytest.approx((statistic, p), rel=1e-3, abs=0)


@pytest.mark.slow
def test_the_mixture_holds_its_level_for_a_slope():
    dense, rng = layout("slope", 1, levels=(60, 60)), np.random.default_rng(0)
    noise = rng.multivariate_normal(np.zeros(dense.n), dense.V([1, 0, 0, 1]), 300, method="cholesky")
    p = np.array([dense.model(y).test("x|a").p for y in noise])
    assert_rate(p < 0.05, 0.05)
    assert_rate(p < 0.3, 0.3)


def test_a_restricted_model_is_tested_against_a_simpler_one():
    data = table("worker_efficiency")
    model = bvc.Model("efficiency ~ C(site) + (1|worker) + (1|site:worker)", data, restricted=True)
    simpler = bvc.Model("efficiency ~ C(site) + (1|worker)", data)
    expected = 2 * (model.fit().loglik - simpler.fit().loglik)
    assert model.test_against(simpler).statistic == pytest.approx(expected) and expected > 1


@pytest.mark.parametrize(
    ("formula", "change", "arguments", "message"),
    [
        ("y ~ x + (1|a)", lambda data: data[1:], {}, "must use the same rows"),
        ("y ~ x + (1|a)", lambda data: data.eval("y = y + z / 1000"), {}, "same response"),
        ("I(2 * y) ~ x + (1|a)", None, {}, "same response"),
        ("y ~ z + (1|a)", None, {}, "its fixed part"),
        ("y ~ x + (1|b)", None, {}, "give its b|the factor b"),
        ("y ~ x + (0 + z|a)", None, {}, r"give its z\|a"),
        ("y ~ x + (1|a)", None, {"weights": "n"}, "give its residual|same offsets and weights"),
        ("y ~ x + offset(z) + (1|a)", None, {}, "offset"),
        ("y ~ x + (x|a)", None, {}, "the same model"),
    ],
)
@pytest.mark.parametrize(
    "frame", [lambda data: data, lambda data: dd.from_pandas(data, 1)], ids=["rows", "dask"]
)
def test_models_that_are_not_nested_are_refused(formula, change, arguments, message, frame):
    data = layout("slope", 1).data
    other = bvc.Model(formula, frame(change(data) if change else data), **arguments)
    with pytest.raises(bvc.MethodError, match=message):
        bvc.Model("y ~ x + (x|a)", data).test_against(other)


def test_test_against_looks_at_the_values_and_not_at_the_names():
    data = layout("slope", 1).data
    model = bvc.Model("y ~ x + (x|a)", data)
    expected = model.test_against(bvc.Model("y ~ x + (1|a)", data))
    renamed = bvc.Model("y ~ t + (1|unit)", data.assign(t=2000 + 3 * data["x"], unit=data["a"] + "_"))
    assert model.test_against(renamed).statistic == pytest.approx(expected.statistic)
    with pytest.raises(bvc.MethodError, match="give its a"):
        model.test_against(bvc.Model("y ~ x + (1|a)", data.assign(a=data["b"])))
    # Independent effects about another origin are correlated about this one.
    with pytest.raises(bvc.MethodError, match="not a special case"):
        bvc.Model("y ~ x + (x||a) + (1|b)", data).test_against(
            bvc.Model("y ~ x + (x||a)", data.eval("x = x - 2"))
        )
    with pytest.raises(bvc.MethodError, match="based_on='ml'"):
        model.test_against(bvc.Model("y ~ 1 + (x|a)", data), based_on="reml")
    with pytest.raises(bvc.BvcError, match=r"takes a bvc\.Model"):
        model.test_against(model.fit())


@pytest.mark.parametrize("shape", ["slope", "residual_by", "weights", "known_nested", "two_traits"])
def test_a_method_that_does_not_apply_names_one_that_does(shape):
    dense = layout(shape, 1)
    model, name = dense.model(), dense.names[0]
    refusals = {
        "Use reml": [
            (model.anova,),
            *((model.fit, each) for each in METHODS if each not in ("reml", "ml") and "minque" not in each),
        ],
        "Use profile": [
            (model.interval, "sd", name, each)
            for each in INTERVALS
            if each not in ("profile", "bartlett_profile", "large_sample", "bootstrap")
        ],
        "Use likelihood_ratio": [(model.test, name, each) for each in TESTS if each != "likelihood_ratio"],
        r"Use fit\(\)": [(model.mean_estimates,), (model.icc_estimates,)],
        r"model\.simulate": [(model.power, name, dense.truth)],
        r"model\.test_against": [(model.test, each) for each in model.components[-1:] if each != "row"],
    }
    for term in dense.fixed.split(" + ")[1:]:
        assert model.test(term).method in ("wald_satterthwaite", "kenward_roger")
    for remedy, calls in refusals.items():
        for function, *arguments in calls:
            with pytest.raises(bvc.MethodError, match=remedy):
                function(*arguments)
