"""Leaving out a row or a level: against dense definitions, quadrature and real refits."""

import functools

import numpy as np
import pandas as pd
import pytest
from dense_families import FOLDER, arguments, draw, log_mass
from dense_structures import SHAPES, layout
from numpy.testing import assert_allclose
from scipy import special, stats
from structure_cases import FOLDER as STRUCTURES

import bvc
from bvc._bayes.leaving_out import conditionals, pointwise, reweighting
from bvc._bayes.leaving_out.conditionals import Conditionals
from bvc._bayes.leaving_out.folds import folds_of
from bvc._bayes.results.arviz_bridge import arviz, elpd_parts, groups_of

pytestmark = pytest.mark.filterwarnings("ignore::bvc.ConvergenceWarning", "ignore:Estimated shape parameter")

PASTES = "strength ~ 1 + (1|batch) + (1|batch:cask)"
# The elpd under the default prior, by quadrature over the variances with dense matrices.
BY_QUADRATURE = {
    "dyestuff": ("yield ~ 1 + (1|batch)", {None: -164.082, "batch": -167.013}),
    "dyestuff2": ("yield ~ 1 + (1|batch)", {None: -84.2077, "batch": -83.9307}),
    "pastes": (PASTES, {None: -95.32, "batch": -127.322}),
    "bcg": ("yi ~ 1 + (1|trial)", {None: -14.5006}),
    "bcg by latitude": ("yi ~ 1 + ablat + (1|trial)", {None: -11.0651}),
}


@functools.cache
def sampled(name):
    if name.startswith("bcg"):
        model = bvc.Model(BY_QUADRATURE[name][0], STRUCTURES / "bcg.csv", known_variance="vi")
    else:
        model = bvc.Model(BY_QUADRATURE[name][0], bvc.datasets.load(name))
    return model.sample(seed=1)


def total(result):
    return elpd_parts(result)[0]["elpd"]


def each(result):
    return elpd_parts(result)[1]["elpd"]


def one_way(levels, size, sd=1.0, seed=0):
    rng, g = np.random.default_rng(seed), np.arange(levels).repeat(size)
    return pd.DataFrame({"g": g, "y": 10 + sd * rng.normal(size=levels)[g] + rng.normal(size=len(g))})


@pytest.mark.parametrize("name", BY_QUADRATURE)
def test_the_score_is_that_of_quadrature(name):
    post, expected = sampled(name), BY_QUADRATURE[name][1]
    assert {by: total(post.loo(by)) for by in expected} == pytest.approx(expected, abs=0.12)
    assert total(arviz().loo(post.idata, pointwise=True)) == pytest.approx(expected[None], abs=0.12)


def test_arviz_ranks_the_meta_analyses_from_either_result():
    posts = {name: sampled(name) for name in ("bcg", "bcg by latitude")}
    for given in (lambda post: post.loo(), lambda post: post.idata):
        table = arviz().compare({name: given(post) for name, post in posts.items()})
        assert list(table.index) == ["bcg by latitude", "bcg"]
        assert abs(table["elpd_diff"].iloc[1]) == pytest.approx(3.44, abs=0.5)
    assert "100.0%" in str(posts["bcg"].loo())


def test_a_model_without_the_term_is_scored_on_the_same_levels():
    data = bvc.datasets.load("dyestuff").sample(frac=1, random_state=1)
    data.loc[7, "yield"] = np.nan
    with pytest.warns(bvc.DataWarning):
        full, null = (bvc.Model(text, data).sample(seed=1) for text in ("yield ~ (1|batch)", "yield ~ 1"))
    scores, kept = {"full": full.loo("batch"), "null": null.loo(data["batch"])}, data.dropna()
    assert list(each(scores["full"]).index) == list(each(scores["null"]).index)
    assert set(arviz().compare(scores).index) == set(scores)
    for label, value in each(scores["null"]).items():  # the null model predicts by a multivariate t
        left, rest = (kept["yield"][(kept["batch"] == label) == side] for side in (True, False))
        shape = rest.var() * (np.eye(len(left)) + 1 / len(rest))
        expected = stats.multivariate_t.logpdf(left - rest.mean(), shape=shape, df=len(rest) - 1)
        assert value == pytest.approx(expected, abs=0.08)


