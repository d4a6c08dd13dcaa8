"""lme4's formula language, parsed into terms."""

from __future__ import annotations

import re
from dataclasses import replace

from bvc._design.formula import calls
from bvc._design.formula.arithmetic import ExpressionParser
from bvc._design.formula.expression import COMPARISONS, LABEL_READERS, Expression
from bvc._design.formula.parts import MEMBERSHIPS, Bar, Formula, Product, Variable
from bvc._support.errors import FormulaError
from bvc._support.names import NAME_TAGS

MAX_FIXED_TERMS = 1_000
MAX_RANDOM_TERMS = 63

_EXAMPLE = "y ~ 1 + (1|group)"
_OF_A_BAR = ("diag", "us")
_OF_A_FACTOR = ("interaction(", "cut(", "paste(", "factor(", "ifelse(", "I(")


def parse_formula(text: str) -> Formula:
    """Parse a formula such as ``y ~ x + (1|a/b)``."""
    if not isinstance(text, str):
        raise FormulaError(f"The formula must be text such as {_EXAMPLE!r}, and comes before the data.")
    return _Parser(text).formula()


def parse_expression(text: str) -> Expression:
    """Parse arithmetic such as ``4 * sire / total``, in which ``coef(x)`` is one name."""
    parser = ExpressionParser(text, NAME_TAGS)
    expression = parser.expression()
    parser.finish("an operator or the end")
    return expression


def parse_measure(text: str) -> Variable:
    """The weights or the known variances: a column's name as it is, or arithmetic in I()."""
    if not text.startswith("I("):
        return Variable(text, Expression("column", value=text))
    parser = _Parser(text)
    measure = parser.measure(text)
    parser.finish("an operator or the end")
    return replace(measure, name=text)


def parse_grouping(text: str) -> Expression:
    """The residual's groups: a column's name as it is, several joined by colons, or a computed factor."""
    if text.startswith(_OF_A_FACTOR):
        parser = _Parser(text)
        factor = parser.variable()
        parser.finish("the end")
        if not factor.as_factor:
            raise FormulaError(f"residual_by needs a factor, and {text} is a number. Put it in factor().")
        return factor.expression
    # A colon in backticks is part of a name.
    names = [name.strip().strip("`") for name in re.findall(r"(?:`[^`]*`|[^:])+", text)]
    if len(names) < 2:
        return Expression("column", value=names[0] if text.startswith("`") else text)
    return Expression("derived", (calls.combinations_of(names),), ":".join(names))


def _distinct(terms: list[Product]) -> list[Product]:
    first_spellings: dict[frozenset[Variable], Product] = {}
    for term in terms:
        first_spellings.setdefault(frozenset(term), term)
    if len(first_spellings) > MAX_FIXED_TERMS:
        raise FormulaError(f"The formula expands to more than {MAX_FIXED_TERMS:,} terms, which is the limit.")
    return list(first_spellings.values())


def _interact(left: list[Product], right: list[Product]) -> list[Product]:
    if len(left) * len(right) > 20 * MAX_FIXED_TERMS:
        raise FormulaError(f"The formula expands to more than {MAX_FIXED_TERMS:,} terms, which is the limit.")
    return _distinct([tuple(dict.fromkeys(first + second)) for first in left for second in right])


def _all_of(terms: list[Product]) -> list[Product]:
    return [tuple(dict.fromkeys(variable for term in terms for variable in term))]


