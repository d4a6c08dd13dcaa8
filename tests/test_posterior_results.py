"""What a posterior offers: summaries, functions, predictions and files."""

import os
import shutil

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dense import assert_mean, layout
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from references import FOLDER, table, usual_model
from scipy import signal

import bvc
from bvc._bayes.draws import records as draws_module
from bvc._bayes.results import arviz_bridge
from bvc._bayes.results.mixing import _clearly_mixed, mixing_cautions
from bvc._support.display import ERRORS, POINTS


@pytest.fixture(scope="module")
def post():
    return usual_model("blood_ph").sample(
        seed=1, draws=1000, effects=True, predictive=True, log_likelihood=True
    )


def test_the_summary_is_arvizs(post):
    summary, posterior = post.summary(level=0.9), post.idata.posterior
    assert summary.index.names == ["quantity", "component"]
    assert list(summary) == [*POINTS, "mean", "sd", "ess_bulk", "ess_tail", "r_hat", *ERRORS]
    theirs = az.summary(post.idata, var_names=["variance"], round_to="none")
    # ArviZ 1 would take the tails at its own default interval.
    tails = az.ess(post.idata, var_names=["variance"], method="tail", prob=(0.05, 0.95))
    theirs["ess_tail"] = tails["variance"].to_numpy()
    for column in ("mean", "ess_bulk", "ess_tail", "r_hat"):
        assert_allclose(summary.loc["variance", column].iloc[:3], theirs[column].astype(float), rtol=1e-6)
    assert_allclose(
        summary.loc["icc"].iloc[:, :3].T, posterior["icc"].quantile([0.5, 0.05, 0.95], ["chain", "draw"])
    )
    shortest = post.summary(level=0.9, hdi=True)
    assert ((shortest["upper"] - shortest["lower"]) <= (summary["upper"] - summary["lower"]) * 1.001).all()
    assert shortest.loc[("variance", "dam:sire"), "lower"] < summary.loc[("variance", "dam:sire"), "lower"]


def test_the_container_has_the_documented_names(post):
    posterior = post.idata.posterior
    dims = {name: values.dims[2] for name, values in posterior.data_vars.items()}
    assert dims == {
        **{"variance": "component", "share": "component", "ratio": "term", "icc": "term", "beta": "coef"},
        **{"u_dam": "dam_level", "u_dam:sire": "dam:sire_level"},
    }
    dam, sire, residual = np.moveaxis(posterior["variance"].to_numpy(), 2, 0)
    assert_allclose(posterior["icc"].sel(term="dam:sire"), (dam + sire) / (dam + sire + residual))
    assert_allclose(posterior["ratio"].sel(term="dam"), dam / residual)
    assert_array_equal(post.idata.observed_data["y"], table("blood_ph")["ph"])
    assert "u_dam" not in usual_model("blood_ph").sample(draws=10).idata.posterior


def test_restricted_quantities_are_entries_of_the_covariance_matrix():
    dense = layout("restricted_nested", 1, keep=1.0, counts=(2, 2))
    post = dense.model().sample(seed=1, draws=10)
    V, data = dense.V(post.idata.posterior["variance"][0, 0].to_numpy()), dense.data
    assert post.draws("variance", "total")[0, 0] == pytest.approx(V[0, 0])
    for term in dense.terms:
        same = (data[list("acf")] == data.loc[0, list("acf")]).iloc[1:]
        other = same.index[(same == [name in term for name in "acf"]).all(axis=1)][0]
        assert post.draws("icc", term)[0, 0] == pytest.approx(V[0, other] / V[0, 0])
    assert_allclose(post.idata.posterior["share"].sum("component"), 1)


