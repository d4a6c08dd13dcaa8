"""Models with a pedigree, a matrix or an overlay. The tests of `dense_structures.SHAPES` cover them too."""

import json
from dataclasses import replace

import dense_priors
import h5py
import numpy as np
import pandas as pd
import pytest
from dense import assert_mean, effective_size
from dense_structures import DenseStructure, layout
from numpy.testing import assert_allclose
from populations import fostered_broods, from_markers, herd, markers, tabular
from scipy import special
from structure_cases import FOLDER
from test_structures_fit import assert_effects

import bvc
from bvc import priors
from bvc._bayes.exact.interpolated import InterpolatedRatio
from bvc._bayes.mcmc import plan
from bvc._bayes.sampling import proper_density
from bvc._cli.main import main
from bvc._likelihood import bases
from bvc._likelihood.normal import NormalLikelihood
from bvc._likelihood.projection import projection_of
from bvc._structures.covariances import inverse
from bvc._structures.covariances.inverse import ByInverse
from bvc._structures.covariances.matrix import ByMatrix

LIM = json.loads((FOLDER / "lim2014.json").read_text())
HERD = herd(np.random.default_rng(0), 4, 60, 5)
RECORDED = HERD[60:200]


def phylogenetic():
    matrix = {"phylo": FOLDER / "lim2014_matrix.csv"}
    return bvc.Model(LIM["formula"], FOLDER / "lim2014.csv", known_variance="vi", related=matrix)


def animal_model(formula="y ~ sex + (1|animal)", data=RECORDED, pedigree=HERD):
    return bvc.Model(formula, data, related={"animal": pedigree})


def test_the_phylogenetic_meta_analysis_is_metafors():
    fit = phylogenetic().fit()
    assert fit.loglik == pytest.approx(LIM["loglik"], abs=1e-6)
    assert fit.components.to_dict() == pytest.approx(LIM["variance"], rel=1e-4)
    assert fit.fixed_effects().iloc[0].to_dict() == pytest.approx(LIM["mean"], rel=1e-4)
    assert fit.random_effects("phylo")["estimate"][list(LIM["blups"])].to_dict() == pytest.approx(
        LIM["blups"], abs=1e-5
    )


def test_its_posterior_is_that_of_importance_sampling():
    post, reference = phylogenetic().sample(seed=1, draws=600), LIM["posterior"]
    for name, quantiles in reference["variance"].items():
        for level, quantile in zip((0.025, 0.5, 0.975), quantiles, strict=True):
            slack = 4.5 * np.sqrt(level * (1 - level) / reference["ess"])
            assert_mean(1.0 * (post.draws("variance", name) < quantile), level, slack, name)


@pytest.mark.parametrize("shape", ["matrix_traits", "phylogeny", "two_kinds", "member_slopes", "genomic"])
@pytest.mark.parametrize("form", [ByMatrix, ByInverse])
def test_both_forms_of_a_matrix_give_the_dense_fit(shape, form, monkeypatch):
    def in_form(groupings, *_):
        return [
            replace(term, among=ByInverse.of(term.among))
            if form is ByInverse and isinstance(term.among, ByMatrix)
            else term
            for term in groupings
        ]

    monkeypatch.setattr("bvc._design.assembly.structured.in_cheapest_forms", in_form)
    monkeypatch.setattr(inverse, "_NEARLY_FULL", 0)
    dense = layout(shape, 4)
    fit = (model := dense.model()).fit()
    assert form in [type(term.among) for term in model._design.terms]
    assert fit.loglik == pytest.approx(dense.loglik(fit.estimates()), abs=1e-7)
    assert_effects(dense, fit)


def test_complete_traits_on_a_matrix_have_diagonal_equations():
    rng, ids = np.random.default_rng(0), [f"L{number}" for number in range(60)]
    data = pd.DataFrame({"row": ids, "n": rng.integers(1, 5, 60), "y1": 0.0, "y2": 0.0})
    arguments = {"related": {"row": from_markers(markers(rng, ids, 100))}, "weights": "n"}
    dense = DenseStructure(data, "1", [("1", "|", "row")], arguments, ("y1", "y2"))
    dense.data = dense.with_response(dense.simulate(dense.random_parameters(rng, (2.0,)), rng))
    fit = (model := dense.model()).fit()
    assert NormalLikelihood(model._design, True).system.analysis.width <= 4
    assert fit.loglik == pytest.approx(dense.loglik(fit.estimates()), abs=1e-7)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_a_genetic_variance_of_zero_is_exact(method):
    dense = layout("animal", 3)
    values, vectors = np.linalg.eigh(dense.patterns["row"])
    fit = dense.model(vectors @ (np.random.default_rng(0).normal(size=dense.n) / values)).fit(method)
    assert fit.components["row"] == 0
    assert fit.random_effects()["reliability"].isna().all()
    values = dense.vector(fit.estimates())
    P = dense.P(values) if method == "reml" else np.linalg.inv(dense.V(values))
    assert_allclose(fit.information(), dense.traces(P) / 2, rtol=1e-4)


