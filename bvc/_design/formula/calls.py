"""R's functions with their arguments, checked and written as the nodes of `Expression`."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from bvc._design.formula.expression import CONTINUOUS, STEPS, SUMMARIES, Expression, evaluate
from bvc._support.errors import FormulaError, listing

MAX_POLY_DEGREE = 12
MAX_SPLINE_DF = 100
MAX_LIST = 1_000
AS_FACTOR = ("C", "factor", "as.factor")
NO_CONTRASTS = (
    "A factor's coefficients are always differences from its first level, so ordered factors and other "
    "contrasts are not supported. Write factor(f), which fits the same model. relevel() chooses the first "
    "level, means() gives the levels' means, and poly(as.numeric(factor(f)), 2) fits a trend over them."
)

_ZERO, _ONE = Expression("number", value="0"), Expression("number", value="1")
_TRUE, _FALSE = Expression("constant", value="TRUE"), Expression("constant", value="FALSE")
_NOTHING = Expression("c")


def text(value: str) -> Expression:
    """A label in quotes."""
    return Expression("text", value=value)


def with_constants_as_columns(node: Expression, names: Iterable[str]) -> Expression:
    """As in R, a column called pi hides the constant."""
    if node.head == "constant" and node.value in names:
        return replace(node, head="column")
    return replace(node, arguments=tuple(with_constants_as_columns(part, names) for part in node.arguments))


def naming_a_column(node: Expression) -> Expression:
    """Where a column is needed and there is none, as in log(pi), the constants must be columns."""
    return node if node.columns() else with_constants_as_columns(node, [part.value for part in node.walk()])


def operation(head: str, *arguments: Expression) -> Expression:
    """An operator, or a function of numbers."""
    if head in ("!", "&", "|"):
        arguments = tuple(map(_condition, arguments))
    if head == "%in%":
        return Expression(head, (_single(head, arguments[0]), _literals(head, arguments[1])))
    if head == ":":
        first, last = (_number(head, end) for end in arguments)
        return _sequence(first, last, 1.0 if last >= first else -1.0)
    check = _single if head in ("==", "!=") else _numeric
    return Expression(head, tuple(check(head, argument) for argument in arguments))


def called(name: str, unnamed: list[Expression], named: dict[str, Expression]) -> Expression:
    """The node for a call. As in R, the named arguments are placed first, and the others fill the rest."""
    parameters = inspect.signature(FUNCTIONS[name]).parameters.values()
    spelled = {each.name.strip("_").replace("_", "."): each for each in parameters}
    known = {key: each.name for key, each in spelled.items() if each.kind != each.VAR_POSITIONAL}
    for key in (key for key in named if key not in known):
        raise FormulaError(f"{name}() has no argument {key!r} in a formula. It takes: {listing(spelled)}.")
    given = {known[key]: value for key, value in named.items()}
    free = [each.name for each in parameters if each.kind == each.POSITIONAL_OR_KEYWORD]
    free = [key for key in free if key not in given]
    given |= dict(zip(free, unnamed, strict=False))
    try:
        bound = inspect.signature(FUNCTIONS[name]).bind(*unnamed[len(free) :], **given)
    except TypeError:
        raise FormulaError(
            f"{name}() has too many or too few arguments. In a formula it takes: {listing(spelled)}."
        ) from None
    return FUNCTIONS[name](*bound.args, **bound.kwargs)


def _shown(head: str) -> str:
    return f"{head}()" if head[0].isalpha() and head != "negate" else head.replace("negate", "-")


def _single(head: str, node: Expression) -> Expression:
    if node.kind == "list":
        raise FormulaError(f"{_shown(head)} takes one value for each row, not a list. For a set, use %in%.")
    if node.width:
        name = node.head.replace("powers", "poly")
        raise FormulaError(f"{name}() makes a term; it cannot be part of the response or of arithmetic.")
    return node


def _numeric(head: str, node: Expression) -> Expression:
    if _single(head, node).kind == "labels":
        raise FormulaError(
            f"{_shown(head)} needs numbers, and is given a factor or a text. Compare labels with ==, or "
            "number the levels with as.numeric()."
        )
    return node


def _column(head: str, node: Expression) -> Expression:
    node = naming_a_column(_single(head, node))
    if not node.varies:
        raise FormulaError(f"{head}() needs a column.")
    return node


def _condition(node: Expression) -> Expression:
    return Expression("as.logical", (node,)) if node.kind == "column" else node


def _number(head: str, node: Expression) -> float:
    if node.columns() or node.kind not in ("number", "logical") or not np.isfinite(evaluate(node, {}, {})):
        raise FormulaError(f"{_shown(head)} needs a plain number there.")
    return float(evaluate(node, {}, {}))


def _flag(argument: str, node: Expression) -> bool:
    if node.value not in ("TRUE", "T", "True", "FALSE", "F", "False"):
        raise FormulaError(f"{argument} must be TRUE or FALSE.")
    return node.value[0] == "T"


def _numbers(values: Iterable[float]) -> Expression:
    return Expression("c", tuple(Expression("number", value=f"{value:.15g}") for value in values))


def _literals(head: str, node: Expression) -> Expression:
    """A list of texts and plain numbers."""
    if node.columns():
        raise FormulaError(
            f'{_shown(head)} needs labels in quotes or numbers, as in c("a", "b"), and {node.columns()[0]} '
            "is neither."
        )
    items = _c(node).arguments
    plain = [item if item.head == "text" else _numbers([_number(head, item)]).arguments[0] for item in items]
    return Expression("c", tuple(plain))


def _c(*values: Expression) -> Expression:
    items = [item for value in values for item in (value.arguments if value.head == "c" else [value])]
    if any(item.varies for item in items):
        raise FormulaError('c() lists numbers, or labels in quotes, as in c("a", "b"). It takes no column.')
    if len(items) > MAX_LIST:
        raise FormulaError(f"A list has more than {MAX_LIST:,} values, which is the limit.")
    return Expression("c", tuple(items))


def _sequence(first: float, last: float, step: float) -> Expression:
    if not step or not 0 <= (last - first) / step < MAX_LIST:
        raise FormulaError(f"A sequence must reach its end within {MAX_LIST:,} steps, which is the limit.")
    return _numbers(first + step * np.arange(int((last - first) / step + 1e-10) + 1))


def _seq(
    from_: Expression, to: Expression, by: Expression | None = None, length_out: Expression | None = None
) -> Expression:
    first, last = _number("seq", from_), _number("seq", to)
    if length_out is None:
        return operation(":", from_, to) if by is None else _sequence(first, last, _number("seq", by))
    if by is not None or _number("seq", length_out) < 2:
        raise FormulaError("seq() takes either by, or a length.out of 2 or more.")
    return _sequence(first, last, (last - first) / (np.ceil(_number("seq", length_out)) - 1))


def _of_one(head: str, x: Expression) -> Expression:
    return operation(head, x)


def _identity(x: Expression) -> Expression:
    return x if x.kind == "labels" else operation("I", x)


def _days(x: Expression) -> Expression:
    if naming_a_column(x).head != "column":
        raise FormulaError("days() takes the name of one column of dates.")
    return operation("days", naming_a_column(x))


def _log(x: Expression, base: Expression | None = None) -> Expression:
    natural = operation("log", x)
    return natural if base is None else operation("/", natural, operation("log", base))


def _round(x: Expression, digits: Expression = _ZERO) -> Expression:
    if abs(_number("round", digits)) > 15:
        raise FormulaError("round() takes from -15 to 15 digits.")
    return operation("round", x, digits)


def _extreme(head: str, *values: Expression) -> Expression:
    if len(values) < 2:
        raise FormulaError(f"{head}() needs two values or more, as in {head}(x - 5, 0).")
    return operation(head, *values)


def _summary(head: str, x: Expression, *, na_rm: Expression = _TRUE) -> Expression:
    _flag("na.rm", na_rm)
    return operation(head, _column(head, x))


def _quantile(x: Expression, probs: Expression | None = None, na_rm: Expression = _TRUE) -> Expression:
    probs = probs or _numbers(np.linspace(0, 1, 5))
    if not all(0 <= _number("quantile", each) <= 1 for each in _c(probs).arguments):
        raise FormulaError("quantile() takes probabilities from 0 to 1.")
    return Expression("quantile", (*_summary("quantile", x, na_rm=na_rm).arguments, probs))


def _scale(x: Expression, center: Expression = _TRUE, scale: Expression = _TRUE) -> Expression:
    x = _column("scale", x)
    centres, scales = (
        _flag("An option of scale()", each) if each.varies or each.kind == "logical" else None
        for each in (center, scale)
    )
    if centres and scales:
        return operation("scale", x)
    x = operation("-", x, center) if centres is None else operation("center" if centres else "as.double", x)
    return operation("/", x, scale) if scales is None else operation("rescale", x) if scales else x


def _poly(x: Expression, degree: Expression = _ONE, *, raw: Expression = _FALSE) -> Expression:
    if degree.head != "number" or float(degree.value) not in range(1, MAX_POLY_DEGREE + 1):
        raise FormulaError(f"poly() takes one column, and a degree from 1 to {MAX_POLY_DEGREE}.")
    whole = _numbers([float(degree.value)]).arguments[0]
    return operation("powers" if _flag("raw", raw) else "poly", _column("poly", x), whole)


def _ns(
    x: Expression,
    df: Expression | None = None,
    knots: Expression | None = None,
    *,
    Boundary_knots: Expression | None = None,
) -> Expression:
    return _spline("ns", x, 1, df, knots, Boundary_knots)


def _bs(
    x: Expression,
    df: Expression | None = None,
    knots: Expression | None = None,
    degree: Expression | None = None,
    *,
    Boundary_knots: Expression | None = None,
) -> Expression:
    power = _number("bs", degree) if degree else 3
    if power not in range(1, MAX_POLY_DEGREE + 1):
        raise FormulaError(f"bs() takes a degree from 1 to {MAX_POLY_DEGREE}.")
    return _spline("bs", x, int(power), df, knots, Boundary_knots)


def _spline(
    head: str,
    x: Expression,
    least: int,
    df: Expression | None,
    knots: Expression | None,
    boundary: Expression | None,
) -> Expression:
    """It has `least` columns, and one more for each inner knot. As in R, df puts those at quantiles."""
    x = _numeric(head, _column(head, x))
    if df and (knots or boundary):
        raise FormulaError(f"{head}() takes either df, or knots and Boundary.knots.")
    if df and _number(head, df) not in range(least, MAX_SPLINE_DF + 1):
        raise FormulaError(f"This {head}() takes a df from {least} to {MAX_SPLINE_DF}.")
    if df and (count := int(_number(head, df)) - least):
        knots = _quantile(x, _numbers(np.linspace(0, 1, count + 2)[1:-1]))
    inner = _c(knots or _NOTHING).arguments
    ends = _literals(head, boundary).arguments if boundary else (_summary("min", x), _summary("max", x))
    if len(ends) != 2 or any(part.kind == "labels" for part in (*inner, *ends)):
        raise FormulaError(f"{head}() takes numbers as knots, and two of them as Boundary.knots.")
    width = least + sum(len(_c(part.arguments[1]).arguments) if part.kind == "list" else 1 for part in inner)
    return Expression(head, (x, *_numbers([width]).arguments, Expression("c", (ends[0], *inner, ends[1]))))


def _ifelse(test: Expression, yes: Expression, no: Expression) -> Expression:
    branches = (_single("ifelse", yes), _single("ifelse", no))
    head = "choose" if "labels" in (yes.kind, no.kind) else "ifelse"
    return Expression(head, (_numeric("ifelse", _condition(test)), *branches))


def _reading(head: str, x: Expression) -> Expression:
    return Expression(head, (_column(head, x),))


def _as_numeric(x: Expression) -> Expression:
    x = _column("as.numeric", x)
    return Expression("as.numeric" if x.kind in ("column", "labels") else "as.double", (x,))


def _dummy(f: Expression, levelsToKeep: Expression) -> Expression:
    """lme4's indicator of one level."""
    if len(_literals("dummy", levelsToKeep).arguments) != 1:
        raise FormulaError('dummy() takes one level, as in dummy(f, "a").')
    return operation("as.double", operation("==", _column("dummy", f), _c(levelsToKeep).arguments[0]))


