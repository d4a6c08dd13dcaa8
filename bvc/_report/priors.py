"""The matter on the priors that every report shares: the verdict, and all that it follows from."""

from __future__ import annotations

import functools
import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

from bvc._bayes.priors.statements import Statement
from bvc._bayes.results.conflict import CONFLICT_BELOW
from bvc._bayes.results.power_scaling import COEFFICIENT
from bvc._quantities.question_words import Vocabulary
from bvc._quantities.questions import Question
from bvc._report import verdict
from bvc._report.pictures import picture_of
from bvc._studies.prior_sensitivity import RULE, Sensitivity, charts
from bvc._studies.prior_sensitivity.choices import (
    STATED,
    WIDER_COEFFICIENTS,
    WITHOUT_ANY,
    WITHOUT_FIXED_PRIOR,
    name_of,
)
from bvc._studies.prior_sensitivity.shifts import for_comparing
from bvc._studies.prior_sensitivity.tipping import REAL_FROM
from bvc._support import drawing
from bvc._support.arrays import Array
from bvc._support.display import known_digits, percent
from bvc._support.errors import listing
from bvc._support.wording import for_a_reader, priors_in_words
from bvc.priors import Neutral

_MOST_STATEMENTS = 8
_MOST_ESTIMATES = 12  # of one quantity
_MOST_PANELS = 12  # of tipping curves
_LEGEND_WIDTH = 7.5  # inches
_FLAT_WITHIN = 0.5  # of the gap between the threshold and certainty
_CERTAIN = 0.001
_CALLED = {
    STATED: "stated prior",
    WIDER_COEFFICIENTS: "baseline with a wider prior on the coefficients",
    WITHOUT_FIXED_PRIOR: "baseline without its prior on the coefficients",
    WITHOUT_ANY: "baseline without any stated prior",
}


def chance(probability: float, error: float) -> str:
    """A whole percentage, or tenths near 0 and 100 if they are known. Draws cannot show a certainty."""
    if _CERTAIN <= probability <= 1 - _CERTAIN and "." not in known_digits(100 * probability, 100 * error):
        whole = round(100 * probability)
        return {0: "under 1%", 100: "over 99%"}.get(whole, f"{whole}%")
    return percent(probability)


