"""Spelling, propriety and the existence of moments."""

import numpy as np
import pandas as pd
import pytest
from dense import Dense, layout
from references import table, usual_model

import bvc
from bvc import priors
from bvc._bayes.priors.spelling import SPELLINGS, as_prior


@pytest.mark.parametrize(
    ("text", "prior"),
    [
        ("box-tiao", priors.BoxTiao()),
        ("hill:df=2,c=0.002", priors.Hill(2, 0.002)),
        ("Hill(2, c=0.002)", priors.Hill(2, 0.002)),
        ("half-t:4,1.5", priors.HalfT(4, 1.5)),
        ("dirichlet:2", priors.DirichletShares(2)),
        ("a:b=sd-below:5,0.9", priors.ByComponent({"a:b": priors.SdBelow(5, 0.9)})),
        ("half-t; a=hill:df=3", priors.ByComponent({"a": priors.Hill(3)}, priors.HalfT())),
    ],
)
def test_spelling(text, prior):
    assert as_prior(text) == prior


def test_every_prior_has_a_spelling():
    assert {kind.__name__ for kind in SPELLINGS.values()} == set(priors.__all__) - {
        "Prior",
        "ByComponent",
        "FromStudy",
    }


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ("neutrl", "Did you mean 'neutral'"),
        ("hill:dof=2", "takes df, c"),
        ("hill:df=two", "not a number"),
        ("half-normal:-1", "positive"),
        ("half-normal:nan", "positive"),
        ("hill:c=-1", "cannot be negative"),
        ("sd-below", "needs its limit"),
        ("sd-below:5,95", "between 0 and 1"),
        ("hill; neutral", "one prior for the whole model"),
        ("dm=half-t", "Did you mean 'dam'"),
        ("dam=halft-x", "Unknown prior"),
        ("dam=reference", "not a prior on a single component"),
        (priors.Hill(df={"dma": 2}), "Did you mean 'dam'"),
        (priors.Neutral, "Call the prior"),
        (3, "not a prior"),
    ],
)
def test_bad_priors(prior, message):
    with pytest.raises(bvc.BvcError, match=message):
        usual_model("blood_ph").sample(prior)


def test_the_values_used_are_printed():
    variance, model = table("dyestuff")["yield"].var(), usual_model("dyestuff")
    assert (
        model.sample(priors.Hill(), draws=4).prior
        == f"Hill(df=1, c={variance / 2:.6g}) on batch; 1/variance on residual"
    )
    assert model.sample(priors.HalfT(), draws=4).prior == f"HalfT(df=3, scale={np.sqrt(variance):.6g})"
    stated = model.sample({"batch": priors.SdBelow(5)}, draws=4).prior
    assert stated == "HalfNormal(scale=2.55107) [P(SD < 5) = 0.95] on batch; Neutral() on residual"


def groups(count, size=3):
    rng = np.random.default_rng(count)
    return Dense(
        pd.DataFrame({"a": np.repeat(range(count), size), "y": rng.normal(size=count * size)}), "1", ["a"]
    )


def tail_decay(dense, log_prior, direction):
    """How fast the dense log posterior of the log variances falls along a ray, per unit of log s."""
    points = [np.exp(step * np.array(direction)) for step in (14.0, 16.0)]
    near, far = (dense.loglik(s) + log_prior(s) + np.log(s).sum() for s in points)
    return (near - far) / 2


@pytest.mark.parametrize("count", [2, 3, 4, 5])
@pytest.mark.parametrize("df", [-3, -2, -1, 0, 1])
@pytest.mark.parametrize("c", [0, 1])
def test_propriety_agrees_with_the_tails_of_the_integrand(count, df, c):
    dense = groups(count)

    def log_prior(s):
        return -np.log(s[1]) - (df / 2 + 1) * np.log(s[0]) - c / (2 * s[0])

    if min(tail_decay(dense, log_prior, ray) for ray in ([1, 0], [-1, 0], [0, 1], [1, 1])) > 0.1:
        assert np.isfinite(dense.model().sample(priors.Hill(df, c), seed=1, draws=50).draws("sd", "a")).all()
    else:
        for method in ("exact", "gibbs", "pymc"):
            with pytest.raises(bvc.PriorError, match=r"improper.* a .*HalfT\(\)"):
                dense.model().sample(priors.Hill(df, c), method=method)


def test_terms_can_be_proper_alone_and_improper_together():
    dense = layout("nested", 1, keep=1.0)
    dense = Dense(
        dense.data[
            dense.data["a"].isin(["L0", "L1", "L2", "L3"])
            & ((dense.data["b"] == "L0") | (dense.data["a"] + dense.data["b"] == "L0L1"))
        ],
        "1",
        dense.terms,
    )

    def flat(s):
        return -np.log(s[-1])

    assert min(tail_decay(dense, flat, ray) for ray in ([1, 0, 0], [0, 1, 0])) > 0.4
    assert abs(tail_decay(dense, flat, [1, 1, 0])) < 0.01
    with pytest.raises(bvc.PriorError, match="a and a:b only 4"):
        dense.model().sample(priors.Hill(-2, 0))


@pytest.mark.parametrize("count", [2, 3, 4, 5, 6])
def test_only_moments_that_exist_are_given(count):
    dense = groups(count)
    order = tail_decay(dense, lambda s: -np.log(s[1]) - np.log(s[0] * (s[1] + 3 * s[0])) / 2, [1, 0]) - 0.01
    post = dense.model().sample(seed=1)
    given = post.summary()[["mean", "sd"]].notna()
    for row in [("variance", "a"), ("variance", "total"), ("ratio", "a")]:
        assert list(given.loc[row]) == [order > 1, order > 2]
    for line in (
        given.loc["sd", "a"],
        post.fixed_effects().notna().iloc[0],
        post.random_effects().notna().iloc[0],
    ):
        assert list(line[["mean", "sd"]]) == [order > 0.5, order > 1]
    assert given.loc[["share", "icc"]].all(axis=None)
    assert dense.model().sample(priors.HalfNormal(), seed=1).summary()["sd"].notna().all()


def test_a_slope_within_groups_has_moments_when_the_intercept_has_none():
    data = groups(2, 8).data.assign(x=np.arange(16) % 8)
    fixed = bvc.Model("y ~ x + (1|a)", data).sample(seed=1).fixed_effects()
    assert list(fixed["sd"].notna()) == [False, True]


def test_the_exact_sampler_refuses_what_it_cannot_do_and_auto_moves_on():
    with pytest.raises(bvc.MethodError, match="one random term"):
        usual_model("pastes").sample(method="exact")
    with pytest.raises(bvc.MethodError, match="method='gibbs'"):
        usual_model("dyestuff").sample(priors.HalfT(), method="exact")
    assert usual_model("dyestuff").sample(priors.HalfT(), seed=1).sampler.startswith("gibbs")
    assert usual_model("dyestuff").sample(seed=1).sampler == "exact"


def test_the_reference_prior_states_its_limit():
    with pytest.raises(bvc.MethodError, match=r"limited to 500 levels.*BoxTiao\(\)"):
        usual_model("Chem97").sample(priors.Reference())
    assert (
        bvc.Model("score ~ (1|school)", table("Chem97")).sample(priors.Reference(), draws=10).sampler
        == "exact"
    )
