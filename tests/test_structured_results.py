"""What a posterior with slopes, residual groups or traits answers, and how it is saved."""

import functools
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from dense import assert_mean
from dense_structures import layout
from numpy.testing import assert_allclose
from scipy import stats

import bvc

KEPT = Path(__file__).parent / "reference"
SHAPES = [
    "slope",
    "factor_slopes",
    "slope_weights_by",
    "known_slope",
    "two_traits_slope",
    "two_traits_weights",
    "pedigree_slope",
    "matrix_traits",
    "member_slopes",
]


@functools.cache
def sampled(shape):
    dense = layout(shape, 2)
    return dense, dense.model().sample(draws=250, seed=1, effects=True, predictive=True, log_likelihood=True)


def parameters_of(dense, post):
    """By name, (chains, draws)."""
    return {
        name: post.draws("covariance" if "," in name.rpartition("|")[0] else "variance", name)
        for name in dense.names
    }


def means_of(dense, post):
    """X beta + Z u for each draw, (chains, draws, observed values)."""
    found = post.idata["posterior"]
    means = found["beta"].sel(coef=dense.coefficients).to_numpy() @ dense.X.T
    effects = [values for name, values in found.data_vars.items() if name.startswith("u_")]
    for (Z, levels), own in zip(dense.Z.values(), effects, strict=True):
        means += own.sel({own.dims[2]: levels}).to_numpy() @ Z.T
    return means


def residual_part(dense, values):
    return dense.V({name: value * name.endswith("residual") for name, value in values.items()})


@pytest.mark.parametrize("shape", SHAPES)
def test_the_pointwise_log_likelihood_is_each_rows_density_given_the_others(shape):
    dense, post = sampled(shape)
    P = dense.P({name: draws[1, 7] for name, draws in parameters_of(dense, post).items()})
    expected = []
    for values in (np.flatnonzero(dense.row == row) for row in range(len(dense.data))):
        covariance = np.linalg.inv(P[np.ix_(values, values)])
        expected.append(stats.multivariate_normal.logpdf(covariance @ P[values] @ dense.y, cov=covariance))
    assert_allclose(post.idata["log_likelihood"]["y"][1, 7], expected, atol=1e-4)


