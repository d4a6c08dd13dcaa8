"""The report's summary in plain language."""

from __future__ import annotations

import pandas as pd
from scipy import special

from bvc._support.display import number
from bvc._support.errors import listing


def percent(share: float) -> str:
    """A share as a percentage that never rounds to 0 or 100."""
    if not 0.001 <= share <= 0.999:
        return "under 0.1%" if share < 0.5 else "over 99.9%"
    return f"{100 * share:.{0 if 0.095 <= share < 0.99 else 1}f}%"


def outlier_sentences(residuals: pd.DataFrame, sd: float) -> list[str]:
    """Name the rows that a normal model would produce less than once in a hundred such studies."""
    far = residuals[residuals["residual"].abs() > -sd * special.ndtri(0.005 / len(residuals))]
    if far.empty:
        return []
    worst = far.iloc[far["residual"].abs().argmax()]
    return [
        f"{len(far):,} value(s) lie far from the fit; the furthest is {worst['observed']:.6g}, where "
        f"{worst['fitted']:.6g} was expected. Check them, since one wrong value can inflate every variance."
    ]


def plain_summary(
    response: str, summary: pd.DataFrame, levels: dict[str, int], sensitive: list[str], level: float
) -> list[str]:
    """Sentences on the total, each source, how sure they are, and the prior."""
    total, shares = summary.loc["sd", "total"], summary.loc["share"].sort_values("estimate", ascending=False)
    sentences = [
        f"Single values of {response} have a standard deviation of about "
        f"{number(total['estimate'], 3)} around "
        f"their mean ({100 * level:g}% interval {number(total['lower'], 3)} to "
        f"{number(total['upper'], 3)})."
    ]
    for place, (name, row) in enumerate(shares.iloc[:4].iterrows()):
        source = (
            "The residual, which no factor explains,"
            if name == "residual"
            else f"Variation between levels of {name}"
        )
        rank = "is the largest part, at" if place == 0 else "makes up"
        sentences.append(
            f"{source} {rank} about {percent(row['estimate'])} of the total variance "
            f"({percent(row['lower'])} to {percent(row['upper'])})."
        )
    if len(shares) > 4:
        sentences.append(f"Each other source ({listing(shares.index[4:])}) is estimated to be smaller.")
    if shares["lower"].iloc[0] < shares["upper"].iloc[1:].max():
        sentences.append("The intervals overlap, so the order of the sources is not certain.")
    few = [f"{name} ({count})" for name, count in levels.items() if count < 6]
    if few:
        sentences.append(
            f"There are few levels of {listing(few)}. More levels would help more than more replicates."
        )
    if sensitive:
        sentences.append(
            f"The choice of prior matters for {listing(sensitive)}: the data alone do not settle it."
        )
    else:
        sentences.append("The standard deviations hardly change under the other priors that were tried.")
    return sentences
