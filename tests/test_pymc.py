"""The PyMC model is the declared one, and users can extend it."""

import numpy as np
import pymc as pm
import pytest
from dense import assert_mean, layout
from numpy.testing import assert_allclose
from references import table, usual_model
from scipy import stats

import bvc
from bvc import priors

INTERPRETED = {"mode": "FAST_COMPILE"}


def random_points(model, count=3):
    rng = np.random.default_rng(0)
    start = model.initial_point()
    return [{name: rng.normal(0, 0.7, value.shape) for name, value in start.items()} for _ in range(count)]


def evaluator(model, names):
    outputs = model.replace_rvs_by_values([model[name] for name in names])
    return model.compile_fn(outputs, inputs=model.value_vars, on_unused_input="ignore", **INTERPRETED)


@pytest.mark.parametrize("shape", ["one_way", "slopes", "no_fixed", "restricted_crossed"])
@pytest.mark.parametrize("name", ["half-normal", "reference"])
def test_the_marginal_form_is_the_restricted_likelihood_times_the_prior(shape, name):
    dense = layout(shape, 1)
    model = dense.model().to_pymc(priors.HalfNormal(2) if name == "half-normal" else name, marginal=True)
    logp, read, gaps = model.compile_logp(**INTERPRETED), evaluator(model, ["variance"]), []
    for point in random_points(model):
        (s,) = read(point)
        prior = (
            -(s / 8 + np.log(s) / 2).sum()
            if name == "half-normal"
            else np.linalg.slogdet(dense.traces(dense.R(s)))[1] / 2
        )
        normal = stats.norm.logpdf(point.get("z_beta", [])).sum()
        gaps.append(logp(point) - dense.loglik(s) - prior - np.log(s).sum() - normal)
    assert np.ptp(gaps) < 1e-7


@pytest.mark.parametrize("shape", ["nested", "slopes", "no_intercept", "restricted_twice"])
def test_the_hierarchical_form_observes_the_declared_mean(shape):
    dense = layout(shape, 2, keep=1.0)
    model = dense.model().to_pymc()
    (point,) = random_points(model, 1)
    variances, beta, *effects = evaluator(
        model, ["variance", "beta", *(f"u_{term}" for term in dense.terms)]
    )(point)
    mean = dense.X @ beta + sum(Z @ u for Z, u in zip(dense.Z, effects, strict=True))
    found = model.compile_logp(vars=[model["y"]], sum=False, **INTERPRETED)(point)[0]
    assert_allclose(found, stats.norm.logpdf(dense.y, mean, np.sqrt(variances[-1])))
    assert model.named_vars_to_dims["u_a"] == ("a_level",)
    if dense.restricted:
        grid = effects[-1].reshape(3, 2, -1)
        assert_allclose([np.abs(grid.sum(axis=axis)).max() for axis in (0, 1)], 0, atol=1e-12)


def test_each_term_is_centred_or_not_by_its_data():
    assert {rv.name for rv in usual_model("pastes").to_pymc().free_RVs} >= {
        "noncentred_batch",
        "centred_batch:cask",
    }
    assert "noncentred_batch" in usual_model("dyestuff2").to_pymc().named_vars


def test_an_improper_posterior_and_unknown_options_are_refused():
    with pytest.raises(bvc.PriorError, match="improper"):
        usual_model("dyestuff").to_pymc(priors.Hill(0, 0))
    with pytest.raises(bvc.BvcError, match="Did you mean 'target_accept'"):
        usual_model("dyestuff").sample(method="pymc", target_acept=0.9)


@pytest.mark.slow
def test_a_user_can_extend_and_sample_the_model():
    declared = bvc.Model("ratio ~ (1|sample)", table("electricity").rename(columns={"group": "sample"}))
    with declared.to_pymc(priors.Hill(2, 2.2)) as model:
        pm.Deterministic("cv", pm.math.sqrt(model["variance"].sum()) / model["beta"][0])
        idata = pm.sample(1000, chains=2, cores=1, random_seed=1, target_accept=0.95, progressbar=False)
        predicted = pm.sample_posterior_predictive(idata, progressbar=False)
    exact = declared.sample(priors.Hill(2, 2.2), seed=1, draws=50_000).draws("sqrt(total) / Intercept")
    assert_mean((idata.posterior["cv"].to_numpy() < np.median(exact)) * 1.0, 0.5, slack=0.005)
    assert predicted.posterior_predictive["y"].shape == (2, 1000, 64)


