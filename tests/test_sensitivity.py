"""Prior sensitivity, against quadrature and against real refits."""

import functools
import pickle

import dense_families as families
import numpy as np
import pandas as pd
import pytest
import structure_cases
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import bvc
from bvc import priors
from bvc._bayes.results import arviz_bridge
from bvc._bayes.reweighting.densities import density_beside, log_ratios
from bvc._bayes.reweighting.pool import Pool
from bvc._support.importance import log_mixture, normalised

POINTS = ["estimate", "lower", "upper"]
SLEEP = bvc.Model("reaction ~ days + (days|subject)", bvc.datasets.load("sleepstudy"))
DYESTUFF = bvc.Model("yield ~ 1 + (1|batch)", bvc.datasets.load("dyestuff"))


class OneWay:
    """The posterior of the two SDs of a balanced one-way layout, on a grid, from its mean squares."""

    def __init__(self, data):
        by_site = data.groupby("site")["y"]
        self.model, self.sd = bvc.Model("y ~ 1 + (1|site)", data), data["y"].std()
        sites, self.n = by_site.ngroups, len(data) // by_site.ngroups
        self.site = self.sd * np.geomspace(1e-5, 2e3, 600)[:, None]
        self.residual = np.geomspace(by_site.var().mean() ** 0.5 / 4, 4 * self.sd, 120)
        self.expected = self.residual**2 + self.n * self.site**2
        squares = (self.n * by_site.mean().var(), by_site.var().mean())
        self.log_likelihood = sum(
            -df / 2 * (np.log(mean) + square / mean)
            for df, square, mean in zip(
                (sites - 1, len(data) - sites), squares, (self.expected, self.residual**2), strict=True
            )
        )

    def masses(self, log_prior):
        """`log_prior` is a density of the two SDs."""
        logs = self.log_likelihood + log_prior + np.log(self.site * self.residual)
        return special.softmax(logs)

    def log_prior(self, name):
        site, residual, free = self.site, self.residual, -np.log(self.residual)
        return {
            "Neutral()": free - np.log(self.expected) / 2,
            "BoxTiao()": free + np.log(site / self.expected),
            "Reference()": free + np.log(site / self.expected),
            "Hill(df=1)": free - 2 * np.log(site) - self.sd**2 / 4 / site**2,
            "HalfT(df=3)": stats.t.logpdf(site / self.sd, 3) + stats.t.logpdf(residual / self.sd, 3),
            "HalfNormal()": -(site**2 + residual**2) / 2 / self.sd**2,
            "Uniform()": np.where(site < 100 * self.sd, 0.0, -np.inf),
        }[name]

    def below(self, limit):
        return -np.log(self.residual) - (stats.norm.ppf(0.975) * self.site / limit) ** 2 / 2

    def chance(self, log_prior, bound):
        """That the total SD is under the bound. A cell that the bound cuts counts in part."""
        margin = np.log(bound / np.hypot(self.site, self.residual)) / 0.03
        return (self.masses(log_prior) * (0.5 + margin).clip(0, 1)).sum()


@functools.cache
def sites(count, spread, seed=3):
    """Simulated, with a residual SD of 1."""
    rng, site = np.random.default_rng(seed), np.repeat(np.arange(count), 6)
    effects = stats.zscore(rng.normal(size=count), ddof=1) * spread
    return OneWay(pd.DataFrame({"site": site, "y": 50 + effects[site] + rng.normal(size=len(site))}))


def analysed(exact, bound, **options):
    ask = {"passes": f"sqrt(total) < {bound}", "sd": "sqrt(site)"}
    return bvc.sensitivity(exact.model, ask=ask, **{"seed": 1} | options)


LAYOUTS = [(2, 1.0, 6), (3, 1.0, 3.5), (3, 0.0, 1.7), (3, 10.0, 25), (6, 0.5, 1.7), (40, 2.0, 2.5)]


