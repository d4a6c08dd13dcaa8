"""Simulation-based calibration of structured models. `test_calibration` has the method."""

import numpy as np
import pytest
from dense_structures import layout
from scipy import stats
from test_calibration import SAMPLERS, _no_diagnostics, uniformity  # noqa: F401

from bvc import priors
from bvc._bayes.mcmc import blocks
from bvc._bayes.priors.density import Density
from bvc._relations.ancestry import Ancestry

SHAPE, SCALE, ETA = 3.0, 2.0, 1.5


def from_the_prior(block, is_wishart, rng):
    """A covariance matrix with inverse gamma variances. A Wishart's correlations have the LKJ law."""
    order = len(block)
    if is_wishart:
        return np.atleast_2d(stats.invwishart(2 * SHAPE + order - 1, 2 * SCALE * np.eye(order)).rvs(1, rng))
    G = np.atleast_2d(stats.wishart(2 * ETA + order - 1, np.eye(order)).rvs(1, rng))
    sds = np.sqrt(SCALE / rng.gamma(SHAPE, size=order) / G.diagonal())
    return G * np.outer(sds, sds)


def ranks(shape, sampler, runs, is_wishart=False):
    """For each run, the ranks of the true variances, correlations, coefficients and first effects."""
    dense, rng, found = layout(shape, 1, levels=(6, 6), counts=(1, 2)), np.random.default_rng(0), []
    hill, has_pairs = priors.Hill(2 * SHAPE, 2 * SCALE), any(len(block) > 1 for block in dense.blocks)
    prior = priors.ByComponent({}, priors.InverseGamma(SHAPE, SCALE), priors.LKJ(ETA) if has_pairs else None)
    prior = priors.ByComponent({"residual": hill}, hill) if is_wishart else prior
    for run in range(runs):
        values, truth, effects = {}, {}, {}
        for block in dense.blocks:
            G, names = from_the_prior(block, is_wishart, rng), block.diagonal()
            values |= dict(zip(block.ravel(), G.ravel(), strict=True))
            truth |= {("variance", name): values[name] for name in names}
            for i, j in zip(*np.triu_indices(len(G), 1), strict=True):
                truth["correlation", block[i, j]] = G[i, j] / np.sqrt(G[i, i] * G[j, j])
            if names[0] in dense.Z:
                normals = rng.normal(size=(len(G), len(dense.Z[names[0]][1])))
                sizes, vectors = np.linalg.eigh(dense.K[names[0]])
                normals = normals @ (vectors * np.sqrt(sizes.clip(0))).T
                effects |= dict(zip(names, np.linalg.cholesky(G) @ normals, strict=True))
        beta = rng.normal(size=dense.X.shape[1])
        R = dense.V({name: value * name.endswith("residual") for name, value in values.items()})
        y = dense.X @ beta + np.linalg.cholesky(R) @ rng.normal(size=dense.n)
        y += sum(dense.Z[name][0] @ own for name, own in effects.items())
        post = dense.model(y).sample(prior, chains=1, seed=run, effects=True, **SAMPLERS[sampler])

        pairs = [(post.draws(*key), value) for key, value in truth.items()]
        pairs += [
            (post.draws(f"`{name}`"), value) for name, value in zip(dense.coefficients, beta, strict=True)
        ]
        drawn, first = post._backing.effects.draws, 0
        for name, labels in post._backing.levels.items():
            pairs.append((drawn[..., first], effects[name][dense.Z[name][1].index(labels[0])]))
            first += len(labels)
        found.append([(draws < value).sum() for draws, value in pairs])
    return np.array(found)


def runs():
    cases = [(shape, "jumps", False) for shape in ("slope", "three_columns", "nested_slopes", "known_slope")]
    cases += [("slope_weights_by", "joint", False), ("two_traits", "jumps", False)]
    cases += [
        ("crossed_slopes", "blocks", False),
        ("two_traits_crossed", "blocks", True),
        ("slope", "jumps", True),
        ("animal_traits", "jumps", False),
        ("animal", "exact", False),
        ("member_slopes", "joint", False),
        ("permanent", "jumps", False),
    ]
    for number, case in enumerate(cases):
        if number % 2 == 0:
            yield pytest.param(*case, 100, marks=pytest.mark.slow)
        yield pytest.param(*case, 1000, marks=pytest.mark.long)


@pytest.mark.parametrize(("shape", "sampler", "is_wishart", "count"), list(runs()))
def test_ranks_are_uniform(shape, sampler, is_wishart, count):
    assert uniformity(ranks(shape, sampler, count, is_wishart)) > 0.001


def forget_the_jacobian_of_the_correlations(monkeypatch):
    real = Density.odds_weights
    monkeypatch.setattr(Density, "odds_weights", lambda *arguments: real(*arguments) / 6)


def leave_the_effects_uncorrelated(monkeypatch):
    real = blocks.structure_of
    monkeypatch.setattr(blocks, "structure_of", lambda *arguments: real(*arguments[:3], {}))


def forget_the_mendelian_sampling(monkeypatch):
    monkeypatch.setattr(Ancestry, "mendelian", property(lambda self: np.full(len(self), 0.1)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plant", "shape", "sampler"),
    [
        (forget_the_jacobian_of_the_correlations, "slope", "jumps"),
        (leave_the_effects_uncorrelated, "crossed_slopes", "blocks"),
        (forget_the_mendelian_sampling, "animal", "exact"),
    ],
)
def test_the_check_fails_when_an_error_is_planted(plant, shape, sampler, monkeypatch):
    plant(monkeypatch)
    assert uniformity(ranks(shape, sampler, 100)) < 0.001
