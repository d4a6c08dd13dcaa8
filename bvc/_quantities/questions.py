"""A user's questions, each a function as in `derive` or an inequality in one, and their answers."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from bvc._design.composition import At
from bvc._design.formula.expression import evaluate
from bvc._design.formula.parser import parse_expression
from bvc._design.record import Design
from bvc._quantities.functions import Function, Points, evaluate_function
from bvc._quantities.totals import quantities_at
from bvc._support.arrays import Array
from bvc._support.errors import BvcError

Ask = Function | Mapping[str, Function] | Iterable[str] | None
ANSWER = ["probability", "estimate", "lower", "upper"]
_SYMBOLS = re.compile(r"`[^`]*`|[<>=!]=|[()<>=≤≥&]|\s(?:and|or|\|\|)\s")
_EXAMPLE = 'ask={"passes": "100 * sqrt(total) / mean < 8"}'


@dataclass(frozen=True)
class Question:
    """Whether `function` lies between two bounds; or, without any, what its value is.

    A callable may also give true or false itself.
    """

    text: str
    function: Function
    above: float = -np.inf
    below: float = np.inf
    is_strict: bool = True

    @property
    def has_bounds(self) -> bool:
        """Whether it is an inequality."""
        return bool(np.isfinite(self.above) or np.isfinite(self.below))

    def outcomes(self, values: Array) -> Array:
        """From the function's values: true or false for an inequality, and else those values."""
        if not self.has_bounds:
            return values
        less = np.less if self.is_strict else np.less_equal
        return less(self.above, values) & less(values, self.below)


def read_questions(ask: Ask) -> dict[str, Question]:
    """By name. Text that has no name is its own."""
    if ask is None:
        return {}
    if isinstance(ask, Mapping):
        pairs = list(ask.items())
    else:
        given = list(ask) if isinstance(ask, list | tuple) else [ask]
        pairs = [(each if isinstance(each, str) else "value", each) for each in given]
    questions = {str(name): _question(str(name), each) for name, each in pairs}
    if len(questions) < len(pairs):
        raise BvcError(f"Two questions have the same name. Give each its own, as in {_EXAMPLE}.")
    return questions


def _question(name: str, given: object) -> Question:
    if callable(given):
        return Question(name, given)
    if not isinstance(given, str):
        raise BvcError(f"A question is text or a function, as in {_EXAMPLE}, and {name} is {given!r}.")
    with naming(name):
        return _inequality(given.strip())


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Say in an error which question it is about."""
    try:
        yield
    except BvcError as error:
        raise type(error)(f"In the question {name!r}: {error}") from None


def _inequality(text: str) -> Question:
    sides, signs = _split(text)
    numbers = [_number(side) for side in sides]
    if None not in numbers:
        raise BvcError("It names nothing in the model. Use a component, a coefficient, total or mean.")
    if not signs:
        return Question(text, text)
    is_rising = [sign[0] in "<≤" for sign in signs]
    is_strict = any(sign in ("<", ">") for sign in signs)
    if not is_rising[0]:
        sides, numbers = sides[::-1], numbers[::-1]
    match numbers:
        case [None, None]:
            return Question(text, f"({sides[1]}) - ({sides[0]})", above=0.0, is_strict=is_strict)
        case [None, float(below)]:
            return Question(text, sides[0], below=below, is_strict=is_strict)
        case [float(above), None]:
            return Question(text, sides[1], above=above, is_strict=is_strict)
        case [float(above), None, float(below)] if is_rising[0] == is_rising[1] and above < below:
            return Question(text, sides[1], above, below, is_strict)
    raise BvcError("A range has a function between a smaller and a larger number, as in 2 < sqrt(total) < 5.")


def _split(text: str) -> tuple[list[str], list[str]]:
    """At the comparisons that are outside all brackets and backticks."""
    sides, signs, depth, start = [], [], 0, 0
    for match in _SYMBOLS.finditer(text):
        depth += (match[0] == "(") - (match[0] == ")")
        if depth or match[0][0] in "`()":
            continue
        if match[0].strip() in ("&", "and", "or", "||"):
            raise BvcError("Ask each condition on its own, or give a Python function that joins them.")
        if match[0][0] in "=!":
            raise BvcError("An exact value has a probability of 0. Ask with < or >, or for a range.")
        sides.append(text[start : match.start()].strip())
        signs.append(match[0])
        start = match.end()
    return [*sides, text[start:].strip()], signs


def _number(text: str) -> float | None:
    """The value of arithmetic that names nothing."""
    if text.endswith("%"):
        raise BvcError("Leave out the % sign, and multiply by 100, as in 100 * sqrt(total) / mean < 8.")
    expression = parse_expression(text)
    if expression.columns():
        return None
    if not np.isfinite(value := float(evaluate(expression, {}, {}))):
        raise BvcError(f"{text} is not a finite number.")
    return value


def check_questions(design: Design, questions: Mapping[str, Question], at: At = None) -> None:
    """Refuse one that the model cannot answer, by trying it on made-up values."""
    sizes = np.array([[[1.0], [2.0]]])
    points = Points(
        quantities_at(design, at),
        sizes * design.parameters.is_variance,
        tuple(design.fixed.names),
        lambda: sizes * np.ones(design.fixed.rank),
        lambda _: design,
    )
    for name, question in questions.items():
        with naming(name), np.errstate(all="ignore"):
            evaluate_function(question.function, points)


def weighted_quantiles(ordered: Array, weights: Array, chances: Array | list[float]) -> Array:
    """Of sorted values (S,) under each row of weights (W, S), as (W, chances). `chances` may have W rows."""
    return quantiles_from_totals(ordered, weights.cumsum(axis=1), chances)


def quantiles_from_totals(ordered: Array, totals: Array, chances: Array | list[float]) -> Array:
    """The same, from the running sums of the weights."""
    chances = np.broadcast_to(chances, (len(totals), np.shape(chances)[-1]))
    places = [row.searchsorted(wanted * row[-1]) for row, wanted in zip(totals, chances, strict=True)]
    return ordered[np.minimum(np.reshape(places, chances.shape), len(ordered) - 1)]


def answers_from(outcomes: Array, weights: Array | None, level: float) -> Array:
    """The columns of `ANSWER` under each row of weights (W, S), or in one row without any.

    True or false gives the probability, and numbers give their median and equal-tailed interval.
    """
    outcomes = outcomes.ravel()
    answers = np.full((1 if weights is None else len(weights), len(ANSWER)), np.nan)
    chances = [0.5, (1 - level) / 2, (1 + level) / 2]
    if outcomes.dtype == bool:
        shares = outcomes.mean() if weights is None else weights @ outcomes / weights.sum(axis=1)
        answers[:, 0] = np.minimum(shares, 1.0)
    elif weights is None:  # there is nothing to interpolate towards infinity
        answers[:, 1:] = np.quantile(
            outcomes, chances, method="nearest" if np.isinf(outcomes).any() else "linear"
        )
    else:
        order = outcomes.argsort()
        answers[:, 1:] = weighted_quantiles(outcomes[order], weights.take(order, axis=1), chances)
    return answers
