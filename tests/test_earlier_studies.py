"""FromStudy, against dense likelihoods, quadrature and joint analyses."""

import dense_families
import dense_priors
import numpy as np
import pandas as pd
import pytest
from dense import assert_mean, effective_size
from dense_structures import SHAPES, DenseStructure, layout
from scipy import special
from test_compiled_sampler import log_density
from test_pymc_structures import assert_density, small
from test_structured_sampler import formula_values, points

import bvc
from bvc._bayes.mcmc import plan
from bvc._bayes.sampling import proper_density
from bvc._likelihood.normal import NormalLikelihood
from bvc.priors import FromStudy

PASTES = "strength ~ 1 + (1|batch/cask)"


def halves(name, formula, column, count, **options):
    data = bvc.datasets.load(name)
    is_old = data[column].isin(data[column].unique()[:count])
    return bvc.Model(formula, data[is_old], **options), bvc.Model(formula, data[~is_old], **options)


def assert_same(first, second, names, slack=0.0):
    for name in names:
        draws, others = first.draws("variance", name), second.draws("variance", name)
        for cut in np.quantile(others, [0.1, 0.5, 0.9]):
            below = 1.0 * (others < cut)
            error = below.std() / np.sqrt(effective_size(below))
            assert_mean(1.0 * (draws < cut), below.mean(), slack + 2 * error, name)


# The 2.5%, 50% and 97.5% points of each SD, by dense quadrature.
@pytest.mark.parametrize(
    ("weight", "expected"),
    [
        (1, [[0.0867276, 1.38558, 3.70584], [2.20538, 2.95813, 4.07644], [0.658296, 0.833291, 1.10208]]),
        (0.5, [[0.0701363, 1.28469, 4.07969], [2.1578, 2.98363, 4.30445], [0.627205, 0.821481, 1.14131]]),
    ],
)
def test_half_of_pastes(weight, expected):
    old, new = halves("pastes", PASTES, "batch", 5)
    post = new.sample(FromStudy(old, weight), seed=1)
    for name, quantiles in zip(post.components, expected, strict=True):
        for quantile, probability in zip(quantiles, [0.025, 0.5, 0.975], strict=True):
            assert_mean(1.0 * (post.draws("sd", name) < quantile), probability, 1e-3, name)
    assert not post.warnings and not post.conflict()["is_conflict"].any()


def other_study(shape):
    """With another origin and spread of x, scale of y, and order of the terms."""
    dense = layout(shape, 4)
    data = dense.data.assign(x=3 * dense.data["x"] - 4, n=2 * dense.data["n"])
    data[list(dense.traits)] *= 2.5
    return DenseStructure(
        data,
        dense.fixed,
        dense.terms[::-1],
        dense.arguments,
        dense.traits[::-1] if shape == "two_traits" else dense.traits,
    )


def with_study(old, weight):
    def log_prior(dense, values):
        swapped = {
            ",".join(name.split("|")[0].split(",")[::-1]) + "|" + name.split("|")[-1]: value
            for name, value in values.items()
        }
        return dense_priors.neutral(dense, values) + weight * old.loglik(swapped | values)

    return log_prior


@pytest.mark.parametrize("shape", SHAPES)
def test_the_compiled_density_is_the_dense_one(shape):
    old, dense = other_study(shape), layout(shape, 3)
    design, gaps = dense.model()._design, []
    density, _ = proper_density(design, FromStudy(old.model(), 0.6))
    planned = plan.joint_plan(NormalLikelihood(design, True), density, [])
    block, _kept = planned.earlier.attached(planned.blocks[0].for_chain(planned.moves[0].widths))
    for free in points(design):
        values, jacobian = formula_values(design, free)
        expected = with_study(old, 0.6)(dense, values)
        compiled = log_density(block.density, np.exp(free)) - dense.loglik(values) - expected - jacobian
        gaps.append([compiled, density.of_parameters(design.parameters.constrain(free)) - expected])
    assert np.ptp(gaps, axis=0).max() < 1e-6


