"""Every class of `bvc._structures` against its dense definition. A new class fails until it has a case."""

import inspect
import pkgutil

import dense as intercepts
import dense_families
import dense_structures
import numpy as np
import pandas as pd
import pytest
from dense import assert_mean
from numpy.testing import assert_allclose
from scipy import stats
from test_compiled_sampler import log_density
from test_pymc_structures import INTERPRETED, Reader

import bvc
from bvc import _structures
from bvc._bayes.mcmc import plan
from bvc._bayes.sampling import proper_density
from bvc._likelihood.normal import NormalLikelihood
from bvc._structures.covariances.among import AmongLevels
from bvc._structures.covariances.residual import ResidualCovariance
from bvc._structures.families.base import Family
from bvc._structures.families.registry import FAMILIES
from bvc._structures.within.base import WithinLevel

# The shape of a dense model that makes each class. Those of a family's residual have a link too.
NORMAL = {
    "Independent": "weights",
    "SumToZero": "restricted",
    "ByPedigree": "permanent",
    "ByMatrix": "genomic",
    "ByInverse": "phylogeny",
    "Diagonal": "uncorrelated",
    "Unstructured": "crossed_slopes",
    "Homogeneous": "slope",
    "Leaves": "nested",
    "ByGroup": "two_traits",
}
OF_FAMILIES = {"RowWeights": "crossed", "Alternatives": "one"}


def registered(*bases):
    for module in pkgutil.walk_packages(_structures.__path__, "bvc._structures."):
        __import__(module.name)
    found = [kind for base in bases for kind in base.__subclasses__()]
    return {kind.__name__: kind for kind in found if not inspect.isabstract(kind)} | (
        registered(*found) if found else {}
    )


CLASSES = registered(AmongLevels, WithinLevel, ResidualCovariance)


def test_every_class_has_a_case():
    assert set(CLASSES) == {*NORMAL, *OF_FAMILIES}
    assert set(registered(Family).values()) == set(map(type, FAMILIES))
    assert [family.link for family in FAMILIES if family.link not in dense_families.LINKS] == []


@pytest.fixture
def made(name, monkeypatch):
    """Holds the case to its word: the test must make an instance of the class."""
    kind, instances = CLASSES[name], []
    real = kind.__init__

    def watched(self, *given, **named):
        instances.append(type(self))
        real(self, *given, **named)

    monkeypatch.setattr(kind, "__init__", watched)
    yield
    assert kind in instances


def names_of(dense):
    """Those of the parameters, in the dense model's order."""
    return [*dense.terms, "residual"] if isinstance(dense, intercepts.Dense) else dense.names


def dense_model(name):
    shape = NORMAL[name]
    return (intercepts if shape in intercepts.SHAPES else dense_structures).layout(shape, 3)


def formula_values(design, working):
    parameters = design.parameters
    return (design.to_formula @ parameters.to_user(working))[: parameters.estimated]


def dense_loglik(dense, design, working, restricted=True):
    values = formula_values(design, working)
    named = dict(zip(design.parameters.names, values, strict=False))
    return dense.loglik(values if isinstance(dense, intercepts.Dense) else named, restricted)


def free_points(design):
    return np.random.default_rng(0).normal(-1, 1, (3, design.parameters.estimated))


