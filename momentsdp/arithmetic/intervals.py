"""The stage program on intervals, for many boxes at once. Every end is rounded outwards.

A range holds every value that the formula takes where it is defined on the box. An end that is unknown is infinite.
An end that is 0 stays 0 unless it has underflowed.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from momentsdp.arithmetic.exact import rounded
from momentsdp.arithmetic.nodes import Loop, Node
from momentsdp.arithmetic.numbers import Table
from momentsdp.arithmetic.program import Rules, program_of
from momentsdp.arithmetic.roundoff import EPSILON

LIBRARY_ROUNDING = 8 * EPSILON  # NumPy's vectorised functions are within 4 units in the last place
INFINITY = np.float64(np.inf)
LARGEST = np.finfo(float).max
SMALLEST = np.finfo(float).tiny
# Below SMALLEST the floats are evenly spaced, this far apart.
LEAST = np.finfo(float).smallest_subnormal


class Range(NamedTuple):
    low: Any
    high: Any


def _is_ordinary(value: Any) -> bool:
    """One number, far from underflow and overflow. NumPy's functions take many times as long on it as its operators."""
    return bool(type(value) is np.float64 and (1e-150 < abs(value) < 1e150 or value == 0))


def outward(low: Any, high: Any, share: float = EPSILON) -> Range:
    """Zero stays zero. An end that overflowed is still finite on the inside, and NaN is unknown."""
    if _is_ordinary(low) and _is_ordinary(high):
        return Range(low - share * abs(low), high + share * abs(high))
    low, high = np.minimum(low, LARGEST), np.maximum(high, -LARGEST)
    return Range(np.fmax(low - share * np.abs(low), -INFINITY), np.fmin(high + share * np.abs(high), INFINITY))


def _past_underflow(low: Any, high: Any, share: float = LIBRARY_ROUNDING) -> Range:
    """`outward`, for results that may be too small for their error to be relative. None changes its sign."""
    low, high = outward(low, high, share)
    if _is_ordinary(low) and _is_ordinary(high):
        return Range(low, high)
    return Range(low - np.minimum(np.abs(low), 8 * LEAST), high + np.minimum(np.abs(high), 8 * LEAST))


def _unflushed(result: Any, is_nonzero: Any) -> Any:
    """A result that has underflowed to zero still has its sign."""
    if _is_ordinary(result) and result != 0:
        return result
    return np.where(is_nonzero & (result == 0), np.copysign(LEAST, result), result)


def around(value: Any, is_disguised: bool = False) -> Range:
    """Holds each number to which these floats are the nearest. Whole ones are exact, but see `Numbers.is_disguised`."""
    if is_disguised:
        return Range(np.nextafter(value, -INFINITY), np.nextafter(value, INFINITY))
    return outward(value, value, EPSILON * (value != np.floor(value)) + EPSILON * (np.abs(value) >= 2.0**53))


def _constant(node: Node) -> Range:
    value, error = map(np.float64, rounded(node))
    return (
        Range(value, value)
        if error == 0
        else Range(np.fmax(min(value, LARGEST) - error, -INFINITY), np.fmin(max(value, -LARGEST) + error, INFINITY))
    )


def add(a: Range, b: Range) -> Range:
    return outward(a.low + b.low, a.high + b.high)


def negate(a: Range) -> Range:
    return Range(-a.high, -a.low)


def multiply(a: Range, b: Range) -> Range:
    if a.low is a.high:
        a, b = b, a
    pairs = [(x, y) for x in a for y in (b[:1] if b.low is b.high else b)]
    if all(map(_is_ordinary, (*a, *b))):
        corners = [x * y for x, y in pairs]
        return outward(min(corners), max(corners))
    try:
        with np.errstate(under="raise"):
            corners, widen = [np.multiply(x, y) for x, y in pairs], outward
    except FloatingPointError:
        corners, widen = [_unflushed(x * y, (x != 0) & (y != 0)) for x, y in pairs], _past_underflow
    low, high = reduce(np.fmin, corners), reduce(np.fmax, corners)  # these skip 0 * inf, where the others suffice
    return widen(np.where(low == low, low, 0.0), np.where(high == high, high, 0.0), EPSILON)


def absolute(a: Range) -> Range:
    return Range(np.maximum(np.maximum(a.low, -a.high), 0), np.maximum(-a.low, a.high))


def reciprocal(a: Range) -> Range:
    crosses = (a.low < 0) & (a.high > 0)
    low, high = (
        np.where(crosses | (a.high == 0), -np.inf, 1 / a.high),
        np.where(crosses | (a.low == 0), np.inf, 1 / a.low),
    )
    return _past_underflow(low, high, EPSILON)


def _power(exponent: int, a: Range) -> Range:
    return _past_underflow(*(_unflushed(end**exponent, end != 0) for end in (a if exponent % 2 else absolute(a))))


def _general_power(base: Range, exponent: Range) -> Range:
    size = absolute(base)
    may_be_whole = (base.low < 0) & (np.floor(exponent.high) >= exponent.low)
    bottom = (
        np.where(may_be_whole, size.low, np.maximum(base.low, 0)),
        np.where(may_be_whole, size.high, np.maximum(base.high, 0)),
    )
    corners = [_unflushed(np.power(np.abs(x), y), x != 0) for x in bottom for y in exponent]
    low, high = reduce(np.minimum, corners), reduce(np.maximum, corners)
    return _past_underflow(np.where(may_be_whole, -high, low), high)