@pytest.mark.parametrize("decimals", [5, 16])
def test_ml_on_centred_markers_takes_the_peak_and_not_the_spike(decimals):
    def dense_model(seed, count):
        rng = np.random.default_rng(seed)
        calls = markers(rng, [f"L{number}" for number in range(count)], 500)
        values = (calls - calls.mean()).to_numpy() @ rng.normal(size=500)
        data = pd.DataFrame({"g": calls.index, "y": values / values.std() + rng.normal(size=count)})
        return DenseStructure(
            data, "1", [("1", "|", "g")], {"related": {"g": from_markers(calls).round(decimals)}}
        )

    dense = dense_model(5, 150)
    fit = dense.model().fit("ml")
    assert fit.components["residual"] > 0.5
    assert np.abs(dense.score(fit.components, restricted=False)).max() < 1e-3
    assert "spike" in str(fit.warnings)
    if decimals == 16:
        with pytest.raises(bvc.MethodError, match="has no maximum"):
            dense_model(4, 40).model().fit("ml")


def test_individuals_without_records_get_breeding_values_and_reliabilities():
    model, A = animal_model(), tabular(HERD[["animal", "sire", "dam"]])
    fit = model.fit()
    G, X = A.to_numpy()[:, 60:200], pd.get_dummies(RECORDED["sex"], dtype=float).to_numpy()

    def given(genetic, noise):
        """Each individual's BLUP, and the variance that it explains."""
        inverse = np.linalg.inv(genetic * G[60:200] + noise * np.eye(140))
        P = inverse - inverse @ X @ np.linalg.solve(X.T @ inverse @ X, X.T @ inverse)
        return genetic * G @ P @ RECORDED["y"], genetic**2 * np.diag(G @ P @ G.T)

    table, (blups, explained) = fit.random_effects("animal").loc[A.index.astype(str)], given(*fit.components)
    assert_allclose(table["estimate"], blups, atol=1e-10)
    assert_allclose(table["reliability"], explained / fit.components["animal"] / np.diag(A), atol=1e-10)

    post = model.sample(seed=1)
    drawn, variances = (
        post.random_effects("animal").loc[table.index],
        [post.draws("variance", name)[0, :400] for name in post.components],
    )
    blups, explained = np.array(list(map(given, *variances))).swapaxes(0, 1)
    assert np.all(np.abs(drawn["mean"] - blups.mean(axis=0)) < 4.5 * blups.std(axis=0) / 20 + 0.01)
    expected = (explained.mean(axis=0) - blups.var(axis=0)) / variances[0].mean() / np.diag(A)
    assert_allclose(drawn["reliability"], expected.clip(0), atol=4.5 * np.sqrt(5 / 3333))
    young = post.predict(HERD[200:].drop(columns="y"), seed=1) - post.draws("Intercept")[:, ::3, None]
    assert_mean(young[..., 1], drawn["mean"]["202"], slack=0.03)
    with pytest.raises(bvc.DataError, match="not in its pedigree: 999"):
        post.predict({"animal": [999], "sex": ["F"]})
    assert post.predict({"animal": [999], "sex": ["F"]}, new_levels="animal").shape[-1] == 1


