"""The factorisation, REML and ML, against their dense definitions."""

import numpy as np
import pandas as pd
import pytest
from dense import SHAPES, Dense, layout
from numpy.testing import assert_allclose
from references import table, usual_model
from scipy import optimize, stats

import bvc
from bvc._likelihood import assembly
from bvc._likelihood.normal import NormalLikelihood
from bvc._quantities.totals import quantities_of


@pytest.mark.parametrize("restricted", [True, False])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.usefixtures("each_optimisation")
def test_value_and_derivatives(shape, restricted):
    dense = layout(shape, 1)
    design = dense.model()._design
    likelihood, rng, count = NormalLikelihood(design, restricted), np.random.default_rng(0), len(dense.terms)
    for mask in (np.ones(count), np.arange(count) % 2, 1 - np.arange(count) % 2, np.zeros(count)):
        variances = rng.lognormal(0, 1.5, count + 1) * np.append(mask, 1)
        point, R = likelihood.at(variances / design.scale**2), dense.R(variances)
        inner = R if restricted else np.linalg.inv(dense.V(variances))
        images = np.array([pattern @ R @ dense.y for pattern in dense.patterns])
        gradient = [np.sum(inner * pattern) for pattern in dense.patterns] - images @ R @ dense.y
        assert likelihood.log_likelihood(point.deviance) == pytest.approx(dense.loglik(variances, restricted))
        assert_allclose(point.gradient / design.scale**2, gradient, rtol=1e-7, atol=1e-9)
        assert_allclose(point.expected / design.scale**4, dense.traces(inner), rtol=1e-7, atol=1e-9)
        assert_allclose(point.average / design.scale**4, images @ R @ images.T, rtol=1e-7, atol=1e-9)


def brute_force(dense, restricted, starts=6):
    rng, bounds = np.random.default_rng(0), [(0, None)] * len(dense.terms) + [(1e-3, None)]
    runs = [
        optimize.minimize(
            lambda s: -dense.loglik(s, restricted), rng.lognormal(0, 2, len(bounds)), bounds=bounds
        )
        for _ in range(starts)
    ]
    return -min(run.fun for run in runs)


@pytest.mark.parametrize("shape", SHAPES)
def test_optimum_fixed_effects_and_blups(shape):
    dense = layout(shape, 2, counts=(1, 2))
    for method in ("ml", "reml"):
        fit = dense.model().fit(method)
        variances = fit.components.to_numpy()
        assert fit.loglik == pytest.approx(dense.loglik(variances, method == "reml"))
        assert fit.loglik >= brute_force(dense, method == "reml", starts=2) - 1e-7
    V, score = dense.V(variances), dense.R(variances) @ dense.y
    covariance = np.linalg.inv(dense.X.T @ np.linalg.solve(V, dense.X))
    beta = covariance @ dense.X.T @ np.linalg.solve(V, dense.y)
    assert_allclose(fit.fixed_effects()["estimate"], beta, rtol=1e-7)
    assert_allclose(fit.fixed_effects()["se"], np.sqrt(np.diag(covariance)), rtol=1e-7)
    for term, Z, pattern, variance in zip(dense.terms, dense.Z, dense.patterns, variances, strict=False):
        assert_allclose(Z @ fit.random_effects(term)["estimate"], variance * pattern @ score, atol=1e-8)
        G, effects = variance * pattern, fit.random_effects(term)
        assert_allclose(Z @ effects["se"] ** 2, np.diag(G - G @ dense.R(variances) @ G), atol=1e-9)
    assert_allclose(fit.residuals()["residual"], variances[-1] * score, atol=1e-8)


def spiky(seed):
    """A few tiny groups beside large ones: where the likelihood has two peaks."""
    rng = np.random.default_rng(seed)
    group = np.repeat(np.arange(4), [1, 1, 25, 25])
    y = rng.normal(size=len(group)) + np.array([3, 3, 0.1, 0.1])[group] * rng.normal(size=4)[group]
    return Dense(pd.DataFrame({"a": group, "y": y}), "1", ["a"])


def test_the_highest_of_several_peaks_is_found():
    several = 0
    for seed in range(60):
        dense = spiky(seed)
        ratios = np.append(0, np.logspace(-3, 2.5, 45))
        scales = [dense.y @ dense.R([ratio, 1]) @ dense.y / dense.n for ratio in ratios]
        curve = np.array([dense.loglik([r * s, s], False) for r, s in zip(ratios, scales, strict=True)])
        padded = np.pad(curve, 1, constant_values=-np.inf)
        several += ((curve > padded[:-2]) & (curve > padded[2:])).sum() > 1
        assert dense.model().fit("ml").loglik >= curve.max() - 1e-9
    assert several >= 5


@pytest.mark.parametrize("shape", ["nested", "interaction", "covariates", "restricted"])
def test_the_large_design_optimiser_reaches_the_same_optimum(shape, monkeypatch):
    for seed in range(5):
        dense = layout(shape, seed)
        expected = dense.model().fit("reml")
        with monkeypatch.context() as patch:
            patch.setattr(NormalLikelihood, "is_small", False)
            found = dense.model().fit("reml")
        assert_allclose(found.components, expected.components, atol=1e-5 * expected.components.sum())


