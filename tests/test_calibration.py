"""Simulation-based calibration (Talts et al. 2018): under the prior, the truth's rank is uniform."""

import numpy as np
import pytest
from dense import layout
from references import PYMC_VERSION
from scipy import stats

import bvc
from bvc._bayes import sampling
from bvc._bayes.exact.direct import DirectRatio
from bvc._bayes.mcmc import blocks
from bvc._bayes.priors.density import Density

SHAPE, SCALE, KEPT = 3.0, 2.0, 19
DESIGNS = ["one_way", "nested", "crossed", "interaction", "restricted", "covariates"]
SAMPLERS = {
    "exact": {"method": "exact", "draws": KEPT},
    "joint": {"method": "gibbs", "collapse": "all", "draws": KEPT, "warmup": 60, "thin": 8},
    "jumps": {"method": "gibbs", "collapse": "all", "draws": KEPT, "warmup": 450, "thin": 6},
    "blocks": {"method": "gibbs", "collapse": "blocks", "draws": KEPT, "warmup": 60, "thin": 8},
    "pymc": {"method": "pymc", "draws": 5 * KEPT, "warmup": 150, "cores": 1, "target_accept": 0.8},
}
SAMPLERS["hierarchical"] = SAMPLERS["pymc"] | {"marginal": False, "draws": 8 * KEPT}


def ranks(shape, sampler, runs, seed=0):
    """For each run, the ranks of the true variances, coefficients and the first effect of each term.

    Under their flat prior the coefficients' errors do not depend on their values, so any values serve.
    """
    dense, rng, found = layout(shape, 1, counts=(1, 2)), np.random.default_rng(seed), []
    roots = [
        np.linalg.pinv(Z) @ pattern @ np.linalg.pinv(Z).T
        for Z, pattern in zip(dense.Z, dense.patterns, strict=False)
    ]
    roots = [vectors * np.sqrt(np.maximum(values, 0)) for values, vectors in map(np.linalg.eigh, roots)]
    for run in range(runs):
        variances = SCALE / rng.gamma(SHAPE, size=len(dense.patterns))
        beta = rng.normal(size=dense.X.shape[1])
        effects = [
            np.sqrt(s) * root @ rng.normal(size=len(root)) for s, root in zip(variances, roots, strict=False)
        ]
        y = dense.X @ beta + sum(Z @ u for Z, u in zip(dense.Z, effects, strict=True))
        y += np.sqrt(variances[-1]) * rng.normal(size=dense.n)
        prior = bvc.priors.InverseGamma(SHAPE, SCALE)
        post = dense.model(y).sample(prior, chains=1, seed=run, effects=True, **SAMPLERS[sampler])
        joint = post._backing.joint
        draws = np.vstack([joint.variances, joint.beta, *(each[0] for each in joint.effects)])
        truth = np.concatenate([variances, beta, [each[0] for each in effects]])
        found.append((draws[:, :: draws.shape[1] // KEPT] < truth[:, None]).sum(axis=1))
    return np.array(found)


def uniformity(found):
    """The least p-value, times the number of tests, of the ranks' location, spread and histogram."""
    centred = np.arange(KEPT + 1) - KEPT / 2
    p_values = [stats.chisquare(np.bincount(column // 4, minlength=5)).pvalue for column in found.T]
    for score in (centred, centred**2):
        z = (score[found].mean(axis=0) - score.mean()) / score.std() * np.sqrt(len(found))
        p_values += list(2 * stats.norm.sf(np.abs(z)))
    return min(p_values) * len(p_values)


@pytest.fixture(autouse=True)
def _no_diagnostics(monkeypatch):
    monkeypatch.setattr(sampling, "mixing_cautions", lambda *_: [])
    monkeypatch.setattr(sampling.conflict, "conflict_cautions", lambda *_: [])


def runs():
    cases = [("one_way", "exact"), ("one_way_covariates", "exact")]
    cases += [(shape, sampler) for sampler in ("joint", "jumps") for shape in DESIGNS]
    cases += [(shape, "blocks") for shape in ("crossed", "interaction", "covariates")]
    for shape, sampler in cases:
        if shape in ("one_way", "covariates"):
            yield pytest.param(shape, sampler, 100)
        yield pytest.param(shape, sampler, 200, marks=pytest.mark.slow)
        yield pytest.param(shape, sampler, 1000, marks=pytest.mark.long)
    # PyMC 6 compiles each data set anew, for ten seconds; PyMC 5 finds most of its code in a cache.
    yield pytest.param(
        "restricted", "pymc", 20, marks=pytest.mark.slow if PYMC_VERSION == 5 else pytest.mark.long
    )


@pytest.mark.parametrize(("shape", "sampler", "count"), list(runs()))
def test_ranks_are_uniform(shape, sampler, count):
    assert uniformity(ranks(shape, sampler, count)) > 0.001


def halve_the_degrees_of_freedom(monkeypatch):
    real = DirectRatio.draw_rest

    def planted(model, *arguments):
        model.prior.df /= 2
        return real(model, *arguments)

    monkeypatch.setattr(DirectRatio, "draw_rest", planted)


def forget_the_jacobian(monkeypatch):
    monkeypatch.setattr(Density, "of_logs", lambda density, _: list(density.summands))


def shrink_the_level_totals(monkeypatch):
    real = blocks.Outside
    monkeypatch.setattr(
        blocks, "Outside", lambda data_totals, **rest: real(data_totals=0.7 * data_totals, **rest)
    )


@pytest.mark.parametrize(
    ("plant", "shape", "sampler"),
    [
        (halve_the_degrees_of_freedom, "one_way", "exact"),
        (forget_the_jacobian, "nested", "joint"),
        (forget_the_jacobian, "nested", "jumps"),
        (shrink_the_level_totals, "crossed", "blocks"),
    ],
)
def test_the_check_fails_when_an_error_is_planted_in_a_conditional(plant, shape, sampler, monkeypatch):
    plant(monkeypatch)
    assert uniformity(ranks(shape, sampler, 100)) < 0.001
