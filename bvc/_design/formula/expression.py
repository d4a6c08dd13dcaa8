"""Arithmetic and logic on columns, from a fixed list of functions. Nothing here calls eval."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import special

from bvc._design.formula.splines import b_spline, natural_spline
from bvc._support.arrays import Array
from bvc._support.errors import DataError

Kind = Literal["column", "number", "logical", "labels", "list"]

# A logical value is 1, 0 or NaN.
CONSTANTS = {"pi": np.pi, "TRUE": 1.0, "FALSE": 0.0, "NA": np.nan, "Inf": np.inf}
CONTINUOUS: dict[str, Callable[[Array], Array]] = {
    "I": np.positive,
    "abs": np.abs,
    "acos": np.arccos,
    "asin": np.arcsin,
    "atan": np.arctan,
    "cos": np.cos,
    "days": np.positive,  # its column is read as dates, and arrives as a number of days
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "log10": np.log10,
    "log1p": np.log1p,
    "log2": np.log2,
    "plogis": special.expit,
    "qlogis": special.logit,
    "sin": np.sin,
    "sqrt": np.sqrt,
    "tan": np.tan,
    "tanh": np.tanh,
}
STEPS: dict[str, Callable[[Array], Array]] = {
    "ceiling": np.ceil,
    "floor": np.floor,
    "sign": np.sign,
    "trunc": np.trunc,
}
SUMMARIES: dict[str, Callable[[Array], float]] = {
    "max": np.max,
    "mean": np.mean,
    "median": np.median,
    "min": np.min,
    "sd": lambda x: x.std(ddof=1) if x.size > 1 else np.nan,
}
COMPARISONS: dict[str, Callable[[Array, Array], Array]] = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
SPLINES = {"bs": b_spline, "ns": natural_spline}
# These make a factor.
LABEL_MAKERS = ("text", "as.character", "choose", "cut", "factor", "interaction", "relevel")
# These read a column as the table holds it, and not as numbers.
LABEL_READERS = ("==", "!=", "%in%", "is.na", "as.logical", "as.numeric")

_LOGICAL = (*COMPARISONS, "!", "&", "|", "%in%", "is.na", "as.logical")
_WHOLE_COLUMN = (*SUMMARIES, "quantile", "center", "scale", "rescale", "poly", "as.numeric", "relevel")


def _unless_missing(result: Array, *operands: Array) -> Array:
    return np.where(functools.reduce(np.logical_or, map(np.isnan, operands)), np.nan, result)


def _either(first: Array, second: Array) -> Array:
    """As in R, TRUE | NA is TRUE."""
    return np.where((np.abs(first) > 0) | (np.abs(second) > 0), 1.0, _unless_missing(first, second))


def _not(value: Array) -> Array:
    return _unless_missing(value == 0, value)


def _ifelse(test: Array, yes: Array, no: Array) -> Array:
    return _unless_missing(np.where(test != 0, yes, no), test)


_OPERATIONS: dict[str, Callable[..., Any]] = {
    **CONTINUOUS,
    **STEPS,
    **SPLINES,
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "%%": np.mod,
    "%/%": np.floor_divide,
    "negate": np.negative,
    **dict.fromkeys(("derived", "as.double", "as.logical", "as.numeric"), np.positive),
    "is.na": lambda x: 1.0 * np.isnan(x),
    "%in%": lambda x, listed: 1.0 * np.isin(x, listed),
    "!": _not,
    "|": _either,
    "&": lambda first, second: _not(_either(_not(first), _not(second))),
    "ifelse": _ifelse,
    "pmax": lambda *values: functools.reduce(np.maximum, values),
    "pmin": lambda *values: functools.reduce(np.minimum, values),
    "round": lambda x, digits: np.round(x, int(digits)),
    "powers": lambda x, degree: x[:, None] ** np.arange(1, int(degree) + 1),
    "c": lambda *values: np.hstack(values),
    "cbind": lambda *values: np.column_stack(values),
}


@dataclass(frozen=True)
class Expression:
    """A node: a "column", "number", "constant" or "text" with its `value`, or a function with `arguments`.

    A "derived" node is a column called `value`, which `DerivedColumns` makes from its one argument.
    """

    head: str
    arguments: tuple[Expression, ...] = ()
    value: str = ""

    def walk(self) -> Iterator[Expression]:
        """This node, and all below it."""
        yield self
        for argument in self.arguments:
            yield from argument.walk()

    def columns(self) -> list[str]:
        """The columns of the data that the expression reads."""
        return [node.value for node in self.walk() if node.head == "column"]

    def inputs(self) -> list[str]:
        """The columns that `evaluate` needs, where a derived one stands for those that it is made from."""
        if self.head in ("column", "derived"):
            return [self.value]
        return [name for argument in self.arguments for name in argument.inputs()]

    def date_columns(self) -> list[str]:
        """The columns that it reads as dates."""
        return [name for node in self.walk() if node.head == "days" for name in node.columns()]

    def operands(self) -> Iterator[tuple[str, Literal["label", "number", "either"]]]:
        """Each column that a function in it takes, and as what."""
        for node in self.walk():
            has_text = any(part.head == "text" for argument in node.arguments for part in argument.walk())
            for argument in (argument for argument in node.arguments if argument.head == "column"):
                if node.head in LABEL_READERS:
                    yield argument.value, "label" if has_text else "either"
                else:
                    yield (
                        argument.value,
                        "label" if node.kind == "labels" and node.head != "cut" else "number",
                    )

    def needs_whole_column(self) -> bool:
        """Whether a row's value depends on the other rows."""
        if self.head == "cut" and self.arguments[1].kind != "list":
            return True
        if self.head == "factor" and self.arguments[2].arguments and not self.arguments[1].arguments:
            return True  # labels for whatever levels there are
        return self.head in _WHOLE_COLUMN or any(part.needs_whole_column() for part in self.arguments)

    @property
    def varies(self) -> bool:
        """Whether it has a value for each row, and not one for all."""
        is_summary = self.head in (*SUMMARIES, "quantile")
        return self.head == "column" or (not is_summary and any(part.varies for part in self.arguments))

    @property
    def width(self) -> int | None:
        """The number of columns of a polynomial or a spline; None for anything else."""
        return int(self.arguments[1].value) if self.head in ("poly", "powers", *SPLINES) else None

    @property
    def kind(self) -> Kind:
        """What its values are. Of a bare column, only the data can tell."""
        if self.head in ("I", "derived"):
            inner = self.arguments[0].kind
            return "number" if inner == "column" else inner
        if self.head == "column":
            return "column"
        if self.head in LABEL_MAKERS:
            return "labels"
        if self.head == "c" or (self.head == "quantile" and self.arguments[1].kind == "list"):
            return "list"
        if self.head == "ifelse" and all(part.kind == "logical" for part in self.arguments[1:]):
            return "logical"
        is_truth = self.head == "constant" and self.value in ("TRUE", "FALSE", "NA")
        return "logical" if is_truth or self.head in _LOGICAL else "number"


