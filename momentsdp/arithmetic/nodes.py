"""The operations of the stage program. Equal expressions are one object, so shared work is done once.

An expression keeps the form that it was written in: nothing is multiplied out. Nodes can be thousands deep, so
consumers go through `walk` or a `Program`, and never recurse.

| `op` | `args` | `payload` |
|---|---|---|
| number, pi, input | | a Fraction; nothing; the name |
| named | a constant | the parameter's name, for printing |
| add | two or more | |
| neg, and each of `FUNCTIONS` and `TESTS` | one; a test is 1 where it holds, else 0 | |
| mul, div, pow, min, max | two | |
| power | the base | a whole exponent of at least 2 |
| where | a test, and two values of which only the chosen one need exist | |
| lookup | an index | a `Table` |
| snap | a value that is known to be a multiple of 1/L | L |
| within | a value, two bounds that it is known to keep, and operands to print | a format for those operands |
| loop | the first values of what a `Loop` carries, then those that it holds | the `Loop`; its value is a list |
| expm | | a square matrix of constants, by rows; and the place of an entry of its exponential |
| part | a loop | a place in that list |

Mathematically `snap` and `within` are their first argument; they carry what an arithmetic could not see.
"""

import math
import operator
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise
from typing import TYPE_CHECKING, Any, Union
from weakref import WeakValueDictionary

if TYPE_CHECKING:
    from momentsdp.arithmetic.numbers import Table

FUNCTIONS = ("sqrt", "exp", "log", "sin", "cos", "tan", "atan", "asin", "acos", "tanh", "abs", "sign", "floor")
TESTS = ("is_zero", "is_positive", "is_nonnegative")
WITH_PAYLOAD = ("power", "lookup", "snap", "loop", "part")
# A longer rational stays an unevaluated constant, so that a tower of powers costs nothing.
LONGEST_RATIONAL = 10_000

Operand = Union["Node", int, float, Fraction]


class Node:
    """`names` are the inputs that it depends on. A constant has none, and `exact` is its value if that is rational."""

    __slots__ = ("__weakref__", "args", "exact", "names", "op", "payload", "rounded")
    op: str
    args: tuple["Node", ...]
    payload: Any
    names: frozenset[str]
    exact: Fraction | None
    rounded: tuple[float, float] | None

    def __add__(self, other: Operand) -> "Node":
        return add(self, other)

    def __radd__(self, other: Operand) -> "Node":
        return add(other, self)

    def __sub__(self, other: Operand) -> "Node":
        return add(self, -as_node(other))

    def __rsub__(self, other: Operand) -> "Node":
        return add(other, -self)

    def __neg__(self) -> "Node":
        return self.args[0] if self.op == "neg" else _make("neg", (self,))

    def __mul__(self, other: Operand) -> "Node":
        return multiply(self, other)

    def __rmul__(self, other: Operand) -> "Node":
        return multiply(other, self)

    def __truediv__(self, other: Operand) -> "Node":
        return divide(self, other)

    def __rtruediv__(self, other: Operand) -> "Node":
        return divide(other, self)

    def __pow__(self, other: Operand) -> "Node":
        return raise_to(self, other)

    def __abs__(self) -> "Node":
        return call("abs", self)

    def __reduce__(self) -> tuple[Any, ...]:
        order = walk([self], into_constants=True)
        place = {node: position for position, node in enumerate(order)}
        return _unpickled, ([(node.op, [place[one] for one in node.args], node.payload) for node in order],)

    def __repr__(self) -> str:
        leaf = self.payload if self.op in ("number", "input", "named") else ", ".join(sorted(self.names)[:6])
        return f"<{self.op} {leaf}>"


@dataclass(frozen=True)
class Loop:
    """`count` times over, the inputs `carried` take their `following` values, and each of `summed` is added up.

    The formulas read only those inputs and the `held` ones. The result has the last values, and then the sums.
    """

    carried: tuple[str, ...]
    held: tuple[str, ...]
    following: tuple[Node, ...]
    summed: tuple[Node, ...]
    count: int

    @property
    def body(self) -> tuple[Node, ...]:
        return (*self.following, *self.summed)


