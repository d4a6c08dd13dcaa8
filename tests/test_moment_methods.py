"""Properties of the quadratic estimators on random unbalanced layouts."""

import numpy as np
import pandas as pd
import pytest
from dense import SHAPES, indicators, layout, projector
from numpy.testing import assert_allclose
from references import table, usual_model
from scipy import linalg

import bvc
from bvc._classical.moments import forms

RANDOM = ["one_way", "nested", "three_stages", "crossed", "interaction", "three_crossed", "partly_nested"]
FILLED = {"keep": 1.0, "counts": (2, 3)}
# label: (method, options, shapes, how the layout is drawn)
UNBIASED = {
    "henderson1": ("henderson1", {}, RANDOM, {}),
    "henderson1_within": ("henderson1", {"residual": "within"}, RANDOM, {}),
    "henderson2": ("henderson2", {}, ["crossed", "fixed_factor", "slopes"], {}),
    "henderson3": ("henderson3", {}, list(SHAPES), {"keep": 0.9}),
    "partial": ("henderson3", {"adjust": "partial"}, list(SHAPES), {"keep": 0.9}),
    "fitting_constants": (
        "henderson3",
        {"adjust": "fitting_constants"},
        ["interaction", "partly_nested"],
        {},
    ),
    "unweighted_nested": ("unweighted_means", {}, ["one_way", "nested", "three_stages"], {}),
    "unweighted_crossed": (
        "unweighted_means",
        {},
        ["crossed", "interaction", "partly_nested", "restricted"],
        FILLED,
    ),
    "weighted_means": ("weighted_means", {}, [*RANDOM, "fixed_factor", "restricted"], {"keep": 0.9}),
    "symmetric_products": ("symmetric_products", {}, RANDOM, {}),
    "symmetric_differences": ("symmetric_differences", {}, RANDOM, {}),
    "niedokos": ("niedokos", {}, ["mixed", "restricted", "restricted_nested"], FILLED),
    "niedokos_paper": ("niedokos", {"variant": "paper"}, ["restricted", "restricted_nested"], FILLED),
    "oktaba": ("oktaba", {}, ["restricted"], FILLED),
    "oktaba_weighted": ("oktaba", {"variant": "weighted"}, ["restricted"], FILLED),
    "minque0": ("minque0", {}, list(SHAPES), {}),
    "minque1": ("minque1", {}, list(SHAPES), {}),
}
EVERY = pytest.mark.parametrize(
    ("label", "shape"), [(label, s) for label, case in UNBIASED.items() for s in case[2]]
)


def estimate(dense, label, y=None):
    method, options, *_ = UNBIASED[label]
    return dense.model(y).fit(method, **options).components.to_numpy()


def expectation(dense, label, variances, mean):
    """E y'Ay = tr(AV) + mu'A mu, from the estimator's values alone: tr(AV) sums it over a root of V.

    A base response keeps each probe a valid data set, and the parallelogram law takes it out again.
    """
    values, vectors = np.linalg.eigh(dense.V(variances))
    base = estimate(dense, label)
    probes = [*(vectors * np.sqrt(values)).T, mean]
    return sum(
        (estimate(dense, label, dense.y + v) + estimate(dense, label, dense.y - v)) / 2 - base for v in probes
    )


@pytest.mark.slow
@EVERY
def test_exactly_unbiased_by_traces(label, shape):
    dense, rng = layout(shape, 5, **{"counts": (1, 2), **UNBIASED[label][3]}), np.random.default_rng(0)
    variances = rng.uniform(0.5, 3, len(dense.patterns))
    mean = dense.X @ rng.normal(0, 3, dense.X.shape[1])
    assert_allclose(expectation(dense, label, variances, mean), variances, rtol=1e-7)


