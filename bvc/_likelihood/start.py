"""Starting values for the optimiser and the samplers. They are never reported."""

from __future__ import annotations

import numpy as np

from bvc._design.record import Design
from bvc._support.arrays import Array


def rough_variances(design: Design) -> Array:
    """Positive variances near the estimates: each term's one-way estimate, less those of its parents."""
    if "rough" not in design.results:
        # A chain's proposals follow from these and its seed. Coarse values keep rounding in the data, from
        # another row order or unit, from growing into different draws.
        design.results["rough"] = np.exp(np.round(16 * np.log(_rough_variances(design))) / 16)
    return np.array(design.results["rough"])


def _rough_variances(design: Design) -> Array:
    count = len(design.terms)
    between = np.empty(count)
    for index, term in enumerate(design.terms):
        totals = term.totals @ design.y
        explained = float(totals @ (totals / term.counts))
        within = max(design.n - design.fixed.rank - explained, 0.0) / (design.n - term.size)
        weight = design.n - term.counts @ term.counts / design.n
        between[index] = (explained - design.free_levels[index] * within) / weight
    own = np.linalg.solve(np.eye(count) + design.nested, between)
    residual = design.residual.guess
    floor = 0.1 * residual * design.sizes / design.n
    return design.parameters.join(np.maximum(own, np.maximum(floor, 0.02 * between)), residual)