def on_a_grid(dense, log_prior):
    """The variances on a grid, with their posterior weights, and the coefficients' means and variances."""
    name = dense.names[0]
    weights = np.sqrt(dense.data.get(dense.arguments.get("weights"), np.ones(dense.n)))
    values, vectors = np.linalg.eigh(dense.patterns[name] * np.outer(weights, weights))
    X, y = (vectors.T * np.array(weights)) @ dense.X, (vectors.T * np.array(weights)) @ dense.y
    axis = np.log(y.var()) + np.append(np.arange(-30, -7, 1.0), np.arange(-7, 6, 0.2))
    grid, widths = np.exp(np.array(np.meshgrid(axis, axis)).reshape(2, -1).T), np.gradient(axis)
    precisions = 1 / (grid[:, :1] * values.clip(0) + grid[:, 1:])
    information, scores = np.einsum("gi,ia,ib->gab", precisions, X, X), precisions * y @ X
    beta = np.linalg.solve(information, scores[..., None])[..., 0]
    squares = (precisions * (y - beta @ X.T) ** 2).sum(axis=1)
    heights = (np.log(precisions).sum(axis=1) - np.linalg.slogdet(information)[1] - squares) / 2
    near = heights > heights.max() - 22
    heights[near] += [log_prior(dense, dict(zip(dense.names, row, strict=True))) for row in grid[near]]
    heights = np.where(near, heights + np.log(grid.prod(axis=1) * np.outer(widths, widths).ravel()), -np.inf)
    return grid, special.softmax(heights), beta, np.linalg.inv(information).diagonal(axis1=1, axis2=2)


def one_term(kind):
    if kind in ("animal", "genomic"):
        return layout(kind, 1, levels=(5, 5), counts=(1, 2))
    dense = layout("permanent" if kind == "repeated" else "diallel", 1, levels=(5, 5), counts=(1, 2))
    return DenseStructure(dense.data, "1 + x", dense.terms[:1], dense.arguments)


@pytest.mark.parametrize("kind", ["animal", "genomic", "repeated", "overlay"])
def test_both_samplers_agree_with_numerical_integration(kind):
    dense = one_term(kind)
    grid, weights, means, spreads = on_a_grid(dense, dense_priors.neutral)
    for method in ("auto", "gibbs"):
        post = dense.model().sample(method=method, seed=1)
        assert post.sampler.startswith(method.replace("auto", "exact"))
        for name, values in zip(dense.names, grid.T, strict=True):
            draws = post.draws("variance", name)
            for cut in np.quantile(draws, [0.1, 0.5, 0.9]):
                assert_mean(draws / (draws + cut), weights @ (values / (values + cut)), 2e-3, name)
        for name, mean, spread in zip(dense.coefficients, means.T, spreads.T, strict=True):
            draws = post.draws(f"coef({name})")
            for cut in np.quantile(draws, [0.05, 0.5, 0.9]):
                assert_mean(
                    1.0 * (draws < cut), weights @ special.ndtr((cut - mean) / np.sqrt(spread)), 2e-3, name
                )


@pytest.mark.parametrize("heritability", [0.01, 0.4, 0.999])
@pytest.mark.parametrize("size", [30, 1500])
def test_the_interpolated_density_is_the_factored_one(size, heritability):
    data = herd(np.random.default_rng(1), 4, size, 5, heritability)
    design = animal_model(data=data, pedigree=data)._design
    ratio = InterpolatedRatio(design, proper_density(design, None)[0])
    places = np.linspace(-15, 15, 3001)
    places = places[(heights := ratio.log_posterior(places)) > heights.max() - 12]
    places = np.random.default_rng(0).uniform(places.min(), places.max(), 25)
    points = [projection_of(design, np.array([np.exp(x), 1.0])) for x in places]
    parts = [(point.log_determinant, point.solve(design.y[:, None]).products[0, 0]) for point in points]
    assert (
        np.ptp(ratio.log_posterior(places) - ratio.prior.log_posterior(places, *np.transpose(parts))) < 1e-3
    )
    assert len(ratio.nodes) < 90


def test_without_information_the_heritability_keeps_its_prior_past_the_splines():
    ids = list("abcdef")
    K = pd.DataFrame(np.eye(6) + 1e-5 * np.eye(6)[::-1], ids, ids)
    model = bvc.Model("y ~ (1|g)", {"g": ids, "y": [1.0, 3, 2, 7, 4, 4.5]}, related={"g": K})
    assert_mean(1.0 * (model.sample(seed=1).draws("share", "g") < 0.1), 2 / np.pi * np.arcsin(0.1**0.5))
    post = model.sample(priors.DirichletShares(0.1), seed=1)
    is_past = post.draws("ratio", "g") > np.exp(20)
    assert_mean(1.0 * is_past, special.betainc(0.1, 0.1, np.exp(-20)))
    # With V proportional to I, the mean has the t law of one sample.
    scores = (post.draws("Intercept")[is_past] - 21.5 / 6) / np.sqrt(np.var([1, 3, 2, 7, 4, 4.5], ddof=1) / 6)
    assert_mean(special.stdtr(5, -np.abs(scores))[None], 0.25)


