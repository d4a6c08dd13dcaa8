"""The result of a sensitivity analysis, and how it is shown."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bvc._bayes.results.posterior import Posterior
from bvc._bayes.results.power_scaling import COEFFICIENT
from bvc._bayes.reweighting.pool import live_of
from bvc._structures.families.registry import scale_lines
from bvc._studies.prior_sensitivity import charts
from bvc._studies.prior_sensitivity.decisions import classical_table
from bvc._studies.prior_sensitivity.inquiry import Inquiry
from bvc._studies.prior_sensitivity.runs import Posteriors, Runs
from bvc._studies.prior_sensitivity.shifts import RULE, for_comparing, judged_draws
from bvc._support import drawing
from bvc._support.arrays import Array
from bvc._support.display import (
    ERRORS,
    POINTS,
    Displayed,
    at_lines,
    by_quantity,
    headed_lines,
    ordered_index,
    paragraph,
    text_table,
)
from bvc._support.errors import BvcError, BvcWarning, check_choice
from bvc._support.importance import resampled

_MOST_SHOWN = 12  # coefficients


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity(Displayed):
    """The result of `bvc.sensitivity`.

    Attributes
    ----------
    answers : pandas.DataFrame
        By (question, prior): the `probability` of an inequality, or else `estimate`, `lower` and `upper`;
        the Monte Carlo errors of those three, such as `mcse_lower`; and `mc_error`, which is the
        probability's or the largest of them.
    decisions : pandas.DataFrame
        By question: what it `asks`; the `verdict` ("robust", "sensitive", "borderline" or "untested");
        whether it `holds` under the baseline; the `prior` that tells most against that; and all in `words`.
    tipping : pandas.DataFrame
        By (question, term), for the inequalities: the `limit` of `SdBelow` at which the probability crosses
        the threshold, or NaN; whether it `holds` "below" or "above" that, "always" or "never"; whether that
        `is_approximate`; the `conflict_p` of that prior; the `tightest` and `widest` limits; and `words`.
    curves : pandas.DataFrame
        By (question, term), for each `limit`: the answer, a probability's `mc_error`, and `conflict_p`.
    conflict : pandas.DataFrame
        By (prior, name), `Posterior.conflict` for each of the user's priors.
    table : pandas.DataFrame
        By (prior, quantity, component), with `estimate`, `lower`, `upper`, the shift of each
        (`shift_estimate`, `shift_lower`, `shift_upper`), and `power_scaling`. The coefficients have the
        quantity "coefficient".
    verdicts : pandas.DataFrame
        By (quantity, component), with `verdict` ("robust", "sensitive" or "untested"), the largest `shift`,
        the `prior` that gave it, the baseline's `power_scaling`, and the same in `words`.
    baseline : str
        The first prior that gave a posterior.
    skipped : dict of str to str
        The priors that gave none, and why.
    level, threshold : float
    warnings : tuple of BvcWarning
    """

    answers: pd.DataFrame
    decisions: pd.DataFrame
    tipping: pd.DataFrame
    curves: pd.DataFrame
    conflict: pd.DataFrame
    table: pd.DataFrame
    verdicts: pd.DataFrame
    baseline: str
    skipped: dict[str, str]
    level: float
    threshold: float
    warnings: tuple[BvcWarning, ...]
    _inquiry: Inquiry
    _runs: Runs

    @functools.cached_property
    def posteriors(self) -> Mapping[str, Posterior]:
        """By prior. One whose figures came by reweighting is sampled when it is first read."""
        return Posteriors(self._runs)

    @functools.cached_property
    def classical(self) -> pd.DataFrame:
        """By question, without any prior: `estimate`, `lower`, `upper`, `level`, `method` and `words`."""
        return classical_table(self._inquiry)

    @functools.cached_property
    def priors(self) -> pd.DataFrame:
        """By prior: the `values` that were used, its `words`, the `method`, and the effective `draws`."""
        runs, rows = self._runs, []
        for name in runs.choices:
            density, weighting = runs.densities[name], runs.weightings.get(name)
            size = round(weighting.size) if weighting else len(runs.sampled[name]._parameter_draws)
            words = " ".join(each.words for each in density.statements)
            rows.append((density.description, words, "reweighted" if weighting else "sampled", size))
        return pd.DataFrame(
            rows, pd.Index(list(runs.choices), name="prior"), ["values", "words", "method", "draws"]
        )

    def plot(self, quantity: str | None = None, ax: Any = None) -> Any:
        """Plot the answers against each term's limit, or the posteriors over one another.

        Parameters
        ----------
        quantity : str, optional
            "tipping" gives each question's curves, and is the default if there are any. "answers" gives each
            answer under each prior, and "prior" the baseline's prior beside its posterior. Any quantity of
            the table, such as "sd", "share" or "coefficient", gives a panel for each component. Without
            curves the default is "sd", or "icc" on the scale of the response.
        ax : sequence of Axes or Figure, optional

        Returns
        -------
        numpy.ndarray of Axes
        """
        scale = self.table.attrs.get("scale")
        quantity = quantity or ("tipping" if len(self.curves) else "icc" if scale == "response" else "sd")
        if quantity == "prior":
            return charts.prior_and_posterior(
                ax, live_of(self.posteriors[self.baseline]), live_of(self._runs.data_alone)
            )
        if quantity in ("tipping", "answers") and not len(self.answers):
            raise BvcError(f'The {quantity} plot needs a question, as in ask="sqrt(total) < 5".')
        if quantity == "answers":
            return charts.answers(ax, self.answers, self.threshold)
        if quantity == "tipping":
            if not len(self.curves):
                raise BvcError('This model has no term whose prior could be varied. Plot "answers".')
            return charts.curves(ax, self.curves, self.tipping, self.threshold)
        check_choice("quantity", quantity, [*self.verdicts.index.unique(0), "tipping", "answers", "prior"])
        return drawing.densities(ax, self._draws(quantity), quantity, scale=scale)

    def _draws(self, quantity: str) -> dict[str, dict[str, Array]]:
        """By component and prior. Weighted draws are resampled."""
        runs, totals = self._runs, self.posteriors[self.baseline]._quantities.totals
        names = self._shown_coefficients() if quantity == COEFFICIENT else self.verdicts.loc[quantity].index
        rows = {name: self.verdicts.index.get_loc((quantity, name)) for name in names if name not in totals}
        by_prior = {}
        for group in runs.groups:
            values = np.hstack(
                [judged_draws(self._inquiry, post)[0][list(rows.values())] for post in group.pool.posteriors]
            )
            for name, weights in zip(group.names, group.all_weights, strict=True):
                by_prior[name] = values[:, resampled(weights, group.pool.counts[0])]
        return {name: {prior: by_prior[prior][at] for prior in runs.choices} for at, name in enumerate(rows)}

    def _with_errors(self, quantity: str, names: Sequence[str]) -> pd.DataFrame:
        """Those rows of `table` by (component, prior), with `POINTS` and their Monte Carlo `ERRORS`."""
        draws_of, tables = functools.cache(functools.partial(judged_draws, self._inquiry)), []
        for name in names:
            row = self.verdicts.index.get_loc((quantity, name))
            answers, errors = self._runs.answers(lambda post, row=row: draws_of(post)[0][row], self.level)  # type: ignore[misc]
            tables.append(np.hstack([answers[:, 1:], errors[:, 1:]]))
        index = ordered_index(
            [(name, prior) for name in names for prior in self.posteriors], ["component", "prior"]
        )
        return pd.DataFrame(np.vstack(tables), index, [*POINTS, *ERRORS])

    def _shown_coefficients(self) -> list[str]:
        """Of many, those that move most."""
        shifts = self.verdicts["shift"].loc[COEFFICIENT].abs()
        return list(shifts.index[shifts.index.isin(shifts.nlargest(_MOST_SHOWN).index)])

    def _lines(self) -> list[tuple[str, str]]:
        baseline = self.posteriors[self.baseline]
        lines = [line for line in baseline._description() if line[0] not in ("Prior", "Sampler")]
        ours = [name for name, choice in list(self._runs.choices.items())[1:] if choice.is_ours]
        for name in (name for name in self._runs.choices if name not in ours):
            values = self._runs.densities[name].description
            text = values if values.startswith(name) else ": ".join(filter(None, [name, values]))
            lines.append(("Baseline" if name == self.baseline else "Priors", text))
        lines += [("Priors", ", ".join(ours))] * bool(ours)
        scales = scale_lines(baseline._quantities.link, [self._inquiry.scale])
        shown = " and ".join(self._shown_quantities().values()) or "coefficients"
        return [
            *lines,
            ("Seed", str(baseline.seed)),
            *at_lines(self._inquiry.at),
            *scales,
            ("Tables", f"{shown} by prior, then the verdicts"),
        ]

    def _shown_quantities(self) -> dict[str, str]:
        shown = (
            {"sd": "SDs", "correlation": "correlations"}
            if self._inquiry.scale == "latent"
            else {"icc": "ICCs"}
        )
        return {name: words for name, words in shown.items() if name in self.verdicts.index.unique(0)}

    def _component_tables(self) -> list[pd.DataFrame]:
        verdicts = self.verdicts.drop(index="sd", level="quantity", errors="ignore")
        if COEFFICIENT in verdicts.index.unique(0):
            kinds, components = (verdicts.index.get_level_values(at) for at in (0, 1))
            verdicts = verdicts[(kinds != COEFFICIENT) | components.isin(self._shown_coefficients())]
        shown = verdicts[["verdict"]].assign(
            shift=verdicts["shift"].map("{:+.2f}".format),
            prior=verdicts["prior"].map(lambda name: name if len(name) <= 20 else name[:19] + "~"),
        )
        if verdicts["power_scaling"].notna().any():
            shown["power_scaling"] = verdicts["power_scaling"].map("{:.3f}".format)
        # A coefficient that no prior moves needs no table.
        names = {quantity: list(self.verdicts.loc[quantity].index) for quantity in self._shown_quantities()}
        if moved := [
            name for kind, name in verdicts.index[verdicts["verdict"] == "sensitive"] if kind == COEFFICIENT
        ]:
            names[COEFFICIENT] = moved
        tables = {
            quantity: self._with_errors(quantity, each)
            .groupby(level=0, sort=False, group_keys=False)
            .apply(for_comparing)
            for quantity, each in names.items()
        }
        return [*(by_quantity(pd.concat(tables), list(tables)) if tables else []), shown]

    def _answer_table(self, question: str) -> pd.DataFrame:
        answers = self.answers.loc[question].rename_axis(index=None, columns=question)
        if answers["probability"].isna().all():
            return for_comparing(answers)
        return answers[["probability", "mc_error"]].map("{:.3f}".format)

    def _findings(self, question: str) -> list[str]:
        """The verdict, the tipping points and the classical result."""
        tipping = self.tipping["words"][self.tipping.index.get_level_values(0) == question]
        return [self.decisions["words"][question], *tipping, self.classical["words"][question]]

    def _notes(self) -> list[object]:
        conflicts = [
            words if prior == self.baseline else f"Under {prior}: {words}"
            for (prior, _), words in self.conflict["words"].items()
        ]
        return [*conflicts, RULE, *(f"Skipped {name}. {why}" for name, why in self.skipped.items())]

    def _other_warnings(self) -> list[BvcWarning]:
        """The warning of a conflict starts as its check does, which is among the notes."""
        starts = tuple(words.partition(" (p")[0] for words in self.conflict["words"])
        return [each for each in self.warnings if not str(each).startswith(starts)]

    def _parts(self) -> tuple[Sequence[tuple[str, str]], Sequence[pd.DataFrame], Iterable[object]]:
        questions = list(self.decisions.index)
        findings = [f"{name}: {' '.join(self._findings(name))}" for name in questions]
        return (
            self._lines(),
            [*map(self._answer_table, questions), *self._component_tables()],
            [*findings, *self._notes(), *self._other_warnings()],
        )

    def _text(self) -> str:
        blocks = [headed_lines(self._lines()), *map(text_table, self._component_tables())]
        for name, asks in self.decisions["asks"].items():
            heading = paragraph(name if asks == name else f"{name}: {asks}", "Question ")
            findings = (paragraph(sentence, "- ") for sentence in self._findings(str(name)))
            blocks.append("\n".join([heading, text_table(self._answer_table(str(name))), *findings]))
        return "\n\n".join([*blocks, *(paragraph(note, "Note: ") for note in self._notes())])

    def __repr__(self) -> str:
        return "\n\n".join([self._text(), *(paragraph(each, "Note: ") for each in self._other_warnings())])
