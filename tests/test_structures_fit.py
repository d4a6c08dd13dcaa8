"""REML, ML and MINQUE with slopes, unequal residuals and several traits, against R and dense definitions."""

import numpy as np
import pandas as pd
import pytest
from dense import assert_rate
from dense_structures import SHAPES, layout, small_and_rough
from structure_cases import CASES, case_data, case_model

import bvc
from bvc._classical.maximise import descent, search
from bvc._likelihood.normal import NormalLikelihood

FITS = [(name, method) for name, case in CASES.items() for method in ("reml", "ml") if case[method]]


def said(result, kind=bvc.BvcWarning):
    return " ".join(str(caution) for caution in result.warnings if isinstance(caution, kind))


@pytest.mark.parametrize(("name", "method"), FITS)
def test_the_published_cases(name, method):
    fit, expected = case_model(name).fit(method), CASES[name][method]
    assert fit.loglik == pytest.approx(expected["loglik"], abs=1e-6)
    assert fit.components.to_dict() == pytest.approx(expected["variance"], rel=1e-4)
    for pair, value in expected["correlation"].items():
        assert fit.estimates()["correlation", pair] == pytest.approx(value, abs=1e-4)
    estimates, errors = np.array(list(expected["fixed"].values())).T
    fixed = fit.fixed_effects().loc[list(expected["fixed"])]
    assert (np.abs(fixed["estimate"] - estimates) < 1e-4 * errors).all()
    assert fixed["se"].to_numpy() == pytest.approx(errors, rel=1e-4)
    for component, blups in expected["blups"].items():
        found = fit.random_effects(component)["estimate"][list(blups)]
        assert found.to_dict() == pytest.approx(blups, abs=2e-4 * np.sqrt(fit.components[component]))
    assert not said(fit, bvc.ConvergenceWarning)
    assert bool(said(fit, bvc.BoundaryWarning)) == (1 in np.abs(list(expected["correlation"].values())))


@pytest.mark.parametrize(
    ("name", "method"), [fit for fit in FITS if "heterogeneity" in CASES[fit[0]][fit[1]]]
)
def test_the_shares_of_a_meta_analysis_are_metafors_i_squared(name, method):
    fit, expected = case_model(name).fit(method), CASES[name][method]["heterogeneity"]
    shares = fit.estimates()["share"]
    assert shares.sum() == pytest.approx(expected["i2"], rel=1e-4)
    assert shares.to_dict() == pytest.approx(expected.get("i2_by_group", {"trial": expected["i2"]}), rel=1e-4)
    if "tau2_se" in expected:
        assert fit.standard_errors()["trial"] == pytest.approx(expected["tau2_se"], rel=1e-4)


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_fit_is_the_dense_maximum_with_the_dense_information(shape, method):
    dense, restricted = layout(shape, 3), method == "reml"
    fit = dense.model().fit(method)
    found = dense.vector(fit.estimates())
    # A residual variance of zero is reached from a millionth of the total, which leaves its trace.
    slack = 10 if fit.components.get("residual") == 0 else 1
    assert fit.loglik == pytest.approx(dense.loglik(found, restricted), abs=1e-8 * slack)
    # At a maximum, each matrix's score has no positive eigenvalue, and none along the matrix itself.
    score = dense.score(found, restricted)
    for block in dense.blocks:
        places = np.vectorize(dense.names.index)(block)
        slopes = score[places] * (1 + np.eye(len(block))) / 2
        assert np.linalg.eigvalsh(slopes)[-1] < 1e-3
        assert np.abs(slopes @ found[places]).max() < 1e-4 * slack

    P = dense.P(found)
    expected = dense.traces(P if restricted else np.linalg.inv(dense.V(found))) / 2
    images = np.column_stack([pattern @ P @ dense.y for pattern in dense.patterns.values()])
    for kind, matrix in (("expected", expected), ("observed", images.T @ P @ images - expected)):
        assert list(fit.information(kind).index) == dense.names
        assert fit.information(kind).to_numpy() == pytest.approx(matrix, abs=1e-5 * slack * expected.max())
    P = dense.P(dense.truth) if restricted else np.linalg.inv(dense.V(dense.truth))
    assert fit.covariance(dense.truth).to_numpy() == pytest.approx(
        np.linalg.inv(dense.traces(P) / 2), abs=1e-7
    )