def test_a_prior_that_one_record_each_makes_improper_is_refused():
    flat_in_the_log = priors.ByComponent({"residual": priors.Hill(0, 0)})
    with pytest.raises(bvc.PriorError, match=r"improper .* residual is near zero"):
        animal_model().sample(flat_in_the_log)
    twice = pd.concat([RECORDED, RECORDED.assign(y=RECORDED["y"].to_numpy()[::-1])])
    assert animal_model(data=twice).sample(flat_in_the_log, draws=50).sampler == "exact"


def test_the_scale_and_the_order_of_a_matrix_change_no_share():
    dense = layout("phylogeny", 2)
    K = dense.arguments["related"]["a"]
    other = bvc.Model(dense.formula, dense.data, known_variance="v", related={"a": 1e4 * K.iloc[::-1]})
    assert_allclose(other.fit().estimates()["share"], dense.model().fit().estimates()["share"], atol=1e-6)
    for prior in (None, priors.HalfT()):
        first, second = (each.sample(prior, seed=1).draws("share", "a") for each in (other, dense.model()))
        assert_mean(first, second.mean(), 4.5 * second.std() / np.sqrt(effective_size(second)))


def test_a_maternal_term_shares_the_pedigree():
    data, pedigree = RECORDED.astype({"animal": str, "dam": str}), HERD[["animal", "sire", "dam"]].astype(str)
    pedigree = pedigree.set_axis(["id", "sire", "dam"], axis=1)
    terms = [("1", "|", "animal"), ("1", "|", "dam")]
    dense = DenseStructure(data, "1", terms, {"related": {"animal": pedigree, "dam": pedigree}})
    dense.data = dense.with_response(dense.simulate([1, 2, 1], np.random.default_rng(0)))
    model = dense.model()
    assert "animal and dam, independently of each other" in repr(model)
    assert_effects(dense, model.fit())
    assert model.fit().loglik == pytest.approx(
        dense.maximise(np.random.default_rng(0), starts=2)[0], abs=1e-5
    )


def test_tests_of_related_terms():
    dense = layout("permanent", 4)
    model, simpler = dense.model(), bvc.Model("y ~ g + (1|copy)", dense.data)
    rise = 2 * (model.fit().loglik - simpler.fit().loglik)
    assert_allclose([model.test("a").statistic, model.test_against(simpler).statistic], rise, atol=1e-6)
    alone = bvc.Model("y ~ g + (1|a)", dense.data, **dense.arguments)
    assert model.test_against(alone).df == (1,)
    with pytest.raises(bvc.MethodError, match="not a special case"):
        alone.test_against(bvc.Model("y ~ (1|a)", dense.data))


def test_simulated_responses_have_the_relationships():
    dense = layout("member_slopes", 2)
    model, root = dense.model(), np.linalg.cholesky(dense.V(dense.truth))
    scores = np.linalg.solve(
        root, np.array([model.simulate(dense.truth, seed=seed) for seed in range(150)]).T
    )
    assert_mean((scores**2).mean(axis=0)[None], 1.0)


DIALLEL = pd.DataFrame([(a, b) for a in range(1, 7) for b in range(1, a + 1)], columns=["p1", "p2"])
DIALLEL["y"] = np.random.default_rng(0).normal(size=21) + DIALLEL["p1"] % 3 + DIALLEL["p2"] % 3


def test_mm_is_overlay_on_another_scale_and_labels_match_across_columns():
    added = bvc.Model("y ~ (1|overlay(p1, p2))", DIALLEL).fit()
    averaged = bvc.Model("y ~ (1|mm(p2,p1))", DIALLEL.astype({"p1": str, "p2": float})).fit()
    assert averaged.components.iloc[0] == pytest.approx(4 * added.components["overlay(p1,p2)"])
    assert_allclose(averaged.estimates()["share"], added.estimates()["share"])
    assert list(added.random_effects("overlay(p2, p1)").index) == list("123456")


