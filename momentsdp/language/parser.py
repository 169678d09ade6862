"""The grammar of expressions. Text becomes SymPy nodes directly, so no name has a hidden meaning."""

import re
import unicodedata
from fractions import Fraction
from typing import NamedTuple, NoReturn

import sympy

from momentsdp.errors import quote, suggestion
from momentsdp.language import building, limits
from momentsdp.language.building import BadExpression
from momentsdp.language.functions import Comparison, IsNonZero, Lookup, symbol

RESERVED_NAMES = frozenset(["t", "pi", *building.FUNCTION_NAMES])
RELATIONS = ("<=", ">=", "==", "!=", "<", ">")
LONGEST_NUMBER = 400

PASTED_SIGNS = str.maketrans(
    {
        **dict.fromkeys("−–—‐‑﹣－", "-"),
        **dict.fromkeys("×·⋅∗", "*"),
        **dict.fromkeys("≥⩾≧", ">="),
        **dict.fromkeys("≤⩽≦", "<="),
        **dict.fromkeys("\u200b\u2060\ufeff", " "),
        "÷": "/",
        "≠": "!=",
    }
)
SUPERSCRIPT_DIGITS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
FROM_SUPERSCRIPT = str.maketrans(SUPERSCRIPT_DIGITS + "⁻", "0123456789-")
SUPERSCRIPT = re.compile(f"⁻?[{SUPERSCRIPT_DIGITS}]+")
NAME = re.compile(rf"[^\W\d{SUPERSCRIPT_DIGITS}][^\W{SUPERSCRIPT_DIGITS}]*")
TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    rf"|(?P<name>{NAME.pattern})|(?P<sign>\*\*|[<>=!]=|\S)"
)


class Token(NamedTuple):
    kind: str
    text: str
    position: int


def canonical_name(name: str) -> str:
    """One spelling for names that look alike: composed accents, and the micro sign as Greek mu."""
    return unicodedata.normalize("NFC", name).replace("µ", "μ")


def parse_expression(text: str) -> sympy.Expr:
    parser = _Parser(text)
    expr = parser.sum()
    parser.finish()
    return expr


def parse_relations(text: str) -> list[sympy.Expr]:
    """The `Comparison` nodes of `a <= b`, or of a chain such as `a <= b <= c`."""
    parser = _Parser(text)
    links = parser.chain(parser.sum())
    parser.finish()
    if not links:
        raise BadExpression("a constraint needs <=, >= or ==")
    return links


