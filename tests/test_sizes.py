"""Large fixed factors, and the limits that docs/limitations.md states."""

import numpy as np
import pandas as pd
import pytest
from dense import Dense, assert_mean
from numpy.testing import assert_allclose
from scipy import sparse

import bvc
from bvc._design import overlap
from bvc._design.assembly import fixed_part
from bvc._design.overlap import free_levels


def trial(varieties, blocks, rows, seed=0):
    rng = np.random.default_rng(seed)
    f, a = np.arange(rows) % varieties, rng.integers(blocks, size=rows)
    y = 3 * rng.normal(size=varieties)[f] + rng.normal(size=blocks)[a] + rng.normal(size=rows)
    names = {
        "f": [f"v{k:05}" for k in f],
        "g": [f"g{k % 7}" for k in f],
        "h": [f"h{k}" for k in rng.integers(3, size=rows)],
    }
    return pd.DataFrame(
        {**names, "a": a, "b": rng.integers(5, size=rows), "x": rng.normal(50, 1, rows), "y": y}
    )


def test_a_large_factor_against_the_dense_definitions():
    dense = Dense(trial(130, 12, 400), "1 + f + x", ["a", "b"])
    fit = dense.model().fit()
    variances = fit.components.to_numpy()
    weighted = np.linalg.solve(dense.V(variances), dense.X)
    covariance = np.linalg.inv(dense.X.T @ weighted)
    assert sparse.issparse(fit._design.fixed.to_raw)
    assert fit.loglik == pytest.approx(dense.loglik(variances))
    assert dense.loglik(variances) > max(dense.loglik(variances + step) for step in 1e-3 * np.eye(3))
    assert_allclose(fit.fixed_effects()["estimate"], covariance @ weighted.T @ dense.y, rtol=1e-7)
    assert_allclose(fit.fixed_effects()["se"] ** 2, np.diag(covariance), rtol=1e-7)


@pytest.mark.parametrize(
    "fixed", ["f + x", "g + f + h", "f + g + h", "0 + h + g + f + x", "g + g:f", "h + f + h:x"]
)
@pytest.mark.parametrize("random", ["(1|a)", "(1|a) + (1|b)"])
def test_sparse_and_dense_storage_give_the_same_results(fixed, random, monkeypatch):
    """Several of these fixed parts are rank deficient, and the same columns must go."""
    data = trial(105, 120, 420, seed=1)

    def results():
        model = bvc.Model(f"y ~ {fixed} + {random}", data)
        fit, post = model.fit("ml"), model.sample(seed=1, draws=500)
        tables = [fit.components, fit.fixed_effects(), fit.random_effects(), model.anova()[["df", "ss"]]]
        return tables, list(map(str, model.warnings)), post, post.predict(data[:5], seed=1).shape

    found = results()
    monkeypatch.setattr(fixed_part, "LARGE_FROM", np.inf)
    expected = results()
    for first, second in zip(found[0], expected[0], strict=True):
        assert first.index.equals(second.index)
        assert_allclose(first, second, rtol=1e-6, atol=1e-8)
    assert found[1::2] == expected[1::2]
    assert_mean(found[2].draws("sd", "a") - expected[2].draws("sd", "a"), 0, slack=1e-6)


@pytest.mark.parametrize("random", ["(1|a)", "(1|a) + (1|b)"])
def test_a_large_factor_in_a_block_of_its_own_gives_the_same_posterior(random):
    model = bvc.Model(f"y ~ h + f + x + {random}", trial(110, 25, 500))
    joint, blocks = (bvc.gibbs.sample(model, collapse=how, seed=1, draws=2000) for how in ("all", "blocks"))
    assert f"{random.count('|') + 1} blocks" in blocks.sampler
    for name in (*model.components, "Intercept", "x", "`f[T.v00050]`", "`h[T.h1]`"):
        first, second = joint.draws(name), blocks.draws(name)
        for cut in np.quantile(first, [0.1, 0.5, 0.9]):
            assert_mean((first < cut) * 1.0 - (second < cut), 0, label=name)