def test_functions_and_probabilities(post):
    heritability = 4 * post.draws("variance", "dam:sire") / post.draws("variance", "total")
    found = post.derive({"h2": lambda v: 4 * v["dam:sire"] / v["total"], "text": "4 * `dam:sire` / total"})
    assert_allclose(found.iloc[:, :3], [np.quantile(heritability, [0.5, 0.025, 0.975])] * 2)
    assert "mean" not in found
    assert post.derive("100 * sqrt(total) / Intercept")["estimate"].item() == pytest.approx(0.82, abs=0.02)
    assert post.probability("share", "dam:sire", above=0.1) == np.mean(heritability > 0.4)
    assert post.probability(lambda v: v["dam"] > v["dam:sire"]) == post.probability(
        "dam - `dam:sire`", above=0
    )
    for call, message in [
        (lambda: post.derive(lambda v: v["sire"]), "Did you mean 'dam:sire'"),
        (lambda: post.derive(lambda v: v["dam"].mean()), "one number for each draw"),
        (lambda: post.derive("log(dam - 0.001)"), "undefined"),
        (lambda: post.probability("share", "dam"), "above= or below="),
        (lambda: post.probability("share", above=0.3), "Name the component"),
        (lambda: post.summary(level=95), "between 0 and 1"),
        (lambda: post.random_effects("residual"), "Unknown random term"),
    ]:
        with pytest.raises(bvc.BvcError, match=message):
            call()


def test_short_chains_warn_and_exact_draws_do_not():
    with pytest.warns(bvc.ConvergenceWarning, match="effective sample size") as caught:
        short = usual_model("blood_ph").sample(seed=1, draws=20, warmup=0)
    assert any("R-hat is above 1.01" in str(each.message) for each in caught)
    assert len(short.warnings) == 2
    assert not usual_model("dyestuff").sample(seed=1, draws=20).warnings


def test_long_chains_are_judged_as_strictly_as_short_ones():
    noise = np.random.default_rng(0).normal(size=(4, 10_000, 1))
    assert not mixing_cautions(noise, ["x"])
    (apart,) = [
        c
        for c in mixing_cautions(noise + np.array([0, 0, 0, 0.4])[:, None, None], ["x"])
        if "R-hat" in str(c)
    ]
    assert "for x" in str(apart)
    sticky = np.repeat(noise[:, :50], 200, axis=1)  # 200 distinct values in all
    assert any("effective sample size" in str(caution) for caution in mixing_cautions(sticky, ["x"]))


def test_the_quick_screen_passes_no_chains_that_arviz_faults():
    rng, verdicts = np.random.default_rng(1), []
    for _ in range(150):
        draws, memory = rng.choice([1000, 2500]), rng.choice([0.0, 0.3, 0.6, 0.8, 0.9])
        values = signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=(4, draws)))
        fault, size = rng.integers(4), rng.uniform()
        if fault == 1:
            values[0] += 0.5 * size
        elif fault == 2:
            values[0] *= 1 + size
        elif fault == 3:  # a chain that sticks in a tail
            values[0, 100 : 100 + int(150 * size)] = 3.0
        found = arviz_bridge.diagnostics(values[..., None])
        is_faulted = found["r_hat"][0] > 1.01 or min(found["ess_bulk"][0], found["ess_tail"][0]) < 400
        verdicts.append((is_faulted, _clearly_mixed(values[..., None])))
    assert (True, True) not in verdicts
    assert verdicts.count((True, False)) > 30
    assert verdicts.count((False, True)) > 15


@pytest.mark.parametrize("name", ["dyestuff", "penicillin"])
def test_effects_are_summarised_when_too_many_to_keep(name, monkeypatch):
    expected = usual_model(name).sample(seed=1).random_effects()
    monkeypatch.setattr(draws_module, "_MOST_NUMBERS", 100)
    found = usual_model(name).sample(seed=1).random_effects()
    assert (expected.attrs["interval"], found.attrs["interval"]) == ("quantiles", "normal approximation")
    assert (np.abs(found["mean"] - expected["mean"]) < 4.5 * expected["sd"] / np.sqrt(350)).all()


