"""Slopes, unequal residuals and several traits in PyMC, against their dense definitions."""

import itertools
import warnings

import dask.dataframe as dd
import numpy as np
import pymc as pm
import pytest
from dense import assert_mean
from dense_priors import log_free_residual
from dense_structures import SHAPES, DenseStructure, layout
from numpy.testing import assert_allclose
from references import PYMC_VERSION
from scipy import linalg, stats
from structure_cases import CASES, case_model

import bvc
from bvc._bayes.pymc import reference
from bvc.priors import LKJ, ByComponent, HalfNormal, Hill, InverseGamma, Normal

INTERPRETED = {"mode": "FAST_COMPILE"}
# Models that have no random term: the shape that lends its table, the fixed part and the arguments.
BARE = {"only_groups": ("residual_by", "1 + x", {"residual_by": "f"}), "only_traits": ("two_traits", "1", {})}


def small(shape):
    if shape in BARE:
        lender, fixed, arguments = BARE[shape]
        return DenseStructure((dense := small(lender)).data, fixed, [], arguments, dense.traits)
    return layout(shape, 3, levels=(7, 7), counts=(1, 2) if shape.startswith("known") else (2, 3))


def log_lkj(matrix, eta):
    """As a density of the covariances, given the variances."""
    sds = np.sqrt(matrix.diagonal())
    correlations = matrix / np.outer(sds, sds)
    return (eta - 1) * np.linalg.slogdet(correlations)[1] - (len(sds) - 1) * np.log(sds).sum()


def matrices(dense, values):
    return [np.vectorize(values.get)(block) for block in dense.blocks]


def half_normal(dense, values):
    sds = np.sqrt(np.concatenate([matrix.diagonal() for matrix in matrices(dense, values)]))
    of_sds = (stats.halfnorm(scale=2).logpdf(sds) - np.log(sds)).sum()
    return of_sds + sum(log_lkj(matrix, 2.5) for matrix in matrices(dense, values))


def hill(dense, values):
    total = 0.0
    for block, matrix in zip(dense.blocks, matrices(dense, values), strict=True):
        if block[0, 0].endswith("residual"):
            total += log_lkj(matrix, 1) + sum(
                log_free_residual(dense, values, name) for name in block.diagonal()
            )
        else:
            total += stats.invwishart(3 + len(matrix) - 1, 2 * np.eye(len(matrix))).logpdf(matrix)
    return total


def jeffreys(dense, values):
    return np.linalg.slogdet(dense.traces(dense.P(values)))[1] / 2


def neutral(dense, values):
    """Of the shape "slope" only. Centring x is a map of determinant 1."""
    (matrix, residual), x = matrices(dense, values), dense.data["x"]
    centring = np.array([[1, x.mean()], [0, 1]])
    centred = centring @ matrix @ centring.T
    replicates = np.array([len(x), ((x - x.mean()) ** 2).sum()]) / dense.data["a"].nunique()
    mean_squares = residual.item() + replicates * centred.diagonal()
    return log_lkj(centred, 1) - np.log(centred.diagonal() * mean_squares).sum() / 2 - np.log(residual.item())


def prior_named(name, dense):
    """The prior as bvc takes it, and its log density on the formula's variances and covariances."""
    lkj = LKJ(2.5) if max(map(len, dense.blocks)) > 1 else None
    return {
        "half_normal": (ByComponent({}, HalfNormal(2), correlations=lkj), half_normal),
        "hill": (Hill(3, 2), hill),
        "reference": ("reference", jeffreys),
        "neutral": (None, neutral),
    }[name]


class Reader:
    """A PyMC model's named variables as functions of all its free ones, which lie end to end."""

    def __init__(self, model):
        self.model = model
        self.labels = {
            variable.name: model.coords[model.named_vars_to_dims[variable.name][0]]
            for variable in model.deterministics
        }
        outputs = model.replace_rvs_by_values(model.deterministics)
        self.read = model.compile_fn(
            outputs, inputs=model.value_vars, on_unused_input="ignore", **INTERPRETED
        )
        dims = [(model.named_vars_to_dims.get(each.name), each) for each in model.free_RVs]
        self.edges = np.cumsum(
            [len(model.coords[dim[0]]) if dim else each.type.shape[0] for dim, each in dims]
        )
        self.effects = [name for name in self.labels if name.startswith("u_")]

    def random_points(self, count):
        return np.random.default_rng(0).normal(0, 0.6, (count, self.edges[-1]))

    def point(self, free):
        names = (variable.name for variable in self.model.value_vars)
        return dict(zip(names, np.split(free, self.edges[:-1]), strict=True))

    def named(self, free):
        return dict(zip(self.labels, self.read(self.point(free)), strict=True))

    def by_label(self, named, *variables):
        held = [name for name in variables if name in named]
        return {label: x for name in held for label, x in zip(self.labels[name], named[name], strict=True)}

    def unknowns(self, free):
        named = self.named(free)
        return np.concatenate(
            [named.get(name, []) for name in ("variance", "covariance", "beta", *self.effects)]
        )


