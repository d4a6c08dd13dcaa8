"""The Monte Carlo errors of limits, and the digits that are printed, against runs with other seeds."""

import subprocess
import sys
from decimal import Decimal

import numpy as np
import pytest
from references import usual_model
from scipy import signal

import bvc
from bvc._bayes.results.summaries import quantile_columns
from bvc._support.display import ERRORS, POINTS, known_digits


@pytest.fixture(scope="module", params=["dyestuff", "pastes"])
def runs(request):
    model = usual_model(request.param)
    return [model.sample(seed=seed) for seed in range(24)]


def assert_calibrated(values, errors, bounds):
    ratios = np.std(values, axis=0, ddof=1) / np.sqrt(np.mean(np.square(errors), axis=0))
    assert bounds[0] < ratios.min() and ratios.max() < bounds[1], ratios


@pytest.mark.parametrize("ask", [lambda post: post.derive("sqrt(batch)"), lambda post: post.fixed_effects()])
def test_the_errors_are_the_spread_between_seeds(runs, ask):
    tables = [ask(post) for post in runs]
    assert_calibrated([each[POINTS] for each in tables], [each[ERRORS] for each in tables], (0.5, 1.7))


@pytest.mark.parametrize(("hdi", "bounds"), [(False, (0.75, 1.25)), (True, (0.6, 1.4))])
@pytest.mark.parametrize("memory", [0.0, 0.9])
def test_the_errors_allow_for_autocorrelation(hdi, bounds, memory):
    noise = np.random.default_rng(1).normal(size=(4, 1200, 150))
    values = signal.lfilter([1.0], [1.0, -memory], noise, axis=1)[:, 200:]
    columns = quantile_columns(values, 0.9, hdi)
    points, errors = (np.transpose([columns[name] for name in names]) for names in (POINTS, ERRORS))
    assert_calibrated(points, errors, bounds)


def test_a_new_seed_seldom_changes_a_printed_figure(runs):
    rows, changes = runs[0].summary().index, []
    tables = [np.array([np.quantile(post.draws(*row), [0.5, 0.025, 0.975]) for row in rows]) for post in runs]
    for post, table, other in zip(runs, tables, tables[1:], strict=False):
        words = [word for word in repr(post).split("97.5%")[1].split() if word[-1].isdigit()]
        for word, value, again in zip(words, table.flat, other.flat, strict=True):
            places = -(Decimal(word) if "." in word else Decimal(word).normalize()).as_tuple().exponent
            assert float(word) == round(value, places) != value
            changes.append(round(again, places) != float(word))
    assert 0.03 < np.mean(changes) < 0.2  # a smaller share would mean that known digits are lost


def test_every_table_of_limits_has_its_errors():
    post = bvc.Model("strength ~ cask + (1|batch)", bvc.datasets.load("pastes")).sample(seed=1, draws=200)
    for table in (
        post.summary(),
        post.random_effects(),
        post.means("cask"),
        post.contrasts("cask", hdi=True),
    ):
        assert (table[ERRORS] > 0).all(axis=None)
    assert (post.derive(lambda v: 0 * v["batch"] + 2)[ERRORS] == 0).all(axis=None)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1527.43, 0.15, "1527"),
        (1527.43, 0.4, "1530"),
        (0.41726, 0.0015, "0.42"),
        (0.99961, 0.0015, "1.00"),
        (14_420.0, 400, "14000"),
        (10_420.0, 400, "10000"),
        (-0.003, 0.015, "0.0"),
        (1_000_000.12345, 0.00015, "1000000.123"),
        (3.14159e-9, 1.5e-11, "3.1e-09"),
        (9.97e12, 1.5e10, "1.00e+13"),
        (2.5, 0.0, "2.500"),
        (np.nan, np.nan, "-"),
    ],
)
def test_known_digits(value, error, text):
    assert known_digits(value, error) == text


def test_printing_does_not_load_arviz():
    code = (
        "import sys, bvc; repr(bvc.Model('yield ~ (1|batch)', bvc.datasets.load('dyestuff')).sample());"
        "assert not [name for name in sys.modules if name.startswith(('arviz', 'xarray'))]"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
