"""The result of a gauge study of several characteristics."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from bvc._studies.answer_plots import paired_intervals
from bvc._studies.answers import Exhibit, Study, side_by_side
from bvc._studies.gauges.charts import mark_verdicts
from bvc._studies.gauges.result import Gauge
from bvc._studies.samples import joined
from bvc._support import drawing

_MOST_WITH_CHARTS = 12


@dataclass(frozen=True, repr=False, eq=False)
class Gauges(Study):
    """The result of `bvc.gauge` with `by`. That column comes first in the index of every table.

    Attributes
    ----------
    table, probabilities, risks, anova
        As in a study of one characteristic.
    studies : dict of str to Gauge
        Each characteristic's own study, with its `fit`, its `posterior` and its charts.
    skipped : dict of str to str
        The characteristics that could not be analysed, and why.
    """

    studies: dict[str, Gauge]
    skipped: dict[str, str]
    _by: str

    @property
    def probabilities(self) -> pd.Series:
        """The posterior probability of each usual verdict."""
        tables = {label: study.probabilities.to_frame() for label, study in self.studies.items()}
        return joined(tables, self._by)["probability"]

    @property
    def risks(self) -> pd.DataFrame | None:
        """The chances of a wrong decision, for the characteristics that have limits."""
        tables = {label: study.risks for label, study in self.studies.items() if study.risks is not None}
        return joined(tables, self._by) if tables else None

    @property
    def anova(self) -> pd.DataFrame:
        """The analyses of variance before any pooling."""
        return joined({label: study.anova for label, study in self.studies.items()}, self._by)

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the gauge's share of the study variation for each characteristic.

        Parameters
        ----------
        ax : sequence of Axes or Figure, optional

        Returns
        -------
        numpy.ndarray of Axes
        """
        axes = drawing.panels(ax, 1, (6.0, 1.0 + 0.35 * len(self.studies)))
        paired_intervals(axes[0], self._overview(), "ANOVA", "The gauge's % of the study variation")
        mark_verdicts(axes[0])
        return axes

    def _overview(self) -> pd.DataFrame:
        return self.table.xs(("study_variation", "gauge"), level=(1, 2))

    def _exhibits(self) -> list[Exhibit]:
        overview = side_by_side(self._overview(), "ANOVA", self.level)
        exhibits = [
            Exhibit("The gauge's % of the study variation", overview),
            Exhibit("Overview", draw=self.plot),
        ]
        for place, (label, study) in enumerate(self.studies.items()):
            exhibits += [
                replace(
                    exhibit,
                    heading=f"{self._by} {label}: {exhibit.heading}",
                    note=exhibit.note * (place == 0),
                )
                for exhibit in study._exhibits()
                if exhibit.draw is None or len(self.studies) <= _MOST_WITH_CHARTS
            ]
        return exhibits

    def _further_keys(self) -> dict[str, Any]:
        studies = {label: study._further_keys() for label, study in self.studies.items()}
        return {"studies": studies, "skipped": self.skipped}