@pytest.mark.parametrize("shape", SHAPES)
def test_each_fold_has_its_dense_law_with_and_without_blocks(shape, monkeypatch):
    dense = layout(shape, 1)
    design = dense.model()._design
    variances = design.parameters.constrain(np.random.default_rng(1).normal(size=design.parameters.estimated))
    named = dict(
        zip(design.parameters.names, design.to_formula @ design.parameters.to_user(variances), strict=True)
    )
    V, P = dense.V(named), dense.P(named)
    for by, uses_blocks in [(None, True), ("a", True), ("b", True), ("b", False)]:
        monkeypatch.setattr(conditionals, "USE_BLOCKS", uses_blocks)
        folds = folds_of(design, by and dense.data[by])
        normals = by and np.zeros((1, design.fixed.rank))
        left_out = Conditionals(design, None, folds, bool(by)).at(variances[None], normals)
        for fold in range(min(len(folds), 12)):
            out = folds.codes[dense.row] == fold
            scores, covariance = P[out] @ dense.y, np.linalg.inv(P[np.ix_(out, out)])
            expected = stats.multivariate_normal.logpdf(covariance @ scores, cov=covariance)
            assert left_out.log_densities[fold, 0] == pytest.approx(expected, abs=1e-4)
            if by is None:
                continue
            weighted = np.linalg.solve(V[np.ix_(~out, ~out)], dense.X[~out])
            beta = pd.Series(
                np.linalg.solve(dense.X[~out].T @ weighted, weighted.T @ dense.y[~out]), dense.coefficients
            )
            assert_allclose(
                design.coefficients(left_out.coefficients[fold, 0]), beta[design.fixed.names], atol=1e-4
            )
            marks = 1.0 * (dense.trait[out, None] == np.unique(dense.trait[out]))
            of_mean = scores @ marks @ np.linalg.solve(marks.T @ P[np.ix_(out, out)] @ marks, scores @ marks)
            squares, df = [of_mean, scores @ covariance @ scores - of_mean], marks.shape[1]
            assert_allclose(left_out.tails[fold, 0], stats.chi2.sf(squares, [df, out.sum() - df]), atol=1e-4)


def test_a_balanced_restricted_model_with_a_prior_on_a_coefficient():
    data = one_way(6, 4).assign(f=list("ab") * 12)
    model = bvc.Model("y ~ f + (1|g) + (1|g:f)", data, restricted=True)
    priors = {"Intercept": bvc.priors.Normal(9, 2), "f": bvc.priors.Normal(1, 0.5)}
    post = model.sample(seed=1, draws=100, fixed_prior=priors)
    g, gf, residual = (post.draws("variance", name)[2, 5] for name in post.components)
    same, X = np.equal.outer(*[data["g"].to_numpy()] * 2), np.column_stack([np.ones(24), data["f"] == "b"])
    V = same * (g + gf * (np.equal.outer(X[:, 1], X[:, 1]) - 0.5)) + residual * np.eye(24)
    P = np.linalg.inv(V + X * [4, 0.25] @ X.T)
    expected = stats.norm.logpdf(P @ (data["y"] - X @ [9, 1]) / P.diagonal(), scale=P.diagonal() ** -0.5)
    assert_allclose(post.idata["log_likelihood"]["y"][2, 5], expected, atol=1e-8)


def on_a_grid(data, size):
    """A one-way model's log marginal likelihood and its SD's quantiles; `Neutral` is for levels of `size`."""
    logs, of_residual = np.linspace(-25, 50, 751), np.linspace(-6, 30, 721)[:, None]
    between, within, groups = np.exp(logs), np.exp(of_residual), data.groupby("g")["y"]
    means, counts = groups.mean() - groups.mean().median(), groups.size()
    weights = np.array([1 / (between + within / count) for count in counts])
    centre = np.tensordot(means, weights, 1) / weights.sum(axis=0)
    deviance = (weights * (means.to_numpy()[:, None, None] - centre) ** 2 - np.log(weights)).sum(axis=0)
    deviance += ((data["y"] - groups.transform("mean")) ** 2).sum() / within + np.log(weights.sum(axis=0))
    deviance += (len(data) - len(counts)) * of_residual + np.log(counts).sum() + len(data) * np.log(2 * np.pi)
    density = (logs - np.log(within + size * between) - deviance) / 2
    below = special.softmax(density).sum(axis=0).cumsum()
    return special.logsumexp(density), np.exp(np.interp([0.5, 0.025, 0.975], below, logs + 0.05) / 2)


