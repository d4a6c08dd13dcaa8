"""The groups `prior` and `log_prior`, and the functions of ArviZ that read them."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from references import usual_model
from scipy import special, stats

import bvc
from bvc import priors
from bvc._bayes.results.arviz_bridge import groups_of


@pytest.fixture(scope="module")
def post():
    prior, on_mean = {"batch": priors.HalfNormal(1)}, priors.Normal(60, 5)
    return usual_model("pastes").sample(prior, fixed_prior=on_mean, seed=1, draws=1000)


def assert_follows(draws, law):
    assert stats.kstest(np.ravel(draws), law.cdf).pvalue > 1e-3


def test_a_proper_prior_has_draws_beside_improper_ones(post):
    prior = post.idata.prior
    assert list(prior.data_vars) == ["variance", "beta"]
    assert_follows(prior["variance"].sel(component="batch") ** 0.5, stats.halfnorm())
    assert_follows(prior["beta"], stats.norm(60, 5))
    assert prior["variance"].sel(component=["batch:cask", "residual"]).isnull().all()


def test_the_log_prior_is_the_density_as_it_was_stated(post):
    logs = post.idata.log_prior
    assert list(logs["component"]) == ["batch"]
    assert_allclose(logs["variance"][..., 0], stats.halfnorm.logpdf(post.draws("sd", "batch")))
    assert_allclose(logs["beta"], stats.norm.logpdf(post.idata.posterior["beta"], 60, 5))


def test_the_default_prior_has_neither_group():
    assert not {"prior", "log_prior"} & set(groups_of(usual_model("dyestuff").sample(draws=10).idata))


def test_slopes_and_their_correlation():
    model = bvc.Model("reaction ~ days + (days|subject)", bvc.datasets.load("sleepstudy"))
    both = {"subject": priors.HalfNormal(50), "days|subject": priors.Exponential(10)}
    prior = model.sample(priors.ByComponent(both, correlations=priors.LKJ(2)), seed=1, draws=50).idata.prior
    assert_follows(prior["variance"][..., 0] ** 0.5, stats.halfnorm(scale=50))
    assert_follows(prior["correlation"], stats.beta(2, 2, loc=-1, scale=2))
    assert "share" not in prior
    prior = model.sample({"days|subject": priors.Exponential(10)}, seed=1, draws=50).idata.prior
    assert_follows(prior["variance"][..., 1] ** 0.5, stats.expon(scale=10))
    assert prior["variance"][..., 0].isnull().all()
    assert "covariance" not in prior


def test_a_familys_default_is_proper_throughout():
    x, y = np.arange(12.0), np.array([0, 1, 0, 0, 1, 0, 1, 1, 0, 1, 1, 1])
    model = bvc.Model("y ~ x + (1|g)", {"y": y, "x": x, "g": list("abcd") * 3}, family="binomial")
    prior = model.sample(seed=1, draws=50).idata.prior
    assert_follows(prior["beta"].to_numpy() @ [1, x.mean()], stats.norm(special.logit(y.mean()), 10))
    variance = prior["variance"][..., 0].to_numpy()
    assert_follows(variance, stats.f(1, 3, scale=2.5**2))
    assert_allclose(prior["icc"][..., 0], variance / (variance + np.pi**2 / 3))


def test_arviz_scales_the_prior_and_plots_it(post):
    is_new = hasattr(az, "psense")
    theirs = az.psense(post.idata, group="prior") if is_new else az.psens(post.idata)
    ours = post.power_scaling()
    assert theirs["beta"].item() == pytest.approx(ours["coefficient", "Intercept"], rel=0.3, abs=0.005)
    assert theirs["share"].sel(component="batch") == pytest.approx(ours["share", "batch"], rel=0.15)
    if is_new:
        assert "dist" in az.plot_prior_posterior(post.idata, var_names=["variance", "beta"]).viz
    else:
        axes = az.plot_dist_comparison(post.idata, var_names=["variance"], coords={"component": ["batch"]})
        assert len(axes[0, -1].lines) == 2
    plt.close("all")


def test_arviz_compares_two_models(post):
    simpler = bvc.Model("strength ~ 1 + (1|batch)", bvc.datasets.load("pastes")).sample(seed=1, draws=500)
    assert list(az.compare({"without": simpler.idata, "with": post.idata}).index) == ["with", "without"]


def test_a_saved_file_keeps_both_groups(post, tmp_path):
    post.save(tmp_path / "post.nc")
    kept, groups = groups_of(bvc.load(tmp_path / "post.nc").idata), groups_of(post.idata)
    assert all(kept[name].equals(groups[name]) for name in ("prior", "log_prior"))
    assert "log_likelihood" in groups
    assert "log_likelihood" not in kept
