"""The stage program on rationals, and on narrowing intervals (Arb's balls) where those cannot follow.

A value is an `fmpq`, an `arb`, or None where the formula is undefined. `settled` runs a computation at rising
precision until each of its tests is decided. A difference that is still undecided within 2^-1536 counts as zero; but
never one that was lost beside something far larger, as in 1 + exp(-2000).
"""

import math
import operator
import threading
from collections.abc import Callable
from fractions import Fraction
from functools import cache, lru_cache
from typing import Any, TypeVar

from flint import arb, arb_mat, ctx, fmpq

from momentsdp.arithmetic.nodes import Node
from momentsdp.arithmetic.numbers import Table
from momentsdp.arithmetic.program import Program, Rules

Exact = Any
T = TypeVar("T")

PRECISIONS = (192, 2048, 32_768)
# Past the first precision, a ball around 0 is zero once its radius is below 2^-(this share of the precision).
EQUAL_SHARE = 3 / 4
# What has lost part of its value is kept to so many bits only, which is too few ever to count as zero.
BLURRED_BITS = 128
# Rationals double in length at each non-linear step; past this many times the precision they become balls.
RATIONAL_LENGTH = 4

_ZERO, _ONE = fmpq(0), fmpq(1)
_PRECISION_LOCK = threading.RLock()  # Arb's precision belongs to the whole process


class Undecided(Exception):
    """The working precision is too low for a test."""


def settled(compute: Callable[[Rules], T]) -> T:
    """Call `compute` with the rules of ever higher precisions, until it does not raise `Undecided`."""
    for precision in PRECISIONS:
        with _PRECISION_LOCK:
            before, ctx.prec = ctx.prec, precision
            try:
                return compute(_rules(precision))
            except Undecided:
                continue
            finally:
                ctx.prec = before
    raise Undecided


def is_at_work() -> bool:
    """Whether this thread is inside `settled`, for which every other thread would have to wait."""
    return _PRECISION_LOCK._is_owned()  # type: ignore[attr-defined]


def sign(value: Exact) -> int:
    if type(value) is fmpq:
        return (value > 0) - (value < 0)
    if value > 0 or value < 0:
        return 1 if value > 0 else -1
    if value.is_zero() or (ctx.prec > PRECISIONS[0] and value.rad() < _two_to(-int(EQUAL_SHARE * ctx.prec))):
        return 0
    raise Undecided


@cache
def _two_to(exponent: int) -> Exact:
    return arb(2) ** exponent


def _blurred(value: Exact) -> Exact:
    return value + arb(0, value.abs_upper() * _two_to(-BLURRED_BITS))


