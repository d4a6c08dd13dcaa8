"""The tokens of a formula, and the expressions in it, with R's precedence."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NoReturn

from bvc._design.formula import calls
from bvc._design.formula.expression import COMPARISONS, CONSTANTS, CONTINUOUS, Expression
from bvc._support.errors import FormulaError, listing

MAX_LENGTH = 10_000
MAX_DEPTH = 40

_WORDS = (
    r"(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)L?(?![\w.])|`(?P<quoted>[^`]+)`"
    r"|(?:(?:base|stats|splines|lme4)::)?(?P<name>[\w.]+)"
    r"|(?P<symbol>\*\*|\|\||%in%|%%|%/%|[<>=!]=|[-+*/:^~|(),<>=!&])"
)
_TEXT = r"""(?P<text>"[^"]*"|'[^']*')"""
# The operators between two values, loosest first. ! binds between & and the comparisons.
_LEVELS = (("|",), ("&",), tuple(COMPARISONS), ("+", "-"), ("*", "/"), ("%%", "%/%", "%in%"), (":",))
_COMPARISON, _SUM, _PRODUCT = 2, 3, 4
_PLACES = {
    "offset": "as a term of the fixed part, as in y ~ x + offset(z) + (1|group)",
    "overlay": "after the bar of a random term, as in (1|overlay(female, male))",
    "mm": "after the bar of a random term, as in (1|mm(school1, school2))",
    **dict.fromkeys(("diag", "us"), "as a random term, as in y ~ x + diag(x|group)"),
    "cbind": "as the response, as in cbind(y1, y2) ~ 1 + (1|group)",
}
_STRUCTURES = ("cs", "homcs", "ar1", "hetar1", "toep", "homtoep", "homdiag", "ou", "gau", "mat", "rr")
# R's functions for which no column could be computed first.
_INSTEAD = {
    "Error": "Write aov's strata as random terms: Error(a) is (1|a), and Error(a/b) is (1|a/b). Leave out a "
    "stratum that has one row in each level, which is the residual.",
    **dict.fromkeys(
        _STRUCTURES,
        "That structure of covariances is not supported. (x|group) leaves the correlations free, and "
        "diag(x|group) has none. (1|group) + (1|group:f) gives the levels of a factor f one variance and one "
        "positive correlation.",
    ),
    **dict.fromkeys(("ordered", "as.ordered"), calls.NO_CONTRASTS),
    **dict.fromkeys(("s", "te", "ti", "t2"), "For a smooth curve without a penalty, write ns(x, df)."),
}


@dataclass(frozen=True)
class _Token:
    kind: str
    text: str
    start: int
    end: int


def _tokens(text: str, has_texts: bool) -> list[_Token]:
    tokens = []
    for match in re.finditer(rf"\s*(?:{_WORDS}|{f'{_TEXT}|' * has_texts}(?P<other>\S))", text.rstrip()):
        kind = str(match.lastgroup)
        word = "^" if kind == "symbol" and match[kind] == "**" else match[kind]
        tokens.append(_Token(kind, word, match.end() - len(match[0].lstrip()), match.end()))
    return [*tokens, _Token("end", "", len(text), len(text))]


