"""What users do with a binomial or Poisson posterior: scales, predictions, files, studies and commands."""

import functools
import json
import re
import shlex

import h5py
import numpy as np
import pandas as pd
import pytest
from dense import assert_mean
from dense_families import CASES, ERRORS, FOLDER, LINKS, case_model, correlation_on_the_data, layout
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import bvc
from bvc._cli.main import main

HERDS = pd.read_csv(FOLDER / "cbpp.csv")
CBPP = f"{FOLDER / 'cbpp.csv'} '{CASES['cbpp']['formula']}' --family binomial"


@functools.cache
def herds():
    return case_model("cbpp").sample(seed=1, draws=1000, effects=True, predictive=True, log_likelihood=True)


def fixed_part(post):
    beta = post.idata["posterior"]["beta"].to_numpy()
    return beta @ np.column_stack([np.ones(56), pd.get_dummies(HERDS["period"]).iloc[:, 1:]]).T


def test_each_draw_has_both_iccs_and_every_table_names_its_scale():
    post = herds()
    variance = post.draws("variance", "herd")
    assert_allclose(post.draws("share", "residual"), np.pi**2 / 3 / (variance + np.pi**2 / 3))
    on_data = post.draws("icc", "herd", scale="response")
    for draw in ((0, 0), (2, 500), np.unravel_index(variance.argmax(), variance.shape)):
        expected = correlation_on_the_data("logit", fixed_part(post)[draw], variance[draw], 0)
        assert on_data[draw] == pytest.approx(expected, rel=1e-4)
    assert post.probability("icc", "herd", above=0.1, scale="response") == (on_data > 0.1).mean()
    assert post.summary(scale="response").loc[("icc", "herd"), "estimate"] == np.median(on_data)
    assert "response scale" in repr(post.summary(scale="response"))
    for table in (post.summary(), post.fixed_effects(), post.random_effects(), post.derive("herd")):
        assert table.attrs["scale"] == "latent" and "latent scale" in repr(table)
    assert "latent scale" in repr(post) and "response scale" in post._repr_html_()
    with pytest.raises(bvc.BvcError, match="Did you mean 'response'"):
        post.summary(scale="responses")


@pytest.mark.parametrize("link", LINKS)
def test_with_many_rows_and_a_slope_the_icc_on_the_data_stays_close(link):
    dense = layout("slope", link, levels=30, rows=900)
    dense.data["x"] += np.random.default_rng(0).normal(0, 0.05, 900)
    post, x = dense.model().sample(seed=1, draws=200), dense.data["x"].to_numpy()
    names = ("g", "covariance(`Intercept,x|g`)", "`x|g`", "Intercept", "x")
    for draw in ((0, 0), (3, 150)):
        first, covariance, second, *beta = (post.draws(name)[draw] for name in names)
        fixed, own = dense.X @ beta + dense.data["o"], first + 2 * x * covariance + x**2 * second
        expected = correlation_on_the_data(link, fixed, own, 0)
        assert post.draws("icc", "g", scale="response")[draw] == pytest.approx(expected, abs=3e-3)
        residual = np.log1p(1 / np.exp(fixed + own / 2).mean()) if link == "log" else ERRORS[link].var()
        assert post.draws("variance", "total")[draw] == pytest.approx(own.mean() + residual)


