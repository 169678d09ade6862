"""Interval arithmetic on expressions, for many boxes at once: their ranges, and what relations imply."""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import sympy

from momentsdp.arithmetic.floats import UNARY, evaluator, measurer
from momentsdp.language.functions import Comparison, Lookup, Where, names_of

# Shares of the size of the terms. A box is dropped only when it misses by far more than rounding can explain.
ROUNDING = 1e-14
CLEAR_MISS = 1e-9
INFINITY = np.float64(np.inf)


class Range(NamedTuple):
    """`size` is the scale of the rounding error: the value with no cancellation between terms."""

    low: Any
    high: Any
    size: Any


class Relation(NamedTuple):
    """low <= expr <= high"""

    expr: sympy.Expr
    low: Any
    high: Any


def _finite_size(low: Any, high: Any) -> Any:
    return np.maximum(np.where(np.isfinite(low), np.abs(low), 0), np.where(np.isfinite(high), np.abs(high), 0))


def _range(low: Any, high: Any, size: Any = None) -> Range:
    """An end that is undefined is unknown."""
    low, high = np.fmax(low, -INFINITY), np.fmin(high, INFINITY)
    return Range(low, high, _finite_size(low, high) if size is None else size)


def _add(a: Range, b: Range) -> Range:
    return _range(a.low + b.low, a.high + b.high, a.size + b.size)


def _multiply(a: Range, b: Range) -> Range:
    corners = [a.low * b.low] if a.low is a.high and b.low is b.high else [x * y for x in a[:2] for y in b[:2]]
    corners = [np.where(corner == corner, corner, 0.0) for corner in corners]  # 0 * inf is 0 here
    return Range(reduce(np.minimum, corners), reduce(np.maximum, corners), a.size * b.size)


def _absolute(a: Range) -> Range:
    return Range(np.maximum(np.maximum(a.low, -a.high), 0), np.maximum(-a.low, a.high), a.size)


def _reciprocal(a: Range) -> Range:
    clear = (a.low > 0) | (a.high < 0)
    return _range(np.where(clear, 1 / a.high, -np.inf), np.where(clear, 1 / a.low, np.inf))


def _integer_power(a: Range, exponent: int) -> Range:
    if exponent < 0:
        return _reciprocal(_integer_power(a, -exponent))
    low, high, size = a if exponent % 2 else _absolute(a)
    return Range(low**exponent, high**exponent, size**exponent)


def _cosine(low: Any, high: Any) -> Range:
    def reaches(angle: float) -> Any:
        return np.floor((high - angle) / (2 * np.pi)) >= (low - angle) / (2 * np.pi)

    ends = np.cos(low), np.cos(high)
    return Range(np.where(reaches(np.pi), -1, np.minimum(*ends)), np.where(reaches(0), 1, np.maximum(*ends)), 1.0)


def _increasing(function: Callable[[Any], Any]) -> Callable[[Range], Range]:
    return lambda a: _range(function(a.low), function(a.high))


RULES: dict[type, Callable[[Range], Range]] = {
    sympy.Abs: _absolute,
    sympy.cos: lambda a: _cosine(a.low, a.high),
    sympy.sin: lambda a: _cosine(a.low - np.pi / 2, a.high - np.pi / 2),
    **{function: _increasing(UNARY[function]) for function in (sympy.exp, sympy.log, sympy.atan)},
}


