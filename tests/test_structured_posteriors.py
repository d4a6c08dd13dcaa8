"""Posteriors with slopes, residual groups and traits, against reference values and numerical integration."""

import numpy as np
import pandas as pd
import pytest
from dense import assert_mean, effective_size
from dense_structures import DenseStructure, layout
from numpy.testing import assert_allclose
from scipy import stats
from structure_cases import CASES, case_data, case_model

import bvc
from bvc import priors
from bvc._quantities.totals import quantities_of

SLEEP = "reaction ~ days + (days|subject)"


def assert_same_law(first, second):
    for cut in np.quantile(second, [0.05, 0.5, 0.95]):
        below = [1.0 * (each < cut) for each in (first, second)]
        error = np.sqrt(sum(each.var() / effective_size(each) for each in below))
        assert abs(below[0].mean() - below[1].mean()) < 4.5 * error


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.get("posterior")])
def test_the_default_posterior_matches_the_reference(name):
    post, reference = case_model(name).sample(seed=1), CASES[name]["posterior"]
    summary = post.summary()
    assert not [each for each in post.warnings if isinstance(each, bvc.ConvergenceWarning)]
    for quantity in ("variance", "correlation"):
        for component, quantiles in reference[quantity].items():
            assert summary.loc[(quantity, component), "ess_bulk"] >= 1000
            for chance, value in zip((0.025, 0.5, 0.975), quantiles, strict=True):
                slack = 3 * np.sqrt(chance * (1 - chance) / reference["ess"])
                assert_mean(1.0 * (post.draws(quantity, component) < value), chance, slack, component)


def on_a_grid(dense, log_prior, points):
    """The parameters on a grid of log variances and correlations, and their posterior weights."""
    axes = [
        np.linspace(-1, 1, 2 * points + 1)[1::2] if "," in name else np.sinh(np.linspace(-2.9, 2.2, points))
        for name in dense.names
    ]
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    is_pair = np.array(["," in name for name in dense.names])
    values, widths = np.exp(grid), (grid + np.log1p(grid**2) / 2)[:, ~is_pair].sum(axis=1)
    for place in np.flatnonzero(is_pair):
        both = np.sqrt(values[:, place - 2] * values[:, place - 1])
        values[:, place], widths = grid[:, place] * both, widths + np.log(both)
    logs = widths + [dense.loglik(row) + log_prior(row) for row in values]
    return values, np.exp(logs - np.logaddexp.reduce(logs))


def assert_matches(post, dense, values, weights):
    for place, name in enumerate(dense.names):
        if "," in name:
            expected = values[:, place] / np.sqrt(values[:, place - 2] * values[:, place - 1])
            assert_mean(post.draws("correlation", name), weights @ expected, 3e-3, name)
        else:
            draws, own = post.draws("variance", name), values[:, place]
            cut = np.median(draws)
            assert_mean(draws / (draws + cut), weights @ (own / (own + cut)), 3e-3, name)


@pytest.mark.slow
def test_the_reference_prior_with_a_slope():
    dense = layout("known_slope", 2, keep=0.5, counts=(1, 1))

    def log_prior(values):
        return np.linalg.slogdet(dense.traces(dense.P(values)))[1] / 2

    post = dense.model().sample(priors.Reference(), draws=500, seed=1)
    assert_matches(post, dense, *on_a_grid(dense, log_prior, 19))


def test_a_residual_without_spare_rows_has_the_arcsine_prior():
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"row": np.arange(40), "x": rng.uniform(0.2, 2, 40)})
    data["y"] = rng.normal(size=40) * data["x"] + 0.3 * rng.normal(size=40)
    dense, square = DenseStructure(data, "1", [("0 + x", "|", "row")]), np.mean(data["x"] ** 2)

    def log_prior(values):
        return -np.log(values).sum() / 2 - np.log(square * values[0] + values[1])

    post = dense.model().sample(seed=1)
    assert_matches(post, dense, *on_a_grid(dense, log_prior, 61))
    assert np.isnan(post.summary().loc[("ratio", "row"), "mean"])
    with pytest.raises(bvc.PriorError, match="variance of residual is near zero"):
        dense.model().sample({"residual": priors.Hill(0, 0)})


@pytest.mark.slow
def test_a_prior_far_below_the_data_makes_a_second_mode_that_is_weighed():
    dense = layout("uncorrelated", 2, parameters={"a": 1.0, "x|a": 1.0, "residual": 1.0}, counts=(1, 1))
    prior = priors.ByComponent({"x|a": priors.InverseGamma(2, 0.004)}, priors.InverseGamma(3, 3))

    def log_prior(values):
        return stats.invgamma.logpdf(values, [3, 2, 3], scale=[3, 0.004, 3]).sum()

    logs = np.stack(
        np.meshgrid(*[np.linspace(-2.5, 3.5, 17), np.linspace(-9, 3, 33), np.linspace(-2, 2.5, 21)])
    )
    values = np.exp(logs.reshape(3, -1).T)
    heights = np.log(values).sum(axis=1) + [dense.loglik(row) + log_prior(row) for row in values]
    weights = np.exp(heights - np.logaddexp.reduce(heights))
    assert 0.03 < weights[values[:, 1] < 0.03].sum() < 0.97
    assert_matches(dense.model().sample(prior, seed=1), dense, values, weights)


