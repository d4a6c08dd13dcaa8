"""The result of a precision study, and how it is shown."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bvc._bayes.results.posterior import Posterior
from bvc._studies.answer_plots import paired_intervals
from bvc._studies.answers import Exhibit, Study, side_by_side
from bvc._studies.laboratories.charts import draw_mandel, draw_profile, sum_in_words
from bvc._studies.laboratories.sample import Sample
from bvc._support import drawing
from bvc._support.display import interval_headings, number
from bvc._support.errors import BvcError, check_choice

_MOST_PANELS = 12
_CLAIM_HEADINGS = {
    "claim": "claim",
    "estimate": "SD",
    "df": "DF",
    "verification_limit": "EP15 limit",
    "p": "p",
    "verified": "verified",
    "probability": "P(met)",
}
_NOTES = {
    "components": (
        "The sums of squares are sequential, and a negative variance is set to 0. The total's degrees of "
        "freedom are Satterthwaite's. The CV is the SD as a percentage of the mean."
    ),
    "sums": (
        "Repeatability is the scatter among replicates. Within-laboratory precision adds all that varies in "
        "one laboratory, and reproducibility adds the laboratories. Two results differ by less than the "
        "limit, 2.8 SDs, 95 times in 100. The intervals of a CV allow for the uncertain mean."
    ),
    "standard": (
        "These are the chi-square intervals on Satterthwaite's degrees of freedom that CLSI EP05 prescribes. "
        "They are too narrow when a large source has few levels, and too high after a variance was set to 0."
    ),
    "claims": (
        "EP15 verifies a claim if the SD is within its limit. The p-value is of the same test, but allows "
        "for a variance that was set to 0 and for the uncertain mean in a CV. The samples share the chance "
        "of a false rejection. No test shows that a claim is met; the last column is the posterior "
        "probability that it is."
    ),
    "profile": "The precision at each sample's mean, with its confidence interval.",
    "mandel": (
        "h compares a laboratory's mean with the others, and k the scatter of its replicates. The dotted "
        "lines are the 5% critical values, and the solid ones those for 1%. No laboratory was left out. "
        "Each bar of a group is one sample."
    ),
}


@dataclass(frozen=True, repr=False, eq=False)
class PrecisionStudy(Study):
    """The result of `bvc.precision`. It also has the `words`, `level` and `warnings` of every study.

    With `by`, that column comes first in the index of every table.

    Attributes
    ----------
    table : pandas.DataFrame
        By (quantity, component), for `variance`, `sd`, `cv` in % and `share` as a fraction. The total and the
        residual also have their `df`, and the chi-square limits of CLSI EP05 as `standard_lower` and
        `standard_upper`.
    anova : pandas.DataFrame
        `df`, `ss` and `ms` by component.
    sums : pandas.DataFrame
        Like `table`, for `repeatability`, `within_laboratory` and `reproducibility`, with their `limit`.
    claims : pandas.DataFrame or None
        The `claim`, the `estimate` and EP15's `verification_limit` as SDs, and that standard's test; then
        `p`, whether the claim is `verified`, and the posterior `probability` that it is met.
    mandel : pandas.DataFrame or None
        By laboratory: `h`, `k`, their critical values, and a flag for each.
    mean : float or pandas.Series
    posteriors : dict of str to Posterior
        By sample; without `by`, the one key is "all".
    skipped : dict of str to str
        The samples that could not be fitted, and why.
    """

    anova: pd.DataFrame
    sums: pd.DataFrame
    claims: pd.DataFrame | None
    mandel: pd.DataFrame | None
    mean: float | pd.Series
    posteriors: dict[str, Posterior]
    skipped: dict[str, str]
    _samples: dict[str, Sample]
    _by: str | None

    def plot(self, kind: str | None = None, ax: Any = None) -> Any:
        """Draw the precision profile, the components, or Mandel's statistics.

        Parameters
        ----------
        kind : {"profile", "components", "mandel"}, optional
            By default the profile, which is the SD and the CV against the mean, if there are several samples,
            and otherwise the components.
        ax : sequence of Axes or Figure, optional

        Returns
        -------
        numpy.ndarray of Axes
        """
        samples = self._samples
        kind = kind or ("profile" if len(samples) > 1 else "components")
        check_choice("chart", kind, ("profile", "components", "mandel"))
        if kind == "profile" and len(samples) < 2:
            raise BvcError("A precision profile needs two or more samples. Name their column with by=.")
        if kind == "mandel" and self.mandel is None:
            raise BvcError("Mandel's statistics need laboratories. Name their column with laboratory=.")
        if kind == "components":
            shown = dict(list(samples.items())[:_MOST_PANELS])
            height = 1.0 + 0.35 * max(len(sample.anova) + 1 for sample in shown.values())
            axes = drawing.panels(ax, len(shown), (4.2 if len(shown) > 1 else 6.0, height), across=2)
            for axis, (label, sample) in zip(axes, shown.items(), strict=True):
                name = f"SD, {drawing.label(label, 30, 1)}" if self._by else "SD"
                paired_intervals(axis, sample.table.loc["sd"], "ANOVA", name)
            return axes
        axes = drawing.panels(ax, 2, (7.0, 2.6), across=1)
        for axis, quantity in zip(axes, ("sd", "cv") if kind == "profile" else "hk", strict=True):
            if kind == "profile":
                draw_profile(axis, samples, quantity)
            else:
                draw_mandel(axis, self._by_sample(self.mandel), quantity)
        return axes

    def _by_sample(self, table: pd.DataFrame | None) -> dict[str, pd.DataFrame]:
        if table is None or self._by is None:
            return {} if table is None else dict.fromkeys(self._samples, table)
        return {label: table.xs(label) for label in table.index.unique(0)}

    def _exhibits(self) -> list[Exhibit]:
        exhibits, claims, mandel = [], self._by_sample(self.claims), self._by_sample(self.mandel)
        for place, (label, sample) in enumerate(self._samples.items()):
            name = f"{self._by} {label}: " if self._by else ""
            notes = _NOTES if place == 0 else dict.fromkeys(_NOTES, "")
            heading = f"{name}{sample.model.n_rows:,} results with a mean of {number(sample.mean, 5)}"
            exhibits.append(Exhibit(heading, _one_table(sample), note=notes["components"]))
            sums = sample.sums.drop("variance").dropna(subset="estimate").rename(index=sum_in_words, level=1)
            sums = sums.rename(index={"sd": "SD", "cv": "CV, %", "limit": "limit, 2.8 SD"}, level=0)
            heading = f"{name}{'p' if name else 'P'}recision, with {100 * self.level:g}% intervals"
            exhibits.append(Exhibit(heading, side_by_side(sums, "ANOVA", self.level), note=notes["sums"]))
            heading = f"{name}{'t' if name else 'T'}he standard's intervals (CLSI EP05)"
            exhibits.append(Exhibit(heading, _standard_table(sample, self.level), note=notes["standard"]))
            if label in claims:
                shown = claims[label][list(_CLAIM_HEADINGS)].rename(
                    index=sum_in_words, columns=_CLAIM_HEADINGS
                )
                exhibits.append(Exhibit(f"{name}claims" if name else "Claims", shown, note=notes["claims"]))
            if label in mandel:
                shown = mandel[label][["n", "mean", "sd", "h", "h_flag", "k", "k_flag"]]
                shown = shown.set_axis(["n", "mean", "SD", "h", "flag", "k", "flag"], axis=1)
                exhibits.append(Exhibit(f"{name}Mandel's h and k", shown, is_printed=not self._by))
        charts = [Exhibit("Components", draw=functools.partial(self.plot, "components"))]
        if len(self._samples) > 1:
            charts = [Exhibit("Precision profile", draw=self.plot, note=_NOTES["profile"])]
        if mandel:
            charts.append(
                Exhibit("Laboratories", draw=functools.partial(self.plot, "mandel"), note=_NOTES["mandel"])
            )
        return [*charts, *exhibits] if self._by else [*exhibits, *charts]

    def _further_keys(self) -> dict[str, Any]:
        return {
            name: getattr(self, name) for name in ("mean", "anova", "sums", "claims", "mandel", "skipped")
        }


def _standard_table(sample: Sample, level: float) -> pd.DataFrame:
    columns = {"DF": sample.sums.loc["sd", "df"]}
    for quantity in ("sd", "cv"):
        for end, heading in interval_headings(level).items():
            columns[f"{quantity.upper()} {heading}"] = sample.sums.loc[quantity, f"standard_{end}"]
    return pd.DataFrame(columns).dropna(axis=1, how="all").rename(index=sum_in_words)


def _one_table(sample: Sample) -> pd.DataFrame:
    """The table of CLSI EP05: the analysis of variance beside the components."""
    estimates, anova = sample.table["estimate"], sample.anova
    columns = {
        "DF": pd.Series(
            [*map(int, anova["df"]), sample.table["df"]["variance", "total"]], [*anova.index, "total"], object
        ),
        "SS": anova["ss"],
        "MS": anova["ms"],
        "variance": estimates["variance"],
        "share %": pd.concat([100 * estimates["share"], pd.Series({"total": 100.0})]),
        "SD": estimates["sd"],
        "CV %": estimates["cv"],
    }
    return pd.DataFrame(
        {name: column.reindex(columns["DF"].index, fill_value=np.nan) for name, column in columns.items()}
    )
