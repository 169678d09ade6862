"""The stage program on affine forms, written as nodes so that a `Kernel` runs it for many boxes at once.

On a box x = m + h d with every |d_i| <= 1, a form says of a value w, wherever it is defined, that

    |w - centre - sum_i slopes_i d_i| <= rest.

A smooth operation is its tangent at the centre, with Taylor's remainder in the rest; so the rest shrinks as h^2. A kink
is its chord. Rounding goes into the rest as well. A form that is NaN or infinite says nothing.

A jump (a test, or `floor`) that a box may straddle has two sides. The input `side_name(k)` picks one for the k-th
jump, and the forms then hold on the part of the box that is on that side, where the jump's `margin` is not negative.
"""

from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import reduce
from typing import Any, NamedTuple

from momentsdp.arithmetic.nodes import (
    ONE,
    TESTS,
    ZERO,
    Node,
    add,
    call,
    compare,
    lookup,
    maximum,
    minimum,
    number,
    snap,
    unrolled,
    variable,
    walk,
    where,
)
from momentsdp.arithmetic.rounding import UNDERFLOW, UNKNOWN, error_bounds, last_place

# 64 roundings: covers an operation, a library function's 4 last places, and the sums of up to MOST_SLOPES slopes.
UNIT = number(Fraction(1, 2**47))
MOST_SLOPES = 24
TINY = number(Fraction(1, 2**900))
# Each jump can double the pieces of a box. Later ones are enclosed by both their values.
MOST_JUMPS = 8


class Form(NamedTuple):
    centre: Node
    slopes: Mapping[str, Node]
    rest: Node

    @property
    def radius(self) -> Node:
        return add(*map(abs, self.slopes.values()), self.rest)

    @property
    def size(self) -> Node:
        return abs(self.centre) + self.radius

    @property
    def reach(self) -> Node:
        """A radius that is safe to add to the centre."""
        return ZERO if self.radius is ZERO else self.radius + UNIT * self.radius


class Jump(NamedTuple):
    """`doubt` is 1 where the box may meet both sides."""

    doubt: Node
    margin: Form


NOTHING = Form(ZERO, {}, ZERO)


def radius_name(name: str) -> str:
    return name + "~"


def side_name(jump: int) -> str:
    return f"side~{jump}"