def assert_effects(dense, fit):
    values, effects = dense.vector(fit.estimates()), fit.random_effects()
    P, inverse = dense.P(values), np.linalg.inv(dense.V(values))
    covariance = np.linalg.inv(dense.X.T @ inverse @ dense.X)
    fixed = fit.fixed_effects().loc[dense.coefficients]
    fitted = dense.X @ fixed["estimate"]
    assert fixed["estimate"].to_numpy() == pytest.approx(covariance @ dense.X.T @ inverse @ dense.y, abs=1e-8)
    assert fixed["se"].to_numpy() == pytest.approx(np.sqrt(covariance.diagonal()))
    for name, (columns, levels) in dense.Z.items():
        block = next(block for block in dense.blocks if name in block)
        row = block[list(block.diagonal()).index(name)]
        shared = sum(
            values[dense.names.index(a)] * dense.Z[b][0] for a, b in zip(row, block.diagonal(), strict=True)
        )
        shared = shared @ dense.K[name]
        errors = values[dense.names.index(name)] * dense.K[name].diagonal() - np.diag(shared.T @ P @ shared)
        found = effects.loc[name].loc[levels]
        assert found["estimate"].to_numpy() == pytest.approx(shared.T @ P @ dense.y, abs=1e-8)
        assert found["se"].to_numpy() ** 2 == pytest.approx(errors, abs=1e-8)
        fitted += columns @ shared.T @ P @ dense.y
    assert fit.residuals()["residual"].to_numpy() == pytest.approx(dense.y - fitted, abs=1e-8)


@pytest.mark.parametrize("shape", SHAPES)
def test_effects_and_quantities_are_their_dense_definitions(shape):
    dense = layout(shape, 4)
    fit = dense.model().fit()
    assert_effects(dense, fit)
    estimates = fit.estimates().dropna()
    expected = [dense.quantity(*row)(dense.vector(estimates)) for row in estimates.index]
    assert estimates.to_numpy() == pytest.approx(expected)


@pytest.mark.parametrize("shape", ["crossed_slopes", "two_traits", "slope_weights_by"])
def test_the_solvers_optimisations_change_nothing(shape, each_optimisation):
    dense = layout(shape, 5)
    fit = dense.model().fit()
    assert fit.loglik == pytest.approx(dense.loglik(fit.estimates()), abs=1e-8)
    assert_effects(dense, fit)


@pytest.mark.parametrize("is_exact", [True, False])
@pytest.mark.parametrize(
    ("shape", "seed", "method"),
    [
        ("three_columns", 11, "ml"),
        ("residual_by", 23, "ml"),
        ("residual_by", 305, "reml"),
        ("slope_weights_by", 113, "reml"),
        ("slope_weights_by", 167, "ml"),
        ("known_slope", 191, "ml"),
    ],
)
def test_the_highest_of_several_peaks_is_found(shape, seed, method, is_exact, monkeypatch):
    monkeypatch.setattr(descent, "_EXACT_UP_TO", np.inf if is_exact else 0)
    dense = small_and_rough(shape, seed)
    fit = dense.model().fit(method)
    assert fit.loglik >= dense.maximise(np.random.default_rng(0), method == "reml", starts=3)[0] - 1e-6
    assert fit.loglik == pytest.approx(dense.loglik(fit.estimates(), method == "reml"))
    monkeypatch.setattr(search, "corners", lambda *_: [])
    monkeypatch.setattr(NormalLikelihood, "rival_starts", [])
    monkeypatch.setattr(descent, "_EXACT_UP_TO", np.inf)
    assert dense.model().fit(method).loglik < fit.loglik - 0.1  # so the case is a hard one


@pytest.mark.slow
@pytest.mark.parametrize("shape", SHAPES)
def test_no_general_optimiser_finds_a_higher_peak(shape):
    for seed in (10, 11, 13):
        dense, restricted = small_and_rough(shape, seed), seed % 2 == 0
        fit = dense.model().fit("reml" if restricted else "ml")
        assert fit.loglik >= dense.maximise(np.random.default_rng(seed), restricted, starts=3)[0] - 1e-5


