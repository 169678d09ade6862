"""From a syntax tree to nodes of the stage program, or arrays of them. The form that was written is kept."""

import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import pairwise
from typing import Any

from momentsdp.arithmetic import nodes
from momentsdp.arithmetic.nodes import ONE, PI, ZERO, Node, call, compare
from momentsdp.errors import quote
from momentsdp.frontend.language import limits
from momentsdp.frontend.language.broadcasting import ShapeMismatch, Value, Workshop, shape_of
from momentsdp.frontend.language.constants import nearest, sign_of, whole_value
from momentsdp.frontend.language.indexing import Indexer
from momentsdp.frontend.language.limits import BadExpression
from momentsdp.frontend.language.syntax import CONDITIONS, Syntax

Loops = dict[str, Value]
"""The present value of each loop's name."""

# Past this size, products of whole numbers go to the nodes, which stop computing those that grow too long.
SMALL_WHOLE = 2**64
WHOLE_RELATIONS = {
    "<": operator.lt,
    "<=": operator.le,
    "==": operator.eq,
    "!=": operator.ne,
    ">=": operator.ge,
    ">": operator.gt,
}


def _power(base: Node, exponent: Node) -> Node:
    if not exponent.names and abs(nearest(exponent)) * (base.payload if base.op == "power" else 1) > limits.EXPONENT:
        raise BadExpression(f"an exponent is over the limit of {limits.EXPONENT:,}")
    return nodes.raise_to(base, exponent)


def choose(test: Node, chosen: Node, other: Node) -> Node:
    """`nodes.where`, which also decides a test on irrational constants."""
    if not test.names and test.exact is None and nearest(test) in (0, 1):
        return chosen if nearest(test) else other
    return nodes.where(test, chosen, other)


PRODUCTS: dict[str, Callable[[Node, Node], Node]] = {
    "*": nodes.multiply,
    "/": nodes.divide,
    "%": nodes.modulo,
    "//": lambda top, bottom: call("floor", top / bottom),
}
BY_ELEMENT: dict[str, Callable[..., Node]] = {
    **{name: partial(call, name) for name in nodes.FUNCTIONS},
    "ceil": lambda value: -call("floor", -value),
    "clip": lambda value, low, high: nodes.minimum(nodes.maximum(value, low), high),
}
FOLDS = {"prod": nodes.multiply, "min": nodes.minimum, "max": nodes.maximum}


