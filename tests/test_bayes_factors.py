"""Bayes factors, against quadrature and against averages of dense likelihoods over their priors."""

import re

import numpy as np
import pandas as pd
import pytest
from dense_evidence import (
    even_points,
    indicators,
    log_mean,
    one_family_term,
    over_ratios,
    restricted,
    shrinkage_ratio,
)
from scipy import special, stats

import bvc
from bvc import priors

SCALES = (0.1, 1, 10)
PASTES = "strength ~ 1 + (1|batch) + (1|batch:cask)"


def assert_agrees(result, logs, slack=0.01):
    """Within the stated error, at each scale of the prior or at the one that is given."""
    table = result.table if np.ndim(logs) else result.table.loc[[1]]
    assert (table["error"] < 0.02).all()
    assert (np.abs(table["log"] - logs) < 4 * table["error"] + slack).all(), (table, logs)


def model_of(name, formula="yield ~ 1 + (1|batch)"):
    return bvc.Model(formula, bvc.datasets.load(name))


def growth(levels=6, seed=3):
    """Simulated and unbalanced, with a weak slope and two correlated covariates."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(levels), 3 + np.arange(levels) % 4)
    x = rng.normal(2, 1.5, len(g))
    y = x + rng.normal(0, 1, levels)[g] + rng.normal(0, 0.4, levels)[g] * x + rng.normal(size=len(g))
    return pd.DataFrame({"y": y, "x": x, "z": x + rng.normal(size=len(g)), "g": [f"g{k}" for k in g]})


def pattern(data, first, second):
    """What an entry of the covariance of g's effects adds to V."""
    same = indicators(data["g"]) @ indicators(data["g"]).T * np.outer(first, second)
    return same if first is second else same + same.T


@pytest.mark.parametrize(
    ("name", "formula", "term", "expected"),
    [  # by dense quadrature of the definition
        ("dyestuff", "yield ~ 1 + (1|batch)", "batch", 2.31295),
        ("dyestuff2", "yield ~ 1 + (1|batch)", "batch", -0.86886),
        ("pastes", PASTES, "batch", 0.151148),
        ("pastes", PASTES, "cask:batch", 24.7114),
    ],
)
def test_the_classic_tables(name, formula, term, expected):
    result = model_of(name, formula).bayes_factor(term, seed=1)
    assert_agrees(result, expected, slack=0)
    assert result.value == pytest.approx(np.exp(result.log))


def test_the_stated_error_is_the_spread_between_seeds():
    model = model_of("dyestuff2")
    tables = [model.bayes_factor("batch", seed=seed).table for seed in range(30)]
    ratios = np.std([each["log"] for each in tables], axis=0) / np.mean([each["error"] for each in tables], 0)
    assert ((ratios > 0.6) & (ratios < 1.5)).all()
    fresh = model.bayes_factor("batch")
    assert model.bayes_factor("batch", seed=fresh.seed).table.equals(fresh.table)


def test_known_variances_take_their_harmonic_mean():
    rng = np.random.default_rng(2)
    v = rng.uniform(0.05, 1, 9)
    y = rng.normal(0, np.sqrt(v + 0.5))
    data = pd.DataFrame({"y": y, "v": v, "study": list("abcdefghi")})
    ones, patterns = np.ones((9, 1)), [np.diag(v), np.eye(9)]
    between = shrinkage_ratio(stats.hmean(v), even_points(1)[0])
    logs = [
        log_mean(restricted(y, ones, patterns, np.column_stack([between**0, scale * between]), False))
        for scale in (0, *SCALES)
    ]
    model = bvc.Model("y ~ 1 + (1|study)", data, known_variance="v")
    assert_agrees(model.bayes_factor("study", seed=1), np.subtract(logs[1:], logs[0]))