def test_a_model_that_could_fit_every_row_says_that_its_likelihood_may_have_spikes():
    assert "may then have higher peaks" in said(small_and_rough("crossed_slopes", 24).model().fit())


def test_the_boundary_is_exact_and_explained():
    fit = case_model("early_singular").fit()
    assert fit.estimates()["correlation", "Intercept,tos|id"] == -1
    assert "Intercept,tos|id at exactly -1" in said(fit, bvc.BoundaryWarning)
    assert "knowing one of the two effects of a level tells you the other" in said(fit)

    ham = case_data("ham").query("consumer < 8")
    assert "follows exactly from the others" in said(bvc.Model(CASES["ham"]["formula"], ham).fit())

    # Each subject has the same line, so nothing is left for either variance.
    data = case_data("sleepstudy")
    for _, rows in data.groupby("subject"):
        line = np.polyval(np.polyfit(rows["days"], rows["reaction"], 1), rows["days"])
        data.loc[rows.index, "reaction"] -= line
    fit = bvc.Model("reaction ~ days + (days|subject)", data).fit()
    assert fit.components.to_list() == [0, 0, pytest.approx((data["reaction"] ** 2).sum() / 178)]
    assert "variance of subject, days|subject at exactly zero" in said(fit, bvc.BoundaryWarning)
    row = fit.summary().loc["correlation", "Intercept,days|subject"]
    assert np.isnan(row["estimate"]) and (row["lower"], row["upper"]) == (-1, 1)


def test_quantities_at_stated_values():
    fit, expected = case_model("sleepstudy").fit(), CASES["sleepstudy"]["reml"]
    subject, slope, residual = expected["variance"].values()
    covariance = expected["correlation"]["Intercept,days|subject"] * np.sqrt(subject * slope)
    between, found = subject + 14 * covariance + 49 * slope, fit.summary(at={"days": 7})
    assert found.loc[("variance", "total"), "estimate"] == pytest.approx(between + residual, rel=1e-4)
    assert found.loc[("icc", "subject"), "estimate"] == pytest.approx(
        between / (between + residual), rel=1e-4
    )
    # With the origin at that day, the intercept alone is what a subject adds there.
    moved = bvc.Model("reaction ~ days + (days|subject)", case_data("sleepstudy").eval("days = days - 7"))
    alone = moved.interval("variance", ["subject", "residual"])
    assert found.loc[("variance", "total"), ["lower", "upper"]].to_list() == pytest.approx(
        [alone.lower, alone.upper], rel=1e-3
    )

    variances = CASES["orthodont_variance_by_group"]["reml"]["variance"]
    found = case_model("orthodont_variance_by_group").fit().estimates(at={"sex": "Male"})
    assert found["ratio", "subject"] == pytest.approx(
        variances["sex[Male]|subject"] / variances["sex[Male]|residual"], rel=1e-4
    )
    litter, residual = CASES["ratpup_weights"]["reml"]["variance"].values()
    found = case_model("ratpup_weights").fit().estimates(at={"n": 4})
    assert found["variance", "total"] == pytest.approx(litter + residual / 4, rel=1e-4)


def dense_minque(dense, prior):
    """The matrix of each parameter's estimator, and what a known variance adds to its value."""
    P = dense.P(prior)
    forms = np.tensordot(
        np.linalg.inv(dense.traces(P)), [P @ each @ P for each in dense.patterns.values()], 1
    )
    return forms, np.tensordot(forms, dense.known)


@pytest.mark.parametrize("shape", SHAPES)
def test_minque_and_its_covariance_are_the_dense_ones(shape):
    dense = layout(shape, 6, levels=(6, 7))
    prior = dense.random_parameters(np.random.default_rng(0))
    fit, (forms, known) = dense.model().fit("minque", prior=prior), dense_minque(dense, prior)
    assert dense.vector(fit.estimates()) == pytest.approx(forms @ dense.y @ dense.y - known, abs=1e-8)
    products = forms @ dense.V(dense.truth)
    expected = 2 * np.einsum("aij,bji->ab", products, products)
    assert fit.covariance(dense.truth).to_numpy() == pytest.approx(expected, abs=1e-8 * expected.max())