_INTERNED: WeakValueDictionary[tuple[Any, ...], Node] = WeakValueDictionary()
_INTERNING = threading.Lock()
_NO_NAMES: frozenset[str] = frozenset()


def _unpickled(instructions: list[tuple[str, list[int], Any]]) -> Node:
    made: list[Node] = []
    for op, places, payload in instructions:
        made.append(_make(op, tuple(made[place] for place in places), payload))
    return made[-1]


def _exact_root(value: Fraction) -> Fraction | None:
    root = Fraction(math.isqrt(max(value.numerator, 0)), math.isqrt(value.denominator))
    return root if root * root == value else None


_RATIONAL: dict[str, Callable[..., Any]] = {
    "add": lambda *terms: sum(terms),
    "neg": operator.neg,
    "mul": operator.mul,
    "div": lambda top, bottom: top / bottom if bottom else None,
    "min": min,
    "max": max,
    "abs": abs,
    "sqrt": _exact_root,
    "sign": lambda value: (value > 0) - (value < 0),
    "floor": math.floor,
    "is_zero": lambda value: value == 0,
    "is_positive": lambda value: value > 0,
    "is_nonnegative": lambda value: value >= 0,
    "named": lambda value: value,
    "within": lambda value, *_: value,
}


def bits(value: Fraction) -> int:
    return max(value.numerator.bit_length(), value.denominator.bit_length())


def _exact_value(op: str, args: tuple[Node, ...], payload: Any) -> Fraction | None:
    values: list[Any] = [one.exact for one in args]
    if any(value is None for value in values):
        return None
    if op == "power":
        return values[0] ** payload if bits(values[0]) * payload <= LONGEST_RATIONAL else None
    value = _RATIONAL[op](*values) if op in _RATIONAL else None
    return None if value is None or bits(value := Fraction(value)) > LONGEST_RATIONAL else value


def _make(op: str, args: tuple[Node, ...], payload: Any = None) -> Node:
    key = (op, args, (payload.numerator, payload.denominator) if op == "number" else payload)
    if (node := _INTERNED.get(key)) is not None:
        return node
    if 0 < len(args) <= 2:
        first, last = args[0].names, args[-1].names
        names = last if first is last or first <= last else first if last <= first else first | last
    else:
        names = frozenset([payload]) if op == "input" else _NO_NAMES.union(*(one.names for one in args))
    exact = payload if op == "number" else None if names else _exact_value(op, args, payload)
    if exact is not None and op not in ("number", "named") and all(one.op == "number" for one in args):
        return _make("number", (), exact)
    node = Node()
    node.op, node.args, node.payload, node.names, node.exact, node.rounded = op, args, payload, names, exact, None
    with _INTERNING:
        return _INTERNED.setdefault(key, node)


def number(value: int | float | Fraction) -> Node:
    """A float stands for the shortest decimal that rounds to it: 0.1 is one tenth."""
    return _make("number", (), Fraction(repr(float(value))) if isinstance(value, float) else Fraction(value))


def as_node(value: Operand) -> Node:
    return value if isinstance(value, Node) else number(value)


def variable(name: str) -> Node:
    """An input of the stage program: a state, a control, a parameter with a value for each stage, or t."""
    return _make("input", (), name)


def named(name: str, constant: Node) -> Node:
    return _make("named", (constant,), name)


ZERO, ONE, MINUS_ONE, PI, STAGE = number(0), number(1), number(-1), _make("pi", ()), variable("t")
_TRIVIAL_FACTORS = frozenset([ZERO, ONE, MINUS_ONE])


def add(*terms: Operand) -> Node:
    kept = tuple(map(as_node, terms))
    kept = tuple(one for one in kept if one is not ZERO) if ZERO in kept else kept
    return _make("add", kept) if len(kept) > 1 else kept[0] if kept else ZERO