@pytest.mark.parametrize(("sd", "shift"), [(1, 9), (1, 1e3), (1, 1e6), (1e5, 0)])
def test_a_wild_level_is_right_where_the_weights_fail(sd, shift):
    data = one_way(8, 3, sd)
    data.loc[data["g"] == 0, "y"] += shift
    post = bvc.Model("y ~ (1|g)", data).sample(seed=1)
    (whole, _), (without, quantiles) = on_a_grid(data, 3), on_a_grid(data[data["g"] > 0], 3)
    score, influence = post.loo("g"), post.influence("g")
    assert each(score)["0"] == pytest.approx(whole - without, abs=0.12)
    assert not score["warning"] and elpd_parts(score)[1]["pareto_k"].max() <= 0.7
    assert influence.wild == ["0"] * (shift > 0)
    assert_allclose(influence.without(0).loc["sd", "g"][:3], quantiles, atol=0.05 * quantiles[0], rtol=0.06)


def test_a_wild_row_is_right_and_shows_as_scatter():
    data = one_way(8, 5)
    data.loc[0, "y"] += 1000
    post = bvc.Model("y ~ (1|g)", data).sample(seed=1)
    assert each(post.loo())[0] == pytest.approx(on_a_grid(data, 5)[0] - on_a_grid(data[1:], 5)[0], abs=0.12)
    assert "Wild      0 (its scatter)" in repr(post.influence("g"))


def test_a_wild_batch_is_shown_with_the_results_of_a_refit():
    data, ask = (
        bvc.datasets.load("pastes"),
        {"passes": "100 * sqrt(total) / mean < 6.5", "cv": "sqrt(total) / mean"},
    )
    data.loc[data["batch"] == "C", "strength"] += 40
    influence = bvc.Model(PASTES, data).sample(seed=1).influence("batch", ask, level=0.9)
    assert influence.wild == ["C"] and influence.table.loc["C", "moves"] in ("sd of batch", "sd of total")
    for label in "CH":
        refit = bvc.Model(PASTES, data[data["batch"] != label]).sample(seed=2)
        parts = [refit.summary(0.9).loc["sd"], refit.fixed_effects(0.9), refit.derive(ask["cv"], 0.9)]
        expected = pd.concat(parts)[["estimate", "lower", "upper"]].to_numpy()
        table = influence.without(label).drop(("answer", "passes")).to_numpy()[:, :3]
        assert np.abs((table - expected) / (expected[:, 2:] - expected[:, 1:2])).max() < 0.05
        chance = refit.probability("100 * sqrt(total) / mean", below=6.5)
        assert influence.answers.loc[(label, "passes"), "probability"] == pytest.approx(chance, abs=0.03)
    text = repr(influence)
    assert "C (its mean)" in text and "without C" in text and max(map(len, text.splitlines())) <= 80
    with pytest.raises(bvc.BvcError, match="Unknown level of batch 'Z'"):
        influence.without("Z")


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "by"), [("slope", "a"), ("animal", "b"), ("two_traits", "a")])
def test_structured_models_agree_with_real_refits(shape, by):
    dense = layout(shape, 3, levels=(9, 9), counts=(2, 2))
    prior = bvc.priors.HalfNormal(2.0)
    post = dense.model().sample(seed=1, prior=prior)
    scores, influence = each(post.loo(dense.data[by])), post.influence(dense.data[by])
    label = influence.table["shift"].abs().idxmax()
    is_left = (dense.data[by] == label).to_numpy()
    refit = bvc.Model(dense.formula, dense.data[~is_left], **dense.arguments).sample(seed=2, prior=prior)
    draws = [
        refit.draws("covariance" if "," in name else "variance", name).ravel()[::8] for name in dense.names
    ]
    out, logs = is_left[dense.row], []
    for parameters in zip(*draws, strict=True):
        P = dense.P(parameters)
        covariance = np.linalg.inv(P[np.ix_(out, out)])
        logs.append(stats.multivariate_normal.logpdf(covariance @ P[out] @ dense.y, cov=covariance))
    assert scores[label] == pytest.approx(special.logsumexp(logs) - np.log(len(logs)), abs=0.2)
    expected = pd.concat(
        {
            "sd": refit.summary().loc["sd"].filter(regex="^(?!.*total)", axis=0),
            "coefficient": refit.fixed_effects(),
        }
    )
    gaps = influence.estimates.loc[label]["estimate"].reindex(expected.index) - expected["estimate"]
    assert (gaps.abs() < 0.04 * (expected["upper"] - expected["lower"])).all()


