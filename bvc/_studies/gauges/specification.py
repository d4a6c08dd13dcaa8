"""The specification limits and the tolerance that a gauge is judged against."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bvc._studies.answers import check_positive
from bvc._support.arrays import Array
from bvc._support.errors import BvcError, DataError, check_choice


@dataclass(frozen=True)
class Specification:
    """The limits, of which one may be infinite, and the width of the tolerance."""

    ends: tuple[float, float] | None
    width: float | None

    @property
    def is_one_sided(self) -> bool:
        """Whether the tolerance is taken from the mean to a single limit."""
        return self.ends is not None and self.width is None

    def room(self, mean: Array) -> Array:
        """The distance from the mean to the nearer limit, which is negative beyond it."""
        low, high = self.ends or (-np.inf, np.inf)
        return np.minimum(mean - low, high - mean)

    def check_units(self, measurements: pd.Series) -> None:
        """Refuse limits that cannot be those of these measurements."""
        if self.ends and not measurements.between(*self.ends).any():
            raise DataError(
                f"No measurement lies within the limits: they run from {measurements.min():g} to "
                f"{measurements.max():g}. Give the limits in the same units and from the same origin, or "
                "give only the tolerance."
            )

    def lines(self, mean: float) -> list[tuple[str, str]]:
        """For the description of the study."""
        lines = []
        if self.ends:
            named = zip(("lower", "upper"), self.ends, strict=True)
            lines += [("Limits", ", ".join(f"{name} {end:.10g}" for name, end in named if np.isfinite(end)))]
        if self.is_one_sided and (room := self.room(np.array(mean))) > 0:
            lines += [("Tolerance", f"one-sided: 3 SDs against the {room:.4g} from the mean to the limit")]
        return lines + ([("Tolerance", f"{self.width:.10g}")] if self.width else [])


def specification(limits: Any, tolerance: Any) -> Specification:
    """From the arguments of `gauge`."""
    if isinstance(limits, Mapping) or isinstance(tolerance, Mapping):
        raise BvcError("Limits or a tolerance for each characteristic need its column as by= (--by).")
    width = None if tolerance is None else check_positive("tolerance", tolerance)
    if limits is None:
        return Specification(None, width)
    try:
        low, high = (
            float(default if end is None else end)
            for end, default in zip(limits, (-np.inf, np.inf), strict=True)
        )
    except (TypeError, ValueError):
        low = high = np.nan
    if isinstance(limits, str) or not low < high or np.isinf([low, high]).all():
        raise BvcError(f"limits is (lower, upper), of which one may be None, not {limits!r}.")
    if np.isinf(high - low):
        return Specification((low, high), width)
    if width is not None and not np.isclose(width, high - low, rtol=1e-6, atol=0):
        raise BvcError(
            f"The limits are {high - low:g} apart, but the tolerance is {width:g}. Give one of them."
        )
    return Specification((low, high), high - low)


def specifications(limits: Any, tolerance: Any, labels: list[str]) -> dict[str, Specification]:
    """By characteristic. Each argument is one value for all of them, or a mapping from some of them."""

    def by_label(given: Any) -> dict[str, Any]:
        if not isinstance(given, Mapping):
            return dict.fromkeys(labels, given)
        for label in given:
            check_choice("characteristic", str(label), labels)
        return {str(label): value for label, value in given.items()}

    ends, widths = by_label(limits), by_label(tolerance)
    return {label: specification(ends.get(label), widths.get(label)) for label in labels}
