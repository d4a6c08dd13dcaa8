"""The classical fit of binomial and Poisson responses, against glmer and the dense definitions."""

import numpy as np
import pandas as pd
import pytest
from dense_families import (
    CASES,
    ERRORS,
    LINKS,
    SHAPES,
    case_model,
    correlation_on_the_data,
    layout,
    values_in,
)
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import bvc
from bvc._structures.covariances import row_weights

RISE = stats.chi2.ppf(0.95, 1) / 2


def texts(result):
    return " ".join(map(str, result.warnings))


@pytest.mark.parametrize(
    ("name", "kind"), [("cbpp", "laplace"), ("cbpp", "agq25"), ("grouseticks", "laplace")]
)
def test_the_fit_is_glmers(name, kind):
    fit, peer = case_model(name).fit("ml", quadrature=25 if kind == "agq25" else 1), CASES[name][kind]
    assert fit.loglik == pytest.approx(peer["loglik"], abs=1e-5)
    assert fit.components.to_dict() == pytest.approx(peer["variance"], rel=2e-4)
    assert_allclose(fit.fixed_effects(), peer["fixed"], rtol=2e-4)
    for term, modes in peer["modes"].items():
        assert_allclose(
            fit.random_effects(term).loc[list(modes), "estimate"], list(modes.values()), atol=1e-5
        )
    assert not fit.warnings


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("shape", SHAPES)
def test_laplace_is_at_the_dense_maximum(shape, link):
    dense = layout(shape, link, seed=len(shape))
    fit = dense.model().fit("ml", quadrature=1)
    values, beta = values_in(fit), fit.fixed_effects()["estimate"].to_numpy()
    assert fit.loglik == pytest.approx(dense.laplace(values, beta), abs=1e-8)
    count = sum(len(names) for names, *_ in dense.terms)
    assert dense.best([*[0.7, 0.5, 0.1][:count], 0, 0])[2] < fit.loglik + 1e-7
    assert_allclose(
        fit.residuals()["fitted"] / (1 if link == "log" else dense.data["n"]),
        LINKS[link](dense.mode(values, beta)[1]),
        atol=1e-8,
    )


@pytest.mark.parametrize("shape", ["slope", "low_rank"])
def test_the_fit_is_the_same_without_the_optimisations(shape, each_optimisation, monkeypatch):
    monkeypatch.setattr(row_weights, "_MOST_PAIRS", 0)
    dense = layout(shape, "probit", levels=20)
    fit = dense.model().fit("ml", quadrature=1)
    assert fit.loglik == pytest.approx(
        dense.laplace(values_in(fit), fit.fixed_effects()["estimate"]), abs=1e-8
    )
    assert "converge" not in texts(fit)


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("shape", ["one", "lone_slope"])
@pytest.mark.parametrize("nodes", [None, 60])
def test_quadrature_maximises_the_true_likelihood(shape, link, nodes):
    dense = layout(shape, link, seed=2, levels=25)
    fit = dense.model().fit("ml", quadrature=nodes)
    point = np.append(fit.components, fit.fixed_effects()["estimate"])

    def height(own):
        return dense.quadrature(own[0], own[1:])

    assert fit.loglik == pytest.approx(height(point), abs=1e-6)
    steps = 1e-3 * np.eye(3)
    assert_allclose([height(point + step) - height(point - step) for step in steps], 0, atol=1e-6)
    curvature = [
        [
            height(point + a + b) - height(point + a - b) - height(point - a + b) + height(point - a - b)
            for a in steps
        ]
        for b in steps
    ]
    errors = np.sqrt(np.linalg.inv(-np.array(curvature) / 4e-6).diagonal())
    assert_allclose([*fit.standard_errors(), *fit.fixed_effects()["se"]], errors, rtol=2e-3)


def test_few_nodes_are_maximised_too_and_say_when_they_are_too_few():
    dense = layout("one", "logit", levels=40, rows=60)
    dense.data["y"] = dense.data["n"] * (dense.data["g"].str[-1] < "5") * (dense.data.index % 9 > 0)
    model = dense.model()
    assert "Leave quadrature out" in texts(model.fit("ml", quadrature=2))
    assert "converge" not in texts(model.fit("ml", quadrature=2))