def outcomes(link, levels, size, sd, trials):
    rng, g = np.random.default_rng(4), np.arange(levels).repeat(size)
    x = rng.integers(3, size=len(g)) - 1.0
    n = np.full(len(g), trials)
    return pd.DataFrame(
        {"g": g, "x": x, "n": n, "y": draw(link, 0.5 * x + sd * rng.normal(size=levels)[g], n, rng)}
    )


def family_posterior(link, data, **options):
    response = "y" if link == "log" else "cbind(y, n - y)"
    priors = {
        "prior": bvc.priors.HalfNormal(3.0),
        "fixed_prior": dict.fromkeys(["Intercept", "x"], bvc.priors.Normal(0, 3)),
    }
    return bvc.Model(f"{response} ~ x + (1|g)", data, **arguments(link)).sample(seed=1, **priors, **options)


def row_logs(link, data, post, step):
    """Each row's log probability at some draws, on a grid of its level's effect; and the grid's weights."""
    nodes, sds = np.linspace(-6, 6, 121), post.draws("sd", "g").ravel()[::step]
    eta = (
        post.draws("Intercept").ravel()[::step, None] + np.outer(post.draws("x").ravel()[::step], data["x"])
    )[..., None]
    logs = log_mass(link, eta + sds[:, None, None] * nodes, data[["y"]].to_numpy(), data[["n"]].to_numpy())
    return np.maximum(logs, -1e3), special.softmax(-(nodes**2) / 2)


@pytest.mark.slow
@pytest.mark.parametrize(("link", "sd", "trials"), [("logit", 2.5, 1), ("probit", 0.7, 6), ("log", 0.8, 1)])
def test_a_family_agrees_with_quadrature_over_each_levels_effect(link, sd, trials):
    data = outcomes(link, 25, 4, sd, trials)
    post = family_posterior(link, data, draws=1000)
    logs, weights = row_logs(link, data, post, 3)
    logs = logs.reshape(len(logs), 25, 4, -1)
    of_levels = special.logsumexp(logs.sum(axis=2), 2, weights)
    of_rows = of_levels[..., None] - special.logsumexp(logs.sum(axis=2, keepdims=True) - logs, 3, weights)
    for result, densities in [
        (post.loo("g"), of_levels),
        (post.loo(), of_rows),
        (arviz().loo(post.idata, pointwise=True), of_rows),
    ]:
        expected = np.log(len(logs)) - special.logsumexp(-densities, axis=0).ravel()
        assert_allclose(each(result), expected, atol=0.12)
        assert total(result) == pytest.approx(expected.sum(), abs=0.25)


def test_a_wild_level_of_counts_agrees_with_a_real_refit():
    data = outcomes("log", 10, 4, 0.4, 1)
    data.loc[data["g"] == 3, "y"] += 25
    post, refit = family_posterior("log", data), family_posterior("log", data[data["g"] != 3])
    influence = post.influence("g", "total")
    assert influence.wild == ["3"]
    expected = pd.concat(
        [refit.summary().loc[[("sd", "g")]].droplevel(0), refit.fixed_effects(), refit.derive("total")]
    )
    expected = expected[["estimate", "lower", "upper"]].to_numpy()
    gaps = influence.without(3).to_numpy()[:, :3] - expected
    assert np.abs(gaps / (expected[:, 2:] - expected[:, 1:2])).max() < 0.1
    # Meng and Wong's geometric bridge between the two samples.
    halves = []
    for sample, power in [(refit, 0.5), (post, -0.5)]:
        logs, weights = row_logs("log", data[data["g"] == 3], sample, 1)
        halves.append(special.logsumexp(power * special.logsumexp(logs.sum(axis=1), 1, weights)))
    assert each(post.loo("g"))["3"] == pytest.approx(halves[0] - halves[1], abs=0.25)


