"""R's functions in a formula, each against the same column made beforehand with pandas."""

import json

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bvc
from bvc._cli.main import main


def made_up():
    rng = np.random.default_rng(4)
    g, x = np.arange(120) // 10, rng.integers(0, 13, 120) / 2
    table = pd.DataFrame({"g": g, "x": x, "z": rng.normal(3, 2, 120), "dose": rng.choice([5, 10, 40], 120)})
    table = table.assign(f=rng.choice(["a", "b", "c"], 120), h=rng.choice(["u", "v"], 120))
    table["flag"] = rng.random(120) < 0.4
    table["gappy"] = table["z"].where(rng.random(120) > 0.2)
    slopes = rng.normal(size=12)[g] * (x > 2)
    return table.assign(y=rng.normal(size=12)[g] * 2 + x + 2 * slopes + rng.normal(size=120))


D = made_up()


def ordered(values, levels):
    return pd.Categorical(values, levels)


def fitted(formula, data=D, **options):
    fit = bvc.Model(formula, data, **options).fit()
    return np.concatenate([fit.fixed_effects()["estimate"], fit.components])


def names(term):
    return list(bvc.Model(f"y ~ 0 + {term} + (1|g)", D).fit().fixed_effects().index.str.removeprefix(term))


MEANINGS = {
    "sin(2 * pi * x / 7)": np.sin(2 * np.pi * D.x / 7),
    "I(x > 2)": D.x > 2,
    "(x >= 2)": D.x >= 2,
    "I((x - 2) * (x > 2))": (D.x - 2).clip(lower=0),
    "pmax(x - 2, 0)": (D.x - 2).clip(lower=0),
    "pmin(x, z, 4)": D[["x", "z"]].min(axis=1).clip(upper=4),
    "I(x > 1 & z < 4 | !flag)": ((D.x > 1) & (D.z < 4)) | ~D.flag,
    "I(!x > 2 & flag == TRUE)": (D.x <= 2) & D.flag,
    "I(gappy > 3 & x > 2)": ((D.gappy > 3) & (D.x > 2)).astype(float).mask(D.gappy.isna() & (D.x > 2)),
    "I(gappy > 3 | x > 2)": ((D.gappy > 3) | (D.x > 2)).astype(float).mask(D.gappy.isna() & (D.x <= 2)),
    "I(f == 'b')": D.f == "b",
    'I(x * (f != "b"))': D.x * (D.f != "b"),
    'I(f %in% c("a", "c"))': D.f != "b",
    "I(g %in% 2:5)": D.g.between(2, 5),
    "I(g == 3)": D.g == 3,
    "is.na(gappy)": D.gappy.isna(),
    "ifelse(is.na(gappy), 0, gappy)": D.gappy.fillna(0),
    "ifelse(x > 5, NA, x)": D.x.mask(D.x > 5),
    "ifelse(flag, gappy, x)": D.gappy.where(D.flag, D.x),
    "ifelse(x > 0, log(x), -1)": np.log(D.x.where(D.x > 0)).fillna(-1),
    'ifelse(x < 2, "low", ifelse(x < 4, "mid", "high"))': np.select(
        [D.x < 2, D.x < 4], ["low", "mid"], "high"
    ),
    'relevel(f, ref = "c")': ordered(D.f, ["c", "a", "b"]),
    "relevel(factor(f), 2)": ordered(D.f, ["b", "a", "c"]),
    'relevel(as.factor(dose), "10")': ordered(D.dose, [10, 5, 40]),
    'factor(f, levels = c("c", "b"))': ordered(D.f.mask(D.f == "a"), ["c", "b"]),
    'factor(dose, labels = c("z", "y", "x"))': ordered(D.dose, [5, 10, 40]),
    "factor(x %/% 3)": pd.Categorical(D.x // 3),
    "interaction(f, h)": ordered(D.f + D.h, ["au", "bu", "cu", "av", "bv", "cv"]),
    "paste(f, h)": D.f + D.h,
    "cut(x, c(-Inf, 2, 4, Inf))": pd.cut(D.x, [-np.inf, 2, 4, np.inf]),
    "cut(x, seq(0, 6, by = 2))": pd.cut(D.x, [0, 2, 4, 6]),
    "cut(x, breaks = c(0, 2, 6), right = FALSE)": pd.cut(D.x, [0, 2, 6], right=False),
    "cut(z, 3)": pd.cut(D.z, 3),
    "cut(z, 3, labels = FALSE)": pd.cut(D.z, 3, labels=False) + 1,
    "cut(z, quantile(z), include.lowest = T)": pd.qcut(D.z, 4),
    "as.numeric(x > 2)": 1.0 * (D.x > 2),
    "as.numeric(factor(dose))": D.dose.map({5: 1, 10: 2, 40: 3}),
    "as.numeric(as.character(factor(dose)))": D.dose,
    "as.integer(z)": np.trunc(D.z),
    'dummy(f, "b")': 1.0 * (D.f == "b"),
    "I(z - mean(z))": D.z - D.z.mean(),
    "I(gappy / sd(gappy, na.rm = TRUE))": D.gappy / D.gappy.std(),
    "I(z > median(z))": D.z > D.z.median(),
    "scale(z, scale = FALSE)": D.z - D.z.mean(),
    "scale(z, center = 2, scale = 5)": (D.z - 2) / 5,
    "scale(z, center = FALSE)": D.z / np.sqrt((D.z**2).sum() / 119),
    "log(dose, base = 2)": np.log2(D.dose),
    "I(round(z, 1) + floor(x) %% 2)": D.z.round(1) + np.floor(D.x) % 2,
}


@pytest.mark.parametrize("term", MEANINGS)
def test_a_function_has_rs_meaning_in_a_table_and_in_a_file(term, tmp_path):
    D.assign(flag=D.flag.map({True: "TRUE", False: "FALSE"})).to_csv(tmp_path / "d.csv", index=False)
    expected = fitted("y ~ made + (1|g)", D.assign(made=MEANINGS[term]))
    for data in (D, tmp_path / "d.csv"):
        assert_allclose(fitted(f"y ~ {term} + (1|g)", data), expected, rtol=1e-7)


@pytest.mark.parametrize("term", MEANINGS)
def test_a_new_row_alone_is_predicted_as_the_same_row_among_the_data(term):
    data = D.assign(made=MEANINGS[term])
    rows = data[data["made"].notna()].iloc[[7]]
    found, expected = (
        bvc.Model(f"y ~ {part} + (1|g)", data).sample(seed=1, draws=4, chains=1).predict(rows, seed=1)
        for part in (term, "made")
    )
    assert_allclose(found, expected, rtol=1e-6)


def test_levels_have_rs_labels_and_order():
    assert names("interaction(h, f)") == ["[u.a]", "[v.a]", "[u.b]", "[v.b]", "[u.c]", "[v.c]"]
    assert names("cut(x, 3)") == ["[(-0.006,2]]", "[(2,4]]", "[(4,6.01]]"]
    assert names("cut(x, c(0, 2.5, 6), include.lowest=TRUE)") == ["[[0,2.5]]", "[(2.5,6]]"]
    assert names("cut(x, c(0, 3, 6), c('low', 'high'))") == ["[low]", "[high]"]
    assert names("I(x > 2)") == ["[False]", "[True]"]


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("y ~ poly(x, 3, raw = TRUE) + (1|g)", "y ~ x + I(x^2) + I(x^3) + (1|g)"),
        ("y ~ poly(x, degree = 2, raw = F) + (1|g)", "y ~ poly(x, 2) + (1|g)"),
        ("y ~ x + diag(x|g)", "y ~ x + (x||g)"),
        ("y ~ x + us(1 + x|g)", "y ~ x + (x|g)"),
        ("y ~ (1|g) + (1|interaction(g, f))", "y ~ (1|g/f)"),
        ("y ~ (1|cut(g, c(-1, 2, 5, 8, 11)))", "y ~ (1|factor(g %/% 3))"),
        ("y ~ offset(z) + offset( z ) + (1|g)", "y ~ offset(z) + (1|g)"),
        ("y ~ offset(z) + offset(x) + (1|g)", "I(y - z - x) ~ (1|g)"),
    ],
)
def test_two_spellings_give_one_fit(first, second):
    assert_allclose(fitted(first), fitted(second), rtol=1e-7)


