"""The Gibbs sampler's parts for slopes, residual groups and traits, against their dense definitions."""

import dense_priors
import numba
import numpy as np
import pandas as pd
import pytest
from dense import assert_mean
from dense_structures import SHAPES, DenseStructure, layout
from numpy.testing import assert_allclose
from scipy import linalg, stats
from test_compiled_sampler import condition, log_density

from bvc import priors
from bvc._bayes.draws import effects as conditional
from bvc._bayes.mcmc import equal_levels, plan, proposals
from bvc._bayes.mcmc.steps import metropolis
from bvc._bayes.mcmc.steps.randomness import stream_of
from bvc._bayes.modes.search import Mode, find_modes
from bvc._bayes.priors.density import reference_log_density
from bvc._bayes.sampling import proper_density
from bvc._likelihood.normal import NormalLikelihood

PRIORS = {
    "neutral": (priors.Neutral(), dense_priors.neutral),
    "box_tiao": (priors.BoxTiao(), lambda *at: dense_priors.neutral(*at, power=1.0)),
    "hill": (priors.Hill(3, 0.7), lambda *at: dense_priors.hill(*at, 3, 0.7)),
    "half_t": (priors.HalfT(4, 0.8), lambda *at: dense_priors.on_sds(*at, stats.t(4, scale=0.8))),
}
LKJ = (
    priors.ByComponent({}, priors.Exponential(2), priors.LKJ(2.5)),
    lambda *at: dense_priors.on_sds(*at, stats.expon(scale=2), 2.5),
)
CROSSED = ["crossed_slopes", "slope_residual_by", "factor_diagonal", "two_traits_crossed"]


def formula_values(design, free):
    """The formula's parameters by name, and the log Jacobian from `free` to them, by differences."""
    parameters, count = design.parameters, design.parameters.estimated

    def values(at):
        return (parameters.to_user(parameters.constrain(at)) @ design.to_formula.T)[..., :count]

    steps = 1e-5 * np.eye(count)
    jacobian = np.linalg.slogdet(values(free + steps) - values(free - steps))[1]
    return dict(zip(parameters.names, values(free), strict=False)), jacobian


def points(design, count=4):
    return np.random.default_rng(0).normal(-1, 1.2, (count, design.parameters.estimated))


def restricted_loglik(V, X, y):
    weighted = np.linalg.solve(V, X)
    squares = y @ np.linalg.solve(V, y) - y @ weighted @ np.linalg.solve(X.T @ weighted, weighted.T @ y)
    return -(np.linalg.slogdet(V)[1] + np.linalg.slogdet(X.T @ weighted)[1] + squares) / 2


def assert_joint_density(dense, prior, log_prior):
    design = dense.model()._design
    density, _ = proper_density(design, prior)
    (block,), gaps = plan.joint_plan(NormalLikelihood(design, True), density, []).blocks, []
    block = block.for_chain(block.block.moves.widths)
    for free in points(design):
        values, jacobian = formula_values(design, free)
        prior_at = log_prior(dense, values)
        compiled = log_density(block.density, np.exp(free)) - dense.loglik(values) - prior_at - jacobian
        gaps.append([compiled, density.of_parameters(design.parameters.constrain(free)) - prior_at])
    assert np.ptp(gaps, axis=0).max() < 1e-6


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("name", PRIORS)
def test_the_joint_density_under_each_prior(shape, name):
    assert_joint_density(layout(shape, 3), *PRIORS[name])


@pytest.mark.parametrize("shape", ["three_columns", "crossed_slopes", "two_traits_slope", "three_traits"])
@pytest.mark.usefixtures("each_optimisation")
def test_the_joint_density_under_lkj(shape):
    assert_joint_density(layout(shape, 3), *LKJ)


