"""A question's arithmetic in words: 100 * sqrt(total) / mean is "the total CV in percent"."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass

from bvc._design.formula.expression import Expression
from bvc._design.formula.parser import parse_expression
from bvc._quantities.questions import Question
from bvc._quantities.totals import Quantities

_OPERATORS = {"+": "plus", "-": "minus", "*": "times", "/": "divided by", "^": "to the power"}
_FUNCTIONS = {
    "sqrt": "square root",
    "abs": "absolute value",
    "exp": "exponential",
    "log": "natural logarithm",
    "log10": "common logarithm",
    "plogis": "inverse logit",
    "qlogis": "logit",
    "pmax": "larger",
    "pmin": "smaller",
    "negate": "negative",
}
_OF_THE_FIXED_PART = {"mean": "the mean", "fixed": "the variance of the fixed part"}
_HUNDRED, _MEAN = Expression("number", value="100"), Expression("column", value="mean")


@dataclass(frozen=True)
class Vocabulary:
    """What the names in a question stand for."""

    quantities: Quantities
    coefficients: Collection[str]

    def question(self, question: Question) -> str:
        """A statement if it is an inequality, and else the quantity."""
        if not isinstance(question.function, str):
            return "a function of the model's parameters, which the analyst supplied"
        subject = self._phrase(parse_expression(question.function))
        above, below = (f"{bound:,.12g}" for bound in (question.above, question.below))
        match math.isfinite(question.above), math.isfinite(question.below):
            case True, True:
                return f"{subject} is between {above} and {below}"
            case True, False:
                return f"{subject} is {'above' if question.is_strict else 'at least'} {above}"
            case False, True:
                return f"{subject} is {'below' if question.is_strict else 'at most'} {below}"
        return subject

    def _phrase(self, node: Expression, is_operand: bool = False) -> str:
        match node.head, node.arguments:
            case "column", _:
                return self._name(node.value)
            case _, ():
                return node.value
            case "sqrt", (inner,) if parts := self._variances(inner):
                return spread_in_words("SD", parts)
            case "/", (Expression("*", (factor, Expression("sqrt", (inner,)))), mean) if (
                (factor, mean) == (_HUNDRED, _MEAN)
                and self._name("mean") == _OF_THE_FIXED_PART["mean"]
                and (parts := self._variances(inner))
            ):
                return f"{spread_in_words('CV', parts)} in percent"
            case head, (left, right) if head in _OPERATORS:
                text = f"{self._phrase(left, True)} {_OPERATORS[head]} {self._phrase(right, True)}"
                return f"({text})" if is_operand else text
        arguments = " and ".join(self._phrase(each, True) for each in node.arguments)
        return f"the {_FUNCTIONS.get(node.head, node.head)} of {arguments}"

    def _is_variance(self, name: str) -> bool:
        return self.quantities.spelled(name) in (*self.quantities.components, *self.quantities.totals)

    def _variances(self, node: Expression) -> list[str]:
        """The names, if it is a plain sum of variances."""
        is_sum = all(each.head in ("+", "column") for each in node.walk())
        return node.columns() if is_sum and all(map(self._is_variance, node.columns())) else []

    def _name(self, name: str) -> str:
        if self._is_variance(name):
            return spread_in_words("variance", [name])
        if name in self.coefficients:
            return coefficient_in_words(name)
        tag, _, inner = name.removesuffix(")").partition("(")
        if inner:
            return coefficient_in_words(inner) if tag == "coef" else f"the {tag} of {inner}"
        trait, _, kind = name.rpartition("|")
        return _OF_THE_FIXED_PART.get(kind, kind) + f" of {trait}" * bool(trait)


def spread_in_words(measure: str, names: list[str]) -> str:
    """The variance, SD or CV of one component or of a sum."""
    if names in (["total"], ["residual"]):
        return f"the {names[0]} {measure}"
    return f"the {measure} of {' and '.join(names)}" + " together" * (len(names) > 1)


def coefficient_in_words(name: str) -> str:
    """As the subject of a sentence."""
    return "the intercept" if name == "Intercept" else f"the coefficient of {name}"