def test_scale_and_poly_see_the_rows_that_a_gap_elsewhere_drops():
    data = D.assign(y=D.y.mask(D.x > 4))
    basis, triangle = np.linalg.qr(np.vander(D.x, 3, increasing=True))
    data[["p1", "p2"]] = (basis * np.sign(triangle.diagonal()))[:, 1:]
    data["scaled"] = (D.gappy - D.gappy.mean()) / D.gappy.std()
    found = fitted("y ~ poly(x, 2) + scale(gappy) + (1|g)", data)
    assert_allclose(found, fitted("y ~ p1 + p2 + scaled + (1|g)", data), rtol=1e-7)


def test_a_column_called_pi_hides_the_constant(tmp_path):
    D.assign(pi=D.dose).to_csv(tmp_path / "d.csv", index=False)
    for term in ("I(x / pi)", "log(pi)", "pi"):
        expected = fitted(f"y ~ {term.replace('pi', 'dose')} + (1|g)")
        for data in (D.assign(pi=D.dose), tmp_path / "d.csv"):
            assert_allclose(fitted(f"y ~ {term} + (1|g)", data), expected)


def test_as_numeric_numbers_the_levels_of_a_categorical_as_r_does():
    data = D.assign(dose=ordered(D.dose, [40, 0, 10, 5]), place=D.dose.map({40: 1, 10: 3, 5: 4}))
    assert_allclose(fitted("y ~ as.numeric(dose) + (1|g)", data), fitted("y ~ place + (1|g)", data))


