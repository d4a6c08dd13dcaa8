"""The report's summary in plain language."""

from __future__ import annotations

from typing import Any

import pandas as pd

from bvc._model import At
from bvc._quantities.totals import Quantities
from bvc._structures.families.registry import words_of
from bvc._studies.plain_figures import FEW_LEVELS, median_ratio
from bvc._support.display import ERRORS, POINTS, at_in_words, known_digits, number, percent
from bvc._support.errors import listing

_MOST_OF_A_KIND = 4


def known_points(row: pd.Series) -> dict[str, str]:
    """A median and its limits, with the digits that their Monte Carlo errors allow; without those, three."""
    return {
        point: known_digits(row[point], row[error]) if error in row else number(row[point], 3)
        for point, error in zip(POINTS, ERRORS, strict=True)
    }


def _about(row: pd.Series) -> str:
    return "about {estimate} ({lower} to {upper})".format_map(known_points(row))


def outlier_sentences(far: pd.DataFrame) -> list[str]:
    """Name the furthest of the `far_rows`."""
    if far.empty:
        return []
    count, worst = len(far), far.iloc[0]
    trait = f" in {worst.name[0]}" if far.index.names[0] == "trait" else ""
    return [
        f"{count:,} value(s) lie far from the fit; the furthest is {worst['observed']:.6g}{trait}, where "
        f"{worst['fitted']:.6g} was expected. Check them, since one wrong value can inflate every variance."
    ]


def total_and_shares(response: str, summary: pd.DataFrame, facts: dict[str, Any], level: float) -> list[str]:
    """Sentences on one response's total, each source, and how sure their order is."""
    prefix = f"{response}|" if "traits" in facts else ""
    total, shares = known_points(summary.loc["sd", f"{prefix}total"]), summary.loc["share"]
    shares = shares[shares.index.str.startswith(prefix)].rename(index=lambda name: name.removeprefix(prefix))
    shares = shares.sort_values("estimate", ascending=False)
    kind = " with a weight of 1" * ("weights" in facts) + " of typical precision" * (
        "known_variance" in facts
    )
    sentences = [
        f"Single values of {response}{kind} have a standard deviation of about "
        f"{total['estimate']} around their mean ({100 * level:g}% interval {total['lower']} to "
        f"{total['upper']})."
    ]
    if len(shares) == 1:
        return sentences  # it is all residual, or else I-squared says the rest
    for place, (name, row) in enumerate(shares.iloc[:_MOST_OF_A_KIND].iterrows()):
        source = (
            "The residual, which no factor explains,"
            if name == "residual"
            else f"Variation between levels of {name}"
        )
        rank = "is the largest part, at" if place == 0 and "residual" in shares.index else "makes up"
        sentences.append(
            f"{source} {rank} about {percent(row['estimate'])} of the total variance"
            f"{f' of {response}' * bool(prefix)} ({percent(row['lower'])} to {percent(row['upper'])})."
        )
    if len(shares) > _MOST_OF_A_KIND:
        others = listing(shares.index[_MOST_OF_A_KIND:])
        sentences.append(f"Each other source ({others}) is estimated to be smaller.")
    if shares["lower"].iloc[0] < shares["upper"].iloc[1:].max():
        sentences.append("The intervals overlap, so the order of the sources is not certain.")
    return sentences


def shares_on_both_scales(
    latent: pd.DataFrame, on_data: pd.DataFrame, facts: dict[str, Any], level: float
) -> list[str]:
    """For a binomial or Poisson response: each source's two shares, and what it does to odds or rates."""
    shares = latent.loc["share"].drop("residual").sort_values("estimate", ascending=False)
    sentences = list[str]()
    words = words_of(facts["link"])
    for name, row in shares.iloc[:_MOST_OF_A_KIND].iterrows():
        recorded, interval = on_data.loc["share", name], f"{100 * level:g}% interval " * (not sentences)
        sentences.append(
            f"Differences in the {words.mean} between levels of {name} make up about "
            f"{percent(row['estimate'])} of the variance on the latent scale ({interval}"
            f"{percent(row['lower'])} to {percent(row['upper'])}), and about {percent(recorded['estimate'])} "
            f"of the variance of single {words.singles} as they were recorded "
            f"({percent(recorded['lower'])} to {percent(recorded['upper'])})."
        )
        if words.ratio and ("sd", name) in latent.index and not slope_components(facts):
            factors = median_ratio(latent.loc["sd", name][POINTS])
            sentences[-1] += f" Between two such levels, {words.ratio} by a factor of {_about(factors)}."
    sentences += _more(len(shares), "sources")
    return [*sentences, "The two scales answer different questions, so say which one you report."]


