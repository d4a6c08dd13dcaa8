"""The priors on a standard deviation. `bvc.priors` offers them."""

from __future__ import annotations

import math
from dataclasses import dataclass

from scipy import special

from bvc._bayes.priors.base import (
    Part,
    Prior,
    scale_in_words,
    spell,
)
from bvc._bayes.priors.density import Summand
from bvc._bayes.priors.space import PriorSpace
from bvc._bayes.priors.statements import Law, figure
from bvc._design.record import Design
from bvc._support.errors import PriorError, check_level

_LEAST_FACTOR = 1.0001


@dataclass(frozen=True, repr=False)
class _OnSd(Prior):
    """A prior on a standard deviation, whose `scale` may be left out."""

    def _states_a_number(self, design: Design, place: int) -> bool:
        return vars(self)["scale"] is not None


@dataclass(frozen=True, repr=False)
class HalfT(_OnSd):
    """A half-t distribution on every standard deviation.

    Parameters
    ----------
    df : float, default 3
        Degrees of freedom; 1 is the half-Cauchy.
    scale : float, optional
        In the response's units.
    """

    df: float = 3.0
    scale: float | None = None
    _positive = ("df", "scale")

    def _on(self, space: PriorSpace, place: int) -> Part:
        variance, scale = space.only(place), self.scale or space.usual_sd(place)
        tail = Summand(variance, -(self.df + 1) / 2, offset=self.df * (scale / space.design.scale) ** 2)
        law = Law("t", (self.df,), scale / space.design.scale, power=2)
        return Part([Summand(variance, -0.5), tail], spell("HalfT", {"df": self.df, "scale": scale}), law)


@dataclass(frozen=True, repr=False)
class HalfNormal(_OnSd):
    """A half-normal distribution on every standard deviation.

    Parameters
    ----------
    scale : float, optional
        In the response's units.
    """

    scale: float | None = None
    _positive = ("scale",)

    def _on(self, space: PriorSpace, place: int) -> Part:
        variance, scale = space.only(place), self.scale or space.usual_sd(place)
        tail = Summand(variance, -0.5 * (space.design.scale / scale) ** 2, 1.0)
        law = Law("halfnorm", (), scale / space.design.scale, power=2)
        return Part([Summand(variance, -0.5), tail], spell("HalfNormal", {"scale": scale}), law)


@dataclass(frozen=True, repr=False)
class Exponential(_OnSd):
    """An exponential distribution on every standard deviation.

    Parameters
    ----------
    scale : float, optional
        The mean, in the response's units.
    """

    scale: float | None = None
    _positive = ("scale",)

    def _on(self, space: PriorSpace, place: int) -> Part:
        variance, scale = space.only(place), self.scale or space.usual_sd(place)
        summands = [Summand(variance, -0.5), Summand(variance, -space.design.scale / scale, 0.5)]
        law = Law("expon", (), scale / space.design.scale, power=2)
        return Part(summands, spell("Exponential", {"scale": scale}), law)


@dataclass(frozen=True, repr=False)
class LogNormal(Prior):
    """A log-normal distribution on every standard deviation: "about `median`, to within this `factor`".

    Parameters
    ----------
    median : float, optional
        In the response's units.
    factor : float, default 10
        The SD is between ``median / factor`` and ``median * factor`` with probability 95%. It is above 1.
    """

    median: float | None = None
    factor: float = 10.0
    _positive = ("median", "factor")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.factor < _LEAST_FACTOR:
            raise PriorError(
                f"LogNormal: factor must be at least {_LEAST_FACTOR}, not {self.factor!r}. With a factor of "
                "2, the SD is between half and twice the median with probability 95%."
            )

    def _on(self, space: PriorSpace, place: int) -> Part:
        variance, median = space.only(place), self.median or space.usual_sd(place)
        centre, spread = median / space.design.scale, math.log(self.factor) / float(special.ndtri(0.975))
        summands = [Summand(variance, -1.0), Summand(variance / centre**2, -1 / (8 * spread**2), degree=2)]
        text = spell("LogNormal", {"median": median, "factor": self.factor})
        return Part(summands, text, Law("lognorm", (spread,), centre, power=2))

    def _states_a_number(self, design: Design, place: int) -> bool:
        return self.median is not None


@dataclass(frozen=True, repr=False)
class Uniform(Prior):
    """A uniform distribution on every standard deviation, from 0 to a limit that no data can overrule.

    Parameters
    ----------
    limit : float, optional
        In the response's units. The default is far beyond the data: 100 times the usual default scale, or
        10 on the scale of a link.
    """

    limit: float | None = None
    _positive = ("limit",)

    def _on(self, space: PriorSpace, place: int) -> Part:
        design, variance = space.design, space.only(place)
        limit = self.limit or space.usual_sd(place) * (4 if design.formula.family else 100)
        wall = Summand(variance * (design.scale / limit) ** 2, -1.0, math.inf)
        shown = figure(limit, 6 if self.limit else 3) + scale_in_words(design)
        return Part(
            [Summand(variance, -0.5), wall],
            spell("Uniform", {"limit": limit}),
            Law("uniform", (), limit / design.scale, power=2),
            meaning=f"is equally likely to be anywhere from 0 to {shown}, and cannot be larger",
        )

    def _states_a_number(self, design: Design, place: int) -> bool:
        return self.limit is not None


@dataclass(frozen=True, repr=False)
class SdBelow(Prior):
    """A prior in the user's terms: the standard deviation is below `limit` with this probability.

    It is the half-normal distribution with that quantile. Use it in `ByComponent` to state it of one term.

    Parameters
    ----------
    limit : float
        In the response's units.
    probability : float, default 0.95
    """

    limit: float
    probability: float = 0.95
    _positive = ("limit",)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_level(self.probability, "SdBelow: probability")

    def _on(self, space: PriorSpace, place: int) -> Part:
        scale = self.limit / float(special.ndtri((1 + self.probability) / 2))
        part = HalfNormal(scale)._on(space, place)
        limit = figure(self.limit, 6) + scale_in_words(space.design)
        return part._replace(
            text=f"{part.text} [P(SD < {self.limit:g}) = {self.probability:g}]",
            meaning=f"is below {limit} with probability {100 * self.probability:g}%",
        )

    def _states_a_number(self, design: Design, place: int) -> bool:
        return True