def nearly_balanced(shape):
    """Two sets of 16 equal levels of a, and three levels that differ from them in one value each."""
    dense, rng = layout(shape, 8, missing=0.1), np.random.default_rng(0)
    patterns = [dense.data[start : start + 6] for start in (0, 6)]
    data = pd.concat([patterns[level % 2].assign(a=f"L{level}") for level in range(35)], ignore_index=True)
    data.loc[0, "x"] += 1e-4
    data.loc[6, ["n", "v", "g"]] = 9, 0.3, "L0" if data["g"][6] == "L1" else "L1"
    dense = DenseStructure(data.drop(index=13), dense.fixed, dense.terms, dense.arguments, dense.traits)
    dense.data = dense.with_response(dense.simulate(dense.random_parameters(rng), rng))
    return dense


@pytest.mark.parametrize("is_on", [True, False])
@pytest.mark.parametrize(
    "shape", ["uncorrelated", "slope_residual_by", "slope_weights_by", "known_slope", "two_traits_slope"]
)
@pytest.mark.usefixtures("each_optimisation")
def test_pooling_equal_levels_keeps_the_density(shape, is_on, monkeypatch):
    monkeypatch.setattr(equal_levels, "POOL_EQUAL_LEVELS", is_on)
    dense = nearly_balanced(shape)
    assert bool(equal_levels.pool_equal_levels(dense.model()._design)) == is_on
    assert_joint_density(dense, *PRIORS["half_t"])


@pytest.mark.parametrize("shape", ["slope", "slope_residual_by", "known_slope", "two_traits"])
def test_the_reference_prior_is_the_root_of_the_information(shape):
    dense, gaps = layout(shape, 4), []
    design = dense.model()._design
    for free in points(design):
        values, _ = formula_values(design, free)
        expected = np.linalg.slogdet(dense.traces(dense.P(values)))[1] / 2
        gaps.append(reference_log_density(design, design.parameters.constrain(free)) - expected)
    assert np.ptp(gaps) < 1e-6


@pytest.mark.parametrize("with_fixed_prior", [False, True])
@pytest.mark.parametrize("shape", CROSSED)
def test_a_blocks_density_given_the_other_effects(shape, with_fixed_prior):
    dense, rng = layout(shape, 5), np.random.default_rng(0)
    design = dense.model()._design
    fixed_prior = {dense.coefficients[-1]: priors.Normal(0.7, 0.3)} if with_fixed_prior else None
    density, _ = proper_density(design, priors.Hill(3, 0.7), fixed_prior)
    blocked = plan.blocked_plan(NormalLikelihood(design, True, density.coefficients), density)
    owners = np.repeat(list(design.effect_levels), list(design.effect_levels.values()))
    for terms, block in zip(plan.nested_sets(design), blocked.blocks, strict=True):
        block, effects = (
            block.for_chain(block.block.moves.widths),
            rng.normal(size=len(owners) + design.fixed.rank),
        )
        condition(block.outside, effects, block.density.right_sides.values)
        inside, y = {design.terms[term].name for term in terms} | {"residual"}, dense.y
        written = design.scale * (blocked.to_formula @ effects[: len(owners)])
        for name, (Z, _) in dense.Z.items():
            y = y - (name.rpartition("|")[2] not in inside) * Z @ written[owners == name]
        moved, gaps = np.isin(np.arange(design.parameters.estimated), block.moves.places), []
        for free in points(design) * moved:
            values, jacobian = formula_values(design, free)
            V = dense.V({name: value * (name.rpartition("|")[2] in inside) for name, value in values.items()})
            last = dense.X[:, -1] * with_fixed_prior
            X = dense.X[:, : dense.X.shape[1] - with_fixed_prior]
            expected = restricted_loglik(V + 0.3**2 * np.outer(last, last), X, y - 0.7 * last)
            expected += dense_priors.hill(dense, values, 3, 0.7) + jacobian
            gaps.append(log_density(block.density, np.exp(free)) - expected)
        assert np.ptp(gaps) < 1e-6


