"""The figures behind a gauge's range chart and mean chart."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special


def range_constants(count: int) -> tuple[float, float]:
    """The mean d2 and the SD d3 of the range of this many standard normal values."""
    step = 0.02
    low, widths = np.arange(-8, 8, step), np.arange(step / 2, 14, step)
    inside = special.ndtr(low + widths[:, None]) - special.ndtr(low)
    beyond = 1 - count * step * inside ** (count - 1) @ np.exp(-(low**2) / 2) / np.sqrt(2 * np.pi)
    mean = step * beyond.sum()
    return mean, np.sqrt(2 * step * widths @ beyond - mean**2)


def control_cells(readings: pd.DataFrame) -> pd.DataFrame:
    """Each cell's count, mean and range, with the centre line and the limits of both control charts."""
    keys = [name for name in ("operator", "part") if name in readings]
    cells = readings.groupby(keys, observed=True)["measurement"].agg(["count", "mean", "min", "max"])
    constants = {
        count: range_constants(count) if count > 1 else (np.nan,) * 2 for count in set(cells["count"])
    }
    d2, d3 = np.array([constants[count] for count in cells["count"]]).T
    ranges = (cells["max"] - cells["min"]).where(cells["count"] > 1)
    sd, centre = (ranges / d2).mean(), readings["measurement"].mean()
    margin = 3 * sd / np.sqrt(cells["count"])
    return cells[["count", "mean"]].assign(
        mean_centre=centre,
        mean_lower=centre - margin,
        mean_upper=centre + margin,
        range=ranges,
        range_centre=d2 * sd,
        range_lower=np.maximum(d2 - 3 * d3, 0) * sd,
        range_upper=(d2 + 3 * d3) * sd,
    )