def _factor(
    x: Expression,
    levels: Expression = _NOTHING,
    labels: Expression = _NOTHING,
    *,
    ordered: Expression = _FALSE,
) -> Expression:
    if _flag("ordered", ordered):
        raise FormulaError(NO_CONTRASTS)
    return Expression(
        "factor", (_column("factor", x), _distinct("levels", levels), _distinct("labels", labels))
    )


def _distinct(argument: str, node: Expression) -> Expression:
    literals = _literals("factor" if argument == "levels" else "labels=", node)
    if len({item.value for item in literals.arguments}) < len(literals.arguments):
        raise FormulaError(f"The {argument} must all differ. To merge levels, use ifelse() with %in%.")
    return literals


def _relevel(x: Expression, ref: Expression) -> Expression:
    first = _literals("relevel", ref).arguments
    if len(first) != 1:
        raise FormulaError('relevel() takes one level, as in relevel(f, ref="control").')
    return Expression("relevel", (_column("relevel", x), *first))


def _cut(
    x: Expression,
    breaks: Expression,
    labels: Expression = _NOTHING,
    include_lowest: Expression = _FALSE,
    right: Expression = _TRUE,
) -> Expression:
    if breaks.kind != "list" and _number("cut", breaks) not in range(2, MAX_LIST):
        raise FormulaError("cut() takes a number of intervals, 2 or more, or their limits as in c(0, 5, 10).")
    for limit in _c(breaks).arguments:
        _numeric("cut", limit.arguments[0] if limit.head == "quantile" else limit)
    is_numbered = labels.value in ("FALSE", "F") and labels.head != "text"
    ends = "(]" if _flag("right", right) else "[)"
    ends += " closed" * _flag("include.lowest", include_lowest)
    names = _NOTHING if is_numbered else _distinct("labels", labels)
    intervals = Expression("cut", (_numeric("cut", _column("cut", x)), breaks, names), ends)
    return _as_numeric(intervals) if is_numbered else intervals