def test_a_releveled_factor_is_still_the_same_factor():
    plain, moved = (
        bvc.Model(f"y ~ {term} + (1|g) + (1|g:f)", D, restricted=True).fit()
        for term in ("f", "relevel(f, 'c')")
    )
    assert_allclose(moved.components, plain.components, rtol=1e-6)
    assert_allclose(moved.means("f")["estimate"], plain.means("f")["estimate"][["c", "a", "b"]], rtol=1e-6)


def test_a_condition_can_be_the_response():
    options = {"data": D.assign(is_a=D.f == "a"), "family": "binomial"}
    assert_allclose(fitted("I(f == 'a') ~ x + (1|g)", **options), fitted("is_a ~ x + (1|g)", **options))


def test_residual_groups_may_be_combinations(tmp_path, capsys):
    data = D.assign(both=D.f + ":" + D.h)
    expected = bvc.Model("y ~ x + (1|g)", data, residual_by="both").fit()
    fit = bvc.Model("y ~ x + (1|g)", data, residual_by="f:h").fit()
    assert fit.components.index[2] == "f:h[a:v]|residual"
    assert_allclose(fit.components, expected.components)
    assert_allclose(fit.estimates(at={"f": "b", "h": "u"}), expected.estimates(at={"both": "b:u"}))
    named = bvc.Model("y ~ x + (1|g)", data.rename(columns={"both": "p:q"}), residual_by="`p:q`")
    assert_allclose(named.fit().components, expected.components)
    D.to_csv(tmp_path / "d.csv", index=False)
    command = ["fit", str(tmp_path / "d.csv"), "y ~ x + (1|g)", "--residual-by", "f:h", "--method", "reml"]
    assert main([*command, "--at", "f=b", "--at", "h=u", "--json"]) == 0
    rows = json.loads(capsys.readouterr().out)["summary"]
    total = next(row for row in rows if (row["quantity"], row["component"]) == ("variance", "total"))
    assert_allclose(total["estimate"], expected.estimates(at={"both": "b:u"})["variance", "total"])


@pytest.mark.parametrize(
    ("term", "at", "made"),
    [
        ("I(x > 2)", {"x": 3}, True),
        ("pmax(x - 2, 0)", {"x": 5}, 3),
        ('I(x * (f == "a"))', {"x": 2, "f": "a"}, 2),
    ],
)
def test_a_saved_posterior_answers_at_the_columns_of_the_data(term, at, made, tmp_path):
    data = D.assign(made=MEANINGS.get(term, D.x * (D.f == "a")))
    post, expected = (
        bvc.Model(f"y ~ x + ({part}|g)", data).sample(seed=1, draws=20) for part in (term, "made")
    )
    post.save(tmp_path / "p.nc")
    found = bvc.load(tmp_path / "p.nc").draws("icc", "g", at=at)
    assert_allclose(found, expected.draws("icc", "g", at={"made": made}), rtol=1e-6)


