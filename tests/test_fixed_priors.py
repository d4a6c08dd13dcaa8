"""Normal priors on the coefficients."""

import itertools
import json

import numpy as np
import pytest
from dense import assert_matches_grid, assert_mean, layout
from numpy.testing import assert_allclose
from references import table, usual_model
from scipy import stats

import bvc
from bvc._cli.main import main
from bvc.priors import (
    ByComponent,
    Exponential,
    HalfNormal,
    HalfT,
    Hill,
    InverseGamma,
    Normal,
    UniformShrinkage,
)

SOME = {"Intercept": Normal(1.5, 0.4), "w": Normal(-1.0, 0.2)}


def integrated(dense, means, sds):
    """A grid of variances under InverseGamma(3, 2), its weights, and the moments of beta at each point."""
    axis = np.linspace(-3.2, 3.6, 19 if len(dense.terms) > 1 else 60)
    logs = np.array(list(itertools.product(axis, repeat=len(dense.patterns))))
    inverses = np.linalg.inv(np.tensordot(np.exp(logs), dense.patterns, 1))
    gap = dense.y - dense.X @ means
    information = dense.X.T @ inverses @ dense.X + np.diag(1 / sds**2)
    covariances, scores = np.linalg.inv(information), dense.X.T @ inverses @ gap
    shifts = np.einsum("nij,nj->ni", covariances, scores)
    values = np.linalg.slogdet(inverses)[1] - np.linalg.slogdet(information)[1] - gap @ inverses @ gap
    values = (values + (scores * shifts).sum(axis=1)) / 2
    values += (stats.invgamma(3, scale=2).logpdf(np.exp(logs)) + logs).sum(axis=1)
    weights = np.exp(values - values.max())
    return np.exp(logs), weights / weights.sum(), means + shifts, np.einsum("nii->ni", covariances)


@pytest.mark.parametrize(
    ("shape", "fixed_prior", "options"),
    [
        ("one_way_covariates", SOME, {}),
        ("covariates", SOME, {"collapse": "all"}),
        ("covariates", SOME, {"collapse": "blocks"}),
        ("covariates", Normal(0.5, 0.3), {"collapse": "blocks"}),
        ("restricted", Normal(0.5, 0.3), {}),
        pytest.param("covariates", SOME, {"method": "pymc"}, marks=pytest.mark.slow),
        pytest.param(
            "one_way_covariates", SOME, {"method": "pymc", "marginal": False}, marks=pytest.mark.long
        ),
        pytest.param(
            "covariates", Normal(0.5, 0.3), {"method": "pymc", "marginal": False}, marks=pytest.mark.slow
        ),
    ],
)
def test_against_dense_integration(shape, fixed_prior, options):
    dense = layout(shape, 31, counts=(1, 2))
    sizes = {"draws": 700, "warmup": 400} if "method" in options else {"draws": 10_000}
    post = dense.model().sample(InverseGamma(3, 2), fixed_prior=fixed_prior, seed=1, **options, **sizes)
    names = list(post.fixed_effects().index)
    given = [fixed_prior.get(name) if isinstance(fixed_prior, dict) else fixed_prior for name in names]
    means, sds = np.array([(each.mean, each.sd) if each else (0.0, np.inf) for each in given]).T
    variances, weights, centres, spreads = integrated(dense, means, sds)
    assert_matches_grid(post, variances, weights)
    for draws, centre, spread in zip(
        np.moveaxis(post.idata.posterior["beta"].values, 2, 0), centres.T, spreads.T, strict=True
    ):
        mean = weights @ centre
        assert_mean(draws, mean)
        assert_mean((draws - mean) ** 2, weights @ (spread + (centre - mean) ** 2))


def test_the_prior_is_in_the_users_units():
    dense = layout("covariates", 32)
    plain = dense.model().sample(fixed_prior=SOME, seed=1, draws=200)
    moved = bvc.Model(dense.formula, dense.data.assign(y=1e4 * dense.y + 1e7, w=dense.data["w"] / 50))
    same = {"Intercept": Normal(1.5e4 + 1e7, 0.4e4), "w": Normal(-5e5, 1e5)}
    found = moved.sample(fixed_prior=same, seed=1, draws=200)
    assert_allclose(found.draws("sd", "a"), 1e4 * plain.draws("sd", "a"), rtol=1e-6)
    assert_allclose(found.draws("w"), 5e5 * plain.draws("w"), rtol=1e-6)


def test_a_very_wide_prior_is_flat_and_a_very_narrow_one_is_a_known_value():
    model = usual_model("dyestuff")
    flat, wide = model.sample(seed=1), model.sample(fixed_prior=Normal(1e9, 1e12), seed=2)
    assert_mean(flat.draws("share", "batch") - wide.draws("share", "batch"), 0)
    known = bvc.Model("I(`yield` - 1500) ~ 0 + (1|batch)", table("dyestuff")).sample(seed=1)
    narrow = model.sample(fixed_prior=Normal(1500, 1e-4), seed=2)
    assert_mean(known.draws("share", "batch") - narrow.draws("share", "batch"), 0)
    assert_mean(((narrow.draws("Intercept") - 1500) / 1e-4) ** 2, 1)


