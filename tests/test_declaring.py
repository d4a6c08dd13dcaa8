"""Formulas, designs, and bad input."""

import numpy as np
import pandas as pd
import pytest
from dense import layout
from numpy.testing import assert_allclose
from references import table, usual_model

import bvc


@pytest.fixture
def data():
    frame = layout("slopes", 1).data
    return frame.assign(
        **{"lot no": frame["a"], "yield": frame["y"] + 20, "code": frame["f"].str[1:].astype(int)}
    )


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("y ~ (1|a/b)", "y ~ 1 + (1|a) + (1|a:b)"),
        ("y ~ (1|a/b)", "y~(1||a)+(1|b:a)"),
        ("y ~ (1|a/b)", "Y ~ (1|`lot no`/factor(B))"),
        ("y ~ f + (1|a)", "y ~ C(code) + (1|a)"),
        ("y ~ f + (1|a)", "y ~ 0 + as.factor(code) + (1|a)"),
        ("y ~ f * x + (1|a)", "y ~ (1|a) + x:f + x + f"),
        ("y ~ f * x + (1|a)", "y ~ f/x + (1|a)"),
        ("y ~ f * x + (1|a)", "y ~ f + x %in% f + (1|a)"),
        ("y ~ f * x + (1|a)", "y ~ (f + x + w)^2 - w - f:w - x:w + (1|a)"),
        ("y ~ x + I(x^2) + (1|a)", "y ~ poly(x, 2) + (1|a)"),
        ("y ~ x + I(x^2) + (1|a)", "y ~ scale(x) + I(center(x)**2) + (1|a)"),
        ("y ~ x - 1 + (1|a)", "y ~ 0 + x + (1|a)"),
        ("y ~ (1|a)", "log(exp(yield)) - 20 ~ (1|a)"),
        ("y ~ x + (1|a)", "y ~ x + I(2 * x + 1) + (1|a)"),
    ],
)
def test_equivalent_formulas_give_one_fit(data, first, second):
    assert_allclose(
        bvc.Model(second, data).fit("reml").components,
        bvc.Model(first, data).fit("reml").components,
        rtol=1e-7,
    )


def test_components_keep_the_formulas_order_and_spelling(data):
    assert bvc.Model("y ~ (1|b:a) + (1|`lot no`)", data).components == ("b:a", "lot no", "residual")
    assert bvc.Model("y ~ (1|a/b)", data).interval("sd", "b:a").component == "a:b"


def test_poly_gives_rs_columns():
    # R: poly(1:5, 2) has the columns (-2, -1, 0, 1, 2) / sqrt(10) and (2, -1, -2, -1, 2) / sqrt(14).
    x, rng = np.tile(np.arange(1, 6), 4), np.random.default_rng(0)
    frame = pd.DataFrame({"x": x, "g": np.repeat(range(4), 5), "y": rng.normal(size=20)})
    frame = frame.assign(p1=(x - 3) / np.sqrt(40), p2=((x - 3) ** 2 - 2) / np.sqrt(56))
    found, expected = (
        bvc.Model(f"y ~ {part} + (1|g)", frame).fit().fixed_effects() for part in ("poly(x, 2)", "p1 + p2")
    )
    assert_allclose(found, expected, atol=1e-10)


def test_a_raw_cubic_in_calendar_years_is_not_mistaken_for_rank_deficient(data):
    data["year"] = 2000 + np.arange(len(data)) % 20
    raw = bvc.Model("y ~ year + I(year^2) + I(year^3) + (1|a)", data)
    assert not raw.warnings
    assert_allclose(
        raw.fit().components, bvc.Model("y ~ poly(year, 3) + (1|a)", data).fit().components, rtol=1e-7
    )


def test_rank_deficiency_drops_the_later_column_and_says_so(data):
    with pytest.warns(bvc.DataWarning, match="rank deficient.*twice"):
        model = bvc.Model("y ~ x + twice + f + (1|a)", data.assign(twice=2 * data["x"]))
    assert list(model.fit().fixed_effects().index) == ["Intercept", "x", "f[T.L1]", "f[T.L2]"]
    assert model.anova().loc["twice", "df"] == 0


def test_a_categorical_sets_the_reference_level(data):
    data["f"] = pd.Categorical(data["f"], ["unused", "L2", "L0", "L1"])
    assert list(bvc.Model("y ~ f + (1|a)", data).fit().fixed_effects().index) == [
        "Intercept",
        "f[T.L0]",
        "f[T.L1]",
    ]


