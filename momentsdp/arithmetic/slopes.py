"""The stage program on intervals, with an enclosure G of each value's gradient, so that for x and c in a box

    f(x) - f(c) lies in G . (x - c).

This is the mean-value form, whose excess falls with the square of the box's width. At a kink G holds both slopes.
Where a value may jump, or may not exist, G is infinite in the variables that it depends on.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from momentsdp.arithmetic.intervals import INTERVALS, Range, add, multiply, negate, reciprocal
from momentsdp.arithmetic.program import Rules

_ZERO, _ONE = np.float64(0), np.float64(1)
FLAT = Range(_ZERO, _ZERO)
_UNIT = Range(_ONE, _ONE)
_square, _root = (lambda a: INTERVALS["power"](2, a)), INTERVALS["sqrt"]


class Sloped(NamedTuple):
    """`value` is for (boxes,), and `slope` for (variables, boxes); both may be shorter shapes that broadcast."""

    value: Range
    slope: Range


def _choose(flags: Any, one: Range, other: Range) -> Range:
    return Range(np.where(flags, one.low, other.low), np.where(flags, one.high, other.high))


def _unless(is_broken: Any, factor: Range) -> Range:
    return _choose(is_broken, Range(-np.inf, np.inf), factor)


def _times(factor: Range, slope: Range) -> Range:
    return FLAT if slope is FLAT else multiply(slope, factor)


def _sum(*slopes: Range) -> Range:
    moving = [one for one in slopes if one is not FLAT]
    return reduce(add, moving) if moving else FLAT


def _smooth(op: str, derivative: Callable[[Range, Range], Range]) -> Callable[[Sloped], Sloped]:
    """The derivative takes the argument's range and the result's."""

    def rule(a: Sloped) -> Sloped:
        value = INTERVALS[op](a.value)
        return Sloped(value, _times(derivative(a.value, value), a.slope))

    return rule


def _steps(op: str) -> Callable[[Sloped], Sloped]:
    return _smooth(op, lambda _, value: _unless(value.low != value.high, FLAT))


def _product(a: Sloped, b: Sloped) -> Sloped:
    return Sloped(multiply(a.value, b.value), _sum(_times(b.value, a.slope), _times(a.value, b.slope)))


def _inverse(a: Sloped) -> Sloped:
    value = reciprocal(a.value)
    has_pole = (a.value.low <= 0) & (a.value.high >= 0)
    return Sloped(value, _times(_unless(has_pole, negate(_square(value))), a.slope))


def _power(exponent: int, a: Sloped) -> Sloped:
    lower = a.value if exponent == 2 else INTERVALS["power"](exponent - 1, a.value)
    factor = multiply(lower, Range(*[np.float64(exponent)] * 2))
    return Sloped(INTERVALS["power"](exponent, a.value), _times(factor, a.slope))


def _general_power(base: Sloped, exponent: Sloped) -> Sloped:
    value = INTERVALS["pow"](base.value, exponent.value)
    by_base = multiply(exponent.value, INTERVALS["pow"](base.value, add(exponent.value, negate(_UNIT))))
    by_exponent = multiply(value, INTERVALS["log"](base.value))
    is_broken = (base.value.low < 0) | ((base.value.low == 0) & (exponent.value.low <= 0))
    parts = ((by_base, base), (by_exponent, exponent))
    return Sloped(value, _sum(*(_times(_unless(is_broken, factor), one.slope) for factor, one in parts)))


def _either(is_first: Any, is_second: Any, first: Range, second: Range) -> Range:
    hull = Range(np.minimum(first.low, second.low), np.maximum(first.high, second.high))
    return _choose(is_first, first, _choose(is_second, second, hull))


def _extreme(op: str) -> Callable[[Sloped, Sloped], Sloped]:
    def rule(a: Sloped, b: Sloped) -> Sloped:
        below, above = a.value.high <= b.value.low, b.value.high <= a.value.low
        picks = (below, above) if op == "min" else (above, below)
        return Sloped(INTERVALS[op](a.value, b.value), _either(*picks, a.slope, b.slope))

    return rule


def _where(test: Sloped, chosen: Sloped, other: Sloped) -> Sloped:
    holds, fails = test.value.low > 0, test.value.high <= 0
    slope = _sum(_either(holds, fails, chosen.slope, other.slope), _times(_unless(~(holds | fails), FLAT), test.slope))
    return Sloped(INTERVALS["where"](test.value, chosen.value, other.value), slope)


def _lookup(table: Any, index: Sloped) -> Sloped:
    """Between whole numbers a table has no value, so only a point has a slope."""
    return Sloped(INTERVALS["lookup"](table, index.value), _times(_unless(True, FLAT), index.slope))


def _arcsine_slope(a: Range, _: Range) -> Range:
    return _unless((a.low < -1) | (a.high > 1), reciprocal(_root(add(_UNIT, negate(_square(a))))))


SLOPES: Rules = {
    "constant": lambda node: Sloped(INTERVALS["constant"](node), FLAT),
    "add": lambda *terms: Sloped(reduce(add, (one.value for one in terms)), _sum(*(one.slope for one in terms))),
    "neg": lambda a: Sloped(negate(a.value), negate(a.slope)),
    "mul": _product,
    "div": lambda top, bottom: _product(top, _inverse(bottom)),
    "power": _power,
    "pow": _general_power,
    "sqrt": _smooth("sqrt", lambda a, value: _unless(a.low < 0, reciprocal(add(value, value)))),
    "exp": _smooth("exp", lambda _, value: value),
    "log": _smooth("log", lambda a, _: _unless(a.low <= 0, reciprocal(a))),
    "sin": _smooth("sin", lambda a, _: INTERVALS["cos"](a)),
    "cos": _smooth("cos", lambda a, _: negate(INTERVALS["sin"](a))),
    "tan": _smooth("tan", lambda _, value: _unless(np.isinf(value.high), add(_UNIT, _square(value)))),
    "atan": _smooth("atan", lambda a, _: reciprocal(add(_UNIT, _square(a)))),
    "asin": _smooth("asin", _arcsine_slope),
    "acos": _smooth("acos", lambda a, value: negate(_arcsine_slope(a, value))),
    "tanh": _smooth("tanh", lambda _, value: add(_UNIT, negate(_square(value)))),
    "abs": _smooth("abs", lambda a, _: Range(np.where(a.low >= 0, 1.0, -1.0), np.where(a.high < 0, -1.0, 1.0))),
    **{op: _steps(op) for op in ("sign", "floor", "is_zero", "is_positive", "is_nonnegative")},
    **{op: _extreme(op) for op in ("min", "max")},
    "where": _where,
    "lookup": _lookup,
    "snap": lambda _, a: a,
    "within": lambda a, least, most: Sloped(INTERVALS["within"](a.value, least.value, most.value), a.slope),
}
