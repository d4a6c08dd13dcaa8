"""Generalizability and heritability, against their definitions."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import populations
import pytest
from dense import assert_mean
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from references import table, usual_model
from scipy import stats

import bvc
from bvc._cli.main import main

SCORES = pd.read_csv(Path(__file__).parent / "reference" / "studies" / "gstudy.csv")
RATED = "score ~ (1|subject) + (1|day/rater) + (1|subject:day)"


def coefficients(formula, data, sizes=None, **options):
    found = bvc.generalizability(bvc.Model(formula, data), "subject", sizes, posterior=False, **options)
    return found.table["estimate"].to_numpy()


def test_a_decision_study_divides_each_component_by_its_facets():
    model = bvc.Model(RATED, SCORES)
    found = bvc.generalizability(model, "subject", sizes={"day": [1, 2, 3, 9], "rater": [1, 2]}, seed=1)
    assert found.table.loc[(3, 2, "G"), "estimate"] == pytest.approx(0.869, abs=5e-4)

    def phi(v):
        error = (v["day"] + v["subject:day"]) / 2 + (v["day:rater"] + v["residual"]) / 4
        return v["subject"] / (v["subject"] + error)

    row = found.table.loc[2, 2, "Phi"]
    assert_allclose(row[:3], model.fit().derive(phi).iloc[0, :3].astype(float))
    assert row["probability"] == found.posterior.probability(phi, above=0.8)
    assert (
        "With 3 days, 2 raters, G is 0.869" in found.words
        and "90% or more is 9 days, 1 rater." in found.words
    )
    assert_allclose(found.plot(ax=Figure())[2].lines[1].get_ydata(), found.table["probability"][:, 2, "G"])
    assert not found.warnings


def test_the_limits_hold_where_every_interaction_is_zero():
    """Setting each negative pivot to 0 would cover Phi in half of these runs."""
    rng, (subject, rater, day) = np.random.default_rng(0), np.indices((20, 2, 2)).reshape(3, -1)
    formula = "y ~ (1|subject) + (1|rater) + (1|day) + (1|subject:rater) + (1|subject:day) + (1|rater:day)"
    hits, truth = [], 1 / (1 + 1 / 100)
    for _ in range(15):
        y = rng.normal(size=20)[subject] + rng.normal(size=80)
        model = bvc.Model(formula, {"subject": subject, "rater": rater, "day": day, "y": y})
        found = bvc.generalizability(model, "subject", {"rater": 10, "day": 10}, posterior=False).table
        assert found["lower"].min() >= 0 and found["upper"].iloc[1] <= found["upper"].iloc[0] <= 1
        hits.append((found["lower"] <= truth) & (truth <= found["upper"]))
    assert (np.sum(hits, axis=0) >= 13).all()


def test_a_component_at_zero_takes_the_credible_limit_up_to_the_confidence_limit():
    rng, (subject, rater, day) = np.random.default_rng(0), np.indices((20, 2, 2)).reshape(3, -1)
    data = {
        "subject": subject,
        "rater": rater,
        "day": day,
        "y": rng.normal(size=20)[subject] + rng.normal(size=80),
    }
    model = bvc.Model("y ~ (1|subject) + (1|rater) + (1|day) + (1|subject:rater) + (1|subject:day)", data)
    for study in (bvc.generalizability, bvc.heritability):
        found = study(model, "subject", seed=1, chains=1, draws=200)
        assert (found.fit.components == 0).any()
        assert (found.table["posterior_upper"] >= found.table["upper"]).all()


def test_one_facet_gives_shrout_and_fleisss_forms():
    data = table("shrout_fleiss").rename(columns={"target": "subject"})
    found = coefficients("rating ~ (1|subject) + (1|judge)", data, {"judge": [1, 4]}, method="henderson3")
    assert_allclose(found, [0.71, 0.29, 0.91, 0.62], atol=0.005)
    assert_allclose(
        coefficients("rating ~ (1|subject)", data, {"replicates": [1, 4]}),
        [0.17, 0.17, 0.44, 0.44],
        atol=0.005,
    )


def test_nesting_is_found_in_the_data_and_the_studys_own_numbers_are_the_default():
    unique = SCORES.assign(rater=SCORES["day"] * 10 + SCORES["rater"])
    formula = "score ~ (1|subject) + (1|day) + (1|rater) + (1|subject:day)"
    assert_allclose(coefficients(formula, unique), coefficients(RATED, SCORES, {"day": 3, "rater": 2}), 1e-6)
    v = bvc.Model("score ~ (1|subject/day)", SCORES).fit().components
    own_days = SCORES.assign(day=SCORES["subject"] * 10 + SCORES["day"])
    expected = v["subject"] / (v["subject"] + v["subject:day"] / 3 + v["residual"] / 6)
    assert_allclose(
        coefficients("score ~ (1|subject) + (1|day)", own_days, {"replicates": 2}), expected, 1e-6
    )


def test_a_fixed_facets_interaction_counts_as_the_objects():
    v = bvc.Model(RATED, SCORES).fit().components
    own = v["subject"] + v["subject:day"] / 3
    expected = own / (own + np.array([v["residual"], v["residual"] + v["day:rater"]]) / 6)
    assert_allclose(coefficients(RATED, SCORES, fixed="day"), expected)
    assert_allclose(coefficients("score ~ C(day) + (1|subject/day) + (1|day:rater)", SCORES), expected, 1e-4)


def test_a_term_that_holds_the_objects_counts_as_theirs_if_the_formula_says_so():
    data = SCORES.assign(ward=SCORES["subject"] // 5)
    v = bvc.Model("score ~ (1|ward/subject)", data).fit().components
    assert_allclose(coefficients("score ~ (1|ward/subject)", data), v.iloc[:2].sum() / (v @ [1, 1, 1 / 6]))
    with pytest.raises(bvc.MethodError, match=r"only one of ward.*\(1\|ward/subject\)"):
        coefficients("score ~ (1|ward) + (1|subject)", data)


def test_a_missing_interaction_is_refused_with_the_formula():
    with pytest.raises(bvc.MethodError, match="no interaction of subject with day") as refusal:
        coefficients("score ~ (1|subject) + (1|day/rater)", SCORES)
    assert str(refusal.value).split('"')[1] == RATED


def test_an_interaction_that_the_layout_hides_gets_a_warning():
    square = SCORES[SCORES["rater"] == SCORES["rater"].min()]
    square = square.assign(rater=(square["subject"] + square["day"]) % 3)
    model = bvc.Model("score ~ (1|subject) + (1|day) + (1|rater)", square)
    found = bvc.generalizability(model, "subject", posterior=False)
    assert "cannot tell the interaction of subject with day, rater" in str(found.warnings[-1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("person",), "random term for the object"),
        (("subject", {"days": 2}), "Did you mean 'day'"),
        (("subject", {"day": [0.5]}), "1 or more"),
        (("subject", {"day": "two"}), "number above 0"),
        (("subject", [1, 2]), "maps each facet"),
        (("subject", {"day": range(1, 99), "rater": range(1, 99)}), "limit is 500"),
    ],
)
def test_a_bad_plan_is_named(arguments, message):
    with pytest.raises(bvc.BvcError, match=message):
        bvc.generalizability(bvc.Model(RATED, SCORES), *arguments)


def test_slopes_are_refused_by_both():
    model = bvc.Model("reaction ~ days + (days|subject)", table("sleepstudy"))
    for study in (bvc.generalizability, bvc.heritability):
        with pytest.raises(bvc.MethodError, match="random slopes"):
            study(model, "subject")


def trial(genetic_sd=1.0):
    rng, (gen, env, rep) = np.random.default_rng(3), np.indices((12, 4, 2)).reshape(3, -1)
    y = (
        genetic_sd * rng.normal(size=12)[gen]
        + 0.7 * rng.normal(size=48)[4 * gen + env]
        + rng.normal(size=8)[2 * env + rep]
    )
    data = pd.DataFrame(
        {"gen": gen, "env": [f"e{own}" for own in env], "rep": rep, "y": y + rng.normal(size=96)}
    )
    return data.sample(70, random_state=0).assign(w=np.resize([1, 2, 4], 70))


def dense_parts(data, variances, weights):
    """The genotypes' columns, the environments', and the covariance of all else."""
    env = data["env"].factorize()[0]
    codes = (data["gen"], env, 4 * data["gen"] + env, 2 * env + data["rep"])
    gen, env, both, block = (np.eye(own.max() + 1)[own] for own in codes)
    rest = variances["gen:env"] * both @ both.T + variances["env:rep"] * block @ block.T
    return gen, env, rest + np.diag(variances["residual"] / weights)


def mean_difference(matrix):
    return 2 * (np.trace(matrix) - matrix.sum() / len(matrix)) / (len(matrix) - 1)


def dense_cullis(data, variances, weights):
    gen, env, rest = dense_parts(data, variances, weights)
    columns = np.hstack([gen, env])
    equations = columns.T @ np.linalg.solve(rest, columns) + np.diag([1 / variances["gen"]] * 12 + [0] * 4)
    return 1 - mean_difference(np.linalg.inv(equations)[:12, :12]) / (2 * variances["gen"])


@pytest.mark.parametrize("weights", [None, "w"])
def test_the_three_forms_are_their_definitions(weights):
    data, random = trial(), "(1|gen:env) + (1|env:rep)"
    own = data["w"].to_numpy() if weights else np.ones(70)
    found = bvc.heritability(
        bvc.Model(f"y ~ env + (1|gen) + {random}", data, weights=weights), "gen", seed=1, draws=500
    )
    v, estimates = found.fit.components, found.table["estimate"]
    assert estimates["cullis"] == pytest.approx(dense_cullis(data, v, own))
    refit = bvc.Model(f"y ~ env + C(gen) + {random}", data, weights=weights).fit().components
    gen, env, rest = dense_parts(data, refit, own)
    columns = np.hstack([gen, env[:, 1:]])
    difference = mean_difference(np.linalg.inv(columns.T @ np.linalg.solve(rest, columns))[:12, :12])
    assert estimates["piepho"] == pytest.approx(v["gen"] / (v["gen"] + difference / 2), rel=2e-5)
    if weights is None:
        error = (
            v["gen:env"] / data.groupby("gen")["env"].nunique() + v["residual"] / data["gen"].value_counts()
        )
        assert estimates["standard"] == pytest.approx(v["gen"] / (v["gen"] + error.mean()))
    draws = pd.DataFrame({name: found.posterior.draws("variance", name).ravel() for name in v.index})
    cullis = np.array([dense_cullis(data, row, own) for _, row in draws.iloc[::4].iterrows()])
    assert_mean((cullis < found.table.loc["cullis", "posterior"]).reshape(4, -1), 0.5)
    assert ((found.table["lower"] < estimates) & (estimates < found.table["upper"])).all()
    assert ("standard" in estimates) == (weights is None) and not found.warnings


@pytest.mark.parametrize(("genetic_sd", "site_sd"), [(1e4, 0), (1e6, 0), (1, 1e4)])
def test_a_huge_variance_costs_the_forms_no_digits(genetic_sd, site_sd):
    """In a balanced trial all are the standard form, which needs no equations."""
    rng, (gen, env, _) = np.random.default_rng(0), np.indices((12, 4, 2)).reshape(3, -1)
    y = genetic_sd * rng.normal(size=12)[gen] + site_sd * rng.normal(size=4)[env] + rng.normal(size=96)
    data = {"gen": gen, "env": env, "y": y + rng.normal(size=48)[4 * gen + env]}
    model = bvc.Model("y ~ (1|env) + (1|gen) + (1|gen:env)", data)
    errors = 1 - bvc.heritability(model, "gen", seed=1, chains=1, draws=200).table
    for form in ("cullis", "piepho"):
        assert errors.loc[form, "estimate"] == pytest.approx(errors.loc["standard", "estimate"], 0.01, 0)
        assert_allclose(errors.loc[form], errors.loc["standard"], rtol=0.25)


def test_in_a_balanced_trial_the_forms_agree_with_the_exact_interval():
    model = usual_model("dyestuff")
    found, icc = bvc.heritability(model, "batch", posterior=False).table, model.interval("icc", "batch")
    single = np.array([icc.estimate, icc.lower, icc.upper])
    assert_allclose(found["estimate"], 5 * single[0] / (1 + 4 * single[0]), rtol=1e-5)
    assert_allclose(found.loc["standard"][:3], 5 * single / (1 + 4 * single), rtol=0.02)
    profile = model.interval("ratio", "batch", "profile")
    assert_allclose(
        found.loc["cullis"][1:3], [1 - 1 / (1 + 5 * end) for end in (profile.lower, profile.upper)], 1e-3
    )


def test_no_genetic_variance_still_has_an_upper_limit():
    found = bvc.heritability(usual_model("dyestuff2"), "batch", seed=1, draws=200)
    assert_allclose(found.table[["estimate", "lower"]], 0, atol=1e-9)
    assert (found.table[["upper", "posterior_upper"]] > 0.5).all().all() and "exactly zero" in str(
        found.warnings[0]
    )


def test_genotypes_nested_in_a_fixed_factor_have_no_piepho_form():
    data = trial().assign(kind=lambda own: own["gen"] < 6)
    found = bvc.heritability(bvc.Model("y ~ kind + (1|gen)", data), "gen", posterior=False)
    assert found.table["estimate"].isna().tolist() == [False, False, True] and "no Piepho" in str(
        found.warnings[-1]
    )


@pytest.mark.parametrize("response", ["a", "cbind(a, b)"])
def test_related_levels_have_their_share(response):
    rng, ids = np.random.default_rng(0), [f"a{number}" for number in range(40)]
    pedigree = populations.inbred_pedigree(rng, ids)
    values = np.repeat(rng.normal(size=(2, 40)), 2, axis=1) + rng.normal(size=(2, 80))
    data = {"animal": np.repeat(ids, 2), "a": values[0], "b": values[1]}
    data["pe"], related = data["animal"], {"animal": bvc.Pedigree(pedigree)}
    with pytest.raises(bvc.MethodError, match=r"up to 2 records.*permanent environment") as refusal:
        bvc.heritability(bvc.Model(f"{response} ~ (1|animal)", data, related=related), "animal")
    single = bvc.Model(f"{response} ~ (1|animal)", pd.DataFrame(data)[::2], related=related)
    assert bvc.heritability(single, "animal", posterior=False).table["estimate"].notna().all()
    model = bvc.Model(str(refusal.value).split('"')[1], data, related=related)
    found = bvc.heritability(model, "animal", seed=1, draws=200)
    names = ["animal"] if response == "a" else ["a|animal", "b|animal"]
    assert_allclose(found.table["estimate"], model.fit().estimates()["share"][names])
    assert_allclose(
        found.table["posterior"], [np.median(found.posterior.draws("share", name)) for name in names]
    )
    assert list(found.table.index.unique("form")) == ["narrow"] and len(
        found.plot(ax=Figure()).get_yticks()
    ) == len(names)


def test_the_commands(tmp_path, capsys):
    assert (
        main(["generalizability", "shrout_fleiss", "--object", "target", "--size", "judge=1,4", "--json"])
        == 0
    )
    rows = json.loads(capsys.readouterr().out)["table"]
    assert (rows[3]["judge"], rows[3]["coefficient"], round(rows[3]["estimate"], 2)) == (4, "Phi", 0.62)
    assert (
        main(
            [
                "heritability",
                "dyestuff",
                "--genotype",
                "batch",
                "--csv",
                str(tmp_path / "h.csv"),
                "--draws",
                "100",
            ]
        )
        == 0
    )
    assert "Cullis" in capsys.readouterr().out
    assert_allclose(pd.read_csv(tmp_path / "h.csv")["estimate"], 1 - 2451.25 / 11271.5, rtol=1e-5)
    assert main(["generalizability", "shrout_fleiss", "--object", "target", "--size", "judge=x"]) == 2


def test_a_large_trial_of_low_heritability_has_the_limits_of_the_f_ratio(monkeypatch):
    monkeypatch.setattr("bvc._classical.derived.is_profile_cheap", lambda _: False)
    rng, gen = np.random.default_rng(1), np.arange(300).repeat(3)
    y = 0.25 * rng.normal(size=300)[gen] + rng.normal(size=900)
    found = bvc.heritability(bvc.Model("y ~ (1|gen)", {"gen": gen, "y": y}), "gen", posterior=False).table
    ratio = 3 * y.reshape(-1, 3).mean(axis=1).var(ddof=1) / y.reshape(-1, 3).var(axis=1, ddof=1).mean()
    exact = np.maximum(1 - stats.f.ppf([0.975, 0.025], 299, 600) / ratio, 0)
    assert_allclose(found[["lower", "upper"]], [exact] * 3, atol=0.01)


def test_a_large_trials_forms_have_intervals_of_like_width(monkeypatch):
    """They rest on the delta method. The environments' variance is huge, and must cost no digits."""
    monkeypatch.setattr("bvc._classical.derived.is_profile_cheap", lambda _: False)
    rng, (gen, env, _) = np.random.default_rng(0), np.indices((150, 12, 2)).reshape(3, -1)
    y = rng.normal(size=150)[gen] + 90 * rng.normal(size=12)[env] + 2 * rng.normal(size=1800)[12 * gen + env]
    data = {"gen": gen, "env": env, "y": y + rng.normal(size=3600)}
    found = bvc.heritability(bvc.Model("y ~ (1|gen) + (1|env) + (1|gen:env)", data), "gen", posterior=False)
    assert_allclose(found.table.loc["piepho"], found.table.loc["cullis"], atol=1e-4)
    assert_allclose(found.table.loc["standard"], found.table.loc["cullis"], atol=0.02)