def differences(function, free, step=1e-5):
    return np.array([function(free + move) - function(free - move) for move in step * np.eye(len(free))]) / (
        2 * step
    )


def conditional(dense, reader, named):
    """The observed values' mean and covariance given the model's effects, and those effects' density."""
    values = reader.by_label(named, "variance", "covariance")
    mean = dense.X @ [reader.by_label(named, "beta")[name] for name in dense.coefficients]
    if not reader.effects:
        return mean, dense.V(values), 0.0
    effects, log_density = {}, 0.0
    for name, (columns, levels) in dense.Z.items():
        variable = "u_" + "".join(c if c not in "|[]()," else f"0x{ord(c):02X}" for c in name)
        effects[name] = [reader.by_label(named, variable)[level] for level in levels]
        mean = mean + columns @ effects[name]
    for block, matrix in zip(dense.blocks, matrices(dense, values), strict=True):
        if block[0, 0] in effects:
            by_level = np.column_stack([effects[name] for name in block.diagonal()])
            log_density += sum(log_normal(level, matrix) for level in by_level)
    residual = dense.V({name: value * name.endswith("residual") for name, value in values.items()})
    return mean, residual, log_density


def log_normal(errors, covariance):
    root = np.linalg.cholesky(covariance)
    return (
        stats.norm.logpdf(linalg.solve_triangular(root, errors, lower=True)) - np.log(root.diagonal())
    ).sum()


def assert_density(model, dense, log_prior, fixed_prior=None, offset=0.0):
    """The density of the named variables, with their Jacobian by differences, is the declared one."""
    reader, logp, gaps = Reader(model), model.compile_logp(**INTERPRETED), []
    for free in reader.random_points(2):
        named = reader.named(free)
        mean, covariance, expected = conditional(dense, reader, named)
        expected += log_normal(dense.y - offset - mean, covariance)
        expected += log_prior(dense, reader.by_label(named, "variance", "covariance"))
        for name, prior in (fixed_prior or {}).items():
            expected += stats.norm(prior.mean, prior.sd).logpdf(reader.by_label(named, "beta")[name])
        jacobian = np.linalg.slogdet(differences(reader.unknowns, free))[1]
        gaps.append(logp(reader.point(free)) - expected - jacobian)
    assert np.ptp(gaps) < 1e-6


def shapes_and_priors():
    """Each shape in each form under each prior. The quick tests have each shape once."""
    kinds = list(itertools.product(["half_normal", "hill", "reference"], [False, True]))
    for number, shape in enumerate([*SHAPES, *BARE]):
        # Related levels have no Reference(), and the test below has their hierarchical form.
        own = kinds[1:4:2] if shape in SHAPES and "related" in SHAPES[shape][2] else kinds
        for turn, (name, marginal) in enumerate(own):
            is_quick = turn == (number + PYMC_VERSION) % len(own)
            yield pytest.param(shape, name, marginal, marks=[] if is_quick else pytest.mark.long)
    yield "slope", "neutral", False


@pytest.mark.parametrize(("shape", "name", "marginal"), list(shapes_and_priors()))
def test_the_log_density_is_the_dense_one(shape, name, marginal):
    dense = small(shape)
    prior, log_prior = prior_named(name, dense)
    assert_density(dense.model().to_pymc(prior, marginal=marginal), dense, log_prior)


@pytest.mark.parametrize("shape", ["pedigree_slope", "matrix_traits", "genomic", "member_slopes"])
def test_related_effects_are_a_root_of_their_covariance_times_standard_normals(shape):
    dense = small(shape)
    model = dense.model().to_pymc()
    reader, names = Reader(model), list(dense.Z)
    free, sizes = reader.random_points(1)[0], np.diff([0, *reader.edges])
    is_normal = np.repeat([each.name.startswith("noncentred") for each in model.free_RVs], sizes)

    def effects(at):
        named = reader.named(at)
        return np.array(
            [reader.by_label(named, own)[level] for own in reader.effects for level in dense.Z[names[0]][1]]
        )

    roots = np.array([effects(np.where(is_normal, unit, free)) for unit in np.eye(len(free))[is_normal]]).T
    values = reader.by_label(reader.named(free), "variance", "covariance")
    assert_allclose(roots @ roots.T, np.kron(matrices(dense, values)[0], dense.K[names[0]]), atol=1e-8)
    beta = reader.by_label(reader.named(free), "beta")
    mean = dense.X @ [beta[name] for name in dense.coefficients]
    mean += np.hstack([Z for Z, _ in dense.Z.values()]) @ effects(free)
    residual = dense.V({name: value * name.endswith("residual") for name, value in values.items()})
    observed = model.compile_logp(model.observed_RVs, **INTERPRETED)(reader.point(free))
    assert observed == pytest.approx(log_normal(dense.y - mean, residual))