class ExpressionParser:
    """Recursive descent. With `name_tags` it reads a continuous function of results, and not of columns.

    Attributes
    ----------
    spelling : the text with which each node was first written
    """

    def __init__(self, text: str, name_tags: tuple[str, ...] = ()) -> None:
        if len(text) > MAX_LENGTH:
            what = "expression" if name_tags else "formula"
            raise FormulaError(f"The {what} has {len(text):,} characters; the limit is {MAX_LENGTH:,}.")
        self.text, self.name_tags = text, name_tags
        self.tokens = _tokens(text, has_texts=not name_tags)
        self.position = 0
        self.depth = 0
        self.spelling: dict[Expression, str] = {}

    def accept_call(self, function: str) -> bool:
        is_called = self.peek().kind == "name" and (self.peek().text, self.peek(1).text) == (function, "(")
        self.position += 2 * is_called
        return is_called

    def peek(self, ahead: int = 0) -> _Token:
        return self.tokens[min(self.position + ahead, len(self.tokens) - 1)]

    def accept(self, *symbols: str) -> str:
        token = self.peek()
        if token.kind != "symbol" or token.text not in symbols:
            return ""
        self.position += 1
        return token.text

    def expect(self, symbol: str) -> None:
        if not self.accept(symbol):
            self.fail(repr(symbol))

    def fail(self, wanted: str) -> NoReturn:
        token = self.peek()
        met = "the end" if token.kind == "end" else f"{token.text!r} at character {token.start + 1}"
        if token.text in ("|", "||"):
            hint = "A random term stands alone in its own brackets, as in + (1|group)."
        elif token.text in ("=", "&", "!", *COMPARISONS) and not self.name_tags:
            hint = "A condition goes in I(), as in I(x > 2 & z == 1)."
        elif token.text == "$" or (token.text == "[" and self.peek(1).text[:1] in "[,\"'"):
            hint = (
                f"Name the columns alone, without {self.peek(-1).text}{token.text}: the data come as an "
                "argument."
            )
        else:
            hint = "A column name with spaces or symbols goes in backticks, as in `lot no`."
        raise FormulaError(f"Cannot read the formula: expected {wanted}, found {met}. {hint}")

    def source(self, first: int) -> str:
        """The formula's own text from token `first` up to here, without backticks."""
        return self.text[self.tokens[first].start : self.peek(-1).end].replace("`", "")

    @contextmanager
    def deeper(self) -> Iterator[None]:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise FormulaError(f"The formula is nested more than {MAX_DEPTH} deep, which is the limit.")
        yield
        self.depth -= 1

    def finish(self, wanted: str) -> None:
        if self.peek().kind != "end":
            self.fail(wanted)

    def spelled(self, node: Expression, first: int) -> Expression:
        self.spelling.setdefault(self.shallow(node), self.source(first))
        return node

    def expression(self, level: int = 0) -> Expression:
        """An expression with no operator looser than those of this level."""
        level = max(level, _SUM) if self.name_tags else level
        first = self.position
        if level > (_PRODUCT if self.name_tags else len(_LEVELS) - 1):
            return self.signed()
        if level == _COMPARISON and self.accept("!"):
            with self.deeper():
                return self.spelled(calls.operation("!", self.expression(level)), first)
        node = self.expression(level + 1)
        for _ in range(1 if level == _COMPARISON else MAX_DEPTH):
            if not (symbol := self.accept(*_LEVELS[level])):
                return node
            node = self.spelled(calls.operation(symbol, node, self.expression(level + 1)), first)
        if level != _COMPARISON:
            raise FormulaError(f"An expression chains more than {MAX_DEPTH} operations, which is the limit.")
        if self.accept(*COMPARISONS):
            raise FormulaError("Comparisons cannot be chained. Join them with &, as in x > 1 & x < 5.")
        return node

    def shallow(self, node: Expression) -> Expression:
        """Refuse a tree that is too tall to walk: long chains in brackets add up."""
        layer = [node]
        for _ in range(3 * MAX_DEPTH):
            layer = [child for parent in layer for child in parent.arguments]
            if not layer:
                return node
        raise FormulaError(f"The formula is nested more than {MAX_DEPTH} deep, which is the limit.")

    def signed(self) -> Expression:
        with self.deeper():
            if symbol := self.accept("+", "-"):
                return calls.operation("negate" if symbol == "-" else "as.double", self.signed())
            node = self.operand()
            return calls.operation("^", node, self.signed()) if self.accept("^") else node

    def operand(self) -> Expression:
        token = self.peek()
        if self.accept("("):
            node = self.expression()
            self.expect(")")
            return node
        if token.kind == "name" and self.peek(1).text == "(":
            return self.call()
        if token.kind not in ("number", "name", "quoted", "text"):
            self.fail("a column name or a number")
        self.position += 1
        if token.kind == "text":
            return calls.text(token.text[1:-1])
        if token.kind == "number":
            return Expression("number", value=token.text)
        name = token.text
        # Among results, part:operator and x|group are names.
        while self.name_tags and self.peek().text in (":", "|") and self.peek(1).kind in ("name", "quoted"):
            name, self.position = name + self.peek().text + self.peek(1).text, self.position + 2
        is_constant = token.kind == "name" and name in (("pi",) if self.name_tags else CONSTANTS)
        return Expression("constant" if is_constant else "column", value=name)

    def bracketed(self) -> str:
        """The text in the brackets of the call that starts here, whatever symbols it holds."""
        self.position += 2
        first, depth = self.position, 0
        while self.peek().kind != "end" and (
            depth or (self.peek().kind, self.peek().text) != ("symbol", ")")
        ):
            if self.peek().kind == "symbol":
                depth += (self.peek().text == "(") - (self.peek().text == ")")
            self.position += 1
        text = self.source(first)
        self.expect(")")
        return text

    def call(self) -> Expression:
        first, name = self.position, self.peek().text.removeprefix("np.")
        if name in self.name_tags:
            return Expression("column", value=f"{name}({self.bracketed()})")
        if name in _PLACES:
            raise FormulaError(f"{name}() stands alone {_PLACES[name]}.")
        if name in _INSTEAD and not self.name_tags:
            raise FormulaError(f"The function {name}() is not allowed in a formula. {_INSTEAD[name]}")
        if name not in (allowed := CONTINUOUS if self.name_tags else calls.FUNCTIONS):
            raise FormulaError(
                f"The function {self.peek().text}() is not allowed in a formula. Compute that column "
                f"first, or use one of: {listing(sorted(allowed), most=len(allowed))}."
            )
        self.position += 2
        unnamed, named = list[Expression](), dict[str, Expression]()
        while not (unnamed or named) or self.accept(","):
            if name == "C" and (unnamed or named) and self.peek().text not in ("levels", "labels"):
                raise FormulaError(f"The second argument of C() sets the contrasts. {calls.NO_CONTRASTS}")
            if self.peek().kind == "name" and self.peek(1).text == "=":
                key, self.position = self.peek().text, self.position + 2
                if name == "I":
                    raise FormulaError(f"To compare, write == in place of =, as in I({key} == 2).")
                if key in named:
                    raise FormulaError(f"{name}() is given {key} twice.")
                named[key] = self.expression()
            else:
                unnamed.append(self.expression())
        self.expect(")")
        return self.spelled(calls.called(name, unnamed, named), first)