def multiply(first: Operand, second: Operand) -> Node:
    left, right = as_node(first), as_node(second)
    if left in _TRIVIAL_FACTORS or right in _TRIVIAL_FACTORS:
        one, other = (left, right) if left in _TRIVIAL_FACTORS else (right, left)
        return ZERO if one is ZERO else other if one is ONE else -other
    return _make("power", (left,), 2) if left is right else _make("mul", (left, right))


def divide(first: Operand, second: Operand) -> Node:
    top, bottom = as_node(first), as_node(second)
    return top if bottom is ONE or (top is ZERO and bottom.exact) else _make("div", (top, bottom))


def raise_to(first: Operand, second: Operand) -> Node:
    base, exponent = as_node(first), as_node(second)
    if (value := exponent.exact) is None:
        return _make("pow", (base, exponent))
    top, bottom = value.as_integer_ratio()
    if bottom > 2 or (bottom == 2 and abs(top) > 1):
        return _make("pow", (base, exponent))
    if top < 0:
        return divide(ONE, raise_to(base, -value))
    if bottom == 2:
        return call("sqrt", base)
    return _make("power", (base,), top) if top > 1 else base if top else ONE


def call(function: str, argument: Operand) -> Node:
    """One of `FUNCTIONS` or `TESTS`."""
    node = as_node(argument)
    if function == "abs" and node.op in ("abs", "neg"):
        return call("abs", node.args[0])
    return _make(function, (node,))


def minimum(first: Operand, second: Operand) -> Node:
    return as_node(first) if first is second else _make("min", (as_node(first), as_node(second)))


def maximum(first: Operand, second: Operand) -> Node:
    return as_node(first) if first is second else _make("max", (as_node(first), as_node(second)))


def compare(left: Operand, relation: str, right: Operand) -> Node:
    """1 where `left relation right` holds, else 0."""
    difference = as_node(right) - left if relation[0] == "<" else as_node(left) - right
    test = call(
        {"==": "is_zero", "!=": "is_zero", "<": "is_positive", ">": "is_positive"}.get(relation, TESTS[2]), difference
    )
    return where(test, 0, 1) if relation == "!=" else test


def where(test: Node, chosen: Operand, other: Operand) -> Node:
    """`a and b` is where(a, b, 0), and `a or b` is where(a, 1, b)."""
    first, second = as_node(chosen), as_node(other)
    if test.exact is not None or (first is second and first is ZERO):
        return first if test.exact else second
    return _make("where", (test, first, second))


def lookup(table: "Table", index: Node) -> Node:
    if index.exact is not None and index.exact.denominator == 1 and 0 <= index.exact < len(table.numbers):
        return table.numbers.node(int(index.exact))
    return _make("lookup", (index,), table)


def snap(value: Node, denominator: int) -> Node:
    return (
        _make("snap", (value,), denominator) if value.names and value.op not in ("input", "snap", "lookup") else value
    )


def within(value: Node, low: Node, high: Node) -> Node:
    return _make("within", (value, low, high, value), "({})")


def repeat(loop: Loop, arguments: Sequence[Node]) -> list[Node]:
    whole = _make("loop", tuple(arguments), loop)
    return [_make("part", (whole,), at) for at in range(len(loop.body))]


def modulo(first: Operand, second: Operand) -> Node:
    top, bottom = as_node(first), as_node(second)
    value = top - bottom * call("floor", top / bottom)
    return _make("within", (value, minimum(0, bottom), maximum(0, bottom), top, bottom), "({}) % ({})")


def interpolate(point: Node, knots: Sequence[Node], heights: Sequence[Node], shown: str) -> Node:
    """Straight lines through the points, as a sum of hinges. `shown` is the text of the two tables."""
    slopes = [(y1 - y0) / (x1 - x0) for (x0, y0), (x1, y1) in pairwise(zip(knots, heights, strict=True))]
    turns = (after - before for before, after in pairwise([ZERO, *slopes, ZERO]))
    value = add(heights[0], *(turn * maximum(point - knot, 0) for turn, knot in zip(turns, knots, strict=True)))
    low = high = heights[0]
    for height in heights[1:]:
        low, high = minimum(low, height), maximum(high, height)
    return _make("within", (value, low, high, point), "interp({}, " + shown.replace("{", "").replace("}", "") + ")")


