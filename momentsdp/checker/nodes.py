"""Formulas as a graph of a few operations. One whose arguments are all known is worked out at once.

A known value is a rational, or a ball around a number that is none or is too long. NaN stands for no value.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from flint import arb, arb_mat, ctx, fmpq, fmpq_mat

LONGEST_RATIONAL = 4096
# At this precision, a ball that holds a whole number and is this narrow is taken for it. Only plans are replayed so.
TIE_BITS, TIE_RADIUS = 32768, arb(2) ** -30000
FUNCTIONS = ("sqrt", "exp", "log", "sin", "cos", "atan", "asin", "acos", "tanh")


class Node:
    """`op` is one of these, or of `FUNCTIONS`:

    const, input     `value` is the number, or the name       test         1 if its argument is at least 0, else 0
    add, mul, neg    add takes any number of terms            max          a, b and a - b
    inverse, floor                                            where        a test, and two values; one need not exist
    power            `value` is the exponent, 2 or more       only         its first argument, where the second is 1
    real_power       a base and an exponent                   state        its argument, as a variable of its own
    expm             a square matrix of data, by rows; `value` is the place of an entry of its exponential
    """

    __slots__ = ("args", "op", "value")

    def __init__(self, op: str, args: tuple["Node", ...] = (), value: Any = None) -> None:
        self.op, self.args, self.value = op, args, value

    @property
    def exact(self) -> Any:
        return self.value if self.op == "const" and type(self.value) is fmpq else None

    def __add__(self, other: "Node") -> "Node":
        return make("add", self, other)

    def __neg__(self) -> "Node":
        return make("neg", self)

    def __sub__(self, other: "Node") -> "Node":
        return self + -other

    def __mul__(self, other: "Node") -> "Node":
        return make("mul", self, other)

    def __truediv__(self, other: "Node") -> "Node":
        return self * make("inverse", other)


def const(value: Any) -> Node:
    if type(value) is int:
        value = fmpq(value)
    elif type(value) is fmpq and value.height_bits() > max(LONGEST_RATIONAL, ctx.prec):
        value = arb(value)
    if type(value) is arb and value.is_finite() and abs(value) < 2**64:
        is_tie = value.rad() == 0 or (ctx.prec >= TIE_BITS and value.rad() < TIE_RADIUS)
        if is_tie and (whole := value.unique_fmpz()) is not None:
            value = fmpq(whole)
    return Node("const", (), value)


ZERO, ONE = const(0), const(1)


def has_value(node: Node) -> bool:
    return node.op == "const" and (type(node.value) is fmpq or node.value.is_finite())


def whole_power(base: Any, exponent: int) -> Any:
    """By squaring, which also serves a ball that holds 0."""
    if exponent < 2:
        return base
    if type(base) is fmpq and base.height_bits() * exponent > TIE_BITS:
        base = arb(base)
    half = whole_power(base, exponent // 2)
    return half * half * base if exponent % 2 else half * half


_LATEST: dict[str, Any] = {}


def _exponential(entries: list[Any], place: tuple[int, int]) -> Any:
    """A series that ends stays rational."""
    size, key = (
        math.isqrt(len(entries)),
        (ctx.prec, [one if type(one) is fmpq else (one.mid(), one.rad()) for one in entries]),
    )
    if _LATEST.get("key") != key:
        matrix = fmpq_mat(size, size, entries) if all(type(one) is fmpq for one in entries) else None
        if matrix is not None and not any((matrix**size).entries()):
            found: Any = sum((matrix**k / math.factorial(k) for k in range(1, size)), matrix**0)
        else:
            found = arb_mat(size, size, entries).exp()
        _LATEST.update(key=key, found=found)
    return _LATEST["found"][place]


def _worked_out(op: str, values: list[Any], exponent: Any) -> Any:
    """None where a ball leaves it open."""
    first, is_exact = values[0], type(values[0]) is fmpq
    if op == "mul":
        return first * values[1]
    if op == "neg":
        return -first
    if op == "power":
        return whole_power(first, exponent)
    if op == "inverse":
        return 1 / first if first != 0 else arb.nan()
    if op == "test":
        return 1 if first >= 0 else 0 if first < 0 else None
    if op == "floor":
        return fmpq(first.floor()) if is_exact else first.floor() if first.floor().is_exact() else None
    if op == "max":
        return first if values[2] >= 0 else values[1] if values[2] <= 0 else arb(first).max(arb(values[1]))
    if op == "expm":
        return _exponential(values, exponent)
    if op == "real_power":
        return arb(first) ** arb(values[1])
    if op == "sqrt" and is_exact and first >= 0:
        root = fmpq(math.isqrt(int(first.p)), math.isqrt(int(first.q)))
        if root * root == first:
            return root
    return getattr(arb(first), op)()


def make(op: str, *args: Node, value: Any = None) -> Node:
    if op == "add":
        known, rest = const(sum(one.value for one in args if one.op == "const")), [a for a in args if a.op != "const"]
        args = (*rest, known) if known.exact != 0 or not rest else tuple(rest)
        return Node(op, args) if len(args) > 1 else args[0]
    if op == "where":
        return Node(op, args) if args[0].exact is None else args[1 if args[0].exact else 2]
    if op == "only":
        return Node(op, args) if args[1].exact is None else args[0] if args[1].exact else const(arb.nan())
    if op == "mul":
        for one, other in (args, args[::-1]):
            if one.exact is not None and one.exact in (0, 1):
                return other if one.exact else ZERO
        if args[0] is args[1]:
            return make("power", args[0], value=2)
    if op == "real_power" and (exponent := args[1].exact) is not None:
        if exponent < 0:
            return make("inverse", make(op, args[0], const(-exponent)))
        if exponent == fmpq(1, 2):
            return make("sqrt", args[0])
        if exponent.q == 1 and exponent <= 10**6:
            return make("power", args[0], value=int(exponent.p)) if exponent > 1 else args[0] if exponent else ONE
    if all(one.op == "const" for one in args):
        found = _worked_out(op, [one.value for one in args], value) if all(map(has_value, args)) else arb.nan()
        if found is not None:
            return const(found)
    return Node(op, args, value)


def at_least(left: Node, right: Node) -> Node:
    return make("test", left - right)


def equal(left: Node, right: Node) -> Node:
    return at_least(left, right) + at_least(right, left) - ONE


def larger(left: Node, right: Node) -> Node:
    return make("max", left, right, left - right)


def walk(roots: Iterable[Node]) -> list[Node]:
    """Each node under the roots once, after its arguments, from left to right."""
    order: dict[Node, None] = {}
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, is_ready = stack.pop()
        if is_ready:
            order[node] = None
        elif node not in order:
            stack += [(node, True), *((one, False) for one in reversed(node.args))]
    return list(order)


def substitute(roots: Sequence[Node], given: Mapping[Node, Node]) -> list[Node]:
    """With some inputs replaced. The side of a `where` that is not taken is never looked at."""
    done, stack = dict(given), list(roots)
    while stack:
        node = stack[-1]
        needed = node.args
        if node.op == "where":
            test = done.get(node.args[0])
            needed = needed[:1] if test is None else needed if test.exact is None else (needed[2 - int(test.exact)],)
        if node not in done and (missing := [one for one in needed if one not in done]):
            stack += missing
        elif stack.pop() not in done:
            args = tuple(done.get(one, one) for one in node.args)
            done[node] = node if args == node.args else make(node.op, *args, value=node.value)
    return [done[root] for root in roots]


def merged(roots: Sequence[Node]) -> list[Node]:
    """With equal operations on equal arguments made one. Two balls are never known to be equal."""
    done: dict[Node, Node] = {}
    seen: dict[Any, Node] = {}
    for node in walk(roots):
        args = tuple(done[one] for one in node.args)
        key = (node.op, args, node.value) if args or node.exact is not None else node
        if key not in seen:
            seen[key] = make(node.op, *args, value=node.value) if args else node
        done[node] = seen[key]
    return [done[root] for root in roots]