class Boxes:
    """Some names have known values; the others lie between bounds, which `narrow` tightens in place."""

    def __init__(
        self, known: Mapping[str, Any], bounds: dict[str, tuple[Any, Any]], scales: Mapping[str, float]
    ) -> None:
        self.known, self.bounds, self.scales = known, bounds, scales
        self._ranges: dict[sympy.Expr, Range] = {}

    def range_of(self, expr: sympy.Expr) -> Range:
        self._ranges = {}
        with np.errstate(all="ignore"):
            return self._forward(expr)

    def narrow(self, relations: Sequence[Relation], passes: int = 2) -> Any:
        """Cut off parts where a relation cannot hold. Returns which boxes may still hold a solution."""
        possible: Any = np.True_
        for remaining in range(passes, -1, -1):
            for expr, low, high in relations:
                found = self.range_of(expr)
                with np.errstate(all="ignore"):
                    slack = CLEAR_MISS * found.size
                    possible = possible & ~((found.high + slack < low) | (found.low - slack > high))
                    if remaining and ((found.low < low) | (found.high > high)).any():
                        self._backward(expr, low, high)
        return possible

    def _is_known(self, expr: sympy.Expr) -> bool:
        return self.bounds.keys().isdisjoint(names_of(expr))

    def _forward(self, expr: sympy.Expr) -> Range:
        if expr not in self._ranges:
            self._ranges[expr] = self._compute(expr)
        return self._ranges[expr]

    def _compute(self, expr: sympy.Expr) -> Range:
        if self._is_known(expr):
            value = evaluator(expr)(self.known)
            if np.isfinite(value).all():
                return Range(value, value, measurer(expr)(self.known))
            return _range(value * 0 + value, value * 0 + value)
        if expr.is_Symbol:
            low, high = self.bounds[expr.name]
            return Range(low, high, np.maximum(_finite_size(low, high), self.scales.get(expr.name, 0)))
        if isinstance(expr, Lookup):
            table = self.known[expr.args[0].name]
            return _range(table.min(), table.max())
        parts = [self._forward(argument) for argument in expr.args]
        if expr.is_Add or expr.is_Mul:
            return reduce(_add if expr.is_Add else _multiply, parts)
        if expr.is_Pow and expr.exp.is_Integer:
            return _integer_power(parts[0], int(expr.exp))
        if expr.is_Pow and expr.exp.is_Number and expr.exp > 0:
            return _range(*(np.maximum(end, 0) ** float(expr.exp) for end in parts[0][:2]))
        if expr.func in (sympy.Min, sympy.Max):
            pick = np.minimum if expr.func is sympy.Min else np.maximum
            lows, highs, sizes = zip(*parts, strict=True)
            return Range(reduce(pick, lows), reduce(pick, highs), reduce(np.maximum, sizes))
        if isinstance(expr, Comparison):
            return _range(np.float64(0), np.float64(1))
        if isinstance(expr, Where):
            flag, chosen, other = parts
            either = (np.minimum(chosen.low, other.low), np.maximum(chosen.high, other.high), chosen.size + other.size)
            fields = zip(chosen, other, either, strict=True)
            return Range(*(np.where(flag.low > 0, a, np.where(flag.high <= 0, b, both)) for a, b, both in fields))
        return RULES[expr.func](parts[0]) if expr.func in RULES else _range(-INFINITY, INFINITY)

    def _backward(self, expr: sympy.Expr, low: Any, high: Any) -> None:
        if self._is_known(expr):
            return
        if expr.is_Symbol:
            old_low, old_high = self.bounds[expr.name]
            # Crossed ends collapse to a point: only the forward test, with its slack, drops a box.
            new_low = np.minimum(np.fmax(old_low, np.where(low < np.inf, low, -np.inf)), old_high)
            new_high = np.maximum(np.fmin(old_high, np.where(high > -np.inf, high, np.inf)), new_low)
            self.bounds[expr.name] = new_low, new_high
        elif expr.is_Add or expr.is_Mul:
            self._share_out(expr, low, high)
        elif expr.is_Pow and expr.exp.is_Integer and expr.exp > 0:
            self._take_root(expr.base, int(expr.exp), low, high)
        elif expr.func is sympy.Abs:
            self._backward(expr.args[0], -high, high)
        elif isinstance(expr, Where):
            flag = self._ranges[expr.args[0]]
            for branch, certain in zip(expr.args[1:], (flag.low > 0, flag.high <= 0), strict=True):
                self._backward(branch, np.where(certain, low, -np.inf), np.where(certain, high, np.inf))

    def _share_out(self, expr: sympy.Expr, low: Any, high: Any) -> None:
        """Each term or factor gets the room that the others leave."""
        combine, unit = (_add, np.float64(0)) if expr.is_Add else (_multiply, np.float64(1))
        parts = [self._ranges[argument] for argument in expr.args]
        before = accumulate(parts, combine, initial=Range(unit, unit, unit))
        after = list(accumulate(reversed(parts[1:]), combine, initial=Range(unit, unit, unit)))
        pad = ROUNDING * (self._ranges[expr].size if expr.is_Add else _finite_size(low, high))
        for argument, left, right in zip(expr.args, before, reversed(after), strict=False):
            if self._is_known(argument):
                continue
            others = combine(left, right)
            if expr.is_Add:
                self._backward(argument, low - others.high - pad, high - others.low + pad)
            else:
                room = _multiply(Range(low - pad, high + pad, 0), _reciprocal(others))
                free = (others.low <= ROUNDING * others.size) & (others.high >= -ROUNDING * others.size)
                self._backward(argument, np.where(free, -np.inf, room.low), np.where(free, np.inf, room.high))

    def _take_root(self, base: sympy.Expr, exponent: int, low: Any, high: Any) -> None:
        inner, outer = (np.sign(end) * np.abs(end) ** (1 / exponent) for end in (low, high))
        inner, outer = inner - ROUNDING * np.abs(inner), outer + ROUNDING * np.abs(outer)
        if exponent % 2 == 0:
            now, inner, outer = self._ranges[base], np.maximum(inner, 0), np.maximum(outer, 0)
            slack = CLEAR_MISS * now.size
            inner, outer = (
                np.where(now.low - slack > -inner, inner, -outer),
                np.where(now.high + slack < inner, -inner, outer),
            )
        self._backward(base, inner, outer)
