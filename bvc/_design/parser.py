"""lme4's formula language, parsed into terms."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NoReturn

from bvc._design.expression import AS_FACTOR, FUNCTIONS, WHOLE_COLUMN, Expression
from bvc._design.formula import MEMBERSHIPS, Bar, Formula, Product, Variable
from bvc._support.errors import FormulaError, listing
from bvc._support.quantities import NAME_TAGS

MAX_LENGTH = 10_000
MAX_DEPTH = 40
MAX_FIXED_TERMS = 1_000
MAX_RANDOM_TERMS = 63
MAX_POLY_DEGREE = 12

_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.]))"
    r"|`(?P<quoted>[^`]+)`|(?P<name>[\w.]+)|(?P<symbol>\*\*|\|\||%in%|[-+*/:^~|(),])|(?P<other>\S))"
)
_EXAMPLE = "y ~ 1 + (1|group)"
_PLACES = {
    "offset": "as a term of the fixed part, as in y ~ x + offset(z) + (1|group)",
    "overlay": "after the bar of a random term, as in (1|overlay(female, male))",
    "mm": "after the bar of a random term, as in (1|mm(school1, school2))",
    "cbind": "as the response, as in cbind(y1, y2) ~ 1 + (1|group)",
}


def parse_formula(text: str) -> Formula:
    """Parse a formula such as ``y ~ x + (1|a/b)``."""
    if not isinstance(text, str):
        raise FormulaError(f"The formula must be text such as {_EXAMPLE!r}, and comes before the data.")
    if len(text) > MAX_LENGTH:
        raise FormulaError(f"The formula has {len(text):,} characters; the limit is {MAX_LENGTH:,}.")
    return _Parser(text).formula()


def parse_expression(text: str) -> Expression:
    """Parse arithmetic such as ``4 * sire / total``, in which ``coef(x)`` is one name."""
    if len(text) > MAX_LENGTH:
        raise FormulaError(f"The expression has {len(text):,} characters; the limit is {MAX_LENGTH:,}.")
    parser = _Parser(text, NAME_TAGS)
    expression = parser.arithmetic()
    if parser.peek().kind != "end":
        parser.fail("an operator or the end")
    return expression


@dataclass(frozen=True)
class _Token:
    kind: str
    text: str
    start: int
    end: int


def _tokens(text: str) -> list[_Token]:
    tokens = []
    for match in _TOKEN.finditer(text.rstrip()):
        kind = str(match.lastgroup)
        word = "^" if kind == "symbol" and match[kind] == "**" else match[kind]
        tokens.append(_Token(kind, word, match.end() - len(match[0].lstrip()), match.end()))
    return [*tokens, _Token("end", "", len(text), len(text))]


def _distinct(terms: list[Product]) -> list[Product]:
    found: dict[frozenset[Variable], Product] = {}
    for term in terms:
        found.setdefault(frozenset(term), term)
    if len(found) > MAX_FIXED_TERMS:
        raise FormulaError(f"The formula expands to more than {MAX_FIXED_TERMS:,} terms, which is the limit.")
    return list(found.values())


def _interact(left: list[Product], right: list[Product]) -> list[Product]:
    if len(left) * len(right) > 20 * MAX_FIXED_TERMS:
        raise FormulaError(f"The formula expands to more than {MAX_FIXED_TERMS:,} terms, which is the limit.")
    return _distinct([tuple(dict.fromkeys(first + second)) for first in left for second in right])


def _all_of(terms: list[Product]) -> list[Product]:
    return [tuple(dict.fromkeys(variable for term in terms for variable in term))]


class _Parser:
    """Recursive descent, with R's precedence: ^ binds tightest, then :, %in%, * and /, + and -."""

    def __init__(self, text: str, name_tags: tuple[str, ...] = ()) -> None:
        self.text, self.name_tags = text, name_tags
        self.tokens = _tokens(text)
        self.position = 0
        self.depth = 0
        self.intercept = True
        self.is_grouping = False
        self.random: list[Bar] = []
        self.offsets: list[Variable] = []

    def formula(self) -> Formula:
        if not any(token.kind == "symbol" and token.text == "~" for token in self.tokens[1:]):
            raise FormulaError(f"The formula needs a response, a ~ and terms, as in {_EXAMPLE!r}.")
        traits = self.traits()
        together = Expression("cbind", tuple(trait.expression for trait in traits))
        response = traits[0] if len(traits) == 1 else Variable(self.source(0), together)
        self.expect("~")
        fixed = self.sum(top=True)
        if self.peek().kind != "end":
            self.fail("+ or the end of the formula")
        if len(self.random) > MAX_RANDOM_TERMS:
            raise FormulaError(f"The formula has more than {MAX_RANDOM_TERMS} random terms, the limit.")
        text, ordered = " ".join(self.text.split()), tuple(sorted(fixed, key=len))
        return Formula(
            text, response, traits, self.intercept, ordered, tuple(self.random), tuple(self.offsets)
        )

    def traits(self) -> tuple[Variable, ...]:
        is_bound = self.accept_call("cbind")
        traits = [self.measure("The response")]
        while is_bound and self.accept(","):
            traits.append(self.measure("The response"))
        if is_bound:
            self.expect(")")
        if len(set(traits)) < len(traits):
            raise FormulaError(f"{self.source(0)} has the same trait twice: they are copies. Name each once.")
        return tuple(traits)

    def measure(self, what: str) -> Variable:
        first, expression = self.position, self.arithmetic()
        if not expression.columns():
            raise FormulaError(f"{what} must name a column. Put a name that is a number in backticks.")
        return Variable(self.source(first), expression)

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
        found = "the end" if token.kind == "end" else f"{token.text!r} at character {token.start + 1}"
        if token.text in ("|", "||"):
            hint = "A random term stands alone in its own brackets, as in + (1|group)."
        elif token.text == "$" or (token.text == "[" and self.peek(1).text in "[,\"'"):
            hint = (
                f"Name the columns alone, without {self.peek(-1).text}{token.text}: the data come as an "
                "argument."
            )
        else:
            hint = "A column name with spaces or symbols goes in backticks, as in `lot no`."
        raise FormulaError(f"Cannot read the formula: expected {wanted}, found {found}. {hint}")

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

    def sum(self, top: bool = False, before_bar: bool = False) -> list[Product]:
        terms: list[Product] = []
        sign = self.accept("+", "-") or "+"
        while sign:
            token = self.peek()
            if (top or before_bar) and token.kind == "number" and token.text in ("0", "1"):
                self.position += 1
                self.intercept = (token.text == "1") == (sign == "+")
            elif top and sign == "+" and self.bar_ahead():
                self.random_terms()
            elif top and sign == "+" and self.accept_call("offset"):
                self.offsets.append(self.measure("offset()"))
                self.expect(")")
            elif sign == "+":
                terms = _distinct(terms + self.product())
            else:
                removed = {frozenset(term) for term in self.product()}
                terms = [term for term in terms if frozenset(term) not in removed]
            sign = self.accept("+", "-")
        return terms

    def bar_ahead(self) -> int:
        """The index of the | in the bracket that opens here, or 0."""
        depth = 0
        for index in range(self.position, len(self.tokens)):
            symbol = self.tokens[index].text if self.tokens[index].kind == "symbol" else ""
            depth += (symbol == "(") - (symbol == ")")
            if depth <= 0:
                break
            if depth == 1 and symbol in ("|", "||"):
                return index
        return 0

    def random_terms(self) -> None:
        first, bar = self.position, self.bar_ahead()
        self.position += 1
        fixed_intercept, self.intercept = self.intercept, True
        slopes = tuple(sorted(self.sum(before_bar=True), key=len))
        intercept, self.intercept = self.intercept, fixed_intercept
        if self.position != bar:
            self.fail("+ or |")
        self.position += 1
        self.is_grouping = True
        terms = self.sum()
        self.is_grouping = False
        operators = {token.text for token in self.tokens[bar : self.position] if token.kind == "symbol"}
        self.expect(")")
        written = self.source(first)
        if not (intercept or slopes):
            raise FormulaError(f"{written} has no effect before its bar. Write (1|group) or (x|group).")
        plain = all(part.expression.head in ("column", *MEMBERSHIPS) for term in terms for part in term)
        # A sum is taken only beside a /, as in VCA's (a + b)/c.
        if not plain or operators & {"-", "*", "^"} or ("+" in operators and "/" not in operators):
            raise FormulaError(
                f"In {written}, the grouping must be columns joined by : or /. "
                "Write crossed factors as (1|a) + (1|b) + (1|a:b)."
            )
        for term in terms:
            parts = tuple(variable.expression for variable in term)
            if sum(part.head in MEMBERSHIPS for part in parts) > 1:
                raise FormulaError(f"{written} has more than one overlay() or mm(). A grouping can have one.")
            self.random.append(Bar(parts, intercept, slopes, self.tokens[bar].text == "|"))

    def memberships(self) -> Expression:
        """overlay(a, b, ...) or mm(a, b, ...)."""
        first, function, names = self.position, self.peek().text, list[str]()
        self.position += 2
        while not names or self.accept(","):
            if self.peek().kind not in ("name", "quoted") or self.peek(1).text not in (",", ")"):
                raise FormulaError(f"{function}() takes only the names of columns, as in {function}(a, b).")
            names.append(self.peek().text)
            self.position += 1
        self.expect(")")
        if len(set(names)) < max(len(names), 2):
            raise FormulaError(f"{self.source(first)} needs two different columns or more, each named once.")
        return Expression(function, tuple(Expression("column", value=name) for name in names))

    def product(self) -> list[Product]:
        terms = self.within()
        while symbol := self.accept("*", "/"):
            right = self.within()
            if symbol == "*":
                terms = _distinct(terms + right + _interact(terms, right))
            else:
                terms = _distinct(terms + _interact(_all_of(terms), right))
        return terms

    def within(self) -> list[Product]:
        terms = self.interaction()
        while self.accept("%in%"):
            terms = _interact(terms, _all_of(self.interaction()))
        return terms

    def interaction(self) -> list[Product]:
        terms = self.power()
        while self.accept(":"):
            terms = _interact(terms, self.power())
        return terms

    def power(self) -> list[Product]:
        terms = base = self.atom()
        if self.accept("^"):
            order = self.peek().text
            if not order.isdecimal() or len(order) > 4 or int(order) < 1:
                self.fail("a whole number after ^")
            if len(base) == 1:
                name = ":".join(variable.name for variable in base[0])
                raise FormulaError(f"In a formula, {name}^{order} is just {name}. Write I({name}^{order}).")
            self.position += 1
            for _ in range(min(int(order), len(base)) - 1):
                terms = _distinct(terms + _interact(terms, base))
        return terms

    def atom(self) -> list[Product]:
        first, token = self.position, self.peek()
        if self.accept("("):
            if self.peek(1).text in ("|", "||"):
                self.position += 1
                self.fail("a fixed term")
            with self.deeper():
                terms = self.sum()
            self.expect(")")
            return terms
        if token.kind not in ("name", "quoted"):
            self.fail("a column name or a term such as (1|group)")
        if token.kind == "name" and token.text == ".":
            raise FormulaError("A dot for 'all other columns' is not supported. Name each term.")
        calling = token.kind == "name" and self.peek(1).text == "("
        if calling and self.is_grouping and token.text in MEMBERSHIPS:
            expression = self.memberships()
            return [(Variable(self.source(first), expression),)]
        expression = self.call(outermost=True) if calling else self.operand()
        if not expression.columns():
            raise FormulaError(f"The term {self.source(first)} names no column.")
        if expression.head not in AS_FACTOR:
            return [(Variable(self.source(first), expression),)]
        if expression.arguments[0].head != "column":
            raise FormulaError(f"{self.source(first)}: {expression.head}() takes one column name.")
        return [(Variable(self.source(first), expression.arguments[0], as_factor=True),)]

    def arithmetic(self, operators: tuple[str, ...] = ("+", "-")) -> Expression:
        def operand() -> Expression:
            return self.arithmetic(("*", "/")) if "+" in operators else self.signed()

        node = operand()
        for _ in range(MAX_DEPTH):
            symbol = self.accept(*operators)
            if not symbol:
                return self.shallow(node)
            node = Expression(symbol, (node, operand()))
        raise FormulaError(f"An expression chains more than {MAX_DEPTH} operations, which is the limit.")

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
                return Expression("negate" if symbol == "-" else "I", (self.signed(),))
            node = self.operand()
            return Expression("^", (node, self.signed())) if self.accept("^") else node

    def operand(self) -> Expression:
        token = self.peek()
        if self.accept("("):
            node = self.arithmetic()
            self.expect(")")
            return node
        if token.kind == "name" and self.peek(1).text == "(":
            return self.call(outermost=False)
        if token.kind not in ("number", "name", "quoted"):
            self.fail("a column name or a number")
        self.position += 1
        if self.name_tags and token.kind != "number":  # part:operator and x|group are names here
            name = token.text
            while self.peek().text in (":", "|") and self.peek(1).kind in ("name", "quoted"):
                name, self.position = name + self.peek().text + self.peek(1).text, self.position + 2
            return Expression("column", value=name)
        return Expression("number" if token.kind == "number" else "column", value=token.text)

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

    def call(self, outermost: bool) -> Expression:
        name = self.peek().text.removeprefix("np.")
        if name in self.name_tags:
            return Expression("column", value=f"{name}({self.bracketed()})")
        if name in _PLACES:
            raise FormulaError(f"{name}() stands alone {_PLACES[name]}.")
        if name not in FUNCTIONS:
            raise FormulaError(
                f"The function {self.peek().text}() is not allowed in a formula. Compute that column "
                f"first, or use one of: {listing(FUNCTIONS, most=len(FUNCTIONS))}."
            )
        if not outermost and name in (*AS_FACTOR, "poly"):
            raise FormulaError(f"{name}() makes a term; it cannot be part of the response or of arithmetic.")
        self.position += 2
        arguments = [self.arithmetic()]
        if name == "poly":
            self.expect(",")
            degree = self.peek().text
            if degree not in [str(allowed) for allowed in range(1, MAX_POLY_DEGREE + 1)]:
                self.fail(f"a degree from 1 to {MAX_POLY_DEGREE}")
            arguments.append(self.operand())
        if self.accept(","):
            raise FormulaError(f"{name}() takes no further arguments in a formula.")
        self.expect(")")
        if name == "days" and arguments[0].head != "column":
            raise FormulaError("days() takes the name of one column of dates.")
        if name in WHOLE_COLUMN and not arguments[0].columns():
            raise FormulaError(f"{name}() needs a column.")
        return Expression(name, tuple(arguments))