BAD = [
    ("ph ~ (1|damm)", {}, "Unknown column 'damm'. Did you mean 'dam'"),
    (
        "ph ~ (1|dam)",
        {"ph": lambda d: d["ph"].astype(object).where(d.index != 7, "<7.3")},
        "text '<7.3' at index 7",
    ),
    ("ph ~ (1|dam)", {"ph": lambda d: d["ph"].where(d.index != 3, np.inf)}, "infinite .* index 3"),
    ("log(ph - 7.4) ~ (1|dam)", {}, "undefined"),
    ("ph ~ (1|dam)", {"ph": 7.1}, "constant"),
    ("ph ~ (1|dam)", {"ph": np.nan}, "No rows are left"),
    ("ph ~ (1|dam)", {"ph": lambda d: d["dam"] * 0.1}, "no residual variation"),
    ("ph ~ (1|dam) + (1|sire)", {"ph": lambda d: d["dam"] * 0.1 + d["sire"] * 0.7}, "no residual variation"),
    ("ph ~ x + (1|dam)", {"x": lambda d: 3 * d["ph"] + 1}, "no residual variation"),
    ("ph ~ (1|lab)", {"lab": "A"}, "lab has only one level"),
    ("ph ~ lab + (1|dam)", {"lab": "A"}, "lab has only one level"),
    (
        "ph ~ (1|dam) + (1|mouse)",
        {"mouse": lambda d: d.index},
        "mouse has one row per level, so it is the residual",
    ),
    (
        "ph ~ (1|dam) + (1|mother)",
        {"mother": lambda d: 99 - d["dam"]},
        "dam and mother group the rows in the same way",
    ),
    ("ph ~ (1|dam) + (1|dam/sire)", {}, "same way"),
    ("ph ~ C(dam) + (1|dam)", {}, "dam is absorbed by the fixed part"),
    ("ph ~ C(dam):C(sire) + (1|dam)", {}, "restricted=True"),
    ("ph ~ (1 + dam|dam)", {}, "dam is constant within every level of dam"),
    ("ph ~ (1|dam + sire)", {}, "columns joined by"),
    ("ph ~ (1|log(dam))", {}, "columns joined by"),
    ("ph ~ 1|dam", {}, "own brackets"),
    ("ph ~ sire:(1|dam)", {}, "own brackets"),
    ("ph ~ sire^2 + (1|dam)", {}, r"I\(sire\^2\)"),
    ("ph ~ rank(sire) + (1|dam)", {}, r"rank\(\) is not allowed"),
    ("ph ~ I(__import__('os').getcwd()) + (1|dam)", {}, "not allowed"),
    ("ph ~ {print(1)} + (1|dam)", {}, "Cannot read the formula"),
    ("ph ~ (1|residual)", {"residual": lambda d: d["dam"]}, "Rename the column"),
    ("ph ~ (1|total)", {"total": lambda d: d["dam"]}, "Rename the column"),
    ("ph ~ (1|Dam) + (1|dam:sire)", {}, "Use one spelling"),
    ("ph ~ Intercept + (1|dam)", {"Intercept": lambda d: d.index}, "Rename it"),
    ("ph ~ ph + (1|dam)", {}, "both sides"),
    ("ph + (1|dam)", {}, "needs a response"),
    ("ph ~ (1|dam", {}, r"expected '\)'"),
    ("ph ~ ", {}, "expected a column name"),
    (
        "ph ~ (1|dam)",
        {"dam": lambda d: d["dam"].astype(object).where(d.index != 0, "1")},
        "number and as text",
    ),
    ("ph ~ (1|dam)", {"ph": lambda d: d["ph"] * 1e200}, "larger units"),
    ("ph ~ (1|dam)", {"ph": lambda d: d["ph"] * 1e-200}, "smaller units"),
]


@pytest.mark.parametrize(("formula", "changes", "message"), BAD)
def test_bad_input_names_its_cause(formula, changes, message):
    with pytest.raises(bvc.BvcError, match=message):
        bvc.Model(formula, table("blood_ph").assign(**changes))


def test_an_exact_additive_fit_is_found_in_a_large_crossing():
    rng = np.random.default_rng(0)
    a, b = rng.integers(400, size=6000), rng.integers(300, size=6000)
    exact = rng.normal(size=400)[a] + rng.normal(size=300)[b]
    with pytest.raises(bvc.DataError, match="no residual variation"):
        bvc.Model("y ~ (1|a) + (1|b)", {"a": a, "b": b, "y": exact})


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ " + " + ".join(["x"] * 5000),
        "y ~ " + "(" * 2000 + "x" + ")" * 2000,
        "y ~ I(" + "-" * 3000 + "x)",
        "y ~ I(" + "x^" * 3000 + "x)",
        "y ~ I(" + "x+" * 3000 + "x)",
        "y ~ " + "log(" * 1000 + "x" + ")" * 1000,
        "y ~ " + "*".join(f"x{i}" for i in range(60)),
        "y ~ (" + "+".join(f"x{i}" for i in range(500)) + ")^9",
        "y ~ (1|" + "/".join(f"x{i}" for i in range(200)) + ")",
    ],
    ids=range(9),
)
def test_a_formula_past_the_limits_is_refused(formula, data):
    with pytest.raises(bvc.FormulaError, match="limit"):
        bvc.Model(formula, data)