def test_crossed_outcomes_are_the_same_with_and_without_blocks(monkeypatch):
    data = pd.read_csv(FOLDER / "cbpp.csv")
    model = bvc.Model("cbind(incidence, size - incidence) ~ (1|period) + (1|herd)", data, family="binomial")
    post = model.sample(seed=1, draws=10)
    with_blocks = each(post.loo("herd"))
    monkeypatch.setattr(conditionals, "USE_BLOCKS", False)
    assert_allclose(each(post.loo("herd")), with_blocks, atol=0.05)


@pytest.mark.parametrize(
    ("response", "slope"),
    [
        ("log(y)", lambda y, t: 1 / y),
        ("sqrt(y / t)", lambda y, t: 0.5 / np.sqrt(y * t)),
        ("scale(1 / y)", lambda y, t: y**-2 / (1 / y).std()),
        ("qlogis(y / 100)", lambda y, t: 100 / y / (100 - y)),
    ],
)
def test_a_transformed_response_takes_its_jacobian(response, slope):
    data = one_way(6, 3).assign(t=np.linspace(1, 2, 18))
    post = bvc.Model(f"{response} ~ (1|g)", data).sample(seed=1, draws=200)
    data["z"] = post.idata["observed_data"]["y"].to_numpy()
    plain, expected = (
        bvc.Model("z ~ (1|g)", data).sample(seed=1, draws=200),
        np.log(slope(data["y"], data["t"])),
    )
    assert_allclose(each(post.loo("g")) - each(plain.loo("g")), expected.groupby(data["g"]).sum(), atol=1e-6)
    gaps = post.idata["log_likelihood"]["y"] - plain.idata["log_likelihood"]["y"]
    assert_allclose(gaps[1, 3], expected, atol=1e-6)


def test_a_polynomial_stands_in_only_where_it_fits(monkeypatch):
    for data in (one_way(40, 5), one_way(3, 2)):
        live, values = bvc.Model("y ~ (1|g)", data).sample(seed=1)._backing, []
        for quick in (0, np.inf):
            monkeypatch.setattr(pointwise, "_QUICK", quick)
            values.append(pointwise.log_likelihood(live, True))
        assert np.sqrt(((values[0] - values[1]) ** 2).mean(axis=(0, 1))).max() < 0.01


def test_a_file_has_the_log_likelihood_only_on_request(tmp_path, monkeypatch):
    model = bvc.Model("y ~ (1|g)", one_way(6, 3))
    for is_asked in (False, True):
        post = model.sample(seed=1, draws=100, log_likelihood=is_asked)
        assert "log_likelihood" in groups_of(post.idata)
        post.save(tmp_path / "post.nc")
        loaded = bvc.load(tmp_path / "post.nc")
        assert ("log_likelihood" in groups_of(loaded.idata)) == is_asked
    with pytest.raises(bvc.MethodError, match="a saved file does not hold"):
        loaded.loo()
    monkeypatch.setattr(pointwise, "_USUAL_NUMBERS", 1000)
    assert "log_likelihood" not in groups_of(model.sample(seed=1, draws=100).idata)


