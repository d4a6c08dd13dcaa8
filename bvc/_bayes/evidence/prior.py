"""The prior of a Bayes factor. It must be proper on what the two models differ in."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bvc._bayes.evidence.tested import TestedEffects
from bvc._bayes.priors.base import LKJ, Part, Prior
from bvc._bayes.priors.catalogue import ByComponent, Neutral, UniformShrinkage
from bvc._bayes.priors.density import Density, Summand, sum_of
from bvc._bayes.priors.space import PriorSpace
from bvc._bayes.priors.spelling import FixedPriorLike, PriorLike, as_prior
from bvc._bayes.sampling import proper_density
from bvc._design.record import Design
from bvc._support.arrays import Array
from bvc._support.errors import PriorError

# A density of a log variance must have fallen this far at both ends of this range.
_LOG_RANGE, _NEGLIGIBLE = 200.0, 12.0


def density_for(design: Design, tested: Array, prior: PriorLike, fixed_prior: FixedPriorLike) -> Density:
    """With the variances at the `tested` places under a proper prior, on which no other prior bears."""
    default = Neutral() if design.formula.family else UniformShrinkage()
    chosen = default if prior is None else as_prior(prior)
    if isinstance(chosen, ByComponent) and chosen.default == Neutral():
        chosen = replace(chosen, default=default)
    if type(chosen)._density is Prior._density:  # it has a part for each variance
        return proper_density(design, _Separated(chosen, tuple(tested)), fixed_prior)[0]
    density = proper_density(design, chosen, fixed_prior)[0]
    for place in tested if density.earlier is None else ():
        _require_proper(design, place, [] if density.is_reference else density.summands, density.description)
    return density


def _require_proper(design: Design, place: int, summands: Sequence[Summand], text: str) -> None:
    logs = np.arange(-_LOG_RANGE, _LOG_RANGE + 1)
    with np.errstate(over="ignore"):
        heights = logs + sum_of(summands, np.exp(logs[:, None] * design.parameters.only(place)))
    if not max(heights[0], heights[-1]) < heights.max() - _NEGLIGIBLE:
        raise _improper(design.parameters.names[place], text)


def require_informative_study(density: Density, tested: TestedEffects, rough: Array) -> None:
    """Only an earlier study's likelihood makes `FromStudy` proper, and float64 limits the range of that."""
    if density.earlier is None:
        return
    maps = np.array([tested.scaling(factor) for factor in np.exp(np.linspace(-25, 25, 21))])
    heights = density.of_parameters(maps @ rough) + np.linalg.slogdet(maps)[1]
    if not max(heights[0], heights[-1]) < heights.max() - _NEGLIGIBLE / 2:
        raise _improper(tested.components[0], density.description)


def _improper(name: str, text: str) -> PriorError:
    return PriorError(
        f"A Bayes factor needs a proper prior on what the two models differ in, and {text} is improper on "
        f"{name}, or too nearly so. The factor would measure only that prior's width. Leave prior out, or "
        f"say how large the SD could be, as in prior={{{name!r}: SdBelow(limit)}}."
    )


@dataclass(frozen=True, repr=False)
class _Separated(Prior):
    """A prior in which no other variance's part has a tested variance, which would bend that one's prior."""

    prior: Prior
    tested: tuple[int, ...]

    def __post_init__(self) -> None:
        """It has no numbers to check."""

    def _on(self, space: PriorSpace, place: int) -> Part:
        part = self.prior._on(space, place)
        if place in self.tested:
            _require_proper(space.design, place, part.summands, part.text)
            return part
        if space.is_residual(place) and any(np.count_nonzero(each.loadings) > 1 for each in part.summands):
            return part._replace(summands=self._free_residual(space, place))
        is_shared = ~np.isin(np.arange(len(space.design.parameters)), self.tested)
        return part._replace(
            summands=[each._replace(loadings=each.loadings * is_shared) for each in part.summands]
        )

    def _free_residual(self, space: PriorSpace, place: int) -> list[Summand]:
        """For a residual that can vanish, as in an animal model, and whose prior levels off below the total.

        Proper priors on the ratios keep it from zero by themselves. Otherwise the response sets the level.
        """
        prior, variance = self.prior, space.only(place)
        parts = [prior.default, *prior.priors.values()] if isinstance(prior, ByComponent) else [prior]
        if all(isinstance(each, UniformShrinkage) for each in parts):
            return [Summand(variance, -1.0)]
        knee = (space.usual_sd(place) / space.design.scale) ** 2
        return [Summand(variance, -0.5), Summand(variance, -0.5, offset=knee)]

    def _states_a_number(self, design: Design, place: int) -> bool:
        return self.prior._states_a_number(design, place)

    def _correlations(self, design: Design) -> dict[int, LKJ]:
        return self.prior._correlations(design)