@pytest.mark.filterwarnings("ignore::bvc.BvcWarning")
@pytest.mark.parametrize("first", [None, priors.SdBelow(1)], ids=["default", "narrow"])
@pytest.mark.parametrize(("count", "spread", "bound"), LAYOUTS)
def test_every_answer_is_that_of_quadrature(count, spread, bound, first):
    exact = sites(count, spread)
    answers = analysed(exact, bound, prior=first).answers
    for name, row in answers.loc["passes"].iloc[1 if first else 0 :].iterrows():
        assert (
            abs(row["probability"] - exact.chance(exact.log_prior(name), bound))
            < 4.5 * row["mc_error"] + 1e-3
        )
        assert row["mc_error"] < 0.015
        below = exact.masses(exact.log_prior(name)).sum(axis=1).cumsum()
        reached = np.interp(answers.loc["sd", name][POINTS], exact.site[:, 0] * 1.016, below)
        assert (np.abs(reached - [0.5, 0.025, 0.975]) < [0.035, 0.012, 0.012]).all(), name


@pytest.mark.filterwarnings("ignore::bvc.BvcWarning")
@pytest.mark.parametrize(("count", "spread", "bound"), LAYOUTS)
def test_the_curve_and_its_tipping_point_are_those_of_quadrature(count, spread, bound):
    exact = sites(count, spread)
    result = analysed(exact, bound)
    curve, point = result.curves.loc["passes", "site"], result.tipping.loc["passes", "site"]
    chances = np.array([exact.chance(exact.below(limit), bound) for limit in curve["limit"]])
    assert (np.abs(curve["probability"] - chances) < 4.5 * curve["mc_error"] + 3e-3).all()
    # The tightest prior lies above the default posterior's SD with a chance of about 5% at most.
    above = 2 * stats.norm.sf(stats.norm.ppf(0.975) * exact.site / curve["limit"].iloc[0])
    assert (exact.masses(exact.log_prior("Neutral()")) * above).sum() < 0.055
    assert curve["limit"].iloc[-1] > 50 * exact.sd
    limit = np.exp(optimize.brentq(lambda log: exact.chance(exact.below(np.exp(log)), bound) - 0.95, -3, 6))
    assert point["limit"] == pytest.approx(limit, rel=0.12)
    assert (point["holds"], point["is_approximate"]) == ("below", False)


def test_a_tipping_point_that_the_data_reject_is_reached_by_sampling():
    exact = sites(40, 2.0)
    result = analysed(exact, 1.9)
    point = result.tipping.loc["passes", "site"]
    assert exact.chance(exact.below(point["limit"]), 1.9) == pytest.approx(0.95, abs=0.02)
    assert "data reject" in point["words"] and "Outside" not in result.decisions["words"]["passes"]


@pytest.mark.parametrize(
    ("bound", "threshold", "verdict", "holds", "words"),
    [
        (3.5, 0.9, "sensitive", True, "The prior decides"),
        (1.5, 0.95, "robust", False, "not shown under any prior"),
        (0.6, 0.95, "robust", False, "fails under every prior"),
        (100, 0.95, "robust", True, "holds under every prior"),
    ],
)
def test_the_verdict_follows_from_the_answers(bound, threshold, verdict, holds, words):
    result = analysed(sites(3, 1.0), bound, threshold=threshold)
    row = result.decisions.loc["passes"]
    assert (row["verdict"], row["holds"]) == (verdict, holds) and words in row["words"]
    assert max(map(len, repr(result).splitlines())) <= 80


def test_a_probability_at_the_threshold_is_too_close_to_call():
    exact = sites(3, 1.0)
    result = analysed(exact, 3.5, threshold=exact.chance(exact.log_prior("Uniform()"), 3.5))
    assert result.decisions["verdict"]["passes"] == "borderline"


def test_no_tipping_point_is_stated_as_such():
    point = analysed(sites(3, 1.0), 100).tipping.loc["passes", "site"]
    assert np.isnan(point["limit"]) and point["holds"] == "always" and "No limit" in point["words"]