def test_what_rests_on_one_level_or_row_alone_is_refused():
    data = one_way(6, 4).assign(new_kit=lambda table: 1.0 * (table["g"] == 2), spike=np.arange(24) == 5)
    model = bvc.Model("y ~ new_kit + (1|g)", data)
    for call in ("loo", "influence"):
        with pytest.raises(bvc.MethodError, match="Without g 2, the data do not determine new_kit"):
            getattr(model.sample(seed=1, draws=100), call)("g")
    assert np.isfinite(total(model.sample(seed=1, fixed_prior={"new_kit": bvc.priors.Normal(0, 2)}).loo("g")))

    model = bvc.Model("y ~ spike + (1|g)", data)
    with pytest.raises(bvc.MethodError, match="Without the row at index 5"):
        model.sample(seed=1, draws=100).loo()
    assert "log_likelihood" not in groups_of(model.sample(seed=1, draws=100).idata)
    with pytest.warns(bvc.EstimateWarning, match="NaN for some rows. Without the row at index 5"):
        values = model.sample(seed=1, draws=100, log_likelihood=True).idata["log_likelihood"]["y"]
    assert np.flatnonzero(np.isnan(values).any(axis=(0, 1))).tolist() == [5]

    with pytest.raises(bvc.MethodError, match=r"say nothing of the variance of g\[0\]\|residual"):
        bvc.Model("y ~ (1|g)", data, residual_by="g").sample(seed=1).loo("g")
    with pytest.raises(bvc.MethodError, match="say nothing of the variance of g,"):
        bvc.Model("y ~ (1|g)", data[data["g"] < 2]).sample(seed=1).influence("g")


def test_other_bad_input_is_refused_with_its_cause(monkeypatch):
    post = sampled("pastes")
    for by, message in [
        ("bacth", "Unknown grouping 'bacth'. Did you mean 'batch'"),
        ("residual", "Unknown grouping"),
        (3, "Name a grouping, or give one label for each row"),
        (["batch", "cask"], "2 labels do not match the model's 60 rows"),
        ([None, *"ab" * 29, "a"], "1 of the model's rows have no level"),
        (["a"] * 60, "only one level"),
    ]:
        with pytest.raises(bvc.BvcError, match=message):
            post.loo(by)
    with pytest.raises(bvc.BvcError, match="Unknown component 'lab'"):
        post.influence("batch", "lab < 3")
    with pytest.raises(bvc.BvcError, match="Name the grouping"):
        post.influence(None)
    with pytest.raises(bvc.MethodError, match=r"slope of sqrt\(y\) is zero or infinite in 1 row"):
        bvc.Model("sqrt(y) ~ (1|g)", one_way(5, 3).assign(y=np.arange(15) * 7 % 15)).sample(seed=1).loo()
    with pytest.raises(bvc.MethodError, match="A row has several levels of overlay"):
        layout("diallel", 1).model().sample(seed=1, draws=50).loo("overlay(a,b)")
    cells = one_way(5, 3).groupby("g")["y"].agg(["count", "mean", "var"]).reset_index()
    cells["within_ss"] = 2 * cells.pop("var")
    of_cells = bvc.Model.from_cells("mean ~ (1|g)", cells, count="count", within_ss=cells["within_ss"].sum())
    with pytest.raises(bvc.MethodError, match="only cell summaries"):
        of_cells.sample(seed=1).loo("g")
    for module, name in [
        (conditionals, "MOST_PRODUCTS"),
        (reweighting, "LARGEST_TABLE"),
        (reweighting, "MOST_WORK"),
    ]:
        with monkeypatch.context() as patch, pytest.raises(bvc.MethodError, match="the limit is"):
            patch.setattr(module, name, 100)
            patch.setattr(Conditionals, "at", None)
            post.loo("batch")


@pytest.mark.slow
def test_a_level_is_seldom_called_wild_when_the_model_holds():
    posts = (
        bvc.Model("y ~ (1|g)", one_way(8, 3, seed=seed)).sample(seed=1, draws=100) for seed in range(150)
    )
    tables = [post.influence("g").table for post in posts]
    assert np.mean([table["wild"].any() for table in tables]) < 0.09
    chances = pd.concat(tables)[["p_mean", "p_scatter"]]
    assert_allclose((chances < 0.1).mean(), 0.1, atol=0.04)


def test_idata_goes_without_the_group_where_lost_digits_would_make_it_slow():
    data = one_way(400, 1, sd=1e5)
    data = pd.concat([data, data[:20].assign(y=data["y"][:20] + np.linspace(-2, 2, 20))], ignore_index=True)
    post = bvc.Model("y ~ (1|g)", data).sample(seed=1)
    assert "log_likelihood" not in groups_of(post.idata)