@pytest.mark.parametrize(
    ("bar", "term", "tested"),
    [
        ("|", "g", [0, 1]),
        ("|", "x|g", [1]),
        ("||", "g", [0, 1]),
        ("||", "x|g", [1]),
        ("||", "Intercept|g", [0]),
    ],
)
def test_slopes(bar, term, tested):
    data, is_correlated = growth(), bar == "|"
    one, x, y = (np.array(each) for each in (np.ones(len(data)), data["x"], data["y"]))
    x = x - is_correlated * x.mean()
    patterns = [np.diag(one), pattern(data, one, one), pattern(data, x, x), pattern(data, one, x)]
    # The points come from a wider prior, and are weighted to each of the others.
    points, c = even_points(3, 2**12), 6 / np.array([[one @ one], [x @ x]])
    ratios, is_tested = shrinkage_ratio(4 * c, points[:2]), np.isin([[0], [1]], tested)

    def log_likelihoods(ratios):
        covariance = is_correlated * (2 * points[2] - 1) * np.sqrt(ratios.prod(axis=0))
        weights = np.column_stack([covariance**0, *ratios, covariance])
        return restricted(y, np.column_stack([one, x]), patterns, weights)

    def log_weights(scale):
        stated = c * scale**is_tested
        return np.log(stated / (4 * c) * ((4 * c + ratios) / (stated + ratios)) ** 2).sum(axis=0)

    full, null = log_likelihoods(ratios), log_mean(log_likelihoods(ratios * ~is_tested) + log_weights(1))
    result = bvc.Model(f"y ~ x + (x{bar}g)", data).bayes_factor(term, seed=1)
    assert_agrees(result, [log_mean(full + log_weights(scale)) - null for scale in SCALES])
    assert result.components == tuple(np.array(["g", "x|g"])[tested])


@pytest.mark.slow
@pytest.mark.parametrize(("term", "place"), [("x|g", 1), ("1|g", 0)])
def test_an_effect_that_is_not_the_last_of_three(term, place):
    data = growth()
    raw = np.column_stack([np.ones(len(data)), data["x"], data["z"]])
    shifts = np.append(0, raw.mean(axis=0)[1:])
    points = even_points(6, 2**15)
    sds = np.sqrt(shrinkage_ratio(6 / ((raw - shifts) ** 2).sum(axis=0)[:, None], points[:3]))
    # A uniform correlation matrix, from its partial correlations.
    first, second = 2 * stats.beta.ppf(points[3:5], 1.5, 1.5) - 1
    third = first * second + (2 * points[5] - 1) * np.sqrt((1 - first**2) * (1 - second**2))
    unit = np.ones(len(first))
    matrices = np.array([[unit, first, second], [first, unit, third], [second, third, unit]])
    uncentring = np.eye(3) - np.outer([1, 0, 0], shifts)
    centred, kept = (matrices * sds * sds[:, None]).T, np.diag(np.arange(3) != place)
    # A slope goes and leaves the intercept at the means. An intercept that goes is the formula's.
    maps = (uncentring, uncentring @ kept if place else kept @ uncentring)
    columns, (rows, others) = list(raw.T), np.triu_indices(3)
    patterns = [pattern(data, columns[row], columns[other]) for row, other in zip(rows, others, strict=True)]
    full, null = (
        over_ratios(data["y"].to_numpy(), raw, patterns, (each @ centred @ each.T)[:, rows, others].T)
        for each in maps
    )
    assert_agrees(bvc.Model("y ~ x + z + (x + z|g)", data).bayes_factor(term, seed=1), full - null, 0.02)


def test_a_slope_does_not_depend_on_its_origin_or_unit():
    data = growth()
    moved = data.assign(x=2020 + data["x"] / 100, y=1e6 * data["y"])
    first, second = (bvc.Model("y ~ x + (x|g)", each).bayes_factor("x|g", seed=1) for each in (data, moved))
    assert first.log == pytest.approx(second.log, abs=0.05)


def flock():
    """A simulated pedigree of 40, with one record each, and its relationships by the tabular method."""
    rng, count = np.random.default_rng(5), 40
    parents = np.array(
        [(rng.integers(3), 3 + rng.integers(7)) if k >= 10 else (-1, -1) for k in range(count)]
    )
    relations = np.eye(count)
    for k in range(10, count):
        relations[k, :k] = relations[:k, k] = relations[parents[k], :k].mean(axis=0)
    y = np.linalg.cholesky(2 * relations + np.eye(count)) @ rng.normal(size=count)
    names = np.array([f"a{k}" for k in range(count)] + [None])
    table = pd.DataFrame({"animal": names[:-1], "sire": names[parents[:, 0]], "dam": names[parents[:, 1]]})
    model = bvc.Model("y ~ 1 + (1|animal)", table.assign(y=y), related={"animal": bvc.Pedigree(table)})
    return model, y, relations


def test_an_animal_model():
    model, y, relations = flock()
    ratios = shrinkage_ratio(1.0, even_points(1, 2**10))
    logs = [over_ratios(y, np.ones((len(y), 1)), [relations], scale * ratios) for scale in (0, *SCALES)]
    assert_agrees(model.bayes_factor("animal", seed=1), np.subtract(logs[1:], logs[0]))


