"""What every model gets from the one engine: the highest peak, every mode, and an accurate integral."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from dense_families import arguments, draw, log_mass
from numpy.testing import assert_allclose
from scipy import optimize, sparse, special, stats

import bvc
from bvc._solver import analysis

PEAKS = Path(__file__).parent / "reference" / "peaks"
NODES, WEIGHTS = special.roots_hermitenorm(201)


def poisson_groups(y, eta, g, sd):
    """The log-likelihood of one-way counts, by a rule that is centred on each group's own mode."""
    total, rate = np.bincount(g, y), np.bincount(g, np.exp(eta))
    mode = np.log((total + 0.5) / rate)
    for _ in range(30):
        curvature = rate * np.exp(mode) + sd**-2
        mode += np.clip((total - rate * np.exp(mode) - mode / sd**2) / curvature, -2, 2)
    u = mode + NODES[:, None] / np.sqrt(curvature)
    logs = total * u - rate * np.exp(u) - (u / sd) ** 2 / 2 + NODES[:, None] ** 2 / 2
    each = special.logsumexp(logs, 0, WEIGHTS[:, None]) - np.log(2 * np.pi * curvature * sd**2) / 2
    return each.sum() + (y * eta - special.gammaln(y + 1)).sum()


def test_a_count_model_has_glmers_higher_peak():
    data = pd.read_csv(PEAKS / "two_peaks.csv")
    model = bvc.Model("y ~ x + (1|g)", data, family="poisson")
    laplace, fit = model.fit("ml", quadrature=1), model.fit("ml")
    assert laplace.loglik == pytest.approx(-1013.14, abs=0.01)
    assert laplace.estimates()["sd", "g"] == pytest.approx(2.105, abs=2e-3)
    assert laplace.fixed_effects().loc["x", "estimate"] == pytest.approx(-1.056, abs=2e-3)
    y, x, g = (data[name].to_numpy() for name in "yxg")
    exact = optimize.minimize(
        lambda v: -poisson_groups(y, v[0] + v[1] * x, g, v[2]), [2, -1, 2], method="Nelder-Mead"
    )
    assert_allclose([*fit.fixed_effects()["estimate"], fit.estimates()["sd", "g"]], exact.x, rtol=1e-3)
    assert fit.loglik == pytest.approx(-exact.fun, abs=1e-4)
    assert model.fit().fixed_effects().loc["x", "estimate"] == pytest.approx(-1.056, abs=0.05)


def test_three_counts_have_a_higher_peak_away_from_zero():
    y, exposure, g = np.array([6, 0, 1]), np.array([11456, 7, 10]), np.arange(3)
    model = bvc.Model("y ~ offset(log(t)) + (1|g)", {"y": y, "t": exposure, "g": g}, family="poisson")
    exact = optimize.minimize(
        lambda v: -poisson_groups(y, v[0] + np.log(exposure), g, v[1]), [-5, 2], method="Nelder-Mead"
    )
    fit = model.fit("ml")
    assert_allclose([fit.estimates()["sd", "g"], fit.loglik], [exact.x[1], -exact.fun], rtol=1e-3)
    assert exact.x[1] == pytest.approx(2.11, abs=0.01)
    assert model.fit("ml", quadrature=1).estimates()["sd", "g"] == pytest.approx(exact.x[1], rel=0.02)
    assert model.fit().estimates()["sd", "g"] > exact.x[1]


@pytest.mark.parametrize("seed", range(4))
def test_every_seed_weighs_both_modes_of_a_count_model(seed):
    model = bvc.Model("y ~ x + (1|g)", pd.read_csv(PEAKS / "two_modes.csv"), family="poisson")
    draws = model.sample(seed=seed).draws("sd", "g")
    assert np.mean(draws < 0.4) == pytest.approx(0.128, abs=0.03)


@pytest.mark.parametrize("options", [{}, {"weights": "w"}])
def test_a_profile_reaches_its_far_limit_with_or_without_unit_weights(options):
    data = pd.read_csv(PEAKS / "narrow_profile.csv")
    model = bvc.Model("y ~ (1|a) + (1|b) + (1|a:b)", data, **options)
    assert model.interval("variance", "a", "profile").upper == pytest.approx(2_367_711, rel=1e-4)


def weak_probit():
    data = pd.read_csv(PEAKS / "weak_probit.csv")
    return bvc.Model("y ~ x + f + (x|g)", data, **arguments("probit"))