def test_a_dask_frame_takes_what_each_row_decides_alone():
    formula = "y ~ cut(x, c(-1, 2, 10)) + I(f == 'a') + pmax(z, 3) + (1|g)"
    parts = dd.from_pandas(D.sort_values("x").reset_index(drop=True), npartitions=3)
    assert_allclose(fitted(formula, parts, residual_by="f:h"), fitted(formula, residual_by="f:h"), rtol=1e-6)
    with pytest.raises(bvc.FormulaError, match=r"cut\(x, 3\) needs all rows"):
        bvc.Model("y ~ cut(x, 3) + (1|g)", parts)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("x > 2", r"goes in I\(\)"),
        ("I(1 < x < 3)", "chained"),
        ("I(x = 2)", "write =="),
        ("I(f > 'a')", "needs numbers"),
        ("I(f == c('a', 'b'))", "%in%"),
        ("I(f %in% c(a, b))", "in quotes"),
        ("I(f %in% c('a', 'B'))", "label 'B', and f has 'b'"),
        ("factor(f, levels = c('a', 'b', 'C'))", "label 'C', and f has 'c'"),
        ("relevel(f, 'bb')", "Unknown level of f"),
        ("relevel(g, 3)", 'ref="3" or ref="2"'),
        ("relevel(f, 'b') + relevel(f, 'c')", "two ways"),
        ("as.numeric(f)", r"as.numeric\(factor\(f\)\)"),
        ("ifelse(h, 1, 0)", "not a number, TRUE or FALSE"),
        ("factor(f, labels = c('p', 'q'))", "2 labels for the 3 levels"),
        ("factor(f, ordered = TRUE)", r"Write factor\(f\)"),
        ("ordered(f)", r"Write factor\(f\)"),
        ("C(factor(f), contr.sum)", "sets the contrasts"),
        ("x + Error(g)", r"Error\(a\) is \(1\|a\)"),
        ("cs(x|g)", "structure of covariances"),
        ("bs(x, df = 2)", "df from 3"),
        ("ns(x, knots = 1e6)", "between its boundaries"),
        ("ns(x, 3, knots = 1)", "either df"),
        ("log(ns(x, 2))", r"ns\(\) makes a term"),
        ("cut(x, c(1, 1, 2))", "all differ"),
        ("cut(x, 1:1e9)", "limit"),
        ("poly(x, z)", "degree"),
        ("poly(x, 2, raw = 'x')", "TRUE or FALSE"),
        ("log(poly(x, 2))", "makes a term"),
        ("pmax(x)", "two values"),
        ("max(x, 0)", "too many"),
        ("mean(x)", "one value for all rows"),
        ("x:diag(x|g)", "stands alone"),
        ("I(f == eval('1'))", "not allowed"),
    ],
)
def test_a_slip_is_refused_with_its_cause(term, message):
    with pytest.raises(bvc.BvcError, match=message):
        bvc.Model(f"y ~ {term} + (1|g)", D)


# R's lm(weight ~ ns(height, df = 5), women), and the same with bs().
WOMEN = {
    "height": range(58, 73),
    "weight": [115, 117, 120, 123, 126, 129, 132, 135, 139, 142, 146, 150, 154, 159, 164],
}
NATURAL = [114.74466, 15.94736, 25.16949, 33.25822, 50.78938, 45.03633]
CUBIC = [114.8799, 3.4657, 13.0300, 27.6161, 40.8481, 49.1296]


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("ns(height, df = 5)", NATURAL),
        ("splines::ns(height, 5L)", NATURAL),
        ("ns(height, knots = quantile(height, seq(0.2, 0.8, 0.2)))", NATURAL),
        ("ns(height, knots = c(69.2, 60.8, 63.6, 66.4), Boundary.knots = c(58, 72))", NATURAL),
        ("bs(height, df = 5)", CUBIC),
    ],
)
def test_splines_have_the_coefficients_of_r(term, expected):
    found = bvc.Model(f"weight ~ {term}", pd.DataFrame(WOMEN)).fit().fixed_effects()["estimate"]
    np.testing.assert_allclose(found, expected, atol=6e-5)


def test_a_natural_spline_keeps_its_knots_and_is_straight_beyond_them():
    sleep = bvc.datasets.load("sleepstudy")
    model = bvc.Model("reaction ~ ns(days, 9) + (1|subject)", sleep)
    post = model.sample(seed=1, draws=2000, progress=False)
    new = pd.DataFrame({"days": [4, 9, 11, 13], "subject": sleep["subject"][0]})
    at = post.predict(new, seed=1).reshape(-1, 4).mean(axis=0)
    daily = sleep.groupby("days")["reaction"].mean()  # it has a column a day
    assert at[1] - at[0] == pytest.approx(daily[9] - daily[4], abs=3)
    assert at[3] - at[2] == pytest.approx(at[2] - at[1], abs=4)