def with_half_normal(y, relations, scale, log_residual_prior):
    """The log factor at each of SCALES, on a grid of the two log variances."""
    contrasts = np.linalg.svd(np.ones((len(y), 1)))[0][:, 1:]
    loadings, vectors = np.linalg.eigh(contrasts.T @ relations @ contrasts)
    squares, loadings = (y @ contrasts @ vectors) ** 2, np.maximum(loadings, 0)
    logs = np.log(np.var(y)) + np.arange(-25, 12, 0.1)
    residual, term = np.exp(logs)[:, None], np.exp(logs)
    heights = np.zeros((len(logs), 1 + len(logs)))
    for square, loading in zip(squares, loadings, strict=True):
        total = residual + loading * np.append(0, term)
        heights -= (np.log(total) + square / total) / 2
    heights += log_residual_prior(residual)
    weights = [special.log_softmax(logs / 2 - term / (2 * each * scale**2)) for each in SCALES]
    return [special.logsumexp(heights[:, 1:] + each) - special.logsumexp(heights[:, 0]) for each in weights]


def test_a_stated_prior_is_not_bent_by_the_residuals_in_an_animal_model():
    model, y, relations = flock()
    knee = np.var(y, ddof=1)
    logs = with_half_normal(y, relations, 20, lambda s: np.log(s / (s + knee)) / 2)
    for seed in range(8):  # a tenth of the mass lies in an arm where the residual variance vanishes
        assert_agrees(model.bayes_factor("animal", {"animal": priors.HalfNormal(20)}, seed=seed), logs, 0.005)


@pytest.mark.parametrize("scale", [0.07, 0.1, 0.13, 0.3])
def test_a_prior_in_conflict_gives_two_modes(scale):
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(6), 5)
    y = np.linspace(-1.5, 1.5, 6)[g] + rng.normal(0, 0.1, 30) * 4
    same = indicators(g) @ indicators(g).T
    model = bvc.Model("y ~ 1 + (1|g)", {"y": y, "g": [f"g{k}" for k in g]})
    logs = with_half_normal(y, same, scale, lambda s: 0.0)
    assert_agrees(model.bayes_factor("g", {"g": priors.HalfNormal(scale)}, seed=1), logs)


def test_a_scale_from_the_data_is_shared_and_named():
    """Hill's default on batch counts the terms, so a model declared without the casks would have another."""
    data = bvc.datasets.load("pastes")
    model, part = bvc.Model(PASTES, data), data["strength"].var() / 3
    result = model.bayes_factor("batch:cask", priors.Hill(), seed=1)
    assert "taken from the data" in " ".join(repr(result).split())
    logs = np.arange(-4, 9, 0.2)
    batch, cask, residual = np.meshgrid(*[np.exp(logs)] * 3, indexing="ij")
    squares, prior = model.anova()["ss"].to_numpy()[-3:], stats.invgamma(0.5, scale=part / 2)

    def log_marginal(kept):
        means = [residual + 2 * kept * cask + 6 * batch, residual + 2 * kept * cask, residual]
        deviance = sum(df * np.log(m) + ss / m for df, ss, m in zip((9, 20, 30), squares, means, strict=True))
        of_cask = prior.logpdf(cask) + np.log(0.2 * cask) if kept else -np.log(len(logs))
        return special.logsumexp(prior.logpdf(batch) + np.log(batch) + of_cask - deviance / 2)

    assert_agrees(result, log_marginal(1) - log_marginal(0))


def test_residual_groups():
    data = growth().assign(side=lambda table: np.resize(["left", "right"], len(table)))
    y, sides = data["y"].to_numpy(), indicators(data["side"])
    one, points = np.ones(len(y)), even_points(2)
    residuals = np.exp([0 * points[0], 12 * points[0] - 6])  # flat in the log of their ratio
    ratios = shrinkage_ratio(6 / len(y) * sides.mean(axis=0) @ residuals, points[1])
    patterns = [*map(np.diag, sides.T), pattern(data, one, one)]
    logs = [
        log_mean(restricted(y, one[:, None], patterns, np.column_stack([*residuals, scale * ratios])))
        for scale in (0, *SCALES)
    ]
    model = bvc.Model("y ~ 1 + (1|g)", data, residual_by="side")
    result = model.bayes_factor("g", {"residual": priors.Hill(0, 0)}, seed=1)
    assert_agrees(result, np.subtract(logs[1:], logs[0]))