class _Parser:
    def __init__(self, text: str) -> None:
        text = canonical_name(text).translate(PASTED_SIGNS)
        text = SUPERSCRIPT.sub(lambda raised: "^" + raised[0].translate(FROM_SUPERSCRIPT), text)
        self.tokens: list[Token] = []
        for match in TOKEN.finditer(text):
            self.tokens.append(Token(str(match.lastgroup), match[0], match.start() + 1))
            if len(self.tokens) > limits.EXPRESSION_NODES:
                raise BadExpression(f"it is longer than the limit of {limits.EXPRESSION_NODES:,} tokens")
        self.tokens.append(Token("end", "", len(text) + 1))
        self.cursor = 0
        self.depth = 0

    @property
    def token(self) -> Token:
        return self.tokens[self.cursor]

    def accept(self, *texts: str) -> str | None:
        text = self.token.text
        if text not in texts:
            return None
        self.cursor += 1
        return text

    def expect(self, text: str) -> None:
        if not self.accept(text):
            self.fail(f"expected {text!r}")

    def fail(self, expectation: str) -> NoReturn:
        token = self.token
        if token.kind == "end":
            raise BadExpression(f"{expectation}, but the text ends")
        hint = " (write == for equality)" if token.text == "=" else ""
        raise BadExpression(f"{expectation}, but found {quote(token.text)} at character {token.position}{hint}")

    def finish(self) -> None:
        if self.token.text in RELATIONS:
            self.fail("a comparison belongs in a constraint or in where(...); expected an operator")
        if self.token.kind != "end":
            self.fail("expected an operator such as + or *")

    def descend(self) -> None:
        self.depth += 1
        if self.depth > limits.NESTING:
            raise BadExpression(f"it is nested deeper than the limit of {limits.NESTING} levels")

    def condition(self) -> sympy.Expr:
        options = [self.conjunction()]
        while self.accept("or", "|"):
            options.append(self.conjunction())
        return options[0] if len(options) == 1 else building.extreme(sympy.Max, options)

    def conjunction(self) -> sympy.Expr:
        tests = [self.test()]
        while self.accept("and", "&"):
            tests.append(self.test())
        return sympy.Mul(*tests)

    def test(self) -> sympy.Expr:
        if self.token.text == "(" and self.brackets_hold_condition():
            self.descend()
            self.expect("(")
            inner = self.condition()
            self.expect(")")
            self.depth -= 1
            return inner
        left = self.sum()
        links = self.chain(left)
        return sympy.Mul(*links) if links else IsNonZero(left)

    def brackets_hold_condition(self) -> bool:
        """Tell `(a > b or c > d)` from `(a + b) > c`; comparisons inside a call do not count."""
        is_call: list[bool] = []
        for position in range(self.cursor, len(self.tokens)):
            text, before = self.tokens[position].text, self.tokens[position - 1].text
            if text == "(":
                is_call.append(before in building.FUNCTION_NAMES)
            elif text == ")":
                is_call.pop()
            if not is_call or len(is_call) > limits.NESTING:
                break
            if text in RELATIONS and not any(is_call):
                return True
        return False

    def chain(self, left: sympy.Expr) -> list[Comparison]:
        links = []
        while operator := self.accept(*RELATIONS):
            right = self.sum()
            links.append(building.comparison(left, operator, right))
            left = right
        return links

    def sum(self) -> sympy.Expr:
        terms = [self.product()]
        while sign := self.accept("+", "-"):
            terms.append(self.product() if sign == "+" else -self.product())
        return self.combine(sympy.Add, terms)

    def product(self) -> sympy.Expr:
        factors = [self.factor()]
        while sign := self.accept("*", "/"):
            factor = self.factor()
            factors.append(factor if sign == "*" else building.power(factor, sympy.S.NegativeOne))
        return self.combine(sympy.Mul, factors)

    @staticmethod
    def combine(operation: type, parts: list[sympy.Expr]) -> sympy.Expr:
        """Constants fold one at a time, so that one that outgrows the limit is caught early."""
        if len(parts) == 1:
            return parts[0]
        constant, rest = operation(), []
        for part in parts:
            if part.is_Number:
                constant = building.checked(operation(constant, part))
            else:
                rest.append(part)
        return building.checked(operation(constant, *rest))

    def factor(self) -> sympy.Expr:
        self.descend()
        if sign := self.accept("+", "-"):
            value = self.factor() if sign == "+" else -self.factor()
        else:
            value = self.atom()
            if self.accept("**", "^"):
                value = building.power(value, self.factor())
        self.depth -= 1
        return value

    def atom(self) -> sympy.Expr:
        token = self.token
        if self.accept("("):
            inner = self.sum()
            self.expect(")")
            return inner
        if token.kind not in ("number", "name"):
            self.fail("expected a number, a name or '('")
        self.cursor += 1
        if token.kind == "number":
            return _number(token.text)
        if self.accept("("):
            return self.call(token.text)
        if token.text in building.FUNCTION_NAMES:
            self.fail(f"expected '(' after the function {token.text}")
        if self.accept("["):
            index = self.sum()
            self.expect("]")
            return Lookup(symbol(token.text), index)
        return sympy.pi if token.text == "pi" else symbol(token.text)

    def call(self, name: str) -> sympy.Expr:
        if name not in building.FUNCTION_NAMES:
            hint = suggestion(name, building.FUNCTION_NAMES) or " Write * for a product."
            raise BadExpression(f"unknown function {quote(name)}.{hint}")
        arguments = [self.condition() if name == "where" else self.sum()]
        while self.accept(","):
            arguments.append(self.sum())
        self.expect(")")
        return building.call(name, arguments)


def _number(text: str) -> sympy.Expr:
    exponent = text.lower().partition("e")[2]
    if len(text) > LONGEST_NUMBER or abs(int(exponent or 0)) > LONGEST_NUMBER:
        raise BadExpression(f"the number {quote(text)} is out of range")
    return building.checked(sympy.Rational(*Fraction(text).as_integer_ratio()))