@pytest.mark.parametrize("prior", [None, {"batch": priors.SdBelow(100)}])
def test_the_baseline_is_the_users_posterior(prior):
    result = bvc.sensitivity(DYESTUFF, ask=["sqrt(batch) < 50", "batch / total"], prior=prior, seed=7)
    post, answers = DYESTUFF.sample(prior, seed=7), result.answers.xs(result.baseline, level="prior")
    assert answers["probability"].iloc[0] == post.probability("sd", "batch", below=50)
    assert list(answers.iloc[1][POINTS]) == list(post.derive("batch / total").iloc[0][POINTS])
    assert np.array_equal(result.table.loc[result.baseline][POINTS].iloc[:-1], post.summary()[POINTS])
    assert result.priors["method"]["HalfT(df=3)"] == "reweighted"
    assert result.posteriors["HalfT(df=3)"].summary().equals(DYESTUFF.sample("half-t", seed=7).summary())


def test_a_stated_prior_is_compared_with_its_absence():
    with pytest.warns(bvc.DataWarning, match="conflicts with the data"):
        result = bvc.sensitivity(SLEEP, ask="days", fixed_prior={"days": priors.Normal(0, 0.5)}, seed=1)
    assert "data decide" not in repr(result) + " ".join(result.verdicts["words"])
    assert (
        result.verdicts["verdict"]["coefficient", "days"]
        == result.decisions["verdict"]["days"]
        == "sensitive"
    )
    absent = result.answers.loc["days", result.decisions["prior"]["days"]]
    assert absent["estimate"] == pytest.approx(10.467, abs=0.1)  # lme4's slope
    assert result.conflict["is_conflict"][result.baseline, "days"]
    assert result.verdicts["power_scaling"]["coefficient", "days"] > 0.05
    result = bvc.sensitivity(DYESTUFF, [{"batch": priors.SdBelow(100)}, {"batch": priors.SdBelow(5)}], seed=1)
    assert list(result.posteriors)[-1] == "Neutral()" and list(result.conflict["is_conflict"]) == [
        False,
        True,
    ]


def test_a_bad_question_is_refused_before_any_sampling(monkeypatch):
    monkeypatch.delattr(bvc.Model, "sample")
    with pytest.raises(bvc.BvcError, match=r"'passes'.*Unknown component 'lab'"):
        bvc.sensitivity(DYESTUFF, ask={"passes": "sqrt(lab) < 2"})
    with pytest.raises(bvc.BvcError, match="threshold"):
        bvc.sensitivity(DYESTUFF, ask="batch < 2", threshold=95)
    with pytest.raises(bvc.PriorError, match="write prior="):
        bvc.sensitivity(DYESTUFF, {"batch": priors.SdBelow(5)})


def test_power_scaling_is_of_the_density_as_it_was_stated():
    assert DYESTUFF.sample(priors.HalfNormal(630_000), seed=1).power_scaling().max() < 1e-3
    assert DYESTUFF.sample(seed=1).power_scaling().isna().all()
    post = DYESTUFF.sample(priors.HalfNormal(40), fixed_prior=priors.Normal(1500, 30), seed=1, draws=1000)
    draws = np.dstack([post.draws("sd", "batch"), post.draws("sd", "residual"), post.draws("Intercept")])
    logs = stats.norm.logpdf(draws, [0, 0, 1500], [40, 40, 30]).sum(axis=-1)
    group = arviz_bridge.container(
        {"posterior": arviz_bridge._dataset(draws), "log_prior": arviz_bridge._dataset(logs[..., None])}
    )
    arviz = arviz_bridge.arviz()
    expected = arviz.psense(group, group="prior") if hasattr(arviz, "psense") else arviz.psens(group)
    rows = [("variance", "batch"), ("sd", "residual"), ("coefficient", "Intercept")]
    assert_allclose(post.power_scaling()[rows], expected["x"], rtol=0.05)


def test_reweighted_power_scaling_is_that_of_a_refit():
    result = bvc.sensitivity(DYESTUFF, seed=1)
    assert_allclose(
        result.table["power_scaling"]["HalfNormal()"],
        result.posteriors["HalfNormal()"].power_scaling(),
        atol=0.03,
    )


def test_a_pool_of_normal_laws_gives_back_each():
    rng, means = np.random.default_rng(1), np.array([0.0, 3.0, 6.0])
    counts = np.array([4000, 8000, 2000])
    draws = rng.normal(np.repeat(means, counts))
    mixture = log_mixture(means[:, None] * draws + [[0], [500], [-70]], counts)
    assert normalised(4.5 * draws - mixture) @ draws == pytest.approx(4.5, abs=0.05)


