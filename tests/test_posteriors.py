"""The samplers against numerical integration."""

import numpy as np
import pytest
from dense import assert_matches_grid, assert_mean, integrate, layout
from references import LARGE, POSTERIORS, PYMC_VERSION, prior_of, table, usual_model
from scipy import stats

import bvc
from bvc import priors
from bvc._bayes.mcmc import proposals

SHORT_PYMC_RUN = {"draws": 700, "warmup": 400}


def on_alternate_pymcs(number):
    """CI has two versions of PyMC, and gives each case to one of them."""
    return pytest.mark.slow if (number + PYMC_VERSION) % 2 else pytest.mark.long


def reference_runs():
    for number, case in enumerate(POSTERIORS["cases"]):
        one_term, is_reference = len(case["ratio"]) == 1, case["prior"]["name"] == "reference"
        crossed = case["data"] in ("penicillin.csv", "fusiform_rust.csv", "worker_efficiency.csv")
        samplers = ["gibbs", "pymc", *["exact"] * one_term, *["blocks"] * (crossed and not is_reference)]
        for sampler in samplers:
            marks = [pytest.mark.slow] * (is_reference and sampler == "gibbs" and "blood" not in case["data"])
            marks += [on_alternate_pymcs(number + number // 4)] * (sampler == "pymc")
            name = f"{case['data'][:-4]}-{case['prior']['name']}-{sampler}"
            yield pytest.param(case, sampler, id=name, marks=marks)


@pytest.mark.parametrize(("case", "sampler"), list(reference_runs()))
def test_reference_quantiles(case, sampler):
    options = {"method": "gibbs", "collapse": "blocks"} if sampler == "blocks" else {"method": sampler}
    if sampler != "pymc" and (sampler == "exact" or case["prior"]["name"] != "reference"):
        options["draws"] = 10_000
    if sampler == "pymc" and case["prior"]["name"] != "neutral":  # the default prior runs at the defaults
        options |= SHORT_PYMC_RUN
    post = bvc.Model(case["formula"], table(case["data"])).sample(prior_of(case), seed=1, **options)
    assert post.sampler.startswith(options["method"])
    if sampler == "pymc":
        assert not post.idata.sample_stats["diverging"].any()
    if options.get("draws", 1000) >= 1000:
        assert not post.warnings
    for quantity in ("beta", "variance", "ratio", "share"):
        for name, quantiles in case[quantity].items():
            draws = post.draws(name) if quantity == "beta" else post.draws(quantity, name)
            for probability, quantile in zip(POSTERIORS["probabilities"], quantiles, strict=True):
                # The file's own accuracy is 0.002 in probability.
                assert_mean(
                    (draws < quantile).astype(float), probability, slack=0.002, label=(quantity, name)
                )


def on_sds(law):
    return lambda s, _: (law.logpdf(np.sqrt(s)) - np.log(s) / 2).sum(axis=1)


def shrinkage(s, dense):
    c = s[:, -1:] * [Z.shape[1] / dense.n for Z in dense.Z]
    return np.log(c / (c + s[:, :-1]) ** 2).sum(axis=1) - np.log(s[:, -1])


def mean_squares(s, dense):
    """E_k, counting a term in the rows that the rules for expected mean squares give it."""
    terms, per_level = [set(t.split(":")) for t in dense.terms], [dense.n / Z.shape[1] for Z in dense.Z]
    counts = [
        [
            (own <= t and not (dense.restricted and "f" in t - own)) * n
            for t, n in zip(terms, per_level, strict=True)
        ]
        for own in terms
    ]
    return s[:, -1:] + s[:, :-1] @ np.array(counts).T


def neutral(s, dense):
    return -np.log(s[:, -1]) - np.log(s[:, :-1] * mean_squares(s, dense)).sum(axis=1) / 2


def reference(s, dense):
    log_determinant = np.linalg.slogdet(dense.traces(dense.R(s[0] / s[0, -1])))[1]
    return log_determinant / 2 - s.shape[1] * np.log(s[:, -1])


def mixed(s, dense):
    stated = stats.halfnorm(scale=1.5 / stats.halfnorm.ppf(0.9))
    return on_sds(stated)(s[:, :1], dense) + stats.invgamma(2, scale=3).logpdf(s[:, 1:]).sum(axis=1)


def hill_by_name(s, _):
    return (
        stats.invgamma(1.5, scale=2).logpdf(s[:, 0])
        + stats.invgamma(2, scale=0.5).logpdf(s[:, -1])
        + (stats.invgamma(0.5, scale=1).logpdf(s[:, 1]) if s.shape[1] > 2 else 0)
    )


def hill_for(dense):
    squares = dict(zip([*dense.terms, "residual"], [*[4, 2][: len(dense.terms)], 1], strict=True))
    return priors.Hill(df={"a": 3, "residual": 4}, c=squares)


# name: (prior, its log density from scipy's or from the definition, whether the exact sampler takes it)
PRIORS = {
    "neutral": (priors.Neutral(), neutral, True),
    "box_tiao": (
        priors.BoxTiao(),
        lambda s, d: -np.log(s[:, -1]) - np.log(mean_squares(s, d)).sum(axis=1),
        True,
    ),
    "reference": (priors.Reference(), reference, True),
    "half_t": (priors.HalfT(3, 0.8), on_sds(stats.t(3, scale=0.8)), False),
    "half_normal": (priors.HalfNormal(0.9), on_sds(stats.halfnorm(scale=0.9)), False),
    "exponential": (priors.Exponential(0.5), on_sds(stats.expon(scale=0.5)), False),
    "inverse_gamma": (
        priors.InverseGamma(2, 3),
        lambda s, _: stats.invgamma(2, scale=3).logpdf(s).sum(axis=1),
        True,
    ),
    "shrinkage": (priors.UniformShrinkage(), shrinkage, True),
    "dirichlet": (
        priors.DirichletShares(2),
        lambda s, d: np.log(s).sum(axis=1) - 2 * s.shape[1] * np.log(s @ [P[0, 0] for P in d.patterns]),
        True,
    ),
    "flat_sd": (priors.Hill(-1, 0), lambda s, _: -np.log(s[:, -1]) - np.log(s[:, :-1]).sum(axis=1) / 2, True),
    "hill_by_name": (hill_for, hill_by_name, True),
    "mixed": (priors.ByComponent({"a": priors.SdBelow(1.5, 0.9)}, priors.InverseGamma(2, 3)), mixed, False),
}


def integration_runs():
    for number, (name, (*_, exact)) in enumerate(PRIORS.items()):
        yield pytest.param(
            "one_way_covariates", name, {"method": "exact" if exact else "gibbs"}, id=f"one_term-{name}"
        )
        quick = name in ("neutral", "half_t", "dirichlet")
        yield pytest.param(
            "restricted",
            name,
            {"method": "gibbs"},
            id=f"restricted-{name}",
            marks=[pytest.mark.slow] * (not quick),
        )
        shape = "restricted" if name in ("neutral", "dirichlet") else "one_way_covariates"
        yield pytest.param(
            shape, name, {"method": "pymc"}, id=f"{shape}-{name}-pymc", marks=on_alternate_pymcs(number)
        )
    for shape in ("nested", "covariates", "slopes", "no_intercept", "no_fixed", "mixed"):
        yield pytest.param(shape, "neutral", {"collapse": "all"}, id=f"{shape}-all")
    for shape in ("crossed", "covariates", "no_intercept"):
        yield pytest.param(shape, "neutral", {"collapse": "blocks"}, id=f"{shape}-blocks")
    for shape in ("restricted", "covariates"):
        options = {"method": "pymc", "marginal": False}
        yield pytest.param(
            shape, "inverse_gamma", options, id=f"{shape}-hierarchical", marks=pytest.mark.slow
        )


@pytest.mark.parametrize(("shape", "name", "options"), list(integration_runs()))
def test_against_dense_integration(shape, name, options):
    dense, (prior, log_density, _) = layout(shape, 11, counts=(1, 2)), PRIORS[name]
    if options.get("method") == "pymc":
        options = options | SHORT_PYMC_RUN
    elif name != "reference" or options["method"] == "exact":
        options = options | {"draws": 10_000}
    post = dense.model().sample(prior(dense) if callable(prior) else prior, seed=2, **options)
    assert_matches_grid(post, *integrate(dense, lambda s: log_density(s, dense), points=41))


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ("one_way_covariates", {"method": "exact"}),
        ("three_stages", {}),
        ("partly_nested", {"collapse": "all"}),
        ("partly_nested", {"collapse": "blocks"}),
        ("three_crossed", {"collapse": "blocks"}),
        ("fixed_factor", {"collapse": "blocks"}),
        ("covariates", {"collapse": "blocks"}),
        ("slopes", {}),
        ("restricted_crossed", {}),
        ("restricted_nested", {}),
        ("restricted_twice", {}),
        pytest.param("covariates", {"method": "pymc"}, marks=pytest.mark.slow),
        pytest.param("restricted", {"method": "pymc", "marginal": False}, marks=pytest.mark.slow),
    ],
)
def test_coefficients_and_effects_follow_their_conditional_law(shape, options):
    """Given the variances they are normal, so their z-scores by the dense formulas must be N(0, 1)."""
    dense = layout(shape, 12, counts=(1, 2))
    post = dense.model().sample(priors.InverseGamma(), seed=3, draws=500, warmup=400, effects=True, **options)
    draws = {
        name: values.to_numpy().reshape(2000, -1) for name, values in post.idata.posterior.data_vars.items()
    }
    probe, scores = np.random.default_rng(0).normal(size=dense.n), []
    for row, variances in enumerate(draws["variance"]):
        weighted, R = np.linalg.solve(dense.V(variances), dense.X), dense.R(variances)
        covariance = np.linalg.inv(dense.X.T @ weighted)
        found = [*((draws["beta"][row] - covariance @ weighted.T @ dense.y) / np.sqrt(np.diag(covariance)))]
        fitted = dense.X @ draws["beta"][row]
        for term, Z, pattern, variance in zip(dense.terms, dense.Z, dense.patterns, variances, strict=False):
            effects, G = Z @ draws[f"u_{term}"][row], variance * pattern
            found.append(probe @ (effects - G @ R @ dense.y) / np.sqrt(probe @ (G - G @ R @ G) @ probe))
            fitted = fitted + effects
        G = variances[-1] * np.eye(dense.n)  # the residuals tie beta and all terms together
        found.append(probe @ (dense.y - fitted - G @ R @ dense.y) / np.sqrt(probe @ (G - G @ R @ G) @ probe))
        scores.append(found)
    for column in np.moveaxis(np.reshape(scores, (4, 500, -1)), 2, 0):
        assert_mean(column, 0)
        assert_mean(column**2, 1)


