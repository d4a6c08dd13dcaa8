"""Every classical value in the reference files, driven from the files."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from references import EXPECTED, PEERS, cases, declare, table, value

import bvc

CASES = dict(cases())
# The files' labels, as (method, options, how the model is declared).
LABELS = {
    "nested_anova": ("henderson3", {}, {}),
    "henderson1_within_cell": ("henderson1", {"residual": "within"}, {}),
    "henderson1_khattree": ("henderson1", {"negative": "project"}, {}),
    "henderson3_reversed": ("henderson3", {}, {"reverse": True}),
    "henderson3_adjusted": ("henderson3", {"adjust": "partial"}, {}),
    "henderson3_partial": ("henderson3", {"adjust": "partial"}, {}),
    "henderson3_fitting_constants": ("henderson3", {"adjust": "fitting_constants"}, {}),
    "weighted_means_restricted": ("weighted_means", {}, {"restricted": True}),
    "niedokos": ("niedokos", {"variant": "paper"}, {"restricted": True}),
    "niedokos_unrestricted": ("niedokos", {"variant": "paper"}, {}),
    "niedokos_mean_of_means": ("niedokos", {}, {"restricted": True}),
    "niedokos_mean_of_means_unrestricted": ("niedokos", {}, {}),
    "oktaba_weighted": ("oktaba", {"variant": "weighted"}, {}),
}


def resolve(case, label):
    if label == "weighted_means_chen_contrasts":
        contrasts = {
            term: [{(f"Y{y}", f"H{h}", f"S{s}"): c for (y, h, s), c in row.items()} for row in rows]
            for term, rows in case["contrasts"]["rows"].items()
        }
        return declare(case), "weighted_means", {"contrasts": contrasts}
    method, options, how = LABELS.get(label, (label, {}, {}))
    return declare(case, **how), method, options


def entries(section):
    found = [(name, key) for name, case in CASES.items() for key in case.get(section, {})]
    return pytest.mark.parametrize(("name", "label"), found)


def listed(section):
    found = [(name, entry) for name, case in CASES.items() for entry in case.get(section, [])]
    ids = [f"{name}-{e.get('parameter') or e['hypothesis']}-{e.get('method')}" for name, e in found]
    return pytest.mark.parametrize(("name", "entry"), found, ids=ids)


def quantity_of(parameter):
    component, _, divisor = parameter.partition("/")
    return {"": "variance", "residual": "ratio", "total": "share"}[divisor], component


@entries("estimates")
def test_estimates(name, label):
    model, method, options = resolve(CASES[name], label)
    found = model.fit(method, **options).components
    expected = {key: value(entry) for key, entry in CASES[name]["estimates"][label].items()}
    for component, wanted in expected.items():
        if wanted is None:
            assert np.isnan(found[component])
        elif method in ("reml", "ml"):
            assert found[component] == pytest.approx(wanted, abs=1e-5 * sum(expected.values()))
            assert (found[component] == 0) == (wanted == 0)
        else:
            assert found[component] == pytest.approx(wanted, rel=1e-6)


@entries("anova")
def test_anova(name, label):
    model, method, options = resolve(CASES[name], label)
    found, rows = model.anova(method, **options), CASES[name]["anova"][label]
    sources = [row["source"] for row in rows]
    assert [source for source in found.index if source in sources] == sources
    for row in rows:
        line = found.loc[row["source"]]
        assert line["df"] == row["df"]
        assert line["ss"] == pytest.approx(row["ss"], rel=1e-6, abs=1e-12)
        assert line["fixed"] == row.get("fixed", False)
        for component in model.components:
            wanted = np.nan if row["ems"] is None else row["ems"][component]
            assert_allclose(line[f"ems[{component}]"], wanted, rtol=1e-6, atol=1e-12)


@entries("mean")
def test_mean(name, label):
    model, expected = declare(CASES[name]), CASES[name]["mean"][label]
    rows = [model.mean_estimates().loc[label]]
    if label in ("reml", "ml"):
        rows.append(model.fit(label).fixed_effects().loc["Intercept"])
    for row in rows:
        z = row["estimate"] / row["se"]
        found = {"estimate": row["estimate"], "standard_error": row["se"], "z": z, "F": z**2}
        for key, wanted in expected.items():
            assert found[key] == pytest.approx(value(wanted), rel=1e-6)


@entries("standard_errors")
def test_standard_errors(name, label):
    model, (method, kind, *_) = declare(CASES[name]), label.split("_")
    expected = {key: value(entry) for key, entry in CASES[name]["standard_errors"][label].items()}
    if label == "icc_smith":
        found = {"group/total": model.icc_estimates().loc[("icc", "anova"), "se"]}
    else:
        found = model.fit(method).standard_errors(information="expected" if kind == "plug" else kind).dropna()
    assert dict(found) == pytest.approx(expected, rel=1e-6)


@entries("log_likelihood")
def test_log_likelihood(name, label):
    wanted = value(CASES[name]["log_likelihood"][label])
    assert declare(CASES[name]).fit(label).loglik == pytest.approx(wanted, abs=1e-6)


@entries("functions")
def test_functions(name, label):
    model = declare(CASES[name])
    if label == "unbiased_ratio":
        special = model.icc_estimates()["estimate"]
        found = {("ratio", "group"): special["ratio", "unbiased"], ("share", "group"): special["icc", label]}
    else:
        found = model.fit(label).estimates()
    for parameter, wanted in CASES[name]["functions"][label].items():
        assert found[quantity_of(parameter)] == pytest.approx(value(wanted), rel=1e-6)


@listed("intervals")
def test_intervals(name, entry):
    method, options = {"wald": "wald_exact"}.get(entry["method"], entry["method"]), {}
    for stem in ("ting_", "graybill_wang_"):
        if method.startswith(stem):
            method, options = stem[:-1], {"based_on": method.removeprefix(stem)}
    found = declare(CASES[name]).interval(*quantity_of(entry["parameter"]), method, entry["level"], **options)
    assert_allclose([found.raw_lower, found.raw_upper], entry["value"], rtol=1e-6)
    assert found.lower == pytest.approx(max(entry["value"][0], 0), rel=1e-6)
    assert found.clipped == (entry["value"][0] <= 0)


@listed("tests")
def test_tests(name, entry):
    method, options = entry.get("method", "satterthwaite"), {}
    for based_on in ("henderson1", "weighted_means", "type3"):
        if method.endswith(f"_{based_on}") and method.startswith("satterthwaite"):
            method, options = "satterthwaite", {"based_on": based_on}
    method = {"conventional_f": "conventional"}.get(method, method)
    found = declare(CASES[name]).test(entry["hypothesis"].removesuffix(" = 0"), method, **options)
    assert_allclose([found.statistic, *found.df, found.p], [entry["F"], *entry["df"], entry["p"]], rtol=1e-6)
    # Where the file is silent: Yates' test in an additive model is exact too, and no other is on these data.
    assert found.exact == entry.get("exact", method in ("exact_f", "weighted_means"))


@pytest.mark.parametrize(
    "name", [name for name, case in CASES.items() if name.startswith("tablet_hardness[")]
)
def test_anova_shows_the_tests_of_the_six_nested_models(name):
    found = declare(CASES[name]).anova()
    for entry in CASES[name]["tests"]:
        row = found.loc[entry["hypothesis"]]
        assert_allclose(
            row[["F", "df", "df_denominator", "p"]].astype(float),
            [entry["F"], *entry["df"], entry["p"]],
            rtol=1e-6,
        )
        assert row["exact"] == entry["exact"]


@pytest.mark.parametrize("name", [name for name in CASES if name.startswith("niedokos")])
def test_niedokos_sums(name):
    case = CASES[name]
    details = declare(case, restricted=True).fit("niedokos", variant="paper").details
    sums = [value(entry) for key, entry in case["sums"].items() if key not in ("S1", "h")]
    assert_allclose(sorted(details["products"]), sorted(sums), rtol=1e-9)
    assert details["mean_squared"] == pytest.approx(value(case["fixed"]["mean_squared"]))
    assert details["fixed_variation"] == pytest.approx(value(case["fixed"]["sum_alpha_squared_over_df"]))


@pytest.mark.parametrize(("label", "variant"), [("oktaba", "average"), ("oktaba_weighted", "weighted")])
def test_oktaba_matrices(label, variant):
    case = EXPECTED["oktaba"]
    details = declare(case, restricted=True).fit("oktaba", variant=variant).details
    for key, wanted in {
        **{k: case[k] for k in ("sigma", "row_means", "row_mean_variances")},
        **case["covariances"][label],
    }.items():
        assert_allclose(details[key], value(wanted), rtol=1e-6)


def test_an_undefined_test_is_refused():
    with pytest.raises(bvc.MethodError, match="not positive"):
        declare(CASES["worker_efficiency"]).test("site:worker", "satterthwaite", based_on="henderson1")


@pytest.mark.parametrize("peer", PEERS["lme4"], ids=lambda peer: peer["data"])
def test_lme4(peer):
    data = table(peer["data"])
    if "sex" in peer["formula"]:
        data["sex"] = data["sex"].astype("category").cat.reorder_categories(["M", "F"])
    model = bvc.Model(peer["formula"], data)
    if "InstEval" in peer["data"]:  # lme4 stopped early there, and its log-likelihood has two decimals
        assert peer["reml_loglik"] - 0.005 <= model.fit("reml").loglik <= peer["reml_loglik"] + 0.01
        assert dict(model.fit("reml").components) == pytest.approx(peer["reml"], rel=2e-3)
        return
    for method in ("reml", "ml"):
        fit = model.fit(method)
        assert dict(fit.components) == pytest.approx(peer[method], abs=1e-5 * sum(peer[method].values()))
        assert fit.loglik == pytest.approx(peer[f"{method}_loglik"], rel=5e-8)  # eight digits are given
    fit = model.fit("reml")
    assert_allclose(
        fit.fixed_effects()["estimate"], [peer["fixed"][key] for key in _lme4_names(fit)], rtol=1e-5
    )
    assert_allclose(fit.fixed_effects()["se"], [peer["fixed_se"][key] for key in _lme4_names(fit)], rtol=1e-5)
    for term, blups in peer.get("blup", {}).items():
        assert dict(fit.random_effects(term)["estimate"]) == pytest.approx(blups, rel=1e-5, abs=1e-8)
    for component, limits in peer.get("ml_profile_95", {}).items():
        found = model.interval("variance", component, "profile", based_on="ml")
        # lme4 interpolates its profile with a spline, which is good to about four digits.
        assert_allclose([found.lower, found.upper], limits, rtol=1e-3)


def _lme4_names(fit):
    return [
        {"Intercept": "(Intercept)", "sex[T.F]": "sexF"}.get(name, name) for name in fit.fixed_effects().index
    ]


def test_satterthwaite_total_matches_vca():
    found = declare(CASES["blood_ph"]).interval("variance", "total", "satterthwaite")
    assert found.df == pytest.approx(90.5, abs=0.05)
    assert_allclose([found.lower, found.upper], [0.002742, 0.004927], atol=5e-7)