@pytest.mark.parametrize("shape", ["slope", "slope_residual_by", "known_nested", "two_traits"])
def test_minque0_takes_the_terms_as_absent(shape):
    dense = layout(shape, 7)
    prior = [float(name.endswith("residual") and "," not in name) for name in dense.names]
    forms, known = dense_minque(dense, prior)
    found = dense.vector(dense.model().fit("minque0").estimates())
    assert found == pytest.approx(forms @ dense.y @ dense.y - known, abs=1e-5)


def test_minque1_is_reml_on_balanced_growth_curves():
    found = case_model("sleepstudy").fit("minque1").components.to_dict()
    assert found == pytest.approx(CASES["sleepstudy"]["reml"]["variance"], rel=1e-4)


@pytest.mark.parametrize("name", [name for name in CASES if name not in ("early_singular", "carrots")])
def test_iterated_minque_is_reml_inside_the_region(name):
    fit = case_model(name).fit("minque", iterate=True)
    assert fit.components.to_dict() == pytest.approx(CASES[name]["reml"]["variance"], rel=1e-4)
    assert fit.details["iterations"] > 1


@pytest.mark.parametrize("shape", ["slope_weights_by", "two_traits"])
def test_the_chance_that_minque_is_negative(shape):
    dense, rng = layout(shape, 8, levels=(5, 5)), np.random.default_rng(1)
    truth = dense.random_parameters(rng, sizes=(0.1,))
    found = dense.model().fit("minque", prior=dense.truth).probability_negative(truth)
    responses = rng.multivariate_normal(np.zeros(dense.n), dense.V(truth), 20_000)
    for name, form in zip(dense.names, dense_minque(dense, dense.truth)[0], strict=True):
        if name in dense.Z:
            assert 0.05 < found[name] < 0.95
            assert_rate((responses @ form * responses).sum(axis=1) < 0, found[name])


def test_an_impossible_minque_matrix_is_kept_or_truncated():
    model, pair = case_model("early_singular"), ("correlation", "Intercept,tos|id")
    kept, truncated = model.fit("minque1"), model.fit("minque1", negative="truncate")
    assert "is impossible" in said(kept, bvc.BoundaryWarning) and "It is kept" in said(kept)
    assert kept.estimates()[pair] < -1 and kept.summary().loc[pair, "note"] == "outside its range"
    assert truncated.estimates()[pair] == -1
    pd.testing.assert_series_equal(truncated.raw_components, kept.components)
    with pytest.raises(bvc.MethodError, match="negative='truncate'"):
        model.fit("minque1", negative="project")


def test_a_negative_minque_variance_beside_known_ones_is_projected_to_zero():
    model = bvc.Model("yi ~ (1|trial)", case_data("bcg").eval("vi = 100 * vi"), known_variance="vi")
    assert model.fit("minque1").components["trial"] < 0
    assert model.fit("minque1", negative="project").components["trial"] == 0


@pytest.mark.parametrize("shape", ["crossed_slopes", "slope_weights_by", "known_slope", "two_traits_slope"])
def test_simulated_responses_have_the_models_mean_and_covariance(shape):
    dense = layout(shape, 9, levels=(6, 6))
    model, beta = dense.model(), dict(zip(dense.coefficients, np.arange(1.0, 9), strict=False))
    draws = [pd.DataFrame(model.simulate(dense.truth, beta, seed=seed)).to_numpy() for seed in range(100)]
    assert np.isfinite(draws[0]).sum() == dense.n
    errors = np.array(draws)[:, dense.row, dense.trait] - dense.X @ list(beta.values())
    # Each parameter's score has mean zero just if the responses have that V.
    inverse = np.linalg.inv(dense.V(dense.truth))
    for pattern in dense.patterns.values():
        scores = (errors @ inverse @ pattern @ inverse * errors).sum(axis=1) - np.vdot(inverse, pattern)
        assert abs(scores.mean()) < 4.5 * np.sqrt(2 * np.trace(inverse @ pattern @ inverse @ pattern) / 100)
    assert np.abs(errors.mean(axis=0) / np.sqrt(dense.V(dense.truth).diagonal() / 100)).max() < 4.5
