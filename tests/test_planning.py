"""Layouts and their properties. The tables are those of Sahai & Ojeda (2005), 16.7, recomputed exactly."""

import numpy as np
import pytest
from dense import assert_rate
from numpy.testing import assert_allclose
from scipy import stats

import bvc
from bvc import planning


@pytest.mark.parametrize(
    ("variances", "expected"),
    [
        ([1, 1, 1], [1.165149, 1.129735, 0.02275793, 0.01740057]),
        ([10, 1, 1], [16.498483, 21.584280, 0.7564819, 0.6566051]),
        ([0.1, 0.1, 1], [0.346158, 0.208258, 0.000359763, 0.000145455]),
    ],
)
def test_trace_and_determinant(variances, expected):
    layouts = [planning.staggered(16, ["a", "b"]), planning.balanced({"a": 12, "b": 2}, 2, nested=True)]
    found = [
        each.criteria(variances)[criterion] for criterion in ("trace", "determinant") for each in layouts
    ]
    assert_allclose(found, expected, rtol=4e-6)


@pytest.mark.parametrize(
    ("variances", "percentages"),
    [
        ([1, 1, 1], [24.0, 18.1, 3.9, 20.2, 20.6, 9.9]),
        ([4, 1, 1], [6.1, 18.1, 3.9, 2.5, 20.6, 9.9]),
        ([9, 1, 1], [1.8, 18.1, 3.9, 0.3, 20.6, 9.9]),
        ([9, 4, 1], [7.7, 2.7, 3.9, 2.7, 2.2, 9.9]),
        ([9, 9, 1], [16.6, 0.6, 3.9, 9.3, 0.2, 9.9]),
        ([9, 9, 4], [18.8, 4.5, 0.1, 12.0, 3.3, 0.4]),
        ([9, 9, 9], [21.9, 12.6, 0.0, 16.1, 11.6, 0.0]),
        ([1, 9, 9], [46.1, 12.6, 0.0, 43.6, 11.6, 0.0]),
    ],
)
def test_probability_of_a_negative_estimate(variances, percentages):
    layouts = [
        planning.balanced({"a": 5, "b": 2, "c": 2}, 2, nested=True),
        planning.staggered(10, ["a", "b", "c"]),
    ]
    found = np.concatenate([each.probability_negative([*variances, 1]).iloc[:3] for each in layouts])
    assert_allclose(100 * found, percentages, atol=0.0501)


def test_power():
    expected = stats.f.sf(stats.f.ppf(0.95, 5, 18) / (1 + 4 * 0.5), 5, 18)
    assert planning.balanced({"lab": 6}, 4).power("lab", {"lab": 1, "residual": 2}) == pytest.approx(expected)
    uneven, variances = planning.from_counts([[3, 1, 0], [1, 4, 2], [0, 1, 5], [2, 2, 1]]), [1, 1, 0.8, 1]
    assert uneven.power("a:b", [1, 1, 0, 1], alpha=0.1) == pytest.approx(0.1)
    rejected = [
        bvc.Model(uneven.formula, uneven.simulate(variances, seed=seed)).test("a:b").p < 0.05
        for seed in range(300)
    ]
    assert_rate(rejected, uneven.power("a:b", variances))


@pytest.mark.parametrize("ratio", [0.1, 0.5, 3])
def test_the_best_number_of_groups(ratio):
    def variance(groups):
        sizes = [len(part) for part in np.array_split(range(30), groups)]
        return planning.from_counts(sizes).covariance([ratio, 1]).iloc[0, 0]

    assert planning.best_group_count(30, ratio) == min(range(2, 30), key=variance)
    # The book's continuous approximation, which can miss by a few groups.
    approximate = 1 + (120 - 5) * (120 * ratio + 1) / (240 * ratio + 117)
    assert planning.best_group_count(120, ratio, "ratio") == pytest.approx(approximate, abs=9)


def test_simulated_data_have_the_declared_moments():
    rows = planning.balanced({"f": 3, "a": 3000}, 2).rows
    plan = planning.Layout("width ~ C(f) + (1|a) + (1|f:a)", rows, restricted=True)
    data = plan.simulate({"a": 2, "f:a": 3, "residual": 1}, {"Intercept": 10, "C(f)[T.2]": 5}, seed=1)
    values = data["width"].to_numpy().reshape(3, 3000, 2)[..., 0]
    assert_allclose(values.mean(axis=1), [10, 15, 10], atol=4.5 * np.sqrt(5 / 3000))
    assert_allclose(np.cov(values), 2 + 3 * (np.eye(3) - 1 / 3) + np.eye(3), atol=4.5 * 5 * np.sqrt(2 / 3000))


@pytest.mark.slow
def test_a_simulation_study_recovers_what_theory_says():
    plan, variances = planning.from_counts([2, 3, 5, 8, 4, 2]), [1.0, 2.0]
    with pytest.warns(
        bvc.EstimateWarning, match="chi_square interval gave no variance of group in 300 of 300"
    ):
        table = planning.simulation_study(
            plan, variances, intervals=["wald_exact", "chi_square"], runs=300, level=0.8, seed=1, draws=250
        )
    anova = table.loc["variance", "group", "henderson3"]
    assert abs(anova["bias"]) < 4.5 * anova["bias_se"]
    assert anova["bias_se"] ** 2 * 300 == pytest.approx(plan.covariance(variances).iloc[0, 0], rel=0.45)
    exact = table.loc["icc", "group", "wald_exact interval"]
    assert exact["true"] == pytest.approx(1 / 3)
    assert abs(exact["coverage"] - 0.8) < 4.5 * np.sqrt(0.16 / 300)
    assert (
        table.loc[("icc", "group", "posterior Neutral()"), ["bias", "mse", "coverage", "width"]].notna().all()
    )


@pytest.mark.parametrize(
    "call",
    [
        lambda: planning.balanced({"a": 1}),
        lambda: planning.balanced({"y": 3}),
        lambda: planning.from_counts([[1, 2], [3]]),
        lambda: planning.from_counts([2, -1]),
        lambda: planning.staggered(5, ["a"]).covariance([1]),
        lambda: planning.staggered(5, ["a"]).simulate({"a": -1, "residual": 1}),
        lambda: planning.best_group_count(30, -1),
    ],
)
def test_bad_plans(call):
    with pytest.raises(bvc.BvcError):
        call()