class _Parser(ExpressionParser):
    """Recursive descent, with R's precedence: ^ binds tightest, then :, %in%, * and /, + and -."""

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self.intercept = True
        self.in_variables: set[int] = set()  # the tokens inside calls, whose operators are not a formula's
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
        self.finish("+ or the end of the formula")
        if len(self.random) > MAX_RANDOM_TERMS:
            raise FormulaError(f"The formula has more than {MAX_RANDOM_TERMS} random terms, the limit.")
        text, ordered = " ".join(self.text.split()), tuple(sorted(fixed, key=len))
        offsets = tuple(dict.fromkeys(self.offsets))
        return Formula(text, response, traits, self.intercept, ordered, tuple(self.random), offsets)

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
        first, expression = self.position, calls.naming_a_column(self.expression())
        if not expression.varies:
            raise FormulaError(f"{what} must name a column. Put a name that is a number in backticks.")
        if expression.kind in ("labels", "list") or expression.width:
            raise FormulaError(
                f"{self.source(first)} makes a term; it cannot be part of the response or of arithmetic."
            )
        return Variable(self.source(first), self.with_derived(expression))

    def variable(self) -> Variable:
        """A column, a call, or a condition in brackets."""
        first, node = self.position, calls.naming_a_column(self.operand())
        name = self.source(first)
        self.in_variables |= set(range(first, self.position))
        if not node.varies:
            raise FormulaError(f"The term {name} names no column, or has one value for all rows.")
        if node.kind not in ("labels", "logical"):
            return Variable(name, self.with_derived(node))
        inner, is_plain = node, True
        while inner.head in ("factor", "relevel"):
            is_plain &= inner.head == "factor" and not any(each.arguments for each in inner.arguments[1:])
            inner = inner.arguments[0]
        if inner.head == "column" and is_plain:
            return Variable(name, inner, as_factor=True)
        # With its levels in another order a factor is still itself, in the other terms and in means().
        column = inner.value if inner.head == "column" else self.spelling.setdefault(node, name)
        return Variable(name, Expression("derived", (node,), column), as_factor=True)

    def with_derived(self, node: Expression) -> Expression:
        """Make a column of each part that reads labels, or that may have a value where a column has a gap."""
        heads, names = {part.head for part in node.walk()}, set(node.columns())
        may_skip_a_gap = node.head in ("ifelse", "&", "|") and (len(names) > 1 or heads & {"is.na", "%in%"})
        makes_a_gap = node.head == "ifelse" and Expression("constant", value="NA") in node.walk()
        implied = [part for part in node.arguments if part not in self.spelling]  # as in dummy()
        if may_skip_a_gap or makes_a_gap or any(part.head in LABEL_READERS for part in (node, *implied)):
            return Expression("derived", (node,), self.spelling[node])
        return replace(node, arguments=tuple(map(self.with_derived, node.arguments)))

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
            elif top and sign == "+" and token.text in _OF_A_BAR and self.bar_ahead(1):
                self.position += 1
                self.random_terms(may_correlate=token.text == "us")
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

    def bar_ahead(self, ahead: int = 0) -> int:
        return self.in_bracket(("|", "||"), ahead)

    def in_bracket(self, symbols: tuple[str, ...], ahead: int = 0) -> int:
        """The index of the first of these symbols in the bracket that opens here, or 0."""
        depth = 0
        for index in range(self.position + ahead, len(self.tokens)):
            symbol = self.tokens[index].text if self.tokens[index].kind == "symbol" else ""
            depth += (symbol == "(") - (symbol == ")")
            if depth <= 0:
                break
            if depth == 1 and symbol in symbols:
                return index
        return 0

    def random_terms(self, may_correlate: bool = True) -> None:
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
        between = (self.tokens[index] for index in set(range(bar, self.position)) - self.in_variables)
        operators = {token.text for token in between if token.kind == "symbol"}
        self.expect(")")
        written = self.source(first)
        if not (intercept or slopes):
            raise FormulaError(f"{written} has no effect before its bar. Write (1|group) or (x|group).")
        heads = ("column", *MEMBERSHIPS)
        plain = all(part.as_factor or part.expression.head in heads for term in terms for part in term)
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
            self.random.append(Bar(parts, intercept, slopes, may_correlate and self.tokens[bar].text == "|"))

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
        if not self.bar_ahead() and self.in_bracket((*COMPARISONS, "&", "!")):
            return [(self.variable(),)]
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
        variable = self.variable()
        if self.is_grouping and token.text == "interaction" and calling:
            factors = variable.expression.arguments[0].arguments[1:]
            if all(factor.head == "column" for factor in factors):  # then it is a:b
                return [tuple(dict.fromkeys(Variable(factor.value, factor) for factor in factors))]
        return [(variable,)]
