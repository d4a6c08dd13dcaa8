"""The posterior of binomial and Poisson models: against NUTS, numerical integration and its own prior."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from dense import assert_mean, effective_size
from dense_families import CASES, LINKS, SHAPES, arguments, case_model, draw, layout, log_mass
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats
from test_calibration import KEPT, uniformity

import bvc
from bvc import priors
from bvc._bayes import sampling
from bvc._bayes.mcmc import plan
from bvc._bayes.mcmc.approximation import NormalApproximation
from bvc._likelihood.families.equations import Linearisation


def assert_quantiles(draws, quantiles, ess):
    for tail, value in zip((0.025, 0.5, 0.975), quantiles, strict=True):
        assert_mean(1.0 * (draws < value), tail, slack=4.5 * np.sqrt(tail * (1 - tail) / ess))


@pytest.mark.parametrize("method", ["gibbs", pytest.param("pymc", marks=pytest.mark.slow)])
def test_cbpp_is_that_of_a_long_run_of_nuts(method):
    post, expected = case_model("cbpp").sample(seed=1, method=method), CASES["cbpp"]["posterior"]
    assert_quantiles(post.draws("variance", "herd"), expected["variance"]["herd"], expected["ess"])
    for name, quantiles in expected["beta"].items():
        assert_quantiles(post.draws(f"`{name}`"), quantiles, expected["ess"])
    assert not post.warnings


def test_grouseticks_mixes_without_a_warning():
    post = case_model("grouseticks").sample(seed=1)
    assert min(effective_size(post.draws("sd", name)) for name in post.components) > 1000
    assert not post.warnings


GRIDS = {
    "logit": ("logit", [0, 1, 1, 4, 2, 0, 5], 5),
    "pairs": ("logit", [0, 2, 2, 0, 1, 2, 0, 0, 2, 2], 2),
    "all or nothing": ("logit", [0, 6, 6, 0, 6], 6),
    "probit": ("probit", [0, 0, 1, 0, 3, 0], 4),
    "counts": ("log", [0, 0, 7, 1, 0, 30], 1),
}


@pytest.mark.parametrize(
    ("case", "method"),
    [
        *((case, "gibbs") for case in GRIDS),
        pytest.param("probit", "pymc", marks=pytest.mark.slow),
        pytest.param("counts", "pymc", marks=pytest.mark.long),
    ],
)
def test_a_small_posterior_is_the_numerical_integral(case, method):
    link, events, trials = GRIDS[case]
    data = pd.DataFrame({"g": range(len(events)), "y": events, "n": trials})
    model = bvc.Model(f"{'y' if link == 'log' else 'cbind(y, n - y)'} ~ (1|g)", data, **arguments(link))
    post = model.sample(seed=2, method=method, draws=5000 if method == "gibbs" else None)

    # A level's likelihood, smoothed by the normal law of its effect, on a grid of intercepts.
    eta, sds = np.linspace(-60, 60, 2401), np.sinh(np.linspace(0.005, 8.5, 170)) / 4
    centre = optimize.brentq(lambda own: trials * LINKS[link](own) - np.mean(events), -9, 9)
    likelihoods = np.exp(log_mass(link, eta[:, None], np.array(events), trials))
    edges, intercepts, logs = np.array([-np.inf, *(eta[1:] - 0.025), np.inf]), eta[400:-400:2], []
    for sd in sds:
        smoothed = np.diff(special.ndtr((edges - intercepts[:, None]) / sd)) @ likelihoods
        logs.append(np.log(smoothed + 1e-300).sum(axis=1) + stats.t.logpdf(sd / 2.5, 3))
    weights = np.exp(np.array(logs) + stats.norm.logpdf(intercepts, centre, 10)) * np.gradient(sds)[:, None]
    weights /= weights.sum()
    sd, intercept = post.draws("sd", "g"), post.draws("Intercept")
    for cut in np.quantile(sd, [0.1, 0.5, 0.9]):
        assert_mean(sd / (sd + cut), weights.sum(axis=1) @ (sds / (sds + cut)), slack=5e-4)
    for cut in np.quantile(intercept, [0.1, 0.9]):
        assert_mean(np.tanh(intercept - cut), weights.sum(axis=0) @ np.tanh(intercepts - cut), slack=5e-4)


def importance_means(dense, fit_point, functions, rng, count=3000):
    """Posterior means under HalfNormal(1) and Normal(0, 2), with the effects drawn about their mode."""
    logs, values = [], []
    for roots, beta, log_proposal in fit_point(count):
        named = dense.values_of(roots)
        b, _, C = dense.mode(named, beta)
        root, normals = np.linalg.cholesky(C), rng.normal(size=(len(b), 8))
        effects = b[:, None] + np.linalg.solve(root.T, normals)
        eta = (dense.X @ beta + dense.data["o"].to_numpy())[:, None] + dense.root(named) @ effects
        inner = log_mass(dense.link, eta, dense.data[["y"]].to_numpy(), dense.data[["n"]].to_numpy()).sum(
            axis=0
        )
        inner += ((normals**2).sum(axis=0) - (effects**2).sum(axis=0)) / 2
        logs.append(special.logsumexp(inner) - np.log(root.diagonal()).sum() - beta @ beta / 8 - log_proposal)
        values.append([function(named, beta) for function in functions])
    weights = special.softmax(logs)
    means = weights @ np.array(values)
    return means, np.sqrt(weights**2 @ (np.array(values) - means) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "link"), list(zip(SHAPES[1:], [*LINKS] * 3, strict=False)))
def test_every_kind_of_term_has_the_posterior_of_importance_sampling(shape, link):
    dense, rng = layout(shape, link, seed=1, levels=6, rows=18), np.random.default_rng(0)
    post = dense.model().sample(priors.HalfNormal(1), fixed_prior=priors.Normal(0, 2), seed=3)
    drawn = np.column_stack([post.draws(name).ravel() for name in ("Intercept", "x")])
    proposal = stats.multivariate_t(drawn.mean(axis=0), np.cov(drawn.T), df=5, seed=rng)

    def points(count):
        """The variances come from their prior, so only the coefficients' density counts."""
        for beta in proposal.rvs(count):
            (first, second), correlation = np.abs(rng.normal(size=2)), rng.uniform(-1, 1) * (shape == "slope")
            yield (
                [first, second * np.sqrt(1 - correlation**2), second * correlation],
                beta,
                proposal.logpdf(beta),
            )

    names = [name for own, *_ in dense.terms for name in own]
    functions = [lambda values, _, name=name: np.tanh(values[name]) for name in names] + [
        lambda _, beta: beta[1]
    ]
    found = [
        np.tanh(post.draws("covariance" if name.startswith("Intercept,") else "variance", name))
        for name in names
    ]
    for draws, mean, error in zip(
        [*found, post.draws("x")], *importance_means(dense, points, functions, rng), strict=True
    ):
        assert_mean(draws, mean, slack=4.5 * error)