@pytest.mark.parametrize("shape", ["three_crossed", "partly_nested", "fixed_factor"])
def test_blocks_agree_with_the_joint_sampler(shape):
    model = layout(shape, 13).model()
    joint, blocks = (bvc.gibbs.sample(model, collapse=how, seed=1, draws=8000) for how in ("all", "blocks"))
    assert "blocks" in blocks.sampler
    for name in model.components:
        first, second = (post.draws("variance", name) for post in (joint, blocks))
        for cut in np.quantile(first, [0.1, 0.5, 0.9]):
            assert_mean((first < cut) * 1.0 - (second < cut), 0, label=name)


@pytest.mark.parametrize("distortion", [(0.0, 1.0), (0.5, 1.8)], ids=["fitted", "poor"])
def test_metropolis_steps_keep_the_posterior_whatever_their_proposal(distortion, monkeypatch):
    fit, chosen = proposals.from_draws, []

    def distorted(modes, logs, *shape):
        chosen.append(centre := logs.mean(axis=0))
        return fit(modes, centre + distortion[0] + distortion[1] * (logs - centre), *shape)

    monkeypatch.setattr(proposals, "from_draws", distorted)
    dense, (prior, log_density, _) = layout("nested", 11, counts=(1, 2)), PRIORS["neutral"]
    post = dense.model().sample(prior, seed=2, draws=40_000)
    assert chosen
    assert_matches_grid(post, *integrate(dense, lambda s: log_density(s, dense), points=41))