@pytest.mark.parametrize("shape", ["one_way", "nested", "crossed", "restricted"])
def test_profile_limits_are_where_the_dense_likelihood_has_fallen(shape):
    dense = layout(shape, 3)
    model, count = dense.model(), len(dense.terms) + 1
    best, quantities = model.fit("reml"), quantities_of(model._design)
    for row in [row for row in quantities.rows() if row[0] != "sd"]:
        found, target = model.interval(*row, "profile"), quantities.target(*row)
        for limit in (found.lower, found.upper):
            bottom = (lambda s: 1) if target.bottom is None else (lambda s, b=target.bottom: b @ s)
            held = {"type": "eq", "fun": lambda s, t=target, b=bottom, c=limit: t.top @ s - c * b(s)}
            bounds = [(0, None)] * (count - 1) + [(1e-3, None)]
            starts = best.components.to_numpy() + 0.1 + np.vstack([np.zeros(count), limit * np.eye(count)])
            runs = [
                optimize.minimize(
                    lambda s: -dense.loglik(s), start, bounds=bounds, constraints=held, tol=1e-11
                )
                for start in (starts if row[1] == "total" else starts[:1])
            ]
            fall = 2 * (best.loglik + min(run.fun for run in runs if run.success))
            if limit in (0, 1):
                assert fall <= stats.chi2.ppf(0.95, 1)
            else:
                assert fall == pytest.approx(stats.chi2.ppf(0.95, 1), abs=2e-4), row


def test_a_boundary_estimate_is_exactly_zero_and_said_in_words():
    with pytest.warns(bvc.BoundaryWarning, match="batch at exactly zero, on the boundary"):
        fit = usual_model("dyestuff2").fit("reml")
    assert fit.components["batch"] == 0
    assert "exactly zero" in repr(fit)
    assert np.isnan(fit.standard_errors()["batch"])


def test_total_and_iccs_do_not_depend_on_the_convention():
    data, formula = (
        table("niedokos_three_way"),
        "y ~ a + (1|b) + (1|c) + (1|a:b) + (1|a:c) + (1|b:c) + (1|a:b:c)",
    )
    plain, restricted = (bvc.Model(formula, data, restricted=flag).fit("reml") for flag in (False, True))
    assert (plain.components > 0).all()
    assert_allclose(restricted.estimates()["icc"], plain.estimates()["icc"], rtol=1e-7)
    assert restricted.estimates()["variance", "total"] == pytest.approx(
        plain.estimates()["variance", "total"]
    )
    assert restricted.components["b"] == pytest.approx(
        plain.components["b"] + plain.components["a:b"] / data["a"].nunique()
    )


def test_reml_refuses_at_once_past_its_limit(monkeypatch):
    monkeypatch.setattr(assembly, "MAX_DENSE", 5)
    with pytest.raises(bvc.MethodError, match=r"order 7 .* the limit is 5"):
        usual_model("penicillin").fit("reml")


@pytest.mark.parametrize("ratio", [1e4, 1e7, 1e10])
@pytest.mark.parametrize("formula", ["y ~ (1|a) + (1|b)", "y ~ (1|a/b)", "y ~ (1|a) + (1|b) + (1|a:b)"])
def test_a_tiny_residual_keeps_its_digits(formula, ratio):
    rng, data = np.random.default_rng(1), bvc.planning.balanced({"a": 6, "b": 5}, 2).rows
    cell = 5 * data["a"] + data["b"]
    effects = rng.normal(size=7)[data["a"]] + ("|b" in formula) * rng.normal(size=6)[data["b"]]
    effects += ("/" in formula or ":" in formula) * 0.3 * rng.normal(size=36)[cell]
    model = bvc.Model(formula, data.assign(y=effects * np.sqrt(ratio) + rng.normal(size=len(data))))
    # On balanced data REML is the ANOVA estimator.
    assert_allclose(model.fit("reml").components, model.fit("henderson3").components, rtol=1e-4)
    assert not any(isinstance(caution, bvc.ConvergenceWarning) for caution in model.fit("reml").warnings)


@pytest.mark.parametrize("shape", ["three_stages", "covariates", "slopes", "restricted_twice", "no_fixed"])
@pytest.mark.parametrize("keep", [0.75, 1.0])
@pytest.mark.usefixtures("each_optimisation")
def test_prediction_error_variances(shape, keep):
    """Balanced layouts leave exact zeros, so some entries of the inverse lie outside the pattern."""
    dense = layout(shape, 4, keep=keep, counts=(2, 2))
    fit = dense.model().fit("minque1", negative="truncate")
    variances = fit.components.to_numpy()
    for term, Z, pattern, variance in zip(dense.terms, dense.Z, dense.patterns, variances, strict=False):
        G = variance * pattern
        assert_allclose(
            Z @ fit.random_effects(term)["se"] ** 2, np.diag(G - G @ dense.R(variances) @ G), atol=1e-9
        )
    covariance = np.linalg.inv(dense.X.T @ np.linalg.solve(dense.V(variances), dense.X))
    assert_allclose(fit.fixed_effects()["se"] ** 2, np.diag(covariance), rtol=1e-8)


@pytest.mark.parametrize("shape", ["nested", "interaction", "covariates", "restricted"])
def test_a_large_models_shortcuts_leave_the_profile_limits_as_they_are(shape, monkeypatch):
    def limits():
        model = layout(shape, 5).model()
        intervals = [model.interval(*row, "profile") for row in model._facts.quantities.rows()]
        return [(each.lower, each.upper) for each in intervals]

    thorough = limits()
    monkeypatch.setattr(NormalLikelihood, "is_small", False)
    assert_allclose(limits(), thorough, rtol=1e-5)
