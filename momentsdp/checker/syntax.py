"""The grammar of expressions. A tree is a tuple of its kind and its parts."""

import re
import unicodedata
from decimal import Decimal
from typing import Any

from flint import fmpq

Tree = tuple[Any, ...]

QUOTED = "'[^']*'|\"[^\"]*\""
TOKEN = re.compile(
    QUOTED + r"|(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?|[^\W\d]\w*|\*\*|//|[<>=!]=|\S"
)
PASTED = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "÷": "/", "≤": "<=", "≥": ">=", "≠": "!="})
RAISED = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")
# From the loosest to the tightest.
LEVELS = (
    ("or", ("or", "|")),
    ("and", ("and", "&")),
    ("chain", ("<=", ">=", "==", "!=", "<", ">")),
    ("sum", ("+", "-")),
    ("product", ("*", "/", "//", "%", "@")),
)
LONGEST_NUMBER = 4000


def rational(text: str) -> Any:
    number = Decimal(text)
    if not number.is_finite() or len(text) + abs(number.adjusted()) > LONGEST_NUMBER:
        raise ValueError(f"the number {text[:20]} is out of range")
    return fmpq(*number.as_integer_ratio())


def canonical(name: str) -> str:
    return unicodedata.normalize("NFC", name).replace("µ", "μ")


def parse(text: str) -> Tree:
    def plain(piece: str) -> str:
        piece = canonical(piece).translate(PASTED)
        return re.sub("⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]+", lambda found: f"^{found[0].translate(RAISED)} ", piece)

    text = "".join(one if at % 2 else plain(one) for at, one in enumerate(re.split(f"({QUOTED})", text)))
    parser = _Parser(["", *reversed(TOKEN.findall(text))])
    tree = parser.joined()
    parser.expect("")
    return tree


class _Parser:
    def __init__(self, tokens: list[str]) -> None:
        self.tokens = tokens

    def accept(self, *wanted: str) -> str | None:
        return self.tokens.pop() if self.tokens[-1] in wanted else None

    def expect(self, wanted: str) -> None:
        if self.accept(wanted) is None:
            raise ValueError(f"expected {wanted or 'the end'}, but found {self.tokens[-1] or 'the end'}")

    def joined(self, level: int = 0) -> Tree:
        if level == len(LEVELS):
            return self.factor()
        parts, signs = [self.joined(level + 1)], []
        while sign := self.accept(*LEVELS[level][1]):
            signs.append(sign)
            parts.append(self.joined(level + 1))
        return (LEVELS[level][0], parts, signs) if signs else parts[0]

    def factor(self) -> Tree:
        if sign := self.accept("+", "-"):
            return self.factor() if sign == "+" else ("neg", self.factor())
        tree = self.primary()
        while self.accept("["):
            keys = [self.key()]
            while self.accept(","):
                keys.append(self.key())
            self.expect("]")
            tree = ("index", tree, keys)
        return ("power", tree, self.factor()) if self.accept("**", "^") else tree

    def key(self) -> Tree:
        ends: list[Any] = []
        while not ends or self.accept(":"):
            ends.append(None if self.tokens[-1] in (":", ",", "]") else self.joined())
        return ("slice", ends) if len(ends) > 1 else ends[0]

    def primary(self) -> Tree:
        if self.accept("("):
            tree = self.joined()
            self.expect(")")
            return tree
        if self.accept("["):
            return self.items("]")
        token = self.tokens.pop()
        if re.match(r"\.?[0-9]", token):
            return ("number", rational(token))
        if re.fullmatch(QUOTED, token):
            return ("text", token[1:-1])
        if not re.match(r"\w", token):
            raise ValueError(f"expected a number or a name, but found {token or 'the end'}")
        return ("call", token, self.items(")")) if self.accept("(") else ("name", token)

    def items(self, closing: str) -> Tree:
        items, clauses = [self.joined()], []
        while word := self.accept("for", "if"):
            name = self.tokens.pop() if word == "for" else None
            if name:
                self.expect("in")
            clauses.append((name, self.joined()))
        while not clauses and self.accept(",") and self.tokens[-1] != closing:
            items.append(self.joined())
        self.expect(closing)
        return ("loop", items[0], clauses) if clauses else ("list", items)