def worst_efficiency(post):
    summary = post.summary().loc["variance"]
    return (
        min(summary["ess_bulk"].min(), post.fixed_effects()["ess_bulk"].min())
        / post.draws("sd", "total").size
    )


@pytest.mark.parametrize("name", [*bvc.datasets.names(), *LARGE])
def test_the_defaults_mix_well(name):
    post = usual_model(name).sample(method="gibbs", seed=4)
    assert worst_efficiency(post) >= 0.25
    assert post.summary()["ess_bulk"].min() >= 1000
    assert not any(isinstance(caution, bvc.ConvergenceWarning) for caution in post.warnings)


@pytest.mark.parametrize(
    ("name", "formula", "within"),
    [
        ("blood_ph", "ph ~ w1 + w2 + (1|dam/sire)", ["dam", ["dam", "sire"]]),
        ("penicillin", "diameter ~ w1 + w2 + (1|plate) + (1|sample)", ["plate", "sample"]),
        ("ScotsSec", "attain ~ verbal + w1 + w2 + (1|primary) + (1|second)", ["primary", "second"]),
        ("Chem97", "score ~ gcsescore + w1 + w2 + (1|lea) + (1|school)", ["lea", "school"]),
        ("InstEval", "y ~ C(studage) + service + w1 + w2 + (1|s) + (1|d) + (1|dept)", ["d", "dept"]),
    ],
)
def test_covariates_that_are_constant_within_a_level_mix_well(name, formula, within):
    data, rng = table(name), np.random.default_rng(0)
    for column, keys in zip(("w1", "w2"), within, strict=True):
        data[column] = rng.normal(size=len(data))[data.groupby(keys).ngroup()]
    assert worst_efficiency(bvc.Model(formula, data).sample(seed=5)) >= 0.25


