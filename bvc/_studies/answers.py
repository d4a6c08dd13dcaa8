"""What the studies of each trade share: one kind of table, one kind of result, and how both are shown."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import pandas as pd

from bvc._bayes.mcmc.options import GibbsOptions
from bvc._bayes.priors.spelling import PriorLike
from bvc._bayes.results.posterior import Posterior
from bvc._bayes.results.summaries import median_and_tails
from bvc._classical.fit import Fit
from bvc._model import Model
from bvc._studies.prior_sensitivity import Asking, Inquiry
from bvc._support.arrays import Array
from bvc._support.display import (
    POINTS,
    Displayed,
    headed_lines,
    interval_headings,
    number,
    paragraph,
    text_table,
)
from bvc._support.errors import (
    BoundaryWarning,
    BvcError,
    BvcWarning,
    DataError,
    EstimateWarning,
    listing,
)

CLASSICAL = POINTS
POSTERIOR = ["posterior", "posterior_lower", "posterior_upper"]
COLUMNS = [*CLASSICAL, *POSTERIOR]


@dataclass(frozen=True)
class Exhibit:
    """A table as it is shown, or a picture that `draw(ax=figure)` makes, with what a reader must know."""

    heading: str
    table: pd.DataFrame | None = None
    draw: Callable[..., Any] | None = None
    note: str = ""
    is_printed: bool = True


@dataclass(frozen=True, repr=False, eq=False)
class Study(Displayed, Asking):
    """The result of a gauge, precision, generalizability or heritability study.

    Attributes
    ----------
    table : pandas.DataFrame
        The classical `estimate`, `lower` and `upper`, then `posterior` (the median), `posterior_lower` and
        `posterior_upper`.
    level : float
    warnings : tuple of BvcWarning
    sensitivity : Sensitivity, dict of them, or None
    """

    table: pd.DataFrame
    level: float
    warnings: tuple[BvcWarning, ...]
    _title: str
    _lines: tuple[tuple[str, str], ...]
    _sentences: tuple[str, ...]
    _sources: tuple[tuple[Model, Posterior | None], ...]
    _inquiries: Mapping[str, Inquiry] = field(kw_only=True)

    @property
    def words(self) -> str:
        """The findings in plain sentences."""
        return " ".join(self._sentences)

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the study's main chart."""
        raise NotImplementedError

    def _exhibits(self) -> list[Exhibit]:
        raise NotImplementedError

    def _further_keys(self) -> dict[str, Any]:
        """Those of the command's JSON that are particular to the study."""
        return {}

    def _printed(self) -> list[tuple[str, pd.DataFrame]]:
        return [
            (each.heading, each.table)
            for each in self._exhibits()
            if each.is_printed and each.table is not None
        ]

    def _parts(self) -> tuple[Sequence[tuple[str, str]], Sequence[pd.DataFrame], Iterable[object]]:
        tables = [table.rename_axis(columns=heading) for heading, table in self._printed()]
        return self._lines, tables, [self.words, *self.warnings]

    def _text(self) -> str:
        tables = [f"{paragraph(heading)}\n{text_table(table)}" for heading, table in self._printed()]
        findings = "\n".join(paragraph(sentence, "- ") for sentence in self._sentences)
        return "\n\n".join([headed_lines(self._lines), *tables, findings])

    def __repr__(self) -> str:
        return "\n\n".join([self._text(), *(paragraph(caution, "Note: ") for caution in self.warnings)])


def _objections_to_sampling(prior: PriorLike, sampling: dict[str, Any]) -> list[str]:
    known = {*inspect.signature(Model.sample).parameters, *(each.name for each in fields(GibbsOptions))}
    return [
        f"{name} is for the posterior, which is not drawn here."
        if name in known
        else f"Unknown argument {name!r}."
        for name in [*sampling, *["prior"] * (prior is not None)]
    ]


def unused_sampling(prior: PriorLike, sampling: dict[str, Any]) -> list[BvcWarning]:
    """A caution for each argument that would go to `Model.sample`, when nothing is sampled."""
    return list(map(BvcWarning, _objections_to_sampling(prior, sampling)))


