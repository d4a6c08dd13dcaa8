"""The probabilities of a gauge's usual verdicts, and the study in words."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
import pandas as pd

from bvc._bayes.results.posterior import Posterior
from bvc._studies.answers import CLASSICAL, POSTERIOR, both_answers, with_limits
from bvc._studies.gauges.sources import INTERACTION, GaugeLayout
from bvc._studies.prior_sensitivity import Figure
from bvc._support.arrays import Array
from bvc._support.display import percent
from bvc._support.errors import listing

GOOD, MARGINAL, ENOUGH_CATEGORIES = 10, 30, 5
_BASES = {"study_variation": "study variation", "tolerance": "tolerance"}


def verdict_probabilities(draws: dict[tuple[str, str], Array]) -> pd.Series:
    """By (quantity, event), from the draws of the table's rows. It is empty without them."""
    events = {
        (basis, f"under {limit}%"): draws[basis, "gauge"] < limit
        for basis in _BASES
        for limit in (GOOD, MARGINAL)
        if (basis, "gauge") in draws
    }
    if draws:
        events["categories", f"{ENOUGH_CATEGORIES} or more"] = (
            draws["categories", "gauge"] >= ENOUGH_CATEGORIES
        )
    index = pd.MultiIndex.from_tuples(list(events), names=["quantity", "event"])
    return pd.Series([holds.mean() for holds in events.values()], index, float, "probability")


def asked_figures(table: pd.DataFrame, draws_of: Callable[[str, Posterior], Array]) -> dict[str, Figure]:
    """Whether the gauge takes under 10% and under 30% of each basis, whose draws `draws_of` gives."""
    return {
        f"under {limit}% of the {name}": Figure(
            f"the gauge takes under {limit}% of the {name}",
            functools.partial(draws_of, basis),
            table.loc[basis, "gauge"],
            "ANOVA",
            below=limit,
        )
        for basis, name in _BASES.items()
        for limit in (GOOD, MARGINAL)
        if (basis, "gauge") in table.index
    }


def findings(table: pd.DataFrame, probabilities: pd.Series, risks: pd.DataFrame | None) -> list[str]:
    """What the gauge takes of each basis, how many categories it tells apart, and what mistakes it makes."""
    if np.isnan(table.loc[("sd", "repeatability"), "upper"]):
        return [
            "The repeats agree exactly, so the scale is too coarse to show the repeatability, and this study "
            "cannot judge the gauge. Repeat it with one more digit."
        ]
    sentences = []
    for basis, name in _BASES.items():
        if (basis, "gauge") not in table.index:
            continue
        row = table.loc[basis, "gauge"]
        verdict = (
            f"acceptable (under {GOOD}%)"
            if row["estimate"] < GOOD
            else f"marginal ({GOOD}% to {MARGINAL}%)"
            if row["estimate"] <= MARGINAL
            else f"not acceptable (over {MARGINAL}%)"
        )
        text = f"The gauge takes {both_answers(row, 'ANOVA', '%').replace(' by ', f' of the {name} by ', 1)}."
        text += f" The usual rule calls the ANOVA figure {verdict}."
        if len(probabilities):
            good, marginal = map(percent, probabilities[basis])
            text += (
                f" The true figure has a probability of {good} of being under {GOOD}%, and of {marginal} of "
                f"being under {MARGINAL}%."
            )
        sentences.append(text)
    if np.isfinite(categories := table.loc[("categories", "gauge"), "estimate"]):
        text = (
            f"The number of distinct categories is {max(int(categories), 1)}, where {ENOUGH_CATEGORIES} or "
            "more are wanted."
        )
        if len(probabilities):
            text += f" The probability of that many is {percent(probabilities['categories'].iloc[0])}."
        sentences.append(text)
    if risks is not None:
        columns = POSTERIOR if len(probabilities) else CLASSICAL
        passes, fails = (with_limits(100 * risks.loc[name], columns, "%") for name in risks.index[:2])
        sentences.append(
            f"If these parts represent the process, the gauge passes about {passes} of the bad parts, and "
            f"fails {fails} of the good ones."
        )
    return sentences


def wide_ranges(cells: pd.DataFrame, times: float) -> list[str]:
    """Name the cells whose range is above this multiple of its control limit."""
    wide = cells.index[cells["range"] > times * cells["range_upper"]]
    names = [f"part {key[1]} by {key[0]}" if isinstance(key, tuple) else f"part {key}" for key in wide]
    text = (
        f"The range of the repeats is {'far ' * (times > 1)}above its control limit for {listing(names, 5)}. "
        "Those readings were kept; check them for a slip."
    )
    return [text] if names else []


def what_limits(layout: GaugeLayout, variances: dict[str, Array], fixed_operators: bool) -> str:
    """Name the component whose uncertainty, on its own, spreads the gauge's ratio most."""

    def width(name: str) -> float:
        held = {source: draws if source == name else np.median(draws) for source, draws in variances.items()}
        sources = layout.sources(held, held.get("operator", 0.0))
        return float(np.ptp(np.quantile(np.log(sources["gauge"] / sources["part"]), [0.025, 0.975])))

    widest = max(variances, key=width)
    if widest == "operator" and not fixed_operators:
        return (
            f"The answer is limited most by the {layout.operators} operators, who say little about operators "
            "in general. More operators would help more than more parts or repeats. If these are the only "
            "operators, treat them as fixed."
        )
    if widest == "part" or (widest == INTERACTION and layout.kind == "nested"):
        return (
            f"The answer is limited most by the {layout.parts} parts, which say little about the spread of "
            "the process. More parts would help most."
        )
    if widest == "residual":
        return "The answer is limited most by the number of repeats. More of them would help most."
    return (
        "The answer is limited most by how well the operators' differences are known. More parts would help "
        "most."
    )