def test_a_weakly_connected_crossing_gets_the_joint_sampler():
    rng = np.random.default_rng(0)
    a = np.repeat(np.arange(90), 4)
    b = a + np.tile([0, 0, 1, 1], 90)  # a ladder: each level meets only its two neighbours
    y = 10 * rng.normal(size=90)[a] + 10 * rng.normal(size=91)[b] + rng.normal(size=len(a))
    post = bvc.Model("y ~ (1|a) + (1|b)", {"a": a, "b": b, "y": y}).sample(seed=1)
    assert "all effects integrated out" in post.sampler
    assert worst_efficiency(post) >= 0.25


@pytest.mark.parametrize("collapse", ["all", "blocks"])
@pytest.mark.parametrize("ratio", [1e6, 1e10])
def test_a_tiny_residual_gives_the_same_posterior_as_a_small_one(ratio, collapse):
    """On balanced data the shares of the terms hardly depend on a residual that is far below them."""
    rng, data = np.random.default_rng(1), bvc.planning.balanced({"a": 10, "b": 2}, 2).rows
    effects = sum(rng.normal(size=40)[codes] for codes in (data["a"], data["b"], 2 * data["a"] + data["b"]))
    noise = rng.normal(size=40)
    noise -= data.assign(noise=noise).groupby(["a", "b"])["noise"].transform("mean")
    small, tiny = (
        bvc.Model("y ~ (1|a) + (1|b) + (1|a:b)", data.assign(y=effects + noise / np.sqrt(each)))
        for each in (1e4, ratio)
    )
    first, second = small.sample(seed=1), tiny.sample(seed=2, collapse=collapse)
    for name in ("a", "b", "a:b"):
        assert_mean(first.draws("share", name) - second.draws("share", name), 0, slack=1e-3)


def test_the_limits_of_float64_are_warned_of():
    rng, data = np.random.default_rng(1), bvc.planning.balanced({"a": 10, "b": 2}, 2).rows
    effects = rng.normal(size=11)[data["a"]] + data["b"]
    with pytest.warns(bvc.DataWarning, match="rounding can reach"):
        bvc.Model("y ~ (1|a) + (1|b)", data.assign(y=effects + 3e-7 * rng.normal(size=40)))
    model = bvc.Model("y ~ (1|b)", data.assign(y=effects + rng.normal(size=40)))
    with pytest.warns(bvc.ConvergenceWarning, match="float64 cuts it off"):
        model.sample(priors.Hill(-0.9, 0), method="gibbs", seed=1)


def test_a_prior_that_piles_up_at_zero_still_mixes():
    assert worst_efficiency(usual_model("pastes").sample(priors.DirichletShares(0.1), seed=1)) >= 0.25


def test_variances_that_trade_off_still_mix():
    rng = np.random.default_rng(1)
    group = np.append(np.arange(400), [0, 1, 2])  # three duplicates are all that separate the two
    y = rng.normal(size=400)[group] + rng.normal(size=len(group))
    post = bvc.Model("y ~ (1|group)", {"group": group, "y": y}).sample(method="gibbs", seed=1)
    assert worst_efficiency(post) >= 0.25