def test_the_posterior_is_the_same_however_the_system_is_factored(each_optimisation):
    """Large variances switch on the stretches, which undo the factor."""
    data = pd.DataFrame({"g": np.arange(24) // 4, "y": np.repeat([0, 1, 1, 0, 1, 0], 4)})
    post = bvc.Model("y ~ (1|g)", data, family="binomial").sample(
        priors.HalfNormal(8), fixed_prior="normal:0,0.001", seed=1, draws=1000
    )
    sds, z = np.linspace(0.01, 45, 900), np.linspace(-8, 8, 4001)
    weights = (special.expit(sds[:, None] * z) ** 4 @ stats.norm.pdf(z)) ** 6 * stats.norm.pdf(sds / 8)
    assert_mean(post.draws("sd", "g"), weights @ sds / weights.sum())


SETTINGS = {
    "binary groups of two": ("logit", 30, 2, 1, 0.0),
    "rare events": ("logit", 12, 2, 15, -4.0),
    "probit": ("probit", 12, 4, 1, -0.5),
    "counts in groups of two": ("log", 12, 2, 1, 1.0),
    "rare counts": ("log", 20, 4, 1, -3.0),
}


def ranks(setting, runs):
    """For each run, the ranks of the true SDs, coefficients and first effect among thinned draws."""
    link, groups, size, trials, mean = SETTINGS[setting]
    rng, found, g = np.random.default_rng(0), [], np.arange(groups * size) // size
    data = pd.DataFrame({"g": g, "h": np.arange(len(g)) % 5, "x": rng.normal(size=len(g)), "n": trials})
    fixed_prior = {"Intercept": priors.Normal(mean, 0.7), "x": priors.Normal(0, 0.5)}
    formula = f"{'y' if link == 'log' else 'cbind(y, n - y)'} ~ x + (1|g) + (1|h)"
    while len(found) < runs:
        sds, beta = np.abs(rng.normal(0, [1.5, 0.5])), rng.normal([mean, 0], [0.7, 0.5])
        effects = sds[0] * rng.normal(size=groups)
        eta = beta[0] + beta[1] * data["x"] + effects[g] + sds[1] * rng.normal(size=5)[data["h"]]
        data["y"] = draw(link, eta, trials, rng)
        if data["y"].nunique() == 1:  # a choice that rests on the data alone leaves the ranks uniform
            continue
        prior = {"g": priors.HalfNormal(1.5), "h": priors.HalfNormal(0.5)}
        options = {"chains": 1, "draws": KEPT, "warmup": 200, "thin": 15, "effects": True, "seed": len(found)}
        post = bvc.Model(formula, data, **arguments(link)).sample(prior, fixed_prior=fixed_prior, **options)
        drawn = [post.draws("sd", "g"), post.draws("sd", "h"), post.draws("Intercept"), post.draws("x")]
        drawn.append(post._backing.effects.draws[..., 0])
        found.append(
            [(own < value).sum() for own, value in zip(drawn, [*sds, *beta, effects[0]], strict=True)]
        )
    return np.array(found)


@pytest.fixture
def _no_diagnostics(monkeypatch):
    monkeypatch.setattr(sampling, "mixing_cautions", lambda *_: [])
    monkeypatch.setattr(sampling.conflict, "conflict_cautions", lambda *_: [])


@pytest.mark.usefixtures("_no_diagnostics")
@pytest.mark.parametrize(
    "count", [pytest.param(150, marks=pytest.mark.slow), pytest.param(1500, marks=pytest.mark.long)]
)
@pytest.mark.parametrize("setting", SETTINGS)
def test_ranks_are_uniform(setting, count):
    assert uniformity(ranks(setting, count)) > 0.001


@pytest.mark.slow
@pytest.mark.usefixtures("_no_diagnostics")
@pytest.mark.parametrize("setting", ["binary groups of two", "rare counts"])
def test_the_check_fails_when_an_error_is_planted(setting, monkeypatch):
    """The correction takes back the wrong approximation, so the data count about twice."""
    real = NormalApproximation.for_chain

    def for_chain(*arguments):
        found = real(*arguments)
        return found._replace(roots=0 * found.roots)

    monkeypatch.setattr(NormalApproximation, "for_chain", for_chain)
    assert uniformity(ranks(setting, 150)) < 0.001


def test_a_poor_approximation_costs_only_mixing(monkeypatch):
    real = Linearisation.whitened
    monkeypatch.setattr(
        Linearisation,
        "whitened",
        lambda fit, offset: real(Linearisation(fit[0] + 0.3, fit[1], 1.8 * fit[2]), offset),
    )
    expected = CASES["cbpp"]["posterior"]
    assert_quantiles(
        case_model("cbpp").sample(seed=4).draws("variance", "herd"),
        expected["variance"]["herd"],
        expected["ess"],
    )


def test_the_default_priors_are_as_documented():
    dense = layout("slope", "log")
    dense.data["x"] += 40
    density, _ = sampling.proper_density(dense.model()._design, None)
    design, x, prior = dense.model()._design, dense.data["x"], density.coefficients
    root = design.fixed.to_raw @ np.linalg.inv(prior.rows.toarray())
    at_mean = np.array([[1, x.mean()], [0, 1]])
    assert_allclose(at_mean @ root @ root.T @ at_mean.T, np.diag([100, 25 / x.var(ddof=0)]), atol=1e-7)
    alone = np.log(dense.data["y"].sum() / np.exp(dense.data["o"]).sum())
    assert_allclose(design.fixed.to_raw @ prior.centre, [alone, 0], atol=1e-6)
    assert_allclose([law.scale for law in density.laws], [2.5, 2.5 / x.std(ddof=0)])
    assert "at the means of its slopes" in density.description and "LKJ(eta=1)" in density.description


@pytest.mark.parametrize("prior", ["box-tiao", "reference", "uniform-shrinkage", "dirichlet", "hill:-1,0"])
def test_a_prior_without_meaning_or_improper_is_refused(prior):
    with pytest.raises(bvc.PriorError, match="binomial"):
        case_model("cbpp").sample(prior)


def test_under_separation_the_posterior_works_and_says_what_the_prior_decides():
    x = np.linspace(-3, 3, 60)
    post = bvc.Model("y ~ x + (1|g)", {"g": np.arange(60) % 6, "x": x, "y": x > 0}, family="binomial").sample(
        seed=1
    )
    assert 2 < post.fixed_effects().loc["x", "lower"] < post.fixed_effects().loc["x", "upper"] < 15
    assert [type(each) for each in post.warnings] == [bvc.EstimateWarning] and "Separation" in str(
        post.warnings
    )


def counts(seed, row_sd=0.0, lost=0.0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {"g": np.arange(200) // 10, "day": np.resize(list("abcdefghij"), 200), "row": range(200)}
    )
    eta = 1.8 + 0.5 * rng.normal(size=20)[data["g"]] + row_sd * rng.normal(size=200)
    return data.assign(y=rng.poisson(np.exp(eta)) * (rng.random(200) >= lost), n=60)


@pytest.mark.parametrize(
    ("formula", "data", "expected"),
    [
        ("y ~ (1|g)", counts(0), []),
        ("y ~ (1|g)", counts(1, row_sd=0.4), ["Overdispersion", "(1|row)"]),
        ("y ~ day + (1|g)", counts(1, row_sd=0.4), ["Overdispersion", "(1|g:day)"]),
        ("cbind(y, n - y) ~ (1|g)", counts(1, row_sd=0.4), ["Overdispersion", "binomial"]),
        ("y ~ (1|g) + (1|row)", counts(1, row_sd=0.4), []),
        ("y ~ (1|g)", counts(2, lost=0.2), ["Excess zeros", "(1|row)"]),
        ("y ~ (1|g)", counts(3).assign(y=9 + np.arange(200) % 3), ["Underdispersion"]),
    ],
)
def test_the_predictive_checks_name_the_term_to_add(formula, data, expected):
    model = bvc.Model(formula, data, family="binomial" if "cbind" in formula else "poisson")
    post = model.sample(seed=1, draws=1000)
    assert all(text in str(post.warnings) for text in expected) and bool(post.warnings) == bool(expected)
    if "Overdispersion" in expected or not expected:
        assert ("Overdispersion" in str(model.fit("ml").warnings)) == bool(expected)


def test_a_seed_gives_the_same_draws_on_any_threads_or_executor():
    model = case_model("cbpp")
    first = model.sample(seed=5, draws=200, threads=1)
    with ThreadPoolExecutor(3) as pool:
        others = [model.sample(seed=5, draws=200, executor=pool), model.sample(seed=5, draws=200, threads=2)]
    for other in (*others, pickle.loads(pickle.dumps(first))):
        assert_array_equal(first.draws("sd", "herd"), other.draws("sd", "herd"))
    assert model.sample(seed=1, draws=4, warmup=0, chains=1).draws("sd", "herd").shape == (1, 4)


def test_a_system_that_is_too_wide_is_refused(monkeypatch):
    monkeypatch.setattr(plan, "_WIDEST_WITHOUT_BLOCKS", 3)
    with pytest.raises(bvc.MethodError, match="limit is 3"):
        case_model("cbpp").sample()
