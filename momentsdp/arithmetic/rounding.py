"""Running error bounds: formulas for how far the floats of a stage program can be from its exact values.

For w = f(a, b, ...) with arguments known to within t_a, t_b, ..., each operation gives slopes s and a rest r with

    |exact w - float w - s_a (exact a - float a) - s_b (exact b - float b) - ...| <= r,

so t_w = |s_a| t_a + |s_b| t_b + ... + r (Higham, Accuracy and Stability of Numerical Algorithms, section 3.3). That
forgets signs, and from stage to stage it would grow far faster than the true error. So for the next states the slopes
are also chained, with their signs, back to the states; only the rests add up unsigned.

Rounding is relative only down to 2^-1022. So an operation that can underflow adds that much to its rest, unless its
result is exactly 0. It is a normal float, since arithmetic on smaller ones is slow.

The bounds are nodes themselves, and run in the same program as the values. A bound that is NaN or infinite says that
nothing is known, not even that the value exists.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from fractions import Fraction
from functools import lru_cache, reduce
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from momentsdp.arithmetic.exact import rounded
from momentsdp.arithmetic.floats import FLOATS, Values
from momentsdp.arithmetic.nodes import (
    MINUS_ONE,
    ONE,
    TESTS,
    ZERO,
    Loop,
    Node,
    add,
    call,
    compare,
    maximum,
    minimum,
    multiply,
    number,
    repeat,
    variable,
    walk,
    where,
)
from momentsdp.arithmetic.program import Program
from momentsdp.arithmetic.roundoff import EPSILON

UNIT = number(Fraction(EPSILON))
LIBRARY_UNIT = 8 * UNIT  # NumPy's vectorised functions are within 4 units in the last place
SAFETY = number(1 + Fraction(1, 2**20))
UNDERFLOW = number(Fraction(1, 2**1022))
UNKNOWN = call("log", -1)
LONGEST_CHAIN = 8
ERROR_MARK = "±"

Local = tuple[Sequence[Node], Node]


class _Bound(NamedTuple):
    """`total` bounds the whole error; `rest` bounds what the signed `slopes` in the states do not explain.

    A value that `drifts` has some error in any case, so it is not worth asking whether it is exactly 0.
    """

    total: Node
    rest: Node
    slopes: Mapping[str, Node]
    drifts: bool = False


def error_name(name: str) -> str:
    """The input that holds the error of the input `name`."""
    return name + ERROR_MARK


def last_place(node: Node, is_disguised: bool = False) -> Node:
    """The error of an input that is the nearest float to its exact value; see `Numbers.is_disguised`."""
    return UNIT * abs(node) + UNDERFLOW * int(is_disguised)


def _if_clear(room: Node, error: Node, clear: Node, otherwise: Node) -> Node:
    return clear if error is ZERO else where(compare(2 * error, ">", room), otherwise, clear)


def _sum(w: Node, args: Sequence[Node], errors: Sequence[Node]) -> Local:
    if len(args) > LONGEST_CHAIN:
        return [ONE] * len(args), len(args) * UNIT * add(*map(abs, args))
    return [ONE] * len(args), UNIT * add(*map(abs, [*list(accumulate(args[:-1]))[1:], w]))


def _product(w: Node, args: Sequence[Node], errors: Sequence[Node]) -> Local:
    return args[::-1], errors[0] * errors[1] + UNIT * abs(w)


def _quotient(w: Node, args: Sequence[Node], errors: Sequence[Node]) -> Local:
    bottom, (above, below) = args[1], errors
    bend = (
        2 * (below / abs(bottom)) * (above / abs(bottom) + abs(w) * (below / abs(bottom)))
        if below is not ZERO
        else ZERO
    )
    return [1 / bottom, -w / bottom], _if_clear(abs(bottom), below, bend, UNKNOWN) + UNIT * abs(w)


def _power(w: Node, args: Sequence[Node], errors: Sequence[Node]) -> Local:
    (a,), (t,), n = args, errors, w.payload
    return [n * a ** (n - 1)], n * (n - 1) // 2 * (abs(a) + t) ** (n - 2) * (t * t) + n * UNIT * abs(w)


def _general_power(w: Node, args: Sequence[Node], errors: Sequence[Node]) -> Local:
    (a, b), (ta, tb) = args, errors
    drift = where(compare(a, "==", 0), 0, abs(call("log", abs(a))) * tb + (2 * (abs(b) + tb) * ta) / abs(a))
    clear = (abs(w) + UNDERFLOW) * call("exp", drift) * drift
    near_zero = where(compare(b, ">", tb), maximum((3 * ta) ** (b - tb), (3 * ta) ** (b + tb)), UNKNOWN)
    return [ZERO, ZERO], _if_clear(abs(a), ta, clear, near_zero) + LIBRARY_UNIT * abs(w)


def _smooth(model: Callable[[Node, Node, Node], tuple[Node, Node]]) -> Callable[..., Local]:
    def local(w: Node, args: Sequence[Node], errors: Sequence[Node]) -> Local:
        slope, bend = (ZERO, ZERO) if errors[0] is ZERO else model(w, args[0], errors[0])
        return [slope], bend + LIBRARY_UNIT * abs(w)

    return local


def _root(w: Node, a: Node, t: Node) -> tuple[Node, Node]:
    clear = compare(a, ">", 2 * t)
    return where(clear, 0.5 / w, 0), where(clear, t / a * (t / w), call("sqrt", t))


def _inverse_wave(w: Node, a: Node, t: Node) -> tuple[Node, Node]:
    room = 1 - abs(a)
    clear, slope = compare(room, ">", 2 * t), (1 if w.op == "asin" else -1) / call("sqrt", room * (2 - room))
    return where(clear, slope, 0), where(clear, 2 * t * t / (room * call("sqrt", room)), 3 * call("sqrt", t))


def _tangent(w: Node, a: Node, t: Node) -> tuple[Node, Node]:
    steep = 1 + abs(w)
    return 1 + w * w, _if_clear(ONE, 2 * t * steep, 8 * (t * steep) ** 2 * steep, UNKNOWN)


def _extreme(w: Node, args: Sequence[Node], errors: Sequence[Node]) -> Local:
    first, both = compare(args[0], "<=" if w.op == "min" else ">=", args[1]), add(*errors)
    return [first, 1 - first], where(compare(both, ">", abs(args[0] - args[1])), both, 0)


def _doubt(w: Node, args: Sequence[Node], errors: Sequence[Node]) -> Local:
    return [ZERO], ZERO if errors[0] is ZERO else (2 if w.op == "sign" else 1) * compare(errors[0], ">", abs(args[0]))


def _floor(w: Node, args: Sequence[Node], errors: Sequence[Node]) -> Local:
    (a,), (t,) = args, errors
    return [ZERO], ZERO if t is ZERO else where(compare(t, ">", minimum(a - w, w + 1 - a)), t + 1, 0)


def _lookup(w: Node, args: Sequence[Node], errors: Sequence[Node]) -> Local:
    numbers = w.payload.numbers
    error = ZERO if numbers.are_floats else last_place(w, numbers.is_disguised)
    return [ZERO], _if_clear(number(0.5), errors[0], error, UNKNOWN)


def _snap(w: Node, args: Sequence[Node], errors: Sequence[Node]) -> Local:
    steps = w.payload
    is_binary = steps & (steps - 1) == 0
    blur = errors[0] if is_binary else errors[0] + 2 * last_place(w)
    left = ZERO if is_binary else where(compare(w, "==", call("floor", w)), 0, last_place(w))
    return [ZERO], _if_clear(number(Fraction(1, 2 * steps)), blur, left, 4 * blur)


_LOCAL: dict[str, Callable[..., Local]] = {
    "add": _sum,
    "neg": lambda *_: ([MINUS_ONE], ZERO),
    "mul": _product,
    "div": _quotient,
    "power": _power,
    "pow": _general_power,
    "sqrt": _smooth(_root),
    "exp": _smooth(lambda w, a, t: (w, (w + UNDERFLOW) * call("exp", t) * (t * t))),
    "log": _smooth(lambda w, a, t: (1 / a, _if_clear(a, t, 2 * (t / a) ** 2, UNKNOWN))),
    "sin": _smooth(lambda w, a, t: (call("cos", a), t * t)),
    "cos": _smooth(lambda w, a, t: (-call("sin", a), t * t)),
    "tan": _smooth(_tangent),
    "atan": _smooth(lambda w, a, t: (1 / (1 + a * a), t * t)),
    "tanh": _smooth(lambda w, a, t: (1 - w * w, t * t + LIBRARY_UNIT * 2 * t)),
    "asin": _smooth(_inverse_wave),
    "acos": _smooth(_inverse_wave),
    "abs": lambda w, args, errors: ([call("sign", args[0])], 2 * errors[0] * _doubt(w, args, errors)[1]),
    "min": _extreme,
    "max": _extreme,
    **dict.fromkeys(("sign", *TESTS), _doubt),
    "floor": _floor,
    "lookup": _lookup,
    "snap": _snap,
}


# The operations whose value, slope or bound can underflow; and how many of their first arguments give 0 if they are 0.
_UNDERFLOWING = {"mul": 2, "exp": 0, **dict.fromkeys(("div", "power", "pow", "sin", "tan", "atan", "asin", "tanh"), 1)}


def _underflow(w: Node, parts: Sequence[_Bound], least: Node) -> tuple[Node, bool]:
    """What underflow can lose in this operation, and whether its result drifts."""
    if w.op not in _UNDERFLOWING:
        return ZERO, w.op in ("add", "neg", "abs", "cos", "sqrt", "log") and any(part.drifts for part in parts)
    # A slope may underflow before it meets an error; but not that of a product, a square or a plain fraction.
    is_fraction = w.op == "div" and not w.args[1].names and abs(rounded(w.args[1])[0]) < 2**52
    is_product = w.op == "mul" or (w.op, w.payload) == ("power", 2) or is_fraction
    lost = least if is_product else least * add(1, *(part.total for part in parts))
    zeros = [
        call("is_positive", abs(argument) + part.total)
        for argument, part in zip(w.args[: _UNDERFLOWING[w.op]], parts, strict=False)
        if argument.names and not part.drifts
    ]
    return reduce(multiply, zeros, lost), not zeros and any(part.drifts for part in parts)


def _choice(w: Node, test: _Bound, chosen: _Bound, other: _Bound) -> _Bound:
    """In doubt, the bound covers both branches."""
    flag, doubt = w.args[0], call("is_positive", test.total)
    either = abs(w.args[1] - w.args[2]) + chosen.total + other.total
    slopes = {
        name: where(flag, chosen.slopes.get(name, ZERO), other.slopes.get(name, ZERO))
        for name in {**chosen.slopes, **other.slopes}
    }
    total = where(doubt, either, where(flag, chosen.total, other.total))
    return _Bound(total, where(doubt, 2 * either, where(flag, chosen.rest, other.rest)), slopes)


def _propagate(
    roots: Sequence[Node], errors: Mapping[str, Node], states: Collection[str], chains: bool
) -> dict[Node, _Bound]:
    found: dict[Node, _Bound] = {}
    # A slope in the states can underflow too, and is then multiplied by their errors.
    least = UNDERFLOW * add(1, *(errors[name] for name in sorted(states)))
    for w in walk(roots):
        if not w.names or w.op == "input":
            error = errors.get(w.payload, ZERO) if w.names else _constant_error(w)
            drifts = bool(w.names) and w.payload in states
            found[w] = (
                _Bound(error, ZERO, {w.payload: ONE}, True) if drifts and chains else _Bound(error, error, {}, drifts)
            )
            continue
        if w.op in ("loop", "part"):
            found |= _of_parts(w, [found[one].total for one in w.args]) if w.op == "loop" else {}
            continue
        parts = [found[one] for one in w.args]
        if w.op in ("within", "where"):
            found[w] = parts[0] if w.op == "within" else _choice(w, *parts)
            continue
        slopes, rest = _LOCAL[w.op](w, w.args, [part.total for part in parts])
        lost, drifts = _underflow(w, parts, UNDERFLOW if w.names.isdisjoint(states) else least)
        rest = rest + lost
        pairs = list(zip(slopes, parts, strict=True))
        chained: dict[str, list[Node]] = {}
        for slope, part in pairs:
            for name, inner in part.slopes.items():
                chained.setdefault(name, []).append(slope * inner)
        total = add(*(abs(slope) * part.total for slope, part in pairs), rest)
        unexplained = add(*(abs(slope) * part.rest for slope, part in pairs), rest) if chained else total
        found[w] = _Bound(total, unexplained, {name: add(*terms) for name, terms in chained.items()}, drifts)
    return found


def _of_parts(node: Node, errors: list[Node]) -> dict[Node, _Bound]:
    """From a second loop, which carries the errors beside the values."""
    loop, count = node.payload, len(node.payload.carried)
    values = repeat(_with_errors(loop), [*node.args[:count], *errors[:count], *node.args[count:], *errors[count:]])
    totals = [SAFETY * one for one in values[count:]]
    return {part: _Bound(one, one, {}, True) for part, one in zip(repeat(loop, node.args), totals, strict=True)}


@lru_cache(maxsize=32)
def _with_errors(loop: Loop) -> Loop:
    errors = {name: variable(error_name(name)) for name in (*loop.carried, *loop.held)}
    bounds = [bound for bound, _, _ in state_error_bounds(loop.body, errors, loop.carried)]
    count = len(loop.carried)
    in_sums = (error + loop.count * last_place(term) for error, term in zip(bounds[count:], loop.summed, strict=True))
    carried, held = ((*names, *map(error_name, names)) for names in (loop.carried, loop.held))
    return Loop(carried, held, (*loop.following, *bounds[:count]), tuple(in_sums), loop.count)


def _constant_error(node: Node) -> Node:
    error = rounded(node)[1]
    return number(Fraction(error)) if np.isfinite(error) else UNKNOWN


def error_bounds(roots: Sequence[Node], errors: Mapping[str, Node], states: Collection[str] = ()) -> list[Node]:
    """A bound on the error of each root, given one for each input that is not exact.

    With the `states` of `state_error_bounds`, the two share their work.
    """
    found = _propagate(roots, errors, states, chains=False)
    return [SAFETY * found[root].total for root in roots]


def lowest(root: Node, errors: Mapping[str, Node], states: Collection[str] = ()) -> Node:
    """At most the exact value."""
    (error,) = error_bounds([root], errors, states)
    return root if error is ZERO else root - (error + last_place(root))


def state_error_bounds(
    roots: Sequence[Node], errors: Mapping[str, Node], states: Collection[str]
) -> list[tuple[Node, Node, Mapping[str, Node]]]:
    """For each root: a bound that chains the errors of `states` with their signs, its rest, and those slopes."""
    found, bounds = _propagate(roots, errors, states, chains=True), []
    for total, rest, slopes, _ in (found[root] for root in roots):
        rest = SAFETY * (rest + 2**12 * UNIT * total)  # the slopes were rounded too
        signed = add(*(abs(slope) * errors[name] for name, slope in slopes.items()), rest)
        bounds.append((minimum(SAFETY * total, signed), rest, slopes))
    return bounds


def evaluate_with_error(
    node: Node, values: Values, exact: Collection[str] = (), disguised: frozenset[str] = frozenset()
) -> tuple[Any, Any]:
    """The value in floats, and a bound on its distance from the exact one.

    An input is within `values[error_name(name)]` of its exact value. Without that it is the nearest float to it, or
    exactly it if it is named in `exact`. For those in `disguised`, see `last_place`.
    """
    given = frozenset(name for name in node.names if error_name(name) in values)
    with np.errstate(all="ignore"):
        value, error = _with_error(node, given, node.names.difference(exact, ["t"]), disguised).run(FLOATS, values)
    return value, error


@lru_cache(maxsize=2048)
def _with_error(node: Node, given: frozenset[str], nearest: frozenset[str], disguised: frozenset[str]) -> Program:
    errors = {name: last_place(variable(name), name in disguised) for name in nearest} | {
        name: variable(error_name(name)) for name in given
    }
    return Program([node, *error_bounds([node], errors)])
