"""Turn the prefix expressions of an .nl file into the text of our language, without recursion.

The operator codes are those of the AMPL Solver Library. What is too long or too deep for one formula becomes a
definition.
"""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from momentsdp.errors import quote
from momentsdp.frontend.language.folded import unfolded
from momentsdp.frontend.language.parser import NAME, RESERVED_NAMES, canonical_name
from momentsdp.frontend.model.ampl.stream import Stream

# Well inside the language's limits on a formula's nesting and length.
DEEPEST, LONGEST, MOST_TERMS = 20, 400, 100
KEYWORDS = ("and", "or", "for", "in", "if")

TEST, SUM, PRODUCT, POWER, ATOM = range(5)
_FUNCTIONS = {13: "floor", 14: "ceil", 15: "abs", 37: "tanh", 38: "tan", 39: "sqrt", 41: "sin", 43: "log", 44: "exp"}
_FUNCTIONS |= {46: "cos", 49: "atan", 51: "asin", 53: "acos"}
_RELATIONS = {22: "<", 23: "<=", 24: "==", 28: ">=", 29: ">", 30: "!="}
_TOWARDS_ZERO = "sign({0}/{1})*floor(abs({0}/{1}))"
# For each code: its text, how tightly that binds, and how tightly each operand must; TEST asks for a condition.
OPERATORS: dict[int, tuple[str, int, tuple[int, ...]]] = {
    **{code: (name + "({0})", ATOM, (SUM,)) for code, name in _FUNCTIONS.items()},
    **{code: (f"{{0}} {sign} {{1}}", TEST, (SUM, SUM)) for code, sign in _RELATIONS.items()},
    0: ("{0} + {1}", SUM, (SUM, SUM)),
    1: ("{0} - {1}", SUM, (SUM, PRODUCT)),
    2: ("{0}*{1}", PRODUCT, (PRODUCT, POWER)),
    3: ("{0}/{1}", PRODUCT, (PRODUCT, POWER)),
    4: ("{0} - {1}*" + _TOWARDS_ZERO, SUM, (PRODUCT, POWER)),
    **dict.fromkeys((5, 76, 78), ("{0}**{1}", POWER, (ATOM, ATOM))),
    6: ("max({0} - {1}, 0)", ATOM, (SUM, PRODUCT)),
    16: ("-{0}", PRODUCT, (POWER,)),
    20: ("({0}) or ({1})", TEST, (TEST, TEST)),
    21: ("({0}) and ({1})", TEST, (TEST, TEST)),
    34: ("where({0}, 1, 0) == 0", TEST, (TEST,)),
    35: ("where({0}, {1}, {2})", ATOM, (TEST, SUM, SUM)),
    40: ("(exp({0}) - exp(-{0}))/2", PRODUCT, (POWER,)),
    42: ("log({0})/log(10)", PRODUCT, (SUM,)),
    45: ("(exp({0}) + exp(-{0}))/2", PRODUCT, (POWER,)),
    47: ("log((1 + {0})/(1 - {0}))/2", PRODUCT, (PRODUCT,)),
    50: ("log({0} + sqrt({0}**2 + 1))", ATOM, (ATOM,)),
    52: ("log({0} + sqrt({0}**2 - 1))", ATOM, (ATOM,)),
    55: (_TOWARDS_ZERO, PRODUCT, (PRODUCT, POWER)),
    72: ("where({0}, where({1}, 1, 0), where({2}, 1, 0)) == 1", TEST, (TEST, TEST, TEST)),
    73: ("where({0}, 1, 0) == where({1}, 1, 0)", TEST, (TEST, TEST)),
    77: ("{0}**2", POWER, (ATOM,)),
}
# Operators on a list, whose length comes first: the text around it, and what separates the operands.
LISTS = {
    11: ("min({})", ", "),
    12: ("max({})", ", "),
    54: ("{}", " + "),
    70: ("({})", ") and ("),
    71: ("({})", ") or ("),
}
SUM_LIST, PIECEWISE_LINEAR = 54, 64
LACKING = {48: "atan2", 56: "precision", 57: "round", 58: "trunc", 59: "count", 60: "numberof", 61: "numberof"}
LACKING |= {62: "atleast", 63: "atmost", 65: "if on strings", 66: "exactly", 67: "not atleast", 68: "not atmost"}
LACKING |= {69: "not exactly", 74: "alldiff", 75: "not alldiff"}


class Text(NamedTuple):
    text: str
    binding: int = ATOM
    depth: int = 0


def number(value: float) -> Text:
    """The writer has rounded it in binary: x/3 comes as 0.3333333333333333*x."""
    text = str(unfolded(value + 0.0)).removesuffix(".0")
    return Text(text, PRODUCT if value < 0 or "/" in text else ATOM)


