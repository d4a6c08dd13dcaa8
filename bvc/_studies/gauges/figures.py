"""The table of a gauge study and its risks, in both schools."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from operator import itemgetter

import numpy as np
import pandas as pd

from bvc._bayes.results.posterior import Posterior
from bvc._studies import answers
from bvc._studies.gauges.pivots import Pivots, Sources
from bvc._studies.gauges.risks import RISKS, risk
from bvc._studies.gauges.sources import SOURCES, GaugeLayout, posterior_mean, posterior_variances
from bvc._studies.gauges.specification import Specification
from bvc._studies.limits import around, ratio_draws, ratio_limits
from bvc._support.arrays import Array
from bvc._support.display import ordered_index
from bvc._support.errors import EstimateWarning, emit

_SPREAD, _CATEGORIES = 6.0, 1.41  # SDs in the study variation; AIAG's rounding of the root of 2
_POINTS_FOR_RISKS = 2**12  # each takes an integral

Rows = dict[tuple[str, str], Array]


@dataclass(frozen=True, eq=False)
class GaugeAnalysis:
    """The five sources and the mean: the estimates, their pivots, and the posterior's draws or nothing."""

    layout: GaugeLayout
    estimates: Sources
    pivots: Pivots
    draws: Sources

    def classical(self, function: Callable[[Sources], Array], points: int | None = None) -> Array:
        """The estimate and the limits of a function."""
        estimate = function(self.estimates).item()
        if not self.pivots.truncated["repeatability"].any():  # the scale hides it, so nothing bounds it
            return np.array([estimate, np.nan, np.nan])
        return around(estimate, *self.pivots.limits(function, points))


def _share(source: str, sources: Sources) -> Array:
    return np.minimum(sources[source] / sources["total"], 1.0)


def _quantities(source: str, variance: Array, share: Array) -> Rows:
    by_quantity = {
        "variance": variance,
        "sd": np.sqrt(variance),
        "contribution": 100 * share,
        "study_variation": 100 * np.sqrt(share),
    }
    return {(quantity, source): values for quantity, values in by_quantity.items()}


def _categories(contribution: Array) -> Array:
    with np.errstate(divide="ignore"):
        return _CATEGORIES * np.sqrt((100 / contribution - 1).clip(0))


def _tolerances(analysis: GaugeAnalysis, spec: Specification, rows: Rows, draws: Rows) -> None:
    """Add the rows of the tolerance. With one limit, they allow for the uncertain distance to it."""
    if spec.width is not None:
        for figures in (rows, draws):
            sds = {source: sd for (quantity, source), sd in figures.items() if quantity == "sd"}
            figures |= {("tolerance", source): _of_tolerance(spec, sd, {}) for source, sd in sds.items()}
        return
    if not spec.is_one_sided:
        return
    room = analysis.classical(lambda sources: spec.room(sources["mean"]))
    if room[0] <= 0:
        emit([EstimateWarning("The mean is not within the limit, so there is no percentage of tolerance.")])
        return
    factor = 100 * _SPREAD / 2
    for source in SOURCES:
        rows["tolerance", source] = factor * ratio_limits(rows["sd", source], room[0], room[1:])
        if ("sd", source) in draws:
            draws["tolerance", source] = _of_tolerance(spec, draws["sd", source], analysis.draws)


def _of_tolerance(spec: Specification, sd: Array, draws: Sources) -> Array:
    if spec.width is not None:
        return 100 * _SPREAD * sd / spec.width
    return 100 * _SPREAD / 2 * ratio_draws(sd, spec.room(draws["mean"]))


def drawn_sources(
    layout: GaugeLayout, spec: Specification, fixed_operators: bool, post: Posterior
) -> Sources:
    """A posterior's draws of the five sources, and of the mean if there are limits."""
    variances = posterior_variances(post, fixed_operators)
    sources = layout.sources(variances, variances.get("operator", 0.0))
    return sources | ({"mean": posterior_mean(post, fixed_operators)} if spec.ends else {})


def percentage_draws(
    layout: GaugeLayout, spec: Specification, fixed_operators: bool, basis: str, post: Posterior
) -> Array:
    """What the gauge takes of the "study_variation" or of the "tolerance"."""
    sources = drawn_sources(layout, spec, fixed_operators, post)
    draws = _quantities("gauge", sources["gauge"], _share("gauge", sources))
    return (
        _of_tolerance(spec, draws["sd", "gauge"], sources) if basis == "tolerance" else draws[basis, "gauge"]
    )


def gauge_table(analysis: GaugeAnalysis, spec: Specification) -> tuple[pd.DataFrame, Rows]:
    """The table, and the posterior's draws of its rows."""
    rows: Rows = {}
    draws: Rows = {}
    for source in SOURCES:
        if source == "reproducibility" and analysis.layout.kind == "alone":
            rows |= _quantities(source, np.full(3, np.nan), np.full(3, np.nan))
            continue
        share = functools.partial(_share, source)
        rows |= _quantities(source, analysis.classical(itemgetter(source)), analysis.classical(share))
        if analysis.draws:
            draws |= _quantities(source, analysis.draws[source], share(analysis.draws))
    _tolerances(analysis, spec, rows, draws)
    rows["categories", "gauge"] = _categories(rows["contribution", "gauge"])[[0, 2, 1]]
    if draws:
        draws["categories", "gauge"] = _categories(draws["contribution", "gauge"])
    order = list(dict.fromkeys(quantity for quantity, _ in rows))
    keys = sorted(rows, key=lambda key: order.index(key[0]))
    values = [[*rows[key], *answers.posterior_points(draws.get(key), analysis.pivots.level)] for key in keys]
    return pd.DataFrame(values, ordered_index(keys, ["quantity", "source"]), answers.COLUMNS), draws


def risk_table(analysis: GaugeAnalysis, ends: tuple[float, float]) -> pd.DataFrame:
    """The chances of a wrong decision.

    A risk is at an extreme when the mean lies midway between the limits, and a drawn mean never lies just
    there. So if the true one may, the intervals also take in those of a centred process.
    """
    _, lowest, highest = analysis.classical(itemgetter("mean"))
    middle = (ends[0] + ends[1]) / 2

    def row(name: str, held_mean: float | None) -> Array:
        def chance(sources: Sources) -> Array:
            mean = sources["mean"] if held_mean is None else np.full_like(sources["mean"], held_mean)
            return risk(name, ends, mean, sources["part"], sources["gauge"])

        draws = chance(analysis.draws) if analysis.draws else None
        posterior = answers.posterior_points(draws, analysis.pivots.level)
        return np.r_[analysis.classical(chance, _POINTS_FOR_RISKS), posterior]

    rows = np.array([row(name, None) for name in RISKS])
    if lowest <= middle <= highest:
        centred = np.array([row(name, middle) for name in RISKS])
        rows[:, 1::3] = np.minimum(rows, centred)[:, 1::3]
        rows[:, 2::3] = np.maximum(rows, centred)[:, 2::3]
    return pd.DataFrame(rows, pd.Index(list(RISKS), name="risk"), answers.COLUMNS)
