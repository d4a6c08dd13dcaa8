"""The model: declared once, and rendered to every classical method and sampler."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

import pandas as pd

from bvc._bayes import sampling
from bvc._bayes.priors.spelling import FixedPriorLike, PriorLike
from bvc._bayes.results.backing import Extras
from bvc._bayes.results.posterior import Posterior
from bvc._classical import methods
from bvc._classical.estimation import estimate
from bvc._classical.fit import Fit
from bvc._classical.given import Variances
from bvc._classical.hypotheses.by_name import power, run_test
from bvc._classical.hypotheses.f_tests import anova_frame
from bvc._classical.hypotheses.result import TestResult
from bvc._classical.hypotheses.two_models import test_of_two_models
from bvc._classical.intervals.by_name import interval
from bvc._classical.intervals.one_way import icc_estimates
from bvc._classical.intervals.result import Interval
from bvc._classical.mean import mean_estimates
from bvc._design.assembly.source import declare
from bvc._design.composition import At
from bvc._design.rows.observations import cell_table
from bvc._design.simulation import simulate_rows
from bvc._facts import ModelFacts
from bvc._quantities.scales import targets_on
from bvc._support.display import Displayed
from bvc._support.errors import BvcError, BvcWarning, emit

if TYPE_CHECKING:
    from bvc._bayes.evidence.result import BayesFactor


class Model(Displayed):
    """A variance components model and its data.

    Parameters
    ----------
    formula : str
        In lme4's language: any fixed part and ``offset(z)``, plus terms such as ``(1|g)``, ``(1|a/b)``,
        ``(x|g)``, ``(x||g)`` and ``(0 + f|g)``. ``cbind(y1, y2)`` fits several traits together.
        ``(1|overlay(a, b))`` gives a row the sum of the effects of two columns' levels, and ``mm`` their
        mean.
    data : DataFrame, Dask DataFrame, mapping of columns, or path
        One row per observation. Rows with a missing value in a used column are dropped, with a warning.
    restricted : bool, default False
        Let a random term sum to zero over a fixed factor in it, when the term without that factor is in
        the model too; and read a fixed factor nested in a random one as contrasts within its parent.
    read : mapping, optional
        Options of `bvc.read_table`. Those that settle a doubt work for a DataFrame too.
    residual_by : str, optional
        A column; each of its levels gets its own residual variance.
    weights : str, optional
        A column; a row's residual variance is that of a row of weight 1, divided by its weight.
    known_variance : str, optional
        A column that gives each row's residual variance, so that none is estimated. Like `weights`, it may
        also be arithmetic in I(), as in ``"I(se^2)"``.
    related : mapping of grouping to Pedigree, DataFrame or path, optional
        The known covariance among a grouping's levels: a pedigree, or a matrix with the levels' labels on
        both sides, such as `bvc.genomic_matrix` gives. Levels are matched by label.
    family : {"normal", "binomial", "poisson"}, default "normal"
        A binomial response is 0 and 1, booleans, two labels such as pass and fail, or
        ``cbind(successes, failures)``. A Poisson response is a count, with any exposure in
        ``offset(log(exposure))``.
    link : str, optional
        "logit" (the default), "probit" or "cloglog" for the binomial family; "log" for the Poisson.

    Examples
    --------
    >>> model = Model("ph ~ 1 + (1|dam/sire)", bvc.datasets.load("blood_ph"))
    >>> model.components
    ('dam', 'dam:sire', 'residual')
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        restricted: bool = False,
        read: Mapping[str, Any] | None = None,
        residual_by: str | None = None,
        weights: str | None = None,
        known_variance: str | None = None,
        related: Mapping[str, Any] | None = None,
        family: str = "normal",
        link: str | None = None,
    ) -> None:
        residual = (residual_by, weights, known_variance)
        self._design = declare(formula, data, restricted, read, None, residual, related, (family, link))
        emit(self.warnings)

    @classmethod
    def from_cells(
        cls,
        formula: str,
        cells: Any,
        count: str = "n",
        within_ss: float | str | None = None,
        *,
        restricted: bool = False,
        read: Mapping[str, Any] | None = None,
        related: Mapping[str, Any] | None = None,
    ) -> Model:
        """Declare a model on published cell counts and means.

        Parameters
        ----------
        formula : str
            Its response is the column of cell means.
        cells : DataFrame or path
        count : str, default "n"
            The column of counts.
        within_ss : float or str
            The pooled sum of squares within cells, or the column that holds each cell's own. Required.
        restricted, read, related
            As in `Model`.

        Returns
        -------
        Model
        """
        model = cls.__new__(cls)
        model._design = declare(formula, cells, restricted, read, (count, within_ss), related=related)
        emit(model.warnings)
        return model

    @property
    def formula(self) -> str:
        """The formula."""
        return self._design.formula.text

    @property
    def restricted(self) -> bool:
        """Whether the sum-to-zero conventions hold."""
        return self._design.restricted

    @property
    def components(self) -> tuple[str, ...]:
        """The variances of the random terms, in the formula's order and spelling, and then the residual's."""
        return self._design.components

    @property
    def n_rows(self) -> int:
        """The number of rows used."""
        return int(self._design.counts.sum())

    @property
    def warnings(self) -> tuple[BvcWarning, ...]:
        """The cautions about the data. Every result carries them too."""
        return self._design.cautions

    def cells(self) -> pd.DataFrame:
        """Tabulate the filled cells.

        Returns
        -------
        pandas.DataFrame
            `count`, `mean` and `sd` of the response, indexed by the labels of all factors. For a binomial
            response they are of the rows' proportions, and for a count of its rate.
        """
        return cell_table(self._design)

    def sample(
        self,
        prior: PriorLike = None,
        *,
        fixed_prior: FixedPriorLike = None,
        method: str = "auto",
        draws: int | None = None,
        warmup: int | None = None,
        chains: int = 4,
        seed: int | None = None,
        effects: bool = False,
        predictive: bool = False,
        log_likelihood: bool = False,
        executor: Executor | None = None,
        progress: bool = True,
        **options: Any,
    ) -> Posterior:
        """Draw from the posterior.

        Parameters
        ----------
        prior : Prior, str or mapping, default Neutral()
            From `bvc.priors`; or its command-line spelling; or a mapping from component to either.
        fixed_prior : Normal, str or mapping, optional
            A `bvc.priors.Normal` for every fixed coefficient, or a mapping to one from the names of some
            coefficients or fixed terms. It is in the user's units. By default the prior is flat,
            or for a binomial or Poisson response a wide normal one.
        method : {"auto", "exact", "gibbs", "pymc"}
            "auto" is exact for one random term where the prior allows and neither `thin` nor `collapse` is
            given, and Gibbs otherwise.
        draws, warmup : int, optional
            For each chain. By default 2,500 and 500; 1,000 and 300 for a large design; 1,500 and 1,000
            in PyMC. A costly Gibbs run stops sooner, once its effective sample size is 800.
        chains : int, default 4
        seed : int, optional
            The same seed gives the same draws, whatever the threads or executor.
        effects, predictive : bool, default False
            Put the draws of the random effects, or the posterior predictive draws, in `Posterior.idata`.
        log_likelihood : bool, default False
            `Posterior.idata` has each row's log density given the other rows, for ``arviz.loo``, unless that
            is large or slow. True has it at any size, and in a saved file.
        executor : concurrent.futures.Executor or Dask client, optional
            Where the Gibbs chains run; by default on threads.
        progress : bool, default True
            Show a bar for a long run on a terminal.
        **options
            Those of `bvc.gibbs.sample`; or, for "pymc", those of `pymc.sample`, and `marginal`.

        Returns
        -------
        Posterior

        Raises
        ------
        PriorError
            If the posterior is improper.
        """
        extras = Extras(effects, predictive, log_likelihood)
        sizes = (chains, draws, warmup)
        post = sampling.sample(
            self._design, prior, fixed_prior, method, sizes, seed, extras, executor, progress, options
        )
        emit(post.warnings[len(self.warnings) :])
        return post

    def bayes_factor(
        self,
        term: str,
        prior: PriorLike = None,
        seed: int | None = None,
        *,
        fixed_prior: FixedPriorLike = None,
    ) -> BayesFactor:
        """Weigh the evidence for a random term against its absence.

        Parameters
        ----------
        term : str
            A grouping, such as "lab", for all the effects of its term; or one effect, such as "days|subject"
            or "Intercept|subject". Their covariances go with them.
        prior : Prior, str or mapping, optional
            It must be proper on what is tested. The default, also for what a mapping leaves out, is
            ``UniformShrinkage()``, or for a binomial or Poisson response ``HalfT()``.
        seed : int, optional
        fixed_prior : Normal, str or mapping, optional
            As in `sample`. Both models share it.

        Returns
        -------
        BayesFactor
            With `log`, `value`, the Monte Carlo `error` of the log, and a `table` that also has them for a
            prior whose variance is ten times smaller and larger.

        Raises
        ------
        PriorError
            If the prior is improper on what is tested.
        """
        from bvc._bayes.evidence.factor import bayes_factor  # it loads numba

        result = bayes_factor(self._design, term, prior, fixed_prior, seed)
        emit(result.warnings[len(self.warnings) :])
        return result

    def to_pymc(
        self,
        prior: PriorLike = None,
        *,
        fixed_prior: FixedPriorLike = None,
        marginal: bool = False,
        likelihood: bool = True,
    ) -> Any:
        """Write the model in PyMC, to extend and sample there.

        Parameters
        ----------
        prior : Prior, str or mapping, default Neutral()
        fixed_prior : Normal, str or mapping, optional
            As in `sample`. If every prior is proper, PyMC can also sample the prior predictive,
            except in the marginal form.
        marginal : bool, default False
            Integrate the random effects out. That form has no funnel, and no observed variable.
        likelihood : bool, default True
            False leaves `y` out, so that you can attach a likelihood of your own to `mu`. It must use the
            residual's `variance`, unless every prior is proper.

        Returns
        -------
        pymc.Model
            With `variance`, `share`, `ratio`, `icc`, `beta`, each ``u_<term>``, each row's mean `mu`, and
            the observed `y`.
        """
        density, _ = sampling.proper_density(self._design, prior, fixed_prior)
        sampling.refuse_large_reference(self._design, density)
        from bvc._bayes.pymc.model import to_extend

        return to_extend(self._design, density, marginal, likelihood)

    def fit(self, method: str = "reml", *, negative: str = "keep", **options: Any) -> Fit:
        """Estimate the components by a classical method.

        Parameters
        ----------
        method : str, default "reml"
            "reml", "ml", "henderson1", "henderson2", "henderson3", "unweighted_means", "weighted_means",
            "symmetric_products", "symmetric_differences", "niedokos", "oktaba", "minque", "minque0",
            "minque1", "bque", "minqe" or "lamotte". A binomial or Poisson response takes "reml", which
            integrates the coefficients out, or "ml".
        negative : {"keep", "truncate", "project"}
            What becomes of a negative estimate; "project" is Khattree's projection.
        **options
            `residual` for henderson1; `adjust` for henderson3; `contrasts` for weighted_means; `variant`
            for niedokos, oktaba and lamotte; `prior` values for minque, bque, minqe and lamotte; `iterate`
            for minque; `mean` for bque; `beta` for lamotte. The page on estimators describes them.
            For a binomial or Poisson response ``quadrature=1`` gives Laplace's approximation to ML, as in
            glmer. With one scalar term a larger number fixes the nodes of the quadrature.

        Returns
        -------
        Fit

        Raises
        ------
        MethodError
            If the method does not apply; the message names one that does.
        """
        fit = estimate(self._design, method, negative, options)
        emit(fit.warnings[len(self.warnings) :])
        return fit

    def anova(self, method: str = "sequential", **options: Any) -> pd.DataFrame:
        """Tabulate an analysis of variance, with expected mean squares and F tests.

        Parameters
        ----------
        method : str, default "sequential"
            "sequential" or "type1", "partial" or "type2", "type3", "fitting_constants", "henderson1",
            "henderson2", "henderson3", "unweighted_means" or "weighted_means".
        **options
            Those of the same method in `fit`.

        Returns
        -------
        pandas.DataFrame
            By source: `df`, `ss`, `ms`; `F`, `df_denominator`, `p`, whether the test is `exact`, and its
            `denominator`; whether the source is `fixed`; and ``ems[component]``, the coefficient of each
            variance in the expected mean square.
        """
        return anova_frame(methods.table(self._design, method, **options))

    def interval(
        self,
        quantity: str,
        component: str | list[str],
        method: str | None = None,
        level: float = 0.95,
        *,
        side: str = "two",
        at: At = None,
        scale: str = "latent",
        **options: Any,
    ) -> Interval:
        """Compute a confidence interval.

        Parameters
        ----------
        quantity : {"variance", "sd", "share", "ratio", "icc", "correlation", "covariance"}
        component : str or list of str
            A component, "total", or several components for their sum.
        method : str, optional
            By default an exact method if there is one, then one that rests on mean squares, then "profile".
            The page on intervals lists them all.
        level : float, default 0.95
        side : {"two", "lower", "upper"}
            Which limits to compute.
        at, scale
            As in `Fit.summary`.
        **options
            `based_on` names the analysis of variance or the likelihood; "bootstrap" also takes
            `replicates`, `seed` and `executor`, and "large_sample" takes `information`. The profile of a
            binomial or Poisson response takes `quadrature`, as in `fit`.

        Returns
        -------
        Interval
            With `lower`, `upper`, `estimate`, `estimator`, `method`, `clipped`, `raw_lower` and `raw_upper`.
        """
        (target,) = targets_on(self._design, [(quantity, component)], at, scale)
        result = interval(self._design, target, method, level, side, options)
        emit(result.warnings)
        return result

    def test(self, component: str, method: str | None = None, **options: Any) -> TestResult:
        """Test that a variance is zero, or has a claimed value, or that a fixed term has no effect.

        Parameters
        ----------
        component : str
            A random term, a fixed term, or "residual". For a name that is both, write "variance(x)" or
            "coef(x)". A pair, such as "Intercept,x|g", tests that its correlation is zero.
        method : str, optional
            By default the exact F test if there is one, else Satterthwaite's on the partial table. With
            slopes, unequal residuals, several traits or a family it is "likelihood_ratio", or Cochran's Q
            in a meta-analysis.
            A fixed term that mean squares cannot test gets "wald_satterthwaite", a Type III Wald test at the
            REML variances, or "kenward_roger" if one of those is on the boundary.
            The page on intervals and tests lists them all.
        **options
            `ratio` or `icc` for "exact_f" and `variance` for "chi_square", each with `alternative`;
            `based_on` for the synthesized tests and "likelihood_ratio", which also takes `replicates`,
            `seed` and `executor`; or, for a binomial or Poisson response, `quadrature`.

        Returns
        -------
        TestResult
            With `statistic`, `df`, `p` and `exact`.
        """
        result = run_test(self._design, component, method, options)
        emit(result.warnings)
        return result

    def test_against(
        self, simpler: Model, *, based_on: str | None = None, quadrature: int | None = None
    ) -> TestResult:
        """Test a simpler model against this one.

        Variances are tested by the ratio of the REML likelihoods, and coefficients by Kenward and Roger's F.
        If the models differ in both, the two add up to one statistic.

        Parameters
        ----------
        simpler : Model
            A special case of this model, on the same rows and with the same response.
        based_on : {"reml", "ml"}, optional
            Take the ratio of these likelihoods alone. With few levels, ML's rejects a fixed term too often.
        quadrature : int, optional
            As in `fit`. With 1 the test is glmer's.

        Returns
        -------
        TestResult
            Its first `df` is the number of parameters that the simpler model lacks. The p-value allows for
            variances that are zero, on the boundary. It is `conservative` if several are at once.

        Raises
        ------
        MethodError
            If the models are not nested, or are not on the same data.
        """
        require_model(simpler, "test_against")
        result = test_of_two_models(self._design, simpler._design, based_on, quadrature)
        emit(result.warnings)
        return result

    def power(
        self, component: str, variances: Variances, alpha: float = 0.05, based_on: str | None = None
    ) -> float:
        """Compute the power of a term's F test in this layout.

        Parameters
        ----------
        component : str
        variances : mapping of component to variance
            The true values to assume.
        alpha : float, default 0.05
        based_on : str, optional
            The analysis of variance; by default the one that `test` takes.

        Returns
        -------
        float
            The rate at which the test rejects. A data set that gives no test counts as no rejection. It is
            exact against one mean square, and within 0.005 against a synthesized one.
        """
        return power(self._design, component, variances, alpha, based_on)

    def mean_estimates(self) -> pd.DataFrame:
        """Estimate the overall mean of a random model in five ways.

        Returns
        -------
        pandas.DataFrame
            `estimate` and `se` for "sample", "unweighted", "koch", "reml" and "ml". The standard errors
            of the first three are at the REML variances.
        """
        return mean_estimates(self._design)

    def icc_estimates(self) -> pd.DataFrame:
        """Estimate the ratio and the ICC of a one-way model by the methods that are special to it.

        Returns
        -------
        pandas.DataFrame
            `estimate` and `se` by (quantity, method). The "unbiased" ratio is exactly so; no ICC is.
        """
        self._design.require_mean_squares("icc_estimates", "Use fit().summary().")
        return icc_estimates(self._design)

    def simulate(
        self, variances: Variances, beta: Mapping[str, float] | None = None, seed: int | None = None
    ) -> pd.Series | pd.DataFrame:
        """Draw a new response for the model's rows.

        Parameters
        ----------
        variances : mapping of component to variance
            A pair's name, such as "Intercept,x|g", gives its covariance, and "correlation(Intercept,x|g)"
            its correlation. With slopes or traits, `Fit.estimates` can be passed as it is.
        beta : mapping of coefficient to value, optional
            A coefficient that is left out is 0.
        seed : int, optional

        Returns
        -------
        pandas.Series
            On the index of the rows that the model uses. Several traits give a DataFrame, with the gaps
            that the data have. A binomial response gives the successes in each row's own trials.
        """
        try:
            coefficients = {} if beta is None else dict(beta)
        except (TypeError, ValueError):
            raise BvcError(f"beta maps each coefficient's name to its value, and is not {beta!r}.") from None
        return simulate_rows(self._design, self._facts.variance_vector(variances), coefficients, seed)

    def _parts(self) -> tuple[Sequence[tuple[str, str]], Sequence[pd.DataFrame], Iterable[object]]:
        return self._facts.description(), [], self.warnings

    @property
    def _facts(self) -> ModelFacts:
        return ModelFacts(self._design)


def require_model(model: object, function: str) -> None:
    """Refuse a formula, a table or a result where a declared model is needed."""
    if not isinstance(model, Model):
        raise BvcError(f"{function} takes a bvc.Model(formula, data), not a {type(model).__name__}.")