@EVERY
def test_a_shift_changes_only_what_the_theory_says(label, shape):
    dense = layout(shape, 6, **UNBIASED[label][3])
    shifted = estimate(dense, label, dense.y + dense.X @ np.linspace(30, 50, dense.X.shape[1]))
    moves = label == "symmetric_products" or (label, shape) == ("niedokos_paper", "restricted_nested")
    assert np.allclose(shifted, estimate(dense, label), rtol=1e-7, atol=1e-9) != moves


@pytest.mark.parametrize(
    ("label", "shape"),
    [case for case in EVERY.args[1] if "x" not in SHAPES[case[1]][0] and case[1] != "no_fixed"],
)
def test_balanced_data_give_the_anova_estimator(label, shape):
    dense = layout(shape, 7, keep=1.0, counts=(2, 2))
    expected = dense.estimators(definition("henderson3", dense)) @ dense.y @ dense.y
    if label == "henderson1_within":
        cells = projector(indicators(dense.data, ":".join(c for c in "abc" if c in dense.data)))
        expected = (
            dense.estimators([*definition("henderson3", dense)[:-1], np.eye(dense.n) - cells])
            @ dense.y
            @ dense.y
        )
    assert_allclose(estimate(dense, label), expected, rtol=1e-7, atol=1e-9)


def definition(label, dense):
    """A method's matrices, as the publications define them."""
    X, Z, terms, identity = dense.X, dense.Z, [set(term.split(":")) for term in dense.terms], np.eye(dense.n)
    one, residual = np.ones((dense.n, 1)), identity - projector(X, *Z)
    if label.startswith("minque"):
        R = dense.R(np.append(np.full(len(Z), float(label[-1])), 1.0))
        return [R @ pattern @ R for pattern in dense.patterns]
    if label in ("henderson1", "henderson2"):
        rows = []
        for own, incidence in zip(terms, Z, strict=True):
            rows.append(
                projector(incidence)
                - projector(one)
                - sum(r for t, r in zip(terms, rows, strict=False) if t < own)
            )
        if label == "henderson1":
            return [*rows, identity - projector(one) - sum(rows)]
        slopes, free = X[:, 1:], identity - projector(*Z)
        adjust = identity - slopes @ np.linalg.solve(slopes.T @ free @ slopes, slopes.T @ free)
        return [*(adjust.T @ row @ adjust for row in rows), residual]
    if label == "symmetric_differences":
        return [np.diag(same.sum(axis=1)) - same for same in (one @ one.T, *dense.patterns[:-1])]
    if label == "symmetric_products":
        return [same - same.sum() / dense.n**2 for same in dense.patterns]
    rows = []
    for k, own in enumerate(terms):
        given = {
            "henderson3": range(k),
            "fitting_constants": [j for j, t in enumerate(terms) if j != k and len(t) <= len(own)],
        }.get(label, [j for j, t in enumerate(terms) if not t >= own])
        others = [X, *(Z[j] for j in given)]
        if label == "weighted_means":
            cells = indicators(dense.data, ":".join(c for c in "abcf" if c in dense.data))
            means = np.linalg.pinv(cells)
            contrasts = projector(*(means @ b for b in [*others, Z[k]])) - projector(
                *(means @ b for b in others)
            )
            rows.append(projector(means.T @ linalg.orth(contrasts, rcond=1e-8)))
        else:
            rows.append(projector(*others, Z[k]) - projector(*others))
    return [*rows, residual]


DEFINED = [
    case
    for case in EVERY.args[1]
    if not case[0].startswith(("unweighted", "niedokos", "oktaba", "henderson1_"))
]


