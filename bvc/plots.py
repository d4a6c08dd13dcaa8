"""Plots. Each function returns ordinary matplotlib axes.

Each takes `ax`: the axes to draw on (a sequence, for a plot with several panels), or an empty Figure to
fill. By default it makes a new pyplot figure.
"""

from bvc._plots.draws import densities, effects, shares, traces
from bvc._plots.fitted import lines, residuals
from bvc._plots.variability import variability

__all__ = ["densities", "effects", "lines", "residuals", "shares", "traces", "variability"]
