"""What a prior says of each variance and coefficient, in the user's units and in words."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from bvc._support.arrays import Array

# The laws whose density falls to nothing at zero, so that they state a lower limit too.
_TWO_SIDED = ("invgamma", "lognorm", "norm")


class Law(NamedTuple):
    """A proper prior: the value is x**power, times s_e if `relative`, with x from scipy.stats.

    A power of 2 is a prior that was stated on an SD. The law "t" is folded at zero.
    """

    name: str
    shapes: tuple[float, ...]
    scale: float
    power: int = 1
    relative: bool = False
    location: float = 0.0

    def _scipy(self, method: str, *at: Any, **options: Any) -> Any:
        from scipy import stats  # slow to import

        function = getattr(getattr(stats, self.name), method)
        return function(*at, *self.shapes, loc=self.location, scale=self.scale, **options)

    @property
    def _folds(self) -> int:
        return 2 if self.name == "t" else 1

    def times(self, factor: float) -> Law:
        """The law of the value times this factor."""
        return self._replace(scale=self.scale * factor ** (1 / self.power))

    def draw(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        """Values."""
        return self._scipy("rvs", size=size, random_state=rng) ** self.power

    def log_density(self, values: Array) -> Array:
        """That of x, with its constant."""
        return self._scipy("logpdf", values ** (1 / self.power)) + np.log(self._folds)

    def above(self, values: Array) -> Array:
        """The chance of a larger value."""
        return self._folds * self._scipy("sf", values ** (1 / self.power))

    def below(self, values: Array) -> Array:
        """The chance of a smaller one. Unlike 1 - `above`, it keeps its digits where it is tiny."""
        if self.name == "t":
            return Law("f", (1.0, *self.shapes), self.scale**2).below(values ** (2 / self.power))
        return self._scipy("cdf", values ** (1 / self.power))

    def quantile(self, probability: Any) -> Any:
        """The value with this chance below it."""
        return self._scipy("isf", (1 - probability) / self._folds) ** self.power


@dataclass(frozen=True, eq=False)
class Statement:
    """The prior of one variance, one coefficient or the correlations of one grouping; or an earlier study.

    Attributes
    ----------
    is_stated : whether the user chose it, as against the default
    places, loadings : its value is this combination of the working parameters, or of the named coefficients
    subject, scale : the start of its sentence, and what follows a number
    law : in the user's units, if the prior is proper on its own
    meaning : the rest of the sentence, unless `law` gives it
    is_from_data : whether its scale was left out, and so taken from the response
    is_proper_as_ratio : whether it is a distribution given the residual variance
    """

    name: str
    kind: Literal["variance", "coefficient", "correlations", "study"]
    is_stated: bool
    places: Array
    loadings: Array
    subject: str
    scale: str = ""
    law: Law | None = None
    meaning: str = ""
    is_from_data: bool = False
    is_proper_as_ratio: bool = False

    @property
    def is_proper(self) -> bool:
        """Whether it is a distribution whatever the other priors are."""
        return self.law is not None or self.kind == "correlations"

    def value(self, variances: Array, beta: Array) -> Array:
        """The variance or the coefficient that it is on, at a posterior's draws (..., P) and (..., p)."""
        return (beta if self.kind == "coefficient" else variances)[..., self.places] @ self.loadings

    def shown(self, values: Any) -> Any:
        """As its sentence has them: a variance as its SD."""
        return np.sqrt(values) if self.kind == "variance" else values

    @property
    def words(self) -> str:
        """What it says, in full sentences for a reader who does not run Python."""
        source = " That scale was taken from the data." * self.is_from_data
        return f"{self.subject} {self.claim}.{source}"

    @property
    def has_lower_limit(self) -> bool:
        """Whether it rules out small values as well as large ones."""
        return self.law is not None and self.law.name in _TWO_SIDED

    @property
    def claim(self) -> str:
        """What follows the subject."""
        if self.meaning:
            return self.meaning
        assert self.law is not None
        lower, upper, limit = self.shown(self.law.quantile(np.array([0.025, 0.975, 0.95])))
        where = f"between {span(lower, upper)}" if self.has_lower_limit else f"below {figure(limit)}"
        return f"is {where}{self.scale} with probability 95%"


def figure(value: float, digits: int = 3) -> str:
    """A number to so many digits, with no exponent unless it is huge or tiny."""
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:,.{max(digits, 9)}g}"


def span(lower: float, upper: float, digits: int = 3) -> str:
    """Two limits, with digits enough to show the gap between them."""
    closeness = max(abs(lower), abs(upper)) / (upper - lower) if lower < upper < np.inf else 1.0
    digits += int(np.clip(np.log10(closeness), 0, 12))
    return f"{figure(lower, digits)} and {figure(upper, digits)}"