@pytest.mark.parametrize("marginal", [False, True])
@pytest.mark.parametrize(("shape", "count"), [("slope_weights_by", 1), ("two_traits", 4)])
def test_priors_on_some_or_all_coefficients_join_the_density(shape, count, marginal):
    dense = small(shape)
    fixed_prior = {name: Normal(0.5 - k, 0.3 + k) for k, name in enumerate(dense.coefficients[:count])}
    prior, log_prior = prior_named("half_normal", dense)
    model = dense.model().to_pymc(prior, fixed_prior=fixed_prior, marginal=marginal)
    assert_density(model, dense, log_prior, fixed_prior)


@pytest.mark.parametrize("shape", ["nested_slopes", "slope_weights_by", "two_traits_weights", "only_groups"])
def test_a_model_without_rows_has_the_same_density(shape):
    dense = small(shape)
    declared = bvc.Model(dense.formula, dd.from_pandas(dense.data, npartitions=3), **dense.arguments)
    model = declared.to_pymc(Hill(3, 2))
    assert model.named_vars_to_dims["y"][0] == "cell"
    assert_density(model, dense, hill)


def test_a_model_without_rows_observes_the_weighted_cell_means():
    dense = small("slope_weights_by")
    model = bvc.Model(dense.formula, dd.from_pandas(dense.data, npartitions=2), **dense.arguments).to_pymc()
    sums = dense.data.assign(y=dense.data["y"] * dense.data["n"]).groupby(["a", "g"])[["y", "n"]].sum()
    assert_allclose(np.sort(model.rvs_to_values[model["y"]].data), np.sort(sums["y"] / sums["n"]))


@pytest.mark.parametrize("marginal", [False, True])
@pytest.mark.parametrize("columns", ["1", "1 + x"])
def test_an_offset_is_part_of_the_mean(columns, marginal):
    dense = DenseStructure(small("slope").data, "1 + x", [(columns, "|", "a")])
    model = bvc.Model(dense.formula + " + offset(z)", dense.data).to_pymc(Hill(3, 2), marginal=marginal)
    assert_density(model, dense, hill, offset=dense.data["z"].to_numpy())
    if not marginal:
        assert_allclose(model.rvs_to_values[model["y"]].data, dense.y)


@pytest.mark.parametrize("shape", ["known_slope", "slope_weights_by", "two_traits_weights", "three_traits"])
def test_each_row_has_the_density_of_the_traits_that_it_holds(shape):
    dense = small(shape)
    reader = Reader(model := dense.model().to_pymc())
    (free,) = reader.random_points(1)
    mean, covariance, _ = conditional(dense, reader, reader.named(free))
    rows = [dense.row == row for row in range(len(dense.data))]
    expected = [log_normal((dense.y - mean)[own], covariance[np.ix_(own, own)]) for own in rows]
    found = model.compile_logp(vars=[model["y"]], sum=False, **INTERPRETED)(reader.point(free))[0]
    assert_allclose(found, expected)


@pytest.mark.parametrize(
    ("shape", "name", "marginal"),
    [
        ("three_columns", "hill", True),
        ("known_slope", "reference", True),
        ("slope_residual_by", "reference", True),
        ("two_traits_crossed", "reference", True),
        ("two_traits", "half_normal", False),
    ],
)
def test_the_gradient_agrees_with_differences(shape, name, marginal):
    dense = small(shape)
    fixed_prior = {dense.coefficients[0]: Normal(1, 0.5)}
    model = dense.model().to_pymc(prior_named(name, dense)[0], fixed_prior=fixed_prior, marginal=marginal)
    with model:  # a user's own term brings in the gradient of beta
        pm.Potential("own", pm.math.sin(model["beta"]).sum())
    reader, logp = Reader(model), model.compile_logp(**INTERPRETED)
    (free,) = reader.random_points(1)
    expected = differences(lambda moved: logp(reader.point(moved)), free)
    assert_allclose(model.compile_dlogp(**INTERPRETED)(reader.point(free)), expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("far", [-800.0, 60.0, 800.0])
def test_a_step_beyond_float64_has_no_density_and_raises_nothing(far):
    reader = Reader(model := small("slope").model().to_pymc("reference", marginal=True))
    free = np.zeros(reader.edges[-1])
    free[3 if far < 0 else 0] = far  # the residual's variance, or the intercept's
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=RuntimeWarning, module="pytensor")
        assert model.compile_logp(**INTERPRETED)(reader.point(free)) == -np.inf