@pytest.mark.parametrize("sparse", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("label", "shape"), DEFINED)
def test_estimates_and_covariance_equal_the_dense_definition(label, shape, sparse, monkeypatch):
    if sparse:
        monkeypatch.setattr(forms, "DENSE_ROWS", 0)
    method, options, _, how = UNBIASED[label]
    dense = layout(shape, 8, **how)
    fit, matrices = dense.model().fit(method, **options), dense.estimators(definition(label, dense))
    assert_allclose(fit.components, matrices @ dense.y @ dense.y, rtol=1e-7)
    if sparse and len(dense.terms) > 3:
        return
    variances = np.linspace(2, 1, len(matrices))
    V, shifts = dense.V(variances), matrices @ projector(dense.X) @ dense.y
    expected = 2 * np.einsum("iab,jba->ij", matrices @ V, matrices @ V) + 4 * shifts @ V @ shifts.T
    assert_allclose(fit.covariance(at=variances), expected, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("shape", ["nested", "interaction", "covariates", "restricted"])
def test_estimators_at_a_guess(shape):
    dense, rng = layout(shape, 9), np.random.default_rng(1)
    model, y, guess = dense.model(), dense.y, rng.uniform(0.5, 3, len(dense.patterns))
    beta, R, inverse = rng.normal(size=dense.X.shape[1]), dense.R(guess), np.linalg.inv(dense.V(guess))
    v = inverse @ dense.X @ beta
    theta, H = v @ dense.X @ beta, inverse - R - np.outer(v, v) / (1 + v @ dense.X @ beta)
    minque = dense.estimators([R @ P @ R for P in dense.patterns]) @ y @ y
    expected = {
        "C0": guess
        * ((2 * theta + 1) * y @ inverse @ y - (v @ y) ** 2)
        / (theta**2 + (dense.n + 2) * (2 * theta + 1)),
        "C1": guess * (y @ R @ y) / (dense.n - len(beta) + 2),
        "C2": guess * (y @ R @ y) / (dense.n - len(beta) + 2),
        "C3": dense.estimators([R @ P @ R + R @ P @ H + H @ P @ R for P in dense.patterns]) @ y @ y,
        "C4": minque,
    }
    for variant, values in expected.items():
        assert_allclose(
            model.fit("lamotte", variant=variant, prior=guess, beta=beta).components, values, rtol=1e-7
        )
    named = dict(zip(model.components, guess, strict=True))
    assert_allclose(model.fit("minque", prior=named).components, minque, rtol=1e-7)
    # At the true values MINQUE is MIVQUE, with covariance 2 / S.
    assert_allclose(
        model.fit("minque", prior=guess).covariance(at=guess), 2 * np.linalg.inv(dense.traces(R)), rtol=1e-6
    )
    if not dense.restricted:
        levels = [Z.shape[1] for Z in dense.Z] + [dense.n]
        squares = np.array([y @ R @ P @ R @ y for P in dense.patterns])
        assert_allclose(model.fit("minqe", prior=guess).components, guess**2 * squares / levels, rtol=1e-7)
    rescaled = model.fit("lamotte", variant="C2", prior=guess)
    assert_allclose(
        rescaled.standard_errors(at=guess),
        guess * np.sqrt(2 * (dense.n - len(beta))) / (dense.n - len(beta) + 2),
    )


def test_bque_solves_the_one_way_equations():
    data = table("electricity").assign(ratio=lambda frame: frame["ratio"] - 64)
    groups, tau = data.groupby("group")["ratio"], 0.7
    n, means, within = groups.size(), groups.mean(), (groups.var() * (groups.size() - 1)).sum()
    w = n / (1 + n * tau)
    matrix = [[(w**2).sum(), (w**2 / n).sum()], [(w**2 / n).sum(), n.sum() - len(n) + (w**2 / n**2).sum()]]
    expected = np.linalg.solve(matrix, [(w**2 * means**2).sum(), within + (w**2 * means**2 / n).sum()])
    fit = bvc.Model("ratio ~ (1|group)", data).fit("bque", prior=[tau, 1])
    assert_allclose(fit.components, expected)
    assert_allclose(fit.covariance(at=[tau, 1]), 2 * np.linalg.inv(matrix))
    assert_allclose(usual_model("electricity").fit("bque", prior=[tau, 1], mean=64).components, expected)


@pytest.mark.parametrize("name", ["blood_ph", "fusiform_rust", "insecticide_residue"])
def test_iterated_minque_solves_the_reml_equations(name):
    model = usual_model(name)
    assert_allclose(model.fit("minque", iterate=True).components, model.fit("reml").components, rtol=1e-7)


def test_negative_estimates_are_kept_truncated_or_projected_and_say_so():
    model = usual_model("dyestuff2")
    with pytest.warns(bvc.BoundaryWarning, match="negative for batch.*It is kept"):
        kept = model.fit("henderson3")
    assert kept.components["batch"] == pytest.approx((8.33632576 - 14.9458896) / 5)  # Box and Tiao's table
    assert list(kept.summary().loc["variance", "note"]) == ["negative", "", "includes a negative estimate"]
    assert np.isnan(kept.summary().loc[("sd", "batch"), "estimate"])
    truncated = model.fit("henderson3", negative="truncate")
    assert list(truncated.components) == [0, kept.components["residual"]]
    assert truncated.raw_components["batch"] == kept.components["batch"]
    assert truncated.summary().loc[("variance", "total"), "note"] == "uses 0 for a negative estimate"
    projected = model.fit("henderson3", negative="project").components
    assert list(projected) == pytest.approx([0, (25 * 8.33632576 + 576 * 14.9458896) / 601])


@pytest.mark.parametrize(
    ("shape", "method", "reason", "remedy"),
    [
        ("fixed_factor", "henderson1", "biased by fixed effects", "henderson3"),
        ("mixed", "henderson2", "share only the mean", "henderson3"),
        ("covariates", "henderson2", "share only the mean", "henderson3"),
        ("interaction", "unweighted_means", "every cell", "weighted_means"),
        ("covariates", "weighted_means", "covariate", "henderson3"),
        ("mixed", "symmetric_differences", "biased", "henderson3"),
        ("crossed", "niedokos", "one fixed factor", "henderson3"),
        ("mixed", "oktaba", "every cell", "henderson3"),
    ],
)
def test_a_method_that_does_not_apply_names_one_that_does(shape, method, reason, remedy):
    model = layout(shape, 1).model()
    with pytest.raises(bvc.MethodError, match=f"{reason}.*{remedy}"):
        model.fit(method)
    assert np.isfinite(model.fit(remedy).components).all()


@pytest.mark.slow
def test_what_cannot_be_estimated_is_not_a_number():
    formula = "butterfat ~ (1|year) + (1|herd) + (1|sire) + (1|year:herd) + (1|year:sire) + (1|herd:sire)"
    model = bvc.Model.from_cells(formula, table("butterfat_cells"), "n", 150490.0)
    with pytest.warns(bvc.EstimateWarning, match="cannot estimate year, herd, sire, year:sire"):
        fit = model.fit("henderson3")
    assert list(fit.components.dropna().index) == ["year:herd", "herd:sire", "residual"]
    assert fit.summary().loc[("variance", "total"), "note"] == "not estimable"
    assert fit.standard_errors()["residual"] == pytest.approx(fit.components["residual"] * np.sqrt(2 / 40))


@pytest.mark.parametrize(
    "method", ["reml", "henderson3", "minque1", "symmetric_differences", "unweighted_means"]
)
def test_cell_summaries_give_what_the_rows_give(method):
    data = table("worker_efficiency")
    groups = data.groupby(["site", "worker"])["efficiency"]
    cells = pd.DataFrame(
        {"n": groups.size(), "efficiency": groups.mean(), "ss": groups.var() * (groups.size() - 1)}
    )
    rows = usual_model("worker_efficiency")
    summarised = bvc.Model.from_cells(rows.formula, cells.reset_index(), count="n", within_ss="ss")
    assert_allclose(summarised.fit(method).components, rows.fit(method).components, rtol=1e-8)
    pooled = bvc.Model.from_cells(rows.formula, cells.reset_index(), within_ss=cells["ss"].sum())
    with pytest.raises(bvc.MethodError, match="only their total is known"):
        pooled.fit("symmetric_differences")


def test_type3_equals_dropping_sum_coded_columns():
    data = layout("fixed_factor", 4, **FILLED).data
    f, a = (indicators(data, name) for name in "fa")
    f, a, x, one = f[:, 1:] - f[:, :1], a[:, 1:] - a[:, :1], data[["x"]].to_numpy(), np.ones((len(data), 1))
    x = x - x.mean()  # a factor is tested at the covariate's mean
    blocks = {"f": f, "x": x, "f:x": f * x, "a": a, "f:a": np.hstack([f * column[:, None] for column in a.T])}
    found, y = bvc.Model("y ~ f * x + (1|a) + (1|f:a)", data).anova("type3"), data["y"].to_numpy()
    for name, block in blocks.items():
        form = projector(one, *blocks.values()) - projector(
            one, *(b for other, b in blocks.items() if other != name)
        )
        assert found.loc[name, "df"] == block.shape[1]
        assert found.loc[name, "ss"] == pytest.approx(y @ form @ y)


def test_sequential_fixed_rows_follow_the_formula():
    dense = layout("slopes", 3)
    found, y = dense.model().anova(), dense.y
    for name, (start, stop) in {"f": (1, 3), "x": (3, 4), "f:x": (4, 6)}.items():
        form = projector(dense.X[:, :stop]) - projector(dense.X[:, :start])
        assert found.loc[name, "ss"] == pytest.approx(y @ form @ y)
        assert found.loc[name, "ems[a]"] == pytest.approx(np.sum(form * dense.patterns[0]) / (stop - start))


def test_a_child_written_before_its_parent_is_still_estimable():
    data = table("pastes")
    first, second = (
        bvc.Model(f"strength ~ {terms}", data) for terms in ("(1|sample) + (1|batch)", "(1|batch/cask)")
    )
    assert first.components == ("sample", "batch", "residual")
    assert_allclose(first.fit("henderson3").components.iloc[[1, 0, 2]], second.fit("henderson3").components)


def test_one_way_icc_estimators():
    data = table("electricity")
    found = usual_model("electricity").icc_estimates()
    pairs = data.reset_index().merge(data.reset_index(), on="group").query("index_x != index_y")
    assert found.loc[("icc", "pearson"), "estimate"] == pytest.approx(pairs["ratio_x"].corr(pairs["ratio_y"]))
    ml = usual_model("electricity").fit("ml").summary().loc["icc", "group"]
    assert_allclose(found.loc["icc", "ml"], ml[["estimate", "se"]].astype(float))
    # On balanced data the unbiased ratio is a linear function of an F variable, whose variance is known.
    found = usual_model("dyestuff").icc_estimates()
    ratio, error = found.loc["ratio", "unbiased"]
    assert error == pytest.approx((1 + 5 * ratio) / 5 * np.sqrt(2 * (5 + 24 - 2) / (5 * (24 - 4))))
    assert found.loc[("icc", "anova"), "se"] == pytest.approx(found.loc[("icc", "anova_swiger"), "se"])


def test_koch_mean_is_the_row_sum_of_the_estimator_of_its_square():
    dense = layout("crossed", 2)
    sums = [np.ones((dense.n, dense.n)), *dense.patterns]
    weights = np.linalg.inv([[np.sum(a * b) for a in sums] for b in sums])[0]
    vector = np.tensordot(weights, sums, axes=1).sum(axis=0)
    found = dense.model().mean_estimates().loc["koch"]
    assert found["estimate"] == pytest.approx(vector @ dense.y)
    assert found["se"] ** 2 == pytest.approx(vector @ dense.V(dense.model().fit("reml").components) @ vector)
