"""Each answer as a curve in the limit of `SdBelow` on one term, and the limit at which a decision tips."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import special

from bvc._bayes.priors.base import Part
from bvc._bayes.priors.density import Density
from bvc._bayes.priors.space import PriorSpace
from bvc._bayes.priors.statements import figure
from bvc._bayes.results.conflict import CONFLICT_BELOW, allows_zero
from bvc._bayes.reweighting.densities import density_beside
from bvc._bayes.reweighting.pool import Pool, live_of
from bvc._quantities.questions import ANSWER, answers_from
from bvc._studies.prior_sensitivity.choices import Choice
from bvc._studies.prior_sensitivity.inquiry import Inquiry
from bvc._studies.prior_sensitivity.runs import LEAST_SHARE, REFUSALS, Runs, refit
from bvc._support.arrays import Array
from bvc._support.display import ordered_index
from bvc._support.importance import effective_size, normalised
from bvc.priors import ByComponent, DirichletShares, FromStudy, Neutral, Prior, Reference, SdBelow, Uniform

REAL_FROM = 2.0  # a difference of more Monte Carlo errors than this counts as real
_SCALES_IN_A_LIMIT = float(special.ndtri(0.975))
_STEP = 10 ** (1 / 6)
_MOST_STEPS = 96
_LEAST_SHARE_ON_A_CURVE = 0.03  # of one posterior's draws, which the weights at each limit must be worth
_MOST_REFITS = 8
_CLEAR_OF_CONFLICT = 0.1
_REACH = 8  # times its last move, on the probit scale, is how far a curve is expected to go on
_WHOLE = Reference, DirichletShares, FromStudy  # they do not split by component
_COLUMNS = ["limit", "holds", "is_approximate", "conflict_p", "tightest", "widest", "words"]


class _Limit(SdBelow):
    """One that the user did not state, so that sampling spends nothing on checking it for conflict."""

    def _on(self, space: PriorSpace, place: int) -> Part:
        return super()._on(space, place)._replace(is_default=True)


def _with_limit(prior: Prior, term: str, limit: float) -> ByComponent:
    """The baseline's prior on all else; or the default, if that does not split by component."""
    if isinstance(prior, ByComponent):
        return ByComponent({**prior.priors, term: _Limit(limit)}, prior.default, prior.correlations)
    return ByComponent({term: _Limit(limit)}, Neutral() if isinstance(prior, _WHOLE) else prior)