@pytest.mark.parametrize("is_new", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_predictions_have_the_models_covariance(shape, is_new):
    dense, post = sampled(shape)
    predicted = post.predict(dense.data, dense.terms[0][2] if is_new else (), seed=1)
    predicted = predicted.reshape(*predicted.shape[:3], -1)[..., dense.row, dense.trait]
    beta = post.idata["posterior"]["beta"].sel(coef=dense.coefficients).to_numpy()
    errors = predicted - (beta @ dense.X.T if is_new else means_of(dense, post))
    draws, squares = parameters_of(dense, post), []
    for at in range(0, 250, 5):
        values = {name: own[0, at] for name, own in draws.items()}
        V = dense.V(values) if is_new else residual_part(dense, values)
        squares.append(errors[0, at] @ np.linalg.solve(V, errors[0, at]))
    assert 1e-5 < stats.chi2(dense.n * len(squares)).cdf(sum(squares)) < 1 - 1e-5


@pytest.mark.parametrize("shape", SHAPES)
def test_idata_summary_and_derive_agree_on_the_correlations(shape):
    dense, post = sampled(shape)
    found, summary, draws = post.idata["posterior"], post.summary(), parameters_of(dense, post)
    block = dense.blocks[0]
    pair = block[0, 1]
    expected = draws[pair] / np.sqrt(draws[block[0, 0]] * draws[block[1, 1]])
    assert_allclose(found["correlation"].sel(pair=pair), expected)
    assert_allclose(post.draws(f"correlation(`{pair}`)"), expected)
    assert_allclose(post.draws(lambda v: v[f"covariance({pair})"]), found["covariance"].sel(pair=pair))
    assert summary.loc[("correlation", pair), "estimate"] == pytest.approx(np.median(expected))
    assert post.probability("correlation", pair, above=0.2) == np.mean(expected > 0.2)
    with pytest.raises(bvc.BvcError, match="is a pair"):
        post.derive(f"`{pair}`")


def test_quantities_at_a_stated_row():
    dense, post = sampled("slope_weights_by")
    s, at = parameters_of(dense, post), {"x": 3.0, "g": "L1", "n": 2}
    between, noise = s["a"] + 6 * s["Intercept,x|a"] + 9 * s["x|a"], s["g[L1]|residual"] / 2
    assert_allclose(post.draws("icc", "a", at=at), between / (between + noise))
    assert_allclose(post.derive("sqrt(total)", at=at)["estimate"], np.median(np.sqrt(between + noise)))
    assert post.summary(at=at).loc[("ratio", "a"), "estimate"] == pytest.approx(np.median(between / noise))
    assert post.probability("variance", "total", below=4, at=at) == np.mean(between + noise < 4)
    with pytest.raises(bvc.BvcError, match="no variance depends on 'z'"):
        post.summary(at={"z": 1})


def test_each_trait_has_its_own_mean_total_and_effects():
    dense, post = sampled("two_traits_slope")
    beta, own = post.idata["posterior"]["beta"].sel(coef=dense.coefficients).to_numpy(), dense.trait == 1
    assert_allclose(post.draws("`y2|mean`"), beta @ dense.X[own].mean(axis=0))
    draws = parameters_of(dense, post)
    total = sum(draws[name] * pattern.diagonal()[own].mean() for name, pattern in dense.patterns.items())
    assert_allclose(post.draws("`y2|total`"), total)
    assert list(post.random_effects("a").index.unique("term")) == list(dense.Z)
    assert post.random_effects("y2:x|a").equals(post.random_effects().loc["y2:x|a"])
    assert post.idata["posterior_predictive"]["y"].dims[2:] == post.idata["observed_data"]["y"].dims
    assert post.power_scaling().isna().all()  # the default prior has no scale


def test_an_offset_is_the_same_as_subtracting_it(tmp_path):
    data = bvc.datasets.load("dyestuff").assign(z=np.arange(30.0) * 10)
    post = bvc.Model("yield ~ offset(z) + (1|batch)", data).sample(seed=1)
    less = bvc.Model("y ~ (1|batch)", data.assign(y=data["yield"] - data["z"])).sample(seed=1)
    assert_allclose(post.draws("icc", "batch"), less.draws("icc", "batch"))
    assert_allclose(post.draws("mean"), less.draws("mean") + 145)
    assert_mean((post.predict(seed=1) - less.predict(seed=2))[..., -1], 290)
    post.save(tmp_path / "offset.nc")
    with pytest.raises(bvc.MethodError, match="mean needs the model"):
        bvc.load(tmp_path / "offset.nc").draws("mean")


def format_of(path):
    with h5py.File(path) as file:
        return int(np.squeeze(file.attrs["bvc_format_version"]))


@pytest.mark.parametrize("effects", [False, True])
@pytest.mark.parametrize(
    ("formula", "arguments", "at"),
    [
        ("y1 ~ x + (poly(x, 2)|a)", {"weights": "n", "residual_by": "g"}, {"x": 1.5, "g": "L0", "n": 3}),
        ("y1 ~ (0 + g||a)", {"known_variance": "v"}, {"g": "L1", "v": 0.5}),
        ("cbind(y1, y2) ~ (scale(x)|a)", {}, {"x": 0}),
        ("cbind(y1, y2) ~ x", {}, None),
    ],
)
def test_a_saved_posterior_answers_the_same(formula, arguments, at, effects, tmp_path):
    post = bvc.Model(formula, layout("two_traits", 1).data, **arguments).sample(
        draws=100, seed=1, effects=effects
    )
    post.save(tmp_path / "first.nc")
    bvc.load(tmp_path / "first.nc").save(tmp_path / "second.nc")
    loaded = bvc.load(tmp_path / "second.nc")
    assert format_of(tmp_path / "second.nc") == 3
    for ask in (lambda p: p.summary(), lambda p: p.summary(at=at), lambda p: p.fixed_effects()):
        pd.testing.assert_frame_equal(ask(loaded), ask(post), rtol=1e-12)
    if "|" in formula:
        pd.testing.assert_frame_equal(loaded.random_effects(), post.random_effects())
    else:
        assert post.predict().shape == (4, 100, len(layout("two_traits", 1).data), 2)
        with pytest.raises(bvc.MethodError, match="no random term"):
            loaded.random_effects()
    assert repr(loaded) == repr(post)
    assert loaded.idata["posterior"].equals(post.idata["posterior"])


@pytest.mark.parametrize("version", [0, 1])
def test_the_kept_files_of_format_2_open(version):
    """The expected values come from the file's own ArviZ group, read without bvc."""
    path = KEPT / f"format2_arviz{version}.nc"
    post, pair = bvc.load(path), "Intercept,days|subject"
    with h5py.File(path) as file:
        variance, covariance, slopes = (
            file["posterior"][name][:] for name in ("variance", "covariance", "u_days0x7Csubject")
        )
    assert format_of(path) == 2
    assert post.components == ("subject", "days|subject", "half[early]|residual", "half[late]|residual")
    assert_allclose(post.draws("covariance", pair), covariance[..., 0])
    total = variance[..., 0] + 14 * covariance[..., 0] + 49 * variance[..., 1] + variance[..., 3]
    assert_allclose(post.draws("variance", "total", at={"days": 7, "half": "late"}), total)
    assert_allclose(post.random_effects("days|subject")["mean"], slopes.mean(axis=(0, 1)))
    assert list(post.fixed_effects().index) == ["Intercept", "days"]
    assert "LKJ(eta=2)" in post.prior
    assert any(isinstance(each, bvc.ConvergenceWarning) for each in post.warnings)
