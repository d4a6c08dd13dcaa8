"""The result of sampling."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bvc._bayes.leaving_out import influence, scores
from bvc._bayes.leaving_out.result import Influence
from bvc._bayes.results import arviz_bridge, storage
from bvc._bayes.results.backing import Backing, Live
from bvc._bayes.results.margins import posterior_contrasts, posterior_means
from bvc._bayes.results.outcome import Outcome
from bvc._bayes.results.power_scaling import power_scaling
from bvc._bayes.results.summaries import (
    effect_tables,
    moment_limits_of,
    quantile_columns,
    share_within,
    summarise,
)
from bvc._design.composition import At
from bvc._design.description import fingerprint
from bvc._quantities.functions import Function, Points, evaluate_function, named_functions
from bvc._quantities.lines import LevelLines, LineChoice
from bvc._quantities.lookup import effects_named, term_index
from bvc._quantities.margins import estimability_cautions, margins_of
from bvc._quantities.questions import Ask
from bvc._quantities.scales import is_response_scale, response_rows, response_weights
from bvc._structures.families.registry import scale_lines
from bvc._support.arrays import Array
from bvc._support.display import POINTS, Displayed, on_scale, with_known_digits
from bvc._support.errors import BvcError, BvcWarning, MethodError, check_level, distinct, emit


class Posterior(Displayed):
    """Draws from the posterior of a model. `Model.sample` and `bvc.load` make it.

    Attributes
    ----------
    components : tuple of str
    formula : str
    prior : str
        The prior, with the values that were really used.
    sampler : str
    seed : int
        The seed that repeats these draws, also if none was given.
    warnings : tuple of BvcWarning
        Every caution about the data and the chains.
    """

    def __init__(self, outcome: Outcome, backing: Backing) -> None:
        self._outcome, self._backing = outcome, backing
        self._quantities = outcome.quantities
        self.components = outcome.quantities.components
        self.formula: str = outcome.settings["formula"]
        self.prior: str = outcome.settings["prior"]
        self.sampler: str = outcome.settings["sampler"]
        self.seed: int = outcome.settings["seed"]
        self.warnings = outcome.cautions

    @cached_property
    def idata(self) -> Any:
        """The draws in ArviZ's own container: an InferenceData in ArviZ 0.23, a DataTree from ArviZ 1."""
        return arviz_bridge.container(self._backing.groups())

    def draws(
        self,
        quantity: Function,
        component: str | list[str] | None = None,
        *,
        at: At = None,
        scale: str = "latent",
    ) -> Array:
        """Give the draws of one quantity.

        Parameters
        ----------
        quantity : str or callable
            "variance", "sd", "share", "ratio", "icc", "correlation" or "covariance", with `component`; or a
            function as in `derive`.
        component : str or list of str, optional
            A component, "total", or several components for their sum.
        at, scale
            As in `summary`.

        Returns
        -------
        numpy.ndarray
            Of shape (chains, draws).
        """
        on_response_scale = is_response_scale(scale, self._quantities.link)
        if component is None:
            if quantity in self._quantities.kinds and quantity not in self.components:
                first = self._quantities.components_with(str(quantity))[0]
                raise BvcError(f"Name the component too, as in ({quantity!r}, {first!r}).")
            if on_response_scale:
                raise BvcError(
                    "A function is of the variances, which are on the latent scale. Leave scale out."
                )
            return self._evaluate(quantity, at)
        if on_response_scale:
            weights = response_weights(self._quantities, str(quantity), component)
            return self._backing.response_draws(at) @ weights
        return self._outcome.quantities_at(at).target(str(quantity), component).value(self._outcome.variances)

    def _all_draws(self, at: At, scale: str) -> tuple[Array, pd.Index]:
        if is_response_scale(scale, self._quantities.link):
            rows, values = response_rows(self._quantities), self._backing.response_draws(at).copy()
        else:
            quantities, variances = self._outcome.quantities_at(at), self._outcome.variances
            rows = quantities.rows()
            values = np.stack([quantities.target(*row).value(variances) for row in rows], axis=-1)
        return values, pd.MultiIndex.from_tuples(rows, names=["quantity", "component"])

    def _named(self, table: pd.DataFrame, scale: str = "latent") -> pd.DataFrame:
        return on_scale(table, self._quantities.link and scale)

    def summary(
        self, level: float = 0.95, hdi: bool = False, *, at: At = None, scale: str = "latent"
    ) -> pd.DataFrame:
        """Tabulate every quantity.

        Parameters
        ----------
        level : float, default 0.95
        hdi : bool, default False
            Give the highest-density interval. Unlike the equal-tailed one, it depends on the scale.
        at : mapping of column to value, optional
            Give the total, shares, ratios and ICCs for a row with these values of the slopes' columns, of
            `residual_by`, or of the weight or known variance. By default they are averaged over the rows.
            On the scale of the response it also takes the columns of the fixed part.
        scale : {"latent", "response"}
            For a binomial or Poisson response, the scale of the link or that of the data, which has only
            shares and ICCs. The table's ``attrs["scale"]`` and its heading name it.

        Returns
        -------
        pandas.DataFrame
            Indexed by (quantity, component), with the median as `estimate`, then `lower`, `upper`, `mean`,
            `sd`, `ess_bulk`, `ess_tail` and `r_hat`. A mean or SD that is infinite is NaN. `mcse_estimate`,
            `mcse_lower` and `mcse_upper` are the Monte Carlo standard errors of the first three.
        """
        values, index = self._all_draws(at, scale)
        if is_response_scale(scale, self._quantities.link):
            return self._named(summarise(values, index, np.array(np.inf), level, hdi), scale)
        return self._named(summarise(values, index, moment_limits_of(self._outcome, index, at), level, hdi))

    def fixed_effects(self, level: float = 0.95, hdi: bool = False) -> pd.DataFrame:
        """Tabulate the fixed effects. The parameters and the columns are those of `summary`.

        Returns
        -------
        pandas.DataFrame
            Indexed by coefficient.
        """
        outcome = self._outcome
        index = pd.Index(outcome.coefficients, name="coef")
        return self._named(summarise(outcome.beta, index, 2 * outcome.coefficient_limits, level, hdi))

    def random_effects(self, term: str | None = None, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the random effects by level.

        Parameters
        ----------
        term : str, optional
            A component, such as "subject" or "days|subject"; or a grouping that has no intercept.
        level : float, default 0.95

        Returns
        -------
        pandas.DataFrame
            `estimate`, `lower`, `upper`, `mean`, `sd` and the Monte Carlo errors, by level; by (term, level)
            unless one is named. Past 20,000 levels in all, the first three are a normal approximation unless
            the draws were kept with ``effects=True``; ``attrs["interval"]`` says which. With related levels
            there is a row for every level of the pedigree or the matrix, and a `reliability`: one less the
            effect's posterior variance over its prior one.
        """
        check_level(level)
        if not self._quantities.terms:
            raise MethodError(
                "The formula has no random term such as (1|group), so it has no random effects."
            )
        wanted = self._quantities.terms if term is None else effects_named(self._quantities, term)
        tables = effect_tables(self._outcome, self._backing, wanted, level)
        table = pd.concat(tables, names=["term"]) if term is None or len(tables) > 1 else tables[wanted[0]]
        table.attrs["interval"] = "quantiles" if self._backing.effects.stride else "normal approximation"
        return self._named(table)

    def _evaluate(self, function: Function, at: At) -> Array:
        outcome = self._outcome
        intercepts = tuple(
            f"{total.removesuffix('total')}Intercept".replace("|", ":") for total in self._quantities.totals
        )
        points = Points(
            outcome.quantities_at(at),
            outcome.variances,
            outcome.coefficients,
            lambda: outcome.beta,
            lambda purpose: self._live(purpose).design,
            outcome.coefficients == intercepts and not outcome.has_offset,
        )
        values, named = evaluate_function(function, points)
        if not np.isfinite(values).all():
            raise BvcError(
                f"The function is infinite or undefined in {(~np.isfinite(values)).sum():,} draws."
            )
        self._add_cautions(named.cautions)
        return values

    def _add_cautions(self, cautions: list[BvcWarning]) -> None:
        self.warnings = distinct([*self.warnings, *cautions])
        emit(distinct(cautions))

    def means(self, factor: str, level: float = 0.95, hdi: bool = False) -> pd.DataFrame:
        """Tabulate the marginal means of a fixed factor, as `Fit.means` defines them.

        Parameters
        ----------
        factor : str
            A fixed factor, or several joined by colons.
        level : float, default 0.95
        hdi : bool, default False

        Returns
        -------
        pandas.DataFrame
            By level: the median as `estimate`, `lower`, `upper`, their Monte Carlo errors, and a `note` if
            the data cannot estimate it.
        """
        table = posterior_means(
            margins_of(self._live("A mean").design, factor), self._outcome.beta, level, hdi
        )
        self._add_cautions(estimability_cautions(table))
        return self._named(table)

    def contrasts(self, factor: str, level: float = 0.95, hdi: bool = False) -> pd.DataFrame:
        """Tabulate the difference of each pair of marginal means. The parameters are those of `means`.

        Returns
        -------
        pandas.DataFrame
            By contrast, such as "A - B": `estimate`, `lower`, `upper`, `probability_positive` and `note`.
            Each interval is for its own pair, and is not widened for the number of pairs.
        """
        margins = margins_of(self._live("A contrast").design, factor)
        table = posterior_contrasts(margins, self._outcome.beta, level, hdi)
        self._add_cautions(estimability_cautions(table))
        return self._named(table)

    def derive(
        self,
        function: Function | Mapping[str, Function],
        level: float = 0.95,
        hdi: bool = False,
        *,
        at: At = None,
    ) -> pd.DataFrame:
        """Summarise any function of the components.

        Parameters
        ----------
        function : callable, str, or mapping of name to either
            A callable gets a mapping from each component, "total" and each coefficient to its draws, as in
            ``lambda v: 4 * v["sire"] / v["total"]``. It also has "mean" and "fixed", the mean and the
            variance of the fixed part over the rows. Text is arithmetic on the same names, as in
            ``"100 * sqrt(total) / mean"`` or ``"operator + part:operator"``, with backticks around a name
            that has spaces or brackets. For a name that is both, write ``variance(x)`` or ``coef(x)``. A
            pair is written as ``correlation(Intercept,x|g)`` or with ``covariance``, and a trait has its
            own "trait|total", "trait|mean" and "trait|fixed".
        level : float, default 0.95
        hdi : bool, default False
        at : mapping of column to value, optional
            As in `summary`.

        Returns
        -------
        pandas.DataFrame
            One row per function, with `estimate`, `lower`, `upper` and the diagnostics. There is no mean
            or SD, because they need not exist.
        """
        function = named_functions(function)
        values = np.stack([self._evaluate(each, at).astype(float) for each in function.values()], axis=-1)
        return self._named(summarise(values, pd.Index(list(function), name="function"), None, level, hdi))

    def probability(
        self,
        quantity: Function,
        component: str | list[str] | None = None,
        *,
        above: float | None = None,
        below: float | None = None,
        at: At = None,
        scale: str = "latent",
    ) -> float:
        """Give a posterior probability, as in ``probability("share", "dam", above=0.3)``.

        Parameters
        ----------
        quantity : str or callable
            A quantity, with `component`; or a function as in `derive`, which may also give true or false.
        component : str or list of str, optional
        above, below : float, optional
            The bounds of the event.
        at, scale
            As in `summary`.

        Returns
        -------
        float
            The fraction of draws in which the event holds.
        """
        return share_within(self.draws(quantity, component, at=at, scale=scale), above, below)

    def _live(self, purpose: str) -> Live:
        if not isinstance(self._backing, Live):
            raise MethodError(
                f"{purpose} needs the model, which a saved file does not hold. Declare it again and "
                f"sample with seed={self.seed}."
            )
        return self._backing

    def predict(
        self, data: Any = None, new_levels: str | Sequence[str] = (), seed: int | None = None
    ) -> Array:
        """Draw new observations from the posterior predictive distribution.

        Parameters
        ----------
        data : DataFrame, optional
            The rows to predict; by default the model's own. A level that the model has seen keeps its
            effect, and an unseen one gets a new effect, shared by all its rows. Any level of a pedigree
            or a matrix counts as seen, and one that it lacks is refused.
        new_levels : str or sequence of str
            Terms whose levels are all to be taken as unseen, along with the terms nested in them. Related
            levels then get new effects that keep their relationships.
        seed : int, optional

        Returns
        -------
        numpy.ndarray
            Of shape (chains, draws, rows), with a last axis of traits if there are several. Without
            ``effects=True`` in `Model.sample`, the draws are thinned to at most 4,000. A binomial response
            gives the successes in each row's trials, so new rows need the columns that those come from.
        """
        return self._live("Prediction").predict(data, new_levels, seed)

    def power_scaling(self, *, at: At = None, scale: str = "latent") -> pd.Series:
        """Measure how each quantity and coefficient moves when the prior is raised to a power near 1.

        Parameters
        ----------
        at, scale
            As in `summary`.

        Returns
        -------
        pandas.Series
            Kallioinen et al.'s diagnostic by (quantity, component), with the coefficients under
            "coefficient"; above 0.05 is commonly read as sensitive. It is NaN under a prior that has no
            scale, such as the default.
        """
        return power_scaling(self._live("Power scaling"), *self._all_draws(at, scale), scale)

    def conflict(self) -> pd.DataFrame:
        """Check each prior that you stated against the data.

        q is the chance that a draw from the prior lies above a draw from the posterior under the default
        prior, and p = 2 min(q, 1 - q). `Model.sample` warns of a p below 0.02, divided by the number of
        priors that are checked. A prior that lies below an SD is in conflict only if the data rule out 0 too.

        Returns
        -------
        pandas.DataFrame
            By component or coefficient that has a stated, proper prior: `kind`, `p`, the `side` of the data
            on which the prior lies ("above" or "below"), `is_conflict`, and `words`.
        """
        conflicts = self._live("The check for conflict").conflicts
        assert conflicts is not None
        return conflicts()

    def loo(self, by: Any = None) -> Any:
        """Score how well the other rows predict each row, or each whole level.

        The effects and the coefficients are integrated out, and the prior stays that of the whole data. The
        density is that of the response as recorded, so a model of ``log(y)`` compares with one of ``y``.

        Parameters
        ----------
        by : str or Series, optional
            A grouping such as "lab" or "lab:day", whose levels are left out in turn; or a label for each
            row, such as ``data["lab"]``, where the formula lacks that column. By default, single rows.

        Returns
        -------
        arviz.ELPDData
            For ``arviz.compare``. Where Pareto's k was too high the posterior was integrated again, and k is
            that of the new draws.
        """
        return scores.loo(self._live("Leaving out"), by)

    def influence(self, by: Any, ask: Ask = None, level: float = 0.95, *, at: At = None) -> Influence:
        """Find what each level moves, and whether any is wild.

        Parameters
        ----------
        by : str or Series
            A grouping, as in `loo`.
        ask : str, callable, or mapping of name to either, optional
            Questions to answer without each level: a function as in `derive`, or an inequality in one.
        level : float, default 0.95
            That of the intervals.
        at : mapping of column to value, optional
            As in `summary`.

        Returns
        -------
        Influence
            With `table`, `wild`, `estimates`, `answers` and ``without(label)``.
        """
        return influence.influence(self._live("Leaving out"), by, ask, level, at)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file that `bvc.load` restores and ArviZ opens by itself.

        Parameters
        ----------
        path : str or path
            Replaced only once the new file is complete.
        """
        groups = arviz_bridge.groups_of(self.idata) if "idata" in vars(self) else None
        storage.write(path, self._outcome, self._backing, self._backing.groups_to_save(groups))

    @property
    def _parameter_draws(self) -> Array:
        """The working parameters, (draws, P), as a function's `points.variances` holds them."""
        return self._outcome.variances.reshape(-1, self._outcome.variances.shape[2])

    def _effect_draws(self, term: str) -> Array:
        """Of a random intercept, (chains, draws, levels). All draws have them only with ``effects=True``."""
        live = self._live("This")
        return live.by_chain(live.joint.effects[term_index(live.design, term)])

    def _lines(self, *choice: Any) -> LevelLines:
        return self._live("Drawing each group's line").lines(LineChoice(*choice))

    def _could_be_of(self, data: str, restricted: bool) -> bool:
        """Whether it may come from the data with this `fingerprint`. A loaded posterior cannot tell."""
        is_other = isinstance(self._backing, Live) and fingerprint(self._backing.design) != data
        return not is_other and bool(self._outcome.settings["restricted"]) == restricted

    def _description(self) -> list[tuple[str, str]]:
        return [*self._backing.description, *self._sampling_lines()]

    def _sampling_lines(self) -> list[tuple[str, str]]:
        chains, draws, _ = self._outcome.variances.shape
        sampler = f"{self.sampler}, {chains} chain{'s' * (chains > 1)} of {draws:,} draws, seed {self.seed}"
        return [("Prior", self.prior), ("Sampler", sampler)]

    def _parts(self) -> tuple[Sequence[tuple[str, str]], Sequence[pd.DataFrame], Iterable[object]]:
        link, scales, tables = self._quantities.link, self._quantities.scales, []
        for scale in scales:
            values, index = self._all_draws(None, scale)
            table = with_known_digits(pd.DataFrame(quantile_columns(values, 0.95), index))[POINTS]
            tables.append(self._named(table.set_axis(["median", "2.5%", "97.5%"], axis=1), scale))
        digits = ("Digits", "only those that another seed would keep; summary() has all")
        return [*self._description(), *scale_lines(link, scales), digits], tables, self.warnings


def load(path: str | os.PathLike[str]) -> Posterior:
    """Open a posterior that `Posterior.save` wrote.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Posterior
        With all its draws, summaries and warnings. Only `predict`, `power_scaling`, `conflict`, `loo`,
        `influence`, `means` and `contrasts` need the model; and, where there are several coefficients, "mean"
        and "fixed" in a function.
    """
    return Posterior(*storage.read(path))