def two_traits():
    rng, g = np.random.default_rng(0), np.arange(12) // 3
    values = rng.normal(size=(4, 2))[g] + rng.normal(size=(12, 2))
    return bvc.Model("cbind(u, v) ~ 1 + (1|g)", {"g": g, "u": values[:, 0], "v": values[:, 1]})


@pytest.mark.parametrize("declare", [weak_probit, two_traits])
def test_data_that_say_almost_nothing_get_a_summary(declare):
    table = declare().fit().summary().loc[["variance", "correlation"]].dropna(subset="estimate")
    assert len(table) >= 3
    assert ((table["lower"] <= table["estimate"] + 1e-9) & (table["estimate"] <= table["upper"] + 1e-9)).all()


def binary_crossing(first, second, rows):
    rng = np.random.default_rng(0)
    a, b = rng.integers(first, size=rows), rng.integers(second, size=rows)
    y = draw("logit", rng.normal(0, 1, first)[a] + rng.normal(0, 0.5, second)[b], 1, rng)
    return bvc.Model("y ~ (1|a) + (1|b)", {"a": a, "b": b, "y": y}, family="binomial")


def exact_ml_of_crossing(data, X, start, draws=10_000):
    """The log variances and the coefficients, by importance sampling in each closed group, about a start."""
    rng, y = np.random.default_rng(0), data["mate"].to_numpy()
    Z = np.hstack([pd.get_dummies(data[name]).to_numpy(float) for name in ("female", "male")])
    is_male = np.arange(Z.shape[1]) >= data["female"].nunique()
    count, group = sparse.csgraph.connected_components(Z.T @ Z)
    beta, parts = start[2:], []
    for members in group == np.arange(count)[:, None]:
        rows = Z[:, members].any(axis=1)
        z, mode = Z[np.ix_(rows, members)], np.zeros(members.sum())
        variances = np.exp(start[is_male[members].astype(int)])
        for _ in range(10):
            p = special.expit(X[rows] @ beta + z @ mode)
            precision = z.T * (p * (1 - p)) @ z + np.diag(1 / variances)
            mode += np.linalg.solve(precision, z.T @ (y[rows] - p) - mode / variances)
        proposal = stats.multivariate_normal(1.1 * mode, 1.1 * np.linalg.inv(precision))
        u = proposal.rvs(draws, random_state=rng)
        sexes = np.column_stack([~is_male[members], is_male[members]]).astype(float)
        parts.append((X[rows], y[rows], u @ z.T, u**2 @ sexes, sexes.sum(axis=0), proposal.logpdf(u)))

    def loss(values):
        total, gradient = 0.0, np.zeros(len(values))
        for x, outcomes, shifts, squares, sizes, proposed in parts:
            p, scaled = special.expit(x @ values[2:] + shifts), squares * np.exp(-values[:2])
            logs = np.log(np.where(outcomes, p, 1 - p)).sum(axis=1) - proposed
            logs -= (scaled.sum(axis=1) + sizes @ values[:2]) / 2
            weights = special.softmax(logs)
            total -= special.logsumexp(logs)
            gradient -= np.append((weights @ scaled - sizes) / 2, (outcomes - weights @ p) @ x)
        return total, gradient

    return optimize.minimize(loss, start, jac=True, tol=1e-3).x


def simulated_matings(seed):
    """Six closed groups of ten females and ten males, in which each animal meets six of the other sex."""
    rng = np.random.default_rng(seed)
    female, turn = np.divmod(np.arange(360), 6)
    male = female // 10 * 10 + (female + turn) % 10
    cross = 2 * (female % 2) + male % 2
    effects = 1.15 * rng.standard_normal((2, 60))
    chance = special.expit(np.array([1.0, 0.3, -2.0, 1.0])[cross] + effects[0, female] + effects[1, male])
    return pd.DataFrame({"female": female, "male": male, "cross": cross, "mate": rng.binomial(1, chance)})


@pytest.mark.parametrize("seed", [1, 2])
def test_a_binary_crossing_is_within_5_percent_of_exact_ml(seed):
    data = simulated_matings(seed)
    X, values = pd.get_dummies(data["cross"]).to_numpy(float), np.zeros(6)
    for _ in range(3):  # the weights are even only near the start
        values = exact_ml_of_crossing(data, X, values)
    exact = np.exp(values[:2])
    model = bvc.Model("mate ~ 0 + C(cross) + (1|female) + (1|male)", data, family="binomial")
    assert_allclose(model.fit("ml").components[["female", "male"]], exact, rtol=0.05)
    assert (model.fit("ml", quadrature=1).components[["female", "male"]] < 0.92 * exact).all()


