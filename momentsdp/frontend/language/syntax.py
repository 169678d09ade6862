"""The tree that the parser makes of an expression. It is data: nothing in it can run.

| `kind` | `parts` | `detail` |
|---|---|---|
| number, name, text | | an int or a Fraction; the name; what stands between the quotes |
| sum, product, chain | the operands | the signs between them |
| neg, power, and, or, list | the operands | |
| call | the arguments | the function's name |
| index | what is indexed, then each index or slice | |
| slice | start, stop and step, each of which may be `absent` | |
| comprehension, generator | the element, then each `for` and `if` | |
| for, if | what it runs over; the condition | the loop's name; nothing |
"""

from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

CONDITIONS = ("chain", "and", "or")
LOOPS = ("comprehension", "generator")


class Syntax(NamedTuple):
    kind: str
    parts: tuple["Syntax", ...]
    detail: Any
    source: str
    start: int
    end: int

    @property
    def text(self) -> str:
        return self.source[self.start : self.end]


def clauses_in(trees: Iterable[Syntax]) -> list[Syntax]:
    """Each `for` and `if` of their loops."""
    return [one for tree in trees for one in ([tree] if tree.kind in ("for", "if") else clauses_in(tree.parts))]


def names_in(tree: Syntax) -> Counter[str]:
    """How often each name occurs, apart from the names of loops."""
    names: Counter[str] = Counter()
    stack: list[tuple[Syntax, frozenset[str]]] = [(tree, frozenset())]
    while stack:
        (kind, parts, detail, *_), bound = stack.pop()
        if kind == "name" and detail not in bound:
            names[detail] += 1
        elif kind in LOOPS:
            for clause in parts[1:]:
                stack.append((clause, bound))
                bound = bound | {clause.detail} if clause.kind == "for" else bound
            stack.append((parts[0], bound))
        else:
            stack += [(part, bound) for part in reversed(parts)]
    return names