@pytest.mark.parametrize("shape", ["slope", "weights"])
def test_the_density_in_pymc_is_the_dense_one(shape):
    old, dense = other_study(shape), small(shape)
    assert_density(dense.model().to_pymc(FromStudy(old.model(), 0.6)), dense, with_study(old, 0.6))


def one_way(groups, sds, seed):
    rng, labels = np.random.default_rng(seed), np.repeat(np.arange(groups), 4)
    y = sds[0] * rng.normal(size=groups)[labels] + sds[1] * rng.normal(size=len(labels))
    return pd.DataFrame({"a": labels, "y": y})


def balanced_loglik(data, between, within):
    means = data.groupby("a")["y"].transform("mean")
    groups, expected = len(data) // 4, within + 4 * between
    of_means = (groups - 1) * np.log(expected) + ((means - means.mean()) ** 2).sum() / expected
    return -(of_means + 3 * groups * np.log(within) + ((data["y"] - means) ** 2).sum() / within) / 2


@pytest.mark.parametrize(
    ("groups", "sds"), [(20_000, (1, 1)), (20_000, (30, 0.05)), (8, (0.01, 0.02)), (40, (0, 9))]
)
def test_a_study_that_is_far_larger_or_disagrees(groups, sds):
    old, new = one_way(groups, sds, 1), one_way(6, (1, 1), 2)
    post = bvc.Model("y ~ (1|a)", new).sample(FromStudy(bvc.Model("y ~ (1|a)", old)), seed=1)
    logs = [np.log(post.draws("variance", name)) for name in post.components]
    axes = [np.linspace(each.min() - 3 * each.std(), each.max() + 3 * each.std(), 500) for each in logs]
    between, within = np.exp(np.meshgrid(*axes))
    neutral = np.log(between / (within + 4 * between)) / 2  # in the logs of the variances
    weights = special.softmax(neutral + sum(balanced_loglik(each, between, within) for each in (old, new)))
    for draws, values in zip(logs, (between, within), strict=True):
        assert_mean(draws, np.sum(weights * np.log(values)))
        assert draws.std() == pytest.approx(
            np.sqrt(np.sum(weights * (np.log(values) - draws.mean()) ** 2)), rel=0.1
        )
    assert not [each for each in post.warnings if isinstance(each, bvc.ConvergenceWarning)]
    assert post.conflict()["is_conflict"].any() == (sds != (1, 1)) == bool(post.warnings)


def test_blocks_take_it_too():
    old, new = halves("penicillin", "diameter ~ (1|plate) + (1|sample)", "plate", 12)
    joint, blocks = (new.sample(FromStudy(old), collapse=each, seed=1) for each in ("all", "blocks"))
    assert "2 blocks" in blocks.sampler
    assert_same(blocks, joint, joint.components)


@pytest.mark.parametrize("origin", [0, 2020])
def test_at_weight_one_it_is_the_joint_analysis(origin):
    data = bvc.datasets.load("sleepstudy")
    data = data.assign(days=data["days"] + origin, is_old=data["subject"].isin(data["subject"].unique()[:9]))
    old, new = (
        bvc.Model("reaction ~ days + (days|subject)", data[data["is_old"] == k]) for k in (True, False)
    )
    joint = bvc.Model("reaction ~ is_old * days + (days|subject)", data).sample(seed=1)
    assert_same(new.sample(FromStudy(old), seed=2), joint, joint.components)


@pytest.mark.parametrize(
    ("shape", "link"),
    [("scalar", "logit"), ("scalar", "log")]
    + [
        pytest.param(shape, "logit", marks=pytest.mark.slow) for shape in ("crossed", "uncorrelated", "slope")
    ],
)
def test_a_family_at_weight_one_is_the_joint_analysis(shape, link):
    old, new = (
        dense_families.layout(shape, link, seed, levels, 8 * levels) for seed, levels in [(1, 30), (2, 9)]
    )
    for study in (old, new):  # the default prior is the same if the covariate has one mean and one spread
        study.data["x"] = (study.data["x"] - study.data["x"].mean()) / study.data["x"].std(ddof=0)
    both = pd.concat(
        [old.data.assign(g="old" + old.data["g"], h="old" + old.data["h"], s="a"), new.data.assign(s="b")]
    )
    joint = dense_families.Dense(link, both.reset_index(), old.random, []).model(fixed="s * x").sample(seed=1)
    post = new.model().sample(FromStudy(old.model()), seed=2)
    assert_same(post, joint, joint.components, 0.01)
    assert not [each for each in post.warnings if isinstance(each, bvc.ConvergenceWarning)]


