"""What an expression means. A value is a node, or nested lists of them, which combine as NumPy's arrays do."""

from collections.abc import Callable, Iterator
from functools import partial, reduce
from itertools import pairwise
from typing import Any

from flint import arb

from .nodes import FUNCTIONS, ONE, ZERO, Node, at_least, const, equal, larger, make
from .syntax import Tree

Value = Any
LONGEST_RANGE = 10**6


def depth(value: Value) -> int:
    return 0 if isinstance(value, Node) else 1 + (depth(value[0]) if value else 0)


def flat(value: Value) -> list[Node]:
    return [value] if isinstance(value, Node) else [one for item in value for one in flat(item)]


def each(function: Callable[..., Node], *values: Value) -> Value:
    """By element. The last axes are matched, and one of length 1 is repeated."""
    deepest = max(map(depth, values))
    if deepest == 0:
        return function(*values)
    rows = [one if depth(one) == deepest else [one] for one in values]
    (length,) = {len(row) for row in rows} - {1} or {1}
    return [each(function, *(row[at % len(row)] for row in rows)) for at in range(length)]


def total(terms: list[Value]) -> Value:
    return each(partial(make, "add"), *terms) if terms else ZERO


def smaller(left: Node, right: Node) -> Node:
    return -larger(-left, -right)


def matrix_product(left: Value, right: Value) -> Value:
    if max(depth(left), depth(right)) > 2:
        raise ValueError("@ is for vectors and matrices")
    if depth(left) == 2:
        return [matrix_product(row, right) for row in left]
    return total([each(Node.__mul__, a, b) for a, b in zip(left, right, strict=True)])


def whole(value: Value) -> int:
    if value.exact is None or value.exact.q != 1:
        raise ValueError("expected a constant whole number")
    return int(value.exact.p)


def _looked_up(options: list[Value], index: Node, first: int = 0) -> Value:
    if len(options) == 1:
        return options[0]
    half = len(options) // 2
    sides = _looked_up(options[half:], index, first + half), _looked_up(options[:half], index, first)
    return each(partial(make, "where", at_least(index, const(first + half))), *sides)


def indexed(base: Value, keys: list[Any]) -> Value:
    if not keys:
        return base
    key, *rest = keys
    places, has_list = [at for at, one in enumerate(keys) if not isinstance(one, slice)], list in map(type, keys)
    # As in NumPy, indices that a slice keeps apart put their axes first.
    if isinstance(key, slice) and not (has_list and places[-1] - places[0] >= len(places)):
        return [indexed(item, rest) for item in base[key]]
    if has_list:

        def picked(*chosen: Node) -> Value:
            return indexed(base, [dict(zip(places, chosen, strict=True)).get(at, k) for at, k in enumerate(keys)])

        return each(picked, *(keys[at] for at in places))
    if key.exact is not None and key.exact.q == 1 and -len(base) <= key.exact < len(base):
        return indexed(base[whole(key)], rest)
    is_inside = at_least(key, ZERO) * at_least(const(len(base) - 1), key) * at_least(make("floor", key), key)
    return each(lambda found: make("only", found, is_inside), _looked_up([indexed(one, rest) for one in base], key))


def _interpolated(knots: list[Node], heights: list[Node], point: Node) -> Node:
    slopes = [(y1 - y0) / (x1 - x0) for (x0, y0), (x1, y1) in pairwise(zip(knots, heights, strict=True))]
    turns = (after - before for before, after in pairwise([ZERO, *slopes, ZERO]))
    return total([heights[0], *(turn * larger(point - knot, ZERO) for turn, knot in zip(turns, knots, strict=True))])


SIGNS: dict[str, Callable[[Node, Node], Node]] = {
    "*": Node.__mul__,
    "/": Node.__truediv__,
    "//": lambda a, b: make("floor", a / b),
    "%": lambda a, b: a - b * make("floor", a / b),
    ">=": at_least,
    "<=": lambda a, b: at_least(b, a),
    ">": lambda a, b: ONE - at_least(b, a),
    "<": lambda a, b: ONE - at_least(a, b),
    "==": equal,
    "!=": lambda a, b: ONE - equal(a, b),
}
JOINS: dict[str, Callable[[Node, Node], Node]] = {
    "and": lambda a, b: make("where", a, b, ZERO),
    "or": lambda a, b: make("where", a, ONE, b),
    "prod": Node.__mul__,
    "min": smaller,
    "max": larger,
}
BY_ELEMENT: dict[str, Callable[..., Node]] = {
    **{name: lambda x, name=name: make(name, x) for name in (*FUNCTIONS, "floor")},
    "tan": lambda x: make("sin", x) / make("cos", x),
    "abs": lambda x: larger(larger(x, -x), ZERO),
    "sign": lambda x: at_least(x, ZERO) - at_least(ZERO, x),
    "ceil": lambda x: -make("floor", -x),
    "clip": lambda x, low, high: smaller(larger(x, low), high),
}


