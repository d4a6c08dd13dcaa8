"""Rough variances, and the mode of all effects there. They are never reported."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bvc._design.families.rows import event_rows
from bvc._design.record import Design
from bvc._likelihood.laplace import EffectsMode, find_mode
from bvc._likelihood.system import CoefficientRows
from bvc._likelihood.weighted_system import WeightedSystem
from bvc._support.arrays import Array

_FIRST_VARIANCE, _LEAST_VARIANCE, _LARGEST_VARIANCE, _STEPS = 0.5, 1e-8, 25.0, 3


@dataclass(frozen=True, eq=False)
class Start:
    """The system for all effects, in which the coefficients are measured from their prior means."""

    system: WeightedSystem
    variances: Array
    mode: EffectsMode


def start_for(design: Design, prior: CoefficientRows | None) -> Start:
    """A few steps of MacKay's (1992) update: the effects' squares over the levels that the data determine."""
    rows, parameters = event_rows(design), design.parameters
    system = WeightedSystem(design) if prior is None else WeightedSystem(design, rows.basis, prior.rows)
    fixed = rows.offset + (0.0 if prior is None else rows.basis @ prior.centre)
    variances, unknowns = _FIRST_VARIANCE * parameters.is_variance, np.zeros(system.size)
    variances[parameters.residual], own = 1.0, parameters.components
    for step in range(_STEPS + 1):
        root = np.append(np.sqrt(variances), 1.0)
        mode = find_mode(system, rows, root, fixed, unknowns)
        if step < _STEPS:
            determined = (root * system.determinant_slopes(mode.factor, root, mode.grams)[0])[own] / 2
            squares = system.root_slopes(system.precision @ mode.unknowns, mode.unknowns)[own]
            updated = variances[own] * np.maximum(squares / np.maximum(determined, 1e-12), 0.3)
            variances[own], unknowns = np.clip(updated, _LEAST_VARIANCE, _LARGEST_VARIANCE), mode.unknowns
    return Start(system, variances, mode)