@pytest.mark.parametrize(("link", "sd"), [("logit", 6.0), ("logit", 12.0), ("probit", 6.0)])
def test_the_icc_on_the_data_holds_for_a_large_variance(link, sd):
    from bvc._quantities.scales import response_values

    data = {"g": np.arange(40) // 4, "h": np.arange(40) % 4, "y": np.arange(40) % 3 > 0}
    design = bvc.Model("y ~ (1|g) + (1|h)", data, family="binomial", link=link)._design
    found = response_values(design, np.array([[0.7 * sd**2, 0.3 * sd**2, 1]]), np.array([[-2.0]]))[0, 3]
    assert found == pytest.approx(correlation_on_the_data(link, [-2.0], 0.7 * sd**2, 0.3 * sd**2), abs=1e-4)


def test_the_pointwise_groups_are_the_binomial_law_at_each_draw():
    post, groups = herds(), herds().idata
    effects = groups["posterior"]["u_herd"].sel(herd_level=HERDS["herd"].astype(str).tolist()).to_numpy()
    eta, size = fixed_part(post) + effects, HERDS["size"].to_numpy()
    assert groups["log_likelihood"]["y"].shape == eta.shape  # test_leaving_out.py has its values
    assert_array_equal(groups["observed_data"]["y"], HERDS["incidence"])
    assert_array_equal(groups["constant_data"]["trials"], size)
    replicates = groups["posterior_predictive"]["y"].to_numpy()
    assert (replicates <= size).all() and (replicates == replicates.round()).all()
    assert_mean((replicates - size * special.expit(eta)).sum(axis=-1), 0)


def test_new_rows_take_their_trials_and_a_new_level_its_prior():
    post = herds()
    found = post.predict(pd.DataFrame({"herd": ["new"], "period": ["p1"], "size": [1000]}), seed=1)[..., 0]
    z, weights = special.roots_hermitenorm(40)
    means = special.expit(post.draws("Intercept")[..., None] + post.draws("sd", "herd")[..., None] * z)
    assert_mean(found / 1000 - means @ weights / weights.sum(), 0)
    with pytest.raises(bvc.DataError, match=r"need their trials.*size"):
        post.predict(pd.DataFrame({"herd": [1], "period": ["p1"]}))


def test_counts_are_simulated_and_predicted_with_their_exposure():
    data = pd.DataFrame(
        {"g": np.arange(6000) // 2, "days": np.resize([1, 4], 6000), "y": np.arange(6000) % 5}
    )
    model = bvc.Model("y ~ offset(log(days)) + (1|g)", data, family="poisson")
    y = model.simulate({"g": 0.5}, {"Intercept": 1.0}, seed=1).to_numpy().reshape(-1, 2)
    assert_mean(y[None, :, 1], 4 * np.exp(1.25))
    assert_mean(y[None].prod(axis=-1), 4 * np.exp(3))
    post = bvc.Model(model.formula, data.assign(y=y.ravel())[:60], family="poisson").sample(seed=1, draws=500)
    short, long = np.moveaxis(post.predict({"g": [0, 0], "days": [1, 50]}, seed=1), -1, 0)
    assert_mean(long - 50 * short, 0)
    simulated = case_model("cbpp").simulate(case_model("cbpp").fit("ml").estimates(), seed=1)
    assert simulated.name == "incidence" and (simulated <= HERDS["size"]).all()


@pytest.mark.parametrize("link", ["probit", "log"])
def test_a_saved_posterior_keeps_both_scales(link, tmp_path):
    post = layout("slope", link).model().sample(seed=1, draws=100)
    post.save(tmp_path / "post.nc")
    loaded = bvc.load(tmp_path / "post.nc")
    for options in ({}, {"scale": "response"}, {"at": {"x": 1}}):
        pd.testing.assert_frame_equal(loaded.summary(**options), post.summary(**options))
    assert repr(loaded) == repr(post)
    with pytest.raises(bvc.MethodError, match="needs the model"):
        loaded.summary(scale="response", at={"x": 1})


def test_the_kept_file_opens():
    """The expected values come from the file's own ArviZ group, read without bvc."""
    path = FOLDER.parent / "format2_binomial.nc"
    post = bvc.load(path)
    with h5py.File(path) as file:
        variance = file["posterior"]["variance"][..., 0]
    assert_allclose(post.draws("icc", "herd"), variance / (variance + np.pi**2 / 3))
    expected = correlation_on_the_data("logit", fixed_part(post)[1, 2], variance[1, 2], 0)
    assert post.draws("icc", "herd", scale="response")[1, 2] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("scale", ["latent", "response"])
def test_the_studies_work_on_either_scale(scale):
    model = case_model("cbpp")
    compared = bvc.compare(model, posterior=herds(), scale=scale)
    expected = model.interval("icc", "herd", scale=scale)
    assert_allclose(
        compared.table.loc["icc", "herd", "reml"][:3].tolist(),
        [expected.estimate, expected.lower, expected.upper],
    )
    assert compared.table.loc[("icc", "herd", "posterior"), "estimate"] == np.median(
        herds().draws("icc", "herd", scale=scale)
    )
    assert list(compared.fits) == ["reml", "ml"] and "henderson3" in compared.skipped
    by_prior = bvc.sensitivity(model, seed=1, draws=1500, scale=scale)
    assert len(by_prior.posteriors) == 7 and by_prior.verdicts.loc[("icc", "herd"), "verdict"] == "robust"
    for result in (compared, by_prior):
        assert (
            f"{scale} scale" in repr(result) and f"{scale} scale" in result.plot(ax=Figure())[0].get_xlabel()
        )


def test_the_plots_show_proportions_and_name_the_scale():
    model, post = case_model("cbpp"), herds()
    assert "response scale" in bvc.plots.shares(post, ax=Figure(), scale="response").get_xlabel()
    assert "latent scale" in bvc.plots.densities(post, ax=Figure())[0].get_xlabel()
    chart = bvc.plots.variability(model, ax=Figure())
    assert chart.get_ylabel() == "Proportion of incidence"
    assert_allclose(
        np.sort(chart.collections[0].get_offsets()[:, 1]), np.sort(HERDS["incidence"] / HERDS["size"])
    )
    fit = model.fit("ml")
    line = bvc.plots.lines(fit, levels=[1], ax=Figure())[0].get_lines()[1].get_ydata()
    assert_allclose(line, (fit.residuals()["fitted"] / HERDS["size"])[HERDS["herd"] == 1])
    scores = (
        bvc.plots.residuals(case_model("grouseticks").fit("ml"), ax=Figure())[1].collections[0].get_offsets()
    )
    assert np.corrcoef(scores.T)[0, 1] > 0.98


@pytest.mark.parametrize(("shape", "link"), [("slope", "logit"), ("crossed", "log"), ("pedigree", "probit")])
def test_the_report_speaks_of_the_family(shape, link, tmp_path):
    page = bvc.report(layout(shape, link).model(), tmp_path / "report.html", seed=1, draws=300).read_text()
    text = re.sub(r"<[^>]*>", " ", page)
    assert "on the latent scale" in text and "Response ICC" in text and "Quantile residuals" in text
    assert ("expected count" if link == "log" else "chance of a success") in text
    assert "Analysis of variance" not in text and "Single values" not in text and "CV, %" not in text


def test_the_commands_take_a_family(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(command):
        assert main([*shlex.split(command), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    peer = CASES["cbpp"]
    found = run(f"fit {CBPP} --seed 1 --draws 300 --csv out.csv --save out.nc --quadrature 1")
    assert found["ml_loglik"] == pytest.approx(peer["laplace"]["loglik"], abs=1e-3)
    assert run(f"fit {CBPP} --method ml --quadrature 25")["loglik"] == pytest.approx(peer["agq25"]["loglik"])
    assert (found["model"]["family"], found["model"]["link"], found["scale"]) == (
        "binomial",
        "logit",
        "latent",
    )
    on_data = bvc.load("out.nc").summary(scale="response")["estimate"].tolist()
    assert [row["estimate"] for row in found["response_summary"]] == on_data
    assert pd.read_csv("out.csv").query("scale == 'response'")["estimate"].tolist() == pytest.approx(on_data)
    found = run(f"fit {CBPP} --method ml --scale response --at period=p2 --link probit")
    assert found["scale"] == "response" and {row["quantity"] for row in found["summary"]} == {"share", "icc"}
    simpler = "'cbind(incidence, size - incidence) ~ period'"
    assert run(f"test {CBPP} --against {simpler}")["p"] == pytest.approx(
        run(f"test {CBPP} --component herd")["p"]
    )
    assert run(f"compare {CBPP} --draws 300 --scale response")["scale"] == "response"
    assert main(shlex.split(f"fit {CBPP} --draws 300")) == 0
    assert re.search("latent scale.*REML.*response scale", capsys.readouterr().out, re.DOTALL)
    assert main(["fit", "dyestuff", "--quadrature", "5"]) == 2
    assert "binomial or Poisson" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "link"), [("slope", "log"), ("pedigree", "probit"), ("overlay", "logit")])
def test_the_pymc_model_has_the_rows_law_and_the_same_posterior(shape, link):
    import pymc as pm

    dense = layout(shape, link, rows=40)
    model = dense.model()
    with model.to_pymc():
        assert (pm.sample_prior_predictive(5, random_seed=1, var_names=["icc"]).prior["icc"] >= 0).all()
        theirs = pm.sample(
            1000, chains=2, cores=1, random_seed=1, target_accept=0.95, nuts_sampler="pymc", progressbar=False
        )
    ours = model.sample(seed=1)
    for quantity, name in (("icc", ours.summary().loc["icc"].index[0]), ("variance", model.components[0])):
        own = np.tanh(ours.draws(quantity, name))
        assert_mean(
            np.tanh(theirs.posterior[quantity].to_numpy()[..., 0]), own.mean(), slack=4.5 * own.std() / 50
        )
