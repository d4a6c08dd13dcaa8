"""The posterior under each prior: by reweighting where that is safe, and else by sampling again."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from bvc._bayes.priors.density import Density
from bvc._bayes.results.posterior import Posterior
from bvc._bayes.results.summaries import median_and_tails
from bvc._bayes.reweighting.densities import density_beside, log_ratios
from bvc._bayes.reweighting.pool import Pool, Weighting, live_of
from bvc._model import Model
from bvc._quantities.questions import answers_from, weighted_quantiles
from bvc._studies.prior_sensitivity.choices import Choice, absences, wider_coefficients
from bvc._studies.prior_sensitivity.inquiry import Inquiry
from bvc._support.arrays import Array
from bvc._support.errors import DataError, MethodError, PriorError, muted
from bvc._support.progress import Progress
from bvc.priors import Neutral, Reference, Uniform

REFUSALS = (PriorError, MethodError, DataError)  # rows that tie exactly suit only some priors
# The weights must be worth this part of one posterior's draws. A prior that is slow to sample needs less.
LEAST_SHARE, _LEAST_SHARE_IF_COSTLY = 0.2, 0.03


class Weighted(NamedTuple):
    """Draws that stand for these priors, with a row of weights for each; or one prior's own, with none."""

    names: list[str]
    pool: Pool
    weights: Array | None

    @property
    def all_weights(self) -> Array:
        """Equal ones where there are none."""
        count = self.pool.counts.sum()
        return np.full((1, count), 1 / count) if self.weights is None else self.weights

    def answers(self, outcomes: Array, level: float) -> Array:
        """For each prior the `ANSWER`, and then the Monte Carlo error of each of its figures."""
        answers, weights = answers_from(outcomes, self.weights, level), self.all_weights
        errors = np.full_like(answers, np.nan)
        if outcomes.dtype == bool:
            errors[:, 0] = self.pool.errors(outcomes, weights)
        else:  # the error of the probability below each quantile, carried through the quantile function
            margins = self.pool.errors(outcomes <= answers[:, 1:].T[..., None], weights).T
            order, chances = outcomes.argsort(), np.array(median_and_tails(level))
            around = np.hstack([chances - margins, chances + margins])
            lower, upper = np.hsplit(weighted_quantiles(outcomes[order], weights[:, order], around), 2)
            errors[:, 1:] = (upper - lower) / 2
        return np.hstack([answers, errors])


def refit(model: Model, sampling: Mapping[str, Any], choice: Choice) -> Posterior | str:
    """The posterior, or why there is none."""
    try:
        with muted():
            return model.sample(choice.prior, **{**sampling, "fixed_prior": choice.fixed_prior})
    except REFUSALS as error:
        return str(error)


@dataclass(eq=False)
class Runs:
    """All that was sampled or reweighted.

    Attributes
    ----------
    choices, densities : of the priors that have a posterior, the baseline's first
    sampling : the arguments of `Model.sample` for all but the baseline
    default : the posterior under Neutral() with the baseline's prior on the coefficients, if there is one
    pool : the posteriors that are reweighted
    """

    model: Model
    sampling: dict[str, Any]
    choices: dict[str, Choice]
    sampled: dict[str, Posterior]
    skipped: dict[str, str]
    densities: dict[str, Density] = field(default_factory=dict)
    weightings: dict[str, Weighting] = field(default_factory=dict)
    default: Posterior | None = None
    pool: Pool = field(default_factory=lambda: Pool(()))

    @property
    def baseline(self) -> str:
        """Its name."""
        return next(iter(self.choices))

    @property
    def data_alone(self) -> Posterior:
        """The posterior with no stated prior at all, or the nearest to that."""
        plain = (
            post
            for name, post in self.sampled.items()
            if self.choices[name].prior == Neutral() and not self.choices[name].fixed_prior
        )
        return next(plain, self.default or self.sampled[self.baseline])

    @functools.cached_property
    def groups(self) -> list[Weighted]:
        """Each prior is in one of them."""
        groups = [Weighted([name], Pool((post,)), None) for name, post in self.sampled.items()]
        if self.weightings:
            weights = np.array([each.weights for each in self.weightings.values()])
            groups.append(Weighted(list(self.weightings), self.pool, weights))
        return groups

    def answers(self, draws_of: Callable[[Posterior], Array], level: float) -> list[Array]:
        """The answers and their errors, as `Weighted.answers` has them, for the priors in their order."""
        by_prior: dict[str, Array] = {}
        for group in self.groups:
            by_prior |= zip(group.names, group.answers(group.pool.values(draws_of), level), strict=True)
        return np.hsplit(np.array([by_prior[name] for name in self.choices]), 2)

    def skip(self, name: str, reason: str) -> None:
        """Reference() is in the default set only where it applies."""
        choice = self.choices.pop(name)
        self.densities.pop(name, None)
        if not (choice.is_ours and choice.prior == Reference()):
            self.skipped[name] = reason

    def sample(self, names: list[str], executor: Executor | None, progress: bool) -> None:
        """Those that can join the pool do."""
        task = functools.partial(refit, self.model, self.sampling)
        with Progress("Priors", len(names), progress) as bar:
            results = bar.map(task, [self.choices[name] for name in names], executor)
        for name, result in zip(names, results, strict=True):
            if isinstance(result, str):
                self.skip(name, result)
                continue
            self.sampled[name] = result
            if self.shares_coefficients(name) and not self.densities[name].is_costly:
                self.pool = self.pool.plus(result)

    def shares_coefficients(self, name: str) -> bool:
        """Whether its prior on them is the baseline's."""
        return self.choices[name].fixed_prior is self.choices[self.baseline].fixed_prior

    def weighting(self, name: str) -> Weighting | None:
        """None where it is not safe. Only the default's draws are known to leave no wide region unseen."""
        density = self.densities[name]
        if self.default is None or not self.shares_coefficients(name):
            return None
        if (logs := log_ratios(self.pool, density)) is None:
            return None
        weighting, share = (
            self.pool.weighting(logs),
            _LEAST_SHARE_IF_COSTLY if density.is_costly else LEAST_SHARE,
        )
        return weighting if weighting.is_good(share * self.pool.counts[0]) else None