def test_the_quick_count_of_free_levels_is_a_close_lower_bound(monkeypatch):
    data = trial(150, 400, 900)
    exact = free_levels(bvc.Model("y ~ f + x + (1|a)", data)._design)[0]
    monkeypatch.setattr(overlap, "EXACT_UP_TO", 0)
    assert exact - 3 <= free_levels(bvc.Model("y ~ f + x + (1|a)", data)._design)[0] <= exact


def test_a_factor_of_thousands_of_levels_needs_no_large_dense_matrix():
    model = bvc.Model("y ~ f + x + (1|a)", trial(9000, 30, 27_000))
    fit, post = model.fit(), model.sample(seed=1, draws=100)
    assert fit._estimates.likelihood.system.analysis.width < 100
    coefficients, draws = fit.fixed_effects(), post.idata.posterior["beta"].to_numpy()
    assert_allclose(fit.components["residual"], 1, atol=0.05)
    assert_allclose(draws.mean(axis=(0, 1)), coefficients["estimate"], atol=0.3 * coefficients["se"].max())
    assert_allclose(draws.std(axis=(0, 1)), coefficients["se"], rtol=0.25)


def crossing(first, second, rows, sets=1):
    rng = np.random.default_rng(0)
    which = rng.integers(sets, size=rows)
    a, b = (which * size + rng.integers(size, size=rows) for size in (first, second))
    y = rng.normal(size=first * sets)[a] + rng.normal(size=second * sets)[b] + rng.normal(size=rows)
    return pd.DataFrame({"a": a, "b": b, "y": y})


def test_the_limit_of_reml_counts_only_the_dense_tail():
    fit = bvc.Model("y ~ (1|a) + (1|b)", crossing(8, 4, 150_000, sets=3000)).fit()
    assert_allclose(fit.components, 1, atol=0.06)


@pytest.mark.parametrize(
    ("formula", "size", "call", "words"),
    [
        (
            "(1|a) + (1|b)",
            (9000, 8500, 1_200_000),
            lambda m: m.fit("minque1"),
            "Past 8,000 levels, the limit is 100,000,000",
        ),
        (
            "(1|a) + (1|b)",
            (12_000, 10_000, 200_000),
            lambda m: m.fit("minque1"),
            "dense matrix of order .* limit is 8,000",
        ),
        ("(1|a) + (1|b)", (9000, 8500, 90_000), lambda m: m.fit("henderson3"), "limit is 8,000"),
        ("(1|a) + (1|b)", (3000, 2500, 40_000), lambda m: m.sample(collapse="all"), "limit is 2,000"),
        ("(1|a) + (1|b)", (400, 200, 3000), lambda m: m.sample("reference"), "limited to 500 levels"),
        ("(1|a) + (1|b) + (1|a:b)", (2000, 2000, 9000), lambda m: m.anova("type3"), "limit is 3,000"),
        ("(1|a) + (1|b)", (2500, 1000, 9000), lambda m: m.fit("lamotte", variant="C1"), "limit is 3,000"),
        ("(1|a) + (1|b)", (2500, 1000, 9000), lambda m: m.fit("minque1").covariance(), "limit is 3,000"),
        ("(1|a) + (1|b)", (2500, 1000, 9000), lambda m: m.to_pymc(marginal=True), "limit is 3,000"),
        ("(1|a)", (3500, 1, 20_000), lambda m: m.test("a", "locally_best"), "at most 3,000"),
        ("(1|a)", (3500, 1, 20_000), lambda m: m.fit("henderson1").probability_negative(), "limit is 3,000"),
        ("(1|a) + (1|b)", (2500, 1000, 9000), lambda m: m.fit("weighted_means"), "too many levels"),
    ],
)
def test_each_stated_limit_is_held(formula, size, call, words):
    model = bvc.Model(f"y ~ {formula}", crossing(*size))
    with pytest.raises(bvc.MethodError, match=words):
        call(model)


def test_the_limits_of_the_fixed_part():
    with pytest.raises(bvc.DataError, match="outside its largest factor; the limit is 5,000"):
        bvc.Model("y ~ C(a) + C(b)", crossing(6000, 5500, 60_000))
    with pytest.raises(bvc.DataError, match="the limit is 20,000"):
        bvc.Model("y ~ C(a) + (1|b)", crossing(22_000, 5, 100_000))