class Names:
    """Hands out valid names, each once."""

    def __init__(self, forbidden: Sequence[str]) -> None:
        self._uses = dict.fromkeys((*RESERVED_NAMES, *KEYWORDS, *forbidden), 1)

    def new(self, wish: str) -> str:
        """`flow['a',2]` becomes flow_a_2."""
        letters = (one if NAME.fullmatch("_" + one) else " " for one in canonical_name(wish))
        stem = "_".join("".join(letters).split())
        name = stem = stem if NAME.fullmatch(stem) else "x" + stem
        while name in self._uses:
            self._uses[stem] += 1
            name = f"{stem}_{self._uses[stem]}"
        self._uses[name] = 1
        return name


class Expressions:
    """`variables` are the names by index, defined variables among them once they are read."""

    def __init__(self, stream: Stream, names: Names, variables: Sequence[str]) -> None:
        self.stream, self.names, self.variables = stream, names, dict(enumerate(variables))
        self.definitions: dict[str, str] = {}

    def defined(self, wish: str, value: Text) -> Text:
        self.definitions[name := self.names.new(wish)] = value.text
        return Text(name, TEST if value.binding == TEST else ATOM)

    def operand(self, value: Text, binding: int) -> str:
        if value.depth > DEEPEST or len(value.text) > LONGEST:
            value = self.defined("part", value)
        if binding == TEST:
            return value.text if value.binding == TEST else f"{value.text} != 0"
        if value.binding == TEST:
            return f"where({value.text}, 1, 0)"
        return value.text if value.binding >= binding else f"({value.text})"

    def applied(self, code: int, values: Sequence[Text]) -> Text:
        depth = 1 + max((one.depth for one in values if one.depth <= DEEPEST), default=0)
        if code in OPERATORS:
            form, binding, needs = OPERATORS[code]
            return Text(form.format(*map(self.operand, values, needs)).replace("+ -", "- "), binding, depth)
        if len(values) == 1 and code < SUM_LIST:
            return Text(self.operand(values[0], ATOM), ATOM, depth)
        if len(values) > MOST_TERMS:
            parts = [self.applied(code, values[at : at + MOST_TERMS]) for at in range(0, len(values), MOST_TERMS)]
            return self.applied(code, parts)
        (form, between), binding = LISTS[code], TEST if code > SUM_LIST else SUM
        text = form.format(between.join(self.operand(one, binding) for one in values))
        return Text(text.replace("+ -", "- "), binding, depth)

    def total(self, terms: Sequence[Text]) -> Text:
        return self.applied(SUM_LIST, [one for one in terms if one.text != "0"] or [Text("0")])

    def variable(self) -> Text:
        if (index := self.stream.whole()) not in self.variables:
            self.stream.fail(f"there is no variable {index}, and none of that number is defined before")
        return Text(self.variables[index])

    def linear_terms(self, count: int) -> list[Text]:
        terms = []
        for _ in range(count):
            self.stream.begin()
            name, factor = self.variable().text, self.stream.finite()
            text = re.sub(r"^(-?)1\*", r"\1", f"{number(factor).text}*{name}")
            terms += [Text(text, PRODUCT)] * bool(factor)
        return terms

    def read(self) -> Text:
        stream, waiting = self.stream, list[tuple[int, int, list[Text]]]()
        while True:
            if (letter := stream.letter()) != "o":
                value = self.variable() if letter == "v" else number(self._constant(letter))
            elif (code := stream.whole()) == PIECEWISE_LINEAR:
                value = self._piecewise_linear()
            else:
                waiting.append((code, self._operand_count(code), []))
                continue
            while waiting and len(waiting[-1][2]) + 1 == waiting[-1][1]:
                code, _, values = waiting.pop()
                value = self.applied(code, [*values, value])
            if not waiting:
                return value
            waiting[-1][2].append(value)

    def _operand_count(self, code: int) -> int:
        if code in OPERATORS:
            return len(OPERATORS[code][2])
        if code in LACKING:
            self.stream.fail(f"the operator {LACKING[code]} (o{code}) is not supported")
        if code not in LISTS:
            self.stream.fail(f"o{code} is no operator")
        return self._length()

    def _length(self) -> int:
        self.stream.begin()
        if (count := self.stream.whole()) < 1:
            self.stream.fail(f"a list cannot have {count} entries")
        return count

    def _constant(self, letter: str) -> float:
        if letter not in "nsl":
            self.stream.fail(f"expected an operator, a number or a variable, not {quote(letter)}")
        return self.stream.finite() if letter == "n" else float(self.stream.whole(is_short=letter == "s"))

    def _piecewise_linear(self) -> Text:
        """Slopes alternate with the points where they change, and the value at 0 is 0."""
        figures = [number(self._constant(self.stream.letter())).text for _ in range(2 * self._length() - 1)]
        if self.stream.letter() != "v":
            self.stream.fail("expected the variable of a piecewise-linear term")
        name = self.variable().text
        hinges = [
            f"({after} - {before})*(max({name}, {point}) - max(0, {point}))"
            for (before, after), point in zip(pairwise(figures[::2]), figures[1::2], strict=True)
        ]
        return self.total([Text(term, PRODUCT, 2) for term in (f"{figures[0]}*{name}", *hinges)])
