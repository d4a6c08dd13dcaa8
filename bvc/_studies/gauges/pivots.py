"""Generalised pivots (Weerahandi 1993) for the five sources of a gauge study and for its mean.

They come from the mean squares before any pooling, since an interaction that the test has missed would leave
the limits too narrow.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from bvc._classical.intervals.generalized import pivot_limits
from bvc._classical.moments.chi_squares import even_sample
from bvc._model import Model
from bvc._studies.gauges.sources import INTERACTION, GaugeLayout, operator_noise
from bvc._studies.plain_figures import expected_squares
from bvc._support.arrays import Array
from bvc._support.errors import MethodError

Sources = dict[str, Array]


@dataclass(frozen=True, eq=False)
class Pivots:
    """The sources and the mean at each point of a fixed sample.

    `truncated` has each negative component at 0, and `summed` holds only the sources in range.
    """

    truncated: Sources
    summed: Sources
    level: float

    def limits(self, function: Callable[[Sources], Array], points: int | None = None) -> tuple[float, float]:
        """Those of a function of the sources, from all the points or the first so many."""
        truncated, summed = (
            function({name: draws[:points] for name, draws in sources.items()})
            for sources in (self.truncated, self.summed)
        )
        return pivot_limits(truncated, summed, (1 - self.level) / 2)


def gauge_pivots(
    model: Model, layout: GaugeLayout, mean: float, fixed_spread: float | None, level: float
) -> Pivots:
    """`fixed_spread` is the variance of the estimated effects of fixed operators."""
    raw, (for_mean, along, across) = _component_pivots(model, [2, 2, max(layout.operators - 2, 1)])
    random = {name: draws for name, draws in raw.items() if name != "operator" or fixed_spread is None}
    if fixed_spread is not None:
        # The spread is the square of the true one's root plus a normal error, and then the errors across it.
        noise = operator_noise(layout, raw).clip(0) / layout.operators
        length = np.sqrt((fixed_spread - noise * across * (layout.operators > 2)).clip(0))
        raw["operator"] = (length - np.sqrt(noise) * _normal(along)).clip(0) ** 2
    of_mean = sum(draws * _share_in_mean(layout, name) for name, draws in random.items())
    means = {"mean": mean + np.sqrt(np.maximum(of_mean, 0.0)) * _normal(for_mean)}

    clipped = {name: draws.clip(0) for name, draws in raw.items()}
    summed = layout.sources(raw, raw.get("operator", 0.0))
    floor = np.minimum(raw["residual"], np.quantile(raw["residual"], (1 - level) / 2))
    summed = {name: draws.clip(floor if name in ("gauge", "total") else 0) for name, draws in summed.items()}
    return Pivots(layout.sources(clipped, clipped.get("operator", 0.0)) | means, summed | means, level)


def _component_pivots(model: Model, further_df: list[int]) -> tuple[dict[str, Array], Array]:
    """Each component's generalised pivot, which may be negative; and independent chi-squares on these df."""
    try:  # these are nearer to chi-square, but need every cell
        anova = model.anova("unweighted_means")
    except MethodError:
        anova = model.anova("partial")
    anova = anova.loc[list(model.components)]
    chi_squares, further = np.split(even_sample(np.r_[anova["df"], further_df]).T, [len(anova)])
    expected = expected_squares(anova, model.components).to_numpy()
    pivots = np.linalg.inv(expected) @ (anova["ss"].to_numpy()[:, None] / chi_squares)
    return dict(zip(model.components, pivots, strict=True)), further


def _normal(chi_square: Array) -> Array:
    """The standard normal quantiles at the ranks of a chi-square on 2 df."""
    return special.ndtri(np.exp(-chi_square / 2))


def _share_in_mean(layout: GaugeLayout, component: str) -> float:
    """What a component of 1 adds to the variance of the mean of all readings."""
    counts = layout.counts
    if component == "residual":
        return 1 / counts.sum()
    totals = counts if component == INTERACTION else counts.groupby(component, observed=True).sum()
    return float(((totals / counts.sum()) ** 2).sum())