@pytest.mark.slow
def test_two_traits():
    data = growth(4)
    y, one = data[["y", "z"]].to_numpy().T.ravel(), np.ones(len(data))
    units = np.array([[[1, 0], [0, 0]], [[0, 0], [0, 1]], [[0, 1], [1, 0]]])
    patterns = [np.kron(unit, each) for each in (np.diag(one), pattern(data, one, one)) for unit in units]
    points = even_points(5, 2**15)
    residuals = np.exp([0 * points[0], 8 * points[0] - 4])
    of_term = shrinkage_ratio(4 / len(data) * residuals, points[1:3])
    residuals, of_term = (
        np.array([*each, (2 * uniforms - 1) * np.sqrt(each.prod(axis=0))])
        for each, uniforms in ((residuals, points[3]), (of_term, points[4]))
    )
    fixed = np.kron(np.eye(2), one[:, None])
    null, full = (
        log_mean(restricted(y, fixed, patterns, np.vstack([residuals, k * of_term]).T)) for k in (0, 1)
    )
    assert_agrees(bvc.Model("cbind(y, z) ~ 1 + (1|g)", data).bayes_factor("g", seed=1), full - null, 0.03)


def family_logs(log_likelihoods, counts, centre):
    """Under the default half-t prior, with its variance at each of SCALES."""
    sds = np.exp(np.arange(-7, 7, 0.2))
    null, *logs = one_family_term(log_likelihoods, np.array(counts), centre, [0, *sds])
    weights = [special.log_softmax(stats.t.logpdf(sds, 3, scale=2.5 * k**0.5) + np.log(sds)) for k in SCALES]
    return [special.logsumexp(logs + each) - null for each in weights]


@pytest.mark.parametrize(
    "counts",
    [[20, 25, 15], [45, 15, 40], [4, 0, 0, 0, 0, 0, 0, 0, 0, 1, 3], [10, 1, 0, 0, 1], [9, 1, 0]],
    ids=["pairs", "alike pairs", "nearly separated", "rare", "one success"],
)
def test_binary_levels(counts):
    """`counts` are the levels with 0, 1, 2, ... successes."""
    size = len(counts) - 1
    successes = np.repeat(np.arange(size + 1), counts)
    y = (np.arange(size) < successes[:, None]).ravel()
    data = {"y": y, "g": np.repeat([f"g{k}" for k in range(len(successes))], size)}
    result = bvc.Model("y ~ 1 + (1|g)", data, family="binomial").bayes_factor("g", seed=1)
    k = np.arange(size + 1)[:, None]
    logs = family_logs(lambda eta: k * eta - size * np.logaddexp(0, eta), counts, special.logit(y.mean()))
    assert_agrees(result, logs)


def test_counts():
    y = np.array([0, 0, 1, 3, 2, 9, 0, 4, 1, 14])
    model = bvc.Model("y ~ 1 + (1|g)", {"y": y, "g": list("abcdefghij")}, family="poisson")
    logs = family_logs(lambda eta: stats.poisson.logpmf(y[:, None], np.exp(eta)), y**0, np.log(y.mean()))
    assert_agrees(model.bayes_factor("g", seed=1), logs)


def test_crossed_terms_in_a_family():
    a, b = np.repeat(np.arange(3), 3), np.tile(np.arange(3), 3)
    y = np.array([0, 1, 1, 2, 3, 2, 1, 3, 1])
    data = {"y": y, "n": 3 - y, "a": np.array(list("abc"))[a], "b": np.array(list("pqr"))[b]}
    points = even_points(9, 2**17)
    sds, normals = stats.halfnorm.ppf(points[:2]), special.ndtri(points[2:])
    etas = [normals[0] + k**0.5 * sds[0] * normals[1 + a] + sds[1] * normals[4 + b] for k in (0, *SCALES)]
    logs = [log_mean(y @ eta - 3 * np.logaddexp(0, eta).sum(axis=0)) for eta in etas]
    model = bvc.Model("cbind(y, n) ~ 1 + (1|a) + (1|b)", data, family="binomial")
    result = model.bayes_factor("a", priors.HalfNormal(1), seed=1, fixed_prior=priors.Normal(0, 1))
    assert_agrees(result, np.subtract(logs[1:], logs[0]))


