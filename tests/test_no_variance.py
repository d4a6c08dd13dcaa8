"""Models with no variance to estimate: the fixed-effect meta-analysis, and a Poisson regression."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bvc

# Rubin (1981), Estimation in parallel randomized experiments.
SCHOOLS = pd.DataFrame(
    {"school": list("ABCDEFGH"), "y": [28, 8, -3, 7, -1, 1, 18, 12], "se": [15, 10, 16, 11, 9, 11, 10, 18]}
)


def pooled(formula="y ~ 1"):
    return bvc.Model(formula, SCHOOLS, known_variance="I(se^2)")


@pytest.mark.parametrize("method", ["auto", "gibbs"])
@pytest.mark.parametrize("prior_sd", [np.inf, 0.5])
def test_the_coefficients_are_those_of_weighted_least_squares(method, prior_sd):
    columns, weights = np.column_stack([np.ones(8), SCHOOLS["se"]]), SCHOOLS["se"].to_numpy() ** -2.0
    covariance = np.linalg.inv(columns.T * weights @ columns + np.diag([0, prior_sd**-2]))
    mean = covariance @ (columns.T * weights @ SCHOOLS["y"] + [0, prior_sd**-2])
    stated = {"se": bvc.priors.Normal(1, prior_sd)} if np.isfinite(prior_sd) else None
    table = pooled("y ~ se").sample(fixed_prior=stated, method=method, seed=1).fixed_effects()
    sds = np.sqrt(covariance.diagonal())
    assert (np.abs(table["mean"] - mean) < 0.04 * sds).all()
    assert table["sd"].to_numpy() == pytest.approx(sds, rel=0.03)


def test_each_school_is_predicted_by_the_weighted_mean_of_the_others():
    y, weights = SCHOOLS["y"], SCHOOLS["se"] ** -2.0
    of_others = weights.sum() - weights
    means = (weights @ y - weights * y) / of_others
    post = pooled().sample(seed=1)
    expected = stats.norm.logpdf(y, means, np.sqrt(1 / weights + 1 / of_others))
    assert post.loo().pareto_k.max() == 0
    assert "most without E" in str(influence := post.influence(SCHOOLS["school"]))
    assert influence.estimates["estimate"].xs("Intercept", level=2).to_numpy() == pytest.approx(
        means, abs=0.2
    )
    score = post.loo()
    assert (score.elpd if "elpd" in dir(score) else score.elpd_loo) == pytest.approx(expected.sum())


@pytest.mark.parametrize("declare", [pooled, lambda: bvc.Model("se ~ 1", SCHOOLS, family="poisson")])
def test_what_needs_a_variance_says_so(declare, tmp_path):
    post = declare().sample(seed=1)
    for plot in bvc.plots.densities, bvc.plots.traces:
        with pytest.raises(bvc.MethodError, match="no variance to plot"):
            plot(post)
    assert len(bvc.plots.densities(post, "coef(Intercept)")) == 1
    with pytest.raises(bvc.BvcError, match="no variance to report on"):
        bvc.report(declare(), tmp_path / "report.html")
