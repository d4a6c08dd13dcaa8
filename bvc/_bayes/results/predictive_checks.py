"""Checks on the posterior of a binomial or Poisson model: its replicates, and what only the prior bounds."""

from __future__ import annotations

import numpy as np

from bvc._bayes.results.predictive import Joint
from bvc._design.checks import dispersion
from bvc._design.record import Design
from bvc._design.rows.family_rows import event_rows, has_no_upper_limit, incidence_of
from bvc._design.rows.observations import require_rows
from bvc._likelihood.families.separation import MAX_SEPARABLE, separation_of
from bvc._support.arrays import Array, dense
from bvc._support.errors import BvcWarning, DataWarning, EstimateWarning, listing

_MOST_REPLICATES, _FEWEST_REPLICATES = 1000, 50
_NUMBERS, _NUMBERS_AT_ONCE = 400_000, 1_000_000


def predictive_cautions(design: Design, joint: Joint, seed: int) -> list[BvcWarning]:
    """Whether the rows vary more or less than their replicates, and whether more of them are zero."""
    total = joint.beta.shape[1]
    if not dispersion.shows_its_variance(design) or total < _FEWEST_REPLICATES:
        return []
    count = min(int(np.clip(_NUMBERS // design.n, _FEWEST_REPLICATES, _MOST_REPLICATES)), total)
    chosen, rng = np.linspace(0, total - 1, count).astype(int), np.random.default_rng([seed, 2])
    batches = np.array_split(chosen, -(-count * design.n // _NUMBERS_AT_ONCE))
    statistics = np.hstack([_statistics(design, joint, each, rng) for each in batches if len(each)])
    squares, replicated_squares, replicated_zeros = statistics
    zeros, messages = int((require_rows(design).response == 0).sum()), []
    # Pearson's statistic has a long tail where events are rare, so its typical value is the median.
    ratio, gaps = np.median(squares) / np.median(replicated_squares), np.log(squares / replicated_squares)
    if dispersion.can_show_dispersion(design) and _is_surely_positive(gaps):
        messages.append(dispersion.overdispersion_text(design, ratio))
    if _is_surely_positive(-gaps):
        messages.append(dispersion.underdispersion_text(design, ratio))
    if _is_surely_positive(zeros - replicated_zeros):
        messages.append(dispersion.zeros_text(design, zeros, replicated_zeros.mean()))
    return [DataWarning(text) for text in messages]


def _is_surely_positive(gaps: Array) -> bool:
    """With few replicates their count cannot show so small a chance, and their spread must do so too."""
    is_far = len(gaps) * dispersion.CHECK_BELOW >= 2 or gaps.mean() > 2.6 * gaps.std()
    return bool(np.mean(gaps <= 0) < dispersion.CHECK_BELOW and is_far)


def _statistics(design: Design, joint: Joint, draws: Array, rng: np.random.Generator) -> Array:
    """For each draw: Pearson's statistic of the data and of a replicate, and the replicate's zeros."""
    distinct, rows, law = event_rows(design), require_rows(design), design.family
    assert rows.trials is not None
    eta = distinct.offset[:, None] + distinct.named @ joint.beta[:, draws]
    for index, (term, effects) in enumerate(zip(design.terms, joint.effects, strict=True)):
        working = np.linalg.solve(term.within.to_formula, effects[:, draws].reshape(len(term.within), -1))
        eta += incidence_of(design, index) @ working.reshape(-1, len(draws))
    eta, trials = eta[distinct.merged], rows.trials[:, None]
    means, variances = trials * law.mean(eta), np.maximum(trials * law.variance(eta), 1e-300)
    replicates = law.draw(eta, trials, rng)
    squares = [
        ((each - means) ** 2 / variances).sum(axis=0) + 1e-300
        for each in (rows.response[:, None], replicates)
    ]
    return np.array([*squares, (replicates == 0).sum(axis=0)])


def prior_cautions(design: Design) -> list[BvcWarning]:
    """Where the data give only one side of an interval, and the prior the other."""
    messages = [
        f"Every level of {term.name} has only successes or only failures, so the data set no upper limit "
        "to its variance. The prior decides its median and its upper limit: see the prior sensitivity."
        for index, term in enumerate(design.terms)
        if has_no_upper_limit(design, index)
    ]
    if design.fixed.rank <= MAX_SEPARABLE:
        separation = separation_of(event_rows(design), np.sqrt(design.n) * event_rows(design).basis)
        if separation.is_separated.any():
            names = np.array(design.fixed.names)[separation.runaways(dense(design.fixed.to_raw)) != 0]
            messages.append(
                f"Separation: the data bound the coefficient of {listing(names, 6)} on one side at most, so "
                "its prior decides the median and the far limit. State what is plausible with fixed_prior."
            )
    return [EstimateWarning(text) for text in messages]