@pytest.mark.parametrize("kind", [None, "answers", "prior", "coefficient", "sd"])
def test_the_plots(kind):
    result = bvc.sensitivity(DYESTUFF, ask={"cv": "100 * sqrt(total) / mean < 6"}, prior="half-t", seed=1)
    axes = pickle.loads(pickle.dumps(result)).plot(kind, Figure())
    if kind is None:
        assert_allclose(axes[0].lines[0].get_xydata(), result.curves[["limit", "probability"]])
    assert len(axes) == (2 if kind in ("prior", "sd") else 1)


def test_precision_asks_whether_each_samples_claims_are_met():
    pastes = bvc.datasets.load("pastes")
    data = pd.concat([pastes.assign(lot="a"), pastes.assign(lot="b", strength=1.5 * pastes["strength"])])
    claims = {"repeatability": 1.0, ("b", "total"): "7%"}
    study = bvc.precision("strength ~ batch/cask", data, by="lot", claims=claims, seed=1)
    for lot, result in study.sensitivity.items():
        answers = result.answers.xs(result.baseline, level="prior")
        assert list(answers["probability"]) == list(study.claims.loc[lot, "probability"])
    assert result.classical["estimate"]["total claim"] == study.table["estimate"]["b", "cv", "total"]
    with pytest.raises(bvc.BvcError, match="several samples"):
        bvc.sensitivity(study)
    assert bvc.precision("strength ~ batch", pastes, posterior=False).sensitivity is None


@pytest.mark.filterwarnings("ignore::bvc.BvcWarning")
@pytest.mark.parametrize("options", [{"limits": (10, 160)}, {"limits": (None, 152), "fixed_operators": True}])
def test_the_gauge_asks_its_two_limits_and_a_refit_agrees(options):
    given = (bvc.datasets.load("worker_efficiency"), "site", "worker", "efficiency")
    study = bvc.gauge(*given, seed=1, **options)
    answers = study.sensitivity.answers["probability"]
    assert list(answers.xs("Neutral()", level="prior")) == list(study.probabilities)[:4]
    refit = bvc.gauge(*given, seed=2, prior="half-normal", **options).probabilities
    assert 0.05 < refit["tolerance", "under 30%"] < 0.95
    assert_allclose(answers.xs("HalfNormal()", level="prior"), refit.iloc[:4], atol=0.03)


def test_the_reliability_studies_ask_for_their_own_figures():
    def baseline(result):
        return result.answers.xs(result.baseline, level="prior")

    model = bvc.Model("diameter ~ (1|plate) + (1|sample)", bvc.datasets.load("penicillin"))
    study = bvc.generalizability(model, "plate", {"sample": [2, 6]}, target=0.9, seed=1)
    assert list(baseline(study.sensitivity)["probability"]) == list(study.table.loc[6, "probability"])
    study = bvc.heritability(model, "plate", prior="half-t", seed=1)
    assert_allclose(baseline(study.sensitivity)[POINTS].iloc[0], study.table.iloc[0, 3:], rtol=1e-6)
    other = bvc.sensitivity(study, ["box-tiao"], ask="plate < 1")
    assert list(other.posteriors) == ["HalfT(df=3)", "BoxTiao()", "Neutral()"] and len(other.decisions) == 2
    study = bvc.icc(bvc.datasets.load("penicillin"), "plate", "sample", "diameter", target=0.7, seed=1)
    chance = study.posteriors["two-way"].probability(
        lambda v: v["target"] / (v["target"] + v["residual"]), above=0.7
    )
    assert baseline(study.sensitivity)["probability"]["ICC3 reaches 0.7"] == chance