def scales(facts: dict[str, Any]) -> str:
    """What the two scales are."""
    if "link" not in facts:
        return ""
    words = words_of(facts["link"])
    return (
        f"The latent scale is {words.latent_scale}; that is the residual here. The response scale is that of "
        f"the data: its ICC is the correlation of two single {words.singles} that share a level."
    )


def where_taken(facts: dict[str, Any], has_slopes: bool, at: At) -> list[str]:
    """Which rows the total and the shares speak of, if that matters."""
    varies = has_slopes or "residual_by" in facts
    if at:
        rest = " They are averaged over the rows in any other column." * varies
        return [f"The total and the shares are for rows with {at_in_words(at)}, and not for all rows.{rest}"]
    return ["The total and the shares differ from row to row, and are averaged over the rows."] * varies


def heterogeneity(i_squared: pd.Series | None, facts: dict[str, Any]) -> list[str]:
    """I-squared, for known variances."""
    if i_squared is None:
        return []
    groupings = " and ".join(dict.fromkeys(term["name"] for term in facts["terms"]))
    return [
        f"I² is about {percent(i_squared['estimate'])} ({percent(i_squared['lower'])} to "
        f"{percent(i_squared['upper'])}). That part of the variation comes from real differences between "
        f"levels of {groupings}; the known variances, {facts['known_variance']}, account for the rest."
    ]


def slope_components(facts: dict[str, Any]) -> dict[str, str]:
    """The grouping of each component that is not an intercept."""
    return {
        name: term["name"]
        for term in facts["terms"]
        for name in term.get("components", ())
        if name not in (term["name"], *(f"{trait}|{term['name']}" for trait in facts.get("traits", ())))
    }


def slopes(summary: pd.DataFrame, facts: dict[str, Any]) -> list[str]:
    """How much each slope differs between the levels."""
    groupings = list(slope_components(facts).items())
    sentences = [
        f"The effect of {name.removesuffix(f'|{grouping}')} differs between levels of {grouping}, with a "
        f"standard deviation of {_about(summary.loc['sd', name])}."
        for name, grouping in groupings[:_MOST_OF_A_KIND]
    ]
    return sentences + _more(len(groupings), "slopes")


def _more(count: int, kind: str) -> list[str]:
    return [f"The tables give all {count} {kind}."] * (count > _MOST_OF_A_KIND)


def residual_groups(summary: pd.DataFrame, facts: dict[str, Any], quantities: Quantities) -> list[str]:
    """The least and the most variable of the groups that have their own residual variance."""
    if "residual_by" not in facts:
        return []
    by_size = summary.loc["sd"].loc[list(quantities.parameters.of_residual)].sort_values("estimate")
    least, most = (by_size.iloc[end] for end in (0, -1))
    names = [row.name.removesuffix("|residual") for row in (least, most)]
    overlap = " Those two intervals overlap." * bool(least["upper"] > most["lower"])
    return [
        f"Each level of {facts['residual_by']} has its own residual standard deviation. It runs from "
        f"{_about(least)} for {names[0]} to {_about(most)} for {names[1]}.{overlap}"
    ]


def correlations(summary: pd.DataFrame, facts: dict[str, Any], quantities: Quantities) -> list[str]:
    """The strongest correlations, and whether their signs are settled."""
    if "correlation" not in quantities.kinds:
        return []
    table, parameters, sentences = summary.loc["correlation"], quantities.parameters, []
    owners = {name: term["name"] for term in facts["terms"] for name in term["components"]}
    for pair in table["estimate"].abs().nlargest(_MOST_OF_A_KIND).index:
        names = [parameters.names[place] for place in parameters.pairs[:, parameters.names.index(pair)]]
        owner, row = owners.get(names[0], "residual"), table.loc[pair]
        first, second = (
            "the intercept" if name == owner else name.removesuffix(f"|{owner}") for name in names
        )
        where, which = (
            ("In the residual", "rows") if owner == "residual" else (f"Among levels of {owner}", "levels")
        )
        direction = "high" if row["estimate"] > 0 else "low"
        reading = (
            "The data do not settle its sign."
            if row["lower"] < 0 < row["upper"]
            else f"So {which} that are high in one tend to be {direction} in the other."
        )
        sentences.append(f"{where}, the correlation of {first} and {second} is {_about(row)}. {reading}")
    return sentences + _more(len(table), "correlations")


def few_levels(facts: dict[str, Any]) -> list[str]:
    """The terms that more levels would help most."""
    levels = {term["name"]: term["levels"] for term in facts["terms"]}
    few = [f"{name} ({count})" for name, count in levels.items() if count < FEW_LEVELS]
    text = f"There are few levels of {listing(few)}. More levels would help more than more replicates."
    return [text] * bool(few)