@pytest.mark.parametrize("shape", ["nested_slopes", "known_nested", "slope_residual_by", "two_traits_slope"])
def test_the_named_variables_are_those_of_the_gibbs_sampler(shape):
    declared = small(shape).model()
    posterior = declared.sample(seed=1, chains=1, draws=4, warmup=0, effects=True).idata.posterior
    reader = Reader(model := declared.to_pymc())
    assert set(reader.labels) == {"mu", *posterior.data_vars}
    for name in posterior.data_vars:
        (dim,) = model.named_vars_to_dims[name]
        assert list(reader.labels[name]) == list(posterior[name][dim].values)


def test_the_shares_and_correlations_follow_their_definitions():
    dense = small("nested_slopes")
    reader = Reader(dense.model().to_pymc())
    named = reader.named(reader.random_points(1)[0])
    values = reader.by_label(named, "variance", "covariance")
    parts = dict.fromkeys(["a", "a:b", "residual"], 0.0)
    for name, value in values.items():
        parts[name.split("|")[-1]] += value * dense.patterns[name].diagonal().mean()
    outer, inner, residual = parts.values()
    assert_allclose(named["share"], np.array([outer, inner, residual]) / (outer + inner + residual))
    assert_allclose(named["ratio"], np.array([outer, inner]) / residual)
    assert_allclose(named["icc"], np.array([outer, outer + inner]) / (outer + inner + residual))
    correlations = [each[0, 1] / np.sqrt(each[0, 0] * each[1, 1]) for each in matrices(dense, values)[:2]]
    assert_allclose(named["correlation"], correlations)


def test_a_slope_that_adds_little_to_its_intercept_is_not_centred():
    """REML puts the correlation at -1 on the first data, and near 0 on the second."""
    assert {"centred_id", "noncentred_tos0x7Cid"} <= set(case_model("early_singular").to_pymc().named_vars)
    assert {"centred_subject", "centred_days0x7Csubject"} <= set(
        case_model("sleepstudy").to_pymc().named_vars
    )


def test_a_reference_prior_that_would_fill_the_memory_is_refused(monkeypatch):
    monkeypatch.setattr(reference, "_MOST_NUMBERS", 100)
    with pytest.raises(bvc.MethodError, match=r"dense matrices .* BoxTiao"):
        small("slope").model().to_pymc("reference")


def prior_draws(dense, declared, prior, count=1000):
    """Each draw's named variables, `y` among them, and the model's reader."""
    with declared.to_pymc(prior, fixed_prior=Normal(2, 0.5)) as model:
        drawn = pm.sample_prior_predictive(count, random_seed=1, compile_kwargs=dict(INTERPRETED))
    assert_allclose(drawn.observed_data["y"], dense.data[list(dense.traits)].to_numpy().squeeze())
    arrays = {name: drawn.prior[name].values[0] for name in drawn.prior.data_vars}
    return arrays | {"y": drawn.prior_predictive["y"].values[0]}, Reader(model)


def assert_uniform(columns):
    assert min(stats.kstest(values, "uniform").pvalue for values in columns) > 7e-6


def test_prior_draws_of_pymc_have_the_lkj_and_half_normal_margins():
    dense = small("three_columns")
    drawn, _ = prior_draws(dense, dense.model(), prior_named("half_normal", dense)[0])
    shape = 2.5 + (3 - 2) / 2  # of each correlation's beta distribution
    root = np.zeros((1000, 3, 3))
    root[:, range(3), range(3)], root[:, [1, 2, 2], [0, 0, 1]] = drawn["variance"][:, :3], drawn["covariance"]
    effects = np.stack([drawn[name][:, 0] for name in ("u_a", "u_x0x7Ca", "u_z0x7Ca")], axis=1)
    assert_uniform(
        [
            *stats.halfnorm(scale=2).cdf(np.sqrt(drawn["variance"].T)),
            *stats.beta(shape, shape, loc=-1, scale=2).cdf(drawn["correlation"].T),
            *stats.norm(2, 0.5).cdf(drawn["beta"].T),
            *stats.norm.cdf(np.linalg.solve(np.linalg.cholesky(root), effects[..., None])[..., 0].T),
        ]
    )