def test_names_spellings_and_the_saved_description(tmp_path):
    model = layout("fixed_factor", 33).model()
    given = {"f": Normal(5, 1e-3), "f[T.L2]": Normal(-5, 1e-3)}
    post = model.sample(fixed_prior=given, seed=1, draws=100)
    assert_allclose(post.fixed_effects()["estimate"][1:], [5, -5], atol=0.01)
    assert post.prior == "Neutral(); Normal(mean=5, sd=0.001) on f; Normal(mean=-5, sd=0.001) on f[T.L2]"
    spelled = model.sample(
        fixed_prior="f=normal:5,0.001; f[T.L2] = Normal(sd=0.001, mean=-5)", seed=1, draws=100
    )
    assert_allclose(spelled.draws("sd", "a"), post.draws("sd", "a"))
    post.save(tmp_path / "post.nc")
    assert bvc.load(tmp_path / "post.nc").prior == post.prior


def test_the_command_line_and_the_studies_take_it(capsys, tmp_path):
    flags = [
        "dyestuff",
        "--fixed-prior",
        "Intercept=normal:1500,0.01",
        "--seed",
        "1",
        "--draws",
        "300",
        "--json",
    ]
    for command in (["fit"], ["compare"], ["sensitivity"], ["report", "-o", str(tmp_path / "r.html")]):
        assert main([*command, *flags]) == 0
        document = json.loads(capsys.readouterr().out)
        used = [document["prior"]] if "prior" in document else document["priors"].values()
        lacking = ["Normal(mean=1500, sd=0.01) on Intercept" not in text for text in used]
        assert not lacking[0] and sum(lacking) == (len(lacking) > 1)  # one prior is the stated one's absence
    assert main(["fit", *flags[:3], "--method", "reml"]) == 2
    assert "--fixed-prior is for the posterior" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"fixed_prior": {"intercept": Normal(0, 1)}}, "Did you mean 'Intercept'"),
        ({"fixed_prior": {"batch": Normal(0, 1)}}, "goes in prior="),
        ({"fixed_prior": HalfNormal(1)}, "not a prior on a coefficient"),
        ({"fixed_prior": "normal:3"}, "its mean and its sd"),
        ({"fixed_prior": "normal:0,1; normal:0,2"}, "two priors"),
        ({"fixed_prior": "normal:0,0"}, "sd must be a positive number"),
        ({"fixed_prior": "normal:nan,1"}, "mean must be a finite number"),
        ({"fixed_prior": Normal(1500, 1e-9)}, "million times narrower"),
        ({"fixed_prior": Normal(0, 1), "method": "exact"}, "needs flat priors on the coefficients"),
        ({"prior": Normal(0, 1)}, "goes in fixed_prior="),
    ],
)
def test_bad_priors_are_refused_by_name(arguments, words):
    with pytest.raises(bvc.BvcError, match=words):
        usual_model("dyestuff").sample(**arguments)


def test_a_prior_on_the_mean_gives_a_term_one_more_degree_of_freedom():
    data = table("dyestuff")
    model = bvc.Model("yield ~ x + (1|batch)", data[data["batch"] < "C"].assign(x=np.arange(10) % 3))
    for fixed_prior in (None, {"x": Normal(0, 1)}):
        with pytest.raises(bvc.PriorError, match="only 1 degree"):
            model.sample(Hill(-1, 0), fixed_prior=fixed_prior)
    post = model.sample(Hill(-1, 0), fixed_prior={"Intercept": Normal(1500, 50)}, seed=1)
    assert np.isnan(post.summary().loc[("variance", "batch"), "mean"])
    assert post.fixed_effects().loc["Intercept", "sd"] < 50


@pytest.mark.slow
def test_with_proper_priors_pymc_samples_the_prior_predictive():
    import pymc as pm

    dense = layout("restricted_crossed", 34)
    laws = {"a": HalfT(5, 2), "b": Exponential(0.5), "f:a": UniformShrinkage(), "f:b": HalfNormal(3)}
    with dense.model().to_pymc(ByComponent(laws, InverseGamma(4, 6)), fixed_prior=Normal(2, 0.5)):
        drawn = pm.sample_prior_predictive(2000, random_seed=1)
    s, beta = (drawn.prior[name].values[0] for name in ("variance", "beta"))
    sampling = s[:, 4] * dense.Z[2].shape[1] / dense.n
    mean = beta @ dense.X[0] + sum(
        drawn.prior[f"u_{t}"].values[0] @ Z[0] for t, Z in zip(dense.terms, dense.Z, strict=True)
    )
    uniforms = [
        2 * stats.t(5, scale=2).sf(np.sqrt(s[:, 0])),
        stats.expon(scale=0.5).cdf(np.sqrt(s[:, 1])),
        sampling / (sampling + s[:, 2]),
        stats.halfnorm(scale=3).cdf(np.sqrt(s[:, 3])),
        stats.invgamma(4, scale=6).cdf(s[:, 4]),
        *stats.norm(2, 0.5).cdf(beta.T),
        stats.norm.cdf(drawn.prior["u_a"].values[0, :, 0] / np.sqrt(s[:, 0])),
        stats.norm.cdf((drawn.prior_predictive["y"].values[0, :, 0] - mean) / np.sqrt(s[:, 4])),
    ]
    assert min(stats.kstest(values, "uniform").pvalue for values in uniforms) > 1e-4


def test_the_marginal_form_offers_no_prior_predictive():
    """Its beta is drawn given the data."""
    import pymc as pm

    with usual_model("dyestuff").to_pymc(HalfNormal(2), fixed_prior=Normal(3, 2), marginal=True) as model:
        assert isinstance(model["log_variance"].owner.op, type(pm.Flat.dist().owner.op))