def test_a_column_name_is_never_evaluated(data, tmp_path):
    name = f"open({str(tmp_path / 'made')!r}, 'w')"
    model = bvc.Model(f"y ~ `{name}` + (1|a)", data.rename(columns={"f": name}))
    assert model.fit().fixed_effects().index[1] == f"{name}[T.L1]"
    assert not list(tmp_path.iterdir())


def test_rows_with_a_missing_value_are_counted_and_the_warning_stays_on_results():
    data = table("blood_ph").assign(unused=np.nan).astype({"sire": float})
    data.loc[[0, 1], "ph"], data.loc[[1, 20], "sire"] = np.nan, np.nan
    with pytest.warns(bvc.DataWarning, match=r"Dropped 3 of 160 rows .*ph: 2, sire: 2") as caught:
        model = bvc.Model("ph ~ (1|dam/sire)", data)
    assert caught[0].filename == __file__
    complete = bvc.Model(model.formula, data.drop(index=[0, 1, 20]))
    assert_allclose(model.fit().components, complete.fit().components)
    assert model.fit().random_effects("dam:sire").index[0] == "1:1"
    for result in (model.fit(), model.sample(seed=1), bvc.compare(model, ["reml"], posterior=False)):
        assert "Dropped 3" in str(result.warnings[0])


def test_repeated_inner_labels_are_shown_as_crossed():
    with pytest.raises(bvc.DataError, match=r"read as crossed.*\(1\|dam/sire\)"):
        bvc.Model("ph ~ (1|dam) + (1|sire)", table("blood_ph"))
    text = " ".join(repr(bvc.Model("strength ~ (1|batch) + (1|cask)", table("pastes"))).split())
    assert "batch and cask are crossed" in text
    assert "write (1|batch/cask)" in text
    assert "nested in batch" in repr(bvc.Model("strength ~ (1|batch) + (1|sample)", table("pastes")))


def test_a_numeric_column_is_said_to_be_a_covariate():
    with pytest.raises(bvc.DataError, match=r"write C\(dam\)"):
        bvc.Model("ph ~ dam + (1|dam:sire)", table("blood_ph"))
    assert "dam (covariate" in repr(bvc.Model("ph ~ dam + (1|sire)", table("blood_ph")))


def test_confounded_terms_are_reported():
    rng = np.random.default_rng(0)
    cell = np.repeat(np.arange(4), 5)
    data = {"a": cell // 2, "b": cell % 2, "c": (cell // 2 + cell) % 2, "y": rng.normal(size=20)}
    with pytest.warns(bvc.DataWarning, match="cannot tell apart"):
        model = bvc.Model("y ~ (1|a) + (1|b) + (1|c) + (1|a:b)", data)
    with pytest.raises(bvc.MethodError, match="cannot tell apart"):
        model.fit("reml")
    assert model.fit("minque1").components.iloc[:4].isna().all()


@pytest.mark.parametrize(
    ("changes", "within", "message"),
    [
        ({}, None, "within_ss must be"),
        ({}, -1.0, "not negative"),
        ({"n": 2.5}, 1.0, "whole counts"),
        ({"n": 1}, 1.0, "count is 1"),
        ({"hardness": lambda d: d["hardness"].where(d.index != 2)}, 1.0, "missing values"),
    ],
)
def test_bad_cells(changes, within, message):
    with pytest.raises(bvc.DataError, match=message):
        bvc.Model.from_cells(
            "hardness ~ (1|site)", table("tablet_hardness_cells").assign(**changes), "n", within
        )


def test_cells_finer_than_the_model_are_pooled():
    data = table("blood_ph")
    groups = data.groupby(["dam", "sire"])["ph"]
    cells = pd.DataFrame({"n": groups.size(), "ph": groups.mean()}).reset_index()
    within = (groups.var() * (groups.size() - 1)).sum()
    for formula in ("ph ~ (1|dam)", "ph ~ sire + (1|dam)"):
        assert_allclose(
            bvc.Model.from_cells(formula, cells, "n", within).fit().components,
            bvc.Model(formula, data).fit().components,
        )


@pytest.mark.parametrize("name", bvc.datasets.names())
def test_each_bundled_set_has_a_source_and_a_formula_that_fits(name):
    assert any(character.isdigit() for character in bvc.datasets.info(name).source)
    assert not usual_model(name).warnings


def test_the_model_does_not_see_later_changes_to_the_frame():
    data = table("dyestuff").astype({"yield": float})
    model = bvc.Model("yield ~ (1|batch)", data)
    data.loc[0, "yield"] = 0.0
    assert model.fit().residuals()["observed"].iloc[0] == 1545


def test_simulate_takes_the_coefficients_of_a_fit():
    model = bvc.Model("yield ~ 1 + (1|batch)", bvc.datasets.load("dyestuff"))
    beta, variances = model.fit().fixed_effects()["estimate"], {"batch": 0, "residual": 1e-12}
    assert model.simulate(variances, beta, seed=1).to_numpy() == pytest.approx(1527.5)
