"""On random layouts and formulas, every method gives a finite answer or a BvcError."""

import contextlib

import numpy as np
import pandas as pd
import pytest
from dense import assert_mean

import bvc
from bvc._bayes.priors.spelling import SPELLINGS
from bvc._classical.hypotheses.by_name import TESTS
from bvc._classical.intervals.by_name import INTERVALS
from bvc._classical.methods import METHODS, TABLES
from bvc._quantities.totals import quantities_of

FIXED = [
    "1",
    "1",
    "1",
    "0",
    "f",
    "x",
    "0 + x",
    "f * x",
    "0 + f",
    "f + C(c)",
    "w + I(x^2)",
    "f:C(a)",
    "C(a):C(b)",
    "f:x",
]
RANDOM = ["a", "b", "c", "a:b", "a:c", "b:c", "a:b:c", "f:a", "f:b", "f:a:b"]


def random_model(seed):
    """Small and awkward on purpose: singletons, empty cells, ties and extreme ratios."""
    rng = np.random.default_rng(seed)
    for _ in range(200):
        rows = int(rng.choice([6, 12, 30, 80]))
        data = pd.DataFrame(
            {
                name: rng.choice(size, rows, p=rng.dirichlet(np.full(size, 2)))
                for name, size in zip("abcf", rng.integers(2, 6, 4), strict=True)
            }
        )
        terms = list(rng.choice(RANDOM, rng.integers(1, 4), replace=False))
        if rng.random() < 0.2:
            terms = ["a", "f:a"]
        y = rng.normal(size=rows)
        for term in terms:
            y += rng.choice([0, 0.3, 1, 100]) * rng.normal(size=rows)[data.groupby(term.split(":")).ngroup()]
        data = data.assign(
            y=y.round(rng.choice([0, 6])), x=rng.normal(size=rows), w=data["a"] ** 2, f=data["f"].astype(str)
        )
        formula = f"y ~ {rng.choice(FIXED)}" + "".join(f" + (1|{term})" for term in terms)
        with contextlib.suppress(bvc.BvcError):
            model = bvc.Model(formula, data, restricted=bool(rng.random() < 0.4))
            if not model._design.residual.is_zero:
                return model, rng
    raise AssertionError("no model could be declared")


def refusal_allowed(allowed):
    """Most methods fit only some layouts, but the general ones must answer."""
    return contextlib.suppress(bvc.BvcError) if allowed else contextlib.nullcontext()


def seeds(quick, slow):
    return [*range(quick), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(quick, slow))]


@pytest.mark.parametrize("seed", seeds(2, 70))
def test_classical_methods(seed):
    model, rng = random_model(seed)
    answered, has_likelihood = 0, not model._design.confounded
    for method in METHODS:
        with refusal_allowed(method not in ("reml", "ml") or not has_likelihood):
            fit = model.fit(method, negative=rng.choice(["keep", "truncate", "project"]))
            unknown = fit.components.isna()
            assert np.isfinite(fit.components[~unknown]).all()
            assert unknown.any() == any("cannot estimate" in str(caution) for caution in fit.warnings)
            assert not any(isinstance(caution, bvc.ConvergenceWarning) for caution in fit.warnings)
            assert not (np.diag(fit.covariance()) < 0).any()
            assert np.isfinite(fit.fixed_effects()).all(axis=None)
            answered += 1
    assert answered or model.warnings
    for method in TABLES:
        with refusal_allowed(method not in ("sequential", "partial", "henderson3")):
            table = model.anova(method)
            assert np.isfinite(table["ss"]).all()
            assert table["p"].dropna().between(0, 1).all()
    rows = quantities_of(model._design).rows()
    for method in [None, *INTERVALS]:
        for place in rng.choice(len(rows), 2):
            with refusal_allowed(method not in (None, "profile") or not has_likelihood):
                found = model.interval(
                    *rows[place], method, **({"replicates": 20, "seed": 1} if method == "bootstrap" else {})
                )
                assert found.lower <= found.upper, (method, rows[place])
    for method in [None, *TESTS]:
        name = rng.choice([*model.components, "f"])
        applies = method == "likelihood_ratio" and name in model.components[:-1] and has_likelihood
        with refusal_allowed(not applies):
            assert 0 <= model.test(name, method).p <= 1, method
    if has_likelihood:
        assert 0 <= model.test(model.components[0], "likelihood_ratio").p <= 1


@pytest.mark.parametrize("seed", seeds(2, 70))
def test_samplers_agree(seed):
    model, rng = random_model(seed)
    prior = rng.choice(
        [name for name in SPELLINGS if name not in ("reference", "sd-below", "normal", "lkj")]
        + ["neutral"] * 5
    )
    posts = [model.sample(prior, seed=seed, collapse="all", method="gibbs", draws=2500)]
    for options in ({"method": "exact"}, {"method": "gibbs", "collapse": "blocks"}):
        with contextlib.suppress(bvc.MethodError):
            posts.append(model.sample(prior, seed=seed + 1, draws=2500, **options))
    for post in posts:
        assert np.isfinite(post.idata.posterior["variance"]).all()
    assert np.isfinite(posts[0].fixed_effects().iloc[:, :3]).all(axis=None)
    trusted = [
        post
        for post in posts
        if all("conflicts with the data, and" in str(each) for each in post.warnings[len(model.warnings) :])
    ]
    assert posts[0] in trusted or model._design.confounded
    for other in trusted[1:]:
        for name in model.components:
            first, second = trusted[0].draws("variance", name), other.draws("variance", name)
            assert_mean((first < np.median(first)) * 1.0 - (second < np.median(first)), 0, label=name)
