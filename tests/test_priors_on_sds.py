"""LogNormal and Uniform in every sampler, and what each prior states, against scipy and quadrature."""

import itertools

import dense_families
import dense_priors
import dense_structures
import numpy as np
import pytest
from dense import assert_matches_grid, assert_mean, layout
from numpy.testing import assert_allclose
from references import usual_model
from scipy import linalg, special, stats
from test_pymc_structures import assert_density, small
from test_structured_sampler import assert_joint_density

import bvc
from bvc import priors
from bvc._bayes.priors.spelling import as_prior
from bvc._bayes.sampling import proper_density

LOG_NORMAL = (priors.LogNormal(0.4, 3), stats.lognorm(np.log(3) / 1.959964, scale=0.4))
SAMPLERS = [
    {"collapse": "all"},
    {"collapse": "blocks"},
    pytest.param({"method": "pymc", "cores": 1, "chains": 2, "draws": 1000}, marks=pytest.mark.slow),
]


def by_quadrature(dense, law, nodes):
    """The posterior of the variances, by Gauss and Legendre's rule in the SDs; in their logs if unbounded."""
    places, widths = special.roots_sh_legendre(nodes)
    top = law.support()[1]
    sds = top * places if np.isfinite(top) else law.median() * np.exp(6 * places - 3)
    logs = law.logpdf(sds) + np.log(widths if np.isfinite(top) else widths * sds)
    cells = np.array(list(itertools.product(range(nodes), repeat=len(dense.patterns))))
    contrasts = linalg.null_space(dense.X.T)
    y, patterns = contrasts.T @ dense.y, [contrasts.T @ each @ contrasts for each in dense.patterns]
    V = np.tensordot(sds[cells] ** 2, patterns, axes=1)
    squares = np.linalg.solve(V, np.tile(y[:, None], (len(V), 1, 1)))[..., 0] @ y
    return sds[cells] ** 2, special.softmax(logs[cells].sum(axis=1) - (np.linalg.slogdet(V)[1] + squares) / 2)


@pytest.mark.parametrize("options", SAMPLERS)
@pytest.mark.parametrize("limit", [None, 0.6, 3.0])
def test_the_posterior_is_that_of_quadrature(limit, options):
    """At a limit of 0.6 the posterior piles up against it."""
    dense = layout("crossed", 1, counts=(1, 2), variances=[2.0, 1.0, 1.0])
    prior, law = (priors.Uniform(limit), stats.uniform(0, limit)) if limit else LOG_NORMAL
    post = dense.model().sample(prior, seed=1, **options)
    assert_matches_grid(post, *by_quadrature(dense, law, 26))
    assert not [each for each in post.warnings if isinstance(each, bvc.ConvergenceWarning)]


def test_a_steep_pile_against_the_limit_is_a_truncated_chi_square():
    data = {"y": np.random.default_rng(0).normal(0, 2, 5000)}
    post, squares = bvc.Model("y ~ 1", data).sample(priors.Uniform(1), seed=1), 5000 * data["y"].var()
    gaps = np.linspace(0, 2e-3, 20001)
    weights = special.softmax(-4999 * np.log(1 - gaps) - squares / (2 * (1 - gaps) ** 2))
    assert_mean(1 - post.draws("sd", "residual"), weights @ gaps)
    assert not [each for each in post.warnings if isinstance(each, bvc.ConvergenceWarning)]


@pytest.mark.parametrize("shape", ["slope", "uncorrelated", "two_traits", "known_nested", "pedigree_slope"])
@pytest.mark.parametrize(("prior", "law"), [LOG_NORMAL, (priors.Uniform(500), stats.uniform(0, 500))])
def test_the_compiled_density_of_structured_models(shape, prior, law):
    assert_joint_density(dense_structures.layout(shape, 3), prior, lambda *at: dense_priors.on_sds(*at, law))


@pytest.mark.parametrize("shape", ["slope", "uncorrelated"])
@pytest.mark.parametrize(("prior", "law"), [LOG_NORMAL, (priors.Uniform(0.7), stats.uniform(0, 0.7))])
def test_the_density_in_pymc(shape, prior, law):
    dense = small(shape)
    assert_density(dense.model().to_pymc(prior), dense, lambda *at: dense_priors.on_sds(*at, law))


def test_the_limit_is_on_the_sds_of_the_formula():
    limits = {"subject": 15, "days|subject": 4}
    model = bvc.Model("reaction ~ days + (days|subject)", bvc.datasets.load("sleepstudy"))
    post = model.sample({name: priors.Uniform(limit) for name, limit in limits.items()}, seed=1)
    for name, limit in limits.items():
        assert 0.999 * limit < post.draws("sd", name).max() <= limit