def posterior_of(
    model: Model, is_wanted: bool, prior: PriorLike, seed: int | None, sampling: dict[str, Any]
) -> tuple[Posterior | None, list[BvcWarning]]:
    """The posterior and its cautions; or none, and why. A study's unknown arguments end up here."""
    if not is_wanted:
        if objections := _objections_to_sampling(prior, sampling):
            raise BvcError(objections[0])
        return None, []
    if not model._facts.has_posterior:
        text = (
            "The repeats agree exactly, so there is no posterior. The scale is too coarse to show the "
            "repeatability, and the classical figures understate it."
        )
        return None, [EstimateWarning(text)]
    post = model.sample(prior, seed=seed, **sampling)
    return post, list(post.warnings)


def posterior_points(draws: Array | None, level: float, are_spread: bool = False) -> list[float]:
    """The median and the limits, or NaN without draws. Draws that `are_spread` stand at midpoint ranks."""
    if draws is None:
        return [np.nan] * 3
    chances = median_and_tails(level)
    if np.isinf(draws).any():  # there is nothing to interpolate towards
        return list(np.quantile(draws, chances, method="nearest"))
    return list(np.quantile(draws, chances, method="hazen" if are_spread else "linear"))


def sampling_lines(posteriors: Iterable[Posterior | None]) -> list[tuple[str, str]]:
    """The prior and the seed, if there is a posterior."""
    pairs = [(("Prior", post.prior), ("Seed", str(post.seed))) for post in posteriors if post]
    return sorted(dict.fromkeys(line for pair in pairs for line in pair), key=lambda line: line[0])


def side_by_side(table: pd.DataFrame, method: str, level: float) -> pd.DataFrame:
    """The six columns under the headings that a reader knows. Without a posterior, the first three."""
    limits = list(interval_headings(level).values())
    shown = table[COLUMNS if table["posterior"].notna().any() else CLASSICAL]
    return shown.set_axis([method, *limits, "posterior", *limits][: shown.shape[1]], axis=1)


def three_decimals(table: pd.DataFrame) -> pd.DataFrame:
    """Coefficients from 0 to 1, as text."""
    return table.map(lambda value: "-" if np.isnan(value) else f"{value:.3f}")


def with_limits(row: pd.Series, columns: Sequence[str], unit: str = "") -> str:
    """Three of a row's columns, as in "27.9% (17.1% to 80.2%)"."""
    middle, lower, upper = (number(row[name], 3) + unit for name in columns)
    return middle if np.isnan(row[columns[1]]) else f"{middle} ({lower} to {upper})"


def both_answers(row: pd.Series, method: str, unit: str = "") -> str:
    """The classical figure and the posterior one, for the middle of a sentence."""
    text = f"{with_limits(row, CLASSICAL, unit)} by {method}"
    if np.isnan(row["posterior"]):
        return text
    return f"{text}, and {with_limits(row, POSTERIOR, unit)} in the posterior"


def check_positive(name: str, value: Any) -> float:
    """Refuse anything but a finite number above zero."""
    if isinstance(value, bool) or not isinstance(value, int | float | np.number) or not 0 < value < np.inf:
        raise BvcError(f"{name} must be a number above 0, not {value!r}.")
    return float(value)


def require_estimates(fit: Fit) -> Fit:
    """Refuse an ANOVA fit that lacks a component, since every figure of a study would lack it too."""
    if fit.components.isna().any():
        raise DataError(
            "The analysis of variance cannot separate "
            f"{listing(fit.components.index[fit.components.isna()])} in this layout. Fit it with bvc.Model, "
            "by REML or the posterior."
        )
    return fit


def zero_cautions(fit: Fit) -> list[BvcWarning]:
    """What a reader must know of the components that ANOVA put below zero."""
    negative = fit.raw_components.index[fit.raw_components < 0]
    text = (
        f"The ANOVA estimate for {listing(negative)} was negative, and is set to 0. The data cannot tell "
        "that source from noise, which does not show that it is absent."
    )
    return [BoundaryWarning(text)] if len(negative) else []
