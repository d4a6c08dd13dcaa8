"""The result of a gauge study, and how it is shown."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bvc._bayes.results.posterior import Posterior
from bvc._classical.fit import Fit
from bvc._studies.answers import Exhibit, Study, side_by_side
from bvc._studies.gauges.charts import CHARTS, draw_chart
from bvc._studies.gauges.risks import RISKS
from bvc._studies.gauges.sources import INTERACTION, SOURCES, GaugeLayout
from bvc._support import drawing
from bvc._support.errors import BvcError, check_choice

_HEADINGS = {
    "variance": "variance",
    "contribution": "% variance",
    "sd": "SD",
    "study_variation": "% study var",
    "tolerance": "% tolerance",
}
_NOTES = {
    "figures": (
        "Repeatability is the variation when one operator measures one part again. Reproducibility is that "
        "between operators. The gauge is the two together. The study variation compares SDs, so its "
        "percentages do not add up to 100. The tolerance is compared with 6 SDs, or the distance from the "
        "mean to a single limit with 3."
    ),
    "intervals": (
        "The ANOVA columns have confidence intervals, and the posterior columns have the median and a "
        "credible interval. Both allow for an interaction of part and operator, even if the estimate "
        "pools it."
    ),
    "charts": (
        "In a good study the ranges stay between their limits, which shows that the repeats are consistent, "
        "and most means fall outside theirs, which shows that the gauge tells the parts apart. The dotted "
        "lines among the components are at 10% and 30%."
    ),
}


@dataclass(frozen=True, repr=False, eq=False)
class Gauge(Study):
    """The result of `bvc.gauge`. It also has the `words`, `level` and `warnings` of every study.

    Attributes
    ----------
    table : pandas.DataFrame
        By (quantity, source). The quantities are `variance`, `sd`, `contribution`, `study_variation`,
        `tolerance` and `categories`; the sources are `repeatability`, `reproducibility`, `gauge`, `part` and
        `total`.
    probabilities : pandas.Series
        The posterior probability of each usual verdict, by (quantity, event).
    risks : pandas.DataFrame or None
        With `limits`, the chances of a wrong decision, as fractions in the columns of `table`.
    anova : pandas.DataFrame
        The analysis of variance before any pooling.
    fit : Fit
        The classical components, after any pooling.
    posterior : Posterior or None
    """

    probabilities: pd.Series
    risks: pd.DataFrame | None
    anova: pd.DataFrame
    fit: Fit
    posterior: Posterior | None
    _layout: GaugeLayout
    _readings: pd.DataFrame
    _name: str

    def plot(self, kind: str | None = None, ax: Any = None) -> Any:
        """Draw the charts of the study.

        Parameters
        ----------
        kind : {"components", "parts", "operators", "interaction", "ranges", "means"}, optional
            By default all that the study allows.
        ax : sequence of Axes or Figure, optional

        Returns
        -------
        numpy.ndarray of Axes
        """
        lacking = dict.fromkeys(["ranges", "means"] * bool(self._layout.counts.max() == 1), "repeats")
        lacking |= {"operators": "operators"} if self._layout.kind == "alone" else {}
        lacking |= {} if self._layout.kind == "crossed" else {"interaction": "operators who share parts"}
        if kind is not None:
            check_choice("chart", kind, CHARTS)
            if kind in lacking:
                raise BvcError(f"The {kind} chart needs {lacking[kind]}, and this study has none.")
        kinds = [kind] if kind else [each for each in CHARTS if each not in lacking]
        axes = drawing.panels(ax, len(kinds), (4.2, 2.6) if len(kinds) > 1 else (6.0, 3.2), across=2)
        for axis, chart in zip(axes, kinds, strict=True):
            draw_chart(axis, chart, self.table, self._readings, self._name)
        return axes

    def _exhibits(self) -> list[Exhibit]:
        table = self.table.dropna(subset="estimate")
        both = functools.partial(side_by_side, method="ANOVA", level=self.level)
        classical = table["estimate"].unstack("quantity")
        classical = classical.loc[[name for name in SOURCES if name in classical.index]]
        classical = classical[[name for name in _HEADINGS if name in classical]].rename(columns=_HEADINGS)
        names = {
            "sd": "SD",
            "study_variation": "% of study variation",
            "tolerance": "% of tolerance",
            "categories": "distinct categories",
        }
        rows = [row for row in table.index if row[0] in names and row != ("study_variation", "total")]
        rows = [row for row in rows if row[0] != "tolerance" or row[1] == "gauge"]
        intervals = both(table.loc[rows]).rename(index=names, level=0)
        anova = self.anova[["df", "ss", "ms", "F", "p"]].set_axis(["DF", "SS", "MS", "F", "p"], axis=1)
        exhibits = [
            Exhibit("Gauge R&R, by ANOVA", self._with_interaction(classical), note=_NOTES["figures"]),
            Exhibit(f"With {100 * self.level:g}% intervals", intervals, note=_NOTES["intervals"]),
        ]
        if len(self.probabilities):
            verdicts = (
                self.probabilities.rename(index=names, level=0).round(3).map("{:.3f}".format).to_frame()
            )
            exhibits.append(Exhibit("Verdicts on the gauge", verdicts, is_printed=False))
        if self.risks is not None:
            shown = both(100 * self.risks.mask(np.abs(self.risks) < 1e-12, 0.0)).rename(index=RISKS)
            exhibits.append(Exhibit("The chance, in %, that", shown))
        exhibits.append(Exhibit("Charts", draw=self.plot, note=_NOTES["charts"]))
        return [*exhibits, Exhibit("Analysis of variance", anova, is_printed=False)]

    def _with_interaction(self, classical: pd.DataFrame) -> pd.DataFrame:
        """Split the reproducibility in two further rows, if the interaction was kept."""
        if self._layout.kind != "crossed" or not self.fit.components.get(INTERACTION, 0) > 0:
            return classical
        whole = classical.loc["reproducibility"]
        fraction = min(self.fit.components[INTERACTION] / whole["variance"], 1.0)
        powers = np.where(classical.columns.str.contains("variance"), 1.0, 0.5)
        parts = {"- operator": whole * (1 - fraction) ** powers, "- interaction": whole * fraction**powers}
        return pd.concat([classical.iloc[:2], pd.DataFrame(parts).T, classical.iloc[2:]])

    def _further_keys(self) -> dict[str, Any]:
        return {
            "layout": self._layout.kind,
            "probabilities": self.probabilities.to_frame(),
            "risks": self.risks,
            "anova": self.anova[["df", "ss", "ms", "F", "df_denominator", "p"]],
            "components": self.fit.components,
        }
