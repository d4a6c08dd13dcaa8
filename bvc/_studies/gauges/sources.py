"""The model of a gauge study, and the variances of its five sources in both schools."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bvc._bayes.results.posterior import Posterior
from bvc._classical.fit import Fit
from bvc._model import Model
from bvc._studies.answers import require_estimates
from bvc._support.arrays import Array
from bvc._support.errors import BvcError, BvcWarning, DataError, DataWarning, EstimateWarning

SOURCES = ("repeatability", "reproducibility", "gauge", "part", "total")
INTERACTION = "part:operator"


@dataclass(frozen=True, eq=False)
class GaugeLayout:
    """How a study was laid out.

    Attributes
    ----------
    kind : "crossed", "nested", or "alone" if there are no operators to compare
    counts : the measurements in each cell, by part and operator
    """

    kind: str
    counts: pd.Series

    @property
    def operators(self) -> int:
        """Their number."""
        return 0 if self.kind == "alone" else self.counts.index.get_level_values("operator").nunique()

    @property
    def parts(self) -> int:
        """Their number."""
        return (
            self.counts.index.get_level_values("part").nunique()
            if self.kind == "crossed"
            else len(self.counts)
        )

    @property
    def has_interaction(self) -> bool:
        """Whether the data can tell it from the repeatability."""
        return self.kind == "crossed" and bool(self.counts.max() > 1)

    def formula(self, with_interaction: bool, fixed_operators: bool = False) -> str:
        """In a nested study, a part is a part of one operator."""
        operator = "C(operator)" if fixed_operators else "(1|operator)"
        terms = {
            "alone": ["(1|part)"],
            "nested": [operator, f"(1|{INTERACTION})"],
            "crossed": ["(1|part)", operator, *[f"(1|{INTERACTION})"] * with_interaction],
        }
        return f"measurement ~ {' + '.join(terms[self.kind])}"

    def sources(self, components: Mapping[str, Array], of_operators: Array | float) -> dict[str, Array]:
        """The five variances, from those of the model and that among the operators."""
        repeatability = components["residual"]
        interaction = components.get(INTERACTION, 0.0) if self.kind == "crossed" else 0.0
        reproducibility = of_operators + interaction + 0 * repeatability
        gauge = repeatability + reproducibility
        part = components[INTERACTION if self.kind == "nested" else "part"]
        return dict(zip(SOURCES, (repeatability, reproducibility, gauge, part, gauge + part), strict=True))


def layout_of(table: pd.DataFrame, nested: bool | None, cautions: list[BvcWarning]) -> GaugeLayout:
    """Parts count as nested if no two operators share one."""
    measured = table.dropna(subset=["part", "measurement"])
    if (
        "operator" in table
        and measured["operator"].nunique() < 2
        and (gaps := measured["operator"].isna().sum())
    ):
        raise DataError(
            f"The operator is missing in {gaps:,} row(s), and no two are named in the others. Fill the "
            "column in, or give operator=None (--no-operator)."
        )
    complete = table.dropna()
    if complete["part"].nunique() < 2:
        raise DataError("A gauge study needs measurements of two or more parts.")
    if "operator" in table and complete["operator"].nunique() < 2:
        cautions.append(DataWarning("There is only one operator, so the study shows no reproducibility."))
        table.pop("operator")
    if "operator" not in table:
        if nested:
            raise BvcError("nested=True nests parts in operators, and this study has no operators.")
        layout = GaugeLayout("alone", complete.groupby("part", observed=True).size())
    else:
        counts = complete.groupby(["part", "operator"], observed=True).size()
        is_shared = counts.index.get_level_values("part").duplicated().any()
        if nested is False and not is_shared:
            raise DataError("No two operators measured the same part, so the study is not crossed.")
        layout = GaugeLayout("nested" if nested or not is_shared else "crossed", counts)
    if layout.counts.max() == 1 and layout.kind != "crossed":
        raise DataError(
            "Each part was measured only once, so the gauge cannot be told from the parts. In a destructive "
            "test, give pieces that are nearly alike the same part label."
        )
    if layout.counts.max() == 1:
        text = (
            "No operator measured a part twice. So the repeatability includes any interaction of part and "
            "operator, and the reproducibility lacks it. Their sum, the gauge, is not affected."
        )
        cautions.append(EstimateWarning(text))
    return layout


def operator_noise(layout: GaugeLayout, components: Mapping[str, Array]) -> Array:
    """The sampling variance of an operator's mean, averaged over the operators."""
    by_operator = layout.counts.groupby("operator", observed=True)
    of_cells = components.get(INTERACTION, 0.0) * (1 / by_operator.size()).mean()
    return of_cells + components["residual"] * (1 / by_operator.sum()).mean()


def fixed_spread(fit: Fit) -> float:
    """The variance of the estimated effects of fixed operators, with their number as the divisor."""

    def spread(values: Mapping[str, Array]) -> Array:
        effects = [values[name] for name in values if name.startswith("C(operator)[")]
        return np.var([0 * values["residual"], *effects], axis=0)

    return fit._value(spread)[0]


def estimated_sources(layout: GaugeLayout, fit: Fit, fixed_operators: bool) -> dict[str, Array]:
    """Each as an array of one value. Fixed operators have their spread, less what noise adds to that."""
    components = {str(name): np.array([value]) for name, value in fit.components.items()}
    if not fixed_operators:
        return layout.sources(components, components.get("operator", 0.0))
    noise = operator_noise(layout, components) * (1 - 1 / layout.operators)
    return layout.sources(components, (fixed_spread(fit) - noise).clip(0))


def posterior_variances(post: Posterior, fixed_operators: bool) -> dict[str, Array]:
    """The draws of each component. For fixed operators, theirs is the variance of their own effects."""
    draws = {name: post.draws("variance", name).ravel() for name in post.components}
    if fixed_operators:
        draws["operator"] = post._effect_draws("operator").var(axis=2).ravel()
    return draws


def posterior_mean(post: Posterior, fixed_operators: bool) -> Array:
    """The draws of the true mean. That of fixed operators includes their own effects."""
    of_operators = post._effect_draws("operator").mean(axis=2) if fixed_operators else 0.0
    return (post.draws("mean") + of_operators).ravel()


def interaction_p(layout: GaugeLayout, anova: pd.DataFrame, cautions: list[BvcWarning]) -> float:
    """The p-value of the interaction, or NaN if the study has no test of it."""
    if not layout.has_interaction:
        return np.nan
    if INTERACTION not in anova.index or not anova.loc[INTERACTION, "df"]:
        text = (
            "The operators share too few parts to show an interaction, so the ANOVA figures take it to be 0. "
            "The posterior allows for one."
        )
        cautions.append(EstimateWarning(text))
        return np.nan
    return float(
        anova.loc[INTERACTION, "p"] if anova.loc["residual", "ss"] else anova.loc[INTERACTION, "ss"] == 0
    )


def classical_fit(model: Model) -> Fit:
    """By the analysis of variance, with each term adjusted for the others."""
    return require_estimates(model.fit("henderson3", adjust="partial", negative="truncate"))