def interpolate_twice(
    x: Node, y: Node, xs: Sequence[Node], ys: Sequence[Node], table: Sequence[Sequence[Node]], shown: str
) -> Node:
    """Bilinear: along y in each row, and then along x."""
    rows = [interpolate(y, ys, row, shown) for row in table]
    value, low, high, _ = interpolate(x, xs, rows, shown).args
    return _make("within", (value, low, high, x, y), "interp2({}, {}, " + shown.replace("{", "").replace("}", "") + ")")


def exponential_entry(matrix: Sequence[Sequence[Node]], row: int, column: int) -> Node:
    return _make("expm", (), (tuple(one for line in matrix for one in line), (row, column)))


def walk(roots: Iterable[Node], into_constants: bool = False) -> list[Node]:
    """Every node under the roots, each once and after its arguments. Constants are leaves unless asked."""
    order: dict[Node, None] = {}
    path: list[Node] = []
    unvisited = [iter(roots)]
    while unvisited:
        for node in unvisited[-1]:
            if node not in order:
                if node.args and (node.names or into_constants):
                    path.append(node)
                    unvisited.append(iter(node.args))
                    break
                order[node] = None
        else:
            unvisited.pop()
            if path:
                order[path.pop()] = None
    return list(order)


def needed_nodes(roots: Sequence[Node]) -> list[Node]:
    """The nodes that must have a value if the roots have one."""
    needed = set(roots)
    for node in reversed(walk(roots)):
        if node in needed:
            needed.update(node.args[: 1 if node.op == "where" else None])
    return [node for node in walk(roots) if node in needed and node.names]


_BUILDERS: dict[str, Callable[..., Node]] = {
    "add": add,
    "neg": operator.neg,
    "mul": multiply,
    "div": divide,
    "pow": raise_to,
    "min": minimum,
    "max": maximum,
    "where": where,
}


def rebuilt(node: Node, args: Sequence[Node]) -> Node:
    """The same operation on other arguments."""
    if all(map(operator.is_, args, node.args)):
        return node
    if node.op in _BUILDERS:
        return _BUILDERS[node.op](*args)
    if node.op == "lookup":
        return lookup(node.payload, args[0])
    return snap(args[0], node.payload) if node.op == "snap" else _make(node.op, tuple(args), node.payload)


def substitute(roots: Sequence[Node], replacements: Mapping[str, Node]) -> list[Node]:
    """The roots with some inputs replaced, all at once."""
    done: dict[Node, Node] = {}
    for node in walk(roots):
        if replacements.keys().isdisjoint(node.names):
            done[node] = node
        else:
            done[node] = (
                replacements[node.payload] if node.op == "input" else rebuilt(node, [done[one] for one in node.args])
            )
    return [done[root] for root in roots]


def unrolled(roots: Sequence[Node]) -> list[Node]:
    """With each loop written out, for what works on formulas and not on numbers."""
    done: dict[Node, Any] = {}
    for node in walk(roots):
        args = [done[one] for one in node.args] if node.names else node.args
        if node.op == "loop":
            loop, count = node.payload, len(node.payload.carried)
            rounds = [args[:count]]
            for _ in range(loop.count):
                values = zip((*loop.carried, *loop.held), (*rounds[-1][:count], *args[count:]), strict=True)
                rounds.append(substitute(loop.body, dict(values)))
            done[node] = [*rounds[-1][:count], *(add(*terms) for terms in list(zip(*rounds[1:], strict=True))[count:])]
        else:
            done[node] = done[node.args[0]][node.payload] if node.op == "part" and node.names else rebuilt(node, args)
    return [done[root] for root in roots]
