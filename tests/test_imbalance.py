"""Intervals that take mean squares as chi-squares know when imbalance breaks that."""

import numpy as np
import pandas as pd
import pytest
from dense import Dense, assert_rate, projector
from scipy import stats

import bvc
from bvc._classical import methods
from bvc._classical.intervals import imbalance

SIZES = np.resize([1, 2, 3, 40], 16)


def one_way():
    return Dense(bvc.planning.from_counts(SIZES, ["a"]).rows.assign(y=0.0), "1", ["a"])


def sparse_crossing():
    counts = np.resize([[1, 0, 0, 1], [0, 1, 2, 0], [12, 8, 20, 1], [3, 0, 5, 1]], (15, 4))
    return Dense(bvc.planning.from_counts(counts).rows.assign(y=0.0), "1", ["a", "b"])


def simulated(dense, variances, runs=1):
    rng, root = np.random.default_rng(0), np.linalg.cholesky(dense.V(variances))
    return [dense.model(root @ rng.normal(size=dense.n)) for _ in range(runs)]


def dense_inflation(form, V, df):
    return df * np.trace(form @ V @ form @ V) / np.trace(form @ V) ** 2


@pytest.mark.parametrize("variances", [[0, 1], [0.2, 1], [30, 1]])
def test_with_one_term_the_inflation_is_that_of_the_dense_forms(variances):
    dense = one_way()
    (model,), means = simulated(dense, [1, 1]), dense.Z[0] / SIZES
    forms = {
        "unweighted_means": means @ (np.eye(16) - 1 / 16) @ means.T,
        "partial": projector(dense.Z[0]) - projector(dense.X),
    }
    for name, form in forms.items():
        found = imbalance.inflation(methods.table(model._design, name), 0, np.array(variances, float))
        assert found == pytest.approx(dense_inflation(form, dense.V(variances), 15))


@pytest.mark.parametrize("variances", [[0.01, 1, 1], [0.3, 1, 1], [9, 1, 1]])
def test_in_a_crossing_it_is_close(variances):
    dense = sparse_crossing()
    (model,) = simulated(dense, [1, 1, 1])
    form = projector(*dense.Z) - projector(dense.Z[1])
    found = imbalance.inflation(methods.table(model._design, "partial"), 0, np.array(variances, float))
    assert found - 1 == pytest.approx(dense_inflation(form, dense.V(variances), 14) - 1, rel=0.2)


@pytest.mark.parametrize(
    ("component", "method"), [("a", "ting"), ("total", "graybill_wang"), ("total", "satterthwaite")]
)
def test_a_named_method_warns_and_the_default_moves_on(component, method):
    (model,) = simulated(sparse_crossing(), [9, 1, 1])
    with pytest.warns(bvc.EstimateWarning, match="too unbalanced.*Use profile"):
        model.interval("variance", component, method)
    default = model.interval("variance", component)
    assert (default.method, default.warnings) == ("profile", ())


def test_unweighted_means_are_doubted_for_a_small_component_only():
    (small,), (large,) = simulated(one_way(), [0.01, 1]), simulated(one_way(), [20, 1])
    assert small.interval("variance", "total").method == "profile"
    assert large.interval("variance", "total").method == "graybill_wang"


@pytest.mark.parametrize(
    ("method", "ratio", "fine_at"), [("thomas_hultquist", 0.01, 30), ("thomas_hultquist_donner", 30, None)]
)
def test_the_one_way_approximations_point_to_walds_interval(method, ratio, fine_at):
    models = simulated(one_way(), [ratio, 1], 12)
    doubted = [model.interval("icc", "a", method).warnings for model in models]
    assert any("Use wald_exact" in str(caution) for cautions in doubted for caution in cautions)
    if fine_at:
        assert not simulated(one_way(), [fine_at, 1])[0].interval("icc", "a", method).warnings


def test_the_agreement_icc_of_very_unequal_panels_takes_the_profile():
    rng, sizes = np.random.default_rng(0), np.resize([2, 2, 2, 20], 24)
    target, rater = np.repeat(np.arange(24), sizes), np.concatenate([rng.permutation(20)[:n] for n in sizes])
    rating = 2 * rng.normal(size=24)[target] + 0.3 * rng.normal(size=20)[rater] + rng.normal(size=len(target))
    data = pd.DataFrame({"target": target, "rater": rater, "rating": rating})
    found = bvc.icc(data, "target", "rater", "rating", posterior=False)
    profile = bvc.Model("rating ~ (1|target) + (1|rater)", data).interval("icc", "target", "profile")
    assert found.table.loc["ICC2", ["lower", "upper"]].tolist() == pytest.approx(
        [profile.lower, profile.upper]
    )
    assert not found.warnings
    nearly_complete = bvc.datasets.load("shrout_fleiss").iloc[1:]
    assert not bvc.icc(nearly_complete, "target", "judge", "rating", posterior=False).warnings


def test_a_doubtful_interval_gives_way_to_the_profile_whatever_that_costs(monkeypatch):
    monkeypatch.setattr("bvc._classical.intervals.costs.costs_at_most", lambda *_: False)
    (model,) = simulated(sparse_crossing(), [9, 1, 1])
    found = model.interval("variance", "b")
    assert "too unbalanced" in str(model.interval("variance", "a", "ting").warnings[0])
    assert model.interval("variance", "a").method != "ting" and not found.warnings


@pytest.mark.slow
def test_the_default_holds_its_level_where_ting_does_not():
    hits = {None: [], "ting": []}
    for model in simulated(sparse_crossing(), [9, 0.3, 0.7], 250):
        for method, found in hits.items():
            limits = model.interval("variance", "a", method)
            found.append(limits.lower <= 9 <= limits.upper)
    assert_rate(hits[None], 0.95)
    assert stats.binomtest(int(np.sum(hits["ting"])), 250, 0.95).pvalue < 1e-6