@pytest.mark.parametrize(
    "shape",
    [
        "three_columns",
        "slope_weights_by",
        "known_slope",
        "two_traits_slope",
        "pedigree_slope",
        "two_kinds",
        "matrix_traits",
        "diallel",
    ],
)
def test_effects_have_their_normal_law_given_the_rest(shape):
    dense, count = layout(shape, 6), 8000
    design = dense.model()._design
    free, beta = points(design)[0], np.random.default_rng(1).normal(size=design.fixed.rank)
    values, _ = formula_values(design, free)
    copies = [np.tile(each, (4, count // 4, 1)) for each in (design.parameters.constrain(free), beta)]
    drawn = conditional.lazy_effects(design, *copies, np.random.SeedSequence(1), True)().draws * design.scale

    labels = [
        (name, label)
        for term in design.terms
        for name in term.within.names
        for label in design.level_labels(term)
    ]
    drawn = drawn[
        ..., [labels.index((name, level)) for name, (_, levels) in dense.Z.items() for level in levels]
    ]
    Z = np.hstack([Z for Z, _ in dense.Z.values()])
    parts = [(names, G) for names, G in dense_priors.matrices(dense, values) if names[0] in dense.Z]
    G = linalg.block_diag(*(np.kron(G, dense.K[names[0]]) for names, G in parts))
    gain = G @ Z.T @ np.linalg.inv(dense.V(values))
    coefficients = dict(zip(design.fixed.names, design.coefficients(beta), strict=True))
    errors = drawn - gain @ (dense.y - dense.X @ [coefficients[name] for name in dense.coefficients])
    scores = errors.reshape(count, -1) @ np.linalg.inv(np.linalg.cholesky(G - gain @ Z @ G)).T
    assert np.abs(scores.mean(axis=0)).max() < 4.5 / np.sqrt(count)
    assert np.abs(np.cov(scores.T) - np.eye(len(G))).max() < 4.5 * np.sqrt(2 / count)


@pytest.mark.parametrize("shape", ["nested_slopes", "known_slope", "three_traits"])
def test_the_mode_is_where_the_dense_density_is_level(shape):
    dense = layout(shape, 7, levels=(12, 14))
    design = dense.model()._design
    (mode,) = find_modes(NormalLikelihood(design, True), proper_density(design, None)[0], [])

    def height(free):
        values, jacobian = formula_values(design, free)
        return dense.loglik(values) + dense_priors.neutral(dense, values) + jacobian

    slopes = [(height(mode.centre + step) - height(mode.centre - step)) / 0.02 for step in 0.01 * mode.root.T]
    assert np.abs(slopes).max() < 0.1  # SDs from the top


@numba.njit
def hopped(proposal, stream, rows, scores):
    log_densities = np.empty(len(rows))
    for number, row in enumerate(rows):
        metropolis.log_proposal(proposal, row, scores[0])
        log_densities[number] = metropolis.propose_autoregressive(
            proposal, scores[0], 0.6, row, scores[1], stream
        )
    return log_densities


@pytest.mark.parametrize("size", [2, 3])
def test_a_hop_is_reversible_under_the_proposal(size):
    rng = np.random.default_rng(size)
    mode = Mode(rng.normal(size=size), np.tril(rng.random((size, size)) + 0.3), 1.0)
    proposal = proposals.from_modes([mode])
    law = stats.multivariate_t(mode.centre, mode.root @ mode.root.T, proposal.df)
    before = law.rvs(40_000, rng)
    after = np.exp(before)
    log_densities = hopped(proposal, stream_of(rng), after, np.empty((2, size)))
    after = np.log(after)
    assert np.ptp(log_densities - law.logpdf(after)) < 1e-9
    assert stats.kstest(mode.distances(after) / size, stats.f(size, proposal.df).cdf).pvalue > 1e-4
    assert_mean(np.sign(mode.distances(after) - mode.distances(before)).reshape(4, -1), 0.0)
    assert_allclose(np.corrcoef(before[:, 0], after[:, 0])[0, 1], 0.8, atol=0.01)