class PriorSection:
    """One `Sensitivity` as a reader needs it. Only the parts that a template asks for are worked out."""

    rule, conflict_below = RULE, CONFLICT_BELOW

    def __init__(self, result: Sensitivity, label: str = "") -> None:
        self.result, self.label = result, label
        self.level, self.threshold = (f"{100 * each:g}%" for each in (result.level, result.threshold))
        self.post = result.posteriors[result.baseline]
        self.names = _names(result)
        coefficients = [name for quantity, name in result.verdicts.index if quantity == COEFFICIENT]
        vocabulary, inquiry = Vocabulary(self.post._quantities, coefficients), result._inquiry
        self.asks = {
            name: question.text if name in inquiry.figures else vocabulary.question(question)
            for name, question in inquiry.questions.items()
        }
        self.titles = {
            name: self.asks[name] if name in inquiry.figures or name == _typed(question) else name
            for name, question in inquiry.questions.items()
        }
        self.has_conflict = bool(verdict.conflicts_of(result))
        self.is_sound, self.verdict = verdict.verdict(result, self.titles)

    def in_words(self, text: object) -> str:
        """A sentence of the result, with each prior as this report calls it."""
        renamed = sorted((name for name in self.names if self.names[name] != name), key=len, reverse=True)
        if renamed:
            pattern = "|".join(map(re.escape, renamed))
            text = re.sub(pattern, lambda match: f"the {self.names[match[0]]}", str(text))
        return str(text)

    def _heading(self, prior: str) -> str:
        name = self.names[prior]
        name = name if name == prior else name[0].upper() + name[1:]  # the user's own name stays as it is
        return name + " (baseline)" * (prior == self.result.baseline)

    @functools.cached_property
    def priors(self) -> list[dict[str, Any]]:
        """The baseline's sentences, and then those in which each other prior differs from it."""
        rows, of_baseline = [], set[str]()
        for name, row in self.result.priors.iterrows():
            statements = self.result._runs.densities[str(name)].statements
            differing = [each for each in statements if each.words not in of_baseline]
            differing.sort(key=lambda each: not each.is_stated)
            sentences = _sentences(differing)
            if name == self.result.baseline:
                of_baseline = {each.words for each in statements}
            if name in (self.result.baseline, *_CALLED) and self._has_flat_coefficient(statements):
                other = " other" * any(each.kind == "coefficient" for each in statements)
                sentences.append(f"Every{other} coefficient is equally likely to have any value.")
            rows.append(
                {
                    "name": self._heading(str(name))
                    + ", the default" * (self.names[str(name)] == "neutral prior"),
                    "sentences": sentences
                    or ["It differs from the baseline only in the shape of its density."],
                    "is_from_data": any(each.is_from_data for each in differing),
                    "method": row["method"],
                    "draws": int(float(f"{row['draws']:.1g}")),
                }
            )
        return rows

    def _has_flat_coefficient(self, statements: Sequence[Statement]) -> bool:
        return sum(each.kind == "coefficient" for each in statements) < self.post._outcome.beta.shape[2]

    @property
    def skipped(self) -> list[tuple[str, str]]:
        """The priors that gave no posterior, and why."""
        return [(priors_in_words(name), for_a_reader(why)) for name, why in self.result.skipped.items()]

    @property
    def conflicts(self) -> list[dict[str, Any]]:
        """The check of each prior that the user stated."""
        return [
            {
                "prior": self._heading(prior),
                "is_conflict": row["is_conflict"],
                "words": for_a_reader(row.words),
            }
            for (prior, _), row in self.result.conflict.iterrows()
        ]

    @functools.cached_property
    def questions(self) -> list[dict[str, Any]]:
        """Each with its answers, its verdict, its tipping points and its classical result."""
        return [self._question(str(name)) for name in self.result.decisions.index]

    def _question(self, name: str) -> dict[str, Any]:
        result, question = self.result, self.result._inquiry.questions[name]
        answers, outcome = result.answers.loc[name], verdict.outcome(result, name)
        if outcome:
            cells = [
                [chance(probability, error), f"{100 * error:.1f}" if error >= 0.0005 else "under 0.1"]
                for probability, error in zip(answers["probability"], answers["mc_error"], strict=True)
            ]
            lowest, highest = (cells[at][0] for at in answers["probability"].to_numpy().argsort()[[0, -1]])
            baseline, extent = cells[0][0], lowest if lowest == highest else f"{lowest} to {highest}"
        else:
            cells = for_comparing(answers).to_numpy().tolist()
            lowest, highest = cells[answers["lower"].argmin()][1], cells[answers["upper"].argmax()][2]
            baseline, extent = "{} ({} to {})".format(*cells[0]), f"{lowest} to {highest}"
        decision, *tipping, classical = map(self.in_words, result._findings(name))
        return {
            "name": name,
            "title": self.titles[name],
            "asks": self.asks[name],
            "typed": "" if name in result._inquiry.figures else _typed(question),
            "outcome": outcome,
            "verdict": result.decisions["verdict"][name],
            "baseline": baseline,
            "extent": extent,
            "rows": list(zip(map(self._heading, answers.index), cells, strict=True)),
            "reaches": [
                "too close to tell" if abs(gap) <= REAL_FROM * error else "yes" if gap > 0 else "no"
                for gap, error in zip(
                    answers["probability"] - result.threshold, answers["mc_error"], strict=True
                )
            ],
            "decision": decision,
            "tipping": tipping,
            "classical": classical,
        }

    @functools.cached_property
    def curves(self) -> dict[str, list[str]]:
        """A picture for each question, while there is room; but none of a probability near 0 or 1."""
        result, pictures, room = self.result, dict[str, list[str]](), _MOST_PANELS
        for name in result.decisions.sort_values(
            "verdict", key=lambda each: each == "robust", kind="stable"
        ).index:
            table = result.curves[result.curves.index.get_level_values(0) == name]
            near = _FLAT_WITHIN * min(result.threshold, 1 - result.threshold)
            is_flat = (table["probability"] < near).all() or (table["probability"] > 1 - near).all()
            if is_flat or room <= 0:
                continue
            terms = table.index.unique("term")[:_MOST_PANELS]
            room -= len(terms)
            draw = functools.partial(_curves, result, table[table.index.get_level_values(1).isin(terms)])
            pictures[name] = [picture_of(draw)]
        return pictures

    @property
    def has_scale(self) -> bool:
        """Whether any of the baseline's priors has a density to draw."""
        return any(each.law for each in self.result._runs.densities[self.result.baseline].statements)

    @property
    def prior_picture(self) -> list[str]:
        """The baseline's prior beside its posterior."""
        has_prior = self.result._runs.densities[self.result.baseline].statements
        return [picture_of(functools.partial(self.result.plot, "prior"))] if has_prior else []

    def densities(self, quantity: str) -> list[str]:
        """The posteriors of this quantity over one another, if the result has it."""
        if quantity not in verdict.judged_rows(self.result).index.unique(0) or not self.post.components:
            return []
        draws = {
            component: {self.names[prior]: values for prior, values in by_prior.items()}
            for component, by_prior in list(self.result._draws(quantity).items())[:_MOST_ESTIMATES]
        }
        scale = self.result.table.attrs.get("scale")
        return [picture_of(functools.partial(_densities, draws, quantity, scale))]

    @functools.cached_property
    def estimates(self) -> list[dict[str, Any]]:
        """Each SD, correlation and coefficient: the baseline, and the prior that moves it most."""
        rows = []
        for quantity, verdicts in verdict.judged_rows(self.result).groupby(level=0, sort=False):
            shifts = verdicts["shift"].droplevel(0).abs()
            names = list(shifts.index[shifts.index.isin(shifts.nlargest(_MOST_ESTIMATES).index)])
            table = self.result._with_errors(str(quantity), names)
            for name in names:
                row, by_prior = verdicts.loc[quantity, name], for_comparing(table.loc[name])
                rows.append(
                    {
                        "name": verdict.estimate_in_words(str(quantity), name).removeprefix("the "),
                        "verdict": row["verdict"],
                        "shift": f"{abs(row['shift']):.1f}"
                        if abs(row["shift"]) >= 0.25
                        else f"{abs(row['shift']):.2f}",
                        "power_scaling": ""
                        if pd.isna(row["power_scaling"])
                        else f"{row['power_scaling']:.2f}",
                        "prior": self.names[row["prior"]],
                        "baseline": by_prior.loc[self.result.baseline],
                        "moved": by_prior.loc[row["prior"]],
                    }
                )
        return rows

    @property
    def hidden_estimates(self) -> int:
        """How many that table leaves out."""
        return len(verdict.judged_rows(self.result)) - len(self.estimates)

    @property
    def units(self) -> str:
        """Those of the figures in the priors' sentences."""
        if self.post._quantities.link:
            return f"on the latent scale, that of the {self.post._quantities.link} link"
        response = self.result._inquiry.model._facts.response_name
        return "in the units of " + ("their trait" if self.post._quantities.traits else response)

    @property
    def sampler(self) -> str:
        """The baseline's sampler, chains, draws and seed."""
        return dict(self.post._sampling_lines())["Sampler"]