@pytest.mark.filterwarnings("ignore::bvc.BvcWarning")
def test_under_separation_the_default_prior_on_a_coefficient_decides():
    data = pd.DataFrame({"g": np.arange(48) % 6, "x": np.arange(48) // 24})
    data["y"] = data["x"] * (np.arange(48) % 5 < 3)
    result = bvc.sensitivity(bvc.Model("y ~ x + (1|g)", data, family="binomial"), ask="x", seed=1, draws=1000)
    assert result.decisions["verdict"]["x"] == result.verdicts["verdict"]["coefficient", "x"] == "sensitive"
    assert "wider" in result.decisions["prior"]["x"]


def animal_model():
    """Simulated: 12 sires with 8 offspring each."""
    rng, sire = np.random.default_rng(1), np.repeat(np.arange(12), 8)
    animals = [f"a{number}" for number in range(96)]
    pedigree = pd.DataFrame(
        {
            "id": [*(f"s{n}" for n in range(12)), *animals],
            "sire": [None] * 12 + [f"s{n}" for n in sire],
            "dam": None,
        }
    )
    data = pd.DataFrame({"id": animals, "y": 0.4 * rng.normal(size=12)[sire] + rng.normal(size=96)})
    return bvc.Model("y ~ (1|id)", data, related={"id": bvc.Pedigree(pedigree)})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bvc.BvcWarning")
@pytest.mark.parametrize(
    "name", ["sleepstudy", "bcg", "orthodont_variance_by_group", "gcsemv_missing_trait", "cbpp", "pedigree"]
)
def test_reweighting_agrees_with_refits_for_every_kind_of_model(name):
    cases = families.case_model if name == "cbpp" else structure_cases.case_model
    model = animal_model() if name == "pedigree" else cases(name)
    term = model.components[0]
    bound = np.quantile(model.sample(seed=3).draws("variance", term), 0.9)
    result = bvc.sensitivity(model, ask={"small": f"`{term}` < {bound}"}, seed=1)
    assert (result.priors["method"] == "reweighted").sum() >= 3
    for prior, row in result.answers.loc["small"].iterrows():
        choice, draws = result._runs.choices[prior], 250 if prior == "Reference()" else 2500
        refit = model.sample(choice.prior, fixed_prior=choice.fixed_prior, seed=2, draws=draws)
        error = np.hypot(row["mc_error"], 0.25 / np.sqrt(draws))
        assert abs(refit.probability("variance", term, below=bound) - row["probability"]) < 4.5 * error, prior
    refit = model.sample({term: priors.SdBelow(result.tipping["limit"]["small", term])}, seed=2)
    assert refit.probability("variance", term, below=bound) == pytest.approx(0.95, abs=0.018)


def test_the_reference_weights_are_those_of_its_density_on_unbalanced_data():
    data = bvc.datasets.load("sleepstudy").iloc[:80].sample(45, random_state=1)
    post = bvc.Model("reaction ~ days + (days|subject)", data).sample(seed=1, draws=500)
    pool, density, some = Pool((post,)), density_beside(post, "reference", None), slice(None, None, 8)
    exact = pool.log_prior(density, some) - pool.log_prior(post._backing.density, some)
    assert np.abs(normalised(log_ratios(pool, density)[some]) - normalised(exact)).sum() < 0.05
    assert np.abs(normalised(exact) - 1 / len(exact)).sum() > 0.3


def test_with_three_sites_the_flat_prior_is_sampled_whatever_k_is_estimated(monkeypatch):
    smoothed = arviz_bridge.smoothed_weights
    monkeypatch.setattr(arviz_bridge, "smoothed_weights", lambda logs: (smoothed(logs)[0], 0.2))
    for count, method in ((3, "sampled"), (7, "reweighted")):
        result = bvc.sensitivity(sites(count, 1.0).model, priors.Uniform(), seed=1)
        assert result.priors["method"]["Uniform()"] == method


def test_a_tipping_point_says_when_it_sets_the_earlier_study_aside():
    data = bvc.datasets.load("pastes")
    old, new = (bvc.Model("strength ~ (1|batch)", part) for _, part in data.groupby(data["batch"] < "F"))
    for prior, is_set_aside in (bvc.priors.FromStudy(old), True), (bvc.priors.HalfT(), False):
        result = bvc.sensitivity(new, [prior], ask=["sqrt(total) < 6", "mean > 0"], draws=500, seed=1)
        assert (result.tipping["words"].str.contains("in place of the baseline's") == is_set_aside).all()
