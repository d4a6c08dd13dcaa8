"""The choice between the two forms of P: that of random intercepts, and that of a structured design."""

from __future__ import annotations

from bvc._design.record import Design
from bvc._likelihood.factored_precision import FactoredPrecision, factored_precision_of
from bvc._likelihood.precision import Precision
from bvc._likelihood.system import system_of
from bvc._support.arrays import Array


def precision_of(design: Design, variances: Array, fixed: bool = True) -> Precision | FactoredPrecision:
    """P for any design; without `fixed`, V^-1."""
    if design.is_structured:
        return factored_precision_of(design, variances, fixed)
    return Precision(design, variances, system_of(design, fixed))