def _wave(function: Callable[[Any], Any], crest: float) -> Callable[[Range], Range]:
    def rule(a: Range) -> Range:
        ends = function(a.low), function(a.high)
        low, high = _past_underflow(np.minimum(*ends), np.maximum(*ends))
        low, high = (
            np.where(_meets(a, crest + np.pi, 2 * np.pi), -1, low),
            np.where(_meets(a, crest, 2 * np.pi), 1, high),
        )
        return Range(np.maximum(low, -1), np.minimum(high, 1))

    return rule


def _meets(a: Range, angle: float, period: float) -> Any:
    """Whether the range may hold `angle` plus a multiple of the period."""
    slack = LIBRARY_ROUNDING * (np.abs(a.low) + np.abs(a.high) + period)
    return ~(np.floor((a.high + slack - angle) / period) < (a.low - slack - angle) / period)


def _tangent(a: Range) -> Range:
    pole = _meets(a, np.pi / 2, np.pi)
    return _past_underflow(np.where(pole, -np.inf, np.tan(a.low)), np.where(pole, np.inf, np.tan(a.high)))


def _increasing(
    function: Callable[[Any], Any], first: float = -np.inf, last: float = np.inf
) -> Callable[[Range], Range]:
    return lambda a: _past_underflow(function(np.clip(a.low, first, last)), function(np.clip(a.high, first, last)))


def _exponential(a: Range) -> Range:
    return _past_underflow(np.exp(a.low), np.maximum(np.exp(a.high), SMALLEST))


def _where(test: Range, chosen: Range, other: Range) -> Range:
    may_hold, may_fail = test.high > 0, test.low <= 0
    return Range(
        np.minimum(np.where(may_hold, chosen.low, np.inf), np.where(may_fail, other.low, np.inf)),
        np.maximum(np.where(may_hold, chosen.high, -np.inf), np.where(may_fail, other.high, -np.inf)),
    )


def _lookup(table: Table, index: Range) -> Range:
    entries = table.numbers.floats
    first, last = (
        np.clip(end, 0, len(entries) - 1).astype(np.intp) for end in (np.ceil(index.low), np.floor(index.high))
    )
    low, high = (np.where(first >= last, entries[first], end) for end in (entries.min(), entries.max()))
    if table.numbers.is_disguised:
        return Range(around(low, True).low, around(high, True).high)
    return Range(low, high) if table.numbers.are_floats else outward(low, high)


def snap(steps: int, a: Range) -> Range:
    """Ends that cross hold no multiple; they are left as they were."""
    scaled = a if steps == 1 else outward(a.low * steps, a.high * steps)
    first, last = np.ceil(scaled.low), np.floor(scaled.high)
    low, high, usable = first, last, first <= last
    if steps > 1:  # a larger quotient can be whole without being exact
        low = np.where(np.abs(first) < 2.0**48, around(first / steps).low, a.low)
        high = np.where(np.abs(last) < 2.0**48, around(last / steps).high, a.high)
    return Range(np.where(usable, np.maximum(low, a.low), a.low), np.where(usable, np.minimum(high, a.high), a.high))


def _within(a: Range, least: Range, most: Range) -> Range:
    return Range(np.minimum(np.maximum(a.low, least.low), a.high), np.maximum(np.minimum(a.high, most.high), a.low))


def _loop(loop: Loop, *values: Range) -> list[Range]:
    """Once nothing is known of what it carries, the rounds that are left are all alike."""
    count, body = len(loop.carried), program_of(loop.body)
    inputs = dict(zip((*loop.carried, *loop.held), values, strict=True))
    sums = [Range(np.float64(0), np.float64(0))] * len(loop.summed)
    for left in range(loop.count, 0, -1):
        is_lost = all(np.isinf(end).all() for name in loop.carried for end in inputs[name])
        found, rounds = body.run(INTERVALS, inputs), np.float64(left if is_lost else 1)
        sums = [add(a, multiply(b, Range(rounds, rounds))) for a, b in zip(sums, found[count:], strict=True)]
        inputs.update(zip(loop.carried, found, strict=False))
        if is_lost:
            break
    return [*found[:count], *sums]


INTERVALS: Rules = {
    "loop": _loop,
    "constant": _constant,
    "add": lambda *terms: reduce(add, terms),
    "neg": negate,
    "mul": multiply,
    "div": lambda top, bottom: multiply(top, reciprocal(bottom)),
    "power": _power,
    "pow": _general_power,
    "sqrt": _increasing(np.sqrt, 0),
    "exp": _exponential,
    "log": _increasing(np.log, 0),
    "sin": _wave(np.sin, np.pi / 2),
    "cos": _wave(np.cos, 0),
    "tan": _tangent,
    "atan": _increasing(np.arctan),
    "asin": _increasing(np.arcsin, -1, 1),
    "acos": lambda a: _increasing(lambda value: np.arccos(-value), -1, 1)(negate(a)),
    "tanh": _increasing(np.tanh),
    "abs": absolute,
    "sign": lambda a: Range(np.sign(a.low), np.sign(a.high)),
    "floor": lambda a: Range(np.floor(a.low), np.floor(a.high)),
    "min": lambda a, b: Range(np.minimum(a.low, b.low), np.minimum(a.high, b.high)),
    "max": lambda a, b: Range(np.maximum(a.low, b.low), np.maximum(a.high, b.high)),
    "is_zero": lambda a: Range(((a.low == 0) & (a.high == 0)) + 0.0, ((a.low <= 0) & (a.high >= 0)) + 0.0),
    "is_positive": lambda a: Range((a.low > 0) + 0.0, (a.high > 0) + 0.0),
    "is_nonnegative": lambda a: Range((a.low >= 0) + 0.0, (a.high >= 0) + 0.0),
    "where": _where,
    "lookup": _lookup,
    "snap": snap,
    "within": _within,
}
