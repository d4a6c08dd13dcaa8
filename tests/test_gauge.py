"""Gauge studies: AIAG's figures, the forms, the other layouts, and the risks."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from dense import assert_mean
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import integrate, stats

import bvc
from bvc._cli.main import main
from bvc._studies.gauges.control import range_constants
from bvc._studies.gauges.risks import RISKS, risk

FILES = Path(__file__).parent / "reference" / "files"
DATA = pd.read_csv(FILES / "gauge_aiag.csv")
AIAG_SDS = [0.19993, 0.22684, 0.30237, 1.04233]


def classical(data, **options):
    return bvc.gauge(data, posterior=False, **options)


def variances(study):
    return study.table.loc["variance", "estimate"]


def mean_squares(data):
    """Of a balanced crossed study: part, operator, interaction and residual."""
    y = data.pivot(index="Part", columns=["Operator", "Trial"], values="y").to_numpy().reshape(10, 3, -1)
    cells, repeats = y.mean(axis=2), y.shape[2]
    interaction = cells - cells.mean(axis=0) - cells.mean(axis=1)[:, None] + cells.mean()
    between = [
        3 * cells.mean(axis=1).var(ddof=1),
        10 * cells.mean(axis=0).var(ddof=1),
        (interaction**2).sum() / 18,
    ]
    return *(repeats * np.array(between)), y.var(axis=2, ddof=1).mean() if repeats > 1 else np.nan


@pytest.fixture(scope="module")
def study():
    return bvc.gauge(DATA, part="Part", operator="Operator", measurement="y", limits=(-4, 4), seed=1)


def test_the_figures_of_aiags_manual(study):
    table = study.table
    assert_allclose(table.loc["sd", "estimate"].iloc[:4], AIAG_SDS, atol=5e-6)
    ratios = table.xs("gauge", level="source")["estimate"]
    assert_allclose(
        ratios[["contribution", "study_variation", "tolerance", "categories"]],
        [7.76, 27.86, 22.68, 4.86],
        atol=0.005,
    )
    assert list(table.columns) == list(
        bvc.icc(np.arange(8).reshape(4, 2) ** 2, posterior=False).table.columns[:6]
    )
    assert ((table["lower"] <= table["estimate"]) & (table["estimate"] <= table["upper"])).all()
    assert "categories is 4," in study.words and "limited most by the 3 operators" in study.words
    assert "part 4 by B" in study.words and not study.warnings
    assert max(map(len, repr(study).splitlines())) <= 80


def test_the_posterior_keeps_the_interaction_and_gives_the_verdicts(study):
    post = bvc.Model("y ~ (1|Part) + (1|Operator) + (1|Part:Operator)", DATA).sample(seed=2)
    ratio = post.draws(lambda v: 100 * np.sqrt(1 - v["Part"] / v["total"]))
    found = study.table.loc["study_variation", "gauge"]
    for column, chance in (("posterior_lower", 0.025), ("posterior", 0.5), ("posterior_upper", 0.975)):
        assert_mean(ratio < found[column], chance, slack=4.5 * np.sqrt(chance * (1 - chance) / 5000))
    assert_mean(ratio < 30, study.probabilities["study_variation", "under 30%"], slack=0.03)
    assert_mean(
        1.41 * np.sqrt(1e4 / ratio**2 - 1) >= 5, study.probabilities["categories", "5 or more"], slack=0.03
    )


def test_a_kept_interaction_is_part_of_the_reproducibility():
    data = DATA.assign(y=DATA["y"] + np.repeat(np.random.default_rng(0).normal(0, 0.3, 30), 3))
    part, operator, both, residual = mean_squares(data)
    found = classical(data)
    expected = [residual, max(operator - both, 0) / 30 + (both - residual) / 3]
    assert_allclose(
        variances(found)[["repeatability", "reproducibility", "part"]], [*expected, (part - both) / 9]
    )
    assert "- interaction" in repr(found) and "so it is kept" in repr(found)
    assert variances(classical(data, pool=0))["repeatability"] == pytest.approx(
        (18 * both + 60 * residual) / 78
    )
    unpooled = classical(DATA, pool=1)
    assert variances(unpooled)["repeatability"] == pytest.approx(mean_squares(DATA)[3])
    assert "negative, and is set to 0" in str(unpooled.warnings[0])


def forms():
    by_operator = DATA.pivot(index="Part", columns=["Operator", "Trial"], values="y")
    by_trial = DATA.pivot(index=["Part", "Operator"], columns="Trial", values="y").add_prefix("Trial ")
    by_part = pd.read_csv(FILES / "gauge_form_with_average_rows.csv")
    once = by_part.assign(Operator=by_part["Operator"].mask(by_part["Operator"].duplicated()))
    yield from (
        FILES / name
        for name in (
            "gauge_form_with_average_rows.csv",
            "gauge_two_header_rows.xlsx",
            "gauge_two_header_rows_numbered.xlsx",
        )
    )
    yield from (
        by_operator,
        by_trial,
        by_part,
        once,
        by_trial.assign(Average=by_trial.mean(axis=1)).reset_index(),
    )
    yield from (
        by_operator.set_axis([pattern.format(*key) for key in by_operator], axis=1)
        for pattern in ("{}{}", "{}_rep{}")
    )
    yield by_operator.set_axis(
        [f"Operator {'ABC'.index(name) + 1} Trial {trial}" for name, trial in by_operator], axis=1
    )
    yield io.StringIO(once.to_csv(index=False, sep=";", decimal=","))
    for stem in ("V", "x", "Value "):
        yield by_trial.set_axis([f"{stem}{trial}" for trial in (1, 2, 3)], axis=1).assign(Gauge="caliper")
    with_summaries = by_trial.assign(Xbar=by_trial.mean(axis=1), R=np.ptp(by_trial.to_numpy(), axis=1))
    for names in (
        ["X1", "X2", "X3"],
        [1, 2, 3],
        ["1st", "2nd", "3rd"],
        ["Messung 1", "Messung 2", "Messung 3"],
    ):
        yield with_summaries.set_axis([*names, "Xbar", "R"], axis=1)
    for pattern in ("{}.0", "X{}"):
        yield DATA.pivot(index=["Operator", "Trial"], columns="Part", values="y").rename(
            columns=pattern.format
        )
    yield DATA.assign(
        Gauge="caliper", Note=["burr", *[None] * 89], USL=4, Day=DATA["Trial"].map("day {}".format)
    )
    yield io.StringIO(DATA.assign(Remark=np.resize(["ok", "OK", "?"], 90)).to_csv(index=False))
    yield DATA.rename(columns={"Part": "Part No.", "Operator": "Appraiser", "y": "Measurement"})


@pytest.mark.parametrize("form", list(forms()))
def test_every_usual_form_gives_those_figures(form):
    found = classical(form)
    assert_allclose(found.table.loc["sd", "estimate"].iloc[:4], AIAG_SDS, atol=5e-6)
    assert all("Left out" in str(caution) for caution in found.warnings)


def test_columns_that_might_be_operators_must_be_named(tmp_path):
    DATA.pivot(index=["Part", "Trial"], columns="Operator", values="y").to_csv(tmp_path / "form.csv")
    with pytest.raises(bvc.DataError, match="could be in A, B, C"):
        classical(tmp_path / "form.csv")
    found = classical(tmp_path / "form.csv", read={"wide": ["A", "B", "C"]})
    assert_allclose(found.table.loc["sd", "estimate"].iloc[:4], AIAG_SDS, atol=5e-6)


def test_a_form_is_refused_where_trials_or_operators_could_be_taken_for_parts():
    by_trial = DATA.pivot(index=["Part", "Operator"], columns="Trial", values="y").reset_index()
    two_rows = DATA.pivot(index="Part", columns=["Operator", "Trial"], values="y").to_csv(header=False)
    for form in (
        by_trial.rename(columns={"Part": "Widget"}),
        by_trial.drop(columns="Part"),
        by_trial.drop(columns="Operator").set_axis(["Part", "M1", "M2", "T1"], axis=1),
        io.StringIO(f"Widget,A,,,B,,,C,,\n{',1,2,3' * 3}\n{two_rows}"),
    ):
        with pytest.raises(bvc.DataError, match="name part="):
            classical(form)


def test_operators_may_stand_under_the_trials():
    rows = (
        DATA.pivot(index="Part", columns=["Trial", "Operator"], values="y")
        .sort_index(axis=1)
        .to_csv(header=False)
    )
    found = classical(io.StringIO(f"Part,Trial 1,,,Trial 2,,,Trial 3,,\n{',A,B,C' * 3}\n{rows}"))
    assert_allclose(found.table.loc["sd", "estimate"].iloc[:4], AIAG_SDS, atol=5e-6)


def test_parts_nested_in_operators():
    cells = DATA.groupby(["Operator", "Part"])["y"]
    parts, residual = 3 * cells.mean().groupby("Operator").var().mean(), cells.var().mean()
    operators = max(30 * DATA.groupby("Operator")["y"].mean().var() - parts, 0) / 30
    for found in (
        bvc.gauge(DATA, nested=True, draws=200, seed=1),
        classical(DATA.assign(Part=DATA["Operator"] + DATA["Part"].astype(str))),
    ):
        assert_allclose(
            variances(found)[["repeatability", "reproducibility", "part"]],
            [residual, operators, (parts - residual) / 3],
        )
        assert "30 parts nested in 3 operators" in repr(found) and len(found.plot(ax=Figure())) == 5


def test_no_operator_and_no_repeats():
    own = DATA[DATA["Operator"] == "A"]
    for found in (
        classical(own),
        bvc.gauge(own.drop(columns="Operator"), seed=1),
        classical(own, operator=None, measurement="y"),
    ):
        assert variances(found)["gauge"] == pytest.approx(own.groupby("Part")["y"].var().mean())
        assert np.isnan(variances(found)["reproducibility"]) and len(found.plot(ax=Figure())) == 4
    with pytest.raises(bvc.DataError, match="Who could hold the operators"):
        classical(DATA.rename(columns={"Operator": "Who"}), measurement="y")
    once = DATA[DATA["Trial"] == 1]
    found, (_, operator, both, _) = classical(once), mean_squares(once)
    assert variances(found)["gauge"] == pytest.approx(both + (operator - both) / 10)
    assert "measured a part twice" in str(found.warnings[0]) and len(found.plot(ax=Figure())) == 4


def test_an_unbalanced_study_has_the_estimates_of_least_squares():
    data = DATA.drop(index=[0, 1, 2, 13, 40, 41, 77])
    expected = bvc.Model("y ~ (1|Part) + (1|Operator)", data).fit("henderson3", adjust="partial").components
    found = classical(data.reindex(DATA.index))
    assert_allclose(variances(found)[["part", "reproducibility", "repeatability"]], expected)
    assert "7 of 90" in str(found.warnings[0]) and found.table[["lower", "upper"]].notna().all().all()


def test_one_shared_part_shows_the_operators_but_no_interaction():
    data = DATA.assign(
        Part=np.where(DATA["Part"] == 1, "shared", DATA["Operator"] + DATA["Part"].astype(str))
    )
    found, shared = classical(data), data[data["Part"] == "shared"].groupby("Operator")["y"].mean()
    assert variances(found)["reproducibility"] == pytest.approx(shared.var() - mean_squares(DATA)[3] / 3)
    assert "too few parts to show an interaction" in str(found.warnings[0])


def test_fixed_operators_count_with_the_variance_of_their_own_effects():
    numbered = DATA.assign(Operator=DATA["Operator"].map(ord))
    found, (_, operator, both, residual) = (
        bvc.gauge(numbered, fixed_operators=True, seed=1),
        mean_squares(DATA),
    )
    row = found.table.loc["variance", "reproducibility"]
    assert row["estimate"] == pytest.approx(2 / 3 * (operator - (18 * both + 60 * residual) / 78) / 30)
    assert (
        row["posterior_lower"]
        < DATA.groupby("Operator")["y"].mean().var(ddof=0)
        < row["posterior_upper"]
        < 0.07
    )


def test_repeats_that_agree_exactly_have_no_posterior_and_a_slip_is_flagged():
    found = bvc.gauge(FILES / "gauge_identical_trials.csv")
    assert found.posterior is None and variances(found)["repeatability"] == 0
    assert found.table["upper"].isna().all() and "cannot judge" in found.words
    assert any("no posterior" in str(caution) for caution in found.warnings)
    slipped = classical(DATA.assign(y=DATA["y"].mask(DATA.index == 9, 5.6)))
    assert any("far above its control limit for part 2 by A" in str(caution) for caution in slipped.warnings)


@pytest.mark.parametrize(
    ("limits", "mean", "sd", "noise"),
    [
        ((-2, 2.5), 0, 1, 0.3),
        ((-np.inf, 1), 0, 1, 0.01),
        ((-6, np.inf), 0, 1, 2),
        ((1, 2), 0, 0.4, 1),
        ((-9, 9), 1, 1, 0.2),
    ],
)
def test_the_risks_are_their_integrals(limits, mean, sd, noise):
    (low, high), law = limits, stats.norm(mean, sd)

    def mass(start, stop, passes):
        def density(x):
            fails = stats.norm.cdf(low, x, noise) + stats.norm.sf(high, x, noise)
            return law.pdf(x) * (1 - fails if passes else fails)

        grid = np.linspace(*np.clip([start, stop], -14, 14), 200_001)
        return integrate.simpson(density(grid), x=grid) if grid[0] < grid[-1] else 0.0

    accepted, rejected = mass(-np.inf, low, True) + mass(high, np.inf, True), mass(low, high, False)
    bad = law.cdf(low) + law.sf(high)
    found = [risk(name, limits, *np.array([[mean], [sd**2], [noise**2]]))[0] for name in RISKS]
    assert_allclose(found, [accepted / bad, rejected / (1 - bad), accepted, rejected], rtol=1e-4)


def test_the_risks_are_taken_at_the_studys_figures(study):
    part, own = variances(study)[["part", "gauge"]]
    expected = [risk(name, (-4, 4), *np.array([[DATA["y"].mean()], [part], [own]]))[0] for name in RISKS]
    assert_allclose(study.risks["estimate"], expected)
    assert ((study.risks["posterior_lower"] < expected) & (expected < study.risks["posterior_upper"])).all()


def test_the_risks_of_a_process_that_may_be_centred_reach_to_those_of_one_that_is(study):
    part, total = (study.posterior.draws("variance", name).ravel() for name in ("part", "total"))
    centred = risk("fail_if_good", (-4, 4), 0 * part, part, total - part)
    assert study.risks.loc["fail_if_good", "posterior_lower"] == pytest.approx(np.quantile(centred, 0.025))


def test_the_control_charts_have_aiags_limits(study):
    assert_allclose(
        [range_constants(count) for count in (2, 3, 5)],
        [[1.128, 0.853], [1.693, 0.888], [2.326, 0.864]],
        atol=6e-4,
    )
    (ranges,), (means,) = (study.plot(kind, ax=Figure()) for kind in ("ranges", "means"))
    heights = [[lines.get_segments()[0][0, 1] for lines in axis.collections] for axis in (ranges, means)]
    assert_allclose(heights, [[0.3417, 0, 0.8795], [0.0014, -0.3481, 0.3510]], atol=5e-4)
    assert len(study.plot(ax=Figure())) == 6


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA, {"tolerance": -1}, "above 0"),
        (DATA, {"limits": (3, 1)}, r"\(lower, upper\)"),
        (DATA, {"limits": (1, 3), "tolerance": 5}, "2 apart"),
        (DATA, {"limits": (90, 110)}, "same units"),
        (DATA, {"tolerance": {"bore": 1}}, "by="),
        (DATA, {"by": ["Trial"]}, "one column"),
        (DATA, {"by": "Part"}, "different columns"),
        (DATA, {"fixed_operators": "no"}, "True or False"),
        (DATA, {"pool": 5}, "p-value"),
        (DATA, {"measurement": "width"}, "Unknown column 'width'"),
        (DATA, {"operator": "Opertor"}, "Did you mean 'Operator'"),
        (DATA, {"tolerence": 3}, "tolerence"),
        (DATA.assign(z=1.0), {}, "could be in y, z"),
        (DATA[DATA["Part"] == 1], {}, "two or more parts"),
        (DATA[DATA["Trial"] == 1], {"nested": True}, "only once"),
    ],
)
def test_bad_input_is_named(data, options, message):
    with pytest.raises(bvc.BvcError, match=message):
        classical(data, **options)


STACKED = pd.read_csv(FILES / "g_stacked.csv")


@pytest.mark.parametrize("name", ["g_text_column.csv", "g_form_parts_1.0.csv"])
def test_ordinary_files_give_the_figures_of_the_plain_table(name):
    plain = classical(STACKED[STACKED["Characteristic"] == "Bore"].drop(columns="Characteristic"))
    assert_allclose(classical(FILES / name).table, plain.table, atol=1e-9)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (FILES / "g_stacked.csv", "by='Characteristic'"),
        (STACKED.rename(columns={"Characteristic": "Merkmal"}), "by='Merkmal'"),
        (STACKED.assign(Part=STACKED["Part"] + 10 * (STACKED.index >= 60)), "by='Characteristic'"),
        (STACKED.drop(columns="Characteristic"), "occurs more than once"),
        (
            STACKED.pivot(index=["Characteristic", "Operator", "Trial"], columns="Part", values="Value"),
            "by='Characteristic'",
        ),
        (
            STACKED.pivot(index=["Part", "Operator", "Trial"], columns="Characteristic", values="Value")
            .set_axis(["V1", "V2"], axis=1)
            .droplevel("Trial"),
            "differ too much to be trials",
        ),
    ],
)
def test_several_characteristics_are_not_pooled(data, message):
    with pytest.raises(bvc.DataError, match=message):
        classical(data)


def test_each_characteristic_has_its_own_study(tmp_path, capsys):
    found = bvc.gauge(STACKED, by="Characteristic", limits={"Bore": (11, 13)}, seed=1, draws=200)
    ratios = found.table["estimate"].xs(("study_variation", "gauge"), level=(1, 2))
    assert ratios.round(1).to_dict() == {"Bore": 5.6, "Depth": 6.2}
    alone = bvc.gauge(STACKED.iloc[:60], limits=(11, 13), seed=1, draws=200)
    assert_allclose(found.table.loc["Bore"], alone.table)
    assert_allclose(found.risks.loc["Bore"], alone.risks)
    assert_allclose(found.probabilities["Bore"], alone.probabilities)
    assert "tolerance" not in found.table.loc["Depth"].index and len(found.plot(ax=Figure())) == 1
    pooled = classical(STACKED, by=False).table.loc[("study_variation", "gauge"), "estimate"]
    assert pooled == pytest.approx(87.7, abs=0.05)
    flags = ["--by", "Characteristic", "--lower", "Bore=11", "--upper", "Bore=13", "--tolerance", "Depth=1"]
    assert main(["gauge", str(FILES / "g_stacked.csv"), *flags, "--no-posterior", "--json"]) == 0
    rows = pd.DataFrame(json.loads(capsys.readouterr().out)["table"]).query("source == 'gauge'")
    sds, tolerances = (rows.loc[rows["quantity"] == name, "estimate"] for name in ("sd", "tolerance"))
    assert_allclose(tolerances, 600 * sds.to_numpy() / [2, 1])


@pytest.mark.parametrize("limits", [(None, 3), (-3, None)])
def test_a_single_limit_is_compared_with_three_sds(limits):
    found = bvc.gauge(DATA, limits=limits, seed=1, draws=1000)
    limit = limits[0] or limits[1]
    row = found.table.loc["tolerance", "gauge"]
    assert row["estimate"] == pytest.approx(300 * AIAG_SDS[2] / abs(limit - DATA["y"].mean()), rel=1e-4)
    ratio = found.posterior.derive(f"300 * sqrt(total - part) / sqrt((({limit}) - mean)^2)").iloc[0]
    assert_allclose(row[["posterior", "posterior_lower"]], ratio[["estimate", "lower"]], rtol=0.01)
    assert row["upper"] > 300 * found.table.loc[("sd", "gauge"), "upper"] / abs(limit - DATA["y"].mean())


def test_a_limit_near_the_mean_gives_no_upper_limit_and_one_beyond_it_no_tolerance():
    near = bvc.gauge(DATA, limits=(None, 0.3), seed=1, draws=200)
    assert np.isinf(near.table.loc[("tolerance", "gauge"), ["upper", "posterior_upper"]]).all()
    assert near.probabilities["tolerance", "under 30%"] == 0
    beyond = classical(DATA, limits=(None, -0.3))
    assert "tolerance" not in beyond.table.index and "not within the limit" in str(beyond.warnings[0])


def test_the_limits_are_those_of_the_unpooled_model(study):
    limits = 60 * mean_squares(DATA)[3] / stats.chi2.ppf([0.975, 0.025], 60)
    assert_allclose(study.table.loc[("variance", "repeatability"), ["lower", "upper"]], limits, rtol=1e-3)


@pytest.mark.parametrize(
    ("operators", "both", "fixed"), [(0.0, 0.0, False), (1.0, 0.7, True)], ids=["agree", "fixed"]
)
def test_the_classical_limits_hold_their_level(operators, both, fixed):
    """Pooled limits cover 47% in the second case, and truncated pivots 83% in the first."""
    rng, (part, operator, _) = np.random.default_rng(1), np.indices((10, 3, 2)).reshape(3, -1)
    reproducibility, hits = operators**2 * 2 / 3 + both**2, []
    truth = [1, reproducibility, 1 + reproducibility, 25, 26 + reproducibility]
    for _ in range(50):
        y = 5 * rng.normal(size=10)[part] + operators * (operator - 1) + rng.normal(size=60)
        data = {"part": part, "operator": operator, "y": y + both * rng.normal(size=(10, 3))[part, operator]}
        table = classical(data, fixed_operators=fixed).table.loc["variance"]
        hits.append((table["lower"] <= truth) & (truth <= table["upper"]))
    assert np.mean(hits, axis=0).min() >= 0.88


def test_the_command(tmp_path, capsys):
    files = ["--csv", str(tmp_path / "g.csv"), "--plot", str(tmp_path / "g.png")]
    form = ["gauge", str(FILES / "gauge_two_header_rows.xlsx")]
    assert main([*form, "--lower", "0", "--upper", "8", "--draws", "200", "--json", *files]) == 0
    found = json.loads(capsys.readouterr().out)
    saved = pd.read_csv(tmp_path / "g.csv", index_col=[0, 1])
    assert saved.loc[("tolerance", "gauge"), "estimate"] == pytest.approx(22.68, abs=0.005)
    assert_allclose([row["posterior"] for row in found["table"]], saved["posterior"])
    assert (
        len(found["risks"]) == 4
        and len(found["probabilities"]) == 5
        and (tmp_path / "g.png").stat().st_size > 5000
    )
    assert main([*form, "--no-posterior"]) == 0 and "27.86" in capsys.readouterr().out