def test_an_overlay_within_another_factor_and_from_cells():
    rng = np.random.default_rng(1)
    data = pd.concat([DIALLEL.assign(env=env) for env in "xxyyzz"], ignore_index=True)
    dense = DenseStructure(data, "1", [("1", "|", "overlay(p1,p2)"), ("1", "|", "overlay(p1,p2):env")])
    dense.data = dense.with_response(dense.simulate([1, 1, 1], rng))
    assert_effects(dense, fit := dense.model().fit())
    cells = dense.data.groupby(["p1", "p2", "env"])["y"].agg(y="mean", n="size", ss="var").reset_index()
    assert_allclose(
        bvc.Model.from_cells(dense.formula, cells, "n", "ss").fit().estimates(), fit.estimates(), rtol=1e-6
    )
    for collapse in ("all", "blocks"):
        post = dense.model().sample(seed=1, collapse=collapse, draws=500)
        assert post.summary().loc[("variance", "residual"), "estimate"] == pytest.approx(
            fit.components["residual"], rel=0.05
        )


def test_the_last_self_of_a_half_diallel_is_no_summary_row(tmp_path):
    data = DIALLEL.assign(y=DIALLEL["y"].round(1) * 5 + 90).replace({"p1": {6: "K2"}, "p2": {6: "K2"}})
    data[["p1", "p2"]] = data[["p1", "p2"]].map(lambda code: code if code == "K2" else "MHGBK"[code - 1])
    data.loc[20, "y"] = round(data["y"][:20].mean(), 1)
    data.to_csv(tmp_path / "diallel.csv", index=False)
    assert bvc.Model("y ~ (1|overlay(p1,p2))", tmp_path / "diallel.csv").n_rows == 21


BIRDS, BIRD_PEDIGREE = fostered_broods(np.random.default_rng(0), 20, 120, 20)


@pytest.mark.parametrize(
    ("formula", "data", "relations", "error", "message"),
    [
        ("y ~ (1|animal)", RECORDED, {"animal": HERD[:198]}, bvc.DataError, "not in its pedigree: 199, 200"),
        ("y ~ (1|dam)", HERD, {"dam": HERD}, bvc.DataError, "pedigree: 0. If such a label means unknown"),
        ("y ~ (1|animal)", HERD[:60], {"animal": HERD}, bvc.DataError, r"no relatives among the 60 .*\(1, 2"),
        (
            "tarsus ~ (1|animal)",
            BIRDS.assign(animal=BIRDS["animal"].str.lower()),
            {"animal": BIRD_PEDIGREE},
            bvc.DataError,
            "It has 'C0'",
        ),
        (
            "tarsus ~ (1|animal) + (1|dam)",
            BIRDS.assign(dam=BIRD_PEDIGREE["dam"]),
            {"animal": BIRD_PEDIGREE},
            bvc.DataError,
            "cannot tell apart animal, dam, residual",
        ),
        ("y ~ (1|animal)", RECORDED, {"anmal": HERD}, bvc.FormulaError, "Did you mean 'animal'"),
        ("y ~ (1|animal)", RECORDED, HERD, bvc.BvcError, "takes a mapping"),
        ("y ~ (1|animal) + (1|animal)", RECORDED, {"animal": HERD}, bvc.FormulaError, "copy of the column"),
        (
            "y ~ (1|p1)",
            DIALLEL,
            {"p1": pd.DataFrame(1.0, range(1, 7), range(1, 7))},
            bvc.DataError,
            "absorbed",
        ),
        ("y ~ (1|overlay(p1))", DIALLEL, {}, bvc.FormulaError, "two different columns"),
        ("y ~ (1|mm(p1, p2, weights=w))", DIALLEL, {}, bvc.FormulaError, "only the names of columns"),
        ("y ~ overlay(p1, p2)", DIALLEL, {}, bvc.FormulaError, "after the bar"),
        ("y ~ (1|mm(p1,p2)) + (1|overlay(p1,p2))", DIALLEL, {}, bvc.DataError, "cannot tell apart"),
    ],
)
def test_bad_declarations_name_their_cause(formula, data, relations, error, message):
    with pytest.raises(error, match=message):
        bvc.Model(formula, data, related=relations)


