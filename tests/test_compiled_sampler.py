"""Each compiled function of the Gibbs sampler against its dense definition."""

import numba
import numpy as np
import pytest
from dense import SHAPES, assert_mean, layout
from numpy.testing import assert_allclose
from scipy import stats

from bvc import priors
from bvc._bayes.exact import ratio
from bvc._bayes.mcmc import plan, proposals
from bvc._bayes.mcmc.steps import metropolis, target
from bvc._bayes.mcmc.steps.randomness import stream_of
from bvc._bayes.modes.search import Mode
from bvc._bayes.sampling import proper_density
from bvc._likelihood.normal import NormalLikelihood

PRIOR = priors.ByComponent(
    {"a": priors.HalfT(3, 0.8), "residual": priors.InverseGamma(2, 3)}, priors.Exponential(2)
)


@numba.njit
def log_density(density, variances):
    return target.log_density(density, variances)


@numba.njit
def condition(outside, effects, values):
    target.condition(outside, effects, values)


@numba.njit
def proposed(proposal, stream, variances, logs):
    for row in range(len(variances)):
        at_the_draw = metropolis.propose(proposal, variances[row], logs[row], stream)
        logs[row, 0] = metropolis.log_proposal(proposal, variances[row], logs[row])
        logs[row, 1] = at_the_draw


def log_prior(s):
    """Of the log variances."""
    sds = np.sqrt(s[:-1])
    on_sds = (
        stats.t(3, scale=0.8).logpdf(sds[0]) + stats.expon(scale=2).logpdf(sds[1:]).sum() + np.log(sds).sum()
    )
    return on_sds + stats.invgamma(2, scale=3).logpdf(s[-1]) + np.log(s[-1])


def set_up(shape, seed, with_fixed_prior):
    dense = layout(shape, seed)
    design = dense.model()._design
    fixed_prior = {design.fixed.names[-1]: priors.Normal(0.7, 0.3)} if with_fixed_prior else None
    density, _ = proper_density(design, PRIOR, fixed_prior)
    return dense, design, NormalLikelihood(design, True, density.coefficients), density


def dense_log_density(dense, s, y, inside, with_fixed_prior):
    """With the last coefficient's prior, its column is a random term of known variance."""
    X, V = dense.X, dense.V(s * inside)
    if with_fixed_prior:
        X, y, V = X[:, :-1], y - 0.7 * X[:, -1], V + 0.3**2 * np.outer(X[:, -1], X[:, -1])
    weighted = np.linalg.solve(V, X)
    squares = y @ np.linalg.solve(V, y) - y @ weighted @ np.linalg.solve(X.T @ weighted, weighted.T @ y)
    return log_prior(s) - (np.linalg.slogdet(V)[1] + np.linalg.slogdet(X.T @ weighted)[1] + squares) / 2


@pytest.mark.parametrize(
    ("shape", "with_fixed_prior"),
    [(shape, flag) for shape in SHAPES for flag in (False, True)[: 1 + (shape != "no_fixed")]],
)
@pytest.mark.usefixtures("each_optimisation")
def test_the_joint_density(shape, with_fixed_prior):
    dense, design, likelihood, density = set_up(shape, 21, with_fixed_prior)
    (block,), gaps = plan.joint_plan(likelihood, density, []).blocks, []
    block = block.for_chain(block.block.moves.widths)
    for s in np.random.default_rng(0).lognormal(0, 2, (5, len(dense.patterns))):
        found = log_density(block.density, s / design.scale**2)
        gaps.append(found - dense_log_density(dense, s, dense.y, 1.0, with_fixed_prior))
    assert np.ptp(gaps) < 1e-7


@pytest.mark.parametrize("with_fixed_prior", [False, True])
@pytest.mark.parametrize(
    "shape", ["interaction", "three_crossed", "partly_nested", "covariates", "fixed_factor"]
)
@pytest.mark.usefixtures("each_optimisation")
def test_a_blocks_density_given_the_other_effects(shape, with_fixed_prior):
    dense, design, likelihood, density = set_up(shape, 22, with_fixed_prior)
    rng, blocks = np.random.default_rng(0), plan.blocked_plan(likelihood, density).blocks
    for number, (terms, block) in enumerate(zip(plan.nested_sets(design), blocks, strict=True)):
        block, effects = (
            block.for_chain(block.block.moves.widths),
            [rng.normal(size=d) for d in design.sizes],
        )
        scaled = np.concatenate([*effects, rng.normal(size=design.fixed.rank)]) / design.scale
        condition(block.outside, scaled, block.density.right_sides.values)
        y = dense.y - sum(
            Z @ u for k, (Z, u) in enumerate(zip(dense.Z, effects, strict=True)) if k not in terms
        )
        inside, gaps = np.isin(range(len(dense.patterns)), [*terms, len(dense.terms)]), []
        for s in rng.lognormal(0, 2, (5, len(dense.patterns))):
            s[-1] = 1.3 if number else s[-1]  # only the first block moves the residual
            found = log_density(block.density, s / design.scale**2)
            gaps.append(found - dense_log_density(dense, s, y, inside, with_fixed_prior))
        assert np.ptp(gaps) < 1e-7


@pytest.mark.parametrize("parts", [1, 2])
def test_the_proposal_is_drawn_from_its_own_density(parts):
    rng = np.random.default_rng(0)
    modes = [
        Mode(rng.normal(size=2) + shift, np.tril(rng.random((2, 2)) + 0.3), m)
        for shift, m in ((0, 0.7), (4, 0.3))[:parts]
    ]
    variances, logs, plain = np.empty((40_000, 2)), np.empty((40_000, 2)), proposals.from_modes(modes)
    proposed(plain, stream_of(rng), variances, logs)
    parts = [stats.multivariate_t(m.centre, m.root @ m.root.T, plain.df) for m in modes]
    expected = np.log(plain.shares @ [part.pdf(np.log(variances)) for part in parts])
    assert_allclose(logs[:, 0] - expected, logs[0, 0] - expected[0])
    assert_allclose(logs[:, 1], logs[:, 0], atol=1e-9)
    constant = logs[0, 0] - expected[0]

    # Importance weights from a bent proposal must integrate any narrower density to 1.
    proposed(
        proposals.from_draws(modes, np.sinh(rng.normal(size=(2000, 2))) * 3), stream_of(rng), variances, logs
    )
    assert_allclose(logs[:, 1], logs[:, 0], atol=1e-9)
    for centre in (-1.0, 3.0):
        weights = np.exp(
            stats.norm(centre, 0.8).logpdf(np.log(variances)).sum(axis=1) - logs[:, 0] + constant
        )
        assert_mean(weights.reshape(4, -1), 1.0)


def test_the_guide_table_finds_the_steps_that_a_search_finds():
    rng = np.random.default_rng(0)
    masses = rng.lognormal(0, 4, 3000) * (rng.random(3000) < 0.7)
    cumulative = np.cumsum([0.0, *masses])
    on_edges = np.append(np.arange(4096) / 4096, cumulative[cumulative < cumulative[-1]] / cumulative[-1])
    uniforms = np.concatenate([rng.random(50_000), on_edges, [1 - 2.0**-53]])
    expected = np.searchsorted(cumulative, uniforms * cumulative[-1], side="right") - 1
    assert np.array_equal(ratio._steps_holding(cumulative, uniforms), expected)
