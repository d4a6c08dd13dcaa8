"""Each question's answer under each prior, the verdict that follows, and the classical result beside it."""

from __future__ import annotations

import functools

import numpy as np
import pandas as pd

from bvc._bayes.priors.statements import figure
from bvc._bayes.results.conflict import CONFLICT_BELOW
from bvc._quantities.questions import ANSWER, Question
from bvc._studies.prior_sensitivity.inquiry import Inquiry
from bvc._studies.prior_sensitivity.runs import Runs
from bvc._studies.prior_sensitivity.shifts import SENSITIVE_FROM, UNTESTED, move_in_words, shifts_from_first
from bvc._studies.prior_sensitivity.tipping import REAL_FROM
from bvc._support.arrays import Array
from bvc._support.display import ERRORS, POINTS, digits_for, number, ordered_index, percent
from bvc._support.errors import BvcError, listing, muted

# A prior that moves a probability this far has decided, even if it stops right at the threshold.
_WIDE = 0.2
_MORE_DRAWS = "More draws would settle that."


def answer_tables(
    inquiry: Inquiry, runs: Runs, tipping: pd.DataFrame, conflicts: list[str]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """`Sensitivity.answers` and `Sensitivity.decisions`. `conflicts` names what the baseline has wrong."""
    priors, tables, decisions = list(runs.choices), [np.empty((0, 8))], []
    for name, question in inquiry.questions.items():
        answers, errors = runs.answers(functools.partial(inquiry.outcomes, name), inquiry.level)
        tables.append(np.column_stack([answers, np.fmax.reduce(errors, axis=1), errors[:, 1:]]))
        if np.isnan(answers[0, 0]):
            verdict, holds, prior, words = _on_a_value(priors, answers[:, 1:], errors[:, 1:])
        else:
            verdict, holds, prior, words = _on_an_event(
                priors, answers[:, 0], errors[:, 0], inquiry.threshold
            )
            words += _beyond_the_set(tipping, name) * (verdict == "robust")
        if len(priors) == 1:
            verdict, words = "untested", UNTESTED
        words += f" The stated prior on {listing(conflicts)} conflicts with the data." * bool(conflicts)
        decisions.append((question.text, verdict, holds, prior, words))
    keys, names = [(name, prior) for name in inquiry.questions for prior in priors], ["question", "prior"]
    index = ordered_index(keys, names) if keys else pd.MultiIndex.from_tuples([], names=names)
    columns = ["asks", "verdict", "holds", "prior", "words"]
    return (
        pd.DataFrame(np.vstack(tables), index, [*ANSWER, "mc_error", *ERRORS]),
        pd.DataFrame(decisions, pd.Index(list(inquiry.questions), name="question"), columns),
    )


def _on_an_event(
    priors: list[str], chances: Array, errors: Array, threshold: float
) -> tuple[str, bool, str, str]:
    """The decision is whether the probability reaches the threshold."""
    holds, needed = bool(chances[0] >= threshold), f"{100 * threshold:g}%"
    margins = (chances - threshold) * (1 if holds else -1)
    worst, is_open = int(margins.argmin()), np.abs(margins) <= REAL_FROM * errors
    lowest, highest = _beside(chances.min(), threshold), _beside(chances.max(), threshold)
    extent = f"is {lowest}" if lowest == highest else f"runs from {lowest} to {highest}"
    is_wide = np.ptp(chances) > _WIDE + REAL_FROM * errors.max()
    is_split = ((margins < 0) & ~is_open).any() and ((margins > 0) & ~is_open).any()
    if is_split or (is_open.any() and is_wide):
        worst = worst or int(np.abs(margins).argmax())  # the baseline itself may be the one that is near
        other = f"{_beside(chances[worst], threshold)} under {priors[worst]}"
        words = (
            f"The prior decides. The probability is {_beside(chances[0], threshold)} under the baseline and "
            f"{other}, where {needed} is needed. Over all the priors it {extent}."
        )
        return "sensitive", holds, priors[worst], words
    if is_open.any():
        near = listing([prior for prior, each in zip(priors, is_open, strict=True) if each], 3)
        words = (
            f"It is too close to call. The probability {extent} over the priors, and under {near} it is "
            f"within Monte Carlo error of the {needed} that is needed. {_MORE_DRAWS}"
        )
        return "borderline", holds, priors[worst], words
    if holds:
        words = (
            f"It holds under every prior that was tried: the probability {extent}, and {needed} is needed."
        )
    elif chances.max() <= 1 - threshold:
        words = f"It fails under every prior that was tried: the probability {extent}."
    else:
        words = (
            f"It is not shown under any prior that was tried: the probability {extent}, and {needed} is "
            "needed. That does not show that it fails."
        )
    return (
        "robust",
        holds,
        priors[worst],
        words + " The probability itself depends much on the prior." * bool(is_wide),
    )


def _beside(chance: float, threshold: float) -> str:
    """A percentage that does not read as the threshold itself."""
    side = "under" if chance < threshold else "over"
    return f"just {side} {percent(chance)}" if percent(chance) == percent(threshold) else percent(chance)


def _beyond_the_set(tipping: pd.DataFrame, name: str) -> str:
    """The limits that would change the decision, and that the data allow."""
    rows = tipping[tipping.index.get_level_values(0) == name]
    limits = [
        f"{figure(limit, 2)} on the SD of {term}"
        for (_, term), limit, p in zip(rows.index, rows["limit"], rows["conflict_p"], strict=True)
        if p >= CONFLICT_BELOW
    ]
    return f" Outside this set, it tips at a prior limit of {listing(limits)}." * bool(limits)


def _on_a_value(priors: list[str], points: Array, errors: Array) -> tuple[str, None, str, str]:
    """The rule is that for a component, with an allowance for the errors of both figures."""
    shifts, width = np.abs(shifts_from_first(points)), points[0, 2] - points[0, 1]
    slack = REAL_FROM * np.hypot(errors, errors[0]) / (width if 0 < width < np.inf else np.inf)
    slack[0] = 0.0
    is_clear = np.any(shifts - slack > SENSITIVE_FROM)
    prior, point = map(int, np.unravel_index((shifts - slack * is_clear).argmax(), shifts.shape))
    move = move_in_words(priors[prior], point, points[[0, prior]], errors[[0, prior], point])
    if is_clear:
        return "sensitive", None, priors[prior], f"The prior matters: {move}."
    if shifts.max() > SENSITIVE_FROM:
        words = f"It is too close to call: {move}, which is about an eighth of the interval. {_MORE_DRAWS}"
        return "borderline", None, priors[prior], words
    return "robust", None, priors[prior], "No prior moves it by more than an eighth of its interval."


def classical_table(inquiry: Inquiry) -> pd.DataFrame:
    """`Sensitivity.classical`. For an inequality, each limit alone has the threshold as its confidence."""
    rows, fit = [], functools.cache(inquiry.model.fit)
    for name, question in inquiry.questions.items():
        is_matched = question.has_bounds and inquiry.threshold > 0.5 and name not in inquiry.figures
        level = round(2 * inquiry.threshold - 1, 12) if is_matched else inquiry.level
        if name in inquiry.figures:
            points, method = tuple(inquiry.figures[name].row[POINTS]), inquiry.figures[name].method
        else:
            try:
                with muted():
                    estimate, lower, upper, _ = fit()._derive(
                        name, question.function, level, inquiry.latent_at, None
                    )
                points, method = (estimate, lower, upper), fit().method.upper()
            except BvcError:
                points, method = (np.nan, np.nan, np.nan), ""
        rows.append((*points, level, method, _classical_words(question, points, level, method)))
    index = pd.Index(list(inquiry.questions), name="question")
    return pd.DataFrame(rows, index, [*POINTS, "level", "method", "words"])


def _classical_words(question: Question, points: tuple[float, ...], level: float, method: str) -> str:
    if np.isnan(points[0]):
        return "There is no classical result for this question."
    estimate, lower, upper = (number(each, digits_for(points[0], points[2] - points[1])) for each in points)
    words = f"The {method} estimate, which needs no prior, is {estimate}"
    if np.isnan(points[1:]).any():
        return f"{words}. It has no confidence interval."
    words += f", with a {100 * level:g}% confidence interval of {lower} to {upper}."
    if not question.has_bounds:
        return words
    if question.outcomes(np.array(points[1:])).all():
        return f"{words} The condition holds throughout that interval."
    if points[2] <= question.above or points[1] >= question.below:
        return f"{words} The condition fails throughout that interval."
    return f"{words} The condition holds in only a part of that interval."
