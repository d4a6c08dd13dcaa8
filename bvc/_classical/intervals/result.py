"""A confidence interval as the user gets it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bvc._classical.intervals.limits import Limits
from bvc._quantities.totals import Target
from bvc._support.display import Displayed, number
from bvc._support.errors import BvcError, BvcWarning, EstimateWarning, check_choice, check_level


@dataclass(frozen=True, repr=False)
class Interval(Displayed):
    """A confidence interval. `Model.interval` makes it.

    Attributes
    ----------
    quantity, component, method, side : str
    level : float
    estimate : float
        The estimate that the method itself is built on.
    estimator : str
        Whose estimate that is, such as "reml" or "henderson3". It may differ from that of your fit.
    scale : str or None
        "latent" or "response", unless the response is normal.
    lower, upper : float
        The limits, within the range of the quantity. The open end of a one-sided interval is that range's.
    clipped : bool
        Whether a limit was moved to the edge of that range, or the method found none inside it.
    raw_lower, raw_upper : float
        The limits before clipping. For an SD, a negative one is minus the root of the variance's.
    df : float or None
        The degrees of freedom of a chi-square or Satterthwaite interval.
    failures : int
        Bootstrap refits that failed, or left the quantity undefined.
    warnings : tuple of BvcWarning
    """

    quantity: str
    component: str
    method: str
    level: float
    side: str
    estimate: float
    lower: float
    upper: float
    clipped: bool
    raw_lower: float
    raw_upper: float
    df: float | None = None
    failures: int = 0
    warnings: tuple[BvcWarning, ...] = ()
    estimator: str = ""
    scale: str | None = None

    def _parts(self) -> tuple[Sequence[tuple[str, str]], Sequence[pd.DataFrame], Iterable[object]]:
        text = f"{number(self.lower)} to {number(self.upper)}"
        if self.clipped:
            text += f" (clipped; raw {number(self.raw_lower)} to {number(self.raw_upper)})"
        sided = "" if self.side == "two" else f", {self.side} limit only"
        method = self.method + sided + ("" if self.df is None else f", {self.df:.4g} df")
        scale = f" on the {self.scale} scale" if self.scale else ""
        estimate = (
            f"{number(self.estimate)} ({self.quantity} of {self.component}{scale}, by {self.estimator})"
        )
        return (
            [("Estimate", estimate), (f"{100 * self.level:g}% interval", text), ("Method", method)],
            [],
            self.warnings,
        )


def tail_of(level: float, side: str) -> float:
    """The probability beyond each limit."""
    check_level(level)
    check_choice("side", side, ("two", "lower", "upper"))
    if side != "two" and level <= 0.5:
        raise BvcError(f"A one-sided interval needs a level above 0.5, not {level}.")
    return (1 - level) / (2 if side == "two" else 1)


def finished(
    target: Target, limits: Limits, unit: float, method: str, level: float, side: str, estimator: str
) -> Interval:
    """A method's limits in the user's units, within the range of the quantity. `unit` is a variance's."""
    values = np.array([limits.estimate, limits.lower, limits.upper], dtype=float)
    values *= unit if target.quantity in ("variance", "sd", "covariance") else 1.0
    if target.quantity == "sd":
        values = np.sign(values) * np.sqrt(np.abs(values))
        values[0] = values[0] if values[0] >= 0 else np.nan
    least, most = target.bounds
    raw = [least if side == "upper" else float(values[1]), most if side == "lower" else float(values[2])]
    lower, upper = (float(np.clip(limit, least, most)) for limit in raw)
    clipped = [lower, upper] != raw or (limits.clipped and (side != "upper" or upper == least))
    cautions = limits.cautions
    if upper == least and target.quantity != "correlation":
        text = (
            f"The whole interval for {target.component} is at zero: its levels differ much less than "
            "the model expects even with no variance. Check the model and the data before you trust it."
        )
        cautions += (EstimateWarning(text),)
    described = (target.quantity, target.component, method, level, side, float(values[0]))
    return Interval(
        *described,
        lower,
        upper,
        bool(clipped),
        raw[0],
        raw[1],
        limits.df,
        limits.failures,
        cautions,
        estimator=estimator,
    )