@pytest.mark.parametrize("shape", ["crossed_slopes", "two_traits_crossed", "factor_diagonal"])
def test_blocks_agree_with_all_effects_integrated_out(shape):
    model = layout(shape, 2).model()
    blocks, joint = (model.sample(collapse=each, seed=1, effects=True) for each in ("blocks", "all"))
    assert "2 blocks" in blocks.sampler
    for name, values in joint.idata["posterior"].data_vars.items():
        for place in range(values.shape[2]) if name in ("variance", "correlation", "beta") else [0]:
            assert_same_law(
                blocks.idata["posterior"][name].to_numpy()[..., place], values.to_numpy()[..., place]
            )


@pytest.mark.parametrize(("origin", "unit"), [(2001.0, 1.0), (1.7e9, 86_400.0), (-3.0, 1e-6)])
def test_the_origin_and_the_unit_of_a_covariate_change_nothing(origin, unit):
    data = case_data("sleepstudy").iloc[7:]
    usual = bvc.Model(SLEEP, data).sample(seed=1)
    moved = bvc.Model(SLEEP, data.assign(days=origin + unit * data["days"])).sample(seed=2)
    assert not moved.warnings
    assert_same_law(moved.draws("sd", "days|subject") * unit, usual.draws("sd", "days|subject"))
    assert_same_law(moved.draws("icc", "subject"), usual.draws("icc", "subject"))
    at_start = moved.draws("total - residual", at={"days": origin})
    assert_same_law(at_start, usual.draws("variance", "subject"))


def test_a_stated_scale_on_an_intercept_far_from_the_data_is_pointed_out():
    data = case_data("sleepstudy")
    assert not bvc.Model(SLEEP, data).sample("half-normal:100", seed=1).warnings
    with pytest.warns(bvc.DataWarning, match="variances of subject.*far outside the data"):
        bvc.Model(SLEEP, data.assign(days=data["days"] + 2000)).sample("half-normal:100", seed=1)


def test_equal_weights_and_the_raw_rows_give_the_same_posterior():
    data = bvc.datasets.load("pastes").assign(n=4)
    plain = bvc.Model("strength ~ (1|batch/cask)", data).sample(seed=1)
    weighted = bvc.Model("strength ~ (1|batch/cask)", data, weights="n").sample(seed=2)
    for name, factor in {"batch": 1, "batch:cask": 1, "residual": 4}.items():
        assert_same_law(weighted.draws("variance", name), factor * plain.draws("variance", name))


def test_means_with_known_variances_agree_with_raw_rows_of_that_variance():
    data = bvc.datasets.load("dyestuff").iloc[3:-1].assign(v=2400.0)
    means = data.groupby("batch", observed=True).agg(y=("yield", "mean"), v=("v", lambda v: 2400 / len(v)))
    model = bvc.Model("yield ~ (1|batch)", data, known_variance="v", read={"shared_labels": "batch"})
    raw = model.sample("half-t:3,50", seed=1)
    pooled = bvc.Model("y ~ (1|batch)", means.reset_index(), known_variance="v").sample("half-t:3,50", seed=2)
    assert_same_law(raw.draws("sd", "batch"), pooled.draws("sd", "batch"))
    assert_same_law(raw.draws("Intercept"), pooled.draws("Intercept"))


def test_residual_groups_alone_have_inverse_gamma_posteriors():
    data = case_data("ratpup_residual_by_group")
    post = bvc.Model("weight ~ treatment", data, residual_by="treatment").sample(seed=1)
    for level, own in data.groupby("treatment")["weight"]:
        chances = stats.chi2(len(own) - 1).sf(
            own.var() * (len(own) - 1) / post.draws(f"`treatment[{level}]|residual`")
        )
        assert_mean(chances, 0.5)
        assert_mean(chances**2, 1 / 3)


def test_tied_rows_need_a_prior_that_keeps_their_variance_from_zero():
    data = pd.DataFrame({"lab": list("aaabbbcccdd"), "y": [1, 2, 4, 3, 5, 4.5, 7, 6, 9, 3, 3]})
    model = bvc.Model("y ~ (1|lab)", data, residual_by="lab")
    for prior in (None, priors.HalfT(), priors.Reference()):
        with pytest.raises(bvc.DataError, match=r"lab\[d\].* tie exactly.*InverseGamma"):
            model.sample(prior)
    post = model.sample({"residual": priors.InverseGamma(2, 1)}, seed=1)
    # One degree of freedom with no squares, and at most one more from the laboratory's mean.
    median = np.median(post.draws("variance", "lab[d]|residual"))
    assert stats.invgamma(3).median() < median < stats.invgamma(2).median()


