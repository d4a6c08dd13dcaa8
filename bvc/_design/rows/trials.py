"""Notice the number of trials in the place of the failures, in cbind(k, n)."""

from __future__ import annotations

import re

import numpy as np
from scipy import special

from bvc._support.arrays import Array

_UNITS = """
    seed egg plant seedling tree flower fruit tuber cutting ovule larvae? insect fl(y|ie) beetle fish bird
    animal cattle cow sheep pig hen mice rat litter clutch brood herd flock embryo implant birth patient
    subject participant people person individual child(ren)? student pupil respondent household population
    pop item unit part piece sample test question attempt tr(y|ie) shot throw game opportunit(y|ie) visit
"""
_DONE_TO_ALL = """
    sown sowed seeded planted inoculated challenged dosed examined screened sampled checked scored assessed
    surveyed counted released stocked incubated inseminated enrolled randomi[sz]ed attempted asked offered
"""
_OTHER_TOTALS = "all sum denom(inator)? out.?of gesamt anzahl summe totaal aantal effectif nombre"
_UNIT, _DONE, _TOTAL = ("|".join(words.split()) for words in (_UNITS, _DONE_TO_ALL, _OTHER_TOTALS))
_NUMBER_OF = r"((n|nb|nr|no|num|number)[._ ]?(of[._ ]?)?)?"
_NAMES_UNITS = re.compile(rf"(?i){_NUMBER_OF}({_UNIT})s?")
_NAMES_TRIALS = re.compile(
    r"(?i)n|m|nobs|num|number|(.*[._ ]|n)?tot|.*(total|trials|tested|inspected|exposed|at.?risk|size).*|"
    rf"{_NUMBER_OF}((({_UNIT})s?[._ ]?)?({_DONE})|{_TOTAL})"
)
_FEWEST_NEAR_THE_TOP = 5
_CHANCE = 1e-4


def sign_of_trials(events: Array, other: Array, names: tuple[str, str]) -> str | None:
    """Why the second column seems to hold the trials, if it does. `names` are those of the two columns.

    Few successes of trials that vary freely look just like few successes beside their failures. Then only
    the name can tell.
    """
    if (events > other).any() or not np.ptp(events + other):
        return None
    first, second = names
    if _NAMES_TRIALS.fullmatch(second) or (
        _NAMES_UNITS.fullmatch(second) and not _NAMES_UNITS.fullmatch(first)
    ):
        return "its name says so, and the successes never pass it"
    if (events > np.maximum(0.75 * other, 1)).sum() >= max(_FEWEST_NEAR_THE_TOP, len(events) / 20):
        return "the successes come up to it and never pass it"
    if not np.ptp(other) or _is_planned(events, other):
        return "its values are round or recur, and the sums of the two columns do not"
    if _is_steady(events, other):
        return "it hardly varies, and does not fall as the successes rise"
    return None


def _is_planned(events: Array, other: Array) -> bool:
    """Trials are often chosen, as 50 or 100 seeds are, or stay the same from row to row. Failures are not."""
    total = events + other
    if _is_more_often(other % 5 == 0, total % 5 == 0) and (other % 5 == 0).mean() > 0.6:
        return True
    if _is_more_often(np.diff(other) == 0, np.diff(total) == 0) and (np.diff(other) == 0).mean() > 0.4:
        return True
    # Pairs of rows with equal successes tie in both columns or in neither.
    both = _tied_pairs(other + 1j * events)
    return _tied_pairs(other) - both > 4 * (_tied_pairs(total) - both) + 2 * len(events)


def _is_more_often(one: Array, other: Array) -> bool:
    """The sign test."""
    wins, losses = int((one & ~other).sum()), int((other & ~one).sum())
    return bool(wins > 4 * losses and special.bdtr(losses, wins + losses, 0.5) < _CHANCE)


def _tied_pairs(values: Array) -> int:
    counts = np.unique(values, return_counts=True)[1]
    return int(counts @ (counts - 1)) // 2


def _is_steady(events: Array, other: Array) -> bool:
    """A rate does not move with its own trials, and does rise with a sum that counts the successes twice."""

    def rise(trials: Array) -> float:
        excess, size = events - trials * events.sum() / trials.sum(), trials - trials.mean()
        return float(excess @ size / (np.sqrt(np.mean(excess**2) * (size @ size)) or np.inf))

    # A count of its own, such as that of the wild type beside the mutants, varies as a Poisson one at least.
    dispersion = ((other - other.mean()) ** 2).sum() / other.mean()
    is_steadier_than_a_count = special.chdtr(len(other) - 1, dispersion) < _CHANCE
    return bool(is_steadier_than_a_count and rise(events + other) > 3 and abs(rise(other)) < 2.5)
