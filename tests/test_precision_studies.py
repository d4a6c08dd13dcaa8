"""Precision studies: VCA's figures, the standards' sums, claims, samples, and Mandel's statistics."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import bvc
from bvc._cli.main import main

REFERENCE = Path(__file__).parent / "reference"
TRIAL = Path(__file__).parents[1] / "docs" / "tutorials" / "data" / "cooperative_trial.csv"
POINTS = ["estimate", "lower", "upper"]
STANDARD = ["estimate", "standard_lower", "standard_upper"]


def classical(formula, data, **options):
    return bvc.precision(formula, data, posterior=False, **options)


def graybill_wang(parts, df):
    below, above = (np.linalg.norm(parts * (df / stats.chi2.ppf(p, df) - 1)) for p in (0.975, 0.025))
    return np.array([parts.sum() - below, parts.sum() + above])


def sites(seed=0, mean=100.0, count=8):
    rng, (site, day, _) = np.random.default_rng(seed), np.indices((count, 4, 3)).reshape(3, -1)
    noise = (
        2 * rng.normal(size=count)[site]
        + 1.5 * rng.normal(size=4 * count)[4 * site + day]
        + rng.normal(size=len(day))
    )
    return pd.DataFrame({"site": np.array(list("ABCDEFGH"))[site], "day": day, "y": mean * (1 + noise / 100)})


@pytest.mark.parametrize("formula", ["y ~ day/run", "y ~ 1 + (1|day/run)"])
def test_a_negative_estimate_has_vcas_figures(formula):
    expected = json.loads((REFERENCE / "studies" / "negative.json").read_text())
    found = classical(formula, REFERENCE / "files" / "negative.csv")
    table = found.table.rename(index={"residual": "error"})
    assert_allclose(
        table.loc["variance", "estimate"][list(expected["variance"])], list(expected["variance"].values())
    )
    for quantity in ("sd", "cv"):
        values = [expected[f"total_{quantity}"], *expected[f"total_{quantity}_95"], expected["total_df"]]
        assert_allclose(table.loc[quantity, "total"][[*STANDARD, "df"]], values, rtol=1e-8)
    assert_allclose(found.sums.loc["sd", "repeatability"][POINTS[1:]], expected["repeatability_sd_95"])
    limits = graybill_wang(found.anova["ms"] * [1 / 4, 1 / 4, 1 / 2], found.anova["df"])
    assert_allclose(table.loc["variance", "total"][POINTS[1:]], limits)
    assert found.mean == pytest.approx(expected["mean"]) and "day:run was negative" in str(found.warnings[0])
    assert list(found.sums.loc["sd"].index) == ["repeatability", "within_laboratory"] and found.mandel is None
    assert "DF SS MS variance share % SD CV %" in " ".join(repr(found).split())


def test_the_sums_and_the_claims_follow_from_the_mean_squares():
    data, claims = sites(), {"repeatability": 0.8, "within-laboratory": "2%", "total": 3.0}
    found = bvc.precision("y ~ site/day", data, claims=claims, seed=1)
    days = data.groupby(["site", "day"])["y"]
    squares = np.array(
        [
            12 * data.groupby("site")["y"].mean().var(),
            3 * days.mean().groupby("site").var().mean(),
            days.var().mean(),
        ]
    )
    assert_allclose(found.anova[["df", "ms"]].T, [[7, 24, 64], squares])
    weights = {
        "repeatability": [0, 0, 1],
        "within_laboratory": [0, 1 / 3, 2 / 3],
        "reproducibility": [1 / 12, 1 / 4, 2 / 3],
    }
    for name, own in weights.items():
        variance = own @ squares
        df = variance**2 / ((own * squares) ** 2 / [7, 24, 64]).sum()
        limits = 2.8 * np.sqrt(variance * np.array([1, *df / stats.chi2.ppf([0.975, 0.025], df)]))
        assert_allclose(found.sums.loc["limit", name][STANDARD], limits)
        ours = graybill_wang(own * squares, np.array([7, 24, 64]))
        assert_allclose(found.sums.loc["variance", name][POINTS[1:]], ours)
    within = (0.02 * data["y"].mean()) ** 2
    claimed = np.cumsum([0.64, 3 * (within - 0.64), 12 * (9 - within)])[::-1]  # the expected mean squares
    for own, (_, row) in zip(weights.values(), found.claims.iterrows(), strict=True):
        df = (own @ claimed) ** 2 / ((own * claimed) ** 2 / [7, 24, 64]).sum()
        assert row["p_above"] == pytest.approx(stats.chi2.sf(df * (own @ squares) / (own @ claimed), df))
        assert row["verified"] == row["standard_verified"] == (row["p_above"] > 0.05)
    post = found.posteriors["all"]
    assert found.claims.loc["total", "probability"] == post.probability("sd", "total", below=3.0)
    assert "is rejected" in found.words and "is not rejected" in found.words


def test_a_cv_allows_for_the_uncertain_mean():
    data = sites(count=3)
    found = bvc.precision("y ~ site/day", data.assign(y=data["y"] - 92), seed=1)
    derived = found.posteriors["all"].derive("100 * sqrt(total) / mean").iloc[0]
    row = found.table.loc["cv", "total"]
    assert_allclose(row[["posterior", "posterior_lower", "posterior_upper"]], derived[POINTS])
    # The residual and the mean are independent, and their pivots are exact.
    rng, (between, _, within) = np.random.default_rng(0), found.anova["ss"]
    means = found.mean + np.sqrt(between / 2 / 36) * rng.standard_t(2, 10**5)
    cvs = np.where(means > 0, 100 * np.sqrt(within / rng.chisquare(24, 10**5)) / means, np.inf)
    assert_allclose(found.table.loc["cv", "residual"][POINTS[1:]], np.quantile(cvs, [0.025, 0.975]), rtol=0.1)
    near_zero = bvc.precision("y ~ site/day", data.assign(y=data["y"] - data["y"].mean() + 0.5), seed=1)
    assert np.isinf(near_zero.table.loc["cv", "total"][["upper", "posterior_upper"]]).all()


def test_claims_have_the_verification_limits_of_ep15():
    rng, (sample, day, _) = np.random.default_rng(0), np.indices((3, 5, 5)).reshape(3, -1)
    data = {"sample": sample, "day": day, "y": 50 + rng.normal(size=75)}
    claims = classical("y ~ day", data, by="sample", claims={"repeatability": 1, "total": 1.5}).claims
    assert_allclose(
        claims.xs("repeatability", level=1)[["df", "verification_limit"]], [[20, 1.336]] * 3, atol=5e-4
    )
    df = 2.25**2 / ((7.25 / 5) ** 2 / 4 + 0.8**2 / 20)
    limit = 1.5 * np.sqrt(stats.chi2.isf(0.05 / 3, df) / df)
    assert_allclose(claims.xs("total", level=1)[["df", "verification_limit"]], [[df, limit]] * 3)


def test_a_claimed_cv_is_tested_with_the_uncertain_mean():
    data = sites(count=3)
    found = classical("y ~ site/day", data.assign(y=data["y"] - 92), claims={"repeatability": "9%"})
    rng, (between, _, within) = np.random.default_rng(0), found.anova["ss"]
    means = found.mean + np.sqrt(between / 2 / 36) * rng.standard_t(2, 10**5)
    is_met = 100 * np.sqrt(within / rng.chisquare(24, 10**5)) <= 9 * means
    assert found.claims["p"].item() == pytest.approx(is_met.mean(), abs=0.005)
    assert found.claims["p"].item() > found.claims["p_above"].item() + 0.02


def test_a_truncation_does_not_reject_a_claim():
    found = classical("y ~ day/run", REFERENCE / "files" / "negative.csv", claims={"total": 1.0})
    row, unbiased = found.claims.iloc[0], found.anova["ms"] @ [1 / 4, 1 / 4, 1 / 2]
    assert row["p"] == pytest.approx(stats.chi2.sf(row["df"] * unbiased, row["df"]))
    assert row["verified"] and not row["standard_verified"] and "although" in found.words


def test_after_a_negative_estimate_the_credible_intervals_reach_to_the_confidence_limits():
    found = bvc.precision("y ~ day/run", REFERENCE / "files" / "negative.csv", seed=1, draws=500)
    plain, table = found.posteriors["all"].summary().loc["variance"], found.table.loc["variance"]
    exact = found.anova.loc["residual", "ss"] / stats.chi2.ppf(0.025, 40)
    assert plain.loc["residual", "upper"] < table.loc["residual", "posterior_upper"] == pytest.approx(exact)
    assert table.loc["total", "posterior_lower"] == min(
        table.loc["total", "lower"], plain.loc["total", "lower"]
    )
    assert_allclose(table["posterior"], plain["estimate"])


def test_with_bars_the_other_terms_are_fixed():
    found = classical("conc ~ specimen + (1|lab/batch)", TRIAL)
    expected = bvc.Model("conc ~ specimen + (1|lab/batch)", TRIAL).fit().components
    assert_allclose(found.table.loc["variance", "estimate"].drop("total"), expected, rtol=1e-5)
    assert found.sums.loc[("sd", "within_laboratory"), "estimate"] == pytest.approx(0.366, abs=5e-4)
    assert found.mandel is None and "specimen (factor" in repr(found)


def test_several_samples_are_not_pooled():
    trial = pd.read_csv(TRIAL)
    apart = pd.concat(
        [sites(1).assign(pool="a"), sites(2, 10).assign(pool="b", day=lambda own: own["day"] + 4)]
    )
    for formula, data, column in [
        ("conc ~ lab/batch", TRIAL, "specimen"),
        ("conc ~ lab/batch", io.StringIO(TRIAL.read_text()), "specimen"),
        ("log(conc) ~ lab/batch", trial.rename(columns={"specimen": "Probe"}), "Probe"),
        ("y ~ site/day", apart, "pool"),
    ]:
        with pytest.raises(bvc.DataError, match=f"by='{column}'"):
            classical(formula, data)
    assert classical("conc ~ lab/batch", TRIAL, by=False).anova["df"].sum() == 251


def test_unused_columns_that_tell_no_samples_apart_change_nothing():
    data = sites()
    more = data.assign(
        sample=data["site"] + data["day"].astype(str),
        level="high",
        replicate=np.resize([1, 2, 3], len(data)),
        rounded=data["y"].round(),
        flag=data["y"] > 100,
    )
    for formula in ("y ~ site/day", "y ~ site"):
        assert_allclose(classical(formula, more).table, classical(formula, data).table)
    assert classical("strength ~ batch", bvc.datasets.load("pastes")).anova["df"].tolist() == [9, 50]


def test_mandels_statistics_with_unequal_numbers():
    """h is about the general mean, k has the plain mean of the variances, and each flags 5% by chance."""
    rng, sizes = np.random.default_rng(0), np.array([2, 2, 3, 8, 12])
    lab = np.repeat(np.arange(5), sizes)
    y = rng.normal(size=len(lab))
    data = pd.DataFrame({"lab": lab, "y": y - pd.Series(y).groupby(lab).transform("mean") + lab / 100})

    def statistics(means, variances):
        deviations = means - means @ sizes[:, None] / sizes.sum()
        h = deviations / np.sqrt((deviations**2).sum(axis=-1, keepdims=True) / 4)
        return h, np.sqrt(5 * variances / variances.sum(axis=-1, keepdims=True))

    table, groups = classical("y ~ lab", data).mandel, data.groupby("lab")["y"]
    assert_allclose(table[["h", "k"]].T, statistics(groups.mean().to_numpy(), groups.var().to_numpy()))
    shape = (50_000, 5)
    h, k = statistics(rng.normal(size=shape) / np.sqrt(sizes), rng.chisquare(sizes - 1, shape) / (sizes - 1))
    assert_allclose((np.abs(h) > table["h_straggler"].to_numpy()).mean(axis=0), 0.05, atol=0.004)
    assert_allclose((k > table["k_straggler"].to_numpy()).mean(axis=0), 0.05, atol=0.025)


def test_vcas_crossed_spelling_is_fitted_in_its_order():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        np.indices((3, 3, 3, 2, 2)).reshape(5, -1).T, columns=["lot", "device", "day", "run", "y"]
    )
    data = data.assign(y=20 + rng.normal(size=108) + data["lot"] - data["device"]).sample(100, random_state=0)
    spelled = "y ~ (1|lot) + (1|device) + (1|lot:device:day) + (1|lot:device:day:run)"
    expected = bvc.Model(spelled, data).fit("henderson3", negative="truncate").components
    found = classical("y ~ (lot+device)/day/run", data).table.loc["variance", "estimate"]
    assert_allclose(found[expected.index], expected)


def test_each_sample_is_fitted_alone_and_one_that_fails_is_reported():
    parts = {
        "high": sites(1, 500),
        "broken": sites().assign(y=3.0),
        "low": sites(2, 10),
        None: sites().head(2),
    }
    data = pd.concat([own.assign(sample=name) for name, own in parts.items()], ignore_index=True)
    claims = {"total": "5%", ("low", "total"): 0.1}
    found = bvc.precision("y ~ site/day", data, by="sample", claims=claims, seed=1, draws=200)
    assert list(found.table.index.names) == ["sample", "quantity", "component"] and list(found.skipped) == [
        "broken"
    ]
    alone = bvc.precision("y ~ site/day", parts["low"], seed=1, draws=200)
    assert_allclose(found.table.loc["low"], alone.table)
    assert_allclose(found.claims["claim"], [0.05 * parts["high"]["y"].mean(), 0.1])
    said = " ".join(map(str, found.warnings))
    assert "sample broken was skipped" in said and "2 row(s) have no sample" in said
    profile = found.plot(ax=Figure())[1].lines[-1].get_ydata()
    assert_allclose(profile, [found.table.loc[(name, "cv", "total"), "estimate"] for name in ("low", "high")])
    with pytest.raises(bvc.DataError, match="No sample could be fitted"):
        classical("y ~ site/day", data.assign(y=1.0), by="sample")


def test_mandels_statistics_have_the_critical_values_of_iso_5725():
    data = sites().query("day == 0").rename(columns={"site": "Lab"}).reset_index(drop=True)
    data.loc[0, "y"] += 12
    data.loc[data["Lab"] == "H", "y"] += 40
    found, groups = classical("y ~ Lab", data), data.groupby("Lab")["y"]
    table = found.mandel
    assert_allclose(
        table[["h", "k"]].T,
        [stats.zscore(groups.mean(), ddof=1), groups.std() / np.sqrt(groups.var().mean())],
    )
    assert_allclose(
        table[["h_straggler", "h_outlier", "k_straggler", "k_outlier"]].iloc[0],
        [1.75, 2.06, 1.67, 1.97],
        atol=0.0065,
    )
    assert (
        "the mean of Lab H, the scatter of Lab A" in str(found.warnings[-1]) and found.anova["df"].sum() == 23
    )
    assert_allclose([bar.get_height() for bar in found.plot("mandel", ax=Figure())[0].patches], table["h"])


def test_days_within_a_laboratory_do_not_raise_its_k():
    data = sites()
    moved = data.assign(y=data["y"] + 30 * (data["site"] == "A") * (data["day"] - 1.5)).rename(
        columns={"site": "plant"}
    )
    assert_allclose(
        classical("y ~ plant/day", moved, laboratory="plant").mandel["k"],
        classical("y ~ site/day", data).mandel["k"],
    )


@pytest.mark.parametrize(("formula", "mean"), [("log(y) ~ site/day", 100), ("y ~ site/day", -100)])
def test_no_cv_is_given_where_it_would_mislead(formula, mean):
    found = classical(formula, sites(mean=mean), claims={"total": "3%"})
    assert found.table.loc["cv", "estimate"].isna().all() and "no CV" in str(found.warnings[0])
    assert "could not be tested" in found.words


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ site + log(day)", {}, "computed"),
        ("y ~ (day|site)", {}, "random slopes"),
        ("y ~ 1", {}, "needs a factor"),
        ("y ~ site/day", {"by": "site"}, "splits the data"),
        ("y ~ day", {"by": "sight"}, "Did you mean 'site'"),
        ("y ~ day", {"claims": {"reproducibility": 1}}, "laboratory="),
        ("y ~ site", {"claims": {"total": "much"}}, "number above 0"),
        ("y ~ site", {"claims": {("P1", "total"): 1}}, "needs by="),
        ("y ~ site", {"laboratory": "lab"}, "Choose from: site"),
    ],
)
def test_bad_input_is_named(formula, options, message):
    with pytest.raises(bvc.BvcError, match=message):
        classical(formula, sites(), **options)


def test_the_command(tmp_path, capsys):
    pd.concat([sites(1).assign(level="01"), sites(2, 10).assign(level="1")]).to_csv(
        tmp_path / "d.csv", index=False
    )
    flags = [
        "--by",
        "level",
        "--claim",
        "01:total=3%",
        "--no-posterior",
        "--csv",
        str(tmp_path / "out.csv"),
        "--json",
    ]
    assert main(["precision", str(tmp_path / "d.csv"), "y ~ site/day", *flags]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["mean"] == pytest.approx({"01": sites(1)["y"].mean(), "1": sites(2, 10)["y"].mean()})
    assert [row["level"] for row in found["claims"]] == ["01"]
    assert len(pd.read_csv(tmp_path / "out.csv")) == len(found["table"]) == 30