@pytest.mark.parametrize("shape", ["one", "slope", "pedigree", "low_rank"])
def test_prediction_errors_are_those_of_the_weighted_equations(shape):
    dense = layout(shape, "log", seed=3)
    fit = dense.model().fit("ml", quadrature=1)
    values, beta = values_in(fit), fit.fixed_effects()["estimate"].to_numpy()
    weights, (_, columns, K) = dense.working(dense.mode(values, beta)[1])[1], dense.terms[0]
    G, Z, X = np.kron(dense.matrices(values)[0], K), np.hstack(columns), dense.X
    inverse = np.linalg.inv(Z @ G @ Z.T + np.diag(1 / weights))
    P = inverse - inverse @ X @ np.linalg.solve(X.T @ inverse @ X, X.T @ inverse)
    found = fit.random_effects()
    found = found[found.index.get_level_values("level").str.startswith("i")]
    assert_allclose(found["se"], np.sqrt((G - G @ Z.T @ P @ Z @ G).diagonal()), rtol=1e-6)


def quantity_of(dense, quantity, name, scale):
    """From the definitions, as a function of the variances by name and of beta."""
    x, offset = dense.data["x"].to_numpy(), dense.data["o"].to_numpy()

    def value(values, beta):
        if quantity in ("variance", "covariance"):
            return values[name]
        if quantity == "correlation":
            return values[name] / np.sqrt(values["g"] * values["x|g"])
        own = values["g"] + 2 * x * values.get("Intercept,x|g", 0) + x**2 * values.get("x|g", 0)
        total, fixed = own + values.get("h", 0), dense.X @ beta + offset
        if scale == "response":
            return correlation_on_the_data(dense.link, fixed, own, total - own)
        residual = (
            ERRORS[dense.link].var()
            if dense.link in ERRORS
            else np.log1p(1 / np.exp(fixed + total / 2).mean())
        )
        return own.mean() / (residual if quantity == "ratio" else total.mean() + residual)

    return value


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("shape", ["crossed", "slope"])
@pytest.mark.parametrize("scale", ["latent", "response"])
def test_the_icc_is_its_definition(shape, link, scale):
    dense = layout(shape, link, seed=4)
    fit = dense.model().fit("ml")
    expected = quantity_of(dense, "icc", "g", scale)(
        values_in(fit), fit.fixed_effects()["estimate"].to_numpy()
    )
    found = fit.estimates(scale=scale)
    assert found["icc", "g"] == pytest.approx(expected, rel=2e-5)
    assert found["share"].sum() == pytest.approx(1)
    assert found.attrs["scale"] == fit.summary(scale=scale).attrs["scale"] == scale


def test_on_the_scale_of_the_data_a_nested_share_is_what_its_level_adds():
    fit = case_model("grouseticks").fit("ml")
    found = fit.estimates(scale="response")
    assert found["share", "brood"] == pytest.approx(found["icc", "brood"] - found["icc", "location"])
    means = fit.residuals()["fitted"] / np.exp(
        sum(
            fit.random_effects(name)["estimate"].loc[labels.astype(str)].to_numpy()
            for name, labels in pd.read_csv(
                f"{__file__.rpartition('/')[0]}/reference/families/grouseticks.csv"
            )[list(fit.components.index)].items()
        )
    )
    shared = fit.components[["brood", "location"]].sum()
    expected = correlation_on_the_data("log", np.log(means), shared, fit.components["index"])
    assert found["icc", "brood"] == pytest.approx(expected, rel=1e-6)