def test_log_likelihood_and_loo(post):
    """test_leaving_out.py holds its values to their definition."""
    theirs, ours = (
        each.elpd if hasattr(each, "elpd") else each.elpd_loo for each in (az.loo(post.idata), post.loo())
    )
    assert theirs == pytest.approx(ours, abs=0.3)


def test_arviz_draws_a_predictive_plot(post):
    if hasattr(az, "plot_ppc_dist"):
        assert "predictive_dist" in az.plot_ppc_dist(post.idata, num_samples=5).viz
    else:
        assert len(az.plot_ppc(post.idata, num_pp_samples=5).lines) >= 7


def test_predictions_for_old_and_new_levels(post):
    rows = pd.DataFrame({"dam": ["3", "3", "new", "new"], "sire": [1, 99, 1, 2]})
    found, posterior = post.predict(rows, seed=1), post.idata.posterior
    dam, sire, residual = np.moveaxis(posterior["variance"].to_numpy(), 2, 0)
    mean, old_dam = posterior["beta"][..., 0].to_numpy(), posterior["u_dam"].sel(dam_level="3").to_numpy()
    old_sire = posterior["u_dam:sire"].sel({"dam:sire_level": "3:1"}).to_numpy()
    for deviation, variance in [
        (found[..., 0] - mean - old_dam - old_sire, residual),
        (
            post.idata.posterior_predictive["y"][..., 0].to_numpy()
            - mean
            - posterior["u_dam"][..., 0].to_numpy()
            - posterior["u_dam:sire"][..., 0].to_numpy(),
            residual,
        ),
        (found[..., 1] - mean - old_dam, sire + residual),
        (found[..., 2] - mean, dam + sire + residual),
        (found[..., 2] - found[..., 3], 2 * (sire + residual)),
        (post.predict(new_levels="dam", seed=2)[..., 0] - mean, dam + sire + residual),
    ]:
        assert_mean(deviation / np.sqrt(variance), 0)
        assert_mean(deviation**2 / variance, 1)


def test_restricted_predictions_sum_to_zero_over_filled_and_empty_cells():
    dense = layout("restricted", 1, variances=[1, 9, 0.01])
    post = dense.model().sample(seed=1, draws=500, effects=True)
    posterior, partial = post.idata.posterior, dense.data.groupby("a")["f"].nunique().idxmin()
    assert dense.data.query("a == @partial")["f"].nunique() < 3
    main, _, residual = np.moveaxis(posterior["variance"].to_numpy(), 2, 0)
    centre = posterior["beta"].to_numpy() @ [1, 1 / 3, 1 / 3]
    for level, known, variance in [
        (partial, posterior["u_a"].sel(a_level=partial).to_numpy(), 0),
        ("new", 0, main),
    ]:
        average = post.predict({"a": [level] * 3, "f": ["L0", "L1", "L2"]}, seed=1).mean(axis=2)
        assert_mean((average - centre - known) ** 2 / (variance + residual / 3), 1)
    with pytest.raises(bvc.DataError, match="no level 'L9'"):
        post.predict({"a": ["L0"], "f": ["L9"]})


def test_new_rows_use_the_models_own_scaling():
    data = layout("slopes", 1).data
    post = bvc.Model("y ~ f * poly(x, 2) + scale(w) + (1|a)", data).sample(seed=1, draws=1000)
    difference = post.predict(data.iloc[:3], seed=1) - post.predict(seed=2)[..., :3]
    for column in np.moveaxis(difference, 2, 0):
        assert_mean(column, 0)


def assert_same_posterior(loaded, original):
    for call in (
        lambda p: p.summary(0.8),
        lambda p: p.fixed_effects(),
        lambda p: p.random_effects(level=0.7),
    ):
        assert_frame_equal(call(loaded), call(original))
    assert repr(loaded) == repr(original)
    assert [(type(w), str(w)) for w in loaded.warnings] == [(type(w), str(w)) for w in original.warnings]