@pytest.mark.parametrize(("link", "mean", "size"), [("log", 1.0, 4), ("logit", 0.0, 20), ("probit", 0.0, 20)])
def test_reml_is_near_the_likelihood_with_the_coefficient_integrated_out(link, mean, size):
    rng, g = np.random.default_rng(1), np.arange(6 * size) // size
    y = draw(link, rng.normal(mean, 1, 6)[g], 1, rng)
    grid, step = np.linspace(-12, 12, 1201, retstep=True)
    of_groups = np.exp(log_mass(link, grid[:, None], y, 1).reshape(-1, 6, size).sum(axis=2))

    def at_each_mean(sd):
        return (step * stats.norm.pdf(grid[::4, None], grid, sd) @ of_groups).prod(axis=1)

    exact = optimize.minimize_scalar(lambda sd: -np.log(4 * step * at_each_mean(sd).sum()), bounds=(0.1, 4))
    model = bvc.Model("y ~ (1|g)", {"g": g, "y": y}, **arguments(link))
    reml, ml = model.fit(), model.fit("ml")
    assert reml.method == "reml"
    assert reml.estimates()["sd", "g"] == pytest.approx(exact.x, rel=0.02)
    assert reml.loglik == pytest.approx(-exact.fun, abs=0.05)
    assert ml.estimates()["sd", "g"] < 0.93 * exact.x


@pytest.mark.parametrize(
    ("size", "call", "limit"),
    [
        ((4_000, 4_000, 80_000), "sample", "2,500"),
        ((20_000, 10_000, 100_000), "sample", "2,500"),
        ((20_000, 10_000, 400_000), "sample", "8,000"),
    ],
)
def test_a_large_binary_crossing_is_refused_before_it_is_ordered(size, call, limit, monkeypatch):
    model = binary_crossing(*size)
    monkeypatch.setattr(analysis, "minimum_degree", lambda *_: pytest.fail("The ordering has begun."))
    with pytest.raises(bvc.MethodError, match=f"the limit is {limit}"):
        getattr(model, call)()


def test_many_small_crossings_are_not_taken_for_a_large_one():
    """Nor does one level that meets all those of the other term tie them together."""
    rng, (block, a, b) = np.random.default_rng(0), np.indices((750, 4, 4)).reshape(3, -1)
    data = {"a": np.r_[4 * block + a, np.full(3000, -1)], "b": np.r_[4 * block + b, np.arange(3000)]}
    model = bvc.Model("y ~ (1|a) + (1|b)", {**data, "y": rng.integers(2, size=15_000)}, family="binomial")
    assert model.sample(chains=1, draws=20, warmup=20, seed=0).draws("sd", "a").shape == (1, 20)


def separated_trial():
    g = np.arange(120) // 20
    y = np.arange(120) % 20 < np.array([0, 1, 0, 2, 0, 3])[g]
    return {"g": g, "t": np.array(["a", "b"])[g % 2], "y": y}


def test_under_separation_the_ratio_allows_for_few_groups():
    """Six whole groups leave 4 df, and in a normal model their ratio is 6 log(1 + F / 4)."""
    model, simpler = (
        bvc.Model(f"y ~ {fixed} + (1|g)", separated_trial(), family="binomial") for fixed in ("t", "1")
    )
    rise = 2 * (model.fit("ml").loglik - simpler.fit("ml").loglik)
    for result in model.test("t"), model.test_against(simpler):
        assert result.statistic == pytest.approx(rise, abs=1e-5)
        assert result.df == pytest.approx((1, 4), abs=0.5)  # the groups have unequal weights
        df = result.df[1]
        assert result.p == pytest.approx(stats.f.sf(df * np.expm1(rise / (df + 2)), 1, df), rel=1e-4)
        assert "too small" not in " ".join(map(str, result.warnings))
    for plain in model.test("t", based_on="ml"), model.test_against(simpler, based_on="ml"):
        assert plain.p == pytest.approx(stats.chi2.sf(rise, 1), rel=1e-4)
    assert model.test("t", quadrature=1).df == (1,)


def test_under_separation_a_treatment_within_groups_keeps_its_many_df():
    data = {**separated_trial(), "g": np.arange(120) // 40}
    result = bvc.Model("y ~ t + (1|g)", data, family="binomial").test("t")
    assert result.p == pytest.approx(stats.chi2.sf(result.statistic, 1), rel=0.1)