def test_at_sets_the_fixed_part_too_on_the_scale_of_the_data():
    dense = layout("slope", "logit", seed=4)
    fit = dense.model().fit("ml")
    values, beta = values_in(fit), fit.fixed_effects()["estimate"].to_numpy()
    dense.data["x"] = 2.0
    for scale in ("latent", "response"):
        expected = quantity_of(dense, "icc", "g", scale)(values, beta)
        assert fit.estimates(at={"x": 2}, scale=scale)["icc", "g"] == pytest.approx(expected, rel=2e-5)
    herds = case_model("cbpp").fit("ml")
    eta = herds.fixed_effects()["estimate"][["Intercept", "period[T.p4]"]].sum()
    expected = correlation_on_the_data("logit", [eta], herds.components["herd"], 0)
    assert herds.estimates(at={"period": "p4"}, scale="response")["icc", "herd"] == pytest.approx(
        expected, rel=2e-5
    )


@pytest.mark.parametrize(
    ("shape", "link", "quantity", "name", "scale"),
    [
        ("crossed", "logit", "variance", "g", "latent"),
        ("crossed", "log", "icc", "g", "latent"),
        ("slope", "probit", "icc", "g", "latent"),
        ("slope", "log", "covariance", "Intercept,x|g", "latent"),
        ("slope", "log", "correlation", "Intercept,x|g", "latent"),
        pytest.param("crossed", "log", "icc", "g", "response", marks=pytest.mark.slow),
    ],
)
def test_at_a_profile_limit_the_dense_likelihood_has_fallen_by_the_quantile(
    shape, link, quantity, name, scale
):
    dense = layout(shape, link, seed=5, levels=16, rows=40 if scale == "response" else 130)
    model, value = dense.model(), quantity_of(dense, quantity, name, scale)
    fit, found = model.fit("ml", quadrature=1), model.interval(quantity, name, scale=scale, quadrature=1)
    start = [0.8, 0.5, 0.1][: len(values_in(fit)) - 1] + fit.fixed_effects()["estimate"].tolist()
    assert found.lower < found.estimate < found.upper and found.scale == scale
    for limit in (limit for limit in (found.lower, found.upper) if limit not in (-1, 0, 1)):
        best = optimize.minimize(
            lambda point: -dense.laplace(dense.values_of(point[:-2]), point[-2:]),
            start,
            method="SLSQP",
            constraints={
                "type": "eq",
                "fun": lambda p, limit=limit: value(dense.values_of(p[:-2]), p[-2:]) - limit,
            },
            options={"ftol": 1e-9},
        )
        assert fit.loglik + best.fun == pytest.approx(RISE, abs=1e-3)


@pytest.mark.parametrize(
    ("seed", "quantity", "name"), [(1, "variance", "x|g"), (1, "ratio", "g"), (3, "ratio", "g")]
)
def test_with_five_levels_an_upper_limit_is_the_farthest_of_several(seed, quantity, name):
    """The contour has long arms here, and a search can end in the wrong one or run out of it."""
    dense = layout("slope", "log", seed=seed, levels=5, rows=60)
    model, value = dense.model(), quantity_of(dense, quantity, name, "latent")
    fit, found = model.fit("ml", quadrature=1), model.interval(quantity, name, quadrature=1)
    assert "converge" not in texts(found)
    at_the_limit = {
        "type": "eq",
        "fun": lambda point: np.log(value(dense.values_of(point[:-2]), point[-2:]) / found.upper),
    }
    searches = [
        optimize.minimize(
            lambda point: -dense.laplace(dense.values_of(point[:-2]), point[-2:]),
            [*roots, *fit.fixed_effects()["estimate"]],
            method="SLSQP",
            bounds=[(-4, 4)] * 5,
            constraints=at_the_limit,
            options={"ftol": 1e-9},
        )
        for roots in ([1, 0.5, 0.5], [2.5, 0.2, 1], [2.5, 0.2, -1])
    ]
    assert fit.loglik + min(each.fun for each in searches if each.success) == pytest.approx(RISE, abs=1e-3)


