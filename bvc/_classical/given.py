"""Values and options that a user hands to a classical method."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from bvc._design.record import Design
from bvc._support.arrays import Array
from bvc._support.errors import BvcError, listing, unknown

Variances = Mapping[str, float] | Sequence[float]


def scaled_variances(design: Design, given: Variances, name: str, unit: float | None = None) -> Array:
    """One variance per component, by name or in order, in scaled units unless `unit` is given."""
    values: Any = given
    if hasattr(values, "keys"):
        by_index = {design.component_index(key): value for key, value in dict(values).items()}
        values = [by_index.get(index) for index in range(len(design.components))]
    try:
        values = np.array(values, dtype=float)
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.shape != (len(design.components),) or not np.isfinite(values).all():
        raise BvcError(f"{name} needs one variance for each of: {listing(design.components, 64)}.")
    if (values < 0).any() or values[design.parameters.residual] == 0:
        raise BvcError(f"In {name}, no variance may be negative, and the residual's must be positive.")
    return values / (unit or design.parameters.unit)


def check_options(method: str, function: Callable[..., Any], options: Mapping[str, Any], *extra: str) -> None:
    """Refuse an option that is not a parameter of `function` with a default, or among `extra`."""
    parameters = inspect.signature(function).parameters.values() if options else []
    known = [each.name for each in parameters if each.default is not inspect.Parameter.empty]
    for option in options:
        if option not in known:
            raise BvcError(unknown(f"option for {method}:", option, [*known, *extra]))