@pytest.mark.slow
def test_options_pass_through_and_divergences_are_reported(tmp_path):
    with pytest.warns(bvc.ConvergenceWarning, match="divergence"):
        post = usual_model("pastes").sample(
            method="pymc", marginal=False, target_accept=0.3, draws=300, warmup=200, chains=2, seed=1
        )
    assert post.idata.sample_stats["diverging"].sum() > 0
    post.save(tmp_path / "a.nc")
    assert (
        bvc.load(tmp_path / "a.nc").idata.sample_stats["diverging"].sum()
        == post.idata.sample_stats["diverging"].sum()
    )


@pytest.mark.parametrize("likelihood", [True, False])
def test_the_mean_is_named(likelihood):
    dense = layout("slopes", 2, keep=1.0)
    model = dense.model().to_pymc(likelihood=likelihood)
    names = ["mu", "beta", *(f"u_{term}" for term in dense.terms)]
    mu, beta, *effects = evaluator(model, names)(random_points(model, 1)[0])
    assert_allclose(mu, dense.X @ beta + sum(Z @ u for Z, u in zip(dense.Z, effects, strict=True)))
    assert ("y" in model.named_vars) == likelihood == bool(model.observed_RVs)


@pytest.mark.parametrize(("family", "inverse"), [("binomial", stats.logistic.cdf), ("poisson", np.exp)])
def test_a_familys_mean_is_on_the_scale_of_the_response(family, inverse):
    data = {"y": [0, 1, 1, 0, 0, 1, 1, 1], "g": list("aabbccdd")}
    model = bvc.Model("y ~ 1 + (1|g)", data, family=family).to_pymc(likelihood=False)
    mu, beta, effects = evaluator(model, ["mu", "beta", "u_g"])(random_points(model, 1)[0])
    assert_allclose(mu, inverse(beta + effects.repeat(2)))
    assert not model.observed_RVs


def test_without_its_likelihood_a_model_has_nothing_of_the_data():
    cells = {"g": list("abcd"), "n": [3, 4, 5, 3], "y": [1.0, 2.5, 2.0, 4.0]}
    model = bvc.Model.from_cells("y ~ 1 + (1|g)", cells, within_ss=9.0)
    bare = model.to_pymc(likelihood=False)
    assert ([each.name for each in bare.potentials], bare.observed_RVs) == (["prior"], [])
    assert bare.named_vars_to_dims["mu"] == ("cell",)
    with pytest.raises(bvc.MethodError, match="Leave marginal out"):
        model.to_pymc(marginal=True, likelihood=False)
    with pytest.raises(bvc.BvcError, match="True or False"):
        model.to_pymc(likelihood="student")


@pytest.mark.slow
def test_a_student_t_likelihood_of_the_users_own():
    """Against a grid, on which each batch's effect is integrated out by the trapezoid rule."""
    data = table("dyestuff")
    y = data["yield"].to_numpy(dtype=float, copy=True)
    y[7] += 600
    model = bvc.Model("y ~ 1 + (1|batch)", data.assign(y=y))
    with model.to_pymc(priors.HalfNormal(100), likelihood=False) as robust:
        sd = pm.math.sqrt(robust["variance"][-1])
        pm.StudentT("y", nu=4, mu=robust["mu"], sigma=sd, observed=y, dims="observation")
        idata = pm.sample(1500, tune=600, chains=2, cores=1, target_accept=0.95, random_seed=1)

    between, within = np.arange(2.5, 350, 5.0), np.arange(20, 120, 2.0)
    means, levels = np.arange(1300, 1750, 5.0), np.arange(1200, 1850, 2.5)
    rows = stats.t.pdf(y[:, None, None], 4, levels[:, None], within)
    batches = np.array([rows[data["batch"] == name].prod(axis=0) for name in data["batch"].unique()])
    effects = stats.norm.pdf(levels, means[:, None], between[:, None, None])
    weights = np.prod([effects @ each for each in batches], axis=0).sum(axis=1)
    weights *= np.outer(stats.norm.pdf(between, scale=100), stats.norm.pdf(within, scale=100))
    sds = np.sqrt(idata.posterior["variance"].to_numpy())
    assert_mean(sds[..., 0], weights.sum(axis=1) @ between / weights.sum())
    assert_mean(sds[..., 1], weights.sum(axis=0) @ within / weights.sum())