def test_a_variance_of_zero_is_said_and_has_an_upper_limit():
    data = pd.DataFrame({"g": np.arange(60) // 10, "y": np.arange(60) % 2})
    model = bvc.Model("y ~ (1|g)", data, family="binomial")
    fit = model.fit("ml", quadrature=1)
    row = fit.summary().loc["variance", "g"]
    assert (row["estimate"], row["lower"], row["note"]) == (0, 0, "on the boundary") and np.isnan(row["se"])
    assert any(isinstance(each, bvc.BoundaryWarning) for each in fit.warnings)
    # With five of ten in every group the mode stays at 0, and only the determinant changes.
    assert 3 * np.log1p(2.5 * row["upper"]) == pytest.approx(RISE, abs=1e-5)
    assert model.test("g").p == 1


@pytest.mark.parametrize(
    ("shape", "name", "random", "fixed", "mixture"),
    [
        ("crossed", "h", "(1|g)", "x", (0, 1)),
        ("one", "g", "0*", "x", (0, 1)),
        ("slope", "x|g", "(1|g)", "x", (1, 2)),
        ("slope", "g", "(0 + x|g)", "x", (1, 2)),
        ("slope", "Intercept,x|g", "(x||g)", "x", (1, 1)),
        ("crossed", "x", None, "1", (1, 1)),
    ],
)
def test_a_likelihood_ratio_is_that_of_two_fits(shape, name, random, fixed, mixture):
    dense = layout(shape, "log", seed=6)
    model, simpler = dense.model(), dense.model(random.replace("0*", "1") if random else None, fixed)
    statistic = 2 * (model.fit("ml", quadrature=1).loglik - simpler.fit("ml", quadrature=1).loglik)
    p = np.mean([stats.chi2.sf(statistic, df) if df else 0.0 for df in mixture])
    assert statistic > 0.01
    for found in (model.test(name, quadrature=1), model.test_against(simpler, quadrature=1)):
        assert (found.statistic, found.p) == pytest.approx((statistic, p), rel=1e-5)


def test_without_a_random_term_it_is_the_usual_regression():
    data = pd.DataFrame({"f": list("aabb"), "y": [3, 5, 10, 14]})
    fit = bvc.Model("y ~ f", data, family="poisson").fit("ml")
    assert_allclose(
        fit.fixed_effects(), [[np.log(4), 8**-0.5], [np.log(3), (1 / 8 + 1 / 24) ** 0.5]], rtol=1e-4
    )
    assert fit.loglik == pytest.approx(stats.poisson.logpmf(data["y"], [4, 4, 12, 12]).sum())
    assert fit.summary().loc[("share", "residual"), "estimate"] == 1 and "Poisson" in repr(fit)


@pytest.mark.parametrize("link", LINKS)
def test_under_separation_the_rest_is_fitted_without_those_rows(link):
    dense = layout("one", link, seed=7, rows=90)
    dense.data["f"] = np.resize(list("abc"), 90)
    dense.data.loc[dense.data["f"] == "c", "y"] = 0
    fit = dense.model(fixed="f + x").fit("ml")
    assert "the coefficient of f[T.c] runs off to -infinity" in texts(fit) and "30 row(s)" in texts(fit)
    assert fit.fixed_effects().loc["f[T.c]", "estimate"] == -np.inf
    dense.data = dense.data[dense.data["f"] != "c"]
    rest = dense.model(fixed="f + x").fit("ml")
    assert_allclose(fit.fixed_effects().drop("f[T.c]"), rest.fixed_effects(), rtol=1e-4)
    assert_allclose(fit.random_effects(), rest.random_effects(), atol=1e-5)
    assert fit.loglik == pytest.approx(rest.loglik, abs=1e-7)


def test_complete_separation_is_refused_by_name_and_steep_data_are_not():
    x = np.linspace(-3, 3, 200)
    data = pd.DataFrame({"g": np.arange(200) % 10, "x": x, "y": x > 0})
    with pytest.raises(bvc.MethodError, match=r"separates.*\bx runs? off to \+infinity.*posterior"):
        bvc.Model("y ~ x + (1|g)", data, family="binomial").fit()
    data.loc[[98, 101], "y"] = [True, False]
    fit = bvc.Model("y ~ x", data, family="binomial").fit("ml")
    slope = optimize.brentq(lambda b: x @ (data["y"] - special.expit(b * x)), 1, 100)
    assert fit.fixed_effects().loc["x", "estimate"] == pytest.approx(slope, rel=1e-6) and not fit.warnings


def test_the_fit_says_where_laplace_is_poor():
    rng = np.random.default_rng(0)
    g = np.arange(400) // 2
    data = pd.DataFrame({"g": g, "y": rng.random(400) < special.expit(2 * rng.normal(size=200)[g])})
    model = bvc.Model("y ~ (1|g)", data, family="binomial")
    laplace, exact = model.fit("ml", quadrature=1), model.fit()
    assert laplace.components["g"] < 0.7 * exact.components["g"]
    assert "understate" in texts(laplace) and "Leave quadrature out" in texts(laplace) and not exact.warnings
    assert "understate" in texts(model.interval("icc", "g", quadrature=1))
    assert "runs off to infinity" in texts(
        bvc.Model("y ~ (1|g)", data.assign(y=g % 2), family="binomial").fit()
    )


def test_huge_counts_give_the_normal_fit_of_the_group_means():
    rng = np.random.default_rng(0)
    g, x = np.arange(90) // 3, rng.normal(size=90)
    effects = rng.normal(size=30)
    data = pd.DataFrame({"g": g, "x": x, "y": rng.poisson(np.exp(18 + effects[g] + 0.1 * x))})
    fit = bvc.Model("y ~ x + (1|g)", data, family="poisson").fit("ml")
    assert fit.components["g"] == pytest.approx(effects.var(), rel=1e-3)
    assert fit.fixed_effects().loc["Intercept", "se"] == pytest.approx(effects.std() / np.sqrt(30), rel=2e-3)
    fit.summary()
    assert not fit.warnings


def test_a_covariates_origin_and_unit_change_nothing():
    dense = layout("slope", "logit", seed=8)
    first = dense.model().fit("ml")
    dense.data["x"] = 2020 + 50 * dense.data["x"]
    second = dense.model().fit("ml")
    assert second.loglik == pytest.approx(first.loglik, abs=1e-7)
    assert_allclose(*(fit.summary(scale="response").iloc[:, :3] for fit in (first, second)), atol=1e-5)


def test_one_node_gives_glmers_fit_with_a_note_and_other_methods_refuse():
    model = case_model("cbpp")
    with pytest.warns(bvc.EstimateWarning, match="glmer.*no REML"):
        fit = model.fit(quadrature=1)
    assert (fit.method, fit.loglik) == ("ml", model.fit("ml", quadrature=1).loglik)
    for refused in (
        lambda: model.fit("henderson3"),
        lambda: model.fit("minque1"),
        model.anova,
        model.mean_estimates,
        model.icc_estimates,
        lambda: model.power("herd", {"herd": 1}),
        lambda: model.interval("sd", "herd", "bootstrap"),
        lambda: model.test("herd", "exact_f"),
        lambda: model.sample(method="exact"),
        lambda: model.to_pymc(marginal=True),
        fit.probability_negative,
    ):
        with pytest.raises(bvc.MethodError, match="binomial"):
            refused()
    with pytest.raises(bvc.MethodError, match="one random term"):
        case_model("grouseticks").fit("ml", quadrature=25)
    with pytest.raises(bvc.BvcError, match="only share and icc"):
        model.interval("sd", "herd", scale="response")


@pytest.mark.parametrize("link", ["logit", "log"])
def test_models_with_an_effect_for_each_row_are_nested_too(link):
    dense = layout("one", link)
    dense.data["row"] = range(len(dense.data))
    fuller = dense.model("(1|g) + (1|row)")
    for simpler in (dense.model("(1|g)"), dense.model("(1|g) + (1|row)", fixed="1")):
        fits = (model.fit("ml", quadrature=1).loglik for model in (fuller, simpler))
        expected = 2 * (next(fits) - next(fits))
        assert fuller.test_against(simpler, quadrature=1).statistic == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("link", LINKS)
def test_enough_nodes_give_the_default_reml(link):
    model = layout("one", link).model()
    assert model.fit(quadrature=60).loglik == pytest.approx(model.fit().loglik, abs=1e-5)