class Posteriors(Mapping[str, Posterior]):
    """By prior. One that was reweighted is sampled when it is first read."""

    def __init__(self, runs: Runs) -> None:
        self._runs, self._known = runs, dict(runs.sampled)

    def __getitem__(self, name: str) -> Posterior:
        if name not in self._known:
            result = refit(self._runs.model, self._runs.sampling, self._runs.choices[name])
            if isinstance(result, str):
                raise MethodError(
                    f"The results under {name} came by reweighting, and it cannot be sampled. {result}"
                )
            self._known[name] = result
        return self._known[name]

    def __contains__(self, name: object) -> bool:
        return name in self._runs.choices

    def __iter__(self) -> Iterator[str]:
        return iter(self._runs.choices)

    def __len__(self) -> int:
        return len(self._runs.choices)

    def __repr__(self) -> str:
        return f"<Posteriors under {', '.join(self)}>"


def run(
    inquiry: Inquiry, choices: dict[str, Choice], is_default_set: bool, executor: Executor | None
) -> Runs:
    """The baseline is the first prior that gives a posterior."""
    runs = _with_baseline(inquiry, choices)
    post, progress = runs.sampled[runs.baseline], inquiry.sampling.get("progress", True)
    baseline, density = choices[runs.baseline], live_of(post).density
    added = absences(choices, baseline) | (wider_coefficients(baseline, density) if is_default_set else {})
    for name, choice in added.items():
        runs.choices.setdefault(name, choice)
    runs.densities[runs.baseline] = density
    for name, choice in list(runs.choices.items())[1:]:
        try:
            runs.densities[name] = density_beside(post, choice.prior, choice.fixed_prior)
        except REFUSALS as error:
            runs.skip(name, str(error))
    _start_pool(runs)

    def unsettled() -> list[str]:
        """The costly priors come last, and only once the pool is complete."""
        names = [name for name in runs.choices if name not in runs.sampled]
        runs.weightings = {}
        for name in sorted(names, key=lambda name: runs.densities[name].is_costly):
            if runs.densities[name].is_costly and (lacking := _lacking(runs, names)):
                return lacking
            if weighting := runs.weighting(name):
                runs.weightings[name] = weighting
        return [name for name in names if name not in runs.weightings]

    # The widest prior comes first, since its draws may serve the others too.
    widest = [
        name
        for name, choice in runs.choices.items()
        if choice.prior == Uniform() and name not in runs.sampled
    ]
    runs.sample([name for name in widest if not runs.weighting(name)], executor, progress)
    while names := unsettled():
        runs.sample(names, executor, progress)
    return runs


def _lacking(runs: Runs, names: list[str]) -> list[str]:
    return [name for name in names if name not in runs.weightings and not runs.densities[name].is_costly]


def _with_baseline(inquiry: Inquiry, choices: dict[str, Choice]) -> Runs:
    skipped: dict[str, str] = {}
    for name, choice in choices.items():
        result = inquiry.posterior or refit(inquiry.model, inquiry.sampling, choice)
        if isinstance(result, str):
            if inquiry.prior is not None:
                raise PriorError(result)
            skipped[name] = result
            continue
        sampling = {**inquiry.sampling, "seed": result.seed, "progress": False}
        if sampling.get("method") == "exact":  # it takes few priors
            del sampling["method"]
        others = {other: each for other, each in choices.items() if other not in skipped}
        return Runs(inquiry.model, sampling, others, {name: result}, skipped)
    raise PriorError(f"None of these priors gives a posterior. {' '.join(dict.fromkeys(skipped.values()))}")


def _start_pool(runs: Runs) -> None:
    """Draws under a stated prior may lack a whole region, and no diagnostic would show it."""
    post, baseline = runs.sampled[runs.baseline], runs.choices[runs.baseline]
    default = Choice(Neutral(), baseline.fixed_prior)
    result = post if baseline.prior == Neutral() else refit(runs.model, runs.sampling, default)
    for name, choice in list(runs.choices.items())[1:]:
        if choice.prior == Neutral() and runs.shares_coefficients(name):
            if isinstance(result, str):
                runs.skip(name, result)
            else:
                runs.sampled[name] = result
    runs.default = None if isinstance(result, str) else result
    members = [runs.default, None if live_of(post).density.is_costly else post]
    runs.pool = Pool(tuple(dict.fromkeys(each for each in members if each is not None)))