def test_saving_keeps_everything_and_arviz_opens_it(post, tmp_path):
    path = tmp_path / "ph.nc"
    post.save(path)
    loaded = bvc.load(path)
    assert_same_posterior(loaded, post)
    assert type(loaded.idata) is type(post.idata)
    for group in ("posterior", "observed_data", "log_likelihood", "posterior_predictive"):
        xr.testing.assert_equal(loaded.idata[group], post.idata[group])
    loaded.save(path)
    assert_array_equal(az.from_netcdf(path).posterior["variance"], post.idata.posterior["variance"])
    assert [each.name for each in tmp_path.iterdir()] == ["ph.nc"]
    with pytest.raises(bvc.MethodError, match="seed=1"):
        loaded.predict()


@pytest.mark.parametrize("effects", [False, True])
@pytest.mark.parametrize("formula", ["y ~ (1|`a/b µ`) + (1|chain)", "y ~ 0 + (1|`a/b µ`)"])
def test_awkward_names_survive_a_file(tmp_path, formula, effects):
    data = layout("crossed", 1).data.rename(columns={"a": "a/b µ", "b": "chain"})
    data.loc[0, "y"], data["a/b µ"] = np.nan, data["a/b µ"] + " 日本/\n"
    original = bvc.Model(formula, data).sample(seed=1, draws=30, effects=effects)
    original.save(tmp_path / "a.nc")
    assert_same_posterior(bvc.load(tmp_path / "a.nc"), original)


@pytest.mark.parametrize("name", ["format1_arviz0.nc", "format1_arviz1.nc"])
def test_version_1_files_stay_readable(name):
    loaded, raw = bvc.load(FOLDER / name), h5py.File(FOLDER / name)["posterior/variance"][:]
    assert (loaded.formula, loaded.prior, loaded.seed) == ("ph ~ 1 + (1|dam/sire)", "Neutral()", 1)
    assert_allclose(loaded.summary().loc["variance", "estimate"].iloc[:3], np.median(raw, axis=(0, 1)))
    assert loaded.random_effects().shape == (52, 8)
    assert isinstance(loaded.warnings[0], bvc.ConvergenceWarning)
    assert "dam:sire: 37 levels" in repr(loaded)


def test_bad_files_get_a_clear_message(post, tmp_path):
    good, bad = tmp_path / "good.nc", tmp_path / "bad.nc"
    usual_model("dyestuff").sample(seed=1).save(good)
    whole = good.read_bytes()
    with h5py.File(good) as file:
        inside = file["posterior/variance"].id.get_chunk_info(0).byte_offset + 40
    flipped = whole[:inside] + bytes([whole[inside] ^ 1]) + whole[inside + 1 :]
    for content, message in [
        (whole[:-2000], "truncated"),
        (whole[:5], "truncated"),
        (flipped, "damaged"),
        (b"a,b\n1,2\n", "not a netCDF"),
    ]:
        bad.write_bytes(content)
        with pytest.raises(bvc.DataError, match=message):
            bvc.load(bad)
    shutil.copy(good, bad)
    with h5py.File(bad, "r+") as file:
        file.attrs["bvc_format_version"] = 4
    with pytest.raises(bvc.DataError, match="version 4, from a newer bvc"):
        bvc.load(bad)
    with pytest.raises(bvc.DataError, match="Cannot open"):
        bvc.load(tmp_path / "absent.nc")
    with pytest.raises(bvc.BvcError, match="does not exist"):
        post.save(tmp_path / "absent" / "a.nc")


def test_a_failed_save_leaves_the_old_file(post, tmp_path, monkeypatch):
    def fail_halfway(_):
        raise OSError(28, "No space left on device")

    post.save(tmp_path / "a.nc")
    old = (tmp_path / "a.nc").read_bytes()
    monkeypatch.setattr(os, "fsync", fail_halfway)
    with pytest.raises(bvc.BvcError, match="No space left"):
        post.save(tmp_path / "a.nc")
    assert [each.read_bytes() for each in tmp_path.iterdir()] == [old]
