"""The verdict on the priors. Each sentence is read off a table that the report goes on to show."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bvc._bayes.priors.statements import figure
from bvc._bayes.results.conflict import CONFLICT_BELOW
from bvc._bayes.results.power_scaling import COEFFICIENT
from bvc._quantities.question_words import coefficient_in_words, spread_in_words
from bvc._studies.prior_sensitivity import Sensitivity
from bvc._support.errors import ConvergenceWarning, listing

JUDGED = ("sd", "correlation", COEFFICIENT)
_PLURALS = {"sd": "SDs", "correlation": "correlations", COEFFICIENT: "coefficients", "icc": "ICCs"}
_MOST_NAMED, _MOST_TIPS = 6, 3
_UNDER_ALL = {
    True: "Shown under each prior",
    False: "Not shown under any prior",
    None: "Hardly moved by any prior",
}


def judged_rows(result: Sensitivity) -> pd.DataFrame:
    """The verdicts that a report shows. A variance has that of its SD, and the shares follow from those."""
    is_response = result._inquiry.scale == "response"
    shown = result.verdicts.index.get_level_values(0).isin(("icc",) if is_response else JUDGED)
    return result.verdicts[shown]


def estimate_in_words(quantity: str, name: str) -> str:
    """A row of `judged_rows`."""
    if quantity == COEFFICIENT:
        return coefficient_in_words(name)
    return spread_in_words({"sd": "SD", "icc": "ICC"}.get(quantity, quantity), [name])


def conflicts_of(result: Sensitivity) -> list[str]:
    """What the baseline has a prior on that conflicts with the data."""
    return [
        estimate_in_words("sd" if row["kind"] == "variance" else row["kind"], name)
        for (prior, name), row in result.conflict.iterrows()
        if prior == result.baseline and row["is_conflict"]
    ]


def outcome(result: Sensitivity, question: str) -> str:
    """What the baseline says of an inequality."""
    probability = result.answers["probability"][question, result.baseline]
    if np.isnan(probability):
        return ""
    if probability >= result.threshold:
        return "shown"
    return "shown to be false" if probability <= 1 - result.threshold else "not shown"


def verdict(result: Sensitivity, titles: Mapping[str, str]) -> tuple[bool, list[str]]:
    """Whether nothing stands against the baseline's answers, and the sentences, the gravest first.

    `titles` has each question as the report names it.
    """
    count, rows = len(result.priors), judged_rows(result)
    tried = f"the {count} priors that were tried"
    moved = [estimate_in_words(*key) for key in rows.index[rows["verdict"] == "sensitive"]]

    def quoted(names: pd.Index | list[str]) -> str:
        return series([f"“{titles[name]}”" for name in dict.fromkeys(names)])

    def with_verdict(word: str) -> pd.Index:
        return result.decisions.index[result.decisions["verdict"] == word]

    # A limit that the data reject is no prior that anyone could defend.
    allowed = result.tipping.index[result.tipping["conflict_p"] >= CONFLICT_BELOW]
    doubts, reassurances = [], []
    if conflicts := conflicts_of(result):
        doubts.append(
            f"The stated prior on {series(conflicts)} conflicts with the data. Do not rely on the baseline "
            "until that is explained."
        )
    if count == 1:
        doubts.append("No other prior gave a posterior, so the influence of this one was not tested.")
    if len(sensitive := with_verdict("sensitive")):
        doubts.append(f"The answer to {quoted(sensitive)} depends on the prior.")
        doubts += [_tipping_point(result, titles, name, term) for name, term in allowed if name in sensitive][
            :_MOST_TIPS
        ]
    if len(close := with_verdict("borderline")):
        doubts.append(f"For {quoted(close)} it is too close to call whether the prior changes the answer.")
    if len(robust := with_verdict("robust")):
        if len(robust) == len(result.decisions):
            reassurances.append(f"No answer changes under {tried}.")
        for holds, words in _UNDER_ALL.items():
            if names := [name for name in robust if result.decisions["holds"][name] == holds]:
                reassurances.append(f"{words}: {quoted(names)}.")
        if tips := [name for name, _ in allowed if name in robust]:
            reassurances.append(
                "A prior outside this set, which the data would not reject, changes the answer for "
                f"{quoted(tips)}; the tipping points say which."
            )
        if unconfirmed := [name for name in robust if _is_unconfirmed(result, name)]:
            reassurances.append(
                f"The classical interval, which needs no prior, does not agree for {quoted(unconfirmed)}."
            )
    if moved:
        text = f"The prior matters for the median or a limit of {series(moved)}."
        (reassurances if len(result.decisions) else doubts).append(text)
    elif count > 1:
        kinds = series([_PLURALS[quantity] for quantity in rows.index.unique(0)])
        reassurances.append(f"The {kinds} hardly move under {tried}.")
    if not conflicts and result.conflict["is_conflict"].any():
        reassurances.append("A prior that is set beside the baseline conflicts with the data.")
    if any(isinstance(each, ConvergenceWarning) for each in result.warnings) and count > 1:
        doubts.append("There is a warning about the sampling, so these figures may be inexact.")
    return not doubts, [*doubts, *reassurances]


def series(items: list[str]) -> str:
    """As in "a, b and c"."""
    if not 1 < len(items) <= _MOST_NAMED:
        return listing(items, _MOST_NAMED)
    return f"{', '.join(items[:-1])} and {items[-1]}"


def _tipping_point(result: Sensitivity, titles: Mapping[str, str], name: str, term: str) -> str:
    limit = figure(result.tipping["limit"][name, term], 2)
    return f"For “{titles[name]}” the decision tips at a prior limit of about {limit} on the SD of {term}."


def _is_unconfirmed(result: Sensitivity, name: str) -> bool:
    """Whether the classical interval would lead to another decision than the baseline does."""
    question = result._inquiry.questions[name]
    limits = result.classical.loc[name, ["lower", "upper"]].to_numpy(float)
    if not question.has_bounds or np.isnan(limits).any():
        return False
    return bool(question.outcomes(limits).all()) != result.decisions["holds"][name]
