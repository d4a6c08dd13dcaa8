"""Results ignore row order and labels, follow the units, and keep their digits."""

from fractions import Fraction
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from dense import layout
from numpy.testing import assert_allclose, assert_array_equal
from references import table, usual_model
from threadpoolctl import threadpool_limits

import bvc

SHAPES = ["one_way", "three_stages", "covariates", "fixed_factor", "restricted"]


def results(model):
    """Variances from each kind of method."""
    post = model.sample(seed=1, draws=200)
    fits = [model.fit(method).components for method in ("reml", "ml", "henderson3", "minque1")]
    limits = model.interval("variance", "total", "profile")
    return np.concatenate([*fits, [limits.lower, limits.upper], post.draws("variance", "total").ravel()])


@pytest.mark.parametrize("shape", SHAPES)
def test_row_order_and_labels(shape):
    dense = layout(shape, 1)
    expected, rng = results(dense.model()), np.random.default_rng(0)
    data = dense.data.sample(frac=1, random_state=1)
    for name in set(data) & set("abc"):
        labels = data[name].unique()
        data[name] = data[name].map(dict(zip(labels, rng.permutation(len(labels)) * 1.5, strict=True)))
    assert_allclose(results(bvc.Model(dense.formula, data, restricted=dense.restricted)), expected, rtol=1e-6)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("factor", "shift"), [(1e-8, 0), (1e8, 0), (1, 1e9)])
def test_units(shape, factor, shift):
    dense = layout(shape, 2)
    y = np.round(dense.y * 2**20) / 2**20  # so that adding 1e9 is exact
    plain, changed = dense.model(y), dense.model(y * factor + shift)
    assert_allclose(results(changed), results(plain) * factor**2, rtol=1e-6)
    expected = plain.fit().fixed_effects() * factor
    expected.loc["Intercept", "estimate"] += shift
    assert_allclose(changed.fit().fixed_effects(), expected, rtol=1e-7)


@pytest.mark.parametrize(
    "prior", ["hill", "half-t", "half-normal", "exponential", "inverse-gamma", "dirichlet"]
)
def test_default_scales_follow_the_units(prior):
    dense = layout("nested", 3)
    plain, small = (
        dense.model(dense.y * f).sample(prior, seed=1, draws=200).draws("sd", "a") for f in (1, 1e-8)
    )
    assert_allclose(small, plain * 1e-8, rtol=1e-6)


def test_covariates_in_awkward_units():
    dense = layout("covariates", 4)
    dense.data["x"] = np.round(dense.data["x"] * 2**16) / 2**16
    expected = dense.model().fit()
    found = bvc.Model(
        dense.formula, dense.data.assign(x=dense.data["x"] + 1e9, w=dense.data["w"] * 1e-12)
    ).fit()
    assert_allclose(found.components, expected.components, rtol=1e-8)
    assert_allclose(
        found.fixed_effects().iloc[1:], expected.fixed_effects().iloc[1:] * np.array([[1], [1e12]]), rtol=1e-8
    )


@pytest.mark.parametrize("name", ["SiRstv", "AtmWtAg", *(f"SmLs0{number}" for number in range(1, 10))])
def test_nist_sets_keep_every_digit_of_their_input(name):
    """The reference is exact rational arithmetic on the float64 values, itself checked against NIST's."""
    lines = (
        (Path(scipy.stats.__file__).parent / "tests/data/nist_anova" / f"{name}.dat").read_text().splitlines()
    )
    data = pd.DataFrame([map(float, line.split()) for line in lines[60:] if line.strip()], columns=["g", "y"])
    groups = [[Fraction(value) for value in values] for _, values in data.groupby("g")["y"]]
    explained = sum(sum(group) ** 2 / len(group) for group in groups)
    between = explained - sum(map(sum, groups)) ** 2 / len(data)
    within = sum(value**2 for group in groups for value in group) - explained
    certified = [float(line.split()[3]) for line in lines if line.startswith(("Between", "Within"))]
    assert_allclose([float(between), float(within)], certified, rtol=1e-3)

    model = bvc.Model("y ~ (1|g)", data)
    assert_allclose(model.anova()["ss"], [float(between), float(within)], rtol=1e-13)
    error = within / (len(data) - len(groups))
    expected = [float((between / (len(groups) - 1) - error) / len(groups[0])), float(error)]
    assert_allclose(model.fit("henderson3").components, expected, rtol=1e-12)
    assert_allclose(model.fit("reml").components, expected, rtol=1e-10)


@pytest.mark.parametrize("name", ["blood_ph", "InstEval"])
def test_the_same_seed_gives_the_same_draws_whatever_the_threads(name):
    runs = []
    for threads in (1, 2, 4):
        with threadpool_limits(threads):
            runs.append(usual_model(name).sample(seed=7, draws=50, warmup=60, threads=threads))
    for other in runs[1:]:
        for variable in ("variance", "beta"):
            assert_array_equal(other.idata.posterior[variable], runs[0].idata.posterior[variable])
    first = runs[0].draws("sd", "total")
    assert not np.array_equal(first[0], first[1])


def test_a_run_without_a_seed_reports_the_one_that_repeats_it():
    model = bvc.Model("ph ~ (1|dam/sire)", table("blood_ph"))
    first, second = model.sample(draws=50), model.sample(draws=50)
    assert first.seed != second.seed
    assert_array_equal(model.sample(draws=50, seed=first.seed).draws("sd", "dam"), first.draws("sd", "dam"))