def test_a_familys_weight_is_a_power_of_its_likelihood():
    """Without coefficients, each study's likelihood is one integral for each level."""
    old, new = (
        dense_families.layout("scalar", "logit", seed, levels, 3 * levels)
        for seed, levels in [(1, 40), (2, 9)]
    )
    sds = np.linspace(0.03, 3, 50)
    logs = [new.quadrature(sd**2, [0, 0]) + 0.3 * old.quadrature(sd**2, [0, 0]) for sd in sds]
    weights = special.softmax(logs - 2 * np.log1p((sds / 2.5) ** 2 / 3))
    post = new.model(fixed="0").sample(FromStudy(old.model(fixed="0"), 0.3), seed=1)
    assert_mean(post.draws("sd", "g"), weights @ sds, 2e-3)


def test_the_conflict_is_that_of_the_weighted_study():
    old, new = one_way(30, (1, 1), 1), one_way(30, (1, 1.25), 2)
    model = bvc.Model("y ~ (1|a)", new)
    p = model.sample(FromStudy(bvc.Model("y ~ (1|a)", old), 0.25), seed=1).conflict().loc["residual", "p"]
    between, within = np.meshgrid(np.geomspace(1e-6, 1e3, 400), np.geomspace(0.1, 10, 1000))
    neutral = np.log(between / (within + 4 * between)) / 2
    prior, alone = (
        special.softmax(neutral + weight * balanced_loglik(data, between, within)).sum(axis=1)
        for data, weight in [(old, 0.25), (new, 1)]
    )
    q = prior @ (alone.cumsum() - alone / 2)
    assert p == pytest.approx(2 * min(q, 1 - q), abs=0.03)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("reaction ~ days + (1|subject)", {}, "only this one has days.subject"),
        ("reaction ~ days + (days||subject)", {}, "only this one has Intercept,days.subject"),
        ("reaction ~ (days|subject) + (1|days)", {}, "only the earlier study has days"),
        ("log(reaction) ~ days + (days|subject)", {}, "different scales"),
        ("round(reaction) ~ days + (days|subject)", {"family": "poisson"}, "Poisson with the log link"),
    ],
)
def test_another_kind_of_study_is_refused(formula, options, message):
    data = bvc.datasets.load("sleepstudy")
    with pytest.raises(bvc.PriorError, match=message):
        bvc.Model("reaction ~ days + (days|subject)", data).sample(
            FromStudy(bvc.Model(formula, data, **options))
        )


def test_other_bad_input():
    old, new = halves("sleepstudy", "reaction ~ days + (scale(days)|subject)", "days", 5)
    with pytest.raises(bvc.PriorError, match="each study's own rows"):
        new.sample(FromStudy(old))
    with pytest.raises(bvc.PriorError, match="from 0 to 1"):
        FromStudy(old, 2)
    with pytest.raises(bvc.PriorError, match="takes the earlier study as"):
        FromStudy(old.fit())
    with pytest.raises(bvc.PriorError, match="not a prior on a single component"):
        new.sample({"subject": FromStudy(old)})
    with pytest.warns(bvc.DataWarning, match="count twice"):
        old.sample(FromStudy(old), seed=1)


def test_it_adds_moments_and_a_weight_of_zero_is_the_default():
    old, new = halves("dyestuff", "yield ~ (1|batch)", "batch", 3)
    alone, joined = (new.sample(FromStudy(old, weight), seed=1) for weight in (0, 1))
    assert np.array_equal(alone.draws("sd", "batch"), new.sample(seed=1).draws("sd", "batch"))
    assert [np.isnan(each.summary().loc[("variance", "batch"), "mean"]) for each in (alone, joined)] == [
        True,
        False,
    ]