@pytest.mark.parametrize("shape", ["known_slope", "two_traits_weights", "offset"])
def test_prior_draws_of_pymc_have_the_inverse_wishart_margins_and_the_rows_noise(shape):
    dense = DenseStructure(small("slope").data, "1", [("1", "|", "a")]) if shape == "offset" else small(shape)
    declared = bvc.Model(dense.formula + " + offset(x)" * (shape == "offset"), dense.data, **dense.arguments)
    residual = {} if shape == "known_slope" else {"residual": InverseGamma(2.5, 1)}
    drawn, reader = prior_draws(dense, declared, ByComponent(residual, Hill(5, 2)))
    uniforms = list(stats.invgamma(2.5, scale=1).cdf(drawn["variance"].T))
    if shape != "offset":  # with a diagonal scale, the correlation is LKJ with eta = (df + q - 1 - 1) / 2
        uniforms.append(stats.beta(2.5, 2.5, loc=-1, scale=2).cdf(drawn["correlation"][:, 0]))
    normals = []
    for draw in range(40):
        mean, covariance, _ = conditional(dense, reader, {name: each[draw] for name, each in drawn.items()})
        errors = drawn["y"][draw].reshape(len(dense.data), -1)[dense.row, dense.trait] - mean
        errors -= dense.data["x"].to_numpy() if shape == "offset" else 0.0
        normals.append(np.linalg.solve(np.linalg.cholesky(covariance), errors))
    assert np.isfinite(drawn["y"]).all()
    assert_uniform([*uniforms, stats.norm.cdf(np.ravel(normals))])


def on_one_pymc(version, *values):
    """CI has two versions of PyMC, and gives each case to one of them."""
    return pytest.param(*values, marks=pytest.mark.slow if version == PYMC_VERSION else pytest.mark.long)


@pytest.mark.parametrize(
    ("name", "marginal"),
    [
        on_one_pymc(5, "sleepstudy", False),
        on_one_pymc(6, "sleepstudy", True),
        on_one_pymc(5, "konstantopoulos", True),
        on_one_pymc(6, "gcsemv_missing_trait", False),
        *(
            pytest.param(name, True, marks=pytest.mark.long)
            for name in ("ham", "early_singular", "orthodont_variance_by_group", "egsingle")
        ),
        pytest.param("ratpup_residual_by_group", False, marks=pytest.mark.long),
    ],
)
def test_pymc_gives_the_reference_quantiles(name, marginal):
    model, expected = case_model(name), CASES[name]["posterior"]
    options = {"draws": 1000, "warmup": 400, "chains": 2, "cores": 1, "seed": 1}
    post = model.sample(method="pymc", **options, **({} if marginal else {"marginal": False}))
    assert post.sampler == f"pymc ({'all effects integrated out' if marginal else 'hierarchical'})"
    assert not post.idata.sample_stats["diverging"].any()
    for quantity in ("variance", "correlation"):
        for component, quantiles in expected.get(quantity, {}).items():
            for probability, quantile in zip((0.025, 0.5, 0.975), quantiles, strict=True):
                slack = 4.5 * np.sqrt(probability * (1 - probability) / expected["ess"])
                below = (post.draws(quantity, component) < quantile) * 1.0
                assert_mean(below, probability, slack=slack, label=(quantity, component))
    # The Gibbs sampler shares no code with the hierarchical form's effects, or with either form's beta.
    gibbs = model.sample(seed=2, draws=5000)
    for found, other in (
        (post.fixed_effects(), gibbs.fixed_effects()),
        (post.random_effects(), gibbs.random_effects()),
    ):
        # Five standard errors at an effective sample size of 200, which each of these exceeds.
        assert ((found["mean"] - other["mean"]).abs() / other["sd"]).max() < 5 / np.sqrt(200)
        assert np.abs(np.log(found["sd"] / other["sd"])).max() < 5 / np.sqrt(2 * 200)


@pytest.mark.slow
def test_pymc_samples_residual_groups_without_a_random_term():
    """Each group has its own mean, so its variance is its sum of squares over a chi-square."""
    data = small("residual_by").data
    post = bvc.Model("y ~ f", data, residual_by="f").sample(
        method="pymc", draws=600, warmup=300, chains=2, seed=1
    )
    for level, y in data.groupby("f")["y"]:
        ratios = (len(y) - 1) * y.var() / post.draws("variance", f"f[{level}]|residual")
        for probability in (0.1, 0.5, 0.9):
            assert_mean((ratios < stats.chi2(len(y) - 1).ppf(probability)) * 1.0, probability)
