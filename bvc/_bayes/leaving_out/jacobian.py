"""From the density of a transformed response to that of the response as recorded."""

from __future__ import annotations

import contextlib

import numpy as np

from bvc._design.formula.expression import Expression, apply, evaluate
from bvc._design.record import Design
from bvc._design.rows.observations import require_rows
from bvc._support.arrays import Array

_COMPLEX_STEPS, _STEP = (1e-100, 1e-120), 1e-8


def log_jacobians(design: Design) -> Array:
    """Each row's, in the first column that each trait names. NaN where a slope is zero or infinite."""
    rows = require_rows(design)
    logs = np.zeros(rows.has_trait.shape)
    for place, trait in enumerate(() if design.formula.family else design.formula.traits):
        if trait.expression.arguments:
            with np.errstate(all="ignore"):
                slopes = _slopes(trait.expression, trait.expression.inputs()[0], design)
            logs[:, place] = np.log(np.where(slopes != 0, np.abs(slopes), np.nan))
    return np.where(rows.has_trait, logs, 0.0).sum(axis=1)


def _slopes(node: Expression, column: str, design: Design) -> Array:
    """By the chain rule. What a function learned from the whole column, such as a mean, is held."""
    if node.head in ("column", "derived") or column not in node.inputs():
        return np.array(float(column in node.inputs()))
    values = [evaluate(each, require_rows(design).recorded, design.learned) for each in node.arguments]
    places = [place for place, argument in enumerate(node.arguments) if column in argument.inputs()]
    parts = [_partial(node, values, k, design) * _slopes(node.arguments[k], column, design) for k in places]
    return np.asarray(sum(parts))


def _partial(node: Expression, values: list[Array], place: int, design: Design) -> Array:
    """The derivative of one function in one argument: by a complex step, if the function takes one."""

    def moved(step: Array | complex) -> Array:
        return apply(node, [*values[:place], values[place] + step, *values[place + 1 :]], design.learned)

    with contextlib.suppress(TypeError):
        first, second = (moved(step * 1j) / step for step in _COMPLEX_STEPS)
        if np.iscomplexobj(first):  # where the two disagree, the slope is infinite
            return np.where(np.isclose(first.imag, second.imag, atol=0), first.imag, np.nan)
    step = _STEP * np.where(values[place], np.abs(values[place]), 1.0)
    return (moved(step) - moved(-step)) / (2 * step)


def no_density_text(design: Design, is_lacking: Array) -> str:
    """Why some rows have none, and what to do."""
    index, name = require_rows(design).index, design.formula.response.name
    return (
        f"The slope of {name} is zero or infinite in {is_lacking.sum():,} row(s), first at index "
        f"{index[is_lacking.argmax()]}, so the response as recorded has no density there. To compare models "
        f"of {name} itself, put it in a column of its own."
    )