@dataclass(eq=False)
class Curve:
    """One term's limits, widest first, as far as the pool reaches. It samples where it must go further."""

    inquiry: Inquiry
    runs: Runs
    term: str
    widest: float
    density: Density
    pool: Pool
    refits: int = 0
    limits: Array = field(init=False)
    weights: Array = field(init=False)
    outcomes: dict[str, Array] = field(init=False)
    chances: dict[str, tuple[Array, Array]] = field(init=False)  # with their errors

    @property
    def set_aside(self) -> str:
        """A sentence to add where the curve keeps nothing of the baseline's prior."""
        is_whole = isinstance(self.runs.choices[self.runs.baseline].prior, _WHOLE)
        return " That is with the default prior on all else, in place of the baseline's." * is_whole

    def trace(self) -> None:
        """A tighter limit only tilts the weights of the widest, which are therefore the ones to check."""
        self._of_widest = self.pool.log_ratios(self.density)
        self._variances = self.pool.values(lambda post: post.draws("variance", self.term))
        rows = [self.weights_at(self.widest)]
        while len(rows) < _MOST_STEPS and self.reaches(
            row := self.weights_at(self.widest / _STEP ** len(rows))
        ):
            rows.append(row)
        self.limits, self.weights = self.widest / _STEP ** np.arange(len(rows)), np.array(rows)
        self.outcomes = {
            name: self.pool.values(functools.partial(self.inquiry.outcomes, name))
            for name in self.inquiry.questions
        }
        self.chances = {
            name: (self.weights @ events, self.pool.errors(events, self.weights))
            for name, events in self.outcomes.items()
            if events.dtype == bool
        }

    def weights_at(self, limit: float) -> Array:
        """Those of the pool's draws."""
        tilt = _SCALES_IN_A_LIMIT**2 / 2 * (limit**-2.0 - self.widest**-2.0)
        return normalised(self._of_widest - tilt * self._variances)

    def reaches(self, weights: Array) -> bool:
        """Whether these are worth enough draws."""
        return bool(
            effective_size(weights)
            >= max(_LEAST_SHARE_ON_A_CURVE * self.pool.counts[0], min(50, self.pool.counts[0] / 4))
        )

    def sample_at(self, limit: float) -> bool:
        """Add that posterior to the pool, if it can be had."""
        baseline = self.runs.choices[self.runs.baseline]
        choice = Choice(_with_limit(baseline.prior, self.term, limit), baseline.fixed_prior)
        self.refits += 1
        # These draws only fill a gap in the pool, so half the chains do.
        sampling = self.runs.sampling | {"chains": (self.runs.sampling.get("chains", 4) + 1) // 2}
        if isinstance(result := refit(self.runs.model, sampling, choice), str):
            return False
        self.pool = self.pool.plus(result)
        return True

    def conflict_at(self, limits: Array) -> Array:
        """The p of the conflict check, where a limit is too tight for the data; else 1."""
        if allows_zero(self.runs.data_alone.draws("sd", self.term)):
            return np.ones(np.shape(limits))
        return self._overlap_at(limits)

    def _overlap_at(self, limits: Array) -> Array:
        sds = self.runs.data_alone.draws("sd", self.term).ravel()
        above = 2 * special.ndtr(-_SCALES_IN_A_LIMIT * sds / np.asarray(limits)[..., None]).mean(axis=-1)
        return np.minimum(2 * above, 1.0)

    def may_tip_further(self) -> bool:
        """Whether the curves end among likely SDs, or while one still nears the threshold."""
        if self._overlap_at(self.limits[-1]) > _CLEAR_OF_CONFLICT:
            return True
        return any(_is_nearing(*each, self.inquiry.threshold) for each in self.chances.values())

    def crossing(self, name: str) -> tuple[float, bool, bool] | None:
        """The widest limit at which it tips, whether it holds below that, and whether that is sure."""
        from scipy import optimize

        chances, errors = self.chances[name]
        gaps = chances - self.inquiry.threshold
        sides = _sides(gaps, errors)
        clear = np.flatnonzero(sides)
        changes = np.flatnonzero(np.diff(sides[clear]))
        start = clear[changes[0]] if len(changes) else 0
        if not len(steps := start + np.flatnonzero(np.diff(gaps[start:] >= 0))):
            return None

        def gap(log_limit: float) -> float:
            return float(self.weights_at(np.exp(log_limit)) @ self.outcomes[name]) - self.inquiry.threshold

        ends = np.log(self.limits[steps[0] : steps[0] + 2]) + np.array([1e-9, -1e-9])
        limit = np.exp(
            ends.mean() if gap(ends[0]) * gap(ends[1]) > 0 else optimize.brentq(gap, *ends, xtol=1e-3)
        )
        return float(limit), bool(gaps[steps[0]] < 0), bool(len(changes))


def _sides(gaps: Array, errors: Array) -> Array:
    """1 above the threshold, -1 below it, and 0 where Monte Carlo error leaves that open."""
    return np.sign(gaps) * (np.abs(gaps) > REAL_FROM * errors)


def _is_nearing(chances: Array, errors: Array, threshold: float) -> bool:
    """Whether a curve that has not clearly tipped moves towards the threshold fast enough to get there."""
    if np.ptp(_sides(chances - threshold, errors)) == 2:
        return False
    last_steps = chances[[max(len(chances) - 3, 0), -1]]
    towards = np.sign(threshold - chances[0])
    before, last = special.ndtri(last_steps.clip(1e-6, 1 - 1e-6))
    is_moving = towards * (last_steps[1] - last_steps[0]) > REAL_FROM * errors[-1]
    return bool(is_moving and towards * (special.ndtri(threshold) - last) < _REACH * abs(last - before))


def _curve(inquiry: Inquiry, runs: Runs, term: str, flat_limit: float) -> Curve | None:
    post, baseline = runs.sampled[runs.baseline], runs.choices[runs.baseline]
    typical = np.sqrt(np.median(runs.data_alone.draws("variance", term)))
    widest = float(f"{max(flat_limit, 10 * typical):.1g}")
    try:
        density = density_beside(post, _with_limit(baseline.prior, term, widest), baseline.fixed_prior)
    except REFUSALS:
        return None
    curve, pool = Curve(inquiry, runs, term, widest, density, runs.pool), runs.pool
    is_covered = runs.default and pool.weighting(pool.log_ratios(density)).is_good(
        LEAST_SHARE * pool.counts[0]
    )
    if not (is_covered or curve.sample_at(widest)):
        return None
    curve.trace()
    while (
        curve.refits < _MOST_REFITS and curve.may_tip_further() and curve.sample_at(curve.limits[-1] / _STEP)
    ):
        curve.trace()
    for name in curve.chances:  # a tipping point needs more draws than the rest of its curve
        crossing = curve.crossing(name)
        is_thin = (
            crossing and effective_size(curve.weights_at(crossing[0])) < LEAST_SHARE * curve.pool.counts[0]
        )
        if crossing and is_thin and curve.sample_at(crossing[0]):
            curve.trace()
    return curve


def tipping_tables(inquiry: Inquiry, runs: Runs) -> tuple[pd.DataFrame, pd.DataFrame]:
    """`Sensitivity.tipping` and `Sensitivity.curves`."""
    post, curves = runs.sampled[runs.baseline], []
    if inquiry.questions and post._quantities.terms:
        statements = Uniform()._density(live_of(post).design).statements
        limits = {each.name: each.law.scale for each in statements if each.law}
        curves = [
            each for term in post._quantities.terms if (each := _curve(inquiry, runs, term, limits[term]))
        ]
    conflicts = {curve.term: curve.conflict_at(curve.limits) for curve in curves}
    points, rows, keys = {}, [np.empty((0, 7))], []
    for name in inquiry.questions:
        for curve in curves:
            errors = curve.chances[name][1] if name in curve.chances else np.full(len(curve.limits), np.nan)
            answers = answers_from(curve.outcomes[name], curve.weights, inquiry.level)
            rows.append(np.column_stack([curve.limits, answers, errors, conflicts[curve.term]])[::-1])
            keys += [(name, curve.term)] * len(curve.limits)
            if name in curve.chances:
                points[name, curve.term] = _tipping_point(curve, name)
    return (
        pd.DataFrame(list(points.values()), _index(list(points)), _COLUMNS),
        pd.DataFrame(np.vstack(rows), _index(keys), ["limit", *ANSWER, "mc_error", "conflict_p"]),
    )


def _index(keys: list[tuple[str, str]]) -> pd.MultiIndex:
    names = ["question", "term"]
    return ordered_index(keys, names) if keys else pd.MultiIndex.from_tuples([], names=names)


def _tipping_point(curve: Curve, name: str) -> tuple[float, str, bool, float, float, float, str]:
    chances, errors = curve.chances[name]
    sides, threshold = (
        _sides(chances - curve.inquiry.threshold, errors),
        f"{100 * curve.inquiry.threshold:g}%",
    )
    tightest, subject = curve.limits[-1], f"the SD of {curve.term}"
    if not (crossing := curve.crossing(name)):
        holds = chances[0] >= curve.inquiry.threshold
        words = (
            f"No limit on {subject} from {figure(tightest, 2)} to {curve.widest:,g} tips it: the probability "
            f"stays {'above' if holds else 'below'} {threshold}."
        )
        words += " In places it is within Monte Carlo error of that." * (not sides.all())
        words += " The data reject any tighter limit." * bool(
            curve.conflict_at(tightest / _STEP) < CONFLICT_BELOW
        )
        words += curve.set_aside
        return np.nan, "always" if holds else "never", not sides.all(), np.nan, tightest, curve.widest, words
    limit, holds_below, is_sure = crossing
    p = float(curve.conflict_at(np.array(limit)))
    words = (
        f"The probability {'reaches' if holds_below else 'falls below'} {threshold} if the prior holds "
        f"{subject} below {figure(limit, 2)}, with probability 95%."
    )
    words += " The data reject so tight a limit." * (p < CONFLICT_BELOW)
    if not is_sure:
        words += " The curve is so flat there that Monte Carlo error could move this limit far, or remove it."
    elif np.count_nonzero(np.diff(sides[sides != 0])) > 1:
        words += " It tips back at a tighter limit."
    words += curve.set_aside
    return limit, "below" if holds_below else "above", not is_sure, p, tightest, curve.widest, words
