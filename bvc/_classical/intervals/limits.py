"""What every interval method receives and returns."""

from __future__ import annotations

from dataclasses import dataclass

from bvc._design.record import Design
from bvc._quantities.totals import Target
from bvc._support.arrays import Array
from bvc._support.errors import BvcWarning


@dataclass(frozen=True)
class Request:
    """A target (never an SD: that is the root of a variance's interval) and the probability in each tail.

    `shown` holds the variances of a fit that has moved a negative estimate, for VCA's interval beside them.
    """

    design: Design
    target: Target
    tail: float
    shown: Array | None = None
    quadrature: int | None = None

    @property
    def probabilities(self) -> tuple[float, float]:
        """The lower-tail probabilities of the quantiles that give the lower and the upper limit."""
        return 1 - self.tail, self.tail


@dataclass(frozen=True)
class Limits:
    """An estimate and limits in scaled units, before clipping. `clipped` marks a method's own clipping."""

    estimate: float
    lower: float
    upper: float
    df: float | None = None
    clipped: bool = False
    failures: int = 0
    cautions: tuple[BvcWarning, ...] = ()