@pytest.mark.parametrize(
    ("shape", "prior", "error", "message"),
    [
        ("slope", priors.DirichletShares(), bvc.PriorError, "no meaning in a model with"),
        ("known_variance", priors.DirichletShares(), bvc.PriorError, "no meaning in a model with"),
        ("slope", priors.Hill(-1), bvc.PriorError, "inverse Wishart.*positive df and c"),
        ("uncorrelated", priors.LKJ(2), bvc.PriorError, "this model has none"),
        ("slope", "b=lkj:2", bvc.PriorError, "grouping with correlations"),
        ("slope", "lkj:2; a=lkj:3", bvc.PriorError, "one lkj for all"),
        ("slope", {"a": priors.LKJ(2)}, bvc.PriorError, "correlations=LKJ"),
        ("slope", {"Intercept,x|a": priors.HalfT()}, bvc.PriorError, "In the prior"),
        ("known_variance", {"residual": priors.HalfT()}, bvc.PriorError, "In the prior"),
        ("known_variance", priors.Hill(0, 0), bvc.PriorError, "near zero"),
        ("uncorrelated", priors.Hill(-12), bvc.PriorError, "cannot be shown to be proper"),
    ],
)
def test_a_prior_without_meaning_or_mass_is_refused(shape, prior, error, message):
    with pytest.raises(error, match=message):
        layout(shape, 1).model().sample(prior)


def test_samplers_that_do_not_apply_name_one_that_does():
    with pytest.raises(bvc.MethodError, match=r"exact sampler needs one variance for the term.*gibbs"):
        case_model("bcg").sample(method="exact")
    with pytest.raises(bvc.MethodError, match=r"limited to 500 levels.*BoxTiao"):
        case_model("egsingle").sample(priors.Reference())


def test_a_left_out_scale_follows_the_column_and_the_description_says_so():
    data = case_data("sleepstudy")
    residuals = data["reaction"] - np.polyval(np.polyfit(data["days"], data["reaction"], 1), data["days"])
    scale = np.sqrt(residuals @ residuals / (len(data) - 2))
    model = bvc.Model(SLEEP, data)
    text = model.sample("half-t; lkj:2", draws=4, seed=1).prior
    assert f"scale={scale:.6g}) on subject, residual" in text
    assert f"scale={scale / data['days'].std(ddof=0):.6g}) on days|subject" in text
    assert "LKJ(eta=2) on the correlations of subject" in text
    assert "at the means" in text
    assert "at the means" not in model.sample({"subject": "sd-below:100"}, draws=4, seed=1).prior


@pytest.mark.parametrize("prior", ["half-normal:2; lkj:1.5", "hill:5,2; residual=inverse-gamma:3,2"])
def test_draws_from_a_proper_prior_have_its_margins(prior):
    design = layout("three_columns", 1).model()._design
    density, _ = bvc._bayes.sampling.proper_density(design, prior)
    drawn = design.parameters.to_user(density.draw(design.parameters, np.random.default_rng(0), (4000,)))
    is_hill = prior.startswith("hill")
    for sds in quantities_of(design).values("sd", drawn).T[:3]:
        chances = stats.invgamma(2.5).cdf(sds**2) if is_hill else stats.halfnorm(scale=2).cdf(sds)
        assert stats.kstest(chances, "uniform").pvalue > 1e-4
    if not is_hill:
        for correlations in quantities_of(design).values("correlation", drawn).T:
            assert stats.kstest(correlations, stats.beta(2, 2, -1, 2).cdf).pvalue > 1e-4


@pytest.mark.parametrize("prior", [priors.DirichletShares(2), priors.UniformShrinkage()])
def test_priors_on_shares_take_weights(prior):
    dense, gaps = layout("weights", 1), []
    design = dense.model()._design
    density, _ = bvc._bayes.sampling.proper_density(design, prior)
    for s in np.random.default_rng(0).lognormal(size=(4, 3)):
        if isinstance(prior, priors.DirichletShares):
            expected = stats.dirichlet([2] * 3).logpdf(s / s.sum()) - 3 * np.log(s.sum())
        else:
            noise = s[2] * np.array([len(levels) for _, levels in dense.Z.values()]) / dense.data["n"].sum()
            expected = np.log(noise / (noise + s[:2]) ** 2).sum() - np.log(s[2])
        working = np.linalg.solve(design.to_formula, design.parameters.from_user(s))
        gaps.append(density.of_parameters(working) - expected)
    assert_allclose(gaps, gaps[0])