def _mixed(parts: Sequence[tuple[Node, Form]], low: Node = ZERO, high: Node = ZERO) -> Form:
    """A weighted sum, plus something between `low` and `high`."""
    names = dict.fromkeys(name for _, form in parts for name in form.slopes)
    slopes = {name: add(*(weight * form.slopes.get(name, ZERO) for weight, form in parts)) for name in names}
    sizes = add(*(abs(weight) * form.size for weight, form in parts), abs(low), abs(high))
    rests = (abs(weight) * form.rest for weight, form in parts)
    rest = add(*rests, (high - low) * 0.5, (1 + len(parts) // 16) * UNIT * sizes)
    return Form(add(*(weight * form.centre for weight, form in parts), (low + high) * 0.5), slopes, rest)


def _negated(a: Form) -> Form:
    return Form(-a.centre, {name: -slope for name, slope in a.slopes.items()}, a.rest)


def _shifted(a: Form, amount: Node) -> Form:
    return _mixed([(ONE, a), (ONE, Form(amount, {}, ZERO))])


def _product(a: Form, b: Form) -> Form:
    """d_i^2 lies in [0, 1], so half of each such term moves into the centre."""
    squares = [slope * b.slopes[name] for name, slope in a.slopes.items() if name in b.slopes]
    slopes = {
        name: a.centre * b.slopes.get(name, ZERO) + b.centre * a.slopes.get(name, ZERO)
        for name in {**a.slopes, **b.slopes}
    }
    bend = a.radius * b.radius - add(*map(abs, squares)) * 0.5
    underflow = UNDERFLOW * call("is_positive", minimum(a.size, b.size))  # a factor of 0 leaves no doubt in a test
    rest = add(abs(a.centre) * b.rest, abs(b.centre) * a.rest, bend, 2 * UNIT * (a.size * b.size), underflow)
    return Form(a.centre * b.centre + add(*squares) * 0.5, slopes, rest)


def _power(exponent: int, a: Form) -> Form:
    if exponent == 1:
        return a
    half = _power(exponent // 2, a)
    return _product(_product(half, half), a) if exponent % 2 else _product(half, half)


def _tangent(a: Form, value: Node, slope: Node, bend: Node, blur: Node = ZERO) -> Form:
    """The function exceeds its tangent by between 0 and `bend`, which has either sign, give or take `blur`."""
    rounding = UNIT * add(abs(value), abs(slope) * a.radius, abs(bend), blur)
    rest = add(abs(slope) * a.rest, abs(bend) * 0.5, blur, rounding, UNDERFLOW * (1 + a.radius))
    return Form(value + bend * 0.5, {name: slope * inner for name, inner in a.slopes.items()}, rest)


def _if_positive(room: Node, value: Node) -> Node:
    return where(call("is_positive", room), value, UNKNOWN)


def _reciprocal(a: Form) -> Form:
    value, room = 1 / a.centre, abs(a.centre) - a.reach
    return _tangent(a, value, -(value * value), _if_positive(room, value * (a.reach * abs(value)) * (a.reach / room)))


def _smooth(op: str, a: Form) -> Form:
    c, r = a.centre, a.reach
    w = call(op, c)
    if op == "exp":
        return _tangent(a, w, w, (w + TINY) * call("exp", r) * (r * r) * 0.5, TINY * r)
    if op == "log":
        return _tangent(a, w, 1 / c, _if_positive(c - r, -((r / (c - r)) ** 2) * 0.5))
    if op == "sqrt":
        fall = r / (w + call("sqrt", maximum(c - r, 0)))
        return _tangent(a, w, 0.5 / w, -fall * (fall * (0.5 / w)))
    if op in ("sin", "cos"):
        return _tangent(a, w, call("cos", c) if op == "sin" else -call("sin", c), -w * (r * r) * 0.5, r**3 / 6)
    if op in ("atan", "tanh"):  # both have a third derivative of at most 2
        slope = 1 / (1 + c * c) if op == "atan" else 1 - w * w
        half_bend = -c * slope * slope if op == "atan" else -w * slope
        return _tangent(a, w, slope, half_bend * (r * r), r**3 / 3 + UNIT * (r + r * r))
    room = (1 - abs(c)) * (1 - UNIT) - r
    slope = (1 if op == "asin" else -1) / call("sqrt", (1 - c) * (1 + c))
    return _tangent(a, w, slope, ZERO, _if_positive(room, r * r * 0.5 / (room * call("sqrt", room))))


def _larger(a: Form, b: Form) -> Form:
    """max(a, b) exceeds w a + (1 - w) b by at most what it does at the ends of the range of a - b."""
    apart = _mixed([(ONE, a), (ONE, _negated(b))])
    c, r = apart.centre, apart.reach + TINY
    weight = minimum(maximum(0.5 + 0.5 * (c / r), 0), 1)
    gap = maximum((1 - weight) * maximum(c + r, 0), weight * maximum(r - c, 0))
    return _mixed([(weight, a), (1 - weight, b)], ZERO, gap)


def _picked(flag: Node, a: Form, b: Form) -> Form:
    def pick(first: Node, second: Node) -> Node:
        return where(flag, first, second)

    slopes = {name: pick(a.slopes.get(name, ZERO), b.slopes.get(name, ZERO)) for name in {**a.slopes, **b.slopes}}
    return Form(pick(a.centre, b.centre), slopes, pick(a.rest, b.rest))


def _choice(test: Form, a: Form, b: Form) -> Form:
    chosen = _picked(test.centre, a, b)
    if test.radius is ZERO:
        return chosen
    either = chosen.rest + _mixed([(ONE, a), (ONE, _negated(b))]).size
    return chosen._replace(rest=where(call("is_positive", test.radius), either + UNIT * either, chosen.rest))


def _snapped(steps: int, a: Form) -> Form:
    value = snap(a.centre, steps)
    error = (
        ZERO if steps & (steps - 1) == 0 else where(compare(value, "==", call("floor", value)), 0, last_place(value))
    )
    return _picked(compare(a.radius + UNIT * abs(a.centre), "<", Fraction(1, 4 * steps)), Form(value, {}, error), a)


def _looked_up(node: Node, index: Form) -> Form:
    value = lookup(node.payload, call("floor", index.centre + 0.5))
    return Form(value, {}, _if_positive(0.25 - index.radius, last_place(value, node.payload.numbers.is_disguised)))


_RULES: dict[str, Any] = {
    "add": lambda *terms: _mixed([(ONE, term) for term in terms]),
    "neg": _negated,
    "mul": _product,
    "div": lambda top, bottom: _product(top, _reciprocal(bottom)),
    "pow": lambda base, exponent: _smooth("exp", _product(exponent, _smooth("log", base))),
    "tan": lambda a: _product(_smooth("sin", a), _reciprocal(_smooth("cos", a))),
    "abs": lambda a: _larger(a, _negated(a)),
    "max": _larger,
    "min": lambda a, b: _negated(_larger(_negated(a), _negated(b))),
    "where": _choice,
    "within": lambda value, *_: value,
}


class AffineForms:
    """`forms` has each node under the roots. An input in `boxed` is within `radius_name(name)` of its given value.

    Any other input is within `errors[name]` of it, or exact.
    """

    def __init__(
        self, roots: Sequence[Node], boxed: Sequence[str], errors: Mapping[str, Node], most_jumps: int = MOST_JUMPS
    ) -> None:
        assert len(boxed) <= MOST_SLOPES
        self.jumps: list[Jump] = []
        self._most_jumps = most_jumps
        written_out = unrolled(roots)
        nodes = walk(written_out)
        fixed = [node for node in nodes if node.names.isdisjoint(boxed)]
        self.forms = {
            node: Form(node, {}, error) for node, error in zip(fixed, error_bounds(fixed, errors), strict=True)
        }
        for node in nodes:
            if node not in self.forms:
                self.forms[node] = self._form(node, [self.forms[one] for one in node.args])
        self.forms |= {root: self.forms[one] for root, one in zip(roots, written_out, strict=True)}

    def _form(self, node: Node, args: list[Form]) -> Form:
        op = node.op
        if op == "input":
            return Form(node, {node.payload: variable(radius_name(node.payload))}, ZERO)
        if op in ("power", "snap"):
            return (_power if op == "power" else _snapped)(node.payload, args[0])
        if op == "lookup":
            return _looked_up(node, args[0])
        if op in TESTS:
            return self._test(op, args[0])
        if op == "sign":
            above, below = self._test("is_positive", args[0]), self._test("is_nonnegative", args[0])
            return Form(add(above.centre, below.centre, -1), {}, above.rest + below.rest)
        if op == "floor":
            return self._floor(args[0])
        return _RULES[op](*args) if op in _RULES else _smooth(op, args[0])

    def _side(self, doubt: Node, above: Form, below: Form) -> Node | None:
        if len(self.jumps) == self._most_jumps:
            return None
        side = variable(side_name(len(self.jumps)))
        self.jumps.append(Jump(doubt, _picked(doubt, _picked(side, above, below), NOTHING)))
        return side

    def _test(self, op: str, a: Form) -> Form:
        """Rounding keeps the sign of a sum, so these comparisons are exact."""
        low, high = a.centre - a.reach, a.centre + a.reach
        if op == "is_zero":
            doubt = where(call("is_positive", a.reach), compare(a.reach, ">=", abs(a.centre)), 0)
        else:
            doubt = call(op, high) - call(op, low)
        side = self._side(doubt, a, NOTHING if op == "is_zero" else _negated(a))
        if side is None:
            return Form(where(doubt, 0.5, call(op, a.centre)), {}, doubt * 0.5)
        return Form(where(doubt, side, call(op, a.centre)), {}, ZERO)

    def _floor(self, a: Form) -> Form:
        reach = a.radius + where(call("is_positive", a.radius), 2 * UNIT * a.size, 0)
        first, last = call("floor", a.centre - reach), call("floor", a.centre + reach)
        above = _shifted(a, -last)
        side = self._side(compare(last - first, "==", 1), above, _negated(above))
        is_wide = compare(last - first, ">", 0 if side is None else 1)
        step = first if side is None else where(side, last, first)
        return _picked(is_wide, _mixed([(ONE, a)], -ONE, ZERO), Form(step, {}, ZERO))


def least_high(forms: Sequence[Form]) -> Node:
    """Negative only if one of these values is negative all over the box."""
    highs = (form.centre + form.reach for form in forms)
    return reduce(minimum, highs, ONE)
