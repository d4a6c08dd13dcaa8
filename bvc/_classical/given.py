"""Values and options that a user hands to a classical method."""

from __future__ import annotations

import inspect
import numbers
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from bvc._design.record import Design
from bvc._quantities.totals import quantities_of
from bvc._support.arrays import Array
from bvc._support.errors import BvcError, EstimateWarning, check_choice, emit, listing, unknown
from bvc._support.names import PAIR_QUANTITIES

Variances = Mapping[str, float] | Sequence[float]


def scaled_variances(design: Design, given: Variances, name: str, unit: float | None = None) -> Array:
    """One variance per component, by name or in order, in scaled units unless `unit` is given."""
    return _working_parameters(design, given, name) / (unit or design.parameters.unit)


def _working_parameters(design: Design, given: Any, name: str) -> Array:
    """A pair's name gives its covariance, and correlation(name) its correlation. `Fit.estimates` serves."""
    parameters, quantities = design.parameters, quantities_of(design)
    if not hasattr(given, "keys"):
        listed = list(given) if isinstance(given, Iterable) else []
        given = (
            dict(zip(design.components, listed, strict=True)) if len(listed) == len(design.components) else {}
        )
    values, is_correlation = np.full(len(parameters), np.nan), np.zeros(len(parameters), dtype=bool)
    for key, value in dict(given).items():
        tagged = re.fullmatch(r"(variance|covariance|correlation)\((.+)\)", str(key))
        kind, label = key if isinstance(key, tuple) else tagged.groups() if tagged else ("", key)
        if kind in ("", "variance", *PAIR_QUANTITIES) and not (kind and label in quantities.totals):
            label = quantities.spelled(label)
            check_choice(
                "component",
                label,
                quantities.components_with(kind) if kind else parameters.names[: parameters.estimated],
            )
            place = parameters.names.index(label)
            if kind != "correlation" or np.isnan(values[place]):
                values[place] = value if isinstance(value, numbers.Real) else np.inf
                is_correlation[place] = kind == "correlation"
    if not np.isfinite(values[parameters.components]).all() or np.isinf(values).any():
        raise BvcError(f"{name} needs one variance for each of: {listing(design.components, 64)}.")
    if (values[parameters.components] < 0).any() or not values[parameters.residual_variances].all():
        raise BvcError(f"In {name}, no variance may be negative, and the residual's must be positive.")
    values[parameters.estimated :] = 1.0  # that of a row whose known variance is 1
    if len(left_out := np.flatnonzero(np.isnan(values))):
        pair = parameters.names[left_out[0]]
        text = (
            f"{name} has no covariance for {listing(np.array(parameters.names)[left_out], 4)}, so that is "
            f"taken as 0. Give it under that name, or give 'correlation({pair})'; or pass fit.estimates()."
        )
        emit([EstimateWarning(text)])
    values = np.nan_to_num(values) * np.where(
        is_correlation, np.sqrt(values[parameters.pairs].prod(axis=0)), 1.0
    )
    for places in parameters.matrices:
        sds = np.sqrt(values[places.diagonal()])
        is_stray = (values[places] != 0) & (np.outer(sds, sds) == 0)
        if (
            is_stray.any()
            or np.linalg.eigvalsh(values[places] / np.outer(*[np.where(sds > 0, sds, 1.0)] * 2))[0] < -1e-9
        ):
            raise BvcError(
                f"In {name}, the covariances of {listing(np.array(parameters.names)[places.diagonal()])} are "
                "impossible: a correlation lies beyond -1 or 1, or the correlations contradict each other."
            )
    return np.linalg.solve(quantities.to_formula, values)


def check_options(method: str, function: Callable[..., Any], options: Mapping[str, Any], *extra: str) -> None:
    """The options are `extra`, and the parameters with a default that are not fixed or keyword-only."""
    parameters = inspect.signature(function).parameters.values() if options else []
    known = [
        each.name for each in parameters if each.default is not each.empty and each.kind != each.KEYWORD_ONLY
    ]
    for option in options:
        if option not in known:
            raise BvcError(unknown(f"option for {method}:", option, [*known, *extra]))
