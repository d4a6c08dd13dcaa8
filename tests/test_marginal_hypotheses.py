"""Tests at the covariates' means, and marginal means of nested factors."""

from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import bvc

NESTED = pd.read_csv(Path(__file__).parent / "reference" / "files" / "nested_items.csv")


@pytest.fixture(scope="module")
def years():
    rng = np.random.default_rng(0)
    labels = {
        "g": rng.integers(0, 10, 120),
        "f": rng.choice(list("abc"), 120),
        "h": rng.choice(list("uv"), 120),
    }
    data = pd.DataFrame(labels | {"x": 2015.0 + rng.integers(0, 6, 120), "z": 7 + rng.normal(size=120)})
    return data.assign(y=(data["f"] == "b") + rng.normal(size=10)[data["g"]] + rng.normal(size=120))


@pytest.mark.parametrize("kind", ["type2", "type3"])
@pytest.mark.parametrize(
    "fixed", ["f*x", "f*h*x", "f*x*z", "f + f:x", "h*x + f*z", "h*(z + I(z^2)) + I(z^3)"]
)
def test_a_table_is_that_of_centred_covariates(years, fixed, kind):
    centred = years.assign(x=years["x"] - years["x"].mean(), z=years["z"] - years["z"].mean())
    expected = bvc.Model(f"y ~ {fixed} + (1|g)", centred).anova(kind)
    for data in (years, dd.from_pandas(years, 2)):
        found = bvc.Model(f"y ~ {fixed} + (1|g)", data).anova(kind)
        assert found[["df", "ss", "p"]].to_numpy() == pytest.approx(
            expected[["df", "ss", "p"]].to_numpy(), rel=1e-6, nan_ok=True
        )


def test_a_factor_is_tested_by_its_coefficients_at_the_mean(years):
    f, g = (pd.get_dummies(years[name], drop_first=name == "f").to_numpy(float) for name in "fg")
    x, y = (years[["x"]] - years["x"].mean()).to_numpy(), years["y"]
    full, null = (np.linalg.lstsq(np.hstack([g, x, f * x, *own]), y)[1][0] for own in ([f], []))
    found = bvc.Model("y ~ f*x + (1|g)", years).test("f")
    assert found.statistic == pytest.approx((null - full) / 2 / (full / 105)) and not found.warnings


@pytest.mark.parametrize("fixed", ["kind/item", "kind + item", "kind/C(number)"])
def test_a_mean_averages_over_the_levels_nested_in_it(fixed):
    data = NESTED.assign(number=NESTED["item"].map({"v1": 1, "v2": 2, "v3": 1, "v4": 2, "v5": 3}))
    model = bvc.Model(f"y ~ {fixed} + (1|block)", data)
    assert model.fit().means("kind")["estimate"].tolist() == pytest.approx(
        [10.370, 12.161], abs=5e-4
    )  # emmeans
    assert model.sample(seed=1).means("kind")["estimate"].tolist() == pytest.approx([10.37, 12.16], abs=0.05)
    assert model.test("kind", "kenward_roger").p == pytest.approx(
        model.fit().contrasts("kind")["p"].item(), rel=1e-3
    )


def test_the_parents_of_a_nested_factor_count_equally_in_another_factors_mean():
    data = pd.concat([NESTED.assign(water="dry"), NESTED.assign(water="wet", y=NESTED["y"] ** 1.2)])
    expected = data.groupby(["water", "kind", "item"])["y"].mean().groupby(["water", "kind"]).mean()
    fit = bvc.Model("y ~ water * (kind/item) + (1|block)", data).fit()
    assert fit.means("water")["estimate"].tolist() == pytest.approx(expected.groupby("water").mean().tolist())
    assert fit.means("kind | water")["estimate"].tolist() == pytest.approx(expected.tolist())
    assert fit.means("item")["estimate"].tolist() == pytest.approx(data.groupby("item")["y"].mean().tolist())


def test_a_mean_under_separation_is_not_blamed_on_an_empty_cell():
    data = pd.DataFrame({"g": np.arange(60) % 10, "f": np.repeat(list("abc"), 20)})
    data["y"] = (np.arange(60) % 3 == 0) & (data["f"] != "c")
    fit = bvc.Model("y ~ f + (1|g)", data, family="binomial").fit("ml")
    assert fit.means("f")["note"].tolist() == ["", "", "infinite under separation"]
    assert fit.contrasts("f")["note"].astype(bool).tolist() == [False, True, True]
    assert not any("has no rows" in str(each) for each in fit.warnings)


def test_a_covariate_beside_its_square_is_tested_by_its_slope_at_the_mean(years):
    centred = bvc.Model("y ~ z + I(z^2) + (1|g)", years.assign(z=years["z"] - years["z"].mean()))
    expected = centred.fit().fixed_effects("satterthwaite").loc["z", "p"]
    assert bvc.Model("y ~ z + I(z*z) + (1|g)", years).test("z", "wald_satterthwaite").p == pytest.approx(
        expected
    )


def test_a_numbered_factor_may_be_called_by_its_column(years):
    model = bvc.Model("y ~ factor(x) * h + (1|g)", years)
    assert [model.test(name).df[0] for name in ("x", "h:x")] == [5, 5]