@pytest.mark.parametrize(
    "prior",
    [
        priors.Neutral(),
        priors.BoxTiao(),
        priors.Reference(),
        priors.Hill(df=-1),
        priors.InverseGamma(0.001, 0.001),
        {"batch:cask": priors.BoxTiao(), "batch": priors.HalfT()},
    ],
    ids=repr,
)
def test_an_improper_prior_on_the_term_is_refused(prior):
    with pytest.raises(bvc.PriorError, match=r"needs a proper prior .* improper on batch:cask.*SdBelow"):
        model_of("pastes", PASTES).bayes_factor("batch:cask", prior)


def test_an_improper_prior_on_a_shared_term_is_allowed():
    result = model_of("pastes", PASTES).bayes_factor("batch:cask", {"batch": priors.BoxTiao()}, seed=1)
    assert 20 < result.log < 30


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("x", "in the fixed part"),
        ("residual", "in both models"),
        ("Intercept,x|g", "is a correlation"),
        ("gg", "gg"),
        (3, "as text"),
    ],
)
def test_what_is_no_random_term_is_refused(name, message):
    with pytest.raises(bvc.BvcError, match=re.escape(message)):
        bvc.Model("y ~ x + (x|g)", growth()).bayes_factor(name)


def test_the_words_follow_the_weakest_scale():
    def words(name, formula="yield ~ 1 + (1|batch)", term="batch"):
        return model_of(name, formula).bayes_factor(term, seed=1).words

    assert "10 times as probable with batch" in words("dyestuff")
    assert "moderate" in words("dyestuff")
    assert "do not settle it" in words("dyestuff2")
    assert "not ruled out" in words("dyestuff2")
    assert "very strong" in words("pastes", PASTES, "batch:cask")


def test_a_factor_past_the_range_of_floats_is_printed():
    rng = np.random.default_rng(1)
    g = np.repeat(np.arange(50), 20)
    model = bvc.Model("y ~ (1|g)", {"y": 10 * rng.normal(size=50)[g] + rng.normal(size=1000), "g": g})
    result = model.bayes_factor("g", seed=1)
    assert result.value == np.inf
    assert f"e+{int(result.log / np.log(10))} for g" in repr(result)


def one_way_heights(data, between, within):
    """The log REML likelihood of a balanced one-way table of yields, from its sums of squares."""
    groups = data.groupby("batch", observed=True)["yield"]
    size, count = len(data) / groups.ngroups, groups.ngroups
    expected, squares = within + size * between, size * (count - 1) * groups.mean().var()
    of_rows = (len(data) - count) * (np.log(within) + groups.var().mean() / within)
    return -((count - 1) * np.log(expected) + squares / expected + of_rows) / 2


@pytest.mark.parametrize("kind", ["uniform", "log-normal", "dirichlet", "study"])
def test_other_proper_priors(kind):
    data = bvc.datasets.load("dyestuff")
    old = data.assign(**{"yield": 1500 + 25 * bvc.datasets.load("dyestuff2")["yield"] / 2})
    between, within = np.exp(np.arange(-16, 20, 0.01))[:, None], np.exp(np.arange(5, 11, 0.05))

    def log_prior(s):
        """In the two log variances."""
        if kind == "uniform":
            return np.where(s < 40**2, np.log(s) / 2, -np.inf) + 0 * within
        if kind == "log-normal":
            return stats.norm.logpdf(np.log(s) / 2, np.log(30), np.log(3) / 1.96) + 0 * within
        if kind == "dirichlet":
            return np.log(s * within / (s + within) ** 2)
        return np.log(s / (within + 5 * s)) / 2 + one_way_heights(old, s, within)

    prior = {
        "uniform": {"batch": priors.Uniform(40)},
        "log-normal": {"batch": priors.LogNormal(30, 3)},
        "dirichlet": priors.DirichletShares(),
        "study": priors.FromStudy(bvc.Model("yield ~ 1 + (1|batch)", old)),
    }[kind]
    null = special.logsumexp(log_prior(between) + one_way_heights(data, 0, within))
    logs = [
        special.logsumexp(log_prior(between / k) + one_way_heights(data, between, within)) for k in SCALES
    ]
    assert_agrees(model_of("dyestuff").bayes_factor("batch", prior, seed=1), np.array(logs) - null, 0.02)


def test_an_earlier_study_of_next_to_no_weight_is_refused():
    prior = priors.FromStudy(model_of("dyestuff2"), weight=0.001)
    with pytest.raises(bvc.PriorError, match="too nearly so"):
        model_of("dyestuff").bayes_factor("batch", prior)