class Elaborator:
    """On its own it knows no names but pi. A model's scope overrides the first six methods."""

    def __init__(self) -> None:
        self.workshop = Workshop()
        self._indexer = Indexer(self.workshop)
        self._guards = 0
        self._context: tuple[Syntax | None, int | None] = None, None

    def named(self, name: str) -> Value:
        raise BadExpression(f"expected a number or a constant expression, but found the name {quote(name)}")

    def position_of(self, label: str, near: Syntax | None, length: int | None) -> int:
        """Of a name or a label that stands in the comparison `near`, or indexes an axis of it with this `length`."""
        raise BadExpression(f"expected a number or a constant expression, but found the label {quote(label)}")

    def is_condition(self, name: str) -> bool:
        return False

    def index_hint(self, name: str) -> str:
        return ""

    def require_not_over_time(self, call: Syntax, value: Value) -> None:
        """Refuse a sum or prod of one value where its author may have meant all the stages."""

    def over_time(self, word: str, text: str, node: Node, lag: Node = ONE) -> Node:
        """previous, total, peak or start of a node, which was written as `text`."""
        raise BadExpression(f"expected a number or a constant expression, but found {word}")

    def value(self, tree: Syntax, loops: Loops) -> Value:
        self.workshop.spend(1)
        kind = tree.kind
        if kind == "number":
            return tree.detail if type(tree.detail) is int else nodes.number(tree.detail)
        if kind == "name":
            name = tree.detail
            return loops[name] if name in loops else PI if name == "pi" else self.named(name)
        try:
            return getattr(self, "_" + kind)(tree, loops)
        except ShapeMismatch as error:
            place = f" at {quote(tree.text, 60)}" * (tree.text != tree.source.strip())
            raise BadExpression(f"{error}{place}") from None

    def whole(self, tree: Syntax, loops: Loops, what: str) -> int:
        value = self.value(tree, loops)
        found = whole_value(value) if isinstance(value, Node) else value
        if not isinstance(found, int):
            raise BadExpression(f"{what} must be a constant whole number, but {quote(tree.text, 40)} is not")
        return found

    def rounds(self, clauses: Sequence[Syntax], loops: Loops) -> Iterator[Loops]:
        """The loops' values in each round of a comprehension."""
        if not clauses:
            yield loops
            return
        clause, (inner,) = clauses[0], clauses[0].parts
        if clause.kind == "if":
            test = self._test(inner, loops)
            holds = whole_value(test) if isinstance(test, Node) else test
            if not isinstance(holds, int):
                raise BadExpression(f"an 'if' takes one condition on constants, not {quote(inner.text, 40)}. Use where")
            yield from self.rounds(clauses[1:], loops) if holds else ()
            return
        items = self.items_of(inner, loops)
        self.workshop.spend(len(items))
        for item in items:
            yield from self.rounds(clauses[1:], {**loops, clause.detail: item})

    def items_of(self, tree: Syntax, loops: Loops) -> Any:
        """What a loop runs over: a range or an array."""
        is_range = tree.kind == "call" and tree.detail == "range"
        items = self._range(tree, loops) if is_range else self.workshop.nodes(self.value(tree, loops))
        if isinstance(items, Node):
            raise BadExpression(f"a loop runs over a range or a vector, not {quote(tree.text, 40)}")
        return items

    def _range(self, tree: Syntax, loops: Loops) -> range:
        ends = [self.whole(part, loops, "each argument of range") for part in tree.parts]
        start, stop, step = (0, *ends, 1) if len(ends) == 1 else (*ends, 1)[:3]
        if step == 0:
            raise BadExpression("the step of a range cannot be 0")
        if (length := -((start - stop) // step)) > limits.ELEMENTS:
            raise BadExpression(limits.excess("the length of a range", length, limits.ELEMENTS))
        return range(start, stop, step)

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        self._guards += 1
        try:
            yield
        finally:
            self._guards -= 1

    def _text(self, tree: Syntax, loops: Loops) -> Value:
        return self.position_of(tree.detail, *self._context)

    def beside(self, near: Syntax, length: int | None, tree: Syntax, loops: Loops) -> Any:
        outer, self._context = self._context, (near, length)
        try:
            return self._slice(tree, loops) if tree.kind == "slice" else self.value(tree, loops)
        finally:
            self._context = outer

    def _sum(self, tree: Syntax, loops: Loops) -> Value:
        terms = [self.value(tree.parts[0], loops)]
        for sign, part in zip(tree.detail, tree.parts[1:], strict=True):
            terms.append(self.value(part, loops) if sign == "+" else self._negated(self.value(part, loops)))
        return self._added(terms)

    def _added(self, terms: list[Any]) -> Value:
        return sum(terms) if all(type(term) is int for term in terms) else self.workshop.each(nodes.add, *terms)

    def _negated(self, value: Value) -> Value:
        return -value if type(value) is int else self.workshop.each(operator.neg, value)

    def _neg(self, tree: Syntax, loops: Loops) -> Value:
        return self._negated(self.value(tree.parts[0], loops))

    def _product(self, tree: Syntax, loops: Loops) -> Value:
        left = self.value(tree.parts[0], loops)
        for sign, part in zip(tree.detail, tree.parts[1:], strict=True):
            right = self.value(part, loops)
            if sign == "@":
                left = self.workshop.matrix_product(left, right)
            elif type(left) is int and type(right) is int and sign != "/" and right and abs(left) < SMALL_WHOLE:
                left = left * right if sign == "*" else left % right if sign == "%" else left // right
            else:
                left = self.workshop.each(PRODUCTS[sign], left, right)
        return left

    def _power(self, tree: Syntax, loops: Loops) -> Value:
        return self.workshop.each(_power, *[self.value(part, loops) for part in tree.parts])

    def _list(self, tree: Syntax, loops: Loops) -> Value:
        return self.workshop.stacked([self.value(part, loops) for part in tree.parts])

    def _items(self, tree: Syntax, loops: Loops) -> list[Value]:
        return [self.value(tree.parts[0], inner) for inner in self.rounds(tree.parts[1:], loops)]

    def _comprehension(self, tree: Syntax, loops: Loops) -> Value:
        return self.workshop.stacked(self._items(tree, loops))

    _generator = _comprehension

    def _index(self, tree: Syntax, loops: Loops) -> Value:
        base, label = self.value(tree.parts[0], loops), tree.parts[0].text
        if not shape_of(base):
            raise BadExpression(f"{quote(label, 40)} is indexed but is not a table or a vector{self.index_hint(label)}")
        lengths = (*shape_of(base), *[0] * len(tree.parts))
        keys = [self.beside(tree.parts[0], lengths[at], one, loops) for at, one in enumerate(tree.parts[1:])]
        if any(one.kind in CONDITIONS for one in tree.parts[1:]):
            raise BadExpression("a condition cannot be an index. Use where")
        return self._indexer.indexed(base, keys, label, self._guards > 0)

    def _slice(self, tree: Syntax, loops: Loops) -> slice:
        ends = [None if end.kind == "absent" else self.whole(end, loops, "each end of a slice") for end in tree.parts]
        if ends[2:] == [0]:
            raise BadExpression("the step of a slice cannot be 0")
        return slice(*ends)

    def _test(self, tree: Syntax, loops: Loops) -> Value:
        """1 or 0. A number that stands as a condition holds where it is not 0."""
        value = self.value(tree, loops)
        if tree.kind in CONDITIONS or (
            tree.kind == "name" and tree.detail not in loops and self.is_condition(tree.detail)
        ):
            return value
        return self._compared(value, "!=", 0)

    def _compared(self, left: Value, relation: str, right: Value) -> Value:
        if type(left) is int and type(right) is int:
            return int(WHOLE_RELATIONS[relation](left, right))
        return self.workshop.each(lambda first, second: compare(first, relation, second), left, right)

    def _joined(self, tests: list[Any], either: bool) -> Value:
        if all(type(test) is int for test in tests):
            return max(tests) if either else min(tests)
        if either:
            return self.workshop.folded(lambda first, second: choose(first, ONE, second), tests)
        return self.workshop.folded(lambda first, second: choose(first, second, ZERO), tests)

    def _chain(self, tree: Syntax, loops: Loops) -> Value:
        sides = [self.beside(tree, None, part, loops) for part in tree.parts[:2]]
        with self._guarded():
            sides += [self.beside(tree, None, part, loops) for part in tree.parts[2:]]
        links = zip(pairwise(sides), tree.detail, strict=True)
        return self._joined([self._compared(left, sign, right) for (left, right), sign in links], either=False)

    def _and(self, tree: Syntax, loops: Loops) -> Value:
        tests = [self._test(tree.parts[0], loops)]
        with self._guarded():
            tests += [self._test(part, loops) for part in tree.parts[1:]]
        return self._joined(tests, either=tree.kind == "or")

    _or = _and

    def _call(self, tree: Syntax, loops: Loops) -> Value:
        name, parts, each = tree.detail, tree.parts, self.workshop.each
        if name == "range":
            return self.workshop.stacked(self._range(tree, loops))
        if name == "where":
            test = self._test(parts[0], loops)
            with self._guarded():
                return each(choose, test, self.value(parts[1], loops), self.value(parts[2], loops))
        if name == "sum" or name in FOLDS:
            return self._reduced(tree, loops)
        arguments = [self.value(part, loops) for part in parts]
        if name == "interp":
            return self._interpolated(*arguments, shown=f"{parts[1].text}, {parts[2].text}")
        if name == "interp2":
            return self._bilinear(*arguments, shown=", ".join(part.text for part in parts[2:]))
        if name in BY_ELEMENT:
            return each(BY_ELEMENT[name], *arguments)
        text = "" if shape_of(arguments[0]) or loops else parts[0].text
        return each(partial(self.over_time, name, text), *arguments)

    def _reduced(self, tree: Syntax, loops: Loops) -> Value:
        """Over all elements of one array, or by element over several arguments or a generator's items."""
        name, parts = tree.detail, tree.parts
        if parts[0].kind == "generator":
            items = self._items(parts[0], loops)
        else:
            items = [self.value(part, loops) for part in parts]
        if len(parts) == 1 and parts[0].kind != "generator":
            if name in ("min", "max") and not shape_of(items[0]):
                hint = ". The maximum over the stages is peak(...)" * (name == "max")
                raise BadExpression(f"{name} takes two or more arguments, or a vector{hint}")
            if not shape_of(items[0]):
                self.require_not_over_time(tree, items[0])
            items = list(self.workshop.array(items[0]).flat)
        if name == "sum":
            return self._added(items)
        if not items and name != "prod":
            raise BadExpression(f"{name} of an empty vector has no value")
        return self.workshop.folded(FOLDS[name], items or [1])

    def _interpolated(self, *arguments: Value, shown: str) -> Value:
        knots, heights = (self.workshop.array(one) for one in arguments[1:])
        if knots.ndim != 1 or knots.shape != heights.shape or not len(knots):
            raise ShapeMismatch(f"interp needs two vectors of one length, not shapes {knots.shape} and {heights.shape}")
        _require_rising(knots, "the second argument of interp")

        def through(point: Node) -> Node:
            self.workshop.spend(40 * len(knots))
            return nodes.interpolate(point, list(knots), list(heights), shown)

        return self.workshop.each(through, arguments[0])

    def _bilinear(self, *arguments: Value, shown: str) -> Value:
        xs, ys, table = (self.workshop.array(one) for one in arguments[2:])
        if xs.ndim != 1 or ys.ndim != 1 or table.shape != (*xs.shape, *ys.shape) or not table.size:
            shapes = f"{xs.shape}, {ys.shape} and {table.shape}"
            raise ShapeMismatch(f"interp2 needs two vectors, and a row for each of the first; not the shapes {shapes}")
        _require_rising(xs, "the third argument of interp2")
        _require_rising(ys, "the fourth argument of interp2")

        def through(x: Node, y: Node) -> Node:
            self.workshop.spend(40 * table.size)
            return nodes.interpolate_twice(x, y, list(xs), list(ys), table.tolist(), shown)

        return self.workshop.each(through, *arguments[:2])


def _require_rising(knots: Any, what: str) -> None:
    if any(one.names for one in knots) or not all(sign_of(high - low) > 0 for low, high in pairwise(knots)):
        raise BadExpression(f"{what} must be constants that rise")
