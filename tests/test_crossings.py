"""Large crossings. The iterative solver is forced on moderate designs, and held against the exact one."""

import functools
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import bvc
from bvc import _solver
from bvc._classical import effects
from bvc._likelihood import crossings
from bvc._likelihood.choice import likelihood_of
from bvc._likelihood.families import propagation
from bvc._solver import krylov

pytestmark = pytest.mark.filterwarnings("ignore::bvc.BoundaryWarning")


@functools.cache
def study(first=300, second=150, rows=3000, parts=1):
    rng = np.random.default_rng(0)
    part = np.arange(rows) % parts
    a, b = (part + parts * rng.integers(size // parts, size=rows) for size in (first, second))
    labels = {"a": a, "b": b, "school": a // 6, "few": rng.integers(7, size=rows)}
    x, noise = rng.normal(size=(2, rows))
    of_a, of_b = rng.normal(size=first)[a], 0.7 * rng.normal(size=second)[b]
    eta, slopes = of_a + of_b + 0.3 * x, 0.5 * x * (rng.normal(size=first)[a] + of_a / 2)
    nested = rng.normal(size=first)[a // 6] + 0.5 * rng.normal(size=first * second)[a * second + b]
    responses = {
        "y": eta + noise,
        "without_b": of_a + noise - pd.Series(noise).groupby(b).transform("mean").to_numpy() / 2,
        "precise": 300 * eta + noise,
        "sloped": eta + slopes + noise,
        "only_slopes": of_b + 2 * slopes - x * of_a / 2 + noise,
        "nested": eta + nested + 0.3 * rng.normal(size=7)[labels["few"]] + noise,
        "event": 1 * (eta + rng.logistic(size=rows) > 0),
        "count": rng.poisson(np.exp(eta + 1)),
    }
    others = {
        "x": x,
        "idle": rng.normal(size=rows),
        "w": rng.uniform(0.5, 2, rows),
        "g": rng.integers(3, size=rows),
    }
    return pd.DataFrame(labels | others | responses)


def both_ways(monkeypatch, function):
    """The exact result, and then the iterative one."""
    exact = function()
    monkeypatch.setattr(crossings, "is_iterative", lambda design: True)
    return exact, function()


CASES = {
    "two terms": ("y ~ x + (1|a) + (1|b)", {}, {}),
    "no coefficient": ("y ~ 0 + (1|a) + (1|b)", {}, {}),
    "a variance of zero": ("without_b ~ (1|a) + (1|b)", {}, {}),
    "large ratios": ("precise ~ x + (1|a) + (1|b)", {}, {}),
    "few rows a level": ("y ~ (1|a) + (1|b)", {}, {"first": 500, "second": 400, "rows": 1300}),
    "disconnected": ("y ~ (1|a) + (1|b)", {}, {"parts": 5}),
    "nested": ("nested ~ x + (1|school/a) + (1|b) + (1|a:b) + (1|few)", {}, {}),
    "slopes": ("sloped ~ x + (1 + x|a) + (1 + x|b)", {}, {}),
    "slopes alone": ("only_slopes ~ x + (1 + x|a) + (1|b)", {}, {}),
    "weights": ("sloped ~ x + (1 + x||a) + (1|b)", {"weights": "w"}, {}),
    "residual groups": ("y ~ x + (1|a) + (1|b)", {"residual_by": "g"}, {}),
    "two traits": ("cbind(y, sloped) ~ x + (1|a) + (1|b)", {}, {"first": 150, "second": 80, "rows": 1200}),
    "binary": ("event ~ x + (1|a) + (1|b)", {"family": "binomial"}, {}),
    "counts": (
        "count ~ x + (1|a) + (1|b)",
        {"family": "poisson"},
        {"first": 400, "second": 300, "rows": 1100},
    ),
}


def declared(case):
    formula, options, size = CASES[case]
    return bvc.Model(formula, study(**size), **options)


@pytest.mark.parametrize(("case", "method"), [*((case, "reml") for case in CASES), ("slopes", "ml")])
def test_the_fit_agrees_with_the_exact_one(case, method, monkeypatch):
    monkeypatch.setattr(effects, "_PIVOTS", 2)  # for the BLUPs' limits, which are slow and not compared
    exact, fit = both_ways(monkeypatch, lambda: declared(case).fit(method))
    assert "solver" not in exact.details
    assert fit.details["solver"] == "iterative"
    assert fit.details["probe_error"] <= 0.04
    assert [type(each) for each in fit.warnings] == [type(each) for each in exact.warnings]
    assert fit.loglik == pytest.approx(exact.loglik, abs=4 * fit.details["loglik_error"] + 2e-3)
    expected, errors = (
        np.sqrt(np.diag(each._estimates.covariance(None, "expected"))) for each in (exact, fit)
    )
    gaps = fit._estimates.variances - exact._estimates.variances
    assert (np.abs(gaps) <= 0.1 * np.nan_to_num(expected) + 1e-12).all()
    assert_allclose(errors, expected, rtol=0.05)
    for table in (bvc.Fit.fixed_effects, bvc.Fit.random_effects):
        wanted, given = table(exact), table(fit)
        assert (np.abs(given["estimate"] - wanted["estimate"]) <= 0.05 * wanted["se"]).all()
        assert_allclose(given["se"], wanted["se"], rtol=0.05)


def test_a_variance_at_zero_is_exactly_zero(monkeypatch):
    for fit in both_ways(monkeypatch, lambda: declared("a variance of zero").fit()):
        assert fit.components["b"] == 0


@pytest.mark.parametrize("case", ["nested", "slopes", "residual groups", "binary"])
@pytest.mark.parametrize("is_first_zero", [False, True])
def test_the_gradient_is_the_estimated_deviances_own(case, is_first_zero, monkeypatch):
    monkeypatch.setattr(crossings, "is_iterative", lambda design: True)
    design = declared(case)._design
    likelihood = likelihood_of(design, True)
    likelihood = likelihood if likelihood.is_linear else likelihood.with_slack(1e-14)
    values = np.array(likelihood.start(likelihood.rough))
    values[design.variances_of(0)[-1]] *= not is_first_zero
    point, step = likelihood.at(values), 1e-5
    for place in np.flatnonzero(np.append(design.parameters.is_variance, [True] * likelihood.reals)):
        if likelihood.is_linear or place != design.parameters.residual:
            near, far = (
                likelihood.at(values + k * step * np.eye(len(values))[place]).deviance for k in (1, 2)
            )
            slope = (2 * near - far / 2 - 1.5 * point.deviance) / step
            assert point.gradient[place] == pytest.approx(slope, rel=1e-4, abs=0.01)


def test_solves_are_exact_and_probes_are_unbiased():
    data, rng = study(60, 50, 300), np.random.default_rng(1)
    columns = np.hstack(
        [*(pd.get_dummies(data[name], dtype=float) for name in ("a", "b", "school")), data[["x"]]]
    )
    edges = np.cumsum([0, *(data[name].nunique() for name in ("a", "b", "school"))])
    variance_of, variances = np.append(np.repeat([0, 1, 2], np.diff(edges)), -1), np.array([2.0, 0.5, 1.0])
    lower = sparse.coo_array(np.tril(columns.T @ columns))
    groups = [_solver.Group(slice(edges[k], edges[k + 1]), k) for k in range(3)]
    layout = _solver.analyse_crossing(
        np.array([0, lower.nnz]), *lower.coords, lower.data, variance_of, groups
    )
    matrix = 3 * columns.T @ columns + np.diag(np.append(1 / variances[variance_of[:-1]], 0.0))
    factor, right = (
        _solver.IterativeFactorisation(layout, np.array([3.0]), variances, range(0)),
        rng.normal(size=(len(matrix), 6)),
    )
    assert_allclose(factor.solve(right), np.linalg.solve(matrix, right), atol=1e-8)
    estimates = [factor.with_probes(range(k, k + 1)).log_determinant for k in range(400)]
    exact = np.linalg.slogdet(matrix)[1] + np.log(variances) @ np.diff(edges)
    assert np.mean(estimates) == pytest.approx(exact, abs=3 * np.std(estimates) / 20)
    assert abs(factor.log_determinant - exact) > 10 * np.std(estimates) / 20


@pytest.mark.parametrize("link", ["logit", "cloglog"])
def test_the_short_rule_agrees_with_the_long_one(link, monkeypatch):
    monkeypatch.setattr(crossings, "is_iterative", lambda design: True)
    design = bvc.Model("event ~ (1|a) + (1|b)", study(), family="binomial", link=link)._design
    values = np.array([1.0, 0.5, 1.0, 0.0])
    short = likelihood_of(design, False).with_slack(1e-14).at(values)
    monkeypatch.setattr(propagation, "_ROUGHNESS", 0.0)
    long = likelihood_of(design, False).with_slack(1e-14).at(values)
    assert 0 < abs(short.deviance - long.deviance) < 1e-6 * design.n
    assert_allclose(short.gradient, long.gradient, atol=2e-6 * design.n)


def test_an_iterative_fit_can_be_pickled(monkeypatch):
    monkeypatch.setattr(crossings, "is_iterative", lambda design: True)
    fit = declared("binary").fit()
    assert pickle.loads(pickle.dumps(fit)).components.equals(fit.components)


def test_residuals_that_find_no_room_are_made_again(monkeypatch):
    monkeypatch.setattr(crossings, "is_iterative", lambda design: True)
    likelihood = likelihood_of(declared("two terms")._design, True)
    kept = likelihood.at(likelihood.rough).gradient
    monkeypatch.setattr(krylov, "_MOST_KEPT_NUMBERS", 5_000)
    assert_allclose(likelihood.at(likelihood.rough).gradient, kept, rtol=1e-9)


def test_more_probes_are_taken_where_the_first_are_too_few(monkeypatch):
    monkeypatch.setattr(crossings, "ALLOWED_ERROR", 0.004)
    exact, fit = both_ways(monkeypatch, lambda: declared("few rows a level").fit())
    assert fit.details["probes"] > 8
    assert fit.details["probe_error"] <= 0.004
    assert (np.abs(fit.components - exact.components) < 0.012 * np.sqrt(np.diag(exact.covariance()))).all()
    monkeypatch.setattr(crossings, "_MOST_SETS", 2)
    with pytest.warns(bvc.EstimateWarning, match="numerical error of about"):
        declared("few rows a level").fit()


@pytest.mark.parametrize("case", ["two terms", "binary"])
def test_tests_and_profiles_agree_with_the_exact_ones(case, monkeypatch):
    formula, options, _ = CASES[case]

    def results():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", bvc.EstimateWarning)
            data = study(200, 100, 1200)
            simpler, model = (
                bvc.Model(formula + more, data, **options) for more in ("", " + idle + (1|school)")
            )
            tests = [
                model.test("school", "likelihood_ratio"),
                model.test("b", "likelihood_ratio"),
                model.test_against(simpler, based_on="ml"),
            ]
            limits = simpler.interval("variance", "a", "profile")
        return np.sqrt([each.statistic for each in tests]), np.array([limits.lower, limits.upper])

    (exact_roots, exact_limits), (roots, limits) = both_ways(monkeypatch, results)
    assert_allclose(roots, exact_roots, atol=0.1)
    assert_allclose(limits, exact_limits, atol=0.025 * np.ptp(exact_limits))


def test_a_crossing_past_the_dense_limit_is_fitted_and_says_how():
    data = study(12_000, 10_000, 100_000)
    fit, again = (bvc.Model("y ~ x + (1|a) + (1|b)", data).fit() for _ in range(2))
    assert_allclose(fit.components, [1, 0.49, 1], atol=0.05)
    assert fit.components.equals(again.components)
    assert "random probes" in str(fit)
    assert "with a numerical error of about" in str(fit)
    variances = fit.summary().loc["variance"]
    assert ((variances["lower"] < variances["estimate"]) & (variances["estimate"] < variances["upper"])).all()