def _careful_sum(total: Exact, *terms: Exact) -> Exact:
    """Blurred where a term vanishes beside the other."""
    share = _two_to(-ctx.prec // 2)
    for term in terms:
        before, total = total, total + term
        if type(total) is arb:
            limit = abs(total) * share
            total = _blurred(total) if limit > abs(before) > 0 or limit > abs(term) > 0 else total
    return total


def _is_flat_at(name: str, value: Exact) -> bool:
    """Whether the function may be too close to its tangent at 0, or to its limit, for the precision to tell."""
    size, bits = abs(value), ctx.prec // 8
    return bool(0 < size < _two_to(-bits) or size > {"tanh": bits, "atan": _two_to(bits)}.get(name, math.inf))


def rational(value: Fraction | int) -> Exact:
    return fmpq(value.numerator, value.denominator)


def decimal(value: float) -> Exact:
    """The shortest decimal that rounds to this float."""
    return fmpq(int(value)) if value == int(value) and abs(value) < 2**53 else rational(Fraction(repr(float(value))))


def to_float(value: Exact) -> float:
    """The nearest float; NaN if undefined, and infinite if too large."""
    if value is None:
        return math.nan
    if type(value) is fmpq:
        try:
            return int(value.p) / int(value.q)
        except OverflowError:
            return math.inf * sign(value)
    if value.abs_upper() < _two_to(-1075):
        return 0.0
    if value.rel_accuracy_bits() < 64 and (sign(value) == 0 or ctx.prec < PRECISIONS[-1]):
        if sign(value) == 0:
            return 0.0
        raise Undecided
    return float(value)


def constant(node: Node) -> Exact:
    """The value of a node without inputs, at the working precision."""
    if node.exact is not None:
        return rational(node.exact)
    return arb.pi() if node.op == "pi" else _irrational(node, ctx.prec)


@lru_cache(maxsize=4096)
def _irrational(node: Node, precision: int) -> Exact:
    if node.op == "expm":
        return _exponential(node.payload[0], precision)[node.payload[1]]
    return Program([node], into_constants=True).run(_rules(precision), {})[0]


def rounded(node: Node) -> tuple[float, float]:
    """A constant's nearest float (NaN if it has no value), and a bound on the distance to it."""
    if node.rounded is None:
        try:
            value = (
                to_float(rational(node.exact))
                if node.exact is not None
                else settled(lambda _: to_float(constant(node)))
            )
        except Undecided:
            value = math.nan
        is_float = _is_zero(node) if value == 0 else math.isfinite(value) and Fraction(value) == node.exact
        node.rounded = value, 0.0 if is_float else math.ulp(value)
    return node.rounded


def _is_zero(node: Node) -> bool:
    """And not only too small for a float."""
    try:
        return settled(lambda _: sign(constant(node))) == 0
    except Undecided:
        return False


def floor(value: Exact) -> Exact:
    if type(value) is fmpq:
        return fmpq(value.floor())
    if not value.rad() < 0.25 or not abs(value) < arb(2) ** ctx.prec:
        raise Undecided
    nearest = fmpq((value.mid() + 0.5).mid().floor().unique_fmpz())
    return nearest - (sign(value - nearest) < 0)


def _ball(name: str) -> Callable[[Exact], Exact]:
    def apply(value: Exact) -> Exact:
        if type(value) is fmpq and value == 0 and name != "acos":
            return _ONE if name in ("cos", "exp") else _ZERO
        result = getattr(arb(value), name)()
        return _blurred(result) if ctx.prec > PRECISIONS[0] and _is_flat_at(name, arb(value)) else result

    return apply


def _sqrt(value: Exact) -> Exact:
    if (side := sign(value)) <= 0:
        return None if side else _ZERO
    if type(value) is fmpq and (root := fmpq(value.p.isqrt(), value.q.isqrt())) ** 2 == value:
        return root
    return arb(value).sqrt()


def _inverse_wave(name: str) -> Callable[[Exact], Exact]:
    def apply(value: Exact) -> Exact:
        side = sign(abs(value) - 1)
        return None if side > 0 else _ball(name)(fmpq(sign(value)) if side == 0 else value)

    return apply


def _power(exponent: int, base: Exact) -> Exact:
    if type(base) is fmpq and base.height_bits() * abs(exponent) > RATIONAL_LENGTH * ctx.prec:
        base = arb(base)
    if type(base) is arb and 0 in base:  # Arb's own power is undefined on a ball around zero
        return arb(0, base.abs_upper() ** exponent)
    return base**exponent


def _pow(base: Exact, exponent: Exact) -> Exact:
    whole, side = floor(exponent), sign(base)
    if side == 0:
        return {1: _ZERO, 0: _ONE, -1: None}[sign(exponent)]
    if sign(exponent - whole) == 0:
        return _power(int(whole.p), base)
    return _ball("exp")(arb(base).log() * exponent) if side > 0 else None


def _lookup(table: Table, index: Exact) -> Exact:
    whole = floor(index)
    if sign(index - whole) or not 0 <= whole < len(table.numbers):
        return None
    return constant(table.numbers.node(int(whole.p)))


def _extreme(name: str) -> Callable[[Exact, Exact], Exact]:
    def apply(first: Exact, second: Exact) -> Exact:
        if first < second or first >= second:
            return first if (first < second) == (name == "min") else second
        return getattr(arb(first), name)(arb(second))

    return apply


@lru_cache(maxsize=64)
def _exponential(entries: tuple[Node, ...], precision: int) -> Exact:
    size = math.isqrt(len(entries))
    return arb_mat(size, size, [arb(constant(one)) for one in entries]).exp()


_DEFINED: dict[str, Callable[..., Exact]] = {
    "neg": operator.neg,
    "div": lambda top, bottom: top / bottom if sign(bottom) else None,
    "power": _power,
    "pow": _pow,
    "sqrt": _sqrt,
    "log": lambda value: arb(value).log() if sign(value) > 0 else None,
    "tan": lambda value: _ball("tan")(value) if sign(arb(value).cos()) else None,
    **{name: _ball(name) for name in ("exp", "sin", "cos", "atan", "tanh")},
    **{name: _inverse_wave(name) for name in ("asin", "acos")},
    **{name: _extreme(name) for name in ("min", "max")},
    "abs": abs,
    "sign": lambda value: fmpq(sign(value)),
    "floor": floor,
    "is_zero": lambda value: _ONE if sign(value) == 0 else _ZERO,
    "is_positive": lambda value: _ONE if sign(value) > 0 else _ZERO,
    "is_nonnegative": lambda value: _ONE if sign(value) >= 0 else _ZERO,
    "lookup": _lookup,
    "snap": lambda _, value: value,
    "within": lambda value, *_: value,
    "named": lambda value: value,
}


def shortened(value: Exact) -> Exact:
    return arb(value) if type(value) is fmpq and value.height_bits() > RATIONAL_LENGTH * ctx.prec else value


@cache
def _rules(precision: int) -> Rules:
    """One table for each precision, since a program keeps the constants that it got from a table."""
    longest = RATIONAL_LENGTH * precision

    def guarded(rule: Callable[..., Exact]) -> Callable[..., Exact]:
        def apply(*arguments: Exact) -> Exact:
            for argument in arguments:
                if argument is None:
                    return None
            value = rule(*arguments)
            if type(value) is fmpq:
                return arb(value) if value.height_bits() > longest else value
            return value

        return apply

    # Sums and products are most of a replay, so they skip a call.
    def plus(total: Exact, *terms: Exact) -> Exact:
        for term in terms:
            total = None if total is None or term is None else total + term
        return arb(total) if type(total) is fmpq and total.height_bits() > longest else total

    def times(first: Exact, second: Exact) -> Exact:
        value = None if first is None or second is None else first * second
        return arb(value) if type(value) is fmpq and value.height_bits() > longest else value

    return {
        **{op: guarded(rule) for op, rule in _DEFINED.items()},
        "add": plus if precision == PRECISIONS[0] else guarded(_careful_sum),
        "mul": times,
        "constant": constant,
        "where": lambda test, chosen, other: None if test is None else chosen if test else other,
    }
