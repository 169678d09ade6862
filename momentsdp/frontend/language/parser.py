"""The grammar of expressions: from text to a `Syntax` tree. No name has a hidden meaning."""

import re
import unicodedata
from fractions import Fraction
from typing import Any, NamedTuple, NoReturn

from momentsdp.errors import quote, suggestion
from momentsdp.frontend.language import limits
from momentsdp.frontend.language.limits import BadExpression
from momentsdp.frontend.language.syntax import Syntax

RESERVED_FUNCTIONS = ("sin", "cos", "tan", "atan", "exp", "log", "abs", "sqrt", "min", "max", "where")
RESERVED_NAMES = frozenset(["t", "pi", *RESERVED_FUNCTIONS])
# The least and the most arguments. A word that is not reserved is a function only directly before a bracket.
FUNCTIONS = {
    **dict.fromkeys(RESERVED_FUNCTIONS, (1, 1)),
    **dict.fromkeys(("tanh", "asin", "acos", "sign", "floor", "ceil", "sum", "prod", "total", "peak", "start"), (1, 1)),
    **dict.fromkeys(("min", "max"), (1, limits.EXPRESSION_NODES)),
    **dict.fromkeys(("where", "clip", "interp"), (3, 3)),
    "interp2": (5, 5),
    "previous": (1, 2),
    "range": (1, 3),
}
RELATIONS = ("<=", ">=", "==", "!=", "<", ">")
LONGEST_NUMBER = 400
SPELLINGS = {"=": "write == for equality", "if": "write where(c, a, b) for a if c else b"}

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
QUOTED = r"""'[^']*'|"[^"]*"|‘[^’]*’|“[^”]*”"""
TOKEN = re.compile(
    rf"(?P<text>{QUOTED})|"
    r"(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    rf"|(?P<name>{NAME.pattern})|(?P<sign>\*\*|//|[<>=!]=|\S)"
)


class Token(NamedTuple):
    kind: str
    text: str
    position: int


def canonical_name(name: str) -> str:
    """One spelling for names that look alike: composed accents, and the micro sign as Greek mu."""
    return unicodedata.normalize("NFC", name).replace("µ", "μ")


def parse(text: str, allowance: int = 1) -> Syntax:
    """An expression or a condition. `allowance` multiplies the limits on its length and depth."""
    parser = _Parser(text, allowance)
    tree = parser.condition()
    if parser.token.kind != "end":
        parser.fail("expected an operator such as + or *")
    return tree


def _in_plain_signs(text: str) -> str:
    text = canonical_name(text).translate(PASTED_SIGNS)
    return SUPERSCRIPT.sub(lambda raised: "^" + raised[0].translate(FROM_SUPERSCRIPT), text)


def in_quotes(label: str) -> str:
    return f"'{label}'" if "'" not in label else f'"{label}"' if '"' not in label else f"“{label}”"


class _Parser:
    def __init__(self, text: str, allowance: int) -> None:
        pieces = re.split(f"({QUOTED})", text)
        self.text = "".join(piece if at % 2 else _in_plain_signs(piece) for at, piece in enumerate(pieces))
        self.tokens: list[Token] = []
        for match in TOKEN.finditer(self.text):
            self.tokens.append(Token(str(match.lastgroup), match[0], match.start()))
            if len(self.tokens) > limits.EXPRESSION_NODES * allowance:
                raise BadExpression(f"it is longer than the limit of {limits.EXPRESSION_NODES:,} tokens")
        self.tokens.append(Token("end", "", len(self.text)))
        self.cursor, self.token = 0, self.tokens[0]
        self.levels_left = limits.NESTING * allowance

    def advance(self) -> str:
        text = self.token.text
        self.cursor += 1
        self.token = self.tokens[self.cursor]
        return text

    def accept(self, *texts: str) -> str | None:
        return self.advance() if self.token.text in texts else None

    def expect(self, text: str) -> None:
        if not self.accept(text):
            self.fail(f"expected {text!r}")

    def fail(self, expectation: str) -> NoReturn:
        token = self.token
        if token.kind == "end":
            raise BadExpression(f"{expectation}, but the text ends")
        hint = f" ({SPELLINGS[token.text]})" if token.text in SPELLINGS else ""
        raise BadExpression(f"{expectation}, but found {quote(token.text)} at character {token.position + 1}{hint}")

    def made(self, kind: str, start: int, parts: Any = (), detail: Any = None) -> Syntax:
        last = self.tokens[self.cursor - 1]
        return Syntax(kind, tuple(parts), detail, self.text, start, last.position + len(last.text))

    def condition(self) -> Syntax:
        start = self.token.position
        options: list[Syntax] = []
        while not options or self.accept("or", "|"):
            first, tests = self.token.position, [self.chain()]
            while self.accept("and", "&"):
                tests.append(self.chain())
            options.append(self.made("and", first, tests) if len(tests) > 1 else tests[0])
        return self.made("or", start, options) if len(options) > 1 else options[0]

    def chain(self) -> Syntax:
        start, parts, signs = self.token.position, [self.sum()], []
        while sign := self.accept(*RELATIONS):
            signs.append(sign)
            parts.append(self.sum())
        return self.made("chain", start, parts, tuple(signs)) if signs else parts[0]

    def sum(self) -> Syntax:
        start, parts, signs = self.token.position, [self.product()], []
        while sign := self.accept("+", "-"):
            signs.append(sign)
            parts.append(self.product())
        return self.made("sum", start, parts, tuple(signs)) if signs else parts[0]

    def product(self) -> Syntax:
        start, parts, signs = self.token.position, [self.factor()], []
        while sign := self.accept("*", "/", "//", "%", "@"):
            signs.append(sign)
            parts.append(self.factor())
        return self.made("product", start, parts, tuple(signs)) if signs else parts[0]

    def descend(self) -> None:
        self.levels_left -= 1
        if self.levels_left < 0:
            raise BadExpression(f"it is nested deeper than the limit of {limits.NESTING} levels")

    def factor(self) -> Syntax:
        start, levels = self.token.position, self.levels_left
        self.descend()
        if sign := self.accept("+", "-"):
            value = self.factor() if sign == "+" else self.made("neg", start, [self.factor()])
        else:
            value = self.atom()
            while self.accept("["):
                value = self.made("index", start, [value, *self.indices()])
                self.descend()
            if self.accept("**", "^"):
                value = self.made("power", start, [value, self.factor()])
        self.levels_left = levels
        return value

    def atom(self) -> Syntax:
        kind, text, start = self.token
        if self.accept("("):
            inner = self.condition()
            self.expect(")")
            return self.made(inner.kind, start, inner.parts, inner.detail)
        if self.accept("["):
            items = self.items("]", "comprehension")
            if len(items) == 1 and items[0].kind == "comprehension" and items[0].start == start:
                return self.made("comprehension", start, items[0].parts)
            return self.made("list", start, items)
        if kind not in ("number", "name", "text"):
            self.fail("expected a number, a name or '('")
        self.advance()
        if kind == "text":
            return self.made("text", start, detail=text[1:-1])
        if kind == "number":
            return self.made("number", start, detail=_number(text))
        if self.accept("("):
            if text not in FUNCTIONS:
                hint = suggestion(text, FUNCTIONS) or " Write * for a product."
                raise BadExpression(f"unknown function {quote(text)}.{hint}")
            return self.made("call", start, _counted(text, self.items(")", "generator")), text)
        if text in RESERVED_FUNCTIONS:
            self.fail(f"expected '(' after the function {text}")
        return self.made("name", start, detail=text)

    def items(self, closing: str, loop: str) -> list[Syntax]:
        """What stands between the bracket just read and its partner: a list, or one loop."""
        start, items = self.tokens[self.cursor - 1].position, [self.condition()]
        if self.token.text == "for":
            items = [self.made(loop, start, [*items, *self.clauses()])]
        else:
            while self.accept(",") and self.token.text != closing:
                items.append(self.condition())
        self.expect(closing)
        return items

    def clauses(self) -> list[Syntax]:
        clauses = []
        while word := self.accept("for", "if"):
            start, name = self.token.position, None
            self.descend()
            if word == "for":
                if self.token.kind != "name" or self.token.text in RESERVED_NAMES:
                    self.fail("expected a name for the loop")
                name = self.advance()
                self.expect("in")
            clauses.append(self.made(word, start, [self.condition()], name))
        return clauses

    def indices(self) -> list[Syntax]:
        indices: list[Syntax] = []
        while not indices or self.accept(","):
            start = self.token.position
            ends: list[Syntax] = []
            while not ends or (len(ends) < 3 and self.accept(":")):
                is_absent = self.token.text == ":" or (ends and self.token.text in (",", "]"))
                ends.append(self.made("absent", start) if is_absent else self.condition())
            indices.append(self.made("slice", start, ends) if len(ends) > 1 else ends[0])
        self.expect("]")
        return indices


def _counted(function: str, arguments: list[Syntax]) -> list[Syntax]:
    least, most = FUNCTIONS[function]
    if not least <= len(arguments) <= most:
        wanted = least if least == most else f"{least} to {most}"
        raise BadExpression(f"{function} takes {wanted} argument{'s' * (most > 1)}, not {len(arguments)}")
    return arguments


def _number(text: str) -> int | Fraction:
    exponent = text.lower().partition("e")[2]
    if len(text) > LONGEST_NUMBER or abs(int(exponent or 0)) > LONGEST_NUMBER:
        raise BadExpression(f"the number {quote(text)} is out of range")
    value = int(text) if text.isdigit() else Fraction(text)
    return int(value) if value.denominator == 1 else value