def _interaction(
    *factors: Expression,
    sep: Expression | None = None,
    drop: Expression = _TRUE,
    lex_order: Expression = _FALSE,
) -> Expression:
    """As in R, the first factor varies fastest in the order of the levels, unless `lex_order`."""
    _flag("drop", drop)
    if (sep and sep.head != "text") or not any(naming_a_column(part).varies for part in factors):
        raise FormulaError('interaction() and paste() take columns, and a sep in quotes, as in sep="_".')
    parts = (naming_a_column(_single("interaction", part)) for part in factors)
    return Expression("interaction", (sep or text("."), *parts), "lex" * _flag("lex.order", lex_order))


def _paste(*factors: Expression, sep: Expression | None = None) -> Expression:
    return Expression("as.character", (_interaction(*factors, sep=sep or text(" ")),))


def combinations_of(names: Iterable[str]) -> Expression:
    """The factor a:b."""
    return _interaction(*(Expression("column", value=name) for name in names), sep=text(":"), lex_order=_TRUE)


FUNCTIONS: dict[str, Callable[..., Expression]] = {
    **{name: partial(_of_one, name) for name in (*CONTINUOUS, *STEPS)},
    **{name: partial(_summary, name) for name in SUMMARIES},
    **{name: partial(_extreme, name) for name in ("pmax", "pmin")},
    **{name: partial(_reading, name) for name in ("is.na", "as.character")},
    **dict.fromkeys((*AS_FACTOR, "droplevels"), _factor),
    "I": _identity,
    "as.integer": lambda x: operation("trunc", _as_numeric(x)),
    "as.numeric": _as_numeric,
    "bs": _bs,
    "c": _c,
    "center": lambda x: operation("center", _column("center", x)),
    "cut": _cut,
    "days": _days,
    "dummy": _dummy,
    "ifelse": _ifelse,
    "interaction": _interaction,
    "log": _log,
    "ns": _ns,
    "paste": _paste,
    "paste0": lambda *factors: _paste(*factors, sep=text("")),
    "poly": _poly,
    "quantile": _quantile,
    "relevel": _relevel,
    "round": _round,
    "scale": _scale,
    "seq": _seq,
}