@pytest.mark.parametrize("restricted", [True, False])
@pytest.mark.parametrize("name", NORMAL)
def test_the_deviance_and_its_gradient(name, restricted, made):
    dense = dense_model(name)
    design = dense.model()._design
    likelihood = NormalLikelihood(design, restricted)
    for working in design.parameters.constrain(free_points(design)):
        point = likelihood.at(working)
        expected = dense_loglik(dense, design, working, restricted)
        assert likelihood.log_likelihood(point.deviance) == pytest.approx(expected, abs=1e-7)
        for place, step in enumerate(1e-6 * np.eye(len(working))[: design.parameters.estimated]):
            up, down = (dense_loglik(dense, design, working + sign * step, restricted) for sign in (1, -1))
            assert point.gradient[place] == pytest.approx((down - up) / 1e-6, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("name", NORMAL)
def test_the_compiled_density(name, made):
    dense = dense_model(name)
    design = dense.model()._design
    parameters, (density, _) = design.parameters, proper_density(design, bvc.priors.HalfT())
    (block,) = plan.joint_plan(NormalLikelihood(design, True), density, []).blocks
    block, gaps = block.for_chain(block.block.moves.widths), []
    for free in free_points(design):
        working, steps = parameters.constrain(free), 1e-5 * np.eye(len(free))
        moves = parameters.constrain(free + steps) - parameters.constrain(free - steps)
        log_prior = density.of_parameters(working) + np.linalg.slogdet(moves[:, : len(free)])[1]
        gaps.append(
            log_density(block.density, np.exp(free)) - dense_loglik(dense, design, working) - log_prior
        )
    assert np.ptp(gaps) < 1e-6


@pytest.mark.parametrize("name", NORMAL)
def test_the_draws_of_the_coefficients_and_a_saved_file(name, made, tmp_path):
    """Given the variances, the coefficients are normal about generalised least squares."""
    dense = dense_model(name)
    post = dense.model().sample(bvc.priors.HalfT(), seed=1, chains=2, draws=200, method="gibbs")
    drawn = post.idata.posterior
    names = names_of(dense)
    kinds = ["variance" if each in post.components else "covariance" for each in names]
    values = np.stack([post.draws(*pair) for pair in zip(kinds, names, strict=True)], axis=-1).reshape(
        400, -1
    )
    errors = []
    for variances, beta in zip(values, drawn["beta"].to_numpy().reshape(400, -1), strict=True):
        weighted = np.linalg.solve(dense.V(variances), dense.X)
        information = dense.X.T @ weighted
        error = beta - np.linalg.solve(information, weighted.T @ dense.y)
        errors.append(error @ information @ error)
    assert_mean(stats.chi2.cdf(errors, dense.X.shape[1]).reshape(2, -1), 0.5)
    post.save(tmp_path / "post.nc")
    pd.testing.assert_frame_equal(bvc.load(tmp_path / "post.nc").summary(), post.summary())


@pytest.mark.parametrize("name", NORMAL)
def test_the_integrated_likelihood_in_pymc(name):
    dense, gaps = dense_model(name), []
    reader = Reader(dense.model().to_pymc(bvc.priors.HalfT(3, 2), marginal=True))
    likelihood = reader.model.compile_logp(vars=[reader.model["likelihood"]], **INTERPRETED)
    for free in reader.random_points(3):
        named = reader.by_label(reader.named(free), "variance", "covariance")
        values = [named[each] for each in names_of(dense)]
        gaps.append((likelihood(reader.point(free)), dense.loglik(values)))
    assert np.ptp(np.diff(gaps)) < 1e-6


@pytest.mark.parametrize("name", OF_FAMILIES)
def test_the_residuals_of_a_family(name, made):
    dense = dense_families.layout(OF_FAMILIES[name], "logit")
    model = dense.model()
    fit = model.fit("ml", quadrature=1)
    values, beta = dense_families.values_in(fit), fit.fixed_effects()["estimate"].to_numpy()
    assert fit.loglik == pytest.approx(dense.laplace(values, beta), abs=1e-6)
    post = model.sample(seed=1, draws=300)
    lower, upper = np.quantile(post.draws("x"), [0.25, 0.75])
    assert lower < beta[1] < upper


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.link)
class TestFamily:
    eta, trials = np.linspace(-4, 1.5, 12), np.arange(12) % 4 + 2.0

    def rows(self, family):
        trials = self.trials if family.has_trials else np.ones(12)
        return self.eta, np.arange(12) % 3.0, trials

    def test_the_compiled_row_and_its_derivatives(self, family):
        eta, events, trials = self.rows(family)
        down, at, up = (
            dense_families.log_mass(family.link, eta + step, events, trials) for step in (-1e-3, 0, 1e-3)
        )
        found = family.values(eta, family.prepared(events, trials))
        assert_allclose(family.log_density(eta, events, trials), at, rtol=1e-10)
        assert_allclose(found.score, (up - down) / 2e-3, rtol=1e-5, atol=1e-6)
        assert_allclose(found.curvature, (2 * at - up - down) / 1e-6, rtol=1e-4, atol=1e-6)

    def test_the_far_tails_stay_finite_and_concave(self, family):
        eta = np.array([-800.0, -90, -35, -12, 12, 35, 90, 800])
        for events in (0.0, 1.0, 2.0):
            found = family.values(eta, family.prepared(np.full(8, events), np.full(8, 2.0)))
            assert np.isfinite(found).all() and (found.curvature >= 0).all()
            assert (np.diff(found.score) <= 0).all()

    def test_its_moments_its_cdf_and_its_draws(self, family):
        eta, events, trials = self.rows(family)
        counts = np.arange(60.0)[:, None]
        masses = np.exp(dense_families.log_mass(family.link, eta, counts, trials))
        mean = (counts * masses).sum(axis=0)
        variance, fourth = (((counts - mean) ** power * masses).sum(axis=0) for power in (2, 4))
        assert_allclose([trials * family.mean(eta), trials * family.variance(eta)], [mean, variance])
        assert_allclose(family.excess_kurtosis(eta, trials), fourth / variance**2 - 3, rtol=1e-6)
        assert_allclose(family.cdf(eta, events, trials), (masses * (counts <= events)).sum(axis=0))
        drawn = family.draw(np.tile(eta, (4000, 1)), trials, np.random.default_rng(0))
        assert (np.abs(drawn.mean(axis=0) - mean) < 4.5 * np.sqrt(variance / 4000) + 1e-3).all()

    def test_its_likelihood_in_pymc(self, family):
        import pymc as pm
        import pytensor.tensor as pt

        eta, events, trials = self.rows(family)
        expected = dense_families.log_mass(family.link, eta, events, trials)
        with pm.Model() as model:
            family.observe_in_pymc("y", pt.as_tensor(eta), trials, observed=events)
        assert_allclose(model.compile_logp(sum=False, **INTERPRETED)({})[0], expected, rtol=1e-6)
        kernels = (family.log_kernel_in_pymc(pt.as_tensor(at), events, trials) for at in (eta, eta * 0))
        at_zero = dense_families.log_mass(family.link, eta * 0, events, trials)
        assert_allclose((next(kernels) - next(kernels)).eval(**INTERPRETED), expected - at_zero, rtol=1e-6)

    def test_its_fit_its_posterior_and_a_saved_file(self, family, tmp_path):
        dense = dense_families.layout("one", family.link)
        fit, post = dense.model().fit("ml"), dense.model().sample(seed=1, draws=200)
        beta = fit.fixed_effects()["estimate"].to_numpy()
        assert fit.loglik == pytest.approx(dense.quadrature(fit.components["g"], beta), abs=1e-5)
        assert np.quantile(post.draws("x"), 0.25) < beta[1] < np.quantile(post.draws("x"), 0.75)
        post.save(tmp_path / "post.nc")
        assert repr(bvc.load(tmp_path / "post.nc")) == repr(post)