def evaluate(node: Expression, columns: Mapping[str, Array], learned: dict[Expression, Array]) -> Array:
    """Evaluate an expression. `learned` keeps what it takes from whole columns, for new data."""
    if node.head == "column" or (node.head in ("derived", "constant") and node.value in columns):
        return columns[node.value]
    return apply(node, [evaluate(argument, columns, learned) for argument in node.arguments], learned)


def apply(node: Expression, values: list[Array], learned: dict[Expression, Array]) -> Array:
    """The value of a node, from those of its arguments."""
    if node.head in ("number", "constant"):
        return np.asarray(float(node.value) if node.head == "number" else CONSTANTS[node.value])
    with np.errstate(all="ignore"):
        if node.head in _OPERATIONS:
            return _OPERATIONS[node.head](*values)
        if node.head in COMPARISONS:
            return _unless_missing(COMPARISONS[node.head](*values), *values)
        if node not in learned:
            learned[node] = _constants(node, values[0][np.isfinite(values[0])], *values[1:])
        constants = learned[node]
        if node.head == "poly":
            return _orthogonal_polynomials(values[0], constants)
        if node.head in ("center", "scale", "rescale"):
            return (values[0] - constants[0]) / constants[1]
        return constants


def _constants(node: Expression, x: Array, *others: Array) -> Array:
    """What a function takes from the values that are present."""
    if not x.size:
        raise DataError(f"No rows are left to fit: {' or '.join(node.columns())} has no value to use.")
    if node.head in SUMMARIES:
        return np.asarray(SUMMARIES[node.head](x))
    if node.head == "quantile":
        return np.asarray(np.quantile(x, others[0]))
    if node.head == "poly":
        return _recurrence(x, int(others[0]))
    if node.head == "rescale":  # R's scale() about another centre than the mean
        return np.array([0.0, np.sqrt(x @ x / max(x.size - 1, 1))])
    return np.array([x.mean(), x.std(ddof=1) if node.head == "scale" and x.size > 1 else 1.0])


def _recurrence(x: Array, degree: int) -> Array:
    """The centres and squared lengths of R's poly(x, degree)."""
    if len(np.unique(x)) <= degree:
        raise DataError(f"poly() of degree {degree} needs more than {degree} distinct values.")
    constants = np.zeros((2, degree + 1))
    for power, current in enumerate(_monic_polynomials(x, constants)):
        constants[:, power] = (x * current) @ current / (current @ current), current @ current
    return constants


def _monic_polynomials(x: Array, constants: Array) -> Iterator[Array]:
    """By the three-term recurrence. The constants of a power are read only after it has been given."""
    centres, norms = constants
    previous, current = np.zeros_like(x), np.ones_like(x)
    for power in range(len(norms)):
        yield current
        damping = norms[power] / norms[power - 1] if power else 0.0
        previous, current = current, (x - centres[power]) * current - damping * previous


def _orthogonal_polynomials(x: Array, constants: Array) -> Array:
    return (np.column_stack(list(_monic_polynomials(x, constants))) / np.sqrt(constants[1]))[:, 1:]
