"""Arithmetic on columns, from a fixed list of functions. Nothing here calls eval."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from bvc._support.arrays import Array
from bvc._support.errors import DataError

ELEMENTWISE: dict[str, Callable[[Array], Array]] = {
    "I": np.positive,
    "abs": np.abs,
    "asin": np.arcsin,
    "cos": np.cos,
    "days": np.positive,  # its column is read as dates, and arrives as a number of days
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "log1p": np.log1p,
    "log2": np.log2,
    "sin": np.sin,
    "sqrt": np.sqrt,
}
WHOLE_COLUMN = ("center", "scale", "poly")
AS_FACTOR = ("C", "factor", "as.factor")
FUNCTIONS = (*AS_FACTOR, *ELEMENTWISE, *WHOLE_COLUMN)

_OPERATORS: dict[str, Callable[..., Array]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "negate": np.negative,
}


@dataclass(frozen=True)
class Expression:
    """A node: a "column" or "number" with its `value`, or an operator or function with `arguments`."""

    head: str
    arguments: tuple[Expression, ...] = ()
    value: str = ""

    def columns(self) -> list[str]:
        """The columns that the expression reads."""
        if self.head == "column":
            return [self.value]
        return [name for argument in self.arguments for name in argument.columns()]

    def date_columns(self) -> list[str]:
        """The columns that it reads as dates."""
        if self.head == "days":
            return self.columns()
        return [name for argument in self.arguments for name in argument.date_columns()]

    def needs_whole_column(self) -> bool:
        """Whether a row's value depends on the other rows."""
        return self.head in WHOLE_COLUMN or any(part.needs_whole_column() for part in self.arguments)


def evaluate(node: Expression, columns: Mapping[str, Array], learned: dict[Expression, Array]) -> Array:
    """Evaluate an expression. `learned` keeps the constants of scale and poly for new data."""
    if node.head == "column":
        return columns[node.value]
    if node.head == "number":
        return np.asarray(float(node.value))
    values = [evaluate(argument, columns, learned) for argument in node.arguments]
    with np.errstate(all="ignore"):
        if node.head in _OPERATORS:
            return _OPERATORS[node.head](*values)
        if node.head in ELEMENTWISE:
            return ELEMENTWISE[node.head](values[0])
        if node.head == "cbind":
            return np.column_stack(values)
        if node.head == "poly":
            return _orthogonal_polynomials(node, values[0], int(values[1]), learned)
        if node not in learned:
            spread = values[0].std(ddof=1) if node.head == "scale" and values[0].size > 1 else 1.0
            learned[node] = np.array([values[0].mean(), spread])
        return (values[0] - learned[node][0]) / learned[node][1]


def _orthogonal_polynomials(
    node: Expression, x: Array, degree: int, learned: dict[Expression, Array]
) -> Array:
    """R's poly(x, degree), by the three-term recurrence."""
    learning = node not in learned
    if learning and len(np.unique(x)) <= degree:
        raise DataError(f"poly() of degree {degree} needs more than {degree} distinct values.")
    constants = learned.setdefault(node, np.zeros((2, degree + 1)))
    centres, norms = constants
    previous, current = np.zeros_like(x), np.ones_like(x)
    columns = []
    for power in range(degree + 1):
        if learning:
            norms[power] = current @ current
            centres[power] = (x * current) @ current / norms[power]
        columns.append(current / np.sqrt(norms[power]))
        damping = norms[power] / norms[power - 1] if power else 0.0
        previous, current = current, (x - centres[power]) * current - damping * previous
    return np.column_stack(columns[1:])