@pytest.mark.parametrize(("prior", "law"), [LOG_NORMAL, (priors.Uniform(0.4), stats.uniform(0, 0.4))])
def test_a_binomial_posterior_is_that_of_quadrature(prior, law):
    dense, beta = dense_families.layout("scalar", "logit"), [0.2, 0.4]
    pinned = {"Intercept": priors.Normal(0.2, 1e-3), "x": priors.Normal(0.4, 1e-3)}
    sds = np.linspace(0, min(law.support()[1], 3), 41)
    sds = (sds[1:] + sds[:-1]) / 2
    weights = special.softmax([dense.quadrature(sd**2, beta) for sd in sds] + law.logpdf(sds))
    post = dense.model().sample(prior, fixed_prior=pinned, seed=1)
    assert_mean(post.draws("sd", "g"), weights @ sds, slack=5e-4)


def test_both_give_every_moment_with_two_groups():
    model = bvc.Model("y ~ (1|g)", {"g": list("aabb"), "y": [1.0, 2.0, 4.0, 4.5]})
    assert np.isnan(model.sample(seed=1).summary().loc[("variance", "g"), "mean"])
    for prior in (priors.LogNormal(), priors.Uniform()):
        assert np.isfinite(model.sample(prior, seed=1).summary().loc[("variance", "g"), "sd"])


def test_spelling_and_bad_numbers():
    expected = priors.ByComponent({"a": priors.LogNormal(2, 3)}, priors.Uniform(5))
    assert as_prior("uniform:5; a=log-normal:2,3") == as_prior("Uniform(5); a=lognormal:2,3") == expected
    for text, message in [("log-normal:2,0.5", "at least 1"), ("uniform:0", "positive")]:
        with pytest.raises(bvc.PriorError, match=message):
            as_prior(text)
    with pytest.raises(bvc.MethodError, match="exact sampler needs"):
        usual_model("dyestuff").sample({"batch": priors.LogNormal(40)}, method="exact")


@pytest.mark.parametrize(
    ("prior", "law", "power", "words"),
    [
        (priors.SdBelow(5, 0.9), stats.halfnorm(scale=5 / 1.644854), 0.5, "is below 5 with probability 90%"),
        (priors.HalfT(1, 2), stats.halfcauchy(scale=2), 0.5, "is below 25.4 with probability 95%"),
        (priors.Exponential(2), stats.expon(scale=2), 0.5, "is below 5.99 with probability 95%"),
        (*LOG_NORMAL, 0.5, "is between 0.133 and 1.2 with probability 95%"),
        (priors.Hill(4, 6), stats.invgamma(2, scale=3), 1, "is between 0.734 and 3.52 with probability 95%"),
    ],
)
def test_a_statement_is_the_law_that_was_stated(prior, law, power, words):
    design = usual_model("pastes")._design
    density, _ = proper_density(design, {"batch": prior})
    variances, beta = np.outer([0.01, 1.0, 30.0], [1.0, 2.0, 3.0]), np.zeros((3, 1))
    ((batch, logs),) = density.stated_log_densities(design, variances, beta).items()
    stated = variances[:, 0] ** power
    assert_allclose(logs, law.logpdf(stated), rtol=1e-5)
    assert_allclose(batch.law.above(variances[:, 0]), law.sf(stated), rtol=1e-4)
    assert_allclose(batch.law.below(variances[:, 0]), law.cdf(stated), rtol=1e-4)
    assert stats.kstest(batch.law.draw(np.random.default_rng(0), (2000,)) ** power, law.cdf).pvalue > 1e-3
    assert batch.words == f"The SD of batch {words}."
    assert [each.is_stated for each in density.statements] == [True, False, False]


def test_log_priors_reweight_one_posterior_to_another():
    model = bvc.Model("reaction ~ days + (days|subject)", bvc.datasets.load("sleepstudy"))
    other = {"prior": {"days|subject": priors.Uniform(7)}, "fixed_prior": {"days": priors.Normal(8, 3)}}
    outcome, design = model.sample(seed=1)._outcome, model._design
    wide, narrow = proper_density(design, None)[0], proper_density(design, **other)[0]
    assert wide.covers(narrow) and not narrow.covers(wide)
    at = (design, outcome.variances, outcome.beta)
    weights = special.softmax(narrow.log_prior(*at) - wide.log_prior(*at))
    slopes = model.sample(**other, seed=2).draws("days")
    assert_mean(slopes, np.sum(weights * outcome.beta[..., 1]), slack=0.05)