def _typed(question: Question) -> str:
    """Its text, unless it is a Python function."""
    return question.text if isinstance(question.function, str) else ""


def _sentences(statements: Sequence[Statement]) -> list[str]:
    """SDs or coefficients of which the same is said share a sentence."""
    groups: dict[tuple[str, ...], list[Statement]] = {}
    for each in statements:
        is_plain = each.kind in ("variance", "coefficient") and not each.subject.endswith(",")
        groups.setdefault((each.kind, each.claim) if is_plain else (each.words,), []).append(each)
    sentences = []
    for first, *others in list(groups.values())[:_MOST_STATEMENTS]:
        names = verdict.series([each.name for each in (first, *others)])
        shared = f"For each of {names}, the {'SD' if first.kind == 'variance' else 'coefficient'}"
        sentences.append(f"{shared if others else first.subject} {first.claim}.")
    rest = [each.name for group in list(groups.values())[_MOST_STATEMENTS:] for each in group]
    return sentences + [f"There are also priors on {listing(rest)}."] * bool(rest)


def _densities(draws: dict[str, dict[str, Array]], quantity: str, scale: str | None, ax: Any) -> None:
    drawing.densities(ax, draws, quantity, scale=scale)
    ax.set_figwidth(max(ax.get_figwidth(), _LEGEND_WIDTH))


def _curves(result: Sensitivity, table: pd.DataFrame, ax: Any) -> None:
    for axis in charts.curves(ax, table, result.tipping, result.threshold):
        axis.set_title("")  # the question heads its section
        axis.minorticks_off()  # they take half the time of drawing


def _names(result: Sensitivity) -> dict[str, str]:
    """What each prior is called. One that the user named keeps that name."""
    names, choices = dict[str, str](), result._runs.choices
    for name, choice in choices.items():
        spelled = priors_in_words(name)
        kind, bracket, values = spelled.partition(" (")
        if name in _CALLED or name != name_of(choice.prior):
            names[name] = _CALLED.get(name, name)
        elif name == result.baseline and (choice.prior != Neutral() or choice.fixed_prior):
            names[name] = "stated prior"
        elif choice.is_ours or choice.prior == Neutral() or not name.startswith(("ByComponent", "FromStudy")):
            names[name] = f"{kind} prior{bracket}{values}"
        else:
            names[name] = (
                f"alternative prior {sum(each.startswith('alternative') for each in names.values()) + 1}"
            )
    return names
