"""The forms of a binomial or Poisson response, and what is refused."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import bvc

RNG = np.random.default_rng(0)
GROUP = np.arange(120) // 10
DATA = pd.DataFrame({"g": GROUP, "row": np.arange(120), "n": 10, "w": 1.5})
DATA["y"] = 1 * (RNG.random(120) < special.expit(0.5 + 1.5 * RNG.normal(size=12)[GROUP]))
DATA["count"] = RNG.poisson(3, 120)


def binomial(formula, data=DATA, **arguments):
    return bvc.Model(formula, data, family="binomial", **arguments)


def changed(column, value):
    data = DATA.astype({column: object if isinstance(value, str) else float})
    data.loc[7, column] = value
    return data


@pytest.mark.parametrize(
    ("values", "success"),
    [
        (DATA["y"].astype(bool), "True"),
        (DATA["y"].astype("boolean"), "True"),
        (DATA["y"].map({0: "fail", 1: "pass"}), "pass"),
        (pd.Categorical.from_codes(DATA["y"], ["well", "ill"]), "ill"),
        (DATA["y"].astype(str), "1"),
        (DATA["y"].astype(float), "1"),
    ],
)
def test_every_form_of_two_outcomes_gives_one_fit_and_names_its_success(values, success, tmp_path):
    data, expected = DATA.assign(y=values), binomial("y ~ (1|g)").fit("ml")
    data.to_parquet(tmp_path / "data.parquet")
    for source in (data, tmp_path / "data.parquet"):
        model = binomial("y ~ (1|g)", source)
        assert_allclose(model.fit("ml").fixed_effects(), expected.fixed_effects())
        assert f"a success is y = {success}" in " ".join(repr(model).split())
        assert all("stored as text" in str(caution) for caution in model.warnings)
    assert data["y"].dtype == pd.Series(values).dtype


def test_labels_with_gaps_are_read_from_a_file(tmp_path):
    DATA.assign(y=DATA["y"].map({0: "No", 1: "Yes"}).drop(3)).to_csv(tmp_path / "data.csv", index=False)
    model = binomial("y ~ (1|g)", tmp_path / "data.csv")
    assert model.fit("ml").loglik == pytest.approx(binomial("y ~ (1|g)", DATA.drop(3)).fit("ml").loglik)
    assert "Dropped 1 of 120" in str(model.warnings)


def test_totals_give_the_fit_of_their_single_trials_but_for_the_constant():
    totals = DATA.groupby("g", as_index=False).agg(y=("y", "sum"), n=("y", "size"))
    single, grouped = binomial("y ~ (1|g)").fit("ml"), binomial("cbind(y, n - y) ~ (1|g)", totals).fit("ml")
    assert grouped.loglik - single.loglik == pytest.approx(np.log(special.comb(10, totals["y"])).sum())
    assert_allclose(grouped.estimates(scale="response"), single.estimates(scale="response"))


def test_rows_without_trials_or_with_a_gap_are_dropped_with_a_word():
    data = DATA.assign(f=9.0 - DATA["count"].clip(upper=9))
    data.loc[0, ["count", "f"]], data.loc[1, "f"] = 0, np.nan
    model = binomial("cbind(count, f) ~ (1|g)", data)
    assert model.n_rows == 118 and list(model.fit("ml").residuals().index) == list(range(2, 120))
    assert "1 row(s) with no trials" in str(model.warnings) and "Dropped 1 of 120" in str(model.warnings)


REFUSED = {
    "negative count": ("count ~ (1|g)", changed("count", -1), {"family": "poisson"}, "negative.*index 7"),
    "fraction": ("count ~ (1|g)", changed("count", 2.5), {"family": "poisson"}, "whole.*index 7.*offset"),
    "text count": ("count ~ (1|g)", changed("count", "few"), {"family": "poisson"}, "must hold numbers"),
    "no counts": ("count ~ (1|g)", DATA.assign(count=0), {"family": "poisson"}, "never varies"),
    "one count": ("count ~ (1|g)", DATA.assign(count=4), {"family": "poisson"}, "never varies"),
    "traits": ("cbind(count, y) ~ (1|g)", DATA, {"family": "poisson"}, "Several traits"),
    "count link": ("count ~ (1|g)", DATA, {"family": "poisson", "link": "logit"}, "takes the link log"),
    "link alone": ("y ~ (1|g)", DATA, {"family": "normal", "link": "probit"}, "family="),
    "family": ("y ~ (1|g)", DATA, {"family": "binomal"}, "Did you mean 'binomial'"),
    "too many": (
        "cbind(count, n - count) ~ (1|g)",
        changed("count", 11),
        {},
        "more successes than trials.*7",
    ),
    "negative": ("cbind(count, n - count) ~ (1|g)", changed("count", -1), {}, "negative.*index 7"),
    "proportion": ("y ~ (1|g)", changed("y", 0.5), {}, "not 0 or 1.*cbind"),
    "a two": ("y ~ (1|g)", changed("y", 2), {}, "not 0 or 1.*index 7"),
    "third label": (
        "y ~ (1|g)",
        DATA.assign(y=["yse", *["no"] * 60, *["yes"] * 59]),
        {},
        "has 3.*'yse' in 1",
    ),
    "one label": ("y ~ (1|g)", DATA.assign(y="pass"), {}, "never varies.*'pass'"),
    "all ones": ("y ~ (1|g)", DATA.assign(y=1), {}, "never varies.*success"),
    "all missing": ("y ~ (1|g)", DATA.assign(y=None), {}, "No rows are left"),
    "row term": ("y ~ (1|g) + (1|row)", DATA, {}, "0 and 1 cannot identify row"),
    "three": ("cbind(y, count, n) ~ (1|g)", DATA, {}, "Several traits"),
    "residual_by": ("y ~ (1|g)", DATA, {"residual_by": "g"}, "residual_by does not work"),
    "weights": ("y ~ (1|g)", DATA, {"weights": "w"}, "weights does not work.*cbind"),
    "known": ("y ~ (1|g)", DATA, {"known_variance": "w"}, "known_variance does not work"),
    "restricted": ("y ~ (1|g)", DATA, {"restricted": True}, "restricted.*binomial"),
    "dask": ("y ~ (1|g)", dd.from_pandas(DATA, 2), {}, "Dask.*binomial"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_bad_input_is_refused_with_its_cause(case):
    formula, data, arguments, message = REFUSED[case]
    with pytest.raises(bvc.BvcError, match=message):
        bvc.Model(formula, data, **({"family": "binomial"} | arguments))


def test_likely_mistakes_are_named():
    with pytest.raises(bvc.DataError, match=r"number of trials.*cbind\(count, n - count\)"):
        binomial("cbind(count, n) ~ (1|g)")
    with pytest.raises(bvc.DataError, match="hold only 0 and 1"):
        binomial("cbind(y, z) ~ (1|g)", DATA.assign(z=DATA["row"] % 2))
    with pytest.warns(bvc.DataWarning, match="only the two values 0 and 1.*family="):
        assert bvc.Model("y ~ (1|g)", DATA).fit().components["g"] > 0
    assert not bvc.Model("count ~ (1|g)", DATA, family="gaussian").warnings


def test_models_of_two_families_or_on_other_trials_are_not_compared():
    model = binomial("cbind(y, n - y) ~ row + (1|g)")
    for other in (
        binomial("y ~ (1|g)"),
        binomial("cbind(y, n - y) ~ (1|g)", link="probit"),
        bvc.Model("y ~ (1|g)", DATA),
    ):
        with pytest.raises(bvc.MethodError, match="must have the same"):
            model.test_against(other)