def test_what_does_not_apply_names_what_does(monkeypatch):
    import dask.dataframe as dd

    model = animal_model("y ~ (1|animal) + (1|dam)")
    refused = [
        (lambda: model.sample("reference"), "Use Neutral"),
        (lambda: model.sample(collapse="blocks"), "collapse='all'"),
        (lambda: model.sample(method="exact"), "one random term"),
        (model.anova, "related levels. Use reml"),
        (lambda: animal_model(data=dd.from_pandas(RECORDED, npartitions=2)), "compute"),
        (model.sample, "the exact sampler has no such limit"),
        (lambda: layout("two_kinds", 1).model().fit(), "the limit is 100"),
    ]
    monkeypatch.setattr(plan, "_WIDEST_WITHOUT_BLOCKS", 1)
    monkeypatch.setattr(bases, "MOST_DENSE_ENTRIES", 100)
    for job, message in refused:
        with pytest.raises(bvc.MethodError, match=message):
            job()


def test_a_saved_posterior_keeps_its_breeding_values(tmp_path):
    HERD.to_csv(tmp_path / "pedigree.csv", index=False)
    post = animal_model(pedigree=tmp_path / "pedigree.csv").sample(draws=100, seed=1)
    post.save(tmp_path / "post.nc")
    loaded = bvc.load(tmp_path / "post.nc")
    assert loaded.random_effects().equals(post.random_effects())
    assert loaded.summary().equals(post.summary())
    assert "pedigree of 240 individuals" in repr(loaded)
    with pytest.raises(bvc.BvcError, match=r"pedigree\.csv"):
        post.save(tmp_path / "pedigree.csv")


def test_the_kept_file_with_related_levels_opens():
    """The expected values come from the file's own ArviZ group, read without bvc. F is 1/4 for e."""
    path = FOLDER.parent / "format2_related.nc"
    post = bvc.load(path)
    with h5py.File(path) as file:
        variance, effects = (file["posterior"][name][:] for name in ("variance", "u_overlay0x28p10x2Cp20x29"))
    assert_allclose(post.draws("variance", "total"), variance @ [(2 * 10 + 4 * 5) / 15, 1])
    reliability = 1 - effects[..., -1].var(ddof=1) / (1.25 * variance[..., 0].mean())
    assert post.random_effects().loc[("overlay(p1,p2)", "e"), "reliability"] == pytest.approx(reliability)


def test_the_commands_take_pedigrees_and_markers(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    BIRDS.to_csv("birds.csv", index=False)
    with pd.ExcelWriter("book.xlsx") as book:
        BIRDS.to_excel(book, sheet_name="Birds", index=False)
        BIRD_PEDIGREE.to_excel(book, sheet_name="Pedigree", index=False)
    BIRD_PEDIGREE.to_csv("pedigree.csv", index=False)
    calls = markers(np.random.default_rng(0), BIRDS["animal"], 150)
    calls.to_csv("snps.csv")
    formula = "tarsus ~ sex + (1|animal) + (1|fosternest)"

    def run(command, *flags):
        assert main([command, "birds.csv", formula, "--json", *flags]) == 0
        return json.loads(capsys.readouterr().out)

    def loglik(known):
        return pytest.approx(bvc.Model(formula, BIRDS, related={"animal": known}).fit().loglik)

    related, short = ["--related", "animal=pedigree.csv"], ["--draws", "200", "--seed", "1"]
    found = run("fit", *related, *short, "--effects", "values.csv")
    assert found["reml_loglik"] == loglik(BIRD_PEDIGREE)
    assert found["model"]["terms"][0]["related"] == {
        "kind": "pedigree",
        "levels": 160,
        "file": "pedigree.csv",
    }
    assert pd.read_csv("values.csv")["reliability"].between(0, 1).sum() == 180
    assert run("fit", "--markers", "animal=snps.csv", "--method", "reml")["loglik"] == loglik(
        from_markers(calls)
    )
    in_book = ["--related", "animal=book.xlsx", "--related-read", "sheet=Pedigree", "--method", "reml"]
    assert run("fit", *in_book)["loglik"] == loglik(BIRD_PEDIGREE)
    assert run("test", *related, "--against", "tarsus ~ sex + (1|fosternest)")["statistic"] == pytest.approx(
        run("test", *related, "--component", "animal")["statistic"]
    )
    assert "minque1" in str(run("compare", *related, *short)["table"])
    assert len(run("sensitivity", *related, *short)["priors"]) > 2
    run("report", *related, *short)
    assert "a pedigree of 160 individuals" in (tmp_path / "report.html").read_text()
    assert main(["fit", "birds.csv", formula, *related, "--csv", "pedigree.csv"]) == 2
    assert (tmp_path / "pedigree.csv").read_text() == BIRD_PEDIGREE.to_csv(index=False)