class Scope:
    """A subclass says what the names and labels mean, and the four words that look at other stages."""

    def named(self, name: str) -> Value:
        raise NotImplementedError

    def position(self, label: str, beside: list[Tree]) -> Node:
        raise NotImplementedError

    def over_time(self, word: str, node: Node, lag: Node = ONE) -> Node:
        raise NotImplementedError

    def value(self, tree: Tree, loops: dict[str, Value]) -> Value:
        match tree:
            case "number", number:
                return const(number)
            case "name", name:
                return loops[name] if name in loops else const(arb.pi()) if name == "pi" else self.named(name)
            case "text", label:
                return self.position(label, [])
            case "neg", part:
                return each(Node.__neg__, self.value(part, loops))
            case "power", base, exponent:
                return each(partial(make, "real_power"), self.value(base, loops), self.value(exponent, loops))
            case "sum", parts, signs:
                signed = (
                    ("neg", part) if sign == "-" else part
                    for sign, part in zip("+" + "".join(signs), parts, strict=True)
                )
                return total([self.value(part, loops) for part in signed])
            case "product", parts, signs:
                left = self.value(parts[0], loops)
                for sign, part in zip(signs, parts[1:], strict=True):
                    right = self.value(part, loops)
                    left = matrix_product(left, right) if sign == "@" else each(SIGNS[sign], left, right)
                return left
            case "chain", parts, signs:
                sides = pairwise(self.beside(parts, parts, loops))
                return self.joined("and", [each(SIGNS[sign], *pair) for sign, pair in zip(signs, sides, strict=True)])
            case "and" | "or", parts, _:
                return self.joined(tree[0], [self.test(part, loops) for part in parts])
            case "list", items:
                return [self.value(item, loops) for item in items]
            case "loop", item, clauses:
                return [self.value(item, inner) for inner in self.rounds(clauses, loops)]
            case "slice", ends:
                return slice(*(end and whole(self.value(end, loops)) for end in ends))
            case "index", base, keys:
                return indexed(self.value(base, loops), self.beside([base], keys, loops))
            case "call", "where", ("list", [test, chosen, other]):
                options = self.value(chosen, loops), self.value(other, loops)
                return each(partial(make, "where"), self.test(test, loops), *options)
            case "call", name, arguments:
                return self.called(name, self.value(arguments, loops), is_loop=arguments[0] == "loop")
        raise ValueError("an index is missing")

    def beside(self, near: list[Tree], trees: list[Tree], loops: dict[str, Value]) -> list[Value]:
        return [self.position(one[1], near) if one[0] == "text" else self.value(one, loops) for one in trees]

    def joined(self, word: str, values: list[Value]) -> Value:
        return reduce(partial(each, JOINS[word]), values)

    def test(self, tree: Tree, loops: dict[str, Value]) -> Value:
        """A number that stands as a condition holds where it is not 0."""
        value = self.value(tree, loops)
        return value if tree[0] in ("chain", "and", "or") else each(SIGNS["!="], value, ZERO)

    def rounds(self, clauses: list[Any], loops: dict[str, Value]) -> Iterator[dict[str, Value]]:
        if not clauses:
            yield loops
        elif (name := clauses[0][0]) is not None:
            for item in self.value(clauses[0][1], loops):
                yield from self.rounds(clauses[1:], loops | {name: item})
        elif whole(self.test(clauses[0][1], loops)):
            yield from self.rounds(clauses[1:], loops)

    def called(self, name: str, arguments: list[Value], is_loop: bool) -> Value:
        if name in ("sum", "prod", "min", "max"):
            items = flat(arguments) if len(arguments) == 1 and not is_loop else arguments
            return total(items) if name == "sum" else self.joined(name, items or [ONE] * (name == "prod"))
        if name == "range" and len(numbers := range(*map(whole, arguments))) <= LONGEST_RANGE:
            return list(map(const, numbers))
        if name == "interp":
            return each(partial(_interpolated, *arguments[1:]), arguments[0])
        if name == "interp2":
            xs, ys, table = arguments[2:]
            return each(lambda x, y: _interpolated(xs, [_interpolated(ys, row, y) for row in table], x), *arguments[:2])
        if name in ("previous", "total", "peak", "start"):
            return each(partial(self.over_time, name), *arguments)
        return each(BY_ELEMENT[name], *arguments)

    def margins(self, tree: Tree, loops: dict[str, Value]) -> Iterator[tuple[Node, bool]]:
        """A constraint as values that must be at least 0, or with True, be 0."""
        match tree:
            case "chain", parts, signs if set(signs) <= {"<=", ">=", "==", "!="}:
                for sign, pair in zip(signs, pairwise(self.beside(parts, parts, loops)), strict=True):
                    margin = each(Node.__sub__, *pair[:: -1 if sign == "<=" else 1])
                    yield from ((-equal(one, ZERO) if sign == "!=" else one, sign == "==") for one in flat(margin))
            case ("list", items) | ("and", items, _):
                for item in items:
                    yield from self.margins(item, loops)
            case "loop", item, clauses:
                for inner in self.rounds(clauses, loops):
                    yield from self.margins(item, inner)
            case _:
                raise ValueError("expected a relation with <=, >= or ==")
